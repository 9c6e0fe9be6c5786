"""Who leads, and whether that is beyond noise."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from stagewise.model.errors import InputError, choices
from stagewise.model.notes import warn
from stagewise.model.settings import VerdictRule
from stagewise.model.utility import Utility
from stagewise.results.metrics import HEADLINES, TIE

SPREAD_CAUTION = (
    "On one history, an interval for volatility or tracking error is rough: with heavy tails or "
    "long calm and wild spells it misses the long-run value more often than it says."
)
# Of strategies that are level, the one that owes less leads, and then the one that has more.
TIE_BREAKS = ("unpaid_mean", "wealth_mean")
# A strategy that is closed out on more of its paths than this is not ranked. Those paths all end
# alike, so more ruin would be less spread, and its mean would rest on a few lucky ones.
_MOSTLY = 0.5
_MOST_NAMED = 4
_FREE_OPTION = ", and what it owed there is not counted; verdict.metric=net_wealth_mean counts it."
_NEEDS = {
    "goal_prob": "utility.kind=goal",
    "certainty_equivalent": "utility.kind to piecewise, log or power",
}


def check_rule(rule: VerdictRule) -> None:
    if rule.metric not in (known := ["auto", *HEADLINES]):
        raise InputError(
            f"verdict.metric is '{rule.metric}', which is not among the metrics that have a test. "
            + choices(rule.metric, known)
        )


def default_metric(metrics: pd.DataFrame, liabilities: bool, paths: int) -> str:
    """With liabilities: how often they are met, or where that tells nothing, how much is unpaid."""
    if not liabilities:
        return "mean"
    return "unpaid_mean" if paths == 1 or (metrics["unmet_prob"] == 1).all() else "unmet_prob"


def verdict(
    metrics: pd.DataFrame,
    differences: pd.DataFrame,
    rule: VerdictRule,
    paths: int,
    ruin: Mapping[str, float],
    benchmark: str | None = None,
    utility: Utility | None = None,
    ceiling: Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    """The leader, and the set of strategies that no other beats beyond noise.

    The row of `benchmark` is in neither. The leader is set against it in a sentence of its own.
    `ruin` is the share of each strategy's paths that were closed out.
    """
    about = HEADLINES[rule.metric]
    found: dict[str, Any] = {"metric": rule.metric, "confidence": rule.confidence}
    table = metrics[metrics.index != benchmark]
    # A plugin's column of the same name is not the utility's, and has no tests.
    unset = rule.metric in _NEEDS and (utility is None or utility.metric != rule.metric)
    if unset or f"{rule.metric}_low" not in table or table[rule.metric].isna().all():
        sentence = f"No verdict: {undefined(rule.metric, utility)}"
        return found | {"leader": None, "best_set": [], "sentence": sentence}
    ranked, left_out = rank(table, rule.metric, ruin, paths, utility)
    if ranked.empty:
        sentence = f"No verdict on {about.title}.{left_out}"
        return found | {"leader": None, "best_set": [], "sentence": sentence}
    warn(SPREAD_CAUTION, times=int(about.spread and paths == 1))

    tests = differences[differences["metric"] == rule.metric].set_index(["strategy", "rival"])
    sign = 1 if about.higher_is_better else -1
    beaten = tests[(tests["p_adjusted"] < 1 - rule.confidence) & (sign * tests["difference"] < 0)]
    losers = {loser for loser, winner in beaten.index if winner in ranked.index}
    best, leader = [label for label in ranked.index if label not in losers], ranked.index[0]
    p_values = {rival: p for (one, rival), p in tests["p_adjusted"].items() if one == leader}
    p_values = {x: p for x, p in p_values.items() if x in ranked.index or x == benchmark}
    sentence = lead(ranked, best, p_values, rule, paths)
    if ceiling is not None and utility is not None:
        sure = _fatal(utility.metric, utility) and not metrics.loc[leader, utility.metric]
        sentence += _from_ceiling(leader, metrics.loc[leader], ceiling, rule, sure)
    if benchmark is not None:
        levels, p = metrics.loc[[leader, benchmark], rule.metric], p_values.get(benchmark, np.nan)
        sentence += beside_benchmark(leader, benchmark, levels.tolist(), p, rule, utility)
    sentence += closed_out(leader, ruin, rule)
    return found | {"leader": leader, "best_set": best, "sentence": sentence + left_out}


def undefined(metric: str, utility: Utility | None) -> str:
    unset = metric in _NEEDS and (utility is None or utility.metric != metric)
    remedy = f"{_NEEDS[metric]}, or set " if unset else ""
    return f"{HEADLINES[metric].title} is not defined here. Set {remedy}another verdict.metric."


def rank(
    table: pd.DataFrame, metric: str, ruin: Mapping[str, float], paths: int, utility: Utility | None
) -> tuple[pd.Series, str]:
    """The figures of those that can be ranked, best first, and a sentence on those ruined."""
    out, left_out = _left_out(table[metric], ruin, paths, utility)
    keys = list(dict.fromkeys([metric, *TIE_BREAKS]))
    lower_first = [not HEADLINES[key].higher_is_better for key in keys]
    table = table.drop(out).dropna(subset=metric)
    return table.sort_values(keys, ascending=lower_first, kind="stable")[metric], left_out


def beside_benchmark(
    leader: str,
    benchmark: str,
    levels: Sequence[float],
    p: float,
    rule: VerdictRule,
    utility: Utility | None,
) -> str:
    """`levels` are the leader's figure and the benchmark's."""
    about, (ours, level) = HEADLINES[rule.metric], levels
    if np.isnan(level):
        return ""
    ahead = ours - level if about.higher_is_better else level - ours
    index = f"the benchmark {benchmark} ({show(level, rule)})"
    if _fatal(rule.metric, utility) and not level:
        return f" The benchmark {benchmark} met ruin, so its {about.title} is 0."
    if abs(ahead) <= TIE:
        return f" {leader} is level with {index} on {about.title}."
    return (
        f" {leader} is {show(abs(ahead), rule, ' points')} "
        f"{'ahead of' if ahead > 0 else 'behind'} {index}; {_noise(p, rule)}."
    )


def closed_out(leader: str, ruin: Mapping[str, float], rule: VerdictRule) -> str:
    if not ruin[leader] or rule.metric == "ruin_prob":
        return ""
    ending = _FREE_OPTION if rule.metric in ("mean", "wealth_mean", "cvar") else "."
    return f" {leader} was closed out on {100 * ruin[leader]:.3g}% of paths{ending}"


def listed(names: Sequence[str]) -> str:
    if len(names) <= _MOST_NAMED:
        return ", ".join(names)
    return f"{names[0]}, {names[1]} and {len(names) - 2:,} others"


def _fatal(metric: object, utility: Utility | None) -> bool:
    """Whether a single ruined path makes the metric 0. That is then exact, and has no test."""
    return utility is not None and utility.smooth and metric == utility.metric


def _left_out(
    values: pd.Series, ruin: Mapping[str, float], paths: int, utility: Utility | None
) -> tuple[list[str], str]:
    """The strategies that are not ranked on these `values` of a metric, and a sentence on them."""
    if _fatal(values.name, utility):
        out, why = (
            list(values.index[values == 0]),
            "Worth 0 by ruin, which this utility cannot bear",
        )
    elif values.name in _NEEDS:  # it weighs ruin itself, and the best policy may risk much of it
        return [], ""
    else:
        out = [label for label, share in ruin.items() if share > _MOSTLY]
        why = "Closed out" + " on most paths" * (paths > 1)
    return out, f" {why}, and so not ranked: {listed(out)}." * bool(out)


def show(value: float, rule: VerdictRule, unit: str = "%") -> str:
    about = HEADLINES[rule.metric]
    if not about.percent:
        return f"{value:,.4g}" if abs(value) < 9999.5 else f"{value:,.0f}"
    # A chance that is short of certain must not round to 100%.
    digits = (
        3 if not (about.probability and 0.999 < value < 1 - TIE) else 1 - int(np.log10(1 - value))
    )
    return f"{100 * value:#.{digits}g}".rstrip(".") + unit


def _from_ceiling(
    leader: str, row: pd.Series, ceiling: Mapping[str, Any], rule: VerdictRule, sure: bool
) -> str:
    """`sure` says that the leader's figure is exact."""
    name, top, error = ceiling["metric"], ceiling["value"], ceiling["error"]
    own = replace(rule, metric=name)
    gap, low, high = top - row[name], row[f"{name}_low"], row[f"{name}_high"]
    opening = leader if name == rule.metric else f"On {HEADLINES[name].title}, {leader}"
    place = f"{show(abs(gap), own, ' points')} {'below' if gap > 0 else 'above'}"
    place, level = "at" if abs(gap) <= error else place, show(round(top, 7), own)
    sentence = (
        f" {opening} is {place} the ceiling ({level}), the most that any strategy could expect"
    )
    if sure or abs(gap) <= error:
        return f"{sentence}."
    if np.isnan(low):
        return f"{sentence}; {_noise(np.nan, rule)}."
    if low > top + error:
        return f"{sentence}; that takes luck, broken constraints or look-ahead."
    return f"{sentence}; that is {'beyond' if high < top - error else 'within'} noise."


