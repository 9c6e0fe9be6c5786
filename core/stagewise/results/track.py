"""One strategy's outcome in one run, cut to shared dates and pooled with its repeats."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from stagewise.model.arrays import Array
from stagewise.model.errors import require
from stagewise.results.metrics import balances
from stagewise.simulate.outcome import Outcome

_BY_PERIOD = ("returns", "riskless", "benchmark", "live", "forecast_risk", "tracked", "overdrawn")


@dataclass(frozen=True, eq=False)
class Track:
    times: pd.Index
    """Its dates; or its rows, which on a history count from the start of the warm-up."""
    read: Callable[[], Outcome]
    """A sweep's outcomes need not all fit in memory."""
    own: Array
    """As in `benchmark.against`."""
    seed: int

    def between(self, first: Any, last: Any) -> tuple[Outcome, Array]:
        """The outcome and `own` from one of its times to another."""
        start, stop = map(self.times.get_loc, (first, last))
        return _part(self.read(), start, stop), self.own[start:stop]


def _part(outcome: Outcome, start: int, stop: int) -> Outcome:
    """Without cash flows, wealth starts afresh at `start`. With them, the account goes on."""
    end = outcome.returns.shape[1]
    if (start, stop) == (0, end):
        return outcome
    wealth, flows = outcome.wealth[:, start : stop + 1], outcome.flows[:, start : stop + 1].copy()
    if not outcome.flows.any():
        opening = wealth[:, :1]
        wealth = wealth * outcome.wealth[:, :1] / np.where(opening > 0, opening, 1.0)
    flows[:, 0] *= start == 0
    # The ledger tells where nothing was owed, and `balances` how much was otherwise.
    owing = (outcome.wealth <= 0) & (outcome.unpaid > 0)[:, None]
    arrears = (owing * -balances(outcome, outcome.returns)).clip(0)
    ruined = outcome.ruined & (wealth[:, -1] <= 0)
    owed = np.where(ruined | (stop == end), outcome.owed, arrears[:, stop])
    arrears = arrears[:, start : stop + 1]
    arrays = {name: getattr(outcome, name) for name in _BY_PERIOD}
    parts: dict[str, Any] = {name: x[:, start:stop] for name, x in arrays.items() if x is not None}
    return replace(
        outcome,
        **parts,
        wealth=wealth,
        flows=flows,
        ruined=ruined,
        owed=owed,
        unpaid=arrears.max(axis=1),
        missed=np.diff(arrears).clip(0).sum(axis=1),
    )


def pooled(outcomes: Sequence[Outcome], seeds: Sequence[int]) -> Outcome:
    """As one run of all their paths. Those of one seed and number share their draws."""
    if len(outcomes) == 1:
        return outcomes[0]
    require(
        len({tuple(getattr(x, name) is None for name in _BY_PERIOD) for x in outcomes}) == 1,
        "the repeats differ in their benchmark or their kind of limits. Make that key a condition.",
    )
    keys = [
        np.c_[np.full(len(x.wealth), s), x.simulation] for x, s in zip(outcomes, seeds, strict=True)
    ]
    groups = np.unique(np.concatenate(keys), axis=0, return_inverse=True)[1].ravel()
    return replace(Outcome.join(outcomes), simulation=groups)
