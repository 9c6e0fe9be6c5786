"""CVXPY's reductions, without the steps that take memory of variables times parameters."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.quad_form import SymbolicQuadForm
from cvxpy.lin_ops.backends import coo_backend
from cvxpy.lin_ops.backends.coo_backend import CooTensor, coo_mul_elem
from cvxpy.reductions.dcp2cone.cone_matrix_stuffing import ConeMatrixStuffing
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL

from stagewise.model.arrays import Array


def _stacked(tensor: Any) -> Any:
    """What `CooTensor.tocoo` gives. That goes through an index of every row, and the product of a
    parameter and a variable, entry by entry, has as many rows as the square of their size."""
    places = tensor.param_idx * tensor.m + tensor.row, tensor.col
    matrix = sp.coo_array((tensor.data, places), tensor.stacked_shape, copy=True)
    matrix.sum_duplicates()
    return matrix


def _scaled(tensor: Any, factors: Any) -> Any:
    """What `coo_mul_elem` gives. That fails on a parameter that has been multiplied by 0."""
    empty = tensor.param_size > 1 and not tensor.data.size and tensor.m == factors.m
    return tensor if empty else coo_mul_elem(tensor, factors)


@contextmanager
def mended() -> Iterator[None]:
    """CVXPY with those two in place of its own. Outside, the user's stays as it is."""
    theirs, CooTensor.tocoo, coo_backend.coo_mul_elem = CooTensor.tocoo, _stacked, _scaled
    try:
        yield
    finally:
        CooTensor.tocoo, coo_backend.coo_mul_elem = theirs, coo_mul_elem


def cone_program(problem: Any) -> Any:
    """`problem` as tensors over its parameters. Its rows are not yet in a solver's order."""
    *reductions, _ = problem._construct_chain(cp.CLARABEL, enforce_dpp=True).reductions
    with mended():
        for reduction in reductions:
            if type(reduction) is ConeMatrixStuffing:
                reduction.__class__ = _Stuffing
            problem, _ = reduction.apply(problem)
    return problem


class _Stuffing(ConeMatrixStuffing):  # type: ignore[misc]
    """A quadratic objective is made dense over all parameters. So its squares are shown only their
    own, and the rest is read as a linear one is."""

    def stuffed_objective(self, problem: Any, extractor: Any) -> Any:
        if not self.quad_obj or not problem.parameters():
            return super().stuffed_objective(problem, extractor)
        whole = problem.objective.expr
        squares, rest = _part(whole, squares=True), _part(whole, squares=False)
        starts, sizes = extractor.param_id_map, extractor.param_to_size
        own = [parameter.id for parameter in squares.parameters()]
        own.append(max(starts, key=starts.get))  # the constant
        narrow = copy.copy(extractor)
        narrow.param_to_size = {key: sizes[key] for key in own}
        ends = np.cumsum([0, *narrow.param_to_size.values()]).tolist()
        narrow.param_id_map = dict(zip(own, ends, strict=False))
        columns = np.concatenate([starts[key] + np.arange(sizes[key]) for key in own])
        curved = SimpleNamespace(objective=cp.Minimize(squares), variables=problem.variables)
        tensor, _, x = super().stuffed_objective(curved, narrow)
        t = sp.coo_array(tensor)
        wide = sp.coo_array((t.data, (t.row, columns[t.col])), (t.shape[0], columns[-1] + 1))
        return wide, extractor.affine(rest), x


def _part(expression: Any, squares: bool) -> Any:
    """An expression that is affine in squares and variables, with either of the two set to 0."""
    if isinstance(expression, SymbolicQuadForm):
        return expression if squares else cp.Constant(np.zeros(expression.shape))
    if SymbolicQuadForm in expression.atoms():
        return expression.copy([_part(argument, squares) for argument in expression.args])
    dropped = squares and expression.variables()
    return cp.Constant(np.zeros(expression.shape)) if dropped else expression


def row_order(program: Any) -> tuple[Array, Array]:
    """For each row of `program`, its place in Clarabel's order and its sign there. They are read
    off by having CVXPY reorder one column of row numbers."""
    height, probe = program.constr_size, copy.copy(program)
    probe.A, probe.x = sp.csc_array(np.arange(1.0, height + 1)[:, None]), SimpleNamespace(size=0)
    numbers = CLARABEL.format_constraints(probe, CLARABEL.EXP_CONE_ORDER).A.toarray()[:, 0]
    places = np.argsort(np.abs(numbers))
    return places, np.sign(numbers)[places]
