"""Fewer and longer periods: the days that all markets share, or whole weeks, months and years."""

from dataclasses import replace

import numpy as np
import pandas as pd

from stagewise.model.arrays import Array
from stagewise.model.errors import require
from stagewise.model.notes import remark, warn
from stagewise.model.world import History
from stagewise.readers.frequency import PERIOD_CODES, YEAR, gaps, rate_of, spacing

# The periods in a year, and the working days that holidays may take off either end.
_SPANS = {
    "daily": (365, 0),
    "weekly": (52, 0),
    "monthly": (12, 1),
    "quarterly": (4, 2),
    "yearly": (1, 4),
}
_MONTHS = {"monthly": 1, "quarterly": 3, "half-yearly": 6, "yearly": 12}


def dates_of(history: History) -> Array:
    assert history.dates is not None
    return history.dates


def shut_of(history: History) -> Array:
    return np.zeros(history.priced.shape, dtype=bool) if history.shut is None else history.shut


def at_times(history: History, times: Array, rate: float | None = None) -> History:
    """The record as seen at `times` only. What happens between them is compounded."""
    rate = rate or history.periods_per_year

    def compound(returns: Array) -> Array:
        if times[-1] - times[0] == len(times) - 1:
            return returns[times[0] : times[-1]]
        return np.asarray(np.multiply.reduceat(1 + returns[: times[-1]], times[:-1], axis=0) - 1)

    known = history.riskless_known[times]
    if rate != history.periods_per_year:
        known = (1 + known) ** (history.periods_per_year / rate) - 1
    return replace(
        history,
        returns=compound(history.returns),
        riskless=compound(history.riskless),
        riskless_known=known,
        priced=history.priced[times],
        shut=None if history.shut is None else history.shut[times],
        dates=dates_of(history)[times],
        periods_per_year=rate,
    )


def on_common_days(history: History, rate: float | None, missing: float) -> History:
    """Without the times at which any market is closed. `missing` is as in `rate_of`."""
    dates = dates_of(history)
    times = np.flatnonzero(~shut_of(history).any(axis=1))
    require(
        len(times) > 1,
        "market.calendar: the markets are never open together for a whole period. Set "
        "market.calendar=auto and market.resample=weekly, or daily if only their hours differ.",
    )
    dated = dates[times][~np.isnat(dates[times])]
    if rate is None and len(dated) > 1:
        rate = rate_of(dated, exact=True, missing=missing)
    return replace(at_times(history, times, rate), shut=None)


def from_first_opening(history: History) -> History:
    """Without the first times, if an asset that trades as soon as it can would miss the start."""
    shut, waiting = shut_of(history), np.zeros(len(history.assets), dtype=bool)
    start = 0
    for time in reversed(range(int(shut.any(axis=1).argmin()) + 1)):
        waiting = np.where(shut[time], waiting, history.priced[time])
        start = start if (waiting & shut[time]).any() else time
    if not 0 < start < len(shut) - 1:
        return history
    remark(f"The history starts at {history.when(start)}, since a market is closed until then.")
    return at_times(history, np.arange(start, len(shut)))


def without_last(history: History) -> History:
    last = len(history.returns)
    warn(
        f"The last period, to {history.when(last)}, is only partly covered and was left out. To "
        "count it as a whole one, set market.periods_per_year."
    )
    return at_times(history, np.arange(last))


def resampled(history: History, to: str, weekends: Array, missing: float) -> History:
    """A period for each whole span. `weekends` is as in `Closures`, `missing` in `rate_of`."""
    code, (rate, _) = PERIOD_CODES[to], _SPANS[to]
    of_returns = bool(np.isnat(dates_of(history)[0]))
    dates = dates_of(history)[int(of_returns) :]
    too_short = f"market.resample={to} leaves no whole period. Give a longer file, or leave it out."
    require(len(dates) > 1, too_short)
    require(
        np.median(gaps(dates)) <= max(1.3 * 365 / rate, 3),
        f"market.resample={to} is finer than the file's own frequency. Leave it out.",
    )
    if to == "weekly" and (weekends[4] & ~weekends[6]).any():
        code = "W-FRI"  # Sunday begins the week of a market that rests on Friday
    spans = pd.DatetimeIndex(history.dates).to_period(code)
    ends = np.flatnonzero(np.r_[np.diff(spans.asi8) != 0, True])
    history = _with_last_prices(history, ends)

    first, last = spans[int(of_returns)], spans[-1]
    partial = {}
    if of_returns and not _covers(dates, first, to, weekends, -1):
        partial["first"], ends = first, ends[1:]
    if not _covers(dates, last, to, weekends, 1):
        partial["last"], ends = last, ends[:-1]
    require(len(ends) > 1, too_short)
    for which, span in partial.items():
        warn(f"The {which} {to} period, {span}, is only partly covered and was left out.")

    dated = ends[~np.isnat(dates_of(history)[ends])]
    if to == "daily":
        days = dates_of(history)[dated].astype("datetime64[D]")
        mixed = bool(shut_of(history)[dated].any())
        found = rate_of(days, exact=mixed, missing=missing) if len(days) > 1 else 252.0
        return at_times(history, ends, found)
    # Prices move on through a span that has no row.
    passed = np.ptp(spans.asi8[dated]) - missing * rate / YEAR
    share = (len(dated) - 1) / passed if passed >= 1 else 1.0
    return at_times(history, ends, rate * (1.0 if share >= 0.98 else share))


def _with_last_prices(history: History, ends: Array) -> History:
    """A span's last price stands until its end, if the market has only been closed since."""
    if history.shut is None:
        return history
    times = np.arange(len(history.shut), dtype=np.int32)[:, None]
    latest = np.maximum.accumulate(times * ~history.shut)[ends]
    within = latest > np.r_[-1, ends[:-1]][:, None]
    priced, shut = history.priced.copy(), history.shut.copy()
    priced[ends] = np.take_along_axis(history.priced, latest, axis=0) & within
    shut[ends] = ~within | np.take_along_axis(history.shut, latest, axis=0)
    return replace(history, priced=priced, shut=shut)


def _covers(dates: Array, span: pd.Period, to: str, weekends: Array, side: int) -> bool:
    """Whether the rows reach the span's end (`side` 1) or its start (-1)."""
    name, edge = spacing(dates), pd.Timestamp(dates[-1 if side > 0 else 0]).normalize()
    usual = np.median(gaps(dates))
    if to == "daily":
        _, rows = np.unique(dates.astype("datetime64[D]"), return_counts=True)
        return bool(rows[-1 if side > 0 else 0] >= 0.8 * np.median(rows))
    if name in _MONTHS:
        beyond = edge + pd.DateOffset(months=side * _MONTHS[name])
    elif usual < 2:
        # By the market whose week ends first, so that Friday completes a week of stocks and coins.
        weeks = [~week for week in np.unique(weekends, axis=1).T if not week.all()]
        steps = side * (1 + _SPANS[to][1])
        days = [
            edge + pd.offsets.CustomBusinessDay(steps, weekmask=week.tolist()) for week in weeks
        ]
        beyond = max(days) if side > 0 else min(days)
    else:
        beyond = edge + np.timedelta64(round(side * usual * 86_400), "s")
    return bool(beyond.to_period(span.freq) != span)
