"""`dynamic` and the ceiling, against closed forms, brute force and an exact tree."""

from itertools import product

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize_scalar
from scipy.stats import norm

import stagewise as sw
from stagewise.lifetime import program
from support import made_up_returns, weights_of

COV = np.array([[0.0289, 0.0102, 0.0017], [0.0102, 0.0144, 0.0012], [0.0017, 0.0012, 0.0025]])
FUND = {"name": "normal", "mean": [0.08, 0.06, 0.035], "covariance": COV, "riskless": 0.02}
LEAN = FUND | {"mean": [0.06, 0.045, 0.02], "riskless": 0.005}
LEAN["covariance"] = COV + np.diag([0, 0, 0.0011])
RETIREE = {"market": LEAN, "periods": 30, "liabilities": 4, "utility": {"kind": "goal"}}
WILD = {"wild": {"assets": ["asset_2", "asset_3"], "min": 0.2, "max": 0.7}}
SAVER = {"market": FUND, "periods": 10, "utility": {"kind": "goal", "goal": 200}}


def raced(strategies=("dynamic",), **keys):
    return sw.compare(strategies=strategies, **{"wealth": 100, "cost": 0, "paths": 2} | keys)


def ceiling(**keys):
    return raced(["cash"], **keys).record["ceiling"]


def planned(strategy="dynamic", **keys):
    plan = sw.plan(strategies={"it": strategy}, **{"wealth": 100, "cost": 0} | keys).plans["it"]
    return plan["objective"], np.array([*plan["weights"].values()][:-1])


def one_asset(mean, std, riskless=0.02):
    return {"name": "normal", "mean": [mean], "covariance": [[std**2]], "riskless": riskless}


@pytest.mark.parametrize(("case", "best"), [(RETIREE, 0.978), (SAVER, 0.597)])
def test_the_reference_ceilings_are_found_and_reached(case, best):
    run = raced(paths=20_000, **case)
    found, chance = run.record["ceiling"], run.metrics["goal_prob"].item()
    assert found["metric"] == "goal_prob" and 0 < found["error"] < 0.001
    assert found["value"] == pytest.approx(best, abs=0.0015)
    assert chance == pytest.approx(best, abs=3 * np.sqrt(best * (1 - best) / 20_000))
    assert run.metrics["below_ceiling"].item() == found["value"] - chance and not run.warnings


@pytest.mark.long
@pytest.mark.parametrize(
    ("case", "cost", "best", "straight"),
    [(RETIREE, 0.002, 0.978, 0.976), (SAVER, 0.005, 0.597, 0.568)],
)
def test_the_reference_cases_on_many_paths(case, cost, best, straight):
    assert raced(paths=300_000, **case).metrics["goal_prob"].item() == pytest.approx(
        best, abs=0.003
    )
    assert raced(paths=300_000, cost=cost, **case).metrics["goal_prob"].item() > straight


def test_weighing_costs_beats_trading_straight_to_the_target():
    both = {"aware": "dynamic", "straight": {"name": "dynamic", "cost_aware": False}}
    run = raced(both, cost=0.005, paths=20_000, **SAVER)
    assert run.record["verdict"]["best_set"] == ["aware"]
    assert 0.57 < run.metrics["goal_prob"]["aware"] < run.record["ceiling"]["value"]


def test_the_ceiling_pays_for_the_first_purchase_alone():
    """All is put into the first asset at first, so its cost is that much less wealth."""
    costly, poorer = ceiling(cost=0.005, **SAVER), ceiling(wealth=100 / 1.005, **SAVER)
    assert costly["value"] == pytest.approx(poorer["value"], abs=2e-5)
    held = ceiling(cost=0.005, wealth=1, holdings={"asset_1": 100 / 1.005}, **SAVER)
    assert held["value"] == pytest.approx(poorer["value"], abs=2e-5)


