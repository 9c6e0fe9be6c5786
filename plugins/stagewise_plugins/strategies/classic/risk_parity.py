"""Maillard, Roncalli and Teïletche (2010), "The properties of equally weighted risk contribution
portfolios"."""

from dataclasses import dataclass

import numpy as np

import stagewise as sw
from stagewise_plugins.strategies.classic.limits import LeastRisk
from stagewise_plugins.strategies.classic.risk import correlation, risky_or_warn
from stagewise_plugins.strategies.classic.sizes import long_only

_STEPS = 500


@dataclass
class RiskParity(LeastRisk):
    """The fully invested portfolio in which each asset bears its share of the variance."""

    budgets: sw.PerAsset = 1.0
    """Shares of the variance, one per asset or by name, on any scale. An asset left out has 0."""

    def decide(self, now: sw.Situation) -> sw.Weights | sw.Decision:
        long_only(now, "risk_parity", "use min_variance or max_sharpe")
        cov, budgets = now.row_forecast.cov[0], now.per_asset(self.budgets, "budgets")
        sw.require(
            budgets.min() >= 0 and budgets.any(),
            "budgets must be 0 or more, and above 0 for some asset that is listed today.",
        )
        weights = np.zeros(len(cov))
        if (held := risky_or_warn(now, cov) & (budgets > 0)).any():
            weights[held] = _budgeted(cov[held][:, held], budgets[held])
        else:
            weights[budgets > 0] = 1.0
        return self.approach(now, weights / weights.sum())


def _budgeted(cov: sw.Array, budgets: sw.Array) -> sw.Array:
    """The `y > 0` with `y_i (Σy)_i ∝ b_i`, which minimises `y'Σy/2 − b'ln y`.

    By Newton's method, with steps shortened to keep `y` above 0, after Spinu (2013), "An algorithm
    for computing risk parity weights".
    """
    together, volatility = correlation(cov)
    budgets = budgets / budgets.min()
    y = np.sqrt(budgets)
    for _ in range(_STEPS):
        sw.require(
            (variance := y @ together @ y) > 1e-8 * y @ y,
            "some long portfolio has no risk in the forecast, so there is none to share out. Try "
            "estimator=ledoit_wolf, or a longer window.",
        )
        y *= np.sqrt(budgets.sum() / variance)
        miss = y * (together @ y) - budgets
        step = np.linalg.solve(together * np.outer(y, y) + np.diag(budgets), miss)
        size = np.abs(step).max()
        y *= 1 - step / (1 + size)
        if size < 1e-6:  # the next step would be its square
            return np.asarray(y / volatility)
    raise sw.InputError(
        "no portfolio was found with these shares of risk. Bring the budgets closer together, or "
        "try estimator=ledoit_wolf."
    )


@sw.hookimpl
def stagewise_strategies() -> dict[str, type]:
    return {"risk_parity": RiskParity}
