"""Tree models against the same problems written directly in CVXPY."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

import stagewise as sw
from harness import Row, agree, fastest, isolated, show, speedup, timed

BUY, SELL = np.array([0.02, 0.01, 0.01, 0.05]), np.array([0.01, 0.005, 0.005, 0.03])
MEAN, STD = np.array([0.11, 0.07, 0.06, 0.09]), np.array([0.18, 0.08, 0.04, 0.12])
LOW, HIGH, MOST_TRADED, NOISE = 0.1, 0.5, 0.5, 0.1
POINTS, SOLVERS = 20, ("PIQP", "CLARABEL")
TARGET, PENALTY = 1.11, 3.0


def _tree(branching: list[int], gross: sw.Array, cash: float) -> sw.Tree:
    children = np.repeat(branching, np.cumprod([1, *branching[:-1]]))
    parent = np.repeat(np.arange(len(children)), children)
    nodes, assets = len(parent) + 1, sw.asset_names(None, gross.shape[1])
    return sw.Tree(
        assets,
        np.r_[-1, parent],
        np.r_[1.0, 1 / children[parent]],
        gross[:nodes],
        np.full(nodes, cash),
        np.zeros(nodes),
    )


def _on(tree: sw.Tree) -> dict[str, Any]:
    """Arguments that plan on a tree made beforehand, so that both sides solve the same one."""

    @dataclass
    class Ready:
        def build(self, forecast: sw.Forecast, rng: np.random.Generator) -> sw.Tree:
            return tree

    count = len(tree.assets)
    market = {"name": "normal", "mean": [0.1] * count, "covariance": 0.01 * np.eye(count)}
    return {"market": market, "tree": Ready(), "periods": tree.depth}


def watson_shaped(first: list[int]) -> sw.Tree:
    """Four made-up asset classes, branching `first`, then in two seven times, then not at all."""
    shocks = np.random.default_rng(0).standard_normal((10_000, 4))
    return _tree([*first, *[2] * 7, 1], np.exp(MEAN - STD**2 / 2 + STD * shocks), 1.0)


def our_frontier(tree: sw.Tree) -> sw.Array:
    """The risk at each point but the last, whose objective is expected wealth."""
    limits = {"min_weight": LOW, "max_weight": HIGH, "max_trade": MOST_TRADED, "max_cash": 0}
    run = sw.frontier(
        strategies=[{"name": "tree_mean_variance", "noise_std": NOISE}],
        cost={"name": "proportional", "buy": BUY, "sell": SELL},
        constraints=limits,
        frontier={"points": POINTS},
        **_on(tree),
    )
    return np.append(run.points["objective"][:-1], run.points["expected_wealth"].iloc[-1])


def direct_frontier(tree: sw.Tree, solver: str) -> sw.Array:
    """The LP for the last point and a QP for each other, solved again after wash trades."""
    inner, parent, reach, gross = tree.inner, tree.parent[1:], tree.reach, tree.returns[1:]
    held, buy, sell = (cp.Variable((inner, 4), nonneg=True) for _ in range(3))
    total, target = cp.Variable((inner, 1)), cp.Parameter()
    before = cp.vstack([np.zeros((1, 4)), cp.multiply(gross, held[parent])[: inner - 1]])
    rules = [
        held == before + buy - sell,
        buy @ (1 + BUY) - sell @ (1 - SELL) == (np.arange(inner) == 0),
        total == cp.sum(held, axis=1, keepdims=True),
        held >= LOW * total,
        held <= HIGH * total,
        buy + sell <= MOST_TRADED * total,
    ]
    active = held - tree.compound(tree.returns)[:inner] / 4
    excess = cp.sum(cp.multiply(gross, active[parent]), axis=1)
    mean = reach[inner:] @ excess[inner - 1 :]
    risk = cp.sum_squares(cp.multiply(np.sqrt(reach[1:]), excess))
    risk += cp.sum_squares(cp.multiply(NOISE * np.sqrt(reach[:inner, None]), active))
    most = cp.Problem(cp.Maximize(mean), rules).solve(solver)
    relaxed, risks = cp.Problem(cp.Minimize(risk), [*rules, mean >= target]), []
    for level in np.linspace(0, 1, POINTS)[:-1]:
        target.value = level * most
        risks.append(relaxed.solve(solver))
        burnt = np.minimum(buy.value, sell.value) @ (BUY + SELL)
        if burnt.max() > 1e-7:
            buying = held.value * (1 + burnt[:, None] / total.value) > before.value
            sides = [buy[~buying] == 0, sell[buying] == 0]
            fixed = cp.Problem(relaxed.objective, [*relaxed.constraints, *sides])
            risks[-1] = fixed.solve(solver)
    benchmark = reach[inner:] @ tree.compound(tree.returns)[inner:].mean(axis=1)
    return np.array([*risks, most + benchmark])


def pinar_shaped(stocks: int, branching: list[int]) -> sw.Tree:
    """The factor market, with the same outcomes under every node of a period."""
    fields = {"stocks": stocks, "kappa": 0.05, "omega_max": 1.2}
    law, rng = sw.plugin("market", "factor", **fields).open().law, np.random.default_rng(0)
    gross, parents = [np.ones((1, stocks))], 1
    for count in branching:
        draws, _ = law.step(0, np.zeros((count, 0)), rng.standard_normal((count, law.shocks)))
        gross.append(np.tile(1 + draws, (parents, 1)))
        parents *= count
    return _tree(branching, np.vstack(gross), np.exp(0.05))


def our_downside(tree: sw.Tree, rate: float = 0.0, target: float = TARGET) -> float:
    strategy = {"name": "tree_downside", "target": target, "penalty": PENALTY}
    run = sw.plan(strategies=[strategy], cost=rate, **_on(tree))
    return float(run.plans["tree_downside"]["objective"])


def direct_downside(tree: sw.Tree, rate: float, target: float, solver: str) -> float:
    inner, gross = tree.inner, np.c_[tree.returns, tree.cash][1:]
    held = cp.Variable((inner, gross.shape[1]), nonneg=True)
    wealth = cp.sum(cp.multiply(gross, held[tree.parent[1:]]), axis=1)
    final, chance = wealth[inner - 1 :], tree.reach[inner:]
    objective = cp.Maximize(chance @ final - PENALTY * chance @ cp.pos(target - final))
    arrival = cp.hstack([1, wealth[: inner - 1]])
    if not rate:
        return float(cp.Problem(objective, [cp.sum(held, axis=1) == arrival]).solve(solver))
    buy, sell = (cp.Variable((inner, len(tree.assets)), nonneg=True) for _ in range(2))
    grown = cp.multiply(tree.returns[1:inner], held[tree.parent[1:inner], :-1])
    rules = [
        held[:, :-1] == cp.vstack([np.zeros((1, len(tree.assets))), grown]) + buy - sell,
        cp.sum(held, axis=1) == arrival - rate * cp.sum(buy + sell, axis=1),
    ]
    return float(cp.Problem(objective, rules).solve(solver))


def three_periods() -> float:
    return our_downside(pinar_shaped(10, [30, 30, 30]), target=1.17)


def _gap(ours: Any, direct: Any) -> float:
    return float(np.max(np.abs(ours - direct) / np.abs(direct)))


def _near(ours: Any, tolerance: float, direct: Any) -> bool:
    return _gap(ours, direct) <= tolerance


def rows() -> Iterator[Row]:
    tree = pinar_shaped(20, [60, 60])
    for rate in (0.0, 0.01):
        case = f"Downside plan, 60 × 60 scenarios, cost {rate:g}"
        ours, value = timed(partial(our_downside, tree, rate), repeats=5)
        peer = partial(direct_downside, tree, rate, TARGET)
        solver = fastest(peer, ("HIGHS", *SOLVERS), partial(_near, value, 1e-6))
        yield speedup(case, ours, timed(partial(peer, solver), repeats=5)[0], 2, solver)

    case = "Downside plan, 27,000 scenarios"
    seconds, memory, value = isolated(three_periods)
    direct = direct_downside(pinar_shaped(10, [30, 30, 30]), 0.0, 1.17, cp.CLARABEL)
    agree(case, _gap(value, direct), 1e-5)
    yield Row(case, f"{memory:.2f} GB, {seconds:.3g} s", "under 2 GB", memory < 2)

    small, tree = watson_shaped([3, 1]), watson_shaped([7, 3])
    # Both sides fix trades' directions from their own first solutions, which differ by rounding.
    seconds, risks = timed(lambda: our_frontier(small))
    solver = fastest(partial(direct_frontier, small), SOLVERS, partial(_near, risks, 1e-3))
    ours, risks = timed(lambda: our_frontier(tree))
    baseline, directs = timed(lambda: direct_frontier(tree, solver))
    agree(case := "Frontier of 20 points, 2,688 scenarios", _gap(risks, directs), 1e-3)
    yield speedup(case, ours, baseline, 2, solver)

    power = np.log(ours / seconds) / np.log(len(tree) / len(small))
    measured = f"{power:.2f} ({seconds:.3g} s at {len(small):,}; {ours:.3g} s at {len(tree):,})"
    yield Row("Frontier time, as a power of the nodes", measured, "at most 1.3", bool(power <= 1.3))


if __name__ == "__main__":
    show(rows())
