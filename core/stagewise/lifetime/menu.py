"""The portfolios worth choosing from: for each standard deviation, the one with the highest mean.

A goal can make risk worth having for its own sake. So the menu goes on past the portfolio with the
highest mean, to the riskiest. That part is not convex, and a relaxation bounds it from above.
"""

from dataclasses import dataclass, replace

import lazy_loader
import numpy as np
import pandas as pd

from stagewise.lifetime.corners import riskiest
from stagewise.lifetime.period import Period
from stagewise.model.amounts import Standing, amount, gauge
from stagewise.model.arrays import Array
from stagewise.model.errors import SolveError
from stagewise.model.situation import Situation
from stagewise.solve.book import Book, Expression
from stagewise.solve.data import PerPath
from stagewise.solve.workspace import optimise

cp = lazy_loader.load("cvxpy")

# Next to a goal the best risk is very small, so the menu is denser there.
_CROWDING = 1.7
_DUST, _TIE, _NO_CAP = 1e-6, 1e-5, 1e3


@dataclass(frozen=True, eq=False)
class Menu:
    """Portfolios in order of risk."""

    period: Period
    weights: Array
    """`(portfolios, assets)`"""
    growth: Array
    """Expected gross returns."""
    std: Array

    def take(self, rows: Array) -> "Menu":
        return Menu(self.period, self.weights[rows], self.growth[rows], self.std[rows])

    @property
    def sure(self) -> float:
        """The gross return without risk."""
        return float(self.growth[0] if self.std[0] == 0 else 1 + self.period.cash)


def attainable(now: Situation, period: Period, size: int) -> Menu:
    """About `size` portfolios, each within the limits."""
    corners = riskiest(period)
    traced = _traced(now, period, size, corners)
    weights = traced.weights[~np.isnan(traced.growth)]
    weights = np.vstack([weights, corners[~period.limits.breached(corners, 0 * corners)]])
    menu = Menu(period, weights, period.growth(weights), _std(period, weights))
    menu = menu.take(np.lexsort([-menu.growth, menu.std]))
    # What lies under the frontier has a better portfolio on either side of it.
    before, after = (np.maximum.accumulate(menu.growth[::step])[::step] for step in (1, -1))
    menu = menu.take((menu.growth >= np.minimum(before, after) - 1e-12).nonzero()[0])
    return menu.take((np.diff(menu.std, prepend=-1) > _TIE * menu.std[-1]).nonzero()[0])


def bounding(now: Situation, period: Period, size: int) -> Menu:
    """No allowed portfolio has a higher `growth` at the same `std`. It is net of the cost of
    trading there from `now`'s weights."""
    corners = riskiest(period)
    menu = _traced(now, period, size, corners)
    # Growth rises and then falls, so where none was found the greater neighbour bounds it.
    growth = pd.Series(menu.growth)
    filled = np.fmax(growth.ffill(), growth.bfill()).to_numpy()
    menu = replace(menu, weights=np.nan_to_num(menu.weights), growth=filled)
    if len(corners) < 2:
        return menu
    # Risk is convex, so every portfolio lies to the left of the corners' hull.
    std, growth = period.std(corners), corners @ (period.mean - period.cash) + 1 + period.cash
    highest = np.interp(menu.std, std, growth)
    return replace(menu, growth=np.minimum(menu.growth, highest))


