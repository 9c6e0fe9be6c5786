"""A metric's estimate together with what it rests on, and so its interval and its tests."""

from dataclasses import dataclass, replace

import numpy as np

from stagewise.model.arrays import Array
from stagewise.model.outcome import Outcome
from stagewise.model.utility import Utility
from stagewise.results import inference
from stagewise.results.benchmark import against
from stagewise.results.gearing import of_gearing
from stagewise.results.metrics import HEADLINES, Estimate, estimates
from stagewise.results.risk import of_risk
from stagewise.results.utility import of_utility

_LEAST = {"mean": -1.0, "unpaid_mean": 0.0}


@dataclass(frozen=True, eq=False)
class Measured:
    metric: str
    estimate: Estimate
    simulation: Array
    """As in `Outcome`."""
    periods: int
    """Those with wealth to invest, over all paths."""

    def interval(self, confidence: float) -> tuple[float, float]:
        estimate, error = self.estimate, _error(self.estimate, self)
        if HEADLINES[self.metric].probability:
            return inference.share_interval(estimate.value, error, confidence)
        if estimate.floor is not None:
            return inference.log_interval(estimate.value, estimate.floor, error, confidence)
        low, high = inference.skewed_interval(estimate.value, error, confidence)
        return np.maximum(low, _LEAST.get(self.metric, -np.inf)), high

    def less(self, other: "Measured") -> tuple[Estimate, inference.Error | None]:
        """The difference on the same paths, and its error if that is known."""
        gap = inference.gap(self.estimate, other.estimate, HEADLINES[self.metric].spread)
        return gap, _error(gap, self, other)

    def on_test_scale(self) -> tuple[float, Array]:
        """Its value and influence, on the scale on which `inference.gap` tests a pair."""
        value, influence, floor = self.estimate.value, self.estimate.influence, self.estimate.floor
        assert influence is not None
        if HEADLINES[self.metric].spread:
            return value**2, 2 * value * influence
        if floor is not None and value > floor:
            return float(np.log(value - floor)), influence / (value - floor)
        return value, influence


def measure(outcome: Outcome, own: Array, utility: Utility | None) -> dict[str, Measured]:
    """Every standard metric. `own` is as in `against`."""
    found = (
        estimates(outcome)
        | against(outcome, own)
        | of_gearing(outcome)
        | of_risk(outcome, own)
        | of_utility(outcome, utility)
    )
    periods = int(outcome.live.sum())
    return {name: Measured(name, x, outcome.simulation, periods) for name, x in found.items()}


def coarsest(*sides: Measured | Outcome) -> Array:
    """Groups that share a tree are unions of paths, so the coarsest grouping holds for all."""
    return min((side.simulation for side in sides), key=np.max)


def _error(estimate: Estimate, *sides: Measured) -> inference.Error | None:
    """Of one side's figure, or of a pair's difference."""
    about, influence = HEADLINES[sides[0].metric], estimate.influence
    if influence is None:
        return None
    supports = [side.estimate.support for side in sides if side.estimate.support is not None]
    if len(groups := coarsest(*sides)) == 1:
        periods = min([used.sum() for used in supports] + [side.periods for side in sides])
        tested = about.spread and len(sides) > 1
        if periods < (inference.FEWEST_FOR_SPREADS if tested else inference.FEWEST_PERIODS):
            return None
        if about.spread:
            return inference.by_stretches(influence)
        error, of_spread = inference.by_blocks(influence), estimate.of_spread
        return error if of_spread is None else inference.with_spread(error, of_spread)
    behind = [len(np.unique(groups[paths])) for paths in supports]
    if groups.max() + 1 < about.fewest or min(behind, default=np.inf) < inference.FEWEST_IN_TAIL:
        return None
    error = inference.clustered(influence, groups)
    return replace(error, freedom=min(behind) - 1) if behind else error
