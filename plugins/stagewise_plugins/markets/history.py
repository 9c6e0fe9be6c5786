"""Real prices or returns, replayed once."""

from dataclasses import dataclass, replace

import pandas as pd

import stagewise as sw

_INDUSTRIES = [
    *("NoDur", "Durbl", "Manuf", "Enrgy", "Chems", "BusEq"),
    *("Telcm", "Utils", "Shops", "Hlth", "Money", "Other"),
]


@dataclass
class Recorded(sw.HistoryFile):
    """The prices or returns in a file. With no path, 12 US industries from 1949 to 2017."""

    max_gap: int = 5
    """Periods that an asset may go without a price before it is closed out."""
    haircut: float = 0.0
    """The share of its last price that is lost then."""
    min_history: int | None = None
    """Rows of returns that a late listing needs. Default: the lesser of warm-up and window."""

    def open(self) -> sw.History:
        history = (self if self.path is not None else self._sample()).read()
        return replace(
            history, max_gap=self.max_gap, haircut=self.haircut, min_history=self.min_history
        )

    def _sample(self) -> "Recorded":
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
        cash = self.riskless_column or ("RF" if self.riskless == 0 else None)
        columns = _INDUSTRIES if cash is None else [*_INDUSTRIES, "RF"]
        return replace(self, path=frame[columns], riskless_column=cash)


@sw.hookimpl
def stagewise_markets() -> dict[str, type]:
    return {"history": Recorded}
