"""Limits on holdings and trades, shared by every optimising strategy."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.optimize import linprog

from stagewise.model.arrays import Array, PerAsset, per_asset, positions
from stagewise.model.errors import InputError, require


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
        )
        limits.check()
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

    def breached(self, weights: Array, trades: Array) -> Array:
        """Which paths break a limit, given weights and trades `(paths, assets)` as shares."""
        excess = [
            self.min_weight - weights,
            np.where(self.max_weight < 1, weights - self.max_weight, 0.0),  # a borrower exceeds 1
            1 - weights.sum(axis=1, keepdims=True) - self.max_cash,
        ]
        if len(self.members):
            grouped = weights @ self.members.T
            excess += [self.group_min - grouped, grouped - self.group_max]
        if self.max_trade is not None:
            excess.append(np.abs(trades) - self.max_trade)
        if self.max_turnover is not None:
            excess.append(np.abs(trades).sum(axis=1, keepdims=True) - self.max_turnover)
        return np.asarray(np.hstack(excess).max(axis=1) > 1e-5)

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
