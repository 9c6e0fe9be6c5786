"""What a run with shorts or loans adds: how geared it was, and what ruin took."""

from collections.abc import Mapping

import numpy as np

from stagewise.model.notes import warn
from stagewise.model.outcome import Outcome
from stagewise.results.metrics import Estimate, average

EXPOSURES = ("gross_leverage", "short_exposure")


def of_gearing(outcome: Outcome) -> dict[str, Estimate]:
    """Nothing, unless the constraints allow a short or a loan."""
    if outcome.exposure is None:
        return {}
    found = {"ruin_prob": average(outcome.ruined), "net_wealth_mean": average(outcome.net)}
    if len(outcome.wealth) == 1:
        found = {name: Estimate(estimate.value) for name, estimate in found.items()}
    *sizes, rows = outcome.exposure.sum(axis=0)
    means = (Estimate(size / rows if rows else np.nan) for size in sizes)
    return found | dict(zip(EXPOSURES, means, strict=True))


def warn_of_deficits(outcomes: Mapping[str, Outcome]) -> None:
    """Wealth stops at 0, so a strategy keeps the gains of a bet whose losses it does not pay."""
    for label, outcome in outcomes.items():
        if outcome.owed[outcome.ruined].any():
            warn(
                f"{label} was closed out owing money. Wealth stops at 0 and the return over the "
                f"run at -100%, which flatters it: wealth_mean is "
                f"{outcome.wealth[:, -1].mean():,.6g}, and net_wealth_mean, which takes off what "
                f"is owed, is {outcome.net.mean():,.6g}."
            )
