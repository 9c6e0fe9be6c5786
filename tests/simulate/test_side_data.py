"""Dated frames, side data, members and dated volumes. None of them may reach past today."""

import gc
import types

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import stagewise as sw
from exports import walks
from stagewise import testing
from support import case_file, made_up_returns, weights_of

PRICES = walks(40, 3)
DAYS = PRICES.index
SIGNAL = walks(40, 3, seed=1) + 1000


def situations(market, **keys):
    found = []
    sw.compare(market, [found.append], **{"warmup": 5} | keys)
    return found


def test_frames_end_today():
    gapped = PRICES.copy()
    gapped.iloc[[3, 4], 1] = np.nan
    returns = gapped.ffill().pct_change().where(gapped.notna())[1:]
    for now in situations(gapped, data={"signal": SIGNAL}, rebalance=7):
        assert now.date == DAYS[5 + 7 * now.period]
        for ours, whole in (
            (now.prices, gapped),
            (now.returns, returns),
            (now.data["signal"], SIGNAL),
        ):
            assert list(ours.index) == list(whole[: now.date].index)
            assert list(ours) == ["A", "B", "C"]
            np.testing.assert_allclose(ours, whole[: now.date], atol=1e-13)


def test_nothing_that_a_strategy_holds_has_the_future():
    def search(now):
        stack, visited, arrays = [now], set(), []
        while stack:
            thing = stack.pop()
            if (
                id(thing) in visited
                or isinstance(thing, type | types.ModuleType)
                or callable(thing)
            ):
                continue
            visited.add(id(thing))
            if isinstance(thing, np.ndarray):
                arrays += [thing.ravel()] * (thing.dtype == float)
                stack.append(thing.base)
            stack += gc.get_referents(thing)
        held = np.concatenate(arrays).round(9)
        assert np.isin(SIGNAL.loc[now.date].round(9), held).all()
        for whole in (PRICES + 0, PRICES.pct_change(), SIGNAL):
            future = np.setdiff1d(whole[now.date < DAYS].round(9), whole[: now.date].round(9))
            assert not np.isin(future[future != 0], held).any()

    sw.compare(PRICES, [search], warmup=5, rebalance=10, data={"signal": SIGNAL})


@pytest.mark.parametrize(
    "market",
    [
        case_file("crypto_with_stocks_from_tuesday.csv"),
        case_file("crypto_with_stocks_from_tuesday.csv", resample="monthly"),
        case_file("late_listing_cap.csv", resample="quarterly"),
    ],
)
def test_prices_are_the_file_s(market):
    now = situations(market, warmup=1)[-1]
    file = pd.read_csv(market["path"], index_col=0, parse_dates=True).ffill()
    expected = file.reindex(now.prices.index, method="ffill")[list(now.assets)]
    np.testing.assert_allclose(now.prices.iloc[-1], expected.iloc[-1])


def test_a_file_of_returns_has_prices_that_start_at_one():
    returns = made_up_returns(8)
    now = situations(returns)[0]
    np.testing.assert_allclose(now.returns, returns[:5])
    np.testing.assert_allclose(now.prices, (1 + returns[:5]).cumprod())


def test_changing_a_frame_harms_no_later_decision():
    def vandal(now):
        frames = now.prices, now.data["signal"]
        assert all((frame > 0).all(axis=None) for frame in frames)
        for frame in frames:
            frame.iloc[:] = 0.0

    sw.compare(PRICES, [vandal], warmup=30, data={"signal": SIGNAL})


@pytest.mark.parametrize("shape", ["wide", "long", "newest first", "zoned", "fields"])
def test_side_data_in_any_shape(tmp_path, shape):
    long = SIGNAL.melt(var_name="ticker", ignore_index=False)
    source = {"long": long, "fields": long.assign(other=1), "newest first": SIGNAL[::-1]}.get(
        shape, SIGNAL
    )
    source.to_csv(path := tmp_path / "signal.csv")
    given = SIGNAL.tz_localize("Asia/Tokyo") if shape == "zoned" else path
    frame = situations(PRICES, data={"signal": given})[0].data["signal"]
    np.testing.assert_allclose(frame["value"] if shape == "fields" else frame, SIGNAL[:6])


