"""Rockafellar and Uryasev (2000), "Optimization of conditional value-at-risk"."""

from dataclasses import dataclass, field

import lazy_loader
import numpy as np

import stagewise as sw
from stagewise_plugins.strategies.classic.limits import LeastRisk, as_variable, counts_assets
from stagewise_plugins.strategies.classic.risk import warn_if_riskless
from stagewise_plugins.strategies.classic.scenarios import scenarios
from stagewise_plugins.strategies.classic.sizes import warn_if_empty

cp = lazy_loader.load("cvxpy")

# Of portfolios with the same CVaR this picks the most even, whatever the order of the assets.
_TIE_BREAK = 1e-8
_BLOCK = 64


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
        if now.past is not None:
            # Net of holding fees, like a forecast's: the carry of a short counts on that.
            returns = returns - (1 + returns) * now.cost.holding
        warn_if_riskless(now, np.ptp(returns, axis=0) < 1e-12)
        tail = (1 - self.confidence) * len(returns)
        sw.warn(
            "The tail holds less than one row, so min_cvar minimised the worst loss. Lower "
            "confidence, or raise estimator.window.",
            times=int(tail < 1 - 1e-9),
        )
        scale = float(np.abs(returns).mean()) or 1.0
        rows = _rows(now, len(returns))
        solution = sw.optimise(
            now if self.cost_aware else now.without_costs(),
            _model,
            returns=sw.ByAsset(returns[rows] / scale),
            shares=1 / (tail * np.bincount(rows)[rows]),
            per_row=1 / (scale * now.rows),
            price=1 / (scale * self.risk_aversion * np.sqrt(now.rows)),
            linear=counts_assets(now),  # so that HiGHS can solve it
        )
        warn_if_empty(now, solution.weights)
        if now.constraints.shorts:
            hedged = (solution.weights @ returns.T).min(axis=1) > 1e-6 * scale
            sw.warn(
                "Its shorts made every row a gain, as they can with few rows for the assets. Such "
                "weights fit noise. Raise estimator.window.",
                times=int((hedged & (solution.weights.min(axis=1) < -1e-4)).sum()),
            )
        return solution.weights


def _rows(now: sw.Situation, count: int) -> sw.Array:
    """While assets come and go, the window is as long as the youngest one's life. Some rows are
    then repeated, so that one compiled model serves many lengths."""
    spare = -count % _BLOCK if len(now.assets) < len(now.universe) else 0
    return np.arange(count + spare) % count


def _model(
    book: sw.Book,
    returns: sw.Expression,
    shares: sw.Expression,
    per_row: sw.Expression,
    price: sw.Expression,
    linear: bool,
) -> sw.Expression:
    """The fees on shorts are part of each row's loss."""
    trade = book.trade(invested=True)
    value_at_risk, beyond = cp.Variable(), cp.Variable(returns.shape[0], nonneg=True)
    book.require(beyond >= -returns @ trade.holdings - value_at_risk)
    cvar = value_at_risk + shares @ beyond + per_row * trade.carry
    ties = 0 if linear else _TIE_BREAK * cp.sum_squares(trade.holdings)
    return cp.Minimize(cvar + price * as_variable(book, trade.cost - trade.carry) + ties)


@sw.hookimpl
def stagewise_strategies() -> dict[str, type]:
    return {"min_cvar": MinCvar}