def _traced(now: Situation, period: Period, size: int, corners: Array) -> Menu:
    """For one path. Past the highest mean, `std` is what the relaxation credits. `growth` is
    NaN where no portfolio was found."""
    tracer, unit = _Tracer(now, period), _unit(period)
    ends, held = tracer.solve(np.array([[_TIE, -1, 0], [1, -_TIE, 0], [0, 0, 1]]))
    (least, best, _), (slope, offset) = ends.std, _reach(period)
    widest = (held[2] @ slope + offset) * (1 - _DUST)
    if len(corners):
        widest = min(widest, period.std(corners)[-1])
    if "max_volatility" in period.limits.gauges and now.rows == 1:
        widest = min(widest, period.limits.ceilings["max_volatility"][0] / now.rows_per_year**0.5)

    steps = np.linspace(0, 1, size)[1:] ** _CROWDING
    stds = least + (best - least) * steps if best > least + _TIE * unit else steps[:0]
    if widest > 1.001 * best + _TIE * unit:
        count = max(round(size * (widest - best) / (widest - least)), 2)
        steps = np.linspace(0, 1, count + 1)[1:] ** (1 if len(stds) else _CROWDING)
        stds = np.r_[stds, best + (widest - best) * steps]
    parts = [ends.take(np.zeros(1, dtype=int))]
    parts += [tracer.solve(np.tile([1.0, 0, 0], (len(stds), 1)), stds)[0]] if len(stds) else []
    fields = ([getattr(part, name) for part in parts] for name in ("weights", "growth", "std"))
    return Menu(period, *map(np.concatenate, fields))


@dataclass(frozen=True, eq=False)
class _Tracer:
    now: Situation
    period: Period

    def solve(self, aims: Array, stds: Array | None = None) -> tuple[Menu, Array]:
        """Each row of `aims` weighs the mean, the standard deviation and its bound from above.
        The holdings are given too, which costs make smaller than the weights."""
        period, (slope, offset), unit = self.period, _reach(self.period), _unit(self.period)
        bounds = np.tile([_NO_CAP, -_NO_CAP], (len(aims), 1))
        bounds = bounds if stds is None else np.c_[stds, stds - offset] / unit + [1e-9, -1e-9]
        try:
            found = optimise(
                self.now.only(np.zeros(len(aims), dtype=int)),
                _model,
                # Limits on counts, and costs, leave gaps among the risks that can be had.
                strict=stds is None,
                mean=period.mean,
                cash=period.cash,
                slope=slope / unit,
                risk=gauge(period.risk / unit**2, 0 * slope, len(slope)),
                aims=PerPath(aims / [unit, 1, 1]),
                bounds=PerPath(bounds),
            )
        except SolveError as error:
            error.row = 0
            raise
        held = np.where(np.abs(found.values["held"]) < _DUST, 0.0, found.values["held"])
        gain = np.where(held.any(axis=1) | self.now.weights.any(), found.values["gain"], 0.0)
        std = _std(period, held) if stds is None else stds
        menu = Menu(period, np.where(held == 0, 0.0, found.weights), 1 + period.cash + gain, std)
        return menu, held


def _model(
    book: Book,
    mean: Expression,
    cash: Expression,
    slope: Expression,
    risk: list[Expression],
    aims: Expression,
    bounds: Expression,
) -> Expression:
    trade, (gain, std, reach) = book.trade(), (cp.Variable() for _ in range(3))
    held = Standing(trade.holdings[None], None, None, None, np.ones((1, 1)))
    left = cp.Variable()
    book.require(
        left == trade.cash - 1,
        gain == (1 + mean) @ trade.holdings + (1 + cash) * left,
        amount("max_volatility", held, risk) <= std,
        reach == slope @ trade.holdings,
        std <= bounds[0],
        reach >= bounds[1],
    )
    book.report(held=trade.holdings, gain=gain)
    return cp.Maximize(aims @ cp.hstack([gain, std, reach]))


def _unit(period: Period) -> float:
    return float(np.sqrt(period.risk.diagonal().max())) or 1.0


def _std(period: Period, weights: Array) -> Array:
    std = period.std(weights)
    return np.asarray(np.where(std < 1e-7 * _unit(period), 0.0, std))


def _reach(period: Period) -> tuple[Array, float]:
    """A linear bound from above on a portfolio's standard deviation: each asset's own, times the
    chord of its absolute weight."""
    low, high = period.limits.min_weight.clip(max=0), period.limits.max_weight.clip(0)
    width, stds = (high - low).clip(1e-300), np.sqrt(period.risk.diagonal())
    return stds * (high + low) / width, float(stds @ (-2 * high * low / width))
