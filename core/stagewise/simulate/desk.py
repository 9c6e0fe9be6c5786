"""Puts situations before a strategy, and checks what it answers."""

import copy
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np

from stagewise.contracts import Cost, Strategy
from stagewise.model.arrays import Array, distinct, read_only
from stagewise.model.constraints import Limits
from stagewise.model.errors import Infeasible, InputError, SolveError
from stagewise.model.notes import gather, warn
from stagewise.model.situation import Decision, Situation
from stagewise.model.tariff import Tariff
from stagewise.model.world import History
from stagewise.simulate.answer import weights_of
from stagewise.simulate.experiment import Experiment, tariff_of
from stagewise.simulate.guard import Guard, orders
from stagewise.simulate.outlook import Outlook
from stagewise.simulate.tape import Step, tape_for
from stagewise.solve.nearest import standing
from stagewise.solve.workspace import NeedsHalted, Workspace

T = TypeVar("T")


@dataclass(frozen=True)
class Told:
    """A strategy that plans with `cost`, whatever the ledger charges."""

    strategy: Strategy
    cost: Cost


@dataclass(frozen=True, eq=False)
class Board:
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


@dataclass(frozen=True, eq=False)
class Views:
    """One decision, as an optimiser and as a rule see it. They differ if an asset is halted."""

    whole: Situation
    tradable: Situation


