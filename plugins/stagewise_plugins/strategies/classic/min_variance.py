"""The left end of the frontier of Markowitz (1952), "Portfolio selection"."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

import stagewise as sw
from stagewise_plugins.strategies.classic.limits import LeastRisk, paid, reachable, weighs_costs
from stagewise_plugins.strategies.classic.risk import moving, tangency, unit, warn_of_havens


@dataclass
class MinVariance(LeastRisk):
    """The fully invested portfolio with the least variance."""

    def decide(self, now: sw.Situation) -> sw.Weights:
        cov = now.row_forecast.cov[0]
        warn_of_havens(now, ~moving(cov))
        if weighs_costs(now, self.cost_aware):
            return _solve(now, self.risk_aversion * now.rows * cov)
        weights = tangency(cov, np.ones(len(cov)))
        return weights if reachable(now, weights) else _solve(now.without_costs(), cov)


def _solve(now: sw.Situation, cov: sw.Array) -> sw.Weights:
    scale = unit(cov)
    return sw.optimise(now, _model, cov=cov / scale, price=1 / scale).weights


def _model(book: sw.Book, cov: sw.Expression, price: sw.Expression) -> sw.Expression:
    trade = book.trade(invested=True)
    return cp.Minimize(book.variance(trade.holdings, cov) + price * paid(book, trade))


@sw.hookimpl
def stagewise_strategies() -> dict[str, type]:
    return {"min_variance": MinVariance}
