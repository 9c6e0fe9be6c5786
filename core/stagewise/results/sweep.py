"""A sweep's folder: what was asked, how each job ended, and one table of them all."""

import os
import shutil
import tempfile
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import pandas as pd

from stagewise.model.errors import InputError
from stagewise.results.conclusion import Conclusion, conclude
from stagewise.results.roles import Roles, spelled
from stagewise.results.run import FORMAT, STAGING, plain, read_record, write_json
from stagewise.results.stored import Stored
from stagewise.results.tables import read_table, write_table
from stagewise.results.yardstick import Yardstick, planned

MANIFEST, _STATUS = "sweep.json", "job.json"
_CONCLUDED = ("verdicts", "leader_changes", "roles")


@dataclass(frozen=True)
class Job:
    number: int
    folder: Path
    values: dict[str, Any]
    """Of the swept keys."""
    status: str
    """`finished`, `failed` or `not run`."""
    reused: bool = False
    bad_input: bool = False
    error: str = ""

    def stored(self) -> Stored:
        return Stored(self.number, self.values, self.folder, read_record(self.folder))

    def __str__(self) -> str:
        return f"job {self.number}" + f" ({spelled(self.values)})" * bool(self.values)


@dataclass(frozen=True)
class Sweep:
    folder: Path
    record: dict[str, Any]
    """The content of sweep.json."""

    @classmethod
    def open(cls, folder: Path) -> "Sweep":
        return cls(folder, read_record(folder, MANIFEST))

    def begin(self) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        write_json({"format": FORMAT} | self.record, self.folder / MANIFEST)

    def save(self) -> None:
        """sweep.json keeps its time, by which `resume` finds the sweep that ran last."""
        file = self.folder / MANIFEST
        before = file.stat()
        first = {"format": FORMAT} | {k: self.record[k] for k in _CONCLUDED if k in self.record}
        write_json(first | self.record, file)
        os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))

    def mark(self, number: int, **status: Any) -> None:
        """Record how a job ended in this attempt."""
        folder = self.folder / str(number)
        folder.mkdir(parents=True, exist_ok=True)
        write_json(
            {"format": FORMAT, "attempt": self.record["attempt"], **status}, folder / _STATUS
        )

    def job(self, number: int) -> Job:
        """A result of an earlier attempt counts only once this one has checked and reused it."""
        folder, values = self.folder / str(number), self.record["jobs"][number]
        try:
            status = read_record(folder, _STATUS)
        except InputError:
            status = {}
        if status.pop("attempt", None) != self.record["attempt"]:
            return Job(number, folder, values, "not run")
        del status["format"]
        return Job(number, folder, **{"values": values} | status)

    def jobs(self) -> list[Job]:
        return [self.job(number) for number in range(len(self.record["jobs"]))]

    def failures(self) -> list[str]:
        return [f"{job} failed: {job.error}" for job in self.jobs() if job.status == "failed"]

    def metric(self) -> str:
        """The one that the verdicts are about."""
        runs = (read_record(job.folder) for job in self.jobs() if job.status == "finished")
        return next((str(run["config"]["verdict"]["metric"]) for run in runs), "mean")

    def conclusion(self) -> Conclusion:
        jobs = self.jobs()
        done = [job.stored() for job in jobs if job.status == "finished"]
        compared = [job for job in done if job.record["task"] == "compare"]
        on_tree = any(job.config["market"] is None for job in done)
        keys, searched = self.record["keys"], self.record.get("searched", False)
        roles = (
            Roles(keys) if searched else Roles(**self.record.get("sorting", {})).of(keys, on_tree)
        )
        missing = {job.number: job.values for job in jobs if job.status != "finished"}
        found = conclude(compared, roles, missing)
        if searched and len({job.config["warmup"] for job in compared}) > 1:
            found.verdicts[0]["notes"].append(
                "Optuna saw each trial over its own dates, which may have led it astray. Set "
                "warmup to the longest window."
            )
        return found

    def summarise(self) -> Conclusion:
        """Write the verdicts into sweep.json, and the tables and the report beside it."""
        from stagewise.results.sweep_report import write_sweep_report

        # A search tells its keys and values only as it goes.
        jobs = self.record["jobs"] = [job.values for job in self.jobs()]
        self.record["keys"] = list(dict.fromkeys(chain(self.record["keys"], *jobs)))
        table, found = self._table(), self.conclusion()
        parts = found.verdicts, found.changes, vars(found.roles)
        self.record.update(plain(dict(zip(_CONCLUDED, parts, strict=True))))
        self.save()
        waiting = table.loc[table["status"] == "not run", "job"].tolist()
        notices = self.failures() + [f"Not run yet: jobs {waiting}."] * bool(waiting)
        with tempfile.TemporaryDirectory(prefix=STAGING, dir=self.folder) as name:
            stage, record = Path(name), self.record | {"metric": self.metric()}
            write_table(table, stage / "sweep.csv")
            if found.verdicts:
                write_table(
                    found.table.reindex(columns=list(found.table) or ["candidate"]),
                    stage / "candidates.csv",
                )
            write_sweep_report(record, table, found, notices, stage)
            replace_files(stage, self.folder)
        return found

    def _table(self) -> pd.DataFrame:
        """A row per job and strategy."""
        parts = []
        for job in self.jobs():
            rows = pd.DataFrame({"strategy": [None], "error": job.error})
            if job.status == "finished":
                rows = _rows(job.folder, read_record(job.folder))
            front = pd.DataFrame(
                {"job": job.number, "status": job.status, **job.values}, rows.index
            )
            parts.append(
                pd.concat([front, rows.drop(columns=list(front), errors="ignore")], axis=1)
            )
        return pd.concat(parts, ignore_index=True)


def replace_files(stage: Path, folder: Path) -> None:
    """Move views that can always be rebuilt over their old versions."""
    for path in stage.iterdir():
        if path.is_dir():
            shutil.rmtree(folder / path.name, ignore_errors=True)
        path.replace(folder / path.name)


def _rows(folder: Path, run: dict[str, Any]) -> pd.DataFrame:
    if run["task"] == "frontier":
        return read_table(folder / "frontier.csv")
    if run["task"] == "plan":
        plans = pd.read_json(folder / "plan.json", orient="index", convert_axes=False)
        rows = plans[["objective", "cost"]].rename_axis("strategy").reset_index()
        expected = pd.DataFrame([planned(plan) for plan in plans.to_dict("records")])
        named = [next(iter(row.dropna().index), None) for _, row in expected.iterrows()]
        return rows.join(expected.assign(utility_metric=named)) if any(named) else rows
    rows, verdict = read_table(folder / "metrics.csv"), run["verdict"]
    if by := Yardstick.of(run):
        rows = rows.assign(utility_metric=by.metric, **by.figures, no_ceiling=by.why_none)
    return rows.assign(
        leads=rows["strategy"] == verdict["leader"],
        in_best_set=rows["strategy"].isin(verdict["best_set"]),
        is_benchmark=rows["strategy"] == run.get("benchmark"),
    )
