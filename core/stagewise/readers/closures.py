"""Tell a closed market from one asset's halt, thin trading, late listing or delisting."""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import Self

import numpy as np

from stagewise.model.arrays import Array
from stagewise.readers.frequency import spacing, weekdays

_WEEK, _LONGEST_CLOSURE = 5, 10
"""In trading days. Exchanges shut for up to two weeks, at the lunar new year."""
_MOST_HOLIDAYS = 0.12
"""As a share of trading days. An asset with more blanks than that is thinly traded."""
_FEWEST_SIGNS = 3
"""Blanks that must coincide before it is more than chance."""
_FEWEST_WEEKS = 6
"""Weeks on end in which a day must be blank, while others are not, to be a day of rest."""
_LONG_WEEKEND, _MOST_EXCHANGES = 3, 20


@dataclass(frozen=True, eq=False)
class Closures:
    """Where an asset has no value because its market is closed."""

    weekends: Array
    """`(7, assets)`, the days of the week on which it never trades, from Monday."""
    weekly: Array
    """`(rows, assets)`, blank on such a day."""
    other: Array
    """`(rows, assets)`, blank on a holiday, or outside its market's hours."""

    @cached_property
    def shut(self) -> Array:
        return np.asarray(self.weekly | self.other)

    @property
    def any(self) -> Array:
        """`(rows,)`, whether some market is closed."""
        return np.asarray(self.shut.any(axis=1))

    @classmethod
    def none(cls, shape: tuple[int, ...]) -> Self:
        return cls(np.zeros((7, shape[1]), dtype=bool), *np.zeros((2, *shape), dtype=bool))

    def of_rows(self, rows: Array) -> Self:
        return type(self)(self.weekends, self.weekly[rows], self.other[rows])


def lifetime(known: Array) -> Array:
    """From each column's first value to its last."""
    return np.asarray(np.maximum.accumulate(known) & np.maximum.accumulate(known[::-1])[::-1])


def find_closures(dates: Array, known: Array, calendar: str) -> Closures:
    """`known` is `(rows, assets)`. With `calendar=common`, any short gap is a closure."""
    name = spacing(dates)
    if name == "intraday":
        return _intraday(dates, known, calendar)
    if name != "daily":
        return Closures.none(known.shape)
    days, begun, alive = weekdays(dates), np.maximum.accumulate(known), lifetime(known)
    weekends = _weekends(days, known, alive)
    weekly = (weekends[days] | _former_weekends(days, known, alive, weekends)) & ~known
    blank, holidays = ~known & ~weekly, np.zeros(known.shape, dtype=bool)
    if len(some := np.flatnonzero(blank.any(axis=0))):
        gaps = _Gaps(*(mask[:, some] for mask in (known, blank, begun, alive)))
        holidays[:, some] = gaps.holidays(dates, calendar, known.shape[1])
    return Closures(weekends, weekly, holidays)


def _weekends(days: Array, known: Array, alive: Array) -> Array:
    priced, rows = (
        np.array([mask[days == day].sum(axis=0) for day in range(7)]) for mask in (known, alive)
    )
    rare = priced <= 0.1 * priced.max(axis=0)
    # No market rests on three days, or in midweek: such an asset is seldom priced, or very young.
    rare[:3], absent = False, ~np.isin(np.arange(7), days)[:, None]
    rare[3:5] &= ((rows > 1) | absent)[3:5] & (rare.sum(axis=0) <= 2)
    # A day that the file has, but not in the asset's lifetime, tells nothing.
    rare &= (rows > 0) | absent | (rows.sum(axis=0) >= _WEEK)
    # One day of rest, unlike two, takes some weeks to tell from chance.
    rare &= (rows > _FEWEST_SIGNS) | absent | (rare.sum(axis=0) > 1)
    liquid = (priced * ~rare).sum(axis=0) >= 0.5 * (rows * ~rare).sum(axis=0)
    return np.asarray(rare & liquid & known.any(axis=0))


def _former_weekends(days: Array, known: Array, alive: Array, weekends: Array) -> Array:
    """`(rows, assets)`, the days of rest of a trading week that held for only part of the file."""
    rests, midweek = np.zeros(known.shape, dtype=bool), days < 3
    for day in range(3, 7):
        rows = np.flatnonzero(days == day)
        blank = alive[rows] & ~known[rows] & ~weekends[day]
        for asset in np.flatnonzero(blank.sum(axis=0) >= _FEWEST_WEEKS):
            edges = np.flatnonzero(np.diff(blank[:, asset], prepend=False, append=False))
            runs = edges.reshape(-1, 2)
            for start, stop in runs[runs[:, 1] - runs[:, 0] >= _FEWEST_WEEKS]:
                span = slice(rows[start], rows[stop - 1])
                traded = known[span, asset][midweek[span]]
                rests[rows[start:stop], asset] = traded.sum() > 0.8 * len(traded)
    return rests


