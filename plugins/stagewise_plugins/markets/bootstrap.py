"""New paths pieced together from blocks of a history."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

import stagewise as sw
from stagewise_plugins.estimators.window import scatter
from stagewise_plugins.markets.history import FileOrSample, average_riskless, complete_rows


class Rows(sw.Law):
    """Each period is any one of `returns`' rows, whatever came before."""

    shocks = 1

    def __init__(self, returns: sw.Array) -> None:
        self._returns, self._mean = returns, returns.mean(axis=0)
        self._risk = scatter((returns - self._mean) / np.sqrt(len(returns)), len(returns))

    @cached_property
    def _cov(self) -> sw.Array:
        return np.asarray(self._risk)

    def mean_of(self, period: int, state: sw.Array, horizon: int) -> sw.Array:
        return np.broadcast_to(self._mean, (horizon, *self._mean.shape))

    def factor_form(self, period: int, state: sw.Array, ahead: int) -> sw.FactorCov | None:
        return self._risk if isinstance(self._risk, sw.FactorCov) else None

    def moments(self, period: int, state: sw.Array, horizon: int) -> tuple[sw.Array, sw.Array]:
        cov = np.broadcast_to(self._cov, (horizon, *self._cov.shape))
        return self.mean_of(period, state, horizon), cov

    def step(self, period: int, states: sw.Array, shocks: sw.Array) -> tuple[sw.Array, sw.Array]:
        return self._returns[self._pick(shocks)], states

    def _pick(self, shocks: sw.Array) -> sw.Array:
        rows = len(self._returns)
        return np.asarray(np.minimum(scipy.special.ndtr(shocks[:, 0]) * rows, rows - 1), dtype=int)


class Blocks(Rows):
    """Runs of `length` rows, the first row following the last.

    The state is the next row and how many are left of the block, so it gives away the future.
    """

    start = np.zeros(2)

    def __init__(self, returns: sw.Array, length: int) -> None:
        super().__init__(returns)
        self._length = length

    def mean_of(self, period: int, state: sw.Array, horizon: int) -> sw.Array:
        mean = np.array(super().mean_of(period, state, horizon))
        row, certain = int(state[0]), min(int(state[1]), horizon)
        mean[:certain] = self._returns.take(row + np.arange(certain), axis=0, mode="wrap")
        return mean

    def factor_form(self, period: int, state: sw.Array, ahead: int) -> sw.FactorCov | None:
        return None if ahead < state[1] else super().factor_form(period, state, ahead)

    def moments(self, period: int, state: sw.Array, horizon: int) -> tuple[sw.Array, sw.Array]:
        mean, cov = super().moments(period, state, horizon)
        return mean, cov * (np.arange(horizon) >= state[1])[:, None, None]

    def step(self, period: int, states: sw.Array, shocks: sw.Array) -> tuple[sw.Array, sw.Array]:
        row, left = states.astype(int).T
        row, left = np.where(left, row, self._pick(shocks)), np.where(left, left, self._length)
        following = np.column_stack([(row + 1) % len(self._returns), left - 1])
        return self._returns[row], following.astype(float)


@dataclass
class Bootstrap(FileOrSample):
    """Random blocks of a file's returns. With no path, of 12 US industries from 1949 to 2017."""

    block: int = 6
    """Consecutive rows in a block; 1 makes periods independent."""

    def __post_init__(self) -> None:
        sw.require(self.block >= 1, f"market.block is {self.block}. Give 1 or more rows.")

    def open(self) -> sw.Simulation:
        history = self.record(together=True)
        complete = complete_rows(history)
        returns = history.returns[complete]
        sw.require(
            self.block < len(returns),
            f"market.block is {self.block}, but there are only {len(returns)} rows of returns to "
            "draw from. Lower it, or give a longer file.",
        )
        # Sorted, so that a strategy cannot look up which row follows the one it has just seen.
        belief = Rows(returns[np.lexsort((*returns.T, returns.sum(axis=1).round(12)))])
        law = Rows(returns) if self.block == 1 else Blocks(returns, self.block)
        riskless = average_riskless(history, complete)
        return sw.Simulation(history.assets, law, riskless, history.periods_per_year, belief=belief)


@sw.hookimpl
def stagewise_markets() -> dict[str, type]:
    return {"bootstrap": Bootstrap}
