"""Trees that have the forecast's mean and covariance at every node."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

import stagewise as sw
from stagewise_plugins.trees.growth import Builder, Children, Width, draw, states_at

_ATTEMPTS = 50


@dataclass
class MomentMatch(Builder):
    """Draws, moved as little as gives each node the exact conditional mean and covariance."""

    branching: Sequence[Width | Literal["auto"]] = field(default_factory=lambda: ["auto", "auto"])
    """Children by depth, more than there are assets: a count, `auto`, or a count per node."""

    def branch(self, belief: sw.Forecast, count: int, rng: np.random.Generator) -> Children:
        loadings = _loadings(belief.cov[0])
        rank = loadings.shape[1]
        sw.require(
            count > rank,
            f"tree.branching gives a node {count} children, but a covariance of rank {rank} takes "
            f"at least {rank + 1} to match. Raise it, write auto, or use tree=cluster.",
        )
        for _ in range(_ATTEMPTS):
            shocks = rng.standard_normal((count, belief.law.shocks))
            # Even shocks give the state variables their moments too.
            shocks = _standardised(shocks) if count > shocks.shape[1] else shocks - shocks.mean(0)
            drawn, states = draw(belief, shocks)
            returns = belief.mean[0] + _standardised(drawn @ loadings) @ loadings.T
            if (returns >= -1).all():
                states = states_at(belief, returns, shocks, states)
                return Children(np.full(count, 1 / count), returns, states)
        raise sw.InputError(
            f"tree=moment_match: in {_ATTEMPTS} tries, {count} children with the forecast's mean "
            f"and covariance always took a return under -100% (last for "
            f"'{belief.assets[returns.min(axis=0).argmin()]}'). The forecast is too volatile: "
            "check its units, or use tree=sample or tree=cluster."
        )


def _loadings(cov: sw.Array) -> sw.Array:
    """`L`, `(assets, rank)`, with `L L' = cov`."""
    values, vectors = np.linalg.eigh(cov)
    kept = values > max(1e-13 * values[-1], 1e-28)
    return np.asarray(vectors[:, kept] * np.sqrt(values[kept]))


def _standardised(points: sw.Array) -> sw.Array:
    """The nearest points of mean 0 and covariance I. There must be more rows than columns.

    This is the orthogonal Procrustes problem among the vectors that sum to 0. A reflection that
    swaps the first axis with the constant vector keeps the answer there, even if `points` repeat.
    """
    count, size = points.shape
    if size == 0:
        return points
    normal = np.full(count, count**-0.5)
    normal[0] += 1

    def reflected(rows: sw.Array) -> sw.Array:
        return np.asarray(rows - np.outer(normal, normal @ rows) / normal[0])

    left, _, right = np.linalg.svd(reflected(points)[1:], full_matrices=False)
    return reflected(np.vstack([np.zeros(size), np.sqrt(count) * left @ right]))


@sw.hookimpl
def stagewise_trees() -> dict[str, type]:
    return {"moment_match": MomentMatch}
