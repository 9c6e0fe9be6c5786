"""Among columns that are taken for assets, those that behave like something else."""

import re
from collections import Counter
from itertools import combinations, permutations

import numpy as np
import pandas as pd

from stagewise.model.arrays import Array
from stagewise.model.notes import warn
from stagewise.readers.evidence import are_whole, like_events, log_steps, medians, tied, typical
from stagewise.readers.headings import (
    CURRENCY,
    NAMED_CURRENCY,
    PRICES,
    currencies_in,
    like_ticker,
    role,
    share_classes,
)

# From this many rows on, a pattern is no longer taken for chance.
_AMPLE = 20
_FEW_COLUMNS, _PAIRED_COLUMNS = 12, 48
_VARIED = {
    "currency": NAMED_CURRENCY,
    "time of day": re.compile(r"(?<![a-z])[ap]\.?m(?![a-z])"),
}
_TWIN = "moves as one with '{}', as a second quote or a capitalisation does"


def no_prices(frame: pd.DataFrame, rows: int) -> dict[str, str]:
    """Each such column, and why. Only the last `rows` are looked at."""
    values = frame.to_numpy()[-rows:]
    positive = np.flatnonzero(~(values < 0).any(axis=0) & ((values > 0).sum(axis=0) >= 4))
    if (found := _events(frame) or _other_fields(frame.columns.tolist())) or len(positive) < 2:
        return found
    values, names = values[:, positive], frame.columns[positive].tolist()
    reasons = _by_itself(values, len(frame)) | _by_another(values, names) | _requoted(values, names)
    return {names[c]: why for c, why in sorted(reasons.items())}


def _events(frame: pd.DataFrame) -> dict[str, str]:
    """Dividends or splits, each of the last full column before it, or else of the first."""
    values, names = frame.to_numpy(), frame.columns.tolist()
    full = ((values > 0) & (values != 1)).mean(axis=0) > 0.5
    if not full.any():
        return {}
    dated = isinstance(frame.index, pd.DatetimeIndex)
    years = (frame.index[-1] - frame.index[0]).days / 365 if dated else len(frame)
    for c in np.flatnonzero(~full).tolist():
        price = int(max(np.flatnonzero(full[:c]), default=full.argmax()))
        own = values[:, c][values[:, c] > 0]
        # A fund that is priced once a month has a new price each time, too large for a dividend.
        large = own.sum() > 0.25 * years * typical(values[:, price])
        listed = (like_ticker(names[c]) or large) and len(np.unique(own)) > max(0.8 * len(own), 3)
        if not listed and like_events(values[:, c], values[:, price]):
            headings = f"'{names[price]} Dividends' or '{names[price]} Splits'"
            return {names[c]: f"looks like dividends or splits (if so, head it {headings})"}
    return {}


def _other_fields(names: list[str]) -> dict[str, str]:
    """Such as `ACME(DY)` beside `ACME(P)`."""
    found = [match for name in names if (match := re.fullmatch(r"(.+?) ?\((.+)\)", name))]
    prices = {m[1]: m[0] for m in found if m[2] == "P" or role(m[2]) in PRICES}
    return {
        m[0]: f"is another field of the asset in '{prices[m[1]]}'"
        for m in found
        if prices.get(m[1], m[0]) != m[0] and not role(m[1])
    }


def _requoted(values: Array, names: list[str]) -> dict[int, str]:
    """One asset at two times of day or in two currencies, by headings that differ only so."""
    firsts: dict[tuple[str, str], int] = {}
    reasons: dict[int, str] = {}
    codes = [found[0] if len(found := currencies_in(name)) == 1 else "" for name in names]
    for c, name in enumerate(names):
        for what, pattern in _VARIED.items():
            stem, count = pattern.subn("", name.lower())
            # Bare codes head rates of exchange, and AM and PM are tickers.
            if count != 1 or not re.search(r"\w", stem):
                continue
            first = firsts.setdefault((what, stem), c)
            if first != c and (what != "currency" or _correlation(values[:, [first, c]]) > 0.7):
                reasons[c] = f"looks like '{names[first]}' by another {what}"
    named = sorted(
        {code for code, name in zip(codes, names, strict=True) if code and _in_a_currency(name)}
    )
    warn(
        f"The headings name {', '.join(named)}, but all prices are taken to be in one currency. "
        "Convert them, or choose those of one with market.assets.",
        times=int(len(named) > 1 and not reasons),
    )
    return reasons


def _in_a_currency(name: str) -> bool:
    """As `Gold (USD)` is, and the rate `USD` or the fund `USD Bonds` is not."""
    return bool(re.search(rf"(?i)\w[ _(\[-]+(?:{CURRENCY}|euro)[)\]]?$", name))


def _correlation(pair: Array) -> float:
    steps = log_steps(pair)
    steps = steps[np.isfinite(steps).all(axis=1)]
    return float(np.corrcoef(steps.T)[0, 1]) if len(steps) > 2 and steps.std(axis=0).all() else 0.0


