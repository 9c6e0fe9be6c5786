"""The portfolio that breaks today's limits least, and among those is nearest to a target."""

from collections.abc import Callable, Collection, Hashable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import lazy_loader
import numpy as np

from stagewise.model.amounts import COUNTING, RISK_LIMITS, TRADE_LIMITS, Standing, amount
from stagewise.model.arrays import Array, padded
from stagewise.model.limits import Limits, worst
from stagewise.model.notes import warn
from stagewise.model.situation import Situation
from stagewise.solve.batch import Solving
from stagewise.solve.counting import counting, places_left
from stagewise.solve.integer import has_scip, program_for
from stagewise.solve.state import Room, State

cp = lazy_loader.load("cvxpy")

Left: TypeAlias = Callable[[Situation, Array], Array]
"""The share of wealth that trading to some weights leaves, by path."""

# The price of a unit of breach. Any price above the distance's slope gives the least breach. Of
# equal breaches cash gives way first, then a forecast risk, and a limit on trades last.
_PRICE, _CASH_PRICE, _TRADE_PRICE = 110.0, 100.0, 120.0
# A unit of weight moves a volatility by about its own size, and the distance is steeper in it.
_RISK_PRICES = 3e3, 1e5
_KEPT, _ROUNDS, _DUST = 8, 10, 1e-8


@dataclass(frozen=True, eq=False)
class Allowed:
    """Weights and trades `(paths, assets)` are shares of the wealth that is `left`."""

    weights: Array
    trades: Array
    left: Array
    excess: dict[str, Array]

    @property
    def breach(self) -> Array:
        return worst(self.excess, len(self.left))


def tidy(weights: Array, limits: Limits) -> Array:
    """Without the solver's rounding."""
    dust = _DUST if limits.ceilings.keys().isdisjoint(COUNTING) else 100 * _DUST
    weights = np.where((np.abs(weights) if limits.shorts else weights) < dust, 0.0, weights)
    total = weights.sum(axis=1, keepdims=True)
    return np.asarray(weights / np.where((total > 1 - _DUST) & (total < 1 + 1e-5), total, 1.0))


def standing(now: Situation) -> Array:
    """The weights that trade least: what is due comes out of cash, and then out of all alike."""
    cash, due = 1 - now.weights.sum(axis=1), now.due / now.wealth
    free = now.weights * now.tradable
    net = free.sum(axis=1)
    sold = (due - cash.clip(0)).clip(0) / np.where(net > 0, net, np.inf)
    return np.asarray((now.weights - free * sold.clip(max=1)[:, None]) / (1 - due)[:, None])


def left_as_planned(now: Situation, weights: Array) -> Array:
    worth = left = 1 - now.due / now.wealth
    for _ in range(40 if now.cost.powers else 0):  # each step shrinks the error by the cost rate
        trades = (weights * left[:, None] - now.weights) * now.tradable
        last, left = left, worth - now.cost.planned(trades, now.wealth)
        if np.abs(left - last).max() < 1e-14:
            break
    return np.asarray(left)


