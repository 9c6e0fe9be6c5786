"""Forecasts and trees for a decision, made from the past alone."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from stagewise.contracts import Estimator, TreeBuilder
from stagewise.model.arrays import Array, read_only
from stagewise.model.errors import require
from stagewise.model.forecast import Forecast
from stagewise.model.law import Gaussian, Law
from stagewise.model.situation import Benchmark, Past
from stagewise.model.tree import Tree, TreeLaw
from stagewise.simulate.gaps import bridged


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
    catches_up: bool = True
    """As in `History`."""


@dataclass(frozen=True, eq=False)
class Outlook:
    """Implements `model.situation.Outlook` for one group of paths."""

    beliefs: Beliefs
    seen: Array
    """`(paths in the batch, rows, columns)`, up to now."""
    priced: Array | None
    """`(rows + 1, columns)`, if the history has gaps."""
    age: int
    """How many of the rows are shown: those since the youngest asset was listed."""
    rows: Array
    """Which of the batch's paths this group is."""
    columns: Array
    """Which of the market's columns are shown."""
    period: int
    state: Array
    riskless: float
    holding_fee: Array
    liabilities: Array
    date: np.datetime64 | None
    first_path: int
    tree_number: int | None

    def only(self, rows: Sequence[int] | Array) -> "Outlook":
        return replace(self, rows=self.rows[rows])

    def history(self) -> Array:
        seen = self.seen[:, self.seen.shape[1] - self.age :]
        seen = seen if len(self.rows) == len(seen) else seen[self.rows]
        return read_only(seen if len(self.columns) == seen.shape[2] else seen[:, :, self.columns])

    def forecast(self) -> Forecast:
        return self._forecast(self.columns, self.holding_fee)

    def benchmark(self) -> Benchmark | None:
        if (index := self.beliefs.index) is None:
            return None
        columns, fee = np.r_[self.columns, index], np.r_[self.holding_fee, 0.0]
        history = read_only(self.seen[self.rows, self.seen.shape[1] - self.age :, index])
        return Benchmark(self.beliefs.assets[index], history, lambda: self._forecast(columns, fee))

    def tree(self) -> Tree:
        if self.tree_number is None:
            raise NeedsTrees
        forecast = self.forecast()
        forecast = replace(forecast, order=self._order(forecast))
        rng = np.random.default_rng([self.beliefs.seed, 0, self.period, self.tree_number])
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
        keys = np.vstack([-law.mean, law.cov[0].diagonal(), law.cov[0].sum(axis=0)])
        if self.beliefs.estimator is not None and self.seen.shape[1]:
            past = self.seen[self.rows[0]][:, self.columns]
            first = (past != 0).argmax(axis=0)
            early = np.minimum(first + np.arange(5)[:, None], len(past) - 1)
            keys = np.vstack([first, np.take_along_axis(past, early, axis=0), keys])
        return np.argsort(np.lexsort(keys[::-1]))

    def rng(self) -> np.random.Generator:
        return np.random.default_rng([self.beliefs.seed, 1, self.period, self.first_path])

    def _forecast(self, columns: Array, fee: Array) -> Forecast:
        beliefs, horizon = self.beliefs, len(self.liabilities)
        assets = tuple(beliefs.assets[i] for i in columns)
        keep = 1 - fee if fee.any() else None
        if beliefs.estimator is None:
            assert beliefs.law is not None
            whole = assets == beliefs.assets
            clock = (self.period, read_only(self.state), None if whole else columns)
            return Forecast(assets, beliefs.law, horizon, self.riskless, *clock, keep=keep)
        first = self.seen.shape[1] - min(beliefs.estimator.window, self.age)
        returns = self.seen[self.rows[0], first:][:, columns]
        if self.priced is not None:
            returns = bridged(returns, self.priced[first:, columns], beliefs.catches_up)
        law = beliefs.estimator.estimate(Past(assets, read_only(returns), self.date))
        if isinstance(law, Gaussian):
            law = law.over(assets, beliefs.assets)
        require(
            isinstance(law, Law) and law.moments(0, law.start, 1)[0].shape == (1, len(assets)),
            f"estimator: it must return a Law over the {len(assets)} assets it is shown, "
            "such as stagewise.Gaussian(mean, cov).",
        )
        return Forecast(assets, law, horizon, self.riskless, state=law.start, keep=keep)
