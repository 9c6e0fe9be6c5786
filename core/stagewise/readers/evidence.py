"""What numbers show about their own columns, whatever the headings say.

Every array is `(rows, columns)` or `(rows,)`, oldest first, with NaN for a missing value.
"""

from dataclasses import dataclass
from itertools import combinations, permutations

import numpy as np

from stagewise.model.arrays import Array

# From this many rows on, a pattern is no longer taken for chance.
_AMPLE = 20


@dataclass(frozen=True)
class Bars:
    low: int
    high: int
    inside: tuple[int, ...]
    """The columns that stay between the two: open, close, and perhaps an average."""
    proven: bool
    """If not, a few assets that happened to move together could have left the same numbers."""


def typical(values: Array) -> float:
    """The median size, or NaN if there are no values."""
    sizes = np.abs(values[np.isfinite(values)])
    return float(np.median(sizes)) if len(sizes) else np.nan


def _mostly(holds: Array, known: Array, share: float) -> Array:
    return np.asarray((holds & known).sum(axis=0) >= share * np.maximum(known.sum(axis=0), 1))


def _steps(values: Array) -> Array:
    """Changes in the logarithm, NaN beside a value that is not positive."""
    return np.diff(np.log(np.where(values > 0, values, np.nan)), axis=0)


def find_bars(values: Array) -> Bars | None:
    """A low and a high that enclose other columns and travel with them.

    Assets whose prices never cross are ordered too, but lie far apart for the size of their
    moves, and each keeps its place between the others.
    """
    prices = np.where(values > 0, values, np.nan)
    ordered = prices[:, :, None] <= prices[:, None, :]
    known = ~np.isnan(prices[:, :, None] + prices[:, None, :])
    # Vendors' bars have the odd slip.
    below = _mostly(ordered, known, 0.9) & (known.sum(axis=0) >= 4)
    encloses = _mostly(ordered, known, 0.98)
    np.fill_diagonal(below, False)
    found, closes = [], repeated(prices)
    for low, high in np.argwhere(below).tolist():
        inside = np.flatnonzero(below[low] & below[:, high]).tolist()
        near = abs(high - low) <= (4 if len(inside) > 1 else 1) and encloses[low, high]
        if inside and near and (bars := _as_bars(prices, low, high, inside, closes)):
            width = typical(prices[:, high] - prices[:, low])
            found.append(((not bars.proven, len(inside) < 2, width), bars))
    return min(found, key=lambda pair: pair[0])[1] if found else None


def _as_bars(
    prices: Array, low: int, high: int, inside: list[int], closes: set[int]
) -> Bars | None:
    rows = prices[:, [low, high, *inside]]
    rows = rows[~np.isnan(rows).any(axis=1)]
    rows = rows[rows[:, 1] > rows[:, 0]]
    if len(rows) < 4:
        return None
    width, steps = rows[:, 1] - rows[:, 0], np.diff(rows, axis=0)
    if not typical(width) <= min(10 * np.abs(steps[:, 2:]).mean(), typical(rows[:, 0])):
        return None
    place = (rows[:, 2:] - rows[:, :1]) / width[:, None]
    # Where a close lies in its range says nothing of where the next one will.
    hops, spread = np.abs(np.diff(place, axis=0)), np.abs(place - place.mean(axis=0)).mean(axis=0)
    lively = np.median(hops, axis=0) > 0.15
    restless = (lively & (hops.mean(axis=0) > spread)).any()
    if closes & set(inside) or (restless and len(rows) >= _AMPLE):
        return Bars(low, high, tuple(inside), proven=True)
    leeway = 2 if lively.any() and len(rows) < _AMPLE else 0.5 if spread.max() < 0.08 else 0
    together = np.abs(np.diff(width)).mean() < leeway * np.abs(steps).mean()
    # With one column between them, the low and the high must move as one.
    parallel = np.abs(np.diff(width)).mean() < 0.1 * np.abs(steps).mean()
    beside = (
        abs(high - low) == 1 and parallel + sum(abs(c - (high + low) / 2) < 4 for c in inside) > 1
    )
    return Bars(low, high, tuple(inside), proven=False) if together and beside else None


def repeated(values: Array) -> set[int]:
    """Columns that another repeats on the next row, as an open or a previous close does."""
    later, earlier = values[1:, :, None], values[:-1, None, :]
    moved = np.abs(np.diff(values, axis=0))[:, None, :] > 0
    known = moved & ~np.isnan(later)
    return set(
        np.nonzero(_mostly(later == earlier, known, 0.9) & (known.sum(axis=0) >= 3))[1].tolist()
    )


def close_by_next_open(values: Array, inside: list[int]) -> tuple[int, float]:
    """The column that another one resumes on the next row, and how it compares with the runner-up:
    near 0 if it is clearly the close, 1 if it is no better."""
    misses = {
        close: min(
            np.nanmean(np.abs(np.log(values[1:, start] / values[:-1, close])).clip(max=0.2))
            for start in inside
            if start != close
        )
        for close in inside
    }
    best, second = sorted(misses, key=lambda column: misses[column])[:2]
    return best, misses[best] / misses[second] if misses[second] else 1.0


