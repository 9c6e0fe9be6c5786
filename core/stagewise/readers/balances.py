"""Sums that stand under a label and not in a table's columns, such as `Cash balance,500`."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from stagewise.readers.cells import LOOKS_NUMERIC, MISSING, bare
from stagewise.readers.headings import CURRENCY
from stagewise.readers.statement import is_header
from stagewise.readers.table import Table


class Balance(NamedTuple):
    line: int
    label: str
    written: str

    def amount(self, table: Table) -> float:
        """Read with the decimal mark that the table shows."""
        own = pd.DataFrame({0: [self.written]}, index=[self.line], dtype=str)
        others = table.cells.head(199).rename(columns=lambda column: column + 1)
        cells = pd.concat([own, others]).fillna({0: ""})
        return float(replace(table, header=[self.label], cells=cells).numbers([0])[0, 0])


def balances(line: int, cells: Sequence[str]) -> list[Balance]:
    """Each number of a line that follows a label, in the next cell or after a colon."""
    parts = [part.strip() for cell in cells for part in re.split(r":\s", cell)]
    parts = [p for p in parts if p.lower() not in MISSING and not re.fullmatch(CURRENCY, p.lower())]
    numeric = bare(pd.Series(parts, dtype=str)).str.fullmatch(LOOKS_NUMERIC)
    return [
        Balance(line, label, written)
        for (label, figure), (written, is_sum) in pairwise(zip(parts, numeric, strict=True))
        if is_sum and not figure and "%" not in written
    ]


def lone_balance(table: Table, row: int, anywhere: bool) -> Balance | None:
    """A row of the table that is only a label and a number, right after it or `anywhere`."""
    cells = [table.text(column)[row] for column in range(len(table.header))]
    filled = np.flatnonzero([cell.lower() not in MISSING for cell in cells])
    found = balances(int(table.cells.index[row]), cells)
    short = len(found) == 1 and len(filled) <= 3 and (anywhere or np.ptp(filled) < len(filled))
    return found[0] if short else None


def balances_above(table: Table, assets: Sequence[str]) -> list[Balance]:
    """None if another table of holdings stands there, whose cash is its own."""
    if any(is_header(list(cells)) or cells[0] in assets for cells in table.above):
        return []
    return [found for line, cells in enumerate(table.above, 1) for found in balances(line, cells)]
