"""Which of one asset's columns is read, and which others change its meaning."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

import numpy as np

from stagewise.model.arrays import Array
from stagewise.model.errors import InputError, choices, listing
from stagewise.model.notes import remark, warn
from stagewise.readers import evidence
from stagewise.readers.bars import Bars, close_by_next_open, find_bars, repeated
from stagewise.readers.headings import BAR, PRICES, like_ticker, rank, role
from stagewise.readers.table import Table

Sample = Callable[[Sequence[int], int | None], Array]
"""The last so many rows of some columns, or all rows, oldest first. Text counts as missing."""

SAMPLED_ROWS, SAMPLED_COLUMNS = 120, 24


@dataclass(frozen=True)
class Source:
    """The columns that one asset is read from."""

    value: int
    kind: str | None = None
    """`prices` or `returns`, if that is known."""
    adjusted: bool = False
    close: int | None = None
    """The plain close, if `value` is the adjusted one."""
    dividends: tuple[int, ...] = ()
    splits: int | None = None
    signed: bool = False
    """Whether a minus sign only marks a price as a quote."""
    yahoo: bool = False
    """Whether the headings are yfinance's, whose close is adjusted unless that is turned off."""
    maybe_events: int | None = None
    """A column under an unknown heading that may hold its dividends or splits."""


def match_name(name: str, known: Sequence[str], key: str) -> str:
    """`name` as the file spells it, in any letter case."""
    alike = [name] if name in known else [k for k in known if k.casefold() == name.casefold()]
    if len(alike) != 1:
        raise InputError(f"{key}: there is no '{name}'. {choices(name, known)}")
    return alike[0]


