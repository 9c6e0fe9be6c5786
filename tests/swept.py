"""Sweeps that run in this process, without Hydra, and that write no job's report."""

import copy
from itertools import product
from unittest.mock import patch

from stagewise.discovery.registry import registry
from stagewise.results.sweep import Sweep
from stagewise.tasks.execution import execute
from stagewise.tasks.request import Request
from stagewise.tasks.sharing import Shared


def with_values(keys, values):
    keys = copy.deepcopy(keys)
    for key, value in values.items():
        *parents, last = key.split(".")
        place = keys
        for parent in parents:
            place = place.setdefault(parent, {})
        place[last] = value
    return keys


def swept(folder, grid, sorting=None, failing=(), **keys):
    """`grid` has the values of each swept key. `keys` are those of `compare`."""
    jobs = [dict(zip(grid, values, strict=True)) for values in product(*grid.values())]
    record = {"id": "a", "attempt": "b", "command": "stagewise -m", "asked": [], "jobs": jobs}
    sweep = Sweep(folder, record | {"keys": list(grid), "sorting": sorting or {}})
    sweep.begin()
    shared = Shared(folder / "shared", tuple(grid))
    shared.folder.mkdir()
    for number, values in enumerate(jobs):
        if number in failing:
            sweep.mark(number, values=values, status="failed", error="it broke.")
            continue
        run = execute("compare", Request(registry(), with_values(keys, values)), shared=shared)
        with patch("stagewise.results.report.write_report"):
            run.save(folder / str(number))
        sweep.mark(number, values=values, status="finished")
    return sweep
