"""One table from a file or DataFrame, with its header and its line numbers."""

import re
import unicodedata
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from stagewise.model.arrays import Array
from stagewise.model.errors import InputError, choices, require
from stagewise.model.notes import remark, warn
from stagewise.model.settings import FileFormat
from stagewise.readers.blocks import Block, Rows
from stagewise.readers.cells import LOOKS_NUMERIC, MISSING, bare, parse_numbers
from stagewise.readers.dates import DATE_WORDS, parse_dates
from stagewise.readers.grid import Grid, check_cells, read_grids

_NO_VALUE = (-99.99, -999.0, -999.99, -9999.0)


def word(name: str) -> str:
    """A heading without case, punctuation or a unit in brackets."""
    return re.sub(r"\(.*\)|\[.*\]|[\W_]", "", name.casefold())


def as_text(cell: str) -> str:
    """A name without padding, or the apostrophe that keeps a spreadsheet from evaluating it."""
    return re.sub(r"^'(?=[=+\-@])", "", unicodedata.normalize("NFC", cell.strip()))


@dataclass(frozen=True, eq=False)
class Table:
    """Rows under a header. Cells are read on request, and errors name the line."""

    name: str
    header: list[str]
    cells: pd.DataFrame
    """Columns are numbered; the index is each row's line in the file."""
    form: FileFormat
    key: str
    """The config group that holds `form`."""
    upper: list[str] | None = None
    """The header's first row, if it has two."""
    separator: str | None = None
    left_out: tuple[tuple[int, str], ...] = ()
    """The line and first cell of each row under the header that is not part of the table."""

    def __len__(self) -> int:
        return len(self.cells)

    def where(self, row: int, column: int | None = None) -> str:
        place = f"{self.name}, row {self.cells.index[row]}"
        return place if column is None else f"{place}, column '{self.header[column]}'"

    def find(self, words: Collection[str]) -> int | None:
        """The column that is headed by the earliest of `words`."""
        headings = [word(name) for name in self.header]
        return next((headings.index(w) for w in words if w in headings), None)

    def text(self, column: int) -> list[str]:
        return [as_text(cell) for cell in self.cells[column].astype(str).fillna("")]

    def without_prose(self, columns: Sequence[int]) -> list[int]:
        """The columns that are not words from top to bottom, as one of remarks is."""
        kept = []
        for column in columns:
            cells = self.cells[column]
            if not pd.api.types.is_numeric_dtype(cells) and not re.fullmatch(
                LOOKS_NUMERIC, str(cells.iloc[-1])
            ):
                text = cells.astype(str).fillna("").str.strip()
                text = text[~text.str.lower().isin(MISSING)]
                if len(text) > 1 and not bare(text).str.fullmatch(LOOKS_NUMERIC).any():
                    warn(f"{self.name}: '{self.header[column]}' holds no numbers and was left out.")
                    continue
            kept.append(column)
        return kept

    def dates(self, column: int) -> Array:
        return parse_dates(self.cells[column], self.form.date_format, self.where, self.key)

    def numbers(self, columns: Sequence[int]) -> Array:
        """`(rows, columns)`, NaN where missing. 5% is 0.05."""
        return self.figures(columns)[0]

    def series(self, columns: Sequence[int]) -> tuple[Array, Array]:
        """As `figures`, for market data, where a vendor's code such as -99.99 is missing too."""
        values, percent = self.figures(columns)
        values[np.isin(values, _NO_VALUE)] = np.nan
        return values, percent

    def figures(self, columns: Sequence[int]) -> tuple[Array, Array]:
        """As `numbers`, and which cells had a percent sign."""
        values = np.empty((len(self), len(columns)))
        percent = np.zeros(values.shape, dtype=bool)
        numeric = self.cells.dtypes.map(pd.api.types.is_numeric_dtype).to_numpy(bool)[list(columns)]
        typed, written = np.array(columns)[numeric], np.array(columns)[~numeric]
        values[:, numeric] = self.cells[typed].to_numpy(dtype=float, na_value=np.nan)
        if len(written):
            parsed, signs = parse_numbers(
                pd.concat(
                    [self.cells[c].astype(str).fillna("") for c in written], ignore_index=True
                ),
                self.form.decimal,
                self.separator,
                lambda i: self.where(i % len(self), written[i // len(self)]),
                self.key,
            )
            values[:, ~numeric] = parsed.reshape(len(written), -1).T
            percent[:, ~numeric] = signs.reshape(len(written), -1).T
        if (endless := np.argwhere(np.isinf(values))).size:
            row, column = endless[0]
            raise InputError(f"{self.where(row, columns[column])} is infinite. Correct it.")
        return values, percent


def read_tables(source: Any, form: FileFormat, key: str, source_key: str) -> list[Table]:
    """One table from a DataFrame or a file; one per file from a folder, pattern or archive."""
    if isinstance(source, pd.DataFrame | pd.Series):
        return [_of_frame("the DataFrame", pd.DataFrame(source), form, key)]
    require(isinstance(source, str | Path), f"{source_key}: give a file name or a DataFrame.")
    try:
        files = read_grids(source, form, key)
    except InputError as error:
        raise InputError(f"{source_key}: {error}") from None
    return [_choose(sheets, form, key) for sheets in files]


def read_table(source: Any, form: FileFormat, key: str, source_key: str | None = None) -> Table:
    """The one table in a file or DataFrame, however it was saved.

    Errors name `key`, the config group of `form`, and `source_key`, by default `KEY.path`.
    """
    source_key = source_key or f"{key}.path"
    tables = read_tables(source, form, key, source_key)
    require(
        len(tables) == 1, f"{source_key}: {source} holds {len(tables)} files. Name one of them."
    )
    return tables[0]


def _of_frame(name: str, frame: pd.DataFrame, form: FileFormat, key: str) -> Table:
    check_cells(frame.size, name)
    require(frame.size, f"{name} is empty.")
    levels = [
        [str(x).strip() for x in level] for level in zip(*_tuples(frame.columns), strict=True)
    ]
    parts = [frame.reset_index(drop=True)]
    if frame.index.names != [None] or not pd.api.types.is_integer_dtype(frame.index):
        levels = [[str(x or "") for x in frame.index.names] + level for level in levels]
        index = map(frame.index.get_level_values, range(frame.index.nlevels))
        parts.insert(0, pd.DataFrame(dict(enumerate(index))))
    cells = pd.concat([p.set_axis(range(p.shape[1]), axis=1) for p in parts], axis=1)
    cells = cells.set_axis(range(cells.shape[1]), axis=1).set_axis(range(1, len(cells) + 1))
    return Table(name, levels[-1], cells, form, key, levels[0] if len(levels) > 1 else None)


def _tuples(columns: pd.Index) -> list[tuple[Any, ...]]:
    return [name if isinstance(name, tuple) else (name,) for name in columns]


def _choose(sheets: list[Grid], form: FileFormat, key: str) -> Table:
    name = sheets[0].name
    if sheets[0].typed:
        return _of_frame(name, sheets[0].cells, form, key)
    found = [(grid, block) for grid in sheets for block in Rows(grid).blocks()]
    require(found, f"{name} holds no rows of numbers. Check the file, and {key}.separator.")
    longest = max(len(block.rows) for _, block in found)
    if form.table is None:
        grid, block = next(f for f in found if len(f[1].rows) >= min(longest, 3))
        warn(
            f"{name} holds {len(found)} tables; the one at row {block.rows[0] + 1}"
            f"{f' of sheet {grid.sheet}' if grid.sheet else ''} was read. "
            f"{key}.table picks another.",
            times=int(len(found) > 1),
        )
    else:
        named = {str(g.sheet): (g, b) for g, b in reversed(found) if g.sheet}
        named |= {str(number): pair for number, pair in enumerate(found, 1)}
        wanted = str(form.table)
        require(wanted in named, f"{key}.table: {name} has no '{wanted}'. {choices(wanted, named)}")
        grid, block = named[wanted]
    return _cut(grid, block, form, key)


def _cut(grid: Grid, block: Block, form: FileFormat, key: str) -> Table:
    name = grid.name if grid.sheet is None else f"{grid.name}, sheet {grid.sheet}"

    def row(number: int) -> list[str]:
        return [as_text(cell) for cell in grid.cells.iloc[number]]

    for number in block.broken[:1]:
        raise InputError(
            f"{name}, row {number + 1} ('{row(number)[0]}') has figures but no date like the other "
            "rows'. Correct it or remove it."
        )

    cells = grid.cells.iloc[block.rows]
    filled = np.array([(cells[c].str.strip() != "").any() for c in cells.columns])
    above, strays = [row(number) for number in block.above], list(block.strays)
    if len(above) > 1 and not any(above[-1][1:]) and filled.sum() > 1:
        # Some writers put the name of the dates on a row of its own, under the header.
        corner = above.pop()[0]
        if word(corner) in DATE_WORDS:
            above[-1][0] = corner
        else:
            strays.insert(0, block.above[-1])
    if not above or (sum(map(bool, above[-1])) == 1 < filled.sum() - 1):
        warn(f"{name} has no header, so its columns are numbered. Check {key}.separator.")
        above = [[f"column_{i + 1}" if used else "" for i, used in enumerate(filled)]]
    header = above[-1]
    kept = np.flatnonzero(filled | np.array([bool(h) for h in header]))
    for column in kept[1:]:
        if not header[column]:
            line = (cells[column].str.strip() != "").idxmax() + 1
            raise InputError(
                f"{name}, row {line} has a value in column {column + 1}, which has no heading. "
                f"Name the column, quote numbers that hold a comma, or set {key}.separator."
            )
    two = len(above) > 1 and sum(bool(above[-2][c]) for c in kept[1:]) > 0
    cells = cells[kept].set_axis(range(len(kept)), axis=1).set_axis(cells.index + 1)
    for number in strays[:3]:
        shown = " ".join(filter(None, row(number)))[:60]
        # A row with figures may be data with a slip in it; a line of prose is not.
        report = warn if sum(map(bool, row(number))) > 1 and re.search(r"\d", shown) else remark
        report(f"{name}, row {number + 1} is not part of the table and was left out: {shown}")
    left_out = tuple((number + 1, next(filter(None, row(number)), "")) for number in strays[:1000])
    upper = [above[-2][c] for c in kept] if two else None
    return Table(name, [header[c] for c in kept], cells, form, key, upper, grid.separator, left_out)
