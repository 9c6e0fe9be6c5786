"""Solve a strategy's model for a batch of paths, compiling as seldom as possible."""

import math
from collections import Counter
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any

import cvxpy as cp
import numpy as np

from stagewise.model.arrays import Array
from stagewise.model.errors import InputError, require
from stagewise.model.situation import Decision, Situation
from stagewise.solve.batch import Program
from stagewise.solve.book import Book, Expression

_KEPT_MODELS = 6
_DUST = 1e-8


@dataclass(frozen=True)
class PerPath:
    """Model data with a leading axis over paths. The model sees one path's, as a parameter."""

    values: Array


@dataclass(frozen=True, eq=False)
class Solution(Decision):
    """A model's optimum for each path. It can be returned from `decide` as it is."""

    values: dict[str, Array] = field(default_factory=dict)
    """What the model reported, each with a leading axis over paths."""


def optimise(
    now: Situation, model: Callable[..., Expression], /, *, strict: bool = True, **data: Any
) -> Solution:
    """Solve `model(book, **data)`, which returns a CVXPY objective, for every path.

    Everything that can change between decisions must reach the model through `data`:

    - arrays, floats and lists of arrays arrive as CVXPY constants, or as parameters once they
      are seen to change;
    - `PerPath` values always arrive as parameters;
    - anything else (an int, a string, a tuple, a `Tree`) arrives as it is, and each distinct
      value gets its own compiled model.

    Unless `strict`, a path with no feasible plan gets a NaN objective in place of an error.
    """
    return now._workspace.solve(now, model, data, strict)


class _Compiled:
    """One model, with its shared data either fixed in it or as parameters."""

    def __init__(
        self,
        workspace: "Workspace",
        now: Situation,
        model: Callable[..., Expression],
        data: dict[str, Any],
        fixed: bool,
    ) -> None:
        book, parameters = Book(now), []

        def leaf(value: Array | PerPath) -> Expression:
            if fixed and not isinstance(value, PerPath):
                return cp.Constant(value.copy())
            parameters.append(cp.Parameter(_signature(value)[0], nonneg=_signature(value)[1]))
            return parameters[-1]

        objective = model(book, **{name: _map(leaf, value) for name, value in data.items()})
        require(
            isinstance(objective, cp.Maximize | cp.Minimize) and "_holdings" in book._outputs,
            "the model must call book.trade() and return cp.Maximize(...) or cp.Minimize(...).",
        )
        for name, output in book._outputs.items():
            require(output.is_affine(), f"book.report: '{name}' must be an affine expression.")
        self.fixed = (
            [v.copy() for v in _leaves(data) if not isinstance(v, PerPath)] if fixed else None
        )
        self._state = book._state
        self._shapes = {name: output.shape for name, output in book._outputs.items()}
        self._ends = list(accumulate((o.size for o in book._outputs.values()), initial=1))
        self.program = Program(
            cp.Problem(objective, book._constraints),
            cp.hstack([cp.vec(output, order="C") for output in book._outputs.values()]),
            [*parameters, *(parameter for parameter, _ in book._state)],
            workspace.solver,
            workspace.counts,
        )

    def serves(self, leaves: list[Array | PerPath]) -> bool:
        shared = (value for value in leaves if not isinstance(value, PerPath))
        return self.fixed is None or all(map(np.array_equal, self.fixed, shared))

    def solve(self, now: Situation, leaves: list[Array | PerPath], strict: bool) -> Solution:
        values = [
            value.values if isinstance(value, PerPath) else value
            for value in leaves
            if self.fixed is None or isinstance(value, PerPath)
        ]
        values += [read(now) for _, read in self._state]
        results = self.program.solve(values, len(now.wealth), strict)
        spans = zip(self._shapes.items(), self._ends, self._ends[1:], strict=False)
        outputs = {
            name: results[:, start:end].reshape(len(results), *shape)
            for (name, shape), start, end in spans
        }
        holdings, wealth = outputs.pop("_holdings"), outputs.pop("_wealth", None)
        if wealth is None:
            # Not the model's own figure: one that sets no value on cash may have wasted some.
            wealth = 1 - now.due / now.wealth - now.cost.planned(holdings - now.weights, now.wealth)
        return Solution(_weights(holdings, wealth), results[:, 0], values=outputs)


