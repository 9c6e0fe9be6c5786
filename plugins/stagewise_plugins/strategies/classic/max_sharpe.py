"""The tangency portfolio: the greatest ratio of Sharpe (1966), "Mutual fund performance"."""

from dataclasses import dataclass
from functools import cache
from typing import ClassVar

import lazy_loader
import numpy as np
import scipy

import stagewise as sw
from stagewise_plugins.strategies.classic.limits import as_variable, counts_assets, reachable
from stagewise_plugins.strategies.classic.min_variance import MinVariance
from stagewise_plugins.strategies.classic.risk import (
    deviations,
    has_risk,
    has_shortcut,
    named,
    roots,
    tangency,
    unit,
    warn_if_hedged,
)
from stagewise_plugins.strategies.classic.sizes import budget, neutral

cp = lazy_loader.load("cvxpy")

# An excess mean under this is rounding, as that of an asset which earns the riskless rate.
_NOTHING = 1e-12
# The least weight on the mean that a solver can tell from none.
_FAINT = 1e-7
# A dollar-neutral portfolio has the same ratio at any size. Risk priced this much under that ratio
# picks the largest.
_MARGIN = 1e-4
# The objective then nears 0, where a solver's tolerance is absolute.
_MAGNIFIED = 100.0


@dataclass
class MaxSharpe:
    """The fully invested portfolio with the greatest excess mean for its volatility."""

    optimises: ClassVar[bool] = True

    cost_aware: bool = False
    """True takes the cost of trading off the period's mean. The ledger charges either way."""

    def decide(self, now: sw.Situation) -> sw.Weights:
        forecast = now.row_forecast
        excess, cov = forecast.mean[0] - forecast.riskless, forecast.risk()
        excess = np.where(np.abs(excess) > _NOTHING, excess, 0.0)
        gains = np.abs(excess) if now.constraints.shorts else excess
        if gains.max() <= 0:
            return self._fall_back(now)
        if (sure := ~has_risk(cov) & (excess > 0)).any():
            sw.warn(
                f"{named(now, sure)} beat cash with no risk in the forecast, and so got all the "
                "weight that is allowed. Check market.riskless."
            )
        now = now if self.cost_aware else now.without_costs()
        if not now.cost.powers and has_shortcut(now, cov):
            weights = budget(now) * tangency(cov, excess)
            if reachable(now, weights):
                return weights
        best = now.rows * gains.max()
        ratio = _Ratio(now.rows * excess / best, cov / unit(cov), 1 / best)
        search = ratio.by_cones if counts_assets(now) or neutral(now) else ratio.along_frontier
        found = []
        for row in range(len(now.paths) if now.constraints.paced or now.cost.powers else 1):
            solution = search(one := now.only([row]))
            found.append(np.ravel(self._fall_back(one) if solution is None else solution.weights))
            if solution is not None:
                warn_if_hedged(one, solution.weights, cov)
        return np.array(np.broadcast_to(found, now.weights.shape))

    def _fall_back(self, now: sw.Situation) -> sw.Weights:
        net = " after costs" if self.cost_aware and now.cost.powers else ""
        sw.warn(
            f"No allowed portfolio was expected to beat cash{net}, so max_sharpe held the one with "
            "the least variance.",
            times=len(now.paths),
        )
        return MinVariance(cost_aware=self.cost_aware).decide(now)


@dataclass(frozen=True)
class _Ratio:
    """`(excess'x − price·cost) / √(x'Σx)`, in units near 1. A search is of one path, and gives
    None if no allowed portfolio has a ratio above 0."""

    excess: sw.Array
    cov: sw.Covariance
    price: float

    def along_frontier(self, now: sw.Situation) -> sw.Solution | None:
        """The frontier's points minimise `(1 − θ)·variance − 2θ·mean`.

        The ratio peaks where `(1 − θ)·variance = θ·mean`. The gap between the two is linear in θ
        while the same limits bind, so a secant finds its root in a few steps.
        """

        @cache
        def point(theta: float) -> sw.Solution:
            return self._solve(now, 2 * theta, cov=sw.ByAsset((1 - theta) * self.cov, axes=2))

        def gap(theta: float) -> float:
            mean, variance = self._moments(point(theta))
            return (1 - theta) * variance - theta * mean

        if gap(1 - _FAINT) >= 0:
            return None
        return point(
            _FAINT
            if gap(_FAINT) <= 0
            else scipy.optimize.brentq(gap, _FAINT, 1 - _FAINT, xtol=1e-9)
        )

    def by_cones(self, now: sw.Situation) -> sw.Solution | None:
        """Dinkelbach's method: maximise `mean − ratio·volatility`, at the best ratio so far.

        It is slower, but needs no single peak. Integer limits give the frontier several, and
        dollar-neutral ones a plateau.
        """
        best, ratio, share = None, 0.0, 1 - _MARGIN * neutral(now)
        while True:
            root = roots(self.cov, np.array([_MAGNIFIED * share * ratio]))
            solution = self._solve(now, _MAGNIFIED, root=root)
            mean, variance = self._moments(solution)
            last, ratio = ratio, mean / np.sqrt(max(variance, _FAINT**2))
            if mean < _FAINT or ratio <= last:
                return best
            if ratio < last * (1 + _FAINT) or variance < _FAINT**2:
                return solution
            best = solution

    def _solve(self, now: sw.Situation, weight: float, **risk: sw.ByAsset) -> sw.Solution:
        reward = sw.ByAsset(weight * self.excess)
        return sw.optimise(
            now, _model, strict=True, reward=reward, price=weight * self.price, **risk
        )

    def _moments(self, solution: sw.Solution) -> tuple[float, float]:
        holdings, cost = (solution.values[name][0] for name in ("holdings", "cost"))
        return self.excess @ holdings - self.price * cost, float(holdings @ self.cov @ holdings)


def _model(
    book: sw.Book,
    reward: sw.Expression,
    price: sw.Expression,
    cov: sw.Expression = None,
    root: sw.Expression = None,
) -> sw.Expression:
    """The risk is the variance under `cov`, or else the volatility under `root`."""
    trade = book.trade(invested=True)
    book.report(holdings=trade.holdings, cost=trade.cost)
    gain = reward @ trade.holdings - price * as_variable(book, trade.cost)
    if root is None:
        return cp.Minimize(book.variance(trade.holdings, cov) - gain)
    return cp.Minimize(cp.norm2(deviations(root[0], trade.holdings)) - gain)


@sw.hookimpl
def stagewise_strategies() -> dict[str, type]:
    return {"max_sharpe": MaxSharpe}
