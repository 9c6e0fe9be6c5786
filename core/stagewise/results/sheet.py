"""What only a backtest's report has: its tables as text, and the data of its live charts."""

from calendar import month_abbr
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import to_hex

from stagewise.model.arrays import Array
from stagewise.results import backtest
from stagewise.results.canvas import colour_in, wants_log_scale
from stagewise.results.series import Series
from stagewise.results.spans import Unit
from stagewise.results.summary import shown_label

_DRAWDOWNS = 5
# The most days between rows that still give a return for each span, and the return of full colour.
_COARSEST, _VIVID = {"months": 35, "years": 370}, {"months": 0.1, "years": 0.4}


@dataclass(frozen=True)
class Cell:
    text: str = ""
    colour: str = ""

    def __str__(self) -> str:
        return self.text


@dataclass(frozen=True)
class TearSheet:
    years: pd.DataFrame | None
    months: dict[str, pd.DataFrame]
    drawdowns: dict[str, pd.DataFrame]

    @classmethod
    def of(cls, series: Series) -> "TearSheet":
        years, months = _cells(series, "years"), _cells(series, "months")
        names = [shown_label(label, series.benchmark) for label in series.labels]
        falls = zip(names, backtest.falls(series), strict=True)
        return cls(
            years,
            {} if months is None else {name: _by_month(cells) for name, cells in months.items()},
            {name: _drawdowns(fall, series.times) for name, fall in falls},
        )


def _cells(series: Series, unit: Unit) -> pd.DataFrame | None:
    """None if the run has no dates, or its rows are longer than the span."""
    times = series.times
    if not isinstance(times, pd.DatetimeIndex) or times.diff().median().days > _COARSEST[unit]:
        return None

    def cell(value: float, partial: bool) -> Cell:
        if np.isnan(value):
            return Cell()
        strength = round(140 * min(abs(value) / _VIVID[unit], 1))
        colour = f"{'#4393c3' if value > 0 else '#d6604d'}{strength:02x}"
        return Cell(f"{round(value, 3) + 0:.1%}{'*' * bool(partial)}", colour)

    values, partial = backtest.by_span(series, unit)
    columns = {
        shown_label(label, series.benchmark): list(map(cell, values[label], partial[label]))
        for label in series.labels
    }
    return pd.DataFrame(columns, values.index).rename_axis("year")


def _by_month(cells: pd.Series) -> pd.DataFrame:
    years = range(cells.index[0] // 12, cells.index[-1] // 12 + 1)
    rows = [[cells.get(12 * year + month, Cell()) for month in range(12)] for year in years]
    return pd.DataFrame(rows, pd.Index(years, name="year"), month_abbr[1:])


def _drawdowns(fall: Array, times: pd.Index) -> pd.DataFrame:
    worst, dated = backtest.worst_drawdowns(fall, times, _DRAWDOWNS), times.name == "date"
    table = worst[["start", "trough", "recovery"]].astype(str if dated else "Int64")
    table = table.astype(str).where(worst.notna(), "not yet")
    lengths = worst["length"].dt.days if dated else worst["length"]
    table["days" if dated else "periods"] = [f"{length:,}" for length in lengths]
    return table.set_axis(pd.Index([f"{-depth:.2%}" for depth in worst["depth"]], name="depth"))


def chart_data(series: Series) -> dict[str, Any]:
    """What charts.js draws. Times are milliseconds since 1970, or the numbers of periods."""
    times, wealth = series.times, series.wealth[:, 0]
    dated = isinstance(times, pd.DatetimeIndex)
    lines = [
        {
            "name": shown_label(label, series.benchmark),
            "colour": to_hex(colour_in(series, i)),
            "wealth": [float(f"{w:.6g}") if w < 1e6 else round(w) for w in wealth[i].tolist()],
            "fall": (0 - fall).round(5).tolist(),
        }
        for i, (label, fall) in enumerate(zip(series.labels, backtest.falls(series), strict=True))
    ]
    return {
        "times": (times.as_unit("ms").asi8 if dated else times).tolist(),
        "dated": dated,
        "log": wants_log_scale(wealth),
        "lines": lines,
    }
