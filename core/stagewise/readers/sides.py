"""Short positions that a statement marks with a word and not with a minus sign."""

import re

import numpy as np

from stagewise.model.errors import InputError
from stagewise.readers.headings import plain
from stagewise.readers.table import Table

_SHORT = r"(?:sell |sold )?short(?: (?:sale|sell|position|stock|equity))?|leerverkauf|売建|空头"
_SIDE = r"(?:position )?(?:side|direction|action)|long ?short|l ?s|buy ?sell|b ?s|position|richtung"
_SOLD = r"s|sh|ss|shrt|sell|sold|verkauf|vente|venta"
_COUNT = r"short (?:quantity|qty|shares|units)|(?:quantity|qty|shares|units) short"
_UNSUPPORTED = "Short positions and loans are not supported."
# A tax lot and a bond can be short too.
_TERM = r"term|period|holding|duration|maturity|horizon|gain|tax"


def refuse_shorts(table: Table, names: int, rows: list[int]) -> None:
    _refuse_sections(table, rows)
    for column, heading in enumerate(map(plain, table.header)):
        if re.fullmatch(_COUNT, heading):
            for row in np.array(rows, dtype=int)[
                np.abs(table.probe([column], np.array(rows, dtype=int))[:, 0]) > 0
            ]:
                raise InputError(f"holdings: {table.where(row, column)} is not 0. {_UNSUPPORTED}")
        if column == names or (re.search(_TERM, heading) and not re.search("type|side", heading)):
            continue
        pattern = re.compile(f"{_SHORT}|{_SOLD}" if re.fullmatch(_SIDE, heading) else _SHORT)
        codes, cells = table.labels(column)
        short = [bool(pattern.fullmatch(" ".join(re.findall(r"\w+", x.lower())))) for x in cells]
        for row in (row for row in rows if short[codes[row]]):
            raise InputError(
                f"holdings: {table.where(row, column)} says '{cells[codes[row]]}'. {_UNSUPPORTED} "
                "If it tells how long a lot was held, head it Term."
            )


def _refuse_sections(table: Table, rows: list[int]) -> None:
    lines = table.cells.index[rows]
    for line, title in table.left_out:
        if re.fullmatch(f"(?:{_SHORT})s?", plain(title)) and line + 1 in lines:
            raise InputError(f"holdings: {table.name}, row {line} says '{title}'. {_UNSUPPORTED}")
