"""A CVXPY problem, compiled once into matrices that are affine in its parameters.

    minimise   x'Px/2 + c'x + d
    subject to b - Ax in (zeros, then non-negatives, then other cones),  lower <= x <= upper
    outputs    Ox + o

Only this file and stuffing.py read CVXPY's internals.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from stagewise.model.arrays import Array

# A limit this large stands for none, and would derail an interior-point solver.
NO_LIMIT = 1e15


@dataclass(frozen=True)
class _Entries:
    """Entry (row, col) of a matrix is the sum of its values, each times a parameter."""

    row: Array
    col: Array
    parameter: Array
    value: Array

    @classmethod
    def of(cls, tensor: Any, height: int, order: Array) -> "_Entries":
        tensor = sp.coo_array(tensor)
        col, row = np.divmod(tensor.row.astype(np.int64), max(height, 1))
        return cls(row, col, order[tensor.col], tensor.data)[tensor.data != 0]

    def __getitem__(self, mask: Array) -> "_Entries":
        return _Entries(self.row[mask], self.col[mask], self.parameter[mask], self.value[mask])

    def moved(self, places: Array, signs: Array) -> "_Entries":
        return _Entries(places[self.row], self.col, self.parameter, signs[self.row] * self.value)

    def within(self, rows: Array, cols: Array, sign: float = 1.0) -> "_Entries":
        """The submatrix that two masks select."""
        part = self[rows[self.row] & cols[self.col]]
        row, col = np.cumsum(rows)[part.row] - 1, np.cumsum(cols)[part.col] - 1
        return _Entries(row, col, part.parameter, sign * part.value)

    def vector(self, length: int, width: int) -> Any:
        return sp.csr_array((self.value, (self.row, self.parameter)), shape=(length, width))


class _Matrix:
    """A sparse matrix of fixed pattern, as a function of the parameters."""

    def __init__(self, entries: _Entries, shape: tuple[int, int], width: int) -> None:
        height = max(shape[0], 1)
        places, slot = np.unique(entries.col * height + entries.row, return_inverse=True)
        self.map = sp.csr_array((entries.value, (slot, entries.parameter)), (len(places), width))
        self._shape = shape
        self._rows = (places % height).astype(np.int32)
        self._starts = np.searchsorted(places // height, np.arange(shape[1] + 1)).astype(np.int32)
        self._fixed = (entries.parameter == width - 1).all()
        self._last: Any = None

    def at(self, theta: Array) -> Any:
        if self._last is None:
            self._last = sp.csc_matrix((self.map @ theta, self._rows, self._starts), self._shape)
        elif not self._fixed:  # a copy skips SciPy's checks of the pattern
            self._last = copy.copy(self._last)
            self._last.data = self.map @ theta
        return self._last


@dataclass(frozen=True, eq=False)
class Instance:
    """The numbers that paths share when only right-hand sides differ."""

    form: "Form"
    P: Any
    c: Array
    A: Any
    O: Any  # noqa: E741


class Form:
    """`theta` is every parameter's entries in column-major order, then a 1."""

    def __init__(self, problem: Any, output: Any, parameters: Sequence[Any]) -> None:
        """The problem's only use of the variable `output` is one constraint that defines it."""
        # These load CVXPY, which a command that solves nothing need not wait for.
        from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import dims_to_solver_cones

        from stagewise.solve.stuffing import cone_program, row_order

        program = cone_program(problem)
        dims, height, n = program.cone_dims, program.constr_size, program.x.size
        order = _parameter_order(program, parameters)
        width = sum(parameter.size for parameter in parameters) + 1
        entries = _Entries.of(program.A, height, order).moved(*row_order(program))

        offset = np.arange(n + 1) == n
        cols = ~offset
        first = program.var_id_to_col[output.id]
        cols[first : first + output.size] = False
        defining = entries[~(cols | offset)[entries.col]]
        out = np.isin(np.arange(height), defining.row)
        assert (defining.value == -1).all() and (np.diff(defining.row) > 0).all()
        self._starts, self._columns = program.var_id_to_col, np.cumsum(cols) - 1

        inequality = (np.arange(height) >= dims.zero) & (
            np.arange(height) < dims.zero + dims.nonneg
        )
        simple, lower, upper = _bounds(entries, inequality, n, constant=width - 1)
        rows = ~out & ~simple
        idle = entries.row[(entries.col == n) & (entries.value >= NO_LIMIT)]
        rows[idle[inequality[idle]]] = False
        lower[lower <= -NO_LIMIT], upper[upper >= NO_LIMIT] = -np.inf, np.inf
        m, size = int(rows.sum()), int(cols.sum())
        self.lower, self.upper = lower[cols[:n]], upper[cols[:n]]
        self.equalities = dims.zero - output.size
        self.linear_rows = self.equalities + int((inequality & rows).sum())
        self.cones = dims_to_solver_cones(dims)[(dims.zero > 0) + (dims.nonneg > 0) :]
        self.shape = (m, size)

        self._A = _Matrix(entries.within(rows, cols, -1), (m, size), width)
        self.nonzeros = self._A.map.shape[0]
        self._O = _Matrix(entries.within(out, cols), (output.size, size), width)
        self.b = entries.within(rows, offset).vector(m, width)
        self.o = entries.within(out, offset).vector(output.size, width)
        linear, only = _Entries.of(program.q, n + 1, order), np.array([True])
        self._c = linear.within(cols, only).vector(size, width)
        self.d = linear.within(offset, only).vector(1, width)
        quadratic = _Entries.of(sp.coo_array((1, 1)) if program.P is None else program.P, n, order)
        self._P = _Matrix(quadratic.within(cols, cols), (size, size), width)
        self.curved = len(np.unique(quadratic.col))
        """How many variables stand in P."""
        self.is_lp = not self.cones and not len(quadratic.value)

        self.structural = np.zeros(width, dtype=bool)
        """The entries of theta that move more than a right-hand side."""
        for tensor in (self._A.map, self._O.map, self._P.map, self._c):
            self.structural[tensor.indices] = True

    def columns(self, variables: Sequence[Any]) -> Array:
        """Where the entries of `variables` stand in x, each variable's in column-major order."""
        places = [self._starts[x.id] + np.arange(x.size) for x in variables]
        return np.asarray(self._columns[np.concatenate(places)], dtype=np.int32)

    def at(self, theta: Array) -> Instance:
        return Instance(
            self, self._P.at(theta), self._c @ theta, self._A.at(theta), self._O.at(theta)
        )


