"""A strategy as it is entered in a run."""

from dataclasses import KW_ONLY, dataclass

from stagewise.contracts import Cost, Estimator, Strategy
from stagewise.model.schedule import Rebalance


@dataclass(frozen=True)
class Told:
    """A strategy with settings of its own. Each that is None is the run's."""

    strategy: Strategy
    cost: Cost | None = None
    """What it plans with, whatever the ledger charges."""
    _: KW_ONLY
    estimator: Estimator | None = None
    rebalance: Rebalance | None = None
    drift_band: float | None = None
    delay: int | None = None


def told(entrant: Strategy | Told) -> Told:
    return entrant if isinstance(entrant, Told) else Told(entrant)
