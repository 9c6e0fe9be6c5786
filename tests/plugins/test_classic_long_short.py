"""The classic optimisers with shorts, loans and integer limits."""

from itertools import combinations

import cvxpy as cp
import numpy as np
import pytest

import stagewise as sw
from support import made_up_returns, weights_of

_OWN = made_up_returns(60, 5, seed=3)
RETURNS = _OWN * [1, 0.4, 0.5, 1.2, 0.8] + np.outer(_OWN["A"], [0, 1.6, 0.3, -0.2, 0.9])
MEAN, COV = RETURNS.mean().to_numpy(), RETURNS.cov().to_numpy()
LOOSE = {"min_weight": None, "max_weight": None, "max_leverage": 50}
NEUTRAL = {"min_weight": -0.4, "max_weight": 0.4, "min_cash": 1, "max_cash": 1}
FEE = np.array([0.02, 0.01, 0.03, 0.0, 0.04])
FINANCED = {"short_fee": FEE.tolist()}
MONTHLY_FEE = (1 + FEE) ** (1 / 12) - 1
OPTIMISERS = ["min_variance", "max_sharpe", "min_cvar"]


def plan(name, limits, returns=RETURNS, fields=None, **keys):
    market = {"name": "history", "path": returns, "kind": "returns"}
    keys = {"estimator": {"window": len(returns)}, "cost": 0.0} | keys
    return sw.plan(market, {name: fields or {}}, constraints=limits, **keys)


def chosen(*arguments, **keys):
    return plan(*arguments, **keys).weights.iloc[0].drop("cash").to_numpy()


def close(actual, expected, atol=1e-5):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=atol)


def warned(run, text):
    return any(text in warning for warning in run.warnings)


def best(name, rules, fee=0 * FEE, mean=MEAN):
    """The least objective and its weights `y / k`, under `rules(y, k)`. A free `k` makes the ratio
    convex."""
    y, k = cp.Variable(5), cp.Variable(nonneg=True) if name == "max_sharpe" else cp.Constant(1.0)
    level, fees = cp.Variable(), fee @ cp.neg(y)
    cvar = level + cp.mean(cp.pos(fees - RETURNS.to_numpy() @ y - level)) / 0.05
    objective = 100 * (cvar if name == "min_cvar" else cp.quad_form(y, COV))
    paid = [100 * (mean @ y - fees) >= 1] * (name == "max_sharpe")
    problem = cp.Problem(cp.Minimize(objective), rules(y, k) + paid)
    value = problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-10)
    return value, None if y.value is None else y.value / k.value


@pytest.mark.parametrize("cash", [0, 0.25, -0.5])
@pytest.mark.parametrize(("name", "reward"), [("min_variance", np.ones(5)), ("max_sharpe", MEAN)])
def test_without_bounds_the_closed_form(name, reward, cash):
    direction = np.linalg.solve(COV, reward)
    limits = LOOSE | {"min_cash": cash, "max_cash": cash if cash < 0 else 1}
    close(chosen(name, limits), (1 - cash) * direction / direction.sum(), 1e-6)
    assert direction.min() < 0


@pytest.mark.parametrize("name", OPTIMISERS)
def test_under_leverage_an_exposure_and_fees(name):
    """Fees lower a mean and raise a loss. A variance knows nothing of them."""
    loadings = [1, 0.5, -1, 0, 0.2]
    exposures = {"e": {"loadings": loadings, "min": 0.45}}

    def rules(y, k):
        return [cp.sum(y) == k, cp.norm1(y) <= 1.6 * k, y >= -0.25 * k, loadings @ y >= 0.45 * k]

    limits = {"min_weight": -0.25, "max_leverage": 1.6, "exposures": exposures}
    weights = chosen(name, limits, cost=FINANCED, rebalance=3)
    close(weights, best(name, rules, MONTHLY_FEE)[1])
    assert weights.min() < -0.01


def test_a_fee_changes_what_min_cvar_shorts():
    dear = (1 + 10 * FEE) ** (1 / 12) - 1
    weights = chosen("min_cvar", LOOSE, cost={"short_fee": (10 * FEE).tolist()}, rebalance=2)
    close(weights, best("min_cvar", lambda y, k: [cp.sum(y) == k], dear)[1])
    assert np.abs(weights - chosen("min_cvar", LOOSE)).max() > 0.01


def test_cost_aware_min_variance_weighs_fees_though_trading_is_free():
    y = cp.Variable(5)
    objective = cp.Minimize(1e3 * (10 * cp.quad_form(y, COV) + MONTHLY_FEE @ cp.neg(y)))
    cp.Problem(objective, [cp.sum(y) == 1]).solve(cp.CLARABEL)
    weights = chosen("min_variance", LOOSE, fields={"cost_aware": True}, cost=FINANCED)
    close(weights, y.value)
    assert np.abs(weights - chosen("min_variance", LOOSE)).max() > 0.01