def _parameter_order(program: Any, parameters: Sequence[Any]) -> Array:
    """For each column of CVXPY's tensors, its place in theta."""
    order = np.full(program.total_param_size + 1, -1)
    start = 0
    for parameter in parameters:
        if (column := program.param_id_to_col.get(parameter.id)) is not None:
            order[column : column + parameter.size] = np.arange(start, start + parameter.size)
        start += parameter.size
    order[-1] = start
    assert (order >= 0).all(), "CVXPY replaced a parameter"
    return order


def _bounds(
    entries: _Entries, inequality: Array, n: int, constant: int
) -> tuple[Array, Array, Array]:
    """The rows that only bound one variable by a constant, and those bounds."""
    height = len(inequality)
    terms, offsets = entries[entries.col < n], entries[entries.col == n]
    simple = inequality & (np.bincount(terms.row, minlength=height) == 1)
    simple[entries.row[entries.parameter != constant]] = False
    terms = terms[simple[terms.row]]
    bound = -np.bincount(offsets.row, offsets.value, height)[terms.row] / terms.value
    lower, upper, up = np.full(n, -np.inf), np.full(n, np.inf), terms.value < 0
    np.maximum.at(lower, terms.col[~up], bound[~up])
    np.minimum.at(upper, terms.col[up], bound[up])
    return simple, lower, upper
