"""The classic optimisers, against skfolio and against models written out in CVXPY."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from skfolio import RiskMeasure
from skfolio import optimization as sk
from skfolio.cluster import HierarchicalClustering, LinkageMethod
from skfolio.datasets import load_sp500_dataset
from skfolio.seriation import HierarchicalSeriation

import stagewise as sw
from support import made_up_returns, weights_of

WINDOW = 252
DAILY = load_sp500_dataset().pct_change().loc["2016-06":"2017-10"]
YEAR = DAILY[-WINDOW:].iloc[:, :7]
MEAN, COV = YEAR.mean().to_numpy() * 1e3, YEAR.cov().to_numpy() * 1e4
# skfolio's own tolerances leave errors of about 1e-4 on daily variances.
TIGHT = {"solver_params": {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-11}}
PEERS = {
    "min_variance": sk.MeanRisk(**TIGHT),
    "max_sharpe": sk.MeanRisk(objective_function=sk.ObjectiveFunction.MAXIMIZE_RATIO, **TIGHT),
    "risk_parity": sk.RiskBudgeting(**TIGHT),
    "hrp": sk.HierarchicalRiskParity(),
    "min_cvar": sk.MeanRisk(risk_measure=RiskMeasure.CVAR, **TIGHT),
}
LIMITS = {
    "min_weight": 0.02,
    "max_weight": 0.2,
    "groups": {"g": {"assets": ["AAPL", "CVX", "GE"], "max": 0.35}},
}
HELD = np.array([0.4, 0.0, 0.1, 0.1, 0.1, 0.1, 0.2])


def plan(name, returns=YEAR, fields=None, market=None, **keys):
    market = {"name": "history", "path": returns, "kind": "returns"} | (market or {})
    keys = {"estimator": {"window": len(returns)}, "cost": 0.0} | keys
    return sw.plan(market, {name: fields or {}}, **keys)


def chosen(*arguments, **keys):
    return plan(*arguments, **keys).weights.iloc[0].drop("cash").to_numpy()


def close(actual, expected, atol=1e-5):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=atol)


def warned(run, text):
    return any(text in warning for warning in run.warnings)


def solved(objective, *constraints):
    cp.Problem(cp.Minimize(objective), list(constraints)).solve(
        cp.CLARABEL, **TIGHT["solver_params"]
    )


def cvar(w):
    level = cp.Variable()
    return level + cp.mean(cp.pos(-YEAR.to_numpy() @ w - level)) / 0.05


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("name", PEERS)
def test_a_monthly_walk_forward_agrees_with_skfolio_whatever_the_cost(name):
    run = sw.compare(DAILY, [name], estimator={"window": WINDOW}, rebalance="monthly", cost=0.01)
    month_ends = np.flatnonzero(np.diff(DAILY.index.month)) + 1
    ends = [WINDOW, *month_ends[month_ends > WINDOW]]
    expected = [PEERS[name].fit(DAILY[end - WINDOW : end]).weights_ for end in ends]
    assert len(ends) == 5
    close(weights_of(run, name).iloc[np.subtract(ends, WINDOW), :-1], expected, 1e-4)


@pytest.mark.parametrize("linkage", ["single", "average", "complete"])
def test_hrp_with_other_linkages(linkage):
    clusters = HierarchicalClustering(linkage_method=LinkageMethod(linkage))
    order = HierarchicalSeriation(hierarchical_clustering_estimator=clusters)
    peer = sk.HierarchicalRiskParity(seriation_estimator=order)
    close(chosen("hrp", DAILY, {"linkage": linkage}), peer.fit(DAILY).weights_, 1e-8)


def test_hrp_by_branches_keeps_twins_together():
    cov = np.array([[1, 0, 0.9], [0, 2, 0], [0.9, 0, 1]]) / 100
    market = {"name": "normal", "mean": [0.0] * 3, "covariance": cov}
    weights = sw.plan(market, {"hrp": {"split": "branches"}}).weights.iloc[0, :-1]
    close(weights, np.array([1, 0.95, 1]) / 2.95)


@pytest.mark.parametrize("budgets", [np.ones(7), np.array([5, 1, 0, 1e-4, 2, 1, 1])])
def test_risk_contributions_are_the_budgets(budgets):
    w = chosen("risk_parity", fields={"budgets": dict(zip(YEAR, budgets, strict=True))})
    close(w * (COV @ w) / (w @ COV @ w), budgets / budgets.sum(), 1e-9)
    assert w.sum() == pytest.approx(1)


def test_risk_parity_does_not_exist_beside_a_perfect_hedge():
    with pytest.raises(sw.InputError, match="none to share out"):
        plan("risk_parity", YEAR.assign(hedge=-YEAR["GE"]))


def test_max_sharpe_is_of_the_mean_over_cash():
    rate = 1.3 ** (1 / 252) - 1
    peer = sk.MeanRisk(objective_function=sk.ObjectiveFunction.MAXIMIZE_RATIO, **TIGHT)
    market = {"riskless": 0.3, "periods_per_year": 252}
    close(chosen("max_sharpe", market=market), peer.fit(YEAR - rate).weights_, 1e-4)


@pytest.mark.parametrize("paced", [False, True])
@pytest.mark.parametrize("name", PEERS)
def test_under_limits(name, paced):
    # Weights are y / k, which makes a ratio convex.
    y, k = cp.Variable(7), cp.Variable() if name == "max_sharpe" else cp.Constant(1.0)
    rules = [cp.sum(y) == k, y >= 0.02 * k, y <= 0.2 * k, y[0] + y[4] + y[5] <= 0.35 * k]
    rules += [cp.norm1(y - HELD * k) <= 0.52 * k] * paced + [MEAN @ y == 1] * (name == "max_sharpe")
    free = chosen(name)
    risks = dict.fromkeys(["min_variance", "max_sharpe"], cp.quad_form(y, COV))
    solved((risks | {"min_cvar": 100 * cvar(y)}).get(name, cp.sum_squares(y - free)), *rules)
    limits = LIMITS | ({"max_turnover": 0.52} if paced else {})
    run = plan(name, constraints=limits, holdings=dict(zip(YEAR, HELD, strict=True)))
    close(run.weights.iloc[0, :-1], y.value / k.value)
    assert not run.warnings and np.abs(free - y.value / k.value).max() > 0.01


@pytest.mark.parametrize("name", PEERS)
def test_costs_are_weighed_against_a_whole_period(name):
    rate, rows = 0.001, 21
    y, k = cp.Variable(7, nonneg=True), cp.Variable() if name == "max_sharpe" else cp.Constant(1.0)
    cost, free = cp.Variable(), chosen(name)
    rules = [cp.sum(y) + cost == k, cost >= rate * cp.norm1(y - HELD * k)]
    cov = rows * COV / 1e4
    if name == "max_sharpe":
        solved(cp.quad_form(y, COV), *rules, rows * MEAN @ y - 1e3 * cost == 10)
    elif name == "min_cvar":
        solved(100 * (0.2 * rows**0.5 * cvar(y) + cost), *rules)
    else:
        solved(1e3 * (10 * cp.quad_form(y - free * (name != "min_variance"), cov) + cost), *rules)
    fields = {"cost_aware": True} | ({"risk_aversion": 0.2} if name == "min_cvar" else {})
    held = dict(zip(YEAR, HELD, strict=True))
    weights = chosen(name, fields=fields, cost=rate, rebalance=rows, holdings=held)
    close(weights, y.value / y.value.sum())
    assert 0.01 < np.abs(weights - HELD).sum() < np.abs(free - HELD).sum() - 0.01


def test_a_limit_that_does_not_bind_costs_no_solve():
    names = ["min_variance", "max_sharpe", "risk_parity", "hrp"]
    keys = {"estimator": {"window": WINDOW}, "rebalance": "monthly"}
    run = sw.compare(DAILY, names, constraints={"max_weight": 0.9}, **keys)
    assert not any(counts.get("problems") for counts in run.record["solver"].values())


def test_assets_of_very_different_risk_under_a_cap():
    returns = YEAR * [1, 1, 1, 0.1, 0.01, 0.003, 0.002]
    scale, y = returns.std().to_numpy() * 1e5, cp.Variable(7, nonneg=True)
    solved(cp.quad_form(y, returns.corr()), cp.sum(y / scale) == 1, y / scale <= 0.4)
    close(chosen("min_variance", returns, constraints={"max_weight": 0.4}), y.value / scale)


@pytest.mark.parametrize("name", PEERS)
def test_one_asset(name):
    close(chosen(name, YEAR[["AAPL"]]), [1.0])


@pytest.mark.parametrize("name", ["min_variance", "max_sharpe", "risk_parity", "min_cvar"])
def test_a_singular_covariance_leaves_the_order_of_assets_no_say(name):
    twins = YEAR.assign(twin=YEAR["AAPL"])
    weights = chosen(name, twins)
    assert weights[0] > 0.01 and weights[0] == pytest.approx(weights[-1], abs=1e-5)
    few = DAILY[-12:]
    close(chosen(name, few), chosen(name, few.iloc[:, ::-1])[::-1], 1e-4)


@pytest.mark.parametrize(
    ("name", "share"),
    [("min_variance", 1), ("min_cvar", 1), ("risk_parity", 0), ("hrp", 0), ("max_sharpe", 0)],
)
def test_a_constant_asset(name, share):
    run = plan(name, YEAR.assign(stale=0.0))
    close(run.weights.iloc[0, :-1], [*chosen(name) * (1 - share), share])
    assert warned(run, "stale had no risk") == (name != "max_sharpe")


@pytest.mark.parametrize("name", PEERS)
def test_caps_that_leave_cash_are_named(name):
    run = sw.compare(YEAR[:61], [name], constraints={"max_weight": 0.1}, cost=0.0)
    close(weights_of(run, name).iloc[0], [0.1] * 7 + [0.3])
    assert warned(run, "could not be fully invested")


@pytest.mark.parametrize("limits", [{}, {"max_weight": 0.3}])
def test_max_sharpe_falls_back_to_the_least_variance(limits):
    losing = YEAR - YEAR.mean() - 1e-3
    losing["AAPL"] += 1.5e-3 * bool(limits)  # which the cap leaves too little of
    run = plan("max_sharpe", losing, constraints=limits)
    close(run.weights.iloc[0, :-1], chosen("min_variance", constraints=limits))
    assert warned(run, "least variance")


def test_min_cvar_of_a_normal_law_without_drift_is_the_least_variance():
    market = {"name": "normal", "mean": [0.0] * 3, "covariance": np.diag([1, 2, 4]) / 1e4}
    close(sw.plan(market, ["min_cvar"]).weights.iloc[0, :-1], np.array([4, 2, 1]) / 7, 0.05)


def test_a_halted_asset_counts_with_its_risk():
    returns = made_up_returns(27, 3)
    returns["C"] += returns["A"]
    prices = 100 * (1 + returns).cumprod()
    prices.iloc[-2, 2] = np.nan

    class Steady:
        window = 24

        def estimate(self, past):
            return sw.Gaussian(returns.mean(), returns.cov())

    held = {"A": 0.2, "B": 0.3, "C": 0.5}
    keys = {"estimator": Steady(), "holdings": held, "warmup": 25, "cost": 0.0}
    run = sw.compare(prices, ["min_variance", "risk_parity"], **keys)
    w = cp.Variable(3, nonneg=True)
    solved(cp.quad_form(w, 1e3 * returns.cov()), cp.sum(w) == 1, w[2] == 0.5)
    close(weights_of(run, "min_variance").iloc[0, :3], w.value)
    free = chosen("risk_parity", returns)[:2]
    close(weights_of(run, "risk_parity").iloc[0, :3], [*0.5 * free / free.sum(), 0.5])


@pytest.mark.parametrize(
    ("name", "fields", "text"),
    [
        ("risk_parity", {"budgets": {"APPL": 1}}, "budgets: there is no asset 'APPL'"),
        ("risk_parity", {"budgets": -1}, "budgets must be"),
        ("min_cvar", {"confidence": 95}, "confidence is 95"),
        ("hrp", {"risk_aversion": 0}, "risk_aversion is 0"),
    ],
)
def test_bad_fields(name, fields, text):
    with pytest.raises(sw.InputError, match=text):
        plan(name, fields=fields)


def momentum(returns, **fields):
    return pd.Series(chosen("momentum", returns, fields), returns.columns)


def test_momentum_ranks_the_year_before_the_last_month():
    prices = (1 + DAILY).cumprod()
    winners = (prices.iloc[-22] / prices.iloc[-253]).nlargest(7).index
    weights = chosen("momentum", DAILY, market={"periods_per_year": 252})
    close(weights, DAILY.columns.isin(winners) / 7)


def test_momentum_counts_rows_exactly_and_shares_ties():
    returns = made_up_returns(6, 4) * 0
    returns.iloc[[1, 2, 4, 5]] = np.diag([0.4, 0.1, 0.1, 0.4])
    close(momentum(returns, lookback=4, skip=1, top=1), [0, 0.5, 0.5, 0])
    close(momentum(returns, lookback=5, skip=0, top=3), np.array([2, 1, 1, 2]) / 6)


def test_momentum_with_a_short_history():
    short = made_up_returns(8)
    run = plan("momentum", short)
    assert warned(run, "less than a year")
    assert run.weights.iloc[0].idxmax() == (1 + short[:-1]).prod().idxmax()
    with pytest.raises(sw.InputError, match="lookback is 9 .* warmup"):
        momentum(short, lookback=9)
    with pytest.raises(sw.InputError, match="skip is 4"):
        momentum(short, lookback=4, skip=4)


def test_momentum_under_a_cap_holds_cash_and_no_losers():
    close(sorted(chosen("momentum", constraints={"max_weight": 0.2})), [0] * 4 + [0.2] * 3)
