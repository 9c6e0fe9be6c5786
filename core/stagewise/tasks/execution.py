"""The three tasks, from a request to a result."""

import tempfile
import time
import uuid
from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from stagewise.lifetime.program import forget
from stagewise.model.errors import InputError, SolveError, choices, require
from stagewise.model.notes import gather, warn
from stagewise.model.tree import Tree
from stagewise.readers import zones
from stagewise.results import holdout
from stagewise.results.result import Comparison, Frontier, Plan, Result
from stagewise.results.run import FORMAT, plain
from stagewise.results.tabulate import stacked, tabulate
from stagewise.simulate.ceiling import ceiling
from stagewise.simulate.experiment import Experiment
from stagewise.simulate.first_decision import FirstDecision
from stagewise.simulate.parallel import Progress, one_thread, simulate
from stagewise.tasks.frontier import trace
from stagewise.tasks.provenance import provenance
from stagewise.tasks.request import Request
from stagewise.tasks.sharing import Shared


def execute(
    task: str,
    request: Request,
    progress: Progress | None = None,
    failures: Path | None = None,
    shared: Shared | None = None,
) -> Result:
    """A problem that cannot be solved is saved under `failures`, or in a temporary folder.

    `shared` is given in a sweep.
    """
    if task not in _TASKS:
        raise InputError(f"task is '{task}'. {choices(str(task), _TASKS)}")
    started, clock = datetime.now(UTC), time.perf_counter()
    origin = provenance(task, request.describe(), request.plugins)
    rolling = task == "compare" or (task == "frontier" and request.settings.frontier.simulate)
    require(
        task == "plan" or not request.settings.whole_shares,
        "whole_shares applies to task=plan only. Leave it out.",
    )
    require(
        task == "compare" or not request.settings.holdout,
        "holdout applies to task=compare only. Leave it out.",
    )
    perform = partial(_compare, shared=shared) if task == "compare" else _TASKS[task]
    with gather() as notes, one_thread():
        for failure in (*request.plugins.failures, *request.plugins.replaced):
            warn(failure)
        experiment = request.prepare(today=not rolling)
        try:
            run = perform(experiment, request, progress)
        except SolveError as error:
            if not error.problem:
                raise
            raise error.reworded(
                f"{error} The problem is saved as {_save(error, failures)}."
            ) from None
        if experiment.world.periods_per_year > 366:
            zones.warn_if_mixed(notes.zones)
    resolved = {key: getattr(experiment, key) for key in ("periods", "paths", "warmup")}
    metric = run.record.get("verdict", {}).get("metric", "mean")
    if request.settings.verdict.metric == "auto":
        resolved["verdict"] = plain(replace(request.settings.verdict, metric=metric))
    run.record.update(
        format=FORMAT,
        id=uuid.uuid4().hex,
        task=task,
        started=started.isoformat(timespec="seconds"),
        seconds=time.perf_counter() - clock,
        config=request.describe() | resolved,
        assets=list(experiment.assets),
        periods_per_year=experiment.world.periods_per_year,
        understood=notes.remarks,
        warnings=notes.lines(),
        **origin,
    )
    return run


def _save(error: SolveError, folder: Path | None) -> str:
    if folder is not None:
        folder.mkdir(parents=True, exist_ok=True)
    with tempfile.NamedTemporaryFile(
        prefix="problem-", suffix=".npz", dir=folder, delete=False
    ) as file:
        np.savez_compressed(file, **error.problem)
    return file.name


def _compare(
    experiment: Experiment,
    request: Request,
    progress: Progress | None,
    shared: Shared | None = None,
) -> Comparison:
    holdout.check(experiment)
    best = ceiling(experiment, request.strategies)
    if shared is None:
        outcomes = simulate(experiment, request.strategies, progress)
    else:
        outcomes = shared.simulate(experiment, request)
    forget()
    found = tabulate(experiment, outcomes, request.metrics, best, in_sweep=shared is not None)
    return Comparison(found.record, found.tables, arrays=found.arrays)


def _plan(experiment: Experiment, request: Request, progress: Progress | None) -> Plan:
    plans, solver, tree = {}, {}, None
    parts: dict[str, dict[str, pd.DataFrame]] = {}
    for label, entrant in request.strategies.items():
        today = FirstDecision(experiment, label, entrant)
        order = today.order()
        plans[label], solver[label] = plain(order.summary), dict(today.decider.workspace.counts)
        for name, table in (order.tables | {"trades": order.trades}).items():
            require(
                name.isidentifier(), f"Strategy '{label}': '{name}' cannot name a table's file."
            )
            parts.setdefault(name, {})[label] = table
        tree = order.tree if tree is None else tree
        if progress is not None:
            progress(len(plans), len(request.strategies))
    tables = {name: stacked(frames) for name, frames in parts.items()}
    if tree is not None:
        tables["tree"] = _tree_table(tree)
    return Plan({"solver": solver}, tables, plans)


def _tree_table(tree: Tree) -> pd.DataFrame:
    """In the format that `tree=file` reads."""
    names = tree.labels
    parents = np.where(tree.parent < 0, "", names[tree.parent])
    nodes = pd.DataFrame({"node": names, "parent": parents, "probability": tree.probability})
    money = pd.DataFrame({"cash": tree.cash, "liability": tree.liability})
    return pd.concat([nodes, pd.DataFrame(tree.returns, columns=tree.assets), money], axis=1)


def _frontier(experiment: Experiment, request: Request, progress: Progress | None) -> Frontier:
    points, solver = trace(experiment, request.strategies, progress)
    return Frontier({"solver": solver}, {"frontier": points})


_TASKS: dict[str, Callable[[Experiment, Request, Progress | None], Result]] = {
    "compare": _compare,
    "plan": _plan,
    "frontier": _frontier,
}
