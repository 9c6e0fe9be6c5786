"""The affine strategy in `compare`: shrinking, sliding and followed."""

import numpy as np
import pytest

import stagewise as sw
from stagewise.testing import check_strategy
from support import made_up_returns, real_data, weights_of

MEAN, COV = np.array([0.08, 0.035]), np.array([[0.01, -0.0008], [-0.0008, 0.0016]])
MARKET = {"name": "normal", "mean": MEAN, "covariance": COV, "assets": ["A", "B"]}
INDEXED = {
    "name": "normal",
    "mean": [0.08, 0.05, 0.06],
    "covariance": [[0.02, 0.002, 0.012], [0.002, 0.005, 0.004], [0.012, 0.004, 0.011]],
    "assets": ["A", "B", "index"],
}


class Watched:
    """Records each decision, as (situation, the returns so far, weights)."""

    def __init__(self, log, **fields):
        self.log, self.strategy = log, sw.plugin("strategy", "affine", **fields)

    def __deepcopy__(self, memo):
        return self

    def decide(self, now):
        decision = self.strategy.decide(now)
        index = [] if now.benchmark is None else [now.benchmark.history]
        self.log.append((now, np.dstack([now.history, *index]), decision.weights))
        return decision


def watch(market, keys, **fields):
    log = []
    return log, sw.compare(market, {"affine": Watched(log, **fields)}, **keys)


def planned(market, now, row, periods, keys=None, **fields):
    """The weights of a plan that starts from one path's position."""
    money = np.r_[now.weights[row], max(1 - now.weights[row].sum(), 0)] * now.wealth[row]
    money[-1] -= now.due[row]
    holdings = dict(zip([*now.assets, "cash"], money, strict=True))
    strategy = {"name": "affine", **fields}
    run = sw.plan(market, [strategy], holdings=holdings, periods=periods, cost=0.002, **keys or {})
    return [run.plans["affine"]["weights"][asset] for asset in now.assets]


def count(run, text):
    (line,) = (line for line in run.warnings if text in line)
    return int(line.rsplit("[")[-1].split()[0].replace(",", "")) if line.endswith("]") else 1


@pytest.mark.parametrize("fields", [{}, {"follow": True, "horizon": 3, "cost_bound": "upper"}])
def test_conforms(fields):
    check_strategy(sw.plugin("strategy", "affine", **fields))


def test_a_shrinking_horizon_keeps_its_targets_in_money():
    fields = {"target": 1.12, "interim_targets": [None, 1.09], "risk_weights": [3, 2, 1]}
    log, _ = watch(MARKET, {"periods": 3, "paths": 2, "cost": 0.002, "wealth": 10}, **fields)
    now, _, weights = log[1]
    for row, wealth in enumerate(now.wealth):
        fields = {"target": 11.2 / wealth, "interim_targets": [10.9 / wealth]}
        expected = planned(MARKET, now, row, 2, risk_weights=[2, 1], **fields)
        assert weights[row] == pytest.approx(expected, abs=1e-4)


def test_a_sliding_horizon_starts_afresh():
    log, _ = watch(MARKET, {"periods": 3, "paths": 2, "cost": 0.002}, target=1.15, horizon=3)
    now, _, weights = log[2]
    assert weights[1] == pytest.approx(planned(MARKET, now, 1, 3, target=1.15), abs=1e-4)


def test_shrinking_tracking_remembers_where_the_index_stands():
    keys = {"periods": 2, "paths": 40, "benchmark": "index", "liabilities": 0.1}
    log, _ = watch(INDEXED, keys, excess_target=0.0)
    now, past, weights = log[1]
    index = (1 + past[:, 0, 2] - 0.1) * 1.06
    expected = (now.wealth - 0.1) * (1 + weights @ [0.08, 0.05])
    best = (now.wealth - 0.1) * 1.08
    assert (expected >= np.minimum(index, best) - 1e-7).all()
    assert (np.isclose(expected, index, atol=1e-7) & (index < best)).sum() > 3


def test_an_unreachable_target_becomes_the_best_attainable_and_is_counted():
    log, run = watch(MARKET, {"periods": 3, "paths": 200}, target=1.2)
    missed = 0
    for now, _, weights in log:
        behind = now.wealth * 1.08**now.periods_left < 1.2 - 1e-6 * now.wealth
        assert weights[behind, 0] == pytest.approx(1, abs=1e-5)
        missed += behind.sum()
    assert count(run, "out of reach") == missed > 50
    assert run.record["solver"]["affine"]["reused"] > 400


def test_liabilities_beyond_hope_do_not_stop_a_run():
    run = sw.compare(MARKET, ["affine"], periods=4, paths=50, liabilities=0.36)
    assert count(run, "liabilities could not be met") > 0


@pytest.mark.parametrize(
    ("market", "keys", "fields"),
    [
        (MARKET, {}, {"target": 1.2}),
        (INDEXED, {"benchmark": "index"}, {"excess_target": 0.01, "cost_bound": "upper"}),
    ],
)
def test_a_followed_policy_trades_by_its_tables_and_never_goes_short(market, keys, fields):
    keys, fields = keys | {"periods": 4, "cost": 0.002, "wealth": 10}, fields | {"depth": 2}
    tables = sw.plan(market, [{"name": "affine", **fields}], **keys).tables
    nominal = tables["nominal_trades"].trade.to_numpy().reshape(4, 3)[:, :2]
    log, run = watch(market, keys | {"paths": 100}, follow=True, **fields)
    clipped = 0
    for now, past, weights in log[1:]:
        wanted = now.weights * now.wealth[:, None] + nominal[now.period]
        reactions = tables["reactions"].query(f"period == {now.period} and asset != 'cash'")
        for row in reactions.itertuples():
            j = market["assets"].index(row.driver)
            surprise = past[:, row.observed - 1, j] - market["mean"][j]
            wanted[:, "AB".index(row.asset)] += row.reaction * surprise
        wanted /= now.wealth[:, None]
        clipped += ((wanted.min(axis=1) < -1e-6) | (wanted.sum(axis=1) > 1 + 1e-6)).sum()
        long = wanted.clip(0)
        assert weights == pytest.approx(long / np.maximum(long.sum(axis=1), 1)[:, None], abs=1e-6)
    assert count(run, "sold short or borrowed") == clipped > 0