def test_max_sharpe_can_beat_cash_when_no_asset_does():
    mean = -np.array([1, 30, 1, 1, 1]) / 1e3
    limits = {"min_weight": -0.5}
    run = plan("max_sharpe", limits, RETURNS - MEAN + mean)
    expected = best("max_sharpe", lambda y, k: [cp.sum(y) == k, y >= -k / 2, y <= k], mean=mean)
    close(run.weights.iloc[0, :-1], expected[1])
    assert not run.warnings


def test_dollar_neutral_max_sharpe_is_as_large_as_the_limits_let_it_be():
    by_mean, by_one = np.linalg.solve(COV, np.c_[MEAN, np.ones(5)]).T
    direction = by_mean - by_one * by_mean.sum() / by_one.sum()
    close(chosen("max_sharpe", NEUTRAL), 0.4 * direction / np.abs(direction).max(), 2e-4)
    weights = chosen("max_sharpe", NEUTRAL | {"max_leverage": 0.5})
    close(weights, 0.5 * direction / np.abs(direction).sum(), 2e-4)
    weights = chosen("max_sharpe", NEUTRAL | {"max_volatility": 0.01})
    close(weights, 0.01 * direction / np.sqrt(12 * direction @ COV @ direction), 2e-4)


@pytest.mark.parametrize("name", ["min_variance", "min_cvar"])
def test_the_least_dollar_neutral_risk_is_nothing_unless_a_position_is_asked_for(name):
    run = plan(name, NEUTRAL)
    close(run.weights.iloc[0], [0] * 5 + [1])
    assert warned(run, "hold nothing")
    loadings = [1, -1, 0, 0.5, 0]
    run = plan(name, NEUTRAL | {"exposures": {"e": {"loadings": loadings, "min": 0.2}}})
    expected = best(name, lambda y, k: [cp.sum(y) == 0, loadings @ y >= 0.2, cp.abs(y) <= 0.4])
    close(run.weights.iloc[0, :-1], expected[1])
    assert not run.warnings


@pytest.mark.parametrize("name", OPTIMISERS)
def test_a_hedge_that_fits_noise_is_named(name):
    assert warned(plan(name, LOOSE, RETURNS[:4]), "fit noise")
    assert not plan(name, LOOSE).warnings


@pytest.mark.parametrize("name", OPTIMISERS)
@pytest.mark.parametrize(
    "limits",
    [
        {"max_assets": 2},
        pytest.param(
            {"max_assets": 3, "min_position": 0.3, "min_weight": -0.6}, marks=pytest.mark.long
        ),
    ],
)
def test_integer_limits_against_enumeration(name, limits):
    if name != "min_cvar":
        pytest.importorskip("pyscipopt")
    least, floor = limits.get("min_position", 0), limits.get("min_weight", 0)
    choices = [
        np.isin(range(5), held) * (1 - 2 * (np.arange(5) == short))
        for count in range(1, limits["max_assets"] + 1)
        for held in combinations(range(5), count)
        for short in (None, *held * (floor < 0 and count == 3))  # two longs must pay for a short
    ]
    signs, free = cp.Parameter(5), cp.Parameter(5, nonneg=True)

    def rules(y, k):
        signed = cp.multiply(signs, y) >= least * k * free
        return [cp.sum(y) == k, signed, y <= free * k, y >= floor * k * free]

    found = []
    for choice in choices:
        signs.value, free.value = choice, np.abs(choice)
        found.append(best(name, rules))
    close(chosen(name, limits), min(found, key=lambda x: x[0])[1], 1e-4)


def test_max_sharpe_finds_the_higher_of_two_peaks():
    """Each asset is a peak of its own, whichever the order of their ratios."""
    pytest.importorskip("pyscipopt")
    volatility = np.array([0.05, 0.1, 0.2, 0.4])
    for peak in range(4):
        mean = volatility * (0.3 + 0.01 * (np.arange(4) == peak))
        market = {"name": "normal", "mean": mean, "covariance": np.diag(volatility**2)}
        run = sw.plan(market, ["max_sharpe"], constraints={"max_assets": 1}, cost=0.0)
        close(run.weights.iloc[0, :-1], np.eye(4)[peak])


def test_max_sharpe_minds_each_paths_holdings_under_max_sell():
    market = {"name": "normal", "mean": RETURNS.mean(), "covariance": RETURNS.cov()}
    keys = {"constraints": {"max_sell": 0.05}, "holdings": {"B": 1}, "cost": 0.0}
    run = sw.compare(market, ["max_sharpe"], paths=3, periods=2, **keys)
    assert not run.warnings and run.metrics["breach_rate"].item() == 0


