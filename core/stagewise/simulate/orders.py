"""From decisions to what the ledger trades: the drift band, and the delay."""

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from stagewise.model.arrays import Array
from stagewise.model.limits import Limits
from stagewise.model.situation import Situation
from stagewise.simulate.decider import Decider
from stagewise.simulate.guard import orders, whole_weights
from stagewise.simulate.views import Position, Views
from stagewise.solve.nearest import left_as_planned, standing

# A planned trade under this share of wealth is a solver's rounding.
_DUST = 1e-7


@dataclass(frozen=True, eq=False)
class Orders:
    """For some paths."""

    weights: Array
    """`(paths, tradable assets)`, as the ledger takes them."""
    moving: Array
    """`(paths,)`, False where nothing is to be traded."""
    forced: Array
    """`(paths,)`, where no weights meet the limits."""

    @classmethod
    def none(cls, paths: int, assets: int) -> "Orders":
        return cls(np.zeros((paths, assets)), np.zeros(paths, bool), np.zeros(paths, bool))


@dataclass(frozen=True, eq=False)
class _Waiting:
    """Decisions for the whole batch, over all the run's assets."""

    weights: Array
    trades: Array
    """In money. 0 for an asset that is to be left alone, and NaN for one that has a target."""
    placed: Array
    """`(paths,)`"""
    adds: bool
    """Whether it orders amounts of money."""

    def then(self, later: "_Waiting") -> "_Waiting":
        """Amounts of money add up, and a later target replaces an earlier one."""
        if not later.adds:
            return later
        trades = self.trades * self.placed[:, None] + later.trades * later.placed[:, None]
        return _Waiting(later.weights, trades, self.placed | later.placed, adds=True)


