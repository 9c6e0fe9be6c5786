"""Returns that lie between two edges, each of which the forecast sets or the user gives."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

import stagewise as sw

Edge: TypeAlias = (
    float
    | list[float]
    | dict[str, float | list[float]]
    | list[list[float]]
    | list[dict[str, float]]
)
"""For all assets, by asset, or by row of the run and by asset."""


@dataclass
class Bands:
    """The uncertainty set `low ≤ return ≤ high`, asset by asset."""

    band: sw.PerAsset = 0.0
    """How far a band reaches from the mean, in standard deviations."""
    band_up: sw.PerAsset | None = field(default=None, kw_only=True)
    """How far it reaches above the mean, if that differs from `band`."""
    low: Edge | None = field(default=None, kw_only=True)
    """The lowest return, as an annual rate, in place of `band`. By asset, and by row, if wanted."""
    high: Edge | None = field(default=None, kw_only=True)
    """The highest return, likewise."""

    def __post_init__(self) -> None:
        for key in ("band", "band_up"):
            value = getattr(self, key)
            sw.require(min(_numbers(value), default=0) >= 0, f"{key} is {value}. Give 0 or more.")
        for key in ("low", "high"):
            least = min(_numbers(getattr(self, key)), default=0)
            sw.require(
                least >= -1,
                f"{key} holds {least:g}, a loss of more than everything. Give a return as a "
                "fraction, from -1 up: a loss of 5% a year is -0.05.",
            )
        self._tables: dict[tuple[tuple[str, ...], int], sw.Array] = {}

    @property
    def _wide(self) -> bool:
        """Whether the edges can differ."""
        return bool(self.band) or (self.band_up, self.low, self.high) != (None, None, None)

    def _given(self, now: sw.Situation, periods: int) -> sw.Array:
        """`(2, periods, assets)`, the user's low and high gross returns of each period, net of the
        holding fee as a forecast is. NaN where there is none."""
        lengths = now.coming_lengths(periods)
        rows = now.lengths[: now.period].sum() + np.arange(lengths.sum())
        columns = now.per_asset(list(range(len(now.universe))), "assets").astype(int)
        annual = self._table(now).take(rows, axis=1, mode="clip")[:, :, columns]
        gross = (1 + sw.per_period(annual, now.rows_per_year)) * (1 - now.cost.holding)
        return np.asarray(np.multiply.reduceat(gross, lengths.cumsum() - lengths, axis=1))

    def _edges(
        self, now: sw.Situation, mean: sw.Array, std: sw.Array, given: sw.Array
    ) -> tuple[sw.Array, sw.Array]:
        """The low and high gross returns: those `given`, or else so many `std` from `mean`."""
        down = up = self._reach(now, "band", np.full(len(now.assets), type(self).band))
        if self.band_up is not None:
            up = self._reach(now, "band_up", down)
        around = np.maximum(mean - down * std, 0.0), mean + up * std
        low, high = np.where(np.isnan(given), around, given)
        sw.warn(
            "A given low or high lay beyond the band's other edge, which the forecast set. That "
            "edge was moved to meet it. Give both low and high, or raise band.",
            int((~np.isnan(given) & (low > high + 1e-12)).any()),
        )
        return np.fmin(low, given[1]), np.fmax(high, given[0])

    def _reach(self, now: sw.Situation, key: str, default: sw.Array) -> sw.Array:
        reach = now.per_asset(getattr(self, key), key, default=-1.0)
        return np.where(reach < 0, default, reach)

    def _table(self, now: sw.Situation) -> sw.Array:
        """`(2, rows, universe)`, `low` and `high` as given. One row stands for all."""
        run = assets, rows = now.universe, int(now.lengths.sum())
        if run not in self._tables:
            edges = _by_row(self.low, assets, rows, "low"), _by_row(self.high, assets, rows, "high")
            low, high = table = np.array(np.broadcast_arrays(*edges))
            for row, asset in np.argwhere(low > high)[:1]:
                raise sw.InputError(
                    f"low is above high for {assets[asset]}{f' on row {row + 1}' * (len(low) > 1)}"
                    f": {low[row, asset]:g} and {high[row, asset]:g}. Lower low, or raise high."
                )
            self._tables[run] = table
        if now.period == 0 and (self.low, self.high) != (None, None):
            sw.remark("low and high are annual rates, compounded over each period's rows.")
            sw.warn(
                "low promises a gain of over half in a year. It is a net return, as a fraction: a "
                "loss of 5% is -0.05, and not 0.95.",
                int((self._tables[run][0] > 0.5).any()),
            )
        return self._tables[run]


def _numbers(value: Any) -> list[float]:
    if isinstance(value, Mapping | list):
        items = value.values() if isinstance(value, Mapping) else value
        return [number for item in items for number in _numbers(item)]
    return [] if value is None else np.ravel(value).tolist()


def _by_row(value: Any, assets: tuple[str, ...], rows: int, key: str) -> sw.Array:
    """`(rows or 1, assets)`, with NaN for an asset that is not named."""

    def counted(values: list[Any], what: str) -> list[Any]:
        sw.require(
            len(values) == rows,
            f"{what} has {len(values)} rows, but the run has {rows}. Give one for each row of the "
            "run, or one value for all.",
        )
        return values

    if isinstance(value, Mapping) and any(isinstance(x, list) for x in value.values()):
        columns = [
            counted(x, f"{key}.{name}") if isinstance(x, list) else [x] * rows
            for name, x in value.items()
        ]
        value = [dict(zip(value, row, strict=True)) for row in zip(*columns, strict=True)]
    by_row = isinstance(value, list) and any(isinstance(x, Mapping | list) for x in value)
    listed = counted(value, key) if by_row else [{} if value is None else value]
    table = np.array([sw.per_asset(row, assets, key, default=-2.0) for row in listed])
    missing = table < -1
    for asset in np.flatnonzero(missing.any(axis=0) & ~missing.all(axis=0))[:1]:
        raise sw.InputError(f"{key} names {assets[asset]} on some rows only. Name it on all.")
    return np.where(missing, np.nan, table)
