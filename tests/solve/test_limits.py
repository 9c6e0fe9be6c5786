"""Limits that cannot be met, and weights that would break limits that can."""

import re
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import accountant
import stagewise as sw
from stagewise.discovery.registry import registry
from support import case_file, real_data, weights_of

HALTED, LATE = case_file("halted.csv"), case_file("late_listing_cap.csv")
INVESTED = {"max_cash": 0, "max_weight": 0.4}
SLOW = {"max_cash": 0, "max_turnover": 0.3}
STILL = {"name": "normal", "mean": [0.0] * 3, "covariance": np.zeros((3, 3))}


@pytest.mark.parametrize("cost", [0, 0.002])
@pytest.mark.parametrize("strategy", ["mean_variance", "tree_mean_variance", "affine"])
def test_a_late_listing_breaks_the_limits_least(strategy, cost):
    keys = {"cost": cost, "constraints": INVESTED, "estimator": {"window": 12}, "warmup": 49}
    run = sw.compare(LATE, [strategy], periods=6, tree={"branching": [5]}, **keys)
    weights = weights_of(run, strategy)
    np.testing.assert_allclose(weights[:3], [[0, 0.4, 0.4, 0.2]] * 3, atol=1e-5)
    assert weights[3:]["cash"].max() < 1e-5 and weights.max(axis=None) < 0.4 + 1e-5
    assert run.metrics["breach_rate"].item() == 0.5
    assert any("only 2 of the 3 assets are listed" in text for text in run.warnings)


def test_hold_keeps_the_holdings_and_stop_names_the_limits():
    keys = {"constraints": INVESTED, "holdings": {"BOLT": 3, "cash": 1}, "periods": 3}
    run = sw.compare(LATE, ["mean_variance"], on_infeasible="hold", **keys)
    assert run.metrics[["turnover", "breach_rate"]].to_numpy().tolist() == [[0, 1]]
    with pytest.raises(sw.Infeasible, match="max_weight and constraints.max_cash, since only 2"):
        sw.compare(LATE, ["mean_variance"], on_infeasible="stop", **keys)


def test_hold_pays_from_cash_and_then_from_all_alike():
    keys = {"holdings": {"asset_1": 60, "asset_2": 20, "cash": 20}, "liabilities": [10, 30, 0]}
    limits = {"max_weight": 0.3, "max_turnover": 0.01}
    run = sw.compare(
        STILL, ["nominal"], constraints=limits, on_infeasible="hold", periods=3, paths=1, **keys
    )
    expected = [[0.6, 0.2, 0, 0.2], [6 / 9, 2 / 9, 0, 1 / 9], [0.75, 0.25, 0, 0]]
    np.testing.assert_allclose(weights_of(run, "nominal"), expected, atol=1e-12)


@pytest.mark.parametrize("strategy", ["mean_variance", "robust_cumulative", "affine", "alm"])
def test_a_limit_on_trades_paces_the_way_into_the_other_limits(strategy):
    keys = {"paths": 1, "periods": 5, "tree": {"branching": [2, 2]}}
    run = sw.compare(STILL, [strategy], constraints=SLOW, **keys)
    cash = weights_of(run, strategy)["cash"]
    assert cash.tolist() == pytest.approx([0.7, 0.4, 0.1, 0, 0], abs=1e-5)
    assert run.metrics["breach_rate"].item() == 0.6


def test_under_widened_limits_the_strategy_still_chooses():
    run = sw.compare("normal", ["nominal"], constraints=SLOW, paths=1, periods=1)
    assert weights_of(run, "nominal").iloc[0].tolist() == pytest.approx([0, 0, 0.3, 0.7], abs=1e-5)


