"""Reuse one path's optimal basis or active set for the paths that differ only on the right.

While the same constraints stay tight, the optimum is affine in the right-hand side. A path takes
that candidate only if it passes the optimality conditions in full, so a poor guess of the active
set costs time and never correctness.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
import scipy.sparse as sp

from stagewise.model.arrays import Array
from stagewise.solve.form import Instance

_TOLERANCE = 1e-9
# Tight constraints are often dependent, so a QP's system is damped and then refined.
_DAMPING, _REFINEMENTS = 1e-7, 4


@dataclass(frozen=True)
class ActiveSet:
    x: Array
    free: Array
    """Variables that are not held at a bound."""
    tight: Array
    """Rows that hold with equality."""
    dual: Array | None = None
    """Row multipliers. None for a simplex basis, which stays dual feasible by itself."""


@dataclass(frozen=True)
class Region:
    """Both matrices act on a step in the parameters, followed by a 1."""

    x: Array
    margins: Array
    """The candidate is optimal where none of these is negative."""

    def covers(self, steps: Array) -> Array:
        return np.asarray((steps @ self.margins.T).min(axis=1, initial=0.0) >= -_TOLERANCE)


def region(instance: Instance, active: ActiveSet, b: Array) -> Region | None:
    """`b` is `(rows, parameters + 1)`: the slopes of the right-hand side, then its value."""
    form, free, tight = instance.form, active.free, active.tight
    x = np.zeros((form.shape[1], b.shape[1]))
    x[:, -1] = active.x
    block = instance.A[:, free][tight]
    try:
        if active.dual is None:
            x[free] += scipy.sparse.linalg.splu(block).solve((b - instance.A @ x)[tight])
            margins = []
        else:
            margins = _move_with_duals(instance, active, block, x, b)
    except RuntimeError:  # the system is singular
        return None
    slack = b - instance.A @ x
    margins += [slack, -slack[tight | (np.arange(len(slack)) < form.equalities)]]
    for sign, bound in ((1, form.lower), (-1, form.upper)):
        bounded = free & np.isfinite(bound)
        gap = sign * x[bounded]
        gap[:, -1] -= sign * bound[bounded]
        margins.append(gap)
    stacked = np.vstack(margins)
    if not np.isfinite(stacked).all():
        return None
    moving = np.abs(stacked[:, :-1]).max(axis=1, initial=0.0) > 1e-13
    return Region(x, stacked[moving | (stacked[:, -1] < -_TOLERANCE)])


def _move_with_duals(
    instance: Instance, active: ActiveSet, block: Any, x: Array, b: Array
) -> list[Array]:
    """Solve the KKT system into `x`, and return the margins of dual feasibility."""
    form, free, tight = instance.form, active.free, active.tight
    assert active.dual is not None
    dual = np.zeros(b.shape)
    dual[tight, -1] = active.dual[tight]
    n, transposed = int(free.sum()), instance.A.T
    # A tight row without a free variable moves nothing; it is checked with the other rows.
    moved = np.bincount(block.indices, minlength=block.shape[0]) > 0
    rows, block = np.flatnonzero(tight)[moved], block[moved]
    damping = sp.diags(np.r_[np.full(n, _DAMPING), np.full(len(rows), -_DAMPING)])
    system = sp.bmat([[instance.P[:, free][free], block.T], [block, None]]) + damping
    factors = scipy.sparse.linalg.splu(system.tocsc())

    def gradient() -> Array:
        result: Array = instance.P @ x + transposed @ dual
        result[:, -1] += instance.c
        return result

    for _ in range(_REFINEMENTS):
        step = factors.solve(np.vstack([-gradient()[free], (b - instance.A @ x)[rows]]))
        x[free] += step[:n]
        dual[rows] += step[n:]
    slope = gradient()
    can_rise, can_fall = free | (active.x < form.upper), free | (active.x > form.lower)
    return [slope[can_rise], -slope[can_fall], dual[form.equalities :]]
