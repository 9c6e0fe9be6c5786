"""The keys that only the command line has: what to do, and where the output goes."""

from dataclasses import dataclass, field
from typing import Literal

from stagewise.model.errors import require
from stagewise.results.roles import Roles


@dataclass
class Tracking:
    """MLflow."""

    enabled: bool = True
    """False writes only the run folder."""
    uri: str | None = None
    """Default: `MLFLOW_TRACKING_URI`, or else `RUNS_DIR/mlflow.db`."""
    experiment: str = "stagewise"
    """The MLflow experiment's name."""


@dataclass
class Launch:
    """What to do, and where the output goes."""

    task: Literal["compare", "plan", "frontier"] = "compare"
    """Rolling evaluation, today's decision, or a trade-off curve."""
    runs_dir: str = "runs"
    """The root of all output. `hydra.run.dir` and `hydra.sweep.dir` name one folder."""
    resume: bool = False
    """Keep the jobs of the same sweep whose config, files and code are unchanged."""
    tracking: Tracking = field(default_factory=Tracking)
    job_timeout: float | None = None
    """Seconds after which a job of a sweep is stopped and counts as failed."""
    sweep: Roles = field(default_factory=Roles)

    def __post_init__(self) -> None:
        limit = self.job_timeout
        require(limit is None or limit > 0, f"job_timeout is {limit}. Give seconds above 0.")