def test_side_data_keeps_text_and_its_own_dates():
    notes = pd.DataFrame(
        {"regime": ["calm", "wild", "calm"], "level": [1, 2, 3]}, DAYS[[0, 20, 35]]
    )
    found = situations(PRICES, data={"notes": notes})
    assert [len(found[row - 5].data["notes"]) for row in (19, 20, 38)] == [1, 2, 3]
    assert found[15].data["notes"].iloc[-1].tolist() == ["wild", 2]


def test_a_day_s_figure_is_not_known_during_that_day():
    hours = pd.DatetimeIndex(
        [day + pd.Timedelta(hours=h) for day in DAYS[1:11] for h in range(10, 14)]
    )
    now = situations(PRICES.set_axis(hours), data={"signal": SIGNAL})[0]
    assert (now.date.normalize(), now.data["signal"].index[-1]) == (DAYS[2], DAYS[1])


@pytest.mark.parametrize(
    ("market", "data", "message"),
    [
        (PRICES, SIGNAL.reset_index(drop=True), "data.signal.* has no dates"),
        (PRICES, SIGNAL[10:], "data.signal does not cover the run: it begins on 2020-01-20"),
        (PRICES, SIGNAL[:30], "data.signal does not cover the run: it ends on 2020-02-14"),
        (PRICES, pd.concat([SIGNAL, SIGNAL[:1] + 1]), "data.signal.*other values for a date"),
        (PRICES, "nowhere.csv", "data.signal.*nowhere.csv"),
        (PRICES, 7, "data.signal.*file name or a DataFrame"),
        ("normal", SIGNAL, "data.signal goes by date"),
    ],
)
def test_bad_side_data(market, data, message):
    with pytest.raises(sw.InputError, match=message):
        situations(market, data={"signal": data})


def test_asking_for_what_is_not_there():
    with pytest.raises(sw.InputError, match="no data.signl.*Did you mean 'signal'"):
        sw.compare(PRICES, [lambda now: now.data["signl"]], warmup=5, data={"signal": SIGNAL})
    with pytest.raises(sw.InputError, match="now.prices needs market=history"):
        sw.compare("normal", [lambda now: now.prices])
    assert "never traded" in sw.compare(PRICES, [lambda now: None], warmup=5).warnings[0]


def test_the_look_ahead_check_covers_side_data():
    def honest(now):
        return {(now.data["signal"].iloc[-1] / now.prices.iloc[-1]).idxmax(): 1}

    def peeks(now):
        import inspect

        decider = next(f.frame.f_locals["self"] for f in inspect.stack(0) if f.function == "ask")
        return decider.experiment.data["signal"].iloc[-1] / 4000

    keys = {"data": {"signal": SIGNAL}, "warmup": 30}
    testing.check_strategy(honest, PRICES, **keys)
    testing.check_strategy(lambda now: {now.returns.mean().idxmax(): 1})
    with pytest.raises(AssertionError, match="Look-ahead"):
        testing.check_strategy(peeks, PRICES, **keys)


WIDE = pd.DataFrame({"A": [1, 1, 0], "B": [1, 0, 0], "C": [0, 1, 1]}, DAYS[[0, 13, 25]])
MEMBERS = {
    "wide": WIDE,
    "truths": WIDE > 0,
    "lists": f'date,tickers\n{DAYS[0]},"A,B"\n{DAYS[13]},"A, C"\n{DAYS[25]},C\n',
    "long": WIDE.melt(var_name="asset", ignore_index=False).query("value > 0")[["asset"]],
    "described": "date,ticker,sector\n2020-01-06,A,Oil\n2020-01-06,B,Gas\n2020-01-23,A,Oil\n"
    "2020-01-23,C,Gas\n2020-02-10,C,Gas\n",
    "spells": "ticker,start,end\nA,,2020-02-10\n\nb,2019-01-01,2020-01-23\nC,2020-01-23,\n",
    "log": "date,ticker,action\n2020-01-06,A,add\n2020-01-06,B,add\n2020-01-23,B,remove\n"
    "2020-01-23,C,add\n2020-02-10,A,remove\n",
}


