"""The strategy's fields, and the steps of one decision."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

import stagewise as sw
from stagewise_plugins.strategies.affine import goals
from stagewise_plugins.strategies.affine.exact import Exact
from stagewise_plugins.strategies.affine.moments import Moments
from stagewise_plugins.strategies.affine.policy import Follower
from stagewise_plugins.strategies.affine.program import Program
from stagewise_plugins.strategies.affine.report import explain
from stagewise_plugins.strategies.affine.sampled import Sampled
from stagewise_plugins.strategies.classic.sizes import after_due


@dataclass
class Affine:
    """Minimise variance plus costs for a target, with trades that react to past returns (MAP)."""

    target: float | None = None
    """ψ, expected wealth at the horizon over wealth now: 1.2 is a gain of 20% before costs."""
    depth: int | Literal["full"] = 1
    """How many past periods a trade reacts to; 0 is open loop."""
    cost_bound: Literal["auto", "lower", "upper"] = "auto"
    """Which bound stands for the expected cost; `auto` is `lower`, or `upper` with a budget."""
    cost_weight: float = 1.0
    """γ, the weight of cost beside variance, both for a wealth of 1."""
    cost_budget: float | None = None
    """δ, in place of `cost_weight`: the most each plan may expect to pay, as a share of wealth."""
    risk_weights: list[float] | Literal["terminal", "equal"] = "terminal"
    """v, the weight of the variance of wealth at the end of each period."""
    risk_level: float = 0.5
    """Sets the target if none is given: 0 is what cash earns, and 1 the most that is reachable."""
    excess_target: float | None = None
    """η, in place of `target`: track `benchmark`, and expect to end this share of wealth ahead."""
    interim_targets: list[float | None] | None = None
    """Like the target, for the end of each period but the last; null where there is none."""
    horizon: sw.Horizon = "auto"
    """Periods to plan, or `shrinking`."""
    follow: bool = False
    """Solve once and trade by that policy to the end of its horizon, not anew each period."""
    moments: Literal["auto", "independent", "sampled"] = "auto"
    """`auto` is exact for independent periods, and samples any other market."""
    samples: int | None = None
    """Paths drawn for sampled moments. Default: 10 per unknown, and at least 2,000."""
    return_weight: float | None = None
    """μ, the reward for expected final wealth beside variance, both for a wealth of 1. With it, no
    target is needed, and one that is given is a floor."""

    plan_liabilities = True

    def __post_init__(self) -> None:
        for key in ("target", "depth", "cost_weight", "cost_budget", "return_weight"):
            value = getattr(self, key)
            sw.require(value in (None, "full") or value >= 0, f"{key} is {value}. Give 0 or more.")
        sw.require(0 <= self.risk_level <= 1, f"risk_level is {self.risk_level}. Give 0 to 1.")
        sw.require(
            self.samples is None or self.samples > 0, f"samples is {self.samples}. Give 1 or more."
        )
        sw.require(
            isinstance(self.risk_weights, str)
            or (min(self.risk_weights, default=0) >= 0 and any(self.risk_weights)),
            f"risk_weights is {self.risk_weights}. Give weights of 0 or more, not all 0.",
        )
        sw.require(
            self.target is None or self.excess_target is None,
            "target and excess_target are both set. Set one of them to null.",
        )
        sw.require(
            self.risk_level == Affine.risk_level
            or (self.target, self.excess_target) == (None, None),
            "risk_level only stands in for a target, and one is set. Leave out one of them.",
        )
        sw.require(
            self.risk_level == Affine.risk_level or self.return_weight is None,
            "risk_level and return_weight each stand in for a target. Leave out one of them.",
        )
        sw.require(
            self.cost_budget is None or self.cost_weight in (0, 1),
            "cost_budget takes the place of cost_weight. Leave out one of them.",
        )
        self._goals, self._follower = goals.Goals(), Follower()

    def decide(self, now: sw.Situation) -> sw.Decision:
        if self.follow and (weights := self._follower.weights(now)) is not None:
            return sw.Decision(weights)
        periods = now.horizon(self.horizon)
        floors, index = self._goals.recall(now, periods)
        program, best, broke = goals.solvent(self._program(now, periods, index))
        if floors is None:
            floors = self._floors(program, best)
        asked, targeted = floors.copy(), not np.isnan(floors[:, -1]).all()
        if targeted:
            floors[broke, -1] = best[broke]
        outcome = "aimed for most wealth" if targeted else "planned without them"
        sw.warn(
            f"The liabilities could not be met even in expectation, so it {outcome}.",
            int(broke.sum()),
        )
        floors = goals.reachable(program, floors, best)

        solution = program.solve(floors)
        self._goals.keep(now, asked, index)
        if self.follow:
            self._follower.adopt(now, program.policy(solution))
        details, tables = explain(program, floors, solution) if now.explain else ({}, {})
        return sw.Decision(solution.weights, solution.objective, details, tables)

    def risk_grid(self, now: sw.Situation, points: int) -> tuple[str, sw.Array]:
        """Targets from that of the safest policy to the most that a fixed plan can expect, or the
        values of `return_weight` that span them."""
        periods, worth = now.horizon(self.horizon), after_due(now)
        program, best, _ = goals.solvent(self._program(now, periods, worth))
        program, floors = replace(program, return_weight=0.0), self._floors(program, best)
        if self.return_weight is None:
            floors[:, -1] = goals.between(program, best, 0.0) - 1
        least = program.solve(goals.reachable(program, floors, best)).values["wealth"][0, -1]
        if self.return_weight is not None:
            targets = np.linspace(least, max(least, best[0]), points + 1)
            return "return_weight", goals.slopes(program, floors, targets)
        if self.excess_target is not None:
            return "excess_target", np.linspace(least, best[0], points) / worth[0]
        if self.risk_level != Affine.risk_level:
            return "risk_level", np.linspace(0, 1, points)
        return "target", np.maximum(np.linspace(least, best[0], points) / worth[0], 0.0)

    def _program(self, now: sw.Situation, periods: int, index: sw.Array) -> Program:
        budgeted, tracking = self.cost_budget is not None, self.excess_target is not None
        upper = self.cost_bound == "upper" or (self.cost_bound == "auto" and budgeted)
        program = Program(
            now,
            self._moments(now, periods),
            goals.inflows(now, periods, index if tracking else None),
            upper,
            0.0 if budgeted else self.cost_weight,
            self.cost_budget,
            self.return_weight or 0.0,
        )
        program.moments.check_size(program.priced)
        if now.period == 0:
            self._caution(program)
        return program

    def _moments(self, now: sw.Situation, periods: int) -> Moments:
        if self.excess_target is None:
            forecast = now.forecast.over(periods)
        elif now.benchmark is not None:
            forecast = now.benchmark.forecast().over(periods)
        else:
            raise sw.InputError("excess_target needs a benchmark to beat. Set benchmark=COLUMN.")
        depth = periods - 1 if self.depth == "full" else min(self.depth, periods - 1)
        shape = forecast, len(now.assets), depth, self._risk_weights(now, periods)
        dependent = self.moments == "auto" and not forecast.independent
        if periods > 1 and (dependent or self.moments == "sampled"):
            return Sampled(*shape, now.rng, self.samples)
        return Exact(*shape)

    def _risk_weights(self, now: sw.Situation, periods: int) -> sw.Array:
        if self.risk_weights == "terminal":
            return np.append(np.zeros(periods - 1), 1.0)
        if self.risk_weights == "equal":
            return np.full(periods, 1 / periods)
        return self._ahead(now, self.risk_weights, periods, "risk_weights")

    def _floors(self, program: Program, best: sw.Array) -> sw.Array:
        """`(paths, periods)`, the least expected wealth as a share of today's; NaN for none."""
        now, periods = program.now, program.moments.periods
        floors = np.full((len(best), periods), np.nan)
        worth = after_due(now)
        if self.interim_targets is not None:
            interim = self._ahead(now, self.interim_targets, periods - 1, "interim_targets")
            floors[:, :-1] = np.outer(worth, interim)
        asked = self.excess_target if self.target is None else self.target
        if asked is not None:
            floors[:, -1] = asked * worth
        elif self.return_weight is None:
            floors[:, -1] = goals.between(program, best, self.risk_level)
        return floors

    def _ahead(self, now: sw.Situation, values: object, count: int, key: str) -> sw.Array:
        """The `count` values still to come, of a list that covers the first horizon."""
        array = np.array(values, dtype=float)
        passed = 0 if isinstance(self.horizon, int) else now.period
        sw.require(
            len(array) in (count, passed + count),
            f"{key} has {len(array)} values, but the horizon calls for {count}. "
            "Give that many, or change horizon.",
        )
        return array[len(array) - count :]

    def _caution(self, program: Program) -> None:
        """Warn of what is allowed, but easy to misread."""
        now, forecast = program.now, program.moments.forecast
        cautions = {
            "target is gross, so this one allows a loss of over half. A gain of 5% is 1.05.": (
                self.target is not None and self.target < 0.5 and not now.liabilities.any()
            ),
            "moments=independent ignores that this market's periods depend on each other.": (
                self.moments == "independent" and not forecast.independent
            ),
            "The lower cost_bound leaves out reactions, so the true cost may pass cost_budget.": (
                self.cost_budget is not None and program.bounds_differ and not program.upper
            ),
            "cost_budget limits each period's new plan, so the whole run may pay more.": (
                self.cost_budget is not None and not (now.explain or self.follow)
            ),
            "The affine model needs proportional costs, so it takes the rate of a typical trade.": (
                not now.cost.linear
            ),
            "Fees on shorts and loans are planned on expected holdings. Reactions add to them, so "
            "the policy earns less than it expects: see carry_upper in its plan.": (
                program.financed and program.moments.depth > 0 and (now.explain or self.follow)
            ),
        }
        for message, applies in cautions.items():
            sw.warn(message, int(applies))
        if now.benchmark is not None and self.excess_target is None:
            sw.remark("affine does not track the benchmark, since excess_target is not set.")
