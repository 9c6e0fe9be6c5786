"""The return on cash from a file of an account's prices or returns, on dates of its own."""

import numpy as np

from stagewise.model.arrays import Array
from stagewise.model.errors import require
from stagewise.model.notes import remark, warn
from stagewise.readers.frequency import LONG_WEEKEND, YEAR, holes
from stagewise.readers.panel import Panel
from stagewise.readers.series import refuse

# Annual rates: one that raises no question, and one that cash does not earn.
_USUAL, _HIGHEST = 0.12, 0.6


def from_account(
    panel: Panel, kind: str, times: Array, periods_per_year: float
) -> tuple[Array, Array]:
    """What cash earns from each of `times` to the next, NaN where the file does not say, and the
    last rate known at each. Between the file's rows, interest accrues evenly."""
    series, name = panel.values.iloc[:, 0].dropna(), next(iter(panel.files.values()))
    require(len(series) > 1, f"market.riskless: {name} has fewer than two values. Add more.")
    dates = series.index.to_numpy("datetime64[s]")
    days, wanted = ((x - dates[0]) / np.timedelta64(1, "D") for x in (dates, times))
    gap = float(np.median(np.diff(days)))
    if kind == "prices":
        refuse(panel, panel.values <= 0, "is not a price. Set market.riskless_kind=returns.")
        level, lost = np.log(series.to_numpy()), np.zeros(len(days) - 1, dtype=bool)
    else:
        signed = any(panel.percent.values())
        scale = 1 if signed else _scale(series.to_numpy(), gap, name)
        refuse(panel, panel.values <= -scale, "is a loss of everything, or more. Correct it.")
        returns = series.to_numpy() / scale
        level, lost = np.r_[0, np.log1p(returns).cumsum()], np.r_[False, holes(dates)]
        # The first return starts a row earlier, which is at one of the times if any is near.
        near = wanted[(wanted < 0) & (np.abs(wanted + gap) <= LONG_WEEKEND)]
        days = np.r_[near[np.abs(near + gap).argmin()] if len(near) else -gap, days]
    annual = np.expm1(min((level[-1] - level[0]) * YEAR / (days[-1] - days[0]), 9))
    require(
        abs(annual) < _HIGHEST and (kind == "returns" or np.mean(np.diff(level) < -0.01) < 0.1),
        f"market.riskless: read as {kind}, {name} is unlike cash, and earns {annual:.0%} a year. "
        "If it holds annual yields, set market.riskless_kind=yield or yield_percent.",
    )
    remark(f"Cash earns the {kind} of {name}, about {annual:.2%} a year.")
    # A month's last trading day stands for its end.
    nearest = days[np.rint(np.interp(wanted, days, np.arange(len(days)))).astype(int)]
    rare = gap > 20 and np.median(np.diff(wanted)) > 20
    moments = np.where(rare & (np.abs(nearest - wanted) <= LONG_WEEKEND), nearest, wanted)
    earned = np.expm1(np.diff(np.interp(moments, days, level, left=np.nan, right=np.nan)))
    earned[np.diff(np.interp(moments, days, np.r_[0, lost.cumsum()])) > 0] = np.nan
    # A row's return is known only from its date on.
    rows = periods_per_year if gap <= LONG_WEEKEND else YEAR / gap
    steps, ends = (np.log1p(earned), moments) if gap <= LONG_WEEKEND else (np.diff(level), days)
    known = np.r_[0.0, np.nan_to_num(np.expm1(steps * rows / periods_per_year))]
    return earned, known[np.searchsorted(ends[1:], moments, side="right")]


def _scale(returns: Array, gap: float, name: str) -> float:
    """100 if the returns are in percent, and 1 if they are fractions."""
    peak = np.abs(returns).max() * min(YEAR / gap, 252)
    # Near a rate of 0, a series in percent is rounded to a few values such as 0.01.
    require(
        not _USUAL <= peak <= _HIGHEST or len(np.unique(returns)) > 5,
        f"market.riskless: the returns in {name} could be fractions or percent. Write them with "
        "percent signs.",
    )
    warn(
        f"{name}: returns were read as {'percent' if peak > _HIGHEST else 'fractions'}. If that is "
        "wrong, write them with percent signs.",
        times=int(peak >= _USUAL),
    )
    return 100.0 if peak > _HIGHEST else 1.0
