"""Which of a statement's rows count, beside its totals and lots, and for how much."""

import re
from collections.abc import Sequence

import numpy as np

from stagewise.model.arrays import Array
from stagewise.model.errors import require
from stagewise.model.notes import remark, warn
from stagewise.readers.cash import Sum
from stagewise.readers.currencies import check_currency, stated_currencies
from stagewise.readers.entries import Entries
from stagewise.readers.headings import currencies_in, plain
from stagewise.readers.labels import (
    TOTAL,
    margin_kind,
    mentions,
    names_a_subtotal,
    names_a_total,
    side_named,
)
from stagewise.readers.lots import Repeat
from stagewise.readers.table import Table
from stagewise.readers.totals import Totals, sums_others

_MAYBE_OWED = r"short(?! term| duration)|loans?|debts?|credit|liabilit\w+|mortgage|payable"


class Positions(Entries):
    def __init__(self, table: Table, assets: Sequence[str], prices: Array) -> None:
        super().__init__(table, assets, prices)
        repeats = self._find_repeats()
        self._totals = self._find_totals([row for repeat in repeats for row in repeat.lots])
        grand = (
            self._totals
            & ~self.cash
            & [not (names_a_subtotal(x) or side_named(x)) for x in self.names]
        )
        self._stated = Totals(table, assets, self.written[grand])
        self._repeated = self._settle(repeats)
        stated = self._codes = stated_currencies(table, self.amounts.names)
        for row in np.flatnonzero(self.cash | self.aside).tolist():
            stated[row] = stated[row] or next(iter(currencies_in(self.names[row])), "")
        counted = ~(self._totals | self._repeated | self.aside)
        counted &= self.amounts.size() > 0
        self._currency = check_currency(
            table, self.amounts, self.latest, counted, self.cash, stated
        )

    def _find_repeats(self) -> list[Repeat]:
        assets = ~self.cash & ~self.aside
        sizes = self.shares if self.counted[assets].any() else self.money
        positions: dict[int | str, list[int]] = {}
        for row in np.flatnonzero(assets & (np.abs(sizes) > 0)).tolist():
            name, asset = self.names[row], int(self.asset[row])
            if asset >= 0 or not (
                self.nameless[row] or names_a_total(name) or names_a_subtotal(name)
            ):
                positions.setdefault(asset if asset >= 0 else name, []).append(row)
        return self.lots.repeats(list(positions.values()), sizes)

    def _settle(self, repeats: list[Repeat]) -> Array:
        """Which rows are lots of a whole. A stated total outweighs every other sign."""
        prices = np.where(self.cash, 1, np.where(self.quotes > 0, self.quotes, self.latest))
        worth = np.nan_to_num(np.where(np.isnan(self.money), self.shares * prices, self.money))
        worth[self._totals | self.aside] = 0
        valued = bool(np.isfinite(self.money[~self.cash]).any())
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
                f"holdings: {self.table.where(whole[0])} may be the sum of the other rows of "
                f"'{name}', or one more lot. Give all of '{name}' on one row{total}.",
            )
            remark(f"'{name}' is listed both as a whole and in lots, and counts once.")
            repeated[rows] = True
        return repeated

    def _find_totals(self, lots: list[int]) -> Array:
        """Rows that are no shares at a price, and are called a total or are the sum of others."""
        totals = np.zeros(len(self.names), dtype=bool)
        free = (self.asset < 0) & (~self.priced | [not name for name in self.names]) & ~self.aside
        for row in np.flatnonzero(free & ~self.cash):
            totals[row] = names_a_total(self.names[row]) or names_a_subtotal(self.names[row])
        for row in np.flatnonzero(free & ~totals & ~self.options):
            if margin_kind(self.names[row]):
                continue
            name = self.names[row]
            called = self.nameless[row] or re.search(TOTAL, plain(name)) or side_named(name)
            uncounted = np.isnan(self.shares[row]) and self.counted.any()
            if called or (uncounted and not self.cash[row]):
                money = np.nan_to_num(np.where(totals | self.aside, 0, self.money))
                totals[row] = sums_others(money, int(row), lots, fewest=1 if called else 2)
                # A fund may have `Total` in its name, and be worth as much as its neighbour.
                if totals[row] and not self.cash[row] and self._only_repeats(money, int(row), lots):
                    warn(
                        f"holdings: {self.table.where(int(row))} ('{name[:40]}') was taken for a "
                        "total of the row beside it, and left out. If it is a holding, name it by "
                        "its ticker."
                    )
        return totals

    def _only_repeats(self, money: Array, row: int, lots: list[int]) -> bool:
        """Whether a row with a name of its own sums up just one other, which it does not name."""
        name = self.names[row]
        beside = [other for other in self.names[max(row - 1, 0) : row + 2] if other != name]
        told = (
            self.nameless[row] or side_named(name) or any(x and x in name.split() for x in beside)
        )
        return not told and not sums_others(money, row, lots, fewest=2)

    def held(self) -> list[int]:
        """The rows that hold some asset."""
        empty = np.isnan(self.money) & np.isnan(self.shares)
        for row in np.flatnonzero(empty & ~self._totals).tolist():
            where = f"holdings: {self.table.where(row)}"
            require(
                self.asset[row] < 0 and not self.cash[row] and np.isnan(self.quotes[row]),
                f"{where} has no amount. Add it, or write 0.",
            )
            warn(
                f"{where} ('{self.names[row][:40]}') has no amount and was left out.",
                times=int(not side_named(self.names[row])),
            )
        others = empty | self._totals | self._repeated | self.aside | self.cash
        for row in np.flatnonzero(~others & (self.asset < 0) & (self.money > 0)).tolist():
            words = [self.names[row], *(w[row] for w in self.lots.words if not self.counted[row])]
            warn(
                f"holdings: {self.table.where(row)} ('{self.names[row][:40]}') counts as owned. If "
                "it is short or owed, write it with a minus sign.",
                times=int(any(mentions(text, _MAYBE_OWED) for text in words)),
            )
        return [int(row) for row in np.flatnonzero(~others)]

    def price(self, row: int) -> float:
        """Of one share, in the money that the holdings are counted in."""
        money, shares, quote = self.money[row], self.shares[row], self.quotes[row]
        if not quote > 0:
            return float(self.latest[row])
        return float(money / shares if shares and _differ(shares * quote, money) else quote)

    def worth(self, row: int) -> float:
        """NaN for shares that neither the table nor the market knows."""
        money, shares, quote = self.money[row], self.shares[row], self.quotes[row]
        where, name = f"holdings: {self.table.where(row)}", self.names[row]
        require(name, f"{where} has no name. Name its asset, or call it cash or total.")
        require(
            not (quote < 0 or (quote == 0 and shares and money != 0)),
            f"{where} has a price of {quote:g}. Correct it; a short has its minus sign on the "
            "shares or the value.",
        )
        require(
            not (self.options[row] and shares and np.isnan(money)),
            f"{where} is an option, whose worth depends on the size of its contract. Add its value "
            "in a column value, or remove the row.",
        )
        if quote == 0 or (shares == 0 and not money > 0):
            return 0.0
        worth = shares * self.price(row)
        require(
            self.asset[row] < 0 or not (np.isnan(worth) and np.isnan(money)),
            f"{where} is in shares, but no price of '{name}' is known. Add a price column, or "
            "give its value.",
        )
        if _differ(shares * quote, money):
            warn(
                f"{where}: shares × price is {shares * quote:,.2f}, not {money:,.2f}, as for a "
                "bond, an option or another currency; the value counts."
            )
            return float(money)
        if _differ(worth, money):
            warn(f"{where}: the shares are worth {worth:,.2f}, not {money:,.2f}; shares count.")
        return float(money if np.isnan(worth) else worth)

    def compare_prices(self) -> None:
        far = {
            f"'{self.names[row]}' at {self.price(row):,.2f}, not {self.latest[row]:,.2f}": None
            for row in np.flatnonzero(
                (self.latest > 0) & (self.quotes > 0) & ~self._repeated
            ).tolist()
            if abs(self.price(row) / self.latest[row] - 1) > 0.1
        }
        warn(
            f"holdings: {self.table.name} is far from the market's last prices in {len(far)} "
            f"rows ({'; '.join(list(far)[:3])}). Its own count; if they are old or what was paid, "
            "give only the shares.",
            times=int(bool(far)),
        )

    def all_cash(self, worth: Array) -> float:
        """Beside positions of this `worth`, in money. The file's totals are held against both."""
        sums = np.where(np.isnan(self.money), self.shares, self.money)
        shorts = (self.asset < 0) & ~self.priced & [side_named(x) == "short" for x in self.names]
        assets, counted = float(worth.sum()), ~self._totals
        rows, aside, stated = (
            [
                Sum(
                    self.table.cells.index[row],
                    self.names[row],
                    float(sums[row]),
                    self.lots.account(row),
                    self._codes[row],
                )
                for row in np.flatnonzero(mask & ~np.isnan(sums)).tolist()
            ]
            for mask in (self.cash & counted, self.aside & counted, shorts)
        )
        self._stated.require_shorts(stated, abs(worth.clip(max=0).sum()))
        for found in (
            found for found in rows if plain(found.label) != "cash" and not margin_kind(found.label)
        ):
            remark(f"In {self.table.name}, '{found.label}' counts as cash.")
        cash = self._stated.cash(rows, aside, assets, self._currency)
        if assets + cash > 0:
            self._stated.compare(assets + cash, worth, rows, cash)
        return cash


def _differ(worth: float, money: float) -> bool:
    return bool(abs(worth - money) > 0.01 * abs(money))
