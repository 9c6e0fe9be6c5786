"""Every strategy is scored on the run's utility."""

import inspect

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import stagewise as sw
from support import made_up_returns

MARKET = {"name": "normal", "mean": [0.07], "covariance": [[0.03]], "riskless": 0.01}
STILL = {"name": "normal", "mean": [0.0], "covariance": [[0.0]], "riskless": 0}


def raced(utility, strategies=("equal_weight", "fixed_mix"), market=MARKET, **keys):
    keys = {"wealth": 100, "cost": 0, "paths": 400, "periods": 4} | keys
    return sw.compare(market, strategies, utility=utility, **keys)


def finals(run, label):
    return run.paths.query("period == 4 and strategy == @label")["wealth"].to_numpy()


def test_the_chance_of_a_goal_has_a_paired_test():
    run = raced({"goal": 110})
    one, other = (1.0 * (finals(run, label) >= 110) for label in ("equal_weight", "fixed_mix"))
    assert run.metrics["goal_prob"].tolist() == [one.mean(), other.mean()]
    test = run.differences.query("metric == 'goal_prob'").iloc[0]
    assert test["p_value"] == pytest.approx(stats.ttest_rel(one, other).pvalue, abs=0.05)
    assert run.record["verdict"]["metric"] == "goal_prob"


@pytest.mark.parametrize(
    ("utility", "score", "inverse"),
    [
        ({"kind": "log"}, np.log, np.exp),
        ({"kind": "power", "risk_aversion": 4}, lambda w: w**-3, lambda u: u ** (-1 / 3)),
        ({"kind": "power", "risk_aversion": 0.5}, np.sqrt, np.square),
        (
            {"kind": "piecewise", "goal": 90, "reward": 0.5},
            lambda w: np.minimum(0.5 * (w - 90), 4 * (w - 90)),
            lambda u: 90 + 2 * u,
        ),
        (
            {"kind": "piecewise", "goal": 150, "penalty": 9},
            lambda w: np.minimum(w - 150, 9 * (w - 150)),
            lambda u: 150 + u / 9,
        ),
    ],
)
def test_a_certainty_equivalent_and_its_interval(utility, score, inverse):
    run = raced(utility, paths=3000)
    scores, row = score(finals(run, "fixed_mix")), run.metrics.loc["fixed_mix"]
    assert row["certainty_equivalent"] == pytest.approx(inverse(scores.mean()))
    ends = inverse(scores.mean() + 1.96 * stats.sem(scores) * np.array([-1, 1]))
    width = row["certainty_equivalent_high"] - row["certainty_equivalent_low"]
    assert width == pytest.approx(np.ptp(ends), rel=0.03)


@pytest.mark.parametrize(
    ("utility", "expected"),
    [
        ({"kind": "goal"}, 0),
        ({"kind": "power", "risk_aversion": 0.5}, 0),
        # It missed 20 and then 5 more, and ends with 15.
        ({"kind": "piecewise", "goal": 10}, 10 + (5 - 4 * 25) / 4),
    ],
)
def test_a_payment_that_is_late_counts_against_it(utility, expected):
    market = {"name": "history", "path": 0 * made_up_returns(4), "kind": "returns"}
    run = raced(utility, ["cash"], market, liabilities=[120, 5, -40, 0], paths=1, warmup=0)
    assert run.metrics.filter(regex="^(goal_prob|certainty_equivalent)$").iloc[0].item() == expected


def test_ending_with_nothing_and_all_paid_reaches_a_goal_of_0():
    run = raced({"kind": "goal"}, ["cash"], STILL, liabilities=25, paths=2)
    assert run.metrics["goal_prob"].item() == 1 == pytest.approx(run.record["ceiling"]["value"])


@given(st.lists(st.integers(-60, 90), min_size=4, max_size=4), st.integers(0, 3))
@pytest.mark.parametrize("reward", [0, 1])
@pytest.mark.long
def test_losing_money_on_purpose_never_pays(reward, due, when):
    def burner(now):
        return [0.5 * (now.period == when)]

    market = {"name": "history", "path": 0 * made_up_returns(4, 1) - 0.99, "riskless": 0.1}
    market |= {"kind": "returns", "units": "fraction"}
    utility = {"kind": "piecewise", "goal": 10, "reward": reward}
    keys = {"liabilities": due, "paths": 1, "warmup": 0}
    run = raced(utility, {"cash": "cash", "burner": burner}, market, **keys)
    careful, burnt = run.metrics["certainty_equivalent"]
    assert burnt <= careful + 1e-9


