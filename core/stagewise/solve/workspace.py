"""Solve a strategy's model so that the ledger can carry out what it plans."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from stagewise.model.amounts import COUNTING, TRADE_LIMITS, Standing, amount
from stagewise.model.answer import weights_of
from stagewise.model.arrays import Array
from stagewise.model.errors import Infeasible
from stagewise.model.limits import TOLERANCE, Limits, worst
from stagewise.model.situation import Decision, Situation
from stagewise.solve import conflicts, later
from stagewise.solve.batch import Solving
from stagewise.solve.book import Expression
from stagewise.solve.carry import honest
from stagewise.solve.data import PerPath
from stagewise.solve.models import Models, Problem, Result
from stagewise.solve.nearest import Allowed, Nearest, standing, tidy
from stagewise.solve.wash import unwashed

# Widened limits may admit a single portfolio, and a solver needs a little more room than that.
_ROOM = 1e-7
_OURS = re.compile(r"_(objective|holdings|wealth|\w+ \d+)")


class NeedsHalted(BaseException):
    """A strategy optimised in a situation that leaves out halted assets, as a rule's does.

    It is not an `Exception`, so that a strategy's own handlers let it pass.
    """


@dataclass(frozen=True, eq=False)
class Solution(Decision):
    """A model's optimum for each path. It can be returned from `decide` as it is."""

    values: dict[str, Array] = field(default_factory=dict)
    """What the model reported, each with a leading axis over paths."""


def optimise(
    now: Situation, model: Callable[..., Expression], /, *, strict: bool = True, **data: Any
) -> Solution:
    """Solve `model(book, **data)`, which returns a CVXPY objective, for every path.

    Everything that can change between decisions must reach the model through `data`:

    - arrays, floats and lists of arrays arrive as CVXPY constants, or as parameters once they
      are seen to change; pandas objects too, with labelled assets in the order of `now.assets`;
    - `PerPath` values always arrive as parameters;
    - a `FactorCov` arrives in a form that only `book.variance` takes;
    - any of these may be marked `ByAsset`, so that a change of assets compiles nothing;
    - a tree that is marked `ByShape` arrives with its returns as such arrays do;
    - anything else (an int, a string, a tuple, a `Tree`) arrives as it is, and each distinct
      value gets its own compiled model.

    Halted assets keep their holdings today, no trade burns wealth, and in `compare` limits that
    cannot be met are widened as little as will do. Unless `strict`, a path that still has no
    feasible plan gets a NaN objective in place of an error.
    """
    solution: Solution = now._workspace.solve(Problem.of(now, model, data), strict)
    return solution


