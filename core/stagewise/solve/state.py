"""What a model reads from the situation: constants where they last, and parameters elsewhere."""

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any

import lazy_loader
import numpy as np

from stagewise.model.amounts import BY_ASSET
from stagewise.model.arrays import Array, padded
from stagewise.model.limits import Limits
from stagewise.model.situation import Situation
from stagewise.model.tariff import Tariff

cp = lazy_loader.load("cvxpy")

# A spare place costs something to trade, and a debt something to hold, so that a solver has a
# reason to leave them at 0.
_SPARE_RATE, _LEAST_CARRY = 0.01, 1e-8


class Room:
    """How many places for assets a model gets, so that it lasts while assets come and go."""

    def __init__(self) -> None:
        self._size = 0

    def size(self, now: Situation) -> int | None:
        """None for as long as all the run's assets are there, and can be traded."""
        count = len(now.assets)
        if not self._size and count == len(now.universe) and not now.halted:
            return None
        if not count <= self._size <= 2 * count + 16:
            self._size = min(count + count // 3 + 8, len(now.universe))
        return self._size


class State:
    """With a `size`, the model has so many places for assets, and serves any that fit in them."""

    def __init__(self, now: Situation, size: int | None = None) -> None:
        self._now, self.room, self.size = now, size, size or len(now.assets)
        self.readers: list[tuple[Any, Callable[[Situation], Array]]] = []
        self._made: dict[Hashable, Any] = {}
        self.lasting = now.constraints.form(size) is now.constraints
        """Whether the limits are constants."""

    @staticmethod
    def form(now: Situation, size: int | None) -> Hashable:
        """Equal for situations that one compiled model can serve."""
        cost, limits = now.cost, now.constraints
        market = (now.assets, now.halted, cost.form) if size is None else (size, cost.powers)
        return market, limits.form(size), limits.geared and cost.financed

    def parameter(self, read: Callable[[Situation], Array], by_path: bool, **sign: bool) -> Any:
        parameter = cp.Parameter(np.shape(read(self._now))[by_path:], **sign)
        self.readers.append((parameter, read))
        return parameter

    def by_asset(self, read: Callable[[Situation], Array], by_path: bool, **sign: bool) -> Any:
        return self.parameter(lambda now: padded(read(now), self.size), by_path, **sign)

    @cached_property
    def fixed(self) -> tuple[Any, Any] | None:
        """1 for each halted asset and 0 for the others; and today's holdings of the halted."""
        now = self._now
        if self.room is None and now.tradable.all():
            return None
        held = self.by_asset(lambda now: now.weights * ~now.tradable, True)
        if self.room is None:
            return ~now.tradable * 1.0, held
        return self.by_asset(lambda now: ~now.tradable * 1.0, False), held

    @cached_property
    def spare(self) -> Any:
        """1 for each place that holds no asset."""
        return 1 - self.by_asset(lambda now: np.ones(len(now.assets)), False)

    def costs(self, read: Callable[[Tariff, Array], tuple[Array, Array]]) -> tuple[Any, Any]:
        """Of purchases, and of sales."""
        if self._now.cost.linear and (self.room is None or not self._now.cost.powers):
            buy, sell = (padded(side[0], self.size) for side in read(self._now.cost, np.ones(1)))
            return buy, sell

        def side(which: int) -> Callable[[Situation], Array]:
            return lambda now: padded(read(now.cost, now.wealth)[which], self.size, _SPARE_RATE)

        return self.parameter(side(0), True, nonneg=True), self.parameter(
            side(1), True, nonneg=True
        )

    def carry(self, ahead: Array) -> Any:
        """`(rows, places + 1)`, the rates on shorts and, last, on a loan, in these periods."""

        def read(now: Situation) -> Array:
            lengths = now.coming_lengths(periods[-1] + 1)[periods]
            short, loan = now.cost.carry(lengths, now.riskless)
            return np.asarray(np.c_[padded(short, self.size), loan].clip(_LEAST_CARRY))

        periods, rows = np.unique(ahead, return_inverse=True)
        return self.parameter(read, False)[rows]

    def ceiling(self, key: str, invested: bool, ahead: Array) -> Any:
        """`(rows, ceilings)`, in these periods."""
        periods, rows = np.unique(ahead * bool(self._now.constraints.by_row), return_inverse=True)

        def read(now: Situation) -> Array:
            limits = _limits(now, invested)
            found = np.array(
                [
                    limits.ahead(period).ceilings[key] + limits.leeway.get(period, {}).get(key, 0)
                    for period in periods
                ]
            )
            return padded(found, self.size, 1.0) if key in BY_ASSET else found

        return self._limit_data((key, invested, *periods), read)[rows]

    def coefficients(self, key: str) -> list[Any]:
        def reader(place: int) -> Callable[[Situation], Array]:
            return lambda now: now.constraints.coefficients(key, self.room)[place]

        count = len(self._now.constraints.coefficients(key))
        return [self._limit_data((key, place), reader(place)) for place in range(count)]

    def _limit_data(self, name: Hashable, read: Callable[[Situation], Array]) -> Any:
        if name not in self._made:
            self._made[name] = read(self._now) if self.lasting else self.parameter(read, False)
        return self._made[name]


def _limits(now: Situation, invested: bool) -> Limits:
    return now.constraints.invested if invested else now.constraints
