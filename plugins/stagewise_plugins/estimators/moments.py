"""Normal forecasts from the mean and covariance of recent returns."""

from dataclasses import dataclass

import numpy as np

import stagewise as sw
from stagewise_plugins.estimators.window import enough, warn_if_singular


@dataclass
class Sample:
    """The sample mean and covariance."""

    window: int = 60
    """Rows of history to use."""

    def estimate(self, past: sw.Past) -> sw.Law:
        returns = enough(past)
        warn_if_singular(*returns.shape)
        mean = returns.mean(axis=0)
        centred = returns - mean
        return sw.Gaussian(mean, centred.T @ centred / (len(returns) - 1))


@dataclass
class LedoitWolf:
    """The sample mean, and the covariance shrunk toward a multiple of the identity."""

    window: int = 60
    """Rows of history to use."""

    def estimate(self, past: sw.Past) -> sw.Law:
        from sklearn.covariance import ledoit_wolf

        returns = enough(past)
        return sw.Gaussian(returns.mean(axis=0), np.atleast_2d(ledoit_wolf(returns)[0]))


@sw.hookimpl
def stagewise_estimators() -> dict[str, type]:
    return {"sample": Sample, "ledoit_wolf": LedoitWolf}
