"""Plugins and settings, checked against each other and resolved into one experiment."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from stagewise.contracts import Cost, Estimator, TreeBuilder
from stagewise.model.arrays import Array, numbers, positions
from stagewise.model.errors import InputError, require
from stagewise.model.notes import remark, warn
from stagewise.model.settings import Settings
from stagewise.model.tree import TreeLaw
from stagewise.model.utility import Utility
from stagewise.model.world import History, Simulation, per_period
from stagewise.readers.dated import require_cover
from stagewise.readers.holdings import Holdings, read_holdings
from stagewise.simulate.experiment import Experiment, listing_of, rows_for, schedule_of
from stagewise.simulate.forecaster import ForecastSource
from stagewise.simulate.streams import derive
from stagewise.simulate.tariffs import Tariffs
from stagewise.solve.by_cvxpy import check_solver

_PERIODS, _PATHS = 5, 1000
_MOST_OUTCOMES = 200_000_000


def prepare(
    world: Simulation | History,
    estimator: Estimator | None,
    tree: TreeBuilder,
    cost: Cost,
    settings: Settings,
    today: bool = False,
    decisions: int | None = None,
    window: int = 0,
    data: Mapping[str, pd.DataFrame] | None = None,
) -> Experiment:
    """With `today`, a history is all in the past. So many `decisions` are the default length of
    last resort, and `window` is the default warm-up."""
    check_solver(settings.solver)
    world, start = _start(world, settings, today)
    columns, index = _columns(world, settings)
    assets = tuple(world.assets[i] for i in columns)
    warmup = window if settings.warmup is None else settings.warmup
    timing, decisions = settings.timing, decisions or _PERIODS
    fallback = rows_for(decisions, world, timing)
    if isinstance(world, History):
        warmup, periods = _span(world, settings, warmup, today, fallback)
        paths, spelled = 1, None
    else:
        periods, spelled = _simulated_periods(world, settings, warmup, fallback), world.law.periods
        paths = 1 if today else settings.paths or _PATHS
    require(
        paths * settings.final_draws * (periods + 1) <= _MOST_OUTCOMES,
        f"paths times periods is over the limit of {_MOST_OUTCOMES:,}. Lower either.",
    )
    due = numbers(settings.liabilities, "liabilities")
    require(
        due.shape in ((), (periods,)),
        f"liabilities has {due.size} amounts for {periods} periods. Give one amount, one per "
        f"period, or set periods={due.size}."
        + " They go by row, whatever the schedule."
        * (timing.rebalance != 1),
    )
    source = ForecastSource(
        assets=world.assets,
        traded=columns,
        index=index,
        law=world.told if isinstance(world, Simulation) else None,
        estimator=estimator,
        builder=tree,
        seed=derive(settings.seed, "beliefs"),
        rows_per_year=world.periods_per_year,
        catches_up=not isinstance(world, History) or world.catches_up,
    )
    times = range(warmup, warmup + (1 if today else periods))
    schedule = schedule_of(world, timing, warmup, periods)
    tariffs = Tariffs(cost, world, columns, times, start.values != 0)
    _check_dated(world, data or {}, warmup, warmup + (0 if today else schedule.edges[-2]))
    warn(
        f"This run trades on every row of daily data, from a {window}-day window. For monthly "
        "trades on a year's estimates use experiment=classic, or set rebalance and "
        "estimator.window. rebalance=1 keeps it as it is.",
        times=int(settings.rebalance is None and world.periods_per_year > 200),
    )
    due_by_time = np.r_[0.0, np.broadcast_to(due, periods)]
    return Experiment(
        world=world,
        settings=settings,
        source=source,
        assets=assets,
        charged=tariffs,
        told=tariffs,
        limits=settings.constraints.bind(assets, periods, index is not None),
        start=start,
        periods=periods,
        paths=paths,
        warmup=warmup,
        due=due_by_time,
        listing=listing_of(world, source, warmup),
        timing=timing,
        schedule=schedule,
        data=data or {},
        open_ended=decisions if today and not (settings.periods or spelled or due.ndim) else None,
        utility=_utility(world, settings.utility, start, due_by_time, warmup),
    )


def _utility(
    world: Simulation | History, utility: Utility, start: Holdings, due: Array, warmup: int
) -> Utility | None:
    """Its default goal takes cash to earn the rate that is known at the start."""
    if utility.kind is None:
        return None
    if isinstance(world, History):
        rate = float(world.riskless_known[warmup])
    else:
        rate = float(per_period(world.riskless, world.periods_per_year))
    tree = (
        world.law.tree if isinstance(world, Simulation) and isinstance(world.law, TreeLaw) else None
    )
    growth = np.full(len(due), 1 + rate)
    if tree is not None:
        growth, owed = (
            np.bincount(tree.level, tree.reach * x)[: len(due)] for x in (tree.cash, tree.liability)
        )
        due = due + owed
    left = start.values.sum() + start.cash - due[0]
    for gross, amount in zip(growth[1:].tolist(), due[1:].tolist(), strict=True):
        left = (left * gross if left > 0 else left) - amount
    return utility.bind(float(left), bool((due > 0).any()))


def _check_dated(
    world: Simulation | History, data: Mapping[str, pd.DataFrame], first: int, last: int
) -> None:
    """Side data and members must cover the decisions from time `first` to `last`."""
    dates = world.dates if isinstance(world, History) else None
    for name, frame in data.items():
        if dates is None:
            raise InputError(f"data.{name} goes by date. Use market=history with a dated file.")
        start, end = (dates[max(time, int(np.isnat(dates[0])))] for time in (first, last))
        require_cover(frame.index, start, end, f"data.{name}")
    if isinstance(world, History) and world.members is not None:
        require(
            world.members[first].any(),
            f"market.members does not cover the run: it has no member on {world.when(first)}, the "
            "first decision. Add earlier rows, raise warmup, or set market.start.",
        )


def _columns(world: Simulation | History, settings: Settings) -> tuple[Array, int | None]:
    """Those of the traded assets, and the benchmark's."""
    columns = np.arange(len(world.assets))
    if settings.benchmark is None:
        return columns, None
    index = int(positions([settings.benchmark], world.assets, "benchmark")[0])
    require(len(columns) > 1, "benchmark is the market's only column: nothing is left to trade.")
    return np.delete(columns, index), index


