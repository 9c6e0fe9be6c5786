"""Puts situations before a strategy, and checks what it answers."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from stagewise.contracts import Cost, Strategy
from stagewise.model.arrays import Array, distinct, read_only
from stagewise.model.constraints import Limits
from stagewise.model.errors import InputError, SolveError, require
from stagewise.model.situation import Decision, Situation
from stagewise.model.tariff import Tariff
from stagewise.model.world import History
from stagewise.simulate.experiment import Experiment, tariff_of
from stagewise.simulate.outlook import Outlook
from stagewise.simulate.tape import Step, tape_for
from stagewise.solve.workspace import Workspace

_SLACK = 1e-6


@dataclass(frozen=True)
class Told:
    """A strategy that plans with `cost`, whatever the ledger charges."""

    strategy: Strategy
    cost: Cost


@dataclass(frozen=True, eq=False)
class Board:
    """The assets that can be traded at one time, with their costs and limits."""

    columns: Array
    assets: tuple[str, ...]
    charged: Tariff
    told: Tariff
    limits: Limits
    frozen: float = 0.0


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
        told = experiment.tariff
        if isinstance(entrant, Told):
            told = tariff_of(entrant.cost, experiment.assets, experiment.world.periods_per_year)
        everything = np.arange(len(experiment.assets))
        self._whole = self._board = Board(
            everything, experiment.assets, experiment.tariff, told, experiment.limits
        )
        self.tape = tape_for(experiment, paths)
        self.paths = np.asarray(paths)
        self.workspace = Workspace(experiment.settings.solver)
        self.borrow_rate: float | None = getattr(self.strategy, "borrow_rate", None)
        self.seconds = 0.0
        # Filled as time passes, so that no view of it can reach the future.
        past = self.tape.past
        self._seen = np.zeros((len(past), past.shape[1] + experiment.periods, past.shape[2]))
        self._seen[:, : past.shape[1]] = past

    def advance(self, period: int) -> Step:
        """Let one period happen."""
        experiment = self._experiment
        last = period == experiment.periods - 1
        step = self.tape.step(period, experiment.settings.final_draws if last else 1)
        if not last:
            self._seen[:, experiment.warmup + period] = step.returns
        return step

    def board(self, period: int, holdings: Array, cash: Array) -> Board:
        listing, whole = self._experiment.listing, self._whole
        if listing is None or (open_ := listing.tradable[self._experiment.warmup + period]).all():
            return whole
        columns, stuck = np.flatnonzero(open_), np.where(open_, 0.0, holdings[0])
        # Keeping the same objects keeps the compiled models.
        if not np.array_equal(columns, self._board.columns):
            assets = tuple(whole.assets[i] for i in columns)
            limits = whole.limits.take(columns, np.zeros(len(open_)))
            self._board = Board(
                columns, assets, whole.charged.take(columns), whole.told.take(columns), limits
            )
        wealth = holdings[0].sum() + cash[0]
        if not 0 < stuck.sum() < wealth:
            return self._board
        limits = whole.limits.take(columns, stuck / wealth)
        return replace(self._board, limits=limits, frozen=stuck.sum())

    def situations(
        self,
        period: int,
        board: Board,
        rows: Array,
        accounts: tuple[Array, Array, Array],
        explain: bool = False,
    ) -> Iterator[tuple[Array, Situation]]:
        """Split the batch's `rows` by belief. `accounts` is their holdings, cash and liability."""
        experiment, (holdings, cash, due) = self._experiment, accounts
        world, beliefs, time_ = experiment.world, experiment.beliefs, experiment.warmup + period
        wealth = holdings.sum(axis=1) + cash
        weights = holdings / wealth[:, None]
        age = time_
        if experiment.listing is not None:
            age = int(experiment.listing.age[time_, board.columns].min())
        dates = world.dates if isinstance(world, History) else None
        schedule = read_only(experiment.schedule[period + 1 :])
        trees = self.paths[rows] // experiment.settings.paths_per_tree
        for group in self._groups(rows, trees):
            first = rows[group[0]]
            state = self.tape.known[first].copy()
            outlook = Outlook(
                beliefs=beliefs,
                seen=self._seen[:, time_ - age : time_],
                rows=rows[group],
                columns=beliefs.traded[board.columns],
                period=period,
                state=state,
                riskless=self.tape.riskless_known(period, state),
                holding_fee=board.told.holding,
                liabilities=schedule,
                date=None if dates is None else dates[time_],
                first_path=int(self.paths[first]),
                tree_number=int(trees[group[0]]) if self._trees else None,
            )
            now = Situation(
                assets=board.assets,
                universe=experiment.assets,
                period=period,
                periods_left=experiment.periods - period,
                periods_per_year=world.periods_per_year,
                paths=read_only(self.paths[rows[group]]),
                weights=read_only(weights[group]),
                wealth=read_only(wealth[group]),
                frozen=board.frozen,
                due=read_only(due[group]),
                liabilities=schedule,
                cost=board.told,
                constraints=board.limits,
                explain=explain,
                _outlook=outlook,
                _workspace=self.workspace,
            )
            yield group, now

    def _groups(self, rows: Array, trees: Array) -> list[Array]:
        if len(rows) == 1 or self._experiment.beliefs.estimator is not None:
            return list(np.arange(len(rows))[:, None])
        _, group = distinct(np.c_[self.tape.known[rows], trees * self._trees])
        order = np.argsort(group, kind="stable")
        return np.split(order, np.flatnonzero(np.diff(group[order])) + 1)

    def ask(self, now: Situation, strategy: Strategy | None = None) -> Decision:
        """The strategy's decision, with checked weights `(paths, assets)`."""
        with self.blamed(now):
            started = time.perf_counter()
            answer = (strategy or self.strategy).decide(now)
            self.seconds += time.perf_counter() - started
            decision = answer if isinstance(answer, Decision) else Decision(answer)
            weights = _checked(decision.weights, now, self.borrow_rate is not None)
        return Decision(weights, decision.objective, decision.details, decision.tables)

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


def _checked(answer: object, now: Situation, borrows: bool) -> Array:
    shape = now.weights.shape
    try:
        weights: Array = np.array(answer, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"it returned {type(answer).__name__}. Return numbers.") from None
    require(
        weights.shape in (shape, shape[1:]),
        f"it returned weights of shape {weights.shape}. Return shape {shape[1:]} or {shape}: "
        "one weight per risky asset, without cash.",
    )
    weights = np.broadcast_to(weights, shape)
    total = weights.sum(axis=1)
    for fault, text in (
        (~np.isfinite(total), "NaN or infinite weights. Return finite numbers"),
        (weights.min(axis=1) < -_SLACK, "a negative weight. Short sales are not allowed"),
        (
            (total > 1 + _SLACK) & (not borrows),
            "weights that sum to {:.6g}, over 1. Scale them down; the rest is cash",
        ),
    ):
        if fault.any():
            row = int(fault.argmax())
            raise InputError(f"on path {now.paths[row]} it returned {text.format(total[row])}.")
    weights = np.maximum(weights, 0.0)
    if not borrows:
        weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1.0)
    return np.asarray(weights)
