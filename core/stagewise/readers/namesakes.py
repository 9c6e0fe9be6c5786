"""Assets that are named like fields: a fund called Dividend, or the tickers `ID` and `PRICE`."""

import re
from itertools import combinations

import numpy as np

from stagewise.model.arrays import Array
from stagewise.readers import evidence
from stagewise.readers.fields import SAMPLED_COLUMNS, SAMPLED_ROWS, Sample
from stagewise.readers.headings import BAR, PRICES, like_ticker, names_a_size, role

# A dividend is smaller than this share of its price, and a size is more than this many prices.
_DIVIDEND, _SIZE = 0.25, 50


def namesakes(names: dict[int, str], sample: Sample) -> set[int]:
    """The columns whose headings name a field, and whose numbers belie that."""
    roles = {c: role(name) or ("cap" if names_a_size(name) else None) for c, name in names.items()}
    headed = [c for c in names if roles[c]]
    if not headed or len(names) < 2:
        return set()
    columns = [*headed, *[c for c in names if not roles[c]][:SAMPLED_COLUMNS]]
    values = sample(columns, SAMPLED_ROWS)
    if len(values) < 3:
        return set()
    peers = {c for i, c in enumerate(columns) if _is_peer(values, i, roles[c])}
    quotes = [i for i, c in enumerate(columns) if roles[c] in (*PRICES, *BAR, "signed")]
    tickers = all(like_ticker(n) or re.fullmatch("[A-Z]{5}", n) for n in names.values())
    if tickers and len(peers) == len(columns) > 2 and not _any_close(values[:, quotes]):
        return set(headed)
    if any(roles[c] in (*PRICES, "signed") for c in headed):
        return set()
    return {c for c in peers if roles[c] in ("dividend", "cap", "volume")}


def _any_close(quotes: Array) -> bool:
    """Whether two columns are about as near each other as the prices of one bar are."""
    return any(
        evidence.typical(one - other) <= 3 * evidence.typical(np.diff(one))
        for one, other in combinations(quotes.T, 2)
    )


def _is_peer(values: Array, column: int, held: str | None) -> bool:
    """Whether the column moves as the others do, and is not what its role `held` says."""
    own, others = values[:, column], np.delete(values, column, axis=1)
    if (others < 0).any(axis=0).mean() > 0.5:
        return held in (None, "dividend", "cap", "volume") and bool((own < 0).any())
    moves = evidence.medians(np.abs(evidence.log_steps(values)))
    move, rest = moves[column], np.delete(moves, column)
    rest = rest[rest > 0]
    if (own <= 0).any() or not len(rest) or not rest.min() / 6 < move < min(6 * rest.max(), 0.2):
        return False
    if held is None:
        return True
    if any(evidence.tied(own, other, 1e-2) for other in others.T):
        return False
    size = evidence.typical(own) / evidence.medians(np.where(others > 0, others, np.nan))
    if held == "dividend":
        # Beside several assets it is nobody's dividend, unless it is as smooth as one.
        several = len(rest) > 1 and move > rest.min() / 2
        return several or bool(np.nanmin(size) > _DIVIDEND)
    if held in ("cap", "volume", "other"):
        counted = evidence.are_whole(own) and not evidence.are_whole(others).all()
        fits = not (held == "volume" and (evidence.are_whole(own) or move > 3 * rest.max()))
        return fits and not counted and bool(np.nanmin(size) < _SIZE)
    return True
