"""Pick one of a file's tables, and cut it out of its grid with its header."""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from stagewise.model.errors import InputError, choices, require
from stagewise.model.notes import remark, warn
from stagewise.model.settings import FileFormat
from stagewise.readers.blocks import Block, Rows
from stagewise.readers.cells import CLOCK, as_text, likely_numbers
from stagewise.readers.dates import looks_dated
from stagewise.readers.grid import Grid
from stagewise.readers.headings import PRICES, like_ticker, names_time, role

_UNIT = r"[-$€£¥%]?|\(.*\)|\[.*\]"


class Cut(NamedTuple):
    """The fields of a `Table` that its file decides."""

    name: str
    header: list[str]
    cells: pd.DataFrame
    upper: list[str] | None
    separator: str | None
    left_out: tuple[tuple[int, str], ...]
    numbered: bool
    above: tuple[tuple[str, ...], ...]


def choose_table(
    sheets: list[Grid], form: FileFormat, key: str, is_header: Callable[[list[str]], bool] | None
) -> Cut:
    name, sorted_rows = sheets[0].name, [(grid, Rows(grid)) for grid in sheets]
    found = [(grid, rows, block) for grid, rows in sorted_rows for block in rows.blocks()]
    headed = [(g, rows, b) for g, rows in sorted_rows if is_header for b in rows.headed(is_header)]
    found = headed or found
    require(found, f"{name} holds no rows of numbers. Check the file, and {key}.separator.")
    if form.table is not None:
        named = {str(g.sheet): (g, b) for g, _, b in reversed(found) if g.sheet}
        named |= {str(number): (g, b) for number, (g, _, b) in enumerate(found, 1)}
        wanted = str(form.table)
        require(wanted in named, f"{key}.table: {name} has no '{wanted}'. {choices(wanted, named)}")
        return _cut(*named[wanted], key)
    fit = found if is_header or len(found) == 1 else [f for f in found if _is_series(*f)] or found
    enough = 1 if headed else min(max(len(block.rows) for _, _, block in fit), 3)
    grid, _, block = next(f for f in fit if len(f[2].rows) >= enough)
    warn(
        f"{name} holds {len(found)} tables; the one at row {block.rows[0] + 1}"
        f"{f' of sheet {grid.sheet}' if grid.sheet else ''} was read. {key}.table picks another.",
        times=int(len(found) > 1),
    )
    return _cut(grid, block, key)


def series_by_sheet(sheets: list[Grid]) -> list[Grid]:
    """The sheets that hold a series of three rows or more."""
    return [
        grid
        for grid, rows in ((grid, Rows(grid)) for grid in sheets)
        if any(len(block.rows) > 2 and _is_series(grid, rows, block) for block in rows.blocks())
    ]


def _is_series(grid: Grid, rows: Rows, block: Block) -> bool:
    """Neither notes on each asset, nor a sheet that is named for volumes or dividends."""
    sheet = grid.sheet or ""
    other = role(sheet) not in (None, *PRICES) and not like_ticker(sheet)
    return not other and not rows.is_list(block)


def _row(grid: Grid, number: int) -> list[str]:
    return [as_text(cell) for cell in grid.cells.iloc[number]]


