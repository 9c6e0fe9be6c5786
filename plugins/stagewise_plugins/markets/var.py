"""A first-order vector autoregression of returns and state variables."""

from dataclasses import dataclass, fields, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

import stagewise as sw
from stagewise_plugins.markets.history import average_riskless, complete_rows

# Made-up yearly figures: a high dividend yield foretells high stock returns, and falls with them.
_ASSETS, _STATES = ["stocks", "bonds"], ["dividend_yield"]
_INTERCEPT = [0.01, 0.027, 0.006]
_COEFFICIENTS = [[0.0, 0.0, 2.0], [0.0, 0.1, 0.0], [0.0, 0.0, 0.8]]
_COVARIANCE = [[0.0256, 0.00192, -0.00056], [0.00192, 0.0036, -3e-5], [-0.00056, -3e-5, 2.5e-5]]

_ROWS_PER_COEFFICIENT = 10
_Vector: TypeAlias = list[float] | dict[str, float]
_Matrix: TypeAlias = list[list[float]] | dict[str, dict[str, float]]


class Autoregression(sw.Law):
    """`z' = intercept + coefficients @ z + noise`. The first `assets` entries of z are returns."""

    def __init__(
        self,
        intercept: sw.Array,
        coefficients: sw.Array,
        cov: sw.Array,
        assets: int,
        start: sw.Array,
    ) -> None:
        self.intercept, self.coefficients, self.cov = intercept, coefficients, cov
        self.shocks, self.start, self._assets = len(intercept), start, assets
        # Through the correlations, since a state variable may be in any unit.
        std = np.sqrt(np.maximum(cov.diagonal(), 0.0))
        unit = np.where(std > 0, std, 1.0)
        self._root = sw.symmetric_root(cov / np.outer(unit, unit)) * std

    def moments(self, period: int, state: sw.Array, horizon: int) -> tuple[sw.Array, sw.Array]:
        n, slopes = self._assets, self.coefficients
        what = f"A forecast of market=var with {horizon:,} covariance matrices"
        sw.require_square(n, what, "Lower the horizon, or use fewer market.assets.", horizon)
        means, covs = np.empty((horizon, n)), np.empty((horizon, n, n))
        mean, cov = state, np.zeros(self.cov.shape)
        for ahead in range(horizon):
            mean, cov = self.intercept + slopes @ mean, slopes @ cov @ slopes.T + self.cov
            means[ahead], covs[ahead] = mean[:n], cov[:n, :n]
        return means, covs

    def step(self, period: int, states: sw.Array, shocks: sw.Array) -> tuple[sw.Array, sw.Array]:
        following = self.intercept + states @ self.coefficients.T + shocks @ self._root
        return following[:, : self._assets].copy(), following


