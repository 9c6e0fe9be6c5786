"""A table of dated forecasts, wide or long, as one record per asset."""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

import stagewise as sw

_MEAN = ("mean", "forecast", "expectedreturn", "mu", "return", "value")
_VOLATILITY = ("volatility", "vol", "std", "sd", "stdev", "stddev", "sigma")
_SUFFIXED = re.compile(rf"(.+?)[ _.:-]+(?:mean|({'|'.join(_VOLATILITY)}))")


@dataclass(frozen=True, eq=False)
class Record:
    """One asset's forecasts, oldest first."""

    dates: sw.Array
    mean: sw.Array
    volatility: sw.Array
    """NaN where none is given."""

    @cached_property
    def known(self) -> sw.Array:
        """`dates`, as a market with several rows a day comes to know them."""
        return sw.known_from(self.dates)

    @property
    def has_volatility(self) -> bool:
        return not np.isnan(self.volatility).all()


def records(table: sw.Table, percent: bool) -> dict[str, Record]:
    """By asset name in lower case. `percent` is the unit of numbers without a percent sign."""
    keys = sw.key_columns(table, known=True)
    named = keys.asset
    columns = _wide(table, keys) if named is None else {"": _long(table, keys.rest)}
    used = [column for pair in columns.values() for column in pair if column is not None]
    sw.require(used, f"estimator.path: {table.name} has no figures. Check estimator.separator.")
    figures = dict(zip(used, _figures(table, used, percent).T, strict=True))
    frame = pd.concat(
        [
            pd.DataFrame(
                {
                    "asset": asset if named is None else [t.casefold() for t in table.text(named)],
                    "date": keys.dates,
                    "mean": figures[mean],
                    "volatility": np.nan if volatility is None else figures[volatility],
                }
            )
            for asset, (mean, volatility) in columns.items()
        ]
    )
    frame = frame.dropna(subset=["mean", "volatility"], how="all").drop_duplicates()
    for wrong, why in (
        (frame["asset"] == "", "names no asset. Add it"),
        (frame["mean"].isna(), "has a volatility but no mean{}. Give both"),
        (frame["mean"] <= -1, "expects a loss of 100% or more{}. Check estimator.units"),
        (frame["volatility"] < 0, "has a negative volatility{}. Correct it"),
        (frame.duplicated(["asset", "date"]), "is a second forecast of that date{}. Keep one"),
    ):
        if wrong.any():
            row = frame[wrong.to_numpy()].iloc[0]
            raise sw.InputError(f"{table.where(row.name)} {why.format(f' for {row.asset!r}')}.")
    return {
        asset: Record(*(rows[name].to_numpy() for name in ("date", "mean", "volatility")))
        for asset, rows in frame.sort_values("date").groupby("asset")
    }


def _long(table: sw.Table, rest: list[int]) -> tuple[int, int | None]:
    """The columns of the mean and the volatility."""
    mean, volatility = table.find(_MEAN), table.find(_VOLATILITY)
    if mean is None:
        raise sw.InputError(
            f"estimator.path: {table.name} has a column of assets but none of forecasts among "
            f"{', '.join(table.header)}. Head it 'mean'."
        )
    unused = [table.header[column] for column in rest if column not in (mean, volatility)]
    sw.warn(
        f"{table.name}: {', '.join(unused)} is not read. Only a date, an asset, a mean and a "
        "volatility are.",
        times=int(bool(unused)),
    )
    return mean, volatility


def _wide(table: sw.Table, keys: sw.KeyColumns) -> dict[str, tuple[int, int | None]]:
    """Each asset's columns: `A` or `A_mean`, and perhaps `A_vol`."""
    means: dict[str, int] = {}
    volatilities: dict[str, int] = {}
    for column in keys.rest:
        heading = table.header[column].casefold()
        if column in keys.other_dates or not re.search(r"\d", "".join(table.text(column))):
            sw.remark(f"{table.name}: '{table.header[column]}' holds no numbers and was left out.")
            continue
        match = _SUFFIXED.fullmatch(heading)
        asset, found = (
            (match[1], volatilities if match[2] else means) if match else (heading, means)
        )
        sw.require(
            found.setdefault(asset, column) == column,
            f"estimator.path: {table.name} has '{table.header[column]}' twice. Keep one.",
        )
    # With no mean beside it, a heading such as "Low Vol" is an asset's whole name.
    for asset in [asset for asset in volatilities if asset not in means]:
        column = volatilities.pop(asset)
        means[table.header[column].casefold()] = column
    return {asset: (column, volatilities.get(asset)) for asset, column in means.items()}


def _figures(table: sw.Table, columns: list[int], percent: bool) -> sw.Array:
    values, signed = table.series(columns)
    if percent:
        return np.where(signed, values, values / 100)
    if (odd := np.argwhere(signed.any(axis=0) & ~signed & (np.nan_to_num(values) != 0))).size:
        raise sw.InputError(
            f"{table.where(odd[0, 0], columns[odd[0, 1]])} lacks the percent sign that others in "
            "its column have. Write the column one way, or set estimator.units=percent."
        )
    return values
