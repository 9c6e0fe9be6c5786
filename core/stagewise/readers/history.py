"""A price or return file as a `History`."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from datetime import date, datetime
from typing import Any, Literal

import numpy as np
import pandas as pd

from stagewise.model.arrays import Array
from stagewise.model.errors import require
from stagewise.model.notes import remark, warn
from stagewise.model.settings import FileFormat
from stagewise.model.world import History, per_period
from stagewise.readers import riskless, series
from stagewise.readers.actions import AdjustedFor
from stagewise.readers.bounds import rows_between
from stagewise.readers.calendar import Calendar, periods_among
from stagewise.readers.closures import Closures, find_closures
from stagewise.readers.fields import match_name
from stagewise.readers.frequency import spacing
from stagewise.readers.headings import word
from stagewise.readers.panel import Panel, to_panel
from stagewise.readers.sheets import read_series
from stagewise.readers.stamps import aligned
from stagewise.readers.summary import describe
from stagewise.readers.text import shown_time
from stagewise.readers.typos import warn_of_typos


@dataclass
class HistoryFile(FileFormat):
    """The config keys of any market that reads a file of prices or returns."""

    path: Any = None
    """A file, folder, pattern or archive. From Python, also a DataFrame."""
    kind: Literal["auto", "prices", "returns"] = "auto"
    """What the numbers are."""
    units: Literal["auto", "fraction", "percent", "gross"] = "auto"
    """How returns are written: 0.05, 5 or 1.05."""
    assets: list[str] | None = None
    """The assets to read. Default: all."""
    column: str | None = None
    """The field to read where each asset has several. Default: adjusted close, else close."""
    start: str | int | datetime | date | None = None
    """The first date to keep, or row label if there are no dates."""
    end: str | int | datetime | date | None = None
    """The last date to keep; `2020` runs to the end of that year."""
    resample: Literal["daily", "weekly", "monthly", "quarterly", "yearly"] | None = None
    """Keep the last price of each whole day, week, month, quarter or year."""
    periods_per_year: float | None = None
    """Default: inferred from the dates."""
    riskless: float | str = 0.0
    """An annual rate, or a file of annual yields."""
    riskless_column: str | None = None
    """A column that is the return on cash, not an asset."""
    riskless_kind: Literal["auto", "returns", "prices", "yield", "yield_percent"] = "auto"
    """What the riskless column or file holds."""
    calendar: Literal["auto", "common", "all"] = field(default="auto", kw_only=True)
    """Where assets trade on different days: keep those on which all markets are open, or all."""
    adjusted_for: AdjustedFor = field(default="auto", kw_only=True)
    """What a close beside dividends or splits already allows for: nothing, splits or all."""

    def read(self, *, together: bool = False, without: Collection[str] = ()) -> History:
        """A model of the returns wants them `together`: `calendar=auto` then skips all holidays.

        The file is read as if it lacked the columns whose headings are in `without`.
        """
        require(self.path is not None, "market.path is not set. Give a file of prices or returns.")
        require(
            self.riskless_column is None or not self.riskless,
            "market.riskless and market.riskless_column are both set. Keep one.",
        )
        require(
            self.periods_per_year is None or self.periods_per_year > 0,
            "market.periods_per_year must be above 0.",
        )
        written, cash = self._panel(without)
        whole = aligned(written)
        window = rows_between(whole.values.index, self.start, self.end, self.date_format)
        assets = _assets(whole.values.iloc[window], whole, cash)
        warn_of_typos(whole, assets)
        rows, closures = self._periods(whole, window, assets)
        panel = _rows(whole, rows)

        kind: str = self.kind
        if kind == "auto":
            kind = series.detect_kind(panel, assets) if self.units == "auto" else "returns"
        require(
            kind == "returns" or self.units == "auto",
            "market.units is for returns only. Leave it out, or set market.kind=returns.",
        )
        dates, calendar = None, None
        if panel.dated:
            dates = panel.values.index.to_numpy("datetime64[s]")
        if dates is not None and len(dates) > 1:
            keys = self.calendar, self.resample, self.periods_per_year
            joined = whole is not written
            calendar = Calendar(*keys, dates, closures, kind == "returns", joined, together)
            name, rate = spacing(dates), calendar.rate()
        else:
            name, rate = "undated", self._undated_rate(panel)

        units, prices = self.units, None
        if kind == "prices":
            returns, priced = series.from_prices(panel, assets)
            require(
                len(returns), f"{panel.files[assets[0]]} has one row of prices. Give two or more."
            )
            series.warn_of_jumps(panel, assets, returns, rate)
            prices = _quotes(panel, assets)
        else:
            units = series.detect_units(panel, assets, rate) if units == "auto" else units  # type: ignore[assignment]
            returns, priced = series.from_returns(panel, assets, units)
            dates = None if dates is None else np.r_[np.datetime64("NaT", "s"), dates]
        series.warn_of_redundancy(assets, returns)

        earned, known = np.zeros(len(returns)), np.zeros(len(returns) + 1)
        if cash is not None:
            column = riskless.Column(whole, cash, rows, closures.any)
            earned, known = riskless.from_column(column, self.riskless_kind, (kind, units), rate)
        history = History(tuple(assets), returns, rate, earned, known, priced, dates, prices)
        history = replace(history, catches_up=kind == "prices")
        if calendar is not None:
            history = calendar.apply(history)
        if cash is None:
            history = self._with_cash(history)
        if kind == "prices":
            history = replace(history, first_prices=_first_prices(panel, history))
        signs = kind == "returns" and any(panel.percent[asset] for asset in assets)
        spelled = "prices" if kind == "prices" else f"returns ({'percent' if signs else units})"
        describe(
            history, panel, spelled, f"{name}, resampled {self.resample}" if self.resample else name
        )
        return history

    def _panel(self, without: Collection[str]) -> tuple[Panel, str | None]:
        tables, cash = read_series(self.path, self, "market", "market.path"), self.riskless_column
        for heading in without:
            tables = [t.without(np.flatnonzero(np.array(t.header) == heading)) for t in tables]
        panel = to_panel(tables, self.assets, self.column, cash, self.adjusted_for)
        names = list(panel.values.columns)
        return panel, None if cash is None else match_name(cash, names, "market.riskless_column")

    def _periods(self, panel: Panel, window: slice, assets: list[str]) -> tuple[Array, Closures]:
        """The rows to use. What they show of closed markets is judged by the whole file."""
        known = panel.values[assets].notna().to_numpy()
        filled, positions = known.any(axis=1), np.arange(len(known))
        first, last = positions[window][filled[window]][[0, -1]]
        if not panel.dated:
            rows = positions[first : last + 1]
            closures = Closures.none((len(rows), len(assets)))
        else:
            dates = panel.values.index.to_numpy()
            kept = np.flatnonzero(periods_among(dates, filled, self.periods_per_year))
            inside = (first <= kept) & (kept <= last)
            rows = kept[inside]
            closures = find_closures(dates[kept], known[kept], self.calendar).of_rows(inside)
        if empty := last + 1 - first - len(rows):
            remark(f"{empty:,} rows have no value for any asset, and are not periods.")
        label = shown_time(panel.values.index[last])
        warn(
            f"The last row has no value for any asset, so the history ends at {label}.",
            times=int(last < positions[window][-1]),
        )
        return rows, closures

    def _undated_rate(self, panel: Panel) -> float:
        require(
            self.resample is None,
            "market.resample needs dates on two rows or more, and the file has none. Leave it out.",
        )
        rate = self.periods_per_year or panel.periods_per_year
        warn(
            "There are no dates, so each row counts as a year. Set market.periods_per_year.",
            times=int(rate is None),
        )
        return rate or 1.0

    def _with_cash(self, history: History) -> History:
        rate = history.periods_per_year
        if isinstance(self.riskless, str):
            earned, known = riskless.from_file(
                self.riskless, self.riskless_kind, history.dates, rate, self
            )
        else:
            require(-1 < self.riskless < 1, "market.riskless is an annual fraction: 2% is 0.02.")
            known = np.full(len(history.priced), per_period(self.riskless, rate))
            earned = known[:-1]
        return replace(history, riskless=earned, riskless_known=known)


def _rows(panel: Panel, rows: Array) -> Panel:
    if len(rows) == len(panel.values):
        return panel
    return replace(panel, values=panel.values.iloc[rows], lines=panel.lines.iloc[rows])


def _quotes(panel: Panel, assets: list[str]) -> Array:
    """The last prices. Shares trade at the close, not at the adjusted close."""
    last = panel.values[assets].ffill().iloc[-1]
    if panel.closes is not None:
        closes = panel.closes.loc[: panel.values.index[-1]]
        last.update(closes.where(closes > 0).ffill().iloc[-1])
    return np.asarray(last)


def _first_prices(panel: Panel, history: History) -> Array:
    """Each asset's latest price at the first time that the history has one."""
    rows = history.priced.argmax(axis=0)
    if history.dates is not None:
        rows = panel.values.index.searchsorted(history.dates[rows], side="right") - 1
    early = panel.values.iloc[: rows.max() + 1][list(history.assets)].to_numpy()
    latest = np.maximum.accumulate(np.arange(len(early))[:, None] * ~np.isnan(early))
    columns = np.arange(len(rows))
    return np.asarray(early[latest[rows, columns], columns])


def _assets(values: pd.DataFrame, panel: Panel, cash: str | None) -> list[str]:
    """The columns other than `cash` that have a value."""
    counts = values.count().drop([] if cash is None else [cash])
    for asset, count in counts.items():
        warn(f"'{asset}' has no values and was left out.", times=int(len(values) > 0 == count))
        warn(
            f"'{asset}' is traded as an asset. If it is the return on cash, set "
            "market.riskless_column.",
            times=int(count > 0 and word(asset) in ("rf", "riskfree", "riskless")),
        )
    require(
        counts.any(),
        f"{panel.files[values.columns[0]]} has no values to use. Check market.start, market.end "
        "and market.assets.",
    )
    return list(counts.index[counts > 0])
