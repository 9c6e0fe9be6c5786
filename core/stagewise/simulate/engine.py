"""The rolling horizon: decide, trade, let the rows up to the next event pass, and again."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from stagewise.contracts import Strategy
from stagewise.model.arrays import Array
from stagewise.model.notes import warn
from stagewise.model.schedule import Timing
from stagewise.model.tree import TreeLaw
from stagewise.model.world import History, Simulation
from stagewise.simulate.accounts import Accounts
from stagewise.simulate.desk import Desk
from stagewise.simulate.entrant import Told
from stagewise.simulate.experiment import Experiment
from stagewise.simulate.outcome import Outcome


def roll(
    experiment: Experiment,
    label: str,
    entrant: Strategy | Told,
    paths: range,
    trees: bool,
    tick: Callable[[int], None] | None = None,
) -> Outcome:
    """Run one strategy along `paths`. `tick` hears how many decisions were just made."""
    desk = Desk(experiment, label, entrant, paths, trees)
    accounts, viewer, steady = Accounts(desk), desk.viewer, _is_steady(desk)
    following, edges = _next_events(desk.experiment, steady), desk.experiment.schedule.edges
    while (row := viewer.row) < experiment.periods:
        accounts.close_out(row)
        accounts.trade(row)
        # A debt is looked at on every row, and a halted asset changes the weights of the others.
        watched = accounts.in_debt or (steady and accounts.has_halted)
        until = row + 1 if watched else int(following[row])
        accounts.accrue(row, viewer.advance(until), steady)
        if tick is not None:
            tick(len(paths) * int(edges.searchsorted(until) - edges.searchsorted(row)))
    warn("It returned None at every decision, and so never traded.", int(desk.silent))
    shared = experiment.settings.paths_per_tree if trees else 1
    outcome = accounts.outcome(np.repeat(viewer.paths // shared, experiment.settings.final_draws))
    return replace(outcome, used=frozenset(viewer.used))


def _is_steady(desk: Desk) -> bool:
    """Whether each row of a history ends in the same trade, in shares of wealth, as it would in
    any other order. The ledger can then take the rows as one batch."""
    experiment, costs = desk.experiment, desk.experiment.charged
    return bool(
        # A subclass that decides otherwise must not inherit this.
        vars(type(desk.strategy)).get("steady")
        and isinstance(experiment.world, History)
        and experiment.timing == Timing()
        and not experiment.limits.any
        and costs.proportional
    )


def _next_events(experiment: Experiment, steady: bool) -> Array:
    """For each row, the next that needs attention. Up to it, holdings drift or stay `steady`."""
    world, decisions = experiment.world, experiment.schedule.edges[: 1 if steady else -1]
    events = experiment.due != 0
    events[decisions] = events[decisions + experiment.timing.delay] = events[-1] = True
    events[-2] |= experiment.settings.final_draws > 1
    events |= isinstance(world, Simulation) and isinstance(world.law, TreeLaw)
    if (listing := experiment.listing) is not None:
        gone = (listing.closing | listing.leaving)[experiment.warmup :][: len(events)]
        events[1:] |= (gone[1:] & ~gone[:-1]).any(axis=1)
        tradable = listing.tradable[experiment.warmup :][: len(events)]
        events[1:] |= (tradable[1:] != tradable[:-1]).any(axis=1) & steady
    rows = np.flatnonzero(events)
    return np.asarray(rows[rows.searchsorted(np.arange(experiment.periods), side="right")])
