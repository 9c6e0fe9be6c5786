"""From decisions to what the ledger trades: the drift band, and the delay."""

from dataclasses import dataclass

import numpy as np

from stagewise.model.arrays import Array
from stagewise.model.situation import Situation
from stagewise.simulate.desk import Desk
from stagewise.simulate.guard import orders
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


class Trader:
    """Asks a strategy on its schedule, and says what is traded when."""

    def __init__(self, desk: Desk) -> None:
        self._desk, self._timing = desk, desk.experiment.timing
        self._deciding = set(desk.experiment.schedule.edges[:-1].tolist())
        self._waiting: dict[int, _Waiting] = {}

    @property
    def trades_now(self) -> bool:
        return self._desk.viewer.row - self._timing.delay in self._deciding

    @property
    def decides_for_later(self) -> bool:
        return bool(self._timing.delay) and self._desk.viewer.row in self._deciding

    def orders(self, rows: Array, position: Position) -> Orders:
        desk, viewer = self._desk, self._desk.viewer
        found = Orders.none(len(rows), len(viewer.board.columns))
        waiting = self._waiting.pop(viewer.row - self._timing.delay, None)
        if self._timing.delay and (waiting is None or not waiting.placed[rows].any()):
            return found
        for group, views in viewer.views(rows, position):
            if waiting is None:
                answer = desk.ask(views)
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
        desk, viewer = self._desk, self._desk.viewer
        shape = len(viewer.paths), position.holdings.shape[1]
        waiting = _Waiting(np.zeros(shape), np.zeros(shape), np.zeros(shape[0], dtype=bool))
        for group, views in viewer.views(rows, position):
            answer, now = desk.ask(views), views.whole
            weights, paths = _whole(now, answer.decision.weights), rows[group]
            if getattr(desk.strategy, "orders_trades", False):
                trades = (weights - now.weights) * now.wealth[:, None]
                alone = np.abs(weights - now.weights) < _DUST / 100
            else:
                # Just after a trade, weights that stay as they are may well be a rule's target.
                meant = ~traded[group, None] | desk.workspace.weighed_costs
                change = weights * left_as_planned(now, weights)[:, None] - now.weights
                alone = (np.abs(change) < _DUST) & (weights > _DUST) & meant & (not self._waiting)
                trades = np.full(weights.shape, np.nan)
            alone |= ~now.tradable & (now.weights > 0)
            waiting.weights[np.ix_(paths, views.columns)] = weights
            waiting.trades[np.ix_(paths, views.columns)] = np.where(alone, 0.0, trades)
            idle = answer.holds or (alone | (weights + now.weights == 0)).all(axis=1) & alone.any(1)
            far = outside(now, answer.decision.weights, self._timing.drift_band)
            waiting.placed[paths] = far & np.logical_not(idle)
        if waiting.placed.any():
            self._waiting[viewer.row] = waiting
        return np.asarray(waiting.placed[rows])

    def _due(self, views: Views, waiting: _Waiting, paths: Array) -> tuple[Array, Array]:
        """An earlier decision at today's prices. What it left alone, and what is halted by now,
        stays as it is; the other weights keep their proportions."""
        now, cells = views.whole, np.ix_(paths, views.columns)
        held, target, trades = standing(now), waiting.weights[cells], waiting.trades[cells]
        alone, most = trades == 0, np.maximum(target.sum(axis=1, keepdims=True), 1.0)
        sized = (held + trades / (now.wealth - now.due)[:, None]).clip(0)
        planned = 1 - (target * alone).sum(axis=1, keepdims=True)
        fixed, weights = alone | ~now.tradable, target
        for _ in range(4):  # costs raise the share of what stays
            kept = (
                held * ((1 - now.due / now.wealth) / self._desk.guard.left(now, weights))[:, None]
            )
            free = (1 - (kept * alone).sum(axis=1, keepdims=True)) / planned.clip(1e-12)
            moved = np.where(np.isnan(trades), target * free, sized).clip(0) * ~fixed
            room = (most - (kept * fixed).sum(axis=1, keepdims=True)).clip(0)
            weights = moved * (room / moved.sum(axis=1, keepdims=True).clip(1e-300)).clip(max=1)
            weights = np.where(fixed, kept, weights)
            weights /= (weights.sum(axis=1, keepdims=True) / most).clip(1)
            if not (held * fixed).any():
                break
        weights = np.where(waiting.placed[paths, None], weights, held)
        with self._desk.blamed(now):
            weights, forced = self._desk.steer(now, weights)
        return orders(now, weights), forced


def outside(now: Situation, asked: Array, band: float) -> Array:
    """Whether some weight, that of cash included, is so far from the orders `asked`."""
    if not band:
        return np.ones(len(asked), dtype=bool)
    gaps = _whole(now, asked) - standing(now)
    widest = np.maximum(np.abs(gaps).max(axis=1), np.abs(gaps.sum(axis=1)))
    return np.asarray(widest >= band - 1e-12)


def _whole(now: Situation, asked: Array) -> Array:
    """The reverse of `orders`."""
    weights = standing(now) * ~now.tradable
    weights[:, now.tradable] = asked * (1 - weights.sum(axis=1, keepdims=True))
    return np.asarray(weights)
