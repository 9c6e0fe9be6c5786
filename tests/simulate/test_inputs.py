"""Inputs keep what they know: labels, gaps in a window, and the forecast's mean in a tree."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import stagewise as sw
from support import COVARIANCE, case_file, made_up_returns, weights_of

NAMES = ["A", "B", "C"]
MEAN = pd.Series([0.08, 0.09, 0.12], NAMES)
COV = pd.DataFrame(COVARIANCE, NAMES, NAMES)
MARKET = {"name": "normal", "assets": NAMES, "mean": MEAN.tolist(), "covariance": COVARIANCE}
WANTED = pd.Series({"C": 0.5, "A": 0.2})


@dataclass
class Answers:
    answer: object

    def decide(self, now):
        return self.answer(now)


@pytest.mark.parametrize(
    "answer",
    [
        WANTED,
        WANTED.to_dict(),
        {"cash": 0.3, **WANTED},
        WANTED.to_frame(),
        WANTED.to_frame().T,
        [WANTED, WANTED[::-1]],
        sw.Decision(WANTED),
        pd.Series([0.2, 0, 0.5]),
    ],
)
def test_an_answer_is_read_by_its_labels(answer):
    run = sw.compare(MARKET, {"it": Answers(lambda now: answer)}, paths=2, periods=1)
    assert weights_of(run, "it").iloc[0].tolist() == pytest.approx([0.2, 0, 0.5, 0.3])


def test_a_frame_of_answers_is_read_by_path():
    def wealth(answer):
        return sw.compare(MARKET, [Answers(lambda now: answer)], paths=3).paths["wealth"].tolist()

    frame = pd.DataFrame(np.eye(3), columns=NAMES)
    assert wealth(frame.iloc[[2, 0, 1], ::-1]) == wealth(np.eye(3))


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        ({"AA": 1.0}, "no asset 'AA'. Did you mean 'A'"),
        (pd.Series([0.1, 0.5, 0.2]).sort_values(), "no asset '0'"),
        (pd.Series([0.1, 0.5], ["A", "A"]), "label A twice"),
        ({"A": 0.5, "cash": 0.1}, "do not sum to 1"),
        ({"A": np.nan}, "NaN"),
        ({"A": "much"}, "numbers"),
    ],
)
def test_an_answer_with_wrong_labels_is_refused(answer, message):
    with pytest.raises(sw.InputError, match=message):
        sw.plan(MARKET, [Answers(lambda now: answer)])


def test_an_answer_that_names_a_halted_asset_is_in_shares_of_all_wealth():
    mix = Answers(lambda now: {"HALT": 0.4, "ACME": 0.3})
    plan = sw.plan(case_file("halted.csv"), [mix], holdings={"HALT": 50, "cash": 50})
    assert plan.weights.iloc[0].tolist() == pytest.approx([0.5, 0.3, 0, 0.2])


def weights(market=MARKET, strategy=None, **keys):
    strategy = strategy or {"name": "mean_variance", "risk_aversion": 2}
    return sw.plan(market, [strategy], **keys).weights.iloc[0][NAMES].tolist()


@pytest.mark.parametrize("assets", [NAMES, None])
@pytest.mark.parametrize(
    ("mean", "cov"),
    [
        (MEAN[::-1], COV.iloc[[1, 2, 0], [2, 0, 1]]),
        (MEAN[::-1].to_dict(), COV.to_dict()),
        (pd.DataFrame([MEAN[::-1]] * 2), [COV, COV.iloc[::-1, ::-1]]),
    ],
)
def test_a_market_reads_labelled_moments(mean, cov, assets):
    market = {"name": "normal", "mean": mean, "covariance": cov, "assets": assets}
    assert weights(market) == pytest.approx(weights(), abs=1e-6)


def test_a_var_reads_labelled_coefficients():
    slopes = pd.DataFrame([[0, 0.3, 0], [0, 0, -0.2], [0.1, 0, 0.1]], NAMES, NAMES)
    given = {"intercept": MEAN, "coefficients": slopes, "covariance": COV, "initial": MEAN - 0.1}
    plain = {key: value.to_numpy() for key, value in given.items()}
    mixed = {key: value[::-1] for key, value in given.items()}
    expected = weights({"name": "var", "assets": NAMES} | plain)
    assert weights({"name": "var"} | mixed) == pytest.approx(expected, abs=1e-6)
    with pytest.raises(sw.InputError, match="market.initial names A, B, but"):
        weights({"name": "var"} | given | {"initial": MEAN[:2]})


def test_an_estimator_may_answer_in_any_order():
    class Sorted:
        window = 30

        def estimate(self, past):
            frame = pd.DataFrame(past.returns, columns=past.assets)
            return sw.Gaussian(frame.mean().sort_values(), frame.iloc[:, ::-1].cov())

    past = made_up_returns(seed=3)
    expected = weights(past, estimator={"window": 30})
    assert weights(past, estimator=Sorted()) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"mean": MEAN[::-1]}, "Label both"),
        ({"mean": MEAN.rename({"A": "X"}), "covariance": COV}, "no asset 'A'"),
        ({"mean": MEAN[:2], "covariance": COV.iloc[:2, :2]}, "no value for C"),
    ],
)
def test_labels_that_do_not_fit_are_refused(fields, message):
    with pytest.raises(sw.InputError, match=message):
        weights(MARKET | fields)


def test_labelled_costs_limits_and_fields():
    given = pd.Series({"C": 0.1, "B": 0.03, "A": 0.0})
    plain = given[::-1].tolist()
    for keys in (
        lambda x: {"cost": {"rate": x}},
        lambda x: {"cost": sw.plugin("cost", "impact", volatility=x, volume=1)},
        lambda x: {"constraints": {"max_weight": x}},
        lambda x: {"strategy": {"name": "fixed_mix", "weights": x}},
    ):
        assert weights(**keys(given)) == weights(**keys(plain)) != weights(**keys(plain[::-1]))
    assert weights(cost=given) == weights(cost={"rate": plain})


def test_a_models_labelled_data_arrive_in_order():
    def model(book, mean, cov):
        held = book.trade().holdings
        return cp.Maximize(mean @ held - 2 * book.variance(held, cov))

    data = {"mean": MEAN[::-1], "cov": COV.iloc[[1, 2, 0], ::-1]}
    found = weights(strategy=Answers(lambda now: sw.optimise(now, model, **data)))
    assert found == pytest.approx(weights(), abs=1e-6)


def test_a_frame_that_is_given_to_the_book_is_read_by_its_labels():
    def model(book):
        held = book.trade().holdings
        return cp.Maximize(MEAN.to_numpy() @ held - 2 * book.variance(held, COV.iloc[::-1, ::-1]))

    found = weights(strategy=Answers(lambda now: sw.optimise(now, model)))
    assert found == pytest.approx(weights(), abs=1e-6)
    with pytest.raises(sw.InputError, match="no asset 'a'"):
        weights(strategy=Answers(lambda now: sw.optimise(now, model, x=MEAN.rename(str.lower))))


def test_assets_that_a_mapping_leaves_out():
    spelled = weights(cost={"rate": 0.05, "buy": [0, 0.05, 0.05]})
    assert weights(cost={"rate": 0.05, "buy": {"A": 0}}) == spelled
    mix = {"name": "fixed_mix", "weights": {"B": 0.7, "cash": 0.3}}
    assert weights(strategy=mix) == pytest.approx([0, 0.7, 0])
    plan = sw.plan(MARKET, ["cash"], cost={"name": "impact", "volatility": {"A": 0.02}})
    assert "the others have no impact" in plan.warnings[0]


def test_a_field_that_cannot_take_labels_says_so():
    with pytest.warns(sw.StagewiseWarning, match="labels are not used"):
        sw.plugin("strategy", "robust_single", delta=pd.Series({"now": 0.1}))


def windows(market, window, **keys):
    """What an estimator is shown last."""
    seen = []

    class Spy:
        def estimate(self, past):
            seen.append(past.returns)
            return sw.plugin("estimator", "sample").estimate(past)

    Spy.window = window
    sw.plan(market, ["mean_variance"], estimator=Spy(), **keys)
    return seen[-1]


def test_thin_trading_does_not_hide_a_correlation():
    shown = windows(case_file("thinly_traded.csv", max_gap=10), 250)
    assert np.corrcoef(shown.T)[0, 1] == pytest.approx(0.99, abs=0.005)


@pytest.mark.parametrize("rho", [0.5, 0.9, -0.4])
def test_moments_survive_gaps_in_every_asset(rho):
    rng, rows = np.random.default_rng(0), 6000
    cov = 1e-4 * (rho + (1 - rho) * np.eye(3)) * np.outer([1, 2, 3], [1, 2, 3])
    returns = rng.multivariate_normal(np.zeros(3), cov, rows + 1)
    prices = pd.DataFrame(
        100 * np.cumprod(1 + returns, axis=0), pd.bdate_range("2001", periods=rows + 1)
    )
    blank = rng.random(prices.shape) < [0.4, 0.25, 0.1]
    blank[[0, -1]] = blank[blank.all(axis=1)] = False
    shown = windows({"name": "history", "path": prices.mask(blank), "max_gap": 30}, rows)
    np.testing.assert_allclose(np.corrcoef(shown.T), np.corrcoef(returns.T), atol=0.04)
    np.testing.assert_allclose(shown.std(axis=0), returns.std(axis=0), rtol=0.04)
    rebuilt = prices.iloc[0].to_numpy() * np.cumprod(1 + shown, axis=0)
    np.testing.assert_allclose(rebuilt[~blank[1:]], prices.to_numpy()[1:][~blank[1:]], rtol=1e-9)


def test_a_window_that_opens_in_a_gap_leaves_out_the_move_before_it():
    prices = 100 * (1 + made_up_returns(30)).cumprod()
    prices.iloc[8:, 0] *= 1.4
    prices.iloc[8:11, 0] = np.nan
    assert np.abs(windows(prices, 20)).max() < 0.2


def test_a_resampled_period_that_ends_in_a_gap_keeps_its_move():
    moves = np.random.default_rng(0).normal(0, 0.01, (260, 3))
    prices = pd.DataFrame(
        100 * np.exp(moves.cumsum(0)), pd.bdate_range(end="2021-12-31", periods=260)
    )
    prices.loc["2021-06-30", 0] = np.nan
    shown = windows({"name": "history", "path": prices, "resample": "monthly"}, 10)
    np.testing.assert_allclose(np.prod(1 + shown, 0), prices.iloc[-1] / prices.loc["2021-02-26"])


def test_a_missing_return_is_guessed_and_the_next_one_stands():
    returns = made_up_returns(60)
    returns["A"] = returns["B"] + returns["A"] / 100
    gapped = returns.copy()
    gapped.iloc[40, 0] = np.nan
    shown = windows(gapped, 60)
    assert (
        shown[40, 0] == pytest.approx(returns.iloc[40, 0], abs=0.004) and abs(shown[40, 0]) > 0.01
    )
    np.testing.assert_array_equal(np.delete(shown, 40, axis=0), gapped.dropna())


LOSERS = {"name": "normal", "mean": [-0.0005] * 5, "covariance": 1e-4 * np.eye(5)}


@pytest.mark.parametrize("tree", [None, {"branching": [3, 2]}])
@pytest.mark.parametrize("seed", range(3))
def test_the_default_tree_does_not_trade_on_noise(seed, tree):
    plan = sw.plan(LOSERS, [{"name": "alm", "utility": "log"}], seed=seed, tree=tree)
    assert plan.weights["cash"].item() == pytest.approx(1, abs=1e-3)
    first = plan.tables["tree"].query("parent == '0'").iloc[:, 3:8]
    np.testing.assert_allclose([first.mean() - 1, first.std(ddof=0)], [[-0.0005] * 5, [0.01] * 5])


def test_the_default_tree_keeps_the_mean_of_a_wild_forecast():
    plan = sw.plan({"name": "normal", "mean": [0.1], "covariance": [[9.0]]}, ["alm"], periods=1)
    assert plan.tables["tree"]["asset_1"][1:].mean() == pytest.approx(1.1)
    assert any("understates risk" in text for text in plan.warnings)


@pytest.mark.parametrize(("market", "noisy"), [(LOSERS, True), (MARKET, False)])
def test_a_sampled_tree_warns_when_its_noise_swamps_the_means(market, noisy):
    warnings = sw.plan(market, ["tree_cvar"], tree="sample").warnings
    assert any("trade on noise" in text for text in warnings) == noisy


@pytest.mark.parametrize("seed", range(8))
def test_a_var_without_memory_gets_the_plan_of_its_normal_market(seed):
    mean, cov = [0.0005, 0.0004, 0.0003], np.diag([0.012, 0.01, 0.008]) ** 2
    var = {"name": "var", "intercept": mean, "coefficients": np.zeros((3, 3)), "covariance": cov}
    strategy = {"name": "robust_cumulative", "delta": 0.02}
    one, other = (
        weights(market | {"assets": NAMES}, strategy, cost=0.0005, periods=10, seed=seed)
        for market in (var, {"name": "normal", "mean": mean, "covariance": cov})
    )
    assert one == pytest.approx(other, abs=0.005)