def _start(
    world: Simulation | History, settings: Settings, today: bool
) -> tuple[Simulation | History, Holdings]:
    """The holdings. In a plan on a history, those without prices join it as halted assets."""
    columns, _ = _columns(world, settings)
    quoted = world.prices if isinstance(world, History) and today else None
    prices = np.full(len(columns), np.nan) if quoted is None else quoted[columns]
    if settings.holdings is None:
        return world, Holdings(np.zeros(len(columns)), settings.wealth, prices)
    assets, keep = [world.assets[i] for i in columns], settings.unknown_holdings == "keep"
    shorts, borrows = map(settings.constraints.allows_negative, ("min_weight", "min_cash"))
    start = read_holdings(
        settings.holdings, assets, prices, settings.holdings_format, keep, shorts, borrows
    )
    if not start.unknown:
        return world, start
    names, worth = list(start.unknown), list(start.unknown.values())
    if isinstance(world, History) and today and settings.benchmark not in names:
        unpriced = np.r_[start.prices, np.full(len(names), np.nan)]
        return world.with_unpriced(names), Holdings(
            np.r_[start.values, worth], start.cash, unpriced
        )
    require(
        start.values.any() or start.cash,
        "holdings: the market has none of these assets, and there is no cash. Add their prices.",
    )
    require(
        start.values.sum() + start.cash > 0,
        f"holdings: without {', '.join(names)}, which the market does not have, the shorts and "
        "loans outweigh the rest. Add their prices.",
    )
    warn(
        f"{', '.join(names)} ({sum(worth):,.2f} in all) cannot be followed on this market, and "
        "count in no figure and no limit."
    )
    return world, start


def _span(
    world: History, settings: Settings, warmup: int, today: bool, periods: int
) -> tuple[int, int]:
    """The rows before the first decision, and the periods after it."""
    rows = len(world.returns)
    require(
        settings.paths in (None, 1) and settings.final_draws == 1,
        "A history is one path. Leave out paths and final_draws, or use market=bootstrap.",
    )
    require(
        not settings.misspecify.normal,
        "misspecify.normal needs a law to draw from, and a history has none. Use market=normal.",
    )
    if today:
        _check_riskless(world, rows, rows + 1)
        return rows, settings.periods or periods
    require(
        warmup < rows,
        f"warmup is {warmup} rows (by default, estimator.window), but the history has only "
        f"{rows} rows of returns. Set warmup below {rows}, or give a longer file.",
    )
    periods = settings.periods or rows - warmup
    require(
        warmup + periods <= rows,
        f"periods is {periods}, but only {rows - warmup} rows follow the warm-up. Lower it.",
    )
    _check_riskless(world, warmup, warmup + periods)
    remark(f"Trading from {world.when(warmup)} to {world.when(warmup + periods)}.")
    return warmup, periods


def _check_riskless(world: History, start: int, stop: int) -> None:
    unknown = np.isnan(world.riskless_known[start:stop])
    unknown[: len(world.riskless) - start] |= np.isnan(world.riskless[start:stop])
    first = world.when(start + int(unknown.argmax()))
    require(
        not unknown.any(),
        f"market.riskless has no rate for the period from {first}. "
        "Give rates that cover the run, or narrow it with market.start and market.end.",
    )


def _simulated_periods(world: Simulation, settings: Settings, warmup: int, fallback: int) -> int:
    spelled = world.law.periods
    periods = settings.periods or spelled or fallback
    if isinstance(world.law, TreeLaw):
        require(warmup == 0, "A tree has no past to estimate from. Leave out estimator and warmup.")
        require(
            periods <= world.law.tree.depth,
            f"periods is {periods}, but the tree is {spelled} periods deep. Lower periods.",
        )
    elif spelled is not None and periods > spelled:
        warn(f"The market spells out {spelled} of {periods} periods; its last one repeats.")
    require(
        not (settings.misspecify.normal and world.told.start.size),
        "misspecify.normal needs independent periods, which this market does not have. "
        "Use misspecify.shift or misspecify.scale.",
    )
    return periods
