"""The left end of the frontier of Markowitz (1952), "Portfolio selection"."""

from dataclasses import dataclass

import lazy_loader
import numpy as np

import stagewise as sw
from stagewise_plugins.strategies.classic.limits import (
    LeastRisk,
    as_variable,
    reachable,
    weighs_costs,
)
from stagewise_plugins.strategies.classic.risk import (
    has_risk,
    has_shortcut,
    tangency,
    unit,
    warn_if_hedged,
    warn_if_riskless,
)
from stagewise_plugins.strategies.classic.sizes import budget, warn_if_empty

cp = lazy_loader.load("cvxpy")


@dataclass
class MinVariance(LeastRisk):
    """The fully invested portfolio with the least variance."""

    def decide(self, now: sw.Situation) -> sw.Weights:
        cov = now.row_forecast.risk()
        warn_if_riskless(now, ~has_risk(cov))
        if weighs_costs(now, self.cost_aware):
            return _solve(now, self.risk_aversion * now.rows * cov)
        if has_shortcut(now, cov):
            weights = budget(now) * tangency(cov, np.ones(len(cov)))
            if reachable(now, weights):
                return weights
        return _solve(now.without_costs(carry=False), cov)


def _solve(now: sw.Situation, cov: sw.Covariance) -> sw.Weights:
    scale = unit(cov)
    weights = sw.optimise(now, _model, cov=sw.ByAsset(cov / scale, axes=2), price=1 / scale).weights
    warn_if_empty(now, weights)
    warn_if_hedged(now, weights, cov)
    return weights


def _model(book: sw.Book, cov: sw.Expression, price: sw.Expression) -> sw.Expression:
    trade = book.trade(invested=True)
    return cp.Minimize(book.variance(trade.holdings, cov) + price * as_variable(book, trade.cost))


@sw.hookimpl
def stagewise_strategies() -> dict[str, type]:
    return {"min_variance": MinVariance}
