"""A mix that changes with time, as in a target-date fund."""

from dataclasses import dataclass

import stagewise as sw
from stagewise_plugins.strategies.rules import FixedMix, without_cash

_FIRST, _LAST = 0.9, 0.3


@dataclass
class GlidePath:
    """Rebalance to weights that move in a straight line, from the run's first row to its last."""

    first: sw.PerAsset | None = None
    """One per asset, or by name; the rest is cash. Default: 90% spread equally."""
    last: sw.PerAsset | None = None
    """As `first`. Default: 30% spread equally."""

    def decide(self, now: sw.Situation) -> sw.Weights | None:
        first, last = _mix(now, self.first, "first", _FIRST), _mix(now, self.last, "last", _LAST)
        # By rows and not by decisions, so that every schedule follows the same line.
        gone = now.lengths[: now.period].sum() / max(now.lengths.sum() - 1, 1)
        return FixedMix((first + gone * (last - first)).tolist()).decide(now)


def _mix(now: sw.Situation, given: sw.PerAsset | None, key: str, usual: float) -> sw.Array:
    """Over the whole universe, whatever is listed today."""
    risky = usual / len(now.universe) if given is None else without_cash(given, key)
    return sw.per_asset(risky, now.universe, key)


@sw.hookimpl
def stagewise_strategies() -> dict[str, type]:
    return {"glide_path": GlidePath}
