"""Thin drivers for the open integer solvers."""

from dataclasses import dataclass
from typing import Any

import lazy_loader
import numpy as np
import scipy.sparse as sp

from stagewise.model.arrays import Array
from stagewise.solve.backends import OPTIMAL, Highs
from stagewise.solve.form import Instance

clarabel = lazy_loader.load("clarabel")

STOPPED, NO_TIME, NEEDS_SCIP = "stopped", "no plan within time_limit", "needs SCIP"
UNKNOWN_CONE = "has a cone that SCIP is not given"
# What the curved part of an objective is scaled to. SCIP's tolerance is absolute.
_SIZE = 1e3


@dataclass(frozen=True)
class Found:
    status: str
    integers: Array | None = None
    gap: float = 0.0
    """Between its objective and the bound on the best, relative to the larger."""


def _found(status: str, integers: Array | None, value: float, bound: float) -> Found:
    if integers is None:
        return Found(NO_TIME if status == STOPPED else status)
    gap = abs(value - bound) / max(abs(value), abs(bound), 1e-300)
    return Found(status, integers, gap * (status == STOPPED) if np.isfinite(gap) else 2.0)


def highs(instance: Instance, b: Array, columns: Array, time_limit: float) -> Found:
    """For a linear model whose `columns` are integers."""
    solver = Highs().load(instance, b)
    solver.changeColsIntegrality(len(columns), columns, np.ones(len(columns), dtype=np.uint8))
    # The usual gap of 1e-4 is a whole day's return when the objective is wealth.
    options = {"mip_rel_gap": 0.0, "mip_abs_gap": 1e-10, "mip_feasibility_tolerance": 1e-9}
    for option, value in (options | {"presolve": "on", "time_limit": time_limit}).items():
        solver.setOptionValue(option, value)
    solver.run()
    status, info = solver.modelStatusToString(solver.getModelStatus()).lower(), solver.getInfo()
    status = STOPPED if "time limit" in status else status
    solved = status in (OPTIMAL, STOPPED) and solver.getSolution().value_valid
    integers = np.array(solver.getSolution().col_value)[columns] if solved else None
    return _found(status, integers, info.objective_function_value, info.mip_dual_bound)


def scip(instance: Instance, b: Array, columns: Array, time_limit: float, guess: Array) -> Found:
    """For a model with squares or cones. `guess` is its optimum without integers."""
    import pyscipopt

    form, model = instance.form, pyscipopt.Model()
    model.hideOutput()
    model.setParams({"limits/time": time_limit, "limits/absgap": 1e-5, "numerics/feastol": 1e-7})
    # Its handler for interrupts would take the place of Python's.
    model.setParam("misc/catchctrlc", False)
    kinds = np.where(np.isin(np.arange(form.shape[1]), columns), "I", "C")
    x = [
        model.addVar(vtype=kind, lb=max(low, -1e20), ub=min(high, 1e20))
        for kind, low, high in zip(kinds.tolist(), form.lower, form.upper, strict=True)
    ]

    def products(matrix: Any) -> list[Any]:
        rows = sp.csr_array(matrix)
        rows.eliminate_zeros()
        return [
            pyscipopt.quicksum(map(lambda a, j: a * x[j], rows.data[s:e], rows.indices[s:e]))
            for s, e in zip(rows.indptr, rows.indptr[1:], strict=False)
        ]

    def named(expression: Any, low: float | None = None) -> Any:
        model.addCons((variable := model.addVar(lb=low)) == expression)
        return variable

    slacks = [bound - row for bound, row in zip(b, products(instance.A), strict=True)]
    for row, slack in enumerate(slacks[: form.linear_rows]):
        model.addCons(slack == 0 if row < form.equalities else slack >= 0)
    rest = slacks[form.linear_rows :]
    for cone in form.cones:
        if isinstance(cone, clarabel.SecondOrderConeT):
            (top, *sides), rest = rest[: cone.dim], rest[cone.dim :]
            squares = pyscipopt.quicksum(named(side) ** 2 for side in sides)
            model.addCons(pyscipopt.sqrt(squares) <= named(top, 0.0))
        elif isinstance(cone, clarabel.ExponentialConeT) and rest[1].degree() == 0:
            (power, unit, top), rest = rest[:3], rest[3:]
            unit = sum(unit.terms.values())
            model.addCons(unit * pyscipopt.exp(named(power / unit)) <= top)
        else:
            return Found(UNKNOWN_CONE)

    linear, curved = np.abs(instance.c).max(), guess @ (instance.P @ guess) / 2
    scale = _SIZE / (
        max(curved, 1e-5 * linear, 1e-6 * abs(instance.P).max()) if curved else linear or 1
    )
    # A cut for each square closes the gap far sooner than one for their sum.
    objective = products(scale * instance.c[None])[0]
    for side in products(_root(instance.P * (scale / 2))):
        model.addCons(named(side) ** 2 <= (square := model.addVar()))
        objective += square
    model.setObjective(objective)
    model.optimize()
    status = {"timelimit": STOPPED, "gaplimit": OPTIMAL}.get(model.getStatus(), model.getStatus())
    if status not in (OPTIMAL, STOPPED) or not model.getNSols():
        return _found(status, None, 0.0, 0.0)
    integers = np.array([model.getVal(x[column]) for column in columns])
    return _found(status, integers, model.getObjVal(), model.getDualbound())


def _root(hessian: Any) -> Any:
    """Sparse rows `R` with `R'R = hessian`."""
    hessian = sp.csr_array((hessian + hessian.T) / 2)
    hessian.eliminate_zeros()
    entries, eye = np.diff(hessian.indptr), sp.eye_array(hessian.shape[0], format="csr")
    alone, coupled = np.flatnonzero(entries == 1), np.flatnonzero(entries > 1)
    values, vectors = np.linalg.eigh(hessian[coupled][:, coupled].toarray())
    dense = (vectors * np.sqrt(values.clip(0))).T[values > 1e-14 * values.max(initial=0)]
    roots = sp.diags_array(np.sqrt(hessian.diagonal().clip(0))).tocsr()
    return sp.vstack([roots[alone], sp.csr_array(dense) @ eye[coupled]])