def _cut(grid: Grid, block: Block, key: str) -> Cut:
    name = grid.title
    block = _below_the_header(grid, block, name)
    for number in block.broken[:1]:
        raise InputError(
            f"{name}, row {number + 1} ('{_row(grid, number)[0]}') has figures but no date like "
            "the other rows'. Write its date as they do; if it is a total or a note, remove it."
        )
    cells = grid.cells.iloc[block.rows]
    filled = np.array([bool(cell.strip()) for cell in cells.iloc[-1]])
    filled[~filled] = [(cells[c].str.strip() != "").any() for c in cells.columns[~filled]]
    above, strays = [_row(grid, number) for number in block.above], list(block.strays)
    if len(above) > 1 and not any(above[-1][1:]) and filled.sum() > 1:
        # Some writers put the name of the dates on a row of its own, under the header.
        corner = above.pop()[0]
        if names_time(corner):
            above[-1][0] = corner
        else:
            strays.insert(0, block.above[-1])
    if above and _lacks_a_corner(above[-1], cells, grid.separator):
        above = [["", *above[-1][:-1]]]
    numbered = not above or (sum(map(bool, above[-1])) == 1 < filled.sum() - 1)
    if numbered:
        warn(f"{name} has no header, so its columns are numbered. Check {key}.separator.")
        above = [[f"column_{i + 1}" if used else "" for i, used in enumerate(filled)]]
    kept = np.flatnonzero(filled | np.array([bool(heading) for heading in above[-1]]))
    two = len(above) > 1 and any(above[-2][c] for c in kept[1:])
    for number in strays[:3]:
        row = list(filter(None, _row(grid, number)))
        shown = " ".join(row)[:60]
        # A row with figures may be data with a slip in it; a line of prose is not.
        report = warn if len(row) > 1 and re.search(r"\d", shown) else remark
        report(f"{name}, row {number + 1} is not part of the table and was left out: {shown}")
    return Cut(
        name,
        [above[-1][c] for c in kept],
        cells[kept].set_axis(range(len(kept)), axis=1).set_axis(cells.index + 1),
        [above[-2][c] for c in kept] if two else None,
        grid.separator,
        tuple((n + 1, next(filter(None, _row(grid, n)), "")) for n in strays[:1000]),
        numbered,
        tuple(tuple(_row(grid, n)) for n in range(min(max(block.above, default=0), 100))),
    )


def _below_the_header(grid: Grid, block: Block, name: str) -> Block:
    """What looks like a header may be a row of units, or a first row that lacks its date."""
    # A row that only names the dates is part of the header.
    if len(block.above) < 2 or not any(_row(grid, block.above[-1])[1:]):
        return block
    number = block.above[-1]
    row, first = _row(grid, number), _row(grid, block.rows[0])
    over = _row(grid, block.above[-2])
    clock = next((cell for cell in row[:24] if re.fullmatch(CLOCK, cell)), None)
    units = [
        cell
        for cell, below in zip(row[1:], first[1:], strict=True)
        if below and re.fullmatch(_UNIT, cell)
    ]
    if clock or (
        units and all(heading for heading, below in zip(over, first, strict=True) if below)
    ):
        what = f"is a quote at {clock} with no date" if clock else "gives units"
        remark(f"{name}, row {number + 1} {what}, and was left out.")
        return _below_the_header(grid, replace(block, above=block.above[:-1]), name)
    own, next_row = likely_numbers(pd.Series([*row[:24], *first[:24]]), None).reshape(2, -1)
    known = (own > 0) & (next_row > 0)
    alike = known.any() and (np.abs(np.log(own[known] / next_row[known])) < 0.25).all()
    headed = sum(map(bool, over)) >= sum(map(bool, row))
    if alike and headed and not names_time(row[0]):
        return replace(block, broken=[number, *block.broken])
    return block


def _lacks_a_corner(header: list[str], cells: pd.DataFrame, separator: str | None) -> bool:
    """R writes no heading above its row names, so each heading stands one column too early."""
    if separator is None or len(header) < 2 or not all(header[:-1]) or header[-1]:
        return False
    first, *rest = (cells[c].head(200).str.strip() for c in cells.columns)
    if (rest[-1] == "").any():
        return False
    timed = names_time(header[0])
    if separator != "," and len(header) > 2 and not timed and looks_dated(first).all():
        return True
    counts = any(first.tolist() == [str(i + n) for i in range(len(first))] for n in (0, 1))
    # A comma may as well have split a number in two.
    split = separator == "," and any(column.str.fullmatch(r"-?\d+").all() for column in rest[:-1])
    return counts and len(first) > 2 and not split and (not timed or looks_dated(rest[0]).all())
