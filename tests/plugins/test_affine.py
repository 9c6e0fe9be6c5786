"""The affine model itself: reference values, and its predictions against simulation."""

import numpy as np
import pytest

import stagewise as sw

MEAN = np.array([[0.07, 0.035], [0.08, 0.035], [0.09, 0.0375], [0.09, 0.0375]])
COV = np.array([[0.01, -0.0008], [-0.0008, 0.0016]]) * (1 + 0.1 * np.arange(4))[:, None, None]
STRATEGIC = {"name": "normal", "mean": MEAN, "covariance": COV, "assets": ["A", "B"]}
WITH_INDEX = {
    "name": "normal",
    "mean": [0.08, 0.05, 0.06],
    "covariance": [[0.02, 0.002, 0.012], [0.002, 0.005, 0.004], [0.012, 0.004, 0.011]],
    "assets": ["A", "B", "index"],
    "riskless": 0.01,
}
# Returns that follow their own last values, and start away from their mean.
MOMENTUM = {
    "name": "var",
    "intercept": [0.05, 0.03],
    "coefficients": [[0.3, 0.2], [0.0, 0.2]],
    "covariance": COV[0],
    "initial": [0.1, 0.0],
    "assets": ["A", "B"],
}


def plan(market=STRATEGIC, keys=None, **fields):
    keys = {"cost": 0.002, "periods": 4} | (keys or {})
    return sw.plan(market, [{"name": "affine", **fields}], **keys)


def summary(*arguments, **fields):
    return plan(*arguments, **fields).plans["affine"]


def nominal(run):
    return run.tables["nominal_trades"].trade.to_numpy().reshape(-1, 3)


@pytest.mark.parametrize(
    ("depth", "bound", "objective", "weights"),
    [
        (0, "lower", 0.0091985, [0.2221, 0.7172]),
        (0, "upper", 0.0091985, [0.2221, 0.7172]),
        (1, "lower", 0.0050061, [0.3090, 0.6241]),
        (1, "upper", 0.0065679, [0.3069, 0.6255]),
        (3, "upper", 0.0064408, [0.3089, 0.6451]),
        ("full", "upper", 0.0064408, [0.3089, 0.6451]),
    ],
)
def test_reference_values(depth, bound, objective, weights):
    found = summary(target=1.2, depth=depth, cost_bound=bound)
    assert found["objective"] == pytest.approx(objective, abs=5e-8)
    assert [found["weights"][a] for a in "AB"] == pytest.approx(weights, abs=1e-3)


def test_the_preset_gives_the_papers_policies():
    run = sw.plan(**sw.preset("affine_strategic"))
    trades, reactions = run.tables["nominal_trades"], run.tables["reactions"]
    printed = {
        "open_loop": [0.2221, 0.7172, -0.9393, 0.026, 0, -0.026, 0, 0, 0, 0, 0, 0],
        "affine": [0.309, 0.6241, -0.9332, 0, 0, 0, 0, 0, 0, -0.12, 0, 0.12],
    }
    for label, expected in printed.items():
        assert list(trades.trade[trades.strategy == label]) == pytest.approx(expected, abs=1e-4)
    theta = [
        [[-0.7148, -0.8195], [-1.2008, -3.0493], [1.9156, 3.8689]],
        [[-0.9616, -1.2327], [-1.7367, -4.0388], [2.6983, 5.2715]],
        [[-1.5432, -2.2206], [-3.0470, -6.3732], [4.5902, 8.5938]],
    ]
    assert reactions.reaction.to_numpy(float) == pytest.approx(np.ravel(theta), abs=1e-4)
    details = run.plans["affine"]["details"]
    assert details["weighted_variance"] == pytest.approx(0.0029, abs=5e-5)
    assert details["cost_lower"] == pytest.approx(0.0021, abs=5e-5)
    assert details["objective_upper"] == pytest.approx(0.0065679, abs=5e-8)
    assert details["gap"] == pytest.approx(0.24, abs=5e-3)


