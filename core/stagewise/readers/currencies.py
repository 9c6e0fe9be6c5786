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
_CODE, _ANY_CODE = re.compile(f"(?i){CURRENCY}"), re.compile("[A-Za-z]{3}")
_NAME = re.compile(r"[^\W\d][\w .]+")
_FIGURES = re.compile(r"[\d.,]+")


def written_in(cell: str, known: Sequence[str] = ()) -> str:
    """A sum's currency by its code or sign, or empty. A shared sign is one that is `known`."""
    if not cell:
        return ""
    if code := re.search(r"\b[A-Z]{3}\b(?!\$)", cell):
        return code[0]
    options = _SIGNS[sign[0]].split() if (sign := _SIGN.search(cell)) else [""]
    return next((code for code in options if code in known), options[0])


def stated_currencies(table: Table, names: int) -> list[str]:
    """Each row's, by the most telling column or by its section; empty where it has none."""
    titles = [(line, title.upper()) for line, title in table.left_out if _CODE.fullmatch(title)]
    sections = np.searchsorted([line for line, _ in titles], table.cells.index)
    columns: list[list[str]] = [np.array(["", *(title for _, title in titles)])[sections].tolist()]
    for c, heading in enumerate(table.header):
        rows, cells = table.labels(c)
        code = _ANY_CODE if re.search(_HEADING, plain(heading)) else _CODE
        code = _NAME if re.fullmatch(_HEADING, plain(heading)) else code
        codes = [
            x.upper() if code.fullmatch(x) else written_in(x) if x in _SIGNS else "" for x in cells
        ]
        if c != names and any(codes):
            filled = np.array([cell.lower() not in MISSING for cell in cells])
            own = np.char.replace(np.where(filled, codes, ""), "GBX", "GBP")[rows]
            columns += [own.tolist()] if 2 * np.sum(own != "") > filled[rows].sum() else []
    return max(columns, key=lambda codes: len({*codes, ""}))


def _at_a_rate(ratio: Array) -> Array:
    """Which ratios could be rates of exchange. Bonds, options and pence are near powers of ten."""
    digits = np.log10(np.where(ratio > 0, ratio, np.nan))
    return np.asarray(np.abs(digits - digits.round()) > 0.01)


def check_currency(
    table: Table, amounts: Amounts, latest: Array, rows: Array, cash: Array, stated: list[str]
) -> str:
    """The one currency of these `rows`, or empty if it is not known; `stated` has each row's."""
    value, shares, price = (_marked(table, column) for column in amounts.columns)
    sums, known = np.where(np.isnan(amounts.money), shares, value), sorted(set(stated))
    valued = cash | ~(np.isfinite(amounts.shares * latest) & np.isnan(amounts.quotes))
    signs = np.array([written_in(cell, known) for cell in sums])
    _check_one(table.name, signs[rows], valued[rows], converted=False)
    # A dollar sign is shared, so the row's own currency says which dollar it is.
    codes = np.array(
        [
            own
            if own and written_in(cell, [own]) in (own, "")
            else sign or written_in(quote, known)
            for cell, sign, own, quote in zip(sums, signs, stated, price, strict=True)
        ]
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        rates = amounts.money / amounts.shares / np.where(cash, 1, amounts.quotes)
    exchanged, told = _at_a_rate(rates), rows & np.isfinite(rates) & (codes != "")
    # Only the home currency can have its rows as they were.
    shown = exchanged[told].any() and len(set(codes[told & ~exchanged])) < 2
    heading = "" if amounts.columns[0] is None else table.header[amounts.columns[0]]
    converted = is_converted(heading) or amounts.beside_local or shown
    converted = converted and np.isfinite(amounts.money[rows & valued]).all()
    _check_one(table.name, codes[rows], valued[rows], bool(converted))
    named = codes[rows & valued]
    warn(
        f"holdings: {table.name} marks some sums as {', '.join(sorted(set(named) - {''}))} and "
        "others not. All count as they stand, so all must be in the market's currency.",
        times=int(not converted and any(named) and not all(named) and not any(signs[rows])),
    )
    listed = rows & (latest > 0)
    foreign = exchanged & (np.abs(amounts.quotes / latest - 1) < CURRENT)
    require(
        not (is_converted(heading) and listed.any() and foreign[listed].all()),
        f"holdings: in {table.name}, the prices fit the market's, but '{heading}' is in another "
        "currency. Give it, and the cash, in the market's.",
    )
    found = currencies_in(heading) if converted else filter(None, codes[rows & valued])
    return next(iter(found), "")


def _marked(table: Table, column: int | None) -> list[str]:
    """A column's cells without their digits."""
    if column is None:
        return [""] * len(table)
    codes, cells = table.labels(column)
    marks = [_FIGURES.sub(" ", cell).strip() for cell in cells]
    return [marks[code] for code in codes.tolist()]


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
