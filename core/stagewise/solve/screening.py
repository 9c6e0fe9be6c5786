"""A quadratic program without the risk of the assets that are not held, which takes the time."""

import copy
from typing import Any

import numpy as np

from stagewise.model.arrays import Array
from stagewise.solve.form import Instance

# Entries of risk, in all and for each variable, from which screening repays a fresh set-up.
_DENSE, _DENSE_EACH = 5000, 16


class Screen:
    """Risk stands in P, or in rows that each define one variable of P, such as a factor's exposure.

    An idle variable loses its entries in both, and keeps only a slope.
    """

    def __init__(self, instance: Instance, b: Array) -> None:
        form, matrix = instance.form, instance.A
        curved = np.diff(instance.P.indptr) > 0
        unbounded = np.isinf(form.lower) & np.isinf(form.upper)
        alone = np.flatnonzero(curved & unbounded & (np.diff(matrix.indptr) == 1))
        rows, pivots = matrix.indices[matrix.indptr[alone]], matrix.data[matrix.indptr[alone]]
        defines = (rows < form.equalities) & (np.bincount(rows)[rows] == 1) & (pivots != 0)
        self._defined, self._rows, self._pivots = alone[defines], rows[defines], pivots[defines]
        self._instance, self._transposed, self._b = instance, matrix.T, b
        self._in_risk = np.isin(matrix.indices, self._rows)
        entries = np.diff(np.r_[0, self._in_risk.cumsum()][matrix.indptr])
        entries += np.diff(instance.P.indptr)
        entries[self._defined] = 0
        self.risky: Array = entries > 0
        """The variables that have such entries."""
        self.worthwhile = entries.sum() > max(_DENSE, _DENSE_EACH * self.risky.sum())

    def slope(self, x: Array) -> Array:
        """Of the whole risk at `x`, once each defined variable is what its row makes it."""
        instance, x = self._instance, x.copy()
        x[self._defined] += (self._b - instance.A @ x)[self._rows] / self._pivots
        slope, duals = instance.P @ x, np.zeros(len(self._b))
        duals[self._rows] = -(slope + instance.c)[self._defined] / self._pivots
        return np.asarray(slope + self._transposed @ duals)

    def without(self, idle: Array) -> tuple[Any, Any]:
        """P and A."""
        hessian, matrix = self._instance.P, self._instance.A
        return (
            _less(hessian, idle[hessian.indices] | np.repeat(idle, np.diff(hessian.indptr))),
            _less(matrix, self._in_risk & np.repeat(idle, np.diff(matrix.indptr))),
        )


def _less(matrix: Any, dropped: Array) -> Any:
    """Without the entries that are marked. A copy skips SciPy's checks of the pattern."""
    part, kept = copy.copy(matrix), np.flatnonzero(~dropped & (matrix.data != 0))
    part.data, part.indices = matrix.data[kept], matrix.indices[kept]
    part.indptr = kept.searchsorted(matrix.indptr).astype(matrix.indptr.dtype)
    return part
