"""Real prices or returns, replayed once."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

import stagewise as sw

_INDUSTRIES = [
    *("NoDur", "Durbl", "Manuf", "Enrgy", "Chems", "BusEq"),
    *("Telcm", "Utils", "Shops", "Hlth", "Money", "Other"),
]


@dataclass
class FileOrSample(sw.HistoryFile):
    """A file, or without a `path` the sample data."""

    riskless: float | str | None = None  # type: ignore[assignment]
    """An annual rate, or a file of annual yields. Default: 0, or the sample data's own rate."""

    def record(self, together: bool = False) -> sw.History:
        file = self if self.path is not None else self._sample()
        return replace(file, riskless=self.riskless or 0.0).read(together=together)

    def _sample(self) -> "FileOrSample":
        try:
            from linearmodels.datasets import french
        except ImportError:
            raise sw.InputError(
                "market.path is not set. Give a file of prices or returns, or install the sample "
                "data: pip install linearmodels."
            ) from None
        sw.remark("market.path is not set, so Kenneth French's 12 US industries are used.")
        frame = french.load().set_index("dates")
        frame.index += pd.offsets.MonthEnd(0)
        cash = self.riskless_column or ("RF" if self.riskless is None else None)
        columns = _INDUSTRIES if cash is None else [*_INDUSTRIES, "RF"]
        return replace(self, path=frame[columns], riskless_column=cash)


@dataclass
class Recorded(FileOrSample):
    """The prices or returns in a file. With no path, 12 US industries from 1949 to 2017."""

    max_gap: int = 5
    """Rows that an asset may go without a price before it is closed out."""
    haircut: float = 0.0
    """The share of its last price that is lost then."""
    min_history: int | None = None
    """Rows of returns that a late listing needs. Default: the lesser of warm-up and window."""
    members: Any = field(default=None, kw_only=True)
    """A dated file of which assets may be held, such as an index's members."""

    def open(self) -> sw.History:
        history = self.record()
        if self.members is not None:
            history = replace(history, members=sw.read_members(self.members, history, self))
        return replace(
            history, max_gap=self.max_gap, haircut=self.haircut, min_history=self.min_history
        )


def complete_rows(history: sw.History) -> sw.Array:
    """Which rows hold a true one-period return of every asset, for markets that model a record."""
    current = history.priced
    if history.shut is not None:
        # While a market is closed, its last price is the true one.
        carried = pd.DataFrame(np.where(history.shut, np.nan, current)).ffill()
        current = carried.eq(1).to_numpy()
    known = current[:-1] & current[1:]
    complete = np.asarray(known.all(axis=1))
    if not complete.all():
        missing = (~known).sum(axis=0)
        worst = [i for i in np.argsort(-missing, kind="stable")[:5] if missing[i]]
        cause = (
            f"{(~complete).sum():,} of {len(complete):,} periods lack a price at their start or "
            f"end, most often for {', '.join(f'{history.assets[i]} ({missing[i]})' for i in worst)}"
        )
        remedy = "Leave such assets out with market.assets to use more of the file."
        sw.require(complete.sum() >= 2, f"market.path: {cause}. {remedy}")
        sw.warn(f"{cause}. Those periods are left out for all assets. {remedy}")
    return complete


def average_riskless(history: sw.History, rows: sw.Array) -> float:
    """The one annual rate that compounds to what cash earned over `rows`."""
    earned = history.riskless[rows]
    sw.require(
        not np.isnan(earned).any(),
        "market.riskless has no rate for the period from "
        f"{history.when(int((rows & np.isnan(history.riskless)).argmax()))}. Give rates that "
        "cover the file, or narrow it with market.start and market.end.",
    )
    annual = float(np.expm1(np.log1p(earned).mean() * history.periods_per_year))
    if np.ptp(earned) > 0:
        sw.remark(f"In this market cash earns a constant {annual:.2%} a year, the file's average.")
    return annual


@sw.hookimpl
def stagewise_markets() -> dict[str, type]:
    return {"history": Recorded}
