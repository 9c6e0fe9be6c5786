from dataclasses import dataclass

import numpy as np
import pandas as pd
import psutil
import pytest

import stagewise as sw
from stagewise.model import memory
from support import COVARIANCE, THREE_STOCKS, made_up_returns

STRATEGIES = ["mean_variance", "robust_bands", "equal_weight"]


@dataclass
class Answers:
    answer: object

    def decide(self, now):
        return self.answer(now)


def test_numbers_do_not_depend_on_jobs_or_company():
    strategies = [*STRATEGIES, "tree_downside"]
    keys = {"cost": 0.01, "paths": 12, "batch": 5, "periods": 2, "tree": {"branching": [4, 3]}}
    together = sw.compare(THREE_STOCKS, strategies, **keys)
    parallel = sw.compare(THREE_STOCKS, strategies, n_jobs=2, **keys)
    pd.testing.assert_frame_equal(together.paths, parallel.paths, check_exact=True)
    for name in strategies:
        alone = sw.compare(THREE_STOCKS, [name], **keys).paths["wealth"]
        np.testing.assert_array_equal(alone, together.paths.query("strategy == @name")["wealth"])


def test_a_path_depends_only_on_the_seed_and_its_number():
    def wealth(**keys):
        run = sw.compare(None, ["buy_and_hold"], **keys)
        return run.paths.pivot(index="path", columns="period", values="wealth").to_numpy()

    many = wealth(paths=300, periods=4)
    np.testing.assert_allclose(wealth(paths=130, periods=2, batch=7), many[:130, :3], rtol=1e-14)
    assert not np.allclose(wealth(paths=300, periods=4, seed=1), many)


def test_a_strategy_holds_no_future_and_can_change_nothing():
    past = made_up_returns(10)

    def inspect(now):
        np.testing.assert_array_equal(now.history[0], past[: 3 + now.period])
        owner = now.history.base
        assert not np.isin(past[3 + now.period :], owner).any()
        for array in (now.weights, now.wealth, now.history, now.forecast.mean, now.forecast.cov):
            assert not array.flags.writeable
        return now.weights

    assert len(sw.compare(past, [Answers(inspect)], warmup=3).paths) == 8


def test_the_riskless_column_is_known_a_period_late():
    past = made_up_returns(6).assign(RF=np.arange(6) / 1000)
    told = []
    spy = Answers(lambda now: told.append(now.forecast.riskless) or now.weights)
    run = sw.compare({"name": "history", "path": past, "riskless_column": "RF"}, [spy], warmup=3)
    assert told == [0.002, 0.003, 0.004]
    assert run.metrics["wealth_mean"].item() == pytest.approx(1.003 * 1.004 * 1.005)


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        ([np.nan, 0, 0], "NaN"),
        ([0.5, 0.5], "shape"),
        ([0.5, 0.5, 0.5], "over 1"),
        ([-0.1, 0, 0], "negative"),
        ("all in", "numbers"),
    ],
)
def test_bad_weights_are_refused(answer, cause):
    with pytest.raises(sw.InputError, match=f"Strategy 'mine', period 0.*{cause}"):
        sw.compare(None, {"mine": Answers(lambda now: answer)}, paths=3)


def test_a_failed_solve_is_named_and_saved():
    limits = {"max_cash": 0, "max_turnover": 0.1}
    with pytest.raises(sw.SolveError, match="'nominal', period 0, path 0: no plan meets") as caught:
        sw.compare(None, ["nominal"], constraints=limits, paths=3, on_infeasible="stop")
    saved = np.load(str(caught.value).split("saved as ")[1].removesuffix("."))
    assert {"A", "b", "c", "model"} <= set(saved)


def test_a_strategy_can_be_told_another_cost():
    plans = sw.plan(
        None, {"told": "nominal", "blind": sw.Told("nominal", 0.0)}, cost=0.5, periods=1
    )
    assert plans.weights["cash"].tolist() == [1, 0]
    assert plans.plans["blind"]["cost"] == pytest.approx(1 / 3)


def test_rules_that_break_the_constraints_are_reported():
    run = sw.compare(None, ["equal_weight", "nominal"], paths=4, constraints={"max_weight": 0.2})
    assert [w.split(":")[0] for w in run.warnings] == ["equal_weight"]


@pytest.mark.parametrize("name", ["mean_variance", "robust_cumulative", "robust_bands", "nominal"])
def test_optimisers_keep_every_limit(name):
    limits = {
        "max_weight": 0.5,
        "min_weight": 0.02,
        "max_trade": 0.3,
        "max_turnover": 0.7,
        "max_cash": 0.45,
    }
    limits["groups"] = {"late": {"assets": ["asset_2", "asset_3"], "max": 0.55}}

    run = sw.compare(THREE_STOCKS, [name], paths=20, cost=0.01, constraints=limits)
    assert run.warnings == []
    first = sw.plan(THREE_STOCKS, [name], cost=0.01, constraints=limits).weights.iloc[0]
    assert (
        first[:3].between(0.02 - 1e-7, 0.3 + 1e-7).all()
        and 0.3 - 1e-7 <= first["cash"] <= 0.45 + 1e-7
    )


@pytest.mark.parametrize(
    ("wrong", "mean"),
    [({}, 0.08), ({"shift": -0.5}, 0.08 - 0.075), ({"scale": 0.9}, 1.08 * 0.9 - 1)],
)
def test_misspecification_moves_the_truth_and_not_the_belief(wrong, mean):
    def first_stock(now):
        np.testing.assert_allclose(now.forecast.cov[0], COVARIANCE)
        assert now.forecast.mean[0, 0] == 0.08
        return [1, 0, 0]

    run = sw.compare(THREE_STOCKS, [Answers(first_stock)], periods=1, paths=20000, misspecify=wrong)
    assert run.metrics["mean"].item() == pytest.approx(mean, abs=4 * 0.15 / 20000**0.5)


