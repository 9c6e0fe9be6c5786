"""Solved programs, and when to solve again."""

from collections import Counter, deque
from collections.abc import Iterator
from dataclasses import dataclass, replace

import joblib
import numpy as np

from stagewise.lifetime.choice import TIE, choose, value_of
from stagewise.lifetime.menu import attainable
from stagewise.lifetime.period import Period, periods_ahead
from stagewise.lifetime.recursion import Stage, fine_enough, stages
from stagewise.model.arrays import Array
from stagewise.model.notes import gather, warn
from stagewise.model.situation import Situation
from stagewise.model.tree import TreeLaw
from stagewise.model.utility import Utility

_KEPT_BYTES, _MOST_NODES = 200e6, 2e6
# By all that they rest on, so that batches of paths share one.
_solved: dict[str, tuple[list[Stage], Counter[str]]] = {}


@dataclass(frozen=True, eq=False)
class Program:
    """The best policy for a utility, from the period `first` on."""

    utility: Utility
    assets: tuple[str, ...]
    first: int
    stages: list[Stage]

    def weights(self, now: Situation) -> Array:
        """`(paths, assets)`, today's, after costs and within the constraints."""
        stage = self.stages[now.period - self.first]
        return choose(stage, now, self.utility.kind != "goal")

    def value(self, period: int, wealth: Array) -> Array:
        """Of `wealth`, 0 or more, after that period's liability and already in its best portfolio:
        a chance, a piecewise utility, or a smooth utility's certainty equivalent."""
        return self.stages[period - self.first].table.best().at(wealth, np.zeros(1, dtype=int))

    def value_of(self, now: Situation, weights: Array) -> Array:
        """As `value`, `(paths,)`, of trading to `weights` today, at `now`'s costs."""
        return value_of(self.stages[now.period - self.first], now, weights)

    def targets(self, period: int, wealth: Array) -> Array:
        """`(wealths, assets)`, those best portfolios."""
        stage = self.stages[period - self.first]
        scores = stage.table.at(wealth[:, None], np.arange(len(stage.menu.std)))
        tie = TIE * wealth[:, None] ** (self.utility.kind != "goal") * stage.menu.growth
        return np.asarray(stage.menu.weights[(scores + tie).argmax(axis=1)])


class Lifetime:
    """Dynamic programming on wealth, for one strategy on one batch of paths."""

    def __init__(
        self, portfolios: int = 40, step: float = 0.006, refresh: int | None = None, ahead: int = 0
    ) -> None:
        """It chooses among about so many `portfolios`, on wealths a `step` apart in the logarithm.
        It is solved again after `refresh` periods: by default after a year if the forecast is an
        estimate, and else never. Values are kept for so many periods `ahead` of today."""
        self._size, self._step, self._refresh, self._ahead = portfolios, step, refresh, ahead
        self._programs: dict[int, Program] = {}
        self._only: Program | None = None

    def programs(self, now: Situation, utility: Utility) -> Iterator[tuple[Array, Program]]:
        """The program for each of `now`'s paths, with the rows that follow it."""
        refresh = self._refresh
        if refresh is None and now.past is not None:
            refresh = max(round(now.periods_per_year), 1)

        def current(program: Program | None) -> bool:
            if program is None or now.period - program.first >= (refresh or np.inf):
                return False
            return program.assets == now.assets and program.utility == utility

        if now.past is None and now.forecast.independent:  # all paths are told the same
            if self._only is None or not current(self._only):
                self._only = self._solve(now, utility, refresh)
            yield np.arange(len(now.paths)), self._only
            return
        paths = now.paths.tolist()
        if stale := [path for path in paths if not current(self._programs.get(path))]:
            self._programs |= dict.fromkeys(stale, self._solve(now, utility, refresh))
        own = [self._programs[path] for path in paths]
        for program in dict.fromkeys(own):
            yield np.flatnonzero([x is program for x in own]), program

    def _solve(self, now: Situation, utility: Utility, refresh: int | None) -> Program:
        periods, liabilities = periods_ahead(now), _liabilities(now)
        kept = len(periods) if refresh is None or now.explain else refresh + self._ahead
        cost = replace(now.cost, true_cost=None) if now.cost.powers else None
        terms = cost and (cost.powers, cost.buy, cost.sell, cost.linear or now.first_wealth)
        sizes = self._size, self._step, kept
        key = joblib.hash(([x.key for x in periods], np.array(liabilities), utility, terms, sizes))
        if (solved := _solved.pop(key, None)) is None:
            with gather() as notes:
                distinct, aside = dict.fromkeys(periods), apart(now)
                menus = {x: attainable(anyone(aside, x), x, self._size) for x in distinct}
                ordered = [menus[x] for x in periods]
                step = fine_enough(ordered, utility, self._step, _MOST_NODES)
                warn(
                    "An asset is so quiet that the program's grid blurs its returns, which can "
                    "cost it some of the chance of the goal. Lengthen the periods with rebalance.",
                    times=int(step is None),
                )
            grid = step or self._step
            backward = stages(ordered, liabilities, utility, grid, cost, now.first_wealth)
            first = deque((_compact(stage, kept) for stage in backward), maxlen=kept)
            solved = list(reversed(first)), notes.warnings
        _keep(key, solved)
        for message in solved[1]:
            warn(message)
        return Program(utility, now.assets, now.period, solved[0])


def _compact(stage: Stage, count: int) -> Stage:
    """In single precision, if so many would take much memory."""
    if count * (values := stage.table.values).nbytes < _KEPT_BYTES / 4:
        return stage
    return replace(stage, table=replace(stage.table, values=values.astype(np.float32)))


def apart(now: Situation) -> Situation:
    """One path, with solvers of its own: what they find must not depend on what came before."""
    return replace(now.only([0]), explain=False, _workspace=now._workspace.fresh())


def anyone(now: Situation, period: Period) -> Situation:
    """The path of `now`, if it holds cash as `period` begins, and trades for free."""
    return replace(
        now,
        period=now.period + period.ahead,
        weights=np.zeros((1, len(now.assets))),
        due=np.zeros(1),
        halted=(),
        cost=now.cost.free,
        constraints=period.limits,
    )


def _liabilities(now: Situation) -> Array:
    """With the largest amounts of a tree market's own."""
    law = now.row_forecast.law
    if not isinstance(law, TreeLaw) or not law.tree.liability[1:].any():
        return now.liabilities
    tree = law.tree
    amounts = [tree.liability[nodes] for nodes in tree.levels[now.period + 1 :]]
    warn(
        "The market's liabilities differ by node. Its program takes each period's largest, and so "
        "expects too little. A tree strategy plans for each.",
        times=int(any(map(np.ptp, amounts))),
    )
    return np.asarray(now.liabilities + [x.max() for x in amounts[: now.periods_left]])


def forget() -> None:
    """Free the memory of the programs that have been solved."""
    _solved.clear()


def _keep(key: str, solved: tuple[list[Stage], Counter[str]]) -> None:
    _solved[key] = solved
    while len(_solved) > 1 and (
        len(_solved) > 64
        or sum(x.table.values.nbytes for kept, _ in _solved.values() for x in kept) > _KEPT_BYTES
    ):
        del _solved[next(iter(_solved))]
