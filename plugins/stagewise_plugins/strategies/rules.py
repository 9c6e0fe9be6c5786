"""Strategies that follow a rule. They use no forecast, and do not look at the constraints."""

from dataclasses import dataclass

import numpy as np

import stagewise as sw
from stagewise_plugins.strategies.classic.sizes import before, resized

_ROUNDING = 1e-6


@dataclass
class Cash:
    """Hold only cash."""

    steady = True

    def decide(self, now: sw.Situation) -> sw.Weights | None:
        return _beside_halted(now, np.zeros(len(now.assets)))


@dataclass
class EqualWeight:
    """Rebalance to equal weights every period."""

    steady = True

    def decide(self, now: sw.Situation) -> sw.Weights | None:
        return _beside_halted(now, np.full(len(now.assets), 1 / len(now.assets)))


@dataclass
class BuyAndHold:
    """From cash, buy equal weights once; from holdings, keep them. Add new money in proportion."""

    orders_trades = True

    def __post_init__(self) -> None:
        self._start: int | None = None
        self._awaited: set[str] = set()
        self._listed: set[str] = set()

    def decide(self, now: sw.Situation) -> sw.Weights:
        # Paths may come one at a time, so the start is a period and not the first call.
        if self._start is None:
            self._start = now.period
        listed = {*now.assets, *now.halted}
        left, self._listed = (self._listed or set(now.universe)) - listed, listed
        if now.period == self._start and not (now.weights.any() or now.frozen):
            # An asset whose market is shut today gets its share when it opens.
            self._awaited = set(now.halted)
            return np.full(len(now.assets), 1 / (len(now.assets) + len(now.halted)))
        cash = (1 - now.weights.sum(axis=1, keepdims=True)).clip(0)
        weights, new = now.weights, np.minimum((now.inflow / now.wealth)[:, None], cash)
        if self._awaited:
            weights = weights + np.isin(now.assets, [*self._awaited]) * (cash - new) / len(
                self._awaited
            )
            self._awaited -= set(now.assets)
        mix = np.where(weights.any(axis=1, keepdims=True), weights, 1.0)
        # Longs less shorts may come to nothing, so a book with shorts grows as its wealth did.
        # But what a long that left has yielded goes to the other longs, or leverage would soar.
        mix = mix.clip(0) if left else mix
        base = np.where(mix.min(axis=1, keepdims=True) < 0, 1 - new, mix.sum(axis=1, keepdims=True))
        return np.asarray(weights + new * mix / np.where(base > 0, base, np.inf))


@dataclass
class FixedMix:
    """Rebalance to the same weights every period."""

    steady = True

    weights: sw.PerAsset | None = None
    """One per asset, or by name; the rest is cash. Default: 60% spread equally."""

    def decide(self, now: sw.Situation) -> sw.Weights | None:
        given = 0.6 / len(now.universe) if self.weights is None else self.weights
        given = without_cash(given, "weights")
        weights = now.per_asset(given, "weights")
        if len(now.assets) == len(now.universe) and not now.halted:
            return weights
        loan = max(sw.per_asset(given, now.universe, "weights").sum() - 1, 0.0)
        if loan > _ROUNDING and not now.constraints.borrows:
            if not now.frozen:
                return weights  # which is an error, unless the assets are listed at different times
            loan = 0.0
        # The mix is of all that the liability leaves, and the answer of the tradable part of that.
        scale = 1 + now.frozen / (now.wealth - now.due)[:, None]
        return _affordable(now, scale * weights, 1 + scale * loan)


def without_cash(given: sw.PerAsset, key: str) -> sw.PerAsset:
    if not (isinstance(given, dict) and "cash" in given):
        return given
    sw.require(
        abs(sum(given.values()) - 1) < _ROUNDING,
        f"{key} does not sum to 1 with its cash. Leave that out: it is the rest.",
    )
    return {asset: weight for asset, weight in given.items() if asset != "cash"}


def _beside_halted(now: sw.Situation, weights: sw.Array) -> sw.Weights | None:
    """A rule is shown the halted assets only when debts leave no wealth beside them."""
    return weights if now.tradable.all() else _affordable(now, weights, 1.0)


def _affordable(now: sw.Situation, weights: sw.Array, most: float | sw.Array) -> sw.Weights | None:
    """With the longs cut to a sum of `most`. If even so the loan would grow, it does not trade."""
    cut = resized(now, weights, -np.inf, most)
    total, held = (x.sum(axis=1, keepdims=True) for x in (cut, before(now)))
    waits = bool((total > np.maximum(most, held) + _ROUNDING).any())
    changed = waits or np.abs((cut - weights) * now.tradable).max() > _ROUNDING
    sw.warn(
        "With an asset halted or not listed, its weights would have taken a loan that they do not "
        f"ask for, so it {'did not trade' if waits else 'cut its longs'}.",
        times=int(now.constraints.geared and changed),
    )
    return None if waits else cut


@sw.hookimpl
def stagewise_strategies() -> dict[str, type]:
    return {
        "cash": Cash,
        "equal_weight": EqualWeight,
        "buy_and_hold": BuyAndHold,
        "fixed_mix": FixedMix,
    }
