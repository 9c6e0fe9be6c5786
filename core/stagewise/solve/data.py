"""A model's data: how it is marked, checked, and told apart."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np

from stagewise.model.arrays import Array, padded
from stagewise.model.errors import require
from stagewise.model.factors import MANY_ASSETS, FactorCov
from stagewise.model.labels import by_asset
from stagewise.model.situation import Situation
from stagewise.model.tree import Nodes, Tree


@dataclass(frozen=True)
class PerPath:
    """Model data with a leading axis over paths. The model sees one path's, as a parameter."""

    values: Array


@dataclass(frozen=True)
class ByAsset:
    """Model data whose last `axes` run over the assets, or a list of such.

    A model that gets any must get all its data by asset in this way, and use `book.assets` only for
    its length. It is then compiled once, however the listed and the halted assets change: the book
    may have spare places, which hold nothing and whose data are 0. They are cut from each reported
    value whose last axis is as long as `book.assets`.
    """

    values: Any
    axes: int = 1


@dataclass(frozen=True)
class ByShape:
    """A tree whose `returns` and `cash` reach the model as CVXPY expressions, as other arrays do.

    The model is then compiled once for all trees of one branching, probabilities and liabilities.
    """

    tree: Tree


@dataclass(frozen=True, eq=False)
class Shaped(Nodes):
    """A tree that is marked `ByShape`, as a model sees it."""

    assets: tuple[str, ...]
    parent: Array
    probability: Array
    returns: Any
    cash: Any
    liability: Array


class Factored(NamedTuple):
    """A `FactorCov` as a model sees it, to be passed to `book.variance`."""

    loadings: Any
    """`(factors, assets)`"""
    spread: Any
    """The root of the specific variances, or None."""


def mapped(change: Callable[[Any], Any], value: Any) -> Any:
    """Apply `change` to the numeric data in `value`."""
    if isinstance(value, list):
        return [mapped(change, item) for item in value]
    if isinstance(value, Factored):
        return Factored(*mapped(change, list(value)))
    if isinstance(value, Shaped):
        return replace(value, returns=change(value.returns), cash=change(value.cash))
    return change(value) if isinstance(value, float | np.ndarray | PerPath) else value


def leaves(inputs: list[Any]) -> list[Array | PerPath]:
    found: list[Array | PerPath] = []
    mapped(found.append, inputs)
    return found


def frozen(value: Any) -> Any:
    if isinstance(value, Shaped):
        fixed = value.parent, value.probability, value.liability
        return value.assets, *(array.tobytes() for array in fixed)
    return tuple(map(frozen, value)) if isinstance(value, list) else value


def signature(value: Array | PerPath) -> tuple[tuple[int, ...], bool, bool]:
    """The shape that the model sees, whether it is a number known not to be negative (so that
    it can weigh a convex term), and whether it differs by path."""
    array, by_path = (value.values, True) if isinstance(value, PerPath) else (value, False)
    shape = array.shape[by_path:]
    return shape, not shape and bool((array >= 0).all()), by_path


def widened_to(size: int, value: Any, axes: int = 1, fill: float = 0.0) -> Any:
    """With `size` places for assets on its last `axes`."""
    if isinstance(value, list):
        return [widened_to(size, item, axes, fill) for item in value]
    if isinstance(value, PerPath):
        return PerPath(widened_to(size, value.values, axes, fill))
    if isinstance(value, Factored):
        return Factored(*widened_to(size, list(value)))
    if isinstance(value, np.ndarray) and axes == 2:
        return padded(padded(value, size).swapaxes(-1, -2), size).swapaxes(-1, -2)
    return padded(value, size, fill) if isinstance(value, np.ndarray) else value


def factored(cov: FactorCov) -> Factored:
    loadings = cov.loadings.T if cov.loadings.size else np.zeros((1, len(cov)))
    return Factored(loadings, np.sqrt(cov.specific) if cov.specific.any() else None)


def _quickest(value: Any) -> Any:
    """Few assets with nearly as many factors solve two to five times sooner as a matrix."""
    if isinstance(value, list):
        return [_quickest(item) for item in value]
    small = isinstance(value, FactorCov) and len(value) <= MANY_ASSETS
    return (
        np.asarray(value) if small and value.loadings.shape[1] > max(16, len(value) / 4) else value
    )


def checked(name: str, now: Situation, value: Any) -> Any:
    """`value` with its numbers as arrays, in the order of `now.assets` if they are labelled."""
    key = f"the model's data '{name}'"
    if isinstance(value, list):
        return [checked(name, now, item) for item in value]
    if isinstance(value, ByAsset):
        inner = checked(name, now, _quickest(value.values) if value.axes == 2 else value.values)
        require(
            all(signature(x)[0][-1:] == (len(now.assets),) for x in leaves([inner])),
            f"{key} is marked ByAsset, but its last axis is not over the {len(now.assets)} assets.",
        )
        return inner
    if isinstance(value, FactorCov):
        return factored(value)
    if isinstance(value, ByShape):
        return Shaped(*(getattr(value.tree, field.name) for field in fields(Shaped)))
    by_path = isinstance(value, PerPath)
    value = by_asset(value.values if by_path else value, now.assets, now.universe, key)
    if not by_path and not isinstance(value, float | np.ndarray):
        return value
    array = np.asarray(value, dtype=float)
    require(not np.isnan(array).any(), f"{key} holds NaN.")
    if not by_path:
        return array
    require(np.isfinite(array).all(), f"{key} holds infinity, which cannot differ by path.")
    require(array.shape[:1] == now.wealth.shape, f"'{name}' needs a row per path.")
    return PerPath(array)
