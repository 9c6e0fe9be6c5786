"""Trees of grouped draws, after Gülpınar, Rustem and Settergren (2003)."""

import warnings
from dataclasses import dataclass

import numpy as np
import scipy

import stagewise as sw
from stagewise_plugins.trees.growth import Builder, Children, draw, states_at, warn_of_noise

_MOST_DRAWS = 2**20
_ROUNDS = 15


@dataclass
class Cluster(Builder):
    """Many draws at each node, grouped: centres are children, and shares are probabilities."""

    draws: int = 1024
    """Draws at each node. Sobol points are most even at a power of 2."""
    sobol: bool = True
    """Draw scrambled Sobol points, not pseudo-random ones."""

    def __post_init__(self) -> None:
        super().__post_init__()
        sw.require(
            1 <= self.draws <= _MOST_DRAWS,
            f"tree.draws is {self.draws:,}. Give 1 to {_MOST_DRAWS:,}.",
        )

    def build(self, forecast: sw.Forecast, rng: np.random.Generator) -> sw.Tree:
        size = max(len(forecast.assets), forecast.law.shocks)
        sw.require_rows(self.draws, "draws", "Lower tree.draws.", size)
        if not self.sobol:
            warn_of_noise(forecast.over(1), self.draws, "cluster")
        return super().build(forecast, rng)

    def branch(self, belief: sw.Forecast, count: int, rng: np.random.Generator) -> Children:
        sw.require(
            count <= self.draws,
            f"tree.draws is {self.draws}, too few for {count} groups. Raise it, or lower "
            "tree.branching.",
        )
        shocks = self._shocks(belief.law.shocks, rng)
        returns, states = draw(belief, shocks)
        outcomes = np.ascontiguousarray(np.c_[returns, states])
        rows = outcomes.view(f"V{outcomes[0].nbytes}").ravel()
        _, first, times = np.unique(rows, return_index=True, return_counts=True)
        if len(first) <= count:
            return Children(times / self.draws, returns[first], states[first])

        group = _groups(returns, returns[np.sort(first)[:count]])
        sizes = np.bincount(group)
        centres = _means(returns, group)
        distance = ((returns - centres[group]) ** 2).sum(axis=1)
        sw.warn(
            "tree=cluster: a node's children keep under half of the forecast's variance, so the "
            "tree understates risk. Raise tree.branching, or use tree=moment_match.",
            times=int(distance.mean() > returns.var(axis=0).sum() / 2 + 1e-20),
        )
        nearest = np.lexsort((distance, group))[np.cumsum(sizes) - sizes]
        arrivals = states_at(belief, centres, _means(shocks, group), states[nearest])
        return Children(sizes / self.draws, centres, arrivals)

    def _shocks(self, size: int, rng: np.random.Generator) -> sw.Array:
        if not self.sobol:
            return rng.standard_normal((self.draws, size))
        from scipy.stats import qmc

        sw.require(
            size <= qmc.Sobol.MAXDIM,
            f"a period takes {size:,} random numbers, and Sobol points have at most "
            f"{qmc.Sobol.MAXDIM:,}. Set tree.sobol=false.",
        )
        points = qmc.Sobol(size, bits=30, rng=rng).random_base2((self.draws - 1).bit_length())
        # Half a cell keeps a point off 0, whose quantile is infinite.
        return np.asarray(scipy.special.ndtri(points[: self.draws] + 2.0**-31))


def _groups(points: sw.Array, seeds: sw.Array) -> sw.Array:
    """Each point's group by k-means, numbered without the groups that end empty."""
    from scipy.cluster.vq import kmeans2

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "One of the clusters is empty")
        labels = kmeans2(points, seeds, _ROUNDS, minit="matrix", check_finite=False)[1]
    return np.asarray(np.unique(labels, return_inverse=True)[1])


def _means(values: sw.Array, group: sw.Array) -> sw.Array:
    sums = np.column_stack([np.bincount(group, column) for column in values.T])
    return np.asarray(sums / np.bincount(group)[:, None])


@sw.hookimpl
def stagewise_trees() -> dict[str, type]:
    return {"cluster": Cluster}
