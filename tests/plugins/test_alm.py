"""Asset-liability management against reference values and closed forms."""

import numpy as np
import pandas as pd
import pytest

import stagewise as sw
from support import real_data


def binary(depth, up, down, liability=0.0):
    nodes = np.arange(2 ** (depth + 1) - 1)
    parent = pd.array([None, *((nodes[1:] - 1) // 2)], "Int64")
    tree = pd.DataFrame({"node": nodes, "parent": parent, "probability": np.where(nodes, 0.5, 1)})
    returns = pd.DataFrame(np.where(nodes[:, None] % 2, up, down), columns=list("ABC")[: len(up)])
    return tree.join(returns).assign(liability=liability)


def solve(tree, wealth, cost=0.0, max_cash=0, **fields):
    keys = {"wealth": wealth, "cost": cost, "constraints": {"max_cash": max_cash}}
    run = sw.plan(None, [{"name": "alm", **fields}], tree={"name": "file", "path": tree}, **keys)
    plan = run.plans["alm"]
    return plan["objective"], list(plan["weights"].values())[:-1], run.tables["policy"]


def test_textbook():
    objective, weights, _ = solve(real_data("textbook_tree.csv"), 55, goal=80)
    assert objective == pytest.approx(-1.514085, abs=1e-6)
    assert 55 * np.array(weights) == pytest.approx([41.479, 13.521], abs=1e-3)


def test_the_papers_three_assets():
    objective, weights, _ = solve(binary(3, [1.28, 1.4, 1.2], [1.08, 0.99, 1.12]), 50, goal=100)
    assert objective == pytest.approx(-67.630668, abs=1e-6)
    assert 50 * np.array(weights) == pytest.approx([16.893, 33.107, 0], abs=1e-3)


@pytest.mark.parametrize(
    ("fields", "expected", "mix"),
    [
        ({"goal": 55}, -17.846648, [0.4202, 0, 0.5798]),
        ({"utility": "log"}, 3.967315, [0.9699, 0.0301, 0]),
    ],
)
def test_liabilities_by_node(fields, expected, mix):
    objective, weights, _ = solve(real_data("liability_tree.csv"), 50, 0.01, **fields)
    assert objective == pytest.approx(expected, abs=1e-6)
    assert weights == pytest.approx(mix, abs=1e-3)


@pytest.mark.parametrize("gamma", [0.7, 1, 2.5, 20])
def test_power_utility_holds_the_myopic_share(gamma):
    odds = (0.5 / 0.4) ** (1 / gamma)
    share = (odds - 1) / (0.5 + 0.4 * odds)
    growth = np.array([1 + 0.5 * share, 1 - 0.4 * share])
    value = (
        np.log(7) + 2 * np.log(growth).mean()
        if gamma == 1
        else 7 ** (1 - gamma) * (growth ** (1 - gamma)).mean() ** 2 / (1 - gamma)
    )
    tree = binary(2, [1.5], [0.6])
    objective, weights, _ = solve(tree, 7, max_cash=1, utility="power", risk_aversion=gamma)
    assert objective == pytest.approx(value, rel=1e-6, abs=0)
    assert weights == pytest.approx([share], abs=1e-3)


@pytest.mark.parametrize("closing_sale", [False, True])
def test_closing_sale(closing_sale):
    tree = binary(1, [1.2], [1.0], [0, 3, 5])
    fields = {"goal": 0, "closing_sale": closing_sale}
    objective, _, policy = solve(tree, 10, 0.02, **fields)
    assert objective == pytest.approx(10 / 1.02 * 1.1 * (0.98 if closing_sale else 1) - 4)
    assert policy["wealth"][1:].mean() == pytest.approx(objective)


@pytest.mark.parametrize("node", [2, 5])
def test_a_liability_that_cannot_be_met_is_named(node):
    tree = binary(2, [1.3, 1.1], [0.9, 1.0], 50.0 * (np.arange(7) == node))
    with pytest.raises(sw.InputError, match=f"the 50 due at node '{node}'.*borrow_rate"):
        solve(tree, 10, goal=5)


def test_liabilities_that_conflict_are_named():
    tree = binary(1, [1.5, 0.5], [0.5, 1.5], [0, 12, 13])
    with pytest.raises(sw.InputError, match=r"no plan meets them all.* short at node '[12]'"):
        solve(tree, 10)


def test_a_loan_bridges_a_gap_at_its_rate():
    tree = binary(2, [1.1], [1.1], [0, 15, 15, -10, -10, -10, -10])
    objective, _, policy = solve(tree, 10, goal=0, borrow_rate=0.2)
    assert objective == pytest.approx(10 - (15 - 11) * 1.2)
    assert policy["cash"][1] == pytest.approx(-4)


def test_a_cheap_loan_pays_liabilities_and_no_more():
    tree = binary(2, [1.3], [1.3], [0, 2, 2, 0, 0, 0, 0])
    objective, weights, _ = solve(tree, 10, goal=0, borrow_rate=0.05)
    assert weights == pytest.approx([1])
    assert objective == pytest.approx(10 * 1.3**2 - 2 * 1.05)


def test_the_ledger_carries_the_loan_as_planned():
    tree = {"name": "file", "path": binary(3, [1.3], [1.3], [0, 2, 2, 1, 1, 1, 1, *[0] * 8])}
    strategy = {"name": "alm", "goal": 0, "borrow_rate": 0.05}
    run = sw.compare(None, [strategy], tree=tree, wealth=10, paths=2, cost=0.01)
    expected = 10 / 1.01 * 1.3**3 - 2 * 1.05**2 - 1.05
    assert run.metrics["wealth_mean"]["alm"] == pytest.approx(expected)


@pytest.mark.parametrize(
    "fields",
    [{"reward": 5}, {"risk_aversion": 0}, {"borrow_rate": -1}, {"goal": 1, "utility": "log"}],
)
def test_bad_fields_are_named(fields):
    with pytest.raises(sw.InputError, match=next(iter(fields))):
        sw.plugin("strategy", "alm", **fields)
