"""The dates and assets of a table whose other columns a plugin reads for itself."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from stagewise.model.arrays import Array
from stagewise.readers.cells import CLOCK
from stagewise.readers.date_parts import with_one_date
from stagewise.readers.dates import COMPACT_DATE
from stagewise.readers.headings import (
    ALSO_ASSETS,
    ASSET_WORDS,
    KNOWN_WORDS,
    OBSERVED_WORDS,
    TIME_WORDS,
)
from stagewise.readers.keys import Keys, are_serial_dates, date_columns
from stagewise.readers.table import Table
from stagewise.readers.text import strings

_AS_NUMBER = rf"{COMPACT_DATE}|(?:1[6-9]|20)\d\d\.(?:0[1-9]|1[0-2]?)"


class KeyColumns(NamedTuple):
    dates: Array
    """Each row's."""
    asset: int | None
    """The column that names each row's asset, if the table is long."""
    rest: list[int]
    """The columns that give neither."""
    other_dates: list[int]
    """Those of the `rest` that hold dates too."""


def key_columns(table: Table, *, known: bool = False) -> KeyColumns:
    """The dates are in the column that is headed so, or else in the first that holds dates.

    With `known`, they say when each row became known: `known` and `as_of` come before `date`, and
    a heading such as `month` has no preference.
    """
    dated = list(date_columns(table))
    column = _date_column(table, dated, known)
    joined = table if dated else with_one_date(table)
    parts = [c for c, heading in enumerate(table.header) if heading not in joined.header]
    if column in parts and joined.header[-1] == "date":
        used, dates = parts, joined.dates(len(joined.header) - 1)
    else:
        used, dates = [column], table.dates(column)
    asset = table.find([heading for heading in ASSET_WORDS if heading not in ALSO_ASSETS])
    if asset is None and len(np.unique(dates)) < len(dates):
        asset = Keys(table, {column: 1.0}).ticker
    rest = [c for c in range(len(table.header)) if c not in used and c != asset]
    return KeyColumns(dates, asset, rest, [c for c in rest if c in dated])


def _date_column(table: Table, dated: list[int], known: bool) -> int:
    for heading in KNOWN_WORDS if known else OBSERVED_WORDS:
        column = table.find([heading])
        if column is not None and not _is_namesake(table, column):
            return column
    # Dates that are written as numbers are not among the `dated`.
    if _mostly(table, 0, _AS_NUMBER) or are_serial_dates(pd.Series(table.labels(0)[1])):
        return 0
    headed = table.find(TIME_WORDS) or 0
    return dated[0] if dated else headed if _mostly(table, headed, _AS_NUMBER) else 0


def _is_namesake(table: Table, column: int) -> bool:
    """Whether it holds times of day, or figures: `TIME` is a ticker, and a `month` may be 1."""
    return bool(np.mean(np.abs(table.probe([column])) < 1000) > 0.5) or _mostly(
        table, column, CLOCK
    )


def _mostly(table: Table, column: int, pattern: str) -> bool:
    return bool(strings(table.cells[column]).str.strip().str.fullmatch(pattern).mean() > 0.5)
