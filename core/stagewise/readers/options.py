"""Rows of options, which many statements list under the symbol of their stock."""

import re

import numpy as np

from stagewise.model.arrays import Array
from stagewise.readers.headings import plain
from stagewise.readers.months import MONTH
from stagewise.readers.sections import Sections
from stagewise.readers.statement import Amounts
from stagewise.readers.table import Table

_KIND = (
    r"(?:(?:equity|stock|index|listed|and|long|short|written|sold|call|put) )*"
    r"(?:options?|opt|optn|calls?|puts?|warrants?|optionen|optionsscheine?)(?: (?:long|short))?"
)
_OTHER_KIND = (
    r"(?:\w+ )?(?:stocks?|shares|equit(?:y|ies)|etfs?|funds?|bonds?|positions|holdings)|"
    r"long|shorts?|account.*"
)
_STRIKE = r"\$?\d+(?:[.,]\d+)?"
_EXPIRY = rf"\d[/-]\d|(?<![a-z])(?:{MONTH})[a-z]*\W{{0,2}}\d"
_CONTRACT = re.compile(
    rf"(?i)[-.+]?[a-z.]+\d? *\d{{6}}[cp]{_STRIKE}"  # ACME 250117C00055000
    rf"|(?=.*(?:{_EXPIRY}))(?:"
    rf"\S+ .*{_STRIKE} ?(?:c|p|call|put)(?: \W.*)?"  # ACME 17JAN25 55 C
    rf"|(?:call|put) .*|\S+ (?:c|p|call|put) ?{_STRIKE} .*)"  # CALL ACME $55 EXP 01/17/25
)
_HINT = re.compile(r"(?i)\b(?:call|put|futures?)$")


def is_contract(name: str) -> bool:
    return len(name) < 100 and bool(_CONTRACT.fullmatch(name))


def option_rows(
    table: Table, amounts: Amounts, sections: Sections, asset: Array, latest: Array
) -> Array:
    """By a contract's name, a type, a strike or a title; or by a value of 100 times the price.
    `asset` and `latest` are each row's position and price in the market."""
    found = sections.under(lambda title: re.fullmatch(f"{_KIND}|{_OTHER_KIND}", plain(title)))
    options = np.array([bool(re.fullmatch(_KIND, plain(section.title))) for section in found])
    hinted = np.zeros(len(table), dtype=bool)
    for column, heading in enumerate(map(plain, table.header)):
        codes, cells = table.labels(column)
        kind = (
            f"{_KIND}|c|p"
            if re.fullmatch("put ?call|call ?put|option type|right|c p|p c", heading)
            else _KIND
        )
        # `CALL` and `OPT` are tickers too.
        typed = [column != amounts.names and bool(re.fullmatch(kind, plain(x))) for x in cells]
        options |= (np.array(typed) | [is_contract(cell) for cell in cells])[codes]
        if re.fullmatch("strike(?: price)?|basispreis", heading):
            options |= table.probe([column])[:, 0] > 0
        if re.fullmatch("mult|multiplier|contract size", heading):
            hinted |= table.probe([column])[:, 0] > 1
        elif re.fullmatch("exp(?:iry|iration)?(?: date)?", heading):
            hinted |= table.filled(column)
        elif column != amounts.names:
            hinted |= np.array([bool(_HINT.search(cell)) for cell in cells])[codes]
    each = amounts.per_share()
    with np.errstate(divide="ignore", invalid="ignore"):
        options |= (np.abs(each / amounts.quotes - 100) < 2) & (amounts.quotes < latest / 2)
    # A fund may be described so too, but then it is neither negative nor beside its own stock.
    odd = (np.fmin(amounts.money, amounts.shares) < 0) | np.isin(asset, asset[~hinted])
    return np.asarray(options | (hinted & odd & (asset >= 0) & ~(np.abs(each / latest - 1) < 0.1)))
