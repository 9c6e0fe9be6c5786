"""The rows from `market.start` to `market.end`."""

import re
from contextlib import suppress
from datetime import date, datetime

import pandas as pd

from stagewise.model.errors import InputError
from stagewise.model.notes import warn
from stagewise.readers.dates import parse_dates
from stagewise.readers.numeric_dates import NUMERIC
from stagewise.readers.text import shown_time

Bound = str | int | date | None


def rows_between(index: pd.Index, start: Bound, end: Bound, date_format: str | None) -> slice:
    """A day, a month or a year runs to its end. `index` is sorted."""
    return slice(
        None if start is None else _place(index, start, "market.start", date_format)[0],
        None if end is None else _place(index, end, "market.end", date_format)[1],
    )


def _place(index: pd.Index, given: Bound, key: str, date_format: str | None) -> tuple[int, int]:
    """How many rows come before `given`, and how many before its end."""
    dated = isinstance(index, pd.DatetimeIndex)
    # A time zone is dropped, as it is in the file.
    text = shown_time(given.replace(tzinfo=None) if isinstance(given, datetime) else given).strip()
    try:
        if dated:
            # Unlike a timestamp in pandas 2, a period can be in any year, as an open end is.
            span = _span(text, index, key, date_format)
            labels, label = index.to_period(span.freq).asi8, span.ordinal
        else:
            labels, label = index.to_numpy(), int(text)
    except (ValueError, OverflowError):
        raise InputError(
            f"{key} is '{text}'. Give a date such as 2020-01-31, a month or a year."
            if dated
            else f"{key} is '{text}', but the file has no dates. Give a row's label, from "
            f"{index[0]} to {index[-1]}."
        ) from None
    return int(labels.searchsorted(label)), int(labels.searchsorted(label, "right"))


def _span(text: str, index: pd.DatetimeIndex, key: str, date_format: str | None) -> pd.Period:
    if re.fullmatch(r"(?:1[6-9]|20)\d\d(?:0[1-9]|1[0-2])", text):
        return _month_or_day(text, index, key)
    if numeric := re.fullmatch(NUMERIC, text):
        with suppress(InputError):
            return pd.Period(str(parse_dates(pd.Series([text]), date_format, str, key)[0]), "D")
    span = pd.Period(text)
    if span is pd.NaT:
        raise ValueError(text)
    _warn_of_guess(key, text, span, times=int(bool(numeric)))
    return span


def _month_or_day(text: str, index: pd.DatetimeIndex, key: str) -> pd.Period:
    """200206 is June 2002, unless the file has only the 6th of February 2020."""
    month = pd.Period(f"{text[:4]}-{text[4:]}")
    day = pd.to_datetime(text, format="%y%m%d", errors="coerce")
    has_month = index[0].to_period("M") <= month <= index[-1].to_period("M")
    has_day = index[0].normalize() <= day <= index[-1]
    _warn_of_guess(key, text, month, times=int(has_month and has_day))
    return day.to_period("D") if has_day and not has_month else month


def _warn_of_guess(key: str, text: str, span: pd.Period, times: int) -> None:
    warn(f"{key}={text} was read as {span}. To be sure, write it like 2020-01-31.", times)
