"""The portfolio that breaks today's limits least, and among those is nearest to a target."""

from collections import Counter
from collections.abc import Callable, Collection, Hashable
from dataclasses import dataclass
from typing import TypeAlias

import cvxpy as cp
import numpy as np

from stagewise.model.arrays import Array
from stagewise.model.constraints import TRADE_LIMITS, Limits, worst
from stagewise.model.situation import Situation
from stagewise.solve.batch import Program

Left: TypeAlias = Callable[[Situation, Array], Array]
"""The share of wealth that trading to some weights leaves, by path."""

# The price of a unit of breach. Any price above the distance's slope gives the least breach. Of
# equal breaches cash gives way first, and a limit on trades last.
_PRICE, _CASH_PRICE, _TRADE_PRICE = 110.0, 100.0, 120.0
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


def tidy(weights: Array) -> Array:
    """Without the solver's rounding."""
    weights = np.where(weights < _DUST, 0.0, weights)
    total = weights.sum(axis=1, keepdims=True)
    return np.asarray(weights / np.where((total > 1 - _DUST) & (total < 1 + 1e-5), total, 1.0))


def standing(now: Situation) -> Array:
    """The weights that trade least: what is due comes out of cash, and then out of all alike."""
    cash, due = 1 - now.weights.sum(axis=1), now.due / now.wealth
    free = now.weights * now.tradable
    sold = (due - cash.clip(0)).clip(0) / free.sum(axis=1).clip(1e-300)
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

    def __init__(self, counts: Counter[str]) -> None:
        self._counts = counts
        self._programs: dict[Hashable, Program] = {}

    def to(
        self,
        now: Situation,
        target: Array,
        limits: Limits,
        left_by: Left = left_as_planned,
        keys: Collection[str] | None = None,
    ) -> Allowed:
        """Under the ceilings `keys`, by default all. It borrows no more than `target` does."""
        keys = tuple(key for key in limits.ceilings if keys is None or key in keys)
        program, weights = self._program(limits, keys, now.tradable), target
        most, least = np.maximum(target.sum(axis=1), 1.0), now.weights @ ~now.tradable + 1e-12
        left = left_by(now, weights).clip(least)
        for _ in range(_ROUNDS):
            before = now.weights / left[:, None]
            weights = tidy(program.solve([target, before, most], len(target))[:, 1:])
            used, left = left, left_by(now, weights).clip(least)
            if np.abs(left / used - 1).max() < 1e-9:
                break
        excess = limits.excess(weights, weights - before)
        return Allowed(weights, weights - before, used, {key: excess[key] for key in keys})

    def _program(self, limits: Limits, keys: tuple[str, ...], tradable: Array) -> Program:
        name = limits, keys, tradable.tobytes()
        if name not in self._programs:
            if len(self._programs) == _KEPT:
                del self._programs[next(iter(self._programs))]
            self._programs[name] = self._compile(limits, keys, tradable)
        return self._programs[name]

    def _compile(self, limits: Limits, keys: tuple[str, ...], tradable: Array) -> Program:
        n, halted = len(tradable), np.flatnonzero(~tradable)
        target, before, most = cp.Parameter(n), cp.Parameter(n), cp.Parameter()
        weights, gap = cp.Variable(n, nonneg=True), cp.Variable(n)
        rules, penalty = [gap == weights - target, cp.sum(weights) <= most], 0.0
        if len(halted):
            rules.append(weights[halted] == before[halted])
        position = weights[None], 1 - cp.sum(weights[None], axis=1, keepdims=True)
        traded = cp.abs(weights - before)[None]
        for key in keys:
            ceiling = limits.ceilings[key]
            breach = cp.Variable(len(ceiling), nonneg=True)
            rules.append(limits.amount(key, *position, traded)[0] <= ceiling + breach)
            price = _TRADE_PRICE if key in TRADE_LIMITS else _PRICE
            penalty += (_CASH_PRICE if key == "max_cash" else price) * cp.sum(breach)
        problem = cp.Problem(cp.Minimize(penalty + cp.sum_squares(gap)), rules)
        return Program(problem, weights, [target, before, most], counts=self._counts)