class Workspace:
    """The solvers of one strategy on one batch of paths."""

    def __init__(self, solver: str = "auto", stop: bool = False, time_limit: float = 60.0) -> None:
        """With `stop`, limits that cannot be met are an error in `compare` too."""
        self.counts: Counter[str] = Counter()
        self.nearest = Nearest(Solving("auto", time_limit, self.counts))
        self.used = False
        self.weighed_costs = False
        """Whether the latest model was told of a cost of trading."""
        self.warnings: defaultdict[str, set[int]] = defaultdict(set)
        """The paths that each applies to. One decision may take several solves."""
        self._chosen: tuple[int, dict[Hashable, Array]] = 0, {}
        self._models, self._stop = Models(Solving(solver, time_limit, self.counts)), stop

    def fresh(self) -> "Workspace":
        """With the same solvers, and nothing compiled."""
        return Workspace(self._models.solving.solver, time_limit=self._models.solving.time_limit)

    def solve(self, problem: Problem, strict: bool) -> Solution:
        now = self._whole(problem.now)
        self.weighed_costs = bool(now.cost.powers)
        warned = {message: paths.copy() for message, paths in self.warnings.items()}
        result = self._unwashed(problem)
        if leeway := later.leeway(self.nearest, now, result.limits, result.periods):
            self.warnings = defaultdict(set, warned)
            eased = replace(now, constraints=replace(now.constraints, leeway=leeway))
            result = self._unwashed(problem := replace(problem, now=eased))
        if result.failures:
            self._give_way(problem, result, strict)
        if leeway:
            self._gave_way_later(now, result.limits, leeway, strict)
        counted = [key for key in COUNTING if key in result.limits.ceilings]
        if counted and now.explain and result.periods > 1:
            self._warn(
                f"Only today's trade is held to {conflicts.named(counted)}. The plan's later "
                "periods are not, so its figures may be too good.",
                now.paths,
            )
        for row, failure in sorted(result.failures.items()):
            if strict or not failure.infeasible:
                raise failure.error(row)
        values = result.values
        reported = {name: value for name, value in values.items() if not _OURS.fullmatch(name)}
        return Solution(_weights(now, values), values["_objective"], values=reported)

    def project(self, now: Situation, answer: Any, invested: bool) -> Array:
        """See `Situation.nearest`."""
        target = weights_of(answer, self._whole(now), borrows=now.constraints.geared)
        limits = now.constraints.invested if invested else now.constraints
        plain = not (now.halted or limits.paced)
        if plain and worst(limits.excess(target, target), len(target)).max() < 1e-12:
            return target
        return self.nearest.to(now, target, limits).weights

    def _whole(self, now: Situation) -> Situation:
        self.used = True
        if now.halted and now.tradable.all():
            raise NeedsHalted
        return now

    def _unwashed(self, problem: Problem) -> Result:
        result, rough = honest(partial(unwashed, self._models, self.nearest), problem)
        self._warn(
            "A later period of its plan buys and sells one asset at once, or pays fees that are "
            "not due, and no plan without that was found. Today's trades are free of it.",
            problem.now.paths[rough],
        )
        return result

    def _give_way(self, problem: Problem, result: Result, strict: bool) -> None:
        """Fill in the failed paths of `result` for which the limits are to blame."""
        limits = result.limits
        if not limits.ceilings:
            return
        rows = np.array(sorted(result.failures))
        failed, stop = problem.only(rows), self._stop or problem.now.explain
        now = failed.now
        allowed = self.nearest.to(now, standing(now), limits)
        waiting = np.ones(len(rows), dtype=bool)

        def refuse(places: Array, why: Callable[[Situation], str]) -> None:
            waiting[places] = False
            if strict and len(places):
                row = int(rows[places[0]])
                message = why(now.only(places[:1]))
                raise Infeasible(message, row=row, problem=result.failures[row].problem())

        if stop:
            places = np.flatnonzero(conflicts.stops(now, allowed))
            refuse(places, lambda one: conflicts.conflict(self.nearest, one, limits))
        else:
            allowed = self._as_chosen(failed, limits, allowed, result)
        for worthwhile, eased in _easings(failed, limits, allowed, result):
            if not len(places := np.flatnonzero(waiting & worthwhile)):
                continue
            found = self._unwashed(eased.only(places))
            solved = np.setdiff1d(np.arange(len(places)), list(found.failures))
            if eased.free_later and stop:
                refuse(places[solved], conflicts.later_conflict)
                continue
            values = {name: value[solved] for name, value in found.values.items()}
            result.adopt(rows[places[solved]], replace(found, values=values, failures={}))
            waiting[places[solved]] = False
            if eased.free_later:
                keys = [key for key in limits.ceilings if key in TRADE_LIMITS]
                self._warn(
                    f"{conflicts.named(keys)} gave way in the later periods of a plan, which could "
                    "not be kept within all limits otherwise.",
                    now.paths[places[solved]],
                )
        if limits.max_cash < now.constraints.max_cash:
            self._warn(
                "It could not be fully invested within the constraints, and held as little cash as "
                "they allow.",
                now.paths[~waiting & (allowed.excess["max_cash"][:, 0] > TOLERANCE)],
            )

    def _gave_way_later(
        self, now: Situation, limits: Limits, leeway: dict[int, dict[str, Array]], strict: bool
    ) -> None:
        keys = conflicts.named_ahead(now, limits, later.broken(leeway))
        if not (self._stop or now.explain):
            self._warn(
                f"No portfolio met {keys} in a later period of its plan, so they gave way there as "
                "little as possible.",
                now.paths,
            )
        elif strict:
            raise Infeasible(conflicts.conflict_ahead(now, keys, min(leeway)), row=0)

    def _as_chosen(
        self, problem: Problem, limits: Limits, allowed: Allowed, result: Result
    ) -> Allowed:
        """The least breach that is nearest to the model's own choice. Its size depends on what the
        trades cost, and a model could match another portfolio's only by buying what is as dear."""
        now, target = problem.now, standing(problem.now)
        _, (costly, roomy), *_ = _easings(problem, limits, allowed, result)
        if not len(places := np.flatnonzero(costly & (allowed.breach > TOLERANCE))):
            return allowed
        # A decision's first model chooses for all its others, whose goals may rest on that one.
        period, chosen = self._chosen
        self._chosen = now.period, (chosen := chosen if period == now.period else {})
        keys = [(path, now.assets) for path in now.paths.tolist()]
        if new := [place for place in places.tolist() if keys[place] not in chosen]:
            found, _ = unwashed(self._models, self.nearest, part := roomy.only(new))
            for row, weights in enumerate(_weights(part.now, found.values)):
                chosen[keys[new[row]]] = target[new[row]] if row in found.failures else weights
        target[places] = [chosen[keys[place]] for place in places]
        return self.nearest.to(now, target, limits)

    def _warn(self, message: str, paths: Array) -> None:
        if len(paths):
            self.warnings[message].update(paths.tolist())


