"""What each row of a statement names, and what it holds or owes."""

import re
from collections.abc import Sequence

import numpy as np

from stagewise.model.arrays import Array
from stagewise.model.errors import require
from stagewise.readers.balances import lone_balance
from stagewise.readers.cells import MISSING
from stagewise.readers.headings import CURRENCY, plain
from stagewise.readers.labels import (
    CASH,
    TOTAL,
    aspect_of_cash,
    margin_kind,
    names_a_subtotal,
    names_a_total,
    names_cash,
)
from stagewise.readers.lots import Lots
from stagewise.readers.options import is_contract, option_rows
from stagewise.readers.sections import Sections
from stagewise.readers.sides import Sides
from stagewise.readers.statement import Amounts, name_column
from stagewise.readers.table import Table


class Entries:
    """Arrays by row. `asset` is a position in the market, or -1."""

    def __init__(self, table: Table, assets: Sequence[str], prices: Array) -> None:
        self.table = table
        table.require_headings(max(c for c, name in enumerate(table.header) if name or not c) + 1)
        known = {name.casefold() for name in (*assets, "cash")}
        for line, name in table.left_out:
            where = f"holdings: {table.name}, row {line}"
            require(name.casefold() not in known, f"{where} has no amount. Add it, or write 0.")
        column = name_column(table, assets)
        self.lots = Lots(table, column)
        own = ["" if n.lower() in MISSING and n not in assets else n for n in table.text(column)]
        spelled = {name.casefold(): i for i, name in enumerate(assets)}
        spelled |= {name: i for i, name in enumerate(assets)}
        self.asset = np.array(
            [spelled.get(n, spelled.get(n.casefold().rstrip("*"), -1)) for n in own]
        )
        self.latest = np.r_[prices, np.nan][self.asset]
        amounts = self.amounts = Amounts(table, column, self.latest)
        self.money, self.shares, self.quotes = amounts.money, amounts.shares, amounts.quotes
        size = np.abs(self.money)
        self.priced = np.abs(np.abs(self.shares * self.quotes) - size) <= 0.01 * size
        self.counted = np.abs(self.shares) > 0
        self.nameless = [not name for name in own]
        self.names = [
            name or next((words[row] for words in self.lots.words if words[row]), "")
            for row, name in enumerate(own)
        ]
        sections = Sections(table, self.names, np.isnan(self.money) & np.isnan(self.shares))
        self.options = option_rows(table, amounts, sections, self.asset, self.latest)
        self._part_options()
        self._follow_dittos(own)
        self._place_balances()
        self.aside = (self.asset < 0) & ~self.priced
        self.aside[self.aside] = [
            bool(aspect_of_cash(self.names[r])) for r in np.flatnonzero(self.aside)
        ]
        self.cash = np.array([self._is_cash(row) for row in range(len(table))]) & ~self.aside
        self._find_margin(sections)
        self.written = self.money.copy()
        """The money with the signs that the file gives it."""
        self._sign(sections)

    def _part_options(self) -> None:
        """From the stock whose symbol they bear. A market may have the contract itself."""
        for row in np.flatnonzero(self.options & (self.asset >= 0)).tolist():
            if is_contract(self.names[row]):
                self.options[row] = False
            else:
                self.names[row] += f" option (row {self.table.cells.index[row]})"
                self.asset[row], self.latest[row] = -1, np.nan

    def _follow_dittos(self, own: list[str]) -> None:
        for row in self.lots.continued(own, self.names, self.amounts.per_share()):
            self.names[row], self.asset[row] = self.names[row - 1], self.asset[row - 1]
            self.latest[row], self.nameless[row] = self.latest[row - 1], False

    def _place_balances(self) -> None:
        """In a short row such as `Cash,500`, the number is money, whichever column it falls in."""
        valued = np.isfinite(self.money).any()
        for row in np.flatnonzero((self.asset < 0) & np.isnan(self.money)).tolist():
            unread = np.isnan(self.shares[row]) and np.isnan(self.quotes[row])
            found = lone_balance(self.table, row, anywhere=unread and not valued)
            if found and (
                names_cash(found.label)
                or aspect_of_cash(found.label)
                or margin_kind(found.label)
                or names_a_subtotal(found.label)
                or (names_a_total(found.label) and (valued or np.isnan(self.shares[row])))
            ):
                self.names[row], self.money[row] = found.label, found.amount(self.table)
                self.shares[row] = self.quotes[row] = np.nan
                self.counted[row] = False

    def _own_words(self, row: int) -> list[str]:
        """A column that says `Cash` beside the stocks too gives the type of account."""
        held = np.flatnonzero(self.asset >= 0)
        return [w[row] for w in self.lots.words if all(w[row] != w[other] for other in held)]

    def _is_cash(self, row: int) -> bool:
        """By its name; or by any of its words, if it is counted in money or priced at 1."""
        name, money, shares = self.names[row], self.money[row], self.shares[row]
        if self.asset[row] >= 0:
            return False
        at_par = self.quotes[row] == 1 or abs(shares) == abs(money)
        if names_cash(name) and not (self.priced[row] and self.quotes[row] > 2):
            return True
        uncounted = not self.counted[row] and self.counted.any() and not np.isnan(money)
        words = [name, *self._own_words(row)]
        said = any(re.search(rf"\b(?:{CASH})\b", plain(text)) for text in words)
        marked = re.fullmatch(rf"[A-Z]{{3}}XX\**|.*\*\*|(?i:{CURRENCY})", name)
        return bool(
            (at_par or uncounted) and (said or marked) and not re.search(TOTAL, plain(name))
        )

    def _find_margin(self, sections: Sections) -> None:
        """Loans and the proceeds of short sales are cash. Any cell, or a title, may say `Loan`."""
        # `Margin` is a type of account, and a title above the header is the whole statement's.
        titles = sections.under(lambda x: margin_kind(x) and plain(x) != "margin", ~self.cash)
        titled = [title.unbroken and title.line > len(self.table.above) for title in titles]
        sizes = self.amounts.size()
        # A fund may be called `Loan` too.
        securities = self.counted & ((self.quotes > 1) | (sizes > 1.01 * abs(self.shares)))
        free = (self.asset < 0) & ~(self.aside | self.options | securities) & ~np.isnan(sizes)
        for row in np.flatnonzero(free).tolist():
            name, words = self.names[row], self._own_words(row)
            marks = [x for x in words if margin_kind(x) in ("loan", "credit")]
            marks += ["debit"] * bool("DR" in words and self.cash[row])
            marks += [titles[row].title] * titled[row]
            if marks and (self.nameless[row] or (self.cash[row] and not margin_kind(name))):
                self.names[row] = marks[0]
            elif self.nameless[row] and self.cash[row] and margin_kind(name):
                self.names[row] = "cash"  # It was named after its type of account.
            self.cash[row] |= bool(margin_kind(self.names[row]))

    def _sign(self, sections: Sections) -> None:
        """Gives both the shares and the value of a short, or of a loan, a minus sign."""
        sums = [
            self.asset[row] < 0
            and not self.priced[row]
            and bool(names_a_total(name) or names_a_subtotal(name) or not (name or counted))
            for row, (name, counted) in enumerate(zip(self.names, self.counted, strict=True))
        ]
        rows = ~(self.cash | self.aside | sums)
        short = Sides(self.table, self.amounts, rows, self.cash).shorts(sections)
        short |= self.cash & (np.fmin(self.money, self.shares) < 0)
        self.shares[short & (self.shares == 0)] = np.nan
        for sizes in (self.money, self.shares):
            sizes[short] = -np.abs(sizes[short])
