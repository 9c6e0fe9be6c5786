"""The tables of series at a path: also where dates run across, or each asset has a sheet."""

from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from stagewise.model.arrays import Array
from stagewise.model.errors import InputError
from stagewise.model.notes import gather, remark, warn
from stagewise.model.settings import FileFormat
from stagewise.readers.cells import LOOKS_NUMERIC, are_dates
from stagewise.readers.cutting import series_by_sheet
from stagewise.readers.dates import COMPACT_DATE
from stagewise.readers.frequency import spacing
from stagewise.readers.grid import Grid
from stagewise.readers.headings import ASSET_WORDS, like_ticker, role, word
from stagewise.readers.keys import are_serial_dates
from stagewise.readers.layout import layouts_of
from stagewise.readers.table import Table, grids_at, has_row_labels, table_of

_TOP_ROWS, _PROBED = 10, 24


def read_series(source: Any, form: FileFormat, key: str, source_key: str) -> list[Table]:
    """A table for each file, or for each asset that has a sheet, with time running down it."""
    tables = []
    for sheets in grids_at(source, form, key, source_key):
        sheets = [_upright(grid) for grid in sheets]
        several = len(sheets) > 1 and form.table is None
        tables += (several and _by_asset(sheets, form, key)) or [table_of(sheets, form, key)]
    return tables


def _by_asset(sheets: list[Grid], form: FileFormat, key: str) -> list[Table]:
    """A table for each sheet of one asset; none if the sheets are parts or views of one table."""
    with gather():  # what there is to say is said when they are read
        series = series_by_sheet(sheets)
        found = [(grid, one) for grid in series if (one := _one_asset(grid, form, key))]
    if len(found) < 2 or found[0][0] is not series[0]:
        return []
    headings, dates = zip(*(one for _, one in found), strict=True)
    spans = sorted((own[0], own[-1]) for own in dates)
    overlap = any(late[0] < early[1] for early, late in pairwise(spans))
    one_ticker = len(set(headings)) == 1 and like_ticker(headings[0]) and not role(headings[0])
    views = any(role(str(grid.sheet)) and not like_ticker(str(grid.sheet)) for grid, _ in found)
    if not overlap or one_ticker or views or len(set(map(spacing, dates))) == len(dates):
        return []
    read = [str(grid.sheet) for grid, _ in found]
    remark(f"{sheets[0].name}: each of {len(read)} sheets is an asset. {key}.table picks one.")
    for grid in series:
        warn(
            f"{grid.name}: the sheet {grid.sheet} is not one asset's prices, and was left out.",
            times=int(grid.sheet not in read),
        )
    unique = len(set(headings)) == len(headings) and not any(map(role, headings))
    return [
        replace(table_of([grid], form, key), asset=heading if unique else grid.sheet)
        for (grid, _), heading in zip(found, headings, strict=True)
    ]


def _one_asset(grid: Grid, form: FileFormat, key: str) -> tuple[str, Array] | None:
    """The heading of its price and its sorted dates, if the sheet holds one asset."""
    try:
        layout, *more = layouts_of(table_of([grid], form, key), None, alone=False)
        one = len(layout.assets) == 1 or layout.unclear
        if more or not one or not layout.keys.dated or layout.keys.ticker is not None:
            return None
        return layout.table.header[layout.assets[0][1].value], np.unique(layout.keys.times)
    except InputError:
        return None


def _upright(grid: Grid) -> Grid:
    """Turned, if its dates stand in a row and its assets' names in a column."""
    cells = grid.cells
    if grid.typed:
        if (
            cells.columns.nlevels > 1
            or not _dates_among(pd.Series(cells.columns.astype(str))).any()
        ):
            return grid
        cells = cells.reset_index(drop=not has_row_labels(cells))
        cells = pd.DataFrame([cells.columns, *cells.to_numpy(object)]).map(str).astype(str)
    top = cells.iloc[:_TOP_ROWS, :_PROBED]
    flat = pd.Series(top.to_numpy().ravel(), dtype=str).str.strip()
    dated = _dates_among(flat).reshape(top.shape).copy()
    # A spreadsheet's dates may have lost their format.
    days = flat.str.fullmatch(r"[2-5]\d{4}").to_numpy().reshape(top.shape)
    if days[0].sum() > 3 and are_serial_dates(flat[: top.shape[1]][days[0]].reset_index(drop=True)):
        dated[0] |= days[0]
    across = np.flatnonzero(dated[:, 1:].sum(axis=1) > np.maximum(dated.shape[1] / 3, 1))
    if not len(across):
        return grid
    row, start = int(across[0]), int(dated[across[0]].argmax())
    heads = top.iloc[row][dated[row]].str.strip()
    if (heads.str.len() == 4).all() and (heads.astype(int).diff().abs() > 1).any():
        return grid  # funds with a target year, or tickers in figures
    body = cells.iloc[row + 1 :]
    body = body[(body.iloc[:, start : start + 500] != "").any(axis=1)]
    labels = [body.iloc[:, c].str.strip() for c in range(start)]
    names = [c for c, text in enumerate(labels) if _are_names(text, cells.iat[row, c])]
    if not names or are_dates(flat).reshape(top.shape)[row + 1 :].any():
        return grid
    names.sort(key=lambda c: word(cells.iat[row, c]) not in ASSET_WORDS)
    fields = [c for c in names if labels[c].map(role).notna().mean() > 0.5]
    names = [c for c in names if c not in fields] or fields[:1]
    single = [c for c in names if labels[c].is_unique and (labels[c] != "").all()]
    chosen = single[:1] or [*fields[:1], names[0]]
    turned = pd.concat([cells.iloc[[row]], body]).iloc[:, [*chosen, *range(start, cells.shape[1])]]
    values = turned.to_numpy(object, copy=True).T
    values[: len(chosen), 0] = [*[""] * (len(chosen) - 1), "date"]
    remark(f"{grid.name} has its dates in a row. Messages count its columns as rows.")
    return replace(grid, cells=pd.DataFrame(values, dtype=str), typed=False)


def _dates_among(text: pd.Series) -> Array:
    return np.asarray(are_dates(text) | text.str.fullmatch(COMPACT_DATE))


def _are_names(text: pd.Series, heading: str) -> bool:
    worded = text.str.fullmatch(LOOKS_NUMERIC).mean() < 0.5 and not are_dates(text).any()
    return bool((text != "").any() and (worded or word(heading) in ASSET_WORDS))
