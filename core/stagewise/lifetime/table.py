"""Values by wealth."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from stagewise.model.arrays import Array


@dataclass(frozen=True, eq=False)
class Table:
    """Functions of wealth, linear between the nodes and beyond the last."""

    wealth: Array
    """`(nodes,)`: 0, and then even steps in the logarithm."""
    values: Array
    """`(functions, nodes)`"""
    jump: float
    """A wealth, halfway between two nodes, at which the functions marked `sharp` step up."""
    sharp: Array

    @property
    def step(self) -> float:
        return float(np.log(self.wealth[2] / self.wealth[1]))

    def at(self, wealth: Array, rows: Array) -> Array:
        """The functions `rows` at `wealth`, 0 or more. The two are broadcast."""
        steps = np.log(np.maximum(wealth, self.wealth[1] / 2) / self.wealth[1]) / self.step
        left = np.minimum(np.maximum(steps + 1, 0), len(self.wealth) - 2).astype(int)
        share = (wealth - (below := self.wealth[left])) / (self.wealth[left + 1] - below)
        if self.wealth[1] < self.jump < self.wealth[-1] and self.sharp.any():
            across = (left == self.wealth.searchsorted(self.jump) - 1) & self.sharp[rows]
            share = np.where(across, wealth >= self.jump * (1 - 1e-12), share)
        places = rows * len(self.wealth) + left
        low = self.values.take(places)
        return np.asarray(low + share * (self.values.take(places + 1) - low))

    def best(self, costs: Array | None = None) -> "Table":
        """The greatest of the functions. With `costs` `(rows, functions)`, a row for each of those,
        in which each function is reached at the loss of that share of wealth."""
        sharp = np.full(1 if costs is None else len(costs), self.sharp.any())
        if costs is None:
            return replace(self, values=self.values.max(axis=0, keepdims=True), sharp=sharp)
        # A share of wealth is a shift along the grid.
        shifts, size = -np.log1p(-costs.clip(max=0.9)) / self.step, len(self.wealth) - 1
        whole, extra = shifts.astype(int), int(shifts.max()) + 1
        share = -np.expm1((whole - shifts) * self.step) / -np.expm1(-self.step)
        lower = self.wealth[1] * np.exp(self.step * np.arange(-extra, 0))
        padded = np.c_[self.at(lower, np.arange(len(self.values))[:, None]), self.values[:, 1:]]
        windows = sliding_window_view(padded, size, axis=1)
        slopes = sliding_window_view(np.diff(padded, prepend=0), size, axis=1)
        best = np.full((len(costs), size), -np.inf)
        for place, starts in enumerate((extra - whole).T):
            reached = slopes[place, starts]
            reached *= -share[:, place, None]
            reached += windows[place, starts]
            np.maximum(best, reached, out=best)
        values = np.c_[np.full(len(costs), self.values[:, 0].max()), best]
        return replace(self, values=values, sharp=sharp)
