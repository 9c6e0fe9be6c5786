"""Columns that hold a part of the date: its year, month, day, week or weekday."""

from dataclasses import replace

import numpy as np
import pandas as pd

from stagewise.model.arrays import Array
from stagewise.model.notes import remark
from stagewise.readers.evidence import are_whole
from stagewise.readers.headings import DATE_WORDS
from stagewise.readers.keys import date_columns
from stagewise.readers.months import names_a_month
from stagewise.readers.table import Table
from stagewise.readers.text import read_times

_PROBED, _PROBED_ROWS = 8, 20
_FEWEST_ROWS = 8


def with_one_date(table: Table) -> Table:
    """Columns of year, month and perhaps day, joined into one."""
    parts = [c for name in ("year", "month", "day") if (c := table.find([name])) is not None]
    joint = "-"
    if table.find(["year"]) is None or table.find(["month"]) is None:
        parts, joint = _by_numbers(table)
        if not parts:
            return table
        remark(f"{table.name}: {', '.join(table.header[c] for c in parts)} make up the date.")
    rest = [c for c in range(len(table.header)) if c not in parts]
    cells, header = table.cells[rest], [table.header[c] for c in rest]
    if table.find(["date"]) is None:
        rows = zip(*map(table.text, parts), strict=True)
        dates = [joint.join(part.removesuffix(".0") for part in row) for row in rows]
        cells, header = cells.assign(date=dates), [*header, "date"]
    cells = cells.set_axis(range(len(header)), axis=1)
    return replace(table, header=header, cells=cells, upper=None)


def _by_numbers(table: Table) -> tuple[list[int], str]:
    """Neighbouring columns that count years, months or quarters, and perhaps days; and what
    joins them."""
    columns = range(min(len(table.header), _PROBED))
    heads = [table.cells[c].head(_PROBED_ROWS).astype(str).str.strip() for c in columns]
    small = [c for c in columns if heads[c].str.fullmatch(r"\d\d?(?:\.0)?").all()]
    years = [c for c in columns if heads[c].str.fullmatch(r"(?:1[89]|2[05])\d\d(?:\.0)?").all()]
    if not years or date_columns(table) or table.find(DATE_WORDS) is not None:
        return [], ""
    values = table.probe(columns)
    y = years[0]
    for m, d in ((y + 1, y + 2), (y - 1, y - 2), (y - 2, y - 1)):
        if m in small and d in small and _count_days(*values[:, [y, m, d]].T):
            return [y, m, d], "-"
    for m in (y + 1, y - 1):
        if m in small and _count_months(values[:, y], values[:, m]):
            quarters = values[:, m].max() <= 4 and np.ptp(values[:, y]) > 0
            return [y, m], "Q" if quarters else "-"
        if m in columns and m not in small and _name_months(table.labels(m)[1]):
            return [y, m], "-"
    return [], ""


def _name_months(labels: list[str]) -> bool:
    return 2 < len(labels) <= 12 and all(x.isalpha() and names_a_month(x) for x in labels)


def _count_months(year: Array, month: Array) -> bool:
    """Whether they run one way, or do so for one asset after another."""
    if not ((month >= 1) & (month <= 12)).all() or len(np.unique(year)) == len(year):
        return False
    steps = np.diff(12 * year + month)
    return bool(min(np.sum(steps > 0), np.sum(steps < 0)) <= 0.25 * np.sum(steps != 0))


def _count_days(year: Array, month: Array, day: Array) -> bool:
    compact = pd.Series(10_000 * year + 100 * month + day).map("{:.0f}".format)
    dates = read_times(compact, "%Y%m%d")
    if dates.isna().mean() > 0.02 or not _count_months(year, month):
        return False
    # The same few numbers in every month tell assets apart, or are the months themselves.
    months = pd.Series(day).groupby(12 * year + month).agg(frozenset)
    return not (len(months) > 1 and months.nunique() == 1 and 1 < len(set(day)) == day.max() < 28)


def parts_of(dates: Array, values: Array) -> dict[int, str]:
    """The columns of `values` that only restate the `dates`, and which part of them."""
    whole = np.flatnonzero(are_whole(values) & ~np.isnan(values).any(axis=0))
    if len(dates) < 3 or not len(whole):
        return {}
    index, values = pd.DatetimeIndex(dates), values[:, whole]
    weekday = index.day_of_week.to_numpy()
    parts = [
        *(("weekday", (weekday + first) % 7 + base) for first in (0, 1, 2) for base in (0, 1)),
        ("day of the month", index.day),
        ("day of the year", index.day_of_year),
        ("week", index.isocalendar()["week"]),
        ("month", index.month),
        ("quarter", index.quarter),
        ("year", index.year),
        ("month", 100 * index.year + index.month),
        ("date", 10_000 * index.year + 100 * index.month + index.day),
    ]
    return {
        int(column): f"the {name}"
        for name, part in parts
        if name == "weekday" or len(dates) >= _FEWEST_ROWS
        for column in whole[(values == np.asarray(part, dtype=float)[:, None]).all(axis=0)]
    }
