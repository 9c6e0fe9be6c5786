"""Today's trade for each path, against the values of one stage."""

from dataclasses import dataclass

import numpy as np
import scipy

from stagewise.lifetime.recursion import Stage, share_lost
from stagewise.model.amounts import COUNTING
from stagewise.model.arrays import Array
from stagewise.model.situation import Situation
from stagewise.model.tariff import Tariff
from stagewise.solve.nearest import standing

# Where the utility is indifferent, as far above or below a goal, expected wealth decides.
TIE = 1e-8
# How long a portfolio off the menu is taken to stay off it, if mending that costs more.
_YEARS = 1.0


def choose(stage: Stage, now: Situation, in_money: bool) -> Array:
    """The best portfolio of the menu, net of the cost of reaching it; or a cheaper one near it.
    `in_money` is False if values are chances."""
    (wealth, held, periods), menu, limits = _start(now), stage.menu, now.constraints
    tie = TIE * wealth**in_money
    costs, free = _to_menu(now.cost, wealth, held, menu.weights), not now.cost.powers
    scores = stage.table.at(wealth[:, None] * (1 - costs), np.arange(len(menu.std)))
    best = (scores + tie[:, None] * (periods * menu.growth - costs)).argmax(axis=1)
    target = menu.weights[best]
    if free and limits.ceilings.keys().isdisjoint(COUNTING):
        target = _between(stage, scores, best, tie)
    if free and not now.halted:
        return now.nearest(target)

    judge = _Judge(stage, now, wealth, held, tie, periods)
    if now.halted:  # then this is a history, with its one path
        allowed = now.only(np.zeros(len(menu.std), dtype=int)).nearest(menu.weights)
        target = max(allowed[:, None], key=lambda weights: judge.value(weights)[0])
    else:
        target = now.nearest(target)
    still, score = standing(now), judge.value(target)
    risk = menu.period.std(target) / menu.period.std(still).clip(1e-300)
    scaled = still * np.where(now.tradable, risk.clip(max=1)[:, None], 1.0)
    # The steeper a cost, the smaller the part of a trade that pays.
    parts = (0.5, 0.0) if now.cost.linear else (0.5, 0.25, 0.1, 0.0)
    for weights in (scaled, *[still + part * (target - still) for part in parts]):
        value = judge.value(weights)
        better = (value >= score) & (menu.period.std(weights) <= 1.1 * menu.std[-1])
        if limits.ceilings:
            better &= ~limits.breached(weights, weights - held)
        target, score = np.where(better[:, None], weights, target), np.where(better, value, score)
    return np.asarray(target)


def value_of(stage: Stage, now: Situation, weights: Array) -> Array:
    """`(paths,)`, of trading to `weights`, which need not be on the menu."""
    wealth, held, periods = _start(now)
    return _Judge(stage, now, wealth, held, 0 * wealth, periods).value(weights)


def _start(now: Situation) -> tuple[Array, Array, float]:
    """Wealth after the liability, the holdings as shares of it, and how many periods they last."""
    wealth = now.wealth - now.due
    periods = min(now.periods_left, max(_YEARS * now.periods_per_year, 1))
    return wealth, now.weights * (now.wealth / wealth)[:, None], periods


def _to_menu(cost: Tariff, wealth: Array, held: Array, menu: Array) -> Array:
    """`(paths, portfolios)`, the share of wealth that reaching each takes; or one column of 0."""
    if not cost.powers:
        return np.zeros((len(wealth), 1))
    if not cost.linear:
        return np.column_stack([share_lost(cost, wealth, x - held) for x in menu]).clip(0, 1)
    half, tilt = (cost.buy + cost.sell).sum(axis=0) / 2, (cost.buy - cost.sell).sum(axis=0) / 2
    both_ways = scipy.spatial.distance.cdist(held * half, menu * half, "cityblock")
    return np.asarray((both_ways + menu @ tilt - (held @ tilt)[:, None]).clip(0, 1))


@dataclass(frozen=True, eq=False)
class _Judge:
    """Values any portfolio as the menu's of the same risk, less the mean that it gives up."""

    stage: Stage
    now: Situation
    wealth: Array
    held: Array
    tie: Array
    periods: float

    def value(self, weights: Array) -> Array:
        menu, table, wealth = self.stage.menu, self.stage.table, self.wealth
        std, growth = menu.period.std(weights), menu.period.growth(weights)
        place = np.interp(std, menu.std, np.arange(len(menu.std)))
        place = np.where(np.abs(place - place.round()) < 1e-6, place.round(), place)
        low, share = place.astype(int), place % 1
        high = np.minimum(low + 1, len(menu.std) - 1)
        lag = (1 - growth / np.interp(std, menu.std, menu.growth)).clip(0)
        nearest = menu.weights[low] * (1 - share[:, None]) + menu.weights[high] * share[:, None]
        mending = share_lost(self.now.cost, wealth, nearest - weights)
        lag += np.minimum(mending, lag * (self.periods - 1))
        cost = share_lost(self.now.cost, wealth, (weights - self.held) * self.now.tradable)
        left = wealth * ((1 - cost) * (1 - lag)).clip(0)
        value = (1 - share) * table.at(left, low) + share * table.at(left, high)
        return np.asarray(value + self.tie * (self.periods * growth - cost))


def _between(stage: Stage, scores: Array, best: Array, tie: Array) -> Array:
    """The top of a parabola through the best portfolio and its neighbours."""
    menu = stage.menu
    if len(menu.std) < 3:
        return np.asarray(menu.weights[best])
    three = best.clip(1, len(menu.std) - 2)[:, None] + np.arange(-1, 2)
    x, y = menu.std[three], np.take_along_axis(scores, three, axis=1)
    slopes, middles = np.diff(y) / np.diff(x), (x[:, 1:] + x[:, :-1]) / 2
    bend = (slopes[:, 0] - slopes[:, 1]) / np.diff(middles)[:, 0]
    # Mixing two portfolios keeps their line in mean and risk only on the frontier itself.
    sound = (np.diff(menu.growth[three]) > 0).all(axis=1) & (np.ptp(y, axis=1) > 10 * tie)
    sound &= (bend > 0) & (x[:, 0] > 0)
    top = (middles[:, 0] + slopes[:, 0] / np.where(sound, bend, 1)).clip(x[:, 0], x[:, 2])
    std = np.where(sound, top, menu.std[best])
    return np.column_stack([np.interp(std, menu.std, column) for column in menu.weights.T])
