"""What is planned is what the ledger will hold: with halted assets, and without wash trades."""

from dataclasses import dataclass, field
from itertools import combinations, product

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

import stagewise as sw
from support import COVARIANCE, case_file, made_up_returns, weights_of

MEAN = np.array([0.08, 0.09, 0.12])
HALTED = case_file("halted.csv")


def wary(aversion):
    return [{"name": "mean_variance", "risk_aversion": aversion}]


def test_a_model_does_not_burn_wealth_to_hold_cash():
    plan = sw.plan("normal", wary(100), cost=0.01, constraints={"max_cash": 0})
    assert plan.weights.iloc[0].tolist() == pytest.approx([0, 0.538, 0.462, 0], abs=1e-3)


@pytest.mark.parametrize("seed", range(12))
def test_the_plan_without_wash_trades_is_the_best_of_all_sides(seed):
    aversion = [33, 100, 400][seed % 3]  # at 33 it would burn only a little
    held = np.random.default_rng(seed).dirichlet([0.5, 4, 4])
    found = []
    for sides in product([1, -1], repeat=3):
        x = cp.Variable(3, nonneg=True)
        cost = 0.02 * np.array(sides) @ (x - held)
        gain = MEAN @ x - cost - aversion * cp.quad_form(x, COVARIANCE)
        rules = [cp.multiply(sides, x - held) >= 0, cp.sum(x) + cost == 1]
        found.append(cp.Problem(cp.Maximize(gain), rules).solve(cp.CLARABEL))
    holdings = {f"asset_{i + 1}": x for i, x in enumerate(held)}
    plan = sw.plan(
        "normal", wary(aversion), cost=0.02, constraints={"max_cash": 0}, holdings=holdings
    )
    assert plan.plans["mean_variance"]["objective"] == pytest.approx(max(found), abs=1e-6)


def test_a_curved_cost_is_not_overpaid():
    def cost(x):
        return 0.1 * (np.abs(x) ** 1.5).sum()

    best = minimize(
        lambda x: 100 * x @ COVARIANCE @ x - MEAN @ x + cost(x),
        np.full(3, 0.3),
        bounds=[(0, 1)] * 3,
        constraints={"type": "eq", "fun": lambda x: x.sum() + cost(x) - 1},
        tol=1e-13,
    )
    impact = {"name": "impact", "volatility": 0.1, "volume": 1}
    plan = sw.plan("normal", wary(100), cost=impact, constraints={"max_cash": 0})
    assert plan.plans["mean_variance"]["objective"] == pytest.approx(-best.fun, abs=1e-5)
    assert plan.weights.iloc[0, :3].tolist() == pytest.approx(best.x / best.x.sum(), abs=1e-3)


@pytest.mark.parametrize(
    "strategy",
    [
        {"name": "alm", "goal": 100, "penalty": 50},
        {"name": "tree_downside", "target": 100, "penalty": 50},
        {"name": "affine", "target": 1.0},
    ],
)
def test_a_halted_asset_counts_toward_the_goal(strategy):
    tree = {"name": "moment_match", "branching": [30]}
    plan = sw.plan(
        HALTED, {"it": strategy}, holdings={"HALT": 50, "cash": 50}, periods=1, tree=tree
    )
    assert plan.weights.loc["it", "HALT"] == pytest.approx(0.5)
    assert plan.weights.loc["it", "cash"] > 0.48
    assert plan.plans["it"]["details"]["expected_wealth"] == pytest.approx(100, abs=0.1)


class Known:
    window = 2

    def estimate(self, past):
        names = [*"ABC"]
        return sw.Gaussian(pd.Series(MEAN, names), pd.DataFrame(COVARIANCE, names, names))


def with_last_blank():
    prices = 100 * (1 + made_up_returns(6)).cumprod()
    prices.iloc[-1, 0] = np.nan
    return prices


@dataclass
class Markowitz:
    """Knows nothing of halts, and counts its calls."""

    calls: list = field(default_factory=list)

    def decide(self, now):
        self.calls.append(now.period)
        found = sw.optimise(now, self.model, mean=now.forecast.mean[0], cov=now.forecast.cov[0])
        return sw.Decision(found.weights, found.objective, {"calls": len(self.calls)})

    def model(self, book, mean, cov):
        trade = book.trade()
        return cp.Maximize(
            mean @ trade.holdings - trade.cost - 3 * book.variance(trade.holdings, cov)
        )


def test_a_third_partys_model_carries_the_risk_of_a_halted_asset():
    x = cp.Variable(3, nonneg=True)
    cost = 0.01 * cp.sum(x[1:])
    gain = MEAN @ x - cost - 3 * cp.quad_form(x, COVARIANCE)
    best = cp.Problem(cp.Maximize(gain), [x[0] == 0.4, cp.sum(x) + cost <= 1]).solve()
    keys = {"holdings": {"A": 40, "cash": 60}, "estimator": Known(), "cost": 0.01}
    plan = sw.plan(with_last_blank(), [Markowitz()], **keys)
    assert plan.weights.iloc[0, :3].tolist() == pytest.approx(x.value / (1 - cost.value), abs=1e-5)
    assert plan.plans["Markowitz"]["objective"] == pytest.approx(best)
    assert plan.plans["Markowitz"]["details"] == {"calls": 1}