@pytest.mark.parametrize("name", [*OPTIMISERS, "risk_parity", "hrp", "momentum"])
@pytest.mark.parametrize("limits", [{"min_cash": 0.3}, {"min_cash": -0.2, "max_cash": -0.2}])
def test_a_limit_on_cash_scales_the_portfolio(name, limits):
    run = plan(name, limits)
    close(run.weights.iloc[0, :-1], (1 - limits["min_cash"]) * chosen(name, {}))
    assert not run.warnings


def test_cost_aware_risk_parity_aims_at_the_scaled_portfolio():
    weights = chosen("risk_parity", {"min_cash": 0.3}, fields={"cost_aware": True}, cost=1e-7)
    close(weights, 0.7 * chosen("risk_parity", {}))


@pytest.mark.parametrize("name", ["risk_parity", "hrp", "momentum"])
def test_the_long_only_ones_say_so(name):
    keys = {"estimator": {"window": 57}, "cost": 0.0}
    run = sw.compare(RETURNS, [name], constraints={"min_weight": -0.3}, **keys)
    close(weights_of(run, name), weights_of(sw.compare(RETURNS, [name], **keys), name))
    (warning,) = run.warnings
    assert "aims at long weights only" in warning and "times]" not in warning
    with pytest.raises(sw.InputError, match="long weights only, and constraints.min_cash=1"):
        plan(name, NEUTRAL)


RANKS = (1 + RETURNS[-12:-1]).prod().rank().astype(int).to_numpy() - 1


@pytest.mark.parametrize(
    ("fields", "limits", "by_rank"),
    [
        ({"short": 0.3}, {"min_weight": -0.3}, [-0.15, -0.15, 0, 0.65, 0.65]),
        ({"short": 0.8}, NEUTRAL, [-0.4, -0.4, 0, 0.4, 0.4]),
        ({"short": 0.2, "top": 4}, NEUTRAL, [-0.1, -0.1, 0, 0.1, 0.1]),
        ({"short": 0.2}, NEUTRAL | {"max_assets": 3}, [-0.2, 0, 0, 0, 0.2]),
        ({"top": 4}, {"min_position": 0.3}, [0, 0, 1 / 3, 1 / 3, 1 / 3]),
    ],
)
def test_momentum_by_rank(fields, limits, by_rank):
    run = plan("momentum", limits, fields=fields)
    close(run.weights.iloc[0, :-1], np.array(by_rank)[RANKS])
    assert warned(run, "fewer assets than top") == ("top" in fields)


def test_momentum_needs_leave_to_short():
    with pytest.raises(sw.InputError, match="constraints.min_weight"):
        plan("momentum", {}, fields={"short": 0.3})


@pytest.mark.parametrize("name", ["min_variance", "max_sharpe"])
def test_a_halted_short_counts_with_its_risk(name):
    prices = 100 * (1 + RETURNS[:27]).cumprod()
    prices.iloc[-2, 1] = np.nan

    class Steady:
        window = 24

        def estimate(self, past):
            return sw.Gaussian(RETURNS.mean(), RETURNS.cov())

    strategy = sw.plugin("strategy", name)

    def opening(now):
        return strategy.decide(now) if now.period else np.array([0.5, -0.2, 0.3, 0.2, 0.2])

    keys = {"estimator": Steady(), "warmup": 24, "cost": 0.0}
    weights = weights_of(sw.compare(prices, {"it": opening}, constraints=LOOSE, **keys), "it")
    held = -0.2 / (1 + weights.iloc[0, :5] @ prices.ffill().pct_change().iloc[-2])
    close(weights.iloc[1, :5], best(name, lambda y, k: [cp.sum(y) == k, y[1] == held * k])[1])


def test_in_min_cvar_longs_pay_a_holding_fee_and_shorts_do_not():
    annual = np.array([0.0, 0.1, 0.1, 0.1, 0.0])
    gross, weights, level = 1 + RETURNS.to_numpy(), cp.Variable(5), cp.Variable()
    loss = 1 - gross @ weights + gross * (1 - (1 - annual) ** (1 / 12)) @ cp.pos(weights)
    cvar = level + cp.mean(cp.pos(loss - level)) / 0.05
    rules = [cp.sum(weights) == 1, cp.abs(weights) <= 1]
    least = cp.Problem(cp.Minimize(cvar), rules).solve(cp.CLARABEL)
    weights.value = chosen("min_cvar", {"min_weight": -1}, cost={"holding": annual.tolist()})
    # A short's fee is charged back on its value at the start of a row, which is nearly exact.
    assert np.sort(loss.value)[-3:].mean() == pytest.approx(least, rel=0.005)
    assert weights.value[1] < -0.1 < 0.1 < weights.value[2]
