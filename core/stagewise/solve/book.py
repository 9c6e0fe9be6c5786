"""The vocabulary that a model is written in: today's position, and the rules of trading."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import lazy_loader
import numpy as np
import scipy.sparse as sp

from stagewise.model.amounts import Standing
from stagewise.model.arrays import Array
from stagewise.model.factors import FactorCov
from stagewise.model.labels import by_asset
from stagewise.model.situation import Situation
from stagewise.model.tariff import Tariff
from stagewise.model.tree import Tree
from stagewise.solve.data import Factored, Shaped, factored
from stagewise.solve.limiter import Limiter
from stagewise.solve.state import State

cp = lazy_loader.load("cvxpy")

Expression: TypeAlias = Any
"""A CVXPY expression, constraint or objective."""


@dataclass(frozen=True)
class Trade:
    """A position after trading, and how it was reached. A tree's has a row per inner node."""

    holdings: Expression
    cash: Expression
    """With `carry` set aside."""
    buy: Expression
    """With no cost and no limit on trades, `buy` and `sell` are convex, not affine."""
    sell: Expression
    cost: Expression
    """Of trading, and `carry`."""
    wealth: Expression
    """Holdings plus cash, less debt."""
    debt: Expression
    carry: Expression = 0.0
    """See `Book.carry`."""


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
        signs: Sequence[Expression] = (),
        size: int | None = None,
    ) -> None:
        """The core asks again with ceilings `widened` by so much, or `free_later` of the limits on
        trades, if no plan is feasible; and with the `sides` of each trade or the `signs` of each
        position fixed if one burns wealth. A `size` is the number of places; see `ByAsset`."""
        self.assets = now.assets if size is None else tuple(f"place {i}" for i in range(size))
        self.shorts, self.geared = now.constraints.shorts, now.constraints.geared
        """Whether holdings may be negative, and whether cash may. `limit` says how far."""
        self._universe, self._tariff, self._limits = now.universe, now.cost, now.constraints
        self._state = State(now, size)
        self._limiter = Limiter(self._limits, self._state, dict(widened), free_later)
        self._widened, self._sides, self._signs = bool(widened), sides, signs
        self._constraints: list[Expression] = []
        self._outputs: dict[str, Expression] = {}
        self._priced: list[Priced] = []
        self._positions = self._period = self._depth = self._financed = 0
        self._invested = False

    @cached_property
    def holdings(self) -> Expression:
        """`(assets,)`, before trading."""
        return self._state.by_asset(lambda now: now.weights, True, nonneg=not self.shorts)

    @cached_property
    def cash(self) -> Expression:
        """Before trading, less the liability due now. It can be negative."""
        return self._state.parameter(
            lambda now: 1 - now.weights.sum(axis=1) - now.due / now.wealth, True
        )

    def money(self, amount: float | Array) -> Expression:
        """An amount of money as a share of today's wealth."""
        return amount * self._per_wealth if np.any(amount) else np.zeros(np.shape(amount))

    @cached_property
    def rates(self) -> tuple[Expression, Expression]:
        """Buy and sell rates `(assets,)`, for a model that must stay linear."""
        return self._state.costs(Tariff.rates)

    def cost(self, buy: Expression, sell: Expression) -> Expression:
        """The configured cost of purchases and sales `(..., assets)`, summed over assets."""
        tariff, (buying, selling) = self._tariff, self._coefficients
        return tariff.express(buy, buying) + tariff.express(sell, selling)

    def variance(self, holdings: Expression, cov: Expression) -> Expression:
        """`holdings' cov holdings`, in the form that stays compiled when `cov` changes.

        `cov` is a matrix, or a `FactorCov`. Scale that before it is passed as data.
        """
        cov = factored(cov) if isinstance(cov, FactorCov) else cov
        if isinstance(cov, Factored):
            own = 0 if cov.spread is None else cp.sum_squares(cp.multiply(cov.spread, holdings))
            return cp.sum_squares(cov.loadings @ holdings) + own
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

    def trade(
        self,
        holdings: Expression = None,
        cash: Expression = None,
        *,
        invested: bool = False,
        ahead: int | None = None,
    ) -> Trade:
        """One rebalancing, at the configured cost and within the constraints.

        It starts from today's position, or from the one given. `invested` holds as near to no cash
        as `min_cash` allows, whatever `max_cash` does. It is so many periods `ahead`: by default,
        one after the last position in the book.
        """
        if holdings is None:
            holdings, cash = self.holdings, self.cash
        after, left = self._position((), invested)
        periods = self._periods(1, ahead)
        carry = self.carry(after, left, periods)
        trade = self._rebalance(holdings, cash, after, left, carry, periods, invested, np.ones(1))
        self._outputs.setdefault("_holdings", trade.holdings)
        return trade

    def trade_on(
        self,
        tree: Tree | Shaped,
        borrow_rate: float | None = None,
        *,
        invested: bool = False,
        linear: bool = False,
        buying: Array | None = None,
        unpaid: Expression = None,
    ) -> Policy:
        """A rebalancing at every inner node of `tree`, which raises that node's liability.

        With `borrow_rate` (per period), a node may take a loan, repaid at its children.
        `invested` is as in `trade`. `linear` charges `rates` in place of the configured cost.
        `buying`, `(inner, assets)`, is True where an asset can only be
        bought and False where it can only be sold. `unpaid`, `(inner,)`, is let off each liability.
        """
        inner = tree.inner
        after, cash = self._position((inner,), invested)
        periods = self._periods(inner, tree.level[:inner])
        carry = self.carry(after, cash, periods)
        left = cash - carry if self._financed else cash
        debt = np.zeros(inner) if borrow_rate is None else cp.Variable(inner, nonneg=True)

        def account(nodes: slice) -> Expression:
            above = tree.parent[nodes]
            owed = (1 + (borrow_rate or 0.0)) * debt[above]
            return cp.multiply(tree.cash[nodes], left[above]) - owed

        def wealth_at(nodes: slice) -> Expression:
            if isinstance(tree.returns, cp.Parameter):
                grown = cp.multiply(tree.returns[nodes], after[tree.parent[nodes]])
                return cp.sum(grown, axis=1) + account(nodes)
            # CVXPY compiles one sparse product far sooner than a gather, a product and a sum.
            gross, width = getattr(tree.returns, "value", tree.returns)[nodes], len(self.assets)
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
        rules = periods, invested, tree.reach[:inner], debt, linear, buying
        trade = self._rebalance(before, cash_before, after, cash, carry, *rules)
        self.carry_out(after[0], cp.sum(after[0]) + cash[0] - debt[0])
        final = wealth_at(tree.levels[-1]) - self.money(tree.liability[inner:])
        return Policy(trade, wealth_at(slice(1, len(tree))), final)

    def carry(self, holdings: Expression, cash: Expression, ahead: int | Array = 0) -> Expression:
        """The fees on shorts and the spread on a loan, for positions `(..., assets)` that are held
        through the periods `ahead`, valued at the start of each. It has the shape of `cash`.

        `trade` and `trade_on` set it aside from cash. It is for models with their own accounts.
        """
        if not (self.geared and self._tariff.financed):
            return np.zeros(cash.shape)
        rows, number = cash.size, self._financed
        self._financed += 1
        position = cp.hstack([cp.reshape(x, (rows, -1), order="C") for x in (holdings, cash)])
        if position.parameters():
            given, position = position, cp.Variable(position.shape)
            self.require(position == given)
        rates = self._state.carry(np.broadcast_to(ahead, rows))
        owed, carry = cp.Variable(position.shape, nonneg=True), cp.Variable(rows)
        if self._signs:
            short = self._signs[number]
            self.require(owed == -cp.multiply(short, position))
        self.require(owed >= -position, carry == cp.sum(cp.multiply(rates, owed), axis=1))
        self.report(
            **{f"_carry {number}": carry, f"_owing {number}": -cp.multiply(rates, position)}
        )
        return cp.reshape(carry, cash.shape, order="C")

    def limit(
        self,
        holdings: Expression,
        cash: Expression,
        traded: Expression,
        debt: Expression = 0.0,
        *,
        change: Expression = None,
        ahead: int | Array | None = None,
        invested: bool = False,
    ) -> None:
        """Apply the configured constraints to positions `(..., assets)` after trading.

        `trade` and `trade_on` call this; it is for models that keep their own accounts. `traded` is
        the size of each trade, and `change` the purchases less the sales; without that, a trade
        counts toward both `max_buy` and `max_sell`. The first position in a book is today's, and
        each further one a period later, unless `ahead` says when.
        """
        today, rows = not self._positions, holdings.size // len(self.assets)
        self._positions += rows
        parts = (holdings, cash, traded, change, None)
        at = Standing(*(x if x is None else cp.reshape(x, (rows, -1), order="C") for x in parts))
        self.require(*self._limiter.rules(at, debt, self._periods(rows, ahead), invested, today))

    def _periods(self, rows: int, ahead: int | Array | None) -> Array:
        periods = self._period + np.arange(rows) if ahead is None else np.broadcast_to(ahead, rows)
        self._period = int(periods.max()) + 1
        self._depth = max(self._depth, self._period)
        return periods

    def _position(self, rows: tuple[int, ...], invested: bool) -> tuple[Expression, Expression]:
        """Holdings and cash to be chosen."""
        self._invested |= invested
        holdings = cp.Variable((*rows, len(self.assets)), nonneg=not self.shorts)
        if (self._limits.invested if invested else self._limits).cashless and not self._widened:
            return holdings, cp.Constant(np.zeros(rows))
        return holdings, cp.Variable(rows, nonneg=not self.geared)

    def _rebalance(
        self,
        before: Expression,
        cash_before: Expression,
        after: Expression,
        cash: Expression,
        carry: Expression,
        periods: Array,
        invested: bool,
        reach: Array,
        debt: Expression = 0.0,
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
        elif powers or self._limits.paced:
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
        self.limit(after, cash, size, debt, change=change, ahead=periods, invested=invested)
        if priced:
            curved = not linear and max(powers) > 1
            parts = {"after": after, "cash": cash, "buy": buy, "sell": sell}
            parts |= {"cost": cost} if curved else {}
            self.report(**{f"_{name} {len(self._priced)}": x for name, x in parts.items()})
            self._priced.append(Priced(curved, reach))
        if self._financed:
            cash, cost = cash - carry, cost + carry
        wealth = cp.sum(after, axis=axis) + cash - debt
        return Trade(after, cash, buy, sell, cost, wealth, debt, carry)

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
        return self._state.parameter(lambda now: 1 / now.wealth, True, nonneg=True)

    @cached_property
    def _coefficients(self) -> tuple[Expression, Expression]:
        return self._state.costs(Tariff.scaled)
