"""Tree mean-variance against reference values, a closed form and a model written node by node."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import stagewise as sw
from support import THREE_STOCKS, real_data

BUY, SELL = np.array([0.02, 0.01, 0.01, 0.05]), np.array([0.01, 0.005, 0.005, 0.03])
WATSON = {
    "cost": {"name": "proportional", "buy": BUY, "sell": SELL},
    "constraints": {"min_weight": 0.1, "max_weight": 0.5, "max_trade": 0.5, "max_cash": 0},
}
PARENT = [None, 0, 0, 0, 1, 1, 1, 2, 2, 3, 3, 3, 3]
CHANCE = [1, 0.2, 0.5, 0.3, 0.3, 0.3, 0.4, 0.6, 0.4, 0.25, 0.25, 0.25, 0.25]
GROSS = 1 + np.random.default_rng(1).normal([0.03, 0.06, 0.1], [0.03, 0.1, 0.2], (13, 3))
HELD = {"A": 50.0, "B": 30.0, "C": 20.0}


def uneven(liability=0.0):
    nodes = {"node": range(13), "parent": pd.array(PARENT, "Int64"), "probability": CHANCE}
    return pd.DataFrame(nodes | dict(zip("ABC", GROSS.T, strict=True)) | {"liability": liability})


def solve(tree, keys, **fields):
    strategy = {"name": "tree_mean_variance", **fields}
    run = sw.plan(None, {"mv": strategy}, tree={"name": "file", "path": tree}, **keys)
    return run.plans["mv"], run.tables["policy"], run.warnings


def lost_to_wash_trades(policy, buy, sell):
    trades = policy.filter(like="trade:").to_numpy()
    return np.abs(policy["cost"] - np.maximum(buy * trades, -sell * trades).sum(axis=1)).max()


@pytest.mark.parametrize(
    ("file", "level", "most", "bound", "weights"),
    [
        ("watson_16.csv", 0.25, 2.008241, 0.385738, [0.3264, 0.2357, 0.2069, 0.2310]),
        ("watson_16.csv", 0.5, 2.008241, 1.944697, [0.3294, 0.2307, 0.2076, 0.2324]),
        ("watson_256.csv", 0.5, 1.623853, 1.269749, [0.3575, 0.2210, 0.1651, 0.2564]),
    ],
)
def test_watson(file, level, most, bound, weights):
    plan, policy, _ = solve(real_data(file), WATSON, risk_level=level, noise_std=0.1)
    assert plan["details"]["max_excess"] == pytest.approx(most, rel=1e-5)
    assert bound <= plan["objective"] <= bound * 1.001
    assert list(plan["weights"].values()) == pytest.approx([*weights, 0], abs=0.003)
    assert lost_to_wash_trades(policy, BUY, SELL) < 1e-6
    inner = policy[policy["period"] < 10]
    shares = inner.filter(like="hold:").div(inner["wealth"], axis=0).to_numpy()
    assert shares.min() > 0.1 - 1e-6 and shares.max() < 0.5 + 1e-6


def by_hand(
    rate=0.0,
    start=(1 / 3,) * 3,
    alpha=(1, 1),
    centred=False,
    flows=(0,) * 13,
    floor=None,
    cap=None,
    box=(0, 1e3, 1e3, 1e3),
):
    """The most excess wealth, and the least risk for 0.6 of it, with `noise_std` 0.05."""
    start = np.array(start)
    held, mark, reach, rules = {}, {0: 100 * start}, {0: 1.0}, []
    for node in range(13):
        if (above := PARENT[node]) is not None:
            reach[node] = reach[above] * CHANCE[node]
            mark[node] = GROSS[node] * mark[above] - flows[node] * start
        if node < 4:
            buy, sell = cp.Variable(3, nonneg=True), cp.Variable(3, nonneg=True)
            before = cp.multiply(GROSS[node], held[above]) if node else np.array([*HELD.values()])
            held[node] = before + buy - sell
            rules += [(1 - rate) * cp.sum(sell) - (1 + rate) * cp.sum(buy) == flows[node]]
            rules += [held[node] >= box[0], held[node] <= box[1], buy <= box[2], sell <= box[3]]

    def moments(nodes, centred):
        active = {e: held[PARENT[e]] - mark[PARENT[e]] for e in nodes}
        mean = sum(reach[e] * GROSS[e] @ active[e] for e in nodes)
        squares = [
            cp.square(GROSS[e] @ a - centred * mean) + 0.05**2 * cp.sum_squares(a)
            for e, a in active.items()
        ]
        return mean, sum(reach[e] * square for e, square in zip(nodes, squares, strict=True))

    (early, first), (late, second) = (moments(x, centred) for x in (range(1, 4), range(4, 13)))
    rules += [] if floor is None else [early >= floor]
    rules += [] if cap is None else [moments(range(1, 4), True)[1] <= cap]
    most = cp.Problem(cp.Maximize(late), rules).solve(cp.CLARABEL)
    risk = cp.Minimize(alpha[0] * first + alpha[1] * second)
    return most, cp.Problem(risk, [*rules, late >= 0.6 * most]).solve(cp.CLARABEL)


FLOWS = [0, 10, -20, 5, *[3] * 9]


@pytest.mark.parametrize(
    ("fields", "model"),
    [
        ({}, {}),
        ({}, {"rate": 0.002}),
        ({"benchmark": "current"}, {"start": (0.5, 0.3, 0.2)}),
        ({"benchmark": {"A": 0.9, "C": 0.1}}, {"start": (0.9, 0, 0.1)}),
        ({"risk": "variance"}, {"centred": True}),
        ({"risk_weights": 0.5}, {"alpha": (0.5, 0.25)}),
        ({"risk_weights": [3, 1]}, {"alpha": (3, 1)}),
        ({"risk_weights": "terminal"}, {"alpha": (0, 1)}),
        ({}, {"flows": FLOWS}),
        ({"floors": [8.0]}, {"floor": 8.0}),
        ({"variance_caps": [0.05, None]}, {"cap": 0.05}),
        (
            {"min_holding": 10, "max_holding": 60, "max_buy": 25, "max_sell": 20},
            {"box": (10, 60, 25, 20)},
        ),
    ],
)
def test_agrees_with_the_model_written_node_by_node(fields, model):
    keys = {"holdings": HELD, "cost": model.get("rate", 0.0)}
    tree = uneven(model.get("flows", 0.0))
    plan, *_ = solve(tree, keys, risk_level=0.6, noise_std=0.05, **fields)
    most, risk = by_hand(**model)
    assert plan["details"]["max_excess"] == pytest.approx(most, rel=1e-5)
    assert plan["details"]["expected_excess"] >= 0.6 * most - 1e-5
    assert plan["objective"] == pytest.approx(risk, rel=1e-5)
    assert not model or risk != pytest.approx(by_hand()[1], rel=1e-3)


def one_period(gross):
    nodes = {"node": range(len(gross) + 1), "parent": pd.array([None] + [0] * len(gross), "Int64")}
    nodes["probability"] = [1] + [1 / len(gross)] * len(gross)
    return pd.DataFrame(nodes | dict(zip("ABC", np.vstack([np.ones(3), gross]).T, strict=True)))


def test_one_period_is_markowitz():
    mean, cov = GROSS.mean(axis=0), np.cov(GROSS.T, bias=True) + 0.01 * np.eye(3)
    rows, target = np.array([np.ones(3), mean]), 1.001 * mean.mean()
    free = np.linalg.solve(cov, rows.T)
    weights = free @ np.linalg.solve(rows @ free, [1, target])
    fields = {"benchmark": "none", "risk": "variance", "noise_std": 0.1, "target": target}
    plan, *_ = solve(one_period(GROSS), {"cost": 0.0}, **fields)
    assert list(plan["weights"].values()) == pytest.approx([*weights, 0], abs=1e-5)
    assert plan["objective"] == pytest.approx(weights @ cov @ weights, rel=1e-6)


def test_without_a_benchmark_a_low_level_is_least_variance_and_destroys_nothing():
    weights = np.linalg.solve(np.cov(GROSS.T, bias=True) + 0.01 * np.eye(3), np.ones(3))
    fields = {"benchmark": "none", "risk": "variance", "noise_std": 0.1, "risk_level": 0.2}
    plan, policy, warnings = solve(one_period(GROSS), {"cost": 0.01}, **fields)
    assert list(plan["weights"].values())[:3] == pytest.approx(weights / weights.sum(), abs=1e-3)
    assert lost_to_wash_trades(policy, 0.01, 0.01) < 1e-6
    assert any("least variance" in text for text in warnings)


def test_a_benchmark_out_of_reach_is_recorded_and_levels_still_differ():
    (low, _, warnings), (high, *_) = (
        solve(uneven(), {"cost": 0.2}, risk_level=level, risk="variance") for level in (0.1, 0.9)
    )
    assert low["details"]["benchmark_out_of_reach"] and low["details"]["max_excess"] < 0
    assert any("out of reach" in text for text in warnings)
    assert low["objective"] < high["objective"]
    assert low["details"]["expected_wealth"] < high["details"]["expected_wealth"]


@pytest.mark.parametrize("cost", [0.01, {"name": "impact"}, {"name": "fixed", "fee": 0.1}])
def test_no_wealth_is_burnt_where_the_plan_is_ahead(cost):
    tree = uneven().assign(C=GROSS[:, 2] + [0, 1.0, *[0] * 11])
    _, policy, _ = solve(tree, {"holdings": HELD, "cost": cost}, risk_level=0.3, noise_std=0.01)
    traded = policy.filter(like="trade:").abs().sum(axis=1)
    rate = policy["cost"][0] / traded[0]
    assert lost_to_wash_trades(policy, rate, rate) < 1e-4


def test_the_frontier_runs_from_the_benchmark_to_the_most_wealth():
    strategy = {"name": "tree_mean_variance", "noise_std": 0.05}
    tree = {"name": "file", "path": uneven()}
    run = sw.frontier(None, [strategy], tree=tree, holdings=HELD, cost=0.0, frontier={"points": 6})
    points = run.points
    assert points["risk"][0] == pytest.approx(0, abs=1e-6)
    assert np.diff(points["expected_wealth"]) == pytest.approx(by_hand()[0] / 5, abs=1e-5 * 100)
    assert (np.diff(points["risk"], 2) > 0).all()


def test_cash_is_held_only_when_allowed():
    keys = {"tree": {"name": "sample", "branching": [8]}, "periods": 1, "cost": 0.0}
    fields = {"name": "tree_mean_variance", "benchmark": "current", "risk_level": 0.0}
    both = {"invested": fields, "free": fields | {"fully_invested": False}}
    plans = sw.plan(THREE_STOCKS, both, **keys).plans
    assert plans["invested"]["weights"]["cash"] == 0
    assert plans["free"]["weights"]["cash"] == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"target": 500}, r"most expected excess wealth that can be reached is \d"),
        ({"floors": [500]}, r"floor of period 1 is 500 and can be at most \d"),
        (
            {"variance_caps": [0], "noise_std": 1, "benchmark": "none"},
            "cap of period 1 is 0 and can be as low as",
        ),
        ({"floors": [None, None, 1]}, "floors runs past"),
        ({"risk_weights": [1, 1, 1]}, "risk_weights has 3 entries"),
        ({"benchmark": [0.5, 0.5, 0.5]}, "sum to at most 1"),
        ({"risk_level": 1.5}, "risk_level is 1.5"),
        ({"noise_std": -1}, "noise_std is -1"),
        ({"max_buy": -1}, "max_buy is -1"),
    ],
)
def test_what_cannot_be_done_is_explained(fields, message):
    with pytest.raises(sw.InputError, match=message):
        solve(uneven(), {"holdings": HELD, "cost": 0.0}, **fields)
