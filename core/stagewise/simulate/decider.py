"""Puts situations before a strategy, and checks what it answers."""

import copy
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from stagewise.contracts import Strategy
from stagewise.model.answer import weights_of
from stagewise.model.arrays import Array
from stagewise.model.errors import Infeasible, InputError, SolveError, require
from stagewise.model.notes import gather, warn
from stagewise.model.situation import Decision, Situation
from stagewise.simulate.entrant import Told, told
from stagewise.simulate.experiment import Experiment
from stagewise.simulate.guard import Guard, orders, settle
from stagewise.simulate.views import Viewer, Views
from stagewise.solve.nearest import standing
from stagewise.solve.workspace import NeedsHalted, Workspace

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Answer:
    decision: Decision
    """Its weights are checked, and are the ledger's `orders`."""
    forced: Array
    """The paths on which no weights meet the limits."""
    holds: bool
    """Whether the strategy asked for no trade, and the limits allow that."""


class Decider:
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
        self.experiment, self._label = experiment.of(label, entrant), label
        self.strategy, settings = told(entrant).strategy, experiment.settings
        self.workspace = Workspace(
            settings.solver, settings.on_infeasible == "stop", settings.time_limit
        )
        self.viewer = Viewer(self.experiment, paths, trees, self.workspace)
        self.borrow_rate: float | None = getattr(self.strategy, "borrow_rate", None)
        limits = self.experiment.limits
        require(
            self.borrow_rate is None or "min_cash" not in limits.ceilings,
            f"strategies.{label} takes loans of its own at borrow_rate, which does not go with "
            "constraints.min_cash or with shorts. Leave it out, and use cost.borrow_spread.",
        )
        self.seconds = 0.0
        self._answers: set[bool] = set()

    @property
    def silent(self) -> bool:
        """Whether it has only ever returned None."""
        return self._answers == {False}

    @property
    def optimises(self) -> bool:
        return self.workspace.used or bool(getattr(self.strategy, "optimises", False))

    @property
    def guard(self) -> Guard:
        charged, rule = self.viewer.tradables.charged, self.experiment.settings.on_infeasible
        return Guard(self.workspace.nearest, charged, rule)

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
                notes.voice()
                return answer, views.tradable
        return call(spare, views.whole), views.whole

    def ask(self, views: Views, strategy: Strategy | None = None) -> Answer:
        now = views.whole
        with self.blamed(now):
            started = time.perf_counter()
            try:
                answer, now = self.consult(views, lambda asked, now: asked.decide(now), strategy)
            except SolveError as error:
                answer = self._fall_back(error, views, strategy or self.strategy)
            self.seconds += time.perf_counter() - started
            self._answers.add(answer is not None)
            decision = _decision(answer, now)
            asked = self._weights(decision, now)
            weights, forced = self.steer(now, asked)
        for message, paths in self.workspace.warnings.items():
            warn(message, len(paths))
        self.workspace.warnings.clear()
        holds = answer is None or bool(
            self.experiment.timing.delay and _is_view(decision.weights, now.weights)
        )
        shares = orders(now, weights)
        if now.constraints.geared and now is not views.whole:
            holdings, cash = settle(now, weights, self.viewer.tradables.charged)
            shares = holdings / (holdings.sum(axis=1) + cash + now.frozen)[:, None]
        checked = shares, decision.objective, decision.details, decision.tables
        return Answer(Decision(*checked), forced, holds and np.array_equal(weights, asked))

    def _weights(self, decision: Decision, now: Situation) -> Array:
        """An optimiser whose limits gave way may have to borrow."""
        borrows = self.borrow_rate is not None or (self.optimises and now.constraints.geared)
        return weights_of(decision.weights, now, borrows)

    def steer(self, now: Situation, weights: Array) -> tuple[Array, Array]:
        """An optimiser's weights are kept within the limits; see `Guard.steer`."""
        if self.optimises:
            return self.guard.steer(now, weights)
        return weights, np.zeros(len(weights), dtype=bool)

    def _fall_back(self, error: SolveError, views: Views, strategy: Strategy) -> Decision:
        """For a model whose own conditions cannot be met. Any other `error` stands."""
        now = views.whole
        if error.infeasible and now is not views.tradable and not isinstance(error, Infeasible):
            with suppress(SolveError):
                part = replace(views.tradable, halted=())
                decision = _decision(strategy.decide(part), part)
                weights = now.weights * ~now.tradable
                shares = self._weights(decision, part)
                weights[:, now.tradable] = shares * (1 - weights.sum())
                warn(
                    "Its own conditions could not be met with the halted assets as they are, so it "
                    "planned without them. Its goals and figures then leave them out."
                )
                return Decision(weights, decision.objective, decision.details, decision.tables)
        # Conditions that fail at the first decision are more likely wrong than unlucky.
        if error.infeasible and now.period and self.experiment.settings.on_infeasible != "stop":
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
                weights[row] = self._weights(_decision(answer, one), one)[0]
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
            where = f"Strategy '{self._label}', {self.experiment.when(self.viewer.row)}"
            if isinstance(error, SolveError):
                raise error.reworded(f"{where}, path {now.paths[error.row]}: {error}") from None
            if isinstance(error, InputError):
                raise InputError(f"{where}: {error}") from None
            error.add_note(f"{where} raised this.")
            raise


def _decision(answer: Any, now: Situation) -> Decision:
    if answer is None:
        return Decision(standing(now))
    return answer if isinstance(answer, Decision) else Decision(answer)


def _is_view(answer: Any, weights: Array) -> bool:
    """Whether `answer` is `weights` itself, or its only row."""
    viewed = isinstance(answer, np.ndarray) and np.may_share_memory(answer, weights)
    return viewed and np.array_equal(np.ravel(answer), weights.ravel())
