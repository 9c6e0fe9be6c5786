"""The tangency portfolio: the greatest ratio of Sharpe (1966), "Mutual fund performance"."""

from dataclasses import dataclass
from functools import cache
from typing import ClassVar

import cvxpy as cp
import numpy as np
from scipy.optimize import brentq

import stagewise as sw
from stagewise_plugins.strategies.classic.limits import paid, reachable, weighs_costs
from stagewise_plugins.strategies.classic.min_variance import MinVariance
from stagewise_plugins.strategies.classic.risk import moving, named, tangency, unit

# An excess mean under this is rounding, as that of an asset which earns the riskless rate.
_NOTHING = 1e-12
# The least weight on the mean that a solver can tell from none.
_FAINT = 1e-7


@dataclass
class MaxSharpe:
    """The fully invested portfolio with the greatest excess mean for its volatility."""

    optimises: ClassVar[bool] = True

    cost_aware: bool = False
    """True takes the cost of trading off the period's mean. The ledger charges either way."""

    def decide(self, now: sw.Situation) -> sw.Weights:
        forecast = now.row_forecast
        excess, cov = forecast.mean[0] - forecast.riskless, forecast.cov[0]
        excess = np.where(np.abs(excess) > _NOTHING, excess, 0.0)
        if excess.max() <= 0:
            return self._fall_back(now)
        if (sure := ~moving(cov) & (excess > 0)).any():
            sw.warn(
                f"{named(now, sure)} beat cash with no risk in the forecast, and so got all the "
                "weight that is allowed. Check market.riskless."
            )
        if not weighs_costs(now, self.cost_aware):
            if reachable(now, weights := tangency(cov, excess)):
                return weights
            now = now.without_costs()
        paced = now.constraints.max_trade is not None or now.constraints.max_turnover is not None
        rows = range(len(now.paths) if paced or now.cost.powers else 1)
        found = [self._search(now.only([row]), now.rows * excess, now.rows * cov) for row in rows]
        return np.array(np.broadcast_to(found, now.weights.shape))

    def _search(self, now: sw.Situation, excess: sw.Array, cov: sw.Array) -> sw.Weights:
        """Along one path's frontier, whose points minimise `(1 − θ)·variance − 2θ·mean`.

        The ratio peaks where `(1 − θ)·variance = θ·mean`. The gap between the two is linear in θ
        while the same limits bind, so a secant finds its root in a few steps.
        """
        best = excess.max()
        excess, cov = excess / best, cov / unit(cov)

        @cache
        def point(theta: float) -> sw.Solution:
            risk, reward = (1 - theta) * cov, 2 * theta * excess
            return sw.optimise(now, _model, risk=risk, reward=reward, price=2 * theta / best)

        def gap(theta: float) -> float:
            holdings, cost = (point(theta).values[name][0] for name in ("holdings", "cost"))
            mean = excess @ holdings - cost / best
            return float((1 - theta) * holdings @ cov @ holdings - theta * mean)

        if gap(1 - _FAINT) >= 0:
            return self._fall_back(now).reshape(-1)
        theta = _FAINT if gap(_FAINT) <= 0 else brentq(gap, _FAINT, 1 - _FAINT, xtol=1e-9)
        return np.asarray(point(theta).weights[0])

    def _fall_back(self, now: sw.Situation) -> sw.Weights:
        net = " after costs" if weighs_costs(now, self.cost_aware) else ""
        sw.warn(
            f"No allowed portfolio was expected to beat cash{net}, so max_sharpe held the one with "
            "the least variance.",
            times=len(now.paths),
        )
        return MinVariance(cost_aware=self.cost_aware).decide(now)


def _model(
    book: sw.Book, risk: sw.Expression, reward: sw.Expression, price: sw.Expression
) -> sw.Expression:
    trade = book.trade(invested=True)
    book.report(holdings=trade.holdings, cost=trade.cost)
    gain = reward @ trade.holdings - price * paid(book, trade)
    return cp.Minimize(book.variance(trade.holdings, risk) - gain)


@sw.hookimpl
def stagewise_strategies() -> dict[str, type]:
    return {"max_sharpe": MaxSharpe}
