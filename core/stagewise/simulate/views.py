"""Builds the situations that a strategy is shown."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from stagewise.model.arrays import Array, distinct, read_only
from stagewise.model.limits import Limits
from stagewise.model.notes import warn
from stagewise.model.situation import Situation
from stagewise.model.tariff import Tariff
from stagewise.simulate.experiment import Experiment
from stagewise.simulate.forecaster import Forecaster
from stagewise.simulate.gauges import gauged
from stagewise.simulate.realised import Replay, Step, realised_on
from stagewise.simulate.record import Record
from stagewise.solve.workspace import Workspace

_ONLY = [read_only(np.zeros(1, dtype=int))]


@dataclass(frozen=True, eq=False)
class Tradables:
    """Some of the assets, with their costs and limits."""

    columns: Array
    assets: tuple[str, ...]
    charged: Tariff
    told: Tariff
    limits: Limits


@dataclass(frozen=True, eq=False)
class Position:
    """What some paths have before they trade, in money."""

    holdings: Array
    """`(paths, assets)`, of all the run's assets."""
    cash: Array
    due: Array
    inflow: Array

    def only(self, rows: Array) -> "Position":
        return Position(self.holdings[rows], self.cash[rows], self.due[rows], self.inflow[rows])


@dataclass(frozen=True, eq=False)
class Views:
    """One decision, as an optimiser and as a rule see it. They differ if an asset is halted."""

    whole: Situation
    tradable: Situation
    columns: Array
    """Where the assets of `whole` stand among the run's."""