def _weights(now: Situation, values: dict[str, Array]) -> Array:
    holdings, wealth = values["_holdings"], values.get("_wealth")
    if wealth is None:
        # Not the model's own figure: one that keeps its own accounts may have dropped cash.
        wealth = 1 - now.due / now.wealth - now.cost.planned(holdings - now.weights, now.wealth)
    weights = np.divide(holdings, wealth[:, None], holdings * 0.0, where=wealth[:, None] > 1e-8)
    return tidy(weights, now.constraints)


def _easings(
    problem: Problem, limits: Limits, allowed: Allowed, result: Result
) -> Iterator[tuple[Array, Problem]]:
    """Ever looser problems, each with the paths on which it may help.

    The limits are widened, in all periods, to admit the portfolio that breaks them least today.
    A model that counts costs in its own way may need the size of that trade's cost on top. After
    that only the limits on trades can stand in the way of later periods.
    """
    now, everyone = problem.now, np.ones(len(allowed.left), dtype=bool)
    paced = limits.paced
    rates = np.maximum(*now.cost.rates(now.wealth))
    cost = (rates * np.abs(allowed.trades)).sum(axis=1)
    cost = np.maximum(cost, (1 - now.due / now.wealth) / allowed.left - 1)
    # A solver cannot settle a problem on the very edge of feasibility.
    edge = [not failure.infeasible for _, failure in sorted(result.failures.items())]
    tight, costly = (allowed.breach > _ROOM / 10) | edge, (cost > 0) & (paced or bool(now.halted))
    excess = _with_room_to_trade(now, limits, allowed)
    for free_later in [False, True][: 1 + (paced and result.positions > 1)]:
        for worthwhile, room in ((everyone if free_later else tight, 0 * cost), (costly, 2 * cost)):
            widened = [
                [key, PerPath(excess[key] + room[:, None] + _ROOM)]
                for key in limits.ceilings
                if key not in COUNTING
            ]
            yield worthwhile, replace(problem, widened=widened, free_later=free_later)


def _with_room_to_trade(now: Situation, limits: Limits, allowed: Allowed) -> dict[str, Array]:
    """Every cost raises a halted asset's share. Where that is over a cap already, it must not
    forbid all other trades."""
    excess, halted = dict(allowed.excess), allowed.weights * ~now.tradable
    dearest = np.maximum(*now.cost.scaled(now.wealth)).sum(axis=1).max(axis=1)
    cost = np.minimum(2 * dearest, 0.5)[:, None]
    alone = Standing(halted, 0 * cost, 0 * halted, None, 0 * cost)
    for key in excess.keys() - COUNTING:
        share = amount(key, alone, limits.coefficients(key)).clip(0) * (excess[key] > _ROOM / 10)
        excess[key] = excess[key] + share * cost / (1 - cost)
    return excess
