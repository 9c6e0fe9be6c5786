"""The return on cash, from a column of the price file or from a file of its own."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from stagewise.model.arrays import Array
from stagewise.model.errors import InputError, require
from stagewise.model.notes import remark
from stagewise.model.settings import FileFormat
from stagewise.model.world import per_period
from stagewise.readers.account import from_account
from stagewise.readers.panel import Panel, to_panel
from stagewise.readers.series import as_fractions
from stagewise.readers.table import read_table

_STALE_DAYS = 35
_HIGHEST_ANNUAL = 0.3


@dataclass(frozen=True, eq=False)
class Column:
    """The column of a price file that is about cash."""

    panel: Panel
    name: str
    rows: Array
    """The positions of the rows that are periods."""
    holidays: Array
    """Which of them fall on a day when some market is closed, as that of cash may be."""


def from_column(
    cash: Column, meaning: str, file: tuple[str, str], periods_per_year: float
) -> tuple[Array, Array]:
    """What cash earns in each period, and the rate known at each time. `file` is the kind and
    units of the other columns."""
    (kind, units), column, span = file, cash.name, slice(cash.rows[0], cash.rows[-1] + 1)
    panel = replace(cash.panel, values=cash.panel.values[[column]].iloc[span])
    series, rows = panel.values[column], cash.rows - cash.rows[0]
    require(
        series.count(),
        f"market.riskless_column: '{column}' has no values on the rows that are used. Add them, or "
        "give market.riskless in its place.",
    )
    if meaning == "auto" and kind == "prices":
        require(
            series.min() > 0.5 and series.dropna().is_monotonic_increasing,
            f"market.riskless_column: '{column}' could hold several things. Set "
            "market.riskless_kind to returns (per period), yield (annual fraction), "
            "yield_percent or prices.",
        )
    meaning = kind if meaning == "auto" else meaning
    if meaning.startswith("yield"):
        known = _yields(panel, column, meaning).ffill().to_numpy()[rows]
        if kind == "returns":
            # The first period starts on the row before, if the file has one.
            earlier = replace(cash.panel, values=cash.panel.values[[column]].iloc[: span.stop])
            quotes = np.r_[np.nan, _yields(earlier, column, meaning).to_numpy()]
            known = np.r_[quotes[span.start], known]
        known = per_period(known, periods_per_year)
        return known[:-1], known
    resting = cash.holidays & series.isna().to_numpy()[rows]
    quoted = rows[~resting]
    if meaning == "prices":
        levels = series.to_numpy()[quoted]
        steps = levels / np.r_[np.nan, levels[:-1]] - 1
    else:
        steps = _compounded(as_fractions(panel, [column], units)[column].to_numpy(), quoted)
    earned, last = np.zeros(len(rows)), np.full(len(rows), np.nan)
    # Where cash has fewer days than the rows, each of its returns is for more than one row.
    share = len(quoted) / len(rows)
    earned[~resting], last[~resting] = steps, steps if share == 1 else (1 + steps) ** share - 1
    earned, last = (earned[1:], last[1:]) if kind == "prices" else (earned, last)
    usual = (1 + np.nanmedian(last)) ** periods_per_year - 1
    require(
        abs(usual) < _HIGHEST_ANNUAL,
        f"market.riskless_column: as a return per period, '{column}' comes to {usual:.0%} a year. "
        "If it is an annual yield, set market.riskless_kind=yield or yield_percent.",
    )
    remark(f"Cash earns '{column}', about {usual:.2%} a year. Strategies know its last value.")
    # A period's own return is not known at its start.
    return earned, pd.Series(np.r_[0.0, last]).ffill().to_numpy()


def _compounded(returns: Array, rows: Array) -> Array:
    """The return of each of `rows`, with those of the other rows since the one before it."""
    if len(rows) in (0, len(returns)):
        return returns[: len(rows)]
    growth = np.nancumprod(1 + returns)[rows]
    return np.where(np.isnan(returns[rows]), np.nan, growth / np.r_[1.0, growth[:-1]] - 1)


def from_file(
    source: Any, meaning: str, dates: Array | None, periods_per_year: float, form: FileFormat
) -> tuple[Array, Array]:
    """As `from_column`. A period earns the last yield quoted by its start, or else what the
    file's prices or returns gain between its two dates."""
    table = read_table(source, form, "market", "market.riskless", secondary=True)
    panel = to_panel([table], None, None)
    require(
        panel.values.shape[1] == 1,
        f"market.riskless: {table.name} must have one yield column. Save the one to use, with "
        "the dates, as a file of its own.",
    )
    if dates is None or not panel.dated:
        raise InputError(
            "market.riskless: a file of yields needs dates, and so do the prices. Add them, or "
            "give one annual rate."
        )
    times, column = dates.copy(), panel.values.columns[0]
    require(panel.values[column].count(), f"market.riskless: {table.name} has no values. Add them.")
    if np.isnat(times[0]):
        times[0] = times[1] - np.timedelta64(round(365 / periods_per_year), "D")
    if meaning in ("prices", "returns"):
        return from_account(panel, meaning, times, periods_per_year)
    quotes = _yields(panel, column, meaning).dropna()
    quoted = quotes.index.to_numpy()
    latest = np.searchsorted(quoted, times, side="right") - 1
    spacing = np.diff(quoted).max() if len(quoted) > 1 else np.timedelta64(0, "D")
    stale = times - quoted[-1] > max(spacing, np.timedelta64(_STALE_DAYS, "D"))
    annual = np.where((latest < 0) | stale, np.nan, quotes.to_numpy()[latest])
    remark(
        f"Cash earns the yields of {table.name}, {quotes.min():.2%} to {quotes.max():.2%} a year."
    )
    known = per_period(annual, periods_per_year)
    return known[:-1], known


def _yields(panel: Panel, column: str, meaning: str) -> pd.Series:
    series = panel.values[column]
    if panel.percent[column] or meaning == "yield":
        require(
            panel.percent[column] or series.abs().max() < 1,
            f"market.riskless_kind: '{column}' reaches {series.max():.0%} a year. "
            "If it is in percent, set market.riskless_kind=yield_percent.",
        )
        return series
    require(
        meaning == "yield_percent" or series.abs().max() > _HIGHEST_ANNUAL,
        f"market.riskless: the yields in '{column}' could be fractions or percent. "
        "Set market.riskless_kind=yield or yield_percent.",
    )
    return series / 100
