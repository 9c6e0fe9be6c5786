"""A utility of final wealth with one kink, at a goal that is dated at the run's end."""

from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial
from typing import Any

import lazy_loader
import numpy as np

import stagewise as sw
from stagewise_plugins.strategies.tree import leaves
from stagewise_plugins.strategies.tree.plan import DUST, TreePlan
from stagewise_plugins.strategies.tree.planner import Planner, decide, ends_early
from stagewise_plugins.strategies.tree.rules import Model, Rules
from stagewise_plugins.strategies.tree.unmet import Unmet

cp = lazy_loader.load("cvxpy")

# A relative change in a slope of the utility that is too small to change its best policy.
_NUDGE = 1e-5


@dataclass
class Piecewise:
    """Maximise `reward·E[(W − goal)₊] − penalty·E[(goal − W)₊]`, for one strategy."""

    key: str
    """What the strategy calls its goal."""
    given: float | None
    reward: float
    penalty: float
    unmet: Unmet | None = None
    from_goal: bool = True
    """False reports the objective plus `reward·goal`."""

    def __post_init__(self) -> None:
        self._beyond, self._goal, self._started = leaves.Beyond(), 0.0, False

    def decide(self, now: sw.Situation, rules: Rules) -> sw.Decision:
        if not self._started:
            self._goal, self._started = self._first_goal(Planner(now, now.tree, rules)), True
        if not ends_early(now):
            return decide(now, rules, self._to_the_end, None if self.unmet else self._together)
        leaves.warn_of_assumptions(now)
        programs = self._beyond.programs(now, self._utility)
        if self.unmet is not None and now.period == 0:
            self.unmet.warn_of_later(now, self._utility.penalty)

        def together(planner: Planner) -> sw.Weights:
            return planner.weights(_valued, fit=self._fit(planner, programs))

        choose = partial(self._part_way, programs)
        return decide(now, replace(rules, sees_end=True), choose, None if self.unmet else together)

    @property
    def _utility(self) -> sw.Utility:
        """After the leaves. With a goal of 0, only what is unpaid bears the penalty."""
        penalty = self.penalty if self.unmet is None or self._goal else self.unmet.penalty
        return sw.Utility("piecewise", self._goal, self.reward, penalty)

    def _first_goal(self, planner: Planner) -> float:
        """Never below 0, where a debt would escape the penalty."""
        if self.given is not None:
            sw.warn(
                f"{self.key} is {self.given:g}, which would make it no harm to leave that much "
                "unpaid, so the penalty applies from 0 down.",
                times=int(self.given < 0),
            )
            return max(float(self.given), 0.0)
        tree, left = planner.tree, planner.wealth - planner.now.due[0]
        for nodes in tree.levels[1:]:
            left = tree.reach[nodes] @ (left * tree.cash[nodes] - tree.liability[nodes])
        left = float((left - planner.later) * np.r_[1, planner.growth][-1])
        sw.warn(
            f"Cash alone would not pay the liabilities, so the default {self.key} is 0: to pay "
            f"them all. Set {self.key} to aim for more.",
            times=int(left < -DUST * planner.wealth),
        )
        return max(left, 0.0)

    def _kink(self, planner: Planner) -> dict[str, Any]:
        slopes = {"reward": Fraction(self.reward), "kink": planner.each(self.penalty - self.reward)}
        return slopes | {"goal": planner.share(self._goal)}

    def _together(self, planner: Planner) -> sw.Weights:
        return planner.weights(_kinked, **self._kink(planner))

    def _to_the_end(self, planner: Planner) -> sw.Decision:
        goal, plan = self._goal, self._solve(planner, _kinked, self.penalty, **self._kink(planner))
        excess, shortfall = (plan.expect((x * (plan.final - goal)).clip(0)) for x in (1, -1))
        if plan.now.period == 0 and plan.final.max() < goal - DUST * planner.wealth:
            best = f", and has {plan.final.max():.6g} in its best scenario"
            self._warn_of_reach(plan, plan.expect(plan.final), best)
        return self._decision(plan, excess, shortfall, self.penalty)

    def _part_way(self, programs: dict[int, sw.Program], planner: Planner) -> sw.Decision:
        now, fit = planner.now, self._fit(planner, programs)
        plan = self._solve(planner, _valued, float(fit[-1].values[0]), fit=fit)
        if now.period and not now.explain:
            return plan.decision(np.nan, np.nan, "expected shortfall")
        excess, shortfall = self._at_the_end(plan, programs)
        if now.period == 0 and self._goal and excess < DUST * planner.wealth:
            self._warn_of_reach(plan, self._goal - shortfall)
        return self._decision(plan, excess, shortfall, self._utility.penalty)

    def _solve(self, planner: Planner, model: Model, steepest: float, **data: Any) -> TreePlan:
        if self.unmet is None:
            return planner.solve(model, **data)
        return self.unmet.solve(planner, model, steepest, **data)

    def _fit(self, planner: Planner, programs: dict[int, sw.Program]) -> list[sw.PerPath]:
        now, at = planner.now, leaves.knots(planner)
        values = leaves.value_at_leaves(now, planner.tree.depth, programs)(at)
        # Only a loan takes a leaf below 0, where the first knot then is.
        steepest = self.penalty * (planner.rules.borrow_rate is not None)
        return leaves.concave_fit(now.wealth, at, values, steepest)

    def _at_the_end(self, plan: TreePlan, programs: dict[int, sw.Program]) -> tuple[float, float]:
        """The expected excess and shortfall, if the program's policy follows the tree's.

        A value is `reward·excess − penalty·shortfall`, so two with the same policy give both.
        """
        now, tree, utility = plan.now, plan.tree, self._utility
        other = replace(utility, penalty=utility.penalty * (1 + _NUDGE))
        other = other if utility.reward else replace(utility, reward=_NUDGE**2 * utility.penalty)
        values = [
            plan.expect(
                leaves.value_at_leaves(now, tree.depth, x)(plan.wealth[None, tree.inner :])[0]
            )
            for x in (programs, leaves.Beyond().programs(now, other))
        ]
        slopes = [[x.reward, -x.penalty] for x in (utility, other)]
        excess, shortfall = np.linalg.solve(slopes, values).clip(0)
        return float(excess), float(shortfall)

    def _decision(
        self, plan: TreePlan, excess: float, shortfall: float, penalty: float
    ) -> sw.Decision:
        """What goes unpaid counts as shortfall, and comes off expected wealth."""
        objective, details = self.reward * excess - penalty * shortfall, {}
        objective += self.reward * (-min(self.given or 0, 0) if self.from_goal else self._goal)
        if self.unmet is not None:
            details = self.unmet.figures(plan)
            objective -= self.unmet.penalty * details["expected_unpaid"]
            shortfall += details["expected_unpaid"]
        details |= {self.key: self._goal, "expected_wealth": self._goal + excess - shortfall}
        details |= {"horizon": plan.now.periods_left}
        return plan.decision(objective, shortfall, "expected shortfall", **details)

    def _warn_of_reach(self, plan: TreePlan, expected: float, best: str = "") -> None:
        figures = f" It expects {expected:.6g} against {self._goal:.6g}{best}."
        sw.warn(
            f"{self.key} is reached in no scenario of the plan, which therefore only maximises "
            f"expected wealth.{figures if plan.now.explain else ''}"
        )


def _kinked(
    book: sw.Book,
    tree: sw.Tree,
    policy: sw.Policy,
    goal: sw.Expression,
    reward: Fraction,
    kink: sw.Expression,
) -> sw.Expression:
    chance = tree.reach[tree.inner :]
    shortfall = cp.Variable(len(chance), nonneg=True)
    book.require(shortfall >= goal - policy.final)
    return cp.Maximize(float(reward) * (chance @ policy.final - goal) - kink * (chance @ shortfall))


def _valued(
    book: sw.Book, tree: sw.Tree, policy: sw.Policy, fit: list[sw.Expression]
) -> sw.Expression:
    return cp.Maximize(tree.reach[tree.inner :] @ leaves.worth(book, policy.final, fit))
