"""What all four tree strategies promise."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import stagewise as sw
from stagewise.testing import check_strategy
from support import THREE_STOCKS, made_up_returns

NAMES = ["tree_mean_variance", "tree_downside", "tree_cvar", "alm"]
SMALL = {"name": "sample", "branching": [5, 4]}


@pytest.mark.parametrize("name", ["tree_mean_variance", "tree_downside"])
def test_conformance(name):
    keys = {"tree": SMALL, "periods": 1, "paths": 2, "paths_per_tree": 2}
    check_strategy(sw.plugin("strategy", name), **keys)


@pytest.mark.parametrize("builder", ["centred", "sample", "cluster", "moment_match"])
def test_a_decision_on_a_history_is_the_optimum_on_its_tree(builder):
    """One period, written apart from the product: `E[W] - 3 E[(1 - W)+]` and CVaR."""
    keys = {
        "tree": {"name": builder, "branching": [12]},
        "estimator": {"window": 38},
        "cost": 0.002,
    }
    past, strategies = made_up_returns(), {"tree_downside": {"penalty": 0.5}, "tree_cvar": {}}
    plan = sw.plan(past[:38], strategies, **keys)
    run = sw.compare(past, strategies, periods=1, **keys)
    leaves = plan.tables["tree"][1:]
    chance, x, edge = leaves["probability"].to_numpy(), cp.Variable(3, nonneg=True), cp.Variable()
    cash = 1 - 1.002 * cp.sum(x)
    final = leaves[[*"ABC"]].to_numpy() @ x + cash
    for name, risk in {
        "tree_downside": 0.5 * chance @ cp.pos(1 - final),
        "tree_cvar": 0.25 * (edge + chance @ cp.pos(1 - final - edge) / 0.05),
    }.items():
        best = cp.Problem(cp.Maximize(chance @ final - risk), [cash >= 0]).solve(cp.CLARABEL)
        assert plan.plans[name]["objective"] == pytest.approx(best, abs=1e-7)
        wealth = (1 + past.iloc[38]) @ x.value + cash.value
        assert run.metrics["wealth_mean"][name] == pytest.approx(wealth, abs=1e-6)


def test_policies_have_the_same_columns_and_their_accounts_balance():
    keys = {"tree": SMALL, "periods": 2, "wealth": 100, "liabilities": [10, -5], "cost": 0.01}
    run = sw.plan(THREE_STOCKS, NAMES, **keys)
    assert not run.tables["policy"].isna().any(axis=None)
    tree = run.tables["tree"]
    for name, policy in run.tables["policy"].groupby("strategy"):
        held, trades = (policy.filter(like=prefix).to_numpy() for prefix in ("hold:", "trade:"))
        cash, above = policy["cash"].to_numpy(), policy["parent"][1:].astype(int)
        grown = held[above] * tree[run.record["assets"]][1:].to_numpy()
        assert held[1:] == pytest.approx(grown + trades[1:], abs=1e-4)
        cost = 0.01 * np.abs(trades).sum(axis=1)
        assert policy["cost"].to_numpy() == pytest.approx(cost, abs=1e-4)
        spent = (trades.sum(axis=1) + cost + tree["liability"].to_numpy())[1:]
        assert cash[1:] == pytest.approx(1.025 * cash[above] - spent, abs=1e-4)
        assert trades[0] == pytest.approx(list(run.plans[name]["trades"].values()), abs=1e-4)
        final = policy[policy["period"] == 2]
        expected = run.plans[name]["details"]["expected_wealth"]
        assert final["reach"] @ final["wealth"] == pytest.approx(expected)


def test_paths_that_share_a_tree_are_decided_as_if_alone():
    nodes = np.arange(7)
    returns = np.where(nodes[:, None] % 2, [1.3, 1.05], [0.85, 1.02])
    path = pd.DataFrame(returns, columns=["A", "B"]).assign(
        node=nodes, parent=pd.array([None, 0, 0, 1, 1, 2, 2], "Int64"), probability=[1] + [0.5] * 6
    )
    market = {"name": "normal", "assets": ["A", "B"], "mean": [0.07, 0.03]}
    market["covariance"] = [[0.04, 0], [0, 0.001]]
    keys = {"tree": {"name": "file", "path": path}, "periods": 2, "paths": 2, "cost": 0.005}
    alone, shared = (sw.compare(market, NAMES, paths_per_tree=n, **keys).paths for n in (1, 2))
    assert shared["wealth"].tolist() == pytest.approx(alone["wealth"].tolist(), abs=1e-5)


def test_liabilities_beyond_reach_are_counted_in_a_comparison():
    strategies = {name: name for name in NAMES} | {"log": {"name": "alm", "utility": "log"}}
    keys = {"tree": SMALL, "periods": 3, "paths": 4, "paths_per_tree": 4, "cost": 0.01}
    run = sw.compare(THREE_STOCKS, strategies, liabilities=[0.7, 0.9, 0.9], **keys)
    assert (run.metrics["unpaid_mean"] > 0).all()
    for label in strategies:
        assert any(text.startswith(f"{label}: No plan met") for text in run.warnings)


def test_limits_on_trades_give_way_to_a_liability_in_a_comparison():
    keys = {"tree": SMALL, "periods": 2, "paths": 2, "constraints": {"max_turnover": 1.0}}
    run = sw.compare(THREE_STOCKS, ["tree_mean_variance"], liabilities=[0.7, 0], cost=0.0, **keys)
    assert any("gave way" in text for text in run.warnings)


def test_the_plan_that_leaves_least_unpaid_holds_the_safe_asset():
    path = pd.DataFrame(
        {
            "node": range(3),
            "parent": pd.array([None, 0, 0], "Int64"),
            "probability": [1, 0.5, 0.5],
            "risky": [1, 2.0, 0.5],
            "safe": [1, 1.05, 1.05],
            "liability": [0, 0, 1.1],
        }
    )
    run = sw.compare(None, NAMES, tree={"name": "file", "path": path}, paths=2, cost=0.0)
    assert set(run.weights["asset"]) == {"safe"}


@pytest.mark.parametrize("name", ["tree_backtest_equal", "tree_backtest_current"])
def test_backtests_are_told_or_not_at_four_levels(name):
    assert len(sw.preset(name)["strategies"]) == 9
