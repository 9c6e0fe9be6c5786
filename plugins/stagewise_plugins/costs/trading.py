"""Costs of trading and of holding."""

from collections.abc import Sequence
from dataclasses import dataclass

import stagewise as sw


@dataclass
class Free:
    """No cost."""

    def terms(self, assets: Sequence[str]) -> list[sw.Term]:
        return []


@dataclass
class Proportional:
    """Buying 1 takes `1 + buy` of cash, and selling 1 yields `1 - sell`."""

    rate: sw.PerAsset = 0.0
    """Of purchases and sales alike: one number, one per asset, or by name."""
    buy: sw.PerAsset | None = None
    """In place of `rate`, for purchases."""
    sell: sw.PerAsset | None = None
    """In place of `rate`, for sales."""
    holding: sw.PerAsset = 0.0
    """An annual fee on the value held."""

    def terms(self, assets: Sequence[str]) -> list[sw.Term]:
        rate = sw.per_asset(self.rate, assets, "cost.rate")
        sw.require(
            ((rate >= 0) & (rate < 1)).all(),
            "cost.rate is a fraction of the amount traded: from 0 to below 1 (1% is 0.01).",
        )

        def side(given: sw.PerAsset | None) -> sw.PerAsset | sw.Array:
            if isinstance(given, dict):
                return dict(zip(assets, rate.tolist(), strict=True)) | given
            return rate if given is None else given

        return [sw.Term(side(self.buy), side(self.sell))]


@dataclass
class Impact(Proportional):
    """A spread (`rate`, half of bid to ask), plus impact of `size·σ·|trade|^1.5 / √volume`."""

    volatility: sw.PerAsset = 0.02
    """σ, of a day's return."""
    volume: sw.PerAsset = 1e7
    """Money traded in a day, in the units of `wealth`."""
    size: float = 1.0
    """Trading a day's volume moves the price by this many σ."""

    def terms(self, assets: Sequence[str]) -> list[sw.Term]:
        volume = sw.per_asset(self.volume, assets, "cost.volume")
        sw.require((volume > 0).all(), "cost.volume must name every asset, and be above 0.")
        sw.warn(
            "cost.volatility does not name every asset, and the others have no impact.",
            times=int(
                isinstance(self.volatility, dict) and not set(assets) <= set(self.volatility)
            ),
        )
        scale = self.size * sw.per_asset(self.volatility, assets, "cost.volatility") / volume**0.5
        return [*super().terms(assets), sw.Term(scale, scale, power=1.5)]


@dataclass
class Fixed(Proportional):
    """A fee for each trade, on top of any proportional `rate`."""

    fee: sw.PerAsset = 0.001
    """In the units of `wealth`."""

    def terms(self, assets: Sequence[str]) -> list[sw.Term]:
        fee = sw.per_asset(self.fee, assets, "cost.fee")
        return [*super().terms(assets), sw.Term(fee, fee, power=0)]


@sw.hookimpl
def stagewise_costs() -> dict[str, type]:
    return {"none": Free, "proportional": Proportional, "impact": Impact, "fixed": Fixed}
