"""How one candidate stands on a metric, over a span of time and all its repeats."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stagewise.model.arrays import Array
from stagewise.model.utility import Utility
from stagewise.results.measured import Measured, measure
from stagewise.results.metrics import HEADLINES, Estimate
from stagewise.results.track import Track, pooled
from stagewise.results.verdict import TIE_BREAKS


@dataclass(frozen=True, eq=False)
class Standing:
    measured: Measured
    figures: dict[str, float]
    """The metric, and those that break its ties."""
    ruin: float
    """The share of its paths that were closed out."""
    excess: Array | None
    """On a history, its returns over cash, `(repeats, periods)`; NaN with nothing invested."""

    @classmethod
    def of(
        cls,
        tracks: Sequence[Track],
        first: Any,
        last: Any,
        metric: str,
        history: bool,
        utility: Utility | None,
    ) -> "Standing":
        """Repeats of a simulation add paths. Those of a history add none, and are averaged."""
        outcomes, owns = zip(*(track.between(first, last) for track in tracks), strict=True)
        excess = None
        if history:
            excess = np.vstack(
                [np.where(x.live, x.unfloored - x.riskless, np.nan) for x in outcomes]
            )
        else:
            outcomes = (pooled(outcomes, [track.seed for track in tracks]),)
        # What the ledger's dust leaves of a spent account is no base for a ratio.
        with np.errstate(divide="ignore", invalid="ignore"):
            found = [measure(outcome, owns[0], utility) for outcome in outcomes]
        undefined = replace(found[0]["mean"], metric=metric, estimate=Estimate(np.nan))
        means = {
            name: _averaged([each.get(name, undefined) for each in found])
            for name in (metric, *TIE_BREAKS)
        }
        figures = {name: float(each.estimate.value) for name, each in means.items()}
        return cls(means[metric], figures, float(np.mean([x.ruined for x in outcomes])), excess)

    @property
    def gains(self) -> Array | None:
        """On a history, `(1, periods)`: what each period adds to the figure; more is better."""
        if self.measured.estimate.influence is None:
            return None
        value, influence = self.measured.on_test_scale()
        return (value + influence[None]) * (
            1 if HEADLINES[self.measured.metric].higher_is_better else -1
        )


def _averaged(repeats: Sequence[Measured]) -> Measured:
    def mean(part: str) -> Any:
        values = [getattr(each.estimate, part) for each in repeats]
        return None if any(x is None for x in values) else np.mean(values, axis=0)

    parts = {part: mean(part) for part in ("value", "influence", "of_spread")}
    shortest = min(repeats, key=lambda each: each.periods)
    return replace(shortest, estimate=replace(shortest.estimate, **parts))
