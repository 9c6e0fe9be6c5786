"""Side data: any figures by date, wide or long."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from stagewise.model.arrays import Array
from stagewise.model.errors import InputError, require
from stagewise.model.settings import FileFormat
from stagewise.readers import zones
from stagewise.readers.date_parts import with_one_date
from stagewise.readers.keys import Keys, date_columns
from stagewise.readers.table import Table, read_table
from stagewise.readers.text import shown_time


def read_dated(source: Any, key: str, form: FileFormat | None = None) -> pd.DataFrame:
    """A file, frame or Series with a row for each date, oldest first. Errors name `key`.

    A long table gets a column for each asset, or for each field and asset if it has several
    fields. One that only lists assets gets 1 where it does.
    """
    if isinstance(source, pd.DataFrame | pd.Series):
        frame = pd.DataFrame(source)
        if isinstance(frame.index, pd.PeriodIndex):
            frame = frame.set_axis(frame.index.end_time.normalize())
        if isinstance(frame.index, pd.DatetimeIndex) and frame.index.is_unique and frame.size:
            require(not frame.index.hasnans, f"{key} has a row with no date. Add it.")
            clock = frame.index.tz_localize(None)
            zones.note(pd.Series(frame.index), pd.Series(clock))
            return frame.set_axis(clock).sort_index()
        source = frame
    table = with_one_date(keyed_table(source, key, form))
    keys = Keys(table, date_columns(table))
    require(keys.dated, f"{key}: {table.name} has no dates. Give it a column or an index of them.")
    require(keys.rest or keys.ticker is not None, f"{key}: {table.name} has only dates. Add data.")
    index = pd.DatetimeIndex(keys.times, name="date")
    if keys.ticker is not None:
        index = pd.MultiIndex.from_arrays([index, np.asarray(keys.tickers)])
    frame = pd.DataFrame(_columns(table, keys.rest) or {0: np.ones(len(table))}, index)
    frame.columns = _headings(table, keys.rest) if keys.rest else ["listed"]
    if not index.is_unique:
        repeats = frame.reset_index(drop=True).assign(_key=index.factorize()[0]).duplicated()
        if (clash := index.duplicated() & ~repeats.to_numpy()).any():
            raise InputError(
                f"{key}: {table.where(int(clash.argmax()))} gives other values for a date that an "
                "earlier row has. Correct the date, or add a column 'asset'."
            )
        frame = frame[~index.duplicated()]
    if keys.ticker is not None:
        frame = (frame if frame.shape[1] > 1 else frame.iloc[:, 0]).unstack()
    return frame.sort_index()


def keyed_table(
    source: Any,
    key: str,
    form: FileFormat | None,
    is_header: Callable[[list[str]], bool] | None = None,
) -> Table:
    """As `read_table`, with `key` in every error."""
    group = key.rpartition(".")[0]
    try:
        return read_table(source, form or FileFormat(), group, key, is_header=is_header)
    except InputError as error:
        raise InputError(str(error) if key in str(error) else f"{key}: {error}") from None


def _headings(table: Table, columns: list[int]) -> pd.Index:
    """Of two rows, the one that tells the columns apart, or else both."""
    lower = pd.Index([table.header[column] for column in columns])
    if lower.is_unique or not table.upper:
        return lower
    upper = pd.Index(table.merged_upper())[columns]
    return upper if upper.is_unique else pd.MultiIndex.from_arrays([upper, lower])


def _columns(table: Table, columns: list[int]) -> dict[int, Array]:
    """Numbers; or text, for a column that has no number."""
    numeric = np.isfinite(table.probe(columns)).sum(axis=0)
    figures = [column for column, some in zip(columns, numeric, strict=True) if some]
    found = dict(zip(figures, table.numbers(figures).T, strict=True))
    for column in set(columns) - set(figures):
        filled = table.filled(column)
        text = np.where(filled, np.array(table.text(column), dtype=object), np.nan)
        found[column] = text if filled.any() else text.astype(float)
    return {column: found[column] for column in columns}


def known_from(dates: Any) -> Array:
    """When rows with these sorted `dates` are known, on a market with several rows a day.

    One that has only a date is known when that day is over. Midnight is a time of day only beside
    other times of the same day, in a file that is mostly of such.
    """
    stamps = np.asarray(dates, dtype="datetime64[us]")
    days = stamps.astype("datetime64[D]")
    midnight, alone = stamps == days, days != np.r_[days[1:], np.datetime64("NaT", "D")]
    late = midnight & (alone | (midnight.mean() > 0.5))
    return np.asarray(np.maximum.accumulate(stamps + late * np.timedelta64(1, "D")))


def known_by(dates: pd.Index, times: Array) -> Array:
    """How many rows with these `dates` are known at each of `times`."""
    intraday = len(np.unique(times.astype("datetime64[D]"))) < len(times)
    stamps = known_from(dates) if intraday else dates.to_numpy("datetime64[s]")
    return np.where(np.isnat(times), 0, np.searchsorted(stamps, times, side="right"))


def require_cover(dates: pd.Index, first: Any, last: Any, key: str) -> None:
    """Rows must be known by `first`, and at `last` be no older than any of them has been."""
    start, end = map(shown_time, dates[[0, -1]])
    first, last = pd.Timestamp(first), pd.Timestamp(last)
    require(
        dates[0] <= first,
        f"{key} does not cover the run: it begins on {start}, after the first decision on "
        f"{first:%Y-%m-%d}. Add earlier rows, raise warmup, or set market.start.",
    )
    require(
        last <= dates[-1] or last - dates[-1] <= max(np.diff(dates), default=pd.Timedelta(0)),
        f"{key} does not cover the run: it ends on {end}, and is needed on {last:%Y-%m-%d}. Add "
        "later rows, or set market.end.",
    )
