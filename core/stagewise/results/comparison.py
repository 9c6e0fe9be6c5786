"""From outcomes to tables of metrics, win rates and paired differences, and a verdict."""

from collections.abc import Callable, Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from stagewise.contracts import Metric
from stagewise.model.errors import InputError, choices, require
from stagewise.model.settings import VerdictRule
from stagewise.results import inference
from stagewise.results.metrics import HEADLINES, TIE, Estimate, average, estimates
from stagewise.simulate.outcome import Outcome

_SPREADS = ("std", "wealth_std", "volatility", "tracking_error")
_WINS = ["strategy", "rival", "win_rate", "tie_rate", "low", "high", "p_value", "p_adjusted"]
_DIFFERENCES = ["strategy", "rival", "metric", "difference", "low", "high", "p_value", "p_adjusted"]


def check_rule(rule: VerdictRule) -> None:
    if rule.metric not in HEADLINES:
        raise InputError(f"verdict.metric is '{rule.metric}'. {choices(rule.metric, HEADLINES)}")


class Judge:
    """Compares strategies that met the same returns."""

    def __init__(self, outcomes: Mapping[str, Outcome], rule: VerdictRule, seed: int) -> None:
        self._outcomes, self._rule = outcomes, rule
        self._estimates = {label: estimates(outcome) for label, outcome in outcomes.items()}
        paths, periods = next(iter(outcomes.values())).returns.shape
        self._blocks = inference.Blocks(periods, seed) if paths == 1 else None
        self._pairs = list(combinations(outcomes, 2))

    def _error(self, estimate: Estimate, *labels: str) -> inference.Error | None:
        if estimate.influence is None:
            return None
        if self._blocks is not None:
            return self._blocks.error(estimate.influence)
        # Groups that share a tree are unions of paths, so the coarser grouping holds for a pair.
        groupings = (self._outcomes[label].simulation for label in labels)
        return inference.clustered(estimate.influence, min(groupings, key=lambda g: int(g[-1])))

    def metrics(self, extra: Sequence[Metric]) -> pd.DataFrame:
        rows = {}
        for label, found in self._estimates.items():
            row = {name: float(estimate.value) for name, estimate in found.items()}
            for metric in extra:
                row |= _measured(metric, self._outcomes[label], taken=row)
            for name in (name for name in HEADLINES if name in found):
                method = _interval_for(name)
                ends = method(row[name], self._error(found[name], label), self._rule.confidence)
                row[f"{name}_low"], row[f"{name}_high"] = ends
            rows[label] = row
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("strategy")

    def win_rates(self) -> pd.DataFrame:
        """The p-value is against winning as often as losing."""
        rows, raw = [], []
        for pair in self._pairs:
            one, other = (self._scores(label) for label in pair)
            ties = np.abs(one - other) <= TIE * np.maximum(one, other)
            lead = average(np.sign(one - other) * ~ties)
            raw.append(inference.p_value(lead, self._error(lead, *pair)))
            for labels, wins in ((pair, one > other), (pair[::-1], other > one)):
                rate = average(wins & ~ties)
                error = self._error(rate, *pair)
                ends = inference.share_interval(rate.value, error, self._rule.confidence)
                rows.append([*labels, rate.value, ties.mean(), *ends, raw[-1]])
        adjusted = np.repeat(inference.holm(np.array(raw)), 2)
        return self._ordered([[*row, p] for row, p in zip(rows, adjusted, strict=True)], _WINS)

    def _scores(self, label: str) -> Any:
        outcome = self._outcomes[label]
        return outcome.growth if self._blocks is None else 1 + outcome.returns[0]

    def differences(self) -> pd.DataFrame:
        """Strategy minus rival. P-values are corrected over all pairs, metric by metric."""
        rows = []
        for name in HEADLINES:
            tested = []
            for pair in self._pairs:
                one, other = (self._estimates[label].get(name) for label in pair)
                if one and other and one.influence is not None and other.influence is not None:
                    gap = Estimate(one.value - other.value, one.influence - other.influence)
                    error = self._error(gap, *pair)
                    ends = inference.interval(gap.value, error, self._rule.confidence)
                    tested.append((pair, gap.value, ends, inference.p_value(gap, error)))
            adjusted = inference.holm(np.array([p for *_, p in tested]))
            for (pair, gap_value, (low, high), p), corrected in zip(tested, adjusted, strict=True):
                rows.append([*pair, name, gap_value, low, high, p, corrected])
                rows.append([*pair[::-1], name, -gap_value, -high, -low, p, corrected])
        return self._ordered(rows, _DIFFERENCES)

    def _ordered(self, rows: list[list[Any]], columns: list[str]) -> pd.DataFrame:
        place = {label: i for i, label in enumerate(self._outcomes)}
        return pd.DataFrame(sorted(rows, key=lambda r: (place[r[0]], place[r[1]])), columns=columns)


def _interval_for(name: str) -> Callable[..., tuple[float, float]]:
    if HEADLINES[name].probability:
        return inference.share_interval
    return inference.spread_interval if name in _SPREADS else inference.skewed_interval


def _measured(metric: Metric, outcome: Outcome, taken: Mapping[str, float]) -> dict[str, float]:
    name = type(metric).__name__
    answer = metric.measure(outcome)
    try:
        figures = {str(column): float(value) for column, value in answer.items()}
    except (AttributeError, TypeError, ValueError):
        raise InputError(f"metrics: {name} must return one number for each column name.") from None
    clash = set(figures) & {"strategy", *taken}
    require(not clash, f"metrics: {name} returns {sorted(clash)}, which exists. Rename it.")
    return figures


def verdict(metrics: pd.DataFrame, differences: pd.DataFrame, rule: VerdictRule) -> dict[str, Any]:
    """Who leads, and the set of strategies that no other beats beyond noise."""
    about = HEADLINES[rule.metric]
    column = metrics.get(rule.metric, pd.Series(dtype=float)).dropna()
    ranked = column.sort_values(ascending=not about.higher_is_better, kind="stable")
    found: dict[str, Any] = {"metric": rule.metric, "confidence": rule.confidence}
    if ranked.empty:
        sentence = f"No verdict: {about.title} is not defined here. Set another verdict.metric."
        return found | {"leader": None, "best_set": [], "sentence": sentence}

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
    lead = f"{leader} leads on {about.title} ({show(ranked.iloc[0])}), "
    lead += f"level with {rest[0]}" if gap <= TIE else f"{show(gap, ' points')} ahead of {rest[0]}"
    p = tests["p_adjusted"].get((leader, rest[0]), np.nan)
    if np.isnan(p):
        noise = "there is too little independent data to say whether that is beyond noise"
    else:
        chance = "corrected p < 0.001" if p < 0.001 else f"corrected p = {p:.2g}"
        noise = f"that is {'beyond' if p < 1 - rule.confidence else 'within'} noise ({chance})"
        if len(best) > 1:
            noise += f", and {', '.join(best[1:])} cannot be told from the best"
    return found | {"sentence": f"{lead}; {noise}."}
