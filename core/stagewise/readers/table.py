"""One table from a file or DataFrame, with its header and its line numbers."""

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from stagewise.model.arrays import Array
from stagewise.model.errors import InputError, require
from stagewise.model.notes import warn
from stagewise.model.settings import FileFormat
from stagewise.readers.cells import (
    LOOKS_NUMERIC,
    MISSING,
    as_text,
    bare,
    likely_numbers,
    marks_shown,
    parse_numbers,
)
from stagewise.readers.cutting import choose_table
from stagewise.readers.dates import parse_dates
from stagewise.readers.grid import Grid, check_cells, read_grids
from stagewise.readers.headings import word
from stagewise.readers.text import strings

_NO_VALUE = (-99.99, -999.0, -999.99, -9999.0)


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
    numbered: bool = False
    """Whether the file has no header, so that the headings only number the columns."""
    above: tuple[tuple[str, ...], ...] = ()
    """The file's first lines, up to the header."""
    from_text: bool = False
    """Whether it was cut from a file's cells, and is no frame with a header of its own."""
    asset: str | None = None
    """The name of its one asset, if the file gives that outside the table."""
    fallback_decimal: str | None = None
    """The decimal mark of numbers that show none for certain."""
    _labels: dict[int, tuple[Array, list[str]]] = field(default_factory=dict, init=False)

    def __len__(self) -> int:
        return len(self.cells)

    def only(self, rows: Array) -> "Table":
        """The rows that a mask picks."""
        return replace(self, cells=self.cells[rows])

    def without(self, columns: Collection[int]) -> "Table":
        """The other columns, numbered afresh."""
        kept = [c for c in range(len(self.header)) if c not in columns]
        upper = self.upper and [self.upper[c] for c in kept]
        cells = self.cells[kept].set_axis(range(len(kept)), axis=1)
        return replace(self, header=[self.header[c] for c in kept], upper=upper, cells=cells)

    def with_column(self, column: int, cells: pd.Series) -> "Table":
        changed = self.cells.copy(deep=False)
        changed[column] = cells
        return replace(self, cells=changed)

    def merged_upper(self) -> list[str]:
        """`upper`, with a merged cell's text in each of its columns."""
        return list(pd.Series(self.upper, dtype=str).replace("", None).ffill().fillna(""))

    def where(self, row: int, column: int | None = None) -> str:
        place = f"{self.name}, row {self.cells.index[row]}"
        return place if column is None else f"{place}, column '{self.header[column]}'"

    def find(self, words: Collection[str]) -> int | None:
        """The column that is headed by the earliest of `words`."""
        headings = [word(name) for name in self.header]
        return next((headings.index(w) for w in words if w in headings), None)

    def text(self, column: int) -> list[str]:
        codes, names = self.labels(column)
        return [names[code] for code in codes.tolist()]

    def labels(self, column: int) -> tuple[Array, list[str]]:
        """A column's distinct cells as text, after each row's position among them."""
        if column not in self._labels:
            codes, cells = pd.factorize(strings(self.cells[column]))
            self._labels[column] = codes, [as_text(cell) for cell in cells.tolist()]
        return self._labels[column]

    def filled(self, column: int) -> Array:
        text = strings(self.cells[column]).str.strip()
        return np.asarray(~text.str.lower().isin(MISSING))

    def require_headings(self, start: int = 1) -> None:
        """A value under no heading may be part of a number that a comma has split."""
        for column in range(start, len(self.header)) if self.from_text else ():
            if not self.header[column] and (filled := self.filled(column)).any():
                raise InputError(
                    f"{self.where(int(filled.argmax()))} has a value in column {column + 1}, which "
                    "has no heading. Quote numbers that hold a comma; if there are none, add the "
                    "heading that is missing, which may be the first."
                )

    def probe(self, columns: Sequence[int], rows: Array | slice = slice(None)) -> Array:
        """As `numbers`, perhaps for some `rows` only, but anything else is NaN, and 5% is 5."""
        cells = self.cells[list(columns)].iloc[rows]
        values, numeric = np.empty(cells.shape), _are_numeric(cells)
        values[:, numeric] = cells.loc[:, numeric].to_numpy(dtype=float, na_value=np.nan)
        if not numeric.all():
            parsed = likely_numbers(_stacked(cells.loc[:, ~numeric]), self.form.decimal)
            values[:, ~numeric] = parsed.reshape((~numeric).sum(), -1).T
        return np.where(np.isin(values, _NO_VALUE) | np.isinf(values), np.nan, values)

    def without_prose(self, columns: Sequence[int]) -> list[int]:
        """The columns that are not words from top to bottom, as one of remarks is."""
        kept, numeric = [], _are_numeric(self.cells)
        for column in columns:
            if not numeric[column] and not re.fullmatch(
                LOOKS_NUMERIC, str(self.cells.iat[-1, column])
            ):
                text = strings(self.cells[column])[self.filled(column)].str.strip()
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
        numeric = _are_numeric(self.cells)[list(columns)]
        typed, written = np.array(columns)[numeric], np.array(columns)[~numeric]
        values[:, numeric] = self.cells[typed].to_numpy(dtype=float, na_value=np.nan)
        if len(written):
            parsed, signs = parse_numbers(
                _stacked(self.cells[written]),
                self.form.decimal,
                self.separator,
                lambda i: self.where(i % len(self), written[i // len(self)]),
                self.key,
                lambda: marks_shown(
                    _stacked(self.cells.iloc[:200, :24].select_dtypes(exclude="number"))
                ),
                self.fallback_decimal,
            )
            values[:, ~numeric] = parsed.reshape(len(written), -1).T
            percent[:, ~numeric] = signs.reshape(len(written), -1).T
        if (endless := np.argwhere(np.isinf(values))).size:
            row, column = endless[0]
            raise InputError(f"{self.where(row, columns[column])} is infinite. Correct it.")
        return values, percent


def _are_numeric(cells: pd.DataFrame) -> Array:
    return np.array([kind.kind in "biufc" for kind in cells.dtypes], dtype=bool)


def _stacked(cells: pd.DataFrame) -> pd.Series:
    """As text, one column after another."""
    columns = [strings(column) for _, column in cells.items()]
    return pd.concat(columns or [pd.Series(dtype=str)], ignore_index=True)


def grids_at(source: Any, form: FileFormat, key: str, source_key: str) -> list[list[Grid]]:
    """The sheets of a DataFrame or a file, or of each file in a folder, pattern or archive."""
    if isinstance(source, pd.DataFrame | pd.Series):
        return [[Grid("the DataFrame", pd.DataFrame(source), typed=True)]]
    require(isinstance(source, str | Path), f"{source_key}: give a file name or a DataFrame.")
    try:
        return read_grids(source, form, key)
    except InputError as error:
        raise InputError(f"{source_key}: {error}") from None


def table_of(
    sheets: list[Grid],
    form: FileFormat,
    key: str,
    is_header: Callable[[list[str]], bool] | None = None,
) -> Table:
    if sheets[0].typed:
        return _of_frame(sheets[0].name, sheets[0].cells, form, key)
    cut = choose_table(sheets, form, key, is_header)
    return Table(form=form, key=key, from_text=True, **cut._asdict())


def only_table(tables: list[Table], source: Any, source_key: str) -> Table:
    if len(tables) > 1:
        raise InputError(f"{source_key}: {source} holds {len(tables)} files. Name one of them.")
    return tables[0]


def read_table(
    source: Any,
    form: FileFormat,
    key: str,
    source_key: str | None = None,
    *,
    secondary: bool = False,
    is_header: Callable[[list[str]], bool] | None = None,
) -> Table:
    """The one table in a file or DataFrame, however it was saved.

    Errors name `key`, the config group of `form`, and `source_key`, by default `KEY.path`.
    `is_header` knows the wanted table by its header. Without it, a series is looked for.
    If `form` is that of another file, this one is `secondary`. It shares the `date_format`, and the
    `decimal` only where its own numbers leave that open.
    """
    if secondary:
        table = read_table(
            source, FileFormat(date_format=form.date_format), key, source_key, is_header=is_header
        )
        return replace(table, fallback_decimal=form.decimal)
    source_key = source_key or f"{key}.path"
    files = grids_at(source, form, key, source_key)
    table = only_table([table_of(x, form, key, is_header) for x in files], source, source_key)
    table.require_headings()
    return table


def _of_frame(name: str, frame: pd.DataFrame, form: FileFormat, key: str) -> Table:
    check_cells(frame.size, name)
    require(frame.size, f"{name} is empty. Give it rows and columns.")
    levels = [
        [str(x).strip() for x in level] for level in zip(*_tuples(frame.columns), strict=True)
    ]
    parts = [frame.reset_index(drop=True)]
    if has_row_labels(frame):
        levels = [[str(x or "") for x in frame.index.names] + level for level in levels]
        index = map(frame.index.get_level_values, range(frame.index.nlevels))
        parts.insert(0, pd.DataFrame(dict(enumerate(index))))
    cells = pd.concat([p.set_axis(range(p.shape[1]), axis=1) for p in parts], axis=1)
    cells = cells.set_axis(range(cells.shape[1]), axis=1).set_axis(range(1, len(cells) + 1))
    return Table(name, levels[-1], cells, form, key, levels[0] if len(levels) > 1 else None)


def has_row_labels(frame: pd.DataFrame) -> bool:
    """Whether its index is data, and does not merely number the rows."""
    return frame.index.names != [None] or not pd.api.types.is_integer_dtype(frame.index)


def _tuples(columns: pd.Index) -> list[tuple[Any, ...]]:
    return [name if isinstance(name, tuple) else (name,) for name in columns]
