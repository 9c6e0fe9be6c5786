"""The currencies of a statement's rows and columns. Sums in several cannot be added."""

import re
from collections.abc import Sequence

import numpy as np

from stagewise.model.arrays import Array
from stagewise.model.errors import require
from stagewise.model.notes import remark, warn
from stagewise.readers.cells import MISSING
from stagewise.readers.headings import CURRENCY, currencies_in, plain
from stagewise.readers.statement import Amounts
from stagewise.readers.table import Table
from stagewise.readers.valuations import CURRENT, is_converted

_HEADING = r"\b(?:currency|ccy|curr?|wahrung|whg|devise|divisa|moneda|moeda|valuta)\b|通貨|币种"
# What each sign can stand for, the likeliest first.
_SIGNS = {
    **{"US$": "USD", "C$": "CAD", "A$": "AUD", "R$": "BRL", "$": "USD CAD AUD NZD HKD SGD MXN TWD"},
    **{"€": "EUR", "£": "GBP", "¥": "JPY CNY", "₹": "INR", "₩": "KRW", "₽": "RUB", "₺": "TRY"},
    **{"kr": "SEK NOK DKK", "zł": "PLN", "Kč": "CZK"},
}
_SIGN = re.compile("|".join(map(re.escape, _SIGNS)))


def written_in(cell: str, known: Sequence[str] = ()) -> str:
    """A sum's currency by its code or sign, or empty. A shared sign is one that is `known`."""
    if code := re.search(r"\b[A-Z]{3}\b(?!\$)", cell):
        return code[0]
    options = _SIGNS[sign[0]].split() if (sign := _SIGN.search(cell)) else [""]
    return next((code for code in options if code in known), options[0])


def stated_currencies(table: Table, names: int) -> list[str]:
    """Each row's, by the column that has the most of them; empty where it has none."""
    columns = [[""] * len(table)]
    for c, heading in enumerate(table.header):
        cells = ["" if x.lower() in MISSING else x for x in table.text(c)]
        code = "[a-z]{3}" if re.search(_HEADING, plain(heading)) else CURRENCY
        codes = [
            x.upper() if re.fullmatch(f"(?i){code}", x) else written_in(x) * (x in _SIGNS)
            for x in cells
        ]
        if c != names and 2 * sum(map(bool, codes)) > sum(map(bool, cells)):
            columns.append([code.replace("GBX", "GBP") for code in codes])
    return max(columns, key=lambda codes: len({*codes, ""}))


def _at_a_rate(ratio: Array) -> Array:
    """Which ratios could be rates of exchange. Bonds, options and pence give powers of ten."""
    digits = np.log10(np.where(ratio > 0, ratio, np.nan))
    return np.asarray(np.abs(digits - digits.round()) > 0.002)


def check_currency(
    table: Table, amounts: Amounts, latest: Array, rows: Array, cash: Array, stated: list[str]
) -> str:
    """The one currency of these `rows`, or empty if it is not known; `stated` has each row's."""
    value, shares, price = amounts.columns
    sums, counts, prices = (
        np.array([written_in(x, stated) for x in table.text(c)] if c is not None else [""])
        for c in (value, shares, price)
    )
    sums = np.broadcast_to(np.where(np.isnan(amounts.money), counts, sums), rows.shape)
    valued = (cash | np.isfinite(amounts.money) | np.isfinite(amounts.quotes))[rows]
    _check_one(table.name, sums[rows], valued, converted=False)
    if (sums[rows] != "").all():
        return next(iter(sums[rows]), "")
    heading = "" if value is None else table.header[value]
    codes = np.where(sums != "", sums, np.where(np.array(stated) != "", stated, prices))[rows]
    with np.errstate(divide="ignore", invalid="ignore"):
        rates = (amounts.money / amounts.shares / np.where(cash, 1, amounts.quotes))[rows]
    exchanged, known = _at_a_rate(rates), np.isfinite(rates) & (codes != "")
    # Only the home currency can have its rows as they were.
    shown = (exchanged & known).any() and len(set(codes[known & ~exchanged])) < 2
    converted = is_converted(heading) or amounts.beside_local or shown
    converted = converted and np.isfinite(amounts.money[rows][valued]).all()
    _check_one(table.name, codes, valued, bool(converted))
    today = (np.abs(amounts.quotes / latest - 1) < CURRENT)[rows]
    require(
        not (is_converted(heading) and today.any() and (np.abs(rates[today] - 1) > CURRENT).all())
        or not exchanged[today].all()
        or not today[latest[rows] > 0].all(),
        f"holdings: in {table.name}, the prices fit the market's, but '{heading}' is in another "
        "currency. Give it, and the cash, in the market's.",
    )
    return next(iter(currencies_in(heading) if converted else filter(None, codes[valued])), "")


def _check_one(name: str, codes: Array, valued: Array, converted: bool) -> None:
    """`codes` has the currency of each row that counts; the market prices those not `valued`."""
    found, own = (sorted(set(part) - {""}) for part in (codes, codes[valued]))
    if len(found) < 2:
        return
    text = f"holdings: {name} has holdings in {', '.join(found)}."
    if converted:
        remark(f"{text} Its converted values count.")
        return
    require(
        len(own) < 2 and set(own) <= set(codes[~valued]),
        f"{text} Give a column value in the market's currency, and name that in its heading, as "
        "in 'Value USD'; or, if the sums are all in that currency, leave out the column of "
        "currencies, or their signs and names.",
    )
    warn(f"{text} Its shares count at the market's prices, and its cash as it stands.")
