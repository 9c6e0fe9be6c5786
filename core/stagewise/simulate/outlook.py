"""Forecasts and trees for a decision, made from the past alone."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from stagewise.contracts import Estimator, TreeBuilder
from stagewise.model.arrays import Array, read_only
from stagewise.model.compounding import compounded
from stagewise.model.errors import require
from stagewise.model.forecast import Forecast
from stagewise.model.law import Gaussian, Law
from stagewise.model.schedule import Schedule
from stagewise.model.situation import Benchmark, Past
from stagewise.model.tree import Tree, TreeLaw
from stagewise.simulate.gaps import bridged
from stagewise.simulate.record import Known, SideData


class NeedsTrees(BaseException):
    """A strategy asked for a tree in a batch that was not split by tree.

    It is not an `Exception`, so that a strategy's own handlers let it pass.
    """


@dataclass(frozen=True, eq=False)
class Beliefs:
    """Where forecasts come from. It holds no return, and no seed of the market's draws."""

    assets: tuple[str, ...]
    """All of the market's columns."""
    traded: Array
    index: int | None
    """The benchmark's column."""
    law: Law | None
    estimator: Estimator | None
    builder: TreeBuilder
    seed: int
    rows_per_year: float
    catches_up: bool = True
    """As in `History`."""

    def names(self, columns: Array) -> tuple[str, ...]:
        return tuple(map(self.assets.__getitem__, columns.tolist()))


