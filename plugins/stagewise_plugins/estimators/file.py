"""A user's own forecasts, dated by when they were known."""

from dataclasses import dataclass
from difflib import get_close_matches
from functools import cached_property
from typing import Any, Literal

import numpy as np

import stagewise as sw
from stagewise_plugins.estimators.dated import is_intraday
from stagewise_plugins.estimators.forecast_table import Record, records
from stagewise_plugins.estimators.window import enough, scatter, warn_if_singular

_DAY = np.timedelta64(1, "D")
# Long weekends, and months of unequal length.
_SLACK_DAYS = 4
# Annual figures on monthly data are off by a factor of 3.5 in volatility.
_ODD_VOLATILITY = 2.5


@dataclass
class Forecasts(sw.FileFormat):
    """The latest forecasts in a file that are known today; the rest comes from the window."""

    path: Any = None
    """Dated means: a column per asset (and `NAME_vol`), or `date,asset,mean` (and `volatility`)."""
    window: int = 60
    """Rows of history for the correlations, and for volatilities that the file does not give."""
    units: Literal["fraction", "percent"] = "fraction"
    """How numbers without a percent sign are written: 0.05 or 5."""
    span: float = 1.0
    """Rows that each figure covers: 12 for annual forecasts on monthly data."""
    max_age: float | None = None
    """Days after which a forecast is refused. Default: the file's usual spacing, plus 4."""

    def __post_init__(self) -> None:
        sw.require(self.span > 0, f"estimator.span is {self.span}. Give a number above 0.")
        sw.require((self.max_age or 0) >= 0, "estimator.max_age is in days. Give 0 or more.")
        self._checked = False

    def estimate(self, past: sw.Past) -> sw.Law:
        if past.date is None or np.isnat(past.date):
            raise sw.InputError(
                "estimator=file picks forecasts by date, and there is none today. Use "
                "market=history with a dated file, and a warmup above 0."
            )
        today, intraday = past.date, is_intraday(past.rows_per_year)
        self._warn_of_strays(past.universe or past.assets)
        mean, given = np.array([self._latest(x, today, intraday) for x in past.assets]).T
        mean, given = (1 + mean) ** (1 / self.span) - 1, given / np.sqrt(self.span)
        returns = enough(past)
        warn_if_singular(*returns.shape)
        moves = np.ptp(returns, axis=0) > 1e-14
        seen = returns.std(axis=0, ddof=1) * moves
        scores = (returns - returns.mean(axis=0)) / np.where(moves, seen, np.inf)
        _warn_of_units(mean[moves], given[moves], seen[moves])
        missing = np.isnan(given)
        sw.warn(
            "estimator.path has volatilities for only some assets or dates; the rest are the "
            "window's.",
            times=int(missing.any() and self._has_volatilities),
        )
        std = np.where(missing, seen, given)
        rows = scores * std / np.sqrt(len(returns) - 1)
        return sw.Gaussian(mean, scatter(rows, self.window, std**2 * ~moves))

    @cached_property
    def _records(self) -> dict[str, Record]:
        sw.require(self.path is not None, "estimator.path is not set. Give a file of forecasts.")
        table = sw.read_table(self.path, self, "estimator")
        found = records(table, self.units == "percent")
        sw.require(found, f"estimator.path: {table.name} holds no forecast. Check the file.")
        means = np.concatenate([record.mean for record in found.values()])
        risks = sum(record.has_volatility for record in found.values())
        sw.remark(
            f"Read {table.name} as forecasts over {self.span:g} period(s) for {len(found)} assets, "
            f"{risks} with volatilities; means run from {means.min():.2%} to {means.max():.2%}."
        )
        return found

    @cached_property
    def _has_volatilities(self) -> bool:
        return any(record.has_volatility for record in self._records.values())

    def _warn_of_strays(self, universe: tuple[str, ...]) -> None:
        """Once, of names that are far rarer in the file than a like one of the market."""
        if self._checked:
            return
        self._checked, records = True, self._records
        names = {asset.casefold(): asset for asset in universe if asset.casefold() in records}
        for stray in sorted(records.keys() - names.keys()):
            for meant in get_close_matches(stray, names, 1, 0.5):
                own, theirs = records[stray].dates, records[meant].dates
                sw.warn(
                    f"estimator.path has forecasts for '{stray}', which the market lacks, only on "
                    f"dates when '{names[meant]}' has none. If it is a misspelling, correct it.",
                    times=int(len(own) < len(theirs) / 4 and not np.isin(own, theirs).any()),
                )

    @cached_property
    def _spacing(self) -> float:
        """The usual days between an asset's forecasts; 0 if each has only one."""
        gaps = np.concatenate([np.diff(record.dates) / _DAY for record in self._records.values()])
        return float(np.median(gaps)) if len(gaps) else 0.0

    def _latest(self, asset: str, today: np.datetime64, intraday: bool) -> tuple[float, float]:
        record = self._records.get(asset.casefold())
        if record is None:
            raise sw.InputError(
                f"estimator.path has no forecast for '{asset}', only for "
                f"{', '.join(list(self._records)[:30])}. Add it, or set market.assets."
            )
        stamps = record.known if intraday else record.dates
        row = int(np.searchsorted(stamps, today, side="right")) - 1
        known = record.dates[max(row, 0)]
        if row < 0:
            raise sw.InputError(
                f"estimator.path has no forecast for '{asset}' yet: the first is dated "
                f"{np.datetime_as_string(known, 'auto')}. Raise warmup, or move market.start."
            )
        oldest = self._spacing + _SLACK_DAYS if self.max_age is None else self.max_age
        if (age := (today - stamps[row]) / _DAY) > oldest:
            raise sw.InputError(
                f"estimator.path: the latest forecast for '{asset}', of "
                f"{np.datetime_as_string(known, 'auto')}, is {age:.0f} days old, and the limit is "
                f"{oldest:g}. Add newer ones, raise estimator.max_age, or set market.end."
            )
        # Later today is soon enough for the next one.
        coming = intraday and (record.dates[row + 1 : row + 2].astype("M8[D]") <= today).any()
        sw.warn(
            "estimator.path: a forecast was used when its successor was about due, so a row may "
            "be missing or dated late. Set estimator.max_age if that is as meant.",
            times=int(self.max_age is None and 0 < 0.9 * self._spacing <= age and not coming),
        )
        return record.mean[row], record.volatility[row]


def _warn_of_units(mean: sw.Array, given: sw.Array, seen: sw.Array) -> None:
    """Compare the file's figures with the volatilities `seen` in the window."""
    remedy = "Check estimator.units, and estimator.span if they are annual."
    if len(mean) and np.median(np.abs(mean) / seen) > 1:
        sw.warn(f"The forecast means are larger than a period's volatility. {remedy}")
    ratios = (given / seen)[~np.isnan(given)]
    if len(ratios) and not 1 / _ODD_VOLATILITY < np.median(ratios) < _ODD_VOLATILITY:
        sw.warn(f"The forecast volatilities are far from those of the window. {remedy}")


@sw.hookimpl
def stagewise_estimators() -> dict[str, type]:
    return {"file": Forecasts}