class Viewer:
    """Moves one batch of paths through time, and shows a strategy where they stand."""

    def __init__(
        self, experiment: Experiment, paths: range, trees: bool, workspace: Workspace
    ) -> None:
        """With `trees`, paths are put before the strategy in groups that share a tree."""
        self._experiment, self._trees, self._workspace = experiment, trees, workspace
        self.paths, self.realised = np.asarray(paths), realised_on(experiment, paths)
        history = self.realised.history if isinstance(self.realised, Replay) else None
        self._record = Record(self.realised.past, experiment.periods, history, experiment.data)
        self._everything = np.ones(len(experiment.assets), dtype=bool).tobytes()
        # Keeping the same objects keeps the compiled models.
        self._limits_of, self._tradables_of = (
            lru_cache(16)(self._limits),
            lru_cache(16)(self._tradables),
        )
        self.row = 0
        self.used: set[str] = set()

    def advance(self, until: int) -> Step:
        """Let the rows up to `until` happen."""
        last = until == self._experiment.periods
        step = self.realised.step(
            self.row, until, self._experiment.settings.final_draws if last else 1
        )
        if not last:
            self._record.add(step.returns)
        self.row = until
        return step

    @property
    def tradables(self) -> Tradables:
        """The assets that can be traded."""
        listing, time = self._experiment.listing, self._experiment.warmup + self.row
        return self._on(self._everything if listing is None else listing.tradable[time].tobytes())

    def _on(self, mask: bytes) -> Tradables:
        experiment = self._experiment
        time = experiment.warmup + self.row
        return self._tradables_of(mask, experiment.charged.at(time), experiment.told.at(time))

    def _limits(self, mask: bytes) -> Limits:
        limits, columns = self._experiment.limits, np.flatnonzero(np.frombuffer(mask, dtype=bool))
        return limits if mask == self._everything else limits.over(columns)

    def _tradables(self, mask: bytes, charged: Tariff, told: Tariff) -> Tradables:
        columns, assets = np.flatnonzero(np.frombuffer(mask, dtype=bool)), self._experiment.assets
        if mask != self._everything:
            assets = tuple(assets[i] for i in columns)
            charged, told = charged.take(columns), told.take(columns)
        return Tradables(columns, assets, charged, told, self._limits_of(mask))

    def views(
        self, rows: Array, position: Position, explain: bool = False, lag: int = 0
    ) -> Iterator[tuple[Array, Views]]:
        """Split the batch's `rows` by belief. `position` has a row for each. The limits are those
        of the trade, `lag` rows from now."""
        experiment, holdings = self._experiment, position.holdings
        whole = tradable = self.tradables
        if experiment.listing is not None:
            listed = experiment.listing.listed[experiment.warmup + self.row]
            whole = self._on((listed | holdings.any(axis=0)).tobytes())
        stuck = [] if whole is tradable else np.setdiff1d(whole.columns, tradable.columns).tolist()
        halted = tuple(experiment.assets[i] for i in stuck)
        if whole.limits.by_row:
            later = experiment.schedule.edges[:-1] + experiment.timing.delay
            coming = np.r_[self.row + lag, later[later > self.row + lag]]
            whole = replace(whole, limits=whole.limits.on(coming))
        if (tracked := experiment.limits.tracking_weights) is not None:
            for column in np.setdiff1d(np.flatnonzero(tracked), whole.columns).tolist():
                warn(
                    f"constraints.tracking_weights: {experiment.assets[column]} was not listed, so "
                    "the forecast took its share as cash. Tracking error may be far over its limit."
                )
        frozen = np.zeros(holdings.shape[1])
        frozen[stuck] = holdings[0, stuck]
        for group in self._groups(rows):
            part = position if len(rows) == 1 else position.only(group)
            now = narrow = self._situation(whole, rows[group], part, halted, explain)
            if whole.limits.forecast_keys:
                now = narrow = gauged(now)
            if halted and _has_tradable_wealth(now):  # then this is a history, with its one path
                limits = experiment.limits.on(whole.limits.coming)
                limits = limits.take(tradable.columns, frozen / now.wealth[0])
                narrow = self._situation(tradable, rows[group], part, halted, explain)
                narrow = replace(narrow, constraints=limits, frozen=frozen.sum())
            yield group, Views(now, narrow, whole.columns)

    def _situation(
        self,
        tradables: Tradables,
        rows: Array,
        position: Position,
        halted: tuple[str, ...],
        explain: bool,
    ) -> Situation:
        experiment, holdings = self._experiment, position.holdings[:, tradables.columns]
        known, schedule = self._record.known(), experiment.schedule
        wealth, age = holdings.sum(axis=1) + position.cash, known.time
        if (listing := experiment.listing) is not None:
            shown = tradables.columns[listing.listed[age, tradables.columns]]
            age = int(listing.age[age, shown].min())
        period = int(schedule.edges.searchsorted(self.row, side="right")) - 1
        state, first = self.realised.known[rows[0]].copy(), int(self.paths[rows[0]])
        riskless = self.realised.riskless_known(self.row, state)
        liabilities = schedule.totals(experiment.due, period, riskless)
        forecaster = Forecaster(
            source=experiment.source,
            known=known,
            age=age,
            rows=rows,
            columns=experiment.source.traded[tradables.columns],
            row=self.row,
            schedule=schedule,
            state=state,
            riskless=riskless,
            holding_fee=tradables.told.holding,
            liabilities=liabilities,
            first_path=first,
            tree_number=first // experiment.settings.paths_per_tree if self._trees else None,
            used=self.used,
        )
        return Situation(
            assets=tradables.assets,
            universe=experiment.assets,
            period=period,
            periods_left=len(liabilities),
            periods_per_year=experiment.world.periods_per_year / schedule.usual,
            paths=read_only(self.paths[rows]),
            weights=read_only(holdings / wealth[:, None]),
            wealth=read_only(wealth),
            frozen=0.0,
            due=read_only(position.due),
            liabilities=liabilities,
            cost=tradables.told,
            constraints=tradables.limits,
            explain=explain,
            _forecaster=forecaster,
            _workspace=self._workspace,
            halted=halted,
            inflow=read_only(position.inflow),
            lengths=schedule.lengths,
            rows_per_year=experiment.world.periods_per_year,
            riskless=riskless,
            utility=experiment.utility,
            first_wealth=float(experiment.start.values.sum() + experiment.start.cash),
        )

    def _groups(self, rows: Array) -> list[Array]:
        if len(rows) == 1:
            return _ONLY
        if self._experiment.source.estimator is not None:
            return list(np.arange(len(rows))[:, None])
        trees = self.paths[rows] // self._experiment.settings.paths_per_tree
        _, group = distinct(np.c_[self.realised.known[rows], trees * self._trees])
        order = np.argsort(group, kind="stable")
        return np.split(order, np.flatnonzero(np.diff(group[order])) + 1)


def _has_tradable_wealth(now: Situation) -> bool:
    """Debts can leave none, and then a rule too is shown the whole portfolio."""
    free = 1 - now.weights[0] @ ~now.tradable - now.due[0] / now.wealth[0]
    indebted = now.weights.min() < 0 or now.weights.sum() > 1 + 1e-9
    return not now.constraints.geared or bool(free > 0.01 * indebted)
