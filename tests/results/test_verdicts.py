"""Intervals, tests and verdicts, through `compare`, against SciPy, statsmodels and closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, signal, stats
from statsmodels.stats.multitest import multipletests

import stagewise as sw
from support import made_up_returns


def sole(assets):
    """A strategy for each asset, which holds only that one."""
    return {asset: {"name": "fixed_mix", "weights": {asset: 1}} for asset in assets}


def race(mean, std=0.1, **keys):
    names = [*"ABCD"[: len(mean)]]
    cov = np.diag(np.broadcast_to(std, len(mean)) ** 2)
    market = {"name": "normal", "assets": names, "mean": mean, "covariance": cov}
    return sw.compare(market, sole(names), **{"periods": 1} | keys)


def backtest(frame, **keys):
    market = {"name": "history", "path": frame, "kind": "returns", "periods_per_year": 12}
    return sw.compare(market, sole(frame.columns), warmup=0, **keys)


def finals(run):
    last = run.paths[run.paths["period"] == run.paths["period"].max()]
    return last.pivot(index="path", columns="strategy", values="wealth")


def pair(run, metric, one="A", other="B"):
    return run.differences.set_index(["metric", "strategy", "rival"]).loc[metric, one, other]


def ends(run, metric, label="A"):
    return tuple(run.metrics.loc[label, [f"{metric}_low", f"{metric}_high"]])


def test_independent_paths_give_paired_t_tests_with_holms_correction():
    run = race([0.05, 0.07, 0.1, 0.11], paths=40, verdict={"confidence": 0.9})
    wealth, rows = finals(run), run.differences.query("metric == 'mean'")
    for row in rows.itertuples():
        reference = stats.ttest_rel(wealth[row.strategy], wealth[row.rival])
        assert row.p_value == pytest.approx(reference.pvalue)
        assert (row.low, row.high) == pytest.approx(tuple(reference.confidence_interval(0.9)))
    for table in (rows, run.win_rates):
        once = table.query("strategy < rival")
        expected = multipletests(once["p_value"], method="holm")[1]
        np.testing.assert_allclose(once["p_adjusted"], expected)
        assert len(once) == 6 and (once["p_adjusted"] > once["p_value"]).sum() >= 4


def test_a_pair_is_clustered_by_the_coarser_of_its_groupings():
    class OnATree:
        def decide(self, now):
            return [now.tree.returns[1, 0] > 1.1, 0, 0]

    run = sw.compare(None, {"A": "cash", "B": OnATree()}, paths=80, paths_per_tree=10, periods=1)
    by_tree = finals(run).groupby(np.arange(80) // 10).mean()
    assert pair(run, "mean")["p_value"] == pytest.approx(stats.ttest_rel(*by_tree.T.values).pvalue)


def test_spreads_are_tested_by_their_squared_deviations():
    run = race([0.05, 0.05], std=np.array([0.1, 0.13]), paths=200)
    squares = (finals(run) - finals(run).mean()) ** 2
    reference = stats.ttest_rel(squares["A"], squares["B"])
    t = -stats.t.ppf(pair(run, "std")["p_value"] / 2, 199)
    assert t == pytest.approx(abs(reference.statistic) * 200 / 199)


def test_intervals_have_their_large_sample_widths():
    n, run = 20_000, race([0.05, 0.05], paths=20_000)
    z, edge = stats.norm.ppf(0.975), stats.norm.ppf(0.05)
    below = [stats.norm.expect(lambda x, k=k: (x - edge) ** k, ub=edge) for k in (1, 2)]
    lower = [stats.norm.expect(lambda x, k=k: x**k, loc=0.5, ub=0) for k in (2, 3, 4)]
    sortino = 1 - 0.5 * (lower[1] / lower[0] - 0.5) + (lower[2] / lower[0] ** 2 - 1) / 16
    errors = {"mean": 0.1, "std": 0.1 / 2**0.5, "volatility": 0.1 / 2**0.5}
    errors |= {"ratio": 1.125**0.5, "sharpe": 1.125**0.5, "sortino": (sortino / lower[0]) ** 0.5}
    errors["cvar"] = 0.1 * (below[1] - below[0] ** 2) ** 0.5 / 0.05
    for metric, error in errors.items():
        assert np.ptp(ends(run, metric)) == pytest.approx(2 * z * error / n**0.5, rel=0.05), metric
        gap = pair(run, metric)
        assert gap["high"] - gap["low"] == pytest.approx(2 * z * error * (2 / n) ** 0.5, rel=0.05)


def test_a_mean_has_halls_interval_and_a_spread_a_logarithmic_one():
    run = sw.compare({"name": "factor", "stocks": 1}, {"A": "equal_weight"}, paths=300, periods=2)
    x = finals(run)["A"].to_numpy()
    error, t = stats.sem(x), stats.t.ppf(0.975, 299)
    skew = ((x - x.mean()) ** 3).sum() / (300 * error) ** 3

    def hall(mean, quantile):
        s = (x.mean() - mean) / error
        return s + skew * s**2 / 3 + skew**2 * s**3 / 27 + skew / 6 - quantile

    expected = [optimize.brentq(hall, 0, 9, args=(q,)) for q in (t, -t)]
    assert skew > 0.05 and ends(run, "wealth_mean") == pytest.approx(expected)
    reach = t * stats.sem((x - x.mean()) ** 2) / (2 * x.var(ddof=1))
    assert ends(run, "wealth_std") == pytest.approx(x.std(ddof=1) * np.exp([-reach, reach]))


def test_a_probability_has_about_clopper_and_pearsons_interval():
    run = race([0.05, 0.9], paths=400)
    for label, tolerance in (("A", 5e-4), ("B", 1e-9)):
        exact = stats.binomtest(int((finals(run)[label] < 1).sum()), 400).proportion_ci()
        assert ends(run, "loss_prob", label) == pytest.approx(tuple(exact), abs=tolerance)
    assert ends(run, "beat_riskless_prob", "B") == pytest.approx((0.025 ** (1 / 400), 1))
    wins = run.win_rates.set_index("strategy")
    assert wins.loc["B", "p_value"] == 0.5**399 and wins.loc["A", ["win_rate", "low"]].max() == 0


def test_few_clusters_widen_a_probabilitys_interval_as_korn_and_graubard_do():
    run = race([0.05, 0.05], paths=8, final_draws=30, periods=2)
    by_path = (finals(run)["A"] < 1).groupby(np.arange(240) // 30).mean()
    share = by_path.mean()
    size = share * (1 - share) / stats.sem(by_path) ** 2
    size *= (stats.norm.ppf(0.975) / stats.t.ppf(0.975, 7)) ** 2
    low = stats.beta.ppf(0.025, share * size, (1 - share) * size + 1)
    high = stats.beta.ppf(0.975, share * size + 1, (1 - share) * size)
    assert ends(run, "loss_prob") == pytest.approx((low, high))


@pytest.mark.parametrize("memory", [0, 0.5])
def test_a_historys_errors_are_annual_and_allow_for_memory(memory):
    noise = made_up_returns(1500, 2).reset_index(drop=True) - 0.01
    run = backtest(noise.apply(lambda x: signal.lfilter([1], [1, -memory], x)) / 4 + 0.003)
    error = 12 * 0.01 / (1 - memory) / 1500**0.5
    width = np.ptp(np.log1p(ends(run, "mean")))
    assert width == pytest.approx(2 * 1.96 * error, rel=0.15)
    gap = pair(run, "mean")
    assert gap["high"] - gap["low"] == pytest.approx(1.036 * 2**0.5 * width, rel=0.15)


def test_a_historys_growth_rates_are_tested_on_their_logarithms():
    frame = made_up_returns(400, 2).reset_index(drop=True) * 2 + [0.0, 0.015]
    reference = stats.ttest_rel(*np.log1p(frame).T.values)
    t = -stats.norm.ppf(pair(backtest(frame), "mean")["p_value"] / 2)
    assert t == pytest.approx(abs(reference.statistic), rel=0.1)


@pytest.mark.parametrize(("rows", "stretches"), [(240, 3), (400, 4)])
def test_a_historys_volatilities_are_tested_on_a_few_stretches(rows, stretches):
    frame = made_up_returns(rows, 2).reset_index(drop=True) * [1, 1.05]
    run = backtest(frame, verdict={"metric": "volatility"})
    squares = ((frame - frame.mean()) ** 2).groupby(np.arange(rows) * stretches // rows).mean()
    reference = stats.ttest_rel(squares["A"], squares["B"])
    assert pair(run, "volatility")["p_value"] == pytest.approx(reference.pvalue, rel=0.02)
    assert any("heavy tails" in text for text in run.warnings)


def test_a_sharpe_ratios_error_grows_with_that_of_its_volatility():
    steady = made_up_returns(900, 1).reset_index(drop=True)["A"] - 0.01
    steady = (steady - steady.mean()) / steady.std()
    spells = steady * np.where(np.arange(900) < 180, 3, 1)
    frame = pd.DataFrame({"A": steady, "B": (spells - spells.mean()) / spells.std()}) / 25 + 0.02
    run = backtest(frame)
    for label, x in frame.items():
        by_stretch = ((x - x.mean()) ** 2 / x.var()).groupby(np.arange(900) // 180).mean()
        parts = np.array(
            [(1 + 0.25 * (stats.kurtosis(x) + 2) / 4) / 900, stats.sem(by_stretch) ** 2 / 4]
        )
        freedom = parts.sum() ** 2 / (parts[0] ** 2 / 899 + parts[1] ** 2 / 4)
        expected = 2 * stats.t.ppf(0.975, freedom) * (12 * parts.sum()) ** 0.5
        assert np.ptp(ends(run, "sharpe", label)) == pytest.approx(expected, rel=0.15)
    gap = pair(run, "sharpe")
    assert gap["high"] - gap["low"] == pytest.approx(expected, rel=0.15)


@pytest.mark.parametrize(
    ("metric", "paths"), [("mean", 5), ("wealth_mean", 20), ("std", 50), ("cvar", 181)]
)
def test_there_is_no_test_below_the_paths_that_it_needs(metric, paths):
    few, enough = (
        race([0.0, 0.9], paths=n, verdict={"metric": metric}) for n in (paths - 1, paths)
    )
    assert "too little" in few.verdict and sorted(few.record["verdict"]["best_set"]) == ["A", "B"]
    assert np.isnan(ends(few, metric)).all() and np.isfinite(pair(enough, metric)["p_value"])


@pytest.mark.parametrize(("metric", "rows"), [("mean", 20), ("volatility", 240)])
def test_there_is_no_test_below_the_periods_that_it_needs(metric, rows):
    few, enough = (backtest(made_up_returns(n, 2)) for n in (rows - 1, rows))
    assert np.isnan(pair(few, metric)["p_value"]) and np.isfinite(pair(enough, metric)["p_value"])


def test_the_verdict_names_the_leader_and_the_best_set():
    run = race([0.02, 0.1, 0.1], std=np.array([0.01, 0.1, 0.1]), paths=300)
    order = finals(run).mean().sort_values(ascending=False)
    assert run.record["verdict"]["best_set"] == list(order.index[:2])
    gap = 100 * (order.iloc[0] - order.iloc[1])
    assert f"{gap:#.3g} points ahead of {order.index[1]}; that is within noise" in run.verdict
    calm = race([0.02, 0.1, 0.1], std=np.array([0.01, 0.1, 0.1]), verdict={"metric": "std"})
    assert calm.record["verdict"]["best_set"] == ["A"] and "beyond noise" in calm.verdict


def test_the_same_strategy_twice_is_a_tie():
    run = sw.compare(None, {"A": "equal_weight", "B": "equal_weight"}, paths=50)
    assert run.win_rates[["win_rate", "tie_rate", "p_adjusted"]].values.tolist() == [[0, 1, 1]] * 2
    assert "level with B" in run.verdict


def test_with_liabilities_the_verdict_is_about_meeting_them():
    keys = {"std": np.array([0.3, 0.01, 0.01]), "periods": 3, "paths": 200}
    run = race([0.15, 0.02, 0.03], liabilities=0.3, **keys)
    assert run.record["config"]["verdict"]["metric"] == "unmet_prob"
    assert run.record["verdict"]["best_set"] == ["C", "B"]
    assert run.verdict.startswith("C, B met the liabilities on every path, and of them C ends")
    assert "The misses of A are beyond noise" in run.verdict
    for other in ({"liabilities": -0.3}, {"liabilities": 0.3, "verdict": {"metric": "mean"}}):
        assert race([0.15, 0.02, 0.03], **keys, **other).record["verdict"]["leader"] == "A"


def test_win_rates_have_intervals_and_are_listed_in_the_strategies_order():
    market = {
        "name": "normal",
        "assets": [*"BA"],
        "mean": [0.05, 0.1],
        "covariance": np.eye(2) / 100,
    }
    run = sw.compare(market, sole("BA"), paths=400, periods=1)
    wins = int((finals(run)["B"] > finals(run)["A"]).sum())
    assert run.win_rates["strategy"].tolist() == ["B", "A"]
    assert run.win_rates["win_rate"].tolist() == [wins / 400, (400 - wins) / 400]
    exact = stats.binomtest(wins, 400).proportion_ci()
    assert run.win_rates.loc[0, ["low", "high"]].tolist() == pytest.approx(tuple(exact), abs=5e-4)


def test_a_tail_has_only_as_many_degrees_of_freedom_as_paths_in_it():
    run = race([0.05, 0.08], paths=200)
    wealth = finals(run)
    edge = wealth.quantile(0.05, interpolation="lower")
    terms = edge + (wealth - edge).clip(upper=0) / 0.05
    t = stats.ttest_rel(terms["A"], terms["B"]).statistic
    assert pair(run, "cvar")["p_value"] == pytest.approx(2 * stats.t.sf(abs(t), 9))


def test_a_short_history_has_intervals_for_spreads_and_wider_ones_for_ratios():
    frame = made_up_returns(60, 1) - 0.01
    frame.iloc[:20] *= 4
    run = backtest(frame / 2 + 0.08)
    low, high = ends(run, "volatility")
    assert (
        low < run.metrics["volatility"].item() / 2 and high > 2 * run.metrics["volatility"].item()
    )
    # The volatility alone is in doubt by more than a factor of 2.
    assert np.ptp(ends(run, "sharpe")) > 3 * run.metrics["sharpe"].item()


def test_a_historys_intervals_repeat():
    one, again = (backtest(made_up_returns(30, 2)).differences for _ in range(2))
    pd.testing.assert_frame_equal(one, again, check_exact=True)


def test_a_verdict_on_a_figure_that_means_nothing_is_not_given():
    run = backtest(made_up_returns(), verdict={"metric": "loss_prob"})
    assert run.verdict.startswith("No verdict") and run.record["verdict"]["leader"] is None
