"""Shorts and loans in the ledger: fees, ruin, gaps and delistings."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import accountant
import stagewise as sw
from support import made_up_returns, weights_of

LOOSE = {"min_weight": -3, "max_weight": 3, "min_cash": -3, "max_cash": 5}


def prices_of(**columns):
    frame = pd.DataFrame(columns, dtype=float)
    return frame.set_axis(pd.date_range("2001-12-31", periods=len(frame), freq="YE"))


def held(prices, weights, again=False, market=(), **keys):
    """Buys `weights` with 100, and then holds on or restores them."""

    def rule(now):
        return weights if again or now.period == 0 else None

    market = {"name": "history", "path": prices, "kind": "prices", "riskless": 0} | dict(market)
    keys = {"constraints": LOOSE, "cost": 0, "warmup": 0, "wealth": 100} | keys
    return sw.compare(market, {"it": rule}, **keys)


def wealth_of(run):
    return run.paths["wealth"].tolist()


def test_fees_by_hand():
    prices = prices_of(A=[10, 11, 11], B=[10, 12, 9])
    cost = {"short_fee": {"B": 0.05}, "borrow_spread": 0.01, "holding": 0.02}
    run = held(prices, [2.0, -0.5], market={"riskless": 0.03}, cost=cost)
    long, cash = 200 * 1.1 * 0.98, -50 * 1.04 - 50 * 0.05
    last = long * 0.98 - 45 + cash * 1.04 - 60 * 0.05
    assert wealth_of(run) == pytest.approx([100, long - 60 + cash, last], rel=1e-12)
    fees = 220 * 0.02 + 0.5 + 2.5 + long * 0.02 - cash * 0.01 + 3
    assert run.metrics["cost_paid"].item() == pytest.approx(fees)


@pytest.mark.parametrize("timing", [{}, {"rebalance": "quarterly"}, {"delay": 2}], ids=str)
def test_a_long_short_backtest_matches_a_ledger_written_apart(timing):
    prices = 40 * (1 + made_up_returns(60, 5, seed=3)).cumprod()
    fees = np.array([0.01, 0.2, 0.03, 0, 0.05])
    cost = {"buy": 0.003, "sell": 0.001, "short_fee": fees.tolist(), "borrow_spread": 0.015}
    run = sw.compare(
        {"name": "history", "path": prices, "riskless": 0.02},
        {"it": {"name": "mean_variance", "risk_aversion": 1.5}},
        constraints={"min_weight": -0.6, "min_cash": -0.5, "max_leverage": 2.5},
        cost=cost,
        estimator={"window": 12},
        wealth=100,
        liabilities=0.5,
        **timing,
    )
    weights = weights_of(run, "it")
    assert (weights.min() < -0.3).sum() >= 4 and weights["cash"].min() < -0.3
    month = {"riskless": 1.02, "short_fee": 1 + fees, "spread": 1.015}
    rates = {name: year ** (1 / 12) - 1 for name, year in month.items()}
    curve, days = accountant.replay(prices[12:], weights, 100, 0.5, 0.003, 0.001, **rates)
    np.testing.assert_allclose(wealth_of(run), curve, rtol=1e-9)
    assert run.trades["cost"].sum() == pytest.approx(sum(day.cost for day in days))


@pytest.mark.parametrize(("fee", "spread"), [(0, 0), (0.02, 0.01), (0.2, 0.2)])
def test_an_optimiser_weighs_the_fees_that_the_ledger_charges(fee, spread):
    """Uncorrelated assets, so each weight is its net excess return over twice its variance."""
    market = {"name": "normal", "mean": [0.14, -0.02], "covariance": np.eye(2) * 0.02}
    run = sw.plan(
        market | {"riskless": 0.03},
        ["mean_variance"],
        cost={"short_fee": fee, "borrow_spread": spread},
        constraints=LOOSE,
    )
    gain = np.array([0.11 - spread, -0.05 - spread + fee]) / 0.04
    expected = [1.0, 0.0] if fee == 0.2 else gain
    found = run.plans["mean_variance"]["weights"]
    assert [found.get(f"asset_{i}", 0) for i in (1, 2)] == pytest.approx(expected, abs=2e-3)


def test_a_ruined_path_is_closed_out_and_stays_so():
    prices = prices_of(A=[10, 15, 25, 2, 2])
    run = held(prices, [-1.0], cost=0.01)
    start = 100 / 1.01
    assert wealth_of(run) == pytest.approx([100, start / 2, 0, 0, 0])
    assert run.metrics["unpaid_mean"].item() == pytest.approx(start * (2.5 * 1.01 - 2))
    assert run.trades["side"].tolist() == ["sell", "buy"]
    assert any("closed out" in text for text in run.warnings)


def test_ruin_between_decisions_is_not_undone_by_a_recovery():
    run = held(prices_of(A=[10, 4, 20, 20, 20]), [2.0], again=True, rebalance=4)
    assert wealth_of(run) == [100, 0, 0, 0, 0]


def test_ruin_is_counted_path_by_path():
    """Three times levered is ruined by a loss of a third."""

    class Ruined:
        def measure(self, outcome):
            return {"share": outcome.ruined.mean(), "empty": (outcome.wealth[:, 1] == 0).mean()}

    market = {"name": "normal", "mean": [-1 / 3 + 0.1], "covariance": [[0.01]], "riskless": 0}
    keys = {"constraints": LOOSE, "cost": 0, "periods": 1, "paths": 4000, "metrics": [Ruined()]}
    figures = sw.compare(market, {"it": lambda now: [3.0]}, **keys).metrics.iloc[0]
    assert figures["share"] == figures["empty"] == pytest.approx(0.1587, abs=0.015)


@pytest.mark.parametrize("haircut", [0, 0.6, 1])
def test_a_haircut_is_no_windfall_to_a_short(haircut):
    prices = prices_of(A=[10, 8, *[np.nan] * 3], B=[10, 10, 10, 10, 10])
    market = {"max_gap": 1, "haircut": haircut}
    run = held(prices, [-0.5, 0.0], market=market, cost={"buy": 0.01})
    assert wealth_of(run)[-1] == pytest.approx(150 - 40 * 1.01)
    assert any("haircut does not apply" in text for text in run.warnings)


def test_a_halted_short_pays_its_fee_and_then_the_whole_move():
    prices = prices_of(A=[10, np.nan, np.nan, 14], B=[10, 10, 10, 10])
    run = held(prices, [-0.5, 0.0], cost={"short_fee": 0.1})
    assert wealth_of(run) == pytest.approx([100, 95, 90, 65])


def test_the_trade_list_says_what_is_sold_short_and_what_is_covered():
    prices, targets = prices_of(A=[10] * 5, B=[10] * 5), [0.3, -0.2, -0.1, 0.4]
    market = {"name": "history", "path": prices, "kind": "prices", "riskless": 0}
    keys = {"constraints": LOOSE, "cost": 0, "warmup": 0, "wealth": 100}
    trades = sw.compare(market, {"it": lambda now: [targets[now.period], 0]}, **keys).trades
    assert trades["side"].tolist() == ["buy", "sell", "buy", "buy"]
    assert trades["short"].abs().tolist() == pytest.approx([0, 20, 10, 10])


@pytest.mark.parametrize(
    ("limits", "key"),
    [({"min_weight": None}, "min_weight"), ({"min_cash": None}, "min_cash")],
)
def test_leverage_without_bound_names_the_key_and_the_remedy_works(limits, key):
    with pytest.raises(sw.InputError, match=f"constraints.{key} .* constraints.max_leverage"):
        sw.plan("normal", ["mean_variance"], constraints=limits)
    run = sw.plan("normal", ["mean_variance"], constraints=limits | {"max_leverage": 1.1})
    weights = run.plans["mean_variance"]["weights"]
    assert sum(abs(x) for name, x in weights.items() if name != "cash") <= 1.1 + 1e-6


@pytest.mark.parametrize(("weights", "key"), [([-0.1, 0.5], "min_weight"), ([1, 0.5], "min_cash")])
def test_a_rule_cannot_short_or_borrow_by_default(weights, key):
    with pytest.raises(sw.InputError, match=f"constraints.{key}"):
        held(prices_of(A=[10, 11], B=[10, 9]), weights, constraints={})


def test_what_looks_like_a_percentage_is_pointed_out():
    limits = {"min_weight": -30, "max_volatility": 10}
    run = sw.plan("normal", ["mean_variance"], constraints=limits, cost={"short_fee": 3})
    assert any("max_volatility comes to 1,000%" in text for text in run.warnings)
    said = " ".join(run.record["understood"])
    assert "min_weight comes to 3,000%" in said and "short_fee comes to 300%" in said


def test_money_that_comes_in_after_ruin_pays_the_debt_first():
    run = held(prices_of(A=[10, 25, 25, 25, 25]), [-1.0], liabilities=[0, -30, -30, 0])
    assert wealth_of(run) == pytest.approx([100, 0, 0, 10, 10])


def test_a_model_cannot_burn_wealth_on_fees_that_are_not_due():
    """It wants to end with 0.9, which it can only do by holding the asset that falls."""

    def model(book, gross):
        trade = book.trade()
        book.report(carry=trade.carry, holdings=trade.holdings)
        miss = gross @ trade.holdings + trade.cash - 0.9
        return cp.Minimize(cp.square(miss) + 1e-3 * cp.sum_squares(trade.holdings))

    def strategy(now):
        found.append(sw.optimise(now, model, gross=1 + now.forecast.mean[0]))
        return found[-1]

    found, market = [], {"name": "normal", "mean": [-0.2], "covariance": [[0.0]], "riskless": 0}
    sw.plan(market, {"it": strategy}, constraints=LOOSE, cost={"short_fee": 0.1})
    values = found[0].values
    assert values["carry"].item() == pytest.approx(
        0.1 * max(-values["holdings"].item(), 0), abs=1e-7
    )
    assert values["holdings"].item() == pytest.approx(0.02 / 0.041, abs=1e-5)


@pytest.mark.parametrize(("weights", "due"), [([1.5, 0], 0), ([2, -0.5], 0), ([1, 0], 15)])
def test_a_haircut_that_takes_everything_counts_as_the_same_fall_in_price_would(weights, due):
    gone, fallen = (
        prices_of(A=[10, 11, 11, *rest], B=[10] * 6) for rest in ([np.nan] * 3, [1] * 3)
    )
    keys = {"liabilities": [0, 0, due, 0, 0]}
    run = held(gone, weights, market={"max_gap": 0, "haircut": 10 / 11}, **keys)
    control = held(fallen, weights, **keys)
    names = ["mean", "sharpe", "max_drawdown", "ruin_prob", "unpaid_mean"]
    pd.testing.assert_frame_equal(run.metrics[names], control.metrics[names])
    assert wealth_of(run) == pytest.approx(wealth_of(control))
    assert run.metrics["max_drawdown"].item() > 0.9


def test_each_period_of_a_plan_carries_a_short_for_its_own_rows():
    def model(book):
        trades = [book.trade(), book.trade(), book.trade()]
        book.require(*(trade.holdings == [-0.1, 0.5, 0.5] for trade in trades))
        book.report(carry=cp.hstack([trade.carry for trade in trades]))
        return cp.Minimize(sum(trade.carry for trade in trades))

    def strategy(now):
        solution = sw.optimise(now, model)
        return sw.Decision(solution.weights, details={"carry": solution.values["carry"][0]})

    market = {"name": "normal", "mean": [0.01] * 3, "covariance": np.eye(3) / 1e3}
    keys = {"cost": {"rate": 0, "short_fee": 0.02}, "constraints": {"min_weight": -0.5}}
    plan = sw.plan(market, [strategy], periods=4, rebalance=3, **keys).plans["strategy"]
    # The run's last period has one row, and one past its end the usual three.
    np.testing.assert_allclose(plan["details"]["carry"], [0.006, 0.002, 0.006], atol=1e-8)
