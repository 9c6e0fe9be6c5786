"""Transaction costs, defined once for the ledger (NumPy) and the optimiser (CVXPY)."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import lazy_loader
import numpy as np

from stagewise.model.arrays import Array, PerAsset, per_asset
from stagewise.model.errors import require

cp = lazy_loader.load("cvxpy")

# A stand-in rate near 1 would make a sale yield nothing, and the model infeasible.
_HIGHEST_STAND_IN = 0.5


@dataclass(frozen=True, eq=False)
class Term:
    """`buy · amount^power` for a purchase and `sell · amount^power` for a sale, in money.

    Power 0 is a fee per trade, 1 a proportional cost, more than 1 market impact.
    """

    buy: PerAsset | Array
    sell: PerAsset | Array
    power: float = 1.0


@dataclass(frozen=True, eq=False)
class Tariff:
    """A cost model bound to a list of assets."""

    powers: tuple[float, ...]
    buy: Array
    """`(terms, assets)`"""
    sell: Array
    holding: Array
    """`(assets,)`, the share of a holding that is lost to fees on each row."""
    true_cost: Callable[[Array], Array] | None = None
    """Replaces the terms in the ledger."""
    short_fee: Array | None = None
    """`(assets,)`, on each row, of a short's value at its start. None leaves out all carry."""
    borrow_spread: float = 0.0
    """On each row, over the riskless rate."""

    @classmethod
    def of(
        cls,
        terms: Sequence[Term],
        assets: Sequence[str],
        holding: Array,
        true_cost: Callable[[Array], Array] | None = None,
    ) -> "Tariff":
        shape = (len(terms), len(assets))
        buy = np.reshape([per_asset(term.buy, assets, "cost.buy") for term in terms], shape)
        sell = np.reshape([per_asset(term.sell, assets, "cost.sell") for term in terms], shape)
        powers = np.array([term.power for term in terms])
        require((buy >= 0).all() and (sell >= 0).all(), "cost: a cost cannot be negative.")
        require(((powers == 0) | (powers >= 1)).all(), "cost: a term's power is 0, or 1 or more.")
        require(
            (np.maximum(buy, sell)[powers == 1].sum(axis=0) < 1).all(),
            "cost: rates are fractions of the amount traded and must be below 1 (1% is 0.01).",
        )
        used = (buy + sell).any(axis=1)
        return cls(tuple(powers[used].tolist()), buy[used], sell[used], holding, true_cost)

    @cached_property
    def linear(self) -> bool:
        """Whether the optimiser's cost is proportional, and so the same at any wealth."""
        return all(power == 1 for power in self.powers)

    @property
    def form(self) -> Hashable:
        """Equal for tariffs that one compiled model can serve. Only a linear one is fixed in it."""
        return self if self.powers and self.linear else self.powers

    @cached_property
    def fees(self) -> tuple[Array, Array]:
        """The fixed fee of a purchase and of a sale, by asset."""
        fixed = np.array(self.powers) == 0
        return self.buy[fixed].sum(axis=0), self.sell[fixed].sum(axis=0)

    @cached_property
    def free(self) -> "Tariff":
        """With no cost of trading."""
        return replace(self, powers=(), buy=self.buy[:0], sell=self.sell[:0], true_cost=None)

    @cached_property
    def unfinanced(self) -> "Tariff":
        """With no carry."""
        return replace(self, short_fee=None, borrow_spread=0.0)

    @cached_property
    def financed(self) -> bool:
        """Whether a short or a loan has a carry."""
        fee = self.short_fee
        return fee is not None and bool(fee.any() or self.borrow_spread or self.holding.any())

    def carry(self, lengths: Array, riskless: float) -> tuple[Array, Array]:
        """What shorts `(periods, assets)` and a loan `(periods,)` cost over periods of so many
        rows, valued at their start.

        A forecast takes the holding fee off every return, which a short would earn. So it is
        charged back here.
        """
        assert self.short_fee is not None
        short = np.outer(lengths, self.short_fee / (1 + riskless) + self.holding)
        return short, (1 + self.borrow_spread / (1 + riskless)) ** lengths - 1

    def charge(self, trades: Array) -> Array:
        """The cost of each trade `(..., assets)`, in money. Purchases are positive."""
        if self.true_cost is not None:
            charged = np.asarray(self.true_cost(trades), dtype=float)
            require(
                charged.shape == trades.shape and ((charged >= 0) & (charged < np.inf)).all(),
                "cost: charge() must give a finite cost of 0 or more per trade.",
            )
            return charged
        size, buying = np.abs(trades), trades > 0
        cost = np.zeros(trades.shape)
        for power, buy, sell in zip(self.powers, self.buy, self.sell, strict=True):
            amount = size if power == 1 else size > 0 if power == 0 else size**power
            cost += np.where(buying, buy, sell) * amount
        return cost

    def scaled(self, wealth: Array) -> tuple[Array, Array]:
        """Buy and sell coefficients `(paths, terms, assets)` for trades in shares of `wealth`.

        A fee per trade is not convex. It stands in as the rate that it comes to on a typical
        trade, which is taken to be wealth divided by the number of assets.
        """
        powers = np.array(self.powers)[:, None]
        scale = wealth[:, None, None] ** (powers - 1) * np.where(powers == 0, self.buy.shape[1], 1)
        cap = np.where(powers == 0, _HIGHEST_STAND_IN, np.inf)
        return np.minimum(self.buy * scale, cap), np.minimum(self.sell * scale, cap)

    def rates(self, wealth: Array) -> tuple[Array, Array]:
        """Buy and sell rates `(paths, assets)` for models that must stay linear.

        They are exact for a proportional cost, and otherwise exact on a typical trade.
        """
        if self.linear:
            same = np.ones((len(wealth), len(self.powers)))
            return same @ self.buy, same @ self.sell
        secant = (1 / self.buy.shape[1]) ** np.maximum(np.array(self.powers)[:, None] - 1, 0)
        buy, sell = ((side * secant).sum(axis=1) for side in self.scaled(wealth))
        return buy.clip(max=_HIGHEST_STAND_IN), sell.clip(max=_HIGHEST_STAND_IN)

    def planned(self, trades: Array, wealth: Array) -> Array:
        """What the optimiser takes `trades` `(paths, assets)` to cost, both in shares of wealth."""
        amounts = np.abs(trades)[:, None] ** np.maximum(self.powers, 1)[:, None]
        sides = (self.buy, self.sell) if self.linear else self.scaled(wealth)
        return np.asarray((np.where(trades[:, None] > 0, *sides) * amounts).sum(axis=(1, 2)))

    def express(self, amounts: Any, coefficients: Any) -> Any:
        """The CVXPY cost of purchases or of sales `(..., assets)`, given that side of `scaled`."""
        return sum(
            (amounts if power <= 1 else cp.power(amounts, power)) @ coefficients[term]
            for term, power in enumerate(self.powers)
        )

    def with_terms(self, kept: Array) -> "Tariff":
        """With only the terms that are marked."""
        powers = tuple(np.array(self.powers)[kept].tolist())
        return replace(self, powers=powers, buy=self.buy[kept], sell=self.sell[kept])

    def take(self, columns: Array) -> "Tariff":
        """The tariff of some of the assets."""

        def on_subset(trades: Array) -> Array:
            full = np.zeros((*trades.shape[:-1], len(self.holding)))
            full[..., columns] = trades
            return self.charge(full)[..., columns]

        return replace(
            self,
            buy=self.buy[:, columns],
            sell=self.sell[:, columns],
            holding=self.holding[columns],
            short_fee=None if self.short_fee is None else self.short_fee[columns],
            true_cost=None if self.true_cost is None else on_subset,
        )
