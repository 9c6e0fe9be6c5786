"""A table's rows in order of time, with those of one time merged."""

import numpy as np
import pandas as pd

from stagewise.model.arrays import Array
from stagewise.model.errors import InputError
from stagewise.model.notes import remark, warn
from stagewise.readers.grid import check_cells
from stagewise.readers.layout import Layout
from stagewise.readers.text import shown_time


class TimedRows:
    """Puts a table's rows in order of time: one for each time, or each time and asset."""

    def __init__(self, layout: Layout, assets: list[str]) -> None:
        self._table, keys = layout.table, layout.keys
        self._times, self._tickers = keys.times, None if keys.ticker is None else keys.tickers
        self._moment, moments = pd.factorize(keys.times, sort=True)
        self._index = pd.Index(moments)
        slot, self._used = self._moment, np.arange(len(self._table))
        if self._tickers is not None:
            self._asset = pd.Index(assets).get_indexer(self._tickers.categories)[
                self._tickers.codes
            ]
            self._used = np.flatnonzero(self._asset >= 0)
            slot = (self._moment * len(assets) + self._asset)[self._used]
            check_cells(len(moments) * len(assets), self._table.name)
        elif (steps := np.diff(slot)).min(initial=0) < 0 and steps.max() <= 0:
            remark(f"{self._table.name} is newest first.")
        elif steps.min(initial=0) < 0:
            warn(f"{self._table.name} is not in order of time and was sorted. Check its dates.")
        self._group = pd.factorize(slot)[0]
        self._kept = self._used[~pd.Index(slot).duplicated()]

    def merge(self, values: Array, strict: bool = True) -> tuple[Array, Array]:
        """The values and line of each distinct row. Rows of one time may repeat or complete each
        other, and it is an error if they disagree."""
        table, lines = self._table, np.asarray(self._table.cells.index)
        values = values if len(self._used) == len(values) else values[self._used]
        if len(self._kept) == len(self._used):
            return values, lines[self._kept]
        merged = pd.DataFrame(values).groupby(self._group).first().to_numpy()
        differs = ((values != merged[self._group]) & ~np.isnan(values)).any(axis=1)
        if strict and differs.any():
            row, first = self._used[differs.argmax()], self._kept[self._group[differs.argmax()]]
            when = shown_time(pd.Index(self._times)[row])
            many = differs.sum() > max(1, 0.1 * len(values))
            raise InputError(
                f"{table.where(row)} is a duplicate of the date {when} in row {lines[first]}, with "
                "different values. "
                + (
                    f"So are {differs.sum() - 1:,} more. Add what tells them apart: a column "
                    "'asset' with a name for each series, or a column 'time'."
                    if many
                    else "Correct the date or the value that is wrong."
                )
            )
        remark(f"{table.name}: {len(values) - len(merged)} repeated rows were dropped.")
        return merged, lines[self._kept]

    def spread(self, merged: Array, assets: list[str]) -> pd.DataFrame:
        """What `merge` gave, with a row for each time and a column for each asset."""
        moment = self._moment[self._kept]
        if self._tickers is None:
            ordered = merged if (np.diff(moment) > 0).all() else merged[np.argsort(moment)]
            return pd.DataFrame(ordered, self._index, assets)
        wide = np.full((len(self._index), len(assets)), np.nan)
        wide[moment, self._asset[self._kept]] = merged[:, 0]
        return pd.DataFrame(wide, self._index, assets).iloc[np.unique(moment)]
