"""How many periods make a year, by the dates."""

import numpy as np
import pandas as pd

from stagewise.model.arrays import Array
from stagewise.model.notes import warn

YEAR = 365.25
# The least and most days from one row to the next, and the periods in a year.
_USUAL = {
    "daily": (0.9, 4, 252),
    "weekly": (5, 9, 52),
    "fortnightly": (12, 16, 26),
    "monthly": (27, 33, 12),
    "quarterly": (85, 97, 4),
    "half-yearly": (175, 190, 2),
    "yearly": (355, 375, 1),
}
PERIOD_CODES = {"daily": "D", "weekly": "W", "monthly": "M", "quarterly": "Q", "yearly": "Y"}
"""As pandas has them."""
LONG_WEEKEND = 4
"""The most days from one trading day to the next, over an ordinary holiday."""


def gaps(dates: Array) -> Array:
    """Days from each date to the next."""
    return np.asarray(np.diff(dates) / np.timedelta64(1, "D"))


def weekdays(dates: Array) -> Array:
    """Monday is 0."""
    return np.asarray(pd.DatetimeIndex(dates).day_of_week)


def spacing(dates: Array) -> str:
    """`intraday`, `daily`, `weekly` and so on up to `yearly`, or `irregular`."""
    usual = np.median(gaps(dates)) if len(dates) > 1 else np.nan
    names = (name for name, (least, most, _) in _USUAL.items() if least <= usual <= most)
    return "intraday" if usual < 0.9 else next(names, "irregular")


def holes(dates: Array) -> Array:
    """Which gaps are too long for a holiday or an uneven month."""
    days = gaps(dates)
    return np.asarray(days > max(1.8 * np.median(days), 12.5))


def ends_early(dates: Array) -> bool:
    """Whether the last row comes too soon, as today's does in a download of monthly prices."""
    days = gaps(dates)
    if len(days) < 3 or spacing(dates[:-1]) in ("intraday", "daily", "irregular"):
        return False
    # A week may end on Thursday, and February is short.
    usual = np.median(days[:-1])
    return bool(days[-1] < min(usual - np.clip(0.12 * usual, 1.5, 10), days[1:-1].min()))


def observed_rate(dates: Array) -> float:
    return float(YEAR / gaps(dates).mean())


def rate_of(dates: Array, *, exact: bool = False, missing: float = 0.0) -> float:
    """The customary periods in a year where they fit the span of the dates, else those observed.

    One exchange has 240 to 262 trading days, and all pass as 252. A calendar that was made from
    several has no custom, and is `exact`. `missing` days are left out of the span.
    """
    name, days = spacing(dates), gaps(dates)
    if name == "intraday":
        return _intraday_rate(dates)
    span = days.sum() - (missing if missing < days.sum() else 0.0)
    customs = [_USUAL[name][2]] if name in _USUAL else []
    if name == "daily" and {5, 6} <= set(weekdays(dates)):
        customs.insert(0, 365)
    for rate in customs:
        tolerance = 0.01 if exact else 0.05 if rate == 252 else 0.02
        # A long weekend more or less says nothing of the rate.
        if abs(span - len(days) * YEAR / rate) <= tolerance * span + LONG_WEEKEND:
            return float(rate)
    return float(YEAR * len(days) / span)


def _intraday_rate(dates: Array) -> float:
    days, rows = np.unique(dates.astype("datetime64[D]"), return_counts=True)
    if gaps(dates).sum() > 60:
        return observed_rate(dates)
    # A short span holds too few nights and weekends to speak for a year.
    per_year = rate_of(days) if len(days) > 1 else 252.0
    warn(
        f"The rows cover only {len(days)} days, so a year is taken to have {per_year:.4g} days of "
        f"{rows.max()} rows. Set market.periods_per_year to change that.",
        times=int(len(days) < 3),
    )
    return float(rows.max() * per_year)


def counts_all(rate: float | None, dates: Array, kept: Array) -> bool:
    """Whether a rate that the user gave is that of all `dates`, rather than of those `kept`."""
    if rate is None or rate <= 0 or kept.sum() < 2:
        return False
    whole, part = (abs(np.log(observed_rate(some) / rate)) for some in (dates, dates[kept]))
    return bool(whole < part)
