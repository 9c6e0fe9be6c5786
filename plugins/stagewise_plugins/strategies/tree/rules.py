"""The rules of trading that every tree model is solved under."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import lazy_loader
import numpy as np

import stagewise as sw
from stagewise_plugins.strategies.tree.plan import DUST

cp = lazy_loader.load("cvxpy")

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
    sees_end: bool = False
    """Whether the objective itself accounts for the liabilities after the leaves."""


@dataclass(frozen=True)
class Setting:
    """All that is built into a compiled model."""

    tree: sw.Tree
    rules: Rules
    later: float
    """What the leaves must set aside."""
    leverage: float | None = None
    """A sum of absolute weights that no node can pass; None without shorts and loans."""

    @property
    def best_growth(self) -> sw.Array:
        """`(nodes,)`, a gross return on the way to each node that no allowed portfolio beats."""
        tree = self.tree
        if self.leverage is None:
            return np.asarray(np.maximum(tree.returns.max(axis=1), tree.cash))
        excess = np.abs(tree.returns - tree.cash[:, None]).max(axis=1)
        return np.asarray(tree.cash + self.leverage * excess)

    @property
    def payable(self) -> sw.Array:
        """`(nodes,)`, the liabilities that can stand in a plan's way."""
        due = np.r_[0.0, self.tree.liability[1:].clip(0)]
        due[self.tree.inner :] += max(self.later, 0.0) * self.rules.positive
        return np.asarray(due)

    def policy(
        self,
        book: sw.Book,
        loan: sw.Expression,
        unpaid: sw.Expression = None,
        lost: sw.Expression = 0.0,
    ) -> sw.Policy:
        """`unpaid`, `(nodes,)`, is let off what each node owes. Shorts and loans may have `lost` so
        much more than all wealth on the way to each node below the root."""
        tree, rules = self.tree, self.rules
        policy = book.trade_on(
            tree,
            rules.borrow_rate,
            invested=rules.invested,
            linear=rules.linear,
            unpaid=None if unpaid is None else unpaid[: tree.inner],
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
        if book.geared:
            # The ledger closes out a path that has lost everything, whatever is about to come in.
            book.require(policy.arrival + lost >= 0)
        if not rules.closing_sale:
            return policy

        def at_leaves(amounts: sw.Expression) -> sw.Expression:
            return cp.multiply(tree.returns[leaves], amounts[tree.parent[leaves]])

        held = trade.holdings
        sides = (cp.neg(held), cp.pos(held)) if book.shorts else (np.zeros(held.shape), held)
        return replace(policy, final=policy.final - book.cost(*map(at_leaves, sides)))


def on_tree(
    book: sw.Book,
    setting: Setting,
    aim: Model,
    loan: sw.Expression,
    later: sw.Expression,
    let_off: sw.Expression = None,
    **data: Any,
) -> sw.Expression:
    """`let_off`, `(nodes,)`, is what each node need not pay. The leaves set `later` aside."""
    tree, policy = setting.tree, setting.policy(book, loan, let_off)
    trade = policy.trade
    if let_off is not None:
        policy = replace(policy, final=policy.final + let_off[tree.inner :])
        book.report(let_off=let_off)
    if setting.rules.borrow_rate is None and (tree.liability[tree.inner :] > 0).any():
        book.require(policy.final >= 0)
    book.report(holdings=trade.holdings, cash=trade.cash + trade.carry)
    book.report(carry=trade.carry, debt=trade.debt)
    return aim(book, tree, replace(policy, final=policy.final - later), **data)


def least_unpaid(book: sw.Book, setting: Setting, loan: sw.Expression) -> sw.Expression:
    tree, rules, inner = setting.tree, setting.rules, setting.tree.inner
    unpaid, margin = cp.Variable(len(tree), nonneg=True), _MARGIN * (setting.payable > 0)
    final = setting.policy(book, loan, unpaid - margin, (unpaid - margin)[1:]).final
    final += unpaid[inner:] - margin[inner:]
    # What shorts and loans lose beyond all wealth goes unpaid too.
    capped = slice(1 if book.geared else inner)
    book.require(unpaid[capped] <= book.money(setting.payable[capped]) + margin[capped])
    if rules.borrow_rate is None:
        book.require(final >= 0)
    if rules.positive:
        book.require(final >= book.money(setting.later))
    book.report(unpaid=unpaid)
    # Discounted faster than money can grow, so that it never pays to default while able to pay.
    best = setting.best_growth.clip(1 + (rules.borrow_rate or 0.0))
    growth = np.cumprod([1.001 * best[nodes].max() for nodes in tree.levels])
    return cp.Minimize((tree.reach.clip(DUST) / growth[tree.level]) @ unpaid)