class Workspace:
    """The compiled models of one strategy on one batch of paths."""

    def __init__(self, solver: str = "auto") -> None:
        self.solver = solver
        self.counts: Counter[str] = Counter()
        self._models: dict[Hashable, _Compiled] = {}
        self._not_parametric: set[Hashable] = set()

    def solve(
        self, now: Situation, model: Callable[..., Expression], data: dict[str, Any], strict: bool
    ) -> Solution:
        data = {name: _map(_checked(name, len(now.wealth)), v) for name, v in data.items()}
        leaves = _leaves(data)
        # The owner is told apart by identity, since dataclasses do not hash.
        function, owner = getattr(model, "__func__", model), getattr(model, "__self__", None)
        shapes = tuple((name, _frozen(_map(_signature, value))) for name, value in data.items())
        key = (function, _Same(owner), now.assets, now.cost, now.constraints, shapes)
        compiled = self._models.pop(key, None)
        if compiled is None or not compiled.serves(leaves):
            size = sum(math.prod(_signature(value)[0]) for value in leaves)
            changing = compiled is not None and size <= compiled.program.parameter_room
            compiled = self._compile(now, model, data, changing)
        self._models[key] = compiled
        if len(self._models) > _KEPT_MODELS:
            del self._models[next(iter(self._models))]
        return compiled.solve(now, leaves, strict)

    def _compile(
        self, now: Situation, model: Callable[..., Expression], data: dict[str, Any], changing: bool
    ) -> _Compiled:
        function = getattr(model, "__func__", model)
        if changing and function not in self._not_parametric:
            try:
                return _Compiled(self, now, model, data, fixed=False)
            except (cp.error.DPPError, cp.error.DCPError):
                self._not_parametric.add(function)
                self.counts["not_parametric"] += 1
        try:
            return _Compiled(self, now, model, data, fixed=True)
        except cp.error.DCPError as error:
            raise InputError(f"the model is not convex by CVXPY's rules. {error}") from None
        except cp.error.DPPError:
            raise InputError(
                "the model must be affine in what differs by path (CVXPY's DPP rules). Compute "
                "such a product beforehand, and pass it as stagewise.PerPath data."
            ) from None


@dataclass(frozen=True, eq=False)
class _Same:
    target: object

    def __hash__(self) -> int:
        return id(self.target)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.target is self.target


def _map(change: Callable[[Any], Any], value: Any) -> Any:
    """Apply `change` to the numeric data in `value`."""
    if isinstance(value, list):
        return [_map(change, item) for item in value]
    return change(value) if isinstance(value, float | np.ndarray | PerPath) else value


def _leaves(data: dict[str, Any]) -> list[Array | PerPath]:
    leaves: list[Array | PerPath] = []
    _map(leaves.append, list(data.values()))
    return leaves


def _frozen(value: Any) -> Any:
    return tuple(map(_frozen, value)) if isinstance(value, list) else value


def _checked(name: str, paths: int) -> Callable[[Any], Array | PerPath]:
    def check(value: Any) -> Array | PerPath:
        by_path = isinstance(value, PerPath)
        array = np.asarray(value.values if by_path else value, dtype=float)
        require(np.isfinite(array).all(), f"the model's data '{name}' holds NaN or infinity.")
        require(not by_path or array.shape[:1] == (paths,), f"'{name}' needs a row per path.")
        return PerPath(array) if by_path else array

    return check


def _signature(value: Array | PerPath) -> tuple[tuple[int, ...], bool, bool]:
    """The shape that the model sees, whether it is a number known not to be negative (so that
    it can weigh a convex term), and whether it differs by path."""
    array, by_path = (value.values, True) if isinstance(value, PerPath) else (value, False)
    shape = array.shape[by_path:]
    return shape, not shape and bool((array >= 0).all()), by_path


def _weights(holdings: Array, wealth: Array) -> Array:
    """Shares of wealth after trading, without the solver's rounding."""
    weights = np.divide(
        holdings, wealth[:, None], out=holdings * 0.0, where=wealth[:, None] > _DUST
    )
    weights[weights < _DUST] = 0.0
    total = weights.sum(axis=1, keepdims=True)
    full = (total > 1 - _DUST) & (total < 1 + 1e-5)
    return np.asarray(weights / np.where(full, total, 1.0))
