"""The lognormal factor market of Ben-Tal, Margalit and Nemirovski, as Pınar (2007) gives it."""

from dataclasses import dataclass

import numpy as np
import scipy

import stagewise as sw
from stagewise_plugins.markets.lognormal import Lognormal

_GAMMA = 0.33
_BATCH = 3000


@dataclass
class Factor:
    """Lognormal returns: `ln(1 + r_i) = Ω_i'(κ + σ v)` with `σ = κ/γ`."""

    risk_index: float | None = None
    """The highest probability of a loss among the stocks, at a drift of κ. It sets γ."""
    gamma: float | None = None
    """γ, in place of `risk_index`. Default: 0.33."""
    stocks: int = 25
    """How many assets there are."""
    factors: int = 3
    """How many factors move them."""
    kappa: float = 0.1
    """κ, the log return per period of cash, and of a unit of loading."""
    omega_max: float = 1.5
    """The last stock's total loading; the first's is near 1."""
    loadings_seed: int = 0
    """The loadings are random, and do not change with `seed`."""
    drift: list[float] | list[list[float]] | None = None
    """Takes κ's place in the stocks' means: for each period, a number or one per factor."""
    riskless: float | None = None
    """Annual rate on cash. Default: κ per period, compounded."""
    periods_per_year: float = 1.0
    """Rows in a year."""

    def __post_init__(self) -> None:
        sw.require(min(self.stocks, self.factors) >= 1, "stocks and factors must be 1 or more.")
        sw.require_square(self.stocks, "A factor market", "Lower market.stocks.")
        width = self.stocks + _BATCH  # a loading for each stock, and a shock for each path
        sw.require_rows(self.factors, "factors", "Lower market.factors.", width)
        sw.require(self.kappa > 0 and self.omega_max > 0, "kappa and omega_max must be above 0.")
        sw.require(self.loadings_seed >= 0, "loadings_seed must be 0 or more.")
        sw.require(None in (self.risk_index, self.gamma), "Set risk_index or gamma, not both.")
        sw.require(self.gamma is None or self.gamma > 0, "gamma must be above 0.")
        sw.require(
            self.risk_index is None or 0 < self.risk_index < 0.5,
            f"market.risk_index is {self.risk_index}. Every stock drifts up, so this market can "
            "reach any value above 0 and below 0.5.",
        )

    def loadings(self) -> sw.Array:
        """Ω, `(stocks, factors)`."""
        rng, m, k = np.random.default_rng(self.loadings_seed), self.stocks, self.factors
        loadings = np.zeros((m, k))
        for i, row in enumerate(loadings, start=1):
            count = min(k, (k * (m - i) + i) // m + 1)
            total = (m - i + self.omega_max * i) / m
            row[rng.choice(k, count, replace=False)] = total * rng.dirichlet(np.ones(count))
        return loadings

    def open(self) -> sw.Simulation:
        loadings = self.loadings()
        safest = (loadings.sum(axis=1) / np.linalg.norm(loadings, axis=1)).min()
        gamma = self.gamma or (
            -scipy.special.ndtri(self.risk_index) / safest if self.risk_index else _GAMMA
        )
        risk_index = scipy.special.ndtr(-gamma * safest)
        sw.remark(f"Factor market: gamma {gamma:.4g}, risk index {risk_index:.4g}.")
        law = Lognormal(self._drift() @ loadings.T, loadings * self.kappa / gamma)
        rate = (
            np.expm1(self.kappa * self.periods_per_year) if self.riskless is None else self.riskless
        )
        names = sw.asset_names(None, self.stocks)
        return sw.Simulation(names, law, float(rate), self.periods_per_year)

    def _drift(self) -> sw.Array:
        """`(periods, factors)`"""
        drift = sw.numbers(self.drift or [self.kappa], "market.drift")
        sw.require(
            drift.shape[1:] in ((), (self.factors,)),
            f"market.drift needs a number, or a row of {self.factors}, for each period.",
        )
        return np.broadcast_to(drift.reshape(len(drift), -1), (len(drift), self.factors))


@sw.hookimpl
def stagewise_markets() -> dict[str, type]:
    return {"factor": Factor}