def test_a_frontier_counts_a_halted_asset():
    keys = {"holdings": {"A": 40, "cash": 60}, "estimator": Known(), "frontier": {"values": [1e4]}}
    points = sw.frontier(with_last_blank(), ["mean_variance", "cash"], **keys).points
    np.testing.assert_allclose(points[["expected_wealth", "risk"]], [[103.2, 6]] * 2, rtol=1e-5)


@pytest.mark.parametrize("optimises", [False, True])
def test_a_rule_sees_what_it_can_trade_and_an_optimiser_everything(optimises):
    seen = []

    class Spy:
        def decide(self, now):
            seen.append((now.assets, now.wealth.item(), now.frozen, now.halted))
            return now.weights

    Spy.optimises = optimises
    sw.plan(with_last_blank(), [Spy()], holdings={"A": 40, "cash": 60})
    whole, part = (("A", "B", "C"), 100, 0, ("A",)), (("B", "C"), 60, 40, ("A",))
    assert seen == [whole if optimises else part]


def test_a_holding_with_too_little_history_stays_in_the_plan():
    prices = 100 * (1 + made_up_returns(30)).cumprod()
    prices.iloc[:-1, 0] = np.nan
    keys = {"holdings": {"A": 70, "cash": 30}, "constraints": {"max_cash": 0.1}, "periods": 1}
    plan = sw.plan(prices, ["tree_cvar"], **keys)
    assert plan.weights.iloc[0]["A"] == pytest.approx(0.7)
    assert plan.plans["tree_cvar"]["details"]["expected_wealth"] == pytest.approx(100, abs=3)
    assert any("average of the others" in text for text in plan.warnings)


@dataclass
class Modelled:
    model: object
    data: dict = field(default_factory=dict)

    def decide(self, now):
        return sw.optimise(now, self.model, mean=now.forecast.mean[0], **self.data)


@pytest.mark.parametrize("seed", range(6))
def test_an_integer_model_on_daily_returns_reaches_its_optimum(seed):
    rng = np.random.default_rng(seed)
    mean, caps = rng.normal(4e-4, 1e-4, 12), rng.uniform(0.15, 0.5, 12)

    def three(book, mean):
        trade, chosen = book.trade(), cp.Variable(12, boolean=True)
        book.require(trade.holdings <= cp.multiply(caps, chosen), cp.sum(chosen) <= 3)
        return cp.Maximize((1 + mean) @ trade.holdings + trade.cash)

    def gain(picked):
        order = sorted(picked, key=lambda i: -mean[i])
        return np.diff(np.minimum(np.cumsum(caps[order]), 1), prepend=0) @ mean[order]

    market = {"name": "normal", "mean": mean, "covariance": 1e-4 * np.eye(12)}
    found = sw.plan(market, [Modelled(three)]).weights.iloc[0, :12] @ mean
    assert found == pytest.approx(max(map(gain, combinations(range(12), 3))), rel=1e-6)


def test_an_integer_model_with_squares_names_the_solver_that_it_needs(monkeypatch):
    monkeypatch.setattr("stagewise.solve.integer.has_scip", lambda: False)

    def squares(book, mean):
        held = book.trade().holdings
        book.require(held <= cp.Variable(3, boolean=True))
        return cp.Maximize(mean @ held - cp.sum_squares(held))

    with pytest.raises(sw.SolveError, match=r"stagewise\[scip\]"):
        sw.plan(None, [Modelled(squares)])


def test_a_models_own_parameter_is_read_at_each_decision():
    class Own:
        def __init__(self):
            self.cap = cp.Parameter(nonneg=True)

        def decide(self, now):
            self.cap.value = 0.5 + now.period / 10
            return sw.optimise(now, self.model)

        def model(self, book):
            held = book.trade().holdings
            book.require(held <= self.cap * self.cap)
            return cp.Maximize(held[0] - cp.sum(held[1:]))

    run = sw.compare(None, [Own()], paths=2, periods=3)
    assert weights_of(run, "Own")["asset_1"].tolist() == pytest.approx([0.25, 0.36, 0.49])


def test_a_parameter_without_a_value_is_named():
    def unset(book, mean):
        return cp.Maximize(cp.Parameter(name="tilt") * book.trade().holdings[0])

    with pytest.raises(sw.InputError, match="parameter 'tilt' has no value"):
        sw.plan(None, [Modelled(unset)])


@pytest.mark.parametrize("as_data", [False, True])
@pytest.mark.parametrize("limit", [np.inf, 1e30])
def test_an_infinite_limit_in_a_cone_model_is_no_limit(limit, as_data):
    def model(book, mean, most=None, limited=True):
        held = book.trade().holdings
        most = limit if most is None else most
        if limited:
            book.require(cp.sum(held) <= most, held[0] - held[1] >= -most, cp.norm(held) <= most)
        return cp.Maximize(mean @ held - 0.15 * cp.norm(held))

    strategies = {
        "free": Modelled(model, {"limited": False}),
        "limited": Modelled(model, {"most": limit} if as_data else {}),
    }
    run = sw.compare(
        {"name": "history", "path": made_up_returns(12) + 0.1, "kind": "returns"},
        strategies,
        warmup=8,
    )
    np.testing.assert_allclose(weights_of(run, "limited"), weights_of(run, "free"), atol=1e-3)
    assert weights_of(run, "free")["A"].min() > 0.1
    assert "solver failed" not in str(run.record["warnings"])
