"""Dates as people write them."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from stagewise.model.arrays import Array
from stagewise.model.errors import InputError
from stagewise.model.notes import remark
from stagewise.readers import zones
from stagewise.readers.months import MONTH, in_english, names_a_month
from stagewise.readers.numeric_dates import NUMERIC, in_common_era, in_order, past_century
from stagewise.readers.six_digits import as_days, padded, spell_days
from stagewise.readers.text import read_times, seconds_after, strings
from stagewise.readers.zones import ZONE

_MONTH = f"(?:{MONTH})[a-z]*"
_WORD, _YEAR = r"[^\d\s,./:'()%$€£+-]", r"(?:1[6-9]|2[01])\d\d"
_CLOCK = (
    r"(?:(?:[ ,_@-]+(?:(?:at|um|à|kl\.?|klo) )?|[T:])"
    r"(?P<hour>\d\d?)(?:[:h](?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,:]\d+)?)?)"
    r" ?(?P<half>[AaPp]\.? ?[Mm]\.?)?(?: ?(?:Uhr|h))?)"
)
# A day, a word and a year in the usual orders, or only a word and a year.
_FOREIGN = (
    rf"(?:(?:{_WORD}+[.,-]* ?){{0,2}}\d\d?(?:er|º)?[ ./-]*(?:de )?)?{_WORD}+[ ,./'-]*(?:de )?"
    rf"(?:\d\d?[ ,./-]+)?(?:{_YEAR}|25\d\d|\d\d)|{_YEAR}[ ./-]+(?:m\. )?{_WORD}+(?:[ ./-]+\d\d?)?"
)
_LOOKS_DATED = (
    r"(?i)\d{1,4}[-/.]\d{1,2}[-/.](?:\d{4}|\d{1,2})\.?(?:[ T,_].*)?|\d{4}[-/]\d{1,2}"
    r"|\d{1,2}[-/]\d{4}|\d{1,4}\. \d{1,2}\. (?:\d{4}|\d{1,2})\.?(?: .*)?"
    rf"|{_YEAR}[01]\d[0-3]\d[ T_-]+\d\d?[:\d]\d.*"
    rf"|\d{{4}}[ -]?[QM]\d\d?|\d{{3,4}}[年년].*|(?:.*[\d ,.-])?{_MONTH}[ ,./'-]*\d.*"
)
COMPACT_DATE = rf"{_YEAR}(?:(?:0[1-9]|1[0-2])(?:[0-3]\d)?(?:\.0+)?)?"

# Other spellings of a time of day, each with what makes it `hh:mm`.
_CLOCKS = (
    (rf"^({_YEAR}[01]\d[0-3]\d)[ T_-]?([0-2]\d)([0-5]\d)([0-5]\d)Z?$", r"\1 \2:\3:\4"),
    (rf"^({_YEAR}[01]\d[0-3]\d)[ T_-]?([0-2]\d)([0-5]\d)Z?$", r"\1 \2:\3"),
    (r"^(\S{8,},? \d\d?)\.(\d\d)\.(\d\d)$", r"\1:\2:\3"),
    (r"^(\S{8,},? \d\d?)\.(\d\d)$", r"\1:\2"),
    (r"^(.* \d\d?) ?([AaPp][Mm])$", r"\1:00 \2"),
)
# A month, quarter or year is dated at its end, when its price or return is known.
_SPANS = (
    (r"\d{4}", "%Y", "Y"),
    (r"\d{6}", "%Y%m", "M"),
    (r"\d{4}-\d\d?", "%Y-%m", "M"),
    (r"\d\d?-\d{4}", "%m-%Y", "M"),
    (r"\d{4}M\d\d?", "%YM%m", "M"),
    (r"[A-Za-z]{3}-\d\d", "%b-%y", "M"),
    (r"[A-Za-z]{3}-\d{4}", "%b-%Y", "M"),
    (r"\d{4}-[A-Za-z]{3}", "%Y-%b", "M"),
)
_ENDS = {"M": pd.offsets.MonthEnd(0), "Y": pd.offsets.YearEnd(0)}


def looks_dated(cells: pd.Series) -> pd.Series:
    """Which cells match `_LOOKS_DATED`, or are dates with a month's name in another language."""
    cells = _spaced(cells)
    dated = cells.str.fullmatch(_LOOKS_DATED).to_numpy(bool, copy=True)
    rest = np.flatnonzero(~dated & cells.str.contains(rf"\d.*{_WORD}{{3}}|{_WORD}{{3}}.*\d"))
    if len(rest):
        rest = rest[cells.iloc[rest].str.fullmatch(f"(?:{_FOREIGN})[.]?(?:[ ,].*)?")]
    # One such cell by itself is a title or a footer, and not worth loading the languages for.
    if len(rest) + dated.sum() > 1 and len(rest):
        codes, words = pd.factorize(cells.iloc[rest].str.replace(r"\d+", " ", regex=True))
        dated[rest] = np.array([names_a_month(word) for word in words])[codes]
    return pd.Series(dated, cells.index)


