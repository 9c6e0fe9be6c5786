"""Find the tables in a grid, among titles and footers."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from stagewise.model.arrays import Array
from stagewise.readers.cells import LOOKS_NUMERIC, MISSING, are_dates, bare
from stagewise.readers.dates import COMPACT_DATE
from stagewise.readers.grid import Grid

# Enough columns to tell a row of figures from a header.
_PROBED = 24


@dataclass
class Block:
    """Row numbers in a grid, from 0."""

    above: list[int]
    rows: list[int]
    strays: list[int]
    """Rows that are not data, inside the table or below it."""
    broken: list[int]
    """Rows inside it that hold figures but no date."""


def _kinds(column: pd.Series) -> Array:
    """`(3, rows)`: which cells have a value, which a date, and which a date or a number."""
    # A long table repeats its dates and names, so each is looked at once.
    repeats = len(column) > 20_000 and column.head(5000).nunique() < 2500
    codes, text = pd.factorize(column) if repeats else (slice(None), column)
    text = pd.Series(text).reset_index(drop=True)
    figure = text.str.fullmatch(r"-?\d+(?:\.\d+)?").to_numpy(copy=True)
    present, dated, other = figure.copy(), np.zeros_like(figure), ~figure
    text = text[other]
    present[other], dated[other] = ~text.str.lower().isin(MISSING), are_dates(text)
    figure[other] = dated[other]
    figure[~figure] = bare(text[~dated[other]]).str.fullmatch(LOOKS_NUMERIC)
    return np.stack([present, dated, figure])[:, codes]


def _kinds_of(columns: list[pd.Series]) -> Array:
    """`(3, rows, columns)`. Short columns go together, since each pass has a fixed cost."""
    if len(columns[0]) > 20_000:
        return np.stack([_kinds(column) for column in columns], axis=2)
    return _kinds(pd.concat(columns)).reshape(3, len(columns), -1).transpose(0, 2, 1)


class Rows:
    """Sorts a grid's rows into data and the rest."""

    def __init__(self, grid: Grid) -> None:
        cells = self._cells = grid.cells
        some = [cells[c].str.strip() for c in cells.columns[:_PROBED]]
        if not some:
            self._used, self._data = [], np.zeros(0, dtype=bool)
            return
        present, dated, figure = _kinds_of(some)
        if (calendars := dated.sum(axis=0) > present.sum(axis=0) / 2).sum() > 1:
            # Where each asset has its own dates, the longest may stand anywhere.
            some += [cells[c].str.strip() for c in cells.columns[_PROBED:]]
        if len(some) > _PROBED:
            present, dated, figure = _kinds_of(some)
            calendars = dated.sum(axis=0) > present.sum(axis=0) / 2
        self._filled = np.column_stack([c != "" for c in some]).sum(axis=1)
        self._figures = figure.sum(axis=1)
        self._words, self._dates = present & ~figure, dated
        comment = some[0].str.match("#[^N]|#$").to_numpy() & (self._figures == 0)
        for row in np.flatnonzero(self._filled == 0) if cells.shape[1] > _PROBED else []:
            self._filled[row] = self._figures[row] = figure[row, 0] = any(self._row(int(row)))
        self._used = np.flatnonzero((self._filled > 0) & ~(comment & (self._filled == 1))).tolist()

        with_figures = self._figures > 0
        count = max(with_figures.sum(), 1)
        compact = some[0].str.fullmatch(COMPACT_DATE).to_numpy()
        if compact.sum() >= 0.9 * count:
            dated[:, 0] |= compact | some[0].str.fullmatch(r"\d{6}").to_numpy()
        self._dated = dated.sum(axis=0).max() > count / 2
        if self._dated:
            self._data = dated[:, dated.sum(axis=0).argmax()]
            if calendars.sum() > 1:
                beside = dated[:, :-1] & (figure & ~dated)[:, 1:]
                self._data = self._data | beside[:, calendars[:-1]].any(axis=1)
        else:
            self._data = with_figures | ~present.any(axis=1)
            # Numbers can head columns, but not beside words where the other rows have numbers.
            numeric = figure.sum(axis=0) > count / 2
            top = int(with_figures.argmax())
            while top < len(cells) - 1 and (present & ~figure)[top, numeric].any():
                self._data[top], top = False, top + 1

    def _row(self, row: int) -> list[str]:
        return [cell.strip() for cell in self._cells.iloc[row]]

    def blocks(self) -> list[Block]:
        blocks: list[Block] = []
        pending: list[int] = []
        for row in self._used:
            if not self._data[row]:
                pending.append(row)
            elif blocks and not (pending and self._starts_table(pending, blocks[-1], row)):
                blocks[-1].rows.append(row)
                blocks[-1].strays += pending
                blocks[-1].broken += [
                    r for r in pending if self._figures[r] and self._filled[r] > 1
                ]
                pending = []
            else:
                blocks.append(Block(pending[-3:], [row], [], []))
                pending = []
        if blocks:
            blocks[-1].strays += pending
        headed = [block for block in blocks if block.above]
        # What stands above the first header, such as "Account, 1234", is a preamble.
        return headed if headed and len(blocks[0].rows) < 10 else blocks

    def headed(self, is_header: Callable[[list[str]], bool]) -> list[Block]:
        """The tables under the rows that `is_header` accepts, whatever their own rows hold."""
        blocks: list[Block] = []
        numbers = self._figures > self._dates.sum(axis=1)
        inside, previous, amounts = False, -1, numbers.any()
        for row in self._used:
            several, apart, previous = self._filled[row] > 1, row > previous + 1, row
            if several and not numbers[row] and is_header(self._row(row)):
                if not blocks or self._row(row) != self._row(blocks[-1].above[0]):
                    blocks.append(Block([row], [], [], []))
                inside = True
            elif inside and (numbers[row] or (several and not (apart and amounts))):
                blocks[-1].rows.append(row)
            elif blocks:
                # After a blank line, a row of words heads some other table.
                inside = inside and not (self._filled[row] == self._words[row].sum() > 2)
                blocks[-1].strays.append(row)
        for block in blocks:
            if block.rows and not numbers[block.rows[0]] and not self._row(block.rows[0])[0]:
                block.strays.insert(0, block.rows.pop(0))  # units
            while numbers[block.rows].any() and not numbers[block.rows[-1]]:
                block.strays.insert(0, block.rows.pop())
        return [block for block in blocks if block.rows]

    def is_list(self, block: Block) -> bool:
        """Whether its rows describe things, each under a name of its own, and not times."""
        named = self._words[block.rows].mean(axis=0) > 0.9
        named &= ~np.logical_or.accumulate(self._dates[block.rows].any(axis=0))
        return any(self._cells[c].iloc[block.rows].is_unique for c in np.flatnonzero(named))

    def _fits(self, row: int, block: Block) -> bool:
        """Whether `row` follows the table at once, and is as wide as its header."""
        return row - 1 == block.rows[-1] and self._filled[row] == self._filled[block.above[-1]]

    def _starts_table(self, pending: list[int], block: Block, row: int) -> bool:
        last = pending[-1]
        if block.above and self._row(last) == self._row(block.above[-1]):
            # The same header again continues the table, unless a title announces a new one.
            return len(pending) > 1 and self._row(pending[0]) != self._row(block.above[0])
        if not self._dated and block.above and self._fits(last, block):
            # A row of words in the thick of a table is a bad row, to be named when it is read.
            block.rows.append(pending.pop(0))
            return False
        return bool(self._filled[last] > 1 and not self._figures[last])
