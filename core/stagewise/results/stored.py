"""The outcomes of a sweep's job, read back from its folder."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from stagewise.model.arrays import Array
from stagewise.model.utility import Utility
from stagewise.results.run import ARRAYS, on_history
from stagewise.results.series import Series
from stagewise.results.track import Track
from stagewise.simulate.outcome import Outcome

FROM_WEALTH = (
    *("mean", "std", "ratio", "loss_prob", "wealth_mean", "wealth_std", "cvar"),
    *("big_loss_prob", "volatility", "max_drawdown"),
)
"""The metrics that wealth alone gives, if there are no cash flows."""
_OF_MARKET = ("riskless", "flows", "benchmark")
_OF_EACH = (
    *("simulation", "unpaid", "owed", "missed", "ruined"),
    *("exposure", "overdrawn", "forecast_risk", "tracked"),
)


def arrays(outcomes: Mapping[str, Outcome], own: Array) -> dict[str, Array]:
    """What the metrics need besides wealth and returns. Outcomes go by their row's number."""
    found = {name: getattr(next(iter(outcomes.values())), name) for name in _OF_MARKET}
    for place, outcome in enumerate(outcomes.values()):
        found |= {f"{place}.{name}": getattr(outcome, name) for name in _OF_EACH}
    return {name: x for name, x in found.items() if x is not None} | {"own": own}


@dataclass(frozen=True, eq=False)
class Stored:
    number: int
    values: dict[str, Any]
    """Of the swept keys."""
    folder: Path
    record: dict[str, Any]
    """The content of run.json."""

    @property
    def config(self) -> dict[str, Any]:
        return dict(self.record["config"])

    @property
    def whole(self) -> bool:
        """Format 1 kept wealth alone."""
        return ARRAYS in self.record["files"]

    @property
    def utility(self) -> Utility | None:
        fields = {key: x for key, x in self.record.get("utility", {}).items() if key != "metric"}
        return Utility(**fields) if fields else None

    def track(self, label: str) -> Track:
        return Track(self.times, partial(self._outcome, label), self._own, self.config["seed"])

    @cached_property
    def times(self) -> pd.Index:
        if not on_history(self.record):
            return pd.RangeIndex(self.config["periods"] + 1)
        times = self._series(next(iter(self.config["strategies"])))[0].times
        return times if isinstance(times, pd.DatetimeIndex) else times + self.config["warmup"]

    @cached_property
    def _own(self) -> Array:
        if not self.whole:
            return np.ones(self.config["periods"], dtype=bool)
        with np.load(self.folder / ARRAYS) as file:
            return np.asarray(file["own"])

    def _series(self, label: str) -> tuple[Series, pd.DataFrame]:
        name = "benchmark" if label == self.record.get("benchmark") else "paths"
        paths = pd.read_parquet(self.folder / f"{name}.parquet", filters=[("strategy", "=", label)])
        tables = {"paths": paths, "metrics": pd.DataFrame({"strategy": [label]})}
        return Series.of(self.record, tables), paths

    def _outcome(self, label: str) -> Outcome:
        series, paths = self._series(label)
        wealth, returns, nothing = series.wealth[0], series.returns[0], np.zeros(0)
        zeros = np.zeros(len(wealth))
        fields: dict[str, Any] = {
            "riskless": np.full(returns.shape, np.nan),
            "benchmark": None,
            "unpaid": zeros,
            "simulation": paths["simulation"].to_numpy()[:: wealth.shape[1]],
        }
        if self.whole:
            labels = [*self.config["strategies"], self.record["benchmark"]]
            keys = {name: f"{labels.index(label)}.{name}" for name in _OF_EACH}
            keys |= {name: name for name in _OF_MARKET}
            with np.load(self.folder / ARRAYS) as file:
                fields |= {name: file[key] for name, key in keys.items() if key in file}
        if label == self.record.get("benchmark"):
            fields["benchmark"] = None
        return Outcome(
            wealth=wealth,
            returns=np.nan_to_num(returns),
            live=np.isfinite(returns),
            turnover=zeros,
            cost=zeros,
            weights=nothing,
            cost_by_period=nothing,
            periods_per_year=series.periods_per_year,
            seconds=0.0,
            solver=Counter(),
            **fields,
        )