@pytest.mark.parametrize("aversion", [1, 3, 12])
def test_power_utility_repeats_the_best_single_period(aversion):
    z, chance = np.polynomial.hermite_e.hermegauss(12)

    def sure(share):
        gross, power = 1.02 + share * (0.015 + 0.15 * z), 1 - aversion + 1e-7
        return (chance @ gross**power / chance.sum()) ** (1 / power)

    best = minimize_scalar(lambda x: -sure(x), bounds=(0, 1), options={"xatol": 1e-9})
    keys = {"market": one_asset(0.035, 0.15), "periods": 25}
    keys["utility"] = {"kind": "power", "risk_aversion": aversion}
    value, weights = planned(**keys)
    assert weights[0] == pytest.approx(best.x, abs=0.003)
    assert value == pytest.approx(100 * sure(best.x) ** 25, rel=5e-4)
    found = ceiling(**keys)
    assert found["value"] == pytest.approx(100 * sure(best.x) ** 25, abs=found["error"] + 0.01)


@pytest.mark.parametrize("rows", [1, 3])
def test_mertons_portfolio_with_shorts_and_a_loan(rows):
    mean, cov = np.array([0.08, 0.01, 0.03]), COV
    market = {"name": "normal", "mean": mean / 52, "covariance": cov / 52, "periods_per_year": 52}
    limits = {"min_weight": -3, "max_weight": 4, "min_cash": -3}
    keys = {"constraints": limits, "utility": {"kind": "power", "risk_aversion": 5}}
    _, weights = planned(market=market | {"riskless": 0}, periods=6, rebalance=rows, **keys)
    np.testing.assert_allclose(weights, np.linalg.solve(cov, mean) / 5, atol=0.025)


@pytest.mark.parametrize("goal", [101, 108, 130, 175])
@pytest.mark.parametrize(
    "limits", [{}, {"max_weight": 0.6, "max_cash": 0.3}, {"groups": WILD}], ids=str
)
def test_one_period_against_every_portfolio(goal, limits):
    """The third asset is poor but wild, and so the best for a goal that is far off."""
    mean, cov = np.array([0.08, 0.05, 0.01]), np.diag([0.1, 0.05, 0.25]) ** 2
    mesh = np.array(list(product(np.linspace(0, limits.get("max_weight", 1), 61), repeat=3)))
    cash = 1 - mesh.sum(axis=1)
    mesh = mesh[(cash > -1e-9) & (cash < limits.get("max_cash", 1) + 1e-9)]
    mesh = mesh[np.abs(mesh @ [0, 1, 1] - 0.45) < (0.25 + 1e-9 if "groups" in limits else 1)]
    std = np.sqrt((mesh @ cov * mesh).sum(axis=1)).clip(1e-12)
    best = norm.cdf((1.02 + mesh @ (mean - 0.02) - goal / 100) / std).max()
    keys = {"market": FUND | {"mean": mean, "covariance": cov}, "periods": 1}
    keys |= {"constraints": limits, "utility": {"kind": "goal", "goal": goal}}
    found = ceiling(**keys)
    assert best - found["error"] <= found["value"] <= best + 0.002
    _, weights = planned(**keys)
    reached = (1.02 + weights @ (mean - 0.02) - goal / 100) / max(
        weights @ cov @ weights, 1e-24
    ) ** 0.5
    assert norm.cdf(reached) == pytest.approx(best, abs=0.002)


class Coin(sw.Law):
    shocks = 1

    def moments(self, period, state, horizon):
        return np.full((horizon, 1), 0.07), np.full((horizon, 1, 1), 0.23**2)

    def step(self, period, states, shocks):
        return 0.07 + 0.23 * np.sign(shocks), states


class Tossed:
    def open(self):
        return sw.Simulation(("A",), Coin(), riskless=0.02)


