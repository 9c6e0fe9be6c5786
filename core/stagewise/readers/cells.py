"""Numbers as people write them."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from stagewise.model.arrays import Array
from stagewise.model.errors import InputError

MISSING = frozenset(
    [
        *("", ".", "..", "-", "--", "---", "–", "—", "?", "na", "n/a", "n.a.", "nd", "nan", "nat"),
        *("null", "none", "<na>", "#n/a", "#na", "#nv", "#n/a n/a", "#value!", "#div/0!", "#ref!"),
    ]
)
_NOISE = "[\\s\u00a0\u2009\u202f'’$€£¥₹%]|^=|\"|^[A-Z]{3} | [A-Z]{3}$"
LOOKS_NUMERIC = r"[(+-]{0,2}[\d.,]*\d[\d.,]*(?:[eE][+-]?\d+)?[)-]?"


def _spelling(decimal: str, group: str) -> str:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group}]\d{{2,3}})*[{group}]\d{{3}})"
    return rf"[+-]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?"


def bare(text: pd.Series) -> pd.Series:
    """Without spaces, currency signs and percent signs."""
    return text.str.replace("−", "-").str.replace(_NOISE, "", regex=True)


def parse_numbers(
    text: pd.Series,
    decimal: str | None,
    separator: str | None,
    where: Callable[[int], str],
    key: str,
) -> tuple[Array, Array]:
    """The values, NaN where missing, and which had a percent sign (those are divided by 100).

    All cells must share one decimal mark. `where` names a cell by its position.
    """
    values, percent = np.full(len(text), np.nan), np.zeros(len(text), dtype=bool)
    text = text.reset_index(drop=True).str.strip()
    text = written = text[~text.str.lower().isin(MISSING)]
    as_point = text.str.fullmatch(_spelling(".", ","))
    if not as_point.all():
        percent[text.index] = text.str.contains("%", regex=False)
        text = bare(text).str.replace(r"^\((.*)\)$", r"-\1", regex=True)
        text = text.str.replace(r"^(.*\d)-$", r"-\1", regex=True)
        as_point = text.str.fullmatch(_spelling(".", ","))

    def refuse(cells: pd.Series, why: str) -> InputError:
        position = cells.idxmax()
        return InputError(f"{where(position)}: '{written[position]}' {why}.")

    as_comma = text.str.fullmatch(_spelling(",", "."))
    if (neither := ~as_point & ~as_comma).any():
        raise refuse(neither, "is not a number. Correct it, or leave the cell empty")
    if decimal is None and as_point.all() and as_comma.all():
        # Only cells like 1.234 or 1,234 are marked. Go by the file's custom, where it has one.
        points, commas = text.str.contains(".", regex=False), text.str.contains(",", regex=False)
        custom = separator in (",", None) or (separator != ";" and points.all())
        if (commas.any() and (separator != ";" or points.any())) or (points.any() and not custom):
            raise refuse(
                points | commas,
                f"could have a decimal or a thousands mark. Set {key}.decimal=point or comma",
            )
        decimal = "comma" if commas.any() else "point"
    decimal = decimal or ("point" if as_point.sum() >= as_comma.sum() else "comma")
    if (odd := ~(as_point if decimal == "point" else as_comma)).any():
        raise refuse(
            odd, f"is not written with a decimal {decimal}. Correct it or set {key}.decimal"
        )
    if decimal == "comma":
        text = text.str.replace(".", "", regex=False).str.replace(",", ".", regex=False)
    else:
        text = text.str.replace(",", "", regex=False)
    values[text.index] = text.astype("float64[pyarrow]").to_numpy(dtype=float)
    return np.where(percent, values / 100, values), percent
