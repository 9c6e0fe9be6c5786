"""The vocabulary that a model is written in: today's position, and the rules of trading."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from stagewise.model.arrays import Array
from stagewise.model.constraints import TRADE_LIMITS
from stagewise.model.labels import by_asset
from stagewise.model.situation import Situation
from stagewise.model.tariff import Tariff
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


@dataclass(frozen=True)
class Priced:
    """A trade in a book that could burn wealth, by buying and selling at once."""

    curved: bool
    """Whether its cost is strictly convex, so that the budget can overstate it too."""
    reach: Array
    """The probability of each of its rows."""


class Book:
    """Collects a model's constraints and outputs. Amounts are shares of today's wealth.

    A book shows nothing that changes between decisions except as a parameter, so one compiled
    model can serve every path and period.
    """

    def __init__(
        self,
        now: Situation,
        widened: Sequence[tuple[str, Expression]] = (),
        free_later: bool = False,
        sides: Sequence[Sequence[Expression]] = (),
    ) -> None:
        """The core asks again with `widened` ceilings, or `free_later` of the limits on trades,
        if no plan is feasible; and with the `sides` of each trade fixed if one burns wealth."""
        self.assets, self._universe = now.assets, now.universe
        self._tariff, self._limits = now.cost, now.constraints
        self._widened, self._free_later, self._sides = dict(widened), free_later, sides
        self._constraints: list[Expression] = []
        self._outputs: dict[str, Expression] = {}
        self._state: list[tuple[Expression, Callable[[Situation], Array]]] = []
        self._priced: list[Priced] = []
        self._positions = 0
        self._invested = False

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
        return self._cost_data(Tariff.rates)

    def cost(self, buy: Expression, sell: Expression) -> Expression:
        """The configured cost of purchases and sales `(..., assets)`, summed over assets."""
        tariff, (buying, selling) = self._tariff, self._coefficients
        return tariff.express(buy, buying) + tariff.express(sell, selling)

    def variance(self, holdings: Expression, cov: Expression) -> Expression:
        """`holdings' cov holdings`, in the form that stays compiled when `cov` changes."""
        cov = by_asset(cov, self.assets, self._universe, "book.variance")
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
        trade = self._rebalance(holdings, cash, after, self._cash_like(after), 0.0, np.ones(1))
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
        self._invested |= invested
        cash = self._cash_like(after, invested)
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
        reach = tree.reach[:inner]
        trade = self._rebalance(before, cash_before, after, cash, debt, reach, linear, buying)
        self.carry_out(after[0], trade.wealth[0])
        final = wealth_at(tree.levels[-1]) - self.money(tree.liability[inner:])
        return Policy(trade, wealth_at(slice(1, len(tree))), final)

    def limit(
        self, holdings: Expression, cash: Expression, traded: Expression, debt: Expression = 0.0
    ) -> None:
        """Apply the configured constraints to positions `(..., assets)` after trading.

        `traded` is the size of each trade. `trade` and `trade_on` call this; it is for models
        that keep their own accounts. The first position in a book is today's.
        """
        earlier, rows = self._positions, holdings.size // len(self.assets)
        self._positions += rows
        ceilings = dict(self._widened or self._limits.ceilings)
        if cash.is_constant():
            ceilings.pop("max_cash", None)
        if not ceilings:
            return
        holdings, cash, traded = (
            cp.reshape(x, (rows, -1), order="C") for x in (holdings, cash, traded)
        )
        # One variable for wealth keeps each limit's row sparse.
        wealth = cp.Variable(rows)
        self.require(wealth == cp.sum(holdings, axis=1) + cash[:, 0] - debt)
        for key, ceiling in ceilings.items():
            excess = self._limits.amount(key, holdings, cash, traded) - cp.outer(wealth, ceiling)
            if not (self._free_later and key in TRADE_LIMITS):
                self.require(excess <= 0)
            elif not earlier:
                self.require(excess[0] <= 0)

    def _cash_like(self, holdings: Expression, invested: bool = False) -> Expression:
        if (invested or self._limits.max_cash == 0) and not self._widened:
            return cp.Constant(np.zeros(holdings.shape[:-1]))
        return cp.Variable(holdings.shape[:-1], nonneg=True)

    def _rebalance(
        self,
        before: Expression,
        cash_before: Expression,
        after: Expression,
        cash: Expression,
        debt: Expression,
        reach: Array,
        linear: bool = False,
        buying: Array | None = None,
    ) -> Trade:
        axis, powers = after.ndim - 1, self._tariff.powers
        priced = bool(powers) and buying is None
        sides = self._sides[len(self._priced)] if priced and self._sides else None
        if sides is not None or buying is not None:
            size = cp.Variable(after.shape, nonneg=True)
            buy = cp.multiply(np.asarray(buying, float) if sides is None else sides[0], size)
            sell = size - buy
        elif powers or self._limits.ceilings.keys() & TRADE_LIMITS:
            buy, sell = (cp.Variable(after.shape, nonneg=True) for _ in range(2))
            size = buy + sell
        else:
            buy, sell = cp.pos(after - before), cp.pos(before - after)
            size = buy + sell
        change = buy - sell if size.is_affine() else after - before
        if size.is_affine():
            self.require(after == before + change)

        if sides is not None:
            cost = self._one_sided_cost(size, *sides[1:])
        elif powers:
            cost = buy @ self.rates[0] + sell @ self.rates[1] if linear else self.cost(buy, sell)
        else:
            cost = cp.Constant(np.zeros(cash.shape))
        if not cost.is_affine():
            # Whatever the budget gives up counts as cost, so a model cannot drop cash unseen.
            least, cost = cost, cp.Variable(cash.shape)
            self.require(cost >= least)
        self.require(cash == cash_before - cp.sum(change, axis=axis) - cost + debt)
        self.limit(after, cash, size, debt)
        if priced:
            curved = not linear and max(powers) > 1
            parts = {"after": after, "cash": cash, "buy": buy, "sell": sell}
            parts |= {"cost": cost} if curved else {}
            self.report(**{f"_{name} {len(self._priced)}": x for name, x in parts.items()})
            self._priced.append(Priced(curved, reach))
        return Trade(after, cash, buy, sell, cost, cp.sum(after, axis=axis) + cash - debt, debt)

    def _one_sided_cost(
        self, size: Expression, slope: Expression, offset: Expression, *curves: Expression
    ) -> Expression:
        """`offset + slope·size`, and each of `curves` times `size` to a power above 1."""
        cost = cp.multiply(slope, size)
        for curve, power in zip(curves, (p for p in self._tariff.powers if p > 1), strict=False):
            powered = cp.Variable(size.shape)
            self.require(powered >= cp.power(size, power))
            cost += cp.multiply(curve, powered)
        return cp.sum(cost, axis=size.ndim - 1) + offset

    @cached_property
    def _per_wealth(self) -> Expression:
        return self._by_path((), lambda now: 1 / now.wealth, nonneg=True)

    @cached_property
    def _coefficients(self) -> tuple[Expression, Expression]:
        return self._cost_data(Tariff.scaled)

    def _cost_data(
        self, read: Callable[[Tariff, Array], tuple[Array, Array]]
    ) -> tuple[Expression, Expression]:
        buy, sell = (side[0] for side in read(self._tariff, np.ones(1)))
        if self._tariff.linear:
            return buy, sell
        return (
            self._by_path(buy.shape, lambda now: read(now.cost, now.wealth)[0], nonneg=True),
            self._by_path(sell.shape, lambda now: read(now.cost, now.wealth)[1], nonneg=True),
        )

    def _by_path(
        self, shape: tuple[int, ...], read: Callable[[Situation], Array], nonneg: bool = False
    ) -> Expression:
        parameter = cp.Parameter(shape, nonneg=nonneg)
        self._state.append((parameter, read))
        return parameter
