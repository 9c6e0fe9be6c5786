"""MLflow as a view of run folders. Logging the same folder again changes nothing."""

import logging
import os
from collections.abc import Callable, Iterable
from datetime import datetime
from pathlib import Path
from typing import Any

from filelock import FileLock

from stagewise.results.result import load
from stagewise.results.run import RECORD, read_record
from stagewise.results.sweep import MANIFEST, Job, Sweep
from stagewise.tracking import entries, shared_dates, store
from stagewise.tracking.names import job_name
from stagewise.tracking.ownership import EXPERIMENT_TAGS, SLOT

QUIET = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_DISABLE_AGENT_HINT": "1",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "1",
}
"""Defaults for MLflow's environment. They must be set before it is imported."""
CONTENT, PARENT = "stagewise.id", "mlflow.parentRunId"
# On a run that we deleted, which tells it from one that the user did.
_REPLACED = "stagewise.replaced"
_SOURCE = {"mlflow.source.name": "stagewise"}
_SWEEP_FILES = (MANIFEST, "sweep.csv", "candidates.csv", "report.html", "figures")
_NOT_UPLOADED = {"outcomes.npz"}


class Tracker:
    def __init__(
        self, root: Path, uri: str | None, experiment: str, say: Callable[[str], None] = print
    ) -> None:
        """`say` is told at once if the database is upgraded, or a run replaced."""
        for name, value in QUIET.items():
            os.environ.setdefault(name, value)
        import mlflow

        logging.getLogger("mlflow").setLevel(logging.ERROR)
        logging.getLogger("alembic").setLevel(logging.ERROR)
        root.mkdir(parents=True, exist_ok=True)
        self.artifacts = (root / store.ARTIFACTS).as_uri()
        self.notes: list[str] = []
        """What was not logged where the user would look for it."""
        self._name, self._say = experiment, say
        self._experiments: list[Any] = []
        """The deleted ones, and then the one in use."""
        # Processes that create one database together corrupt it.
        self.lock = FileLock(root / ".mlflow.lock")
        with self.lock:
            self.uri = store.prepare(root, uri, say)
            try:
                self._client: Any = mlflow.MlflowClient(self.uri, self.uri)
                self._find_experiments()
            finally:
                self.release()
            moved = {found.artifact_location for found in self._experiments} - {self.artifacts}
            for old in moved if uri is None else ():
                store.relocate(root / store.DATABASE, old, self.artifacts)

    def release(self) -> None:
        """Close the database, which the next call opens again."""
        store.release(self.uri)

    def _next_name(self) -> str:
        """MLflow keeps the name of a deleted experiment taken."""
        return f"{self._name}-{len(self._experiments) + 1}" if self._experiments else self._name

    def _find_experiments(self) -> None:
        while not self.has_experiment:
            found = self._client.get_experiment_by_name(self._next_name())
            if found is None:
                return
            self._experiments.append(found)

    @property
    def has_experiment(self) -> bool:
        return any(found.lifecycle_stage != "deleted" for found in self._experiments)

    @property
    def experiment(self) -> str:
        """The id of the one in use. It is made when first needed, so looking makes none."""
        if not self.has_experiment:
            location = None if store.is_server(self.uri) else self.artifacts
            try:
                self._client.create_experiment(self._next_name(), location, EXPERIMENT_TAGS)
            except Exception:
                self._find_experiments()  # someone else on the server may have been quicker
                if not self.has_experiment:
                    raise
            self._find_experiments()
        return str(self._experiments[-1].experiment_id)

    def _occupants(self, slot: str) -> list[Any]:
        """The runs that fill a slot, and those that did until the user deleted them."""
        from mlflow.entities import ViewType

        self._find_experiments()  # a job beside this one may have made the first since
        places = [found.experiment_id for found in self._experiments]
        query = f"tags.`{SLOT}` = '{slot}'"
        runs = self._client.search_runs(places, query, ViewType.ALL) if places else []
        ours = [run for run in runs if not (_deleted(run) and _REPLACED in run.data.tags)]
        return sorted(ours, key=_deleted)

    def _discard(self, run: Any) -> None:
        if run.info.status == "RUNNING":
            self._client.set_terminated(run.info.run_id, "KILLED")
        else:
            self._say(
                f"Note: the earlier '{run.info.run_name}' is now among MLflow's deleted runs."
            )
        self._client.set_tag(run.info.run_id, _REPLACED, "true")
        self._client.delete_run(run.info.run_id)

    def _note_diversion(self) -> None:
        first, *others = self._experiments
        if others:
            self.notes.append(
                f"The MLflow experiment '{first.name}' is deleted, so this is in "
                f"'{others[-1].name}'. tracking.experiment=NAME chooses another."
            )

    def _note_deleted(self, folder: Path) -> None:
        self.notes.append(f"{folder} was deleted in MLflow, and stays so until you restore it.")

    def log_run(
        self,
        folder: Path,
        slot: str | None = None,
        job: Job | None = None,
        parent: str | None = None,
    ) -> None:
        record = read_record(folder)
        slot, files = slot or record["id"], {*record["files"], RECORD} - _NOT_UPLOADED
        occupants = self._occupants(slot)
        for old in occupants:
            if old.info.status == "FINISHED" and old.data.tags.get(CONTENT) == record["id"]:
                if _deleted(old):
                    return self._note_deleted(folder)
                there = {file.path for file in self._client.list_artifacts(old.info.run_id)}
                return self._upload(old.info.run_id, folder, files - there)

        run = load(folder)
        for old in (old for old in occupants if not _deleted(old)):
            self._discard(old)
        tags = {SLOT: slot, CONTENT: record["id"]} | _SOURCE | entries.run_tags(run, job)
        tags |= {PARENT: parent} if parent else {}
        name = job_name(job) if job else folder.resolve().name
        started = int(1000 * datetime.fromisoformat(record["started"]).timestamp())
        run_id = self._client.create_run(self.experiment, started, tags, name[:250]).info.run_id
        self._client.log_batch(run_id, entries.metrics(run, job), entries.parameters(run, job))
        inputs = entries.datasets(run)
        for start in range(0, len(inputs), 500):  # a call takes a limited number
            self._client.log_inputs(run_id, inputs[start : start + 500])
        self._upload(run_id, folder, files)
        self._client.set_terminated(run_id, "FINISHED", started + int(1000 * record["seconds"]))
        if job is None:
            self._note_diversion()

    def _upload(self, run_id: str, folder: Path, names: Iterable[str]) -> None:
        for name in names:
            if (folder / name).exists():
                self._client.log_artifact(run_id, str(folder / name))

    def _parent(self, sweep: Sweep) -> str | None:
        """None if the user deleted it, which keeps all of the sweep out."""
        for found in self._occupants(sweep.record["id"]):
            return None if _deleted(found) else str(found.info.run_id)
        tags = {SLOT: sweep.record["id"]} | _SOURCE | entries.sweep_tags(sweep)
        name = sweep.folder.resolve().name
        return str(self._client.create_run(self.experiment, tags=tags, run_name=name).info.run_id)

    def log_job(self, sweep: Sweep, job: Job, parent: str | None = None) -> None:
        if parent := parent or self._parent(sweep):
            self.log_run(job.folder, _slot(sweep, job), job, parent)

    def _children(self, parent: str) -> list[Any]:
        query = [self.experiment], f"tags.`{PARENT}` = '{parent}'"
        children = list(page := self._client.search_runs(*query))
        while page.token:
            children += (page := self._client.search_runs(*query, page_token=page.token))
        return children

    def _align(self, sweep: Sweep, parent: str) -> None:
        rows = shared_dates.figures(sweep)
        done = {_slot(sweep, job): job for job in sweep.jobs() if job.status == "finished"}
        for child in self._children(parent):
            job = done.get(child.data.tags.get(SLOT))
            if job and (news := shared_dates.news(job, rows.get(job.number, []), child.data)):
                self._client.log_batch(child.info.run_id, **news)

    def log_sweep(self, sweep: Sweep) -> None:
        """Log the jobs that are not there yet, and close the parent."""
        parent, jobs = self._parent(sweep), sweep.jobs()
        if parent is None:
            return self._note_deleted(sweep.folder)
        # An earlier attempt may have left a job half logged, or one that has failed since.
        standing = {_slot(sweep, job) for job in jobs if job.status != "failed"}
        for child in self._children(parent):
            tags = child.data.tags
            if SLOT in tags and (child.info.status == "RUNNING" or tags[SLOT] not in standing):
                self._discard(child)
        for job in (job for job in jobs if job.status == "finished"):
            self.log_job(sweep, job, parent)
        self._align(sweep, parent)
        self._upload(parent, sweep.folder, _SWEEP_FILES)
        self._client.log_batch(parent, **entries.sweep_news(sweep, self._client.get_run(parent)))
        statuses = {job.status for job in jobs}
        ending = (
            "KILLED" if "not run" in statuses else "FAILED" if "failed" in statuses else "FINISHED"
        )
        self._client.set_terminated(parent, ending)
        self._note_diversion()


def _slot(sweep: Sweep, job: Job) -> str:
    return f"{sweep.record['id']}-{job.number}"


def _deleted(run: Any) -> bool:
    return bool(run.info.lifecycle_stage == "deleted")