@pytest.mark.parametrize("shape", MEMBERS)
def test_what_leaves_the_members_is_sold_at_once(tmp_path, shape):
    members = MEMBERS[shape]
    if isinstance(members, str):
        (members := tmp_path / "members.csv").write_text(MEMBERS[shape])
    market = {"name": "history", "path": PRICES, "members": members, "haircut": 0.5}
    run = sw.compare(market, ["equal_weight"], warmup=0, rebalance=20, cost={"sell": 0.01})
    a, b, c = PRICES.to_numpy().T
    held, cash = 0.5 * a[20] / a[0], 0.99 * 0.5 * b[13] / b[0]
    half = min((held + cash) / 2, (0.99 * held + cash) / 1.99)
    expected = half * (0.99 * a[25] / a[20] + c[39] / c[20])
    assert run.metrics["wealth_mean"].item() == pytest.approx(expected)


def test_a_plan_sells_what_is_no_member():
    market = {"name": "history", "path": PRICES, "members": WIDE}
    plan = sw.plan(market, ["equal_weight"], holdings={"A": 60, "C": 40}, cost={"sell": 0.01})
    trades = plan.trades[["asset", "side", "value", "cost"]].round(9).to_numpy().tolist()
    assert trades == [["A", "sell", 60, 0.6], ["C", "buy", 59.4, 0]]
    assert plan.weights["C"].item() == pytest.approx(1)


def test_members_without_prices_are_warned_of():
    market = {"name": "history", "path": PRICES, "members": WIDE.assign(BUST=1)}
    assert "BUST" in sw.compare(market, ["cash"], warmup=0).warnings[0]


@pytest.mark.parametrize(
    ("members", "message"),
    [
        (WIDE[1:], "market.members does not cover the run"),
        (WIDE.reset_index(drop=True), "market.members.* has no dates"),
        (WIDE.add_prefix("X"), "names none of the market's assets"),
        (WIDE.assign(A="perhaps"), "'perhaps' does not say"),
    ],
)
def test_bad_members(members, message):
    with pytest.raises(sw.InputError, match=message):
        situations({"name": "history", "path": PRICES, "members": members})


VOLUME = walks(40, 3, seed=2) ** 4 / 1e7


@pytest.mark.parametrize("unit", ["money", "shares"])
def test_impact_takes_the_volume_of_the_day_of_the_trade(tmp_path, unit):
    given = VOLUME / PRICES if unit == "shares" else VOLUME
    given[["C", "A", "B"]].to_csv(path := tmp_path / "volume.csv")
    cost = {"name": "impact", "volume": str(path), "volume_in": unit}
    run = sw.compare(PRICES, [lambda now: {"B": 1}], warmup=10, rebalance=99, delay=2, cost=cost)
    paid = run.metrics["cost_paid"].item()
    assert paid == pytest.approx(0.02 * (1 - paid) ** 1.5 / VOLUME["B"].iloc[12] ** 0.5)


def test_an_optimiser_plans_with_each_day_s_volume_in_one_model():
    planned, built = [], []

    def model(book, mean):
        built.append(trade := book.trade())
        book.report(cost=trade.cost)
        return cp.Maximize(mean @ trade.holdings - trade.cost)

    def chase(now):
        solution = sw.optimise(now, model, mean=0.01 * np.eye(3)[now.period % 3])
        planned.append(solution.values["cost"][0] * now.wealth[0])
        return solution

    run = sw.compare(PRICES, [chase], warmup=30, cost={"name": "impact", "volume": VOLUME})
    np.testing.assert_allclose(run.tables["costs"]["cost"], planned, atol=1e-6)
    assert len(built) <= 3 and min(planned) > 1e-4


@pytest.mark.parametrize(
    ("market", "volume", "message"),
    [
        (PRICES, VOLUME[:20], "cost.volume does not cover the run"),
        (PRICES, VOLUME[["A", "B"]], "nothing above 0 for C"),
        (PRICES, VOLUME.reset_index(drop=True), "cost.volume.* has no dates"),
        ("normal", VOLUME, "cost.volume goes by date"),
    ],
)
def test_bad_volumes(market, volume, message):
    with pytest.raises(sw.InputError, match=message):
        situations(market, cost={"name": "impact", "volume": volume})


