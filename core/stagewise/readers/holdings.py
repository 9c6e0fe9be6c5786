"""What an investor holds today, in money or in shares."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from stagewise.model.arrays import Array
from stagewise.model.errors import InputError, choices, require
from stagewise.model.notes import remark, warn
from stagewise.model.settings import FileFormat
from stagewise.readers.positions import Positions
from stagewise.readers.statement import is_header
from stagewise.readers.table import only_table, read_tables


@dataclass(frozen=True, eq=False)
class Holdings:
    values: Array
    """`(assets,)`, in money."""
    cash: float
    prices: Array
    """`(assets,)`, NaN where unknown."""
    unknown: dict[str, float] = field(default_factory=dict)
    """Money by name, in assets that the market does not have."""


def read_holdings(
    source: Any,
    assets: Sequence[str],
    prices: Array | None,
    form: FileFormat,
    keep_unknown: bool = False,
) -> Holdings:
    """`source` is a table with a row per asset and one for cash, or a mapping of money by name."""
    prices = np.full(len(assets), np.nan) if prices is None else prices.copy()
    given = isinstance(source, Mapping | pd.Series)
    if given:
        source = pd.DataFrame({"asset": list(dict(source)), "value": list(dict(source).values())})
    tables = read_tables(source, form, "holdings_format", "holdings", is_header)
    table = only_table(tables, source, "holdings")
    rows = Positions(table, assets, prices)
    values, unknown = np.zeros(len(assets)), dict[str, float]()
    for row in rows.held():
        name, i, worth = rows.names[row], rows.asset[row], rows.worth(row)
        if i < 0:
            unknown[name] = unknown.get(name, 0.0) + worth
        else:
            warn(
                f"holdings: '{assets[i]}' has several rows, which were added up.",
                int(values[i] > 0),
            )
            values[i] += worth
            prices[i] = rows.price(row)
    unknown = {name: worth for name, worth in unknown.items() if worth != 0}
    _check_unknown(unknown, assets, keep_unknown)
    rows.compare_prices()
    cash = rows.all_cash(values.sum() + sum(unknown.values()))
    require(cash >= 0, f"holdings: the cash in {table.name} is negative. Loans are not supported.")
    total = values.sum() + cash + sum(unknown.values())
    require(total > 0, f"holdings: {table.name} is worth nothing. Add a row for cash.")
    if not given:
        kept = f", {sum(unknown.values()):,.2f} in {len(unknown)} with no history" * bool(unknown)
        remark(
            f"Holdings: {values.sum():,.2f} in {np.count_nonzero(values)} assets{kept} and "
            f"{cash:,.2f} in cash; {total:,.2f} in all."
        )
    return Holdings(values, float(cash), prices, unknown)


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
