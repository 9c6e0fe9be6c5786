"""Compile a strategy's model as seldom as possible, and run it on a batch of paths."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate
from typing import Any

import lazy_loader
import numpy as np

from stagewise.model.amounts import BY_ASSET
from stagewise.model.arrays import Array
from stagewise.model.errors import InputError, require
from stagewise.model.limits import Limits
from stagewise.model.situation import Situation
from stagewise.solve.batch import Failure, Solving
from stagewise.solve.book import Book, Expression, Priced
from stagewise.solve.data import (
    ByAsset,
    Factored,
    PerPath,
    checked,
    frozen,
    leaves,
    mapped,
    signature,
    widened_to,
)
from stagewise.solve.form import NO_LIMIT
from stagewise.solve.integer import program_for
from stagewise.solve.state import Room, State

cp = lazy_loader.load("cvxpy")

_KEPT_MODELS = 16
_BY_ROW = ("_cash ", "_cost ", "_carry ")


@dataclass(frozen=True, eq=False)
class Problem:
    """A model with its data. The fields from `widened` on are the arguments of its `Book`."""

    now: Situation
    model: Callable[..., Expression]
    data: dict[str, Any]
    axes: dict[str, int]
    """Of the data that are marked `ByAsset`."""
    widened: list[list[Any]] = field(default_factory=list)
    free_later: bool = False
    sides: list[list[Array]] = field(default_factory=list)
    signs: list[Array] = field(default_factory=list)
    size: int | None = None

    @classmethod
    def of(
        cls, now: Situation, model: Callable[..., Expression], data: dict[str, Any]
    ) -> "Problem":
        axes = {name: value.axes for name, value in data.items() if isinstance(value, ByAsset)}
        return cls(now, model, {name: checked(name, now, x) for name, x in data.items()}, axes)

    def with_room(self, size: int | None) -> "Problem":
        """For a book with so many places."""
        if size is None:
            return self
        data = self.data | {k: widened_to(size, self.data[k], n) for k, n in self.axes.items()}
        slack = [[k, widened_to(size, x) if k in BY_ASSET else x] for k, x in self.widened]
        sides = [
            [*widened_to(size, [buying, slope], fill=1.0), offset, *widened_to(size, curves)]
            for buying, slope, offset, *curves in self.sides
        ]
        return replace(self, data=data, widened=slack, sides=sides, size=size)

    def only(self, rows: Sequence[int] | Array) -> "Problem":
        def cut(value: Any) -> Any:
            return PerPath(value.values[rows]) if isinstance(value, PerPath) else value

        data = {name: mapped(cut, value) for name, value in self.data.items()}
        return replace(self, now=self.now.only(rows), data=data, widened=mapped(cut, self.widened))

    @property
    def inputs(self) -> list[Any]:
        return [self.widened, self.free_later, self.sides, self.signs, *self.data.values()]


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
    financed: int
    """How many times the book worked out a carry."""
    periods: int
    """How many the model has positions in."""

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
            parameters.append(cp.Parameter(signature(value)[0], nonneg=signature(value)[1]))
            return parameters[-1]

        widened, free_later, sides, signs, *data = mapped(leaf, problem.inputs)
        self._book = book = Book(now, widened, free_later, sides, signs, problem.size)
        objective = problem.model(book, **dict(zip(problem.data, data, strict=True)))
        require(
            isinstance(objective, cp.Maximize | cp.Minimize) and "_holdings" in book._outputs,
            "the model must call book.trade() and return cp.Maximize(...) or cp.Minimize(...).",
        )
        for name, output in book._outputs.items():
            require(output.is_affine(), f"book.report: '{name}' must be an affine expression.")
        if problem.size is not None and (kept := book._state.fixed) is not None:
            book.require(cp.multiply(kept[0], book._outputs["_holdings"]) == kept[1])
        elif len(halted := np.flatnonzero(~now.tradable)):
            book.require(book._outputs["_holdings"][halted] == book.holdings[halted])
        shared = [v for v in leaves(problem.inputs) if not isinstance(v, PerPath)]
        self._fixed = [value.copy() for value in shared] if fixed else None
        self._shapes = {"_objective": ()} | {name: e.shape for name, e in book._outputs.items()}
        self._ends = list(accumulate(map(math.prod, self._shapes.values()), initial=0))
        parameters += [parameter for parameter, _ in book._state.readers]
        outputs = cp.hstack([cp.vec(output, order="C") for output in book._outputs.values()])
        parts = self._without_own([objective, outputs, *book._constraints], parameters)
        whole, thin = cp.Problem(parts[0], parts[2:]), bool(widened)
        self.program = program_for(whole, parts[1], parameters, models.solving, thin)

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

    def serves(self, found: list[Array | PerPath]) -> bool:
        shared = (value for value in found if not isinstance(value, PerPath))
        if self._fixed is None:
            return _can_vary(found)
        return all(map(np.array_equal, self._fixed, shared))

    def solve(self, now: Situation, found: list[Array | PerPath]) -> Result:
        book, failures = self._book, dict[int, Failure]()
        values = [
            value.values if isinstance(value, PerPath) else value
            for value in found
            if self._fixed is None or isinstance(value, PerPath)
        ]
        values += [read(now) for _, read in book._state.readers]
        results = self.program.solve(values, len(now.wealth), failures)
        spans = zip(self._shapes.items(), self._ends, self._ends[1:], strict=False)
        outputs = {
            name: results[:, start:end].reshape(len(results), *shape)
            for (name, shape), start, end in spans
        }
        for name, value in outputs.items() if book._state.room else ():
            if value.shape[1:][-1:] == (book._state.room,) and not name.startswith(_BY_ROW):
                outputs[name] = value[..., : len(now.assets)]
        limits = now.constraints.invested if book._invested else now.constraints
        shape = book._positions, limits, book._financed, book._depth
        return Result(outputs, failures, book._priced, *shape)


class Models:
    """The compiled models of one strategy on one batch of paths."""

    def __init__(self, solving: Solving) -> None:
        self.solving, self._room = solving, Room()
        self._compiled: dict[Hashable, _Compiled] = {}
        self._not_parametric: set[Hashable] = set()
        self._changing: dict[Hashable, int] = {}
        """The models whose data were seen to change, each with the size of those data."""

    def solve(self, problem: Problem) -> Result:
        problem = problem.with_room(self._room.size(problem.now) if problem.axes else None)
        now, model, found = problem.now, problem.model, leaves(problem.inputs)
        # The owner is told apart by identity, since dataclasses do not hash.
        function, owner = getattr(model, "__func__", model), getattr(model, "__self__", None)
        shapes = (*problem.data, frozen(mapped(signature, problem.inputs)))
        key = (function, _Same(owner), State.form(now, problem.size), shapes)
        compiled = self._compiled.pop(key, None)
        if compiled is None or not compiled.is_current or not compiled.serves(found):
            size = sum(math.prod(signature(x)[0]) for x in leaves(_unfactored(problem.inputs)))
            if compiled is None:  # as when the horizon has shrunk
                changing = size <= self._changing.get(function, -1)
            elif changing := compiled.is_current and size <= compiled.program.parameter_room:
                self._changing[function] = size
            compiled = self._compile(problem, changing and _can_vary(found))
        self._compiled[key] = compiled
        if len(self._compiled) > _KEPT_MODELS:
            del self._compiled[next(iter(self._compiled))]
        return compiled.solve(now, found)

    def _compile(self, problem: Problem, changing: bool) -> _Compiled:
        function = getattr(problem.model, "__func__", problem.model)
        if changing and function not in self._not_parametric:
            try:
                return _Compiled(self, problem, fixed=False)
            except (cp.error.DPPError, cp.error.DCPError):
                self._not_parametric.add(function)
                self.solving.counts["not_parametric"] += 1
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


def _can_vary(found: list[Array | PerPath]) -> bool:
    """A limit that stands for none must be a constant, to be left out."""
    return all(isinstance(v, PerPath) or (np.abs(v) < NO_LIMIT).all() for v in found)


def _unfactored(value: Any) -> Any:
    """Without the factors, which stand in constraints, where any number of parameters is cheap."""
    if isinstance(value, list):
        return [_unfactored(item) for item in value]
    return None if isinstance(value, Factored) else value
