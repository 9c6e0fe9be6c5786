"""Metrics against worked values, and intervals and tests against their stated rates."""

from collections import Counter

import numpy as np
import pytest
from scipy import stats

import stagewise as sw
from stagewise.model.settings import VerdictRule
from stagewise.results import inference
from stagewise.results.comparison import Judge, verdict
from stagewise.results.metrics import average, estimates


def outcome(returns, simulation=None, per_year=1.0):
    returns = np.atleast_2d(returns)
    paths, periods = returns.shape
    nothing = np.zeros(paths)
    return sw.Outcome(
        np.c_[np.ones(paths), np.cumprod(1 + returns, axis=1)],
        returns,
        np.zeros(returns.shape),
        None,
        *(nothing, nothing, nothing),
        np.arange(paths) if simulation is None else simulation,
        np.zeros((periods, 2)),
        np.zeros(periods),
        per_year,
        0.0,
        Counter(),
    )


def test_metrics_of_one_path():
    returns = np.array([0.1, -0.2, 0.05, 0.25])
    found = {name: e.value for name, e in estimates(outcome(returns, per_year=2)).items()}
    assert found["mean"] == pytest.approx(1.155**0.5 - 1)
    assert found["volatility"] == pytest.approx((0.105 / 3 * 2) ** 0.5)
    assert found["sharpe"] == pytest.approx(0.1 / found["volatility"])
    assert found["sortino"] == pytest.approx(0.05 / 0.1 * 2**0.5)
    assert found["max_drawdown"] == pytest.approx(0.2)
    assert np.isnan([found["std"], found["ratio"], found["wealth_std"], found["cvar"]]).all()
    underwater = sw.plugin("metric", "underwater").measure(outcome(returns, per_year=2))
    assert underwater == {"years_underwater": 1.0}


def test_metrics_over_paths():
    found = estimates(outcome(np.arange(-30, 20)[:, None] / 100))
    assert found["cvar"].value == pytest.approx((0.70 + 0.71 + 0.72 / 2) / 2.5)
    assert (found["loss_prob"].value, found["beat_riskless_prob"].value) == (0.6, 0.38)
    assert found["big_loss_prob"].value == 0.2


def test_independent_paths_give_the_paired_t_test():
    rng = np.random.default_rng(0)
    one, other = rng.normal(0.05, 0.1, (2, 40, 1))
    row = Judge({"a": outcome(one), "b": outcome(other)}, VerdictRule(), 0).differences().iloc[0]
    reference = stats.ttest_rel(one[:, 0], other[:, 0])
    assert row["p_value"] == pytest.approx(reference.pvalue)
    assert (row["low"], row["high"]) == pytest.approx(tuple(reference.confidence_interval()))


def test_holm():
    adjusted = inference.holm(np.array([0.04, np.nan, 0.01, 0.03]))
    np.testing.assert_allclose(adjusted, [0.06, np.nan, 0.03, 0.06])


def least(rate, trials):
    """A rate less three standard errors of a simulation of this size."""
    return rate - 3 * (rate * (1 - rate) / trials) ** 0.5


@pytest.mark.parametrize("draws", [1, 10])
def test_intervals_cover_at_their_rate_with_and_without_clusters(draws):
    rng, trials, simulations = np.random.default_rng(1), 500, 400 // draws * (1 + (draws > 1))
    tail = stats.norm.pdf(stats.norm.ppf(0.05)) / 0.05
    truth = {"mean": 0.05, "std": 0.1, "ratio": 0.5, "loss_prob": stats.norm.cdf(-0.5)}
    truth |= {"sharpe": 0.5, "cvar": 1.05 - 0.1 * tail}
    covered = Counter()
    for _ in range(trials):
        shared = np.repeat(rng.normal(0, 0.06, simulations), draws)
        returns = (0.05 + shared + rng.normal(0, 0.08, len(shared)))[:, None]
        found = outcome(returns, np.repeat(np.arange(simulations), draws))
        row = Judge({"a": found}, VerdictRule(), 0).metrics([]).iloc[0]
        covered.update(
            m for m, value in truth.items() if row[f"{m}_low"] <= value <= row[f"{m}_high"]
        )
    for metric in truth:
        assert least(0.95, trials) <= covered[metric] / trials <= 0.985, (metric, covered)


def test_block_intervals_cover_on_a_dependent_history():
    rng, trials, blocks = np.random.default_rng(2), 500, inference.Blocks(600, 0)
    from scipy.signal import lfilter

    covered = naive = 0
    for series in lfilter([1], [1, -0.4], rng.normal(size=(trials, 600))):
        mean = average(series)
        low, high = inference.interval(mean.value, blocks.error(mean.influence), 0.95)
        covered += low <= 0 <= high
        naive += abs(mean.value) <= 1.96 * series.std() / 600**0.5
    assert naive / trials < 0.85 < least(0.95, trials) <= covered / trials


@pytest.mark.parametrize("shape", [(200, 1), (1, 240)])
def test_equal_strategies_are_seldom_declared_different(shape):
    rng, trials, rule = np.random.default_rng(3), 300, VerdictRule()
    judge = Judge({"a": outcome(np.zeros(shape))}, rule, 0)
    false = 0
    for _ in range(trials):
        returns = rng.normal(0.01, 0.04, shape) + rng.normal(0, 0.02, (4, *shape))
        found = [estimates(outcome(r))["mean"] for r in returns]
        gaps = [
            type(a)(a.value - b.value, a.influence - b.influence)
            for i, a in enumerate(found)
            for b in found[:i]
        ]
        p_values = [inference.p_value(gap, judge._error(gap, "a")) for gap in gaps]
        false += inference.holm(np.array(p_values)).min() < 0.05
    assert 1 - false / trials >= least(0.95, trials)


def test_the_verdict_names_the_leader_and_the_best_set():
    rng = np.random.default_rng(4)
    base = rng.normal(0.05, 0.1, (500, 1))
    near = base + rng.normal(0, 0.05, base.shape)
    outcomes = {
        "poor": outcome(base - 0.03 + near / 100),
        "near": outcome(near - near.mean() + base.mean() - 1e-3),
        "top": outcome(base),
    }
    judge, rule = Judge(outcomes, VerdictRule(), 0), VerdictRule()
    found = verdict(judge.metrics([]), judge.differences(), rule)
    assert (found["leader"], found["best_set"]) == ("top", ["top", "near"])
    assert "0.100 points ahead of near; that is within noise" in found["sentence"]
    calm = verdict(judge.metrics([]), judge.differences(), VerdictRule("std"))
    assert "near" not in calm["best_set"]


def test_the_same_strategy_twice_is_a_tie():
    run = sw.compare(None, {"a": "equal_weight", "b": "equal_weight"}, paths=50)
    assert (
        run.win_rates[["win_rate", "tie_rate", "p_adjusted"]].to_numpy().tolist() == [[0, 1, 1]] * 2
    )
    assert "level with b" in run.verdict


def test_too_little_data_gives_no_verdict_on_noise():
    assert "too little" in sw.compare(None, ["cash", "equal_weight"], paths=3).verdict
