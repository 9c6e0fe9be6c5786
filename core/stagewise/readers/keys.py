"""The columns that say when a row was observed and, in a long table, of which asset."""

import re
import unicodedata
from collections import Counter
from functools import cached_property

import numpy as np
import pandas as pd

from stagewise.model.arrays import Array
from stagewise.model.errors import InputError, require
from stagewise.readers.cells import CLOCK, LOOKS_NUMERIC, MISSING, are_dates
from stagewise.readers.dates import COMPACT_DATE
from stagewise.readers.future import check_future
from stagewise.readers.headings import ASSET_WORDS, TIME_WORDS, role, word
from stagewise.readers.numeric_dates import COMPACT_IN_ERA
from stagewise.readers.six_digits import spell_days
from stagewise.readers.table import Table
from stagewise.readers.text import strings

_UNITS = {"day": 252.0, "week": 52.0, "month": 12.0, "quarter": 4.0, "year": 1.0}
_UNTITLED = ("", "unnamed0", "index", "t")
_PROBED = 24


def date_columns(table: Table, most: int = _PROBED) -> dict[int, float]:
    """Among the first columns, those whose filled cells are mostly dates, each with the share of
    all its cells that are."""
    text = table.cells.iloc[:200, :most].select_dtypes(exclude="number")
    if text.empty:
        return {}
    cells = pd.concat([strings(text[c]) for c in text], ignore_index=True)
    cells = cells.str.strip()
    filled, fit = (
        np.asarray(test).reshape(text.shape[1], -1).mean(axis=1)
        for test in (~cells.str.lower().isin(MISSING), are_dates(cells))
    )
    return {c: share for c, share, some in zip(text, fit, filled, strict=True) if share > some / 2}