@pytest.mark.parametrize("cost", [0, 0.01])
@pytest.mark.parametrize("kind", ["piecewise", "log"])
def test_against_an_exact_tree(kind, cost):
    due, trades, rules = [10, -5, 20], [], []

    def grow(stock, cash, period):
        if period == 3:
            return [stock + cash]
        trades.append(trade := cp.Variable())
        stock, cash = stock + trade, cash - trade - cost * cp.abs(trade)
        rules.extend([stock >= 0, cash >= 0])
        ways = (grow(stock * x, cash * 1.02 - due[period], period + 1) for x in (1.3, 0.84))
        return [leaf for way in ways for leaf in way]

    final = cp.hstack(grow(0, 100, 0))
    score = cp.log(final) if kind == "log" else cp.minimum(final - 70, 4 * (final - 70))
    best = cp.Problem(cp.Maximize(cp.mean(score)), rules).solve(cp.CLARABEL)
    best = np.exp(best) if kind == "log" else 70 + best
    utility = {"kind": kind} | ({} if kind == "log" else {"goal": 70})
    keys = {"market": Tossed(), "periods": 3, "liabilities": due, "utility": utility, "cost": cost}
    if not cost:
        # The best plan sits on the utility's kinks, so the error falls with the grid's first power.
        for step, error in ((0.002, 0.1), (0.0005, 0.025)):
            fine = {"name": "dynamic", "step": step, "portfolios": round(0.16 / step)}
            value, weights = planned(fine, **keys)
            assert best - error < value < best + 1e-3
        assert weights[0] == pytest.approx(trades[0].value / 100, abs=0.02)
    wealth = raced(["dynamic", "equal_weight"], paths=100, **keys).paths["wealth"].to_numpy()
    ours, ways = wealth.reshape(2, 100, 4)
    ends = ours[np.unique(ways.round(6), axis=0, return_index=True)[1], 3]
    reached = np.exp(np.log(ends).mean())
    reached = reached if kind == "log" else 70 + np.minimum(ends - 70, 4 * (ends - 70)).mean()
    assert len(ends) == 8 and best - 0.25 < reached <= best + 1e-6


@pytest.mark.parametrize(
    "keys",
    [
        {"liabilities": [30, 60, -50, 30, 40], "utility": {"kind": "piecewise", "goal": 20}},
        {"liabilities": [95, 20, -90, 10, 10], "utility": {"kind": "piecewise", "goal": 70}},
        {"liabilities": -10, "utility": {"kind": "goal", "goal": 190}},
        {"liabilities": 15, "utility": {"kind": "power", "risk_aversion": 2}},
        {"liabilities": 22, "utility": {"kind": "power", "risk_aversion": 0.5}},
        {
            "constraints": {"min_cash": -4, "max_weight": 5, "min_weight": -1},
            "cost": {"borrow_spread": 0.01, "short_fee": 0.02, "holding": 0.01},
            "utility": {"kind": "piecewise", "goal": 100, "penalty": 1.2},
        },
        {
            "constraints": {"min_cash": {"first": 0, "last": 0.7}, "max_volatility": 0.1},
            "utility": {"kind": "goal", "goal": 125},
        },
    ],
    ids=str,
)
def test_the_ledger_gives_what_the_program_expects(keys):
    run = raced(market=FUND, periods=5, paths=8000, verdict={"confidence": 0.999}, **keys)
    found, row = run.record["ceiling"], run.metrics.iloc[0]
    expected, _ = planned(market=FUND, periods=5, **keys)
    low, high = (row[f"{found['metric']}_{end}"] for end in ("low", "high"))
    assert low < expected < high and row["breach_rate"] == 0
    assert expected <= found["value"] + found["error"] + (high - low) / 20
    assert found["value"] < high or "min_weight" in keys.get("constraints", ())


def test_a_goal_that_cash_secures_is_never_risked():
    keys = {"market": FUND, "periods": 8, "liabilities": 5, "paths": 500}
    left = 100 * 1.02**8 - 5 * (1.02**8 - 1) / 0.02
    run = raced(utility={"kind": "goal", "goal": left}, cost=0.01, **keys)
    assert run.metrics["goal_prob"].item() == 1 == pytest.approx(run.record["ceiling"]["value"])


