"""Who leads, and whether that is beyond noise."""

from typing import Any

import numpy as np
import pandas as pd

from stagewise.model.errors import InputError, choices
from stagewise.model.notes import warn
from stagewise.model.settings import VerdictRule
from stagewise.results.metrics import HEADLINES, TIE

SPREAD_CAUTION = (
    "On one history, an interval for volatility or tracking error is rough: with heavy tails or "
    "long calm and wild spells it misses the long-run value more often than it says."
)
# Of strategies that are level, the one that owes less leads, and then the one that has more.
_TIE_BREAKS = ("unpaid_mean", "wealth_mean")


def check_rule(rule: VerdictRule) -> None:
    if rule.metric not in (known := ["auto", *HEADLINES]):
        raise InputError(f"verdict.metric is '{rule.metric}'. {choices(rule.metric, known)}")


def default_metric(metrics: pd.DataFrame, liabilities: bool, paths: int) -> str:
    """With liabilities: how often they are met, or where that tells nothing, how much is unpaid."""
    if not liabilities:
        return "mean"
    return "unpaid_mean" if paths == 1 or (metrics["unmet_prob"] == 1).all() else "unmet_prob"


def verdict(
    metrics: pd.DataFrame, differences: pd.DataFrame, rule: VerdictRule, paths: int
) -> dict[str, Any]:
    """The leader, and the set of strategies that no other beats beyond noise."""
    about = HEADLINES[rule.metric]
    found: dict[str, Any] = {"metric": rule.metric, "confidence": rule.confidence}
    if rule.metric not in metrics or metrics[rule.metric].isna().all():
        sentence = f"No verdict: {about.title} is not defined here. Set another verdict.metric."
        return found | {"leader": None, "best_set": [], "sentence": sentence}
    warn(SPREAD_CAUTION, times=int(about.spread and paths == 1))
    keys = list(dict.fromkeys([rule.metric, *_TIE_BREAKS]))
    lower_first = [not HEADLINES[key].higher_is_better for key in keys]
    table = metrics.dropna(subset=rule.metric)
    ranked = table.sort_values(keys, ascending=lower_first, kind="stable")[rule.metric]

    def show(value: float, unit: str = "%") -> str:
        return f"{100 * value:#.3g}".rstrip(".") + unit if about.percent else f"{value:,.4g}"

    tests = differences[differences["metric"] == rule.metric].set_index(["strategy", "rival"])
    sign = 1 if about.higher_is_better else -1
    beaten = tests[(tests["p_adjusted"] < 1 - rule.confidence) & (sign * tests["difference"] < 0)]
    best = [label for label in ranked.index if label not in beaten.index.get_level_values(0)]
    leader, *rest = ranked.index
    found |= {"leader": leader, "best_set": best}
    if not rest:
        return found | {"sentence": f"{leader}: {about.title} {show(ranked.iloc[0])}; no rival."}
    gap = abs(ranked.iloc[0] - ranked.iloc[1])
    if rule.metric in ("unmet_prob", "unpaid_mean") and ranked.iloc[1] == 0:
        return found | {"sentence": _all_met(ranked, best, paths)}
    lead = f"{leader} leads on {about.title} ({show(ranked.iloc[0])}), "
    lead += f"level with {rest[0]}" if gap <= TIE else f"{show(gap, ' points')} ahead of {rest[0]}"
    p = tests["p_adjusted"].get((leader, rest[0]), np.nan)
    if np.isnan(p):
        noise = "there is too little independent data to tell that from noise"
    else:
        chance = "corrected p < 0.001" if p < 0.001 else f"corrected p = {p:.2g}"
        noise = f"that is {'beyond' if p < 1 - rule.confidence else 'within'} noise ({chance})"
        if others := [label for label in best if label != leader]:
            noise += f", and {', '.join(others)} cannot be told from the best"
    return found | {"sentence": f"{lead}; {noise}."}


def _all_met(ranked: pd.Series, best: list[str], paths: int) -> str:
    """When several strategies leave nothing unpaid, the liabilities cannot rank them."""
    met = list(ranked.index[ranked == 0])
    sentence = (
        f"{', '.join(met)} met the liabilities {'throughout' if paths == 1 else 'on every path'}, "
        f"and of them {met[0]} ends with the most; verdict.metric=wealth_mean tests that"
    )
    missed = [label for label in ranked.index if label not in met]
    if doubtful := [label for label in missed if label in best]:
        sentence += f". The misses of {', '.join(doubtful)} cannot be told from noise"
    if worse := [label for label in missed if label not in best]:
        sentence += f". The misses of {', '.join(worse)} are beyond noise"
    return f"{sentence}."
