"""A statement's rows, sorted into assets, cash and totals."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from stagewise.model.arrays import Array
from stagewise.model.errors import require
from stagewise.model.notes import remark, warn
from stagewise.readers.balances import balances_above, lone_balance
from stagewise.readers.cells import LOOKS_NUMERIC, MISSING, bare
from stagewise.readers.currencies import check_currency, stated_currencies
from stagewise.readers.headings import CURRENCY, currencies_in, plain
from stagewise.readers.lots import repeated_lots
from stagewise.readers.sides import refuse_shorts
from stagewise.readers.statement import Amounts, name_column
from stagewise.readers.table import Table

_CASH = (
    r"cash|money market|money fund|sweep|pending activity|bargeld|kasse|guthaben|liquiditat|"
    r"geldmarkt\w*|verrechnungskonto|liquidites|especes|efectivo|liquidita|kontant\w*|現金|现金"
)
_AROUND_CASH = rf"and|in|held|investments?|equivalents?|balance|account|funds?|total|{CURRENCY}"
_TOTAL = r"(?:sub|grand )?totals?|sum|summe|gesamt\w*|totaal|totale|totalt|summa|合計|合计"
_AROUND_TOTAL = rf"account|portfolio|positions|holdings|assets|value|{CURRENCY}"
_WORTH = rf"{_TOTAL}|(?:account|portfolio|market|net asset|net liquidation) value"


def _says(name: str, what: str, around: str) -> bool:
    """Whether a name is `what` and little else: `Cash & Equivalents`, but not `Bitcoin Cash`."""
    rest, found = re.subn(rf"\b(?:{what})\b", "", plain(name))
    return found > 0 and not re.sub(rf"\b(?:{around})\b", "", rest).strip()


class Positions:
    def __init__(self, table: Table, assets: Sequence[str], prices: Array) -> None:
        self._table = table
        table.require_headings(max(c for c, name in enumerate(table.header) if name or not c) + 1)
        known = {name.casefold() for name in (*assets, "cash")}
        for line, name in table.left_out:
            where = f"holdings: {table.name}, row {line}"
            require(name.casefold() not in known, f"{where} has no amount. Add it, or write 0.")
        column = name_column(table, assets)
        self._words = [_words(table, c) for c in range(len(table.header))]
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
            name or next((words[row] for words in self._words if words[row]), "")
            for row, name in enumerate(own)
        ]
        self._above = balances_above(table, assets)
        self._place_balances()
        self.cash = np.array([self._is_cash(row) for row in range(len(table))])
        self._repeated = self._find_repeated()
        self._totals = self._find_totals()
        for row in np.flatnonzero(self.cash & ~self._totals):
            if plain(self.names[row]) != "cash":
                remark(f"In {table.name}, '{self.names[row]}' counts as cash.")
        stated = stated_currencies(table, column)
        for row in np.flatnonzero(self.cash).tolist():
            stated[row] = stated[row] or next(iter(currencies_in(self.names[row])), "")
        counted = (
            ~self._totals & ~self._repeated & (np.fmax(abs(self._money), abs(self._shares)) > 0)
        )
        refuse_shorts(table, column, np.flatnonzero(counted & ~self.cash).tolist())
        self.currency = check_currency(table, amounts, self._latest, counted, self.cash, stated)

    def _place_balances(self) -> None:
        """In a short row such as `Cash,500`, the number is money, whichever column it falls in."""
        valued = np.isfinite(self._money).any()
        for row in np.flatnonzero((self.asset < 0) & np.isnan(self._money)).tolist():
            unread = np.isnan(self._shares[row]) and np.isnan(self._quotes[row])
            found = lone_balance(self._table, row, anywhere=unread and not valued)
            if found and (
                _says(found.label, _CASH, _AROUND_CASH)
                or (
                    _says(found.label, _WORTH, _AROUND_TOTAL)
                    and (valued or np.isnan(self._shares[row]))
                )
            ):
                self.names[row], self._money[row] = found.label, found.amount(self._table)
                self._shares[row] = self._quotes[row] = np.nan

    def _find_repeated(self) -> Array:
        sizes = self._shares if (self._shares[~self.cash] > 0).any() else self._money
        positions: dict[str, list[int]] = {}
        first: dict[int | str, str] = {}
        for row in np.flatnonzero(~self.cash & (sizes > 0)).tolist():
            name, asset = self.names[row], int(self.asset[row])
            if asset >= 0 or not (self._nameless[row] or _says(name, _WORTH, _AROUND_TOTAL)):
                name = first.setdefault(asset if asset >= 0 else name, name)
                positions.setdefault(name, []).append(row)
        return repeated_lots(positions, sizes, self._words)

    def _is_cash(self, row: int) -> bool:
        """By its name; or by any of its words, if it is counted in money or priced at 1."""
        name, money, shares = self.names[row], self._money[row], self._shares[row]
        if self.asset[row] >= 0:
            return False
        at_par = self._quotes[row] == 1 or shares == money
        if _says(name, _CASH, _AROUND_CASH) and not (self._priced[row] and self._quotes[row] > 2):
            return True
        uncounted = not shares > 0 and (self._shares > 0).any() and not np.isnan(money)
        held = np.flatnonzero(self.asset >= 0)
        # A column that says `Cash` beside the stocks too gives the type of account.
        words = [name, *(w[row] for w in self._words if all(w[row] != w[other] for other in held))]
        said = any(re.search(rf"\b(?:{_CASH})\b", plain(text)) for text in words)
        marked = re.fullmatch(rf"[A-Z]{{3}}XX\**|.*\*\*|(?i:{CURRENCY})", name)
        return bool(
            (at_par or uncounted) and (said or marked) and not re.search(_TOTAL, plain(name))
        )

    def _find_totals(self) -> Array:
        """Rows that are no shares at a price, and are called a total or are the sum of others."""
        totals = np.zeros(len(self.names), dtype=bool)
        free = (self.asset < 0) & ~self._priced
        for row in np.flatnonzero(free & ~self.cash):
            totals[row] = _says(self.names[row], _WORTH, _AROUND_TOTAL)
        for row in np.flatnonzero(free & ~totals):
            called = self._nameless[row] or re.search(_TOTAL, plain(self.names[row]))
            uncounted = np.isnan(self._shares[row]) and (self._shares > 0).any()
            if called or (uncounted and not self.cash[row]):
                money = np.nan_to_num(np.where(totals | self._repeated, 0, self._money))
                # Unless it is called one, a total covers two rows or more.
                above, below = money[:row][::-1].cumsum(), money[row + 1 :].cumsum()
                sums = np.r_[above, below] if called else np.r_[above[1:], below[1:]]
                near = np.abs(sums - self._money[row])
                totals[row] = (near <= 0.011 + 1e-5 * self._money[row]).any()
        return totals

    def held(self) -> list[int]:
        """The rows that hold something."""
        empty = np.isnan(self._money) & np.isnan(self._shares)
        for row in np.flatnonzero(empty & ~self._totals).tolist():
            where = f"holdings: {self._table.where(row)}"
            require(
                self.asset[row] < 0 and not self.cash[row] and np.isnan(self._quotes[row]),
                f"{where} has no amount. Add it, or write 0.",
            )
            warn(f"{where} ('{self.names[row][:40]}') has no amount and was left out.")
        return [int(row) for row in np.flatnonzero(~empty & ~self._totals & ~self._repeated)]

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
        if self.cash[row]:
            return float(shares if np.isnan(money) else money)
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

    def _sums_above(self, what: str, around: str) -> Array:
        return np.array(
            [b.amount(self._table) for b in self._above if _says(b.label, what, around)]
        )

    def cash_above(self, listed: float, worth: float) -> float:
        """What cash above the table adds to its rows: `listed` in cash and `worth` in all."""
        name, sums = self._table.name, self._sums_above(_CASH, _AROUND_CASH)
        totals = self._sums_above(_WORTH, _AROUND_TOTAL)
        for line, label, written in self._above:
            if not (_says(label, _CASH, _AROUND_CASH) or _says(label, _WORTH, _AROUND_TOTAL)):
                warn(
                    f"holdings: {name}, row {line} ('{label}', {written}) is above the table and "
                    "was left out. If it is cash, call it cash."
                )
        if not len(sums):
            return 0.0
        # Several lines may be parts of the cash, or say the same thing in other words.
        options = np.r_[0, sums, sums.sum()]
        fits = (np.abs(worth + options[:, None] - totals) < 0.011 + 1e-5 * worth).any(axis=1)
        if fits.any():
            cash = options[fits.argmax()]
        elif listed and np.isclose(options, listed).any():
            cash = 0.0
        else:
            require(
                not listed and len(sums) == 1,
                f"holdings: {name} gives its cash more than once, above the table or in it, and "
                "no total shows whether the sums add up. Keep one row with all the cash.",
            )
            cash = sums[0]
        remark(f"In {name}, {cash:,.2f} of the cash above the table was added to its rows.")
        return float(cash)

    def compare_total(self, total: float, cash: float) -> None:
        """A stated total may leave out the cash, or be one of several that add up."""
        inside = self._money[self._totals & ~np.isnan(self._money)]
        for stated in (inside, self._sums_above(_WORTH, _AROUND_TOTAL)):
            sums = np.r_[stated, stated.sum()]
            spare = np.array([0, cash, np.nansum(self._money[self.cash])])
            if not len(stated) or np.abs((sums[:, None] + spare) / total - 1).min() <= 0.01:
                continue
            warn(
                f"holdings: {self._table.name} gives a total of {stated.max():,.2f}, but its rows "
                f"come to {total:,.2f}. Check that no row is missing."
            )


def _words(table: Table, column: int) -> list[str]:
    """A column's cells, with an empty one for each that is a number or missing."""
    text = pd.Series(table.text(column), dtype=str)
    blank = text.str.lower().isin(MISSING) | bare(text).str.fullmatch(LOOKS_NUMERIC)
    return list(text.mask(blank, ""))
