"""Thin drivers for the solvers that are called directly, each kept warm between solves."""

from dataclasses import dataclass
from typing import Any, Protocol

import lazy_loader
import numpy as np
import scipy.sparse as sp

from stagewise.model.arrays import Array
from stagewise.solve.form import Instance
from stagewise.solve.regions import ActiveSet
from stagewise.solve.screening import Screen

clarabel = lazy_loader.load("clarabel")
highspy = lazy_loader.load("highspy")
piqp = lazy_loader.load("piqp")

OPTIMAL, INACCURATE, INFEASIBLE, UNBOUNDED = "optimal", "inaccurate", "infeasible", "unbounded"
# What counts as 0 in screening, and its most tries.
_ZERO, _ROUNDS = 1e-8, 5
# Variables from which PIQP's objective is scaled.
_MANY = 600
# An interior point takes as long as about 170 pivots, on the sparse programs of trees.
_MANY_PIVOTS = 250


@dataclass(frozen=True)
class Answer:
    status: str
    x: Array


class Backend(Protocol):
    def solve(self, instance: Instance, b: Array) -> Answer: ...

    def active_set(self, instance: Instance, x: Array) -> ActiveSet | None:
        """What holds the last answer in place, if the solver can tell."""


class Highs:
    """Dual simplex for linear programs, started from the last basis."""

    def __init__(self) -> None:
        self._highs = highspy.Highs()
        self._loaded: Instance | None = None
        self._b = np.zeros(0)
        self._spent = 0
        for option, value in {
            "output_flag": False,
            "presolve": "off",
            "primal_feasibility_tolerance": 1e-9,
            "dual_feasibility_tolerance": 1e-9,
            "small_matrix_value": 1e-12,
            # Steepest-edge weights cost more to set up than the few pivots of a warm start save.
            "simplex_dual_edge_weight_strategy": 1,
        }.items():
            self._highs.setOptionValue(option, value)

    @property
    def cold(self) -> bool:
        """Whether, on average, the last basis was of little use once the matrices had changed."""
        return self._spent > 0

    def solve(self, instance: Instance, b: Array) -> Answer:
        highs, equalities = self._highs, instance.form.equalities
        if (last := self._loaded) is instance:
            rows = np.flatnonzero(b != self._b).astype(np.int32)
            low = np.where(rows < equalities, b[rows], -np.inf)
            highs.changeRowsBounds(len(rows), rows, low, b[rows])
        else:
            self.load(instance, b)
        self._b = b
        highs.run()
        if last is not None and last is not instance:
            self._spent += highs.getInfoValue("simplex_iteration_count")[1] - _MANY_PIVOTS
        status = highs.modelStatusToString(highs.getModelStatus()).lower()
        if status != OPTIMAL:
            highs.clearSolver()
            return Answer(status, np.zeros(0))
        return Answer(status, np.array(highs.getSolution().col_value))

    def load(self, instance: Instance, b: Array) -> Any:
        """The solver, with that problem in it."""
        form, matrix, basis = instance.form, instance.A, self._highs.getBasis()
        m, n = form.shape
        low = np.where(np.arange(m) < form.equalities, b, -np.inf)
        by_column, minimise = 1, 1
        self._highs.passModel(
            *(n, m, matrix.nnz, by_column, minimise, 0.0, instance.c, form.lower, form.upper),
            *(low, b, matrix.indptr, matrix.indices, matrix.data, np.zeros(n, dtype=np.int32)),
        )
        if basis.valid:
            self._highs.setBasis(basis)
        self._loaded = instance
        return self._highs

    def active_set(self, instance: Instance, x: Array) -> ActiveSet | None:
        m, n = instance.form.shape
        _, basic = self._highs.getBasicVariables()
        free, tight = np.zeros(n, dtype=bool), np.ones(m, dtype=bool)
        free[basic[basic >= 0]] = True
        tight[-1 - basic[basic < 0]] = False
        return ActiveSet(x, free, tight) if len(basic) == m else None


def _piqp() -> Any:
    solver = piqp.SparseSolver()
    solver.settings.eps_abs = solver.settings.eps_duality_gap_rel = 1e-9
    solver.settings.eps_rel = solver.settings.eps_duality_gap_abs = 1e-10
    return solver


def _magnifier(instance: Instance) -> float:
    """On many daily returns, PIQP takes half the steps if their size is brought near 1."""
    if instance.form.shape[1] < _MANY or not (size := np.abs(instance.c).max()):
        return 1.0
    return float(2 ** np.clip(np.floor(-np.log2(size)), 0, 7))


