"""Statements that list an asset on several rows: by account, by lot, or whole and by lot too."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from stagewise.model.arrays import Array
from stagewise.readers.cells import LOOKS_NUMERIC, MISSING, bare
from stagewise.readers.headings import plain
from stagewise.readers.keys import date_columns
from stagewise.readers.labels import CASH, TOTAL, mentions, names_a_total, names_cash
from stagewise.readers.table import Table

_DITTO = ('"', "''", "”", "„", "〃", "ditto", "do.", "dito", "idem")
_ACCOUNT = (
    r"(?:sub ?)?(?:account|acct|portfolio|konto|depot|compte|cuenta|conto|broker|owner|custodian)"
    r"(?: ?(?:name|number|no|nr|id|type|nummer))*"
)
_SUMMARY = rf"summary|{TOTAL}|all|all accounts|combined|consolidated"
_LOT, _DATE = "<lot>", "<date>"


class Repeat(NamedTuple):
    """Rows of one asset, of which the `whole` may be the sum of the `lots`."""

    whole: list[int]
    lots: list[int]
    certain: bool


class Lots:
    """What tells the rows of one asset apart."""

    def __init__(self, table: Table, names: int) -> None:
        words = self.words = [_words(table, c) for c in range(len(table.header))]
        """The cells by column, without the numbers."""
        headings = {c: plain(x) for c, x in enumerate(table.header) if c != names and "%" not in x}
        self._accounts = [
            c
            for c, heading in headings.items()
            if re.fullmatch(_ACCOUNT, heading)
            and not any(re.fullmatch(r"[\d ]+[.,][\d.,]* ?%?|.*%", x) for x in table.labels(c)[1])
        ]
        dated = {c for c, x in headings.items() if re.search(r"\bdate\b|datum|acquired", x)}
        self._dates = (dated | date_columns(table).keys()) - {names}
        self._cells = {
            c: table.text(c) if c in (*self._accounts, *self._dates) else words[c]
            for c in range(len(words))
            if c != names
        }
        self._unnamed = [name.lower() in (*MISSING, *_DITTO) for name in table.text(names)]

    def account(self, row: int) -> str:
        """Without case or punctuation."""
        name = unicodedata.normalize("NFKC", " ".join(self._cells[c][row] for c in self._accounts))
        return " ".join(re.findall(r"\w+", name.casefold()))

    def _is_dated(self, row: int) -> bool:
        return any(self._shape(c, row) == _DATE for c in self._dates)

    def _describes_another(self, row: int, above: int) -> bool:
        """Whether `row` has words of its own, as another asset's description is."""
        return any(
            self._shape(c, row) not in ("", _LOT, _DATE) and cells[row] != cells[above]
            for c, cells in self._cells.items()
            if c not in self._accounts
        )

    def continued(self, own: list[str], labels: list[str], each: Array) -> list[int]:
        """The rows with no name of their `own` that are lots of the asset above, as a ditto mark,
        their date or the price of `each` share shows."""
        rows: dict[int, None] = {}
        blank = [row for row in range(1, len(own)) if self._unnamed[row]]
        # Where a blank row follows an asset's named ones, such rows are its subtotals.
        subtotals = any(row > 1 and own[row - 2] == own[row - 1] != "" for row in blank)
        for row in blank:
            above = row - 1
            if not (own[above] or above in rows) or names_a_total(labels[above]):
                continue
            apart, dated = abs(each[row] - each[above]) / abs(each[above] or 1), self._is_dated(row)
            told = dated and not self._describes_another(row, above) and not apart > 0.01
            subtotal = subtotals and not dated
            other = (
                own[row] or mentions(labels[row], f"{CASH}|{TOTAL}") or names_cash(labels[above])
            )
            if own[row].lower() in _DITTO or ((apart < 0.001 or told) and not (subtotal or other)):
                rows[row] = None
        return list(rows)

    def repeats(self, positions: list[list[int]], sizes: Array) -> list[Repeat]:
        """`positions` has the rows of each asset."""
        groups = [own for rows in positions for own in self._by_account(rows) if len(own) > 1]
        splits = [dict(self._splits(rows, sizes)) for rows in groups]
        seen = Counter(mark for own in splits for mark in own)
        # Two equal rows prove nothing, but follow the pattern of the other assets.
        shown = {mark for own in splits for mark, split in own.items() if len(split.lots) > 1}
        found = []
        for rows, own in zip(groups, splits, strict=True):
            ranked = [
                split._replace(certain=split.certain or (mark in shown and seen[mark] > 1))
                for mark, split in own.items()
            ]
            best = next((split for split in ranked if split.certain), None)
            if best is None and not self._differ_alike(rows, positions):
                best = self._suspect(rows, sizes, ranked)
            found += [best] if best else []
        return found

    def _shape(self, column: int, row: int) -> str:
        return _shape(self._cells[column][row], column in self._dates)

    def _sums_up(self, row: int) -> bool:
        return any(_is_summary(cells[row]) for cells in self._cells.values())

    def _by_account(self, rows: list[int]) -> list[list[int]]:
        accounts = {row: self.account(row) for row in rows}
        spanning = any(_is_summary(name) for name in accounts.values())
        if spanning or not all(accounts.values()):
            return [rows]
        return [[r for r in rows if accounts[r] == a] for a in dict.fromkeys(accounts.values())]

    def _splits(self, rows: list[int], sizes: Array) -> Iterator[tuple[tuple[int, str], Repeat]]:
        """Each column and mark in it whose rows hold as much as the others."""
        for column in self._cells:
            shapes = {row: self._shape(column, row) for row in rows}
            kinds = dict.fromkeys(shapes.values())
            for shape in (s for s in kinds if s not in (_LOT, _DATE) and len(kinds) > 1):
                whole = [row for row in rows if shapes[row] == shape]
                lots = [row for row in rows if shapes[row] != shape]
                others, said = {shapes[row] for row in lots}, _is_summary(shape)
                listed = len(lots) > 1 or all(self._unnamed[row] for row in lots)
                unassigned = column in self._accounts and not shape
                certain = said or others == {_LOT} or (listed and (others == {_DATE} or unassigned))
                if (certain or len(others) == 1) and _balance(whole, rows, sizes):
                    yield (column, shape), Repeat(whole, lots, bool(certain))

    def _differ_alike(self, rows: list[int], positions: list[list[int]]) -> bool:
        """Whether each row has a date, a number or an account of its own."""
        for column, cells in self._cells.items():
            own, shapes = {cells[row] for row in rows}, {self._shape(column, row) for row in rows}
            if "" in shapes or len(own) < len(rows):
                continue
            # Were one of these words the mark of a whole, no asset would be without it.
            others = [{cells[row] for row in other} for other in positions if len(shapes) > 1]
            if len(shapes) == 1 or all(
                any(own & words and word not in words for words in others) for word in own
            ):
                return not any(map(self._sums_up, rows))
        return False

    def _suspect(self, rows: list[int], sizes: Array, splits: list[Repeat]) -> Repeat | None:
        """A row that could be the whole, though nothing proves it."""
        blank = any(self._unnamed[row] for row in rows)
        undated = [row for row in rows if not self._is_dated(row)]
        marked = [row for row in rows if self._sums_up(row)]
        ends = [row for row in (rows[0], rows[-1]) if _balance([row], rows, sizes)][:1]
        if 0 < len(marked) < len(rows):
            whole = marked
        elif blank and undated == rows[:1]:
            whole = undated
        elif len(rows) > 2:
            whole = ends or next((s.whole for s in splits if len(s.whole) == 1), [])
        else:
            whole = ends if blank or len(undated) == 1 else []
        return Repeat(whole, [row for row in rows if row not in whole], False) if whole else None


@lru_cache(maxsize=2**12)
def _shape(cell: str, among_dates: bool) -> str:
    """What cells of one kind have in common."""
    if among_dates and re.search(r"\d", cell):
        return _DATE
    return _LOT if mentions(cell, "lot") else re.sub(r"\d+", "9", cell.strip("-").lower())


@lru_cache(maxsize=2**12)
def _is_summary(cell: str) -> bool:
    return bool(re.fullmatch(_SUMMARY, plain(cell)))


def _words(table: Table, column: int) -> list[str]:
    """A column's cells, with an empty one for each that is a number or missing."""
    text = pd.Series(table.text(column), dtype=str)
    blank = text.str.lower().isin(MISSING) | bare(text).str.fullmatch(LOOKS_NUMERIC)
    return list(text.mask(blank, ""))


def _balance(part: list[int], rows: list[int], sizes: Array) -> bool:
    """Whether `part` of the rows holds as much as the rest."""
    return bool(np.isclose(2 * sizes[part].sum(), sizes[rows].sum(), rtol=2e-5, atol=0))
