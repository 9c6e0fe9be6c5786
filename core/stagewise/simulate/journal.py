"""What has happened to a batch of paths, row by row."""

from collections import Counter

import numpy as np

from stagewise.model.amounts import RISK_LIMITS
from stagewise.model.arrays import Array
from stagewise.model.outcome import Outcome
from stagewise.model.world import History
from stagewise.simulate.experiment import Experiment
from stagewise.simulate.realised import Step

_BY_PATH = (
    *("wealth", "returns", "riskless", "benchmark", "live", "flows"),
    *("turnover", "cost", "unpaid", "breaches", "decisions", "trading"),
    *("ruined", "forecast_risk", "tracked", "exposure", "overdrawn"),
    *("missed", "first_missed", "_arrears"),
)
# A plan that meets its liability exactly misses it by the solver's rounding: this share of wealth.
_ROUNDING = 1e-7


class Journal:
    """Its arrays are those of an `Outcome`."""

    def __init__(self, experiment: Experiment, wealth: Array, due: Array) -> None:
        self._experiment, paths, rows = experiment, len(wealth), experiment.periods
        self.wealth, self.flows = np.zeros((2, paths, rows + 1))
        self.wealth[:, 0], self.flows[:, 0] = wealth, due
        self.returns, self.riskless, self.benchmark = np.zeros((3, paths, rows))
        self.turnover, self.cost, self.unpaid = np.zeros((3, paths))
        self.breaches, self.decisions, self.trading = np.zeros((3, paths))
        self.missed, self._arrears = np.zeros((2, paths))
        self.first_missed, self._time = np.full(paths, np.inf), 0
        self.live = np.zeros((paths, rows), dtype=bool)
        self.weights = np.zeros((rows, len(experiment.assets) + 1))
        self._cost_by_row = np.zeros(rows + 1)
        listed = (rows + 1) * isinstance(experiment.world, History)
        self._trades = np.zeros((3, listed, len(experiment.assets)))
        """On a history: the value of each, its cost, and how much it adds to a short."""
        self.ruined, limits = np.zeros(paths, dtype=bool), experiment.limits
        gauged = not set(limits.forecast_keys).isdisjoint(RISK_LIMITS)
        self.forecast_risk = np.full((paths, rows * gauged, len(RISK_LIMITS)), np.nan)
        self.tracked = np.zeros((paths, rows * (limits.tracking_weights is not None)))
        self.exposure = np.zeros((paths, 3 * limits.geared))
        self.overdrawn = np.zeros((paths, rows * limits.geared))

    def branch(self, draws: int) -> None:
        """Each path becomes so many."""
        for name in _BY_PATH:
            setattr(self, name, np.repeat(getattr(self, name), draws, axis=0))

    def owe(self, arrears: Array) -> None:
        """What is still owed after a row's payments."""
        self.unpaid = np.maximum(self.unpaid, arrears)
        self.missed, self._arrears = self.missed + (arrears - self._arrears).clip(0), arrears.copy()
        late = arrears > _ROUNDING * self.wealth[:, 0]
        self.first_missed[late] = np.minimum(self.first_missed[late], self._time)

    def spend(self, row: int, costs: Array) -> None:
        """`(paths, rows)`, from `row` on."""
        self.cost += costs.sum(axis=1)
        self._cost_by_row[row : row + costs.shape[1]] += costs.sum(axis=0) / len(costs)

    def trade(
        self, row: int, trades: Array, costs: Array, wealth: Array | None, held: Array | None = None
    ) -> None:
        """`(paths, rows, assets)`, from `row` on. Turnover is a share of `wealth`, if any. The
        first path `held` so much before a single row's trades, if it may have been short."""
        self.spend(row, costs.sum(axis=2))
        if wealth is not None:
            self.turnover += share(np.abs(trades).sum(axis=2), wealth).sum(axis=1)
        if self._trades.size:
            self._trades[0, row : row + trades.shape[1]] += trades[0]
            self._trades[1, row : row + trades.shape[1]] += costs[0]
            if held is not None and self._experiment.limits.shorts:
                self._trades[2, row] += held.clip(max=0) - (held + trades[0, 0]).clip(max=0)

    def hold(self, row: int, holdings: Array, cash: Array) -> Array:
        """Note the weights of `holdings` `(paths, rows, assets)` from `row` on, and return them."""
        parts = np.concatenate([cash[:, :, None], holdings], axis=2)
        weights = share(parts, wealth := parts.sum(axis=2, keepdims=True))
        if self.exposure.size:
            sizes = np.abs(weights[:, :, 1:]), (-weights[:, :, 1:]).clip(0), wealth > 0
            self.exposure += np.column_stack([size.sum(axis=(1, 2)) for size in sizes])
        self.weights[row : row + cash.shape[1]] = weights.sum(axis=0) / len(weights)
        return weights

    def mark(self, row: int, step: Step, invested: Array, values: Array, due: Array) -> None:
        """What was `invested` on `row` had `values` at the end of each of the step's rows, and
        then `due` is taken."""
        end, inner = row + values.shape[1], values[:, :-1]
        starts = np.concatenate([invested[:, None], inner], axis=1)
        returns = share(values - starts, starts)
        self.returns[:, row:end] = np.maximum(returns, -1.0)
        if self.overdrawn.size:
            self.overdrawn[:, row:end] = self.returns[:, row:end] - returns
        self.riskless[:, row:end], self.live[:, row:end] = step.riskless, starts > 0
        if (index := self._experiment.source.index) is not None:
            self.benchmark[:, row:end] = step.returns[:, :, index]
        if (mix := self._experiment.limits.tracking_weights) is not None:
            risky = step.returns[:, :, self._experiment.source.traded] @ mix
            self.tracked[:, row:end] = risky + (1 - mix.sum()) * step.riskless
        self.trading += (inner > 0).sum(axis=1)
        self.wealth[:, row + 1 : end] = inner
        self.wealth[:, end], self.flows[:, end] = np.maximum(values[:, -1] - due, 0.0), step.due
        self._time = end

    def restate(self, row: int, kept: Array, net: Array) -> None:
        """Only the share `kept` of what the paths had on reaching `row` was real, leaving `net`."""
        returns = (1 + self.returns[:, row - 1]) * kept - 1
        self.returns[:, row - 1], self.wealth[:, row] = np.maximum(returns, -1.0), net.clip(0)
        if self.overdrawn.size:
            self.overdrawn[:, row - 1] = self.returns[:, row - 1] - returns

    def outcome(
        self, net: Array, simulation: Array, seconds: float, solver: Counter[str], dust: float
    ) -> Outcome:
        """`net` is final wealth less debts. A trade under `dust` of wealth is rounding."""
        self.owe((-net).clip(0))
        owed, unpaid = (
            np.where(amount > _ROUNDING * self.wealth[:, 0], amount, 0.0)
            for amount in (-net, self.unpaid)
        )
        least = dust * self.wealth[0, : self._trades.shape[1], None]
        rows, columns = np.nonzero(np.any([np.abs(part) > least for part in self._trades], axis=0))
        return Outcome(
            wealth=self.wealth,
            returns=self.returns,
            riskless=self.riskless,
            benchmark=None if self._experiment.source.index is None else self.benchmark,
            turnover=share(self.turnover, self.trading),
            cost=self.cost,
            unpaid=unpaid,
            simulation=simulation,
            weights=self.weights,
            cost_by_period=np.r_[self._cost_by_row[:-2], self._cost_by_row[-2:].sum()],
            periods_per_year=self._experiment.world.periods_per_year,
            seconds=seconds,
            solver=solver,
            live=self.live,
            flows=self.flows,
            owed=owed,
            breaches=self.breaches,
            decisions=self.decisions,
            trades=np.column_stack([rows, columns, *self._trades[:2, rows, columns]]),
            shorted=self._trades[2, rows, columns],
            ruined=self.ruined,
            missed=self.missed * (unpaid > 0),
            first_missed=self.first_missed,
            forecast_risk=self.forecast_risk if self.forecast_risk.size else None,
            tracked=self.tracked if self.tracked.size else None,
            exposure=self.exposure if self.exposure.size else None,
            overdrawn=self.overdrawn if self.overdrawn.size else None,
        )


def share(part: Array, whole: Array) -> Array:
    """`part / whole`, and 0 where nothing is left."""
    return part / np.where(whole > 0, whole, np.inf)
