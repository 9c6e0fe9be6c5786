"""A solved policy: what it holds at each node of the tree, and where it ends."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

import stagewise as sw

# An amount under this share of wealth is a solver's rounding.
DUST = 1e-7
_ALL_BUT = 1e-4


@dataclass(frozen=True, eq=False)
class TreePlan:
    """One path's policy, in money. Positions are after trading, with a row per inner node."""

    now: sw.Situation
    tree: sw.Tree
    weights: sw.Weights
    value: float
    """The model's objective, in the model's own units."""
    holdings: sw.Array
    cash: sw.Array
    carry: sw.Array
    """The fees on shorts and loans until the next node, valued at this one. Cash pays them."""
    debt: sw.Array
    borrow_rate: float
    closing_sale: bool
    later: float
    """The value, at the leaves, of liabilities that fall due after them."""
    let_off: sw.Array | None = None
    """`(nodes,)`, the rise in arrears, if liabilities may go unpaid."""

    @cached_property
    def before(self) -> sw.Array:
        """`(nodes, assets)`, holdings on arrival."""
        grown = self.tree.returns[1:] * self.holdings[self.tree.parent[1:]]
        return np.vstack([self.now.weights * self.now.wealth, grown])

    @cached_property
    def arrival(self) -> sw.Array:
        """`(nodes,)`, wealth on arrival, before the node's liability."""
        above, kept = self.tree.parent[1:], self.cash - self.carry
        account = self.tree.cash[1:] * kept[above] - (1 + self.borrow_rate) * self.debt[above]
        return np.concatenate([self.now.wealth, self.before[1:].sum(axis=1) + account])

    @cached_property
    def liability(self) -> sw.Array:
        """`(nodes,)`, what is paid."""
        due = np.concatenate([self.now.due, self.tree.liability[1:]])
        return due if self.let_off is None else due - self.let_off

    @cached_property
    def wealth(self) -> sw.Array:
        """`(nodes,)`, after the liability and the cost of trading."""
        inner = self.tree.inner
        left = self.arrival[inner:] - self.liability[inner:]
        if self.closing_sale:
            left = left - self.now.cost.charge(-self.before[inner:]).sum(axis=1)
        return np.concatenate([self.holdings.sum(axis=1) + self.cash - self.debt, left])

    @property
    def cost(self) -> sw.Array:
        """`(nodes,)`, all that is lost to trading."""
        return np.asarray(self.arrival - self.liability - self.wealth)

    @property
    def final(self) -> sw.Array:
        """`(leaves,)`, the wealth that models judge."""
        return self.wealth[self.tree.inner :] - self.later

    @property
    def ruinous(self) -> bool:
        """Whether some period that can happen takes all the wealth that it starts with."""
        start = self.wealth[self.tree.parent[1:]]
        lost = (self.arrival[1:] < _ALL_BUT * start) & (start > _ALL_BUT * self.now.wealth[0])
        return bool(self.tree.reach[1:] @ lost)

    def expect(self, by_leaf: sw.Array) -> float:
        return float(self.tree.reach[self.tree.inner :] @ by_leaf)

    def decision(self, objective: float, risk: float, measure: str, **details: Any) -> sw.Decision:
        """`expected_wealth` and `risk` are `horizon` periods ahead: by default, at the leaves."""
        details = {"expected_wealth": self.expect(self.final), "horizon": self.tree.depth} | details
        details |= {"risk": risk, "risk_measure": measure, "later_liabilities": self.later}
        sw.warn(
            "In some scenario of the tree, the plan's shorts or loans lose all its wealth. Only "
            "that keeps it from taking more, and a real path can be worse. Lower "
            "constraints.max_leverage, or weigh risk more.",
            int(self.now.constraints.geared and self.ruinous),
        )
        tables = {"policy": self._table()} if self.now.explain else {}
        return sw.Decision(self.weights, np.array([objective]), details, tables)

    def _table(self) -> pd.DataFrame:
        """A row per node. A leaf trades only in a closing sale."""
        tree, names = self.tree, self.tree.labels
        leaves = len(tree) - tree.inner
        holdings = np.vstack([self.holdings, self.before[tree.inner :]])
        trades = holdings - self.before
        if self.closing_sale:
            trades[tree.inner :], holdings[tree.inner :] = -holdings[tree.inner :], 0.0
        carry = {"carry": np.r_[self.carry, np.zeros(leaves)]}
        money = {
            "arrival": self.arrival,
            "liability": self.liability,
            **({} if self.let_off is None else {"unpaid": self.let_off}),
            "cost": self.cost,
            "wealth": self.wealth,
            "cash": np.r_[self.cash - self.debt, self.wealth[-leaves:] - holdings[-leaves:].sum(1)],
            **(carry if self.now.constraints.geared else {}),
            **{f"hold:{asset}": x for asset, x in zip(tree.assets, holdings.T, strict=True)},
            **{f"trade:{asset}": x for asset, x in zip(tree.assets, trades.T, strict=True)},
        }
        nodes = {
            "node": names,
            "parent": np.where(tree.parent < 0, "", names[tree.parent]),
            "period": tree.level,
            "reach": tree.reach,
        }
        dust = DUST * self.now.wealth[0]
        return pd.DataFrame(nodes | {k: np.where(abs(x) < dust, 0.0, x) for k, x in money.items()})
