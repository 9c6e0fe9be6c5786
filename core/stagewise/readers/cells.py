"""Numbers and names as people write them."""

import re
import unicodedata
from collections.abc import Callable

import numpy as np
import pandas as pd

from stagewise.model.arrays import Array
from stagewise.model.errors import InputError
from stagewise.model.notes import warn
from stagewise.readers.dates import looks_dated

MISSING = frozenset(
    [
        *("", ".", "..", "-", "--", "---", "–", "—", "?", "na", "n/a", "n.a.", "nd", "nan", "nat"),
        *("null", "none", "<na>", "#n/a", "#na", "#nv", "#n/a n/a", "#value!", "#div/0!", "#ref!"),
    ]
)
_NOISE = (
    "[\\s\u00a0\u2009\u202f'’$€£¥₹₩₽₺%]|^=|\"|^[A-Z]{3} | [A-Z]{3}$|^(?:US|[RCA])\\$| (?:kr|zł|Kč)$"
)
_NARROW = str.maketrans("０１２３４５６７８９．，－％", "0123456789.,-%")
MINUS = "[−–‒‐‑﹣－]"
CLOCK = r"(?i)\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[AP]M)?"
LOOKS_NUMERIC = r"[(+-]{0,2}[\d.,]*\d[\d.,]*(?:[eE][+-]?\d+)?[)-]?"


def as_text(cell: str) -> str:
    """A name without padding, or the apostrophe that keeps a spreadsheet from evaluating it."""
    return re.sub(r"^'(?=[=+\-@])", "", unicodedata.normalize("NFC", cell.strip()))


def _spelling(decimal: str, group: str) -> str:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group}]\d{{2,3}})*[{group}]\d{{3}})"
    number = rf"[+-]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?"
    return number.replace(r"\d", "[0-9]")


_AS_POINT, _AS_COMMA = _spelling(".", ","), _spelling(",", ".")


def bare(text: pd.Series) -> pd.Series:
    """Without spaces, currency signs and percent signs."""
    if text.str.contains("[０-９]").any():
        text = text.str.translate(_NARROW)
    return text.str.replace(MINUS, "-", regex=True).str.replace(_NOISE, "", regex=True)


def are_dates(text: pd.Series) -> Array:
    """As `looks_dated`, whose long pattern is spared the ISO dates and the plain numbers."""
    dated = text.str.fullmatch(r"\d{4}-\d\d-\d\d(?:[ T\xa0].*)?").to_numpy(copy=True)
    if (rest := ~dated & ~text.str.fullmatch(r"-?\d+(?:\.\d+)?|\D*").to_numpy()).any():
        dated[rest] = looks_dated(text[rest].reset_index(drop=True))
    return np.asarray(dated)


def _signed(text: pd.Series) -> pd.Series:
    """`bare`, with an accountant's minus signs in front."""
    text = bare(text).str.replace(r"^\((.*)\)$", r"-\1", regex=True)
    return text.str.replace(r"^(.*\d)-$", r"-\1", regex=True)


def _floats(text: pd.Series, decimal: str) -> Array:
    if decimal == "comma":
        text = text.str.replace(".", "", regex=False).str.replace(",", ".", regex=False)
    else:
        text = text.str.replace(",", "", regex=False)
    return np.asarray(text.astype("float64[pyarrow]").to_numpy(dtype=float, na_value=np.nan))


def marks_shown(text: pd.Series) -> set[str]:
    """The decimal marks that some cell leaves no doubt of, as `0,24%` does."""
    text = _signed(text.str.strip())
    point, comma = text.str.fullmatch(_AS_POINT), text.str.fullmatch(_AS_COMMA)
    return {
        mark for mark, only in (("point", point & ~comma), ("comma", comma & ~point)) if only.any()
    }


def likely_numbers(text: pd.Series, decimal: str | None) -> Array:
    """For a look at columns that may never be read: what is no number is NaN, and no error."""
    if decimal != "comma" and text.str.fullmatch(r"-?[0-9]+(?:\.[0-9]+)?").all():
        return _floats(text, "point")
    text = _signed(text.str.strip())
    point, comma = text.str.fullmatch(_AS_POINT), text.str.fullmatch(_AS_COMMA)
    decimal = decimal or ("point" if point.sum() >= comma.sum() else "comma")
    return _floats(text.where(point if decimal == "point" else comma), decimal)


def parse_numbers(
    text: pd.Series,
    decimal: str | None,
    separator: str | None,
    where: Callable[[int], str],
    key: str,
    elsewhere: Callable[[], set[str]],
    fallback: str | None,
) -> tuple[Array, Array]:
    """The values, NaN where missing, and which had a percent sign (those are divided by 100).

    All cells must share one decimal mark. `where` names a cell by its position, and `elsewhere`
    gives the marks that the rest of the table shows. `fallback` is the mark if none does.
    """
    values, percent = np.full(len(text), np.nan), np.zeros(len(text), dtype=bool)
    text = text.reset_index(drop=True).str.strip()
    text = written = text[~text.str.lower().isin(MISSING)]
    as_point = text.str.fullmatch(_AS_POINT)
    if not as_point.all():
        percent[text.index] = text.str.contains("%", regex=False)
        text = _signed(text)
        as_point = text.str.fullmatch(_AS_POINT)
    elif decimal != "comma" and not text.head(1000).str.fullmatch(_AS_COMMA).all():
        values[text.index] = _floats(text, "point")
        return values, percent

    def refuse(cells: pd.Series, why: str) -> InputError:
        position = cells.idxmax()
        return InputError(f"{where(position)}: '{written[position]}' {why}.")

    as_comma = text.str.fullmatch(_AS_COMMA)
    if (neither := ~as_point & ~as_comma).any():
        raise refuse(neither, "is not a number. Correct it, or leave the cell empty")
    if decimal is None and as_point.all() and as_comma.all():
        # Only cells like 1.234 or 1,234 are marked.
        points, commas = text.str.contains(".", regex=False), text.str.contains(",", regex=False)
        marked = points | commas
        decimal = _customary(points, commas, separator, elsewhere()) if marked.any() else "point"
        if decimal is None and (decimal := fallback):
            first = marked.idxmax()
            warn(f"{where(first)}: '{written[first]}' was read by {key}.decimal={decimal}.")
        if decimal is None:
            why = f"could have a decimal or a thousands mark. Set {key}.decimal=point or comma"
            raise refuse(marked, why)
    given = decimal is not None
    decimal = decimal or ("point" if as_point.sum() >= as_comma.sum() else "comma")
    if (odd := ~(as_point if decimal == "point" else as_comma)).any():
        other = given and (as_comma if decimal == "point" else as_point).all()
        remedy = f"Change {key}.decimal" if other else f"Correct it; {key}.decimal is one for all"
        raise refuse(odd, f"is not written with a decimal {decimal}. {remedy}")
    values[text.index] = _floats(text, decimal)
    return np.where(percent, values / 100, values), percent


def _customary(
    points: pd.Series, commas: pd.Series, separator: str | None, shown: set[str]
) -> str | None:
    """The decimal mark by the table's other cells, or else by the custom of its kind of file."""
    # A workbook writes its own numbers with a point, whatever its cells of text have.
    if len(shown) == 1 and (separator is not None or shown == {"point"}):
        return next(iter(shown))
    if commas.any():
        return "comma" if separator == ";" and not points.any() else None
    usual = separator in (",", None) or (separator != ";" and points.all())
    return "point" if usual and "comma" not in shown else None