def test_one_path_does_not_abort_the_others():
    keys = {"liabilities": 0.2, "paths": 30, "cost": 0.002}
    run = sw.compare("normal", ["mean_variance"], constraints={"max_turnover": 0.5}, **keys)
    assert 0 < run.metrics["breach_rate"].item() < 0.3
    (line,) = run.warnings
    live = (run.paths.query("period < 5")["wealth"] > 0).sum()
    assert f"[{round(run.metrics['breach_rate'].item() * live)} times]" in line
    assert "max_turnover, since a liability is due" in line


def test_full_investment_gives_way_to_a_limit_on_trades():
    keys = {"constraints": {"max_turnover": 0.3}, "tree": {"branching": [4, 2]}, "periods": 2}
    run = sw.compare("normal", ["tree_mean_variance"], paths=1, **keys)
    assert weights_of(run, "tree_mean_variance")["cash"][0] == pytest.approx(0.7, abs=1e-5)
    assert any("could not be fully invested" in text for text in run.warnings)
    with pytest.raises(sw.SolveError, match="max_turnover.*fully_invested=false"):
        sw.plan("normal", ["tree_mean_variance"], **keys)


def group(low, high):
    return {"g": {"assets": ["HALT", "ACME"], "min": low, "max": high}}


@pytest.mark.parametrize(
    ("strategy", "cost"),
    [
        *((name, 0.002) for name in ("mean_variance", "affine", "tree_downside")),
        ("mean_variance", {"name": "fixed", "fee": 0.1}),
        ("affine", {"name": "impact", "volume": 10}),
    ],
)
@pytest.mark.parametrize(
    ("limits", "named"),
    [
        ({"min_weight": 0.1, "max_turnover": 1.0}, "constraints.min_weight, since HALT is halted"),
        ({"groups": group(0, 0.5), "max_cash": 0.5}, "constraints.groups, since HALT"),
        ({"max_cash": 0, "max_weight": {"ACME": 0.05, "BOLT": 0.05}}, "max_weight and .*max_cash,"),
        ({"min_weight": {"ACME": 0.15}, "max_trade": 0.01}, "min_weight and .*max_trade, "),
    ],
)
def test_a_plan_names_the_conflict_and_a_remedy_that_works(strategy, cost, limits, named):
    keys = {"holdings": {"HALT": 82, "ACME": 9, "BOLT": 9}, "cost": cost, "periods": 1}
    with pytest.raises(sw.Infeasible, match=f"no plan meets .*{named}") as caught:
        sw.plan(HALTED, [strategy], constraints=limits, **keys)
    eased = pd.json_normalize(limits).iloc[0].to_dict()
    eased |= {
        k: float(v) for k, v in re.findall(r"constraints.([\w.]+)=([\d.]*\d)", str(caught.value))
    }
    nested = {}
    for key, value in eased.items():
        *above, last = key.split(".")
        place = nested
        for name in above:
            place = place.setdefault(name, {})
        place[last] = value
    plan = sw.plan(HALTED, [strategy], constraints=nested, **keys)
    paid = plan.plans[strategy]["cost"]
    assert plan.weights.iloc[0]["HALT"] == pytest.approx(82 / (100 - paid))
    assert not any("breaks" in text for text in plan.warnings)


def test_a_plan_from_cash_names_both_limits():
    with pytest.raises(sw.SolveError, match="max_cash and constraints.max_turnover") as caught:
        sw.plan("normal", ["affine"], constraints=SLOW)
    assert isinstance(caught.value, sw.InputError) and caught.value.infeasible


def test_a_plan_names_a_conflict_that_lies_in_a_later_period():
    keys = {"constraints": {"max_cash": 0, "max_turnover": 0.1}, "holdings": {"asset_1": 1}}
    with pytest.raises(sw.Infeasible, match="max_turnover in its later periods"):
        sw.plan("normal", ["alm"], liabilities=[0.3, 0], periods=2, **keys)


def test_a_halted_asset_over_its_own_cap_does_not_stop_a_plan():
    keys = {"holdings": {"HALT": 50, "cash": 50}, "constraints": {"max_weight": 0.2}}
    plan = sw.plan(HALTED, ["nominal"], **keys)
    assert plan.weights.iloc[0].tolist() == pytest.approx([0.5, 0.2, 0.2, 0.1], abs=1e-5)
    assert any("No portfolio met constraints.max_weight" in text for text in plan.warnings)


