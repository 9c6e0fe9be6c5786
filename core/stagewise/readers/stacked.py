"""Long tables in which an asset has several rows a date: one for each field, or each exchange."""

from dataclasses import replace
from itertools import permutations

import numpy as np
import pandas as pd

from stagewise.model.arrays import Array
from stagewise.model.notes import remark
from stagewise.readers.headings import PRICES, role, word
from stagewise.readers.keys import Keys, paired
from stagewise.readers.table import Table
from stagewise.readers.text import strings

_VENUES = ("exchange", "exch", "market", "venue", "mic", "currency", "ccy", "country", "class")
_PROBED, _MOST_LABELS = 12, 200


def unstacked(table: Table, keys: Keys) -> Table | None:
    """The table with one row for each date and asset, if a second column tells its rows apart."""
    if not keys.dated:
        return None
    when = pd.factorize(keys.times)[0]
    own = when if keys.ticker is None else paired(when, keys.tickers.codes)
    repeats = len(table) - len(pd.unique(own))
    if not repeats and (keys.ticker is None or not _are_fields(table, keys.ticker)):
        return None
    columns = [c for c in range(len(table.header)) if c not in keys.timing][:_PROBED]
    top = table.probe(columns, slice(200))
    texts = [c for i, c in enumerate(columns) if np.isnan(top[:, i]).all() or c == keys.ticker]
    values = [c for c in columns if c not in texts]
    # The asset is the known ticker, or else the column that has more names and names no fields.
    texts.sort(key=lambda c: (_are_fields(table, c), c != keys.ticker, -len(table.labels(c)[1])))
    for asset, second in permutations(texts, 2):
        rows = paired(when, table.labels(asset)[0])
        cells = paired(rows, table.labels(second)[0])
        distinct = cells.max() - rows.max()
        if distinct <= 9 * (len(table) - cells.max() - 1) or "" in table.labels(asset)[1]:
            continue
        if _are_venues(table, asset, second, values):
            return _renamed(table, asset, second, rows, cells)
        if len(values) == 1 and len(table.labels(second)[1]) <= _MOST_LABELS:
            return _pivoted(table, [*keys.timing, asset], second, values[0], rows)
    return None


def _are_fields(table: Table, column: int) -> bool:
    roles = [role(name) for name in table.labels(column)[1]]
    return sum(map(bool, roles)) > len(roles) / 3


def _are_venues(table: Table, asset: int, second: int, values: list[int]) -> bool:
    """Every asset has the same fields, whereas few are on every exchange."""
    if _are_fields(table, second) or word(table.header[second]) in _VENUES:
        return not _are_fields(table, second)
    (assets, names), (labels, venues) = table.labels(asset), table.labels(second)
    priced = len(values) > 1 or any(role(table.header[c]) in PRICES for c in values)
    return priced and bool(paired(assets, labels).max() + 1 < len(names) * len(venues))


def _renamed(table: Table, asset: int, venue: int, rows: Array, cells: Array) -> Table:
    """A ticker that is quoted in two places at once takes the name of each."""
    names, venues = (pd.Series(table.text(c), table.cells.index) for c in (asset, venue))
    shared = names.isin(names[pd.Series(cells).groupby(rows).transform("nunique").to_numpy() > 1])
    names = names.mask(shared, (names + "." + venues).str.rstrip("."))
    remark(
        f"{table.name}: '{table.header[venue]}' tells assets of one name apart, as in "
        f"'{names[shared].iloc[0]}'."
    )
    header = ["asset" if c == asset else name for c, name in enumerate(table.header)]
    return replace(table.with_column(asset, names), header=header).without([venue])


def _pivoted(table: Table, keys: list[int], field: int, value: int, rows: Array) -> Table:
    """A column for each field. A cell that comes twice gets a row of its own, to be compared."""
    codes, labels = table.labels(field)
    # Two spellings of a field are one.
    spelled = pd.factorize(np.array([label.casefold().rstrip(".") for label in labels]))[0]
    fields = [labels[i] for i in np.unique(spelled, return_index=True)[1]]
    codes = spelled[codes]
    cells = paired(rows, codes)
    rows = paired(rows, pd.Series(cells).groupby(cells).cumcount().to_numpy())
    wide = np.full((rows.max() + 1, len(fields)), "", dtype=object)
    wide[rows, codes] = strings(table.cells[value]).to_numpy()
    first = table.cells[keys].iloc[np.unique(rows, return_index=True)[1]]
    joined = pd.concat([first, pd.DataFrame(wide, first.index, dtype=str)], axis=1)
    header = [*(table.header[c] for c in keys[:-1]), "asset", *fields]
    return replace(table, header=header, cells=joined.set_axis(range(len(header)), axis=1))
