"""What happened to one strategy."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from stagewise.model.arrays import Array


def _not_given() -> Array:
    return np.zeros(0)


@dataclass(frozen=True, eq=False)
class Outcome:
    """Arrays have a row per path, or per draw of a path's last period.

    Their periods are the market's rows, whatever the strategy's schedule.
    """

    wealth: Array
    """`(paths, periods + 1)`, at each time, after that time's liability."""
    returns: Array
    """`(paths, periods)`, after costs and apart from liabilities; 0 where not `live`."""
    riskless: Array
    """`(paths, periods)`"""
    benchmark: Array | None
    """`(paths, periods)`, the benchmark's returns."""
    turnover: Array
    """`(paths,)`, purchases plus sales as a share of wealth, per period that had any."""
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
    live: Array = field(default_factory=_not_given)
    """`(paths, periods)`, False while nothing is left to invest."""
    flows: Array = field(default_factory=_not_given)
    """`(paths, periods + 1)`, the liability that fell due at each time. Negative came in."""
    owed: Array = field(default_factory=_not_given)
    """`(paths,)`, what is still owed at the end, when `wealth` is 0."""
    breaches: Array = field(default_factory=_not_given)
    """`(paths,)`, the periods whose portfolio or trades broke the constraints."""
    decisions: Array = field(default_factory=_not_given)
    """`(paths,)`, the decisions that fell due while `live`. By default each row has one."""
    trades: Array = field(default_factory=lambda: np.zeros((0, 4)))
    """On a history, each trade's row, asset's column, value (a sale's is negative) and cost."""
    shorted: Array = field(default_factory=_not_given)
    """For each of `trades`, the money that it sold short. Negative covered a short."""
    ruined: Array = field(default_factory=_not_given)
    """`(paths,)`, True where losses on shorts or loans took all of wealth."""
    forecast_risk: Array | None = None
    """`(paths, periods, 2)`, annual volatility and tracking error as forecast when a decision was
    carried out. NaN on other rows, and for a risk with no limit; None if neither has one."""
    tracked: Array | None = None
    """`(paths, periods)`, the returns of `constraints.tracking_weights`, restored on each row."""
    exposure: Array | None = None
    """`(paths, 3)`: the absolute risky weights and the short ones, each summed over the rows that
    had wealth after trading, and the number of those. None unless shorts or loans are allowed."""
    overdrawn: Array | None = None
    """`(paths, periods)`, the loss beyond 100% that `returns` leave out. None with `exposure`."""
    missed: Array = field(default_factory=_not_given)
    """`(paths,)`, the sum of all that was not paid when it fell due, even if it was paid later."""
    first_missed: Array = field(default_factory=_not_given)
    """`(paths,)`, the column of `wealth` at which that first happened; infinite if it never did."""
    used: frozenset[str] = frozenset()
    """Of `estimator` and `tree`, those that the strategy drew on."""

    def __post_init__(self) -> None:
        nothing = np.zeros(self.wealth.shape)
        defaults = {"live": self.wealth[:, :-1] > 0, "flows": nothing, "ruined": nothing[:, 0] > 0}
        for name, default in (
            defaults | dict.fromkeys(("owed", "breaches"), nothing[:, 0])
        ).items():
            if not getattr(self, name).size:
                object.__setattr__(self, name, default)
        if not self.missed.size:
            object.__setattr__(self, "missed", self.unpaid)
        if not self.first_missed.size:
            end = self.returns.shape[1]
            object.__setattr__(self, "first_missed", np.where(self.unpaid > 0, end, np.inf))
        if not self.decisions.size:
            object.__setattr__(self, "decisions", self.live.sum(axis=1))

    @property
    def net(self) -> Array:
        """`(paths,)`, final wealth less what is still owed."""
        return np.asarray(self.wealth[:, -1] - self.owed)

    @property
    def unfloored(self) -> Array:
        """`returns`, with the whole of a loss that took more than all of wealth."""
        return self.returns if self.overdrawn is None else self.returns - self.overdrawn

    @property
    def compounded(self) -> Array:
        """`(paths,)`, what 1 grew to, whatever was paid in or out."""
        return np.asarray(np.prod(1 + self.returns, axis=1))

    @property
    def years(self) -> Array:
        """`(paths,)`, the time that `compounded` took. A total loss stands for the whole run."""
        periods = np.where(self.compounded > 0, self.live.sum(axis=1), self.live.shape[1])
        return np.asarray(np.maximum(periods, 1) / self.periods_per_year)

    @property
    def growth(self) -> Array:
        """`(paths,)`, final wealth over starting wealth."""
        return np.asarray(self.wealth[:, -1] / self.wealth[:, 0])

    @property
    def annual(self) -> Array:
        """`(paths,)`, the annualised time-weighted return. Under a year it is mostly noise."""
        return np.asarray(self.compounded ** (1 / self.years) - 1)

    @staticmethod
    def join(parts: Sequence["Outcome"]) -> "Outcome":
        sizes = [len(part.wealth) for part in parts]
        stacked = ["wealth", "returns", "riskless", "turnover", "cost", "unpaid", "simulation"]
        stacked += ["live", "flows", "owed", "breaches", "decisions", "ruined"]
        stacked += ["missed", "first_missed"]
        optional = ("benchmark", "forecast_risk", "tracked", "exposure", "overdrawn")
        stacked += [name for name in optional if getattr(parts[0], name) is not None]
        joined = {name: np.concatenate([getattr(p, name) for p in parts]) for name in stacked}
        for name in ("weights", "cost_by_period", "seconds"):
            joined[name] = np.average([getattr(p, name) for p in parts], axis=0, weights=sizes)
        solver = combined([part.solver for part in parts])
        used = frozenset[str]().union(*(part.used for part in parts))
        return replace(parts[0], solver=solver, used=used, **joined)  # type: ignore[arg-type]


def combined(solvers: Sequence[Counter[str]]) -> Counter[str]:
    """Solver statistics add up, but for the integer gap, which is the widest."""
    total = sum(solvers, Counter[str]())
    if gaps := [solver["integer_gap"] for solver in solvers if "integer_gap" in solver]:
        total["integer_gap"] = max(gaps)
    return total