@pytest.mark.parametrize(
    "limits", [{"max_weight": 0.55}, {"groups": {"g": {"assets": ["HALT"], "max": 0.55}}}]
)
@pytest.mark.parametrize("strategy", ["mean_variance", "nominal", "tree_downside"])
def test_a_halted_asset_over_a_cap_does_not_freeze_the_other_trades(strategy, limits):
    prices = pd.read_csv(HALTED["path"], index_col=0, parse_dates=True)
    prices["BOLT"] *= 1.03 ** np.arange(len(prices))
    keys = {"holdings": {"HALT": 60, "cash": 40}, "cost": 0.004, "periods": 1}
    later = pd.concat([prices, prices[-1:].fillna(100).shift(freq="ME")])
    free, capped = (
        sw.compare(later, [strategy], warmup=len(prices) - 1, constraints=c, **keys)
        for c in ({}, limits)
    )
    assert weights_of(free, strategy)["BOLT"].item() > 0.3
    np.testing.assert_allclose(weights_of(capped, strategy), weights_of(free, strategy), atol=1e-5)
    assert capped.metrics["breach_rate"].item() == 1


def test_a_model_whose_own_cap_rules_out_a_halted_holding_plans_without_it():
    class Capped:
        def decide(self, now):
            return sw.optimise(now, self.model)

        def model(self, book):
            held = book.trade().holdings
            book.require(held <= 0.3)
            return cp.Maximize(cp.sum(held))

    plan = sw.plan(HALTED, [Capped()], holdings={"HALT": 40, "cash": 60})
    assert plan.weights.iloc[0].tolist() == pytest.approx([0.4, 0.18, 0.18, 0.24])
    assert any("planned without them" in text for text in plan.warnings)


def test_a_portfolio_that_is_all_halted_is_named():
    with pytest.raises(sw.InputError, match="All that is held is halted"):
        sw.plan(HALTED, ["cash"], holdings={"HALT": 1})


def test_a_group_limit_counts_a_halted_holding():
    keys = {"holdings": {"HALT": 30, "cash": 70}, "constraints": {"groups": group(0, 0.45)}}
    weights = sw.plan(HALTED, ["nominal"], periods=1, **keys).weights.iloc[0]
    assert weights.tolist() == pytest.approx([0.3, 0.15, 0.55, 0], abs=1e-6)


def test_a_rule_is_shown_limits_that_count_a_halted_holding():
    class Capped:
        def decide(self, now):
            return [now.constraints.group_max[0], now.constraints.max_weight[1]]

    limits = {"groups": group(0, 0.45), "max_weight": 0.35}
    plan = sw.plan(HALTED, [Capped()], holdings={"HALT": 30, "cash": 70}, constraints=limits)
    assert plan.weights.iloc[0].tolist() == pytest.approx([0.3, 0.15, 0.35, 0.2])


@dataclass
class Rounded:
    """Spoils its own optimum."""

    def decide(self, now):
        found = sw.optimise(now, self.model, mean=now.forecast.mean[0])
        return found.weights.round()

    def model(self, book, mean):
        return cp.Maximize(mean @ book.trade().holdings)


def test_weights_that_would_break_the_limits_become_the_nearest_allowed():
    run = sw.compare("normal", [Rounded()], constraints={"max_weight": 0.6, "max_cash": 0}, paths=2)
    np.testing.assert_allclose(weights_of(run, "Rounded"), [[0.2, 0.2, 0.6, 0]] * 5, atol=1e-6)
    assert run.metrics["breach_rate"].item() == 0
    assert "nearest allowed were traded. [10 times]" in run.warnings[0]


