"""An experiment, as the run and as each of its strategies meets it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from stagewise.contracts import Strategy
from stagewise.model.arrays import Array
from stagewise.model.errors import InputError
from stagewise.model.limits import Limits
from stagewise.model.schedule import Schedule, Timing
from stagewise.model.settings import Settings
from stagewise.model.utility import Utility
from stagewise.model.world import History, Simulation
from stagewise.readers.holdings import Holdings
from stagewise.simulate.entrant import Told, told
from stagewise.simulate.forecaster import ForecastSource
from stagewise.simulate.listing import Listing
from stagewise.simulate.tariffs import Tariffs
from stagewise.simulate.tariffs import tariff_of as tariff_of  # it was released from here


@dataclass(frozen=True, eq=False)
class Experiment:
    world: Simulation | History
    settings: Settings
    source: ForecastSource
    assets: tuple[str, ...]
    """The world's assets, without the benchmark."""
    charged: Tariffs
    told: Tariffs
    limits: Limits
    start: Holdings
    periods: int
    """Rows."""
    paths: int
    warmup: int
    due: Array
    """`(periods + 1,)`, the liability at each time."""
    listing: Listing | None
    """None if everything can always be traded."""
    timing: Timing
    schedule: Schedule
    data: Mapping[str, pd.DataFrame]
    open_ended: int | None = None
    """In a plan that sets no length, the decisions that it looks ahead."""
    utility: Utility | None = None

    def when(self, row: int) -> str:
        if isinstance(self.world, History) and self.world.dates is not None:
            return f"period {row} ({self.world.when(self.warmup + row)})"
        return f"period {row}"

    @property
    def times(self) -> range:
        """Of the market, at which the run may trade."""
        rows = len(self.world.returns) if isinstance(self.world, History) else None
        return range(self.warmup, self.warmup + (1 if rows == self.warmup else self.periods))

    def of(self, label: str, entrant: Strategy | Told) -> "Experiment":
        """As one strategy meets it, with its own cost, estimator and timing."""
        own, changed = told(entrant), self
        try:
            if own.cost is not None:
                tariffs = Tariffs(
                    own.cost, self.world, self.source.traded, self.times, self.start.values != 0
                )
                changed = replace(changed, told=tariffs)
            if own.estimator is not None:
                source = replace(self.source, estimator=own.estimator)
                listing = listing_of(self.world, source, self.warmup)
                changed = replace(changed, source=source, listing=listing)
            given = {key: getattr(own, key) for key in vars(self.timing)}
            timing = replace(self.timing, **{k: v for k, v in given.items() if v is not None})
            return changed if timing == self.timing else changed._timed(timing)
        except InputError as error:
            raise InputError(f"strategies.{label}: {error}") from None

    def _timed(self, timing: Timing) -> "Experiment":
        periods, due = self.periods, self.due
        if self.open_ended:
            periods = rows_for(self.open_ended, self.world, timing)
            due = np.r_[0.0, np.full(periods, due[1])]
        schedule = schedule_of(self.world, timing, self.warmup, periods)
        return replace(self, timing=timing, schedule=schedule, periods=periods, due=due)


def rows_for(decisions: int, world: Simulation | History, timing: Timing) -> int:
    return int(decisions * timing.usual(world.periods_per_year) + 0.5) + timing.delay


def schedule_of(world: Simulation | History, timing: Timing, warmup: int, rows: int) -> Schedule:
    """By the calendar where the rows to come have dates, and else by count."""
    dates = world.dates if isinstance(world, History) else None
    dates = None if dates is None or len(dates) <= warmup + rows else dates[warmup:]
    return timing.over(rows, world.periods_per_year, dates)


def listing_of(world: Simulation | History, source: ForecastSource, warmup: int) -> Listing | None:
    if not isinstance(world, History) or (world.priced.all() and world.members is None):
        return None
    window = 0 if source.estimator is None else source.estimator.window
    need = min(warmup, window) if world.min_history is None else world.min_history
    nowhere = np.zeros(world.priced.shape, dtype=bool)
    shut = nowhere if world.shut is None else world.shut
    members = ~nowhere if world.members is None else world.members
    priced, shut, members = (mask[:, source.traded] for mask in (world.priced, shut, members))
    return Listing.of(priced, shut, members, world.max_gap, need)
