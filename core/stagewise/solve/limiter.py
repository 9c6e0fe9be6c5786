"""The run's limits, as constraints on each position of a model."""

from collections.abc import Iterator, Mapping
from typing import Any

import lazy_loader

from stagewise.model.amounts import COUNTING, TRADE_LIMITS, Standing, amount
from stagewise.model.arrays import Array
from stagewise.model.limits import Limits
from stagewise.solve.counting import counting, places_left
from stagewise.solve.state import State

cp = lazy_loader.load("cvxpy")


class Limiter:
    def __init__(
        self, limits: Limits, state: State, slack: Mapping[str, Any], free_later: bool
    ) -> None:
        """Each ceiling is raised by its `slack`. `free_later` lifts those on later trades."""
        self._limits, self._state, self._slack, self._free_later = limits, state, slack, free_later

    def rules(
        self, at: Standing, debt: Any, ahead: Array, invested: bool, today: bool
    ) -> Iterator[Any]:
        """For positions in the periods `ahead`, of which the first may be `today`'s."""
        state, limits = self._state, self._limits.invested if invested else self._limits
        if not state.lasting and at.holdings.parameters():
            # CVXPY compiles a product of two parameters anew at each change.
            given, at = at.holdings, at._replace(holdings=cp.Variable(at.holdings.shape))
            yield at.holdings == given
        if state.room is not None:
            yield cp.multiply(at.holdings, state.spare[None]) == 0
        keys = [k for k in limits.ceilings if not (k.endswith("cash") and at.cash.is_constant())]
        if not keys:
            return
        # One variable for wealth keeps each limit's row sparse.
        wealth = cp.Variable(len(ahead))
        yield wealth == cp.sum(at.holdings, axis=1) + at.cash[:, 0] - debt
        at = at._replace(wealth=wealth[:, None])
        ceilings = {key: self._ceiling(key, invested, ahead) for key in keys if key not in COUNTING}
        for key, ceiling in ceilings.items():
            excess = amount(key, at, state.coefficients(key)) - cp.multiply(at.wealth, ceiling)
            if not (self._free_later and key in TRADE_LIMITS):
                yield excess <= 0
            elif today:
                yield excess[0] <= 0
        if today and len(ceilings) < len(keys):
            yield from self._counting(at.holdings[0], wealth[0], debt, ceilings)

    def _counting(
        self, holdings: Any, wealth: Any, debt: Any, ceilings: dict[str, Any]
    ) -> list[Any]:
        state, limits = self._state, self._limits
        # A strategy with loans of its own can hold more than its wealth.
        longest = 100.0 if isinstance(debt, cp.Expression) else 1.001
        longest = ceilings["max_weight"][0] if "max_weight" in ceilings else longest
        shortest = None
        if limits.shorts:
            shortest = state.by_asset(lambda now: (-now.constraints.min_weight).clip(0), False)
            shortest += self._slack.get("min_weight", 0)
        free = holdings if state.fixed is None else holdings - state.fixed[1]
        places = state.parameter(places_left, True)
        return counting(free, wealth, longest, shortest, places, limits.min_position)

    def _ceiling(self, key: str, invested: bool, ahead: Array) -> Any:
        ceiling = self._state.ceiling(key, invested, ahead)
        return ceiling + self._slack[key][None] if key in self._slack else ceiling
