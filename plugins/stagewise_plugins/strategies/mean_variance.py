"""Markowitz's model, over one period or along the expected path of several."""

from dataclasses import dataclass

import lazy_loader
import numpy as np

import stagewise as sw

cp = lazy_loader.load("cvxpy")


@dataclass
class MeanVariance:
    """Maximise expected return less costs and a penalty on variance, summed over the horizon."""

    risk_aversion: float = 1.0
    """λ in `mean'x - λ x'Σx`."""
    horizon: sw.Horizon = 1
    """Periods to plan, or `shrinking`."""
    cost_aware: bool = True
    """False chooses as if trading were free, though not shorts or loans. The ledger charges."""

    def __post_init__(self) -> None:
        sw.require(self.risk_aversion >= 0, "risk_aversion must be 0 or more.")

    def decide(self, now: sw.Situation) -> sw.Decision:
        forecast = now.forecast.over(now.horizon(self.horizon))
        risks = [self.risk_aversion * forecast.risk(t) for t in range(forecast.horizon)]
        return sw.optimise(
            now if self.cost_aware else now.without_costs(),
            _model,
            means=sw.ByAsset(list(forecast.mean)),
            risks=sw.ByAsset(risks, axes=2),
            rates=forecast.cash,
        )

    def risk_grid(self, now: sw.Situation, points: int) -> tuple[str, sw.Array]:
        return "risk_aversion", np.geomspace(100, 0.1, points)


def _model(
    book: sw.Book, means: list[sw.Expression], risks: list[sw.Expression], rates: sw.Expression
) -> sw.Expression:
    holdings, cash, utility = book.holdings, book.cash, 0
    for t, (mean, risk) in enumerate(zip(means, risks, strict=True)):
        trade, riskless = book.trade(holdings, cash), rates[t]
        gain = mean @ trade.holdings + riskless * trade.cash - trade.cost
        utility += gain - book.variance(trade.holdings, risk)
        holdings, cash = cp.multiply(1 + mean, trade.holdings), (1 + riskless) * trade.cash
    return cp.Maximize(utility)


@sw.hookimpl
def stagewise_strategies() -> dict[str, type]:
    return {"mean_variance": MeanVariance}
