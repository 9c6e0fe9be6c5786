"""Mean-variance against a benchmark, on a scenario tree (Gülpınar, Rustem and Settergren 2003)."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

import stagewise as sw
from stagewise_plugins.strategies.tree.plan import DUST
from stagewise_plugins.strategies.tree.planner import Planner, decide, warn_of_myopia
from stagewise_plugins.strategies.tree.rules import Rules
from stagewise_plugins.strategies.tree.tracking import Mandate, Tracker

_BOUNDS = {"min_holding": -np.inf, "max_holding": np.inf, "max_buy": np.inf, "max_sell": np.inf}
_ALLOW_SHORTS = "allow shorts with constraints.min_weight below 0"


@dataclass
class TreeMeanVariance:
    """Minimise risk against a benchmark, for a given expected final wealth in excess of it."""

    risk_level: float = 0.5
    """Expected excess wealth, from 0 (the benchmark's) to 1 (the most that can be reached)."""
    benchmark: Literal["equal", "current", "none"] | list[float] | dict[str, float] = "equal"
    """Or weights by asset, the rest being cash. It starts at today's wealth and is not traded."""
    noise_std: sw.PerAsset | Literal["forecast"] = 0.0
    """Λ, the spread around each node's returns: a std, or the forecast's covariance."""
    target: float | None = None
    """W, expected final excess wealth in money, in place of `risk_level`."""
    risk: Literal["second_moment", "variance"] = "second_moment"
    """Of excess wealth. The paper's objective is the second moment."""
    risk_weights: float | list[float] | Literal["terminal"] = 1.0
    """α: a discount factor per period, a weight for each period ahead, or the last alone."""
    floors: list[float | None] = field(default_factory=list)
    """Least expected excess wealth, in money, 1, 2, ... periods ahead; null is no floor."""
    variance_caps: list[float | None] = field(default_factory=list)
    """Greatest variance of excess wealth, in money squared, 1, 2, ... periods ahead."""
    min_holding: sw.PerAsset | None = None
    """In money, of each asset at each node. Bounds in shares of wealth are `constraints`."""
    max_holding: sw.PerAsset | None = None
    """In money, of each asset at each node."""
    max_buy: sw.PerAsset | None = None
    """In money, of each asset at each node."""
    max_sell: sw.PerAsset | None = None
    """In money, of each asset at each node."""
    fully_invested: bool = True
    """False lets the plan hold cash."""

    def __post_init__(self) -> None:
        sw.require(0 <= self.risk_level <= 1, f"risk_level is {self.risk_level}. Give 0 to 1.")
        sw.require(
            all(cap is None or cap >= 0 for cap in self.variance_caps),
            "variance_caps has a negative entry. Give 0 or more, or null for no cap.",
        )
        if self.risk_weights != "terminal":
            alpha = sw.numbers(self.risk_weights, "risk_weights")
            sw.require(
                (alpha >= 0).all() and alpha.any(),
                f"risk_weights is {self.risk_weights}. Give weights of 0 or more, not all 0.",
            )

    def decide(self, now: sw.Situation) -> sw.Decision:
        sw.warn(
            "The cost is not proportional, so it is planned at the rates of a typical trade.",
            times=int(now.period == 0 and not now.cost.linear),
        )
        warn_of_myopia(now)
        alike = self.target is None and self.benchmark not in ("current", "none")
        return decide(now, self._rules(now), self._choose, self._together if alike else None)

    def risk_grid(self, now: sw.Situation, points: int) -> tuple[str, sw.Array]:
        sw.require(self.target is None, "target fixes one point of the frontier. Leave it out.")
        least = 0.0
        if self.benchmark == "none":
            tracker = self._tracker(Planner(now, now.tree, self._rules(now)))
            least = tracker.least / tracker.most if tracker.most > 0 else 0.0
        return "risk_level", np.linspace(max(least, 0.0), 1, points)

    def _together(self, planner: Planner) -> sw.Weights:
        return self._tracker(planner).together(self.risk_level)

    def _choose(self, planner: Planner) -> sw.Decision:
        tracker = self._tracker(planner)
        out_of_reach = tracker.most < -DUST * planner.wealth
        target = self._target(tracker, out_of_reach)
        plan = tracker.least_risk(target)
        risk = tracker.risk(plan)
        return plan.decision(
            risk,
            risk,
            f"weighted {self.risk.replace('_', ' ')} of excess wealth",
            target_excess=target,
            expected_excess=tracker.excess(plan),
            max_excess=tracker.most,
            benchmark_out_of_reach=out_of_reach,
        )

    def _target(self, tracker: Tracker, out_of_reach: bool) -> float:
        """W, in money."""
        planner = tracker.planner
        if self.target is not None:
            target = min(self.target, tracker.most)
            if self.target - target > DUST * planner.wealth:
                sw.require(
                    not planner.now.explain,
                    f"target is {self.target:g}, but the most expected excess wealth that can be "
                    f"reached is {tracker.most:.6g}. Lower it, or set risk_level in its place.",
                )
                sw.warn("target was out of reach, so the most that could be reached was planned.")
        elif out_of_reach:
            sw.warn(
                "The benchmark is out of reach after costs and constraints, so risk_level ran from "
                "the plan of least risk to the plan of most wealth."
            )
            return tracker.least + self.risk_level * (tracker.most - tracker.least)
        else:
            target = self.risk_level * tracker.most
        if self.benchmark == "none" and target < tracker.least - DUST * planner.wealth:
            sw.warn(
                "With benchmark=none, risk_level is a share of the most expected wealth. Less was "
                "asked than the plan of least variance gives, so that plan's wealth was the target."
            )
            return tracker.least
        return target

    def _tracker(self, planner: Planner) -> Tracker:
        return Tracker(planner, self._mandate(planner.now, planner.tree), self._mix(planner.now))

    def _rules(self, now: sw.Situation) -> Rules:
        bounds, limits = {}, now.constraints
        for key, unbounded in _BOUNDS.items():
            if (value := getattr(self, key)) is not None:
                amounts = now.per_asset(value, key)
                held = key.endswith("holding")
                sw.require(
                    (amounts >= 0).all() or (held and limits.shorts),
                    f"{key} is {value}. Give 0 or more{f', or {_ALLOW_SHORTS}' * held}.",
                )
                named = [not isinstance(value, dict) or asset in value for asset in now.assets]
                if any(named):
                    bounds[key] = tuple(np.where(named, amounts, unbounded))
        if self.fully_invested and now.period == 0:
            _check_invested(now)
        # Under a cost that is not linear, a plan that is ahead could simply discard wealth.
        return Rules(invested=self.fully_invested, linear=True, bounds=tuple(bounds.items()))

    def _mix(self, now: sw.Situation) -> sw.Array:
        """The benchmark's weights, with cash last."""
        count = len(now.assets)
        if self.benchmark == "none":
            return np.zeros(count + 1)
        if isinstance(self.benchmark, str):
            weights = now.weights[0] if self.benchmark == "current" else np.full(count, 1 / count)
        else:
            weights = now.per_asset(self.benchmark, "benchmark")
            sw.require(
                (weights >= 0).all() or now.constraints.shorts,
                f"benchmark is {self.benchmark}. Give weights of 0 or more, or {_ALLOW_SHORTS}.",
            )
            sw.require(
                weights.sum() <= 1 + 1e-6 or now.constraints.borrows,
                f"benchmark is {self.benchmark}. Give weights that sum to at most 1, or allow a "
                "loan with constraints.min_cash below 0.",
            )
        return np.append(weights, 1 - weights.sum())

    def _mandate(self, now: sw.Situation, tree: sw.Tree) -> Mandate:
        periods = np.arange(1, tree.depth + 1)
        if self.risk_weights == "terminal":
            alpha = (periods == tree.depth) * 1.0
        elif isinstance(self.risk_weights, list):
            # As the horizon shrinks the last weights are kept, so the final one stays final.
            alpha = np.array(self.risk_weights[-tree.depth :])
            sw.require(
                len(self.risk_weights) == tree.depth or (now.period and len(alpha) == tree.depth),
                f"risk_weights has {len(self.risk_weights)} entries for a tree of {tree.depth} "
                "periods. Give one for each.",
            )
            sw.require(alpha.any(), "risk_weights: the periods left all weigh 0. Weigh the last.")
        else:
            alpha = self.risk_weights**periods
        if isinstance(self.noise_std, str):
            noise = sw.symmetric_root(now.forecast.cov[0])
        else:
            noise = np.diag(now.per_asset(self.noise_std, "noise_std"))
            sw.require((noise >= 0).all(), f"noise_std is {self.noise_std}. Give 0 or more.")

        def by_period(key: str) -> tuple[tuple[int, float], ...]:
            given = {t: x for t, x in enumerate(getattr(self, key), start=1) if x is not None}
            sw.require(
                now.period or max(given, default=0) <= tree.depth,
                f"{key} runs past the tree's {tree.depth} periods. Shorten it.",
            )
            return tuple((t, x) for t, x in given.items() if t <= tree.depth)

        limits = by_period("floors"), by_period("variance_caps")
        return Mandate(tuple(alpha), tuple(map(tuple, noise)), self.risk == "variance", *limits)


def _check_invested(now: sw.Situation) -> None:
    limits, cash = now.constraints, now.constraints.invested.max_cash
    rooms = {"max_weight": limits.max_weight.sum(), "max_leverage": limits.max_leverage}
    for key, room in rooms.items():
        sw.require(
            room is None or room + cash > 1 - 1e-9 or now.assets != now.universe,
            f"constraints.{key} forces some wealth into cash. Set fully_invested=false.",
        )
    sw.warn(
        "fully_invested holds cash at 0, so the loan that constraints.min_cash allows is not "
        "taken. Set fully_invested=false to use it.",
        int(limits.min_cash < 0 == cash),
    )


@sw.hookimpl
def stagewise_strategies() -> dict[str, type]:
    return {"tree_mean_variance": TreeMeanVariance}
