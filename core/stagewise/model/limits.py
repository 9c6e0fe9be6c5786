"""Limits as arrays: what each one bounds, and by how much a portfolio passes it."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from stagewise.model.amounts import (
    BY_ASSET,
    COUNTING,
    RISK_LIMITS,
    TRADE_LIMITS,
    Standing,
    amount,
    counted,
)
from stagewise.model.arrays import Array, padded
from stagewise.model.feasibility import check

# A share of wealth up to this is a solver's rounding, and no breach.
TOLERANCE = 1e-5
FORECAST_LIMITS = ("max_volatility", "max_tracking_error", "min_beta", "max_beta")
_FIELDS_BY_ASSET = ("min_weight", "max_weight", "max_buy", "max_sell")


@dataclass(frozen=True, eq=False)
class Limits:
    """`Constraints` as of one decision, over a list of assets."""

    min_weight: Array
    max_weight: Array
    max_cash: float
    max_trade: float | None
    max_turnover: float | None
    members: Array
    """`(groups, assets)`: 1 where an asset is in a group, and then each exposure's loadings."""
    group_min: Array
    group_max: Array
    groups: tuple[str, ...] = ()
    exposures: tuple[str, ...] = ()
    min_cash: float = 0.0
    max_leverage: float | None = None
    max_buy: Array | None = None
    max_sell: Array | None = None
    max_volatility: float | None = None
    max_tracking_error: float | None = None
    tracking_weights: Array | None = None
    min_beta: float | None = None
    max_beta: float | None = None
    max_assets: int | None = None
    min_position: float | None = None
    shorts: bool = False
    """Whether a weight may be negative, at any time of the run."""
    borrows: bool = False
    """Likewise, cash."""
    gauges: Mapping[str, list[Array]] = field(default_factory=dict)
    """The forecast, as the coefficients of each limit that rests on it. Until then it is off."""
    by_row: Mapping[str, Array] = field(default_factory=dict)
    """The fields that change, each with a leading axis over the run's rows."""
    coming: Array = field(default_factory=lambda: np.zeros(1, dtype=int))
    """The row of this decision's trade, and of each later one."""
    leeway: Mapping[int, Mapping[str, Array]] = field(default_factory=dict)
    """How far a model's ceilings give way, by periods ahead."""

    @property
    def geared(self) -> bool:
        """Whether wealth can be lost to debts."""
        return self.shorts or self.borrows

    @property
    def paced(self) -> bool:
        """Whether trades are limited, so that what is allowed depends on what is held."""
        return not self.ceilings.keys().isdisjoint(TRADE_LIMITS)

    @cached_property
    def forecast_keys(self) -> tuple[str, ...]:
        return tuple(key for key in FORECAST_LIMITS if getattr(self, key) is not None)

    @property
    def any(self) -> bool:
        return bool(self.ceilings or self.forecast_keys)

    @property
    def cashless(self) -> bool:
        """Whether cash must be 0 at all times."""
        changing = self.by_row.keys() & {"min_cash", "max_cash"}
        return self.max_cash == 0 == self.min_cash and not (changing or self.leeway)

    def check(self) -> None:
        """Refuse limits that no portfolio meets."""
        check(self)

    @cached_property
    def ceilings(self) -> dict[str, Array]:
        """The limits that are set. A floor is a ceiling on the negated amount."""
        n, split, changing = len(self.max_weight), len(self.groups), self.by_row.keys()
        needed = {
            "min_weight": self.shorts or self.min_weight.any(),
            "max_weight": self.geared or (self.max_weight < 1).any(),
            "max_cash": self.shorts or self.max_cash < 1,
            "min_cash": self.geared or self.min_cash > 0,
        }
        found: dict[str, Any] = {k: getattr(self, k) for k in needed if needed[k] or k in changing}
        for name, rows in (("groups", slice(split)), ("exposures", slice(split, None))):
            if getattr(self, name):
                found |= {f"{name}.min": self.group_min[rows], f"{name}.max": self.group_max[rows]}
        for key in ("max_leverage", *self.gauges, *TRADE_LIMITS):
            found[key] = getattr(self, key)
        found |= {key: 0.0 for key in COUNTING if getattr(self, key) is not None}
        return {
            key: (-1.0 if "min" in key else 1.0) * value + np.zeros(n if key in BY_ASSET else 1)
            for key, value in found.items()
            if value is not None
        }

    def coefficients(self, key: str, size: int | None = None) -> list[Array]:
        """What `amount` needs for the ceiling `key`, for `size` assets if given."""
        if key in self.gauges:
            if size is None:
                return self.gauges[key]
            if key not in RISK_LIMITS:
                return [padded(self.gauges[key][0].T, size).T]
            loadings, centre, *by_asset = self.gauges[key]
            width = max(len(centre), (size + 1) * (len(centre) >= len(loadings)))
            loadings = padded(padded(loadings, width).T, size).T
            return [loadings, padded(centre, width), *(padded(x, size) for x in by_asset)]
        if key.startswith(("groups", "exposures")):
            rows = np.split(self.members, [len(self.groups)])[key.startswith("exposures")]
            return [padded(rows, size or rows.shape[1]).T]
        return []

    def form(self, size: int | None = None) -> Hashable:
        """Equal for limits that one compiled model can serve. Only those that never change are
        fixed in it, and none are in a model for `size` assets."""
        if size is None and not (self.by_row or self.gauges):
            return self
        shapes = (tuple(x.shape for x in self.coefficients(key, size)) for key in self.ceilings)
        flags = self.shorts, self.borrows, self.cashless, self.invested.cashless
        return *self.ceilings, *shapes, *flags, bool(self.by_row), self.min_position

    @cached_property
    def invested(self) -> "Limits":
        """The same limits, and cash as near to 0 as they allow."""
        low, high = (self.by_row.get(key, getattr(self, key)) for key in ("min_cash", "max_cash"))
        by_row = {key: x for key, x in self.by_row.items() if not key.endswith("cash")}
        if np.ptp(cash := np.clip(0.0, low, high)):
            by_row |= {"min_cash": cash, "max_cash": cash}
        today = float(np.clip(0.0, self.min_cash, self.max_cash))
        return replace(self, min_cash=today, max_cash=today, by_row=by_row)

    def on(self, rows: Array) -> "Limits":
        """As of the first of `rows`, with later decisions on the others."""
        if not self.by_row:
            return self
        today: dict[str, Any] = {k: x[min(rows[0], len(x) - 1)] for k, x in self.by_row.items()}
        return replace(self, coming=rows, **today)

    def ahead(self, periods: int) -> "Limits":
        """As of a later decision, under today's forecast. Past the run's end, the last holds."""
        return self.on(self.coming[min(periods, len(self.coming) - 1) :])

    def amount(self, key: str, weights: Array, trades: Array | None = None) -> Array:
        """What the ceiling `key` bounds, for weights and trades `(paths, assets)` as shares."""
        if key in COUNTING:
            return counted(key, weights, getattr(self, key))
        trades, whole = 0 * weights if trades is None else trades, np.ones((len(weights), 1))
        cash = 1 - weights.sum(axis=1, keepdims=True)
        standing = Standing(weights, cash, np.abs(trades), trades, whole)
        return np.asarray(amount(key, standing, self.coefficients(key)))

    def excess(self, weights: Array, trades: Array) -> dict[str, Array]:
        """How far each ceiling is passed."""
        return {
            key: np.maximum(self.amount(key, weights, trades) - ceiling, 0.0)
            for key, ceiling in self.ceilings.items()
        }

    def breached(self, weights: Array, trades: Array) -> Array:
        """Which paths break a limit."""
        return worst(self.excess(weights, trades), len(weights)) > TOLERANCE

    def over(self, columns: Array) -> "Limits":
        """The limits when only `columns` are listed."""
        names = (*_FIELDS_BY_ASSET, "members", "tracking_weights")
        return self._changed(names, lambda values: values[..., columns])

    def take(self, columns: Array, frozen: Array) -> "Limits":
        """Today's limits as shares of tradable wealth, when only `columns` can be traded and the
        other assets hold the weights `frozen`. Those that rest on a forecast are left off."""
        free, held = 1 - frozen.sum(), self.members @ frozen
        part = replace(self, group_min=self.group_min - held, group_max=self.group_max - held)
        part = replace(part, by_row={}, gauges={}).over(columns)
        if self.max_leverage is not None:
            part = replace(part, max_leverage=max(self.max_leverage - np.abs(frozen).sum(), 0))
        if self.max_assets is not None:
            part = replace(part, max_assets=max(self.max_assets - int(np.count_nonzero(frozen)), 0))
        shares = (*_FIELDS_BY_ASSET, "min_cash", "max_cash", "max_trade", "max_turnover")
        more = ("group_min", "group_max", "max_leverage", "min_position")
        part = part._changed(shares + more, lambda share: share / free)
        if self.geared:
            return part
        group = np.arange(len(held)) < len(self.groups)
        floors = part.group_min.clip(0) * part.members.any(axis=1)
        return replace(
            part._changed(("max_weight", "max_cash"), lambda share: np.minimum(share, 1.0)),
            group_min=np.where(group, floors, part.group_min),
            group_max=np.where(group, part.group_max.clip(0, 1), part.group_max),
        )

    def _changed(self, names: tuple[str, ...], change: Callable[[Any], Any]) -> "Limits":
        by_row = {key: change(x) if key in names else x for key, x in self.by_row.items()}
        fields = {key: change(x) for key in names if (x := getattr(self, key)) is not None}
        return replace(self, by_row=by_row, **fields)


def worst(excess: dict[str, Array], paths: int) -> Array:
    """`(paths,)`, the largest of `Limits.excess`."""
    return np.asarray(np.hstack([np.zeros((paths, 1)), *excess.values()]).max(axis=1))
