"""The last share of a history, which plays no part in choosing."""

from collections.abc import Mapping
from math import ceil
from typing import Any

import pandas as pd

from stagewise.model.arrays import Array
from stagewise.model.errors import require
from stagewise.model.notes import remark
from stagewise.model.outcome import Outcome
from stagewise.model.settings import VerdictRule
from stagewise.model.world import History
from stagewise.results.choice import Contest
from stagewise.results.track import Track
from stagewise.simulate.experiment import Experiment


def choosing(holdout: float, warmup: int, periods: int) -> int:
    """The periods before the holdout. Its share counts the warm-up in, so that it begins on the
    same date whatever a candidate's window."""
    return periods - ceil(holdout * (warmup + periods) - 1e-9)


def check(experiment: Experiment) -> None:
    if holdout := experiment.settings.holdout:
        warmup, periods = experiment.warmup, experiment.periods
        require(
            isinstance(experiment.world, History),
            "holdout needs a history. On a simulated market, run the leader again with a new seed.",
        )
        require(
            choosing(holdout, warmup, periods) >= 2,
            f"holdout={holdout:g} leaves nothing to choose on: of {warmup + periods:,} rows, "
            f"{warmup:,} are the warm-up. Lower holdout, or the warm-up.",
        )


def verdict(
    experiment: Experiment,
    outcomes: Mapping[str, Outcome],
    benchmark: Mapping[str, Outcome],
    own: Array,
    times: pd.Index,
    rule: VerdictRule,
) -> dict[str, Any]:
    """A run's verdict, from the part of it that comes before the holdout."""
    settings, warmup = experiment.settings, experiment.warmup
    times = times if isinstance(times, pd.DatetimeIndex) else times + warmup
    cut = times[choosing(settings.holdout or 0, warmup, experiment.periods)]

    def tracks(outcome: Outcome) -> list[Track]:
        return [Track(times, lambda: outcome, own, settings.seed)]

    sides = ({label: tracks(x) for label, x in side.items()} for side in (outcomes, benchmark))
    choice = Contest(rule, True, experiment.utility, cut).choose(*sides)
    remark("Only the verdict leaves the holdout out. The tables and figures are of the whole run.")
    found = {
        k: v for k, v in choice.found.items() if k not in ("text", "notes", "value", "shared_dates")
    }
    sentence = " ".join([choice.found["text"], *choice.found["notes"]])
    return found | {"sentence": sentence, "figures": dict(choice.table.get("value", {}))}
