"""Side-by-side timing on one core. A benchmark is a module with `rows()`, which yields `Row`s."""

import multiprocessing
import resource
import time
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import cvxpy  # here, since Stagewise loads it on first use, which is not to be timed
from threadpoolctl import threadpool_limits

T = TypeVar("T")


@dataclass(frozen=True)
class Row:
    case: str
    measured: str
    target: str = ""
    met: bool | None = None


def timed(work: Callable[[], T], repeats: int = 1) -> tuple[float, T]:
    """The least time of `repeats` runs, and the answer."""
    times = []
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        for _ in range(repeats):
            started = time.perf_counter()
            answer = work()
            times.append(time.perf_counter() - started)
    return min(times), answer


def fastest(
    work: Callable[[T], Any], options: Iterable[T], right: Callable[[Any], bool] = lambda _: True
) -> T:
    """The option, such as a solver, with which `work` gives a `right` answer soonest."""
    times = {}
    for option in options:
        with suppress(cvxpy.SolverError):
            seconds, answer = timed(partial(work, option), repeats=2)
            times |= {option: seconds} if right(answer) else {}
    return min(times, key=times.__getitem__)


def _measured(work: Callable[..., T], arguments: tuple[Any, ...]) -> tuple[float, float, T]:
    seconds, answer = timed(lambda: work(*arguments))
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6, answer


def isolated(work: Callable[..., T], *arguments: Any) -> tuple[float, float, T]:
    """Seconds, peak memory in GB (imports included) and the answer, from a fresh process."""
    # Forked from a bare server, since a child inherits its parent's peak.
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(_measured, work, arguments).result()


def speedup(case: str, ours: float, baseline: float, target: float, note: str = "") -> Row:
    text = f"{baseline / ours:.3g}× ({ours:.3g} s against {baseline:.3g} s{note and '; ' + note})"
    return Row(case, text, f"{target:g}×", baseline / ours >= target)


def agree(case: str, difference: float, tolerance: float) -> None:
    """A speed means nothing if the answers differ."""
    if not difference <= tolerance:
        raise SystemExit(f"{case}: answers differ by {difference:.3g}, over {tolerance:g}")


def show(rows: Iterable[Row]) -> None:
    for row in rows:
        verdict = {None: "", True: "met", False: "missed"}[row.met]
        print(f"| {row.case} | {row.measured} | {row.target} | {verdict} |", flush=True)
