"""What an investor holds today, in money or in shares."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from stagewise.model.arrays import Array
from stagewise.model.errors import InputError, choices, listing, require
from stagewise.model.notes import remark, warn
from stagewise.model.settings import FileFormat
from stagewise.readers.activity import activity_table
from stagewise.readers.positions import Positions
from stagewise.readers.statement import is_header
from stagewise.readers.table import Table, grids_at, only_table, table_of
from stagewise.readers.unread import require_debts_read, with_comments


@dataclass(frozen=True, eq=False)
class Holdings:
    values: Array
    """`(assets,)`, in money."""
    cash: float
    prices: Array
    """`(assets,)`, NaN where unknown."""
    unknown: dict[str, float] = field(default_factory=dict)
    """Money by name, in assets that the market does not have."""

    @property
    def wealth(self) -> float:
        """Net of shorts and loans."""
        return float(self.values.sum() + self.cash + sum(self.unknown.values()))


def read_holdings(
    source: Any,
    assets: Sequence[str],
    prices: Array | None,
    form: FileFormat,
    keep_unknown: bool = False,
    shorts: bool = False,
    borrows: bool = False,
) -> Holdings:
    """`source` is a table with a row per asset and one for cash, or a mapping of money by name.

    A position may be negative only with `shorts`, and the cash only with `borrows`.
    """
    prices = np.full(len(assets), np.nan) if prices is None else prices.copy()
    given = isinstance(source, Mapping | pd.Series)
    if given:
        source = pd.DataFrame(list(source.items()), columns=["asset", "value"])
    table = _table(source, form)
    rows = Positions(table, assets, prices)
    lots: dict[int | str, list[float]] = {}
    for row in rows.held():
        i = int(rows.asset[row])
        lots.setdefault(rows.names[row] if i < 0 else i, []).append(rows.worth(row))
        if i >= 0:
            prices[i] = rows.price(row)
    values, unknown = np.zeros(len(assets)), dict[str, float]()
    for key, own in lots.items():
        if isinstance(key, int):
            values[key] = _net(assets[key], own)
        elif worth := _without_dust(sum(own), own):
            unknown[key] = worth
    _check_unknown(unknown, assets, keep_unknown)
    rows.compare_prices()
    each = [worth for own in lots.values() for worth in own]
    cash = _without_dust(rows.all_cash(np.array(each)), each)
    start = Holdings(values, cash, prices, unknown)
    if rows.amounts.weighted:
        start = _of_weights(start, table.name)
    _check_signs(start, assets, table.name, shorts, borrows)
    if not given:
        _describe(start)
    return start


def _table(source: Any, form: FileFormat) -> Table:
    key = "holdings_format"
    files = grids_at(source, form, key, "holdings")
    tables = [activity_table(x[0], form, key) or table_of(x, form, key, is_header) for x in files]
    table = only_table(tables, source, "holdings")
    require_debts_read(files[0], table)
    return with_comments(files[0], table)


def _without_dust(amount: float, beside: list[float]) -> float:
    """Rounding must not leave a short or a loan where sums cancel."""
    return 0.0 if abs(amount) < 1e-12 * np.abs(beside).sum() else float(amount)


def _net(asset: str, lots: list[float]) -> float:
    done = "set against each other, long and short" if min(lots) < 0 < max(lots) else "added up"
    warn(
        f"holdings: '{asset}' has several rows, which were {done}.",
        times=max(int(np.count_nonzero(lots)) - 1, 0),
    )
    return _without_dust(sum(lots), lots)


def _of_weights(percent: Holdings, name: str) -> Holdings:
    total = percent.wealth
    require(
        abs(total - 100) <= 0.5,
        f"holdings: the weights in {name} sum to {total:g}%, with shorts and loans negative. Add "
        "a row for cash that makes it 100%, or give money or shares.",
    )
    warn(f"holdings: {name} gives weights, so wealth is 1. For trades in money, give values.")
    unknown = {asset: worth / total for asset, worth in percent.unknown.items()}
    return Holdings(percent.values / total, percent.cash / total, percent.prices, unknown)


def _check_signs(
    start: Holdings, assets: Sequence[str], name: str, shorts: bool, borrows: bool
) -> None:
    held, wealth = dict(zip(assets, start.values, strict=True)) | start.unknown, start.wealth
    short = {asset: worth for asset, worth in held.items() if worth < 0}
    require(
        _without_dust(wealth, list(held.values())) > 0,
        f"holdings: {name} is worth {wealth:,.2f} net of its negative amounts, and must be worth "
        "more than 0. Add what is missing, such as the cash from the short sales."
        if short or start.cash < 0
        else f"holdings: {name} is worth nothing. Add a row for cash.",
    )

    def floor(amount: float) -> str:
        return f"{np.floor(10 * amount / wealth) / 10:g}"

    faults = []
    if short and not shorts:
        listed = listing(f"'{x}' ({worth:,.2f})" for x, worth in short.items())
        faults.append(
            f"In {name}, these are short: {listed}. Short "
            "positions need a floor below 0: set "
            f"constraints.min_weight={floor(min(short.values()))}."
        )
    if start.cash < 0 and not borrows:
        faults.append(
            f"In {name}, the cash is {start.cash:,.2f}. Loans need a floor below 0: set "
            f"constraints.min_cash={floor(start.cash)}."
        )
    require(not faults, f"holdings: {' '.join(faults)}")


def _describe(start: Holdings) -> None:
    long, short, unknown = start.values.clip(0), start.values.clip(max=0), start.unknown
    sold = f", {short.sum():,.2f} in {np.count_nonzero(short)} short" * bool(short.any())
    kept = f", {sum(unknown.values()):,.2f} in {len(unknown)} with no history" * bool(unknown)
    remark(
        f"Holdings: {long.sum():,.2f} in {np.count_nonzero(long)} assets{sold}{kept} and "
        f"{start.cash:,.2f} in cash; {start.wealth:,.2f} in all."
    )


def _check_unknown(unknown: dict[str, float], assets: Sequence[str], keep: bool) -> None:
    unpriced = ", ".join(f"'{name}'" for name, worth in unknown.items() if np.isnan(worth))
    remedy = f"Add a price or a value for {unpriced}, whose worth is unknown." * bool(unpriced)
    if unknown and not keep:
        listed = ", ".join(f"'{name}'" for name in unknown)
        raise InputError(
            f"holdings: the market has no {listed}. {choices(next(iter(unknown)), assets)} Correct "
            "a name, call it cash if it is that, or add its prices to the market; or set "
            f"unknown_holdings=keep to keep such assets as they are. {remedy}".strip()
        )
    require(not unpriced, f"holdings: {remedy}")
