"""The times of one path, and the months and years that its periods fall in."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from stagewise.model.arrays import Array

Unit = Literal["periods", "months", "years"]
_MONTHS = {"months": 1, "years": 12}
_DAY = pd.Timedelta(days=1)


def timeline(dates: Array | None, periods: int, periods_per_year: float) -> pd.Index:
    """The `periods + 1` times of a run: its dates, or else the numbers from 0.

    A history of returns does not say when its first period began, so that is put a period back.
    """
    if dates is None:
        return pd.RangeIndex(periods + 1, name="period")
    times = pd.DatetimeIndex(dates, name="date").as_unit("us")
    if pd.isna(times[0]):
        times = times[1:].insert(0, _beside(times[1:], -1, periods_per_year))
    return times


def _beside(dates: pd.DatetimeIndex, side: int, periods_per_year: float) -> pd.Timestamp:
    """Where a row before the first (`side` is -1) or after the last (1) would be."""
    edge = dates[0 if side < 0 else -1]
    step = dates.diff().median() if len(dates) > 1 else (365.25 * _DAY / periods_per_year)
    if step >= 27 * _DAY:
        moved = edge + pd.DateOffset(months=side * round(step / _DAY / 30.44))
        return moved + pd.offsets.MonthEnd(0) if dates.day.min() > 24 else moved
    if _DAY <= step < 4 * _DAY and dates.day_of_week.max() < 5:
        return edge + pd.offsets.BDay(side)
    return edge + side * step.round("D" if step >= _DAY else "s")


@dataclass(frozen=True, eq=False)
class Spans:
    """Runs of consecutive periods. A period belongs to the span in which it ends."""

    unit: Unit
    first: Array
    """Each span's first period."""
    number: Array
    """The year, or the months since the year 0. Without dates they count from the run's start."""
    whole: Array
    """Whether the run covers all of the span."""

    @classmethod
    def of(cls, times: pd.Index, periods_per_year: float, unit: Unit) -> "Spans":
        if unit == "periods":
            every = np.arange(len(times) - 1)
            return cls(unit, every, every, np.ones(len(every), dtype=bool))
        if isinstance(times, pd.DatetimeIndex):
            ends = times.insert(len(times), _beside(times, 1, periods_per_year))
            months = np.asarray(12 * ends.year + ends.month - 1)
        else:
            months = np.ceil(np.arange(len(times) + 1) * 12 / periods_per_year - 1e-9) - 1
        # The span of the start, of each period's end, and of the period after the last.
        keys = months.astype(int) // _MONTHS[unit]
        number, first, count = np.unique(keys[1:-1], return_index=True, return_counts=True)
        whole = (keys[first] == number - 1) & (keys[first + count + 1] == number + 1)
        return cls(unit, first, number, whole)

    def total(self, values: Array) -> Array:
        """Sums along the first axis, which is over periods."""
        return np.asarray(np.add.reduceat(values, self.first))

    def compound(self, returns: Array) -> Array:
        return np.asarray(np.multiply.reduceat(1 + returns, self.first) - 1)
