"""A statement's rows, sorted into assets, cash and totals."""

import re
from collections.abc import Sequence

import numpy as np

from stagewise.model.arrays import Array
from stagewise.model.errors import require
from stagewise.model.notes import remark, warn
from stagewise.readers.balances import lone_balance
from stagewise.readers.cash import Sum
from stagewise.readers.cells import MISSING
from stagewise.readers.currencies import check_currency, stated_currencies
from stagewise.readers.headings import CURRENCY, currencies_in, plain
from stagewise.readers.labels import CASH, TOTAL, aspect_of_cash, names_a_total, names_cash
from stagewise.readers.lots import Lots, Repeat
from stagewise.readers.sides import refuse_shorts
from stagewise.readers.statement import Amounts, name_column
from stagewise.readers.table import Table
from stagewise.readers.totals import Totals, sums_others


class Positions:
    def __init__(self, table: Table, assets: Sequence[str], prices: Array) -> None:
        self._table = table
        table.require_headings(max(c for c, name in enumerate(table.header) if name or not c) + 1)
        known = {name.casefold() for name in (*assets, "cash")}
        for line, name in table.left_out:
            where = f"holdings: {table.name}, row {line}"
            require(name.casefold() not in known, f"{where} has no amount. Add it, or write 0.")
        column = name_column(table, assets)
        self._lots = Lots(table, column)
        own = ["" if n.lower() in MISSING and n not in assets else n for n in table.text(column)]
        spelled = {name.casefold(): i for i, name in enumerate(assets)}
        spelled |= {name: i for i, name in enumerate(assets)}
        self.asset = np.array(
            [spelled.get(n, spelled.get(n.casefold().rstrip("*"), -1)) for n in own]
        )
        self._latest = np.r_[prices, np.nan][self.asset]
        amounts = Amounts(table, column, self._latest)
        self._money, self._shares, self._quotes = amounts.money, amounts.shares, amounts.quotes
        self._priced = np.abs(self._shares * self._quotes - self._money) <= 0.01 * self._money
        self._nameless = [not name for name in own]
        self.names = [
            name or next((words[row] for words in self._lots.words if words[row]), "")
            for row, name in enumerate(own)
        ]
        self._follow_dittos(own)
        self._place_balances()
        self._aside = (self.asset < 0) & ~self._priced
        self._aside[self._aside] = [
            bool(aspect_of_cash(self.names[r])) for r in np.flatnonzero(self._aside)
        ]
        self.cash = np.array([self._is_cash(row) for row in range(len(table))]) & ~self._aside
        repeats = self._find_repeats()
        self._totals = self._find_totals([row for repeat in repeats for row in repeat.lots])
        self._stated = Totals(table, assets, self._money[self._totals & ~self.cash])
        self._repeated = self._settle(repeats)
        stated = self._codes = stated_currencies(table, column)
        for row in np.flatnonzero(self.cash | self._aside).tolist():
            stated[row] = stated[row] or next(iter(currencies_in(self.names[row])), "")
        counted = ~(self._totals | self._repeated | self._aside)
        counted &= np.fmax(abs(self._money), abs(self._shares)) > 0
        refuse_shorts(table, column, np.flatnonzero(counted & ~self.cash).tolist())
        self._currency = check_currency(table, amounts, self._latest, counted, self.cash, stated)

    def _follow_dittos(self, own: list[str]) -> None:
        with np.errstate(divide="ignore", invalid="ignore"):
            each = np.where(np.isnan(self._money), self._quotes, self._money / self._shares)
        for row in self._lots.continued(own, self.names, each):
            self.names[row], self.asset[row] = self.names[row - 1], self.asset[row - 1]
            self._latest[row], self._nameless[row] = self._latest[row - 1], False

    def _place_balances(self) -> None:
        """In a short row such as `Cash,500`, the number is money, whichever column it falls in."""
        valued = np.isfinite(self._money).any()
        for row in np.flatnonzero((self.asset < 0) & np.isnan(self._money)).tolist():
            unread = np.isnan(self._shares[row]) and np.isnan(self._quotes[row])
            found = lone_balance(self._table, row, anywhere=unread and not valued)
            if found and (
                names_cash(found.label)
                or aspect_of_cash(found.label)
                or (names_a_total(found.label) and (valued or np.isnan(self._shares[row])))
            ):
                self.names[row], self._money[row] = found.label, found.amount(self._table)
                self._shares[row] = self._quotes[row] = np.nan

    def _find_repeats(self) -> list[Repeat]:
        assets = ~self.cash & ~self._aside
        sizes = self._shares if (self._shares[assets] > 0).any() else self._money
        positions: dict[int | str, list[int]] = {}
        for row in np.flatnonzero(assets & (sizes > 0)).tolist():
            name, asset = self.names[row], int(self.asset[row])
            if asset >= 0 or not (self._nameless[row] or names_a_total(name)):
                positions.setdefault(asset if asset >= 0 else name, []).append(row)
        return self._lots.repeats(list(positions.values()), sizes)

    def _settle(self, repeats: list[Repeat]) -> Array:
        """Which rows are lots of a whole. A stated total outweighs every other sign."""
        prices = np.where(self.cash, 1, np.where(self._quotes > 0, self._quotes, self._latest))
        worth = np.nan_to_num(np.where(np.isnan(self._money), self._shares * prices, self._money))
        worth[self._totals | self._aside] = 0
        valued = bool(np.isfinite(self._money[~self.cash]).any())
        readings = [repeats, [repeat for repeat in repeats if repeat.certain], []]
        lots = [[row for repeat in reading for row in repeat.lots] for reading in readings]
        shown = {
            tuple(rows): reading
            for rows, reading in zip(lots, readings, strict=True)
            if repeats
            and self._stated.show(worth[~self.cash].sum() - worth[rows].sum(), worth[self.cash])
        }
        total = ", or add a row Total with the value of everything" * valued
        repeated = np.zeros(len(worth), dtype=bool)
        for whole, rows, certain in next(iter(shown.values())) if len(shown) == 1 else repeats:
            name = self.names[whole[0]]
            require(
                certain or len(shown) == 1,
                f"holdings: {self._table.where(whole[0])} may be the sum of the other rows of "
                f"'{name}', or one more lot. Give all of '{name}' on one row{total}.",
            )
            remark(f"'{name}' is listed both as a whole and in lots, and counts once.")
            repeated[rows] = True
        return repeated

    def _is_cash(self, row: int) -> bool:
        """By its name; or by any of its words, if it is counted in money or priced at 1."""
        name, money, shares = self.names[row], self._money[row], self._shares[row]
        if self.asset[row] >= 0:
            return False
        at_par = self._quotes[row] == 1 or shares == money
        if names_cash(name) and not (self._priced[row] and self._quotes[row] > 2):
            return True
        uncounted = not shares > 0 and (self._shares > 0).any() and not np.isnan(money)
        held = np.flatnonzero(self.asset >= 0)
        # A column that says `Cash` beside the stocks too gives the type of account.
        words = [
            name,
            *(w[row] for w in self._lots.words if all(w[row] != w[other] for other in held)),
        ]
        said = any(re.search(rf"\b(?:{CASH})\b", plain(text)) for text in words)
        marked = re.fullmatch(rf"[A-Z]{{3}}XX\**|.*\*\*|(?i:{CURRENCY})", name)
        return bool(
            (at_par or uncounted) and (said or marked) and not re.search(TOTAL, plain(name))
        )

    def _find_totals(self, lots: list[int]) -> Array:
        """Rows that are no shares at a price, and are called a total or are the sum of others."""
        totals = np.zeros(len(self.names), dtype=bool)
        free = (self.asset < 0) & (~self._priced | [not name for name in self.names]) & ~self._aside
        for row in np.flatnonzero(free & ~self.cash):
            totals[row] = names_a_total(self.names[row])
        for row in np.flatnonzero(free & ~totals):
            called = self._nameless[row] or re.search(TOTAL, plain(self.names[row]))
            uncounted = np.isnan(self._shares[row]) and (self._shares > 0).any()
            if called or (uncounted and not self.cash[row]):
                money = np.nan_to_num(np.where(totals | self._aside, 0, self._money))
                totals[row] = sums_others(money, int(row), lots, fewest=1 if called else 2)
        return totals

    def held(self) -> list[int]:
        """The rows that hold some asset."""
        empty = np.isnan(self._money) & np.isnan(self._shares)
        for row in np.flatnonzero(empty & ~self._totals).tolist():
            where = f"holdings: {self._table.where(row)}"
            require(
                self.asset[row] < 0 and not self.cash[row] and np.isnan(self._quotes[row]),
                f"{where} has no amount. Add it, or write 0.",
            )
            warn(f"{where} ('{self.names[row][:40]}') has no amount and was left out.")
        others = empty | self._totals | self._repeated | self._aside | self.cash
        return [int(row) for row in np.flatnonzero(~others)]

    def price(self, row: int) -> float:
        """Of one share, in the money that the holdings are counted in."""
        money, shares, quote = self._money[row], self._shares[row], self._quotes[row]
        if not quote > 0:
            return float(self._latest[row])
        return float(
            money / shares if shares and abs(shares * quote - money) > 0.01 * money else quote
        )

    def worth(self, row: int) -> float:
        """NaN for shares that neither the table nor the market knows."""
        money, shares, quote = self._money[row], self._shares[row], self._quotes[row]
        where, name = f"holdings: {self._table.where(row)}", self.names[row]
        require(name, f"{where} has no name. Name its asset, or call it cash or total.")
        require(
            not (money < 0 or shares < 0 or quote < 0 or (quote == 0 and shares and money != 0)),
            f"{where} is negative or has no price. Short positions and loans are not supported.",
        )
        if quote == 0 or (shares == 0 and not money > 0):
            return 0.0
        worth = shares * self.price(row)
        require(
            self.asset[row] < 0 or not (np.isnan(worth) and np.isnan(money)),
            f"{where} is in shares, but no price of '{name}' is known. Add a price column, or "
            "give its value.",
        )
        if abs(shares * quote - money) > 0.01 * money:
            warn(
                f"{where}: shares × price is {shares * quote:,.2f}, not {money:,.2f}, as for a "
                "bond, an option or another currency; the value counts."
            )
            return float(money)
        if abs(worth - money) > 0.01 * money:
            warn(f"{where}: the shares are worth {worth:,.2f}, not {money:,.2f}; shares count.")
        return float(money if np.isnan(worth) else worth)

    def compare_prices(self) -> None:
        far = {
            f"'{self.names[row]}' at {self.price(row):,.2f}, not {self._latest[row]:,.2f}": None
            for row in np.flatnonzero(
                (self._latest > 0) & (self._quotes > 0) & ~self._repeated
            ).tolist()
            if abs(self.price(row) / self._latest[row] - 1) > 0.1
        }
        warn(
            f"holdings: {self._table.name} is far from the market's last prices in {len(far)} "
            f"rows ({'; '.join(list(far)[:3])}). Its own count; if they are old or what was paid, "
            "give only the shares.",
            times=int(bool(far)),
        )

    def all_cash(self, assets: float) -> float:
        """Beside `assets`, in money. The file's totals are held against the two."""
        sums = np.where(np.isnan(self._money), self._shares, self._money)
        rows, aside = (
            [
                Sum(
                    self._table.cells.index[row],
                    self.names[row],
                    float(sums[row]),
                    self._lots.account(row),
                    self._codes[row],
                )
                for row in np.flatnonzero(mask & ~self._totals & ~np.isnan(sums)).tolist()
            ]
            for mask in (self.cash, self._aside)
        )
        for found in (found for found in rows if plain(found.label) != "cash"):
            remark(f"In {self._table.name}, '{found.label}' counts as cash.")
        cash = self._stated.cash(rows, aside, assets, self._currency)
        if assets + cash > 0:
            self._stated.compare(assets + cash, [cash, np.nansum(self._money[self.cash])])
        return cash
