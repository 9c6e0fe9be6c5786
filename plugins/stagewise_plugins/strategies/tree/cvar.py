"""Expected wealth against conditional value at risk."""

from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import lazy_loader
import numpy as np

import stagewise as sw
from stagewise_plugins.strategies.tree.planner import Planner, decide, warn_of_myopia
from stagewise_plugins.strategies.tree.rules import Rules

cp = lazy_loader.load("cvxpy")


@dataclass
class TreeCvar:
    """Maximise `E[W] − risk_aversion·CVaR(today's wealth − W)`, on a scenario tree."""

    risk_aversion: float = 0.25
    """The price of a unit of CVaR; 0 is risk-neutral."""
    confidence: float = 0.95
    """CVaR is the mean loss in the worst `1 − confidence` of outcomes."""

    def __post_init__(self) -> None:
        sw.require(
            self.risk_aversion >= 0, f"risk_aversion is {self.risk_aversion}. Give 0 or more."
        )
        sw.require(
            0 <= self.confidence < 1,
            f"confidence is {self.confidence}. Give a fraction below 1, such as 0.95.",
        )

    def decide(self, now: sw.Situation) -> sw.Decision:
        warn_of_myopia(now)
        return decide(now, Rules(), self._choose, self._together)

    def risk_grid(self, now: sw.Situation, points: int) -> tuple[str, sw.Array]:
        return "risk_aversion", np.append(np.geomspace(10, 0.02, points - 1), 0.0)

    def _data(self, planner: Planner) -> dict[str, Any]:
        return {"aversion": planner.each(self.risk_aversion), "tail": Fraction(1 - self.confidence)}

    def _together(self, planner: Planner) -> sw.Weights:
        return planner.weights(_model, **self._data(planner))

    def _choose(self, planner: Planner) -> sw.Decision:
        tail, plan = 1 - self.confidence, planner.solve(_model, **self._data(planner))
        worst_first = np.argsort(plan.final)
        loss = planner.wealth - plan.final[worst_first]
        within = np.minimum(np.cumsum(plan.tree.reach[plan.tree.inner :][worst_first]), tail)
        cvar = float(np.diff(within, prepend=0.0) @ loss / tail)
        return plan.decision(plan.value * planner.wealth, cvar, f"CVaR at {self.confidence:g}")


def _model(
    book: sw.Book, tree: sw.Tree, policy: sw.Policy, aversion: sw.Expression, tail: Fraction
) -> sw.Expression:
    chance = tree.reach[tree.inner :]
    value_at_risk, beyond = cp.Variable(), cp.Variable(len(chance), nonneg=True)
    book.require(beyond >= 1 - policy.final - value_at_risk)
    cvar = value_at_risk + chance @ beyond / float(tail)
    return cp.Maximize(chance @ policy.final - aversion * cvar)


@sw.hookimpl
def stagewise_strategies() -> dict[str, type]:
    return {"tree_cvar": TreeCvar}
