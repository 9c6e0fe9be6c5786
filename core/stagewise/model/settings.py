"""The top-level keys of an experiment, the same on the command line and in Python."""

from dataclasses import dataclass, field
from typing import Any, Literal

from stagewise.model.constraints import Constraints
from stagewise.model.errors import require
from stagewise.model.schedule import Rebalance, Timing
from stagewise.model.utility import Utility


@dataclass(kw_only=True)
class FileFormat:
    """Settles what a file leaves open. Each is detected unless it is given."""

    separator: str | None = None
    """Between cells: one character, `tab` or `space`."""
    decimal: Literal["point", "comma"] | None = None
    """The decimal mark."""
    encoding: str | None = None
    """Such as `cp1252` or `shift_jis`."""
    date_format: str | None = None
    """`day_first`, `month_first`, or a strftime pattern."""
    table: int | str | None = None
    """Which of several tables: its number, from 1, or a sheet's name."""


@dataclass
class Misspecify:
    """Makes what happens differ from the law that strategies are told."""

    shift: float = 0.0
    """Added to each return, in standard deviations: -0.5 is half of one lower."""
    scale: float = 1.0
    """Multiplies each gross return: 0.9 takes off 10%."""
    normal: bool = False
    """Draw normal returns of the same mean and covariance."""


@dataclass
class VerdictRule:
    """What the verdict is about."""

    metric: str = "auto"
    """What to rank and test on. `auto`: a `utility`, else meeting liabilities, else `mean`."""
    confidence: float = 0.95
    """Of every interval. Tests are at 1 minus this, over all pairs together."""


@dataclass
class FrontierGrid:
    """The points of `task=frontier`."""

    points: int = 10
    """How many, when the strategy chooses the values."""
    parameter: str | None = None
    """The strategy field to vary. By default, its own risk parameter."""
    values: list[float] | None = None
    """The values to give it."""
    simulate: bool = False
    """Measure each point by rolling simulation, not by the model's own expectation."""


@dataclass
class Settings:
    """Everything about an experiment but its plugins."""

    periods: int | None = None
    """Rows to run. Default: the rest of a history, the market's own, a tree's depth, or 5."""
    paths: int | None = None
    """Default: 1,000 on a simulated market. A history is one path."""
    seed: int = 0
    """Of the market's draws, the trees and the strategies' own streams."""
    wealth: float = 1.0
    """Starting cash."""
    holdings: Any = None
    """A file of starting holdings, in place of `wealth`. From Python, also a mapping or frame."""
    whole_shares: bool = False
    """Round the trades of `plan` to whole shares."""
    warmup: int | None = None
    """Rows of history before the first decision. Default: the longest estimator's window."""
    liabilities: float | list[float] = 0.0
    """Money due at the end of each row: one amount, or one per row. Negative comes in."""
    benchmark: str | None = None
    """A column of the market that is followed but not traded."""
    final_draws: int = 1
    """Outcomes of the last period for each path."""
    paths_per_tree: int = 1
    """Paths that share their trees. More is faster, but leaves fewer independent outcomes."""
    solver: str = "auto"
    """`auto`, or the solver to try first: any that CVXPY has installed."""
    n_jobs: int = 1
    """Processes; -1 is one per core. A sweep spends them on jobs, a single run on paths."""
    batch: int | None = None
    """Paths in one piece of work. It can change which of two equal optima is found."""
    backend: Literal["local", "dask"] = "local"
    """Where batches of paths run."""
    scheduler: str | None = None
    """The address of the Dask scheduler, such as `tcp://127.0.0.1:8786`."""
    constraints: Constraints = field(default_factory=Constraints)
    holdings_format: FileFormat = field(default_factory=FileFormat)
    misspecify: Misspecify = field(default_factory=Misspecify)
    verdict: VerdictRule = field(default_factory=VerdictRule)
    frontier: FrontierGrid = field(default_factory=FrontierGrid)
    on_infeasible: Literal["relax", "hold", "stop"] = "relax"
    """In `compare`, if no plan meets the constraints: `relax` them least, `hold` or `stop`."""
    unknown_holdings: Literal["error", "keep"] = "error"
    """For holdings that the market does not have: `error`, or `keep` them as they are."""
    rebalance: Rebalance | None = 1
    """Rows between decisions, or `daily`, `weekly`, `monthly`, `quarterly` or `yearly`."""
    drift_band: float = 0.0
    """A decision is carried out only if some weight is this far from its target."""
    delay: int = 0
    """Rows between a decision and its trade."""
    data: dict[str, Any] = field(default_factory=dict)
    """Side data for `now.data`, by name: each a dated file. From Python, also a frame."""
    time_limit: float = 60.0
    """Seconds for one search of an integer model. The best plan by then is used, with a warning."""
    utility: Utility = field(default_factory=Utility)
    holdout: float | None = None
    """On a history: the last share of it, which plays no part in choosing the leader."""

    @property
    def timing(self) -> Timing:
        return Timing(1 if self.rebalance is None else self.rebalance, self.drift_band, self.delay)

    def __post_init__(self) -> None:
        _ = self.timing
        for key in ("periods", "paths", "final_draws", "paths_per_tree", "batch"):
            value = getattr(self, key)
            require(value is None or value >= 1, f"{key} is {value}. Give 1 or more.")
        require(self.time_limit > 0, f"time_limit is {self.time_limit}. Give seconds above 0.")
        require(self.seed >= 0, f"seed is {self.seed}. Give 0 or more.")
        require((self.warmup or 0) >= 0, f"warmup is {self.warmup}. Give 0 or more rows.")
        require(self.wealth > 0, f"wealth is {self.wealth}. Give an amount above 0.")
        require(
            self.holdings is None or self.wealth == 1,
            "wealth and holdings are both set. Leave out wealth, and add a row named cash to the "
            "holdings.",
        )
        require(self.n_jobs != 0, "n_jobs is 0. Give a number of processes, or -1 for all cores.")
        require(
            (self.backend == "dask") == (self.scheduler is not None),
            "backend=dask and scheduler=ADDRESS go together. Give both or neither.",
        )
        require(self.misspecify.scale > 0, "misspecify.scale must be above 0.")
        require(0.5 <= self.verdict.confidence < 1, "verdict.confidence must be 0.5 to below 1.")
        require(0 <= (self.holdout or 0) < 1, f"holdout is {self.holdout}. Give a share, as 0.3.")
        require(self.frontier.points >= 2, "frontier.points must be 2 or more.")
