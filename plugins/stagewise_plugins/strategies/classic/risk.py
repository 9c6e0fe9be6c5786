"""Covariances made fit for a solver, and the least variance without limits."""

import lazy_loader
import numpy as np
import scipy

import stagewise as sw

cp = lazy_loader.load("cvxpy")

# A volatility under this is rounding.
_NO_VOLATILITY = 1e-12
# Enough to make an optimum unique when the covariance is singular, and too little to move it.
_RIDGE = 1e-10


def has_risk(cov: sw.Covariance) -> sw.Array:
    """`(assets,)`, False for an asset without risk."""
    return np.asarray(cov.diagonal() > _NO_VOLATILITY**2)


def definite(cov: sw.Array) -> sw.Array:
    """`cov` with each variance raised by a hair, so that equally good assets share equally."""
    variances = cov.diagonal()
    floor = max(1e-6 * variances.max(), _NO_VOLATILITY**2)
    return np.asarray(cov + np.diag(_RIDGE * np.maximum(variances, floor)))


def correlation(cov: sw.Array) -> tuple[sw.Array, sw.Array]:
    """The correlations and the volatilities of assets that all have risk."""
    volatility = np.sqrt(cov.diagonal())
    return cov / np.outer(volatility, volatility), volatility


def unit(cov: sw.Covariance) -> float:
    """A variance to measure an objective in. Daily ones are near a solver's tolerance."""
    variances = cov.diagonal()[has_risk(cov)]
    return float(max(variances.min(), 1e-6 * variances.max())) if len(variances) else 1.0


def roots(cov: sw.Covariance, scales: sw.Array) -> sw.ByAsset:
    """Model data for `deviations`: the root of `cov` times each of `scales`."""
    if isinstance(cov, sw.FactorCov):
        parts, axes = [cov.loadings.T, np.sqrt(cov.specific)], 1
    else:
        parts, axes = [sw.symmetric_root(cov)], 2
    return sw.ByAsset([[scale * part for part in parts if part.size] for scale in scales], axes)


def deviations(root: list[sw.Expression], holdings: sw.Expression) -> sw.Expression:
    """A vector whose length is the volatility of `holdings`."""
    return cp.hstack([x @ holdings if x.ndim == 2 else cp.multiply(x, holdings) for x in root])


def has_shortcut(now: sw.Situation, cov: sw.Covariance) -> bool:
    """Whether `tangency` is the optimum where no limit binds, and worth a try."""
    # With many assets, a solver is quicker on factors than least squares is on their matrix.
    many = isinstance(cov, sw.FactorCov) and len(cov) > sw.MANY_ASSETS
    return not (now.constraints.shorts or many or now.constraints.max_cash < 0)


def tangency(cov: sw.Covariance, reward: sw.Array) -> sw.Array:
    """The long weights with the greatest `reward'w / √(w'Σw)`. Some reward must be above 0.

    They are in proportion to the `y ≥ 0` with the least `y'Σy + (1 − reward'y)²`, which is a
    least-squares problem with an exact answer.
    """
    together, volatility = correlation(definite(np.asarray(cov)))
    ratios = reward / volatility
    values, vectors = np.linalg.eigh(together)
    rows = np.vstack([(vectors * np.sqrt(values.clip(_RIDGE))).T, ratios / ratios.max()])
    target = np.append(np.zeros(len(cov)), 1.0)
    weights = scipy.optimize.nnls(rows, target, maxiter=50 * len(cov))[0] / volatility
    return np.asarray(weights / weights.sum())


def risky_or_warn(now: sw.Situation, cov: sw.Array) -> sw.Array:
    """`has_risk`, for a strategy that shares out risk and so must leave the other assets out."""
    risky = has_risk(cov)
    if not risky.all():
        outcome = "got a target of 0" if risky.any() else "got equal targets"
        sw.warn(f"{named(now, ~risky)} had no risk in the forecast to share out, and {outcome}.")
    return risky


def warn_if_riskless(now: sw.Situation, riskless: sw.Array) -> None:
    """For a strategy that minimises risk, and so is drawn to a price that has stopped."""
    if riskless.any():
        sw.warn(
            f"{named(now, riskless)} had no risk, and so may have got all the weight that is "
            "allowed. Check for a stale price."
        )


def warn_if_hedged(now: sw.Situation, weights: sw.Array, cov: sw.Covariance) -> None:
    """With shorts, a singular covariance offers portfolios that only seem to have no risk."""
    if now.constraints.shorts:
        variance, apart = (weights @ cov * weights).sum(axis=1), weights**2 @ cov.diagonal()
        sw.warn(
            "Its shorts hedged away all the risk in the forecast, as they can with fewer rows than "
            "assets. Such weights fit noise. Try estimator=ledoit_wolf, or a longer window.",
            times=int(((variance < 1e-6 * apart) & (weights.min(axis=1) < -1e-4)).sum()),
        )


def named(now: sw.Situation, chosen: sw.Array) -> str:
    return ", ".join(np.array(now.assets)[chosen][:10])
