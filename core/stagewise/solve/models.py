"""Compile a strategy's model as seldom as possible, and run it on a batch of paths."""

import math
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate
from typing import Any

import cvxpy as cp
import numpy as np

from stagewise.model.arrays import Array
from stagewise.model.constraints import Limits
from stagewise.model.errors import InputError, require
from stagewise.model.labels import by_asset
from stagewise.model.situation import Situation
from stagewise.solve.batch import Failure, Program
from stagewise.solve.book import Book, Expression, Priced

_KEPT_MODELS = 16


@dataclass(frozen=True)
class PerPath:
    """Model data with a leading axis over paths. The model sees one path's, as a parameter."""

    values: Array


@dataclass(frozen=True, eq=False)
class Problem:
    """A model with its data. The last three fields are the arguments of its `Book`."""

    now: Situation
    model: Callable[..., Expression]
    data: dict[str, Any]
    widened: list[list[Any]] = field(default_factory=list)
    free_later: bool = False
    sides: list[list[Array]] = field(default_factory=list)

    @classmethod
    def of(
        cls, now: Situation, model: Callable[..., Expression], data: dict[str, Any]
    ) -> "Problem":
        return cls(now, model, {name: _checked(name, now, value) for name, value in data.items()})

    def only(self, rows: Sequence[int] | Array) -> "Problem":
        def cut(value: Any) -> Any:
            return PerPath(value.values[rows]) if isinstance(value, PerPath) else value

        data = {name: _map(cut, value) for name, value in self.data.items()}
        return replace(self, now=self.now.only(rows), data=data, widened=_map(cut, self.widened))

    @property
    def inputs(self) -> list[Any]:
        return [self.widened, self.free_later, self.sides, *self.data.values()]


@dataclass(frozen=True, eq=False)
class Result:
    """Arrays have a leading axis over paths, and hold NaN for the `failures`."""

    values: dict[str, Array]
    """The book's outputs, and `_objective`."""
    failures: dict[int, Failure]
    priced: list[Priced]
    positions: int
    """How many positions the limits apply to: more than 1 if the model has later periods."""
    limits: Limits
    """The situation's, and no cash if the model is fully invested."""

    def adopt(self, rows: Sequence[int] | Array, source: "Result") -> None:
        """Take `source`'s answers and failures for `rows`. One of its paths may serve them all."""
        for name, value in self.values.items():
            value[rows] = source.values[name]
        for place, row in enumerate(np.asarray(rows).tolist()):
            self.failures.pop(row, None)
            if failure := source.failures.get(place % len(source.values["_objective"])):
                self.failures[row] = failure


class _Compiled:
    """One model, with its shared data either fixed in it or as parameters."""

    def __init__(self, models: "Models", problem: Problem, fixed: bool) -> None:
        now, parameters = problem.now, []

        def leaf(value: Array | PerPath) -> Expression:
            if fixed and not isinstance(value, PerPath):
                return cp.Constant(value.copy())
            parameters.append(cp.Parameter(_signature(value)[0], nonneg=_signature(value)[1]))
            return parameters[-1]

        widened, free_later, sides, *data = _map(leaf, problem.inputs)
        self._book = book = Book(now, widened, free_later, sides)
        objective = problem.model(book, **dict(zip(problem.data, data, strict=True)))
        require(
            isinstance(objective, cp.Maximize | cp.Minimize) and "_holdings" in book._outputs,
            "the model must call book.trade() and return cp.Maximize(...) or cp.Minimize(...).",
        )
        for name, output in book._outputs.items():
            require(output.is_affine(), f"book.report: '{name}' must be an affine expression.")
        if len(halted := np.flatnonzero(~now.tradable)):
            book.require(book._outputs["_holdings"][halted] == book.holdings[halted])
        shared = [v for v in _leaves(problem.inputs) if not isinstance(v, PerPath)]
        self._fixed = [value.copy() for value in shared] if fixed else None
        self._shapes = {"_objective": ()} | {name: e.shape for name, e in book._outputs.items()}
        self._ends = list(accumulate(map(math.prod, self._shapes.values()), initial=0))
        parameters += [parameter for parameter, _ in book._state]
        outputs = cp.hstack([cp.vec(output, order="C") for output in book._outputs.values()])
        parts = self._without_own([objective, outputs, *book._constraints], parameters)
        whole, thin = cp.Problem(parts[0], parts[2:]), bool(widened)
        self.program = Program(whole, parts[1], parameters, models.solver, models.counts, thin)

    def _without_own(self, parts: list[Expression], ours: list[Expression]) -> list[Expression]:
        """The model's own `cp.Parameter`s become constants, until their values change."""
        known = {parameter.id for parameter in ours}
        own = {p.id: p for part in parts for p in part.parameters() if p.id not in known}
        for parameter in own.values():
            require(
                parameter.value is not None,
                f"the model's parameter '{parameter.name()}' has no value. Give it one.",
            )
        self._own = [(parameter, np.array(parameter.value)) for parameter in own.values()]
        constants = {id(parameter): cp.Constant(value) for parameter, value in self._own}
        return [part.tree_copy(constants) for part in parts] if own else parts

    @property
    def is_current(self) -> bool:
        return all(np.array_equal(parameter.value, value) for parameter, value in self._own)

    def serves(self, leaves: list[Array | PerPath]) -> bool:
        shared = (value for value in leaves if not isinstance(value, PerPath))
        if self._fixed is None:  # an infinite limit must be a constant, to be left out
            return all(np.isfinite(value).all() for value in shared)
        return all(map(np.array_equal, self._fixed, shared))

    def solve(self, now: Situation, leaves: list[Array | PerPath]) -> Result:
        book, failures = self._book, dict[int, Failure]()
        values = [
            value.values if isinstance(value, PerPath) else value
            for value in leaves
            if self._fixed is None or isinstance(value, PerPath)
        ]
        values += [read(now) for _, read in book._state]
        results = self.program.solve(values, len(now.wealth), failures)
        spans = zip(self._shapes.items(), self._ends, self._ends[1:], strict=False)
        outputs = {
            name: results[:, start:end].reshape(len(results), *shape)
            for (name, shape), start, end in spans
        }
        limits = now.constraints.invested if book._invested else now.constraints
        return Result(outputs, failures, book._priced, book._positions, limits)


