"""The solvers that are reached through CVXPY's own interface."""

import copy
import warnings
from collections.abc import Sequence
from functools import cache
from typing import Any

import lazy_loader
import numpy as np

from stagewise.model.arrays import Array
from stagewise.model.errors import InputError, choices
from stagewise.solve.backends import DIRECT

cp = lazy_loader.load("cvxpy")

# Parameter entries beyond which CVXPY's own compiling, which takes their square, does not pay.
_MOST_PARAMETERS = 2000
# These solvers' defaults are too loose to move money on.
_OPTIONS: dict[str, dict[str, Any]] = {
    "scs": {"eps_abs": 1e-8, "eps_rel": 1e-8, "max_iters": 20_000},
    "osqp": {"eps_abs": 1e-8, "eps_rel": 1e-8, "max_iter": 200_000},
    # The usual gap of 1e-4 is a whole day's return when the objective is wealth.
    "scipy": {"scipy_options": {"mip_rel_gap": 0.0}},
    # Its method for quadratic programs can cycle for ever, and no signal stops it.
    "highs": {"qp_iteration_limit": 10_000},
}


@cache
def installed_solvers() -> list[str]:
    return [name.lower() for name in cp.installed_solvers()]


def check_solver(name: str) -> None:
    if name != "auto" and name not in DIRECT and name not in installed_solvers():
        known = ["auto", *installed_solvers()]
        raise InputError(f"solver: '{name}' is not installed. {choices(name, known)}")


def solve_by_cvxpy(
    problem: Any, parameters: Sequence[Any], values: Sequence[Array], name: str
) -> str:
    """The status. The answer is left in the problem's variables."""
    from stagewise.solve.stuffing import mended

    for parameter, value in zip(parameters, values, strict=True):
        parameter.save_value(np.array(value))
    many = sum(parameter.size for parameter in parameters) > _MOST_PARAMETERS
    try:
        with warnings.catch_warnings(action="ignore"), mended():  # the status is checked instead
            problem.solve(name.upper(), ignore_dpp=many, **copy.deepcopy(_OPTIONS.get(name, {})))
    except cp.SolverError as error:
        unsuited = "cannot solve" in str(error) or problem.is_mixed_integer()
        return "unsuited to the model" if unsuited else "error"
    return str(problem.status)
