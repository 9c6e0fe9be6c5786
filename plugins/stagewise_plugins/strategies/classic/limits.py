"""From a textbook portfolio to one that can be traded today."""

from dataclasses import dataclass, field
from typing import ClassVar

import lazy_loader
import numpy as np

import stagewise as sw
from stagewise_plugins.strategies.classic.risk import unit
from stagewise_plugins.strategies.classic.sizes import after_due, before, budget, resized

cp = lazy_loader.load("cvxpy")


@dataclass
class LeastRisk:
    """The fields of a strategy that minimises a risk, and may set costs against it."""

    optimises: ClassVar[bool] = True

    cost_aware: bool = field(default=False, kw_only=True)
    """True sets the costs of a period against its risk. The ledger charges either way."""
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
        cov = self.risk_aversion * now.rows * now.row_forecast.risk()
        scale = unit(cov)
        solution = sw.optimise(
            now,
            _tracking,
            target=sw.ByAsset(sw.PerPath(np.outer(after_due(now), budget(now) * target))),
            cov=sw.ByAsset(cov / scale, axes=2),
            price=1 / scale,
        )
        return sw.Decision(solution.weights)


def _tracking(
    book: sw.Book, target: sw.Expression, cov: sw.Expression, price: sw.Expression
) -> sw.Expression:
    trade, gap = book.trade(invested=True), cp.Variable(len(book.assets))
    book.require(gap == trade.holdings - target)
    return cp.Minimize(book.variance(gap, cov) + price * as_variable(book, trade.cost))


def as_variable(book: sw.Book, value: sw.Expression) -> sw.Expression:
    """So that data can multiply `value`, which may hold data itself (CVXPY's DPP rules)."""
    variable = cp.Variable(value.shape)
    book.require(variable == value)
    return variable


def weighs_costs(now: sw.Situation, cost_aware: bool) -> bool:
    return cost_aware and (bool(now.cost.powers) or (now.constraints.geared and now.cost.financed))


def counts_assets(now: sw.Situation) -> bool:
    """Whether the limits make a model an integer one."""
    return now.constraints.max_assets is not None or now.constraints.min_position is not None


def reachable(now: sw.Situation, weights: sw.Array) -> bool:
    """Whether every path may trade to `weights`, so that nothing needs solving."""
    if now.halted:
        return False
    if not now.constraints.ceilings:
        return True
    weights = np.broadcast_to(weights, now.weights.shape)
    return not now.constraints.breached(weights, weights - before(now)).any()


def allowed(now: sw.Situation, weights: sw.Array, invested: bool = False) -> sw.Array:
    """The allowed portfolio nearest to `weights`, once they have made room for halted assets and
    for the limits on cash."""
    if reachable(now, weights):
        return weights
    limits = now.constraints.invested if invested else now.constraints
    least = 1 - limits.max_cash if invested or limits.shorts else -np.inf
    if reachable(now, weights := resized(now, weights, least, 1 - limits.min_cash)):
        return weights
    nearest = now.nearest(weights, invested=invested)
    sw.warn(
        "It could not be fully invested within the constraints, and held as little cash as they "
        "allow.",
        times=int((nearest.sum(axis=1) < budget(now) - 1e-5).sum()) if invested else 0,
    )
    return nearest
