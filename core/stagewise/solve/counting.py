"""`max_assets` and `min_position`, with a binary variable for each position."""

from typing import Any

import lazy_loader
import numpy as np

from stagewise.model.arrays import Array
from stagewise.model.situation import Situation

cp = lazy_loader.load("cvxpy")


def places_left(now: Situation) -> Array:
    """`(paths,)`, how many assets may be held beside the halted."""
    most = len(now.assets) if now.constraints.max_assets is None else now.constraints.max_assets
    held = np.count_nonzero(now.weights * ~now.tradable, axis=1)
    return np.asarray(np.maximum(most - held, 0), dtype=float)


def counting(
    holdings: Any, wealth: Any, longest: Any, shortest: Any | None, places: Any, least: float | None
) -> list[Any]:
    """Constraints on the `holdings` that can be traded, for a `wealth` of about 1 at most.

    `longest` and `shortest` bound the size of a long and of a short; None allows no short.
    """
    long = short = held = cp.Variable(holdings.shape, boolean=True)
    rules = []
    if shortest is not None and least:
        short = cp.Variable(holdings.shape, boolean=True)
        held = long + short
        rules.append(held <= 1)
    above = cp.multiply(longest, long)
    below = 0 if shortest is None else cp.multiply(shortest, short)
    rules += [holdings <= above, holdings >= -below, cp.sum(held) <= places]
    if least:
        rules.append(holdings >= least * (wealth - 1.001 * (1 - long)) - below)
    if least and shortest is not None:
        rules.append(-holdings >= least * (wealth - 1.001 * (1 - short)) - above)
    return rules
