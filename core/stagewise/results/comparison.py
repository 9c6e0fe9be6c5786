"""From outcomes to tables of metrics and paired differences."""

from collections.abc import Mapping, Sequence
from itertools import combinations, product
from typing import Any

import numpy as np
import pandas as pd

from stagewise.contracts import Metric
from stagewise.model.arrays import Array
from stagewise.model.errors import InputError, require
from stagewise.model.notes import warn
from stagewise.model.settings import Settings
from stagewise.model.utility import Utility
from stagewise.results import inference
from stagewise.results.benchmark import NOT_OF_BENCHMARK
from stagewise.results.measured import measure
from stagewise.results.metrics import HEADLINES
from stagewise.simulate.outcome import Outcome

_DIFFERENCES = ["strategy", "rival", "metric", "difference", "low", "high", "p_value", "p_adjusted"]
# A plugin may be older than these standard columns, so its own figure takes their place.
_REPLACEABLE = {"beta", "information_ratio", "calmar", "turnover_per_year", "breach_rate"}


class Judge:
    """Compares strategies that met the same returns, with each other and with the benchmark."""

    def __init__(
        self,
        strategies: Mapping[str, Outcome],
        benchmark: Mapping[str, Outcome],
        own: Array,
        settings: Settings,
        utility: Utility | None = None,
    ) -> None:
        """`benchmark` has one entry or none, and `own` is as in `against`."""
        self._outcomes, self._rule = {**strategies, **benchmark}, settings.verdict
        self._strategies, self._reserved = list(strategies), ["below_ceiling"] * bool(utility)
        self._measured = {
            label: measure(outcome, own, utility) for label, outcome in self._outcomes.items()
        }
        for label, name in product(benchmark, NOT_OF_BENCHMARK):
            self._measured[label].pop(name, None)
        self._families = list(combinations(strategies, 2)), list(product(strategies, benchmark))

    def interval(self, name: str, label: str, confidence: float) -> tuple[float, float]:
        return self._measured[label][name].interval(confidence)

    def metrics(self, extra: Sequence[Metric]) -> pd.DataFrame:
        """The `extra` ones are of strategies only, since they may read weights and trades."""
        rows, replaced, confidence = {}, set[str](), self._rule.confidence
        for label, found in self._measured.items():
            row = {n: float(m.estimate.value) for n, m in found.items() if n not in replaced}
            added: dict[str, float] = {}
            for metric in extra if label in self._strategies else []:
                taken = {*(found.keys() - _REPLACEABLE), *self._reserved, *added}
                added |= _measured(metric, self._outcomes[label], taken)
            replaced |= added.keys() & found.keys()
            row |= added
            for name in (name for name in HEADLINES if name in found):
                row[f"{name}_low"], row[f"{name}_high"] = self.interval(name, label, confidence)
            rows[label] = row
        for name in sorted(replaced):
            warn(f"metrics: a plugin's {name} takes the place of the standard one.")
        return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="strategy"))

    def differences(self) -> pd.DataFrame:
        """Strategy minus rival. P-values are corrected within each metric and family of pairs."""
        rows: list[list[Any]] = []
        for name, pairs in product(HEADLINES, self._families):
            tested = []
            for pair in pairs:
                one, other = (self._measured[label].get(name) for label in pair)
                if one is None or other is None:
                    continue
                gap, error = one.less(other)
                if gap.influence is not None:
                    ends = inference.interval(gap.value, error, self._rule.confidence)
                    tested.append((pair, gap.value, ends, inference.p_value(gap, error)))
            adjusted = inference.holm(np.array([p for *_, p in tested]))
            for (pair, gap_value, (low, high), p), corrected in zip(tested, adjusted, strict=True):
                rows.append([*pair, name, gap_value, low, high, p, corrected])
                rows.append([*pair[::-1], name, -gap_value, -high, -low, p, corrected])
        place = {label: i for i, label in enumerate(self._outcomes)}
        rows.sort(key=lambda row: (place[row[0]], place[row[1]]))
        return pd.DataFrame(rows, columns=_DIFFERENCES)


def _measured(metric: Metric, outcome: Outcome, taken: set[str]) -> dict[str, float]:
    name = type(metric).__name__
    answer = metric.measure(outcome)
    try:
        figures = {str(column): float(value) for column, value in answer.items()}
    except (AttributeError, TypeError, ValueError):
        raise InputError(f"metrics: {name} must return one number for each column name.") from None
    clash = set(figures) & {"strategy", *taken}
    require(not clash, f"metrics: {name} returns {sorted(clash)}, which exists. Rename it.")
    return figures
