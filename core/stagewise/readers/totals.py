"""The sums that a statement gives beside its rows, and what they settle."""

from collections.abc import Sequence

import numpy as np

from stagewise.model.arrays import Array
from stagewise.model.errors import require
from stagewise.model.notes import warn
from stagewise.readers.balances import balances_around
from stagewise.readers.cash import Sum, cash_above, cash_aside, listed_cash
from stagewise.readers.labels import CASH, aspect_of_cash, mentions, names_a_total, names_cash
from stagewise.readers.table import Table


class Totals:
    """The totals in a table and above it, and the other sums above it."""

    def __init__(self, table: Table, assets: Sequence[str], inside: Array) -> None:
        self._table, self._balances = table, balances_around(table, assets)
        self._inside = inside[~np.isnan(inside)]
        self._above = np.array([b.amount(table) for b in self._balances if names_a_total(b.label)])

    def show(self, assets: float, cash: Array) -> bool:
        """Whether a total is that of these `assets`, alone or with any of the rows of `cash`."""
        above = [b.amount(self._table) for b in self._balances if names_cash(b.label)]
        spare = np.add.outer([0, cash.sum(), *(cash.sum() - cash)], [0, *above]).ravel()
        totals = np.r_[_grand(self._inside), _grand(self._above)]
        return bool((np.abs(assets + spare[:, None] - totals) < 0.011 + 1e-5 * totals).any())

    def cash(self, rows: list[Sum], aside: list[Sum], assets: float, currency: str) -> float:
        """Of the table's `rows` of cash, its rows such as `Settled cash`, and the lines above."""
        name = self._table.name
        above = [
            Sum(b.line, b.label, b.amount(self._table), currency=b.currency(currency))
            for b in self._balances
            if not names_a_total(b.label)
        ]
        own = _grand(self._above) - assets
        rooms = np.r_[_grand(self._inside) - assets, own]
        named = [found for found in above if names_cash(found.label)]
        listed = listed_cash(name, rows, rooms)
        cash = listed + cash_above(name, named, listed, rooms, own)
        aside = [*aside, *(found for found in above if found not in named)]
        cash += cash_aside(name, aside, rows + named, cash, rooms)
        given = [x for x in named + aside if mentions(x.label, CASH) or aspect_of_cash(x.label)]
        codes = sorted({currency, *(found.currency for found in given if found.amount)} - {""})
        require(
            len(codes) < 2 or cash == listed,
            f"holdings: {name} has sums in {', '.join(codes)}. Give all the cash on one row, in "
            "the market's currency.",
        )
        return cash

    def compare(self, total: float, cash: Sequence[float]) -> None:
        """A stated total may leave out some `cash`, or be one of several that add up."""
        for stated in (self._inside, self._above):
            sums = np.r_[stated, stated.sum()]
            if len(stated) and np.abs((sums[:, None] + [0, *cash]) / total - 1).min() > 0.01:
                warn(
                    f"holdings: {self._table.name} gives a total of {stated.max():,.2f}, but its "
                    f"rows come to {total:,.2f}. Check that no row is missing."
                )


def sums_others(money: Array, row: int, lots: list[int], fewest: int) -> bool:
    """Whether `row` is the sum of the `fewest` or more rows beside it, with or without `lots`."""
    once = money.copy()
    once[lots] = 0
    runs = [run for sums in (money, once) for run in (sums[:row][::-1], sums[row + 1 :])]
    miss = np.abs(np.hstack([run.cumsum()[fewest - 1 :] for run in runs]) - money[row])
    return bool(money[row] and (miss <= 0.011 + 1e-5 * money[row]).any())


def _grand(stated: Array) -> Array:
    """What could be the total of everything: the largest, or that of several accounts."""
    return np.array([stated.max(), stated.sum()]) if len(stated) else stated