def draws(market, count=100_000):
    """Net returns `(4, count, columns)` and their means, without the product's sampling."""
    rng = np.random.default_rng(1)
    covs = np.broadcast_to(market["covariance"], (4, *np.shape(market["covariance"])[-2:]))
    noise = np.array([rng.multivariate_normal(np.zeros(len(cov)), cov, count) for cov in covs])
    if market["name"] == "normal":
        means = np.broadcast_to(market["mean"], (4, noise.shape[2]))
        return means[:, None] + noise, means
    returns, means = [np.array(market["initial"])], [np.array(market["initial"])]
    slopes = np.transpose(market["coefficients"])
    for shock in noise:
        returns.append(market["intercept"] + returns[-1] @ slopes + shock)
        means.append(market["intercept"] + means[-1] @ slopes)
    return np.array(returns[1:]), np.array(means[1:])


def simulate(run, market, wealth=1.0, buy=0.002, sell=0.002, owed=0.0):
    """Follow the tables of a plan. Wealth `(4, count)`, net of any index, and each path's cost."""
    (returns, means), columns = draws(market), market["assets"]
    held, cash = np.zeros((returns.shape[1], 2)), wealth
    index, totals, cost = wealth * ("index" in columns), [], 0.0
    for k, planned in enumerate(nominal(run)):
        trades = np.tile(planned, (len(held), 1))
        for row in run.tables["reactions"].query(f"period == {k}").itertuples():
            t, j = row.observed - 1, columns.index(row.driver)
            surprise = returns[t, :, j] - means[t, j]
            trades[:, ["A", "B", "cash"].index(row.asset)] += row.reaction * surprise
        cost += np.maximum(buy * trades[:, :2], -sell * trades[:, :2]).sum(axis=1)
        held = (held + trades[:, :2]) * (1 + returns[k, :, :2])
        cash = (cash + trades[:, 2]) * (1 + market.get("riskless", 0)) - owed
        index = index * (1 + returns[k, :, -1]) - owed * ("index" in columns)
        totals.append(held.sum(axis=1) + cash - index)
    return np.array(totals), cost


@pytest.mark.parametrize("bound", ["lower", "upper"])
@pytest.mark.parametrize(
    ("market", "fields", "owed"),
    [
        (STRATEGIC, {"target": 1.2}, 0.0),
        (STRATEGIC, {"target": 1.0, "depth": "full", "risk_weights": [0.5, 0, 1, 2]}, 5.0),
        (WITH_INDEX, {"excess_target": 0.02, "depth": 2}, 3.0),
        (MOMENTUM, {"target": 1.2, "depth": 2, "samples": 60_000, "risk_weights": "equal"}, 1.0),
    ],
)
def test_simulation_bears_out_the_plan(market, fields, owed, bound):
    tracking = "excess_target" in fields
    keys = {"wealth": 100, "liabilities": owed, "cost": {"buy": 0.001, "sell": 0.004}}
    keys |= {"benchmark": "index"} if tracking else {}
    run = plan(market, keys, cost_bound=bound, **fields)
    wealth, cost = simulate(run, market, 100, 0.001, 0.004, owed)
    details, table = run.plans["affine"]["details"], run.tables["wealth_by_period"].iloc[1:]
    mean = table["expected_excess" if tracking else "expected_wealth"].to_numpy()
    variance = table["excess_variance" if tracking else "variance"].to_numpy()

    assert (np.abs(wealth.mean(axis=1) - mean) < 4 * np.sqrt(variance / wealth.shape[1])).all()
    assert mean[-1] == pytest.approx(100 * fields.get("target", 0.02), abs=1e-4)
    # A sampled plan's variance is itself measured on 20,000 draws.
    tolerance = 0.05 if market is MOMENTUM else 0.02
    assert wealth.var(axis=1) == pytest.approx(variance, rel=tolerance)
    assert details["cost_lower"] < cost.mean() / 100 < details["cost_upper"]
    weights = {"equal": [0.25] * 4, "None": [0, 0, 0, 1]}.get(str(fields.get("risk_weights")))
    risk = np.dot(weights or fields["risk_weights"], variance) / 100**2
    assert details["weighted_variance"] == pytest.approx(
        risk, rel=0.05 if "samples" in fields else 1e-5
    )


