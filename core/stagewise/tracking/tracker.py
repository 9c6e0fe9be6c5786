"""MLflow as a view of run folders. Logging the same folder again changes nothing."""

import hashlib
import json
import logging
import os
import re
import sqlite3
import time
from collections.abc import Iterator, Mapping
from contextlib import closing
from datetime import datetime
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock

from stagewise.results.run import RECORD, Comparison, Frontier, Run, load, read_record
from stagewise.results.sweep import MANIFEST, Job, Sweep
from stagewise.results.yardstick import Yardstick, planned
from stagewise.tracking.store import require_current

QUIET = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_DISABLE_AGENT_HINT": "1",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "1",
}
"""Defaults for MLflow's environment. They must be set before it is imported."""
# The place that a run fills (a run folder, a sweep, or one of its jobs), and what fills it.
_SLOT, _CONTENT = "stagewise.slot", "stagewise.id"


class Tracker:
    def __init__(self, root: Path, uri: str | None, experiment: str) -> None:
        for name, value in QUIET.items():
            os.environ.setdefault(name, value)
        import mlflow

        logging.getLogger("mlflow").setLevel(logging.ERROR)
        logging.getLogger("alembic").setLevel(logging.ERROR)
        root.mkdir(parents=True, exist_ok=True)
        # Processes that create one database together corrupt it.
        self.lock = FileLock(root / ".mlflow.lock")
        database, artifacts = root / "mlflow.db", (root / "mlartifacts").as_uri()
        self.uri = uri or f"sqlite:///{database}"
        with self.lock:
            if uri is None and not database.exists():
                # Made under another name, so that a kill cannot leave half a schema.
                draft = root / ".mlflow.draft"
                draft.unlink(missing_ok=True)
                mlflow.MlflowClient(f"sqlite:///{draft}").search_experiments()
                draft.replace(database)
            require_current(self.uri)
            self._client: Any = mlflow.MlflowClient(self.uri)
            found = self._client.get_experiment_by_name(experiment)
            if found is None:
                served = self.uri.startswith(("http", "databricks"))
                self.experiment = self._client.create_experiment(
                    experiment,
                    None if served else artifacts,
                    {"mlflow.experimentKind": "custom_model_development"},
                )
                return
            self.experiment = found.experiment_id
            if found.lifecycle_stage == "deleted":
                self._client.restore_experiment(self.experiment)
            old = found.artifact_location
            if uri is None and old != artifacts and old.endswith("/mlartifacts"):
                _relocate(database, old, artifacts)

    def _occupants(self, slot: str) -> list[Any]:
        return list(self._client.search_runs([self.experiment], f"tags.`{_SLOT}` = '{slot}'"))

    def _discard(self, run: Any) -> None:
        if run.info.status == "RUNNING":
            self._client.set_terminated(run.info.run_id, "KILLED")
        self._client.delete_run(run.info.run_id)

    def save_view(self) -> str:
        """Store a view of the runs that suits the latest one, and return its key.

        Left alone, the UI hides every metric and folds each sweep into one row.
        """
        found = self._client.search_runs([self.experiment], "params.task != ''", max_results=1)
        data = found[0].data.metrics if found else {}
        swept = [name for name in data if name.startswith("swept/")]
        in_sweep = bool(found) and "sweep" in found[0].data.tags
        metric = found[0].data.tags.get("utility_metric") if found else None
        ends = [f"/{metric}", "/below_ceiling"] if metric else ["/mean", "/objective"]
        main = ["ceiling"] * ("ceiling" in data)
        main += [name for end in ends for name in data if name.endswith(end)][:12]
        charts = [
            {"type": "SCATTER", "uuid": f"chart{i}", "metricSectionId": "sweep", "deleted": False}
            | {axis: {"key": key, "type": "METRIC"} for axis, key in (("xaxis", x), ("yaxis", y))}
            for i, (x, y) in enumerate(list(product(swept, main))[:12])
        ]
        section = {"uuid": "sweep", "name": "Against the swept keys", "display": True}
        by_sweep = {"mode": "tag", "groupByData": "sweep"}
        view = {
            "groupBy": {"aggregateFunction": "average", "groupByKeys": [by_sweep]}
            if in_sweep
            else None,
            "useGroupedValuesInCharts": False,
            "isAccordionReordered": True,
            "selectedColumns": ["tags.`leader`", *(f"metrics.`{name}`" for name in swept + main)],
            "runsHiddenMode": "SHOW_ALL",
        } | ({"compareRunCharts": charts, "compareRunSections": [section]} if charts else {})
        key = "stagewise"
        self._client.set_experiment_tag(
            self.experiment, f"mlflow.sharedViewState.{key}", json.dumps(view)
        )
        return key

    def log_run(
        self,
        folder: Path,
        slot: str | None = None,
        job: Job | None = None,
        parent: str | None = None,
    ) -> None:
        from mlflow.entities import Metric, Param

        record = read_record(folder)
        slot = slot or record["id"]
        for old in self._occupants(slot):
            if old.info.status == "FINISHED" and old.data.tags.get(_CONTENT) == record["id"]:
                self._upload(old.info.run_id, folder, record["files"], missing_only=True)
                return
            self._discard(old)

        swept = {} if job is None else job.values
        verdict, by = record.get("verdict", {}), Yardstick.of(record)
        tags = {
            _SLOT: slot,
            _CONTENT: record["id"],
            "mlflow.parentRunId": parent,
            "mlflow.note.content": verdict.get("sentence"),
            "mlflow.source.name": "stagewise",
            "sweep": None if job is None else job.folder.resolve().parent.name,
            "leader": verdict.get("leader"),
            "utility_metric": by.metric if by else None,
            "no_ceiling": by.why_none if by else None,
            "command": record.get("command"),
        }
        name = " ".join(f"{key}={value}" for key, value in swept.items()) or folder.resolve().name
        started = int(1000 * datetime.fromisoformat(record["started"]).timestamp())
        tags = {key: value[:4000] for key, value in tags.items() if value}
        run_id = self._client.create_run(self.experiment, started, tags, name[:250]).info.run_id
        asked = {"task": record["task"], "experiment": record.get("experiment"), **record["config"]}
        params = dict(_flat(asked)) | {_name(key): str(value) for key, value in swept.items()}
        # Parameters sort as text, so a swept number is a metric as well.
        numbers = [(("swept", k), v, 0) for k, v in swept.items() if isinstance(v, int | float)]
        now = int(1000 * time.time())
        metrics = [
            Metric(_name(*key), float(value), now, step)
            for key, value, step in (*numbers, *_metrics(load(folder)))
            if value is not None and np.isfinite(value)
        ]
        self._client.log_batch(run_id, metrics, [Param(k, v[:6000]) for k, v in params.items()])
        self._upload(run_id, folder, record["files"])
        self._client.set_terminated(run_id, "FINISHED", started + int(1000 * record["seconds"]))

    def _upload(
        self, run_id: str, folder: Path, names: list[str], missing_only: bool = False
    ) -> None:
        there = {a.path for a in self._client.list_artifacts(run_id)} if missing_only else set()
        for name in {*names, RECORD} - there:
            if (folder / name).exists():
                self._client.log_artifact(run_id, str(folder / name))

    def _parent(self, sweep: Sweep) -> str:
        for found in self._occupants(sweep.record["id"]):
            return str(found.info.run_id)
        tags = {_SLOT: sweep.record["id"], "command": sweep.record["command"][:4000]}
        name = sweep.folder.resolve().name
        return str(self._client.create_run(self.experiment, tags=tags, run_name=name).info.run_id)

    def log_job(self, sweep: Sweep, job: Job, parent: str | None = None) -> None:
        slot = f"{sweep.record['id']}-{job.number}"
        self.log_run(job.folder, slot, job, parent or self._parent(sweep))

    def log_sweep(self, sweep: Sweep) -> None:
        """Log the jobs that are not there yet, and close the parent."""
        parent, jobs = self._parent(sweep), sweep.jobs()
        children = self._client.search_runs(
            [self.experiment], f"tags.`mlflow.parentRunId` = '{parent}' and status = 'RUNNING'"
        )
        for abandoned in children:
            self._discard(abandoned)
        for job in (job for job in jobs if job.status == "finished"):
            self.log_job(sweep, job, parent)
        self._upload(parent, sweep.folder, [MANIFEST, "sweep.csv", "report.html", "figures"])
        statuses = {job.status for job in jobs}
        note = "\n\n".join(sweep.failures())[:4000] or f"{len(jobs)} jobs"
        self._client.set_tag(parent, "mlflow.note.content", note)
        ending = (
            "KILLED" if "not run" in statuses else "FAILED" if "failed" in statuses else "FINISHED"
        )
        self._client.set_terminated(parent, ending)


