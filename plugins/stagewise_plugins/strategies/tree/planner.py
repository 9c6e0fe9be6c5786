"""Solves a tree model for each path, whatever the liabilities."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

import stagewise as sw
from stagewise_plugins.strategies.tree.plan import DUST, TreePlan
from stagewise_plugins.strategies.tree.rules import Model, Rules, Setting, least_unpaid, on_tree


@dataclass(frozen=True, eq=False)
class Planner:
    """Solves models for one path; or, with `weights`, for several at once."""

    now: sw.Situation
    tree: sw.Tree
    rules: Rules
    floor: float | None = None
    """The least wealth that the leaves need, if that is not `later`."""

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

    @cached_property
    def setting(self) -> Setting:
        later = self.later if self.floor is None else self.floor
        if not self.now.constraints.geared:
            return Setting(self.tree, self.rules, later)
        leverage = max(_leverage(self.now, ahead) for ahead in range(self.tree.depth))
        return Setting(self.tree, self.rules, later, leverage)

    def share(self, money: float | sw.Array) -> sw.PerPath:
        """An amount of money as a parameter, in the models' unit: today's wealth."""
        return sw.PerPath(money / self.now.wealth)

    def each(self, number: float) -> sw.PerPath:
        """A number as a parameter, so that a frontier is compiled once."""
        return sw.PerPath(np.full(len(self.now.paths), float(number)))

    def weights(self, model: Model, **data: Any) -> sw.Weights:
        """Today's for every path, and NaN where the model has no solution."""
        solution = self.optimum(model, strict=False, **data)
        assert solution.objective is not None
        return np.where(np.isnan(solution.objective)[:, None], np.nan, solution.weights)

    def optimum(
        self, model: Model, within: Model = on_tree, by_shape: bool = True, **data: Any
    ) -> sw.Solution:
        """`within` wraps the model in the rules of trading. Unless `by_shape`, it may read the
        tree's returns as numbers, and is compiled for each tree."""
        setting = self.setting
        data |= {"tree": sw.ByShape(self.tree) if by_shape else self.tree, "within": within}
        data |= {"terms": (setting.rules, 0.0, setting.leverage), "aim": model}
        # What is owed after the leaves changes with each decision, so it is data.
        data["later"] = self.share(0.0 if self.rules.sees_end else setting.later)
        return sw.optimise(self.now, _in_setting, loan=self.share(self._owed), **data)

    def solve(self, model: Model, within: Model = on_tree, **data: Any) -> TreePlan:
        limits, solution = self.now.constraints, self.optimum(model, within, **data)
        assert solution.objective is not None
        signed = {"holdings": limits.shorts, "cash": limits.geared, "carry": False, "debt": False}
        found = {key: value[0] * self.wealth for key, value in solution.values.items()}
        return TreePlan(
            self.now,
            self.tree,
            solution.weights,
            float(solution.objective[0]),
            **{key: found[key] if sign else found[key].clip(0) for key, sign in signed.items()},
            borrow_rate=self.rules.borrow_rate or 0.0,
            closing_sale=self.rules.closing_sale,
            later=self.later,
            let_off=found.get("let_off"),
        )

    def best_possible(self, choose: Callable[["Planner"], sw.Decision]) -> sw.Decision:
        """`choose`, except that a simulation goes on where liabilities leave it no solution."""
        try:
            try:
                return choose(self)
            except sw.SolveError as error:
                return self._least_unpaid(error)
        except sw.SolveError as error:
            if self.now.explain or not (error.infeasible and self.rules.bounds and self._owed[0]):
                raise
        sw.warn("What was owed could not be raised within the bounds in money, so they gave way.")
        return replace(self, rules=replace(self.rules, bounds=())).best_possible(choose)

    def _least_unpaid(self, error: sw.SolveError) -> sw.Decision:
        """What to do when a model has no solution; `error` stands unless debts are why."""
        setting, limits = self.setting, self.now.constraints
        liable = (setting.payable > 0).any()
        if isinstance(error, sw.Infeasible) or not (liable or limits.geared):
            raise error
        best = sw.optimise(self.now, least_unpaid, setting=setting, loan=self.share(self._owed))
        unpaid = best.values["unpaid"][0]
        if unpaid.max() < DUST:
            raise error
        if limits.geared and (unpaid * (setting.payable > 0)).max() < DUST:
            self._report_ruin(int(unpaid.argmax()))
            return sw.Decision(best.weights)
        if self.now.explain:
            may_borrow = self.rules.borrow_rate is None and "min_cash" not in limits.ceilings
            ways = ["an unmet_penalty"] * (not self.rules.positive) + ["a borrow_rate"] * may_borrow
            loan = f", or use alm with {' or '.join(ways)}" * bool(ways)
            raise sw.InputError(
                f"liabilities: {self._unmet(unpaid * self.wealth)} Raise wealth or lower the "
                f"liabilities{loan}."
            )
        sw.warn(
            "No plan met the liabilities in every scenario of the tree, so the one that leaves "
            "least unpaid was followed."
        )
        return sw.Decision(best.weights)

    def _report_ruin(self, node: int) -> None:
        sw.require(
            not self.now.explain,
            "the shorts or loans that it must hold lose more than all its wealth at node "
            f"'{self.tree.labels[node]}' (period {self.tree.level[node]}). Loosen what forces "
            "them: constraints.max_cash or max_weight below 0, a floor, or a limit on trades.",
        )
        sw.warn(
            "Every plan lost more than all its wealth in some scenario of the tree, so the one "
            "that leaves least unpaid was followed."
        )

    def _unmet(self, unpaid: sw.Array) -> str:
        """Names a node that even foresight could not pay for; failing that, the worst one."""
        tree, names = self.tree, self.tree.labels
        due = np.r_[self.now.due, tree.liability[1:]]
        best, most = self.setting.best_growth, np.full(len(tree), self.wealth)
        for nodes in tree.levels[1:]:
            most[nodes] = best[nodes] * (most - due)[tree.parent[nodes]]
        if self.rules.borrow_rate is None and (most < due).any():
            node = int(np.argmax(most < due))
            return (
                f"the {due[node]:g} due at node '{names[node]}' (period {tree.level[node]}) cannot "
                f"be met: no plan arrives there with more than {most[node]:.6g}."
            )
        node = int(unpaid.argmax())
        later = self.rules.positive and self.setting.later > 0
        return (
            f"no plan meets them all{', those after the tree included' * later}. The one that "
            f"leaves least unpaid is {unpaid[node]:.4g} short at node '{names[node]}' "
            f"(period {tree.level[node]})."
        )

    @property
    def _owed(self) -> sw.Array:
        """Today's liability, and today's debt unless the constraints allow for one."""
        now = self.now
        debt = 0.0 if now.constraints.geared else (now.weights.sum(axis=1) - 1 - 1e-12).clip(0)
        return np.asarray(debt * now.wealth + now.due)


