"""The log and power utilities of final wealth."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial

import lazy_loader
import numpy as np

import stagewise as sw
from stagewise_plugins.strategies.tree import leaves
from stagewise_plugins.strategies.tree.plan import TreePlan
from stagewise_plugins.strategies.tree.planner import Planner, decide, ends_early
from stagewise_plugins.strategies.tree.rules import Rules

cp = lazy_loader.load("cvxpy")

# CVXPY holds a power to about this accuracy; a smaller one is planned as its limit, the log.
_LEAST_POWER = 1e-3


@dataclass
class Smooth:
    """Maximise `E[u(W)]`, for one strategy. On a short tree, `W` is a certainty equivalent."""

    utility: sw.Utility

    def __post_init__(self) -> None:
        self._beyond = leaves.Beyond()

    def decide(self, now: sw.Situation, rules: Rules) -> sw.Decision:
        rules = replace(rules, positive=True)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* is being approximated")  # by a fraction
            choose = self._chooser(now)
            alike = choose in (self._on_wealth, self._in_proportion)
            return decide(now, rules, choose, self._together if alike else None)

    def _together(self, planner: Planner) -> sw.Weights:
        """Where no leaf needs the program's value."""
        return planner.weights(_model, power=self._power)

    def _chooser(self, now: sw.Situation) -> Callable[[Planner], sw.Decision]:
        if not ends_early(now):
            return self._on_wealth
        leaves.warn_of_assumptions(now)
        by_node = isinstance(now.row_forecast.law, sw.TreeLaw)
        if not (now.liabilities[now.tree.depth :].any() or by_node):
            return self._in_proportion
        return partial(self._valued, self._beyond.programs(now, self.utility))

    @property
    def _power(self) -> Fraction:
        return Fraction(self.utility.power)

    def _on_wealth(self, planner: Planner) -> sw.Decision:
        plan = planner.solve(_model, power=self._power)
        return self._decision(plan, plan.final * np.r_[1, planner.growth][-1])

    def _in_proportion(self, planner: Planner) -> sw.Decision:
        """With no later cash flows, wealth ranks plans as its value does."""
        now, plan = planner.now, planner.solve(_model, power=self._power)
        if not now.explain:
            return self._decision(plan, plan.final)
        value = leaves.value_at_leaves(
            now, plan.tree.depth, self._beyond.programs(now, self.utility)
        )
        return self._decision(plan, value(plan.final[None])[0])

    def _valued(self, programs: dict[int, sw.Program], planner: Planner) -> sw.Decision:
        now, tree = planner.now, planner.tree
        program, value = programs[now.paths[0]], leaves.value_at_leaves(now, tree.depth, programs)
        most = leaves.knots(planner)[:, -1:]
        if min(program.value(now.period, now.wealth - now.due).item(), value(most).item()) <= 0:
            sw.warn(
                "From the wealth that a path had, no policy is sure to pay the liabilities, and "
                f"utility={self.utility.kind} cannot bear any chance of ruin. So those after the "
                "tree were discounted at the riskless rate and taken off its leaves. "
                "utility=piecewise can weigh ruin."
            )
            return self._on_wealth(planner)
        floor = _floor(value, most.item())
        at = leaves.knots(planner, floor)
        values = value(at)
        # In units that make it about 1.
        fit = leaves.concave_fit(now.wealth, at, values * (now.wealth / values[:, -1]))

        def choose(seeing: Planner) -> sw.Decision:
            plan = seeing.solve(_model, power=self._power, fit=fit, floor=seeing.share(floor))
            return self._decision(plan, value(plan.wealth[None, tree.inner :])[0])

        rules = replace(planner.rules, sees_end=True)
        return Planner(now, tree, rules, floor).best_possible(choose)

    def _decision(self, plan: TreePlan, worth: sw.Array) -> sw.Decision:
        """`worth` is each leaf's, as sure wealth at the run's end."""
        worth = np.where(plan.tree.reach[plan.tree.inner :] > 0, worth, 1.0)
        std = np.sqrt(plan.expect((plan.final - plan.expect(plan.final)) ** 2))
        measure = "std of wealth at the leaves" if ends_early(plan.now) else "std of final wealth"
        return plan.decision(plan.expect(self.utility.of(worth.clip(0))), float(std), measure)


def _floor(value: leaves.Value, high: float) -> float:
    """The least wealth, up to `high`, that is sure to pay the later liabilities."""
    low = 0.0
    for _ in range(3):
        wealth = np.linspace(low, high, 65)
        first = max(int((value(wealth[None])[0] <= 0).sum()), 1)
        low, high = wealth[first - 1], wealth[min(first, 64)]
    return float(high)


def _model(
    book: sw.Book,
    tree: sw.Tree,
    policy: sw.Policy,
    power: Fraction,
    fit: list[sw.Expression] | None = None,
    floor: sw.Expression = None,
) -> sw.Expression:
    possible, exponent = np.flatnonzero(tree.reach[tree.inner :]), float(power)
    chance, final = tree.reach[tree.inner + possible], policy.final[possible]
    if fit is not None:
        book.require(final >= floor)
        final = leaves.worth(book, final, fit)
    if abs(exponent) < _LEAST_POWER:
        return cp.Maximize(chance @ cp.log(final))
    if exponent > -1:
        return cp.Maximize(chance @ cp.power(final, exponent) / exponent)
    # The certainty equivalent ranks plans alike, and stays in a solver's range at any power.
    return cp.Maximize(cp.pnorm(cp.multiply(chance ** (1 / exponent), final), exponent))