class Models:
    """The compiled models of one strategy on one batch of paths."""

    def __init__(self, solver: str, counts: Counter[str]) -> None:
        self.solver, self.counts = solver, counts
        self._compiled: dict[Hashable, _Compiled] = {}
        self._not_parametric: set[Hashable] = set()

    def solve(self, problem: Problem) -> Result:
        now, model, leaves = problem.now, problem.model, _leaves(problem.inputs)
        # The owner is told apart by identity, since dataclasses do not hash.
        function, owner = getattr(model, "__func__", model), getattr(model, "__self__", None)
        shapes = (*problem.data, _frozen(_map(_signature, problem.inputs)))
        market = now.assets, now.halted, now.cost.form, now.constraints
        key = (function, _Same(owner), market, shapes)
        compiled = self._compiled.pop(key, None)
        if compiled is None or not compiled.is_current:
            compiled = self._compile(problem, changing=False)
        elif not compiled.serves(leaves):
            size = sum(math.prod(_signature(value)[0]) for value in leaves)
            finite = all(isinstance(v, PerPath) or np.isfinite(v).all() for v in leaves)
            compiled = self._compile(problem, finite and size <= compiled.program.parameter_room)
        self._compiled[key] = compiled
        if len(self._compiled) > _KEPT_MODELS:
            del self._compiled[next(iter(self._compiled))]
        return compiled.solve(now, leaves)

    def _compile(self, problem: Problem, changing: bool) -> _Compiled:
        function = getattr(problem.model, "__func__", problem.model)
        if changing and function not in self._not_parametric:
            try:
                return _Compiled(self, problem, fixed=False)
            except (cp.error.DPPError, cp.error.DCPError):
                self._not_parametric.add(function)
                self.counts["not_parametric"] += 1
        try:
            return _Compiled(self, problem, fixed=True)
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


def _leaves(inputs: list[Any]) -> list[Array | PerPath]:
    leaves: list[Array | PerPath] = []
    _map(leaves.append, inputs)
    return leaves


def _frozen(value: Any) -> Any:
    return tuple(map(_frozen, value)) if isinstance(value, list) else value


def _signature(value: Array | PerPath) -> tuple[tuple[int, ...], bool, bool]:
    """The shape that the model sees, whether it is a number known not to be negative (so that
    it can weigh a convex term), and whether it differs by path."""
    array, by_path = (value.values, True) if isinstance(value, PerPath) else (value, False)
    shape = array.shape[by_path:]
    return shape, not shape and bool((array >= 0).all()), by_path


def _checked(name: str, now: Situation, value: Any) -> Any:
    """`value` with its numbers as arrays, in the order of `now.assets` if they are labelled."""
    if isinstance(value, list):
        return [_checked(name, now, item) for item in value]
    by_path, key = isinstance(value, PerPath), f"the model's data '{name}'"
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
