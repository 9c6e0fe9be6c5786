"""Tell one asset's open, high, low and close from several assets that move together.

The distance between two assets wanders, whereas a bar is drawn afresh on each row, from about
where the last one closed. Each account gives the numbers a likelihood, and the odds decide.
Arrays are `(rows, columns)`, oldest first.
"""

from dataclasses import dataclass
from itertools import permutations
from math import lgamma, log, pi

import numpy as np

from stagewise.model.arrays import Array
from stagewise.readers.evidence import mostly, typical

# Logs of odds: enough to overrule the headings, and enough to ask.
_PROOF, _DOUBT = 18.0, 3.0
_SLIP = 5.0
"""What a price outside its bar takes off them."""
_FINEST, _LEAST_OWN_MOVE = 1e-5, 0.04
"""No move is known more finely, and no asset has less than this share of a move to itself."""


@dataclass(frozen=True)
class Bars:
    low: int
    high: int
    inside: tuple[int, ...]
    """The columns that stay between the two: open, close, and perhaps an average."""
    proven: bool
    """If not, a few assets that happened to move together could have left the same numbers."""


def find_bars(values: Array) -> Bars | None:
    """A low and a high that enclose other columns and travel with them."""
    prices = np.where((values > 0) & ((values < 0).mean(axis=0) < 0.05), values, np.nan)
    ordered = prices[:, :, None] <= prices[:, None, :]
    known = ~np.isnan(prices[:, :, None] + prices[:, None, :])
    # Vendors' bars have the odd slip.
    below = mostly(ordered, known, 0.9) & (known.sum(axis=0) >= 4)
    encloses = mostly(ordered, known, 0.98)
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
    nearest = sorted(inside, key=lambda c: abs(c - (high + low) / 2))[:3]
    rows = prices[:, [low, high, *nearest]]
    rows = np.log(rows[~np.isnan(rows).any(axis=1)])
    rebased = len(rows) > 0 and np.ptp(rows[0]) == 0
    rows = rows[rows[:, 1] > rows[:, 0]]
    if len(rows) < 4:
        return None
    width = rows[:, 1] - rows[:, 0]
    if not typical(width) <= min(10 * np.abs(np.diff(rows[:, 2:], axis=0)).mean(), log(2)):
        return None
    if closes & set(inside):
        return Bars(low, high, tuple(inside), proven=True)
    between = range(2, rows.shape[1])
    readings = list(permutations(between, min(len(between), 2)))
    odds = np.max([_odds(rows[:, [0, 1, *reading]]) for reading in readings], axis=0)
    free, steady = odds - log(len(readings)) - _SLIP * rebased
    # Yields of several terms keep their distances too, but then each keeps its place as well.
    place = (rows[:, 2:] - rows[:, :1]) / width[:, None]
    lively = (np.median(np.abs(np.diff(place, axis=0)), axis=0) > 0.15).any()
    proven = bool(free > _PROOF or (lively and steady > _PROOF))
    beside = abs(high - low) == 1 and abs(nearest[0] - (high + low) / 2) < 4
    steps = np.diff(rows, axis=0)
    rigid = np.ptp(steps, axis=1).mean() < _LEAST_OWN_MOVE * np.abs(steps).mean()
    # Hardly any table of assets has under seven rows, and so few bars cannot show much.
    doubt = _DOUBT - 2.2 * max(7 - len(prices), 0) * (len(inside) > 1)
    likely = (rigid or max(free, steady - 2) > doubt) if beside else free > doubt + _DOUBT / 2
    return Bars(low, high, tuple(inside), proven) if proven or likely else None


def _odds(rows: Array) -> tuple[float, float]:
    """The log of the odds that these logs of prices are low, high, perhaps open, and close: with
    wicks of any length from 0 up, and with wicks of about one length."""
    inner, close = rows[1:, 2:], rows[:, -1]
    wicks = np.column_stack([inner.min(axis=1) - rows[1:, 0], rows[1:, 1] - inner.max(axis=1)])
    body = np.diff(inner, axis=1)
    shared = _noise(inner[:, 0] - close[:-1]) - _SLIP * (wicks < 0).sum() - _as_assets(rows)
    move = max(float(np.abs(np.diff(close)).mean()), _FINEST)
    return (
        shared + _noise(body) + _noise(wicks) + wicks.size * log(2),
        shared + max(_noise(body), _level(body, move)) + _level(wicks, move),
    )


def _as_assets(rows: Array) -> float:
    """The log likelihood of random walks: with a common move, or each by itself."""
    steps = np.diff(rows[:, ::-1], axis=0)
    count = steps.shape[1]
    # Helmert's contrasts, of which the first is between the inner columns.
    contrasts = np.tri(count - 1, count) - np.eye(count - 1, count, 1) * np.arange(count)
    own = steps @ (contrasts / np.linalg.norm(contrasts, axis=1, keepdims=True)).T
    common = steps.sum(axis=1) / np.sqrt(count)
    least = _LEAST_OWN_MOVE * float(steps.std())
    return max(
        _noise(common) + _noise(own, least),
        _noise(common) + _noise(own[:, 0], least) + _noise(own[:, 1:], least),
        sum(_noise(column) for column in steps.T),
    )


def _noise(values: Array, least: float = 0.0, fitted: int = 0) -> float:
    """The log likelihood of normal noise around 0, over all its scales from `least` up."""
    if not (count := values.size - fitted):
        return 0.0
    squares = max(float(np.square(values).sum()), count * max(least, _FINEST) ** 2)
    return lgamma(count / 2) - count / 2 * log(pi * squares) - 2


def _level(values: Array, move: float) -> float:
    """As `_noise`, around a level for each column that lies within some `move`s of 0."""
    rows, columns = values.shape
    unknown = float(columns * log(5 * move * np.sqrt(rows)))
    return _noise(values - values.mean(axis=0), fitted=columns) - unknown


def repeated(values: Array) -> set[int]:
    """Columns that another repeats on the next row, as an open or a previous close does."""
    later, earlier = values[1:, :, None], values[:-1, None, :]
    moved = np.abs(np.diff(values, axis=0))[:, None, :] > 0
    known = moved & ~np.isnan(later)
    return set(
        np.nonzero(mostly(later == earlier, known, 0.9) & (known.sum(axis=0) >= 3))[1].tolist()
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
