"""The batch solver: one compiled model, answered for many paths."""

from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import lazy_loader
import numpy as np

from stagewise.model.arrays import Array, distinct
from stagewise.model.errors import SolveError
from stagewise.model.notes import warn
from stagewise.solve.backends import DIRECT, INACCURATE, INFEASIBLE, OPTIMAL, UNBOUNDED, Backend
from stagewise.solve.by_cvxpy import installed_solvers, solve_by_cvxpy
from stagewise.solve.form import Form, Instance
from stagewise.solve.regions import region
from stagewise.solve.searches import NEEDS_SCIP, NO_TIME, UNKNOWN_CONE

cp = lazy_loader.load("cvxpy")

_FEASIBILITY = 1e-6
# Rows plus columns beyond which an interior point beats a cold simplex.
_LARGE_LP = 4000
# Entries per row or column beyond which Clarabel's blocked factorisation beats PIQP's.
_DENSE_LP = 20
# Paths that a region must catch to repay its making, and the most solves between two tries.
_WORTHWHILE, _LONGEST_PAUSE = 3, 64
_REMEDIES = {
    NEEDS_SCIP: "HiGHS solves only linear integer models. For one with squares or norms, install "
    "PySCIPOpt: pip install 'stagewise[scip]'",
    NO_TIME: "the integer search found no plan in time. Raise time_limit",
    UNKNOWN_CONE: "this integer model needs a solver for its cones. Name one as solver",
}


@dataclass(frozen=True)
class Solving:
    """How one strategy's programs are solved, and what that took."""

    solver: str = "auto"
    time_limit: float = 60.0
    counts: Counter[str] = field(default_factory=Counter)


@dataclass(frozen=True)
class Failure:
    """Why a path has no answer."""

    statuses: dict[str, str]
    problem: Callable[[], dict[str, Any]] = dict

    @property
    def infeasible(self) -> bool:
        return INFEASIBLE in self.statuses.values()

    def error(self, row: int) -> SolveError:
        cause = (
            "no plan meets the model's own conditions (within any constraints). Loosen them"
            if self.infeasible
            else "no solver found an optimum. Check the model's scale, or choose another solver"
        )
        cause = next((_REMEDIES[s] for s in self.statuses.values() if s in _REMEDIES), cause)
        message = f"{cause} ({_listed(self.statuses)})."
        return SolveError(message, self.infeasible, row, self.problem())


@dataclass(frozen=True)
class _Solved:
    result: Array
    """The objective, then the outputs. NaN after a failure."""
    backend: Backend | None = None
    x: Array | None = None
    failure: Failure | None = None