@pytest.mark.parametrize(
    ("due", "goal"), [(10, 100 * 1.01**4 - 10 * (1.01**4 - 1) / 0.01), (40, 0)]
)
def test_the_default_goal_is_what_cash_leaves_and_never_below_0(due, goal):
    run = raced({"kind": "piecewise"}, ["cash"], liabilities=due, paths=2)
    assert any(f"utility.goal is {goal:,.6g}" in text for text in run.record["understood"])
    assert (run.metrics["certainty_equivalent"].item() == pytest.approx(goal)) == (goal > 0)


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ({"market": (1 + made_up_returns(30)).cumprod(), "paths": 1, "warmup": 0}, "one path"),
        ({"market": {"name": "var", "path": made_up_returns(60)}}, "not independent"),
        ({"market": {"name": "factor", "stocks": 4}}, "not normal"),
        ({"misspecify": {"shift": 0.5}}, "told"),
        ({"market": MARKET | {"covariance": [[0.4]]}}, "floor"),
        ({"constraints": {"min_cash": -1}, "rebalance": 2}, "drift"),
    ],
)
def test_where_there_is_no_ceiling_it_says_why(keys, reason):
    run = raced({"kind": "goal", "goal": 105}, ["cash"], **{"paths": 2} | keys)
    assert "ceiling" not in run.record and "below_ceiling" not in run.metrics
    (line,) = (text for text in run.record["understood"] if "no ceiling" in text)
    assert reason in line


def test_the_ceiling_leaves_out_limits_that_drift_can_pass():
    def found(**keys):
        return raced({"kind": "goal", "goal": 130}, ["cash"], paths=2, **keys).record["ceiling"]

    capped = {"constraints": {"max_weight": 0.4}}
    assert found(**capped)["value"] < found()["value"] - 0.1
    assert found(rebalance=2, **capped) == found()


def test_a_strategy_that_beats_the_ceiling_is_suspected():
    def peek(now):
        frames = (frame.frame.f_locals for frame in inspect.stack(0) if frame.function == "ask")
        coming, _ = next(frames)["self"].viewer.realised._draw("market", now.period, now.period, 1)
        return 1.0 * (coming > 0)

    run = raced({"kind": "log"}, {"peek": peek, "honest": "dynamic"})
    (line,) = run.warnings
    assert line.startswith("peek") and "Check it for look-ahead" in line
    run = raced({"kind": "log"}, ["equal_weight"], constraints={"max_weight": 0.1})
    assert any("broke the constraints or borrowed" in text for text in run.warnings)


@pytest.mark.parametrize("market", [MARKET, {"name": "factor", "stocks": 3}])
def test_a_goal_that_no_path_can_reach(market):
    keys = {"utility": {"kind": "goal", "goal": 1e5}, "market": market, "wealth": 100}
    runs = (
        sw.compare(strategies=["cash"], paths=30, **keys),
        sw.plan(strategies=["dynamic"], **keys),
    )
    assert all(any("utility.goal=100000" in text for text in run.warnings) for run in runs)


def test_log_utility_with_liabilities_that_can_ruin():
    for task, strategy in ((sw.compare, "cash"), (sw.plan, "dynamic")):
        with pytest.raises(sw.InputError, match="cannot bear any chance of ruin.*piecewise"):
            task(MARKET, [strategy], utility={"kind": "log"}, liabilities=0.22, periods=5)
    run = raced({"kind": "log"}, ["equal_weight", "dynamic"], liabilities=22)
    assert run.metrics["certainty_equivalent"].gt(0).tolist() == [False, True]
    assert any("equal_weight: it missed a payment" in text for text in run.warnings)


@pytest.mark.parametrize(
    ("utility", "text"),
    [
        ({"goal": 100, "penalty": 9}, "set utility.kind to piecewise"),
        ({"risk_aversion": 5}, "set utility.kind to power"),
        ({"kind": "goal"}, "nothing to aim at"),
        ({"kind": "log", "goal": 5}, "no part in kind=log"),
        ({"kind": "piecewise", "goal": -5}, "0 or more"),
        ({"kind": "piecewise", "reward": 5}, "concave"),
        ({"kind": "power", "risk_aversion": 0}, "more than 0"),
        ({"kind": "crra"}, "utility.kind"),
    ],
)
def test_a_bad_utility(utility, text):
    with pytest.raises(sw.InputError, match=text):
        raced(utility)


def test_the_ceiling_keeps_a_limit_on_its_first_trade():
    keys = {"paths": 2, "periods": 1, "constraints": {"max_turnover": 0.3}}
    found = raced({"kind": "goal", "goal": 110}, ["cash"], **keys).record["ceiling"]
    expected = stats.norm.cdf((1.01 + 0.3 * 0.06 - 1.1) / (0.3 * 0.03**0.5))
    assert found["value"] == pytest.approx(expected, abs=found["error"] + 1e-5)


def test_the_ceiling_keeps_a_risk_limit_only_if_the_forecast_is_true():
    keys = {"paths": 2, "constraints": {"max_volatility": 0.02}}
    told, guessed = (
        raced({"kind": "log"}, ["cash"], **keys, **more) for more in ({}, {"estimator": "sample"})
    )
    assert told.record["ceiling"]["value"] < 108 < 118 < guessed.record["ceiling"]["value"]
    assert any("not held to constraints.max_volatility" in x for x in guessed.record["understood"])


def test_a_ruin_too_rare_to_show_is_named_as_a_cause():
    market = MARKET | {"covariance": [[0.16**2]]}
    keys = {"constraints": {"min_cash": -2, "max_weight": 3}, "paths": 20_000}
    run = raced({"kind": "log"}, {"mix": lambda now: [1.4]}, market, **keys)
    assert any("a ruin too rare to show" in text for text in run.warnings)
