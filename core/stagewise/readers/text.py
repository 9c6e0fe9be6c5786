"""Columns to text and text to times, alike in pandas 2 and 3."""

import numpy as np
import pandas as pd

# The calendar repeats after these years and days.
_CYCLE, _CYCLE_DAYS = 400, np.timedelta64(146_097, "D")


def strings(cells: pd.Series) -> pd.Series:
    """A missing cell is empty. By itself, pandas 2 would spell it `nan`, `None` or `NaT`."""
    text = cells if cells.dtype == "str" else cells.astype(str)
    return text.where(cells.notna(), "") if cells.hasnans else text


def read_times(text: pd.Series, pattern: str) -> pd.Series:
    """NaT for a cell that does not fit `pattern`.

    pandas 2 parses only the years 1677 to 2262. Others come up in an open end such as 9999-12-31,
    and in weighing whether 230101 is a month, so they are read a whole number of cycles away.
    """
    times = _parsed(text, pattern)
    if pattern.startswith(("%Y", "ISO8601")) and times.hasnans:
        years = text[times.isna()].dropna().str.extract("^([1-9][0-9]{3})")[0].dropna().astype(int)
        cycles = (years - 1800) // _CYCLE
        if cycles.any():
            near = (years - _CYCLE * cycles).astype(str) + text[years.index].str[4:]
            times = times.fillna(_parsed(near, pattern) + cycles.to_numpy() * _CYCLE_DAYS)
    return times


def _parsed(text: pd.Series, pattern: str) -> pd.Series:
    return pd.to_datetime(text, format=pattern, errors="coerce").dt.as_unit("us")