def _relocate(database: Path, old: str, new: str) -> None:
    """MLflow stores where artifacts are as absolute paths, and has no call to change them."""
    with closing(sqlite3.connect(database, timeout=30)) as connection, connection:
        for table, column in (("experiments", "artifact_location"), ("runs", "artifact_uri")):
            connection.execute(
                f"UPDATE {table} SET {column} = :new || substr({column}, length(:old) + 1) "
                f"WHERE substr({column}, 1, length(:old)) = :old",
                {"old": old, "new": new},
            )


def _name(*parts: object) -> str:
    """A name that MLflow accepts. A part that had to change gets a hash, and so stays distinct."""
    safe = []
    for part in map(str, parts):
        clean = re.sub(r"[^\w .-]|^[. ]|[. ]$", "_", part)[: 240 // len(parts) - 8]
        safe.append(
            part if clean == part else f"{clean}_{hashlib.sha256(part.encode()).hexdigest()[:6]}"
        )
    return "/".join(safe)


def _flat(config: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    """Under the keys that a user types: a plugin's name is its group's value."""
    for key, value in config.items():
        if isinstance(value, Mapping):
            yield from _flat(value, f"{prefix}{key}.")
        elif value is not None:
            yield _name(prefix[:-1] if key == "name" else prefix + key), str(value)


def _metrics(run: Run) -> Iterator[tuple[tuple[str, ...], Any, int]]:
    """A name in parts, a value and a step."""
    if isinstance(run, Comparison):
        for label, row in run.metrics.iterrows():
            yield from (((label, column), value, 0) for column, value in row.items())
        for pair in run.win_rates.itertuples():
            yield (pair.strategy, "win_rate", pair.rival), pair.win_rate, 0
        if by := Yardstick.of(run.record):
            yield from (((name,), value, 0) for name, value in by.figures.items())
    elif isinstance(run, Frontier):
        for label, points in run.points.groupby("strategy"):
            for column in ("value", "objective", "expected_wealth", "risk"):
                yield from (((label, column), v, step) for step, v in enumerate(points[column]))
    for label, counts in run.record.get("solver", {}).items():
        yield (label, "integer_gap"), counts.get("integer_gap"), 0
    for label, plan in run.plans.items():
        yield from (((label, key), plan[key], 0) for key in ("objective", "cost"))
        yield from (((label, name), value, 0) for name, value in planned(plan).items())
        yield from (((label, "weight", a), w, 0) for a, w in plan["weights"].items() if w)
