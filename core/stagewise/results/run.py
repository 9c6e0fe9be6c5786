"""What a task returns: a record and tables, which save as a run folder and load from one."""

import json
import os
import re
import shutil
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, is_dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from stagewise.model.errors import InputError, require

FORMAT = 2
RECORD = "run.json"
STAGING = ".partial-"
# What a spreadsheet would evaluate, and what could be taken for such a cell once it is escaped.
_FORMULA = r"('*[=+\-@\t\r])"


@dataclass(frozen=True)
class Run:
    record: dict[str, Any] = field(repr=False)
    """The content of run.json."""
    tables: dict[str, pd.DataFrame] = field(repr=False)
    """Each is saved under its name."""
    plans: dict[str, Any] = field(default_factory=dict, repr=False)
    """The content of plan.json."""

    @property
    def warnings(self) -> list[str]:
        return list(self.record["warnings"])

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
                write_table(frame, stage / _file(table))
            if self.plans:
                write_json(self.plans, stage / "plan.json")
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
class Comparison(Run):
    @property
    def metrics(self) -> pd.DataFrame:
        """A row per strategy, indexed by label."""
        return self.tables["metrics"].set_index("strategy")

    @property
    def win_rates(self) -> pd.DataFrame:
        return self.tables["win_rates"]

    @property
    def differences(self) -> pd.DataFrame:
        return self.tables["differences"]

    @property
    def paths(self) -> pd.DataFrame:
        """Wealth by strategy, path and period; with cash flows, the `return` too."""
        return self.tables["paths"]

    @property
    def weights(self) -> pd.DataFrame:
        """Weights after trading by strategy, period and asset, averaged over paths."""
        return self.tables["weights"]

    @property
    def verdict(self) -> str:
        return str(self.record["verdict"]["sentence"])


@dataclass(frozen=True)
class Plan(Run):
    @property
    def weights(self) -> pd.DataFrame:
        """After trading: a row per strategy, a column per asset and one for cash."""
        return pd.DataFrame({label: plan["weights"] for label, plan in self.plans.items()}).T

    @property
    def trades(self) -> pd.DataFrame:
        return self.tables["trades"]


@dataclass(frozen=True)
class Frontier(Run):
    @property
    def points(self) -> pd.DataFrame:
        return self.tables["frontier"]


def load(folder: str | Path) -> Comparison | Plan | Frontier:
    """Open a run folder."""
    folder = Path(folder)
    record = read_record(folder)
    try:
        tables = {name: read_table(folder / _file(name)) for name in record["tables"]}
        planned = record["task"] == "plan"
        plans = json.loads((folder / "plan.json").read_text("utf-8")) if planned else {}
    except (OSError, ValueError) as error:
        raise InputError(f"{folder} is damaged ({error}). Run it again.") from None
    if planned:
        return Plan(record, tables, plans)
    return (Comparison if record["task"] == "compare" else Frontier)(record, tables)


def read_record(folder: Path, name: str = RECORD) -> dict[str, Any]:
    try:
        record: dict[str, Any] = json.loads((folder / name).read_text("utf-8"))
        version = int(record["format"])
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(f"{folder} is not a finished run: it has no readable {name}.") from None
    require(
        version <= FORMAT,
        f"{folder} has format {version}, and this release reads up to {FORMAT}. Upgrade Stagewise.",
    )
    return record


def plain(value: Any) -> Any:
    """`value` as JSON can hold it. NaN becomes null."""
    if isinstance(value, pd.DataFrame):
        return f"DataFrame of {value.shape[0]} rows and {value.shape[1]} columns"
    if is_dataclass(value):
        return {f.name: plain(getattr(value, f.name)) for f in fields(value) if f.init}
    if isinstance(value, Mapping | pd.Series):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray) and value.dtype.kind in "fi" and np.isfinite(value).all():
        return value.tolist()
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if np.isfinite(value) else None
    return value if value is None or isinstance(value, str | int) else str(value)


def write_json(value: Any, path: Path) -> None:
    """Replaces the file in one step."""
    draft = path.with_name(f"{STAGING}{os.getpid()}-{path.name}")
    try:
        draft.write_text(json.dumps(plain(value), indent=2, ensure_ascii=False) + "\n", "utf-8")
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _file(table: str) -> str:
    return "paths.parquet" if table == "paths" else f"{table}.csv"


def _retext(frame: pd.DataFrame, pattern: str, replacement: str) -> pd.DataFrame:
    def change(cell: Any) -> Any:
        return re.sub(pattern, replacement, cell) if isinstance(cell, str) else cell

    frame = frame.copy()
    for column in frame.select_dtypes(exclude=["number", "datetime", "bool"]):
        frame[column] = frame[column].map({cell: change(cell) for cell in frame[column].unique()})
    return frame.rename(columns=change)


def write_table(frame: pd.DataFrame, path: Path) -> None:
    """In a CSV, text that a spreadsheet would evaluate gets a leading apostrophe."""
    if path.suffix == ".parquet":
        frame.to_parquet(path, index=False)
    else:
        _retext(frame, f"^{_FORMULA}", r"'\1").to_csv(path, index=False)


def read_table(path: Path) -> pd.DataFrame:
    if path.suffix == ".parquet":
        return pd.read_parquet(path)
    names = dict.fromkeys(("strategy", "rival", "asset", "node", "parent"), str)
    frame = pd.read_csv(path, dtype=names, keep_default_na=False, na_values=[""])
    return _retext(frame, f"^'{_FORMULA}", r"\1")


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
