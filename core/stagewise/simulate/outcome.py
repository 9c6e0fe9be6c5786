"""What happened to one strategy."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from stagewise.model.arrays import Array


@dataclass(frozen=True, eq=False)
class Outcome:
    """Arrays have a row per path, or per draw of a path's last period."""

    wealth: Array
    """`(paths, periods + 1)`, at each time, after that time's liability."""
    returns: Array
    """`(paths, periods)`, after costs and apart from liabilities; 0 while nothing is left."""
    riskless: Array
    """`(paths, periods)`"""
    benchmark: Array | None
    """`(paths, periods)`, the benchmark's returns."""
    turnover: Array
    """`(paths,)`, purchases plus sales as a share of wealth, averaged over periods."""
    cost: Array
    """`(paths,)`, all costs and fees, in money."""
    unpaid: Array
    """`(paths,)`, the most that was ever owed and could not be paid, in money."""
    simulation: Array
    """`(paths,)`. Outcomes with the same number share a path or a tree, so they are dependent."""
    weights: Array
    """`(periods, assets + 1)`, after trading, averaged over paths; cash is in column 0."""
    cost_by_period: Array
    """`(periods,)`, averaged over paths."""
    periods_per_year: float
    seconds: float
    """Spent deciding, per path and period."""
    solver: Counter[str]

    @property
    def growth(self) -> Array:
        """`(paths,)`, final wealth over starting wealth."""
        return np.asarray(self.wealth[:, -1] / self.wealth[:, 0])

    @property
    def annual(self) -> Array:
        """`(paths,)`, the annualised return."""
        return np.asarray(self.growth ** (self.periods_per_year / self.returns.shape[1]) - 1)

    @staticmethod
    def join(parts: Sequence["Outcome"]) -> "Outcome":
        sizes = [len(part.wealth) for part in parts]
        stacked = ["wealth", "returns", "riskless", "turnover", "cost", "unpaid", "simulation"]
        stacked += [] if parts[0].benchmark is None else ["benchmark"]
        joined = {name: np.concatenate([getattr(p, name) for p in parts]) for name in stacked}
        for name in ("weights", "cost_by_period", "seconds"):
            joined[name] = np.average([getattr(p, name) for p in parts], axis=0, weights=sizes)
        solver = sum((part.solver for part in parts), Counter[str]())
        return replace(parts[0], solver=solver, **joined)  # type: ignore[arg-type]