@dataclass
class Var(sw.HistoryFile):
    """Returns and state variables that depend on their last values: given, or fitted to `path`."""

    intercept: _Vector | None = None
    """One per variable: the assets' net returns first, then the state variables; or by name."""
    coefficients: _Matrix | None = None
    """Row i holds the effect of each variable's last value on variable i."""
    covariance: _Matrix | None = None
    """Of the variables' noise."""
    states: list[str] | None = None
    """Names of the state variables, which cannot be bought. In a file they are read as levels."""
    states_path: Any = None
    """A dated file with a column per state variable, if they are not in `path`."""
    initial: _Vector | None = None
    """Every variable's last value. Default: the file's last row, or else the long-run mean."""
    explosive: bool = False
    """Accept a process that has no long-run mean."""

    def open(self) -> sw.Simulation:
        return self._given() if self.path is None else self._fitted()

    def _given(self) -> sw.Simulation:
        for field in fields(sw.HistoryFile):
            sw.require(
                field.name in ("assets", "riskless", "periods_per_year")
                or getattr(self, field.name) == field.default,
                f"market.{field.name} is about a file, and market.path is not set. Set that too.",
            )
        if isinstance(self.riskless, str) or self.states_path is not None:
            raise sw.InputError(
                "market.path is not set, so market.riskless must be a number, and "
                "market.states_path left out."
            )
        given, names, states = self._model(), self.assets, self.states or []
        if all(part is None for part in given):
            sw.remark("market=var has no path and no coefficients, so a made-up example is used.")
            given, names = (_INTERCEPT, _COEFFICIENTS, _COVARIANCE), names or _ASSETS
            states = _STATES if self.states is None else self.states
        keys = ("market.intercept", "market.coefficients", "market.covariance")
        sw.require(
            all(part is not None for part in given),
            f"{', '.join(keys)} go together. Give all three, or market.path to fit them.",
        )
        labels = next((part for part in given if isinstance(part, dict)), {})
        names = names or [name for name in labels if name not in states] or None
        variables = [*(names or ()), *states]
        intercept, slopes, cov = (
            _by_variable(x, variables, k) for x, k in zip(given, keys, strict=True)
        )
        size = intercept.size
        for key, matrix in zip(keys[1:], (slopes, cov), strict=True):
            sw.require(
                matrix.shape == (size, size),
                f"{key} has shape {matrix.shape}, but market.intercept has {size} variables. "
                f"Give a {size} by {size} matrix.",
            )
        assets = size - len(states)
        sw.require(assets > 0, f"market.states names all {size} variables. Leave one as an asset.")
        sw.Gaussian(intercept, cov, "market")  # refuses a matrix that is no covariance
        named = sw.asset_names(names, assets)
        sw.require(
            len(named) == assets,
            f"market.assets has {len(named)} names for {assets} assets. Give one name per asset.",
        )
        law = self._law(intercept, slopes, cov, named, None)
        rate = 1.0 if self.periods_per_year is None else self.periods_per_year
        return sw.Simulation(named, law, self.riskless, rate)

    def _model(self) -> tuple[object, ...]:
        return self.intercept, self.coefficients, self.covariance

    def _fitted(self) -> sw.Simulation:
        sw.require(
            all(part is None for part in self._model()),
            "market.path fits market.intercept, coefficients and covariance. Give the file or "
            "the numbers, not both.",
        )
        history, levels = self._record()
        complete = complete_rows(history)
        values = np.c_[np.where(complete[:, None], history.returns, np.nan), levels]
        known = ~np.isnan(values).any(axis=1)
        pairs = known[:-1] & known[1:]
        intercept, slopes, cov = _least_squares(values[:-1][pairs], values[1:][pairs])
        sw.require(
            known[-1] or self.initial is not None,
            f"market.path: paths start from the last row ({history.when(len(known))}), which "
            "lacks a value. Set market.end to an earlier date, or give market.initial.",
        )
        law = self._law(intercept, slopes, cov, history.assets, values[-1])
        sw.remark(f"The autoregression was fitted to {pairs.sum():,} pairs of periods.")
        riskless = average_riskless(history, known)
        return sw.Simulation(history.assets, law, riskless, history.periods_per_year)

    def _record(self) -> tuple[sw.History, sw.Array]:
        """The assets' history, and each state variable at the end of each of its rows."""
        if not self.states:
            sw.require(self.states_path is None, "market.states_path needs market.states. Set it.")
            history = self.read(together=True)
            return history, np.empty((len(history.returns), 0))
        apart = self.states_path is not None
        source, key = (self.states_path, "states_path") if apart else (self.path, "path")
        table = sw.read_table(source, self, "market", f"market.{key}", secondary=apart)
        columns = [_column(table, name) for name in self.states]
        history = self.read(together=True) if apart else self._assets_beside(table, columns)
        if history.dates is None:
            raise sw.InputError("market.states are matched to returns by date. Add a date column.")
        dates, ends = sw.key_columns(table).dates, history.dates[1:]
        return history, np.column_stack([_as_of(table, c, dates, ends) for c in columns])

    def _assets_beside(self, table: sw.Table, states: list[int]) -> sw.History:
        """The history in the other columns of a table that holds the `states` too."""
        names = [table.header[column] for column in states]
        taken = {name.casefold() for name in names}
        others = [name for name in table.header if name not in (*names, self.riskless_column)]
        sw.require(
            len(others) > 1 and taken.isdisjoint(name.casefold() for name in self.assets or ()),
            "market.states cannot be bought. Give market.assets other columns of the file.",
        )
        history = self.read(together=True, without=names)
        if len(others) == 2 and not self.assets and history.dates is not None:
            # A lone asset keeps its heading, even if that is `Return`, and not the file's name.
            rest = (table.header[column] for column in sw.key_columns(table).rest)
            history = replace(history, assets=tuple(name for name in rest if name in others))
        return history

    def _law(
        self,
        intercept: sw.Array,
        slopes: sw.Array,
        cov: sw.Array,
        assets: tuple[str, ...],
        last: sw.Array | None,
    ) -> Autoregression:
        radius = np.abs(np.linalg.eigvals(slopes)).max()
        if unstable := radius > 1 - 1e-9:
            cause = (
                f"market=var has an eigenvalue of modulus {radius:.4g}, which is not below 1, so "
                "its variance grows without limit."
            )
            sw.require(
                self.explosive,
                f"{cause} Check market.coefficients, or that no state variable in the file is a "
                "price or a trend; market.explosive=true accepts it.",
            )
            sw.warn(cause)
        start = last
        if self.initial is not None:
            start = _by_variable(self.initial, [*assets, *(self.states or ())], "market.initial")
        if start is None:
            sw.require(not unstable, "market.initial is needed: there is no long-run mean. Set it.")
            start = np.linalg.solve(np.eye(len(slopes)) - slopes, intercept)
        sw.require(
            start.shape == intercept.shape,
            f"market.initial has {start.size} values for {intercept.size} variables. Give each "
            "asset's last return, then each state variable.",
        )
        return Autoregression(intercept, slopes, cov, len(assets), start)


