"""Statements that list a position twice: as a whole, and lot by lot."""

import numpy as np

from stagewise.model.arrays import Array
from stagewise.model.notes import remark, warn
from stagewise.readers.headings import plain

_Mark = tuple[int, str]
"""A column, and the word in it that tells a whole position from its lots."""


def repeated_lots(positions: dict[str, list[int]], sizes: Array, words: list[list[str]]) -> Array:
    """Which rows another row of the same asset sums up. `words` are the cells by column."""
    several = {name: rows for name, rows in positions.items() if len(rows) > 1}
    wholes = {name: _sum_row(rows, sizes) for name, rows in several.items()}
    marks: set[_Mark] = set()
    for name, rows in several.items():
        for column, cells in enumerate(words):
            marks |= {(column, cells[r]) for r in rows if plain(cells[r]) in ("summary", "total")}
            for whole in wholes[name]:
                others = {cells[row] for row in rows if row != whole}
                if len(others) == 1 and cells[whole] not in others:
                    marks.add((column, cells[whole]))
    repeated = np.zeros(len(sizes), dtype=bool)
    for name, rows in several.items():
        splits = ([row for row in rows if words[c][row] == word] for c, word in sorted(marks))
        marked = next((split for split in splits if _balance(split, rows, sizes)), [])
        if kept := marked or wholes[name]:
            repeated[[row for row in rows if row not in kept]] = True
            text = f"'{name}' is listed both as a whole and in lots, and counts once."
            if marked and any(plain(cells[kept[0]]) == "summary" for cells in words):
                remark(text)
            else:
                warn(f"holdings: {text} If they are all lots, write their sum on one row.")
    return repeated


def _sum_row(rows: list[int], sizes: Array) -> list[int]:
    """The first or last of three or more, if it is the sum of the rest. Two may just be equal."""
    ends = (rows[0], rows[-1]) if len(rows) > 2 else ()
    return [row for row in ends if _balance([row], rows, sizes)][:1]


def _balance(part: list[int], rows: list[int], sizes: Array) -> bool:
    """Whether `part` of the rows holds as much as the rest."""
    return bool(np.isclose(2 * sizes[part].sum(), sizes[rows].sum(), rtol=2e-5, atol=0))
