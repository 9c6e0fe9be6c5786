"""The convex problems of tree mean-variance: wealth and risk in excess of a benchmark."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import Any, Literal
from weakref import WeakKeyDictionary

import lazy_loader
import numpy as np

import stagewise as sw
from stagewise_plugins.strategies.tree.plan import DUST, TreePlan
from stagewise_plugins.strategies.tree.planner import Planner

cp = lazy_loader.load("cvxpy")

Aim = Literal["risk", "top", "mean", "deviation"]

# At the frontier's top, risk only breaks ties between the plans of most wealth.
_TIE_BREAK = 1e-7


@dataclass(frozen=True)
class Mandate:
    """How risk is measured and limited. Periods count from 1, the coming one."""

    alpha: tuple[float, ...]
    """The weight of each period's risk."""
    noise: tuple[tuple[float, ...], ...]
    """A square root of Λ."""
    centred: bool
    """Whether risk is the variance, and not the second moment."""
    floors: tuple[tuple[int, float], ...] = ()
    caps: tuple[tuple[int, float], ...] = ()


@dataclass(frozen=True, eq=False)
class Tracker:
    """One path's problems, but for `together`. Amounts are of final excess wealth, in money."""

    planner: Planner
    mandate: Mandate
    mix: sw.Array
    """The benchmark's weights, with cash last; all 0 for no benchmark."""

    def least_risk(self, target: float) -> TreePlan:
        """The paper's QP(W)."""
        most, dust = self.most, DUST * self.planner.wealth
        if abs(most) > dust and target > most - dust:
            return self._solve("top")
        return self._solve("risk", target=self.planner.share(min(target, most - dust / 100)))

    def excess(self, plan: TreePlan) -> float:
        return float(self._excess(plan).mean(plan.tree.depth))

    def risk(self, plan: TreePlan) -> float:
        excess = self._excess(plan)
        return float(excess.risk(excess.mean).value)

    @property
    def most(self) -> float:
        """The paper's W_max."""
        planner = self.planner
        known = _MOST.setdefault(planner.now, {})
        key = planner.rules, self.mandate.floors, self.mandate.caps, self.mandate.noise, *self.mix
        if key not in known:
            try:
                known[key] = self.excess(self._solve("mean", period=planner.tree.depth))
            except sw.SolveError as error:
                if error.infeasible and (self.mandate.floors or self.mandate.caps):
                    raise sw.Infeasible(self._within_reach()) from None
                raise
        return known[key]

    @cached_property
    def least(self) -> float:
        """Of the plan of least risk."""
        if self.mix.any():
            return min(self.excess(self._solve("risk")), self.most)
        # To have nothing is riskless, so costs stay out of this choice and are paid after it.
        now, tree = self.planner.now, self.planner.tree
        free = replace(self.planner, now=now.without_costs(carry=False))
        plan = Tracker(free, replace(self.mandate, centred=True), self.mix)._solve("risk")
        cost = now.cost.charge(plan.holdings - plan.before[: tree.inner]).sum(axis=1)
        wealth = plan.wealth[: tree.inner].clip(1e-300)
        fees = _carry(now, plan)[tree.parent] * tree.cash / plan.arrival.clip(DUST * wealth[0])
        kept = tree.compound((wealth / (wealth + cost))[tree.parent] * (1 - fees).clip(0))
        return min(plan.expect((kept * plan.arrival)[tree.inner :]), self.most)

    def together(self, risk_level: float) -> sw.Weights:
        """`least_risk` at that share of `most` for all the planner's paths, where the benchmark is
        within reach and the top of the frontier is not asked for. NaN elsewhere."""
        planner, data = self.planner, self._data
        best = planner.optimum(_model, strict=False, goal="mean", period=planner.tree.depth, **data)
        assert best.objective is not None
        weights, most = np.full(planner.now.weights.shape, np.nan), best.objective
        if len(rows := np.flatnonzero((1 - risk_level) * most > 2 * DUST)):
            some = replace(self, planner=replace(planner, now=planner.now.only(rows)))
            target = sw.PerPath(risk_level * most[rows])
            weights[rows] = some.planner.weights(_model, goal="risk", target=target, **some._data)
        return weights

    @cached_property
    def _benchmark(self) -> tuple[sw.Array, sw.Array]:
        """By path, in shares of today's wealth: its wealth on arrival `(nodes,)`, and its risky
        holdings after the liability `(inner, assets)`. It bears the policy's cash flows, and is
        never rebalanced. Without those, all paths get the very same numbers."""
        now, tree = self.planner.now, self.planner.tree
        gross = np.column_stack([tree.returns, tree.cash])
        due, drawn = np.r_[0.0, tree.liability[1:]][:, None], np.zeros(gross.shape)
        for nodes in tree.levels[1:]:
            above = tree.parent[nodes]
            drawn[nodes] = gross[nodes] * (drawn[above] + due[above])
        grown, wealth, inner = tree.compound(gross), now.wealth[:, None], tree.inner
        start = 1 - now.due[:, None] / wealth
        held = (start[:, None] * grown[:inner] - (drawn + due)[:inner] / wealth[:, None]) * self.mix
        return start * (grown @ self.mix) - drawn @ self.mix / wealth, held[..., :-1]

    @cached_property
    def _data(self) -> dict[str, Any]:
        arrival, held = self._benchmark
        # Near a typical squared return, so that daily data are solved as exactly as yearly. It is
        # rounded, so that like trees share a compiled model.
        typical = max(np.mean((self.planner.tree.returns[1:] - 1) ** 2), 1e-6)
        return {
            "mandate": self.mandate,
            "unit": Fraction(8) ** round(np.log2(typical) / 3),
            "theirs": sw.PerPath(arrival),
            "held": sw.PerPath(held) if np.any(self.mandate.noise) else None,
        }

    def _excess(self, plan: TreePlan) -> "_Excess":
        arrival, held = (x[0] * self.planner.wealth for x in self._benchmark)
        return _Excess(plan.tree, self.mandate, plan.holdings - held, (plan.arrival - arrival)[1:])

    def _solve(self, goal: Aim, **data: Any) -> TreePlan:
        return self.planner.solve(_model, goal=goal, **self._data, **data)

    def _within_reach(self) -> str:
        free = replace(self, mandate=replace(self.mandate, floors=(), caps=()))

        def best(goal: Aim, period: int) -> float:
            return free._solve(goal, period=period).value * self.planner.wealth

        limits = [
            f"the floor of period {t} is {floor:g} and can be at most {best('mean', t):.6g}"
            for t, floor in self.mandate.floors
        ] + [
            f"the cap of period {t} is {cap:g} and can be as low as {best('deviation', t) ** 2:.6g}"
            for t, cap in self.mandate.caps
        ]
        return f"floors and variance_caps cannot all be met. Each on its own: {'; '.join(limits)}."