def test_a_path_on_which_a_models_own_conditions_fail_stands_still():
    class Floored:
        def decide(self, now):
            return sw.optimise(now, self.model)

        def model(self, book):
            held = book.trade().holdings
            book.require(held[2] >= book.money(0.95))
            return cp.Maximize(held[2] - 2 * cp.abs(held[2] - book.money(0.95)))

    run = sw.compare("normal", [Floored()], paths=40, periods=2)
    poor = (run.paths.query("period == 1")["wealth"] < 0.95).sum()
    assert poor > 3 and "own conditions" in run.warnings[0] and f"[{poor} times]" in run.warnings[0]
    with pytest.raises(sw.SolveError, match="period 1"):
        sw.compare("normal", [Floored()], paths=40, periods=2, on_infeasible="stop")
    with pytest.raises(sw.SolveError, match="period 0"):
        sw.compare("normal", [Floored()], paths=40, wealth=0.9)


def test_limits_that_could_never_be_met_are_refused_and_idle_ones_warned_of():
    with pytest.raises(sw.InputError, match="max_weight cannot be met"):
        sw.compare("normal", ["cash"], constraints={"max_weight": 0.3, "max_cash": 0})
    (line,) = sw.plan("normal", ["cash"], constraints={"max_weight": 1.3}).warnings
    assert "constraints.max_weight" in line and "20% is 0.2" in line


@pytest.mark.slow
def test_every_strategy_runs_on_gapped_industries_and_a_separate_ledger_agrees():
    check_industries(rows=69)


@pytest.mark.long
def test_every_strategy_runs_to_the_end_of_the_gapped_industries():
    check_industries(rows=None)


def check_industries(rows):
    returns = pd.read_csv(real_data("us_industries_monthly_returns.csv"), index_col=0)[:rows]
    prices = (1 + returns.drop(columns="RF")).cumprod()
    prices.iloc[:3, 4] = np.nan
    blanks = [(30, 1), (61, 2), (62, 2), (62, 7), (65, 0), (200, 5), (201, 5), (500, 3), (700, 9)]
    for row, column in (blank for blank in blanks if blank[0] < len(prices)):
        prices.iloc[row, column] = np.nan
    limits, names = {"max_weight": 0.2, "max_cash": 0}, list(registry().classes["strategy"])
    keys = {"liabilities": -0.05, "constraints": limits, "cost": 0.002, "n_jobs": 1 + (not rows)}
    fields = {
        "fitted": {"model": "skfolio.optimization.InverseVolatility"},
        "follow": {"path": prices[50:51] * 0 + 1 / 12},
    }
    run = sw.compare(prices, {name: fields.get(name, {}) for name in names}, **keys)
    for name in names:
        curve, days = accountant.replay(prices[60:], weights_of(run, name), 1, -0.05, 0.002, 0.002)
        np.testing.assert_allclose(run.paths.query("strategy == @name")["wealth"], curve, rtol=1e-9)
        excess = [accountant.breaches(limits, prices.columns, d.before, d.after) for d in days]
        broken = np.array([np.hstack(parts).max() > 1e-5 for parts in excess])
        assert run.metrics["breach_rate"][name] == pytest.approx(broken.mean())
        if name not in ("cash", "fixed_mix", "buy_and_hold", "glide_path"):
            assert all(day.before[~day.priced].max() > 0.2 for day in np.array(days)[broken])


def test_a_breach_does_not_force_the_purchase_of_what_is_dear_to_trade():
    market = {"name": "normal", "mean": [0.2, 0.02, 0.02], "covariance": 0.01 * np.eye(3)}
    keys = {"constraints": {"max_cash": 0, "max_turnover": 0.3}, "paths": 1, "periods": 1}
    keys |= {"holdings": {"asset_1": 40, "cash": 60}, "cost": {"rate": [0.001, 0.02, 0.02]}}
    run = sw.compare(market, ["mean_variance"], **keys)
    assert weights_of(run, "mean_variance")["asset_1"].item() == pytest.approx(0.7, abs=0.02)