def parse_dates(
    cells: pd.Series, date_format: str | None, where: Callable[[int], str], key: str
) -> Array:
    """Local clock times: a time zone is dropped, not converted, so a day's bar keeps its day."""
    cells = cells.reset_index(drop=True)
    if pd.api.types.is_datetime64_any_dtype(cells):
        dates = cells.dt.tz_localize(None)
    else:
        codes, text = pd.factorize(strings(cells))
        text = _spaced(pd.Series(text)).str.strip()
        if text.str.fullmatch(r"\d+\.0+|").all():
            text = text.str.replace(r"\.0+$", "", regex=True)  # whole numbers, saved as floats
        if date_format in (None, "day_first", "month_first"):
            parsed = _moments(text, date_format, lambda i: where(int((codes == i).argmax())), key)
        else:
            parsed = _by_pattern(text, str(date_format), key)
        dates = parsed.iloc[codes].reset_index(drop=True)
    if (bad := dates.isna()).any():
        raise InputError(
            f"{where(bad.idxmax())}: '{cells[bad.idxmax()]}' is not a date like the others. "
            f"Correct it, or set {key}.date_format to a pattern such as %d.%m.%Y."
        )
    zones.note(cells, dates)
    return np.asarray(dates.to_numpy(dtype="datetime64[s]"))


def _spaced(text: pd.Series) -> pd.Series:
    return text.str.replace("\u00a0", " ").str.replace("\u202f", " ")


def _mostly(text: pd.Series, pattern: str) -> bool:
    return bool(text.str.fullmatch(pattern).mean() > 0.5)


def _by_pattern(text: pd.Series, pattern: str, key: str) -> pd.Series:
    try:
        bare = re.sub(" ?%[zZ]$", "", pattern)
        text = text.str.replace(ZONE, r"\1", regex=True)
        dates = read_times(padded(text) if re.fullmatch("(?:%[ymd]){3}", bare) else text, bare)
    except (ValueError, re.error) as error:
        raise InputError(
            f"{key}.date_format: {error}. Give day_first, month_first or a pattern such as "
            "%d.%m.%Y."
        ) from None
    dates = dates + _ENDS["M"] if bare == "%Y%m" else dates
    return past_century(dates) if "%y" in bare else dates


def _moments(
    text: pd.Series, order: str | None, where: Callable[[int], str], key: str
) -> pd.Series:
    """Dates, each with its time of day if it has one."""
    text = text.str.replace(ZONE, r"\1", regex=True)
    if text.str.fullmatch(
        r"(?:1\d|2[0-3])\d\d-\d\d-\d\d(?:[ T]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?"
    ).all():
        return read_times(text, "ISO8601")
    for pattern, usual in _CLOCKS:
        if _mostly(text, pattern):
            text = text.str.replace(pattern, usual, regex=True)
    days = text.str.replace(rf"^(.{{6,}}?){_CLOCK}$", r"\1", regex=True)
    if days.equals(text):
        return _days(text, order, where, key)
    clock = text.str.extract(rf"^.{{6,}}?{_CLOCK}$")
    hour, minute, second = (clock[part].astype(float).fillna(0) for part in clock.columns[:3])
    half = clock["half"].str[0].str.lower()
    hour = hour.mask(half.notna() & (hour <= 12), hour % 12 + 12 * (half == "p"))
    seconds = (3600 * hour + 60 * minute + second).where((hour < 24) & (minute < 60))
    codes, distinct = pd.factorize(days)
    dates = _days(pd.Series(distinct), order, lambda i: where(int((codes == i).argmax())), key)
    elapsed = pd.to_timedelta(seconds, unit="s").dt.as_unit("s")
    return dates.iloc[codes].reset_index(drop=True) + elapsed


