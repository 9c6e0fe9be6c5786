"""Expectations over a period's return, as a convolution on a grid that is even in log wealth.

Each return's probability is split between the two nodes beside it, so that its mean is kept.
"""

from dataclasses import dataclass, field

import numpy as np
import scipy

from stagewise.lifetime.menu import Menu
from stagewise.model.arrays import Array

# Standard deviations beyond which a return is taken not to happen, and the least gross return.
_TAIL, _LEAST = 6.0, 0.02
# Of a normal law, mixed into a sample so that a utility that cannot bear ruin sees the far tail.
_TRACE = 1e-7


@dataclass(frozen=True, eq=False)
class Kernels:
    """The laws of a menu's gross returns, in units of its sure one."""

    returns: Array
    """`(nodes,)`, whole steps from 1."""
    chances: Array
    """`(portfolios, nodes)`"""
    beyond: Array
    """`(portfolios,)`, the chance that debts take the return under the lowest node, at which
    `chances` have it."""
    deficit: Array
    """The mean of such a return."""
    _spectra: dict[int, Array] = field(default_factory=dict)

    def expect(self, values: Array, exactly: bool) -> Array:
        """From `values` `(1 or portfolios, wealths + nodes - 1)` to `(portfolios, wealths)`.
        A transform is faster, but its rounding is relative to the largest value."""
        count, size = values.shape[1], values.shape[1] - len(self.returns) + 1
        if not exactly:
            length = scipy.fft.next_fast_len(count, real=True)
            if length not in self._spectra:
                self._spectra[length] = np.fft.rfft(self.chances, length).conj()
            spectrum = np.fft.rfft(values, length) * self._spectra[length]
            return np.fft.irfft(spectrum, length)[:, :size]
        found = []
        for place, chances in enumerate(self.chances):
            first, last = np.flatnonzero(chances)[[0, -1]]
            row = values[place % len(values), first : last + size]
            found.append(np.correlate(row, chances[first : last + 1]))
        return np.array(found)


def kernels_of(menu: Menu, step: float) -> Kernels:
    period, mean, std = menu.period, menu.growth / menu.sure, menu.std / menu.sure
    levered = (menu.weights.min(axis=1) < 0) | (menu.weights.sum(axis=1) > 1 + 1e-6)
    skewed = (period.shape == "lognormal") & ~levered
    drawn = None
    spread = np.sqrt(np.log1p((std / mean) ** 2))
    ends = np.where(skewed, mean * np.exp(np.outer([-1, 1], _TAIL * spread)), 0)
    ends = np.where(skewed, ends, mean + np.outer([-1, 1], _TAIL * std))
    whole = ends
    if period.deviations is not None:
        drawn = mean[:, None] + menu.weights @ period.deviations.T / menu.sure
        whole = np.c_[ends, drawn.min() + np.zeros(2), drawn.max() + np.zeros(2)]
    low, high = np.log(np.clip([whole.min(), whole.max()], _LEAST, None)) / step
    returns = np.exp(step * np.arange(min(np.floor(low), 0) - 1, max(np.ceil(high), 0) + 2))

    # Splitting adds a variance of its own, which is taken off beforehand.
    narrowed = np.sqrt(np.maximum(std**2 - (mean * step) ** 2 / 6, std**2 / 4))
    shortfall = _shortfall(returns, mean[:, None], narrowed[:, None], skewed[:, None])
    below = np.diff(shortfall) / np.diff(returns)
    below[returns[1:] < ends[0][:, None]], below[returns[:-1] > ends[1][:, None]] = 0.0, 1.0
    chances = np.diff(below, prepend=0.0, append=1.0).clip(0)
    beyond = scipy.special.ndtr((returns[0] - mean) / std.clip(1e-300)) * (ends[0] < returns[0])
    missing = shortfall[:, 0]
    if drawn is not None:
        trace = _TRACE * (len(np.unique(drawn[-1])) > drawn.shape[1] / 2)
        chances = trace * chances + (1 - trace) * np.array([_binned(x, returns) for x in drawn])
        beyond, missing = (drawn < returns[0]).mean(axis=1), (returns[0] - drawn).clip(0).mean(1)
    return Kernels(returns, chances, beyond * levered, returns[0] - missing / beyond.clip(1e-300))


def normal_shortfall(level: Array | float, mean: Array, std: Array) -> Array:
    """`E[(level - R)+]` of a normal `R`."""
    z = (level - mean) / (std := std.clip(1e-100))
    return np.asarray(std * (z * scipy.special.ndtr(z) + np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)))


def _shortfall(level: Array, mean: Array, std: Array, skewed: Array) -> Array:
    """`E[(level - R)+]` of a normal return `R`, or where `skewed` of a lognormal one."""
    spread = np.sqrt(np.log1p((std.clip(1e-100) / mean) ** 2))
    normal = normal_shortfall(level, mean, std)
    d = np.log(level / mean) / spread + spread / 2
    return np.asarray(
        np.where(
            skewed, level * scipy.special.ndtr(d) - mean * scipy.special.ndtr(d - spread), normal
        )
    )


def _binned(drawn: Array, returns: Array) -> Array:
    place = np.interp(drawn, returns, np.arange(len(returns)))
    left, size = np.minimum(place.astype(int), len(returns) - 2), len(returns)
    shares = np.bincount(left, 1 - (place - left), size) + np.bincount(left + 1, place - left, size)
    return np.asarray(shares / len(drawn))
