"""What each coming period offers, as if it were independent of the others."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import joblib
import numpy as np
import scipy

from stagewise.model.amounts import TRADE_LIMITS
from stagewise.model.arrays import Array
from stagewise.model.factors import Covariance, FactorCov
from stagewise.model.forecast import Forecast
from stagewise.model.law import Gaussian, Law
from stagewise.model.limits import Limits
from stagewise.model.notes import gather
from stagewise.model.situation import Situation

_SCENARIOS = 4096


@dataclass(frozen=True, eq=False)
class Period:
    """Equal periods are one object."""

    ahead: int
    """The first time that it comes."""
    mean: Array
    risk: Covariance
    cash: float
    carry: tuple[Array, float]
    """The rates on shorts, and on a loan."""
    limits: Limits
    """Without those on trades."""
    shape: Literal["normal", "lognormal", "sampled"]
    deviations: Array | None = None
    """`(scenarios, assets)`, returns less their means, if it is `sampled`."""

    def growth(self, weights: Array) -> Array:
        """The expected gross return of each portfolio `(..., assets)`."""
        left = 1 - weights.sum(axis=-1)
        if self.limits.geared:
            left -= (-weights).clip(0) @ self.carry[0] + (-left).clip(0) * self.carry[1]
        return np.asarray(weights @ (1 + self.mean) + left * (1 + self.cash))

    def std(self, weights: Array) -> Array:
        return np.asarray(np.sqrt(((weights @ self.risk) * weights).sum(axis=-1).clip(0)))

    @cached_property
    def key(self) -> str:
        """Equal for periods that offer the same."""
        limits, risk = self.limits, self.risk
        stated = limits.ceilings, [limits.coefficients(key) for key in limits.ceilings]
        counted = limits.max_assets, limits.min_position
        parts = (risk.loadings, risk.specific) if isinstance(risk, FactorCov) else np.array(risk)
        law = np.array(self.mean), parts, self.cash, self.shape, self.deviations
        return str(joblib.hash((law, self.carry, stated, counted)))


def is_normal(law: Law) -> bool:
    return type(law).step is Gaussian.step and type(law).moments is Gaussian.moments


def periods_ahead(now: Situation) -> list[Period]:
    """One for each that is left. Dependent periods each get their own law as seen from today."""
    forecast, limits, seen = now.forecast, _unpaced(now.constraints), dict[bytes | int, Period]()
    normal, lengths, found = is_normal(now.row_forecast.law), now.lengths[now.period :], []
    paths = None if forecast.independent else _sample(forecast, _SCENARIOS // 2)
    # A period of many rows is costly to work out, and the same if its rows are.
    steady = normal and now.row_forecast.law.periods is None and not limits.by_row
    for ahead, rows in enumerate(lengths.tolist()):
        if steady and rows in seen:
            found.append(seen[rows])
            continue
        one, own = forecast.given(ahead, forecast.state), limits.ahead(ahead)
        mean, risk = (one.mean[0], one.risk()) if paths is None else _moments(paths[:, ahead])
        carry = np.zeros(len(mean)), 0.0
        if limits.geared and now.cost.financed:
            short, loan = now.cost.carry(np.array([rows]), now.riskless)
            carry = short[0], float(loan[0])
        shape: Literal["normal", "lognormal"] = "normal" if rows == 1 else "lognormal"
        period = Period(ahead, mean, risk, float(one.cash[0]), carry, own, shape)
        if (key := rows if steady else period.key.encode()) not in seen and not normal:
            drawn = _sample(one, _SCENARIOS)[:, 0] if paths is None else paths[:, ahead]
            period = replace(period, shape="sampled", deviations=drawn - drawn.mean(axis=0))
        found.append(seen.setdefault(key, period))
    return found


def _unpaced(limits: Limits) -> Limits:
    by_row = {key: x for key, x in limits.by_row.items() if key not in TRADE_LIMITS}
    return replace(
        limits, by_row=by_row, max_trade=None, max_turnover=None, max_buy=None, max_sell=None
    )


def _sample(forecast: Forecast, count: int) -> Array:
    """`(count, horizon, assets)`, evenly spread, and the same each time."""
    rng = np.random.default_rng(0)
    with gather():  # a scenario that is floored at -100% is no news to the user
        if forecast.horizon > 1 or not 0 < forecast.law.shocks <= scipy.stats.qmc.Sobol.MAXDIM:
            return forecast.balanced_sample(rng, count)
        shocks = scipy.special.ndtri(
            scipy.stats.qmc.Sobol(forecast.law.shocks, seed=rng).random(count)
        )
        return forecast.step(0, np.tile(forecast.state, (count, 1)), shocks)[0][:, None]


def _moments(returns: Array) -> tuple[Array, Array]:
    deviations = returns - returns.mean(axis=0)
    return returns.mean(axis=0), deviations.T @ deviations / len(returns)