def _carry(now: sw.Situation, plan: TreePlan) -> sw.Array:
    """`(inner,)`, the fees on the shorts and loans of a plan that was made without them."""
    tree = plan.tree
    if not now.cost.financed:
        return np.zeros(tree.inner)
    lengths = now.lengths[now.period + tree.level[: tree.inner]]
    debts = (-np.c_[plan.holdings, plan.cash]).clip(0)
    return np.asarray((np.column_stack(now.cost.carry(lengths, now.riskless)) * debts).sum(axis=1))


# A frontier asks for many risk levels in one situation, and they share their maximum.
_MOST: WeakKeyDictionary[sw.Situation, dict[Any, float]] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class _Excess:
    """A policy less its benchmark."""

    tree: sw.Tree
    mandate: Mandate
    active: sw.Expression
    """`a = w − w̄` at each inner node, for the risky assets. Only noise needs it."""
    arrival: sw.Expression
    """`r_e'a` at each node below the root."""

    def wealth(self, period: int) -> sw.Expression:
        nodes = self.tree.levels[period]
        return self.arrival[nodes.start - 1 : nodes.stop - 1]

    def mean(self, period: int) -> sw.Expression:
        return self.tree.reach[self.tree.levels[period]] @ self.wealth(period)

    def spread(self, period: int, centre: sw.Expression) -> sw.Expression:
        """A vector whose square is `Σ P_e [(r_e'a − centre)² + a'Λa]` over a period's nodes."""
        nodes, parents = self.tree.levels[period], self.tree.levels[period - 1]
        root, noise = np.sqrt(self.tree.reach), np.array(self.mandate.noise)
        between = cp.multiply(root[nodes], self.wealth(period) - centre)
        if not noise.any():
            return between
        around = cp.multiply(root[parents, None], self.active[parents] @ noise)
        return cp.hstack([between, cp.vec(around, order="C")])

    def deviation(self, period: int) -> sw.Expression:
        """The standard deviation, once it is minimised: the mean is the best centre."""
        return cp.norm(self.spread(period, cp.Variable()))

    def risk(self, centre: Callable[[int], sw.Expression]) -> sw.Expression:
        mandate = self.mandate
        return sum(
            alpha * cp.sum_squares(self.spread(period, centre(period) if mandate.centred else 0.0))
            for period, alpha in enumerate(mandate.alpha, start=1)
            if alpha
        )


def _model(
    book: sw.Book,
    tree: sw.Tree,
    policy: sw.Policy,
    mandate: Mandate,
    unit: Fraction,
    theirs: sw.Expression,
    held: sw.Expression,
    goal: Aim,
    period: int = 0,
    target: sw.Expression = None,
) -> sw.Expression:
    """The `goal` is the most `mean` or the least `deviation` of a period, the least `risk`, or
    the frontier's `top`. The benchmark arrives with the wealth `theirs`, and has then `held`."""
    active = None if held is None else policy.trade.holdings - held
    excess = _Excess(tree, mandate, active, policy.arrival - theirs[1:])
    for when, floor in mandate.floors:
        book.require(excess.mean(when) >= book.money(floor))
    for when, cap in mandate.caps:
        book.require(excess.deviation(when) <= book.money(cap**0.5))
    if target is not None:
        book.require(excess.mean(tree.depth) >= target)
    if goal == "mean":
        return cp.Maximize(excess.mean(period))
    if goal == "deviation":
        return cp.Minimize(excess.deviation(period))
    risk = excess.risk(lambda _: cp.Variable()) / float(unit)
    return cp.Minimize(risk if goal == "risk" else _TIE_BREAK * risk - excess.mean(tree.depth))