def test_normal_in_place_of_lognormal_keeps_the_moments_and_counts_the_floor():
    def outcomes(**wrong):
        market = {"name": "factor", "stocks": 1, "gamma": 0.25}
        run = sw.compare(market, ["equal_weight"], periods=1, paths=40000, misspecify=wrong)
        return run.paths.query("period == 1")["wealth"], run.warnings

    (skewed, _), (even, warnings) = outcomes(), outcomes(normal=True)
    variation = skewed.std() / skewed.mean()
    assert skewed.skew() == pytest.approx(variation**3 + 3 * variation, rel=0.1)
    quartiles = skewed.mean() + skewed.std() * np.array([-0.6745, 0, 0.6745])
    np.testing.assert_allclose(even.quantile([0.25, 0.5, 0.75]), quartiles, atol=0.02)
    assert f"[{(even == 0).sum():,} times]" in warnings[0]


def test_the_last_period_can_be_drawn_many_times():
    paths = sw.compare(None, ["equal_weight"], paths=6, periods=2, final_draws=4).paths
    kinds = paths.groupby(["period", "simulation"])["wealth"].nunique()
    assert (kinds[1] == 1).all() and (kinds[2] == 4).all() and len(kinds[2]) == 6


def test_paths_share_a_tree_only_as_told():
    seen = []
    spy = Answers(lambda now: seen.append((now.tree.returns[1, 0], len(now.paths))) or now.weights)
    run = sw.compare(None, [spy], paths=6, periods=1, paths_per_tree=3)
    assert len(set(seen)) == 2 and {size for _, size in seen} == {3}
    assert run.paths.query("period == 0")["simulation"].tolist() == [0, 0, 0, 1, 1, 1]


def test_wide_or_redundant_data_works_with_a_warning():
    frame = pd.DataFrame(
        np.random.default_rng(0).normal(0.01, 0.04, (20, 50)), made_up_returns(20).index
    )
    frame[1], frame[2] = frame[0], 0.001
    run = sw.compare(frame, ["mean_variance", "robust_single"], warmup=16, cost=0.001)
    text = " ".join(run.warnings)
    assert (
        "ledoit_wolf" in text and "'0' and '1' have identical" in text and "'2' is constant" in text
    )
    assert np.isfinite(run.metrics["wealth_mean"]).all()


@pytest.mark.parametrize(
    "cost", [{"name": "impact", "volume": 1e5}, {"name": "fixed", "fee": 20.0}]
)
def test_optimisers_take_costs_that_are_not_proportional(cost):
    names = ["mean_variance", "nominal", "robust_single"]
    run = sw.compare(THREE_STOCKS, names, cost=cost, wealth=1e4, paths=4, periods=2)
    assert (run.metrics["cost_paid"] > 0).all() and run.warnings == []


def test_impact_is_exact_in_the_optimiser():
    """Of wealth W in one sure asset, it buys x where the gain r·x - k·x^1.5 is greatest."""
    market = {"name": "normal", "mean": [0.01], "covariance": [[0.0]]}
    cost = {"name": "impact", "volatility": 0.02, "volume": 1e6}
    plan = sw.plan(market, ["mean_variance"], cost=cost, wealth=1e6)
    assert plan.trades["value"].item() == pytest.approx((0.01 / (1.5 * 0.02 / 1e3)) ** 2, rel=1e-3)


def test_a_market_or_cost_that_returns_nan_is_refused():
    class Broken(sw.Gaussian):
        def step(self, period, states, shocks):
            return shocks * np.nan, states

        def open(self):
            return sw.Simulation(("A",), self)

        def terms(self, assets):
            return []

        def charge(self, trades, assets):
            return trades * np.nan

    for key in ("market", "cost"):
        with pytest.raises(sw.InputError, match=f"^{key}: "):
            sw.compare(strategies=["equal_weight"], paths=3, **{key: Broken([0.0], [[0.01]])})


@pytest.mark.parametrize(
    ("task", "keys"),
    [(sw.plan, {}), (sw.frontier, {}), (sw.compare, {"paths": 4, "batch": 2, "n_jobs": 2})],
)
def test_what_a_strategy_or_an_estimator_understood_is_said_once(task, keys):
    strategies = {"a": {"name": "momentum", "lookback": 1}, "b": "mean_variance"}
    market = THREE_STOCKS | {"mean": [0.01] * 3, "periods_per_year": 12}
    estimator = {"name": "log_trend", "window": 12, "residuals": "levels"}
    said = task(market, strategies, estimator=estimator, periods=2, **keys).record["understood"]
    assert sum("momentum skips no rows" in line for line in said) == 1
    assert sum("log_trend takes the spread" in line for line in said) == 1


def test_a_remark_outlives_a_halt():
    prices = (1 + made_up_returns(12)).cumprod()
    prices.iloc[-1, 0] = np.nan
    rule = Answers(lambda now: sw.remark(f"Halted: {now.halted}"))
    run = sw.plan({"name": "history", "path": prices, "kind": "prices"}, [rule])
    assert "Halted: ('A',)" in run.record["understood"]


def test_a_limit_on_the_process_counts_as_the_memory(monkeypatch):
    monkeypatch.setattr(psutil.Process, "rlimit", lambda *_: (32 * 100**2, -1), raising=False)
    monkeypatch.setattr(psutil, "RLIMIT_AS", 9, raising=False)
    monkeypatch.setattr(memory, "memory", memory.memory.__wrapped__)
    sw.require_square(100, "A matrix", "")
    with pytest.raises(sw.InputError, match="The limit is 100 assets"):
        sw.require_square(101, "A matrix", "")
