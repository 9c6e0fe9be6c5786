"""Liabilities that may go unpaid: at a price, and with a bound on the chance (Can and Bajram)."""

from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import lazy_loader
import numpy as np
import scipy.sparse as sp

import stagewise as sw
from stagewise_plugins.strategies.tree.plan import TreePlan
from stagewise_plugins.strategies.tree.planner import Planner
from stagewise_plugins.strategies.tree.rules import Model, Setting, on_tree

cp = lazy_loader.load("cvxpy")

# Bounds are searched in steps of one in so many; and an amount under this share of wealth is paid.
_STEPS, _PAID = 1000, 1e-6


@dataclass(frozen=True)
class Unmet:
    penalty: float
    """The disutility of a unit that is not paid when due."""
    max_prob: float | None

    def solve(self, planner: Planner, aim: Model, steepest: float, **data: Any) -> TreePlan:
        """A unit of wealth at a leaf adds at most `steepest` to the objective of `aim`."""
        now, tree = planner.now, planner.tree
        if not planner.setting.payable.any():
            return planner.solve(aim, **data)
        buy, sell = (float(rates.max()) for rates in now.cost.rates(np.array([now.first_wealth])))
        saved = (1 + buy) / max(1 - sell, 0.1)
        prices = tree.reach.clip(_PAID) * self._prices(planner.setting, steepest, saved)
        data |= {"prices": sw.PerPath(prices[None]), "saved": Fraction(saved)}

        def within(bound: float | None) -> TreePlan:
            tail = None if bound is None else planner.each(bound)
            return planner.solve(aim, _on_tree, by_shape=tail is None, tail=tail, **data)

        try:
            plan = within(self.max_prob)
        except sw.SolveError as error:
            if self.max_prob is None or not error.infeasible:
                raise
            plan = self._loosened(now, within)
        assert plan.let_off is not None
        withheld = np.minimum(plan.let_off, plan.wealth) * (tree.reach > 0)
        sw.warn(
            "Its plan leaves a later liability unpaid although wealth is left, which a run never "
            "does. The limits or costs make that payment hard to raise. Raise unmet_penalty.",
            times=int(withheld.max() > 10 * _PAID * planner.wealth),
        )
        return plan

    def figures(self, plan: TreePlan) -> dict[str, float]:
        """Of the liabilities in the tree."""
        tree = plan.tree
        missed = np.zeros(len(tree)) if plan.let_off is None else plan.let_off.clip(0)
        met = tree.compound(1.0 * (missed < _PAID * plan.now.wealth[0]))[tree.inner :]
        return {"expected_unpaid": float(tree.reach @ missed), "unmet_prob": plan.expect(1 - met)}

    def warn_of_later(self, now: sw.Situation, penalty: float) -> None:
        """For a short tree, after which an unpaid unit costs `penalty`."""
        depth = now.tree.depth
        if (now.liabilities[depth:] > 0).any():
            sw.warn(
                f"max_unmet_prob covers only the liabilities of the tree's {depth} periods. To "
                "make it less likely that later ones are missed, raise penalty.",
                times=int(self.max_prob is not None),
            )
            sw.warn(
                f"With a goal above 0, unmet_penalty covers only the tree's {depth} periods. A "
                "unit that is unpaid later costs penalty.",
                times=int(penalty < self.penalty),
            )

    def _prices(self, setting: Setting, steepest: float, saved: float) -> sw.Array:
        """`(nodes,)`: the penalty, or more where a unit that was held back and invested could be
        worth more than that. It would have `saved` a factor in costs too."""
        tree = setting.tree
        prices = np.full(len(tree), 1.0001 * max(self.penalty, steepest))
        gross = np.c_[tree.returns, tree.cash]
        for above, nodes in zip(tree.levels[-2::-1], tree.levels[:0:-1], strict=True):
            worth = np.zeros((len(tree), gross.shape[1]))
            np.add.at(worth, tree.parent[nodes], (gross.T * tree.probability * prices).T[nodes])
            best, cash = worth[above].max(axis=1), worth[above, -1]
            if setting.leverage is not None:
                best = cash + setting.leverage * np.abs(worth[above] - cash[:, None]).max(axis=1)
            prices[above] = np.maximum(prices[above], 1.0001 * saved * best)
        return prices

    def _loosened(self, now: sw.Situation, within: Callable[[float | None], TreePlan]) -> TreePlan:
        """The plan with the least bound that can be met."""
        assert self.max_prob is not None
        plan, low, high = within(None), int(self.max_prob * _STEPS), _STEPS
        while high - low > 1:
            middle = (low + high) // 2
            try:
                plan, high = within(middle / _STEPS), middle
            except sw.SolveError:
                low = middle
        cause = f"max_unmet_prob={self.max_prob:g} cannot be met by its stand-in, a bound on CVaR"
        least = f"{high / _STEPS:g} can" if high < _STEPS else "nor can any other below 1"
        remedy = "Raise it to that" if high < _STEPS else "Give unmet_penalty in its place"
        sw.require(
            not now.explain, f"{cause}; {least}. {remedy}, raise wealth or lower the liabilities."
        )
        sw.warn(
            f"{cause}{f'; {least}' * (now.period == 0)}. The least bound that could be met, if "
            "any, was followed."
        )
        return plan