def changes(values: Array) -> dict[int, int]:
    """Columns that are another's change from row to row, in money, as a fraction or in percent,
    each with that other column."""
    # A column that is often negative holds returns, and any small number is near its "change".
    prices = np.where((values > 0) & ((values < 0).mean(axis=0) < 0.1), values, np.nan)
    growth = prices[1:] / prices[:-1]
    found: dict[int, list[tuple[float, int]]] = {}
    for moves in (np.diff(prices, axis=0), growth - 1, 100 * (growth - 1)):
        for source, move in enumerate(moves.T):
            if len(np.unique(move[~np.isnan(move)].round(9))) < 3:
                continue
            miss = np.abs(values[1:] - move[:, None])
            known = ~np.isnan(miss) & (move != 0)[:, None]
            fits = _mostly(miss <= 0.15 * typical(move[move != 0]), known, 0.85)
            for column in np.flatnonzero(fits & (known.sum(axis=0) >= 4)).tolist():
                found.setdefault(column, []).append((typical(miss[:, column]), source))
    return {column: min(fits)[1] for column, fits in found.items()}


def follows(column: Array, close: Array) -> bool:
    """Whether it moves as `close` does on most rows."""
    return typical(_steps(column) - _steps(close)) < 0.1 * typical(_steps(close))


def adjusts(column: Array, close: Array) -> bool:
    """Whether it is `close` with its past scaled, in steps, for dividends or splits."""
    ratio = np.log(np.where((column > 0) & (close > 0), column, np.nan) / close)
    ratio = ratio[~np.isnan(ratio)]
    if len(ratio) < 4 or not follows(column, close) or abs(ratio[-1]) > 1e-3:
        return False
    return bool(np.abs(ratio).max() > max(2e-3, 20 * typical(np.diff(ratio))))


def quote_one_thing(values: Array) -> bool:
    """Whether the columns could be prices of one asset: none negative, and none far apart."""
    spread, moves = typical(np.ptp(values, axis=1)), typical(np.diff(values, axis=0))
    return not ((values < 0).any() or spread > 10 * moves > 0)


def is_sparse(column: Array) -> bool:
    """Whether it is positive on a few rows and empty or 0 on the others, as dividends are."""
    return bool(np.mean(column > 0) <= 0.5 and not (column < 0).any())


def no_prices(values: Array, rows: int) -> dict[int, str]:
    """Among columns that are taken for assets, those that behave like something else, and why.
    Only the last `rows` are looked at."""
    count, values = len(values), values[-rows:]
    positive = np.flatnonzero(~(values < 0).any(axis=0) & ((values > 0).sum(axis=0) >= 4))
    if len(positive) < 2:
        return {}
    values = values[:, positive]
    level, move = _medians(values), _medians(np.abs(_steps(values)))
    whole = ((values % 1 == 0) | np.isnan(values)).all(axis=0)
    calm = np.nanmin(np.where(move > 0, move, np.inf))
    reasons: dict[int, str] = {}
    for c in np.flatnonzero((move > max(0.1, 4 * calm)) & (level > 5)).tolist():
        smaller = level[~whole | (move[c] > 0.3)].min(initial=np.inf)
        if _scatters(values[:, c], whole[c] and level[c] > 50 * smaller):
            reasons[c] = "scatters as a volume does"
    for c in np.flatnonzero(whole).tolist():
        if level[c] > 1000 and level[c] % 100 and np.ptp(values[:, c]) == 0:
            reasons[c] = "is one whole number throughout, as an identifier is"
        numbers = count >= _AMPLE and values[-1, c] in (count - 1, count) and not whole.all()
        if numbers and (np.diff(values[:, c]) == 1).all():
            reasons[c] = "counts the rows"
    for c in np.flatnonzero(
        (level > 1e7) & (level > 1e5 * level[level > 0].min(initial=np.inf))
    ).tolist():
        reasons[c] = "is as large as a capitalisation, a volume or a time stamp"
    for pair in combinations(range(len(positive)), 2) if len(positive) <= 12 else ():
        small, large = sorted(pair, key=lambda c: level[c])
        if level[large] > 500 * level[small] and _multiplies(values[:, large], values[:, small]):
            reasons[large] = "is a multiple of another column, as a capitalisation is"
        for a, b in permutations(pair):
            if level[large] < 1.1 * level[small] and _resumes(values[:, a], values[:, b]):
                reasons[a] = "starts where another column ended, as an opening price does"
    return {int(positive[c]): why for c, why in sorted(reasons.items())}


def _medians(values: Array) -> Array:
    """By column, leaving NaN out."""
    middle = np.maximum((~np.isnan(values)).sum(axis=0) - 1, 0) // 2
    return np.asarray(np.sort(values, axis=0)[middle, np.arange(values.shape[1])])


def _scatters(column: Array, like_a_count: bool) -> bool:
    """A price wanders off as rows pass; a volume comes back. A penny stock repeats its values."""
    column = column[column > 0]
    if len(np.unique(column)) < 0.8 * len(column):
        return False
    far = typical(np.log(column[10:] / column[:-10])) if len(column) >= 2 * _AMPLE else np.inf
    return like_a_count or far < 1.7 * typical(_steps(column))


def _multiplies(size: Array, price: Array) -> bool:
    """Whether `size` is the price times a count of shares, which is steady or whole."""
    shares = (size / np.where(price > 0, price, np.nan))[(price > 0) & (size > 0)]
    whole = len(np.unique(price[price > 0])) > 3 and (np.abs(shares - shares.round()) < 1e-6).all()
    return bool(whole and len(shares) > 3) or follows(size, price)


def _resumes(start: Array, close: Array) -> bool:
    if np.sum(~np.isnan(start + close)) < _AMPLE:
        return False
    return typical(start[1:] - close[:-1]) < 0.6 * min(
        typical(start - close), typical(np.diff(close))
    )
