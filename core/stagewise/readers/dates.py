"""Dates as people write them, and how often they recur."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from stagewise.model.arrays import Array
from stagewise.model.errors import InputError
from stagewise.model.notes import remark

DATE_WORDS = (
    *("date", "dates", "datum", "fecha", "data", "datetime", "timestamp", "observationdate"),
    *("tradedate", "time", "day", "week", "month", "quarter", "year", "period", "t"),
)
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
LOOKS_DATED = (
    r"(?i)\d{1,4}[-/.]\d{1,2}[-/.](?:\d{4}|\d{1,2})(?:[ T,].*)?|\d{4}[-/]\d{1,2}|\d{1,2}[-/]\d{4}"
    rf"|\d{{4}}[ -]?[QM]\d\d?|\d{{4}}年.*|(?:.*[\d ,.-])?{_MONTH}[ ,./'-]*\d.*"
)
COMPACT_DATE = r"(?:1[6-9]|2[01])\d\d(?:(?:0[1-9]|1[0-2])(?:[0-3]\d)?)?"

_ZONE = r"(:\d\d(?:\.\d+)?(?: ?[AP]M)?) ?(?:Z|(?:UTC|GMT)?[+-]\d\d(?::?\d\d)?|[A-Z]{3,4})$"
_NUMERIC = r"^(\d{1,2})[-/.](\d{1,2})[-/.](\d{4}|\d\d)((?:[ T,].*)?)$"
# A month, quarter or year is dated at its end, when its price or return is known.
_SPANS = (
    (r"\d{4}", "%Y", "Y"),
    (r"\d{6}", "%Y%m", "M"),
    (r"\d{4}-\d\d?", "%Y-%m", "M"),
    (r"\d\d?-\d{4}", "%m-%Y", "M"),
    (r"\d{4}M\d\d?", "%YM%m", "M"),
    (r"[A-Za-z]{3}-\d\d", "%b-%y", "M"),
    (r"[A-Za-z]{3}-\d{4}", "%b-%Y", "M"),
    (r"[A-Za-z]{4,9}-\d{4}|May-\d{4}", "%B-%Y", "M"),
)
_FREQUENCIES = {
    "weekly": (5, 9, 52),
    "fortnightly": (12, 16, 26),
    "monthly": (27, 33, 12),
    "quarterly": (85, 97, 4),
    "half-yearly": (175, 190, 2),
    "yearly": (355, 375, 1),
}


def parse_dates(
    cells: pd.Series, date_format: str | None, where: Callable[[int], str], key: str
) -> Array:
    """Local clock times: a time zone is dropped, not converted, so a day's bar keeps its day."""
    cells = cells.reset_index(drop=True)
    if pd.api.types.is_datetime64_any_dtype(cells):
        dates = cells.dt.tz_localize(None)
    else:
        codes, text = pd.factorize(cells.astype(str).fillna(""))
        text = pd.Series(text).str.strip().str.replace(_ZONE, r"\1", regex=True)
        parsed = _parse(text, date_format, lambda i: where(int((codes == i).argmax())), key)
        dates = parsed.iloc[codes].reset_index(drop=True)
    if (bad := dates.isna()).any():
        raise InputError(
            f"{where(bad.idxmax())}: '{cells[bad.idxmax()]}' is not a date like the others. "
            f"Correct it, or set {key}.date_format to a pattern such as %d.%m.%Y."
        )
    return np.asarray(dates.to_numpy(dtype="datetime64[s]"))


