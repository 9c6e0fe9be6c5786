"""Values to text, and text or counts to times, alike in pandas 2 and 3."""

import numpy as np
import pandas as pd

# The calendar repeats after these years and days.
_CYCLE, _CYCLE_DAYS = 400, np.timedelta64(146_097, "D")
# What precedes a year, the year, and what follows it.
_YEAR_FIRST, _YEAR_APART = "^()([1-9][0-9]{3})(.*)$", r"^(|.*?\D)([1-9][0-9]{3})(|\D.*)$"
_FIRST, _LAST = np.datetime64("0001-01-01", "us"), np.datetime64("10000-01-01", "us")


def strings(cells: pd.Series) -> pd.Series:
    """A missing cell is empty. By itself, pandas 2 would spell it `nan`, `None` or `NaT`."""
    text = cells if cells.dtype == "str" else cells.astype(str)
    return text.where(cells.notna(), "") if cells.hasnans else text


def shown_time(time: object) -> str:
    """A timestamp or a row's label, for a message. Midnight is left out."""
    return str(time).removesuffix(" 00:00:00")


def read_times(text: pd.Series, pattern: str) -> pd.Series:
    """NaT for a cell that does not fit `pattern`.

    pandas 2 parses only the years 1677 to 2262. Others come up in an open end such as 9999-12-31,
    and in weighing whether 230101 is a month, so they are read a whole number of cycles away.
    """
    times = _parsed(text, pattern)
    if pattern == "mixed":
        # pandas 3 puts a date that has no year in the year 1.
        times = times.mask((times.dt.year == 1) & ~text.str.contains("0001", na=False))
    if not times.hasnans:
        return times
    around = _YEAR_FIRST if pattern.startswith(("%Y", "ISO8601")) else _YEAR_APART
    parts = text[times.isna()].dropna().str.extract(around).dropna()
    cycles, rest = divmod(parts[1].astype(int) - 1800, _CYCLE)
    if not cycles.any():
        return times
    near = _parsed(parts[0] + (1800 + rest).astype(str) + parts[2], pattern)
    return times.fillna(near.where(near.dt.year == 1800 + rest) + cycles.to_numpy() * _CYCLE_DAYS)


def _parsed(text: pd.Series, pattern: str) -> pd.Series:
    return pd.to_datetime(text, format=pattern, errors="coerce").dt.as_unit("us")


def seconds_after(origin: str, seconds: pd.Series) -> pd.Series:
    """NaT for what is missing, or outside the years 1 to 9999. Fractions are dropped."""
    start = np.datetime64(origin, "us")
    least, most = ((edge - start) / np.timedelta64(1, "s") for edge in (_FIRST, _LAST))
    whole = np.floor(seconds.where(seconds.between(least, most, "left")).to_numpy(float))
    return pd.Series(start + whole.astype("timedelta64[s]"), seconds.index)
