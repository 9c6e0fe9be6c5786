"""When a strategy decides. A row is an observation; a period runs from one decision to the next."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from stagewise.model.arrays import Array, read_only
from stagewise.model.errors import require

Rebalance: TypeAlias = int | Literal["daily", "weekly", "monthly", "quarterly", "yearly"]

# How many make a year, and pandas' name.
_SPANS = {
    "daily": (252, "D"),
    "weekly": (52, "W"),
    "monthly": (12, "M"),
    "quarterly": (4, "Q"),
    "yearly": (1, "Y"),
}


@dataclass(frozen=True)
class Timing:
    """When decisions are taken and carried out."""

    rebalance: Rebalance = 1
    drift_band: float = 0.0
    delay: int = 0

    def __post_init__(self) -> None:
        require(
            self.rebalance in _SPANS or (isinstance(self.rebalance, int) and self.rebalance >= 1),
            f"rebalance is {self.rebalance}. Give 1 or more rows, or one of {', '.join(_SPANS)}.",
        )
        require(
            0 <= self.drift_band < 1,
            f"drift_band is {self.drift_band}. Give a fraction from 0 to below 1: 5% is 0.05.",
        )
        require(self.delay >= 0, f"delay is {self.delay}. Give 0 or more rows.")

    def usual(self, rows_per_year: float) -> float:
        """The rows in a period, on average."""
        if isinstance(self.rebalance, int):
            return float(self.rebalance)
        rows = rows_per_year / _SPANS[self.rebalance][0]
        require(
            rows > 0.9,
            f"rebalance={self.rebalance} is finer than the market's {rows_per_year:.4g} rows a "
            "year. Give a longer span, rebalance=1 for every row, or finer data.",
        )
        return max(rows, 1.0)

    def over(self, rows: int, rows_per_year: float, dates: Array | None = None) -> "Schedule":
        """For a run of so many `rows`, whose `dates` begin at the first decision."""
        usual, last = self.usual(rows_per_year), rows - self.delay
        require(last > 0, f"delay is {self.delay} rows, and the run has only {rows}. Lower it.")
        if dates is None or isinstance(self.rebalance, int):
            starts = np.floor(np.arange(0, last, usual) + 0.5).astype(int)
        else:
            starts = np.r_[0, 1 + _last_rows(dates[1 : rows + 1], self.rebalance)]
        return Schedule(read_only(np.r_[starts[starts < last], rows]), usual)


def _last_rows(dates: Array, span: str) -> Array:
    """Those after which another day, week, month, quarter or year begins."""
    index, unit = pd.DatetimeIndex(dates), _SPANS[span][1]
    if unit == "W" and (index.day_of_week == 6).any() and not (index.day_of_week == 5).any():
        unit = "W-SAT"  # a market that opens its week on Sunday
    return np.flatnonzero(np.diff(index.to_period(unit).asi8))


@dataclass(frozen=True, eq=False)
class Schedule:
    edges: Array
    """The row of each decision, and then the run's end."""
    usual: float
    """Rows in a period, on average. Periods past the run's end are taken to be as long."""

    @cached_property
    def lengths(self) -> Array:
        """The rows in each period."""
        return read_only(np.diff(self.edges))

    @cached_property
    def every_row(self) -> bool:
        return round(self.usual) == 1 and bool((self.lengths == 1).all())

    def totals(self, due: Array, period: int, riskless: float) -> Array:
        """For each period from `period` on, its rows' amounts `due` as of its end, with interest.
        `due` has an entry for each time of the run."""
        edges = self.edges[period:]
        amounts = due[edges[0] + 1 :]
        if self.every_row:
            return read_only(amounts)
        if not amounts.any():
            return read_only(amounts[: len(edges) - 1])
        early = np.repeat(edges[1:], self.lengths[period:]) - np.arange(edges[0] + 1, len(due))
        return read_only(np.add.reduceat(amounts * (1 + riskless) ** early, edges[:-1] - edges[0]))