@pytest.fixture
def solves(monkeypatch):
    """The number of periods of each program that is solved."""
    found, stages = [], program.stages
    monkeypatch.setattr(program, "_solved", {})
    monkeypatch.setattr(program, "stages", lambda *x: found.append(len(x[0])) or stages(*x))
    return found


def test_it_is_solved_once_for_all_batches(solves):
    keys = SAVER | {"paths": 30, "cost": 0.005}
    whole, parts = raced(**keys), raced(batch=7, **keys)
    assert solves == [10, 10]
    np.testing.assert_allclose(parts.paths["wealth"], whole.paths["wealth"], rtol=1e-12)


@pytest.mark.parametrize(("refresh", "expected"), [(None, [30, 18, 6]), (20, [30, 10])])
def test_on_a_history_it_is_solved_again_on_a_schedule(solves, refresh, expected):
    strategy = {"it": {"name": "dynamic", "refresh": refresh, "portfolios": 8}}
    keys = {"estimator": {"window": 24}, "utility": {"kind": "log"}, "paths": 1}
    run = raced(strategy, market=(1 + made_up_returns(55)).cumprod(), **keys)
    assert solves == expected and "ceiling" not in run.record
    assert run.metrics["certainty_equivalent"].item() == pytest.approx(run.wealth["it"].iloc[-1])


def test_dependent_periods_are_planned_as_independent_and_it_says_so(solves):
    market = {"name": "var", "path": (1 + made_up_returns(80)).cumprod()}
    run = raced(market=market, periods=4, paths=5, utility={"kind": "power"})
    assert solves == [4] and any("not independent" in text for text in run.warnings)


def test_it_keeps_limits_on_trades():
    run = raced(constraints={"max_turnover": 0.2}, paths=20, cost=0.001, **SAVER)
    assert run.metrics["breach_rate"].item() == 0
    assert weights_of(run, "dynamic")["cash"][0] == pytest.approx(0.8, abs=1e-3)


def test_a_plan_has_the_policy_by_year_and_wealth():
    run = sw.plan(strategies=["dynamic"], wealth=100, cost=0, **SAVER)
    policy = run.tables["wealth_policy"]
    last = policy[policy["year"] == 9].set_index("wealth")
    np.testing.assert_allclose(policy.filter(like="weight:").sum(axis=1), 1)
    poor, rich = last[last.index < 185], last[last.index > 200 / 1.02]
    expected = norm.cdf((1.08 - 200 / poor.index) / 0.17)
    np.testing.assert_allclose(poor["goal_prob"], expected, atol=5e-4)
    assert (poor["weight:asset_1"] > 0.999).all() and (rich["goal_prob"] > 1 - 1e-7).all()
    assert not run.warnings


def test_without_a_utility_it_says_what_it_maximises():
    for due, aim in ((0, "power utility"), (4, "paying every liability")):
        run = raced(market=FUND, periods=2, liabilities=due)
        assert any(aim in text for text in run.warnings)


def test_a_ceiling_where_costs_put_the_least_risks_out_of_reach():
    market = FUND | {"mean": [0.05, 0.08, 0.03], "covariance": np.diag([0.11, 0.17, 0]) ** 2}
    limits = {"groups": {"g": {"assets": ["asset_1"], "min": 0.2, "max": 0.5}}}
    keys = {"market": market, "periods": 2, "constraints": limits, "utility": {"kind": "log"}}
    free, costly = (
        ceiling(cost=x, **keys)["value"] for x in (0, {"name": "impact", "volume": 500})
    )
    assert 0.98 * free < costly < 0.998 * free


def test_a_solved_program_serves_only_its_own_problem(solves):
    keys = SAVER | {"periods": 2, "strategy": {"name": "dynamic", "portfolios": 4, "step": 0.05}}
    changes = [
        {"utility": {"kind": "goal", "goal": 150}},
        {"liabilities": 1},
        {"cost": 0.01},
        {"constraints": {"max_weight": 0.5}},
        {"market": FUND | {"riskless": 0.03}},
        {"market": FUND | {"mean": [0.08, 0.06, 0.03]}},
        {"market": FUND | {"covariance": 1.1 * COV}},
    ]
    for change in [{}, *changes, {"wealth": 170}]:
        planned(**keys | change)
    assert len(solves) == 1 + len(changes)


