"""Normal forecasts from the mean and covariance of recent returns."""

from dataclasses import dataclass

import numpy as np

import stagewise as sw


def enough(past: sw.Past, rows: int = 2) -> sw.Array:
    """The past returns, if there are at least `rows`."""
    sw.require(
        len(past.returns) >= rows,
        f"the estimator needs {rows} rows of history and has {len(past.returns)}. "
        "Raise warmup and estimator.window (and market.min_history, if an asset lists late).",
    )
    return past.returns


@dataclass
class Sample:
    """The sample mean and covariance."""

    window: int = 60
    """Rows of history to use."""

    def estimate(self, past: sw.Past) -> sw.Law:
        returns = enough(past)
        rows, assets = returns.shape
        sw.warn(
            "There are no more rows of history than assets, so the sample covariance is singular "
            "and some portfolios look riskless. Try estimator=ledoit_wolf, or a longer window.",
            times=int(rows <= assets),
        )
        mean = returns.mean(axis=0)
        centred = returns - mean
        return sw.Gaussian(mean, centred.T @ centred / (rows - 1))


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
