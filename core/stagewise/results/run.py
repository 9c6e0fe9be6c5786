"""What a task returns: a record and tables, which save as a run folder and load from one."""

import json
import os
import shutil
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, is_dataclass
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stagewise.model.arrays import Array
from stagewise.model.errors import InputError, require
from stagewise.results.series import Series
from stagewise.results.tables import read_named, write_named, write_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT = 2
RECORD, ARRAYS = "run.json", "outcomes.npz"
STAGING = ".partial-"


@dataclass(frozen=True)
class Run:
    record: dict[str, Any] = field(repr=False)
    """The content of run.json."""
    tables: dict[str, pd.DataFrame] = field(repr=False)
    """Each is saved under its name."""
    plans: dict[str, Any] = field(default_factory=dict, repr=False)
    """The content of plan.json."""
    arrays: dict[str, Array] = field(default_factory=dict, repr=False)
    """In a job of a sweep, what its verdict needs besides the tables. `load` leaves it out."""

    @property
    def warnings(self) -> list[str]:
        return list(self.record["warnings"])

    def plot(self, name: str | None = None) -> "Figure":
        """The report's first figure, or the one that is saved as `figures/NAME.png`."""
        from stagewise.results.report import plot

        return plot(self, name)

    def _repr_html_(self) -> str:
        from stagewise.results.report import notebook_view

        return notebook_view(self)

    def _dated(self) -> dict[str, pd.DataFrame]:
        """Views of the tables that are saved beside them."""
        return {}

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
class Comparison(Run):
    @property
    def metrics(self) -> pd.DataFrame:
        """A row per strategy, indexed by label. The last is the benchmark's, if it has one."""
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
        """Weights after trading by strategy, period or date, and asset, averaged over paths.

        With shorts or loans, those are the paths that have wealth left.
        """
        return self.tables["weights"]

    @property
    def returns(self) -> pd.DataFrame:
        """On a history: each period's time-weighted return after costs, by the date it ends.

        A column per strategy and for the benchmark. NaN while nothing is left to invest.
        """
        self._need_history("returns", "run.paths for each path's wealth, and run.metrics")
        return self._series.frame(self._series.returns)

    @property
    def wealth(self) -> pd.DataFrame:
        """On a history: the starting wealth, and then each date's, after its cash flow."""
        self._need_history("wealth", "run.paths, which has it by strategy, path and period")
        return self._series.frame(self._series.wealth)

    @property
    def trades(self) -> pd.DataFrame:
        """On a history: every trade's `strategy`, `date`, `asset`, `side`, `value` and `cost`.

        If shorts are allowed, `short` is the part of `value` that opened or covered one.
        """
        self._need_history("trades", "run.weights, and turnover and cost_paid in run.metrics")
        require(
            "trades" in self.tables,
            "run.trades: this run was stored without its trades. Run it again, or use run.weights.",
        )
        return self.tables["trades"]

    @property
    def risk(self) -> pd.DataFrame:
        """Under a limit on risk: the limit, the forecast and what was realised, by strategy and by
        the period or date at which each row of the market ends."""
        require(
            "risk" in self.tables,
            "run.risk needs constraints.max_volatility or constraints.max_tracking_error. Set one, "
            "or use volatility and tracking_error in run.metrics.",
        )
        return self.tables["risk"]

    @property
    def verdict(self) -> str:
        return str(self.record["verdict"]["sentence"])

    @cached_property
    def _series(self) -> Series:
        return Series.of(self.record, self.tables)

    @property
    def _on_history(self) -> bool:
        return on_history(self.record)

    def _need_history(self, name: str, instead: str) -> None:
        require(
            self._on_history,
            f"run.{name} needs a history, and this market is simulated. Use {instead}.",
        )

    def _dated(self) -> dict[str, pd.DataFrame]:
        return {"returns": self.returns, "wealth": self.wealth} if self._on_history else {}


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
        tables = {name: read_named(folder, name, record["task"]) for name in record["tables"]}
        planned = record["task"] == "plan"
        plans = json.loads((folder / "plan.json").read_text("utf-8")) if planned else {}
    except (OSError, ValueError) as error:
        raise InputError(f"{folder} is damaged ({error}). Run it again.") from None
    if planned:
        return Plan(record, tables, plans)
    return (Comparison if record["task"] == "compare" else Frontier)(record, tables)


def on_history(record: Mapping[str, Any]) -> bool:
    # Format 1 tells only by this remark.
    said = any(line.startswith("Trading from ") for line in record["understood"])
    return bool(record.get("history", said))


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
