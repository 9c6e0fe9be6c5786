"""Rockafellar and Uryasev (2000), "Optimization of conditional value-at-risk"."""

from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np

import stagewise as sw
from stagewise_plugins.strategies.classic.limits import LeastRisk, paid, weighs_costs
from stagewise_plugins.strategies.classic.risk import warn_of_havens
from stagewise_plugins.strategies.classic.scenarios import scenarios

# Of portfolios with the same CVaR this picks the most even, whatever the order of the assets.
_TIE_BREAK = 1e-8


@dataclass
class MinCvar(LeastRisk):
    """The fully invested portfolio with the least mean loss in its worst rows."""

    confidence: float = 0.95
    """CVaR is the mean loss in the worst `1 − confidence` of rows."""
    draws: int = 1000
    """Rows to sample from the forecast, on a simulated market with no estimator."""
    risk_aversion: float = field(default=1.0, kw_only=True)
    """With `cost_aware`, λ in `λ·CVaR + cost`."""

    def __post_init__(self) -> None:
        super().__post_init__()
        sw.require(
            0 <= self.confidence < 1,
            f"confidence is {self.confidence}. Give a fraction below 1, such as 0.95.",
        )
        sw.require(self.draws >= 2, f"draws is {self.draws}. Give 2 or more.")

    def decide(self, now: sw.Situation) -> sw.Weights:
        returns = scenarios(now, self.draws)
        warn_of_havens(now, np.ptp(returns, axis=0) < 1e-12)
        tail = (1 - self.confidence) * len(returns)
        sw.warn(
            "The tail holds less than one row, so min_cvar minimised the worst loss. Lower "
            "confidence, or raise estimator.window.",
            times=int(tail < 1 - 1e-9),
        )
        scale = float(np.abs(returns).mean()) or 1.0
        solution = sw.optimise(
            now if weighs_costs(now, self.cost_aware) else now.without_costs(),
            _model,
            returns=returns / scale,
            share=1 / tail,
            price=1 / (scale * self.risk_aversion * np.sqrt(now.rows)),
        )
        return solution.weights


def _model(
    book: sw.Book, returns: sw.Expression, share: sw.Expression, price: sw.Expression
) -> sw.Expression:
    trade = book.trade(invested=True)
    value_at_risk, beyond = cp.Variable(), cp.Variable(returns.shape[0], nonneg=True)
    book.require(beyond >= -returns @ trade.holdings - value_at_risk)
    cvar = value_at_risk + share * cp.sum(beyond)
    ties = _TIE_BREAK * cp.sum_squares(trade.holdings)
    return cp.Minimize(cvar + price * paid(book, trade) + ties)


@sw.hookimpl
def stagewise_strategies() -> dict[str, type]:
    return {"min_cvar": MinCvar}