class Nearest:
    """Works in shares of the wealth after trading, where nothing can be burnt. That wealth depends
    on the trades, so it is found by iteration."""

    def __init__(self, solving: Solving) -> None:
        self._solving, self._room = solving, Room()
        self._programs: dict[Hashable, tuple[Any, State]] = {}

    def to(
        self,
        now: Situation,
        target: Array,
        limits: Limits,
        left_by: Left = left_as_planned,
        keys: Collection[str] | None = None,
    ) -> Allowed:
        """Under the ceilings `keys`, by default all. No short is opened or raised beyond the
        limits; and where they allow no debt, it borrows no more than `target` does."""
        keys = tuple(key for key in limits.ceilings if keys is None or key in keys)
        bound = now if limits is now.constraints else replace(now, constraints=limits)
        (program, state), weights = self._program(bound, keys), target
        data, most = [read(bound) for _, read in state.readers], np.maximum(target.sum(axis=1), 1.0)
        least = 1e-6 if limits.geared else now.weights @ ~now.tradable + 1e-12
        left = left_by(now, weights).clip(least)
        for _ in range(_ROUNDS):
            before = now.weights / left[:, None]
            shortest = -np.minimum(limits.min_weight.clip(max=0), before)
            rows = target, before, before * ~now.tradable, shortest
            values = [*(padded(x, state.size) for x in rows), most, *data]
            weights = tidy(program.solve(values, len(target))[:, 1 : 1 + len(now.assets)], limits)
            used, left = left, left_by(now, weights).clip(least)
            if np.abs(left / used - 1).max() < 1e-9:
                break
        excess = limits.excess(weights, weights - before)
        return Allowed(weights, weights - before, used, {key: excess[key] for key in keys})

    def _program(self, now: Situation, keys: tuple[str, ...]) -> tuple[Any, State]:
        size = self._room.size(now)
        name = now.constraints.form(size), size or len(now.assets), size is None, keys
        if name not in self._programs:
            if len(self._programs) == _KEPT:
                del self._programs[next(iter(self._programs))]
            state = State(now, size)
            self._programs[name] = self._compile(state, now.constraints, keys), state
        return self._programs[name]

    def _compile(self, state: State, limits: Limits, keys: tuple[str, ...]) -> Any:
        parameters = [*(cp.Parameter(state.size) for _ in range(4)), cp.Parameter()]
        target, before, halted, shortest, most = parameters
        weights, gap = cp.Variable(state.size, nonneg=not limits.shorts), cp.Variable(state.size)
        rules = [gap == weights - target]
        rules += [weights >= -shortest] * limits.shorts + [cp.sum(weights) <= most] * (
            not limits.geared
        )
        if state.fixed is not None:
            rules.append(cp.multiply(state.fixed[0] + state.spare, weights) == halted)
        cash, change = 1 - cp.sum(weights[None], axis=1, keepdims=True), (weights - before)[None]
        at = Standing(weights[None], cash, cp.abs(change), change, np.ones((1, 1)))
        penalty, distance = 0.0, cp.sum_squares(gap)
        for key in (key for key in keys if key not in COUNTING):
            ceiling = state.ceiling(key, False, np.zeros(1, dtype=int))
            breach = cp.Variable(ceiling.shape, nonneg=True)
            rules.append(amount(key, at, state.coefficients(key)) <= ceiling + breach)
            penalty += _price(key, limits) * cp.sum(breach)
        if not set(keys).isdisjoint(COUNTING):
            places = state.parameter(places_left, True) if "max_assets" in keys else state.size
            longest = state.by_asset(_longest, True)
            short, least = shortest if limits.shorts else None, limits.min_position
            least = least if "min_position" in keys else None
            rules += counting(weights - halted, 1.0, longest, short, places, least)
            if not has_scip():
                distance = cp.norm1(gap)
                warn(
                    "Without SCIP, the nearest portfolio under max_assets or min_position is the "
                    "one that trades least. For squared distance: pip install 'stagewise[scip]'"
                )
        problem = cp.Problem(cp.Minimize(penalty + distance), rules)
        parameters += [parameter for parameter, _ in state.readers]
        return program_for(problem, weights, parameters, self._solving)


def _longest(now: Situation) -> Array:
    """`(paths, assets)`, a weight that even a least breach has no reason to pass."""
    most = np.maximum(now.constraints.max_weight, np.abs(now.weights).sum(axis=1, keepdims=True))
    return np.asarray(1.01 * most.clip(1) / (1 - now.due / now.wealth)[:, None])


def _price(key: str, limits: Limits) -> float:
    risk = 0.0
    if keys := limits.ceilings.keys() & RISK_LIMITS:
        least = min(np.min(limits.by_row.get(k, limits.ceilings[k])) for k in keys)
        risk = float(np.clip(2 * _PRICE / max(least, 1e-9), *_RISK_PRICES))
    above_risk = 1 + 3 * risk / _PRICE
    if key == "min_cash" and limits.geared:  # no limit is met by a loan that is not allowed
        return 5 * _TRADE_PRICE * above_risk
    if key in RISK_LIMITS or key.endswith("cash"):
        return risk if key in RISK_LIMITS else _CASH_PRICE
    return (_TRADE_PRICE if key in TRADE_LIMITS else _PRICE) * above_risk
