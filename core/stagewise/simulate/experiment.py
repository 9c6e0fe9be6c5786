"""Plugins and settings, checked against each other and resolved into one experiment."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from stagewise.contracts import Cost, Estimator, TreeBuilder
from stagewise.model.arrays import Array, numbers, per_asset, positions
from stagewise.model.constraints import Limits
from stagewise.model.errors import require
from stagewise.model.notes import remark, warn
from stagewise.model.settings import Settings
from stagewise.model.tariff import Tariff
from stagewise.model.tree import TreeLaw
from stagewise.model.world import History, Simulation
from stagewise.readers.holdings import Holdings, read_holdings
from stagewise.simulate.listing import Listing
from stagewise.simulate.outlook import Beliefs
from stagewise.simulate.streams import derive
from stagewise.solve.batch import check_solver

_PERIODS, _PATHS = 5, 1000
_MOST_OUTCOMES = 200_000_000


@dataclass(frozen=True, eq=False)
class Experiment:
    world: Simulation | History
    settings: Settings
    beliefs: Beliefs
    assets: tuple[str, ...]
    """The world's assets, without the benchmark."""
    tariff: Tariff
    limits: Limits
    start: Holdings
    periods: int
    paths: int
    warmup: int
    schedule: Array
    """`(periods + 1,)`, the liability at each time."""
    listing: Listing | None
    """None if everything can always be traded."""

    def when(self, period: int) -> str:
        if isinstance(self.world, History) and self.world.dates is not None:
            return f"period {period} ({self.world.when(self.warmup + period)})"
        return f"period {period}"


def tariff_of(cost: Cost, assets: Sequence[str], periods_per_year: float) -> Tariff:
    annual = per_asset(getattr(cost, "holding", 0.0), assets, "cost.holding")
    require(((annual >= 0) & (annual < 1)).all(), "cost.holding is an annual fraction below 1.")
    own = getattr(cost, "charge", None)
    true_cost = None if own is None else partial(own, assets=tuple(assets))
    holding = 1 - (1 - annual) ** (1 / periods_per_year)
    return Tariff.of(cost.terms(assets), assets, holding, true_cost)


def prepare(
    world: Simulation | History,
    estimator: Estimator | None,
    tree: TreeBuilder,
    cost: Cost,
    settings: Settings,
    today: bool = False,
    periods: int | None = None,
) -> Experiment:
    """With `today`, a history is all in the past. `periods` is a default of last resort."""
    check_solver(settings.solver)
    world, start = _start(world, settings, today)
    columns, index = _columns(world, settings)
    assets = tuple(world.assets[i] for i in columns)
    window = 0 if estimator is None else estimator.window
    warmup = window if settings.warmup is None else settings.warmup
    listing = None
    if isinstance(world, History):
        warmup, periods = _span(world, settings, warmup, today, periods)
        listing = _listing(world, columns, min(warmup, window))
        paths = 1
    else:
        periods = _simulated_periods(world, settings, warmup, periods)
        paths = 1 if today else settings.paths or _PATHS
    require(
        paths * settings.final_draws * (periods + 1) <= _MOST_OUTCOMES,
        f"paths times periods is over the limit of {_MOST_OUTCOMES:,}. Lower either.",
    )
    due = numbers(settings.liabilities, "liabilities")
    require(
        due.shape in ((), (periods,)),
        f"liabilities has {due.size} amounts for {periods} periods. Give one amount, one per "
        f"period, or set periods={due.size}.",
    )
    beliefs = Beliefs(
        assets=world.assets,
        traded=columns,
        index=index,
        law=world.told if isinstance(world, Simulation) else None,
        estimator=estimator,
        builder=tree,
        seed=derive(settings.seed, "beliefs"),
        catches_up=not isinstance(world, History) or world.catches_up,
    )
    return Experiment(
        world=world,
        settings=settings,
        beliefs=beliefs,
        assets=assets,
        tariff=tariff_of(cost, assets, world.periods_per_year),
        limits=settings.constraints.bind(assets),
        start=start,
        periods=periods,
        paths=paths,
        warmup=warmup,
        schedule=np.r_[0.0, np.broadcast_to(due, periods)],
        listing=listing,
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
    prices = world.prices if isinstance(world, History) and today else None
    start = read_holdings(
        {"cash": settings.wealth} if settings.holdings is None else settings.holdings,
        [world.assets[i] for i in columns],
        None if prices is None else prices[columns],
        settings.holdings_format,
        settings.unknown_holdings == "keep",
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
    warn(
        f"{', '.join(names)} ({sum(worth):,.2f} in all) cannot be followed on this market, and "
        "count in no figure and no limit."
    )
    return world, start


def _span(
    world: History, settings: Settings, warmup: int, today: bool, periods: int | None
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
        return rows, settings.periods or periods or _PERIODS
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


def _simulated_periods(
    world: Simulation, settings: Settings, warmup: int, fallback: int | None
) -> int:
    spelled = world.law.periods
    periods = settings.periods or spelled or fallback or _PERIODS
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


def _listing(world: History, columns: Array, default_need: int) -> Listing | None:
    if world.priced.all():
        return None
    need = default_need if world.min_history is None else world.min_history
    shut = np.zeros(world.priced.shape, dtype=bool) if world.shut is None else world.shut
    return Listing.of(world.priced[:, columns], shut[:, columns], world.max_gap, need)
