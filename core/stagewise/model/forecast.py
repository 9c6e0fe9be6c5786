"""What a strategy is told about the periods ahead."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from stagewise.model.arrays import Array, read_only
from stagewise.model.law import Law, floored


@dataclass(frozen=True, eq=False)
class Forecast:
    """A law seen from today. Index 0 is the period about to start; returns are net.

    Holding fees that the strategy is told of are already taken off every return.
    """

    assets: tuple[str, ...]
    law: Law
    horizon: int
    riskless: float = 0.0
    """The return on cash, per period."""
    period: int = 0
    """Today, on the law's clock."""
    state: Array = field(default_factory=lambda: Law.start)
    columns: Array | None = None
    """Which of the law's columns are `assets`; all by default."""
    keep: Array | None = None
    """The share of each holding that its fee leaves, per period."""

    @property
    def mean(self) -> Array:
        """`(horizon, assets)`"""
        return self._moments[0]

    @property
    def cov(self) -> Array:
        """`(horizon, assets, assets)`"""
        return self._moments[1]

    @property
    def independent(self) -> bool:
        """Whether a period's return says nothing about later ones."""
        return self.state.size == 0

    def over(self, horizon: int) -> "Forecast":
        """The same belief for exactly `horizon` periods, be that fewer or more."""
        return self if horizon == self.horizon else replace(self, horizon=horizon)

    def given(self, ahead: int, state: Array) -> "Forecast":
        """The one-period belief `ahead` periods from now, should `state` be reached."""
        return replace(self, period=self.period + ahead, state=state, horizon=1)

    def step(self, ahead: int, states: Array, shocks: Array) -> tuple[Array, Array]:
        """Returns `(count, assets)` of period `ahead`, and the next states. See `Law.step`."""
        returns, states = self.law.step(self.period + ahead, states, shocks)
        return self._net(floored(returns, "A return sampled from the forecast")), states

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        """Paths of returns, `(count, horizon, assets)`."""
        paths = np.empty((count, self.horizon, len(self.assets)))
        states = np.tile(self.state, (count, 1))
        for ahead in range(self.horizon):
            shocks = rng.standard_normal((count, self.law.shocks))
            paths[:, ahead], states = self.step(ahead, states, shocks)
        return paths

    def _net(self, returns: Array) -> Array:
        if self.columns is not None:
            returns = returns[..., self.columns]
        return returns if self.keep is None else (1 + returns) * self.keep - 1

    @cached_property
    def _moments(self) -> tuple[Array, Array]:
        mean, cov = self.law.moments(self.period, self.state, self.horizon)
        if self.columns is not None or self.keep is not None:
            cov = self._net_cov(cov)
        return read_only(self._net(mean)), read_only(cov)

    def _net_cov(self, cov: Array) -> Array:
        # A matrix repeated over a long backtest is a view; it must stay one.
        unique = cov[:1] if cov.strides[0] == 0 else cov
        if self.columns is not None:
            unique = unique[:, self.columns][:, :, self.columns]
        if self.keep is not None:
            unique = unique * np.outer(self.keep, self.keep)
        return np.broadcast_to(unique, (self.horizon, *unique.shape[1:]))
