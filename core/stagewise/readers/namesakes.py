"""Assets that are named like fields: a fund called Dividend, or the tickers `ID` and `PRICE`."""

import re
from itertools import combinations

import numpy as np

from stagewise.model.arrays import Array
from stagewise.model.notes import warn
from stagewise.readers import evidence
from stagewise.readers.fields import SAMPLED_COLUMNS, SAMPLED_ROWS, Sample
from stagewise.readers.headings import BAR, PRICES, halves, like_ticker, names_a_size, role

# A dividend is smaller than this share of its price, and a size is more than this many prices.
_DIVIDEND, _SIZE = 0.25, 50
_SYMBOL = r"\^?[A-Z\d]+(?:[.=-][A-Z]{1,4})?"


def namesakes(names: dict[int, str], sample: Sample) -> set[int]:
    """The columns whose headings name a field, and whose numbers belie that."""
    roles = {c: role(name) or ("cap" if names_a_size(name) else None) for c, name in names.items()}
    headed = [c for c in names if roles[c]]
    # `ACME Market Cap` beside `ACME` is what it says.
    owned = any(asset in names.values() for c in headed for asset, _ in halves(names[c]))
    if not 0 < len(headed) <= SAMPLED_COLUMNS or len(names) < 2 or owned:
        return set()
    columns = [*headed, *[c for c in names if not roles[c]][:SAMPLED_COLUMNS]]
    values = sample(columns, SAMPLED_ROWS)
    if len(values) < 3:
        return set()
    peers = {c for i, c in enumerate(columns) if _is_peer(values, i, roles[c])}
    quotes = [i for i, c in enumerate(columns) if roles[c] in (*PRICES, *BAR, "signed")]
    priced = any(roles[c] in (*PRICES, "signed") for c in headed)
    tickers = all(re.fullmatch(_SYMBOL, name) for name in names.values()) and all(
        (like_ticker(names[c]) or names[c] == "PRICE") and not (priced and roles[c] == "cap")
        for c in headed
    )
    if tickers and len(peers) == len(columns) > 2 and not _any_close(values[:, quotes]):
        warn(
            "'PRICE' is taken for a ticker, like the headings beside it. If they describe one "
            "asset, set market.column=PRICE.",
            times=int("PRICE" in names.values() and all(roles[c] in PRICES for c in headed)),
        )
        return set(headed)
    # No identifier has a fraction.
    found = {c for i, c in enumerate(columns) if names[c] == "ID" and np.any(values[:, i] % 1 > 0)}
    return found | {c for c in peers if roles[c] in ("dividend", "cap", "volume") and not priced}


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
        return held not in ("return", "change") and bool((own < 0).any())
    steps = evidence.log_steps(values)
    moves = evidence.medians(np.abs(steps))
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
        return bool((len(rest) > 1 and move > rest.max() / 3) or np.nanmin(size) > _DIVIDEND)
    counted = evidence.are_whole(own) and not evidence.are_whole(others).all()
    if held == "volume":
        counted = evidence.are_whole(own) or move > 3 * rest.max()
    # A capitalisation in billions is no larger than a price, but keeps to that of its own asset.
    miss = np.delete(evidence.medians(np.abs(steps - steps[:, [column]])), column)
    best, *runners = np.argsort(miss)
    owned = miss[best] < min(0.35 * move, np.nanmin(miss[runners] / 2, initial=np.inf))
    sized = np.nanmin(size) > _SIZE or (owned and not 0.5 < size[best] < 2)
    return not counted and not (held in ("cap", "volume") and sized)
