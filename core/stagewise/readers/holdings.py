"""What an investor holds today, in money or in shares."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from stagewise.model.arrays import Array
from stagewise.model.errors import InputError, require
from stagewise.model.notes import remark, warn
from stagewise.model.settings import FileFormat
from stagewise.readers.panel import ASSET_WORDS, match_name
from stagewise.readers.table import Table, read_table, word

_MONEY = ("value", "marketvalue", "currentvalue", "money", "amount", "wert", "valeur")
_SHARES = ("shares", "quantity", "qty", "units", "stück", "anzahl")
_PRICE = ("price", "lastprice", "last", "kurs")


@dataclass(frozen=True, eq=False)
class Holdings:
    values: Array
    """`(assets,)`, in money."""
    cash: float
    prices: Array
    """`(assets,)`, NaN where unknown."""


def read_holdings(
    source: Any, assets: Sequence[str], prices: Array | None, form: FileFormat
) -> Holdings:
    """`source` is a table with a row per asset and one for cash, or a mapping of money by name."""
    prices = np.full(len(assets), np.nan) if prices is None else prices.copy()
    given = isinstance(source, Mapping | pd.Series)
    if given:
        source = pd.DataFrame({"asset": list(dict(source)), "value": list(dict(source).values())})
    table = read_table(source, form, "holdings_format", "holdings")
    known = {name.casefold() for name in (*assets, "cash")}
    for line, name in table.left_out:
        require(name.casefold() not in known, f"holdings: {table.name}, row {line} has no amount.")
    money, shares, quotes = _amounts(table)
    names = table.text(table.find(ASSET_WORDS) or 0)
    values, cash, seen = np.zeros(len(assets)), 0.0, set()
    for row, name in enumerate(names):
        where = f"holdings: {table.where(row)}"
        if word(name) in ("total", "sum") and name not in assets:
            continue
        require(not (np.isnan(money[row]) and np.isnan(shares[row])), f"{where} has no amount.")
        require(
            not (money[row] < 0 or shares[row] < 0 or quotes[row] <= 0),
            f"{where} is negative or has no worth. Short positions and loans are not supported.",
        )
        if word(name) == "cash" and name not in assets:
            cash += shares[row] if np.isnan(money[row]) else money[row]
            continue
        i = assets.index(match_name(name, assets, where))
        warn(f"holdings: '{assets[i]}' has several rows, which were added up.", int(i in seen))
        seen.add(i)
        prices[i] = prices[i] if np.isnan(quotes[row]) else quotes[row]
        worth = shares[row] * prices[i]
        require(
            not (np.isnan(worth) and np.isnan(money[row])),
            f"{where} is in shares, but no price of '{name}' is known. Add a price column, or "
            "give its value.",
        )
        if abs(worth - money[row]) > 0.01 * money[row]:
            warn(
                f"{where}: the shares are worth {worth:,.2f}, not {money[row]:,.2f}; shares count."
            )
        values[i] += money[row] if np.isnan(worth) else worth
    require(
        values.sum() + cash > 0, f"holdings: {table.name} is worth nothing. Add a row for cash."
    )
    if not given:
        remark(f"Holdings: {values.sum():,.2f} in {len(seen)} assets and {cash:,.2f} in cash.")
    return Holdings(values, float(cash), prices)


def _amounts(table: Table) -> Array:
    """Money, shares and price by row; NaN where the table has none."""
    columns = [table.find(words) for words in (_MONEY, _SHARES, _PRICE)]
    if columns[:2] == [None, None]:
        raise InputError(
            f"holdings: {table.name} does not say whether it counts money or shares (its columns "
            f"are {', '.join(table.header)}). Head them asset,value or asset,shares."
        )
    amounts = np.full((3, len(table)), np.nan)
    found, percent = table.figures([c for c in columns if c is not None])
    require(not percent.any(), f"holdings: {table.name} has percentages. Give money or shares.")
    amounts[[c is not None for c in columns]] = found.T
    return amounts
