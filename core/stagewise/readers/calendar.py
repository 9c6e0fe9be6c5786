"""Which of a file's rows are periods, and what becomes of the days on which a market is closed."""

from dataclasses import dataclass, replace

import numpy as np

from stagewise.model.arrays import Array
from stagewise.model.errors import listing, require
from stagewise.model.notes import remark, warn
from stagewise.model.world import History
from stagewise.readers import resample
from stagewise.readers.closures import Closures, lifetime
from stagewise.readers.frequency import counts_all, ends_early, gaps, holes, rate_of, spacing

_DAYS = np.array(["Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"])


def periods_among(dates: Array, filled: Array, rate: float | None) -> Array:
    """The rows that are `filled` with a value, and the empty ones that hold a place.

    An empty row does where a week or a month is missing, or where the given `rate` counts it.
    """
    rows = np.flatnonzero(filled)
    if len(rows) < 2 or len(rows) == rows[-1] - rows[0] + 1:
        return filled
    kept, inner = filled.copy(), slice(rows[0], rows[-1] + 1)
    if counts_all(rate, dates[inner], filled[inner]):
        kept[inner] = True
    elif spacing(dates[rows]) not in ("intraday", "daily"):
        room, before = 0.7 * np.median(gaps(dates[rows])), rows[0]
        for row in range(rows[0] + 1, rows[-1]):
            after = rows[rows.searchsorted(row)]
            kept[row] |= gaps(dates[[before, row, after]]).min() >= room
            before = row if kept[row] else before
    return kept


