"""Target weights that were decided elsewhere."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

import stagewise as sw
from stagewise_plugins.estimators.dated import latest, read_weights
from stagewise_plugins.strategies.classic.limits import allowed
from stagewise_plugins.strategies.classic.sizes import greatest_sum

# Weights that were rounded for a file may sum to this much more than 1.
_ROUNDING = 0.005


@dataclass
class Follow(sw.FileFormat):
    """Trade to the latest of some dated target weights, and hold until the next."""

    optimises: ClassVar[bool] = True

    path: Any = None
    """Weights, dated by when they were known: a column per asset, or `date,asset,weight`."""
    every_decision: bool = False
    """True trades back to the latest weights at every decision, not only when they are new."""

    def __post_init__(self) -> None:
        self._targets: pd.DataFrame | None = None
        self._row: int | None = None
        self._awaited: set[str] = set()

    def decide(self, now: sw.Situation) -> sw.Weights | None:
        if self._targets is None:
            sw.require(self.path is not None, "path is not set. Give a file of dated weights.")
            self._targets = _checked(now, read_weights(self.path, "path", self))
        targets = self._targets
        last, row = self._row, latest(targets.index, now.date, now.rows_per_year, "path")
        if last is None:  # refuse a name that is no asset of the run
            sw.per_asset(dict.fromkeys(targets.columns, 0.0), now.universe, "path")
        self._row = row
        if row < 0:
            sw.warn(
                "follow waited in cash, or with its starting holdings, for its first weights of "
                f"{targets.index[0]:%Y-%m-%d}. To start there, raise warmup or move market.start."
            )
            return None
        sw.warn(
            "follow skipped rows of weights, since a later row was known by the next decision. "
            "To trade them all, rebalance more often.",
            times=0 if last is None else max(row - last - 1, 0),
        )
        tradable = set(now.assets) - set(now.halted)
        if row == last and not self.every_decision and not self._awaited & tradable:
            return None
        return self._trade(now, targets.iloc[row], tradable)

    def _trade(self, now: sw.Situation, target: pd.Series, tradable: set[str]) -> sw.Weights:
        held = {asset for asset, weight in zip(now.assets, now.weights[0], strict=True) if weight}
        self._awaited = (held | set(target.index[target != 0])) - tradable
        wanted = target.reindex(now.assets, fill_value=0.0).to_numpy()
        weights = allowed(now, wanted)
        if self._awaited:
            sw.warn(
                f"follow could not trade {', '.join(sorted(self._awaited)[:10])} when its weights "
                "fell due. It trades to them again once it can."
            )
        elif np.abs(weights - wanted).max() > 1e-4:
            sw.warn(
                "The constraints kept follow from its weights, so it traded to the nearest allowed."
            )
        return weights


def _checked(now: sw.Situation, frame: pd.DataFrame) -> pd.DataFrame:
    """Risky weights, with 0 for a blank."""
    cash, most = [name for name in frame if name.casefold() == "cash"], greatest_sum(now)
    risky = frame.drop(columns=cash).fillna(0.0)
    total, net = frame.sum(axis=1), risky.sum(axis=1)
    for wrong, why in (
        (frame.isna().all(axis=1), "are all blank. Remove the row, or write 0 to hold cash"),
        (
            (risky < 0).any(axis=1) & (not now.constraints.shorts),
            "have a negative one for {asset}. Set constraints.min_weight below 0 to allow shorts",
        ),
        (
            (net > most + _ROUNDING) | (frame[cash] < 0).any(axis=1) & (most == 1),
            "sum to {net:.6g}, over {most:g}. Write fractions, or add a percent sign: 0.2 or 20%. "
            "To borrow, set constraints.min_cash to {loan:.6g}",
        ),
        (
            ((total - 1).abs() > _ROUNDING) & bool(cash),
            "sum to {total:.6g} with their cash. Leave it out: it is the rest",
        ),
    ):
        if wrong.any():
            date = wrong.idxmax()
            sums = {"total": total[date], "net": net[date], "most": most, "loan": 1 - net[date]}
            why = why.format(asset=min(risky, key=risky.loc[date].get, default=None), **sums)
            raise sw.InputError(f"path: the weights of {date:%Y-%m-%d} {why}.")
    sw.remark(
        f"follow read {len(frame)} dates of weights that sum to between {total.min():.1%} and "
        f"{total.max():.1%}. A blank is 0, and a sum that rounding took over 100% is scaled down."
    )
    return risky.div(total.where(total.between(1, 1 + _ROUNDING), 1.0), axis=0)


@sw.hookimpl
def stagewise_strategies() -> dict[str, type]:
    return {"follow": Follow}
