"""What a strategy is shown, and what it answers."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np
import pandas as pd

from stagewise.model.arrays import Array, PerAsset, per_asset, positions, read_only
from stagewise.model.errors import require
from stagewise.model.forecast import Forecast
from stagewise.model.limits import Limits
from stagewise.model.notes import warn
from stagewise.model.tariff import Tariff
from stagewise.model.tree import Tree
from stagewise.model.utility import Utility

Weights: TypeAlias = Array
Horizon: TypeAlias = int | Literal["auto", "shrinking"]

_LONGEST_SHRINKING, _SLIDING_INSTEAD = 24, 12


@dataclass(frozen=True, eq=False)
class Past:
    """What an estimator is shown."""

    assets: tuple[str, ...]
    returns: Array
    """`(rows, assets)`, oldest first, at most the estimator's `window` rows, without gaps."""
    date: np.datetime64 | None = None
    """Today, if the market has dates."""
    rows_per_year: float = 1.0
    riskless: float = 0.0
    """The latest known return on cash, per row."""
    universe: tuple[str, ...] = ()
    """All the assets of the run, which tells one that is not listed today from a wrong name."""


@dataclass(frozen=True, eq=False)
class Benchmark:
    """The column named by `benchmark`, which is followed but never traded."""

    name: str
    history: Array
    """`(paths, rows)`"""
    forecast: Callable[[], Forecast]
    """The joint forecast of the assets and, in the last column, the benchmark."""


class Forecaster(Protocol):
    """The parts of a situation that are made only if a strategy asks for them."""

    def history(self) -> Array: ...
    def past(self) -> Past | None: ...
    def row_forecast(self) -> Forecast: ...
    def forecast(self, rows: Forecast) -> Forecast: ...
    def today(self) -> pd.Timestamp | None: ...
    def frame(self, name: Literal["prices", "returns"]) -> pd.DataFrame: ...
    def data(self) -> Mapping[str, pd.DataFrame]: ...
    def tree(self) -> Tree: ...
    def benchmark(self) -> Benchmark | None: ...
    def with_benchmark(self) -> Forecast: ...
    def rng(self) -> np.random.Generator: ...
    def only(self, rows: Sequence[int] | Array) -> "Forecaster": ...


class Solvers(Protocol):
    """A strategy's compiled models; see `solve.workspace`."""

    def project(self, now: "Situation", answer: Any, invested: bool) -> Array: ...
    def solve(self, problem: Any, strict: bool) -> Any: ...
    def fresh(self) -> "Solvers": ...