def _days(text: pd.Series, order: str | None, where: Callable[[int], str], key: str) -> pd.Series:
    six = _mostly(text, r"\d{6}") or spell_days(text)
    if six and (dates := as_days(text, order, where, key)) is not None:
        return dates
    text = in_common_era(text)
    if _mostly(text, NUMERIC):
        return in_order(text, order, where, key)
    if _mostly(text, r"\d{4}[.,]\d\d?"):
        text = _year_dot_month(text, where)
    if _mostly(text, r"\d{4}[ -]?Q[1-4]"):
        months = text.str[:4] + text.str[-1].map({"1": "03", "2": "06", "3": "09", "4": "12"})
        return read_times(months, "%Y%m") + _ENDS["M"]
    if _mostly(text, r"\d{5}(?:\.\d+)?"):
        days = pd.to_numeric(text, errors="coerce")
        # A spreadsheet's day count, whose fraction is rounded.
        return seconds_after("1899-12-30", (86_400 * days).round())
    if _mostly(text, r"\d{12}") and (stamps := read_times(text, "%y%m%d%H%M%S")).notna().all():
        remark(f"Dates such as {text[0]} were read as YYMMDDhhmmss.")
        return past_century(stamps)
    if _mostly(text, r"\d{9,10}|\d{12,13}"):
        count = pd.to_numeric(text, errors="coerce")
        return seconds_after("1970-01-01", count if count.max() < 1e11 else count / 1000)
    text = text.str.replace(r"^(\d{4})[年년] ?(\d\d?)[月월]$", r"\1-\2", regex=True)
    text = text.str.replace(
        r"^(\d{4})[-/.年년] ?(\d\d?)[-/.月월] ?(\d\d?)[.日일]?$", r"\1-\2-\3", regex=True
    )
    if named := _mostly(text, rf".*{_WORD}{{3}}.*"):
        text = _month_names(text, where)
    dashed = text.str.replace("[/ .]", "-", regex=True)
    for pattern, spelled, span in _SPANS:
        if dashed.str.fullmatch(pattern).all() or (span == "M" and _mostly(dashed, pattern)):
            ends = read_times(dashed, spelled) + _ENDS[span]
            return past_century(ends) if "%y" in spelled else ends
    if named:
        dates = read_times(text.where(text.str.contains(f"(?i){_MONTH}")), "mixed")
        return dates if _mostly(text, r".*\d{4}.*") else past_century(dates)
    return read_times(text.where(text.str.match(r"\d{4}-\d\d?-\d|\d{8}")), "ISO8601")


def _month_names(text: pd.Series, where: Callable[[int], str]) -> pd.Series:
    """In English. A time of day in the midst of a date, as in `Jan 31 16:00:00 2020`, is kept."""
    if _mostly(text, ".*:.*"):
        return text
    try:
        return in_english(text)
    except InputError as error:
        raise InputError(f"{where(0)}: {error}") from None


def _year_dot_month(text: pd.Series, where: Callable[[int], str]) -> pd.Series:
    """`2020.01` to `2020.12`, of which a spreadsheet shortens October; or `2020.1` to `2020.4`."""
    year, part = text.str[:4], text.str[5:]
    parts = set(part)
    if parts == set("1234") and year.nunique() > 1:
        remark(f"Dates such as {text[0]} were read as a year and a quarter.")
        return year + "Q" + part
    autumn = year.nunique() == 1 and {"1", "11"} <= parts <= {"1", "11", "12"}
    if autumn or any(p.startswith("0") for p in parts):
        return year + "-" + part.replace("1", "10")
    if parts >= {"1", "9", "11"} and "10" not in parts:
        row = (part == "1").idxmax()
        raise InputError(
            f"{where(row)}: '{text[row]}' could be January or October. Write the months with two "
            "digits."
        )
    return year + "-" + part
