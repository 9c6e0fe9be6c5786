"""Dates in figures alone: the order of their parts, and years of other eras."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from stagewise.model.errors import InputError
from stagewise.model.notes import remark, warn
from stagewise.readers.frequency import gaps
from stagewise.readers.text import read_times

NUMERIC = r"^(\d{1,2})[-/.] ?(\d{1,2})[-/.] ?(\d{4}|\d\d)\.?(?:[ ,]+\D*)?$"
COMPACT_IN_ERA = r"(?:25\d\d|1[01]\d)(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])"
_CENTURY = pd.DateOffset(years=100)
# Each era's year within a date, a year that only it can have, and what makes it a common year.
_ERAS = {
    "Thai": (r"(?<!\d)2[45]\d\d(?=\D|$|[01]\d(?:[0-3]\d)?$)", r"^(?:.*\D)?25\d\d", -543),
    "Taiwanese": (
        r"^\d{2,3}(?=[-/.年]\d\d?(?:[-/.月]|$)|[01]\d[0-3]\d$)",
        r"^1[0-4]\d(?:[-/.年]\d|[01]\d[0-3]\d$)",
        1911,
    ),
}


def in_common_era(text: pd.Series) -> pd.Series:
    """2567 in Thailand and 113 in Taiwan are 2024."""
    for era, (year, telling, shift) in _ERAS.items():
        if text.str.contains(telling).any() and text.astype(object).str.contains(year).mean() > 0.9:
            remark(f"Dates such as {text.iloc[0]} were read as having {era} years.")
            return text.str.replace(year, lambda m, by=shift: str(int(m[0]) + by), n=1, regex=True)
    return text


def horizon() -> pd.Timestamp:
    """The latest date that an observation can plausibly have."""
    return pd.Timestamp.now() + pd.DateOffset(years=1)


def past_century(dates: pd.Series) -> pd.Series:
    """Two-digit years are in the past."""
    return dates.where(dates <= horizon(), dates - _CENTURY)


def in_order(
    text: pd.Series, asked: str | None, where: Callable[[int], str], key: str
) -> pd.Series:
    """Dates that match `NUMERIC`, in the order that is `asked` for or else in the one that fits."""
    parts = text.str.extract(NUMERIC)
    readings = {"day_first": _dates(parts, 2, 1, 0), "month_first": _dates(parts, 2, 0, 1)}
    if asked is not None:
        return readings[asked]
    first, second = readings.values()
    if (parts[[0, 2]].dropna().map(len) == 2).all(axis=None):
        dates = _dates(parts, 0, 1, 2)
        if _year_leads(dates, [first, second], text[0], where(0), key):
            remark(f"Dates such as {text[0]} were read as year, month and day.")
            return dates
    if first.isna().any() or second.isna().any() or first.equals(second):
        return min(first, second, key=lambda dates: dates.isna().sum())
    # Dotted dates are day-first wherever they are used.
    even = ["day_first"] if "." in text[0][:3] else [n for n in readings if is_even(readings[n])]
    if len(even) != 1:
        row = (first != second).idxmax()
        raise InputError(
            f"{where(row)}: '{text[row]}' could be day-first or month-first. "
            f"Set {key}.date_format=day_first or month_first."
        )
    remark(f"Dates such as {text[0]} could be read two ways; {even[0]} is the one that fits.")
    return readings[even[0]]


def _dates(parts: pd.DataFrame, year: int, month: int, day: int) -> pd.Series:
    short = parts[year].str.len() == 2
    years = parts[year].mask(short, "20" + parts[year])
    spelled = years + "-" + parts[month].str.zfill(2) + "-" + parts[day].str.zfill(2)
    dates = read_times(spelled, "%Y-%m-%d")
    return dates.mask(short, past_century(dates))


def is_even(dates: pd.Series) -> bool:
    days = gaps(np.unique(dates.to_numpy()))
    return len(days) > 0 and bool(days.max() <= 1.2 * np.median(days) + 4)


def disorder(dates: pd.Series) -> float:
    """Near 0 for dates that run one way at an even pace. Misread ones leap and turn back."""
    steps = gaps(dates.dropna().drop_duplicates().to_numpy())
    if not len(steps):
        return np.inf
    paces = np.log(gaps(np.unique(dates.dropna().to_numpy())))
    turns = min(np.mean(steps > 0), np.mean(steps < 0))
    leaps = np.log(np.abs(steps).sum() / np.exp(paces).sum())
    return float(np.abs(paces - np.median(paces)).mean() + turns + leaps + 5 * dates.isna().mean())


def _year_leads(dates: pd.Series, others: list[pd.Series], cell: str, place: str, key: str) -> bool:
    """Whether `dates`, which are read with the year first, fit better than the `others`."""
    rival = min(others, key=lambda other: (other.isna().sum(), disorder(other)))
    if dates.isna().sum() > rival.isna().sum() or dates.count() < 2 or dates.equals(rival):
        return False
    if rival.count() < 2 or abs(lead := disorder(rival) - disorder(dates)) > 0.4:
        return rival.count() < 2 or lead > 0
    # Rows that are a month or more apart mostly stand at its start or its end.
    edges = [((x.dt.day == 1) | (x.dt.day > 25)).all() for x in (dates, rival)]
    paces = [np.median(gaps(np.unique(x.dropna().to_numpy()))) for x in (dates, rival)]
    if edges[1] or (edges[0] and paces[0] > 20):
        return not edges[1]
    mark = cell[2]
    remedy = f"{key}.date_format=%y{mark}%m{mark}%d"
    if paces[1] > 10 * paces[0]:
        raise InputError(
            f"{place}: '{cell}' could begin or end with its year. Set {remedy}, or else day_first "
            "or month_first."
        )
    warn(
        f"{place}: '{cell}' was read as ending with its year. If it begins with it, set {remedy}.",
        times=int(lead > -0.05),
    )
    return False