def test_a_followed_policy_is_solved_again_when_it_runs_out_or_the_assets_change():
    returns = made_up_returns(40)
    strategy = {"name": "affine", "follow": True, "horizon": 4}
    estimator = {"name": "sample", "window": 12}
    run = sw.compare(returns, [strategy], estimator=estimator)
    assert run.record["solver"]["affine"]["solves.piqp"] == 7
    returns.iloc[:6, 2] = np.nan
    assert count(sw.compare(returns, [strategy], estimator=estimator), "solved again") == 1


@pytest.mark.parametrize("follow", [False, True])
@pytest.mark.parametrize("market", ["var", {"name": "bootstrap", "path": made_up_returns()}])
def test_on_dependent_markets_a_run_starts_as_the_plan_says(market, follow):
    strategies, keys = [{"name": "affine", "follow": follow}], {"periods": 3, "cost": 0.002}
    run, plan = sw.compare(market, strategies, paths=5, **keys), sw.plan(market, strategies, **keys)
    first = weights_of(run, "affine").iloc[0]
    assert first.tolist() == pytest.approx(plan.weights.iloc[0].tolist(), abs=1e-6)
    assert 0 < first["cash"] < 0.9


def test_the_tracking_preset_stays_nearer_the_ftse_than_equal_weights():
    stocks = ",".join(f"S{i:02}" for i in range(1, 11))
    arguments = sw.preset(
        "affine_tracking",
        f"market.path={real_data('ftse_weekly_prices.csv')}",
        f"market.assets=[FTSE100,{stocks}]",
        "market.periods_per_year=52",
        "benchmark=FTSE100",
        "estimator.window=150",
        "periods=30",
    )
    arguments["strategies"]["equal_weight"] = "equal_weight"
    errors = sw.compare(**arguments).metrics.tracking_error
    assert errors["affine"] < errors["equal_weight"]
    assert errors["single_period"] < errors["equal_weight"]


@pytest.mark.parametrize(
    "keys",
    [
        {"liabilities": -0.3},
        {"liabilities": [0.2, -0.4, 0.1, 0]},
        {"liabilities": 0.1, "delay": 1, "holdings": {"A": 1}},
    ],
)
def test_a_tracked_index_has_every_cash_flow_of_the_portfolio(keys):
    """The index is a copy of A, so holding nothing else is the only plan without risk."""
    cov = [[0.02, 0, 0.02], [0, 0.002, 0], [0.02, 0, 0.02]]
    market = INDEXED | {"mean": [0.08, 0.03, 0.08], "covariance": cov}
    keys = keys | {"periods": 4, "paths": 10, "benchmark": "index", "cost": 0.0}
    log, run = watch(market, keys, excess_target=0.0)
    assert np.array([weights[:, 0] for *_, weights in log]) == pytest.approx(1, abs=1e-4)
    assert not any("out of reach" in line for line in run.warnings)


def test_a_tracked_index_pays_what_falls_due_between_decisions():
    keys = {"periods": 4, "paths": 40, "benchmark": "index", "rebalance": 2, "cost": 0.0}
    log, _ = watch(INDEXED, keys | {"liabilities": [0.1, 0, 0, 0]}, excess_target=0.0)
    now, past, weights = log[1]
    index = ((1 + past[:, :, 2]).prod(axis=1) - 0.1) * 1.06**2
    expected = now.wealth * (1 + weights @ [1.08**2 - 1, 1.05**2 - 1])
    best = now.wealth * 1.08**2
    assert (expected >= np.minimum(index, best) - 1e-7).all()
    assert (np.isclose(expected, index, atol=1e-7) & (index < best)).sum() > 3


def test_a_followed_policy_is_solved_again_around_a_halted_asset():
    prices = 100 * (1 + made_up_returns(30)).cumprod()
    prices.iloc[22, 0] = np.nan
    market, keys = {"name": "history", "path": prices, "max_gap": 2}, {"estimator": {"window": 19}}
    log, run = watch(market, keys | {"cost": 0.0}, follow=True, horizon="shrinking")
    ((now, _, weights),) = (entry for entry in log if entry[0].halted)
    assert weights_of(run, "affine").iloc[now.period, :3].tolist() == pytest.approx(weights[0])
    assert count(run, "solved again") == 1


@pytest.mark.parametrize("fields", [{}, {"return_weight": 0.001}])
def test_the_last_liability_is_planned_for_like_the_others(fields):
    """All in A expects 1.08³ = 1.26."""
    keys = {"strategies": {"affine": fields}, "periods": 3, "cost": 0.0}
    details = sw.plan(MARKET, liabilities=[0, 0, 1.2], **keys).plans["affine"]["details"]
    assert details["expected_wealth"] == pytest.approx(0, abs=1e-6)
    with pytest.raises(sw.InputError, match="liabilities cannot be met"):
        sw.plan(MARKET, liabilities=[0, 0, 1.3], **keys)
    run = sw.compare(MARKET, liabilities=[0, 0, 2], paths=3, **keys)
    assert count(run, "liabilities could not be met") == 9
