"""What the tree strategies share: the rules of trading, liabilities, and the tree's end."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

import stagewise as sw
from stagewise_plugins.strategies._tree_plan import DUST, TreePlan, node_names

Model = Callable[..., sw.Expression]
"""`model(book, tree, policy, **data)` returns a CVXPY objective."""

# A liability that is met with less than this share of wealth to spare is not safely met.
_MARGIN = 1e-6


@dataclass(frozen=True)
class Rules:
    """How a model may trade, beyond the run's constraints."""

    invested: bool = False
    linear: bool = False
    borrow_rate: float | None = None
    """Per period."""
    closing_sale: bool = False
    positive: bool = False
    """Whether the objective needs final wealth above 0."""
    bounds: tuple[tuple[str, tuple[float, ...]], ...] = ()
    """Amounts of money by asset, under `min_holding`, `max_holding`, `max_buy` or `max_sell`."""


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
    def growth(self) -> float:
        """The gross return on cash in the tree's last period, taken to last beyond it."""
        leaves = self.tree.levels[-1]
        return float(self.tree.reach[leaves] @ self.tree.cash[leaves])

    @cached_property
    def later(self) -> float:
        """The value, at the leaves, of the liabilities that are scheduled after them."""
        due = self.now.liabilities[self.tree.depth :]
        return float(due @ self.growth ** -np.arange(1.0, len(due) + 1))

    def share(self, money: float) -> sw.PerPath:
        """An amount of money as a parameter, in the models' unit: today's wealth."""
        return sw.PerPath(np.array([money / self.wealth]))

    def solve(self, model: Model, **data: Any) -> TreePlan:
        """The best plan; after wash trades, the best one with the side of each trade fixed."""
        plan, washed = self.relaxed(model, **data)
        return self.relaxed(model, plan.purchases(), **data)[0] if washed else plan

    def relaxed(
        self, model: Model, buying: sw.Array | None = None, **data: Any
    ) -> tuple[TreePlan, bool]:
        """The convex problem's optimum, and whether it pays to buy and sell one asset at once."""
        setting = _Setting(
            self.tree, self.rules, self.later, None if buying is None else _Sides(buying)
        )
        solution = sw.optimise(
            self.now, _on_tree, setting=setting, aim=model, loan=self._loan(), **data
        )
        assert solution.objective is not None
        found = {name: value[0] for name, value in solution.values.items()}
        plan = TreePlan(
            self.now,
            self.tree,
            solution.weights,
            float(solution.objective[0]),
            *(np.maximum(found[name], 0) * self.wealth for name in ("holdings", "cash", "debt")),
            borrow_rate=self.rules.borrow_rate or 0.0,
            closing_sale=self.rules.closing_sale,
            later=self.later,
        )
        if "buy" not in found:
            return plan, False
        round_trip = np.add(*self.now.cost.rates(self.now.wealth))[0]
        return plan, bool((np.minimum(found["buy"], found["sell"]) @ round_trip).max() > DUST / 100)

    def least_unpaid(self, error: sw.SolveError) -> sw.Decision:
        """What to do when a model has no solution; `error` stands unless liabilities are why."""
        setting = _Setting(self.tree, self.rules, self.later)
        if not (setting.payable > 0).any():
            raise error
        best = sw.optimise(self.now, _least_unpaid, setting=setting, loan=self._loan())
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

    def _loan(self) -> sw.PerPath:
        """The most that the root may owe: today's debt and today's liability."""
        debt = max(self.now.weights.sum() - 1, 0.0) * self.wealth
        return self.share(debt + self.now.due[0])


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
        planner = Planner(path, tree, rules)
        try:
            try:
                return choose(planner)
            except sw.SolveError as error:
                return planner.least_unpaid(error)
        except sw.SolveError as error:
            error.row = row
            raise

    if len(now.paths) == 1:
        return one(now, 0)
    states = np.column_stack([now.weights, now.wealth, now.due])
    _, firsts, equal = np.unique(states, axis=0, return_index=True, return_inverse=True)
    weights = [one(_only(now, row), row).weights[0] for row in firsts]
    return sw.Decision(np.array(weights)[equal.ravel()])


