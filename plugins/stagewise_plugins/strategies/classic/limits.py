"""From a textbook portfolio to one that can be traded today."""

from dataclasses import dataclass, field
from typing import ClassVar

import cvxpy as cp
import numpy as np

import stagewise as sw
from stagewise_plugins.strategies.classic.risk import unit


@dataclass
class LeastRisk:
    """The fields of a strategy that minimises a risk, and may set costs against it."""

    optimises: ClassVar[bool] = True

    cost_aware: bool = field(default=False, kw_only=True)
    """True sets the cost of trading against the risk of a period. The ledger charges either way."""
    risk_aversion: float = field(default=10.0, kw_only=True)
    """With `cost_aware`, λ in `λ·risk + cost`."""

    def __post_init__(self) -> None:
        sw.require(
            self.risk_aversion > 0, f"risk_aversion is {self.risk_aversion}. Give a number above 0."
        )

    def approach(self, now: sw.Situation, target: sw.Array) -> sw.Weights | sw.Decision:
        """Trade to `target`; or toward it, as far as the variance of the gap repays the cost."""
        if not weighs_costs(now, self.cost_aware):
            return allowed(now, target, invested=True)
        cov = self.risk_aversion * now.rows * now.row_forecast.cov[0]
        scale = unit(cov)
        left = sw.PerPath(np.outer(1 - now.due / now.wealth, target))
        solution = sw.optimise(now, _tracking, target=left, cov=cov / scale, price=1 / scale)
        return sw.Decision(solution.weights)


def _tracking(
    book: sw.Book, target: sw.Expression, cov: sw.Expression, price: sw.Expression
) -> sw.Expression:
    trade, gap = book.trade(invested=True), cp.Variable(len(book.assets))
    book.require(gap == trade.holdings - target)
    return cp.Minimize(book.variance(gap, cov) + price * paid(book, trade))


def paid(book: sw.Book, trade: sw.Trade) -> sw.Expression:
    """The trade's cost as a variable, which can be given a price that changes (CVXPY's DPP)."""
    cost = cp.Variable()
    book.require(cost == trade.cost)
    return cost


def weighs_costs(now: sw.Situation, cost_aware: bool) -> bool:
    return cost_aware and bool(now.cost.powers)


def before(now: sw.Situation) -> sw.Array:
    """Today's holdings as shares of the wealth that the liability leaves, as an answer is."""
    return np.asarray(now.weights / (1 - now.due / now.wealth)[:, None])


def reachable(now: sw.Situation, weights: sw.Array) -> bool:
    """Whether every path may trade to `weights`, so that nothing needs solving."""
    if now.halted:
        return False
    if not now.constraints.ceilings:
        return True
    weights = np.broadcast_to(weights, now.weights.shape)
    return not now.constraints.breached(weights, weights - before(now)).any()


def allowed(now: sw.Situation, weights: sw.Array, invested: bool = False) -> sw.Array:
    """The allowed portfolio nearest to `weights`, once they have made room for halted assets.

    That room is made in proportion, so that an unwanted asset is not bought for a halted one.
    """
    if reachable(now, weights):
        return weights
    if now.halted:
        stuck, free = before(now) * ~now.tradable, weights * now.tradable
        room, wanted = (1 - stuck.sum()).clip(0), free.sum()
        if wanted > 0 and (invested or wanted > room):
            free = free * room / wanted
        weights = stuck + free
    nearest = now.nearest(weights, invested=invested)
    sw.warn(
        "It could not be fully invested within the constraints, and held as little cash as they "
        "allow.",
        times=int((nearest.sum(axis=1) < 1 - 1e-5).sum()) if invested else 0,
    )
    return nearest