def test_a_rule_gets_the_nearest_allowed_portfolio():
    def capped(now, invested=False):
        return now.nearest({"A": 0.7, "B": 0.2, "C": 0.1}, invested)

    strategies = {"free": capped, "full": {"name": capped, "invested": True}}
    plan = sw.plan(PRICES, strategies, constraints={"max_weight": 0.4})
    np.testing.assert_allclose(
        plan.weights, [[0.4, 0.2, 0.1, 0.3], [0.4, 0.35, 0.25, 0]], atol=1e-6
    )


def test_the_nearest_portfolio_counts_a_halted_asset():
    gapped = PRICES.copy()
    gapped.iloc[-1, 0] = np.nan
    keys = {"holdings": {"A": 50, "cash": 50}, "constraints": {"max_weight": 0.6, "max_cash": 0}}
    plan = sw.plan(gapped, [lambda now: now.nearest({"B": 0.3, "C": 0.1})], **keys)
    np.testing.assert_allclose(plan.weights, [[0.5, 0.35, 0.15, 0]], atol=1e-6)


PLUGIN = """
import stagewise as sw

def follow_signal(now, share=1.0):
    return {now.data["signal"].iloc[-1].idxmax(): share}

@sw.hookimpl
def stagewise_strategies():
    return {"nominal": follow_signal}
"""


def test_a_function_in_a_file_replaces_a_built_in_and_runs_in_workers(cli, tmp_path):
    (tmp_path / "own.py").write_text(PLUGIN)
    PRICES.to_csv("p.csv")
    SIGNAL.to_csv("s.csv")
    keys = ["market.path=p.csv", "data.signal=s.csv", "warmup=5", "n_jobs=2", "hydra.run.dir=out"]
    done = cli(
        "--plugin", "own.py", "strategies=[nominal,cash]", "strategies.nominal.share=0.5", *keys
    )
    assert done.status == 0 and "replaces the built-in" in done.err, done.err
    weights = weights_of(sw.load("out"), "nominal")
    assert weights.drop(columns="cash").idxmax(axis=1).tolist() == [*SIGNAL[5:-1].idxmax(axis=1)]
    assert weights["cash"].tolist() == pytest.approx([0.5] * 34)


def test_a_user_s_own_classic_preset_still_runs(cli, tmp_path):
    (tmp_path / "experiment").mkdir()
    (tmp_path / "experiment/classic.yaml").write_text("# @package _global_\npaths: 7\n")
    done = cli("--config-dir", ".", "experiment=classic", "strategies=[cash]")
    assert "7 paths" in done.out and "replaces the packaged" in done.err


def test_prices_know_nothing_of_later_dividends():
    file = pd.DataFrame({"Close": PRICES["A"], "Dividends": 5.0 * (np.arange(40) == 30)})
    np.testing.assert_allclose(situations(file)[10].prices.iloc[:, 0], PRICES["A"][:16])


def test_buy_and_hold_reinvests_what_leaves_the_members():
    members = pd.DataFrame({"A": 1, "B": [1, 0]}, DAYS[[0, 13]])
    market = {"name": "history", "path": PRICES, "members": members}
    run = sw.compare(market, ["buy_and_hold"], warmup=0, rebalance=20)
    a, b, _ = PRICES.to_numpy().T
    expected = (a[39] / a[0] + b[13] / b[0] * a[39] / a[20]) / 2
    assert run.metrics["wealth_mean"].item() == pytest.approx(expected)


def test_a_hole_in_the_volumes_is_warned_of():
    cost = {"name": "impact", "volume": VOLUME.drop(DAYS[10:30])}
    assert "missing dates" in sw.compare(PRICES, ["cash"], warmup=5, cost=cost).warnings[0]


@pytest.mark.parametrize("lower", ["-,-", "USD,USD"])
def test_a_row_of_units_does_not_name_the_columns(tmp_path, lower):
    (path := tmp_path / "s.csv").write_text(f"date,A,B\n,{lower}\n2020-01-31,1,2\n2020-02-28,3,4\n")
    assert sw.read_dated(path, "data.s").to_dict("list") == {"A": [1, 3], "B": [2, 4]}