@dataclass(frozen=True, eq=False)
class Situation:
    """One decision, for all the paths that share a forecast. Everything is read-only.

    A period runs from one decision to the next, and may hold several of the market's rows.

    An optimiser, which is any strategy that calls `optimise` or `nearest`, is shown the whole
    portfolio: the `halted` assets are among `assets`, and their weights stay as they are today. A
    rule is shown only what it can trade: they are left out of `assets`, and their value out of
    `wealth`.
    """

    assets: tuple[str, ...]
    universe: tuple[str, ...]
    """All the assets of the run."""
    period: int
    periods_left: int
    periods_per_year: float
    paths: Array
    """`(paths,)`, each path's number in the run."""
    weights: Array
    """`(paths, assets)`, before trading. The rest is cash."""
    wealth: Array
    """`(paths,)`, above 0, before `due` is paid."""
    frozen: float
    """The value of the holdings that are left out of `wealth`."""
    due: Array
    """`(paths,)`, the liability that today's trades must raise, in money."""
    liabilities: Array
    """`(periods_left,)`, what falls due in each coming period, with interest to its end."""
    cost: Tariff
    constraints: Limits
    explain: bool
    """True in `plan` and `frontier`, where a decision's details and tables are kept."""
    _forecaster: Forecaster = field(repr=False)
    _workspace: Solvers = field(repr=False)
    halted: tuple[str, ...] = ()
    """The assets that are listed or held, but cannot be traded now."""
    inflow: Array = field(default_factory=lambda: np.zeros(1))
    """`(paths,)`, what has come in since the last decision, from outside or for an asset that is no
    member any more. It is part of `wealth`."""
    lengths: Array = field(default_factory=lambda: np.ones(1, dtype=int))
    """The rows in each period of the run, past and coming."""
    rows_per_year: float = 1.0
    riskless: float = 0.0
    """The latest known return on cash, per row."""
    utility: Utility | None = None
    """The run's, with its goal filled in."""
    first_wealth: float = 1.0
    """What every path started with."""

    @property
    def rows(self) -> int:
        """How many there are until the next decision."""
        return int(self.lengths[self.period])

    def coming_lengths(self, periods: int) -> Array:
        """The rows in each of so many coming periods. One past the run's end has the usual."""
        usual = round(self.rows_per_year / self.periods_per_year)
        return np.asarray(np.r_[self.lengths[self.period :], np.full(periods, usual)][:periods])

    @cached_property
    def tradable(self) -> Array:
        """`(assets,)`, False for the halted ones."""
        if not (halted := set(self.halted)):
            return read_only(np.ones(len(self.assets), dtype=bool))
        return read_only(np.array([asset not in halted for asset in self.assets]))

    @cached_property
    def history(self) -> Array:
        """Past returns `(paths, rows, assets)`, since the youngest asset was listed."""
        return self._forecaster.history()

    @cached_property
    def forecast(self) -> Forecast:
        """Of periods."""
        return self._forecaster.forecast(self.row_forecast)

    @cached_property
    def row_forecast(self) -> Forecast:
        """Of single rows, as the market or the estimator gives it."""
        return self._forecaster.row_forecast()

    @cached_property
    def past(self) -> Past | None:
        """What the estimator is shown, if there is one."""
        return self._forecaster.past()

    @cached_property
    def date(self) -> pd.Timestamp | None:
        """Today, on a dated history."""
        return self._forecaster.today()

    @cached_property
    def prices(self) -> pd.DataFrame:
        """On a history: by date and asset, up to today. NaN where there was none."""
        return self._forecaster.frame("prices")

    @cached_property
    def returns(self) -> pd.DataFrame:
        """As `prices`. The return after a gap is the gap's whole move."""
        return self._forecaster.frame("returns")

    @cached_property
    def data(self) -> Mapping[str, pd.DataFrame]:
        """The run's side data by name, up to today."""
        return self._forecaster.data()

    @cached_property
    def tree(self) -> Tree:
        """A scenario tree of the forecast, with the liabilities in it."""
        return self._forecaster.tree()

    @cached_property
    def benchmark(self) -> Benchmark | None:
        return self._forecaster.benchmark()

    @cached_property
    def rng(self) -> np.random.Generator:
        """A seeded stream of the strategy's own, apart from the market's."""
        return self._forecaster.rng()

    def only(self, rows: Sequence[int] | Array) -> "Situation":
        """The same situation for some of its paths."""
        by_path = {name: getattr(self, name) for name in ("paths", "weights", "wealth", "due")}
        by_path["inflow"] = np.resize(self.inflow, len(self.paths))
        cut: dict[str, Any] = {name: read_only(array[rows]) for name, array in by_path.items()}
        return replace(self, _forecaster=self._forecaster.only(rows), **cut)

    def nearest(self, weights: Any, invested: bool = False) -> Weights:
        """`(paths, assets)`, the portfolio within the constraints that is nearest to `weights`, by
        squared distance. If `invested`, it holds as little cash as they allow."""
        return self._workspace.project(self, weights, invested)

    def latest(self, history: Array, periods: int) -> Array:
        """From returns `(paths, rows, ...)` up to today, those of the last so many periods."""
        lengths = self.lengths[self.period - periods : self.period]
        rows = history[:, -lengths.sum() :]
        if rows.shape[1] == periods:
            return rows
        return np.asarray(np.multiply.reduceat(1 + rows, lengths.cumsum() - lengths, axis=1) - 1)

    def without_costs(self, carry: bool = True) -> "Situation":
        """The same situation, for a model that chooses as if trading were free. Unless `carry`,
        so are shorts and loans."""
        return replace(self, cost=self.cost.free if carry else self.cost.free.unfinanced)

    def per_asset(self, value: PerAsset, key: str, default: float = 0.0) -> Array:
        """A config value given for the whole universe, as an array over today's assets."""
        values = per_asset(value, self.universe, key, default)
        return np.asarray(values[positions(self.assets, self.universe, key)])

    def horizon(self, asked: Horizon) -> int:
        """How many periods to plan: a number slides, and `shrinking` runs to the end.

        `auto` shrinks in a run of at most 24 periods, and slides over 12 in a longer one.
        """
        if isinstance(asked, int):
            require(asked >= 1, f"horizon is {asked}. Give 1 or more periods.")
            return asked
        if asked == "shrinking" or self.period + self.periods_left <= _LONGEST_SHRINKING:
            return self.periods_left
        warn(
            f"The run is long, so horizon=auto plans {_SLIDING_INSTEAD} periods ahead. "
            "Set horizon to a number, or to shrinking.",
            times=int(self.period == 0),
        )
        return _SLIDING_INSTEAD


@dataclass(frozen=True, eq=False)
class Decision:
    """Weights, with what `plan` and `frontier` should say about them."""

    weights: Weights
    objective: Array | None = None
    """`(paths,)`, the model's own."""
    details: dict[str, Any] = field(default_factory=dict)
    """Goes into plan.json. A frontier reads `expected_wealth`, `risk` and `risk_measure`."""
    tables: dict[str, Any] = field(default_factory=dict)
    """DataFrames by name; `plan` writes each as NAME.csv."""
