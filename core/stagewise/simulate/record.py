"""The market's record so far. It is filled as time passes, so no view of it reaches the future."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from stagewise.model.arrays import Array, read_only
from stagewise.model.errors import InputError, choices
from stagewise.model.world import History
from stagewise.readers.dated import known_by


@dataclass(frozen=True, eq=False)
class Sheet:
    """A frame's cells, of which only the first so many rows are filled."""

    cells: Array
    dates: Array
    columns: pd.Index
    kinds: pd.Series | None = None
    """Each column's type, if they differ."""

    def frame(self, rows: int) -> pd.DataFrame:
        index = pd.Index(
            self.dates[:rows].copy(), name="date" * (self.dates.dtype.kind == "M") or None
        )
        frame = pd.DataFrame(self.cells[:rows].copy(), index, self.columns, copy=False)
        return frame if self.kinds is None else frame.astype(self.kinds)


@dataclass(frozen=True, eq=False)
class Known:
    """What is known at one time."""

    time: int
    returns: Array
    """`(paths in the batch, rows, columns)`"""
    priced: Array | None
    """`(rows + 1, columns)`, if the history has gaps."""
    date: np.datetime64 | None
    sheets: Mapping[str, Sheet]
    """A history's prices and returns."""
    data: Mapping[str, tuple[Sheet, int]]
    """Side data, each with its number of known rows."""

    def frame(self, name: Literal["prices", "returns"], columns: Array) -> pd.DataFrame:
        if name not in self.sheets:
            raise InputError(
                f"now.{name} needs market=history. On a simulated market, now.history has the "
                "returns of each path."
            )
        frame = self.sheets[name].frame(self.time + 1)
        frame = frame if len(columns) == frame.shape[1] else frame.iloc[:, columns]
        return frame.iloc[int(name == "returns" or pd.isna(frame.index[0])) :]


class SideData(Mapping[str, pd.DataFrame]):
    """Each frame is made when it is asked for."""

    def __init__(self, known: Known) -> None:
        self._data = known.data

    def __getitem__(self, name: str) -> pd.DataFrame:
        if name not in self._data:
            raise _NoData(f"there is no data.{name}. Give it a dated file. {choices(name, self)}")
        sheet, rows = self._data[name]
        return sheet.frame(rows)

    def __iter__(self) -> Iterator[str]:
        return iter(self._data)

    def __len__(self) -> int:
        return len(self._data)


class _NoData(InputError, KeyError):
    __str__ = InputError.__str__


class Record:
    """Holds the future too, so it is never handed to a strategy."""

    def __init__(
        self, past: Array, rows: int, history: History | None, data: Mapping[str, pd.DataFrame]
    ) -> None:
        """`past` is the warm-up, which so many `rows` follow. `history` has the true returns."""
        self._time, self._shown, self._history = past.shape[1], 0, history
        self._returns = np.zeros((len(past), self._time + rows, past.shape[2]))
        self._returns[:, : self._time] = past
        self._priced: Array | None = None
        self._sheets: dict[str, Sheet] = {}
        self._data: dict[str, Sheet] = {}
        self._sources: list[tuple[Sheet, Sheet, Array]] = []
        """Each sheet, the same with all its rows, and how many of them are known by time."""
        if history is None:
            return
        if not history.priced.all():
            self._priced = np.zeros(history.priced.shape, dtype=bool)
        times = np.arange(len(history.priced))
        dates = times if history.dates is None else history.dates
        for name, cells in _tables(history).items():
            self._sheets[name] = self._blank(
                Sheet(cells, dates, pd.Index(history.assets)), times + 1
            )
        for name, frame in data.items():
            plain = frame.dtypes.nunique() == 1 and isinstance(frame.dtypes.iloc[0], np.dtype)
            whole = Sheet(
                frame.to_numpy(),
                frame.index.to_numpy(),
                frame.columns,
                None if plain else frame.dtypes,
            )
            self._data[name] = self._blank(whole, known_by(frame.index, dates))

    def _blank(self, whole: Sheet, known: Array) -> Sheet:
        cells, dates = (np.zeros(x.shape, x.dtype) for x in (whole.cells, whole.dates))
        sheet = Sheet(cells, dates, whole.columns, whole.kinds)
        self._sources.append((sheet, whole, np.r_[0, known]))
        return sheet

    def add(self, returns: Array) -> None:
        """`(paths, rows, columns)`"""
        start, self._time = self._time, self._time + returns.shape[1]
        self._returns[:, start : self._time] = returns

    def known(self) -> Known:
        time, history, priced = self._time, self._history, None
        for sheet, whole, known in self._sources:
            new = slice(known[self._shown], known[time + 1])
            sheet.cells[new], sheet.dates[new] = whole.cells[new], whole.dates[new]
        if history is not None and self._priced is not None:
            self._priced[self._shown : time + 1] = history.priced[self._shown : time + 1]
            priced = read_only(self._priced[: time + 1])
        self._shown = time + 1
        date: Any = None if history is None or history.dates is None else history.dates[time]
        sources = zip(self._data, self._sources[len(self._sheets) :], strict=True)
        data = {name: (sheet, int(known[time + 1])) for name, (sheet, _, known) in sources}
        return Known(time, self._returns[:, :time], priced, date, self._sheets, data)


def _tables(history: History) -> dict[str, Array]:
    """`(rows + 1, assets)`. A return needs a price at its end, and one at some time before."""
    begun = np.maximum.accumulate(history.priced)
    returns = np.full(begun.shape, np.nan)
    returns[1:] = np.where(history.priced[1:] & begun[:-1], history.returns, np.nan)
    return {"prices": np.where(history.priced, history.levels, np.nan), "returns": returns}
