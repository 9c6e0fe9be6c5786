"""Limits on holdings and trades, shared by every optimising strategy."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import linprog

from stagewise.model.arrays import Array, PerAsset, per_asset, positions
from stagewise.model.errors import InputError, require
from stagewise.model.notes import warn

TRADE_LIMITS = ("max_trade", "max_turnover")
# A share of wealth up to this is a solver's rounding, and no breach.
TOLERANCE = 1e-5


@dataclass
class Group:
    """A limit on the combined weight of some assets."""

    assets: list[str]
    min: float = 0.0
    max: float = 1.0


@dataclass
class Constraints:
    """Limits, each a share of the wealth that is left after trading."""

    min_weight: PerAsset = 0.0
    """Least weight of each risky asset."""
    max_weight: PerAsset = 1.0
    """Greatest weight of each risky asset."""
    max_cash: float = 1.0
    """Greatest weight of cash; 0 is fully invested."""
    max_trade: float | None = None
    """Greatest purchase or sale of one asset in one period."""
    max_turnover: float | None = None
    """Greatest sum of purchases and sales in one period."""
    groups: dict[str, Group] = field(default_factory=dict)
    """By name: `{tech: {assets: [A, B], min: 0.1, max: 0.4}}`."""

    def bind(self, assets: Sequence[str]) -> "Limits":
        for name in ("max_cash", "max_trade", "max_turnover"):
            require((getattr(self, name) or 0) >= 0, f"constraints.{name} must be 0 or more.")
        members = np.zeros((len(self.groups), len(assets)))
        for row, (name, group) in zip(members, self.groups.items(), strict=True):
            row[positions(group.assets, assets, f"constraints.groups.{name}")] = 1
        limits = Limits(
            per_asset(self.min_weight, assets, "constraints.min_weight"),
            per_asset(self.max_weight, assets, "constraints.max_weight", default=1.0),
            self.max_cash,
            self.max_trade,
            self.max_turnover,
            members,
            np.array([group.min for group in self.groups.values()]),
            np.array([group.max for group in self.groups.values()]),
            tuple(self.groups),
        )
        limits.check()
        idle: dict[str, Any] = {"max_weight": limits.max_weight, "max_cash": self.max_cash}
        idle |= {"max_trade": self.max_trade or 0, "max_turnover": (self.max_turnover or 0) / 2}
        idle |= {f"groups.{name}.max": group.max for name, group in self.groups.items()}
        for key, value in idle.items():
            warn(
                f"constraints.{key} allows more than all of wealth can come to, so it has little "
                "or no effect. Limits are fractions: 20% is 0.2.",
                times=int(np.max(value) > 1),
            )
        return limits


@dataclass(frozen=True, eq=False)
class Limits:
    """`Constraints` as arrays over a list of assets."""

    min_weight: Array
    max_weight: Array
    max_cash: float
    max_trade: float | None
    max_turnover: float | None
    members: Array
    """`(groups, assets)`, 1 where an asset is in a group."""
    group_min: Array
    group_max: Array
    groups: tuple[str, ...] = ()

    def check(self) -> None:
        """Refuse limits that no portfolio meets."""
        low, high, n = self.min_weight, self.max_weight, len(self.min_weight)
        require((low >= 0).all(), "constraints.min_weight must be 0 or more: no short sales.")
        require(
            (low <= high).all(),
            "constraints.min_weight is above constraints.max_weight. Lower one or raise the other.",
        )
        require(
            low.sum() <= 1 + 1e-9,
            f"constraints.min_weight cannot be met: the {n} assets would take {low.sum():.0%} of "
            f"wealth. Lower it to {1 / n:.4g} or less, or choose fewer assets.",
        )
        require(
            high.sum() + self.max_cash >= 1 - 1e-9,
            f"constraints.max_weight cannot be met: the {n} assets and constraints.max_cash hold "
            f"only {high.sum() + self.max_cash:.0%} of wealth. Raise either.",
        )
        if len(self.members):
            rows = np.vstack([self.members, -self.members, np.ones(n), -np.ones(n)])
            ends = np.r_[self.group_max, -self.group_min, 1, self.max_cash - 1]
            if linprog(np.zeros(n), rows, ends, bounds=np.c_[low, high]).status != 0:
                raise InputError(
                    "constraints.groups cannot be met together with each other and the limits "
                    "on weights and cash. Widen the groups' min and max."
                )

    @cached_property
    def ceilings(self) -> dict[str, Array]:
        """The limits that are set. A floor is a ceiling on the negated amount."""
        ceilings = {
            "min_weight": -self.min_weight if self.min_weight.any() else None,
            "max_weight": self.max_weight if (self.max_weight < 1).any() else None,
            "max_cash": [self.max_cash] if self.max_cash < 1 else None,
            "groups.min": -self.group_min if len(self.members) else None,
            "groups.max": self.group_max if len(self.members) else None,
            "max_trade": None
            if self.max_trade is None
            else [self.max_trade] * len(self.max_weight),
            "max_turnover": None if self.max_turnover is None else [self.max_turnover],
        }
        return {key: np.array(x, dtype=float) for key, x in ceilings.items() if x is not None}

    @cached_property
    def invested(self) -> "Limits":
        """The same limits, and no cash."""
        return replace(self, max_cash=0.0)

    def amount(self, key: str, holdings: Any, cash: Any, traded: Any) -> Any:
        """What the ceiling `key` bounds, in NumPy or CVXPY. Arguments have a row per position."""
        if key in TRADE_LIMITS:
            return traded if key == "max_trade" else traded @ np.ones((len(self.max_weight), 1))
        if key == "max_cash":
            return cash
        held = holdings @ self.members.T if key.startswith("groups") else holdings
        return -held if "min" in key else held

    def excess(self, weights: Array, trades: Array) -> dict[str, Array]:
        """How far each ceiling is passed, by weights and trades `(paths, assets)` as shares."""
        position = weights, 1 - weights.sum(axis=1, keepdims=True), np.abs(trades)
        return {
            key: np.maximum(self.amount(key, *position) - ceiling, 0.0)
            for key, ceiling in self.ceilings.items()
        }

    def breached(self, weights: Array, trades: Array) -> Array:
        """Which paths break a limit."""
        return worst(self.excess(weights, trades), len(weights)) > TOLERANCE

    def over(self, columns: Array) -> "Limits":
        """The limits when only `columns` are listed."""
        return replace(
            self,
            min_weight=self.min_weight[columns],
            max_weight=self.max_weight[columns],
            members=self.members[:, columns],
        )

    def take(self, columns: Array, frozen: Array) -> "Limits":
        """The limits as shares of tradable wealth, when only `columns` can be traded and the
        other assets hold the weights `frozen`."""
        free = 1 - frozen.sum()
        held = self.members @ frozen

        def ceiling(share: Array) -> Array:
            return np.where(share >= 1, 1.0, np.minimum(share / free, 1.0))

        members = self.members[:, columns]
        return replace(
            self,
            min_weight=self.min_weight[columns] / free,
            max_weight=ceiling(self.max_weight[columns]),
            max_cash=float(ceiling(np.array(self.max_cash))),
            max_trade=None if self.max_trade is None else self.max_trade / free,
            max_turnover=None if self.max_turnover is None else self.max_turnover / free,
            members=members,
            group_min=np.maximum(self.group_min - held, 0) / free * members.any(axis=1),
            group_max=ceiling(np.maximum(self.group_max - held, 0)),
        )


def worst(excess: dict[str, Array], paths: int) -> Array:
    """`(paths,)`, the largest of `Limits.excess`."""
    return np.asarray(np.hstack([np.zeros((paths, 1)), *excess.values()]).max(axis=1))
