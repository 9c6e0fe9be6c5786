"""From wide, long, open-high-low-close and per-asset tables to one column per asset."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from stagewise.model.arrays import Array
from stagewise.model.errors import InputError, choices, require
from stagewise.model.notes import remark, warn
from stagewise.readers.dates import COMPACT_DATE, DATE_WORDS, LOOKS_DATED
from stagewise.readers.grid import check_cells
from stagewise.readers.table import Table, word

ASSET_WORDS = (
    *("asset", "ticker", "symbol", "isin", "security", "instrument", "stock", "code", "permno"),
    *("name", "id"),
)
_ADJUSTED = ("adjclose", "adjustedclose", "adjusted", "closeadj", "adjcloseprice", "adjprice")
_CLOSES = (
    *_ADJUSTED,
    *("close", "closeprice", "closingprice", "closelast", "last", "pxlast", "lastprice", "price"),
    *("schlusskurs", "schluss", "zuletzt", "kurs", "clôture", "dernier", "cierre", "último", "nav"),
)
_OTHER_FIELDS = (
    *("open", "high", "low", "volume", "vol", "dividends", "stocksplits", "capitalgains", "change"),
    *(
        "erster",
        "eröffnung",
        "hoch",
        "tief",
        "volumen",
        "ouverture",
        "apertura",
        "máximo",
        "mínimo",
    ),
)
_RETURNS, _VALUES = ("return", "returns", "ret"), ("value", "values", "0", "column1", "column2")
_UNITS = {"day": 252.0, "week": 52.0, "month": 12.0, "quarter": 4.0, "year": 1.0}
_UNTITLED = ("", "unnamed0", "index", "t")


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
    close: str | None = None
    """The heading of the plain close, where the adjusted one was read."""

    @property
    def dated(self) -> bool:
        return isinstance(self.values.index, pd.DatetimeIndex)

    def where(self, row: int, asset: str) -> str:
        date = f" ({str(self.values.index[row]).removesuffix(' 00:00:00')})" if self.dated else ""
        return f"{self.files[asset]}, row {self.lines[asset].iloc[row]:.0f}{date}, '{asset}'"


def match_name(name: str, known: Sequence[str], key: str) -> str:
    """`name` as the file spells it, in any letter case."""
    alike = [name] if name in known else [k for k in known if k.casefold() == name.casefold()]
    if len(alike) != 1:
        raise InputError(f"{key}: there is no '{name}'. {choices(name, known)}")
    return alike[0]


def to_panel(tables: list[Table], wanted: Sequence[str] | None, field: str | None) -> Panel:
    """Only the `wanted` assets are read, so a fault in another column does no harm."""
    layouts = [_Layout(_with_one_date(table), field, alone=len(tables) == 1) for table in tables]
    names = [name for layout in layouts for name in layout.assets]
    key = tables[0].key
    chosen = names if wanted is None else [match_name(n, names, f"{key}.assets") for n in wanted]
    counts = Counter(names)
    for name in chosen:
        require(counts[name] == 1, f"{tables[0].name}: '{name}' comes twice. Rename one of them.")
    require(len(set(chosen)) == len(chosen), f"{key}.assets names a column twice. Remove one.")
    parts = [layout.read(set(chosen)) for layout in layouts if set(layout.assets) & set(chosen)]
    require(parts, f"{tables[0].name} has no column of prices or returns. Check {key}.separator.")
    require(
        len(parts) == 1 or all(part.dated for part in parts),
        f"{key}.path: several files can only be joined by their dates, and one has none.",
    )
    values, lines = (
        pd.concat([getattr(part, name) for part in parts], axis=1, sort=True)[chosen]
        for name in ("values", "lines")
    )
    return Panel(
        values,
        lines,
        {name: file for part in parts for name, file in part.files.items()},
        {name: signs for part in parts for name, signs in part.percent.items()},
        parts[0].kind if len({part.kind for part in parts}) == 1 else None,
        parts[0].periods_per_year,
        parts[0].close if len({part.close for part in parts}) == 1 else None,
    )


def _with_one_date(table: Table) -> Table:
    """Columns of year, month and perhaps day, joined into one."""
    parts = [c for name in ("year", "month", "day") if (c := table.find([name])) is not None]
    if table.find(["year"]) is None or table.find(["month"]) is None:
        return table
    rest = [c for c in range(len(table.header)) if c not in parts]
    cells, header = table.cells[rest], [table.header[c] for c in rest]
    if table.find(["date"]) is None:
        dates = ["-".join(row) for row in zip(*map(table.text, parts), strict=True)]
        cells, header = cells.assign(date=dates), [*header, "date"]
    cells = cells.set_axis(range(len(header)), axis=1)
    return replace(table, header=header, cells=cells, upper=None)


def _one_spelling(names: list[str]) -> Array:
    """Names that differ only in letter case are one asset, spelled the commonest way."""
    counts, usual = Counter(names), dict[str, str]()
    folded = {name: unicodedata.normalize("NFKC", name).casefold() for name in counts}
    for name, _ in counts.most_common():
        usual.setdefault(folded[name], name)
    return np.array([usual[folded[name]] for name in names])


class _Layout:
    """Which of a table's columns hold the time, the asset and the values."""

    def __init__(self, table: Table, field: str | None, alone: bool) -> None:
        self._table, self._field = table, field
        self._kind: str | None = None
        self._close: str | None = None
        self._time, self._dated = self._time_column()
        rest = [c for c in range(len(table.header)) if c != self._time]
        if rest and rest[0] == 0 and word(table.header[0]) in _UNTITLED and self._counts(0):
            rest = rest[1:]
        self._ticker = next((c for c in rest if self._is_ticker(c)), None)
        if self._ticker is not None:
            require(self._time is not None, f"{table.name} has tickers but no column of dates.")
            rest = [c for c in rest if word(table.header[c]) not in ASSET_WORDS]
            rest = [c for c in rest if c != self._ticker]
            value = self._value_among({c: table.header[c] for c in rest}, must=True)
            self._tickers = _one_spelling(table.text(self._ticker))
            if (blank := self._tickers == "").any():
                raise InputError(f"{table.where(int(blank.argmax()))} names no asset. Add it.")
            self.assets = list(dict.fromkeys(self._tickers.tolist()))
            self._columns = [value] * len(self.assets)
        elif fields := self._fields_by_asset(rest):
            self.assets = list(fields)
            self._columns = [self._value_among(of, must=True) for of in fields.values()]
        elif (
            value := self._value_among({c: table.header[c] for c in rest}, not alone)
        ) is not None:
            heading, stem = table.header[value], Path(table.name.split(", sheet ")[0]).stem
            generic = word(heading) in (*_CLOSES, *_RETURNS, *_VALUES) or len(rest) > 1
            self.assets, self._columns = [stem if generic else heading], [value]
        else:
            header, rest = table.header, table.without_prose(rest)
            for column in [c for c in rest if word(header[c]).endswith("volume")]:
                warn(f"{table.name}: '{header[column]}' is a volume, and was left out.")
                rest.remove(column)
            if table.upper and len({header[c] for c in rest}) < len(rest):
                header = table.upper  # the lower row gives units
            self.assets, self._columns = [header[c] for c in rest], list(rest)

    def _time_column(self) -> tuple[int | None, bool]:
        """The column of dates, or one that only counts the rows."""
        table = self._table
        for column in range(min(len(table.header), 24)):
            cells = table.cells[column].head(200)
            if not pd.api.types.is_numeric_dtype(cells) and (
                cells.astype(str).str.strip().str.fullmatch(LOOKS_DATED).mean() > 0.5
            ):
                return column, True
        named = table.find(DATE_WORDS[:-1])
        column = 0 if named is None else named
        text, heading = pd.Series(table.text(column)), word(table.header[column])
        titled = named is not None or heading in _UNTITLED
        if text.str.fullmatch(COMPACT_DATE).all() and (titled or text.str.len().min() > 4):
            return column, True
        if self._counts(column) and (titled or (text.astype(int).min() <= 1 and len(text) > 3)):
            return column, False
        return (None, False) if named is None and heading else (column, True)

    def _counts(self, column: int) -> bool:
        """Whether the column only numbers the rows."""
        text = pd.Series(self._table.text(column))
        if not text.str.fullmatch(r"\d+").all():
            return False
        count = np.unique(text.astype(float))
        return bool((np.diff(count) == 1).all() and (count[0] < 10_000))

    def _is_ticker(self, column: int) -> bool:
        table = self._table
        heading = word(table.header[column])
        if heading not in ASSET_WORDS or table.upper:
            return False
        # A wide table can have an asset called "stock"; its cells are prices.
        figures = pd.Series(table.text(column)[:200]).str.fullmatch(r"[\d.,%+eE -]*")
        repeats = self._time is not None and table.cells[self._time].duplicated().mean() > 0.2
        return bool(figures.mean() < 0.5 or (repeats and heading not in ("stock", "asset")))

    def _fields_by_asset(self, rest: list[int]) -> dict[str, dict[int, str]]:
        """For a header of two rows, or headings like `AAPL Close`."""
        table, known = self._table, (*_CLOSES, *_OTHER_FIELDS)
        candidates = []
        if table.upper:
            upper = pd.Series(table.upper).replace("", None).ffill().fillna("").tolist()
            candidates += [[(table.header[c], upper[c]) for c in rest]]
        joined = [table.header[c] for c in rest]
        pattern = r"(?i)(.+?)[ ._:-]+((?:adj[a-z]*[ ._]*)?[a-z]+)"
        if all(split := [re.fullmatch(pattern, name) for name in joined]):
            candidates += [[(m[1], m[2]) for m in split if m]]
        if all(split := [re.fullmatch(r"(?i)((?:adj.)?[a-z]+)[ ._:]+(.+)", n) for n in joined]):
            candidates += [[(m[1], m[2]) for m in split if m]]
        for pairs in candidates:
            for ordered in (pairs, [(second, first) for first, second in pairs]):
                words = {word(field) for _, field in ordered}
                mostly = sum(w in known for w in words) > len(words) / 2
                if mostly and words & set(_CLOSES) and all(asset for asset, _ in ordered):
                    fields: dict[str, dict[int, str]] = {}
                    for column, (asset, field) in zip(rest, ordered, strict=True):
                        fields.setdefault(asset, {})[column] = field
                    return fields
        return {}

    def _value_among(self, fields: dict[int, str], must: bool) -> int | None:
        """The column to read if these are one asset's fields; None if they are assets."""
        table, key = self._table, self._table.key
        if self._field is not None:
            name = match_name(self._field, list(fields.values()), f"{key}.column")
            return next(column for column, field in fields.items() if field == name)
        words = {word(field): column for column, field in fields.items()}
        best = next((w for w in (*_CLOSES, *_RETURNS) if w in words), None)
        others = sum(w in (*_CLOSES, *_OTHER_FIELDS, *_RETURNS) for w in words) - (best is not None)
        if best is not None and (others or len(fields) == 1 or must):
            self._kind = "returns" if best in _RETURNS else "prices"
            if best in _ADJUSTED and "close" in words:
                self._close = fields[words["close"]]
            if len(fields) > 1:
                adjusted = best in _ADJUSTED or best in _RETURNS
                caution = "" if adjusted else " It may leave out dividends and splits."
                remark(
                    f"Of {', '.join(fields.values())}, '{fields[words[best]]}' is used.{caution}"
                )
            return words[best]
        if len(fields) == 1 and not others:
            return next(iter(fields))
        # LOW and OPEN are tickers too, so two such headings alone prove nothing.
        require(
            others < 3 and "volume" not in words and self._ticker is None,
            f"{table.name} has no closing price among {', '.join(fields.values())}. "
            f"Name the column to use in {key}.column, or remove those that are not assets.",
        )
        return None

    def read(self, chosen: set[str]) -> Panel:
        table = self._table
        pairs = [(a, c) for a, c in zip(self.assets, self._columns, strict=True) if a in chosen]
        assets, columns = [a for a, _ in pairs], [c for _, c in pairs if c is not None]
        values, signs = table.series(columns if self._ticker is None else columns[:1])
        percent = signs.any(axis=0)
        if (odd := np.argwhere(percent & ~signs & (np.nan_to_num(values) != 0))).size:
            raise InputError(
                f"{table.where(odd[0, 0], columns[odd[0, 1]])} lacks the percent sign that the "
                "rest of its column has. Write the column one way."
            )
        times, lines = self._times(), np.asarray(table.cells.index)
        if self._ticker is None:
            kept = self._without_repeats(pd.DataFrame({"time": times}), values)
            frame = pd.DataFrame(values[kept], times[kept], assets)
            placed = np.broadcast_to(lines[kept, None].astype(np.int32), frame.shape)
            places = pd.DataFrame(placed, frame.index, assets)
        else:
            long = pd.DataFrame({"time": times, "asset": self._tickers})
            kept = self._without_repeats(long, values) & np.isin(self._tickers, assets)
            long = long.assign(value=values[:, 0], line=lines)[kept]
            check_cells(long["time"].nunique() * len(assets), table.name)
            frame, places = (
                long.pivot(index="time", columns="asset", values=v)[assets]
                for v in ("value", "line")
            )
        if self._ticker is None and not frame.index.is_monotonic_increasing:
            if frame.index.is_monotonic_decreasing:
                remark(f"{table.name} is newest first.")
            else:
                warn(f"{table.name} is not in order of time and was sorted. Check its dates.")
        counted = None if self._dated or self._time is None else word(table.header[self._time])
        return Panel(
            frame.sort_index(),
            places.sort_index(),
            dict.fromkeys(assets, table.name),
            dict(zip(assets, np.broadcast_to(percent, len(assets)).tolist(), strict=True)),
            self._kind,
            _UNITS.get(counted or ""),
            self._close,
        )

    def _times(self) -> Array:
        if self._time is None:
            return np.arange(len(self._table))
        if self._dated:
            return self._table.dates(self._time)
        return np.array(self._table.text(self._time), dtype=int)

    def _without_repeats(self, keys: pd.DataFrame, values: Array) -> Array:
        """Rows to keep: a repeated row is dropped, and a contradicting one is an error."""
        table, repeated = self._table, keys.duplicated().to_numpy()
        if repeated.any():
            group = keys.groupby(list(keys), sort=False).ngroup().to_numpy()
            first = np.flatnonzero(~repeated)[group]
            same = ((values == values[first]) | np.isnan(values) & np.isnan(values[first])).all(
                axis=1
            )
            if not same.all():
                row = int(same.argmin())
                when = str(keys["time"][row]).removesuffix(" 00:00:00")
                raise InputError(
                    f"{table.where(row)} is a duplicate of the date {when} in row "
                    f"{table.cells.index[first[row]]}, with different values. Remove one of them."
                )
            remark(f"{table.name}: {repeated.sum()} repeated rows were dropped.")
        return np.asarray(~repeated)
