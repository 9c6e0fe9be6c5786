"""One row for each day, week or month, where every asset has its own stamps for them."""

from dataclasses import replace

import numpy as np
import pandas as pd

from stagewise.model.arrays import Array
from stagewise.model.notes import remark, warn
from stagewise.readers.frequency import PERIOD_CODES, gaps, spacing, weekdays
from stagewise.readers.panel import Panel

# The earliest hour at which midnight somewhere falls on the day before: in UTC, and in any zone.
_EARLIEST_IN_UTC, _EARLIEST = 10, 3


def aligned(panel: Panel) -> Panel:
    """A value moves to the day that it is about, or to a later one; never to an earlier one."""
    if not panel.dated or len(panel.values) < 3 or panel.values.notna().all(axis=None):
        return panel
    return _by_span(_by_day(panel))


def _stamps(panel: Panel) -> dict[str, Array]:
    dates, known = panel.values.index.to_numpy(), panel.values.notna().to_numpy()
    return {name: dates[rows] for name, rows in zip(panel.values, known.T, strict=True)}


def _moved(panel: Panel, dates: dict[str, Array]) -> Panel:
    """`dates` has a new one for each value of each asset. Of two on one date, the last is kept."""

    def move(frame: pd.DataFrame) -> pd.DataFrame:
        columns = {}
        for name in frame:
            column = frame[name].reindex(panel.values[name].dropna().index).set_axis(dates[name])
            columns[name] = column[~column.index.duplicated(keep="last")]
        return pd.concat(columns, axis=1, sort=True)

    closes = None if panel.closes is None else move(panel.closes)
    return replace(panel, values=move(panel.values), lines=move(panel.lines), closes=closes)


def _by_day(panel: Panel) -> Panel:
    """Daily values at different times of day: two closing bells, or midnight in two zones."""
    index = panel.values.index
    if gaps(index.to_numpy()).min() > 0.96 or panel.values.count().max() > 1.1 * (
        (index[-1] - index[0]).days + 2
    ):
        return panel
    stamps = _stamps(panel)
    early = any((_hours(own) < _EARLIEST_IN_UTC).any() for own in stamps.values())
    ahead = {name: _is_next_day(own, early) for name, own in stamps.items()}
    days = {name: own.astype("datetime64[D]") + ahead[name] for name, own in stamps.items()}
    twice = {name: np.diff(own) == np.timedelta64(0, "D") for name, own in days.items()}
    joined = panel.values.notna().any(axis=1).sum() - len(np.unique(np.hstack([*days.values()])))
    if joined <= sum(map(np.sum, twice.values())) or any(
        again.sum() > max(1, 0.05 * len(again)) for again in twice.values()
    ):
        return panel
    remark("The assets are stamped at different times of day, so each day's rows were joined.")
    for name, own in stamps.items():
        if ahead[name].any():
            stamp = pd.Timestamp(own[ahead[name]][0])
            remark(
                f"'{name}' seems stamped at midnight of another time zone: {stamp} counts for the "
                "next day. Dates without a time of day are taken as they are."
            )
        for day in days[name][1:][twice[name]]:
            warn(f"'{name}' has two values for {day}. The later one is used.")
    return _moved(panel, {name: own.astype(index.dtype) for name, own in days.items()})


def _hours(stamps: Array) -> Array:
    return np.asarray((stamps - stamps.astype("datetime64[D]")) / np.timedelta64(1, "h"))


def _is_next_day(stamps: Array, others_early: bool) -> Array:
    """Which of an asset's stamps are the midnight of a place further east.

    A close from Monday to Friday is not. In doubt they are, since a price that is used a day late
    gives nothing away.
    """
    hours = _hours(stamps)
    late = (hours >= _EARLIEST) & (hours % 0.25 == 0)
    if (hours == 0).any() and (hours == 23).any() and np.isin(hours, (0, 1, 23)).mean() > 0.9:
        return np.asarray(hours == 23)  # summer time
    days = weekdays(stamps[late])
    weekends, fridays = (days >= 5).sum() > 0.1 * len(days), (days == 4).sum() > 0.05 * len(days)
    if weekends and fridays:  # as a coin's, or month ends: the days of the week tell nothing
        return np.asarray(late & others_early & (np.median(hours) >= _EARLIEST_IN_UTC))
    return np.asarray(late & weekends)


def _by_span(panel: Panel) -> Panel:
    """Weekly or rarer values on different days: the last working day, say, and the last day."""
    index, known = panel.values.index, panel.values.notna().to_numpy()
    if known.sum(axis=0).max() > (index[-1] - index[0]).days / 5 + 2:
        return panel
    stamps = _stamps(panel)
    names = {spacing(own) for own in stamps.values() if len(own) > 2}
    finest = next((name for name in PERIOD_CODES if name in names), None)
    if finest is None or names & {"intraday", "daily"}:
        return panel
    spans = index.to_period(PERIOD_CODES[finest]).asi8
    groups: list[list[int]] = []
    for row in np.flatnonzero(known.any(axis=1)).tolist():
        last = groups[-1] if groups else []
        if last and spans[row] == spans[last[0]] and not (known[last] & known[row]).any():
            last.append(row)
        else:
            groups.append([row])
    if all(len(group) == 1 for group in groups):
        return panel
    old = index.to_numpy()
    new = old.copy()
    for group in groups:
        new[group] = old[group[-1]]
    remark(f"The {finest} values fall on different days. They were joined, at the latest of them.")
    apart = (new - old) / np.timedelta64(1, "D")
    warn(
        f"{finest.capitalize()} values up to {apart.max():.0f} days apart count as one row. That "
        "is right only if they are for the same time, as when one source dates a close at the "
        "start of its period.",
        times=int(apart.max() > (3 if finest == "weekly" else 6)),
    )
    return _moved(panel, {name: new[rows] for name, rows in zip(stamps, known.T, strict=True)})
