"""Integer models: a search chooses the integers, and a convex solver then settles the rest."""

from collections import Counter
from collections.abc import Sequence
from importlib.util import find_spec
from typing import Any

import lazy_loader
import numpy as np

from stagewise.model.arrays import Array, distinct
from stagewise.model.notes import warn
from stagewise.solve import searches
from stagewise.solve.backends import OPTIMAL
from stagewise.solve.batch import Failure, Program, Solving
from stagewise.solve.by_cvxpy import solve_by_cvxpy
from stagewise.solve.searches import STOPPED, Found

cp = lazy_loader.load("cvxpy")

_WHOLE = 1e-9


def has_scip() -> bool:
    return find_spec("pyscipopt") is not None


def program_for(
    problem: Any, outputs: Any, parameters: Sequence[Any], solving: Solving, thin: bool = False
) -> "Program | IntegerProgram":
    if problem.is_mixed_integer():
        return IntegerProgram(problem, outputs, parameters, solving, thin)
    return Program(problem, outputs, parameters, solving.solver, solving.counts, thin)


class IntegerProgram:
    """Answers as a `Program` does. A search is accurate to about 1e-6, which would leave weights
    out by 1e-3, so its answer is only used for the integers."""

    def __init__(
        self, problem: Any, outputs: Any, parameters: Sequence[Any], solving: Solving, thin: bool
    ) -> None:
        self._problem, self._parameters, self._solving = problem, parameters, solving
        whole = [x for x in problem.variables() if x.boolean_idx or x.integer_idx]
        loose = {id(x): _relaxed(x) for x in whole}
        self._variables = whole, list(loose.values())
        flags = [[_flags(x, kind) for x in whole] for kind in ("boolean", "integer")]
        binary, integer = map(np.concatenate, flags)
        self._places = np.flatnonzero(binary | integer)
        stacked = cp.hstack([cp.vec(x, order="F") for x in loose.values()])
        integers = stacked[self._places]
        pinned, chosen = cp.Parameter(), cp.Parameter(integers.size)
        rules = [part.tree_copy(loose) for part in problem.constraints]
        rules.append(pinned * integers == chosen)
        if binary.any():
            rules += [stacked[np.flatnonzero(binary)] >= 0, stacked[np.flatnonzero(binary)] <= 1]
        relaxed = cp.Problem(problem.objective.tree_copy(loose), rules)
        outputs = cp.hstack([outputs.tree_copy(loose), integers])
        parameters = [*parameters, pinned, chosen]
        self._convex = Program(relaxed, outputs, parameters, "auto", solving.counts, thin)

    @property
    def parameter_room(self) -> int:
        return self._convex.parameter_room

    def solve(
        self, values: Sequence[Array], paths: int, failures: dict[int, Failure] | None = None
    ) -> Array:
        failed, count = dict[int, Failure](), len(self._places)
        self._solving.counts.setdefault("integer_gap", 0)
        free = [*values, np.zeros(()), np.zeros(count)]
        results = self._convex.solve(free, paths, failed)
        theta, columns, states = self._convex.pack(free, paths)
        first, inverse = distinct(states)
        for state, path in enumerate(first.tolist()):
            guess, alike = results[path, -count:], np.flatnonzero(inverse == state)
            if path in failed or np.abs(guess - guess.round()).max() < _WHOLE:
                continue
            theta[columns] = states[path]
            own = [
                x[path] if x.ndim > p.ndim else x
                for x, p in zip(values, self._parameters, strict=True)
            ]
            found = self._search(theta, own)
            if not isinstance(found, Failure):
                lost: dict[int, Failure] = {}
                results[alike] = self._convex.solve([*own, np.ones(()), found], 1, lost)
                failed |= dict.fromkeys(alike.tolist(), lost[0]) if lost else {}
            else:
                results[alike] = np.nan
                failed |= dict.fromkeys(alike.tolist(), found)
        if failures is not None:
            failures |= failed
        elif failed:
            raise failed[min(failed)].error(min(failed))
        return results[:, :-count]

    def _search(self, theta: Array, values: list[Array]) -> Array | Failure:
        """The best integers that are found."""
        solving, statuses = self._solving, dict[str, str]()
        instance, b = self._convex.at(theta)
        columns = instance.form.columns(self._variables[1])[self._places]
        usual = "highs" if instance.form.is_lp else "scip"
        for name in dict.fromkeys([usual if solving.solver == "auto" else solving.solver, usual]):
            if name == "scip" and has_scip():
                found = searches.scip(
                    instance, b, columns, solving.time_limit, self._convex.guess(theta)
                )
            elif name == "highs" and instance.form.is_lp:
                found = searches.highs(instance, b, columns, solving.time_limit)
            elif name in ("highs", "scip"):
                found = Found(searches.NEEDS_SCIP)
            else:
                found = self._through_cvxpy(name, values)
            solving.counts[f"solves.{name}"] += 1
            if found.integers is not None:
                _record(found, solving.counts, solving.time_limit)
                if statuses:
                    solving.counts["fallbacks"] += 1
                    warn(
                        f"solver={solving.solver} could not solve an integer model, so {name} did."
                    )
                return found.integers.round()
            statuses[name] = found.status
        return Failure(statuses, self._convex.recorder(theta))

    def _through_cvxpy(self, name: str, values: list[Array]) -> Found:
        if (status := solve_by_cvxpy(self._problem, self._parameters, values, name)) != OPTIMAL:
            return Found(status)
        stacked = np.concatenate([np.ravel(x.value, order="F") for x in self._variables[0]])
        return Found(OPTIMAL, stacked[self._places])


def _record(found: Found, counts: Counter[str], time_limit: float) -> None:
    gaps: Any = counts
    gaps["integer_gap"] = max(gaps["integer_gap"], found.gap)
    if found.status == STOPPED:
        counts["time_limits"] += 1
        # Rounded up, so that like cases are counted together.
        gap = next((f"within {x:.2%}" for x in (1e-4, 1e-3, 0.01, 0.1, 1) if found.gap <= x), None)
        warn(
            f"An integer search stopped at time_limit={time_limit:g} seconds. Its plan keeps the "
            f"limits, and its objective is {gap or 'not known to be within 100%'} of the best. "
            "Such a result depends on the machine's speed; raise time_limit to close the gap."
        )


def _relaxed(variable: Any) -> Any:
    kept = {k: v for k, v in variable.attributes.items() if k not in ("boolean", "integer")}
    return cp.Variable(variable.shape, **kept)


def _flags(variable: Any, kind: str) -> Array:
    """Which of its entries are of that kind, in column-major order."""
    flags = np.zeros(variable.shape or 1, dtype=bool)
    if places := getattr(variable, f"{kind}_idx"):
        flags[tuple(places)] = True
    return flags.ravel(order="F")
