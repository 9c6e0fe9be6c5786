"""What each limit bounds, written once for the ledger (NumPy) and the optimiser (CVXPY)."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import lazy_loader
import numpy as np

from stagewise.model.arrays import Array, symmetric_root
from stagewise.model.factors import Covariance, FactorCov

cp = lazy_loader.load("cvxpy")

TRADE_LIMITS = ("max_trade", "max_turnover", "max_buy", "max_sell")
COUNTING = ("max_assets", "min_position")
"""These are not convex. What they bound is the wealth that stands in their way."""
RISK_LIMITS = ("max_volatility", "max_tracking_error")
BY_ASSET = ("min_weight", "max_weight", "max_trade", "max_buy", "max_sell", "min_position")


class Standing(NamedTuple):
    """Positions after trading, a row for each: `(rows, assets)`, or `(rows, 1)`."""

    holdings: Any
    cash: Any
    traded: Any
    """The size of each trade."""
    change: Any
    """Purchases less sales. If None, each trade counts as both."""
    wealth: Any


def amount(key: str, at: Standing, coefficients: Sequence[Any]) -> Any:
    """`(rows, ceilings)`. It grows in proportion to wealth."""
    lib: Any = np if isinstance(at.holdings, np.ndarray) else cp
    if key in RISK_LIMITS:
        return _volatility(at, *coefficients)
    if key in ("max_buy", "max_sell") and at.change is not None:
        return (at.traded + at.change if key == "max_buy" else at.traded - at.change) / 2
    if key in TRADE_LIMITS:
        return lib.sum(at.traded, axis=1, keepdims=True) if key == "max_turnover" else at.traded
    if key == "max_leverage":
        return lib.sum(lib.abs(at.holdings), axis=1, keepdims=True)
    held = at.holdings @ coefficients[0] if coefficients else at.holdings
    held = at.cash if key.endswith("cash") else held
    return -held if "min" in key else held


def counted(key: str, weights: Array, limit: float) -> Array:
    sizes = np.abs(weights)
    if key == "min_position":
        return np.asarray(np.minimum(sizes, limit - sizes))
    return np.asarray(np.sort(sizes)[:, ::-1][:, int(limit) :].sum(axis=1, keepdims=True))


def _volatility(
    at: Standing, loadings: Any, centre: Any, spread: Any = None, held: Any = None
) -> Any:
    lib: Any = np if isinstance(at.holdings, np.ndarray) else cp
    parts = [at.holdings @ loadings - at.wealth @ centre[None]]
    if spread is not None:
        parts.append(lib.multiply(at.holdings, spread[None]) - at.wealth @ held[None])
    norm = np.linalg.norm if lib is np else cp.norm
    return norm(lib.hstack(parts), axis=1)[:, None]


def gauge(cov: Covariance, base: Array, assets: int) -> list[Array]:
    """The coefficients for the volatility of weights less `base`. `cov` and `base` may have the
    benchmark in a last column, after the `assets`."""
    if not isinstance(cov, FactorCov):
        root = symmetric_root(cov)
        return [root[:assets], base @ root]
    spread = np.sqrt(cov.specific)
    loadings = np.c_[cov.loadings, spread * (np.arange(len(cov)) >= assets)]
    return [loadings[:assets], base @ loadings, spread[:assets], (spread * base)[:assets]]
