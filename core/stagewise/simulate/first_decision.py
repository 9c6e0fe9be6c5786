"""Today's decision, and the trades that carry it out."""

import copy
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from stagewise.contracts import Strategy
from stagewise.model.amounts import RISK_LIMITS
from stagewise.model.arrays import Array
from stagewise.model.errors import require
from stagewise.model.notes import gather, warn
from stagewise.model.situation import Decision, Situation
from stagewise.model.tariff import Tariff
from stagewise.model.tree import Tree, TreeLaw
from stagewise.simulate.decider import Decider
from stagewise.simulate.entrant import Told
from stagewise.simulate.experiment import Experiment
from stagewise.simulate.ledger import liquidation_value, rebalance
from stagewise.simulate.orders import outside
from stagewise.simulate.views import Position
from stagewise.solve.diagnostics import diagnose

# A trade under this share of wealth is a solver's rounding.
_DUST = 1e-7


@dataclass(frozen=True)
class Order:
    """One strategy's plan."""

    summary: dict[str, Any]
    """Its entry in plan.json."""
    trades: pd.DataFrame
    tables: dict[str, pd.DataFrame]
    tree: Tree | None


class FirstDecision:
    """A strategy facing the first decision of an experiment."""

    def __init__(self, experiment: Experiment, label: str, entrant: Strategy | Told) -> None:
        self.decider = decider = Decider(
            experiment, label, copy.deepcopy(entrant), range(1), trees=True
        )
        self._experiment, self._label = (experiment := decider.experiment), label
        due, listing, start = decider.viewer.realised.due, experiment.listing, experiment.start
        self._charged = experiment.charged.at(experiment.warmup)
        leaving = (
            np.zeros(len(start.values), bool)
            if listing is None
            else listing.leaving[experiment.warmup]
        )
        self._leaving = start.values * leaving
        """What is sold whatever the strategy says, since it is no member."""
        self._holdings = (start.values - self._leaving)[None]
        cash = liquidation_value(
            self._leaving[None], start.cash - np.minimum(due, 0), self._charged
        )
        self._tradables = tradables = decider.viewer.tradables
        require(
            len(tradables.columns), "No asset has a price today and enough history to be traded."
        )
        holdings, self._cash = self._holdings[:, tradables.columns], cash - np.maximum(due, 0)
        require(
            holdings.any() or cash[0] or due[0] or experiment.limits.borrows,
            "All that is held is halted: it has no price today, or too little history. There is "
            "nothing to trade. Set market.end to a day on which it has a price, or add cash.",
        )
        self._halted = (self._holdings.sum() - holdings.sum()) * experiment.limits.geared
        """See `guard.orders`."""
        require(
            liquidation_value(holdings, self._cash + self._halted, tradables.charged)[0] > 0,
            f"What can be sold today does not cover the {due[0]:g} due now. Raise wealth.",
        )
        position = Position(self._holdings, cash, np.maximum(due, 0), (cash - start.cash).clip(0))
        self.views = next(decider.viewer.views(np.arange(1), position, explain=True))[1]
        if idle := sorted(set(compress(experiment.assets, ~leaving)) - set(tradables.assets)):
            warn(f"Left as they are, for want of a price or of history: {', '.join(idle)}.")

    @property
    def now(self) -> Situation:
        """As the strategy sees it."""
        return self.views.whole if self.decider.optimises else self.views.tradable

    def decide(self, strategy: Strategy | None = None) -> Decision:
        with gather() as notes:
            decision = self.decider.ask(self.views, strategy).decision
        law = self._experiment.source.law
        by_node = isinstance(law, TreeLaw) and law.tree.liability[1:].any()
        planned = getattr(self.decider.strategy, "plan_liabilities", False)
        if (by_node or (self.now.liabilities.any() and not planned)) and "tree" not in vars(
            self.now
        ):
            warn(f"{self._label} plans on no tree, so its figures may leave out later liabilities.")
        notes.voice(self._label)
        return decision

    def order(self) -> Order:
        experiment, tradables, decision = self._experiment, self._tradables, self.decide()
        before, prices = (
            self._holdings[:, tradables.columns],
            experiment.start.prices[tradables.columns],
        )
        settled = rebalance(before, self._cash + self._halted, decision.weights, tradables.charged)
        trades, loan = settled.trades[0], max(self._halted - settled.cash[0], 0.0)
        dust = np.abs(trades) < _DUST * self.now.wealth[0]
        rounding, trades[dust] = 2 * np.abs(trades[dust]).sum() + _DUST * self.now.wealth[0], 0.0
        band, whole = experiment.timing.drift_band, self.views.whole
        if (self._cash[0] >= 0 or not whole.due[0]) and not outside(whole, decision.weights, band)[
            0
        ]:
            warn(f"{self._label}: its trades are within drift_band={band:g}, and are not made.")
            trades[:] = 0.0
        if experiment.settings.whole_shares:
            money = self._cash[0] + loan * experiment.limits.geared
            trades = _whole_shares(trades, before[0], money, prices, tradables.charged)
        costs = tradables.charged.charge(trades)
        after = self._holdings[0].copy()
        after[tradables.columns] = before[0] + trades
        after = after if experiment.limits.shorts else after.clip(0)
        cash = self._cash[0] - (trades + costs).sum()
        cash = 0.0 if abs(cash) < rounding else cash
        wealth = after.sum() + cash
        moved = after - self._holdings[0]
        both, limits = np.array([[after], [moved]]) / wealth, whole.constraints
        shown = both[:, :, self.views.columns]
        if experiment.limits.on(limits.coming).breached(*both)[0] or limits.breached(*shown)[0]:
            warn(
                f"{self._label}: the plan breaks the constraints. A rule ignores them; whole "
                "shares, fees and assets that cannot be traded can break them too."
            )

        listed = np.union1d(tradables.columns, np.flatnonzero(self._leaving))
        everything = -self._leaving
        everything[tradables.columns] = trades
        trades, costs = everything[listed], self._charged.charge(everything)[listed]
        assets, prices = [experiment.assets[i] for i in listed], experiment.start.prices[listed]

        details, tree = dict(decision.details), vars(self.now).get("tree")
        if tree is not None:
            details["tree"] = diagnose(tree, self.now.forecast, limits.min_cash < limits.max_cash)
        for key in (key for key in RISK_LIMITS if key in limits.gauges):
            details[key.replace("max", "forecast")] = float(limits.amount(key, shown[0])[0, 0])
        if "integer_gap" in (counts := self.decider.workspace.counts):
            details["integer_gap"] = counts["integer_gap"]
        summary = {
            "objective": None if decision.objective is None else np.ravel(decision.objective)[0],
            "weights": dict(zip(experiment.assets, after / wealth, strict=True))
            | {"cash": cash / wealth},
            "trades": dict(zip(assets, trades, strict=True)),
            "cost": costs.sum(),
            "details": details,
        }
        shares = np.abs(trades) / prices
        table = pd.DataFrame(
            {
                "asset": assets,
                "side": np.where(trades > 0, "buy", "sell"),
                "value": np.abs(trades),
                "shares": shares.round() if experiment.settings.whole_shares else shares,
                "price": prices,
                "cost": costs,
            }
        )
        if experiment.limits.shorts:
            table["short"] = np.abs(after.clip(max=0) - experiment.start.values.clip(max=0))[listed]
        # Sales come first, since they pay for the purchases.
        table = table[trades != 0].sort_values("side", ascending=False, kind="stable")
        return Order(summary, table, decision.tables, tree)

    def varied(self, field: str, value: float) -> Strategy:
        """The strategy with one field changed."""
        strategy: Any = self.decider.strategy
        whole = isinstance(getattr(strategy, field), int) and value == int(value)
        changed: Strategy = replace(strategy, **{field: int(value) if whole else float(value)})
        return changed


def _whole_shares(trades: Array, held: Array, cash: float, prices: Array, tariff: Tariff) -> Array:
    """Round to the nearest share. Then, until the cash suffices, give up the share that leaves
    the portfolio nearest to its target."""
    require(
        not np.isnan(prices[trades != 0]).any(),
        "whole_shares needs a price for every traded asset. Use a file of prices, or add a price "
        "column to the holdings, with a row for each asset.",
    )
    prices = np.where(trades != 0, prices, 1.0)
    wanted, fewest = trades / prices, -np.floor(held / prices + 1e-6)
    fewest = np.where(held + trades < -1e-6 * prices, np.floor(wanted), fewest)
    shares = np.maximum(np.round(wanted), fewest)

    def overspent() -> float:
        return float((shares * prices + tariff.charge(shares * prices)).sum() - cash)

    while overspent() > 1e-12 * (np.abs(held).sum() + abs(cash)):
        open_ = (shares > fewest) & (trades != 0)
        require(open_.any(), "Whole shares cannot raise what is due. Set whole_shares=false.")
        harm = prices**2 * ((shares - 1 - wanted) ** 2 - (shares - wanted) ** 2)
        shares[np.where(open_, harm, np.inf).argmin()] -= 1
    return np.asarray(shares * prices)