class Piqp:
    """Interior point for quadratic and large linear programs, updated in place."""

    def __init__(self) -> None:
        self._solver = self._latest = _piqp()
        self._loaded: Instance | None = None
        self._scale, self._screening = 1.0, True

    def solve(self, instance: Instance, b: Array) -> Answer:
        form, split, last = instance.form, instance.form.equalities, self._loaded
        if last is None:
            self._scale = _magnifier(instance)
            self._screening = Screen(instance, b).worthwhile
        changed = last is not None and (instance.P is not last.P or instance.A is not last.A)
        if changed and self._screening and (screened := self._screened(instance, b)):
            return screened
        data: dict[str, Any] = {"b": b[:split], "h_u": b[split:]}
        if instance is not last:
            data["c"] = self._scale * instance.c
        if last is None or instance.P is not last.P:
            data["P"] = instance.P if self._scale == 1 else self._scale * instance.P
        if last is None or instance.A is not last.A:
            data |= {"A": instance.A[:split], "G": instance.A[split:]}
        if last is None:
            self._solver.setup(**data, x_l=form.lower, x_u=form.upper)
        else:
            self._solver.update(**data)
        self._loaded, self._latest = instance, self._solver
        status = self._solver.solve()
        # PIQP's verdict of infeasibility is a heuristic, so it is left to the next solver.
        name = OPTIMAL if status == piqp.PIQP_SOLVED else status.name.lower().removeprefix("piqp_")
        return Answer(name, self._solver.result.x.copy())

    def _screened(self, instance: Instance, b: Array) -> Answer | None:
        """Few assets are held. So variables that were idle at 0 keep only the slope of their risk.
        The answer stands if they stay at 0 under the true slope too."""
        form, split, scale = instance.form, instance.form.equalities, self._scale
        x, screen = self._latest.result.x.copy(), Screen(instance, b)
        idle = screen.risky & (form.lower == 0) & (x < _ZERO)
        for _ in range(_ROUNDS):
            if not idle.sum() > screen.risky.sum() / 2:
                break
            (hessian, matrix), guess = screen.without(idle), idle * screen.slope(x)
            rows = matrix[:split], b[:split], matrix[split:], None, b[split:]
            solver = self._latest = _piqp()
            solver.setup(
                scale * hessian, scale * (instance.c + guess), *rows, form.lower, form.upper
            )
            if solver.solve() != piqp.PIQP_SOLVED:
                break
            x = solver.result.x.copy()
            wrong = idle & ((x > _ZERO) | (solver.result.z_bl / scale + screen.slope(x) < guess))
            if not wrong.any():
                return Answer(OPTIMAL, x)
            idle &= ~wrong
        return None

    def active_set(self, instance: Instance, x: Array) -> ActiveSet | None:
        form, result, scale = instance.form, self._latest.result, self._scale
        low, high = result.z_bl / scale > x - form.lower, result.z_bu / scale > form.upper - x
        tight = np.r_[np.ones(form.equalities, dtype=bool), result.z_u / scale > result.s_u]
        snapped = np.where(low, form.lower, np.where(high, form.upper, x))
        return ActiveSet(snapped, ~(low | high), tight, np.r_[result.y, result.z_u] / scale)


_CLARABEL_STATUS = {
    "Solved": OPTIMAL,
    "AlmostSolved": INACCURATE,
    "PrimalInfeasible": INFEASIBLE,
    "DualInfeasible": UNBOUNDED,
}


class Clarabel:
    """Interior point for every kind of cone."""

    def __init__(self) -> None:
        self._loaded: Instance | None = None
        self._solver: Any = None
        self._refined, self._credit = False, 0

    def solve(self, instance: Instance, b: Array) -> Answer:
        """Refining each step takes half of the time, and has no part in the test of an optimum. So
        cone programs go without it for as long as that mostly works. Others come here because they
        are hard."""
        if instance.form.cones and self._credit >= 0:
            answer = self._solve(instance, b, refined=False)
            self._credit += 1 if answer.status == OPTIMAL else -2
            if answer.status == OPTIMAL:
                return answer
        return self._solve(instance, b, refined=True)

    def _solve(self, instance: Instance, b: Array, refined: bool) -> Answer:
        form = instance.form
        low, high = np.isfinite(form.lower), np.isfinite(form.upper)
        b = np.r_[b, -form.lower[low], form.upper[high]]
        if instance is self._loaded and refined == self._refined:
            self._solver.update(b=b)
        else:
            eye = sp.eye(form.shape[1], format="csr")
            matrix = sp.vstack([instance.A, -eye[low], eye[high]], format="csc")
            cones = [
                clarabel.ZeroConeT(form.equalities),
                clarabel.NonnegativeConeT(form.linear_rows - form.equalities),
                *form.cones,
                clarabel.NonnegativeConeT(int(low.sum() + high.sum())),
            ]
            settings = clarabel.DefaultSettings()
            settings.verbose = settings.presolve_enable = False
            settings.chordal_decomposition_enable = False
            settings.max_threads, settings.iterative_refinement_enable = 1, refined
            self._solver = clarabel.DefaultSolver(
                sp.triu(instance.P, format="csc"), instance.c, matrix, b, cones, settings
            )
            self._loaded, self._refined = instance, refined
        result = self._solver.solve()
        status = str(result.status)
        return Answer(_CLARABEL_STATUS.get(status, status), np.array(result.x))

    def active_set(self, instance: Instance, x: Array) -> ActiveSet | None:
        return None


DIRECT: dict[str, type[Backend]] = {"highs": Highs, "piqp": Piqp, "clarabel": Clarabel}