def _parse(
    text: pd.Series, date_format: str | None, where: Callable[[int], str], key: str
) -> pd.Series:
    def mostly(pattern: str, cells: pd.Series = text) -> bool:
        return bool(cells.str.fullmatch(pattern).mean() > 0.5)

    def read(cells: pd.Series, pattern: str) -> pd.Series:
        return pd.to_datetime(cells, format=pattern, errors="coerce")

    if date_format not in (None, "day_first", "month_first"):
        try:
            return read(text, str(date_format))
        except ValueError as error:
            raise InputError(f"{key}.date_format: {error}.") from None
    if mostly(_NUMERIC):
        return _day_and_month(text, date_format, where, key)
    if mostly(r"\d{4}[ -]?Q[1-4]"):
        months = text.str[:4] + text.str[-1].map({"1": "03", "2": "06", "3": "09", "4": "12"})
        return read(months, "%Y%m") + pd.offsets.MonthEnd(0)
    dashed = text.str.replace("[/ .]", "-", regex=True)
    for pattern, spelled, span in _SPANS:
        if dashed.str.fullmatch(pattern).all() or (span == "M" and mostly(pattern, dashed)):
            ends = read(dashed, spelled).dt.to_period(span).dt.end_time.dt.normalize()
            return _past_century(ends) if "%y" in spelled else ends
    if mostly(r"\d{5}(?:\.\d+)?"):
        days = pd.to_numeric(text, errors="coerce")
        return pd.to_datetime(days, unit="D", origin="1899-12-30")  # a spreadsheet's day count
    if mostly(r"\d{9,10}|\d{12,13}"):
        count = pd.to_numeric(text, errors="coerce")
        return pd.to_datetime(count, unit="s" if count.max() < 1e11 else "ms")
    if mostly(rf"(?i).*{_MONTH}.*"):
        dates = read(text.where(text.str.contains(f"(?i){_MONTH}")), "mixed")
        return dates if mostly(r".*\d{4}.*") else _past_century(dates)
    tidy = text.str.replace(r"^(\d{4})[/.年](\d\d?)[/.月](\d\d?)日?", r"\1-\2-\3", regex=True)
    return read(tidy.where(tidy.str.match(r"\d{4}-\d\d?-\d|\d{8}")), "ISO8601")


def _past_century(dates: pd.Series) -> pd.Series:
    """Two-digit years are in the past."""
    return dates.where(dates <= pd.Timestamp.now() + pd.DateOffset(years=1), dates - _CENTURY)


_CENTURY = pd.DateOffset(years=100)


def _day_and_month(
    text: pd.Series, asked: str | None, where: Callable[[int], str], key: str
) -> pd.Series:
    parts = text.str.extract(_NUMERIC)
    short = parts[2].str.len() == 2
    year, clock = parts[2].mask(short, "20" + parts[2]), parts[3].str.lstrip("T, ")
    readings = {}
    for name, (month, day) in {"day_first": (1, 0), "month_first": (0, 1)}.items():
        spelled = year + "-" + parts[month].str.zfill(2) + "-" + parts[day].str.zfill(2)
        dates = pd.to_datetime(spelled, format="%Y-%m-%d", errors="coerce")
        if clock.str.len().max():
            dates = pd.to_datetime(dates.astype(str) + " " + clock, format="mixed", errors="coerce")
        readings[name] = dates.mask(short, _past_century(dates))
    first, second = readings.values()
    if asked is not None:
        return readings[asked]
    if first.isna().any() or second.isna().any() or first.equals(second):
        return min(first, second, key=lambda dates: dates.isna().sum())
    # Dotted dates are day-first wherever they are used.
    even = ["day_first"] if "." in text[0][:3] else [n for n in readings if _even(readings[n])]
    if len(even) != 1:
        row = (first != second).idxmax()
        raise InputError(
            f"{where(row)}: '{text[row]}' could be day-first or month-first. "
            f"Set {key}.date_format=day_first or month_first."
        )
    remark(f"Dates such as {text[0]} could be read two ways; {even[0]} is the one that fits.")
    return readings[even[0]]


def _gaps(dates: Array) -> Array:
    return np.asarray(np.diff(np.unique(dates)) / np.timedelta64(1, "D"))


def _even(dates: pd.Series) -> bool:
    gaps = _gaps(dates.to_numpy())
    return len(gaps) > 0 and bool(gaps.max() <= 1.2 * np.median(gaps) + 4)


def frequency(dates: Array) -> tuple[str, float] | None:
    """Its name and the periods in a year, or None if it is none of the usual ones."""
    gaps = _gaps(dates)
    if not len(gaps):
        return None
    usual = np.median(gaps)
    if 0.9 <= usual <= 4:
        weekends = np.mean(pd.DatetimeIndex(dates).day_of_week >= 5)
        return (
            ("daily, weekends too", 365) if weekends > 0.24 and len(dates) > 13 else ("daily", 252)
        )
    return next(
        ((n, f) for n, (low, high, f) in _FREQUENCIES.items() if low <= usual <= high), None
    )