class Program:
    """A CVXPY problem and an affine vector of outputs, ready to be solved over and over."""

    def __init__(
        self,
        problem: Any,
        outputs: Any,
        parameters: Sequence[Any],
        solver: str = "auto",
        counts: Counter[str] | None = None,
        thin: bool = False,
    ) -> None:
        """A `thin` problem has hardly any feasible points, which PIQP is slow to find."""
        self._output = cp.Variable(outputs.size)
        self._problem = cp.Problem(
            problem.objective, [self._output == outputs, *problem.constraints]
        )
        self._parameters, self._solver, self._thin = parameters, solver, thin
        self._sign = -1.0 if isinstance(problem.objective, cp.Maximize) else 1.0
        self._backends: dict[str, Backend] = {}
        self._stand_in_failed = False
        self._last: tuple[Array, Instance] | None = None
        self.counts = Counter() if counts is None else counts
        for parameter in parameters:
            parameter.save_value(np.zeros(parameter.shape))
        self._form = Form(self._problem, self._output, parameters)
        self.counts["compiles"] += 1

    @property
    def parameter_room(self) -> int:
        """How many parameter entries a like model could have and still be worth compiling.

        In a quadratic objective, CVXPY takes memory of up to its squares times their entries.
        """
        return min(200_000, 500_000_000 // max(self._form.curved, 1))

    def solve(
        self, values: Sequence[Array], paths: int, failures: dict[int, Failure] | None = None
    ) -> Array:
        """The objective and then the outputs, `(paths, 1 + outputs)`.

        Each value has its parameter's shape, or one more leading axis for the paths. Given
        `failures`, a path without an answer gets NaN and an entry there, in place of an error.
        """
        theta, columns, states = self.pack(values, paths)
        first, inverse = distinct(states)
        states = states[first]
        self.counts["problems"] += paths
        self.counts["equal"] += paths - len(first)
        results = np.empty((len(first), 1 + self._output.size))
        waiting = np.ones(len(first), dtype=bool)
        form, order = self._form, self._order(len(first))
        reusable = len(first) > 1 and not form.structural[columns].any()
        slopes = form.b[:, columns].toarray() if reusable else None
        pause = misses = 0
        for i in _tour(states):
            if not waiting[i]:
                continue
            theta[columns] = states[i]
            solved = self._solve_one(theta, order)
            if solved.failure is not None:
                if failures is None:
                    raise solved.failure.error(int(first[i]))
                failures |= dict.fromkeys(np.flatnonzero(inverse == i).tolist(), solved.failure)
            results[i], waiting[i] = solved.result, False
            pause -= 1
            if slopes is not None and pause < 0 and waiting.sum() >= _WORTHWHILE:
                others = np.flatnonzero(waiting)
                caught, found = self._reuse(solved, theta, columns, slopes, states[others])
                results[others[caught]], waiting[others[caught]] = found, False
                # Counts steer this, never the clock, so that a run repeats exactly.
                misses = misses + 1 if len(found) < _WORTHWHILE else 0
                pause = min(2**misses // 4, _LONGEST_PAUSE)
        return results[inverse]

    def pack(self, values: Sequence[Array], paths: int) -> tuple[Array, Array, Array]:
        """The first path's theta, the entries that differ between paths, and their values."""
        parts, columns, states, start = [], [np.zeros(0, dtype=int)], [np.zeros((paths, 0))], 0
        for parameter, value in zip(self._parameters, values, strict=True):
            flat = value.reshape(paths if value.ndim > parameter.ndim else 1, -1, order="F")
            parts.append(flat[0])
            if len(flat) > 1:
                differs = np.flatnonzero((flat != flat[0]).any(axis=0))
                columns.append(start + differs)
                states.append(flat[:, differs])
            start += flat.shape[1]
        return np.concatenate([*parts, [1.0]]), np.concatenate(columns), np.hstack(states)

    @property
    def _dense(self) -> bool:
        return bool(self._form.nonzeros > _DENSE_LP * sum(self._form.shape))

    @property
    def _cold(self) -> bool:
        """Whether PIQP stands in for a simplex that gains little from its last basis."""
        usual = self._solver == "auto" and sum(self._form.shape) <= _LARGE_LP and not self._dense
        cold = getattr(self._backends.get("highs"), "cold", False)
        return cold and usual and not (self._thin or self._stand_in_failed)

    def _order(self, states: int) -> list[str]:
        """The solvers to try, in turn."""
        form = self._form
        if form.cones:
            order = ["clarabel", "ecos", "scs"]
        elif not form.is_lp:
            order = ["piqp", "clarabel", "ecos", "scs"]
        elif (sum(form.shape) > _LARGE_LP or self._cold) and states < _WORTHWHILE:
            order = ["clarabel", "highs", "piqp"] if self._dense else ["piqp", "highs", "clarabel"]
        else:
            order = ["highs", "piqp", "clarabel"]
        if self._thin and order[0] == "piqp":
            order = ["clarabel", *(name for name in order if name != "clarabel")]
        return order if self._solver == "auto" else list(dict.fromkeys([self._solver, *order]))

    def at(self, theta: Array) -> tuple[Instance, Array]:
        """The problem's matrices, and its right-hand side."""
        return self._instance(theta), self._form.b @ theta

    def guess(self, theta: Array) -> Array:
        """All the variables at the optimum, or zeros."""
        x = self._solve_one(theta, self._order(1)).x
        return np.zeros(self._form.shape[1]) if x is None else x

    def recorder(self, theta: Array) -> Callable[[], dict[str, Any]]:
        return partial(self._record, theta.copy())

    def _instance(self, theta: Array) -> Instance:
        """The same object for as long as the matrices stay the same, which keeps solvers warm."""
        key = theta[self._form.structural]
        if self._last is None or not np.array_equal(key, self._last[0]):
            self._last = key, self._form.at(theta)
        return self._last[1]

    def _solve_one(self, theta: Array, order: list[str]) -> _Solved:
        statuses: dict[str, str] = {}
        rough = None
        for name in order:
            if name not in DIRECT and name not in installed_solvers():
                continue
            if name == "scs" and rough is not None:
                continue  # a first-order method will not improve on it, and takes long to fail
            attempt = self._direct if self._is_direct(name) else self._through_cvxpy
            status, solved = attempt(name, theta)
            self.counts[f"solves.{name}"] += 1
            if status == OPTIMAL and solved is not None:
                if statuses:
                    self.counts["fallbacks"] += 1
                    warn(f"A solver failed ({_listed(statuses)}), so {name} was used.")
                return solved
            if name == "piqp" and self._cold and not statuses:  # back to the usual solver
                self._stand_in_failed = True
                continue
            statuses[name] = status
            rough = rough or solved
            if status in (INFEASIBLE, UNBOUNDED):
                break
        if rough is not None and INFEASIBLE not in statuses.values():
            self.counts["inaccurate"] += 1
            warn(f"A feasible answer of reduced accuracy was used ({_listed(statuses)}).")
            return _Solved(rough.result)
        failure = Failure(statuses, self.recorder(theta))
        return _Solved(np.full(1 + self._output.size, np.nan), failure=failure)

    def _is_direct(self, name: str) -> bool:
        form = self._form
        return {"highs": form.is_lp, "piqp": not form.cones, "clarabel": True}.get(name, False)

    def _direct(self, name: str, theta: Array) -> tuple[str, _Solved | None]:
        form = self._form
        if name not in self._backends:
            self._backends[name] = DIRECT[name]()
        instance, backend, b = self._instance(theta), self._backends[name], form.b @ theta
        answer = backend.solve(instance, b)
        if answer.status not in (OPTIMAL, INACCURATE):
            return answer.status, None
        x = answer.x
        if not _violation(instance, x, b) <= _FEASIBILITY:
            return "answer breaks a constraint", None
        result = np.concatenate([form.d @ theta, instance.O @ x + form.o @ theta])
        result[0] += instance.c @ x + (0 if form.is_lp else x @ (instance.P @ x) / 2)
        result[0] *= self._sign
        return answer.status, _Solved(result, backend, x)

    def _through_cvxpy(self, name: str, theta: Array) -> tuple[str, _Solved | None]:
        problem, parameters = self._problem, self._parameters
        parts = np.split(theta, np.cumsum([parameter.size for parameter in parameters], dtype=int))
        values = [x.reshape(p.shape, order="F") for p, x in zip(parameters, parts, strict=False)]
        if (status := solve_by_cvxpy(problem, parameters, values, name)) != OPTIMAL:
            return status, None
        worst = max(np.max(constraint.violation()) for constraint in problem.constraints)
        if not worst <= 10 * _FEASIBILITY:
            return "answer breaks a constraint", None
        return OPTIMAL, _Solved(np.r_[problem.value, self._output.value])

    def _reuse(
        self, solved: _Solved, theta: Array, columns: Array, slopes: Array, states: Array
    ) -> tuple[Array, Array]:
        """Which of `states` share the active set of `solved`, and their results."""
        nothing = np.zeros(len(states), dtype=bool), np.zeros((0, len(solved.result)))
        form = self._form
        if solved.backend is None or solved.x is None:
            return nothing
        instance = self._instance(theta)
        active = solved.backend.active_set(instance, solved.x)
        found = active and region(instance, active, np.c_[slopes, form.b @ theta])
        if not found:
            return nothing
        steps = np.c_[states - theta[columns], np.ones(len(states))]
        caught = found.covers(steps)
        if not caught.any():
            return nothing
        steps = steps[caught]
        self.counts["reused"] += len(steps)

        def offset(tensor: Any) -> Array:
            return np.asarray(np.c_[tensor[:, columns].toarray(), tensor @ theta])

        objective = steps @ (instance.c @ found.x + offset(form.d)[0])
        objective += (steps @ (found.x.T @ (instance.P @ found.x)) * steps).sum(axis=1) / 2
        outputs = steps @ (instance.O @ found.x + offset(form.o)).T
        return caught, np.c_[self._sign * objective, outputs]

    def _record(self, theta: Array) -> dict[str, Any]:
        """The failing problem as plain arrays; form.py says what they mean."""
        record: dict[str, Any] = {"model": "CVXPY cannot print this model.", "parameters": theta}
        with suppress(TypeError):  # as it is for an index of None
            record["model"] = str(self._problem)
        form, (instance, b) = self._form, self.at(theta)
        for name, matrix in (("P", instance.P.tocoo()), ("A", instance.A.tocoo())):
            record[name] = np.c_[matrix.row, matrix.col, matrix.data]
        record |= {"c": instance.c, "b": b, "cones": str(form.cones)}
        record |= {"lower": form.lower, "upper": form.upper}
        record |= {"equalities": form.equalities, "linear_rows": form.linear_rows}
        return record


def _listed(statuses: dict[str, str]) -> str:
    return "; ".join(f"{name}: {status}" for name, status in statuses.items())


def _violation(instance: Instance, x: Array, b: Array) -> float:
    """How far `x` breaks the linear constraints, relative to its size. NaN if it holds NaN."""
    form = instance.form
    excess = (instance.A @ x - b)[: form.linear_rows]
    gaps = np.concatenate([excess, -excess[: form.equalities], form.lower - x, x - form.upper])
    return float(gaps.max() / max(1.0, np.abs(x).max()))


def _tour(states: Array) -> list[int]:
    """An order in which each state is near the last, so that a warm start has little to do."""
    if len(states) <= 2:
        return list(range(len(states)))
    from scipy.spatial import KDTree

    return list(KDTree(states, leafsize=2).indices)
