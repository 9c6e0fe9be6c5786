"""Targets: kept in money while the horizon shrinks, and lowered when they cannot be reached."""

from dataclasses import dataclass, replace

import numpy as np

import stagewise as sw
from stagewise_plugins.strategies.affine.exact import Exact
from stagewise_plugins.strategies.affine.program import Program
from stagewise_plugins.strategies.classic.sizes import after_due

_ROUNDING = 1e-6


@dataclass(frozen=True, eq=False)
class Goal:
    """One path's, in money."""

    period: int
    """When it was last looked at."""
    floors: sw.Array
    """The least expected wealth at the end of each period from then on; NaN for none."""
    index: float
    """What the benchmark was worth then, had it been bought at the start."""
    liabilities: sw.Array
    """Of each period from then on."""


class Goals:
    def __init__(self) -> None:
        self._by_path: dict[int, Goal] = {}

    def keep(self, now: sw.Situation, floors: sw.Array, index: sw.Array) -> None:
        money = zip(floors * now.wealth[:, None], index * now.wealth, strict=True)
        for path, (least, worth) in zip(now.paths.tolist(), money, strict=True):
            self._by_path[path] = Goal(now.period, least, worth, now.liabilities)

    def recall(self, now: sw.Situation, periods: int) -> tuple[sw.Array | None, sw.Array]:
        """Floors and the benchmark's worth, in shares of today's wealth.

        A goal stands for as long as the horizon ends where it did. If not, there are no floors
        yet, and the benchmark starts level with the portfolio.
        """
        floors, index = np.empty((len(now.paths), periods)), np.empty(len(now.paths))
        for row, path in enumerate(now.paths.tolist()):
            goal = self._by_path.get(path)
            if goal is None or not 0 < now.period - goal.period == len(goal.floors) - periods:
                return None, after_due(now)
            floors[row], index[row] = goal.floors[-periods:], goal.index
            if now.benchmark is not None:
                index[row] = _index_today(now, goal, now.benchmark.history[[row]], now.due[row])
        return floors / now.wealth[:, None], index / now.wealth


def _index_today(now: sw.Situation, goal: Goal, history: sw.Array, due: float) -> float:
    """The benchmark's worth after its returns since `goal`, and the portfolio's cash flows."""
    index, passed = goal.index, now.period - goal.period
    paid = goal.liabilities[:passed].copy()
    if due and now.lengths[now.period - 1] == 1:
        paid[-1] = due  # with a tree market's own, which no schedule holds
    for earned, liability in zip(now.latest(history, passed)[0], paid, strict=True):
        index = index * (1 + earned) - liability
    return index


def inflows(now: sw.Situation, periods: int, index: sw.Array | None) -> sw.Array:
    """See `Program.inflows`. A tracked benchmark is held short, and pays the liabilities too."""
    flows = np.zeros((len(now.paths), periods + 1, len(now.assets) + 1 + (index is not None)))
    owed = now.liabilities[:periods] / now.wealth[:, None]
    flows[:, 0, : len(now.assets)] = now.weights
    flows[:, 0, -1] = 1 - now.weights.sum(axis=1) - now.due / now.wealth
    flows[:, 1 : 1 + owed.shape[1], -1] = -owed
    if index is not None:
        flows[:, 0, -2], flows[:, 1:, -2] = -index, -flows[:, 1:, -1]
    law = now.forecast.law
    sw.warn(
        "The tree's liabilities by node are paid when due, but not planned for. "
        "Give a schedule as liabilities=[...], or use a tree strategy.",
        int(now.period == 0 and isinstance(law, sw.TreeLaw) and law.tree.liability.any()),
    )
    return flows


def solvent(program: Program) -> tuple[Program, sw.Array, sw.Array]:
    """The program, its best expected final wealth, and the paths on which it had to leave out
    the liabilities to come, since not even that would pay them."""
    best = program.best(strict=not program.inflows[:, 1:].any())
    broke = np.isnan(best)
    if broke.any():
        flows = program.inflows.copy()
        flows[broke, 1:] = 0.0
        program = replace(program, inflows=flows)
        best = program.best()
        sw.require(
            not program.now.explain,
            "liabilities cannot be met within the constraints, even in expectation. Lower them, "
            "raise wealth, or loosen any limit on trades.",
        )
    return program, best, broke


def between(program: Program, best: sw.Array, level: float) -> sw.Array:
    """The final wealth `level` of the way from what cash would earn to `best`."""
    growth = np.cumprod(np.r_[1, 1 + program.moments.forecast.cash[::-1]])[::-1]
    safe = np.minimum(program.inflows.sum(axis=2) @ growth, best)
    return np.asarray(safe + level * (best - safe))


def slopes(program: Program, floors: sw.Array, targets: sw.Array) -> sw.Array:
    """What the objective of one path rises by for a unit of expected wealth, from each of `targets`
    to the next. By duality, such a `return_weight` leads to an expected wealth between the two."""
    if targets[-1] - targets[0] < _ROUNDING:
        return np.zeros(1)  # any rise would be a solver's rounding
    objectives = []
    for target in targets:
        floors[:, -1] = target
        objectives.append(program.solve(floors, strict=False).objective)
    rises = np.diff(np.ravel(np.array(objectives))) / np.maximum(np.diff(targets), _ROUNDING)
    return np.asarray(np.unique(rises[~np.isnan(rises)].clip(0)))


def reachable(program: Program, floors: sw.Array, best: sw.Array) -> sw.Array:
    """`floors`, lowered where no policy meets them. In a plan, that is an error."""
    now, moments = program.now, program.moments
    beyond = floors[:, -1] > best + _ROUNDING
    timing = beyond.any() and moments.depth > 0 and not isinstance(moments, Exact)
    if timing or not np.isnan(floors[:, :-1]).all():
        # A cone solver's answer may overstate what is reachable by its tolerance.
        reached = program.nearest(floors) - _ROUNDING / 10
    else:
        reached = np.broadcast_to(best[:, None], floors.shape)
    short = reached < floors - _ROUNDING
    if now.explain and short.any():
        raise sw.InputError(_unreachable(program, floors[0], reached[0], short[0]))
    sw.warn(
        "The target was out of reach, so it aimed for the best attainable.",
        int(short.any(axis=1).sum()),
    )
    sw.warn(
        "The target is more than any fixed plan can expect. Only reactions reach it, and they may "
        "need short sales or loans beyond what the constraints allow.",
        int((beyond & ~short[:, -1]).sum()),
    )
    return np.asarray(np.minimum(floors, reached))


def _unreachable(program: Program, floors: sw.Array, reached: sw.Array, short: sw.Array) -> str:
    now, moments = program.now, program.moments
    k, worth = int(np.flatnonzero(short)[0]), after_due(now)[0]
    key = "excess_target" if moments.risky > moments.assets else "target"
    key = key if k == moments.periods - 1 else "interim_targets"
    others = " beside the other targets" if (~np.isnan(floors)).sum() > 1 else ""
    most = np.floor(reached[k] / worth * 1e6 + 1e-3) / 1e6
    return (
        f"{key} asks for {floors[k] / worth:.6g} after {k + 1} periods, but the most that is "
        f"reachable{others} is {most:.6f}. Lower it, or loosen the constraints"
        f"{'' if program.cost_budget is None else ' or cost_budget'}."
    )