def _only(now: sw.Situation, row: int) -> sw.Situation:
    at = [row]
    return replace(
        now, paths=now.paths[at], weights=now.weights[at], wealth=now.wealth[at], due=now.due[at]
    )


@dataclass(frozen=True, eq=False)
class _Sides:
    buying: sw.Array


@dataclass(frozen=True)
class _Setting:
    """All that is built into a compiled model."""

    tree: sw.Tree
    rules: Rules
    later: float
    sides: _Sides | None = None

    @property
    def payable(self) -> sw.Array:
        """`(nodes,)`, the liabilities that can stand in a plan's way."""
        due = np.r_[0.0, self.tree.liability[1:].clip(0)]
        due[self.tree.inner :] += max(self.later, 0.0) * self.rules.positive
        return np.asarray(due)

    def policy(self, book: sw.Book, loan: sw.Expression, unpaid: sw.Expression = None) -> sw.Policy:
        tree, rules = self.tree, self.rules
        policy = book.trade_on(
            tree,
            rules.borrow_rate,
            invested=rules.invested,
            linear=rules.linear,
            buying=None if self.sides is None else self.sides.buying,
            unpaid=unpaid,
        )
        trade, inside, leaves = policy.trade, slice(1, tree.inner), tree.levels[-1]
        if rules.borrow_rate is not None:
            book.require(trade.debt[0] <= loan)
        if rules.borrow_rate is not None and tree.inner > 1:
            rolled = (1 + rules.borrow_rate) * trade.debt[tree.parent[inside]]
            book.require(trade.debt[inside] <= rolled + book.money(self.payable[inside]))
        amounts = {"holding": trade.holdings, "buy": trade.buy, "sell": trade.sell}
        for key, by_asset in rules.bounds:
            side, name = key.split("_")
            bounded = np.flatnonzero(np.isfinite(by_asset))
            amount = amounts[name][:, bounded]
            bound = book.money(np.broadcast_to(np.array(by_asset)[bounded], amount.shape))
            book.require(amount >= bound if side == "min" else amount <= bound)
        if not rules.closing_sale:
            return policy
        sold = cp.multiply(tree.returns[leaves], trade.holdings[tree.parent[leaves]])
        return replace(policy, final=policy.final - book.cost(np.zeros(sold.shape), sold))


def _on_tree(
    book: sw.Book, setting: _Setting, aim: Model, loan: sw.Expression, **data: Any
) -> sw.Expression:
    tree, policy = setting.tree, setting.policy(book, loan)
    trade = policy.trade
    if setting.rules.borrow_rate is None and (tree.liability[tree.inner :] > 0).any():
        book.require(policy.final >= 0)
    book.report(holdings=trade.holdings, cash=trade.cash, debt=trade.debt)
    if setting.sides is None and not trade.cost.is_constant():
        book.report(buy=trade.buy, sell=trade.sell)
    return aim(book, tree, replace(policy, final=policy.final - book.money(setting.later)), **data)


def _least_unpaid(book: sw.Book, setting: _Setting, loan: sw.Expression) -> sw.Expression:
    tree, rules, inner = setting.tree, setting.rules, setting.tree.inner
    unpaid, margin = cp.Variable(len(tree), nonneg=True), _MARGIN * (setting.payable > 0)
    final = setting.policy(book, loan, unpaid[:inner] - margin[:inner]).final
    final += unpaid[inner:] - margin[inner:]
    book.require(unpaid[:inner] <= book.money(setting.payable[:inner]) + margin[:inner])
    if rules.borrow_rate is None:
        book.require(final >= 0)
    if rules.positive:
        book.require(final >= book.money(setting.later))
    book.report(unpaid=unpaid)
    # Discounted faster than money can grow, so that it never pays to default while able to pay.
    best = np.maximum(tree.returns.max(axis=1), tree.cash).clip(1 + (rules.borrow_rate or 0.0))
    growth = np.cumprod([1.001 * best[nodes].max() for nodes in tree.levels])
    return cp.Minimize((tree.reach.clip(DUST) / growth[tree.level]) @ unpaid)
