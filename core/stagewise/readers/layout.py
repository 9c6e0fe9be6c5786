"""Which assets a table holds, and in which columns."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from stagewise.model.arrays import Array
from stagewise.model.errors import InputError, listing
from stagewise.model.notes import warn
from stagewise.readers import evidence
from stagewise.readers.date_parts import parts_of, with_one_date
from stagewise.readers.fields import SAMPLED_COLUMNS, SAMPLED_ROWS, Fields, Source
from stagewise.readers.groups import Groups, fields_by_asset, side_by_side
from stagewise.readers.headings import (
    BAR,
    PRICES,
    VALUES,
    like_ticker,
    names_a_size,
    rank,
    role,
    word,
)
from stagewise.readers.keys import Keys, date_columns
from stagewise.readers.namesakes import namesakes
from stagewise.readers.stacked import unstacked
from stagewise.readers.table import Table

_UNCLEAR = "look like one asset's bars, and the numbers do not show which is the close"


def layouts_of(table: Table, field: str | None, alone: bool) -> list["Layout"]:
    """One layout, or one for each asset that has a column of dates to itself."""
    table = with_one_date(table)
    dates = date_columns(table)
    if len(dates) > 1 and (blocks := side_by_side(table)):
        return [Layout(own, Keys(own, {0: 1.0}), field, False, name) for name, own in blocks]
    table.require_headings()
    keys = Keys(table, dates)
    if (single := unstacked(table, keys)) is not None:
        table, keys = single, Keys(single, date_columns(single))
    return [Layout(table, keys, field, alone)]


class Layout:
    """A table's assets, each with its columns."""

    def __init__(
        self, table: Table, keys: Keys, field: str | None, alone: bool, name: str | None = None
    ) -> None:
        self.table, self.keys, self._field = table, keys, field
        self.assets: list[tuple[str, Source]] = []
        self.doubts: dict[str, str] = {}
        """Assets that may be something else, and why. They are read only if asked for by name."""
        self.left_out: dict[str, str] = {}
        """Headings that are no assets, and why."""
        self.wide = False
        """Whether the columns are assets only because nothing said otherwise."""
        self._namesakes: set[int] = set()
        self._samples: dict[tuple[tuple[int, ...], int | None], Array] = {}
        headings = self._without_date_parts()
        if self.keys.ticker is not None:
            self._long(headings)
        elif name is not None:
            self._block(name, headings)
        elif groups := fields_by_asset(table, headings, self._sample):
            self._grouped(groups)
        elif headings:
            self._plain(headings, alone)

    @property
    def unclear(self) -> bool:
        """Whether its columns are one asset's bars, with no telling which is the close."""
        return _UNCLEAR in self.doubts.values()

    def _without_date_parts(self) -> dict[int, str]:
        keys, header = self.keys, self.table.header
        if keys.dated and len(keys.rest) > 1:
            rows, half = keys.order[-SAMPLED_ROWS:], SAMPLED_COLUMNS // 2
            outer = sorted({*keys.rest[:half], *keys.rest[-half:]})
            parts = parts_of(keys.times[rows], self._sample(outer, SAMPLED_ROWS))
            if len(parts) < len(outer):
                self.left_out = {header[outer[c]]: what for c, what in parts.items()}
        return {c: header[c] for c in keys.rest if header[c] not in self.left_out}

    def spare(self) -> list[tuple[str, Source]]:
        """Every column as an asset, for a user who names it."""
        known = {source.value: source for _, source in self.assets}
        columns = self.keys.rest if self.keys.ticker is None else []
        return [(self.table.header[c], known.get(c, Source(c))) for c in columns]

    def doubt(self, asset: str) -> InputError:
        key, names = self.table.key, [name for name, _ in self.assets]
        single = self.wide and all(name in self.table.header for name in names)
        one = f" If they describe one asset, name its price in {key}.column instead." * single
        listed = listing(names, 30)
        if self.doubts[asset] == _UNCLEAR:
            return InputError(
                f"{self.table.name}: {listed} {_UNCLEAR}. Name it in {key}.column; or, if the "
                f"columns are assets, list them in {key}.assets."
            )
        return InputError(
            f"{self.table.name}: '{asset}' {self.doubts[asset]}, so it may be no asset. List the "
            f"assets in {key}.assets, from {listed}.{one}"
        )

    def _sample(self, columns: Sequence[int], rows: int | None) -> Array:
        if (asked := (tuple(columns), rows)) not in self._samples:
            self._samples[asked] = self.table.probe(columns, self.keys.order[-(rows or 0) :])
        return self._samples[asked]

    def _one(self, names: dict[int, str]) -> Source:
        fields = Fields(self.table, names, self._sample)
        source = fields.choose(self._field, one_asset=True)
        if source is None:
            raise InputError(
                f"{self.table.name} has no closing price for certain among {fields.listed()}. "
                f"Name the column to use in {self.table.key}.column."
            )
        return source

    def _long(self, headings: dict[int, str]) -> None:
        if not headings:
            return
        source, names = self._one(headings), self.keys.tickers.categories.tolist()
        self.assets = [(name, source) for name in names]
        fields = [name for name in names if role(name) and not like_ticker(name)]
        if len(fields) > max(len(names) / 3, 1):
            self.doubts = dict.fromkeys(fields, "is the name of a field")

    def _block(self, name: str, headings: dict[int, str]) -> None:
        self.assets = [(name, self._one(headings) if len(headings) > 1 else Source(min(headings)))]
        if role(name) not in (None, *PRICES) and not like_ticker(name):
            self.doubts[name] = "is the name of a field"

    def _grouped(self, groups: Groups) -> None:
        """Assets that have fields, and perhaps plain columns beside them."""
        plain = {
            min(names): asset for asset, names in groups.items() if [*names.values()] == [asset]
        }
        if plain:
            self._wide(
                self.table.without_prose(list(plain)), Fields(self.table, plain, self._sample)
            )
        fielded = {asset: names for asset, names in groups.items() if min(names) not in plain}
        if any(role(name) in BAR for names in fielded.values() for name in names.values()):
            self.doubts |= {name: "stands beside the fields of others" for name, _ in self.assets}
        self.assets += [(asset, self._one(names)) for asset, names in fielded.items()]
        self.assets.sort(key=lambda asset: min(groups.get(asset[0], [asset[1].value])))

    def _is_sparse(self, column: int) -> bool:
        values = self._sample([column], None)[:, 0]
        return evidence.is_sparse(values) and not (
            like_ticker(self.table.header[column]) and evidence.is_one_run(values)
        )

    def _plain(self, headings: dict[int, str], alone: bool) -> None:
        """One asset's fields, or a column for each asset."""
        table = self.table
        self._namesakes = namesakes(headings, self._sample)
        fields = Fields(table, headings, self._sample, self._namesakes)
        closes = [n for c, n in headings.items() if role(n) in PRICES and c not in self._namesakes]
        per_asset = not alone and len(closes) == 1 and not like_ticker(closes[0])
        source = fields.choose(self._field, one_asset=per_asset)
        if source is None:
            self._wide(table.without_prose(list(headings)), fields)
            return
        heading, stem = headings[source.value], Path(table.name.split(", sheet ")[0]).stem
        generic = role(heading) in PRICES or word(heading) in VALUES or len(headings) > 1
        self.assets = [(table.asset or (stem if generic else heading), source)]
        if len(headings) == 1 and role(heading) in ("volume", "cap", "dividend", "split"):
            plain = self._field is not None or like_ticker(heading)
            self.doubts = {} if plain else {heading: "is the name of a field"}

    def _wide(self, columns: list[int], fields: Fields) -> None:
        table, self.wide = self.table, True
        header = table.header
        if table.upper and len({header[c] for c in columns}) < len(columns):
            header = table.upper  # the lower row gives units
        if fields.band:
            self.assets = [(header[c], Source(c)) for c in columns]
            self.doubts = {header[c]: _UNCLEAR for c in columns}
            return
        out = self._not_assets(columns, header)
        self.left_out |= {header[c]: why for c, why in out.items()}
        columns = [c for c in columns if c not in out]
        named = [c for c in columns if role(header[c]) and not like_ticker(header[c])]
        named = [c for c in named if c not in self._namesakes]
        events = [c for c in columns if role(header[c]) in ("dividend", "split")]
        if len(columns) == len(events) + 1 and events and all(map(self._is_sparse, events)):
            self.assets = [(header[c], fields.source(c)) for c in columns if c not in events]
            return
        self.assets = [(header[c], Source(c)) for c in columns]
        self.doubts = self._doubts_by_headings(columns, named, header, [header[c] for c in out])

    def _not_assets(self, columns: list[int], header: list[str]) -> dict[int, str]:
        sizes = [
            c
            for c in columns
            if names_a_size(header[c])
            or (role(header[c]) in ("volume", "cap") and not like_ticker(header[c]))
        ]
        sizes = [c for c in sizes if c not in self._namesakes]
        # A portfolio of returns may be called `Low Volume`.
        signed = np.asarray((self._sample(sizes, SAMPLED_ROWS) < 0).any(axis=0))
        out = {c: "a volume or a size" for c, sign in zip(sizes, signed, strict=True) if not sign}
        if len(columns) <= SAMPLED_COLUMNS:
            for change, of in evidence.changes(self._sample(columns, SAMPLED_ROWS)).items():
                out[columns[change]] = f"the change in '{header[columns[of]]}'"
        return out

    def _doubts_by_headings(
        self, columns: list[int], named: list[int], header: list[str], out: list[str]
    ) -> dict[str, str]:
        """Doubts that the headings raise, about their own columns or about those beside them."""
        roles = {c: None if c in self._namesakes else role(header[c]) for c in columns}
        if len({rank(header[c]) for c in columns}) == 1 and all(
            r in PRICES for r in roles.values()
        ):
            return {}  # `Price (A)`, `Price (B)`
        hint = next((header[c] for c in named if roles[c] in PRICES), None)
        hint = hint or next((name for name in out if role(name) in ("volume", "cap")), None)
        if hint is not None and len(columns) > 1:
            return {header[c]: f"stands beside '{hint}'" for c in columns if header[c] != hint}
        # Portfolios are called Low and High too.
        bar = [c for c in columns if roles[c] in BAR]
        only_bar = len(bar) == len(columns) and any(c in named for c in bar)
        several = sum(roles[c] != "quote" for c in bar) > 2
        priced = (several or only_bar) and evidence.quote_one_thing(self._sample(bar, SAMPLED_ROWS))
        doubted = [*(bar if priced else ()), *(c for c in named if roles[c] not in (*BAR, *PRICES))]
        return {header[c]: "is the name of a field" for c in doubted}

    def warn_of_left_out(self, read: set[str]) -> None:
        for heading, what in self.left_out.items():
            warn(
                f"{self.table.name}: '{heading}' is {what}, and was left out. "
                f"{self.table.key}.assets can name it.",
                times=int(heading not in read),
            )