class Keys:
    """A table's columns of time and of asset, and the `rest`."""

    def __init__(self, table: Table, dates: dict[int, float]) -> None:
        self._table = table
        self.time, self.dated = self._time_column([c for c in dates if dates[c] > 0.5])
        self._clock = self._clock_column() if self.dated else None
        self.timing = [c for c in (self.time, self._clock) if c is not None]
        rest = [c for c in range(len(table.header)) if c not in self.timing]
        if rest and rest[0] == 0 and word(table.header[0]) in _UNTITLED and self._counts(0):
            rest = rest[1:]
        self._timed = False
        self.ticker = self._ticker_column([c for c in rest if c not in dates])
        if self.ticker is not None:
            require(
                self.time is not None,
                f"{table.name} has tickers but no column of dates. Add one, or give each asset a "
                "column of its own.",
            )
            rest = [
                c for c in rest if c != self.ticker and word(table.header[c]) not in ASSET_WORDS
            ]
        self.rest = rest

    @property
    def periods_per_year(self) -> float | None:
        """If an undated table counts its rows in weeks or the like."""
        counted = not self.dated and self.time is not None
        return _UNITS.get(word(self._table.header[self.time or 0])) if counted else None

    @cached_property
    def times(self) -> Array:
        if self.time is None:
            return np.arange(len(self._table))
        if not self.dated:
            return np.array(self._table.text(self.time), dtype=int)
        dates = self._table.dates(self.time)
        check_future(self._table, self.time, dates)
        return dates + self._time_of_day() if self._timed else dates

    @cached_property
    def tickers(self) -> pd.Categorical:
        """Each row's asset. Names that differ only in case are one, spelled the commonest way."""
        assert self.ticker is not None
        codes, names = self._table.labels(self.ticker)
        counts = Counter[str]()
        for name, count in zip(names, np.bincount(codes), strict=True):
            counts[name] += count
        folded = {name: unicodedata.normalize("NFKC", name).casefold() for name in counts}
        usual = {folded[name]: name for name, _ in reversed(counts.most_common())}
        merged, assets = pd.factorize(np.array([usual[folded[name]] for name in names]))
        if "" in assets:
            row = int((assets[merged[codes]] == "").argmax())
            raise InputError(f"{self._table.where(row)} names no asset. Add it.")
        return pd.Categorical.from_codes(merged[codes], assets.tolist())

    @cached_property
    def order(self) -> Array:
        """The rows by asset, and oldest first."""
        by_asset = () if self.ticker is None else (self.tickers.codes,)
        return np.lexsort((self.times, *by_asset))

    def _time_column(self, dates: list[int]) -> tuple[int | None, bool]:
        """The column of dates, or one that only counts the rows."""
        table = self._table
        if len(dates) > 1:
            # A date of issue or of download is the same on many rows.
            variety = {column: table.cells[column].nunique() for column in dates}
            return next(c for c in dates if variety[c] > max(variety.values()) / 2), True
        if dates:
            return dates[0], True
        named = table.find(TIME_WORDS)
        for column in [named] if named is not None else range(min(len(table.header), 3)):
            codes, labels = table.labels(column)
            text, heading = pd.Series(labels), word(table.header[column])
            titled = named is not None or (column == 0 and heading in _UNTITLED)
            shortest = text.str.len().min()
            if text.str.fullmatch(COMPACT_DATE).all() and (
                titled or shortest > (7 if column else 4)
            ):
                return column, True
            if column == 0 and len(text) > 3 and self._are_years_or_days(text):
                return column, True
            if role(table.header[column]) is None and spell_days(text):
                return column, True
            if column and not titled:
                continue
            if self._counts(column) and (
                titled or (text.astype(int).min() <= 1 and len(codes) > 3)
            ):
                return column, False
            if named is not None or not heading or are_serial_dates(text):
                return column, True
        return None, False

    def _are_years_or_days(self, text: pd.Series) -> bool:
        """Whether the first column has one year after another, or days of another era."""
        years = text.str.fullmatch(r"(?:1[89]|20)\d\d").all() and self._counts(0)
        return len(self._table.header) > 1 and (years or text.str.fullmatch(COMPACT_IN_ERA).all())

    def _counts(self, column: int) -> bool:
        """Whether the column only numbers the rows."""
        text = pd.Series(self._table.labels(column)[1])
        if not text.str.fullmatch(r"\d+").all():
            return False
        count = np.unique(text.astype(float))
        return bool((np.diff(count) == 1).all() and (count[0] < 10_000))

    def _clock_column(self) -> int | None:
        """The time of day, beside the dates: `15:35`, or `153500` under a heading that says so."""
        table = self._table
        beside = enumerate(table.cells.iloc[len(table) // 2, : (self.time or 0) + 4])
        found = [column for column, cell in beside if re.fullmatch(CLOCK, str(cell).strip())]
        named = table.find(["time", "hour"])
        if found or named in (None, self.time):
            return next((c for c in found if c != self.time), None)
        assert named is not None
        return named if all(re.fullmatch(r"\d{1,6}", x) for x in table.labels(named)[1]) else None

    def _time_of_day(self) -> Array:
        assert self._clock is not None
        codes, labels = self._table.labels(self._clock)
        text = pd.Series(labels)
        if text.str.isdigit().all():
            digits = max(2, 2 * -(-text.str.len().max() // 2))
            text = (
                text.str.zfill(digits).str.ljust(6, "0").str.replace(r"(..)\B", r"\1:", regex=True)
            )
        times = pd.to_datetime("2000-01-01 " + text, format="mixed", errors="coerce")
        if (bad := (times.isna() | (text == "")).to_numpy()[codes]).any():
            where = self._table.where(int(bad.argmax()), self._clock)
            raise InputError(f"{where} is not a time of day. Write it like 15:35.")
        return np.asarray((times - times.dt.normalize()).to_numpy("timedelta64[s]")[codes])

    def _ticker_column(self, rest: list[int]) -> int | None:
        """The column that tells rows of one time apart, or else one that is headed like a ticker.

        The time of day counts only where the date and the asset leave rows alike.
        """
        table = self._table
        if self.time is None:
            return next((c for c in rest if self._names_assets(c, 0.0)), None)
        when = pd.factorize(table.cells[self.time], use_na_sentinel=False)[0]
        for timed in (False, True) if self._clock is not None else (False,):
            if timed:
                clock = table.labels(self._clock or 0)[0]
                when, self._timed = paired(when, clock), True
            repeats = 1 - (when.max() + 1) / len(table)
            named = [c for c in rest if self._names_assets(c, repeats)]
            if not repeats:
                return next(iter(named), None)
            if table.upper and repeats < 0.2:
                continue
            others = [c for c in rest[:_PROBED] if c not in named]
            for column in (*named, *(c for c in others if self._could_identify(c, repeats))):
                if self._separates(column, when):
                    return column
        return next(iter(named), None)

    def _names_assets(self, column: int, repeats: float) -> bool:
        table = self._table
        heading = word(table.header[column])
        if heading not in ASSET_WORDS or (table.upper and repeats < 0.2):
            return False
        # A wide table can have an asset called "stock"; its cells are prices.
        figures = strings(table.cells[column].head(200)).str.fullmatch(r"[\d.,%+eE -]*")
        return bool(figures.mean() < 0.5 or (repeats > 0.2 and heading not in ("stock", "asset")))

    def _could_identify(self, column: int, repeats: float) -> bool:
        """Names or whole numbers that recur: on many dates, or else each in one run of rows."""
        table = self._table
        head = strings(table.cells[column].head(200)).str.strip()
        numeric = head.str.fullmatch(LOOKS_NUMERIC)
        if role(table.header[column]) not in (None, "other") or (
            numeric.all() and (repeats < 0.2 or not head.str.fullmatch(r"\d+(?:\.0)?").all())
        ):
            return False
        codes, names = table.labels(column)
        in_runs = np.count_nonzero(np.diff(codes)) < len(names) and np.bincount(codes).min() > 1
        return len(names) <= len(codes) / 2 and "" not in names and bool(repeats >= 0.2 or in_runs)

    def _separates(self, column: int, when: Array) -> bool:
        """Whether a time and this column identify a row, but for the odd repeated one."""
        pairs = paired(when, self._table.labels(column)[0]).max() + 1
        return bool(len(when) - pairs <= 0.1 * (len(when) - when.max() - 1))


def paired(one: Array, other: Array) -> Array:
    """A code for each pair of codes, in order of appearance."""
    return np.asarray(pd.factorize(one.astype(np.int64) * len(one) + other)[0])


def are_serial_dates(text: pd.Series) -> bool:
    """Whether whole numbers advance as a Unix clock or a spreadsheet's count of days does."""
    if len(text) < 4 or not text.str.fullmatch(r"\d{5}|1\d{9}|\d{12,13}").all():
        return False
    steps = np.diff(text.astype("int64").to_numpy())
    steps = steps * np.sign(steps[0])
    if len(text[0]) > 5:
        return bool((steps > 0).all() and np.median(steps) % 60 == 0)
    return any(((low <= steps) & (steps <= high)).all() for low, high in ((1, 5), (7, 7), (28, 33)))
