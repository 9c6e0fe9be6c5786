"""Each metric against a hand calculation, through `compare`."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import stagewise as sw
from stagewise.results import summary
from stagewise.results.metrics import estimates

RETURNS = np.array([-0.1, 0.1, -0.2, 0.05, 0.25, 0.02])
INDEX = np.array([-0.05, 0.04, -0.1, 0.06, 0.1, 0.0])
CASH = np.array([0.01, 0.02, 0.01, 0.0, 0.03, 0.01])


def history(**keys):
    dates = pd.date_range("2020-03-31", periods=6, freq="QE")
    frame = pd.DataFrame({"A": RETURNS, "index": INDEX, "RF": CASH}, dates)
    market = {"name": "history", "path": frame, "riskless_column": "RF"}
    return sw.compare(market, ["equal_weight"], warmup=0, benchmark="index", **keys)


class Given(sw.Law):
    """Path `i` earns row `i`, whatever is drawn."""

    shocks = 1

    def __init__(self, returns, riskless=0.0, per_year=1.0):
        self.returns, self.rest = np.asarray(returns, dtype=float), (riskless, per_year)

    def moments(self, period, state, horizon):
        return np.zeros((horizon, 1)), np.zeros((horizon, 1, 1))

    def step(self, period, states, shocks):
        return self.returns[:, [period]], states

    def open(self):
        return sw.Simulation(("A",), self, *self.rest)

    def run(self, strategies=("equal_weight",), **keys):
        paths, periods = self.returns.shape
        return sw.compare(self, list(strategies), paths=paths, periods=periods, **keys)

    def metrics(self, **keys):
        return self.run(**keys).metrics.iloc[0]


OUTCOMES = []


class Outcomes:
    def measure(self, outcome):
        OUTCOMES.append(outcome)
        return {}


def check(found, **expected):
    assert found[list(expected)].to_dict() == pytest.approx(expected, abs=1e-12, nan_ok=True)


@pytest.mark.parametrize("liabilities", [0, [0.1, -0.5, 0.2, 0, -1, 0.3]])
def test_a_history_is_measured_alike_whatever_is_paid_in_or_out(liabilities):
    excess, active = RETURNS - CASH, RETURNS - INDEX
    check(
        history(liabilities=liabilities).metrics.iloc[0],
        mean=np.prod(1 + RETURNS) ** (1 / 1.5) - 1,
        volatility=2 * RETURNS.std(ddof=1),
        sharpe=2 * excess.mean() / excess.std(ddof=1),
        sortino=2 * excess.mean() / np.sqrt((0.11**2 + 0.21**2) / 6),
        tracking_error=2 * active.std(ddof=1),
        excess_return=4 * active.mean(),
        max_drawdown=1 - 0.9 * 1.1 * 0.8,
        years_underwater=1.0,
    )


def test_a_history_shows_no_figure_over_paths():
    run = history()
    over_paths = ["std", "ratio", "min", "p05", "p50", "p95", "max", "loss_prob", "cvar"]
    over_paths += ["big_loss_prob", "beat_riskless_prob", "wealth_std", "wealth_min", "unmet_prob"]
    assert run.metrics[over_paths].isna().all(axis=None)
    check(run.metrics.iloc[0], wealth_mean=np.prod(1 + RETURNS), unpaid_mean=0, breach_rate=0)
    check(run.metrics.iloc[0], turnover=1 / 6, turnover_per_year=4 / 6, cost_paid=0)
    (table,) = summary.sections(run).values()
    assert not set(over_paths) & set(table) and "turnover_per_year" in table


def test_metrics_over_paths():
    first = np.arange(-30, 20) / 100
    final = (1 + first) * 1.02
    annual = final**0.5 - 1
    found = Given(np.c_[first, np.full(50, 0.02)], riskless=0.05).metrics(wealth=10)
    check(
        found, mean=annual.mean(), std=annual.std(ddof=1), ratio=annual.mean() / annual.std(ddof=1)
    )
    check(
        found,
        **dict(
            zip(
                ["min", "p05", "p50", "p95", "max"],
                np.percentile(annual, [0, 5, 50, 95, 100]),
                strict=True,
            )
        ),
    )
    check(found, wealth_mean=10 * final.mean(), wealth_std=10 * final.std(ddof=1))
    check(
        found, wealth_min=7.14, wealth_max=11.9 * 1.02, cvar=10.2 * (0.70 + 0.71 + 0.72 / 2) / 2.5
    )
    check(found, loss_prob=29 / 50, big_loss_prob=9 / 50, beat_riskless_prob=11 / 50, unmet_prob=0)
    check(found, max_drawdown=np.maximum(-first, 0).mean())


def test_under_a_year_no_path_is_annualised_by_itself():
    growth = np.array([1.1 * 1.1, 0.9 * 0.9, 1.0])
    found = Given([[0.1, 0.1], [-0.1, -0.1], [0, 0]], per_year=12).metrics()
    check(found, mean=growth.mean() ** 6 - 1, std=growth.std(ddof=1) * 6**0.5)
    assert found[["min", "p05", "p50", "p95", "max"]].isna().all()


def test_variance_is_not_rewarded_in_a_short_run():
    market = {
        "name": "normal",
        "mean": [-0.0005],
        "covariance": [[0.0004]],
        "periods_per_year": 252,
    }
    run = sw.compare(market, ["equal_weight", "cash"])
    found = run.metrics.loc["equal_weight"]
    assert found["mean_low"] < 0.9995**252 - 1 < found["mean_high"]
    width = np.log((1 + found["mean_high"]) / (1 + found["mean_low"]))
    assert width == pytest.approx(2 * 1.96 * 0.02 * 252 / 5000**0.5, rel=0.06)


@pytest.mark.parametrize("liabilities", [-0.1, 0.1, 0.3, [1.5, -1, 0, 0.1, 0]])
@pytest.mark.parametrize("per_year", [1, 12])
def test_cash_earns_its_rate_and_never_beats_itself(liabilities, per_year):
    market = {"name": "normal", "riskless": 0.03, "periods_per_year": per_year}
    found = sw.compare(market, ["cash"], liabilities=liabilities, paths=9).metrics.iloc[0]
    check(found, mean=0.03, std=0, volatility=0, sharpe=np.nan, max_drawdown=0)
    check(found, loss_prob=0, big_loss_prob=0, beat_riskless_prob=0, years_underwater=0)


def test_loss_and_beating_cash_are_against_the_same_flows():
    # 1 and then 1 more come to 2 at 0%, and to 1.21 + 1.1 in cash.
    second = np.array([1.59, 1.61, 1.99, 2.01, 2.30, 2.32]) / 2 - 1
    found = Given(np.c_[0 * second, second], riskless=0.1).metrics(liabilities=[-1, 0])
    check(found, big_loss_prob=1 / 6, loss_prob=3 / 6, beat_riskless_prob=1 / 6)


def test_time_after_ruin_does_not_count():
    returns = [[0.1, -0.5, 0.3, 0.3], [0.2, 0.4, 0.1, 0.5]]
    found = Given(returns).metrics(liabilities=0.4)
    lived = np.array([0.1, -0.5, 0.2, 0.4, 0.1, 0.5])
    check(found, volatility=lived.std(ddof=1), sharpe=lived.mean() / lived.std(ddof=1))
    rate = 1 + found["mean"]
    assert 0.55**0.25 / rate**0.5 + (1.2 * 1.4 * 1.1 * 1.5) ** 0.25 / rate == pytest.approx(2)
    check(found, min=0.55**0.25 * rate**0.5 - 1, years_underwater=0.5)
    check(found, unmet_prob=0.5, unpaid_mean=0.85 / 2)


def test_paths_that_are_ruined_within_a_year_share_a_rate():
    found = Given([[-0.1, 0, 0], [0.2, 0.1, 0]], per_year=4).metrics(liabilities=[0.95, 1, 0])
    quarterly = (1 + found["mean"]) ** 0.25
    assert (0.9 / quarterly + 1.32 / quarterly**2) / 2 == pytest.approx(1, abs=1e-12)


def test_ruin_does_not_bias_the_mean():
    market = {"name": "normal", "mean": [0.0], "covariance": [[0.0064]], "periods_per_year": 12}
    ruined, spared = (
        sw.compare(
            market, ["equal_weight"], periods=24, paths=20_000, liabilities=due
        ).metrics.iloc[0]
        for due in (0.07, 0)
    )
    assert ruined["unmet_prob"] > 0.9
    expected = stats.norm.expect(lambda r: (1 + r) ** 0.5, scale=0.08, lb=-0.9, ub=0.9) ** 24 - 1
    for found in (ruined, spared):
        assert found["mean"] == pytest.approx(expected, abs=0.005)
        assert found["std"] == pytest.approx(spared["std"], rel=0.03)
    error = 0.08 * 12 / np.sqrt(20_000 * 14.8)  # of about 14.8 months a path
    assert ruined["mean_high"] - ruined["mean_low"] == pytest.approx(2 * 1.96 * error, rel=0.06)


def test_with_ruin_the_errors_are_those_of_the_jackknife():
    returns = np.random.default_rng(0).normal(0.02, 0.15, (300, 6))
    keys = {"liabilities": 0.25, "metrics": [Outcomes()]}
    found = Given(returns).metrics(**keys)
    whole = OUTCOMES.pop()
    by_path = {k: v for k, v in vars(whole).items() if np.shape(v)[:1] == (300,)}
    left_out = [
        estimates(replace(whole, **{k: np.delete(v, path, 0) for k, v in by_path.items()}))
        for path in range(300)
    ]
    for name in ("mean", "std", "ratio", "volatility", "sharpe", "sortino"):
        values = np.array([figures[name].value for figures in left_out])
        influence = estimates(whole)[name].influence
        assert abs(influence.mean()) < 0.01 * influence.std()
        np.testing.assert_allclose(
            299 * (values.mean() - values), influence, atol=0.1 * influence.std()
        )
    assert 0.5 < found["unmet_prob"] < 1
    sharpe, spread = estimates(whole)["sharpe"], estimates(whole)["volatility"]
    np.testing.assert_allclose(sharpe.of_spread, -sharpe.value * spread.influence / spread.value)


def test_a_total_loss_is_minus_100_percent():
    check(Given([[-1, 0], [0.1, 0.1]], per_year=2).metrics(), mean=(0.21 - 1) / 2, min=-1)
    check(Given([[-1, 0]], per_year=12).metrics(), mean=-1)
    check(Given([[-1, 0], [-1, 0]], per_year=12).metrics(), mean=-1, std=0)


def test_the_cost_of_a_payment_that_takes_nearly_all_is_no_crash():
    keys = {"holdings": {"A": 1}, "liabilities": [0.98, 0], "cost": 0.01}
    found = Given(np.zeros((2, 2))).metrics(**keys)
    check(found, wealth_mean=1 - 0.98 / 0.99, max_drawdown=1 / 99, cost_paid=0.98 / 99)


def test_owing_less_wins():
    run = Given(np.full((8, 2), 0.1)).run(["cash", "equal_weight"], liabilities=0.9)
    assert run.metrics["wealth_mean"].tolist() == [0, 0]
    assert run.win_rates["win_rate"].tolist() == [0, 1]
    assert run.record["verdict"]["metric"] == "unpaid_mean"
    assert run.record["verdict"]["best_set"] == ["equal_weight"]


def test_on_a_history_periods_after_both_are_ruined_are_no_ties():
    run = Given([[0.1, 0.1, -0.1, 0, 0, 0]]).run(["cash", "equal_weight"], liabilities=0.52)
    assert run.win_rates[["win_rate", "tie_rate"]].to_numpy().tolist() == [[0, 0], [1, 0]]


def test_turnover_and_breaches_are_per_period_that_was_lived():
    market = Given(np.zeros((2, 6)), per_year=12)
    found = market.metrics(liabilities=0.4, constraints={"max_turnover": 0.9})
    check(found, turnover=(1 + 0.4 + 2 / 3 + 1) / 4, breach_rate=2 / 3)
    check(found, turnover_per_year=12 * found["turnover"])


def test_drawdowns_are_each_paths_own():
    found = Given([[0.5, -0.2, 0.1], [0.1, 0.1, -0.1], [0, 0, 0]]).metrics()
    check(found, max_drawdown=(0.2 + 0.1) / 3)


@pytest.mark.parametrize(("due", "unmet"), [(0.1, 0), (0.3, 1)])
def test_one_path_with_liabilities_says_whether_it_met_them(due, unmet):
    run = Given(np.zeros((1, 4))).run(liabilities=due)
    check(run.metrics.iloc[0], unmet_prob=unmet, unpaid_mean=max(4 * due - 1, 0))
    assert run.record["verdict"]["metric"] == "unpaid_mean"


def test_a_ratio_needs_a_spread_however_small():
    tiny = Given(np.array([[3e-7, 1e-7], [1e-7, -1e-7]])).metrics()
    assert tiny["sharpe"] == pytest.approx(1 / np.std([3, 1, 1, -1], ddof=1), rel=1e-6)
    check(Given([[0.1, 0.2], [0.3, 0.1]]).metrics(), sortino=np.nan)
    steady = Given(np.full((60, 1), 0.1)).metrics(constraints={"max_weight": 0.5})
    check(steady, std=0, std_low=0, std_high=0, ratio=np.nan, breach_rate=1)
    assert steady["solve_time"] > 0
    check(Given([[0.1]]).metrics(constraints={"max_weight": 0.5}), breach_rate=1, volatility=np.nan)


@pytest.mark.parametrize("wealth", [1e-6, 1, 1e9])
def test_rounding_is_no_win_and_no_gain_in_any_unit(wealth):
    market = Given([[-1e-6], [-4e-8], [4e-8], [1e-6], [0.1]])
    run = market.run(["equal_weight", "cash"], wealth=wealth)
    check(run.metrics.iloc[0], loss_prob=0.2, beat_riskless_prob=0.4)
    assert run.win_rates[["win_rate", "tie_rate"]].values.tolist() == [[0.4, 0.4], [0.2, 0.4]]


def test_a_liability_that_is_due_today_is_paid_by_cash_too():
    nodes = {"node": [0, 1, 2], "parent": pd.array([None, 0, 0], "Int64"), "cash": [1, 1.1, 1.1]}
    nodes |= {"probability": [1, 0.5, 0.5], "A": [1, 1.11, 1.12], "liability": [0.5, 0, 0]}
    tree = {"name": "file", "path": pd.DataFrame(nodes)}
    found = sw.compare(None, ["equal_weight", "cash"], tree=tree, paths=6).metrics
    assert found["beat_riskless_prob"].tolist() == [1, 0] and not found["loss_prob"].any()


@pytest.mark.parametrize("paths", [1, 40])
def test_a_rate_from_little_time_has_an_interval_that_is_even_in_logarithms(paths):
    returns = np.random.default_rng(0).normal(0, 0.03, (paths, 25))
    found = Given(returns, per_year=252).metrics()
    low, mean, high = np.log1p(found[["mean_low", "mean", "mean_high"]].astype(float))
    assert high - mean == pytest.approx(mean - low)
    # One history's blocks leave it few degrees of freedom.
    errors = (high - mean) / (returns.std() * 252 / returns.size**0.5)
    assert 1.7 < errors < (2.4 if paths > 1 else 3.2)


def test_on_a_history_the_strategy_that_lasts_longer_wins_those_periods():
    run = Given([[0.5, -0.1, -0.1, 0, 0]]).run(["cash", "equal_weight"], liabilities=0.55)
    assert run.win_rates["win_rate"].tolist() == pytest.approx([1 / 3, 2 / 3])


@pytest.mark.parametrize(
    ("answer", "message"),
    [([1], "must return one number"), ({"mean": 1}, "exists"), ({"strategy": 1}, "exists")],
)
def test_a_metric_that_answers_badly_is_named(answer, message):
    class Mine:
        def measure(self, outcome):
            return answer

    with pytest.raises(sw.InputError, match=f"metrics: Mine.*{message}"):
        Given([[0.1]]).run(metrics=[Mine()])


def test_what_is_unpaid_has_an_interval_that_stays_above_zero():
    found = Given([[-0.5]] + [[0.1]] * 9).metrics(liabilities=0.8)
    assert found["unpaid_mean_low"] == 0 and 0.03 < found["unpaid_mean_high"] < 0.3
