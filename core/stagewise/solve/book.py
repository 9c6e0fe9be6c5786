"""The vocabulary that a model is written in: today's position, and the rules of trading."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, TypeAlias

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from stagewise.model.arrays import Array
from stagewise.model.situation import Situation
from stagewise.model.tree import Tree

Expression: TypeAlias = Any
"""A CVXPY expression, constraint or objective."""


@dataclass(frozen=True)
class Trade:
    """A position after trading, and how it was reached. A tree's has a row per inner node."""

    holdings: Expression
    cash: Expression
    buy: Expression
    """With no cost and no limit on trades, `buy` and `sell` are convex, not affine."""
    sell: Expression
    cost: Expression
    wealth: Expression
    """Holdings plus cash, less debt."""
    debt: Expression


@dataclass(frozen=True)
class Policy:
    """Trades all over a tree."""

    trade: Trade
    arrival: Expression
    """`(nodes - 1,)`, wealth on reaching each node below the root, before its liability."""
    final: Expression
    """`(leaves,)`, wealth at each leaf, after its liability."""


class Book:
    """Collects a model's constraints and outputs. Amounts are shares of today's wealth.

    A book shows nothing that changes between decisions except as a parameter, so one compiled
    model can serve every path and period.
    """

    def __init__(self, now: Situation) -> None:
        self.assets = now.assets
        self._tariff, self._limits = now.cost, now.constraints
        self._constraints: list[Expression] = []
        self._outputs: dict[str, Expression] = {}
        self._state: list[tuple[Expression, Callable[[Situation], Array]]] = []

    @cached_property
    def holdings(self) -> Expression:
        """`(assets,)`, before trading."""
        return self._by_path((len(self.assets),), lambda now: now.weights, nonneg=True)

    @cached_property
    def cash(self) -> Expression:
        """Before trading, less the liability due now. It can be negative."""
        return self._by_path((), lambda now: 1 - now.weights.sum(axis=1) - now.due / now.wealth)

    def money(self, amount: float | Array) -> Expression:
        """An amount of money as a share of today's wealth."""
        return amount * self._per_wealth if np.any(amount) else np.zeros(np.shape(amount))

    @cached_property
    def rates(self) -> tuple[Expression, Expression]:
        """Buy and sell rates `(assets,)`, for a model that must stay linear."""
        return self._cost_data(self._tariff.rates)

    def cost(self, buy: Expression, sell: Expression) -> Expression:
        """The configured cost of purchases and sales `(..., assets)`, summed over assets."""
        tariff, (buying, selling) = self._tariff, self._coefficients
        return tariff.express(buy, buying) + tariff.express(sell, selling)

    def variance(self, holdings: Expression, cov: Expression) -> Expression:
        """`holdings' cov holdings`, in the form that stays compiled when `cov` changes."""
        return cp.quad_form(holdings, cp.psd_wrap(cov))

    def require(self, *constraints: Expression) -> None:
        self._constraints += constraints

    def report(self, **outputs: Expression) -> None:
        """Have the values of affine expressions returned in `Solution.values`."""
        self._outputs |= {name: cp.Expression.cast_to_const(e) for name, e in outputs.items()}

    def carry_out(self, holdings: Expression, wealth: Expression) -> None:
        """Name today's position after trading. The first trade in a book does so by itself."""
        if "_holdings" not in self._outputs:
            self.report(_holdings=holdings, _wealth=wealth)

    def trade(self, holdings: Expression = None, cash: Expression = None) -> Trade:
        """One rebalancing, at the configured cost and within the constraints.

        It starts from today's position, or from the one given.
        """
        if holdings is None:
            holdings, cash = self.holdings, self.cash
        after = cp.Variable(len(self.assets), nonneg=True)
        trade = self._rebalance(holdings, cash, after, self._cash_like(after), 0.0)
        self._outputs.setdefault("_holdings", trade.holdings)
        return trade

    def trade_on(
        self,
        tree: Tree,
        borrow_rate: float | None = None,
        *,
        invested: bool = False,
        linear: bool = False,
        buying: Array | None = None,
        unpaid: Expression = None,
    ) -> Policy:
        """A rebalancing at every inner node of `tree`, which raises that node's liability.

        With `borrow_rate` (per period), a node may take a loan, repaid at its children.
        `invested` holds no cash, whatever the constraints allow. `linear` charges `rates` in place
        of the configured cost. `buying`, `(inner, assets)`, is True where an asset can only be
        bought and False where it can only be sold. `unpaid`, `(inner,)`, is let off each liability.
        """
        inner = tree.inner
        after = cp.Variable((inner, len(self.assets)), nonneg=True)
        cash = cp.Constant(np.zeros(inner)) if invested else self._cash_like(after)
        debt = np.zeros(inner) if borrow_rate is None else cp.Variable(inner, nonneg=True)

        def account(nodes: slice) -> Expression:
            above = tree.parent[nodes]
            owed = (1 + (borrow_rate or 0.0)) * debt[above]
            return cp.multiply(tree.cash[nodes], cash[above]) - owed

        def wealth_at(nodes: slice) -> Expression:
            # CVXPY compiles one sparse product far sooner than a gather, a product and a sum.
            gross, width = tree.returns[nodes], len(self.assets)
            columns = tree.parent[nodes, None] * width + np.arange(width)
            entries = gross.ravel(), columns.ravel(), width * np.arange(len(gross) + 1)
            growth = sp.csr_array(entries, shape=(len(gross), after.size))
            return growth @ cp.vec(after, order="C") + account(nodes)

        before = cp.reshape(self.holdings, (1, -1), order="C")
        cash_before = cp.reshape(self.cash, (1,), order="C")
        if inner > 1:
            nodes = slice(1, inner)
            before = cp.vstack(
                [before, cp.multiply(tree.returns[nodes], after[tree.parent[nodes]])]
            )
            cash_before = cp.hstack(
                [cash_before, account(nodes) - self.money(tree.liability[nodes])]
            )
        if unpaid is not None:
            cash_before += unpaid
        trade = self._rebalance(before, cash_before, after, cash, debt, linear, buying)
        self.carry_out(after[0], trade.wealth[0])
        final = wealth_at(tree.levels[-1]) - self.money(tree.liability[inner:])
        return Policy(trade, wealth_at(slice(1, len(tree))), final)

    def limit(
        self, holdings: Expression, cash: Expression, traded: Expression, debt: Expression = 0.0
    ) -> None:
        """Apply the configured constraints to positions `(..., assets)` after trading.

        `traded` is the size of each trade. `trade` and `trade_on` call this; it is for models
        that keep their own accounts.
        """
        limits, axis = self._limits, holdings.ndim - 1

        @cache
        def total() -> Expression:
            # One variable for wealth keeps each limit's row sparse.
            wealth = cp.Variable(cash.shape)
            self.require(wealth == cp.sum(holdings, axis=axis) + cash - debt)
            return wealth

        def share(fractions: Array) -> Expression:
            return cp.outer(total(), fractions) if axis else total() * fractions

        if limits.min_weight.any():
            self.require(holdings >= share(limits.min_weight))
        if (limits.max_weight < 1).any():
            self.require(holdings <= share(limits.max_weight))
        if limits.max_cash < 1 and not cash.is_constant():
            self.require(cash <= limits.max_cash * total())
        if len(limits.members):
            grouped = holdings @ limits.members.T
            self.require(grouped >= share(limits.group_min), grouped <= share(limits.group_max))
        if limits.max_trade is not None:
            self.require(traded <= share(np.full(len(self.assets), limits.max_trade)))
        if limits.max_turnover is not None:
            self.require(cp.sum(traded, axis=axis) <= limits.max_turnover * total())

    def _cash_like(self, holdings: Expression) -> Expression:
        if self._limits.max_cash == 0:
            return cp.Constant(np.zeros(holdings.shape[:-1]))
        return cp.Variable(holdings.shape[:-1], nonneg=True)

    def _rebalance(
        self,
        before: Expression,
        cash_before: Expression,
        after: Expression,
        cash: Expression,
        debt: Expression,
        linear: bool = False,
        buying: Array | None = None,
    ) -> Trade:
        axis = after.ndim - 1
        wealth = cp.sum(after, axis=axis) + cash - debt
        limits = self._limits
        if buying is not None:
            change = after - before
            if not self._tariff.linear:  # its rates are parameters, and so are today's holdings
                change = cp.Variable(after.shape)
                self.require(change == after - before)
            buy, sell = cp.multiply(buying * 1.0, change), cp.multiply(buying - 1.0, change)
            self.require(buy + sell >= 0)
            spent = cp.sum(buy - sell, axis=axis)
        elif self._tariff.powers or limits.max_trade is not None or limits.max_turnover is not None:
            buy, sell = (cp.Variable(after.shape, nonneg=True) for _ in range(2))
            self.require(after == before + buy - sell)
            spent = cp.sum(buy - sell, axis=axis)
        else:
            buy, sell = cp.pos(after - before), cp.pos(before - after)
            spent = cp.sum(after - before, axis=axis)
        if not self._tariff.powers:
            cost = cp.Constant(np.zeros(cash.shape))
        else:
            cost = buy @ self.rates[0] + sell @ self.rates[1] if linear else self.cost(buy, sell)
        if not cost.is_affine():
            # Whatever the budget gives up counts as cost, so a model cannot drop cash unseen.
            least, cost = cost, cp.Variable(cash.shape)
            self.require(cost >= least)
        self.require(cash == cash_before - spent - cost + debt)
        self.limit(after, cash, buy + sell, debt)
        return Trade(after, cash, buy, sell, cost, wealth, debt)

    @cached_property
    def _per_wealth(self) -> Expression:
        return self._by_path((), lambda now: 1 / now.wealth, nonneg=True)

    @cached_property
    def _coefficients(self) -> tuple[Expression, Expression]:
        return self._cost_data(self._tariff.scaled)

    def _cost_data(
        self, read: Callable[[Array], tuple[Array, Array]]
    ) -> tuple[Expression, Expression]:
        buy, sell = (side[0] for side in read(np.ones(1)))
        if self._tariff.linear:
            return buy, sell
        return (
            self._by_path(buy.shape, lambda now: read(now.wealth)[0], nonneg=True),
            self._by_path(sell.shape, lambda now: read(now.wealth)[1], nonneg=True),
        )

    def _by_path(
        self, shape: tuple[int, ...], read: Callable[[Situation], Array], nonneg: bool = False
    ) -> Expression:
        parameter = cp.Parameter(shape, nonneg=nonneg)
        self._state.append((parameter, read))
        return parameter
