"""Observations that are dated in the future: misread, mistyped or simulated."""

import re

import numpy as np

from stagewise.model.arrays import Array
from stagewise.model.errors import require
from stagewise.model.notes import warn
from stagewise.readers.frequency import YEAR, gaps
from stagewise.readers.numeric_dates import horizon
from stagewise.readers.table import Table


def check_future(table: Table, column: int, dates: Array) -> None:
    """Only a run of dates that is written out and has no leap may be a simulation's."""
    limit = horizon().to_datetime64().astype(dates.dtype)
    ahead = np.flatnonzero(dates > limit)
    if not len(ahead):
        return
    row = int(ahead[dates[ahead].argmin()])
    cell, day = table.text(column)[row], dates[row].astype("datetime64[D]")
    text = f"{table.where(row)}: '{cell}' is read as {day}, which is in the future."
    counted = re.fullmatch(r"(?:\d{5}|\d{9,13})(?:\.0+)?", cell) and len(ahead) == len(dates)
    distinct = np.unique(dates)
    steps = gaps(distinct)
    leaps = len(steps) > 1 and steps[distinct[1:] > limit].max() > max(YEAR, 10 * np.median(steps))
    require(
        not leaps and not (counted and table.form.date_format is None),
        f"{text} Correct it, or set {table.key}.date_format to a pattern such as %y%m%d.",
    )
    warn(f"{text} If the data are not simulated, correct it or set {table.key}.date_format.")