def _in_setting(
    book: sw.Book, within: Model, tree: sw.Tree, terms: tuple[Any, ...], **data: Any
) -> sw.Expression:
    return within(book, Setting(tree, *terms), **data)


def _leverage(now: sw.Situation, ahead: int) -> float:
    """A bound on the sum of absolute weights, so many periods from now."""
    limits = now.constraints.ahead(ahead)
    shorts = -limits.min_weight.clip(max=0).sum()
    most = min(limits.max_weight.clip(0).sum(), 1 - limits.min_cash + shorts) + shorts
    return float(most if limits.max_leverage is None else min(most, limits.max_leverage))


def decide(
    now: sw.Situation,
    rules: Rules,
    choose: Callable[[Planner], sw.Decision],
    together: Callable[[Planner], sw.Weights] | None = None,
) -> sw.Decision:
    """`choose` for each distinct path of `now`. They share the tree, and its compiled models.
    `together` is a quicker way to the same weights, and leaves NaN for `choose` to fill in."""
    tree = now.tree
    if now.constraints.geared:
        _warn_of_arbitrage(now, rules)

    def one(path: sw.Situation, row: int) -> sw.Decision:
        try:
            return Planner(path, tree, rules).best_possible(choose)
        except sw.SolveError as error:
            error.row = row
            raise

    if len(now.paths) == 1:
        return one(now, 0)
    weights = np.full(now.weights.shape, np.nan)
    # The first plan, and any with shorts or loans, is looked at in full for what to warn of.
    if together is not None and now.period and not now.constraints.geared:
        weights = together(Planner(now, tree, rules))
    rows = np.flatnonzero(np.isnan(weights).any(axis=1))
    states = np.column_stack([now.weights, now.wealth, now.due])[rows]
    _, firsts, equal = np.unique(states, axis=0, return_index=True, return_inverse=True)
    for group, row in enumerate(rows[firsts]):
        weights[rows[equal.ravel() == group]] = one(now.only([row]), row).weights[0]
    return sw.Decision(weights)


def ends_early(now: sw.Situation) -> bool:
    return now.tree.depth < now.periods_left


def warn_of_myopia(now: sw.Situation) -> None:
    """For a model that is not an expected utility, so that no value can stand in for the rest."""
    if now.period == 0 and ends_early(now):
        depth = now.tree.depth
        sw.warn(
            f"The tree covers {depth} of the run's {now.periods_left} periods, and this model "
            "looks no further: its objective and figures are of wealth at the leaves."
            + " It does not plan for later liabilities, which are only taken off expected_wealth, "
            "at the riskless rate."
            * bool(now.liabilities[depth:].any())
            + " alm and tree_downside plan to the run's end."
        )


def _warn_of_arbitrage(now: sw.Situation, rules: Rules) -> None:
    """A limit on leverage keeps such a plan finite, and so makes it look like any other."""
    limits = now.constraints.invested if rules.invested else now.constraints
    coming = [limits.ahead(periods) for periods in range(now.tree.depth)]
    with_cash = any(then.min_cash < then.max_cash for then in coming)
    shortable = np.any([then.min_weight < 0 for then in coming], axis=0)
    sw.warn(
        "The tree admits arbitrage before costs, which the shorts or loans that are allowed can "
        "exploit. The plan may then take all the leverage it can for a gain that only the tree "
        "has, and its weights and figures mean little. In tree.branching, give every node several "
        "times as many children as there are assets, and use fewer entries if that is too large.",
        int(len(sw.arbitrage_nodes(now.tree, with_cash, shortable)) > 0),
    )
