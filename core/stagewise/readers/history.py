"""A price or return file as a `History`."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from stagewise.model.arrays import Array
from stagewise.model.errors import InputError, require
from stagewise.model.notes import remark, warn
from stagewise.model.settings import FileFormat
from stagewise.model.world import History, per_period
from stagewise.readers import riskless, series
from stagewise.readers.dates import frequency
from stagewise.readers.panel import Panel, match_name, to_panel
from stagewise.readers.table import Table, read_tables, word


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
    start: str | int | None = None
    """The first date to keep, or row label if there are no dates."""
    end: str | int | None = None
    """The last date to keep; `2020` runs to the end of that year."""
    resample: Literal["weekly", "monthly"] | None = None
    """Keep the last price of each week or month."""
    periods_per_year: float | None = None
    """Default: inferred from the dates."""
    riskless: float | str = 0.0
    """An annual rate, or a file of annual yields."""
    riskless_column: str | None = None
    """A column that is the return on cash, not an asset."""
    riskless_kind: Literal["auto", "returns", "prices", "yield", "yield_percent"] = "auto"
    """What the riskless column or file holds."""

    def read(self) -> History:
        require(self.path is not None, "market.path is not set. Give a file of prices or returns.")
        require(
            self.riskless_column is None or self.riskless == 0,
            "market.riskless and market.riskless_column are both set. Keep one.",
        )
        tables = read_tables(self.path, self, "market", "market.path")
        panel, assets, cash = self._panel(tables)
        name, rate = self._frequency(panel)
        kind: str = self.kind
        if kind == "auto":
            kind = series.detect_kind(panel, assets) if self.units == "auto" else "returns"
        require(kind == "returns" or self.units == "auto", "market.units is for returns only.")
        dates = panel.values.index.to_numpy("datetime64[s]") if panel.dated else None
        units, prices = self.units, None
        if kind == "prices":
            returns, priced = series.from_prices(panel, assets)
            require(
                len(returns), f"{panel.files[assets[0]]} has one row of prices. Give two or more."
            )
            series.warn_of_jumps(panel, assets, returns, rate)
            prices = self._quotes(tables, panel, assets)
        else:
            units = series.detect_units(panel, assets, rate) if units == "auto" else units  # type: ignore[assignment]
            returns, priced = series.from_returns(panel, assets, units)
            dates = None if dates is None else np.r_[np.datetime64("NaT", "s"), dates]
        series.warn_of_redundancy(assets, returns)

        earned, known = np.zeros(len(returns)), np.zeros(len(returns) + 1)
        if cash is not None:
            earned, known = riskless.from_column(
                panel, cash, self.riskless_kind, (kind, units), rate
            )
        history = History(tuple(assets), returns, rate, earned, known, priced, dates, prices)
        history = replace(history, catches_up=kind == "prices")
        if self.resample is not None:
            history, name = _resampled(history, self.resample), f"{name}, resampled {self.resample}"
        if cash is None:
            history = self._with_cash(history)
        signs = kind == "returns" and any(panel.percent[asset] for asset in assets)
        spelled = "prices" if kind == "prices" else f"returns ({'percent' if signs else units})"
        _describe(history, panel, spelled, name)
        return history

    def _panel(self, tables: list[Table]) -> tuple[Panel, list[str], str | None]:
        cash, wanted = self.riskless_column, self.assets
        if wanted is not None and cash is not None and cash not in wanted:
            wanted = [*wanted, cash]
        panel = to_panel(tables, wanted, self.column)
        names = list(panel.values.columns)
        cash = None if cash is None else match_name(cash, names, "market.riskless_column")
        try:
            start, end = (
                x if x is None else str(x) if panel.dated else int(x)
                for x in (self.start, self.end)
            )
            values = panel.values.loc[start:end]
        except (ValueError, TypeError, KeyError):
            raise InputError(
                "market.start and market.end must be dates such as 2020-01-31, or row labels if "
                "the file has no dates."
            ) from None
        assets = [name for name in names if name != cash]
        for asset in [name for name in assets if values[name].isna().all()]:
            warn(f"'{asset}' has no values and was left out.", times=int(len(values) > 0))
            assets.remove(asset)
        require(
            assets,
            f"{panel.files[names[0]]} has no values to use. Check market.start, market.end and "
            "market.assets.",
        )
        for asset in assets:
            lone = len(values) > 3 and values[asset].count() == 1
            warn(f"'{asset}' has a single value. Is its name misspelled?", times=int(lone))
            warn(
                f"'{asset}' is traded as an asset. If it is the return on cash, set "
                "market.riskless_column.",
                times=int(word(asset) in ("rf", "riskfree", "riskless")),
            )
        values = values.loc[values[assets].first_valid_index() :]
        return replace(panel, values=values, lines=panel.lines.loc[values.index]), assets, cash

    def _quotes(self, tables: list[Table], panel: Panel, assets: list[str]) -> Array:
        """The last prices. Shares trade at the close, not at the adjusted close."""
        last = panel.values[assets].ffill().iloc[-1]
        if panel.close is not None:
            closes = to_panel(tables, assets, panel.close).values.loc[: panel.values.index[-1]]
            last = closes.where(closes > 0).ffill().iloc[-1]
        return np.asarray(last)

    def _frequency(self, panel: Panel) -> tuple[str, float]:
        found = frequency(panel.values.index.to_numpy()) if panel.dated else None
        if panel.dated and len(panel.values) > 2:
            gaps = panel.values.index.to_series().diff()
            if gaps.max() > 1.8 * gaps.median() + pd.Timedelta(days=7):
                warn(
                    f"{gaps.max().days} days pass before {gaps.idxmax().date()}. "
                    "Each row counts as one period, so annual figures are off if rows are missing."
                )
        if self.periods_per_year is not None:
            return found[0] if found else "as given", self.periods_per_year
        if found is not None:
            return found
        if self.resample is not None:
            return "irregular", 252.0
        require(
            not panel.dated or len(panel.values) < 2,
            "market.periods_per_year cannot be inferred: the dates are not daily, weekly, monthly, "
            "quarterly or yearly. Set it, or set market.resample.",
        )
        warn(
            "There are no dates, so each row counts as a year. Set market.periods_per_year.",
            times=int(panel.periods_per_year is None),
        )
        return "undated", panel.periods_per_year or 1.0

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


def _resampled(history: History, to: str) -> History:
    code, rate = {"weekly": ("W", 52.0), "monthly": ("M", 12.0)}[to]
    if history.dates is None:
        raise InputError("market.resample needs dates, and the file has none.")
    require(
        history.periods_per_year >= rate,
        f"market.resample={to} is finer than the file's own frequency. Leave it out.",
    )
    spans = pd.DatetimeIndex(history.dates).to_period(code).asi8
    # A span ends on its last row with any price; only an asset priced then can be traded.
    rows = np.flatnonzero(history.priced.any(axis=1) | (np.arange(len(spans)) == len(spans) - 1))
    ends = rows[np.r_[spans[rows[1:]] != spans[rows[:-1]], True]]
    require(len(ends) > 1, f"market.resample={to} leaves no whole period. Give a longer file.")

    lengths = np.diff(ends)
    warn(
        f"The first or last {to} period is only partly covered, but counts as a whole one. "
        "market.start and market.end leave it out.",
        times=int(min(lengths[0], lengths[-1]) < 0.7 * np.median(lengths)),
    )

    def compound(returns: Array) -> Array:
        return np.asarray(np.multiply.reduceat(1 + returns, ends[:-1], axis=0) - 1)

    return replace(
        history,
        returns=compound(history.returns),
        riskless=compound(history.riskless),
        riskless_known=(1 + history.riskless_known[ends]) ** (history.periods_per_year / rate) - 1,
        priced=history.priced[ends],
        dates=history.dates[ends],
        periods_per_year=rate,
    )


def _describe(history: History, panel: Panel, spelled: str, frequency_name: str) -> None:
    def some(names: Array) -> str:
        return ", ".join(names[:12]) + (", ..." if len(names) > 12 else "")

    files, assets = list(dict.fromkeys(panel.files.values())), np.array(history.assets)
    rows = len(history.returns)
    first = 0 if spelled == "prices" else 1
    listed = np.maximum.accumulate(history.priced)
    gaps = (listed & ~history.priced).sum(axis=0)
    remark(
        f"Read {files[0] if len(files) == 1 else f'{len(files)} files'} as {spelled}: "
        f"{rows + 1 - first:,} rows, {frequency_name} ({history.periods_per_year:g} a year), "
        + (
            f"{history.when(first)} to {history.when(rows)}"
            if panel.dated
            else "taken oldest first"
        )
        + f"; {len(assets)} assets ({some(assets)}); "
        + (
            f"{gaps.sum():,} values missing, in {some(assets[gaps > 0])}."
            if gaps.any()
            else "no gaps."
        )
    )
    if not listed[0].all():
        remark(f"Listed late: {some(assets[~listed[0]])}.")
    if not history.priced[-1].all():
        warn(f"There is no price on the last row for {some(assets[~history.priced[-1]])}.")
