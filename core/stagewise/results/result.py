"""A run as its user holds it: one that can be drawn, saved as a folder, and loaded from one.

The report is imported only when it is needed, since Matplotlib is slow to load.
"""

import json
import os
import shutil
import tempfile
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from stagewise.model.errors import InputError
from stagewise.results.run import (
    ARRAYS,
    RECORD,
    STAGING,
    Compared,
    Planned,
    Run,
    Traced,
    read_record,
    write_json,
)
from stagewise.results.tables import read_named, write_named, write_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Result(Run):
    def plot(self, name: str | None = None) -> "Figure":
        """The report's first figure, or the one that is saved as `figures/NAME.png`."""
        from stagewise.results.report import plot

        return plot(self, name)

    def _repr_html_(self) -> str:
        from stagewise.results.report import notebook_view

        return notebook_view(self)

    def save(self, folder: str | Path) -> Path:
        """Write the run folder, report included.

        Files are staged and then moved in, run.json last: a folder that has one is whole.
        Whatever they would replace is moved under `earlier/`.
        """
        from stagewise.results.report import write_report

        folder = Path(folder)
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=STAGING, dir=folder) as name:
            stage = Path(name)
            for table, frame in self.tables.items():
                write_named(frame, stage, table, self.record["task"])
            for view, frame in self._dated().items():
                write_table(frame, stage / f"{view}.csv", index=True)
            if self.plans:
                write_json(self.plans, stage / "plan.json")
            if self.arrays:
                np.savez_compressed(stage / ARRAYS, **self.arrays)  # type: ignore[arg-type]
            write_report(self, stage)
            files = sorted(path.name for path in stage.iterdir())
            write_json(self.record | {"tables": list(self.tables), "files": files}, stage / RECORD)
            _set_aside(folder, files)
            for file in [*files, RECORD]:
                if (stage / file).is_file():
                    with (stage / file).open("r+b") as written:
                        os.fsync(written.fileno())
                (stage / file).replace(folder / file)
        return folder


@dataclass(frozen=True)
class Comparison(Result, Compared):
    """What `compare` returns."""


@dataclass(frozen=True)
class Plan(Result, Planned):
    """What `plan` returns."""


@dataclass(frozen=True)
class Frontier(Result, Traced):
    """What `frontier` returns."""


def load(folder: str | Path) -> Comparison | Plan | Frontier:
    """Open a run folder."""
    folder = Path(folder)
    record = read_record(folder)
    try:
        tables = {name: read_named(folder, name, record["task"]) for name in record["tables"]}
        planned = record["task"] == "plan"
        plans = json.loads((folder / "plan.json").read_text("utf-8")) if planned else {}
    except (OSError, ValueError) as error:
        raise InputError(f"{folder} is damaged ({error}). Run it again.") from None
    if planned:
        return Plan(record, tables, plans)
    return (Comparison if record["task"] == "compare" else Frontier)(record, tables)


def _set_aside(folder: Path, incoming: list[str]) -> None:
    old = [RECORD, *incoming, *_files_of(folder)]
    earlier = folder / "earlier" / datetime.now().strftime("%Y%m%d-%H%M%S-%f")
    for name in dict.fromkeys(old):
        if (folder / name).exists():
            earlier.mkdir(parents=True, exist_ok=True)
            shutil.move(folder / name, earlier / name)


def _files_of(folder: Path) -> list[str]:
    try:
        return [Path(name).name for name in read_record(folder).get("files", [])]
    except InputError:
        return []