@pytest.mark.parametrize("bound", ["lower", "upper"])
def test_sampled_moments_converge_on_the_exact_ones(bound):
    fields = {"target": 1.2, "depth": 2, "cost_bound": bound, "risk_weights": [0, 1, 0, 1]}
    exact = plan(**fields)

    def errors(samples):
        run = plan(moments="sampled", samples=samples, **fields)
        theta = run.tables["reactions"].reaction - exact.tables["reactions"].reaction
        ratio = run.plans["affine"]["objective"] / exact.plans["affine"]["objective"]
        return np.abs(theta).max(), abs(ratio - 1)

    (rough, _), (fine, objective) = errors(500), errors(200_000)
    assert fine < rough / 5
    assert objective < 0.005


def test_sampled_moments_track_an_index_as_the_exact_ones_do():
    exact, sampled = (
        summary(WITH_INDEX, {"benchmark": "index"}, excess_target=0.02, **fields)
        for fields in ({}, {"moments": "sampled", "samples": 50_000})
    )
    assert sampled["objective"] == pytest.approx(exact["objective"], rel=0.02)
    assert sampled["weights"] == pytest.approx(exact["weights"], abs=0.01)


@pytest.mark.parametrize("bound", ["lower", "upper"])
@pytest.mark.parametrize("market", [STRATEGIC, MOMENTUM])
def test_more_depth_never_worsens_the_objective(market, bound):
    fields = {"target": 1.2, "cost_bound": bound, "samples": 4000}
    objectives = [summary(market, depth=depth, **fields)["objective"] for depth in range(4)]
    assert (np.diff(objectives) < 1e-8).all()
    assert objectives[1] < 0.9 * objectives[0]


@pytest.mark.parametrize("market", [STRATEGIC, MOMENTUM])
def test_eliminating_reactions_changes_nothing(market):
    """A limit that never binds makes the upper problem keep its reactions as variables."""
    fields = {"target": 1.2, "depth": 2, "cost_weight": 0, "risk_weights": [1, 0, 1, 1]}
    free = plan(market, **fields)
    kept = plan(market, {"constraints": {"max_trade": 50}}, cost_bound="upper", **fields)
    objectives = [run.plans["affine"]["objective"] for run in (free, kept)]
    assert objectives[0] == pytest.approx(objectives[1], rel=1e-5)
    assert nominal(free) == pytest.approx(nominal(kept), abs=1e-3)


def test_a_cost_budget_holds_and_leaves_only_risk_to_minimise():
    run = plan(target=1.2, cost_budget=0.003)
    found = run.plans["affine"]
    assert found["details"]["cost_upper"] == pytest.approx(0.003, rel=1e-5)
    assert found["objective"] == pytest.approx(found["details"]["risk"] ** 2, rel=1e-5)
    assert simulate(run, STRATEGIC)[1].mean() < 0.003
    # The budget that the weighted problem spends gives back its risk.
    weighted = summary(target=1.2, cost_bound="upper")["details"]
    budgeted = summary(target=1.2, cost_budget=weighted["cost_upper"])
    assert budgeted["objective"] == pytest.approx(weighted["weighted_variance"], rel=1e-5)


def test_interim_targets_bind():
    run = plan(target=1.2, interim_targets=[1.06, None, 1.19])
    expected = run.tables["wealth_by_period"].expected_wealth
    assert list(expected[[1, 3]]) == pytest.approx([1.06, 1.19], abs=1e-6)


def test_limits_hold_in_expectation():
    limits = {"max_weight": 0.55, "max_cash": 0.2, "groups": {"g": {"assets": ["A"], "min": 0.35}}}
    held = np.array([0.0, 0.0, 1.0])
    for trades, mean in zip(
        nominal(plan(keys={"constraints": limits}, target=1.2)), MEAN, strict=True
    ):
        held = held + trades
        a, b, cash = held / held.sum()
        assert a >= 0.35 - 1e-7
        assert max(a, b) <= 0.55 + 1e-7
        assert cash <= 0.2 + 1e-7
        held = held * np.r_[1 + mean, 1]


