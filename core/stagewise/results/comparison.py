"""From outcomes to tables of metrics, win rates and paired differences."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from stagewise.contracts import Metric
from stagewise.model.arrays import Array
from stagewise.model.errors import InputError, require
from stagewise.model.settings import VerdictRule
from stagewise.results import inference
from stagewise.results.metrics import HEADLINES, TIE, Estimate, Headline, average, estimates
from stagewise.simulate.outcome import Outcome

_WIN_RATE = Headline("win rate", True, probability=True)
_WINS = ["strategy", "rival", "win_rate", "tie_rate", "low", "high", "p_value", "p_adjusted"]
_DIFFERENCES = ["strategy", "rival", "metric", "difference", "low", "high", "p_value", "p_adjusted"]


class Judge:
    """Compares strategies that met the same returns."""

    def __init__(self, outcomes: Mapping[str, Outcome], rule: VerdictRule, seed: int) -> None:
        self._outcomes, self._rule = outcomes, rule
        self._estimates = {label: estimates(outcome) for label, outcome in outcomes.items()}
        paths, periods = next(iter(outcomes.values())).returns.shape
        self._blocks = inference.Blocks(periods, seed) if paths == 1 else None
        self._pairs = list(combinations(outcomes, 2))

    def _error(self, estimate: Estimate, name: str, *labels: str) -> inference.Error | None:
        """Of a figure of the metric `name`, for one strategy or a pair. None if it is not known."""
        about = HEADLINES.get(name, _WIN_RATE)
        if estimate.influence is None:
            return None
        if self._blocks is not None:
            periods = min(len(estimate.influence), *(self._outcomes[x].live.sum() for x in labels))
            tested = about.spread and len(labels) > 1
            if periods < (inference.FEWEST_FOR_SPREADS if tested else inference.FEWEST_PERIODS):
                return None
            if about.spread:
                return inference.by_stretches(estimate.influence)
            error, of_spread = self._blocks.error(estimate.influence), estimate.of_spread
            return error if of_spread is None else inference.with_spread(error, of_spread)
        # Groups that share a tree are unions of paths, so the coarser grouping holds for a pair.
        groups = min((self._outcomes[label].simulation for label in labels), key=lambda g: g[-1])
        supports = (self._estimates[label].get(name, estimate).support for label in labels)
        behind = [len(np.unique(groups[paths])) for paths in supports if paths is not None]
        if groups[-1] + 1 < about.fewest or min(behind, default=np.inf) < inference.FEWEST_IN_TAIL:
            return None
        error = inference.clustered(estimate.influence, groups)
        return replace(error, freedom=min(behind) - 1) if behind else error

    def _interval(self, name: str, label: str) -> tuple[float, float]:
        estimate, confidence = self._estimates[label][name], self._rule.confidence
        error = self._error(estimate, name, label)
        if HEADLINES[name].probability:
            return inference.share_interval(estimate.value, error, confidence)
        if estimate.floor is not None:
            return inference.log_interval(estimate.value, estimate.floor, error, confidence)
        low, high = inference.skewed_interval(estimate.value, error, confidence)
        return (np.maximum(low, 0.0) if name == "unpaid_mean" else low), high

    def metrics(self, extra: Sequence[Metric]) -> pd.DataFrame:
        rows = {}
        for label, found in self._estimates.items():
            row = {name: float(estimate.value) for name, estimate in found.items()}
            for metric in extra:
                row |= _measured(metric, self._outcomes[label], taken=row)
            for name in (name for name in HEADLINES if name in found):
                row[f"{name}_low"], row[f"{name}_high"] = self._interval(name, label)
            rows[label] = row
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("strategy")

    def win_rates(self) -> pd.DataFrame:
        """The p-value is against winning as often as losing."""
        rows, raw = [], []
        for pair in self._pairs:
            signs = self._wins(*pair)
            lead = average(signs)
            raw.append(inference.p_value(lead, self._error(lead, "", *pair)))
            for labels, wins in ((pair, signs > 0), (pair[::-1], signs < 0)):
                rate = average(wins)
                error = self._error(rate, "", *pair)
                ends = inference.share_interval(rate.value, error, self._rule.confidence)
                rows.append([*labels, rate.value, average(signs == 0).value, *ends, raw[-1]])
        adjusted = np.repeat(inference.holm(np.array(raw)), 2)
        return self._ordered([[*row, p] for row, p in zip(rows, adjusted, strict=True)], _WINS)

    def _wins(self, label: str, rival: str) -> Array:
        """1, 0 or -1: by path, where owing less wins too; or by period, until both are ruined."""
        one, other = self._outcomes[label], self._outcomes[rival]
        if self._blocks is None:
            ours, theirs = one.net / one.wealth[:, 0], other.net / other.wealth[:, 0]
        else:
            counted = one.live[0] | other.live[0]
            ours, theirs = (((1 + o.returns) * o.live)[0, counted] for o in (one, other))
        return np.asarray(np.sign(ours - theirs) * ~np.isclose(ours, theirs, TIE, TIE / 10))

    def differences(self) -> pd.DataFrame:
        """Strategy minus rival. P-values are corrected over all pairs, metric by metric."""
        rows = []
        for name in HEADLINES:
            tested = []
            for pair in self._pairs:
                one, other = (self._estimates[label].get(name) for label in pair)
                gap = one and other and inference.gap(one, other, HEADLINES[name].spread)
                if gap and gap.influence is not None:
                    error = self._error(gap, name, *pair)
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
