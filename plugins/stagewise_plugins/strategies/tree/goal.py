"""A target for final wealth, dated at the run's end."""

from dataclasses import dataclass

import numpy as np

import stagewise as sw
from stagewise_plugins.strategies.tree.plan import DUST, TreePlan
from stagewise_plugins.strategies.tree.planner import Planner


@dataclass
class Goal:
    """The value of the field `key`. Its default is set at the first decision, and then kept."""

    key: str
    default: float | None = None

    def at_leaves(self, planner: Planner, amount: float | None) -> float:
        """`amount` as of the tree's end. None is what cash alone would leave."""
        now, tree = planner.now, planner.tree
        beyond = float(np.r_[1, planner.growth][-1])
        if self.default is None:
            left = planner.wealth - now.due[0]
            for nodes in tree.levels[1:]:
                left = tree.reach[nodes] @ (left * tree.cash[nodes] - tree.liability[nodes])
            self.default = float(left - planner.later) * beyond
        sw.warn(
            f"The tree ends before the run, so {self.key} is discounted from the run's end at "
            "the riskless rate. Give tree.branching an entry for each period to avoid this.",
            times=int(now.period == 0 and now.periods_left > tree.depth),
        )
        return (self.default if amount is None else amount) / beyond

    def shortfall(self, plan: TreePlan, goal: float) -> float:
        """The expected shortfall. A goal that no scenario reaches earns a warning."""
        if plan.now.period == 0 and plan.final.max() < goal - DUST * plan.now.wealth[0]:
            figures = (
                f" It expects {plan.expect(plan.final):.6g} against {goal:.6g}, and has "
                f"{plan.final.max():.6g} in its best scenario."
            )
            sw.warn(
                f"{self.key} is reached in no scenario of the plan, which therefore only maximises "
                f"expected wealth.{figures if plan.now.explain else ''}"
            )
        return plan.expect(np.maximum(goal - plan.final, 0))