@pytest.mark.parametrize("limit", ["max_trade", "max_turnover"])
def test_limits_on_trades_hold_after_the_ledger_has_charged(limit):
    keys = {"constraints": {limit: 0.2}, "holdings": {"A": 1.0}, "cost": 0.01}
    run = plan(keys=keys, target=1.1, cost_weight=0)
    found = run.plans["affine"]
    sizes = np.abs(list(found["trades"].values())) / (1 - found["cost"])
    assert (sizes.max() if limit == "max_trade" else sizes.sum()) == pytest.approx(0.2, abs=1e-6)
    assert not run.warnings


def test_the_plan_does_not_depend_on_the_unit_of_money():
    one, many = summary(target=1.2), summary(keys={"wealth": 1e6}, target=1.2)
    assert many["weights"] == pytest.approx(one["weights"], abs=1e-7)
    assert many["details"]["risk"] == pytest.approx(1e6 * one["details"]["risk"])


@pytest.mark.parametrize("bound", ["lower", "upper"])
def test_an_asset_listed_twice_changes_nothing(bound):
    twice = {"name": "normal", "mean": MEAN[:, [0, 1, 1]]}
    twice["covariance"] = COV[:, [0, 1, 1]][:, :, [0, 1, 1]]
    found, expected = (summary(m, target=1.2, cost_bound=bound) for m in (twice, STRATEGIC))
    assert found["objective"] == pytest.approx(expected["objective"], rel=1e-5)
    assert found["details"]["risk"] == pytest.approx(expected["details"]["risk"], rel=1e-3)


def test_the_default_target_is_halfway_from_cash_to_the_best():
    best = np.prod(1 + MEAN[:, 0])
    assert summary()["details"]["expected_wealth"] == pytest.approx((1 + best) / 2)


def test_recourse_lies_inside_the_open_loop_frontier():
    points = sw.frontier(**sw.preset("affine_strategic", "frontier.points=5")).tables["frontier"]
    recourse, open_loop = (points[points.strategy == s] for s in ("affine", "open_loop"))
    for curve in (recourse, open_loop):
        assert list(curve.expected_wealth) == pytest.approx(np.linspace(1, 1.372968, 5), abs=1e-5)
    assert (recourse.risk.to_numpy()[1:] < open_loop.risk.to_numpy()[1:]).all()


def test_a_target_that_only_timing_reaches_is_flagged():
    assert "Only reactions reach it" in " ".join(plan(MOMENTUM, target=1.45).warnings)


WIDE = {"name": "normal", "mean": np.full(60, 0.01), "covariance": np.eye(60) / 100}


@pytest.mark.parametrize(
    ("market", "keys", "fields", "message"),
    [
        (STRATEGIC, {}, {"target": 1.5}, "target asks for 1.5 .* reachable is 1.372968"),
        (STRATEGIC, {}, {"target": 1.3, "cost_budget": 0.001}, "reachable is 1.186.*cost_budget"),
        (STRATEGIC, {}, {"interim_targets": [1.1, None, None]}, "interim_targets .* is 1.0699"),
        (STRATEGIC, {"liabilities": 0.5}, {}, "liabilities cannot be met"),
        (MOMENTUM, {}, {"samples": 50}, "too few for 20 unknowns.*at least 100"),
        (WIDE, {"periods": 12}, {"cost_bound": "upper"}, "39,600 reaction .* limit is 25,000"),
        (WIDE, {"periods": 12}, {"moments": "sampled"}, "40,320 unknowns.* limit is 4,000"),
        (WIDE, {}, {"horizon": 600}, "limit is 2,000,000"),
        (STRATEGIC, {}, {"excess_target": 0.01}, "Set benchmark"),
        (STRATEGIC, {}, {"excess_target": 0.01, "target": 1.1}, "both set"),
        (STRATEGIC, {}, {"risk_weights": [1, 1]}, "risk_weights has 2 values.*calls for 4"),
        (STRATEGIC, {}, {"risk_weights": [0, 0, 0, 0]}, "not all 0"),
        (STRATEGIC, {}, {"depth": -1}, "depth is -1"),
        (STRATEGIC, {}, {"cost_budget": 0.01, "cost_weight": 2}, "takes the place of"),
        (STRATEGIC, {}, {"risk_level": 0.2, "target": 1.1}, "risk_level only stands in"),
    ],
)
def test_bad_input(market, keys, fields, message):
    with pytest.raises(sw.InputError, match=message):
        plan(market, keys, **fields)
