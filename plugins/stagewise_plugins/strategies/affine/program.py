"""Problems (4.2) to (4.4) with the variations of Remark 2, and what they can reach."""

from dataclasses import dataclass
from typing import Any

import lazy_loader
import numpy as np

import stagewise as sw
from stagewise_plugins.strategies.affine.moments import Dynamics, Moments, funding
from stagewise_plugins.strategies.affine.policy import Policy

cp = lazy_loader.load("cvxpy")

Expression = sw.Expression


@dataclass(frozen=True, eq=False)
class Program:
    """One decision's model. Amounts are shares of today's wealth."""

    now: sw.Situation
    moments: Moments
    inflows: sw.Array
    """`(paths, periods + 1, accounts)`: today's position, and then the liabilities, negated."""
    upper: bool
    """Whether the cost is taken at its upper bound."""
    cost_weight: float
    cost_budget: float | None
    return_weight: float = 0.0

    @property
    def constrains_trades(self) -> bool:
        budgeted = self.cost_budget is not None and bool(self.now.cost.powers)
        return budgeted or self.now.constraints.paced

    @property
    def financed(self) -> bool:
        """Whether there may be shorts or loans that cost something to hold."""
        return self.now.constraints.geared and self.now.cost.financed

    @property
    def bounds_differ(self) -> bool:
        charged = bool(self.cost_weight and self.now.cost.powers)
        return self.moments.depth > 0 and (charged or self.constrains_trades)

    @property
    def priced(self) -> bool:
        """Whether the size of a reaction counts. If not, linear algebra finds it."""
        return self.upper and self.bounds_differ

    def best(self, strict: bool = True) -> sw.Array:
        """`(paths,)`, the highest expected final wealth that nominal trades alone can reach."""
        dynamics = self.moments.expectations(reacting=False, priced=False)
        return self._optimise(_richest, dynamics, strict).values["wealth"][:, -1]

    def nearest(self, floors: sw.Array) -> sw.Array:
        """Expected wealth `(paths, periods)` of the policy that falls least short of `floors`."""
        dynamics = self.moments.expectations(reacting=True, priced=self.priced)
        return self._optimise(_nearest, dynamics, True, **_binding(floors)).values["wealth"]

    def solve(self, floors: sw.Array, strict: bool = True) -> sw.Solution:
        """`floors` is `(paths, periods)`: the least expected wealth, or NaN where there is none."""
        weights = self.cost_weight if self.now.cost.powers else 0.0, self.return_weight
        dynamics = self.moments.dynamics(self.priced)
        return self._optimise(_safest, dynamics, strict, weights=weights, **_binding(floors))

    def policy(self, solution: sw.Solution) -> Policy:
        reactions = self.moments.reactions(solution.values, self.priced)
        return Policy(solution.values["trades"], reactions, self.moments.forecast.mean)

    def _optimise(self, model: Any, dynamics: Dynamics, strict: bool, **data: Any) -> sw.Solution:
        return sw.optimise(
            self.now,
            model,
            strict=strict,
            dynamics=dynamics,
            start=sw.PerPath(self.inflows[:, 0]),
            flows=sw.PerPath(self.inflows[:, 1:, self.moments.assets :]),
            budget=self.cost_budget if self.now.cost.powers else None,
            **data,
        )


def _binding(floors: sw.Array) -> dict[str, Any]:
    when = np.flatnonzero(~np.isnan(floors[0]))
    return {
        "when": tuple(when.tolist()),
        "floors": sw.PerPath(floors[:, when]) if len(when) else None,
    }


def _plan(
    book: sw.Book,
    dynamics: Dynamics,
    start: Expression,
    flows: Expression,
    budget: Expression | None,
) -> tuple[Expression, Expression, Expression]:
    """The rules of any policy. Returns its expected wealth by period, its risk and its cost.

    Carry comes out of cash, unlike the cost of trading. Paid from outside, it would let a loan at
    any rate raise expected wealth.
    """
    assets, ahead, (form, *data) = len(book.assets), np.arange(flows.shape[0]), dynamics
    trades = cp.Variable((len(ahead), assets))
    carry = cp.Variable(len(ahead)) if book.geared else np.zeros(len(ahead))
    inflows = cp.vstack([start[None], cp.hstack([np.zeros(trades.shape), flows])])
    deposits = inflows[:-1] + trades @ funding(assets, inflows.shape[1]).T
    deposits -= carry[:, None] @ np.eye(inflows.shape[1])[-1:]
    held, grown, risk, swings = form(book, deposits, *data)
    holdings, cash = held[:, :assets], held[:, -1] + carry
    arrival = grown + inflows[1:]
    wealth = cp.sum(arrival, axis=1)

    size = _size(trades, swings)
    cost = expected_cost(trades, size, *book.rates)
    if not book.shorts:
        book.require(holdings >= 0)
    book.require(carry == book.carry(holdings, cash, ahead) if book.geared else cash >= 0)
    # No trade follows the last liability, so only this asks that it be paid.
    book.require(cp.sum(arrival[-1, :assets]) + arrival[-1, -1] >= 0)
    book.limit(holdings, cash, size, change=trades, ahead=ahead)
    if budget is not None:
        book.require(cost <= budget)
    book.carry_out(holdings[0], cp.sum(holdings[0]) + cash[0])
    book.report(trades=trades, deposits=deposits, carry=carry)
    book.report(held=held, arrival=arrival, wealth=wealth)
    return wealth, risk, cost


def expected_cost(
    trades: Expression, size: Expression, buy: Expression, sell: Expression
) -> Expression:
    """`C`, of trades with these means and mean sizes. They may be plain arrays too."""
    return (size @ (buy + sell) + trades @ (buy - sell)).sum() / 2


def _size(trades: Expression, swings: list[list[Expression]] | None) -> Expression:
    """A bound on E|u|, by Lemma 3.2: `|ū|` from below, or `√E u²` from above."""
    if swings is None:
        return cp.abs(trades)
    # One norm over all the later periods compiles far faster than a norm for each.
    rows = [cp.hstack([trades[k][:, None], *swings[k]]) for k in range(1, len(swings))]
    widest = max(row.shape[1] for row in rows)
    rows = [row @ np.eye(row.shape[1], widest) for row in rows]
    later = cp.reshape(cp.norm(cp.vstack(rows), axis=1), (len(rows), -1), order="C")
    return cp.vstack([cp.abs(trades[:1]), later])


def _safest(
    book: sw.Book,
    when: tuple[int, ...],
    floors: Expression,
    weights: tuple[float, float],
    **rules: Any,
) -> Expression:
    wealth, risk, cost = _plan(book, **rules)
    if when:
        book.require(wealth[list(when)] >= floors)
    terms = zip(weights, (cost, -wealth[-1]), strict=True)
    return cp.Minimize(sum((weight * term for weight, term in terms if weight), risk))


def _richest(book: sw.Book, **rules: Any) -> Expression:
    return cp.Maximize(_plan(book, **rules)[0][-1])


def _nearest(book: sw.Book, when: tuple[int, ...], floors: Expression, **rules: Any) -> Expression:
    return cp.Minimize(cp.sum(cp.pos(floors - _plan(book, **rules)[0][list(when)])))
