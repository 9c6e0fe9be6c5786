"""Time zones are dropped, so files in different ones would be set against each other wrongly."""

import re
from itertools import combinations

import pandas as pd

from stagewise.model.notes import Zones, note_zones, warn

ZONE = (
    r"(:\d\d(?:\.\d+)?(?: ?[AP]M)?) ?"
    r"(Z|(?:UTC|GMT)?[+-]\d\d?(?::?\d\d)?(?: [A-Z]{3,4}| \(.*\))?|[A-Z]{3,4}|[ECMP]T|\w+/\w+)$"
)


def note(written: pd.Series, clock: pd.Series) -> None:
    """Of times as they are `written`, with or without a zone, and on their local `clock`."""
    aware = isinstance(written.dtype, pd.DatetimeTZDtype)
    if not (aware or (len(written) and re.search(ZONE, str(written.iloc[0])))):
        return
    timed = ~written.duplicated() & (clock != clock.dt.normalize())
    written, clock = written[timed], clock[timed]
    if aware:
        minutes = (clock - written.dt.tz_convert(None)).dt.total_seconds() // 60
        zones = minutes.map({x: _spelled(int(x)) for x in minutes.unique()})
    else:
        texts = written.astype(str).str.extract(ZONE)[1].fillna("")
        zones = texts.map({text: _standard(text) for text in texts.unique()})
    pairs = pd.DataFrame({"day": clock.dt.normalize(), "zone": zones})[zones != ""]
    found: Zones = {}
    for day, zone in pairs.drop_duplicates().itertuples(index=False):
        found.setdefault(f"{day:%Y-%m-%d}", set()).add(zone)
    note_zones(found)


def _spelled(minutes: int) -> str:
    return f"UTC{'-' if minutes < 0 else '+'}{abs(minutes) // 60:02}:{abs(minutes) % 60:02}"


def _standard(zone: str) -> str:
    if offset := re.search(r"([+-])(\d\d?):?(\d\d)?", zone):
        return _spelled(int(f"{offset[1]}1") * (60 * int(offset[2]) + int(offset[3] or 0)))
    return _spelled(0) if zone in ("Z", "UTC", "GMT") else zone


def warn_if_mixed(files: list[Zones]) -> None:
    """For a run with several rows a day."""
    for one, other in combinations(files, 2):
        if apart := [day for day in one.keys() & other.keys() if one[day].isdisjoint(other[day])]:
            day = min(apart)
            return warn(
                f"The inputs are in different time zones: {min(one[day])} and {min(other[day])} on "
                f"{day}. Times are compared as written, so a strategy may have seen data before "
                "they were known. Convert all inputs to one zone."
            )
    return None