def _by_variable(value: object, variables: list[str], key: str) -> sw.Array:
    """A vector or matrix, given in order or by name."""
    if not isinstance(value, dict):
        return sw.numbers(value, key)
    sw.require(
        sorted(value) == sorted(variables),
        f"{key} names {', '.join(value)}, but market.assets and market.states are "
        f"{', '.join(variables)}. Give a value for each of those.",
    )
    return np.array([_by_variable(value[name], variables, key) for name in variables])


def _column(table: sw.Table, name: str) -> int:
    found = [c for c, heading in enumerate(table.header) if heading.casefold() == name.casefold()]
    sw.require(
        len(found) == 1,
        f"market.states: {table.name} has {len(found)} columns named '{name}'. Choose from "
        f"{', '.join(table.header[:30])}, or give their own file as market.states_path.",
    )
    return found[0]


def _as_of(table: sw.Table, column: int, dates: sw.Array, times: sw.Array) -> sw.Array:
    """A column's latest value at each time; NaN if that is over a usual spacing old."""
    name = f"{table.name}, '{table.header[column]}'"
    quotes = pd.Series(table.series([column])[0][:, 0], dates)
    by_date = quotes.dropna().groupby(level=0)
    sw.require(len(by_date) > 1, f"market.states: {name} has under two values. Check the column.")
    if (clash := by_date.nunique() > 1).any():
        raise sw.InputError(
            f"market.states: {name} has different values for {clash.idxmax().date()}. Keep one."
        )
    quotes = by_date.first()
    if not pd.DatetimeIndex(times).normalize().is_unique:
        quotes = quotes.groupby(sw.known_from(quotes.index)).last()
    spacing = max(pd.Series(t).diff().median() for t in (quotes.index, times))
    # The slack covers long weekends, and months of unequal length.
    oldest = spacing + pd.Timedelta(days=4)
    levels = quotes.reindex(times, method="ffill", tolerance=oldest)
    sw.remark(f"State variable {name}: levels from {levels.min():.4g} to {levels.max():.4g}.")
    sw.warn(
        f"{name} has no recent value for {levels.isna().sum():,} of {len(levels):,} periods, which "
        "are left out of the fit.",
        times=int(levels.isna().any()),
    )
    latest = quotes.index.searchsorted(times, side="right")
    repeated = (np.diff(latest) == 0) & levels.iloc[1:].notna()
    sw.warn(
        f"{name} has no new value in {repeated.sum():,} of {len(levels):,} periods. The one before "
        "stands in, which blurs the fit. Check that its dates go with those of the returns.",
        times=int(repeated.any()),
    )
    return np.asarray(levels)


def _least_squares(before: sw.Array, after: sw.Array) -> tuple[sw.Array, sw.Array, sw.Array]:
    """Intercept, coefficients and unbiased noise covariance. Redundant columns are fine."""
    rows, size = before.shape
    sw.require(
        rows > size + 1,
        f"market.path has {rows} pairs of complete periods, and {size} variables take at least "
        f"{size + 2}. Give a longer file, or fewer market.assets.",
    )
    sw.warn(
        f"Each equation fits {size + 1} coefficients to only {rows} periods, so much of this "
        "market's predictability is noise. Give a longer file, or fewer market.assets.",
        times=int(rows < _ROWS_PER_COEFFICIENT * (size + 1)),
    )
    centre = before.mean(axis=0)
    scale = np.where(np.ptp(before, axis=0) > 1e-13, before.std(axis=0), np.inf)
    fit, _, rank, _ = np.linalg.lstsq((before - centre) / scale, after - after.mean(axis=0), 1e-9)
    slopes = fit.T / scale
    intercept = after.mean(axis=0) - slopes @ centre
    noise = after - intercept - before @ slopes.T
    return intercept, slopes, noise.T @ noise / (rows - rank - 1)


@sw.hookimpl
def stagewise_markets() -> dict[str, type]:
    return {"var": Var}
