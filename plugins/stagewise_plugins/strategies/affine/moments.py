"""What the model needs to know of a market, be it worked out exactly or sampled.

The accounts are the traded assets, then the benchmark if it is tracked, then cash. Row `k` of an
array belongs to the trade at time `k` and to the period that follows it.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np

import stagewise as sw
from stagewise_plugins.strategies.affine.policy import Policy

Dynamics: TypeAlias = list[Any]
"""A function `(book, deposits, *data) -> Trajectory`, followed by that data.

`deposits` is `(periods, accounts)`: today's position after trading, and then all that is put into
each account whatever the returns, nominal trades included.
"""


class Trajectory(NamedTuple):
    """The portfolio's statistics, as expressions in the policy."""

    held: sw.Expression
    """E x⁺(k), `(periods, accounts)`."""
    grown: sw.Expression
    """E x(k + 1), likewise."""
    risk: sw.Expression = 0.0
    """Σ v_k var w(k)."""
    swings: list[list[sw.Expression]] | None = None
    """Θ(k)Υ(k) in blocks, by period. None where reactions are not priced."""


class Variances(NamedTuple):
    """The uncertainty that one policy leaves."""

    variance: sw.Array
    """`(periods,)`, of wealth at the end of each."""
    trade_variance: sw.Array
    """`(periods, assets)`"""
    held_variance: sw.Array
    """`(periods, accounts)`, after trading."""
    checked_mean: float | None = None
    """Mean final wealth on draws that the policy was not fitted to, if it was fitted to any."""


@dataclass(frozen=True, eq=False)
class Moments(ABC):
    forecast: sw.Forecast
    """Over the horizon, of every account but cash."""
    assets: int
    """How many are traded."""
    depth: int
    """At most `periods - 1`."""
    risk_weights: sw.Array

    @property
    def periods(self) -> int:
        return self.forecast.horizon

    @property
    def risky(self) -> int:
        """How many accounts have a random return."""
        return len(self.forecast.assets)

    @property
    def reaction_count(self) -> int:
        """The unknown entries of all the Θ."""
        return self.assets * self.risky * sum(min(k, self.depth) for k in range(self.periods))

    @cached_property
    def gains(self) -> sw.Array:
        """ḡ, `(periods, accounts)`."""
        return np.column_stack([1 + self.forecast.mean, 1 + self.forecast.cash])

    @cached_property
    def funding(self) -> sw.Array:
        return funding(self.assets, self.risky + 1)

    @abstractmethod
    def check_size(self, priced: bool) -> None:
        """Refuse a model that is too large to build."""

    @abstractmethod
    def expectations(self, reacting: bool, priced: bool) -> Dynamics:
        """Enough to say what can be reached, with or without the help of reactions."""

    @abstractmethod
    def dynamics(self, priced: bool) -> Dynamics:
        """The whole model. Unless reactions are `priced`, they are eliminated."""

    @abstractmethod
    def reactions(self, values: dict[str, sw.Array], priced: bool) -> sw.Array:
        """Θ `(paths, periods, depth, assets, risky)`, from what `dynamics` reported."""

    @abstractmethod
    def variances(self, policy: Policy, deposits: sw.Array) -> Variances:
        """Of the policy's first path."""

    def _refuse_over(self, size: int, limit: int, what: str, remedy: str = "") -> None:
        sw.require(
            size <= limit,
            f"{self.assets} assets over {self.periods} periods at depth {self.depth} make "
            f"{size:,} {what}, and the limit is {limit:,}. Lower depth or horizon, or choose "
            f"fewer assets.{remedy}",
        )


def funding(assets: int, accounts: int) -> sw.Array:
    """`(accounts, assets)`: a purchase takes as much from cash, so that trades sum to zero."""
    matrix = np.eye(accounts, assets)
    matrix[-1] = -1.0
    return matrix
