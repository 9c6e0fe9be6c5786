"""The names of the months in other languages, from Babel's tables."""

import re
import unicodedata
from functools import cache

import pandas as pd

from stagewise.model.errors import require
from stagewise.model.notes import remark

_ENGLISH = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
MONTH = "|".join(_ENGLISH).lower()
"""A pattern of the short English names."""
# Not all of Babel's: each takes time to load, and adds names that could clash.
_LANGUAGES = (
    *("en", "de", "de_AT", "fr", "es", "pt", "it", "nl", "da", "sv", "nb", "fi", "is", "pl", "cs"),
    *("sk", "sl", "hr", "sr", "sr_Latn", "hu", "ro", "bg", "ru", "uk", "el", "tr", "et", "lv"),
    *("lt", "ca", "sq", "az", "kk", "ka", "hy", "id", "ms", "fil", "af", "sw", "he", "ar", "hi"),
)
_WINDOWS = {"de": {"mrz": 3}, "de_AT": {"mrz": 3}}
_TOKEN = re.compile(r"\d+|[^\d\s,./'’-]+")


def _plain(name: str) -> str:
    letters = unicodedata.normalize("NFKD", name.casefold().replace("ı", "i"))
    return "".join(letter for letter in letters if letter.isalpha())


@cache
def _months(language: str) -> dict[str, int]:
    """Each name, and each start of one that only one month has, since programs cut them short."""
    from babel.dates import get_month_names

    names = {
        _plain(name): month
        for width in ("abbreviated", "wide")
        for context in ("format", "stand-alone")
        for month, name in get_month_names(width, context, language).items()
    }
    starts: dict[str, set[int]] = {}
    for name, month in names.items():
        for length in range(3, len(name) + 1):
            starts.setdefault(name[:length], set()).add(month)
    cut = {start: min(months) for start, months in starts.items() if len(months) == 1}
    whole = {name: month for name, month in names.items() if len(name) > 2}
    return cut | whole | _WINDOWS.get(language, {})


def names_a_month(cell: str) -> bool:
    words = [_plain(token) for token in _TOKEN.findall(cell)]
    return any(word in _months(language) for language in _LANGUAGES for word in words)


def in_english(text: pd.Series) -> pd.Series:
    """Dates such as `lun. 3 févr. 2020` as `3 Feb 2020`, by the language that explains most.

    A cell in which that language finds no month stays as it is.
    """
    cells = [_TOKEN.findall(cell) for cell in text]
    phrases = [tuple(token for token in cell if not token.isdigit()) for cell in cells]
    words = {phrase: [_plain(token) for token in phrase] for phrase in set(phrases)}
    readings: dict[str, dict[tuple[str, ...], tuple[str, int]]] = {}
    for language in _LANGUAGES:
        months = _months(language)
        # The last such word wins: a weekday comes first, and `mar` is also a Tuesday.
        readings[language] = {
            phrase: (token, months[word])
            for phrase, plain in words.items()
            for token, word in zip(phrase, plain, strict=True)
            if word in months
        }
        if len(readings["en"]) == len(words) and all(len(phrase) == 1 for phrase in words):
            break

    def explained(language: str) -> tuple[int, int]:
        return len(readings[language]), len(set(readings[language].values()))

    language = max(readings, key=explained)
    found = readings[language]
    for rival in readings.values() if language != "en" else ():
        for phrase, (token, month) in rival.items() if rival.keys() == found.keys() else ():
            require(
                (token, month) == found[phrase] or token != found[phrase][0],
                f"'{token}' is {_ENGLISH[month - 1]} in one language and "
                f"{_ENGLISH[found[phrase][1] - 1]} in another. Write the months as numbers.",
            )
    if found and language != "en":
        remark(f"The months' names were read in the language '{language}'.")

    def spelled(cell: list[str], name: str, month: int) -> str:
        last = len(cell) - 1 - cell[::-1].index(name)
        kept = [*cell[:last], _ENGLISH[month - 1], *cell[last + 1 :]]
        return " ".join(token for i, token in enumerate(kept) if token.isdigit() or i == last)

    return pd.Series(
        [
            spelled(cell, *found[phrase]) if phrase in found else written
            for written, cell, phrase in zip(text, cells, phrases, strict=True)
        ],
        dtype=str,
    )
