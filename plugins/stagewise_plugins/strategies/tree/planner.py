"""Solves a tree model for each path, whatever the liabilities."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

import stagewise as sw
from stagewise_plugins.strategies.tree.plan import DUST, TreePlan, node_names
from stagewise_plugins.strategies.tree.rules import Model, Rules, Setting, least_unpaid, on_tree


@dataclass(frozen=True, eq=False)
class Planner:
    """Solves models for one path."""

    now: sw.Situation
    tree: sw.Tree
    rules: Rules

    @property
    def wealth(self) -> float:
        return float(self.now.wealth[0])

    @cached_property
    def growth(self) -> sw.Array:
        """Of cash, from the leaves to the end of each later period, at the tree's last rate."""
        now, leaves = self.now, self.tree.levels[-1]
        last, *later = now.lengths[now.period + self.tree.depth - 1 :]
        gross = float(self.tree.reach[leaves] @ self.tree.cash[leaves])
        return np.asarray(gross ** (np.cumsum(later) / last))

    @cached_property
    def later(self) -> float:
        """The value, at the leaves, of the liabilities that are scheduled after them."""
        return float((self.now.liabilities[self.tree.depth :] / self.growth).sum())

    def share(self, money: float) -> sw.PerPath:
        """An amount of money as a parameter, in the models' unit: today's wealth."""
        return sw.PerPath(np.array([money / self.wealth]))

    def solve(self, model: Model, **data: Any) -> TreePlan:
        setting = Setting(self.tree, self.rules, self.later)
        solution = sw.optimise(
            self.now, on_tree, setting=setting, aim=model, loan=self.share(self._owed), **data
        )
        assert solution.objective is not None
        found = {name: value[0] for name, value in solution.values.items()}
        return TreePlan(
            self.now,
            self.tree,
            solution.weights,
            float(solution.objective[0]),
            **{key: found[key].clip(0) * self.wealth for key in ("holdings", "cash", "debt")},
            borrow_rate=self.rules.borrow_rate or 0.0,
            closing_sale=self.rules.closing_sale,
            later=self.later,
        )

    def best_possible(self, choose: Callable[["Planner"], sw.Decision]) -> sw.Decision:
        """`choose`, except that a simulation goes on where liabilities leave it no solution."""
        try:
            try:
                return choose(self)
            except sw.SolveError as error:
                return self._least_unpaid(error)
        except sw.SolveError as error:
            if self.now.explain or not (error.infeasible and self.rules.bounds and self._owed):
                raise
        sw.warn("What was owed could not be raised within the bounds in money, so they gave way.")
        return replace(self, rules=replace(self.rules, bounds=())).best_possible(choose)

    def _least_unpaid(self, error: sw.SolveError) -> sw.Decision:
        """What to do when a model has no solution; `error` stands unless liabilities are why."""
        setting = Setting(self.tree, self.rules, self.later)
        if isinstance(error, sw.Infeasible) or not (setting.payable > 0).any():
            raise error
        best = sw.optimise(self.now, least_unpaid, setting=setting, loan=self.share(self._owed))
        unpaid = best.values["unpaid"][0]
        if unpaid.max() < DUST:
            raise error
        if self.now.explain:
            loan = ", or use alm with a borrow_rate" if self.rules.borrow_rate is None else ""
            raise sw.InputError(
                f"liabilities: {self._unmet(unpaid * self.wealth)} Raise wealth or lower the "
                f"liabilities{loan}."
            )
        sw.warn(
            "No plan met the liabilities in every scenario of the tree, so the one that leaves "
            "least unpaid was followed."
        )
        return sw.Decision(best.weights)

    def _unmet(self, unpaid: sw.Array) -> str:
        """Names a node that even foresight could not pay for; failing that, the worst one."""
        tree, names = self.tree, node_names(self.tree)
        due = np.r_[self.now.due, tree.liability[1:]]
        best, most = (
            np.maximum(tree.returns.max(axis=1), tree.cash),
            np.full(len(tree), self.wealth),
        )
        for nodes in tree.levels[1:]:
            most[nodes] = best[nodes] * (most - due)[tree.parent[nodes]]
        if self.rules.borrow_rate is None and (most < due).any():
            node = int(np.argmax(most < due))
            return (
                f"the {due[node]:g} due at node '{names[node]}' (period {tree.level[node]}) cannot "
                f"be met: no plan arrives there with more than {most[node]:.6g}."
            )
        node = int(unpaid.argmax())
        later = self.rules.positive and self.later > 0
        return (
            f"no plan meets them all{', those after the tree included' * later}. The one that "
            f"leaves least unpaid is {unpaid[node]:.4g} short at node '{names[node]}' "
            f"(period {tree.level[node]})."
        )

    @property
    def _owed(self) -> float:
        """Today's debt and today's liability."""
        return float(max(self.now.weights.sum() - 1 - 1e-12, 0.0) * self.wealth + self.now.due[0])


def decide(
    now: sw.Situation, rules: Rules, choose: Callable[[Planner], sw.Decision]
) -> sw.Decision:
    """`choose` for each distinct path of `now`. They share the tree, and its compiled models."""
    tree = now.tree
    sw.warn(
        "The tree ends before the last liabilities. They are discounted at the riskless rate and "
        "taken off final wealth. Give tree.branching an entry for each period to plan for them.",
        times=int(now.period == 0 and now.liabilities[tree.depth :].any()),
    )

    def one(path: sw.Situation, row: int) -> sw.Decision:
        try:
            return Planner(path, tree, rules).best_possible(choose)
        except sw.SolveError as error:
            error.row = row
            raise

    if len(now.paths) == 1:
        return one(now, 0)
    states = np.column_stack([now.weights, now.wealth, now.due])
    _, firsts, equal = np.unique(states, axis=0, return_index=True, return_inverse=True)
    weights = [one(now.only([row]), row).weights[0] for row in firsts]
    return sw.Decision(np.array(weights)[equal.ravel()])
