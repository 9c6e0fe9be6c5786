"""Which assets may be held when, as an index's members."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from stagewise.model.arrays import Array
from stagewise.model.errors import InputError, require
from stagewise.model.notes import remark, warn
from stagewise.model.settings import FileFormat
from stagewise.model.world import History
from stagewise.readers.dated import keyed_table, read_dated
from stagewise.readers.headings import ASSET_WORDS, word
from stagewise.readers.table import Table

_KEY = "market.members"
_STARTS = ("start", "startdate", "from", "fromdate", "added", "dateadded", "begin")
_ENDS = ("end", "enddate", "ending", "to", "todate", "thru", "until", "removed", "dateremoved")
_MARKS = dict.fromkeys(("true", "yes", "y", "x", "in", "add", "added"), 1.0)
_MARKS |= dict.fromkeys(("false", "no", "n", "out", "remove", "removed", "delete", "deleted"), 0.0)


def read_members(source: Any, history: History, form: FileFormat) -> Array:
    """`(rows + 1, assets)`. Each date's members stand until the next date's."""
    if history.dates is None:
        raise InputError(f"{_KEY} goes by date, and market.path has no dates. Add them.")
    frame = _frame(source, replace(form, table=None)).rename(columns=str)
    spelled = {asset.casefold(): asset for asset in history.assets}
    frame = frame.rename(columns=lambda name: spelled.get(name.strip().casefold(), name))
    require(frame.columns.is_unique, f"{_KEY} names an asset twice. Spell each one way.")
    rows = np.searchsorted(frame.index.to_numpy("datetime64[s]"), history.dates, side="right")
    rows[np.isnat(history.dates)] = 0
    used = frame.iloc[max(rows.min() - 1, 0) : rows.max()]
    unpriced = [name for name in used.columns[used.any()] if name not in history.assets]
    require(
        frame.columns.isin(history.assets).any(),
        f"{_KEY} names none of the market's assets, but {', '.join(frame.columns[:10])}. Name them "
        "as in market.path.",
    )
    warn(
        f"{_KEY} has {len(unpriced):,} members with no prices ({', '.join(unpriced[:10])}). If "
        "those are the ones that failed, the results are flattered.",
        times=int(bool(unpriced)),
    )
    members = frame.reindex(columns=list(history.assets), fill_value=False).to_numpy(bool)
    remark(
        f"{_KEY}: {members.sum(axis=1).min()} to {members.sum(axis=1).max()} of the market's "
        f"assets at a time, last changed or confirmed on {frame.index[-1]:%Y-%m-%d}."
    )
    return np.asarray(np.vstack([np.zeros(len(history.assets), dtype=bool), members])[rows])


def _frame(source: Any, form: FileFormat) -> pd.DataFrame:
    """True for a member, by date and asset."""
    table = keyed_table(source, _KEY, form, lambda row: any(word(cell) in _STARTS for cell in row))
    asset, start, end = (table.find(words) for words in (ASSET_WORDS, _STARTS, _ENDS))
    if asset is not None and start is not None:
        return _spells(table, asset, start, end)
    frame = read_dated(source, _KEY, form)
    if asset is not None:
        frame = _telling_field(frame)
    if frame.shape[1] == 1 and frame.iloc[:, 0].astype(str).str.contains("[,;]").any():
        lists = frame.iloc[:, 0].str.replace(r"\s*[,;]\s*", ",", regex=True)
        return lists.str.strip("[] ").str.replace("'", "").str.get_dummies(",") > 0
    marks = frame.apply(_as_numbers)
    if asset is not None and (marks == 0).any(axis=None):
        return marks.ffill() > 0  # a log of who came and went
    members = marks > 0
    stayed = (members & members.shift(fill_value=False)).sum(axis=1) / members.sum(axis=1).clip(1)
    warn(
        f"{_KEY}: each date's rows are taken for all the members, yet few stay from one date to "
        "the next. If they are the dates of joining, head the columns asset, start and end.",
        times=int(asset is not None and len(members) > 2 and stayed[1:].median() < 0.2),
    )
    return members


def _telling_field(frame: pd.DataFrame) -> pd.DataFrame:
    """Of a long table. Text that never changes for an asset, such as its sector, tells nothing."""
    names = frame.columns.levels[0] if frame.columns.nlevels > 1 else []
    fields = [frame[name] for name in names] or [frame]

    def describes(field: pd.DataFrame) -> bool:
        words = pd.Series(field.to_numpy().ravel()).dropna().astype(str).str.lower()
        marked = words.isin(_MARKS) | pd.to_numeric(words, errors="coerce").notna()
        return bool(not marked.any() and field.nunique().max() <= 1)

    telling = [field for field in fields if not describes(field)]
    require(
        len(telling) < 2,
        f"{_KEY} has several figures for each asset. Keep the date, the asset and at most one.",
    )
    return telling[0] if telling else fields[0].notna().astype(float).replace(0, np.nan)


def _as_numbers(column: pd.Series) -> pd.Series:
    if pd.api.types.is_numeric_dtype(column):
        return column.astype(float)
    words = column.dropna().astype(str).str.strip().str.lower()
    marks = words.map(_MARKS).fillna(pd.to_numeric(words, errors="coerce"))
    for mark in words[marks.isna()][:1]:
        raise InputError(
            f"{_KEY}: '{mark}' does not say whether '{column.name}' is a member. Write 1 or 0."
        )
    return marks.reindex(column.index).astype(float)


def _spells(table: Table, asset: int, start: int, end: int | None) -> pd.DataFrame:
    """A row for each stay, which is over on its last date. A blank leaves that end open."""
    steps = []
    for column, step in ((start, 1), (end, -1)):
        dates = np.full(len(table), np.datetime64("NaT", "s"))
        if column is not None and (filled := table.filled(column)).any():
            dates[filled] = table.only(filled).dates(column)
        steps.append(pd.DataFrame({"date": dates, "asset": table.text(asset), "step": step}))
    if (backward := steps[1]["date"] < steps[0]["date"]).any():
        raise InputError(
            f"{_KEY}: {table.where(backward.argmax())} ends before it starts. Correct it."
        )
    steps[0]["date"] = steps[0]["date"].fillna(pd.Timestamp("1700-01-01"))
    changes = pd.concat(steps).dropna().pivot_table("step", "date", "asset", "sum", fill_value=0)
    return changes.cumsum() > 0