class _Gaps:
    """The blanks on each asset's own trading days. Arrays are `(rows, assets)`."""

    def __init__(self, known: Array, blank: Array, begun: Array, alive: Array) -> None:
        self._known, self._alive = known, alive
        self._length = _run_lengths(blank, known)
        self._short = blank & (self._length <= _LONGEST_CLOSURE)
        self._leading = self._short & ~begun

    def holidays(self, dates: Array, calendar: str, assets: int) -> Array:
        """`assets` is the number in the file, those without blanks too."""
        inner = self._short & self._alive
        if calendar == "common":
            return np.asarray(inner | self._leading | self._of_exchanges(dates, self._short))
        most = np.maximum(_MOST_HOLIDAYS * self._known.sum(axis=0), _LONGEST_CLOSURE)
        liquid = inner.sum(axis=0) <= most
        shut = _shared(inner & liquid, self._alive)
        # The assets of one market also start together, when the file begins on their holiday.
        first = self._leading & shut.any(axis=0)
        shut |= first & (first.sum(axis=1, keepdims=True) > 1)
        lone = ~shut.any(axis=0)
        if (lone & (inner.sum(axis=0) >= _FEWEST_SIGNS)).sum() > _MOST_EXCHANGES:
            # These are stray blanks. Looking up holidays is slow, and matters only for long ones.
            lone &= (inner & (self._length >= _WEEK)).any(axis=0)
        # A shared holiday needs no more proof, unless it is at the very start or end.
        unsure = lone | (shut.any(axis=0) & (self._short & ~shut)[[0, -1]].any(axis=0))
        shut |= self._of_exchanges(dates, self._short & liquid & unsure)
        # Hardly anything lists within days of a file's start, whereas years begin with holidays.
        first = self._leading & liquid & (self._length <= _LONG_WEEKEND)
        if len(dates) > 2 * _LONGEST_CLOSURE and first.any(axis=0).sum() >= 0.1 * assets:
            shut |= first
        # Beside a single other asset, nothing shows that its own market traded on.
        if assets == 2 and calendar == "auto":
            shut |= inner & liquid & (self._length > _WEEK)
        return shut

    def _of_exchanges(self, dates: Array, blank: Array) -> Array:
        """Of each asset's blanks, the holidays of the exchange that explains most of them."""
        shut = np.zeros(blank.shape, dtype=bool)
        some = np.flatnonzero(blank.sum(axis=0) >= _FEWEST_SIGNS)
        if not len(some):
            return shut
        days = dates.astype("datetime64[D]")
        years = days[[0, -1]].astype("datetime64[Y]").astype(int) + 1970
        closed = np.array([np.isin(days, own) for own in _exchange_holidays(*years.tolist())])
        weights = closed.astype(np.float32)
        hits, misses = (weights @ mask[:, some] for mask in (blank, self._known))
        # Either it rests on nearly all of the exchange's holidays, or on little else.
        fits = hits >= np.maximum(
            0.8 * np.minimum(hits + misses, blank[:, some].sum(axis=0)), _FEWEST_SIGNS
        )
        shut[:, some] = closed[(hits * fits).argmax(axis=0)].T & fits.any(axis=0)
        return np.asarray(shut & blank)


def _run_lengths(blank: Array, known: Array) -> Array:
    """The blanks between the value before each row and the value after it."""
    count = blank.cumsum(axis=0, dtype=np.int32)
    before = np.maximum.accumulate(count * known)
    after = np.minimum.accumulate(np.where(known, count, count[-1])[::-1])[::-1]
    return np.asarray(after - before)


def _shared(blank: Array, alive: Array) -> Array:
    """The blanks that an asset has in common with another whose blanks are mostly the same."""
    shut = np.zeros(blank.shape, dtype=bool)
    rows, some = np.flatnonzero(blank.any(axis=1)), blank.sum(axis=0) >= _FEWEST_SIGNS
    cells = np.ix_(rows, np.flatnonzero(some))
    own = blank[cells].astype(np.float32)
    both, while_alive = own.T @ own, own.T @ alive[cells].astype(np.float32)
    peers = (both >= _FEWEST_SIGNS) & (both >= 0.5 * (while_alive + while_alive.T - both))
    np.fill_diagonal(peers, False)
    if peers.any():
        # Before its peers were listed, an asset's holidays cannot be told from its halts.
        shut[cells] = blank[cells] & (own @ peers.astype(np.float32) > 0)
    return shut


@cache
def _exchange_holidays(first_year: int, last_year: int) -> list[Array]:
    import holidays

    years = range(first_year, last_year + 1)
    return [
        np.array([*holidays.financial_holidays(market, years=years)], dtype="datetime64[D]")
        for market in sorted(holidays.list_supported_financial(include_aliases=False))
    ]


def _intraday(dates: Array, known: Array, calendar: str) -> Closures:
    """Whole days as in a daily file, and the hours around each day's values."""
    days, starts, day = np.unique(
        dates.astype("datetime64[D]"), return_index=True, return_inverse=True
    )
    count = np.add.reduceat(known, starts, dtype=np.int32)
    daily = find_closures(days, count > 0, calendar)
    so_far = known.cumsum(axis=0, dtype=np.int32) - (count.cumsum(axis=0) - count)[day]
    outside = ~known & (count > 0)[day] & ((so_far == 0) | (so_far == count[day]))
    # On most days, or else it is a halt.
    outside &= np.logical_or.reduceat(outside, starts).sum(axis=0) > 0.5 * (count > 0).sum(axis=0)
    return Closures(daily.weekends, daily.weekly[day], daily.other[day] | outside)
