"""A sweep whose values Optuna chooses, to better the verdict's metric."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

from hydra.core.override_parser.types import Override
from omegaconf import DictConfig

from stagewise.app import compose, terminal
from stagewise.app.launch import Launch
from stagewise.model.errors import require
from stagewise.model.settings import VerdictRule
from stagewise.results.conclusion import best_touched
from stagewise.results.metrics import HEADLINES
from stagewise.results.roles import Roles, head, is_seed
from stagewise.results.sweep import Job
from stagewise.results.verdict import check_rule


@dataclass(frozen=True)
class Search:
    trials: int
    settings: dict[str, Any]
    """Overrides of the sweeper's keys."""
    metric: str

    @classmethod
    def of(cls, cfg: DictConfig, launch: Launch, overrides: Sequence[Override]) -> "Search | None":
        """None if the sweep is a grid."""
        sweeper = cfg.hydra.sweeper
        if sweeper._target_.endswith(".BasicSweeper"):
            return None
        require(
            sweeper._target_.endswith(".OptunaSweeper"),
            f"{sweeper._target_} is not supported. Set hydra/sweeper to basic or optuna.",
        )
        require(launch.task == "compare", "Optuna needs a verdict, which only task=compare has.")
        swept = [override for override in overrides if override.is_sweep_override()]
        _check_keys([compose.swept_key(override) for override in swept])
        check_roles(launch.sweep, True)
        check_rule(VerdictRule(metric := str(cfg.verdict.metric)))
        # With `auto` the metric is not known yet, so its sign is turned if less is better.
        direction = (
            "maximize" if metric == "auto" or HEADLINES[metric].higher_is_better else "minimize"
        )
        typed = [o.value() for o in overrides if o.key_or_group == "hydra.sweeper.direction"]
        require(
            typed in ([], [direction]),
            "Optuna betters verdict.metric, which settles hydra.sweeper.direction. Leave that out.",
        )
        # A job that fails stops no other.
        settings = {"hydra.sweeper.direction": direction, "hydra.sweeper.max_failure_rate": 1.0}
        if sweeper.sampler.get("seed", 0) is None:  # so that it can be repeated and resumed
            settings["hydra.sweeper.sampler.seed"] = 0
        if sweeper.storage is not None:
            terminal.aside(
                "Warning: trials that hydra.sweeper.storage holds from before guide this search, "
                "but do not count as tries in its verdict."
            )
        trials = int(sweeper.n_trials)
        if sweeper.sampler._target_.endswith(".GridSampler"):
            require(
                all(o.is_discrete_sweep() for o in swept), "A grid has no intervals. List values."
            )
            trials = min(trials, prod(len(list(o.sweep_iterator())) for o in swept))
        require(trials >= 1, f"hydra.sweeper.n_trials is {trials}. Give 1 or more.")
        about = "the verdict's metric" if metric == "auto" else f"the {HEADLINES[metric].title}"
        terminal.aside(f"Optuna has {trials:,} trials to better {about}. Each counts as a try.")
        return cls(trials, settings, metric)

    def objective(self, job: Job) -> float | None:
        """None is a failed trial to Optuna."""
        found = best_touched(stored := job.stored())
        if (value := found["value"]) is None:
            return None
        if self.metric != "auto" or HEADLINES[found["metric"]].higher_is_better:
            return float(value)
        # `auto` turns to the amount unpaid once the chance of that has reached 1.
        return -float(value + (found["metric"] == "unpaid_mean" and stored.config["paths"] > 1))


def _check_keys(keys: Sequence[str]) -> None:
    for key in keys:
        require(
            not is_seed(key) and head(key) not in ("task", "verdict", "holdout"),
            f"Optuna would pick the {key} that looks best, which finds luck and no strategy. Give "
            "it one value, or sweep it without Optuna.",
        )


def check_roles(roles: Roles, searched: bool) -> None:
    require(
        not (searched and (roles.repeats or roles.conditions)),
        "Every key that Optuna searches is a candidate. Leave out sweep.repeats and "
        "sweep.conditions, or sweep without Optuna.",
    )