@dataclass(frozen=True, eq=False)
class Calendar:
    """The config keys that are about time, with the dates and closures of the rows they are for."""

    days: str
    span: str | None
    given_rate: float | None
    dates: Array
    closures: Closures
    of_returns: bool
    joined: bool
    """Whether rows of different stamps were joined."""
    together: bool
    """Whether every asset should have a true return in every period."""

    def rate(self) -> float:
        """Rows in a year, before any are left out."""
        if self.given_rate is not None and not self._on_common_days():
            return self.given_rate
        require(
            len(self.dates) > 2 or spacing(self.dates) != "intraday",
            "market.periods_per_year cannot be inferred from two rows of one day. Set it.",
        )
        closed = self.closures.any
        mixed = self.joined or bool(closed[closed.argmin() :].any())
        exact = mixed or self.span is not None
        dates = self.dates[:-1] if ends_early(self.dates) else self.dates
        return rate_of(dates, exact=exact, missing=self._missing)

    def apply(self, history: History) -> History:
        self._warn_of_holes()
        shut = self.closures.shut
        require(
            not shut.any()
            or spacing(self.dates) != "intraday"
            or (self.days, self.span, self.given_rate) != ("auto", None, None),
            f"market.calendar: {listing(np.array(history.assets)[shut.any(axis=0)])} do not trade "
            "in all of the file's hours. Set market.resample=daily; or, if all times are in one "
            "zone and the hours overlap, market.calendar=common or all.",
        )
        whole = history = self._marked(history) if shut.any() else history
        common = self._on_common_days()
        if self.given_rate is None and ends_early(self.dates):
            history = resample.without_last(history)
        if self.span == "daily":
            history = resample.resampled(history, self.span, self.closures.weekends, self._missing)
        if common:
            history = resample.on_common_days(
                history, None if self.span else self.given_rate, self._missing
            )
        if self.span not in (None, "daily"):
            history = resample.resampled(
                history, str(self.span), self.closures.weekends, self._missing
            )
        history = resample.from_first_opening(history)
        self._explain(whole, common)
        self._check_given_rate(history)
        # What has lost its price since the last whole period cannot be traded today either.
        lost = ~(whole.priced[-1] | shut[-1]) & history.priced[-1]
        if lost.any():
            history = replace(history, priced=history.priced.copy())
            history.priced[-1, lost] = False
        return history

    @property
    def _missing(self) -> float:
        """Days that no row covers. A price moves on through a hole, but returns are lost in it."""
        days = gaps(self.dates)
        return float((days[holes(self.dates)] - np.median(days)).sum() * self.of_returns)

    def _on_common_days(self) -> bool:
        open_ = ~self.closures.any
        if self.days != "auto" or open_.all():
            return self.days == "common" and not open_.all()
        if self.span is None and (
            spacing(self.dates) == "intraday" or counts_all(self.given_rate, self.dates, open_)
        ):
            return False
        return self.span in (None, "daily") and (self.together or bool(self.closures.weekly.any()))

    def _marked(self, history: History) -> History:
        shut = self.closures.shut
        if not self.of_returns:
            return replace(history, shut=shut)
        shut, priced = np.vstack([np.zeros_like(shut[0]), shut]), history.priced.copy()
        # An asset's first return starts from the last time at which its market was open.
        for time, asset in np.argwhere(priced & shut):
            priced[time, asset], priced[np.flatnonzero(~shut[:time, asset])[-1], asset] = 0, 1
        # The return after a closure spans it; the return that is missing in a gap is lost.
        return replace(
            history,
            priced=priced,
            shut=shut,
            catches_up=bool((priced | shut)[lifetime(priced)].all()),
        )

    def _warn_of_holes(self) -> None:
        if not (long := holes(self.dates)).any():
            return
        days = gaps(self.dates)
        effect = (
            "The returns of that time are taken to be missing"
            if self.of_returns
            else "That counts as one period, so figures of risk are off if rows are missing"
        )
        warn(
            f"{days.max():.0f} days pass before "
            f"{self.dates[days.argmax() + 1].astype('datetime64[D]')}"
            f"{f', the longest of {long.sum()} such holes' if long.sum() > 1 else ''}. {effect}. "
            "Add them, or keep to one side with market.start or market.end."
        )

    def _check_given_rate(self, history: History) -> None:
        dates = resample.dates_of(history)[int(self.of_returns) :]
        if self.given_rate is None or self.span or len(dates) < 3 or spacing(dates) == "intraday":
            return
        found = rate_of(dates, missing=self._missing)
        warn(
            f"market.periods_per_year is {self.given_rate:g}, but the dates give {found:.4g}. "
            "Cash, fees and annual figures follow the key; leave it out to follow the dates.",
            times=int(abs(self.given_rate / found - 1) > 0.1),
        )

    def _explain(self, history: History, common: bool) -> None:
        assets, closures = np.array(history.assets), self.closures
        facts = []
        rests = closures.weekends & closures.weekly.any(axis=0)
        for week in np.unique(rests[:, rests.any(axis=0)], axis=1).T:
            names = assets[(week == rests.T).all(axis=1)]
            facts.append(f"{listing(names)} on {' and '.join(_DAYS[week])}")
        if (others := closures.other.any(axis=1)).any():
            first = np.datetime_as_string(self.dates[others.argmax()], unit="auto")
            names = assets[closures.other.any(axis=0)]
            facts.append(f"{listing(names)} on {others.sum():,} rows from {first} on")
        if facts:
            remark(f"Markets are closed, for {'; for '.join(facts)}. {self._outcome(common)}")
        priced = history.priced[int(self.of_returns) :]
        halted = (lifetime(priced) & ~priced & ~closures.shut).any(axis=0)
        if halted.any() and self.days != "common" and spacing(self.dates) == "daily":
            remark(
                f"Blanks of {listing(assets[halted])} are taken for halts or thin trading. If a "
                "market was closed, for up to two weeks, set market.calendar=common."
            )

    def _outcome(self, common: bool) -> str:
        if common:
            return (
                "Only the times at which all are open are kept, and returns in between are "
                "compounded. market.calendar=all keeps every row."
            )
        if self.span not in (None, "daily"):
            return (
                "Each asset takes the last price of its own market in each period. With "
                "market.calendar=common, all take that of one day."
            )
        return (
            "Every row is kept, and an asset is held while its market is closed. "
            "market.calendar=common keeps only the times at which all are open."
        )
