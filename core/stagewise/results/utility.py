"""Strategies on the run's utility, and their distance from the ceiling."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from stagewise.model.notes import warn
from stagewise.model.outcome import Outcome
from stagewise.model.utility import RUIN, Utility
from stagewise.results.metrics import Estimate, average

# A strategy that is at the ceiling should set off the alarm in one run in a thousand.
ALARM_CONFIDENCE = 0.998


def of_utility(outcome: Outcome, utility: Utility | None) -> dict[str, Estimate]:
    if utility is None:
        return {}
    final = outcome.wealth[:, -1]
    unit = float(np.median(final)) or 1.0
    values = utility.of(final, outcome.missed, unit)
    if values.min() <= RUIN:
        return {utility.metric: Estimate(0.0)}
    mean = average(values)
    worth = float(utility.worth(np.array(mean.value), unit))
    if len(final) == 1 or (utility.smooth and not worth):
        return {utility.metric: Estimate(worth)}
    slope = 1.0
    if utility.kind == "piecewise":
        slope = 1 / (utility.reward if mean.value > 0 else utility.penalty)
    elif utility.smooth:
        slope = worth / (utility.power * mean.value if utility.power else 1.0)
    return {utility.metric: replace(mean.times(slope), value=worth)}


def warn_if_moot(outcomes: Mapping[str, Outcome], utility: Utility | None) -> None:
    """Where the utility cannot tell strategies apart."""
    if utility is None:
        return
    if utility.kind == "goal" and utility.goal:
        most = max(float((x.wealth[:, -1] * (x.missed == 0)).max()) for x in outcomes.values())
        warn(
            f"No path of any strategy reached utility.goal={utility.goal:g}; the best ended with "
            f"{most:,.6g}. Lower the goal, or use utility.kind=piecewise.",
            times=int(not utility.of(np.array(most))),
        )
    for label, outcome in outcomes.items() if utility.smooth else ():
        dry = int((utility.of(outcome.wealth[:, -1], outcome.missed) <= RUIN).sum())
        warn(
            f"{label}: it missed a payment or ended with nothing on {dry:,} of "
            f"{len(outcome.wealth):,} paths. utility.kind={utility.kind} cannot bear ruin, "
            "so its certainty_equivalent is 0. goal and piecewise can weigh ruin.",
            times=int(dry > 0),
        )


def warn_if_above(
    ceiling: Mapping[str, Any],
    lows: Mapping[str, float],
    outcomes: Mapping[str, Outcome],
    utility: Utility,
) -> None:
    """`lows` are the lower ends of intervals at `ALARM_CONFIDENCE`."""
    for label in (x for x, low in lows.items() if low > ceiling["value"] + ceiling["error"]):
        outcome, cause = outcomes[label], "Check it for look-ahead: it may have seen later returns."
        if outcome.breaches.any() or (outcome.exposure is None and outcome.weights[:, 0].min() < 0):
            cause = "It broke the constraints or borrowed, which may explain that; else look-ahead."
        elif utility.smooth and (outcome.exposure is not None or outcome.flows.max() > 0):
            cause = (
                "It may risk a ruin too rare to show on these paths, which the ceiling counts to "
                "six standard deviations and this utility cannot bear; else check for look-ahead."
            )
        warn(f"{label}: it beats the ceiling on {ceiling['metric']} beyond noise. {cause}")
