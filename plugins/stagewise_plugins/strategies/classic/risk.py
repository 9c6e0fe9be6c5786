"""Covariances made fit for a solver, and the least variance without limits."""

import numpy as np
from scipy.optimize import nnls

import stagewise as sw

# A volatility under this is rounding.
_STILL = 1e-12
# Enough to make an optimum unique when the covariance is singular, and too little to move it.
_RIDGE = 1e-10


def moving(cov: sw.Array) -> sw.Array:
    """`(assets,)`, False for an asset without risk."""
    return np.asarray(cov.diagonal() > _STILL**2)


def definite(cov: sw.Array) -> sw.Array:
    """`cov` with each variance raised by a hair, so that equally good assets share equally."""
    variances = cov.diagonal()
    floor = max(1e-6 * variances.max(), _STILL**2)
    return np.asarray(cov + np.diag(_RIDGE * np.maximum(variances, floor)))


def correlation(cov: sw.Array) -> tuple[sw.Array, sw.Array]:
    """The correlations and the volatilities of assets that all have risk."""
    volatility = np.sqrt(cov.diagonal())
    return cov / np.outer(volatility, volatility), volatility


def unit(cov: sw.Array) -> float:
    """A variance to measure an objective in. Daily ones are near a solver's tolerance."""
    variances = cov.diagonal()[moving(cov)]
    return float(max(variances.min(), 1e-6 * variances.max())) if len(variances) else 1.0


def tangency(cov: sw.Array, reward: sw.Array) -> sw.Array:
    """The long weights with the greatest `reward'w / √(w'Σw)`. Some reward must be above 0.

    They are in proportion to the `y ≥ 0` with the least `y'Σy + (1 − reward'y)²`, which is a
    least-squares problem with an exact answer.
    """
    together, volatility = correlation(definite(cov))
    ratios = reward / volatility
    values, vectors = np.linalg.eigh(together)
    rows = np.vstack([(vectors * np.sqrt(values.clip(_RIDGE))).T, ratios / ratios.max()])
    target = np.append(np.zeros(len(cov)), 1.0)
    weights = nnls(rows, target, maxiter=50 * len(cov))[0] / volatility
    return np.asarray(weights / weights.sum())


def with_risk(now: sw.Situation, cov: sw.Array) -> sw.Array:
    """`moving`, for a strategy that shares out risk and so must leave the other assets out."""
    risky = moving(cov)
    if not risky.all():
        outcome = "got a target of 0" if risky.any() else "got equal targets"
        sw.warn(f"{named(now, ~risky)} had no risk in the forecast to share out, and {outcome}.")
    return risky


def warn_of_havens(now: sw.Situation, riskless: sw.Array) -> None:
    """For a strategy that minimises risk, and so is drawn to a price that has stopped."""
    if riskless.any():
        sw.warn(
            f"{named(now, riskless)} had no risk, and so may have got all the weight that is "
            "allowed. Check for a stale price."
        )


def named(now: sw.Situation, chosen: sw.Array) -> str:
    return ", ".join(np.array(now.assets)[chosen][:10])
