"""Bertsimas and Pachamanova (2008), "Robust multiperiod portfolio management in the presence of
transaction costs".

Positions are counted in today's units (ξ), so that returns appear only in the cash balances and
the objective. Each of those must hold in the worst case of an uncertainty set.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import cvxpy as cp
import numpy as np

import stagewise as sw

Expression = sw.Expression
_SAMPLES = 4000


@dataclass(kw_only=True)
class _Ball:
    """The uncertainty set `‖Σ^-½ (R - Ř)‖ ≤ Δ`."""

    delta: float | list[float] = 0.3
    """Δ, the radius: one number, or one for each period ahead."""
    d: float | None = None
    """Of the D-norm, from 1 to the number of assets. Default: the root of that number."""
    norm: Literal["d", "l2"] = "d"
    """`l2` makes the set an ellipsoid."""

    def __post_init__(self) -> None:
        deltas = np.atleast_1d(self.delta)
        sw.require(deltas.size and (deltas >= 0).all(), f"delta is {self.delta}. Give 0 or more.")
        sw.require(
            self.norm == "d" or self.d is None, "d belongs to norm=d. Leave one of them out."
        )

    def risk_grid(self, now: sw.Situation, points: int) -> tuple[str, sw.Array]:
        return "delta", np.linspace(1.0, 0.0, points)

    def _shape(self, now: sw.Situation) -> tuple[float | None]:
        """`d`, or None for the ellipsoid; in a tuple, since it decides the model's form."""
        n = len(now.universe)
        sw.require(
            self.d is None or 1 <= self.d <= n,
            f"d is {self.d}. It must be from 1 to {n}, the number of assets.",
        )
        tradable = len(now.assets)
        return (None if self.norm == "l2" else float(min(self.d or np.sqrt(tradable), tradable)),)

    def _spreads(self, covs: sw.Array) -> list[sw.Array]:
        """`Δ_t Σ_t^½`. The root must be the symmetric one: the D-norm changes under rotation."""
        deltas = np.atleast_1d(self.delta)
        sw.require(
            np.isscalar(self.delta) or len(deltas) >= len(covs),
            f"delta has {len(deltas)} values for {len(covs)} periods. Give one, or one for each.",
        )
        return list(np.resize(deltas, len(covs))[:, None, None] * sw.symmetric_root(covs))


@dataclass
class RobustSingle(_Ball):
    """Maximise the worst-case wealth after one period (SPR)."""

    def decide(self, now: sw.Situation) -> sw.Decision:
        forecast = now.forecast.over(1)
        spreads = self._spreads(forecast.cov)
        return _solve(now, _cumulative, 1 + forecast.mean, spreads=spreads, shape=self._shape(now))


@dataclass
class RobustCumulative(_Ball):
    """Keep each period's cumulative returns in a ball of their own (MPR2)."""

    horizon: sw.Horizon = "auto"
    """Periods to plan, or `shrinking`."""

    def decide(self, now: sw.Situation) -> sw.Decision:
        means, covs = _cumulative_moments(now, now.forecast.over(now.horizon(self.horizon)))
        return _solve(now, _cumulative, means, spreads=self._spreads(covs), shape=self._shape(now))


@dataclass
class RobustBands(_Ball):
    """Keep the first period's returns in a ball, and later ones in bands (MPR1)."""

    band: float = 0.0
    """Half the width of a band, in standard deviations."""
    horizon: sw.Horizon = "auto"
    """Periods to plan, or `shrinking`."""

    def __post_init__(self) -> None:
        super().__post_init__()
        sw.require(self.band >= 0, f"band is {self.band}. Give 0 or more.")

    def decide(self, now: sw.Situation) -> sw.Decision:
        forecast = now.forecast.over(now.horizon(self.horizon))
        gross = 1 + forecast.mean
        reach = self.band * np.sqrt(np.einsum("tii->ti", forecast.cov))
        low, high = (
            np.cumprod(np.vstack([np.ones(len(now.assets)), edge[1:]]), axis=0)
            for edge in (np.maximum(gross - reach, 0.0), gross + reach)
        )
        # Each balance's worst case is over the same first period, at that balance's own Δ.
        spreads = self._spreads(np.broadcast_to(forecast.cov[0], forecast.cov.shape))
        bands = {"low": list(low), "high": list(high) if self.band else None, "first": gross[0]}
        means = np.cumprod(gross, axis=0)
        return _solve(now, _bands, means, spreads=spreads, shape=self._shape(now), **bands)


@dataclass
class Nominal:
    """Plan as if every return will equal its mean (MPN)."""

    horizon: sw.Horizon = "auto"
    """Periods to plan, or `shrinking`."""

    def decide(self, now: sw.Situation) -> sw.Decision:
        forecast = now.forecast.over(now.horizon(self.horizon))
        return _solve(now, _nominal, np.cumprod(1 + forecast.mean, axis=0))