def _along(tree: sw.Tree, growth: sw.Array) -> sp.csr_array:
    """Sums amounts by node from the root down, each grown by `growth` at the nodes after it."""
    size = len(tree)
    step = sp.csr_array((growth[1:], (np.arange(1, size), tree.parent[1:])), shape=(size, size))
    total = power = sp.eye_array(size, format="csr")
    for _ in range(tree.depth):
        total = total + (power := step @ power)
    return total


def _on_tree(
    book: sw.Book,
    setting: Setting,
    aim: Model,
    prices: sw.Expression,
    saved: Fraction,
    tail: sw.Expression,
    **data: Any,
) -> sw.Expression:
    tree, payable = setting.tree, setting.payable
    unpaid, inflow = cp.Variable(len(tree), nonneg=True), tree.liability < 0
    # Arrears stay owed, and are paid out of the next money that comes in.
    arrears = _along(tree, 1.0 * ~inflow) @ unpaid
    let_off = unpaid - cp.multiply(inflow, arrears[tree.parent.clip(0)])
    book.require(let_off <= book.money(payable))

    def bounded(book: sw.Book, tree: sw.Tree, policy: sw.Policy, **data: Any) -> sw.Expression:
        book.require(policy.final >= 0)
        if tail is not None:
            # With the costs that a default saves, and more interest than any plan earns, so that
            # it never eases the bound.
            costs = np.where(tree.level < tree.depth, float(saved), 1.0)
            owed = _along(tree, setting.best_growth * float(saved)) @ cp.multiply(costs, let_off)
            _bound(book, tree, owed - cp.hstack([policy.trade.wealth, policy.final]), payable, tail)
        return cp.Maximize(aim(book, tree, policy, **data).expr - prices @ unpaid)

    return on_tree(book, setting, bounded, let_off=let_off, **data)


def _bound(
    book: sw.Book, tree: sw.Tree, deficit: sw.Expression, payable: sw.Array, tail: sw.Expression
) -> None:
    """The worst `deficit` of a scenario averages at most 0 over the worst `tail` of them. So it is
    above 0 with at most that chance."""
    count = len(tree) - tree.inner
    edge, beyond = cp.Variable(), cp.Variable(count, nonneg=True)
    nodes = np.arange(tree.inner, len(tree))
    for _ in range(tree.depth):
        if len(liable := np.flatnonzero(payable[nodes])):
            book.require(beyond[liable] >= deficit[nodes[liable]] - edge)
        nodes = tree.parent[nodes]
    book.require(tail * edge + tree.reach[tree.inner :] @ beyond <= 0)
