"""The most that any strategy can reach on the run's utility."""

from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from stagewise.contracts import Strategy
from stagewise.lifetime.kernels import normal_shortfall
from stagewise.lifetime.menu import Menu, bounding
from stagewise.lifetime.period import is_normal, periods_ahead
from stagewise.lifetime.program import anyone
from stagewise.lifetime.recursion import fine_enough, stages
from stagewise.model.constraints import Constraints
from stagewise.model.limits import Limits
from stagewise.model.notes import gather, remark
from stagewise.model.schedule import Timing
from stagewise.model.settings import Misspecify
from stagewise.model.situation import Situation
from stagewise.model.tariff import Tariff
from stagewise.model.utility import Utility
from stagewise.model.world import History, Simulation
from stagewise.simulate.entrant import Told
from stagewise.simulate.experiment import Experiment, schedule_of
from stagewise.simulate.views import Position, Viewer
from stagewise.solve.conflicts import named
from stagewise.solve.workspace import Workspace

_PORTFOLIOS, _STEP, _SMOOTH_STEP = 81, 0.002, 0.005
# The floor at -100% adds to an asset's mean. Beyond this much over the run, returns are not normal.
_FLOORED = 1e-3
_MOST_NODES, _USELESS = 5e6, 0.1


def ceiling(
    experiment: Experiment, strategies: Mapping[str, Strategy | Told]
) -> dict[str, Any] | None:
    if (utility := experiment.utility) is None:
        return None
    entrants = [experiment.of(*entry) for entry in strategies.items()]
    drifts = any(
        x.timing.drift_band or x.timing.delay or not x.schedule.every_row for x in entrants
    )
    if reason := _why_none(experiment, drifts):
        remark(f"There is no ceiling: {reason}.")
        return None
    estimates = any(x.source.estimator is not None for x in entrants)
    with gather():
        limits = _sure_limits(experiment, drifts, estimates)
        found = _solve(_start(experiment, limits), utility)
    if found is None:
        remark("There is no ceiling: the grid cannot be made fine enough for these returns.")
        return None
    stated, kept = ({*x.ceilings, *x.forecast_keys} for x in (experiment.limits, limits))
    if loose := sorted(stated - kept):
        remark(
            f"The ceiling is not held to {named(loose)}, so it may be far above what is allowed."
        )
    if limits.paced:
        remark("The ceiling is held to the limits on trades in its first period only.")
    utility.check(found["value"])
    return found


def _why_none(experiment: Experiment, drifts: bool) -> str | None:
    """`drifts` says whether some strategy lets rows pass without trading."""
    world = experiment.world
    if isinstance(world, History):
        return "a history is one path, and has no law to take the best strategy from"
    if world.law.start.size:
        return "periods are not independent, so a strategy can know more than its wealth"
    if world.belief is not None or experiment.settings.misspecify != Misspecify():
        return "returns are not drawn from the law that strategies are told"
    if not is_normal(world.law):
        return "returns are not normal, so the best portfolio may lie off the frontier searched"
    if _floored(world, experiment.periods) > _FLOORED:
        return "returns are so wide that the floor at -100% makes them other than normal"
    if drifts and experiment.limits.geared:
        return "between decisions, drift can take shorts and loans past any limit"
    return None


def _solve(now: Situation, utility: Utility) -> dict[str, Any] | None:
    """It may trade on every row, and only its first trade is paid for or limited. Its error is
    twice the change from a grid half as fine."""
    periods = periods_ahead(now)
    free = {x: bounding(anyone(now, x), x, _PORTFOLIOS) for x in dict.fromkeys(periods)}
    menus = [free[period] for period in periods]
    if (cost := _least(now.cost)).powers or now.constraints.paced:
        menus[0] = bounding(replace(now, cost=cost), periods[0], _PORTFOLIOS)
    step = fine_enough(menus, utility, _SMOOTH_STEP if utility.smooth else _STEP, _MOST_NODES)
    if step is None:
        return None
    halves = {menu: menu.take(np.r_[0 : len(menu.std) - 1 : 2, -1]) for menu in set(menus)}
    value = _value(now, utility, menus, step)
    rough = _value(now, utility, [halves[menu] for menu in menus], 2 * step)
    unit = 1 if utility.kind == "goal" else max(float(now.wealth[0]), abs(value))
    error = 2 * abs(value - rough) + 1e-6 * unit
    found = {"metric": utility.metric, "value": value, "error": error}
    return found if error < _USELESS * unit else None


def _value(now: Situation, utility: Utility, menus: Sequence[Menu], step: float) -> float:
    (stage,) = deque(stages(menus, now.liabilities, utility, step), maxlen=1)
    best = stage.table.at(now.wealth, np.arange(len(stage.menu.std))).max()
    return float(best if utility.smooth else utility.worth(best))


def _start(experiment: Experiment, limits: Limits) -> Situation:
    """The first decision, for a strategy that is told the truth and decides on every row."""
    own = replace(
        experiment,
        source=replace(experiment.source, estimator=None),
        told=experiment.charged,
        limits=limits,
        timing=Timing(),
        schedule=schedule_of(experiment.world, Timing(), experiment.warmup, experiment.periods),
    )
    start, nothing = experiment.start, np.zeros(1)
    position = Position(start.values[None], np.array([start.cash]), nothing, nothing)
    viewer = Viewer(own, range(1), False, Workspace())
    return next(viewer.views(np.arange(1), position))[1].whole


def _sure_limits(experiment: Experiment, drifts: bool, estimates: bool) -> Limits:
    """Those that hold on every row for any strategy that obeys the constraints."""
    if drifts:
        return Constraints().bind(experiment.assets)
    limits, world = replace(experiment.limits, max_assets=None, min_position=None), experiment.world
    assert isinstance(world, Simulation)
    law: Any = world.law
    if not estimates and (law.factor_form(0, law.start, 0) is not None or len(law.cov) == 1):
        return limits
    # A limit on forecast risk says nothing of the true risk, unless the forecast is always true.
    by_row = {key: x for key, x in limits.by_row.items() if key not in limits.forecast_keys}
    lifted: dict[str, Any] = dict.fromkeys(limits.forecast_keys)
    return replace(limits, by_row=by_row, **lifted)


def _least(cost: Tariff) -> Tariff:
    """Its convex terms, which the ledger surely charges."""
    return cost.free if cost.true_cost else cost.with_terms(np.array(cost.powers) >= 1)


def _floored(world: Simulation, rows: int) -> float:
    """What the floor adds to the mean of the asset that it helps most, over the run."""
    law, total = world.law, 0.0
    spelled = min(law.periods or 1, rows)
    for row in range(spelled):
        risk = law.factor_form(row, law.start, 0) or law.moments(row, law.start, 1)[1][0]
        mean = law.mean_of(row, law.start, 1)[0]
        gain = normal_shortfall(-1.0, mean, np.sqrt(risk.diagonal())).max()
        total += gain * (1 if row < spelled - 1 else rows - row)
    return total