@dataclass(frozen=True, eq=False)
class Outlook:
    """Implements `model.situation.Outlook` for one group of paths."""

    beliefs: Beliefs
    known: Known
    age: int
    """How many of the rows are shown: those since the youngest asset was listed."""
    rows: Array
    """Which of the batch's paths this group is."""
    columns: Array
    """Which of the market's columns are shown."""
    row: int
    schedule: Schedule
    state: Array
    riskless: float
    holding_fee: Array
    liabilities: Array
    first_path: int
    tree_number: int | None
    used: set[str]
    """Gathers what becomes `Outcome.used`."""

    def only(self, rows: Sequence[int] | Array) -> "Outlook":
        return replace(self, rows=self.rows[rows])

    @property
    def seen(self) -> Array:
        return self.known.returns

    def today(self) -> pd.Timestamp | None:
        date = self.known.date
        return None if date is None or np.isnat(date) else pd.Timestamp(date)

    def frame(self, name: Literal["prices", "returns"]) -> pd.DataFrame:
        return self.known.frame(name, self.columns)

    def data(self) -> Mapping[str, pd.DataFrame]:
        return SideData(self.known)

    def history(self) -> Array:
        seen = self.seen[:, self.seen.shape[1] - self.age :]
        seen = seen if len(self.rows) == len(seen) else seen[self.rows]
        return read_only(seen if len(self.columns) == seen.shape[2] else seen[:, :, self.columns])

    def past(self) -> Past | None:
        self.used.add("estimator")
        return None if self.beliefs.estimator is None else self._past(self.columns)

    def row_forecast(self) -> Forecast:
        return self._forecast(self.columns, self.holding_fee)

    def forecast(self, rows: Forecast) -> Forecast:
        if self.schedule.every_row:
            return rows
        require(
            not isinstance(rows.law, TreeLaw),
            "this market is a tree, whose levels are its decisions, so its forecast cannot be "
            "compounded. Set rebalance=1 and delay=0 for this strategy.",
        )
        lengths = self.schedule.lengths[-len(self.liabilities) :]
        return compounded(rows, lengths, round(self.schedule.usual))

    def benchmark(self) -> Benchmark | None:
        if (index := self.beliefs.index) is None:
            return None
        history = read_only(self.seen[self.rows, self.seen.shape[1] - self.age :, index])
        name = self.beliefs.assets[index]
        return Benchmark(name, history, lambda: self.forecast(self.with_benchmark()))

    def with_benchmark(self) -> Forecast:
        columns = np.r_[self.columns, self.beliefs.index]
        return self._forecast(columns, np.r_[self.holding_fee, 0.0])

    def tree(self) -> Tree:
        if self.tree_number is None:
            raise NeedsTrees
        self.used.add("tree")
        rows = self.row_forecast()
        forecast = self.forecast(replace(rows, order=self._order(rows)))
        rng = np.random.default_rng([self.beliefs.seed, 0, self.row, self.tree_number])
        tree = self.beliefs.builder.build(forecast, rng)
        require(
            isinstance(tree, Tree)
            and tree.assets == forecast.assets
            and tree.depth <= forecast.horizon,
            "tree: a builder must return a Tree over forecast.assets, no deeper than the horizon.",
        )
        require(
            isinstance(forecast.law, TreeLaw) or not tree.liability.any(),
            "tree: its liabilities by node belong to its own scenarios, not to this market's "
            "paths. Leave out market=, or give a schedule as liabilities=[...].",
        )
        if not self.liabilities.any():
            return tree
        return replace(tree, liability=tree.liability + np.r_[0, self.liabilities][tree.level])

    def _order(self, forecast: Forecast) -> Array | None:
        """A rank for each of a normal law's assets that follows neither its name nor its column.

        An estimate's comes from the assets' first returns, which no later price changes.
        """
        if not isinstance(law := forecast.law, Gaussian):
            return None
        if (factors := law.factor_form(0, law.start, 0)) is None:
            keys = np.vstack([-law.mean, law.cov[0].diagonal(), law.cov[0].sum(axis=0)])
        else:
            keys = np.vstack([-law.mean, factors.diagonal(), factors @ np.ones(len(factors))])
        if self.beliefs.estimator is not None and self.seen.shape[1]:
            past = self.seen[self.rows[0]][:, self.columns]
            first = (past != 0).argmax(axis=0)
            early = np.minimum(first + np.arange(5)[:, None], len(past) - 1)
            keys = np.vstack([first, np.take_along_axis(past, early, axis=0), keys])
        return np.argsort(np.lexsort(keys[::-1]))

    def rng(self) -> np.random.Generator:
        return np.random.default_rng([self.beliefs.seed, 1, self.row, self.first_path])

    def _past(self, columns: Array) -> Past:
        beliefs, known = self.beliefs, self.known
        assert beliefs.estimator is not None
        first = known.time - min(beliefs.estimator.window, self.age)
        returns = self.seen[self.rows[0], first:]
        if not np.array_equal(columns, np.arange(returns.shape[1])):
            returns = returns.take(columns, axis=1)
        if known.priced is not None:
            returns = bridged(returns, known.priced[first:, columns], beliefs.catches_up)
        assets, universe = beliefs.names(columns), beliefs.names(beliefs.traded)
        clock = known.date, beliefs.rows_per_year
        return Past(assets, read_only(returns), *clock, self.riskless, universe)

    def _forecast(self, columns: Array, fee: Array) -> Forecast:
        self.used.add("estimator")
        beliefs, horizon = self.beliefs, int(self.schedule.edges[-1]) - self.row
        assets = beliefs.names(columns)
        keep = 1 - fee if fee.any() else None
        if beliefs.estimator is None:
            assert beliefs.law is not None
            whole = assets == beliefs.assets
            clock = (self.row, read_only(self.state), None if whole else columns)
            return Forecast(assets, beliefs.law, horizon, self.riskless, *clock, keep=keep)
        law = beliefs.estimator.estimate(self._past(columns))
        if isinstance(law, Gaussian):
            law = law.over(assets, beliefs.assets)
        require(
            isinstance(law, Law) and law.mean_of(0, law.start, 1).shape == (1, len(assets)),
            f"estimator: it must return a Law over the {len(assets)} assets it is shown, "
            "such as stagewise.Gaussian(mean, cov).",
        )
        return Forecast(assets, law, horizon, self.riskless, state=law.start, keep=keep)