def _noise(p: float, rule: VerdictRule) -> str:
    if np.isnan(p):
        return "there is too little independent data to tell that from noise"
    chance = "corrected p < 0.001" if p < 0.001 else f"corrected p = {p:.2g}"
    return f"that is {'beyond' if p < 1 - rule.confidence else 'within'} noise ({chance})"


def lead(
    ranked: pd.Series,
    best: list[str],
    p_values: dict[str, float],
    rule: VerdictRule,
    paths: int,
    until: str | None = None,
) -> str:
    """The leader against the runner-up. `p_values` are the leader's, by rival. `until` is the date
    at which they are judged, if their runs go on."""
    (leader, *rest), title = ranked.index, HEADLINES[rule.metric].title
    if not rest:
        rivals = "no other strategy" if p_values else "no rival"
        return f"{leader}: {title} {show(ranked.iloc[0], rule)}; {rivals}."
    if rule.metric in ("unmet_prob", "unpaid_mean") and ranked.iloc[1] == 0:
        where = f"until {until}" if until else "throughout" if paths == 1 else "on every path"
        return _all_met(ranked == 0, best, f"met the liabilities {where}", paths, until)
    if rule.metric == "goal_prob" and ranked.iloc[0] == 0:
        return (
            f"No strategy reached the goal{' on any path' * (paths > 1)}, so goal_prob cannot rank "
            f"them. {leader} comes first by what it leaves unpaid, and then by what it ends with"
            + ("; verdict.metric=unpaid_mean or wealth_mean tests that." if paths > 1 else ".")
        )
    if rule.metric == "goal_prob" and ranked.iloc[1] == 1:
        feat = "reached the goal" + " on every path" * (paths > 1)
        return _all_met(ranked == 1, best, feat, paths, until)
    if rule.metric == "goal_prob" and paths == 1:
        return f"Only {leader} reached the goal; one path cannot tell that from luck."
    gap, p = abs(ranked.iloc[0] - ranked.iloc[1]), p_values.get(rest[0], np.nan)
    margin = "level with" if gap <= TIE else f"{show(gap, rule, ' points')} ahead of"
    sentence = f"{leader} leads on {title} ({show(ranked.iloc[0], rule)}), {margin} {rest[0]}; "
    sentence += _noise(p, rule)
    if not np.isnan(p) and (others := [label for label in best if label != leader]):
        sentence += f", and {listed(others)} cannot be told from the best"
    return f"{sentence}."


def _all_met(flawless: pd.Series, best: list[str], feat: str, paths: int, until: str | None) -> str:
    """When several strategies never fail, their failures cannot rank them."""
    met, missed = list(flawless.index[flawless]), list(flawless.index[~flawless])
    sentence = f"{listed(met)} {feat}, and of them {met[0]} "
    sentence += "then has the most" if until else "ends with the most"
    sentence += "; verdict.metric=wealth_mean tests that" * (paths > 1)
    if doubtful := [label for label in missed if label in best]:
        sentence += f". The misses of {listed(doubtful)} cannot be told from noise"
    if worse := [label for label in missed if label not in best]:
        sentence += f". The misses of {listed(worse)} are beyond noise"
    return f"{sentence}."
