"""Which of a statement's positions are short, by its minus signs, its words and its titles."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from stagewise.model.arrays import Array
from stagewise.model.errors import InputError, require
from stagewise.model.notes import remark
from stagewise.readers.cells import MISSING
from stagewise.readers.headings import plain
from stagewise.readers.labels import TERM, margin_kind, mentions, side_named
from stagewise.readers.sections import Sections
from stagewise.readers.statement import Amounts
from stagewise.readers.table import Table

# Headings.
_EITHER = r"(?:long ?(?:or )?short|short ?(?:or )?long|l ?s|s ?l)(?: ind| indicator| flag| code)?"
_SIDE = rf"(?:position |pos )?(?:side|direction)|{_EITHER}|buy ?sell|b ?s|richtung|sens|売買"
_SIGN = r"sign|vorzeichen"
_POSITION = r"(?:position|pos)(?: type)?"
_SIGNED = (
    r"(?:net |signed )?(?:position|pos|quantity|qty|shares|weight)|sign|"
    r"(?:percent |pct )?of (?:account|acct|portfolio|nav|net assets)"
)
_SIZE = r"quantity|qty|shares|units|position|amount|(?:market )?value"
_SHORT_SIZE = rf"(?:is )?short(?:s|ed)?(?: (?:{_SIZE}|sale|flag))?|(?:{_SIZE}) short"
_HINTING = r"cost basis|(?:net )?exposure|notional"
_OPINION = r"rating|signal|recommend|advice|analyst|consensus"
_TAX_LOTS = r"acqui\w+|lots?|tax|holding period"
# Cells.
_SOLD = r"s|sh|ss|shrt|sell|sold|sld|verkauf|vente|venta|売|-1(?:\.0)?"
_BOUGHT = r"l|b|lng|buy|bought|bot|kauf|achat|compra|買|\+?1(?:\.0)?"
_TAGGED = r"(?i)[(\[]short[)\]]|\s[-–:/]\s*short$|^short (?:margin|account)$|^margin short$"
_IN_A_TITLE = r"shorts|(?:sold|held) short|short (?:open )?(?:positions?|sales?|holdings|etfs?)"

_MINUS = "If it is short, write its shares and value with a minus sign"


class Sign(NamedTuple):
    """What one column, or the titles, say of each row."""

    source: str
    says: Array
    """-1 for short, 1 for long, and 0 for nothing."""


class Sides:
    """Columns with a minus sign, words and titles must all agree. Other columns are unsigned."""

    def __init__(self, table: Table, amounts: Amounts, rows: Array, cash: Array) -> None:
        """`rows` are those of assets."""
        self._table, self._amounts, self._rows, self._cash = table, amounts, rows, cash
        self._held = rows & (amounts.size() > 0)
        self._numbers = [sign for sign in self._signs() if (sign.says < 0).any()]
        self._doubts: list[tuple[Array, str]] = []
        """Rows that may be short, and why."""

    def shorts(self, sections: Sections) -> Array:
        columns = [c for c in range(len(self._table.header)) if c != self._amounts.names]
        words = [*filter(None, map(self._column, columns)), self._titles(sections)]
        signs = [*self._numbers, *words]
        says = np.array([sign.says for sign in signs]) * self._held
        short, long = (says < 0).any(axis=0), (says > 0).any(axis=0)
        for row in np.flatnonzero(short & long).tolist():
            raise InputError(
                f"holdings: {self._table.where(row)} is short by "
                f"{signs[says[:, row].argmin()].source} and long by "
                f"{signs[says[:, row].argmax()].source}. Make them agree."
            )
        told = says[len(self._numbers) :].any(axis=0)
        for rows, why in self._doubts:
            for row in np.flatnonzero(rows & ~short & ~told).tolist():
                raise InputError(f"holdings: {self._table.where(row)} {why}.")
        # Some lists give what each purchase took from the cash.
        require(
            not short.any() or not (short & ~told & (self._amounts.shares > 0))[self._held].all(),
            f"holdings: in {self._table.name}, all shares are positive and all values negative. "
            "Give both a minus sign for a short, and neither for a long.",
        )
        for sign in words:
            if count := np.sum(sign.says[self._held] < 0):
                remark(f"In {self._table.name}, {count} of the rows are short by {sign.source}.")
        return np.asarray(short)

    def _signs(self) -> Iterator[Sign]:
        table, amounts = self._table, self._amounts
        read = dict(zip(amounts.columns, (amounts.money, amounts.shares), strict=False))
        for c, heading in enumerate(table.header):
            if c in read or c in amounts.size_columns or re.fullmatch(_SIGNED, plain(heading)):
                values = read[c] if c in read else self._figures(c)
                yield Sign(f"column '{heading}'", np.sign(np.nan_to_num(values)) * self._held)

    def _figures(self, column: int) -> Array:
        return self._table.probe([column])[:, 0]

    def _column(self, column: int) -> Sign | None:
        """What its words say for certain."""
        table, name = self._table, self._table.header[column]
        heading, source = plain(name), f"column '{name}'"
        if re.search(f"{TERM}|{_OPINION}", heading) and not re.search("type|side", heading):
            return None
        codes, cells = table.labels(column)

        def matching(pattern: str) -> Array:
            return np.array([bool(re.fullmatch(pattern, x.lower())) for x in cells])[codes]

        if margin_kind(name) == "loan":
            why = f"has a loan in {source}. Remove that column, and add a row Margin loan"
            for row in np.flatnonzero(np.abs(self._figures(column)) > 0).tolist():
                raise InputError(f"holdings: {table.where(row)} {why}.")
        if re.fullmatch(_SHORT_SIZE, heading):
            said = table.filled(column) & ~matching("no|n|false|nein|non|long")
            why = f"has an entry in {source}. {_MINUS}; if not, remove that column"
            self._doubts.append((self._rows & said & (self._figures(column) != 0), why))
            return Sign(source, -1.0 * matching(r"yes|y|true|x|short|ja|oui"))
        if re.fullmatch(_HINTING, heading) and not self._numbers:
            why = f"is negative in {source}. {_MINUS}; if not, remove that column"
            self._doubts.append((self._held & (self._figures(column) < 0), why))
        sides = np.array([side_named(cell) or "" for cell in cells])[codes]
        short, long = sides == "short", sides == "long"
        sided, typed = re.fullmatch(_SIDE, heading), re.fullmatch(_POSITION, heading)
        if sided or heading == "action" or (typed and np.isnan(self._figures(column)).all()):
            short, long = short | matching(_SOLD), long | matching(_BOUGHT)
        # A dash alone is a blank, but not beside a plus.
        minus, plus = matching("[-−–]"), matching(r"\+")
        if re.fullmatch(_SIGN, heading) or ((sided or typed) and plus.any()):
            short, long, sided = short | minus, long | plus, sided or re.fullmatch(_SIGN, heading)
            short, long = short | matching(_SOLD), long | matching(_BOUGHT)
        elif (minus | plus)[self._held].all() and plus[self._held].any():
            short = minus
        # A tax lot and a bond can be short too; a margin account has a part of that name.
        taxed = re.fullmatch(_EITHER, heading) and any(mentions(x, _TAX_LOTS) for x in table.header)
        plainly = matching(r".*(?:sell|sold|sale|position|leerverkauf|売建|空头).*|shorts")
        if ((sided or typed) and not taxed) or (heading == "type" and matching("margin").any()):
            self._doubt_the_rest(column, short, long, strict=bool(sided))
            return Sign(source, 1.0 * long - short)
        certain = short & plainly & (sides == "short")
        tagged = np.array([bool(re.search(_TAGGED, cell)) for cell in cells])[codes]
        for bought, sold in (("l|long", "s|sh"), ("buy|bought", "sell|sold")):
            tagged |= matching(sold) & matching(bought)[self._held].any()
        why = (
            f"may be short by {source}. If that is its side, head the column Side and write Long "
            "or Short in it; if it tells how long a lot was held, or anything else, head it Term"
        )
        self._doubts.append((self._held & (short | tagged), why))
        return Sign(source, -1.0 * certain)

    def _doubt_the_rest(self, column: int, short: Array, long: Array, strict: bool) -> None:
        """Of the rows that a column of sides calls neither."""
        table, name = self._table, self._table.header[column]
        blank = np.array([cell.lower() in MISSING for cell in table.text(column)])
        # Of merged cells, only the first has the word.
        last = np.maximum.accumulate(np.where(blank, 0, np.arange(len(blank))))
        merged = blank & short[last] & (long.any() | ~table.filled(self._amounts.names))
        unclear = merged | (strict & ~blank & ~short & ~long)
        why = f"has no side that is understood in column '{name}'. Write Long or Short there"
        self._doubts.append((self._held & unclear & (not self._numbers), why))
        positive = np.fmin(self._amounts.money, self._amounts.shares) > 0
        why = (
            f"is cash, and short by column '{name}'. If it is a loan, write it with a minus sign; "
            "if not, leave that cell empty"
        )
        self._doubts.append((self._cash & positive & short & strict, why))

    def _titles(self, sections: Sections) -> Sign:
        found = sections.under(lambda x: side_named(x) or _hints(x), breaks=~self._rows)
        sides = np.array([side_named(section.title) or "" for section in found])
        unbroken = np.array([section.unbroken for section in found])
        for line, title in dict.fromkeys(s[:2] for s in found if s.title and not self._numbers):
            why = (
                f"may belong under '{title}'. {_MINUS}, as for every short; if not, put a title "
                "Long positions above it"
            )
            own = np.array([section.line == line for section in found])
            self._doubts.append((self._held & own & (sides != "long"), why))
        says = (1.0 * (sides == "long") - (sides == "short")) * unbroken
        return Sign("the title above", says)


def _hints(title: str) -> bool:
    """Whether it may announce shorts, among other words."""
    return (
        len(title) < 80 and mentions(title, f"{_IN_A_TITLE}|short$") and not mentions(title, "long")
    )
