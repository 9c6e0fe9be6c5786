"""Hold what was carried out against the limits."""

import numpy as np

from stagewise.model.amounts import RISK_LIMITS
from stagewise.model.arrays import Array
from stagewise.model.notes import warn
from stagewise.simulate.journal import Journal
from stagewise.simulate.orders import Trader


def count_breaches(
    trader: Trader,
    journal: Journal,
    weights: Array,
    trades: Array,
    alive: Array,
    forced: Array,
    moved: Array,
) -> None:
    """For a batch that has just traded. The paths that are `forced` have had their warning."""
    decider, row = trader.decider, trader.decider.viewer.row
    broken = decider.experiment.limits.on(np.array([row])).breached(weights, trades)
    for paths, columns, limits in trader.forecasts:
        cells = np.ix_(paths, columns)
        broken[paths] |= limits.breached(weights[cells], trades[cells])
        for place, key in enumerate(RISK_LIMITS):
            if key in limits.gauges:
                journal.forecast_risk[paths, row, place] = limits.amount(key, weights[cells])[:, 0]
    broken &= alive
    journal.breaches += broken
    cause = "Only strategies that optimise obey them."
    if decider.optimises:
        timing = decider.experiment.timing
        idle = broken & ~moved & bool(timing.drift_band or timing.delay)
        warn(
            "Its portfolio drifted past the constraints while drift_band or delay held back "
            "its trades.",
            int(idle.sum()),
        )
        broken &= ~idle
        cause = (
            "An asset with a floor was not listed, nothing could be traded, or a trade was "
            "smaller than its fee."
        )
    warn(f"Its portfolio broke the constraints. {cause}", int((broken & ~forced).sum()))
