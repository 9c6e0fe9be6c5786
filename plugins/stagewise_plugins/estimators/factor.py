"""A statistical factor model of the covariance."""

from dataclasses import dataclass

import numpy as np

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
        _, sizes, directions = np.linalg.svd(returns - mean, full_matrices=False)
        loadings = sizes[:, None] * directions / np.sqrt(rows - 1)
        common, rest = loadings[: self.factors], loadings[self.factors :]
        return sw.Gaussian(mean, common.T @ common + np.diag((rest**2).sum(axis=0)))


@sw.hookimpl
def stagewise_estimators() -> dict[str, type]:
    return {"factor": PrincipalComponents}
