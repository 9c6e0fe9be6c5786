"""Bellman's recursion, backward from the run's end.

The state is wealth after the liability, and with costs also the portfolio that is held. Values are
chances, piecewise utilities, or for a smooth utility certainty equivalents.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from stagewise.lifetime.kernels import Kernels, kernels_of
from stagewise.lifetime.menu import Menu
from stagewise.lifetime.table import Table
from stagewise.model.arrays import Array
from stagewise.model.tariff import Tariff
from stagewise.model.utility import Utility

# The grid's reach below and above the money that is at stake.
_BELOW, _ABOVE = 300, 30
_ARREARS, _DUST = 65, 1e-9


@dataclass(frozen=True, eq=False)
class Stage:
    menu: Menu
    table: Table
    """The value of starting the period in each of the menu's portfolios."""


@dataclass(frozen=True, eq=False)
class Arrival:
    """The value of wealth at the start of a period, before its trades; or at the run's end."""

    utility: Utility
    table: Table | None
    """A row for each portfolio that may be held. None at the end."""
    arrears: tuple[Array, Array]
    """Amounts of 0 and less, and their values once the payments that they missed are counted."""

    def at(self, net: Array, rows: Array, owed: Array | float = 0.0) -> Array:
        """Of `net` wealth. What is below 0, beyond the `owed` from before, is a missed payment."""
        utility, wealth = self.utility, np.maximum(net, 0)
        if self.table is not None:
            solvent = self.table.at(wealth, rows)
        else:
            solvent = wealth if utility.smooth else utility.of(wealth)
        if net.min() >= 0:
            return solvent
        if utility.kind != "piecewise":
            return np.asarray(np.where(net < 0, 0.0, solvent))
        behind = np.interp(net, *self.arrears) - utility.penalty * np.maximum(-net - owed, 0)
        return np.asarray(np.where(net < 0, behind, solvent))


def stages(
    menus: Sequence[Menu],
    liabilities: Array,
    utility: Utility,
    step: float,
    cost: Tariff | None = None,
    usual: float = 1.0,
) -> Iterator[Stage]:
    """From the last period to the first. Trades are charged `cost` as if at the `usual` wealth."""
    stake = max(float(np.abs(liabilities).sum()), utility.goal or 0.0)
    below = max(_BELOW, 10 * len(menus))
    # With no money at stake, every value is in proportion to wealth.
    low, count = (stake / below, round(np.log(below * _ABOVE) / step)) if stake else (1.0, 2)
    debts = np.linspace(liabilities.clip(max=0).sum(), 0, _ARREARS)
    safe, owing, kernels = utility.goal or 0.0, utility.of(0 * debts), dict[Menu, Kernels]()
    grid, later, table = np.r_[0, np.exp(step * np.arange(count))], None, None
    for menu, due in zip(menus[::-1], liabilities[::-1].tolist(), strict=True):
        dues = np.array([due])
        if later is not None and cost is not None:
            changes = later.menu.weights - menu.weights[:, None]
            table = later.table.best(share_lost(cost, np.array(usual), changes))
            # A flow is taken from all holdings alike. A fee is shared with the day's other trades.
            proportional = cost.with_terms(np.array(cost.powers) == 1)
            dues = due + proportional.charge(-due * menu.weights).sum(axis=1)
        elif later is not None:
            table = later.table.best()
        arrival = Arrival(utility, table, (debts, owing))
        # From this wealth on, the goal is sure. The grid is placed so that the step stays sharp.
        safe = max((safe + due) / menu.sure, 0.0)
        first = low * np.exp((np.log(safe / low) + step / 2) % step if safe else 0.0)
        wealth = first * grid
        if menu not in kernels:
            kernels = {menu: kernels_of(menu, step)} | dict(list(kernels.items())[:7])
        values = _expected(arrival, wealth * menu.sure, dues, kernels[menu])
        sharp = (menu.std == 0) & (utility.kind != "piecewise")
        yield (later := Stage(menu, Table(wealth, values, safe, sharp)))
        if utility.kind == "piecewise":  # to the others, all arrears are alike
            owing = np.atleast_2d(arrival.at(debts - due, _rows(arrival), -debts)).max(axis=0)


def fine_enough(menus: Sequence[Menu], utility: Utility, step: float, most: float) -> float | None:
    """`step`, or a smaller one if it would blur the returns of a quiet asset that earns well, as a
    chance cannot bear. None if that takes over `most` nodes in all periods together."""
    quietest = np.inf
    for menu in dict.fromkeys(menus) if utility.kind == "goal" else ():
        ratios = (menu.growth - menu.sure) / np.where(menu.std > 0, menu.std, np.inf)
        if ratios.max() > 0:
            quietest = min(quietest, menu.std[ratios > 0.9 * ratios.max()].max())
    if step <= (needed := float(quietest / 3)):
        return step
    return needed if len(menus) * np.log(_BELOW * _ABOVE) / needed <= most else None


def share_lost(cost: Tariff, wealth: Array, changes: Array) -> Array:
    """To changes of weights `(..., assets)`."""
    trades = np.where(np.abs(changes) < _DUST, 0.0, changes) * wealth[..., None]
    return np.asarray(cost.charge(trades).sum(axis=-1) / wealth)


def _rows(arrival: Arrival) -> Array:
    return np.arange(1 if arrival.table is None else len(arrival.table.values))[:, None]


def _expected(arrival: Arrival, sure: Array, dues: Array, kernels: Kernels) -> Array:
    """`(portfolios, nodes)`, for the nodes whose wealth would grow to `sure` without risk."""
    utility, rows, returns = arrival.utility, _rows(arrival), kernels.returns
    unit = float(np.sqrt(sure[1] * sure[-1]))

    def value(gross: Array, rows: Array = rows) -> Array:
        found = np.atleast_2d(arrival.at(gross - dues[rows], rows))
        return utility.of(found.clip(0), unit=unit) if utility.smooth else found

    reached = np.concatenate([sure[1] * returns, sure[2:] * returns[-1]])
    expected = kernels.expect(value(reached), exactly=utility.smooth)
    if (places := np.flatnonzero(kernels.beyond)).size:
        own, chance = rows[places % len(rows)], kernels.beyond[places, None]
        deep, lowest = (
            value(sure[1:] * x, own) for x in (kernels.deficit[places, None], returns[0])
        )
        expected[places] += chance * np.minimum(deep - lowest, 0)
    expected = np.hstack([value(sure[:1]) + np.zeros((len(expected), 1)), expected])
    return expected if utility.kind == "piecewise" else utility.worth(expected, unit)
