"""Expected wealth against expected shortfall below a target (Pınar 2007)."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

import stagewise as sw
from stagewise_plugins.strategies.tree.goal import Goal
from stagewise_plugins.strategies.tree.planner import Planner, decide
from stagewise_plugins.strategies.tree.rules import Rules


@dataclass
class TreeDownside:
    """Maximise `E[W] − penalty·E[(target − W)₊]` over final wealth `W`, on a scenario tree."""

    penalty: float = 3.0
    """λ, the price of a unit of expected shortfall; 0 is risk-neutral."""
    target: float | None = None
    """R, in money at the run's end. Default: what the starting wealth would come to in cash."""

    def __post_init__(self) -> None:
        sw.require(self.penalty >= 0, f"penalty is {self.penalty}. Give 0 or more.")
        self._target = Goal("target")

    def decide(self, now: sw.Situation) -> sw.Decision:
        return decide(now, Rules(), self._choose)

    def risk_grid(self, now: sw.Situation, points: int) -> tuple[str, sw.Array]:
        return "penalty", np.append(np.geomspace(50, 0.5, points - 1), 0.0)

    def _choose(self, planner: Planner) -> sw.Decision:
        target = self._target.at_leaves(planner, self.target)
        penalty = sw.PerPath(np.array([self.penalty]))
        plan = planner.solve(_model, target=planner.share(target), penalty=penalty)
        shortfall = self._target.shortfall(plan, target)
        objective = plan.value * planner.wealth
        return plan.decision(objective, shortfall, "expected shortfall", target=target)


def _model(
    book: sw.Book, tree: sw.Tree, policy: sw.Policy, target: sw.Expression, penalty: sw.Expression
) -> sw.Expression:
    chance = tree.reach[tree.inner :]
    shortfall = cp.Variable(len(chance), nonneg=True)
    book.require(shortfall >= target - policy.final)
    return cp.Maximize(chance @ policy.final - penalty * (chance @ shortfall))


@sw.hookimpl
def stagewise_strategies() -> dict[str, type]:
    return {"tree_downside": TreeDownside}