@pytest.mark.parametrize(("std", "goal"), [(5e-4, 147.8), (3e-4, 147.9)])
def test_a_quiet_asset_gets_a_finer_grid(std, goal):
    """Holding it throughout is the best, and its logarithm is as good as normal."""
    chance = norm.cdf(np.log(100 * 1.04**10 / goal) / (std / 1.04 * 10**0.5))
    keys = {"market": one_asset(0.04, std), "periods": 10, "utility": {"goal": goal}}
    found = ceiling(**keys)
    assert found["value"] == pytest.approx(chance, abs=found["error"]) and found["error"] < 0.03
    assert planned(**keys)[0] == pytest.approx(chance, abs=0.02)
    assert "ceiling" not in raced(["cash"], **keys | {"market": one_asset(0.04, 1e-6)}).record


def test_a_plan_counts_the_cost_of_raising_its_liabilities():
    keys = {"market": FUND, "periods": 10, "liabilities": 11, "cost": 0.02, "utility": {"goal": 20}}
    measured = raced(paths=10_000, **keys).metrics["goal_prob"].item()
    assert planned(**keys)[0] == pytest.approx(measured, abs=0.02)


def test_a_plan_gives_no_chance_under_limits_on_trades():
    run = sw.plan(strategies=["dynamic"], constraints={"max_turnover": 0.1}, wealth=100, **SAVER)
    assert run.plans["dynamic"]["details"]["goal_prob"] is None
    assert any("task=compare measures" in text for text in run.warnings)


def test_liabilities_by_node_are_taken_at_their_largest():
    nodes = [["r", None, 1, 1, 1, 0], ["u", "r", 0.5, 1.3, 1, 10], ["d", "r", 0.5, 0.85, 1, 80]]
    tree = pd.DataFrame(nodes, columns=["node", "parent", "probability", "A", "cash", "liability"])
    run = raced(market=None, tree={"name": "file", "path": tree}, utility={"goal": 19}, paths=30)
    assert run.metrics["goal_prob"].item() == 1
    assert any("each period's largest" in text for text in run.warnings)


def test_a_plan_that_ignores_costs_still_counts_those_of_today():
    keys = {"market": FUND, "utility": {"kind": "log"}, "periods": 1}
    blind = {"name": "dynamic", "cost_aware": False}
    assert planned(blind, cost=0.03, **keys)[0] == pytest.approx(planned(**keys)[0] / 1.03, 1e-3)
    longer = sw.plan(strategies=[blind], cost=0.03, **keys | {"periods": 2})
    assert any("leaves out the later costs" in text for text in longer.warnings)


def test_a_plan_is_valued_at_the_portfolio_that_it_holds():
    """Cash would make the goal sure, but selling costs too much for that."""
    keys = {"market": one_asset(0.08, 0.2, 0.0), "periods": 1, "utility": {"goal": 100}}
    run = sw.plan(strategies=["dynamic"], holdings={"asset_1": 100}, cost=0.03, **keys)
    assert run.plans["dynamic"]["objective"] == pytest.approx(norm.cdf(0.08 / 0.2), abs=0.01)


def test_a_plan_counts_the_risk_of_a_halted_asset():
    prices = 100 * (1 + made_up_returns(60)).cumprod()
    prices.iloc[-1, 0] = np.nan
    market = {"name": "history", "path": prices, "max_gap": 2}
    keys = {"holdings": {"A": 90, "cash": 10}, "periods": 1, "utility": {"goal": 99.5}}
    plan = sw.plan(market, ["dynamic"], estimator={"window": 60}, **keys).plans["dynamic"]
    gains = prices.pct_change(fill_method=None) @ [100 * plan["weights"][x] for x in "ABC"]
    assert plan["objective"] == pytest.approx(norm.sf(-0.5, gains.mean(), gains.std()), abs=0.03)
