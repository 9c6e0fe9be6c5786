"""Columns that belong to one asset among several: under a second header, by their headings, or
beside dates of their own."""

from collections import Counter
from dataclasses import replace
from itertools import pairwise

import numpy as np

from stagewise.readers import evidence
from stagewise.readers.bars import find_bars
from stagewise.readers.fields import SAMPLED_COLUMNS, SAMPLED_ROWS, Sample
from stagewise.readers.headings import (
    BAR,
    PRICES,
    VALUES,
    halves,
    like_ticker,
    names_time,
    rank,
    role,
    word,
)
from stagewise.readers.keys import date_columns
from stagewise.readers.table import Table

Groups = dict[str, dict[int, str]]
"""For each asset, its fields by column."""


def side_by_side(table: Table) -> list[tuple[str, Table]]:
    """Blocks of dates and figures, each with its asset's name; none if that is not the layout."""
    width = len(table.header)
    starts = list(date_columns(table, width))
    figures = np.asarray(np.isfinite(table.probe(range(width), slice(200))).any(axis=0))
    spans = [[c for c in range(a + 1, b) if figures[c]] for a, b in pairwise([*starts, width])]
    fields = {tuple(rank(table.header[c]) for c in span) for span in spans}
    if not all(spans) or (len(fields) > 1 and max(map(len, spans)) > 1):
        return []
    if len({role(table.header[span[0]]) in PRICES for span in spans}) > 1:
        return []  # a price, a second date, and some other field
    blocks = []
    for start, span in zip(starts, spans, strict=True):
        cells = table.cells[[start, *span]].set_axis(range(len(span) + 1), axis=1)
        cells = cells[table.filled(start) | np.any([table.filled(c) for c in span], axis=0)]
        if cells[0].duplicated().mean() > 0.5:
            return []
        header = ["date", *(table.header[c] or "value" for c in span)]
        beside = start > 0 and not figures[start - 1] and start - 1 not in starts
        names = [
            *(table.text(start - 1)[:1] if beside else []),
            *(row[c] for row in (table.upper or [], table.header) if row for c in (*span, start)),
        ]
        names = [
            name for name in names if name and not names_time(name) and word(name) not in VALUES
        ]
        own = [name for name in names if like_ticker(name) or role(name) is None]
        name = next(iter(own or names), f"column_{span[0] + 1}")
        blocks.append((name, replace(table, header=header, cells=cells, upper=None)))
    return blocks


def fields_by_asset(table: Table, headings: dict[int, str], sample: Sample) -> Groups:
    """Empty if the headings name no assets with fields."""
    return _two_rows(table, list(headings), sample) or _joined(sample, headings)


def _two_rows(table: Table, columns: list[int], sample: Sample) -> Groups:
    if not table.upper:
        return {}
    upper = table.merged_upper()
    pairs = {c: (table.header[c], upper[c]) for c in columns}
    swapped = {column: (field, asset) for column, (asset, field) in pairs.items()}
    return _first_sound(sample, pairs, swapped)


def _joined(sample: Sample, headings: dict[int, str]) -> Groups:
    """For headings like `AAPL Close`."""
    ranks = Counter(rank(name) for name in headings.values() if role(name))
    if ranks.total() > len(headings) / 2 and ranks[min(ranks)] == 1:
        return {}
    known = {
        column: pair
        for column, name in headings.items()
        if (pair := next((p for p in halves(name) if role(p[1])), None))
    }
    if len(known) == len(headings) and (groups := _first_sound(sample, known)):
        return groups
    ways = {column: list(halves(name)) for column, name in headings.items()}
    if all(ways.values()) and len(ways) >= 8:
        ends = (
            {c: found[len(found) // 2 - 1] for c, found in ways.items()},
            {c: found[-1] for c, found in ways.items()},
        )
        if groups := _first_sound(sample, *ends):
            return groups
    return _partly_joined(sample, headings, known)


def _first_sound(sample: Sample, *readings: dict[int, tuple[str, str]]) -> Groups:
    """The first reading of columns as asset and field whose fields are known, or are bars."""
    grouped = [_groups(pairs) for pairs in readings if all(a for a, _ in pairs.values())]
    for groups in grouped:
        roles = [role(name) for name in {n for names in groups.values() for n in names.values()}]
        if sum(map(bool, roles)) > len(roles) / 2 and {"adjusted", "close"} & set(roles):
            return groups
    for groups in grouped:
        columns = list(next(iter(groups.values()), ()))[:SAMPLED_COLUMNS]
        alike = len({tuple(names.values()) for names in groups.values()}) == 1
        if alike and len(columns) > 3 and len(groups) > 1:
            bars = find_bars(sample(columns, SAMPLED_ROWS))
            if bars and bars.proven:
                return groups
    return {}


def _partly_joined(
    sample: Sample, headings: dict[int, str], known: dict[int, tuple[str, str]]
) -> Groups:
    """Where only some assets have fields: `A, B, B Dividend`, or `A Open, A Close, B`."""
    if not known:
        return {}
    groups, bare = _groups(known), set(headings.values())
    pairs = {column: (name, name) for column, name in headings.items()}
    for asset, names in groups.items():
        roles = {role(name) for name in names.values()}
        if asset in bare:
            # `MSCI World Dividend` can be an index of its own; then it has a value on each row.
            events = [c for c, name in names.items() if role(name) in ("dividend", "split")]
            pairs |= {c: known[c] for c in events if evidence.is_sparse(sample([c], SAMPLED_ROWS))}
        elif roles & {*BAR, "volume"} and roles & {"adjusted", "close"}:
            pairs |= {column: known[column] for column in names}
    groups = _groups(pairs)
    return groups if len(groups) < len(headings) and len(bare) == len(headings) else {}


def _groups(pairs: dict[int, tuple[str, str]]) -> Groups:
    groups: Groups = {}
    for column, (asset, field) in pairs.items():
        groups.setdefault(asset, {})[column] = field
    return groups
