"""Trees that have the forecast's mean at every node, and its covariance where they can."""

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
        rank, loadings = _loadings(belief, count)
        sw.require(
            count > rank,
            f"tree.branching gives a node {count} children, but a covariance of rank {rank} takes "
            f"at least {rank + 1} to match. Raise it, write auto, or use tree=cluster.",
        )
        children = _matched(belief, loadings, count, rng)
        lowest = children.returns.min(axis=0)
        sw.require(
            lowest.min() >= -1,
            f"tree=moment_match: in {_ATTEMPTS} tries, {count} children with the forecast's mean "
            f"and covariance always took a return under -100% (last for "
            f"'{belief.assets[lowest.argmin()]}'). The forecast is too volatile: "
            "check its units, or use tree=sample or tree=cluster.",
        )
        return children


@dataclass
class Centred(Builder):
    """The default: draws with the exact mean; and covariance, or with few children variances."""

    def branch(self, belief: sw.Forecast, count: int, rng: np.random.Generator) -> Children:
        children, mean = _matched(belief, _loadings(belief, count)[1], count, rng), belief.mean[0]
        if (children.returns >= -1).all():
            return children
        sw.warn(
            "The forecast is so volatile that a tree's returns would fall under -100%. They were "
            "drawn toward their mean, so the tree understates risk. Check the forecast's units."
        )
        fall = np.maximum(mean - children.returns.min(axis=0), 1e-300)
        kept = np.clip((1 + mean) / fall, 0, 1)
        return children._replace(returns=(mean + kept * (children.returns - mean)).clip(-1))


def _matched(
    belief: sw.Forecast, loadings: sw.Array | None, count: int, rng: np.random.Generator
) -> Children:
    """The first draws that stay above -100% once they are moved; failing that, the last. Without
    `loadings`, only their variances are matched."""
    for _ in range(_ATTEMPTS):
        shocks = belief.shocks(rng, count)
        # Even shocks give the state variables their moments too.
        shocks = _standardised(shocks) if count > shocks.shape[1] else shocks - shocks.mean(0)
        drawn, states = draw(belief, shocks)
        if loadings is not None:
            spread = _standardised(_in_general_position(drawn, loadings, rng)) @ loadings.T
        else:
            std = np.where(drawn.std(axis=0) > 1e-14, drawn.std(axis=0), np.inf)
            spread = (drawn - drawn.mean(axis=0)) / std * np.sqrt(belief.risk().diagonal().clip(0))
        returns = belief.mean[0] + spread
        if (returns >= -1).all():
            break
    return Children(np.full(count, 1 / count), returns, states_at(belief, returns, shocks, states))


def _loadings(belief: sw.Forecast, count: int) -> tuple[int, sw.Array | None]:
    """The covariance's rank; and if `count` is above it, `L` `(assets, rank)` with `L L' = cov`."""
    risk = belief.risk()
    if isinstance(risk, sw.FactorCov) and len(risk) > sw.MANY_ASSETS:
        own = risk.specific > 1e-6 * risk.diagonal()
        vectors, sizes, _ = np.linalg.svd(risk.loadings * ~own[:, None], full_matrices=False)
        if count <= (rank := int(own.sum() + _kept(sizes**2).sum())):
            return rank, None
        values, vectors = sizes[::-1] ** 2, vectors[:, ::-1]
        if own.any():
            values, vectors = np.linalg.eigh(np.asarray(risk))
    else:
        values, vectors = np.linalg.eigh(np.asarray(risk))
    if count <= (rank := int((kept := _kept(values)).sum())):
        return rank, None
    signs = np.where(vectors.sum(axis=0) < 0, -1, 1)  # these do not follow the assets' order
    return rank, (vectors * signs)[:, kept] * np.sqrt(values[kept])


def _kept(values: sw.Array) -> sw.Array:
    """Which eigenvalues are more than rounding."""
    return np.asarray(values > max(1e-13 * values.max(initial=0.0), 1e-28))


def _in_general_position(drawn: sw.Array, loadings: sw.Array, rng: np.random.Generator) -> sw.Array:
    """The draws along the loadings. If too many repeat, `rng` and not rounding sets them apart."""
    points, variances = drawn @ loadings, (loadings**2).sum(axis=0)
    if len(set(map(tuple, drawn.tolist()))) > len(variances):
        return np.asarray(points)
    return np.asarray(points + 1e-3 * variances * rng.standard_normal(points.shape))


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
    return {"centred": Centred, "moment_match": MomentMatch}