class Trader:
    """Asks a strategy on its schedule, and says what is traded when."""

    def __init__(self, decider: Decider) -> None:
        self.decider, self._timing = decider, decider.experiment.timing
        self._deciding = set(decider.experiment.schedule.edges[:-1].tolist())
        self._waiting: dict[int, _Waiting] = {}
        """By the row of the decision. One that a halt left unfinished is at -1."""
        self.forecasts: list[tuple[Array, Array, Limits]] = []
        """For the latest orders, if limits rest on a forecast: paths, columns, and their limits."""

    @property
    def trades_now(self) -> bool:
        return self.decider.viewer.row - self._timing.delay in self._deciding

    @property
    def decides_for_later(self) -> bool:
        return bool(self._timing.delay) and self.decider.viewer.row in self._deciding

    def orders(self, rows: Array, position: Position) -> Orders:
        decider, viewer = self.decider, self.decider.viewer
        found = Orders.none(len(rows), len(viewer.tradables.columns))
        due = [row for row in sorted(self._waiting) if row <= viewer.row - self._timing.delay]
        waiting = reduce(_Waiting.then, map(self._waiting.pop, due)) if due else None
        idle = self._timing.delay and (waiting is None or not waiting.placed[rows].any())
        gauged, self.forecasts = decider.experiment.limits.forecast_keys, []
        for group, views in viewer.views(rows, position) if gauged or not idle else ():
            if gauged:
                self.forecasts.append((rows[group], views.columns, views.whole.constraints))
            if idle:
                continue
            if waiting is None:
                answer = decider.ask(views)
                weights, forced = answer.decision.weights, answer.forced
                moving = outside(views.whole, weights, self._timing.drift_band) & (not answer.holds)
            else:
                weights, forced = self._due(views, waiting, rows[group])
                moving = waiting.placed[rows[group]]
            found.weights[group], found.moving[group] = weights, moving
            found.forced[group] = forced & moving
        return found

    def place(self, rows: Array, position: Position, traded: Array) -> Array:
        """Decide for later. `traded` says which of `rows` just did, and the result which will."""
        decider, viewer = self.decider, self.decider.viewer
        shape = len(viewer.paths), position.holdings.shape[1]
        adds, holds = bool(getattr(decider.strategy, "orders_trades", False)), True
        waiting = _Waiting(np.zeros(shape), np.zeros(shape), np.zeros(shape[0], dtype=bool), adds)
        earlier = [order for _, order in sorted(self._waiting.items()) if order.placed.any()]
        for group, views in viewer.views(rows, position, lag=self._timing.delay):
            answer, now, paths = decider.ask(views), views.whole, rows[group]
            weights, cells = (
                whole_weights(now, answer.decision.weights),
                np.ix_(paths, views.columns),
            )
            before, pending = now.weights, np.zeros((len(paths), 1), dtype=bool)
            if adds:
                trades = (weights - before) * now.wealth[:, None]
                alone = np.abs(weights - before) < _DUST / 100
            else:
                for order in earlier:
                    pending |= order.placed[paths, None]
                    before = np.where(order.placed[paths, None], order.weights[cells], before)
                # Just after a trade, weights that stay as they are may well be a rule's target.
                meant = ~traded[group, None] | decider.workspace.weighed_costs
                change = weights * left_as_planned(now, weights)[:, None] - now.weights
                alone = (np.abs(change) < _DUST) & (np.abs(weights) > _DUST) & meant & ~pending
                trades = np.full(weights.shape, np.nan)
            alone |= ~now.tradable & (now.weights != 0)
            waiting.weights[cells], waiting.trades[cells] = weights, np.where(alone, 0.0, trades)
            idle = (alone | (weights == 0) & (now.weights == 0)).all(axis=1) & alone.any(axis=1)
            far = _apart(weights, before, self._timing.drift_band)
            waiting.placed[paths], holds = far & ~idle & (not answer.holds), holds and answer.holds
        if not holds:
            self._waiting[viewer.row] = waiting
        return np.asarray(waiting.placed[rows])

    def _due(self, views: Views, waiting: _Waiting, paths: Array) -> tuple[Array, Array]:
        """An earlier decision at today's prices. What it left alone, and what is halted by now,
        stays as it is; the other weights keep their proportions. What a halt leaves undone is tried
        again with the next decision's trade."""
        now, cells = views.whole, np.ix_(paths, views.columns)
        held, target, trades = standing(now), waiting.weights[cells], waiting.trades[cells]
        alone, most = trades == 0, np.maximum(target.sum(axis=1, keepdims=True), 1.0)
        sized = held + trades / (now.wealth - now.due)[:, None]
        # With a debt, wealth does not bound the other weights, and cash takes up the difference.
        levered = now.constraints.geared & (_in_debt(target) | _in_debt(held))
        floor = np.where(target < 0, -np.inf, held.clip(max=0))
        exact = np.where(np.isnan(trades), target, np.maximum(sized, floor))
        planned = 1 - (target * alone).sum(axis=1, keepdims=True)
        fixed, weights = alone | ~now.tradable, target
        for _ in range(4):  # costs raise the share of what stays
            kept = (
                held * ((1 - now.due / now.wealth) / self.decider.guard.left(now, weights))[:, None]
            )
            free = (1 - (kept * alone).sum(axis=1, keepdims=True)) / planned.clip(1e-12)
            moved = np.where(np.isnan(trades), target * free, sized).clip(0) * ~fixed
            room = (most - (kept * fixed).sum(axis=1, keepdims=True)).clip(0)
            weights = moved * (room / moved.sum(axis=1, keepdims=True).clip(1e-300)).clip(max=1)
            weights = np.where(fixed, kept, weights)
            weights /= (weights.sum(axis=1, keepdims=True) / most).clip(1)
            weights = np.where(levered, np.where(fixed, kept, exact), weights)
            if not (held * fixed).any():
                break
        if (~now.tradable & ~alone & ((target != 0) | (held != 0))).any():
            rest = waiting.trades.copy()
            rest[cells] = np.where(np.isnan(trades), np.nan, trades * ~now.tradable)
            self._waiting[-1] = replace(waiting, trades=rest)
        weights = np.where(waiting.placed[paths, None], weights, held)
        with self.decider.blamed(now):
            weights, forced = self.decider.steer(now, weights)
        return orders(now, weights), forced


def _in_debt(weights: Array) -> Array:
    return np.asarray((weights.min(axis=1) < 0) | (weights.sum(axis=1) > 1 + 1e-9))[:, None]


def outside(now: Situation, asked: Array, band: float) -> Array:
    """Whether the orders `asked` are outside the band."""
    if not band:
        return np.ones(len(asked), dtype=bool)
    return _apart(whole_weights(now, asked), standing(now), band)


def _apart(weights: Array, others: Array, band: float) -> Array:
    """Whether some weight, that of cash included, differs by `band`."""
    gaps = weights - others
    return np.asarray(
        np.maximum(np.abs(gaps).max(axis=1), np.abs(gaps.sum(axis=1))) >= band - 1e-12
    )
