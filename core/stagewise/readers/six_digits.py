"""Dates of six digits: a year and a month, or a day whose year has two digits."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from stagewise.model.errors import InputError
from stagewise.model.notes import remark, warn
from stagewise.readers.frequency import gaps
from stagewise.readers.numeric_dates import disorder, horizon, is_even, past_century
from stagewise.readers.text import read_times

_MM, _DD = "(?:0[1-9]|1[0-2])", r"(?:0[1-9]|[12]\d|3[01])"
_YEAR_FIRST, _MONTHS = "%y%m%d", "%Y%m"
_DAYS = {
    _YEAR_FIRST: rf"\d\d{_MM}{_DD}",
    "%d%m%y": rf"{_DD}{_MM}\d\d",
    "%m%d%y": rf"{_MM}{_DD}\d\d",
}
_ASKED = {"day_first": "%d%m%y", "month_first": "%m%d%y"}


def padded(text: pd.Series) -> pd.Series:
    """With the leading zeros that a spreadsheet drops."""
    return text.mask(text.str.fullmatch(r"\d{3,5}"), text.str.zfill(6))


def spell_days(text: pd.Series) -> bool:
    """Whether these distinct cells are too much like days for prices or a count of days."""
    if len(text) < 4 or not text.str.fullmatch(r"\d{3,6}").all():
        return False
    full = padded(text)
    if not (text.str.len() == 6).any():
        telling = len(text) >= 8 and full.str[:4].nunique() > 1 and text.str.len().max() == 5
        return bool(telling and full.str.fullmatch(_DAYS[_YEAR_FIRST]).all())
    return any(full.str.fullmatch(shape).all() for shape in _DAYS.values())


def as_days(
    text: pd.Series, asked: str | None, where: Callable[[int], str], key: str
) -> pd.Series | None:
    """The days, in the order that is `asked` for or alone is plausible. None if they are months."""
    text = padded(text)
    faults = {p: (~text.str.fullmatch(shape)).sum() for p, shape in _DAYS.items()}
    not_months = (~text.str.fullmatch(rf"(?:1[6-9]|2\d)\d\d{_MM}")).sum()
    if not_months < min(faults.values()):
        return None
    days = {p: past_century(_read(text, p)) for p in _DAYS if faults[p] == min(faults.values())}

    def doubt(*patterns: str) -> InputError:
        shown = [f"{p} ({_read(text[:1], p).dt.strftime('%b %Y')[0]})" for p in patterns]
        return InputError(
            f"{where(0)}: '{text[0]}' can be read in several ways. Set {key}.date_format to "
            f"{' or '.join(shown)}."
        )

    if not_months == min(faults.values()):
        months = _read(text, _MONTHS).dropna()
        # A Thai year is 543 ahead. Up to 2512, it is more likely a month of 2025.
        thai = months.dt.year.between(2513, horizon().year + 543)
        if months.empty or ((months <= horizon()) | thai).all():
            verdict = (
                _are_months(months, days[_YEAR_FIRST].dropna()) if _YEAR_FIRST in days else True
            )
            if verdict is None:
                raise doubt(_MONTHS, _YEAR_FIRST)
            if verdict:
                warn(
                    f"{where(0)}: '{text[0]}' was read as a year and a month. If it is a day, set "
                    f"{key}.date_format={_YEAR_FIRST}.",
                    times=int(_YEAR_FIRST in days and months.dt.year.nunique() == 1),
                )
                return None
    if asked is not None:
        return past_century(_read(text, _ASKED[asked]))
    days = {p: dates for p, dates in days.items() if _is_customary(dates)} or days
    scores = {p: disorder(dates) for p, dates in days.items()}
    best, *others = sorted(scores, key=scores.__getitem__)
    rivals = [p for p in others if scores[p] <= scores[best] + 0.4 and any(days[p] != days[best])]
    if rivals:
        raise doubt(best, *rivals)
    remark(f"Dates such as {text[0]} were read as {best}.")
    return days[best]


def _read(text: pd.Series, pattern: str) -> pd.Series:
    return read_times(text.where(text.str.len() == 6), pattern)


def _are_months(months: pd.Series, days: pd.Series) -> bool | None:
    """Of two readings of cells such as 200601; None if either could be meant."""
    if len(days) < 2 or not is_even(days):
        return True
    steady = len(set(np.diff(np.unique(12 * months.dt.year + months.dt.month)))) == 1
    if set(days) == set(pd.bdate_range(days.min(), days.max())):
        return None if steady and months.dt.year.min() > 2000 else False
    if months.dt.year.nunique() > 1:
        return None if steady and (days.dt.day == 1).all() else steady
    quarters = steady and gaps(np.unique(days.to_numpy())).min() > 1
    closed = (days.dt.day_of_week > 4).any()
    return True if (quarters or closed) and months.dt.year.min() > 2000 else None


def _is_customary(dates: pd.Series) -> bool:
    """Rows that are a month or more apart stand at its start or its end."""
    dates = dates.dropna()
    paces = gaps(np.unique(dates.to_numpy()))
    at_edge = (dates.dt.day <= 3) | (dates.dt.days_in_month - dates.dt.day <= 3)
    return bool(len(paces) and (np.median(paces) < 20 or at_edge.all()))