class Desk:
    """One strategy on one batch of paths."""

    def __init__(
        self,
        experiment: Experiment,
        label: str,
        entrant: Strategy | Told,
        paths: range,
        trees: bool,
    ) -> None:
        """With `trees`, paths are put before the strategy in groups that share a tree."""
        self._experiment, self._label, self._trees = experiment, label, trees
        self.strategy = entrant.strategy if isinstance(entrant, Told) else entrant
        told, settings = experiment.tariff, experiment.settings
        if isinstance(entrant, Told):
            told = tariff_of(entrant.cost, experiment.assets, experiment.world.periods_per_year)
        everything = np.arange(len(experiment.assets))
        self._all = Board(everything, experiment.assets, experiment.tariff, told, experiment.limits)
        # Keeping the same objects keeps the compiled models.
        self._board_of = lru_cache(16)(self._make_board)
        self.tape = tape_for(experiment, paths)
        self.paths = np.asarray(paths)
        self.workspace = Workspace(settings.solver, stop=settings.on_infeasible == "stop")
        self.borrow_rate: float | None = getattr(self.strategy, "borrow_rate", None)
        self.seconds = 0.0
        # Filled as time passes, so that no view of it can reach the future.
        past = self.tape.past
        self._seen = np.zeros((len(past), past.shape[1] + experiment.periods, past.shape[2]))
        self._seen[:, : past.shape[1]] = past
        self._priced = np.zeros((self._seen.shape[1] + 1, past.shape[2]), dtype=bool)
        self._known = 0

    @property
    def optimises(self) -> bool:
        return self.workspace.used or bool(getattr(self.strategy, "optimises", False))

    def advance(self, period: int) -> Step:
        """Let one period happen."""
        experiment = self._experiment
        last = period == experiment.periods - 1
        step = self.tape.step(period, experiment.settings.final_draws if last else 1)
        if not last:
            self._seen[:, experiment.warmup + period] = step.returns
        return step

    def board(self, period: int) -> Board:
        """The assets that can be traded."""
        listing = self._experiment.listing
        if listing is None:
            return self._all
        return self._board_of(listing.tradable[self._experiment.warmup + period].tobytes())

    def _make_board(self, mask: bytes) -> Board:
        columns, every = np.flatnonzero(np.frombuffer(mask, dtype=bool)), self._all
        if len(columns) == len(every.columns):
            return every
        tariffs = every.charged.take(columns), every.told.take(columns)
        assets = tuple(every.assets[i] for i in columns)
        return Board(columns, assets, *tariffs, every.limits.over(columns))

    def views(
        self, period: int, rows: Array, position: Position, explain: bool = False
    ) -> Iterator[tuple[Array, Views]]:
        """Split the batch's `rows` by belief. `position` has a row for each."""
        experiment, holdings = self._experiment, position.holdings
        whole = tradable = self.board(period)
        if experiment.listing is not None:
            listed = experiment.listing.listed[experiment.warmup + period]
            whole = self._board_of((listed | holdings.any(axis=0)).tobytes())
        stuck = [] if whole is tradable else np.setdiff1d(whole.columns, tradable.columns).tolist()
        halted = tuple(experiment.assets[i] for i in stuck)
        for group in self._groups(rows, self.paths[rows] // experiment.settings.paths_per_tree):
            part = Position(*(array[group] for array in vars(position).values()))
            now = narrow = self._situation(period, whole, rows[group], part, halted, explain)
            if halted:  # then this is a history, with its one path
                frozen = np.where(np.isin(self._all.columns, stuck), holdings[0], 0.0)
                limits = self._all.limits.take(tradable.columns, frozen / now.wealth[0])
                narrow = self._situation(period, tradable, rows[group], part, halted, explain)
                narrow = replace(narrow, constraints=limits, frozen=frozen.sum())
            yield group, Views(now, narrow)

    def _situation(
        self,
        period: int,
        board: Board,
        rows: Array,
        position: Position,
        halted: tuple[str, ...],
        explain: bool,
    ) -> Situation:
        experiment, holdings = self._experiment, position.holdings[:, board.columns]
        world, beliefs, time_ = experiment.world, experiment.beliefs, experiment.warmup + period
        wealth, age, priced = holdings.sum(axis=1) + position.cash, time_, None
        if (listing := experiment.listing) is not None and isinstance(world, History):
            age = int(listing.age[time_, board.columns[listing.listed[time_, board.columns]]].min())
            self._priced[self._known : time_ + 1] = world.priced[self._known : time_ + 1]
            self._known, priced = time_ + 1, self._priced[: time_ + 1]
        dates = world.dates if isinstance(world, History) else None
        schedule = read_only(experiment.schedule[period + 1 :])
        state, first = self.tape.known[rows[0]].copy(), int(self.paths[rows[0]])
        outlook = Outlook(
            beliefs=beliefs,
            seen=self._seen[:, :time_],
            priced=priced,
            age=age,
            rows=rows,
            columns=beliefs.traded[board.columns],
            period=period,
            state=state,
            riskless=self.tape.riskless_known(period, state),
            holding_fee=board.told.holding,
            liabilities=schedule,
            date=None if dates is None else dates[time_],
            first_path=first,
            tree_number=first // experiment.settings.paths_per_tree if self._trees else None,
        )
        return Situation(
            assets=board.assets,
            universe=experiment.assets,
            period=period,
            periods_left=experiment.periods - period,
            periods_per_year=world.periods_per_year,
            paths=read_only(self.paths[rows]),
            weights=read_only(holdings / wealth[:, None]),
            wealth=read_only(wealth),
            frozen=0.0,
            due=read_only(position.due),
            liabilities=schedule,
            cost=board.told,
            constraints=board.limits,
            explain=explain,
            _outlook=outlook,
            _workspace=self.workspace,
            halted=halted,
            inflow=read_only(position.inflow),
        )

    def _groups(self, rows: Array, trees: Array) -> list[Array]:
        if len(rows) == 1 or self._experiment.beliefs.estimator is not None:
            return list(np.arange(len(rows))[:, None])
        _, group = distinct(np.c_[self.tape.known[rows], trees * self._trees])
        order = np.argsort(group, kind="stable")
        return np.split(order, np.flatnonzero(np.diff(group[order])) + 1)

    def consult(
        self, views: Views, call: Callable[[Any, Situation], T], strategy: Strategy | None = None
    ) -> tuple[T, Situation]:
        """`call(strategy, now)`, and the view that the strategy took.

        Whether a strategy optimises shows only when it does. If that first happens while an asset
        is halted, a copy from before the call is asked again, with the whole portfolio.
        """
        asked = spare = strategy or self.strategy
        if views.whole is not views.tradable and not self.optimises:
            with suppress(Exception):  # not every object can be copied
                spare = copy.deepcopy(asked)
            try:
                with gather() as notes:
                    answer = call(asked, views.tradable)
            except NeedsHalted:
                self.strategy = self.strategy if strategy else spare
            else:
                for message, times in notes.warnings.items():
                    warn(message, times)
                return answer, views.tradable
        return call(spare, views.whole), views.whole

    def ask(self, views: Views, strategy: Strategy | None = None) -> tuple[Decision, Array]:
        """The decision, and the paths on which no weights meet the limits. Its weights are checked,
        and are the ledger's `orders`."""
        now, settings = views.whole, self._experiment.settings
        with self.blamed(now):
            started = time.perf_counter()
            try:
                answer, now = self.consult(views, lambda asked, now: asked.decide(now), strategy)
            except SolveError as error:
                answer = self._fall_back(error, views, strategy or self.strategy)
            self.seconds += time.perf_counter() - started
            decision = _decision(answer)
            weights = weights_of(decision.weights, now, self.borrow_rate is not None)
            forced = np.zeros(len(weights), dtype=bool)
            if self.optimises:
                charged = self.board(now.period).charged
                guard = Guard(self.workspace.nearest, charged, settings.on_infeasible)
                weights, forced = guard.steer(now, weights)
        for message, paths in self.workspace.warnings.items():
            warn(message, len(paths))
        self.workspace.warnings.clear()
        checked = orders(now, weights), decision.objective, decision.details, decision.tables
        return Decision(*checked), forced

    def _fall_back(self, error: SolveError, views: Views, strategy: Strategy) -> Decision:
        """For a model whose own conditions cannot be met. Any other `error` stands."""
        now = views.whole
        if error.infeasible and now.halted and not isinstance(error, Infeasible):
            with suppress(SolveError):
                part = replace(views.tradable, halted=())
                decision = _decision(strategy.decide(part))
                weights = now.weights * ~now.tradable
                shares = weights_of(decision.weights, part, self.borrow_rate is not None)
                weights[:, now.tradable] = shares * (1 - weights.sum())
                warn(
                    "Its own conditions could not be met with the halted assets as they are, so it "
                    "planned without them. Its goals and figures then leave them out."
                )
                return Decision(weights, decision.objective, decision.details, decision.tables)
        # Conditions that fail at the first decision are more likely wrong than unlucky.
        if error.infeasible and now.period and self._experiment.settings.on_infeasible != "stop":
            return Decision(self._one_by_one(now))
        raise error

    def _one_by_one(self, now: Situation) -> Array:
        """After a model's own conditions could not be met on some path, which then stands still."""
        weights, stuck = standing(now), len(now.paths)
        for row in range(stuck if stuck > 1 else 0):
            try:
                answer = self.strategy.decide(one := now.only([row]))
            except SolveError as error:
                if not error.infeasible:
                    error.row = row
                    raise
            else:
                weights[row] = weights_of(
                    _decision(answer).weights, one, self.borrow_rate is not None
                )[0]
                stuck -= 1
        warn(
            "No plan met the strategy's own conditions, so it kept its holdings as far as the "
            "constraints allow. on_infeasible=stop shows the first such case.",
            stuck,
        )
        return weights

    @contextmanager
    def blamed(self, now: Situation) -> Iterator[None]:
        """Name the strategy, period and path in whatever goes wrong."""
        try:
            yield
        except Exception as error:
            where = f"Strategy '{self._label}', {self._experiment.when(now.period)}"
            if isinstance(error, SolveError):
                raise error.reworded(f"{where}, path {now.paths[error.row]}: {error}") from None
            if isinstance(error, InputError):
                raise InputError(f"{where}: {error}") from None
            error.add_note(f"{where} raised this.")
            raise


def _decision(answer: Any) -> Decision:
    return answer if isinstance(answer, Decision) else Decision(answer)
