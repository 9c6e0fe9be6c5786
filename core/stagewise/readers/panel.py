"""From wide, long, open-high-low-close and per-asset tables to one column per asset."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from stagewise.model.arrays import Array
from stagewise.model.errors import InputError, require
from stagewise.model.notes import remark
from stagewise.readers.actions import AdjustedFor, total_return
from stagewise.readers.fields import SAMPLED_ROWS, Source, match_name
from stagewise.readers.layout import Layout, layouts_of
from stagewise.readers.oddities import no_prices
from stagewise.readers.rows import TimedRows
from stagewise.readers.table import Table
from stagewise.readers.text import shown_time

# CRSP's reasons for a missing return are letters, or these.
_NO_RETURN = r"[A-Z]|-(?:44|55|66|77|88|99)(?:\.0*)?"
_RATIO = r"(?i)^\s*([\d.]+)\s*(?::|/|-?for-?)\s*([\d.]+)\s*$"


@dataclass(frozen=True, eq=False)
class Panel:
    """A column per asset, oldest first. The index is of dates, or else of row labels."""

    values: pd.DataFrame
    lines: pd.DataFrame
    """Where each value stands in its file."""
    files: dict[str, str]
    percent: dict[str, bool]
    """Whether the column had percent signs, and so is already divided by 100."""
    kind: str | None
    """`prices` or `returns`, if the headings say."""
    periods_per_year: float | None = None
    """If an undated table counts its rows in weeks or the like."""
    closes: pd.DataFrame | None = None
    """The prices at which shares trade, of the assets whose `values` may be others."""
    adjusted: frozenset[str] = frozenset()
    """The assets whose values are known to allow for splits."""

    @property
    def dated(self) -> bool:
        return isinstance(self.values.index, pd.DatetimeIndex)

    def where(self, row: int, asset: str) -> str:
        date = f" ({shown_time(self.values.index[row])})" if self.dated else ""
        return f"{self.files[asset]}, row {self.lines[asset].iloc[row]:.0f}{date}, '{asset}'"


def to_panel(
    tables: list[Table],
    wanted: Sequence[str] | None,
    field: str | None,
    cash: str | None = None,
    adjusted_for: AdjustedFor = "auto",
) -> Panel:
    """Only the `wanted` assets are read, so a fault in another column does no harm. `cash` names
    a column that is read as well, and need not look like an asset."""
    layouts = [x for table in tables for x in layouts_of(table, field, alone=len(tables) == 1)]
    chosen, vouched = _choose(layouts, wanted, cash)
    parts = []
    for layout in layouts:
        if sources := {name: source for name, (at, source) in chosen.items() if at is layout}:
            parts.append(_read(layout, sources, adjusted_for))
            _refuse_odd_numbers(layout, parts[-1].values.drop(columns=vouched, errors="ignore"))
        if wanted is None:
            layout.warn_of_left_out(set(sources))
    key = tables[0].key
    require(parts, f"{tables[0].name} has no column of prices or returns. Check {key}.separator.")
    require(
        len(parts) == 1 or all(part.dated for part in parts),
        f"{key}.path: several files can only be joined by their dates, and one has none. Add them.",
    )
    values, lines = (
        pd.concat([getattr(part, name) for part in parts], axis=1, sort=True)[list(chosen)]
        for name in ("values", "lines")
    )
    closes = [part.closes for part in parts if part.closes is not None]
    return Panel(
        values,
        lines,
        {name: file for part in parts for name, file in part.files.items()},
        {name: signs for part in parts for name, signs in part.percent.items()},
        parts[0].kind if len({part.kind for part in parts}) == 1 else None,
        parts[0].periods_per_year,
        pd.concat(closes, axis=1, sort=True) if closes else None,
        frozenset().union(*(part.adjusted for part in parts)),
    )


def _choose(
    layouts: list[Layout], wanted: Sequence[str] | None, cash: str | None
) -> tuple[dict[str, tuple[Layout, Source]], list[str]]:
    """Where each asset to read stands, and those that the user named."""
    table = layouts[0].table
    found = [(name, layout, source) for layout in layouts for name, source in layout.assets]
    names = [name for name, _, _ in found]
    asked = [*(wanted or ()), *([] if cash is None else [cash])]
    missing = {name.casefold() for name in asked} - {name.casefold() for name in names}
    for layout in layouts if missing else ():
        found += [(n, layout, source) for n, source in layout.spare() if n.casefold() in missing]
    counts = Counter(name for name, _, _ in found)
    unclear = [x.doubt(name) for x in layouts for name in list(x.doubts)[:1]]
    if len(layouts) > 1 and unclear and missing - {name.casefold() for name in counts}:
        raise unclear[0]  # the name that is asked for may be that file's
    named = [match_name(name, list(counts), f"{table.key}.assets") for name in wanted or ()]
    require(len(set(named)) == len(named), f"{table.key}.assets names a column twice. Remove one.")
    if cash is not None:
        named.append(match_name(cash, list(counts), f"{table.key}.riskless_column"))
    for layout in layouts if wanted is None else ():
        for name in (name for name in layout.doubts if name not in named):
            raise layout.doubt(name)
    places = {name: (layout, source) for name, layout, source in found}
    chosen = {name: places[name] for name in (named if wanted is not None else [*names, *named])}
    for name in chosen:
        require(counts[name] == 1, f"{table.name}: '{name}' comes twice. Rename one of them.")
    return chosen, named


def _refuse_odd_numbers(layout: Layout, values: pd.DataFrame) -> None:
    odd = no_prices(values, SAMPLED_ROWS) if layout.wide else {}
    for asset, why in odd.items():
        layout.doubts[asset] = why
        raise layout.doubt(asset)


def _read(layout: Layout, sources: dict[str, Source], adjusted_for: AdjustedFor) -> Panel:
    table, keys, assets = layout.table, layout.keys, list(sources)
    # A long table has one set of columns for all its assets.
    each = list(sources.values())[: None if keys.ticker is None else 1]
    for source in each if adjusted_for != "all" else ():
        if source.maybe_events is not None:
            raise InputError(
                f"{table.name}: '{table.header[source.maybe_events]}' may hold the dividends or "
                f"splits of '{table.header[source.value]}'. If so, head it Dividends or Splits; to "
                f"read the prices as they stand, set {table.key}.adjusted_for=all."
            )
    rows = TimedRows(layout, assets)
    figures, percent = _figures(table, each)
    eventful = [i for i, s in enumerate(each) if s.dividends or s.splits is not None]
    eventful = [] if adjusted_for == "all" else eventful
    events = [_events(table, each[i]) for i in eventful]
    merged, lines = rows.merge(np.hstack([figures, *events]) if events else figures)
    values = rows.spread(merged[:, : len(each)], assets)
    placed = np.broadcast_to(lines[:, None].astype(np.int32), (len(lines), len(each)))
    places, closes = rows.spread(placed, assets), []
    if plain := {a: s.close for a, s in sources.items() if s.close is not None}:
        quotes = table.series(list(dict.fromkeys(plain.values())))[0]
        closes.append(rows.spread(rows.merge(quotes, strict=False)[0], list(plain)))
    if eventful:
        names = assets if keys.ticker is not None else [assets[i] for i in eventful]
        paid, split = (rows.spread(merged[:, len(each) + i :: 2], names) for i in (0, 1))
        closes.append(values[names])
        totals = {
            name: total_return(
                pd.DataFrame({"value": values[name], "dividend": paid[name], "split": split[name]}),
                adjusted_for,
                sources[name].yahoo,
                f"{table.name}, '{name}'",
            )
            for name in names
        }
        values = pd.DataFrame({name: totals.get(name, values[name]) for name in assets})
        observed = values.notna().any(axis=1) | (paid.isna() & split.isna()).all(axis=1)
        values, places = values[observed], places[observed]
    return Panel(
        values,
        places,
        dict.fromkeys(assets, table.name),
        dict(zip(assets, np.broadcast_to(percent, len(assets)).tolist(), strict=True)),
        next((source.kind for source in each if source.kind), None),
        keys.periods_per_year,
        pd.concat(closes, axis=1) if closes else None,
        frozenset(
            a
            for a, s in sources.items()
            if s.adjusted or s.splits is not None or adjusted_for in ("splits", "all")
        ),
    )


def _figures(table: Table, sources: list[Source]) -> tuple[Array, Array]:
    """Each source's values, and whether they had percent signs."""
    columns = [source.value for source in sources]
    for column in (source.value for source in sources if source.kind == "returns"):
        coded = table.cells[column].astype(str).str.strip().str.fullmatch(_NO_RETURN)
        if table.header[column].casefold() in ("ret", "retx") and coded.any():
            remark(f"{table.name}: {coded.sum():,} codes in '{table.header[column]}' mean missing.")
            table = table.with_column(column, table.cells[column].mask(coded))
    values, signs = table.series(columns)
    percent = np.asarray(signs.any(axis=0))
    if percent.any() and (odd := np.argwhere(percent & ~signs & (np.nan_to_num(values) != 0))).size:
        raise InputError(
            f"{table.where(odd[0, 0], columns[odd[0, 1]])} lacks the percent sign that the "
            "rest of its column has. Write the column one way."
        )
    signed = [source.signed for source in sources]
    values[:, signed] = np.abs(np.where(values[:, signed] == 0, np.nan, values[:, signed]))
    return values, percent


def _events(table: Table, source: Source) -> Array:
    """`(rows, 2)`: the cash paid on a share, and the split factor. NaN where there is none."""
    events = np.full((len(table), 2), np.nan)
    if source.dividends:
        paid, percent = table.series(source.dividends)
        require(
            not percent.any(),
            f"{table.name}: '{table.header[source.dividends[0]]}' is in percent. Give the cash "
            "paid on a share, or head the column Dividend Yield to leave it out.",
        )
        events[:, 0] = np.nansum(paid, axis=1)
    if source.splits is not None:
        codes, labels = table.labels(source.splits)
        new, old = (
            pd.Series(labels).str.extract(_RATIO).apply(pd.to_numeric, errors="coerce").T.values
        )
        ratio = (new / np.where(old > 0, old, np.nan))[codes]
        rest = table.with_column(source.splits, table.cells[source.splits].mask(ratio > 0))
        events[:, 1] = np.where(ratio > 0, ratio, rest.series([source.splits])[0][:, 0])
    return np.where(events == 0, np.nan, events)