def _by_itself(values: Array, count: int) -> dict[int, str]:
    level, move, whole = medians(values), medians(np.abs(log_steps(values))), are_whole(values)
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
    # Size alone is no sign: a coin can cost a billion rupiah.
    for c in np.flatnonzero(_vast(level)).tolist():
        steps = np.diff(values[:, c])
        clock = not (steps < 0).any() and (typical(steps) % 60 == 0 or move[c] < 1e-4)
        if clock or not 0 < move[c] < 0.25:
            reasons[c] = "is as large as a count of shares, a volume or a time stamp"
    return reasons


def _vast(level: Array) -> Array:
    return np.asarray((level > 1e7) & (level > 1e5 * level[level > 0].min(initial=np.inf)))


def _scatters(column: Array, like_a_count: bool) -> bool:
    """A price wanders off as rows pass; a volume comes back. A penny stock repeats its values."""
    column = column[column > 0]
    if len(np.unique(column)) < 0.8 * len(column):
        return False
    far = typical(np.log(column[10:] / column[:-10])) if len(column) >= 2 * _AMPLE else np.inf
    return like_a_count or far < 1.7 * typical(log_steps(column))


def _by_another(values: Array, names: list[str]) -> dict[int, str]:
    """Columns that are a second figure of another's asset."""
    level, pairs = medians(values), _pairs(values)
    chance = 1e-3 if len(names) == 2 else 1e-4 / max(len(pairs), 1)
    reasons: dict[int, str] = {}
    twins: list[tuple[int, int]] = []
    for pair in pairs:
        small, large = sorted(pair, key=lambda c: level[c])
        one, other = values[:, small], values[:, large]
        for a, b in permutations(pair) if level[large] < 1.1 * level[small] else ():
            if _resumes(values[:, a], values[:, b]):
                reasons[a] = "starts where another column ended, as an opening price does"
        if _are_securities(names[small], names[large], len(names), level[large] / level[small]):
            continue
        odds = 1.0 if _vast(level)[large] and len(values) >= _AMPLE else chance
        if level[large] > 500 * level[small] and (_counts(other, one) or tied(other, one, odds)):
            reasons[large] = "is a multiple of another column, as a capitalisation is"
        elif level[large] > 20 * level[small] and tied(other, one, chance):
            reasons[large] = _TWIN.format(names[small])
        elif tied(other, one, chance) or _brackets(one, other):
            twins.append(pair)
    # One pair among many assets is two classes of a fund, and four that agree are a curve.
    partners = Counter(c for pair in twins for c in pair)
    if 2 * len(partners) >= min(len(names), _PAIRED_COLUMNS) and max(partners.values()) < 3:
        return {c: _TWIN.format(names[twin]) for twin, c in twins} | reasons
    for twin, c in twins[:1]:
        warn(
            f"'{names[c]}' moves as one with '{names[twin]}', and both are traded. If it is a "
            "second quote or a capitalisation, leave it out with market.assets."
        )
    return reasons


def _are_securities(one: str, other: str, columns: int, ratio: float) -> bool:
    """Whether the names vouch for two assets, however alike they move."""
    tickers = all(like_ticker(name) and not role(name) for name in (one, other))
    return share_classes(one, other) or (tickers and (ratio < 500 or columns > 2))


def _pairs(values: Array) -> list[tuple[int, int]]:
    """All pairs of a few columns; of many, each of the first with the one most like it."""
    if values.shape[1] <= _FEW_COLUMNS:
        return list(combinations(range(values.shape[1]), 2))
    signs = np.sign(np.nan_to_num(log_steps(values)))
    alike = signs[:, :_PAIRED_COLUMNS].T @ signs
    moved = alike.diagonal().copy()
    np.fill_diagonal(alike, -1)
    best = enumerate(alike.argmax(axis=1).tolist())
    return sorted({(min(a, b), max(a, b)) for a, b in best if alike[a, b] > 0.7 * moved[a]})


def _counts(size: Array, price: Array) -> bool:
    """Whether `size` is the price times a whole number of shares."""
    shares = (size / np.where(price > 0, price, np.nan))[(price > 0) & (size > 0)]
    varied = len(np.unique(price[price > 0])) > 3 and len(shares) > 3
    return bool(varied and (np.abs(shares - shares.round()) < 1e-6).all())


def _brackets(bid: Array, ask: Array) -> bool:
    """Whether one stays just above the other, at a distance that does not wander."""
    spread = np.log(ask / np.where(bid > 0, bid, np.nan), where=ask > 0, out=np.nan * ask)
    spread = spread[~np.isnan(spread)]
    if len(spread) < _AMPLE or spread.min() < 0 or not 0 < typical(spread) < 0.05:
        return False
    # Half the log of this ratio, for each row, is the log of the odds against a random walk.
    return bool(np.var(np.diff(spread)) > np.exp(12 / len(spread)) * np.var(spread))


def _resumes(start: Array, close: Array) -> bool:
    """Whether `start` is near the last row's `close`, and makes its moves one row late."""
    if np.sum(~np.isnan(start + close)) < _AMPLE:
        return False
    own, other = log_steps(start), log_steps(close)
    move = typical(other - np.nanmedian(other)) if np.isfinite(other).any() else np.nan
    near = typical(start[1:] - close[:-1]) < 0.6 * min(
        typical(start - close), typical(np.diff(close))
    )
    return near and typical(own[1:] - other[:-1]) < min(0.7 * typical(own - other), move)
