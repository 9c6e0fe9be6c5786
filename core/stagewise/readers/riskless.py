"""The return on cash, from a column of the price file or from a file of annual yields."""

from typing import Any

import numpy as np
import pandas as pd

from stagewise.model.arrays import Array
from stagewise.model.errors import InputError, require
from stagewise.model.notes import remark
from stagewise.model.settings import FileFormat
from stagewise.model.world import per_period
from stagewise.readers.panel import Panel, to_panel
from stagewise.readers.series import as_fractions
from stagewise.readers.table import read_table

_STALE_DAYS = 35
_HIGHEST_ANNUAL = 0.3


def from_column(
    panel: Panel, column: str, meaning: str, file: tuple[str, str], periods_per_year: float
) -> tuple[Array, Array]:
    """What cash earns in each period, and the rate known at each time. `file` is the kind and
    units of the other columns."""
    (kind, units), series = file, panel.values[column]
    if meaning == "auto" and kind == "prices":
        require(
            series.min() > 0.5 and series.dropna().is_monotonic_increasing,
            f"market.riskless_column: '{column}' could hold several things. Set "
            "market.riskless_kind to returns (per period), yield (annual fraction), "
            "yield_percent or prices.",
        )
    meaning = kind if meaning == "auto" else meaning
    if meaning.startswith("yield"):
        known = _yields(panel, column, meaning).ffill().to_numpy()
        known = per_period(np.r_[np.nan, known] if kind == "returns" else known, periods_per_year)
        return known[:-1], known
    if meaning == "prices":
        earned = (series / series.shift() - 1).to_numpy()
    else:
        earned = as_fractions(panel, [column], units)[column].to_numpy()
    earned = earned[1:] if kind == "prices" else earned
    usual = (1 + np.nanmedian(earned)) ** periods_per_year - 1
    require(
        abs(usual) < _HIGHEST_ANNUAL,
        f"market.riskless_column: as a return per period, '{column}' comes to {usual:.0%} a year. "
        "If it is an annual yield, set market.riskless_kind=yield or yield_percent.",
    )
    remark(f"Cash earns '{column}', about {usual:.2%} a year. Strategies know its last value.")
    # A period's own return is not known at its start.
    return earned, pd.Series(np.r_[0.0, earned]).ffill().to_numpy()


def from_file(
    source: Any, meaning: str, dates: Array | None, periods_per_year: float, form: FileFormat
) -> tuple[Array, Array]:
    """As `from_column`. Each period earns the last yield quoted by its start."""
    table = read_table(
        source, FileFormat(date_format=form.date_format), "market", "market.riskless"
    )
    panel = to_panel([table], None, None)
    require(
        panel.values.shape[1] == 1, f"market.riskless: {table.name} must have one yield column."
    )
    if dates is None or not panel.dated:
        raise InputError("market.riskless: a file of yields needs dates, and so do the prices.")
    quotes = _yields(panel, panel.values.columns[0], meaning).dropna()
    times, quoted = dates.copy(), quotes.index.to_numpy()
    if np.isnat(times[0]):
        times[0] = times[1] - np.timedelta64(round(365 / periods_per_year), "D")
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
            series.abs().max() < 1,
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
