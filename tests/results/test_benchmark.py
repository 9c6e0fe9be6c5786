"""The benchmark's row and tests, against a strategy that holds a copy of it, and by hand."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.stats.multitest import multipletests

import stagewise as sw
from support import made_up_returns

RETURNS = made_up_returns(48, 3).rename(columns={"C": "index"})
RELATIVE = ["tracking_error", "excess_return", "beta", "information_ratio"]


def sole(*assets):
    return {asset: {"name": "fixed_mix", "weights": {asset: 1}} for asset in assets}


def backtest(frame=RETURNS, strategies=None, **keys):
    return sw.compare(frame, strategies or sole("A"), **{"warmup": 0, "benchmark": "index"} | keys)


def race(mean, **keys):
    market = {"name": "normal", "assets": [*"ABC", "index"], "mean": mean}
    return sw.compare(market | {"covariance": np.eye(4) / 100}, sole(*"ABC"), periods=1, **keys)


def check_like_its_copy(run):
    row = run.metrics.loc["index"].dropna().drop("cost_paid")
    assert row.to_dict() == pytest.approx(run.metrics.loc["A", row.index].to_dict(), abs=1e-7)
    assert {"mean", "sharpe", "max_drawdown", "wealth_mean", "unpaid_mean"} <= set(row.index)
    assert not {*RELATIVE, "turnover", "solve_time", "years_underwater"} & set(row.index)
    assert run.verdict.count("A is level with the benchmark index") == 1


@pytest.mark.parametrize("liabilities", [0, -0.1, 0.05, [0.6, 0.6, -0.1, -1] + [0.01] * 44])
def test_it_is_held_under_the_same_cash_flows(liabilities):
    run = backtest(RETURNS.assign(A=RETURNS["index"]), liabilities=liabilities)
    check_like_its_copy(run)
    for frame in (run.wealth, run.returns):
        np.testing.assert_allclose(frame["index"], frame["A"], atol=1e-12)


def test_it_is_held_on_every_path_of_a_simulated_market():
    market = {"name": "normal", "assets": ["A", "index"], "mean": [0.05] * 2}
    market |= {"covariance": np.full((2, 2), 0.04)}
    keys = {"paths": 60, "final_draws": 3, "liabilities": 0.22}
    run = sw.compare(market, sole("A"), benchmark="index", **keys)
    check_like_its_copy(run)
    assert 0 < run.metrics.loc["index", "unmet_prob"] < 1 and set(run.paths["strategy"]) == {"A"}
    assert len(run.plot().axes[0].lines) == 2


def test_it_outlives_a_strategy_that_is_ruined():
    run = backtest(RETURNS.assign(A=-0.5), liabilities=0.01, rebalance="quarterly")
    np.testing.assert_allclose(run.returns["index"], RETURNS["index"])
    assert run.returns["A"][12:].isna().all() and "behind the benchmark" in run.verdict


def test_it_pays_no_cost():
    run = backtest(cost={"rate": 0.02, "holding": 0.01}, wealth=5)
    assert run.wealth["index"].iloc[-1] == pytest.approx(5 * (1 + RETURNS["index"]).prod())
    assert run.plot().axes[0].lines[1].get_ydata().tolist() == run.wealth["index"].tolist()


def test_its_tests_are_a_family_of_their_own_and_it_cannot_lead():
    mean = [0.05, 0.07, 0.1, 0.2]
    run, alone = race(mean, paths=40, benchmark="index"), race(mean, paths=40)
    among = run.differences.query("strategy != 'index' and rival != 'index'")
    among = among.query("metric != 'tracking_error'").reset_index(drop=True)
    pd.testing.assert_frame_equal(among, alone.differences)
    pd.testing.assert_frame_equal(run.win_rates, alone.win_rates)
    assert run.record["verdict"] | {"sentence": alone.verdict} == alone.record["verdict"]

    final = pd.concat([run.paths, run.tables["benchmark"]]).query("period == 1")
    final = final.pivot(index="path", columns="strategy", values="wealth")
    raw = [stats.ttest_rel(final[label], final["index"]).pvalue for label in "ABC"]
    tests = run.differences.query("metric == 'mean' and rival == 'index'")
    np.testing.assert_allclose(tests["p_value"], raw)
    np.testing.assert_allclose(tests["p_adjusted"], multipletests(raw, method="holm")[1])
    means, leader = 100 * (final.mean() - 1), run.record["verdict"]["leader"]
    assert run.verdict.startswith(
        f"{alone.verdict} {leader} is {means['index'] - means[leader]:#.3g} points behind the "
        f"benchmark index ({means['index']:#.3g}%); that is beyond noise"
    )


def test_less_risk_is_ahead_and_tracking_error_has_no_rival_in_the_benchmark():
    calm = RETURNS.assign(A=RETURNS["A"] / 4)
    assert "ahead of the benchmark" in backtest(calm, verdict={"metric": "volatility"}).verdict
    assert "benchmark" not in backtest(verdict={"metric": "tracking_error"}).verdict


def test_a_strategy_with_its_name_keeps_that_name():
    run = backtest(strategies={"index": "cash"})
    assert list(run.returns) == list(run.metrics.index) == ["index", "index_benchmark"]
    assert not run.returns["index"].any() and run.record["verdict"]["leader"] == "index"
    np.testing.assert_allclose(run.returns["index_benchmark"], RETURNS["index"])


def by_hand(returns, index):
    active = returns - index
    ratio = 12**0.5 * active.mean() / active.std(ddof=1)
    slope = stats.linregress(index, returns).slope
    return [12**0.5 * active.std(ddof=1), 12 * active.mean(), slope, ratio]


def test_beta_information_ratio_and_calmar():
    found = backtest().metrics.loc["A"]
    assert found[RELATIVE].tolist() == pytest.approx(by_hand(RETURNS["A"], RETURNS["index"]))
    level = np.cumprod([1, *(1 + RETURNS["A"])])
    worst = max(1 - level[i:].min() / level[i] for i in range(49))
    assert found["calmar"] == pytest.approx((level[-1] ** 0.25 - 1) / worst)


def test_they_are_left_out_where_they_mean_nothing():
    assert not set(RELATIVE) & set(backtest(benchmark=None).metrics)
    assert backtest(periods=11).metrics["calmar"].isna().all()
    assert race([0.05] * 4, paths=9).metrics["calmar"].isna().all()
    flat = backtest(RETURNS.assign(A=0.01, index=0.01)).metrics
    assert flat[["beta", "information_ratio", "calmar"]].isna().all(axis=None)


def test_a_plugins_own_beta_stands_and_it_never_sees_the_benchmark():
    class Mine:
        def measure(self, outcome):
            return {"beta": 7, "calmar": outcome.weights[0, 1]}

    run = backtest(metrics=[Mine()])
    np.testing.assert_array_equal(run.metrics[["beta", "calmar"]], [[7, 1], [np.nan] * 2])
    assert "a plugin's beta takes the place" in run.warnings[0]


def test_a_gap_in_its_prices_is_left_out_of_beta_but_not_of_its_growth():
    prices = (1 + RETURNS).cumprod()
    prices.iloc[[10, 11], 2] = np.nan
    run, known = backtest(prices), RETURNS.drop(RETURNS.index[[0, 10, 11, 12]])
    expected = by_hand(known["A"], known["index"])
    assert run.metrics.loc["A", RELATIVE].tolist() == pytest.approx(expected)
    assert run.wealth["index"].iloc[-1] == pytest.approx((1 + RETURNS["index"][1:]).prod())
    assert any("no return of its own in 3 of 47 periods" in line for line in run.warnings)


@pytest.mark.parametrize(("kind", "rows"), [("prices", [0, 1]), ("prices", [47]), ("returns", [9])])
def test_it_has_no_row_if_its_growth_is_unknown(kind, rows):
    frame = (1 + RETURNS).cumprod() if kind == "prices" else RETURNS.copy()
    frame.iloc[rows, 2] = np.nan
    run = backtest(frame)
    assert list(run.returns) == list(run.metrics.index) == ["A"] and "benchmark" not in run.verdict
    assert any(f"no value at {frame.index[rows[0]].date()}" in line for line in run.warnings)


def test_a_few_known_periods_give_a_tracking_error_no_interval():
    prices = (1 + RETURNS).cumprod()
    prices.iloc[:35, 2] = np.nan
    found = backtest(prices).metrics.loc["A"]
    assert found["tracking_error"] > 0 and np.isnan(found["tracking_error_low"])


@pytest.mark.slow
def test_a_sweep_marks_its_rows(cli):
    RETURNS.assign(index=0.05 + RETURNS["index"]).to_csv("returns.csv")
    words = ("market=history", "market.path=returns.csv", "benchmark=index", "warmup=40")
    assert cli("-m", *words, "strategies=[cash]", "cost.rate=0.01").status == 0
    (file,) = Path("runs").glob("*/sweep.csv")
    rows = pd.read_csv(file)[["strategy", "leads", "in_best_set", "is_benchmark"]]
    assert rows.values.tolist() == [["cash", True, True, False], ["index", False, False, True]]
    assert "index (benchmark)" in file.with_name("report.html").read_text("utf-8")
