"""A statistical factor model of the covariance."""

from dataclasses import dataclass

import numpy as np
import scipy

import stagewise as sw
from stagewise_plugins.estimators.window import enough, warn_if_singular


@dataclass
class PrincipalComponents:
    """The sample mean and variances; assets move together only through the largest components."""

    window: int = 60
    """Rows of history to use."""
    factors: int = 3
    """Principal components to keep. As many as there are assets gives the sample covariance."""

    def __post_init__(self) -> None:
        sw.require(self.factors >= 0, f"estimator.factors is {self.factors}. Give 0 or more.")

    def estimate(self, past: sw.Past) -> sw.Law:
        returns = enough(past)
        rows, assets = returns.shape
        if self.factors >= rows - 1:
            warn_if_singular(rows, assets)
        mean = returns.mean(axis=0)
        centred, rank = returns - mean, min(rows - 1, assets)
        loadings = _components(centred, min(self.factors, rank))
        rest = np.einsum("ti,ti->i", centred, centred) - (loadings**2).sum(axis=1)
        cov = sw.FactorCov(loadings, rest.clip(0) * (self.factors < rank))
        return sw.Gaussian(mean, cov / (rows - 1))


def _components(rows: sw.Array, count: int) -> sw.Array:
    """`(assets, count)`, the largest eigenvectors of `rows.T @ rows`, each times its value's root.

    They come from the smaller of the two products of `rows`, several times sooner than by an SVD.
    """
    if not count:
        return np.zeros((rows.shape[1], 0))
    size, wide = min(rows.shape), len(rows) < rows.shape[1]
    product = rows @ rows.T if wide else rows.T @ rows
    values, vectors = scipy.linalg.eigh(product, subset_by_index=(size - count, size - 1))
    return np.asarray(rows.T @ vectors if wide else vectors * np.sqrt(values.clip(0)))


@sw.hookimpl
def stagewise_estimators() -> dict[str, type]:
    return {"factor": PrincipalComponents}