class Fields:
    """Columns that may be the fields of one asset, by their headings."""

    def __init__(
        self, table: Table, names: dict[int, str], sample: Sample, namesakes: Collection[int] = ()
    ) -> None:
        """`namesakes` are only headed like fields."""
        self._table, self._names, self._sample = table, names, sample
        self._roles = {c: None if c in namesakes else role(name) for c, name in names.items()}
        self.band: list[int] = []
        """The columns that the numbers show to be bars, even if `choose` cannot tell the close."""

    def listed(self) -> str:
        return listing(self._names.values(), 30)

    def choose(self, asked: str | None, one_asset: bool) -> Source | None:
        """None if no column stands out. `one_asset` says that these cannot be several assets."""
        if asked is not None:
            name = match_name(asked, list(self._names.values()), f"{self._table.key}.column")
            return self.source(next(c for c, n in self._names.items() if n == name))
        if len(self._names) == 1:
            (only,) = self._names
            no_price = self._roles[only] not in (*PRICES, "signed", None)
            return None if no_price and one_asset else self.source(only)
        best = self._by_headings(one_asset)
        best = self._by_numbers(one_asset) if best is None else best
        if best is None:
            return None
        source = self._with_unknown(best) if self._roles[best] == "close" else self.source(best)
        complete = source.adjusted or source.kind == "returns" or source.dividends
        remark(
            f"Of {self.listed()}, '{self._names[source.value]}' is used."
            + ("" if complete else " It may leave out dividends and splits.")
        )
        return source

    def source(self, column: int) -> Source:
        """The asset as read from `column`."""
        held = self._roles[column]
        closes = sorted(self._having("close"), key=lambda c: rank(self._names[c]))
        if held == "adjusted":
            return Source(column, "prices", adjusted=True, close=next(iter(closes), None))
        if held == "return":
            return Source(column, "returns")
        kind = "prices" if held in ("close", "signed") else None
        # Whoever passes over an adjusted close wants the prices as they stand.
        if self._having("adjusted") or held not in ("close", "signed", None):
            return Source(column, kind)
        return Source(
            column,
            kind,
            dividends=tuple({rank(self._names[c]): c for c in self._having("dividend")}.values()),
            splits=next(iter(self._having("split")), None),
            signed=held == "signed",
            yahoo={"Open", "Volume", "Dividends", "Stock Splits"} <= set(self._names.values()),
            maybe_events=self._events_column(column),
        )

    def _events_column(self, close: int) -> int | None:
        others = [c for c in self._having(None) if c != close and c not in self.band]
        # Beside a column that the user picked from a wide table, the others are assets.
        if not others or (self._roles[close] is None and len(others) > 6):
            return None
        others = others[:SAMPLED_COLUMNS]
        prices, *columns = self._sample([close, *others], None).T
        events = (
            c for c, own in zip(others, columns, strict=True) if evidence.like_events(own, prices)
        )
        return next(events, None)

    def _having(self, *roles: str | None) -> list[int]:
        return [column for column, held in self._roles.items() if held in roles]

    def _by_headings(self, one_asset: bool) -> int | None:
        names = self._names
        tradable = sorted(self._having(*PRICES, "signed"), key=lambda c: rank(names[c]))
        if not tradable or sum(rank(names[c]) == rank(names[tradable[0]]) for c in tradable) > 1:
            return None
        known = [names[c] for c, held in self._roles.items() if held]
        unmistakable = not all(map(like_ticker, known)) or len(known) > len(names) / 2
        if like_ticker(names[tradable[0]]) and len(known) <= len(names) / 2:
            unmistakable = not any(like_ticker(names[c]) for c in self._having(None))
        if one_asset:
            return tradable[0]
        agreed = len(known) > 1 and unmistakable
        if agreed and all(map(like_ticker, known)):
            agreed = self._quotes_agree(tradable[0])
        return tradable[0] if agreed else None

    def _quotes_agree(self, best: int) -> bool:
        """Whether the numbers bear out headings such as `NAV` and `LOW`, which are tickers too."""
        others = [c for c in self._having(*PRICES, *BAR, "signed") if c != best]
        if not others:
            return True
        own, *columns = self._sample([best, *others], SAMPLED_ROWS).T
        if "return" in (self._roles[c] for c in (best, *others)):
            return any((x <= 0).any() or evidence.typical(x) < 1 for x in (own, *columns))
        sides = [{"low": -1, "high": 1}.get(self._roles[c] or "", 0) for c in others]
        return any(evidence.quotes(x, own, side) for x, side in zip(columns, sides, strict=True))

    def _by_numbers(self, one_asset: bool) -> int | None:
        columns = list(self._names)[:SAMPLED_COLUMNS]
        values = self._sample(columns, SAMPLED_ROWS)
        bars = find_bars(values)
        if bars is None:
            return self._only_price(columns, values) if one_asset else None
        band = [columns[c] for c in (bars.low, bars.high, *bars.inside)]
        headed = [self._roles[c] for c in band[:2]] == ["low", "high"] and len(band) > 3
        if not (bars.proven or one_asset or headed or self._could_be_fields(band, values)):
            return None
        self.band = band
        others = [c for c in range(len(columns)) if columns[c] not in band]
        if len(self._names) > len(columns) or find_bars(values[:, others]):
            return None
        close = self._close(columns, values, bars)
        if close is not None:
            self._roles[close] = "close"
        return close

    def _could_be_fields(self, band: list[int], values: Array) -> bool:
        """Short of proof, bars must be the only prices there are, under no tickers."""
        tickers = sum(like_ticker(self._names[c]) for c in band) > len(band) / 2
        lettered = {self._names[c].casefold() for c in band} == set("ohlc")
        levels = np.array([evidence.typical(column) for column in values.T])
        own = levels[list(self._names).index(band[0])]
        return (lettered or not tickers) and bool(np.sum(abs(levels / own - 1) < 0.5) <= 5)

    def _close(self, columns: list[int], values: Array, bars: Bars) -> int | None:
        inside = list(bars.inside)
        unnamed = [c for c in inside if self._roles[columns[c]] in (None, "close")]
        for shown in (set(evidence.changes(values).values()), repeated(values)):
            if len(closes := shown & set(unnamed)) == 1:
                return columns[closes.pop()]
        # Twins, such as a close and its adjusted copy, are one candidate.
        inside = sorted({values[:, c].tobytes(): c for c in reversed(inside)}.values())
        unnamed = [c for c in unnamed if c in inside]
        if len(unnamed) == 1 and "open" in [self._roles[columns[c]] for c in inside]:
            return columns[unnamed[0]]
        if len(inside) < 2:
            return None
        close, doubt = close_by_next_open(np.where(values > 0, values, np.nan), inside)
        usual = [bars.high - 1, bars.high + 2] == inside and bars.low == bars.high + 1
        if close in unnamed and doubt < (0.75 if bars.proven else min(0.4, (len(values) - 3) / 12)):
            return columns[close]
        if usual and (
            (close == inside[1] and doubt < 0.8) or (self._table.numbered and doubt > 0.5)
        ):
            warn(
                f"{self._table.name}: the numbers fit the order open, high, low, close, so "
                f"'{self._names[columns[inside[1]]]}' is taken as the close. "
                f"{self._table.key}.column picks another."
            )
            return columns[inside[1]]
        return None

    def _only_price(self, columns: list[int], values: Array) -> int | None:
        """The one column that is left when sizes, changes and the like are set aside."""
        changed = evidence.changes(values)
        left = [
            column
            for c, column in enumerate(columns)
            if c not in changed and self._roles[column] is None and not np.isnan(values[:, c]).all()
        ]
        return left[0] if len(left) == 1 and not self._having(*PRICES) else None

    def _with_unknown(self, close: int) -> Source:
        """Columns under unknown headings may be the adjusted close, or dividends."""
        unknown, name = self._having(None)[:SAMPLED_COLUMNS], self._table.name
        plain = self.source(close)
        if not unknown:
            return plain
        values = self._sample([close, *unknown], SAMPLED_ROWS)
        for column, sampled in zip(unknown, values.T[1:], strict=True):
            heading = self._names[column]
            if not evidence.follows(sampled, values[:, 0]):
                sparse = evidence.is_sparse(sampled) and 0 < np.mean(sampled > 0) < 1
                warn(
                    f"{name}: '{heading}' has a value on few rows, and was left out. If it holds "
                    "dividends or splits, head it Dividends or Splits.",
                    times=int(sparse and column != plain.maybe_events),
                )
            elif evidence.adjusts(*self._sample([column, close], None).T):
                warn(
                    f"{name}: '{heading}' moves like an adjusted close, and is taken as one. "
                    f"{self._table.key}.column picks another."
                )
                return Source(column, "prices", adjusted=True, close=close)
            elif (
                column not in self.band
                and 0.01 < evidence.typical(sampled) / evidence.typical(values[:, 0]) < 1
            ):
                warn(
                    f"{name}: '{heading}' moves with the close, and was left out. If it is the "
                    f"adjusted close, name it in {self._table.key}.column."
                )
        return plain