def _cumulative_moments(now: sw.Situation, forecast: sw.Forecast) -> tuple[sw.Array, sw.Array]:
    """Mean and covariance of the cumulative gross returns: exact if periods are independent."""
    if forecast.independent:
        gross = 1 + forecast.mean
        means = np.cumprod(gross, axis=0)
        second = np.cumprod(forecast.cov + np.einsum("ti,tj->tij", gross, gross), axis=0)
        return means, second - np.cumprod(np.einsum("ti,tj->tij", gross, gross), axis=0)
    # In plain draws, the noise in a daily mean is as large as the mean.
    count = max(_SAMPLES, 2 * forecast.horizon * forecast.law.shocks + 1)
    paths = np.cumprod(1 + forecast.balanced_sample(now.rng, count), axis=1).transpose(1, 0, 2)
    means = paths.mean(axis=1)
    spread = paths - means[:, None]
    covs = spread.transpose(0, 2, 1) @ spread / count
    means[0], covs[0] = 1 + forecast.mean[0], forecast.cov[0]
    return means, covs


def _solve(
    now: sw.Situation, model: Callable[..., Expression], means: sw.Array, **data: Any
) -> sw.Decision:
    growth = np.cumprod(1 + now.forecast.over(len(means)).cash)
    solution = sw.optimise(now, model, means=list(means), growth=growth, **data)
    assert solution.objective is not None
    return sw.Decision(solution.weights, solution.objective * now.wealth)


def _plan(
    book: sw.Book,
    means: list[Expression],
    growth: Expression,
    worst: Callable[[int, Expression], Expression],
) -> Expression:
    """Problem P*. `worst(t, y)` is the worst case of `R_(t+1)'y`; `growth` is `R0`."""
    trade, (buy_rate, sell_rate) = book.trade(), book.rates
    units, cash = trade.holdings, trade.cash
    for t in range(len(means) - 1):
        sales, purchases, kept = (cp.Variable(len(book.assets), nonneg=True) for _ in range(3))
        balance = cp.Variable(nonneg=True)
        proceeds = cp.multiply(1 - sell_rate, sales) - cp.multiply(1 + buy_rate, purchases)
        book.require(
            kept == units - sales + purchases,
            growth[t] * (balance - cash) <= worst(t, proceeds),
        )
        expected, traded = cp.multiply(means[t], kept), cp.multiply(means[t], sales + purchases)
        book.limit(expected, growth[t] * balance, traded)
        units, cash = kept, balance
    return cp.Maximize(worst(len(means) - 1, units) + growth[-1] * cash)


def _dual_norm(book: sw.Book, z: Expression, d: float | None) -> Expression:
    """`‖z‖* = max(‖z‖∞, ‖z‖₁/d)`, with the dense `z` written only once."""
    if d is None:
        return cp.norm2(z)
    up, down = (cp.Variable(z.shape, nonneg=True) for _ in range(2))
    book.require(z == up - down)
    if d == 1:
        return cp.sum(up + down)
    norm = cp.Variable(nonneg=True)
    book.require(up + down <= norm)
    if d < z.size:
        book.require(cp.sum(up + down) <= d * norm)
    return norm


def _named(book: sw.Book, y: Expression) -> Expression:
    """`y` as a variable, so that a dense matrix meets one vector and not each of its terms."""
    if isinstance(y, cp.Variable):
        return y
    name = cp.Variable(y.shape)
    book.require(name == y)
    return name


def _nominal(book: sw.Book, means: list[Expression], growth: Expression) -> Expression:
    return _plan(book, means, growth, lambda t, y: means[t] @ y)


def _cumulative(
    book: sw.Book,
    means: list[Expression],
    growth: Expression,
    spreads: list[Expression],
    shape: tuple[float | None],
) -> Expression:
    def worst(t: int, y: Expression) -> Expression:
        y = _named(book, y)
        return means[t] @ y - _dual_norm(book, spreads[t] @ y, *shape)

    return _plan(book, means, growth, worst)


def _bands(
    book: sw.Book,
    means: list[Expression],
    growth: Expression,
    spreads: list[Expression],
    shape: tuple[float | None],
    first: Expression,
    low: list[Expression],
    high: list[Expression] | None,
) -> Expression:
    def worst(t: int, y: Expression) -> Expression:
        z = cp.Variable(y.shape)
        book.require(z <= cp.multiply(low[t], y))
        if high is not None and 0 < t < len(means) - 1:  # final holdings are not negative
            book.require(z <= cp.multiply(high[t], y))
        return first @ z - _dual_norm(book, spreads[t] @ z, *shape)

    return _plan(book, means, growth, worst)


@sw.hookimpl
def stagewise_strategies() -> dict[str, type]:
    return {
        "nominal": Nominal,
        "robust_single": RobustSingle,
        "robust_bands": RobustBands,
        "robust_cumulative": RobustCumulative,
    }
