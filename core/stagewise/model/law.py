"""Laws of returns: what a simulated market draws from, and what a forecast believes."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from stagewise.model import labels
from stagewise.model.arrays import Array, check_covariance, numbers, read_only, symmetric_root
from stagewise.model.errors import require
from stagewise.model.factors import MANY_ASSETS, FactorCov
from stagewise.model.memory import require_square
from stagewise.model.notes import warn


class Law(ABC):
    """A Markov process of net returns, driven by standard normal shocks.

    A law holds no random stream: whoever steps it brings the shocks, so the same law serves
    simulation, sampling and quasi-random trees. With an empty `start`, periods are independent.
    """

    shocks: int
    """Standard normal numbers that one step takes."""
    start: Array = np.zeros(0)
    """The state before the first period, `(states,)`."""
    periods: int | None = None
    """How many periods the law spells out, if it differs by period."""

    @abstractmethod
    def moments(self, period: int, state: Array, horizon: int) -> tuple[Array, Array]:
        """Mean `(horizon, assets)` and covariance `(horizon, assets, assets)` of each period's
        return from `period` on, given `state` now."""

    @abstractmethod
    def step(self, period: int, states: Array, shocks: Array) -> tuple[Array, Array]:
        """Returns `(count, assets)` and next states, from `(count, states)`, `(count, shocks)`."""

    def mean_of(self, period: int, state: Array, horizon: int) -> Array:
        """The mean of `moments`. A law over many assets gives it without the covariance."""
        return self.moments(period, state, horizon)[0]

    def factor_form(self, period: int, state: Array, ahead: int) -> FactorCov | None:
        """The covariance that `moments` gives for the period so many `ahead`, if it has factors."""
        return None


def by_period(rows: Array, period: int, horizon: int) -> Array:
    """`horizon` rows from `period` on. The last row stands for all later periods."""
    if horizon == 1:
        return read_only(rows[min(period, len(rows) - 1)][None])
    if period >= len(rows) - 1:
        return np.broadcast_to(rows[-1], (horizon, *rows.shape[1:]))
    if rows.ndim == 3:
        what = f"A forecast of {horizon:,} covariance matrices"
        require_square(rows.shape[1], what, "Lower the horizon, or give one matrix.", horizon)
    return rows[np.minimum(np.arange(period, period + horizon), len(rows) - 1)]


def floored(returns: Array, what: str) -> Array:
    """No asset loses more than everything."""
    warn(f"{what} fell under -100% and was floored there.", int((returns < -1).sum()))
    return np.maximum(returns, -1.0)


class Gaussian(Law):
    """Independent normal returns. `mean` and `cov` are for all periods, or one per period.

    If they are pandas objects or mappings, their labels say which asset is which. `cov` may be a
    `FactorCov`, in the order of `mean`.
    """

    assets: tuple[str, ...] | None = None
    """The labels, if there are any."""
    _factors: FactorCov | None = None
    _cov: Array | None = None

    def __init__(self, mean: Any, cov: Any, key: str = "forecast") -> None:
        named = labels.names_of(mean, f"{key}.mean")
        factored = isinstance(cov, FactorCov)
        cov, columns = (cov, named) if factored else labels.square(cov, f"{key}.covariance")
        if named is not None:
            mean = labels.ordered(mean, named, named, f"{key}.mean")
        if named is not None and columns is not None and not factored:
            labels.check_known(columns, named, f"{key}.covariance")
            order = labels.places(columns, named, f"{key}.covariance")
            cov = numbers(cov, f"{key}.covariance")[..., order, :][..., order]
        self.assets = tuple(named or columns or ()) or None
        self._key, self._half_labelled = key, (named is None) != (columns is None)
        self.mean = np.atleast_2d(numbers(mean, f"{key}.mean"))
        n = self.shocks = self.mean.shape[-1]
        require(
            self.mean.ndim == 2 and self.mean.size,
            f"{key}.mean must be a number per asset, or such a row per period.",
        )
        if factored:
            require(len(cov) == n, f"{key}.covariance has {len(cov)} assets, and its mean {n}.")
            self._factors, self.periods = cov, len(self.mean) if len(self.mean) > 1 else None
        else:
            self._take_matrices(numbers(cov, f"{key}.covariance"))

    def _take_matrices(self, covs: Array) -> None:
        key, n = self._key, self.shocks
        self.cov = covs[None] if covs.ndim == 2 else covs
        require(
            self.cov.shape[1:] == (n, n),
            f"{key}.covariance has shape {covs.shape}, but {key}.mean has {n} assets. "
            f"Give a {n} by {n} matrix, or one per period.",
        )
        lengths = {len(self.mean), len(self.cov)} - {1}
        require(
            len(lengths) < 2,
            f"{key}.mean has {len(self.mean)} periods and {key}.covariance {len(self.cov)}. "
            "Give the same number of each.",
        )
        self.periods = max(lengths, default=None)
        for matrix in self.cov:
            check_covariance(matrix, f"{key}.covariance")

    def over(self, assets: Sequence[str], universe: Sequence[str]) -> "Gaussian":
        """With its columns in the order of `assets`, if it has labels."""
        if self.assets is None or self.assets == tuple(assets):
            return self
        labels.check_known(self.assets, universe, self._key)
        order = labels.places(self.assets, assets, self._key)
        require(
            not self._half_labelled,
            f"{self._key}: only one of the mean and the covariance has labels, and they are not in "
            f"the order of the assets ({', '.join(assets[:10])}). Label both.",
        )
        law = copy.copy(self)
        vars(law).pop("_root", None)
        law.assets, law.shocks = tuple(assets), len(assets)
        law.mean = self.mean[:, order]
        if self._factors is None:
            law.cov = self.cov[:, order][:, :, order]
        else:
            law._factors, law._cov = self._factors.take(np.array(order)), None
        return law

    @property
    def cov(self) -> Array:
        """`(periods, assets, assets)`. From factors, it is made when it is first read; it can then
        be replaced, but not changed in place, which the factors would not follow."""
        if self._cov is None:
            self._cov = read_only(np.asarray(self._factors)[None])
        return self._cov

    @cov.setter
    def cov(self, matrices: Array) -> None:
        self._cov, self._factors = matrices, None
        vars(self).pop("_root", None)

    @cached_property
    def _root(self) -> Array:
        return symmetric_root(self.cov)

    def moments(self, period: int, state: Array, horizon: int) -> tuple[Array, Array]:
        return by_period(self.mean, period, horizon), by_period(self.cov, period, horizon)

    def mean_of(self, period: int, state: Array, horizon: int) -> Array:
        if self._has_own_moments:
            return super().mean_of(period, state, horizon)
        return by_period(self.mean, period, horizon)

    def factor_form(self, period: int, state: Array, ahead: int) -> FactorCov | None:
        return None if self._has_own_moments else self._factors

    @property
    def _has_own_moments(self) -> bool:
        return type(self).moments is not Gaussian.moments

    def step(self, period: int, states: Array, shocks: Array) -> tuple[Array, Array]:
        mean = by_period(self.mean, period, 1)[0]
        if self._factors is not None and len(mean) > MANY_ASSETS:
            return mean + self._factors.correlate(shocks), states
        return mean + shocks @ by_period(self._root, period, 1)[0], states
