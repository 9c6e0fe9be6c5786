"""A comparison's paths as arrays and dated frames, whatever format stored them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from stagewise.model.arrays import Array
from stagewise.results.spans import timeline


@dataclass(frozen=True, eq=False)
class Series:
    labels: list[str]
    """The strategies, and then the benchmark if it has a row."""
    benchmark: str | None
    times: pd.Index
    periods_per_year: float
    wealth: Array
    """`(labels, paths, periods + 1)`"""
    returns: Array
    """`(labels, paths, periods)`, time-weighted; NaN while nothing is left to invest."""
    riskless: Array | None
    """`(periods,)`, what cash earned on a history."""

    @classmethod
    def of(cls, record: Mapping[str, Any], tables: Mapping[str, pd.DataFrame]) -> "Series":
        parts = [tables[name] for name in ("paths", "benchmark") if name in tables]
        paths, labels = parts[0], list(tables["metrics"]["strategy"])
        periods, per_year = int(paths["period"].max()), record["periods_per_year"]

        def column(name: str) -> Array:
            values = np.concatenate([part[name].to_numpy() for part in parts])
            return values.reshape(len(labels), -1, periods + 1)

        wealth = column("wealth")
        if "return" in paths:
            returns = column("return")[..., 1:]
        else:
            due = record["config"]["liabilities"] if record["format"] == 1 else 0.0
            returns = _returns(wealth, np.asarray(due))
        times = timeline(column("date")[0, 0] if "date" in paths else None, periods, per_year)
        riskless = column("riskless")[0, 0, 1:] if "riskless" in paths else None
        return cls(labels, record.get("benchmark"), times, per_year, wealth, returns, riskless)

    @property
    def one_path(self) -> bool:
        return bool(self.wealth.shape[1] == 1)

    @property
    def strategies(self) -> list[str]:
        return [label for label in self.labels if label != self.benchmark]

    def frame(self, values: Array) -> pd.DataFrame:
        """The first path of `wealth` or `returns`, with a column per label."""
        return pd.DataFrame(values[:, 0].T, self.times[-values.shape[2] :], self.labels, copy=True)


def _returns(wealth: Array, due: Array) -> Array:
    """From wealth after payments, for a run that has no cash flows or is of format 1.

    Wealth stops at 0, which hides the return of a period whose payment could not be met.
    """
    before, after = wealth[..., :-1], wealth[..., 1:]
    known = (before > 0) & ((after > 0) | (due == 0))
    return np.asarray(np.divide(after + due - before, before, before * np.nan, where=known))
