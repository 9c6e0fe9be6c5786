"""López de Prado (2016), "Building diversified portfolios that outperform out of sample"."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import scipy

import stagewise as sw
from stagewise_plugins.strategies.classic.limits import LeastRisk
from stagewise_plugins.strategies.classic.risk import correlation, definite, risky_or_warn
from stagewise_plugins.strategies.classic.sizes import long_only

Splits = list[tuple[list[int], list[int]]]


@dataclass
class HierarchicalRiskParity(LeastRisk):
    """Cluster the assets, and share wealth between clusters in inverse proportion to variance."""

    linkage: Literal["ward", "single", "average", "complete"] = "ward"
    """How clusters are joined. The paper has `single`, and skfolio `ward`."""
    split: Literal["halves", "branches"] = "halves"
    """Cut the ordered assets in halves, as the paper does, or where their tree branches."""

    def decide(self, now: sw.Situation) -> sw.Weights | sw.Decision:
        long_only(now, "hrp", "use min_variance or max_sharpe")
        cov = now.row_forecast.cov[0]
        weights = np.zeros(len(cov))
        if (held := risky_or_warn(now, cov)).any():
            weights[held] = self._shares(definite(cov[held][:, held]))
        else:
            weights[:] = 1 / len(cov)
        return self.approach(now, weights)

    def _shares(self, cov: sw.Array) -> sw.Array:
        """At each split, a side gets the other side's share of their two variances."""
        if len(cov) == 1:
            return np.ones(1)
        members = np.zeros((len(cov) - 1, 2, len(cov)), dtype=bool)
        for sides, (left, right) in zip(members, self._splits(cov), strict=True):
            sides[0, left] = sides[1, right] = True
        within = members / cov.diagonal()
        variances = (within @ cov * within).sum(axis=2) / within.sum(axis=2) ** 2
        shares = variances[:, ::-1] / variances.sum(axis=1, keepdims=True)
        return np.asarray(np.where(members, shares[..., None], 1.0).prod(axis=(0, 1)))

    def _splits(self, cov: sw.Array) -> Splits:
        distances = scipy.spatial.distance.squareform(
            np.sqrt((1 - correlation(cov)[0]).clip(0) / 2), checks=False
        )
        clusters = [[asset] for asset in range(len(cov))]
        tree = scipy.cluster.hierarchy.linkage(distances, self.linkage, optimal_ordering=True)
        branches = []
        for left, right in tree[:, :2].astype(int).tolist():
            branches.append((clusters[left], clusters[right]))
            clusters.append(clusters[left] + clusters[right])
        return _halves(clusters[-1]) if self.split == "halves" else branches


def _halves(assets: list[int]) -> Splits:
    left, right = assets[: len(assets) // 2], assets[len(assets) // 2 :]
    return [(left, right), *_halves(left), *_halves(right)] if left else []


@sw.hookimpl
def stagewise_strategies() -> dict[str, type]:
    return {"hrp": HierarchicalRiskParity}
