"""What numbers show about their own columns, whatever the headings say.

Every array is `(rows, columns)` or `(rows,)`, oldest first, with NaN for a missing value.
"""

import numpy as np

from stagewise.model.arrays import Array


def typical(values: Array) -> float:
    """The median size, or NaN if there are no values."""
    sizes = np.abs(values[np.isfinite(values)])
    return float(np.median(sizes)) if len(sizes) else np.nan


def mostly(holds: Array, known: Array, share: float) -> Array:
    return np.asarray((holds & known).sum(axis=0) >= share * np.maximum(known.sum(axis=0), 1))


def log_steps(values: Array) -> Array:
    """Changes in the logarithm, NaN beside a value that is not positive."""
    return np.diff(np.log(np.where(values > 0, values, np.nan)), axis=0)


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
            fits = mostly(miss <= 0.15 * typical(move[move != 0]), known, 0.85)
            for column in np.flatnonzero(fits & (known.sum(axis=0) >= 4)).tolist():
                found.setdefault(column, []).append((typical(miss[:, column]), source))
    return {column: min(fits)[1] for column, fits in found.items()}


def medians(values: Array) -> Array:
    """By column, leaving NaN out."""
    middle = np.maximum((~np.isnan(values)).sum(axis=0) - 1, 0) // 2
    return np.asarray(np.sort(values, axis=0)[middle, np.arange(values.shape[1])])


def are_whole(values: Array) -> Array:
    return np.asarray(((values % 1 == 0) | np.isnan(values)).all(axis=0))


def follows(column: Array, close: Array) -> bool:
    """Whether it moves as `close` does on most rows."""
    return typical(log_steps(column) - log_steps(close)) < 0.1 * typical(log_steps(close))


def tied(column: Array, other: Array, chance: float) -> bool:
    """Whether it follows `other` so closely, for so long, that two assets with a correlation of
    0.97 would do so only by this `chance`."""
    steps = log_steps(np.column_stack([column, other]))
    steps = steps[np.isfinite(steps).all(axis=1) & steps.any(axis=1)]
    if len(steps) < 3:
        return False
    # Dividends and new shares part them on some rows, and steady growth is no sign of a tie.
    count = -(-2 * len(steps) // 3)
    miss = np.sort(np.abs(steps[:, 0] - steps[:, 1]))[count - 1]
    move = np.abs(steps - np.median(steps, axis=0)).mean(axis=0).min()
    return bool(move > 1e-9 and miss < move * min(0.12, 0.2 * chance ** (1 / count)))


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


def quotes(column: Array, close: Array, side: int) -> bool:
    """Whether it stays by `close`: below it if `side` is -1, and above it if that is 1."""
    known = (column > 0) & (close > 0)
    apart = np.log(column[known] / close[known])
    if not len(apart):
        return True
    reach = max(0.02, 3 * np.nan_to_num(typical(log_steps(close))))
    return bool(np.mean(side * apart >= 0) >= 0.9 and typical(apart) <= reach)


def is_one_run(column: Array) -> bool:
    """Whether its values stand together, as those of an asset with a short life do."""
    rows = np.flatnonzero(column > 0)
    if len(rows) < 2:
        return not len(rows) or (rows[0] in (0, len(column) - 1) and not (column == 0).any())
    return bool(np.median(np.diff(rows)) == 1)


def like_events(column: Array, close: Array) -> bool:
    """Whether it could hold the dividends or the splits of `close`: small sums now and then, or
    factors that are otherwise 0, 1 or missing, on the rows where the price leaps."""
    if (column < 0).any():
        return False
    leaps, moves = np.abs(log_steps(close)), np.abs(log_steps(column))
    if 0 < np.sum(moves > 0) <= 0.1 * len(column) and _explains(moves, leaps):
        return True  # a running factor
    if is_one_run(column) and np.mean(column == 1) <= 0.5:
        return False
    factors = np.abs(np.log(np.where(column > 0, column, 1)))[1:]
    if 0 < np.sum(factors > 0) <= max(1, 0.1 * len(column)):
        ones = np.mean(column == 1) > 0.5 and factors[factors > 0].min() > 0.09
        if ones or _explains(factors, leaps):
            return True
    paid = column > 0
    waits = np.diff(np.flatnonzero(paid))
    flags = (column[paid] == 1).all() and len(waits) > 0 and waits.max() > 1.5 * waits.min()
    small = typical(column[paid]) < 0.15 * typical(close)
    return bool(is_sparse(column) and not is_one_run(column) and small and not flags)


def _explains(factors: Array, leaps: Array) -> bool:
    """Whether some large factor is the price's leap on its row. Both are sizes of logarithms."""
    return bool(((factors > 0.2) & (np.abs(leaps - factors) < factors / 4)).any())


def is_sparse(column: Array) -> bool:
    """Whether it is positive on a few rows and empty, 0 or 1 on the others, as events are."""
    return bool(np.mean((column > 0) & (column != 1)) <= 0.5 and not (column < 0).any())
