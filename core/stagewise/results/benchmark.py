"""The benchmark as a rival: what holding it gives, and how a strategy stands against it."""

from collections import Counter
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from stagewise.model.arrays import Array
from stagewise.model.notes import warn
from stagewise.model.outcome import Outcome
from stagewise.model.world import History
from stagewise.results.gearing import EXPOSURES
from stagewise.results.metrics import TIE, Estimate, average, balances, by_unit, quotient, spread
from stagewise.simulate.experiment import Experiment

NOT_OF_BENCHMARK = ("turnover", "turnover_per_year", "breach_rate", "solve_time", *EXPOSURES)
"""The standard metrics that are about deciding and trading."""


def label_of(name: str, strategies: Collection[str]) -> str:
    """The column's name, unless a strategy has it."""
    return label_of(f"{name}_benchmark", strategies) if name in strategies else name


def coverage(experiment: Experiment) -> tuple[Array, bool]:
    """The periods in which its return is that period's own, and whether its growth is known."""
    world, column = experiment.world, experiment.source.index
    if column is None or not isinstance(world, History):
        return np.ones(experiment.periods, dtype=bool), column is not None
    name, start = world.assets[column], experiment.warmup
    times = slice(start, start + experiment.periods + 1)
    priced = world.priced[times, column].copy()
    priced[0] |= not world.catches_up
    missing = ~priced if world.shut is None else ~priced & ~world.shut[times, column]
    own = priced[:-1] & priced[1:]
    warn(
        f"The benchmark {name} has no return of its own in {(~own).sum():,} of {len(own):,} "
        "periods. tracking_error, excess_return, beta and information_ratio leave those out.",
        times=int(missing.any()),
    )
    # The next price makes up for a gap. A missing return is lost, and so is a move at either end.
    lost = missing.copy()
    lost[1:-1] &= not world.catches_up
    if lost.any():
        warn(
            f"The benchmark {name} has no value at {world.when(start + int(lost.argmax()))}, so "
            "its growth over the run is unknown, and it gets no row, line or test. Fill it in, or "
            "narrow the run with market.start and market.end."
        )
    return own, not lost.any()


def held(beside: Outcome, final_draws: int) -> Outcome:
    """The benchmark, bought and sold at no cost, under the cash flows that `beside` met."""
    assert beside.benchmark is not None
    net, start = balances(beside, beside.benchmark), beside.wealth[:, :1]
    # What a payment leaves, or leaves owing, may be rounding only.
    live = net[:, :-1] > TIE / 100 * beside.flows[:, :-1].clip(0)
    arrears = np.where(-net > TIE * start, -net, 0.0)
    nothing = np.zeros(len(net))
    return Outcome(
        wealth=np.c_[start, net[:, 1:].clip(0)],
        returns=beside.benchmark * live,
        riskless=beside.riskless,
        benchmark=None,
        turnover=nothing,
        cost=nothing,
        unpaid=arrears.max(axis=1),
        simulation=np.arange(len(net)) // final_draws,
        weights=np.zeros((live.shape[1], 0)),
        cost_by_period=np.zeros(live.shape[1]),
        periods_per_year=beside.periods_per_year,
        seconds=0.0,
        solver=Counter(),
        live=live,
        flows=beside.flows,
        owed=arrears[:, -1],
        missed=np.diff(arrears, prepend=0.0).clip(0).sum(axis=1),
        first_missed=np.where(arrears.any(axis=1), (arrears > 0).argmax(axis=1), np.inf),
        exposure=None if beside.exposure is None else np.zeros(beside.exposure.shape),
    )


def against(outcome: Outcome, own: Array) -> dict[str, Estimate]:
    """Over all paths together, in the periods in which the benchmark's return is its `own`."""
    if outcome.benchmark is None:
        return {}
    counted, root = outcome.live & own, float(np.sqrt(outcome.periods_per_year))
    returns, index = outcome.unfloored[counted], outcome.benchmark[counted]
    mean, error = average(returns - index), spread(returns - index)
    tracking = by_unit(error, counted).times(root)
    # A line fits any two points.
    varies = len(index) > 2 and spread(index).value > TIE / 100
    beta = np.cov(returns, index)[0, 1] / index.var(ddof=1) if varies else np.nan
    return {
        "tracking_error": replace(tracking, support=counted[0]) if len(counted) == 1 else tracking,
        "excess_return": Estimate(mean.value * outcome.periods_per_year),
        "beta": Estimate(beta),
        "information_ratio": Estimate(quotient(mean, error).value * root),
    }
