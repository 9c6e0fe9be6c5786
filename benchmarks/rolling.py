"""Tree strategies in `compare`: on a tree for each path, on a shared one, and in the tournament."""

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest.mock import patch

import stagewise as sw
from harness import Row, show, timed
from stagewise.solve.backends import DIRECT

STRATEGIES = {
    "`tree_downside`": "tree_downside",
    "`tree_cvar`": "tree_cvar",
    "`tree_mean_variance`": "tree_mean_variance",
    "`alm`, log": {"name": "alm", "utility": "log"},
}
PERIODS, PATHS = 3, 100


@contextmanager
def in_solvers() -> Iterator[list[float]]:
    """The seconds of each call to a solver."""
    spent: list[float] = []

    def clocked(solve: Any) -> Any:
        def call(*arguments: Any) -> Any:
            started, answer = time.perf_counter(), solve(*arguments)
            spent.append(time.perf_counter() - started)
            return answer

        return call

    with ExitStack() as stack:
        for backend in DIRECT.values():
            stack.enter_context(patch.object(backend, "solve", clocked(backend.solve)))
        yield spent


def run(keys: dict[str, Any], repeats: int = 2) -> tuple[float, float]:
    """The seconds in all, and those in solvers."""
    found = []
    for _ in range(repeats):
        with in_solvers() as spent:
            found.append((timed(lambda: sw.compare(**keys))[0], sum(spent)))
    return min(found)


def rows() -> Iterator[Row]:
    base = sw.preset("robust_normal_2") | {"periods": PERIODS, "tree": {"branching": [10, 6, 6]}}
    for title, strategy in STRATEGIES.items():
        keys = base | {"strategies": [strategy]}
        whole, solver = run(keys | {"paths": PATHS})
        text = f"{whole / solver:.2g}× the solver's time ({1e3 * whole / PATHS / PERIODS:.2g} ms)"
        yield Row(f"{title}, a tree for each path", text, "1.5×", whole <= 1.5 * solver)
        (few, _), (many, solver) = (
            run(keys | {"paths": n, "paths_per_tree": n}) for n in (10, 1000)
        )
        text = f"{many / few:.2g}× ({many:.2g} s, {solver / many:.0%} in the solver)"
        yield Row(f"{title}, 1,000 paths on one tree against 10", text, "5×", many <= 5 * few)
    whole, solver = run(sw.preset("tournament") | {"n_jobs": 1}, repeats=1)
    yield Row("`experiment=tournament`", f"{whole:.0f} s, {solver / whole:.0%} in the solvers")


if __name__ == "__main__":
    show(rows())
