"""Returns, wealth, trades and weights by date, against accounts kept by hand."""

import re
import shutil

import numpy as np
import pandas as pd
import pytest

import stagewise as sw
from support import ROOT, made_up_returns

DATES = pd.DatetimeIndex(
    ["2020-01-31", "2020-02-29", "2020-03-31", "2020-04-30"], name="date", dtype="datetime64[us]"
)
PRICES = pd.DataFrame(
    {"A": [10, 12, 9, 9.9], "=B": [20, 20, 22, 22], "index": [100, 110, 99, 108.9]}, DATES
)
HALF = {"name": "fixed_mix", "weights": {"A": 0.5}}


def backtest(strategies, prices=PRICES, **keys):
    market = {"name": "history", "path": prices, "kind": "prices", "periods_per_year": 12}
    return sw.compare(market, strategies, **{"warmup": 0, "benchmark": "index"} | keys)


def test_returns_are_after_costs_and_dated_by_their_end():
    run = backtest(["buy_and_hold", "cash"], cost=0.01, wealth=101)
    assert list(run.returns) == list(run.wealth) == ["buy_and_hold", "cash", "index"]
    assert run.wealth.index.equals(DATES) and run.returns.index.equals(DATES[1:])
    np.testing.assert_allclose(run.wealth["buy_and_hold"], [101, 110, 100, 104.5])
    np.testing.assert_allclose(run.returns["buy_and_hold"], [110 / 101 - 1, -1 / 11, 0.045])
    np.testing.assert_allclose(run.returns["index"], [0.1, -0.1, 0.1])
    changed = run.wealth
    changed.iloc[:] = 0
    assert run.wealth.iloc[0].tolist() == [101] * 3


def test_money_paid_in_or_out_is_no_return_and_ruin_ends_them():
    run = backtest({"half": HALF}, liabilities=[-1, 5, 0])
    np.testing.assert_allclose(run.returns["half"], [0.1, -0.125, np.nan])
    np.testing.assert_allclose(run.wealth["half"], [1, 2.1, 0, 0])


def test_trades_and_weights_are_dated_by_the_day_of_the_trade():
    run = backtest({"half": HALF}, wealth=100, cost=0.0)
    expected = {"strategy": "half", "date": DATES[:3], "asset": "A", "side": ["buy", "sell", "buy"]}
    expected |= {"value": [50, 5, 6.875], "cost": 0.0}
    pd.testing.assert_frame_equal(run.trades, pd.DataFrame(expected))
    assert run.weights.query("asset == 'A'")["date"].tolist() == list(DATES[:3])
    costly = backtest(["equal_weight"], cost=0.01)
    np.testing.assert_allclose(costly.trades["cost"], costly.trades["value"] / 100)
    assert costly.trades["cost"].sum() == pytest.approx(costly.metrics["cost_paid"].iloc[0])


def test_a_close_out_at_the_very_end_is_a_sale_on_the_last_date():
    prices = PRICES.assign(A=[10, 12, 9, np.nan])
    market = {"name": "history", "path": prices, "max_gap": 0, "haircut": 0.2}
    last = sw.compare(market, {"half": HALF}, warmup=0, wealth=100).trades.iloc[-1]
    assert last.tolist() == ["half", DATES[3], "A", "sell", pytest.approx(0.8 * 48.125), 0]


def test_the_files_and_a_loaded_run_have_the_same(tmp_path):
    run = backtest({"date": "equal_weight", '-"a,\nb"': HALF, "NA": "cash"}, cost=0.003)
    loaded = sw.load(run.save(tmp_path))
    for name in ("returns", "wealth", "trades"):
        pd.testing.assert_frame_equal(getattr(loaded, name), getattr(run, name), check_exact=True)
    pd.testing.assert_frame_equal(loaded.weights, run.weights.astype({"asset": str}))
    for name in ("returns", "wealth"):
        file = pd.read_csv(tmp_path / f"{name}.csv", index_col=0, parse_dates=True)
        np.testing.assert_allclose(file, getattr(run, name))
        assert list(file.index) == list(getattr(run, name).index)
        assert file.columns[1].startswith("'-")
    trades = pd.read_csv(tmp_path / "trades.csv")
    assert trades.loc[1, ["date", "asset"]].tolist() == ["2020-01-31", "'=B"]


@pytest.mark.parametrize(
    ("frequency", "first", "start"),
    [
        ("ME", "2001-02-28", "2001-01-31"),
        ("MS", "2001-03-01", "2001-02-01"),
        ("B", "2001-03-05", "2001-03-02"),
        ("W-FRI", "2001-03-09", "2001-03-02"),
    ],
)
def test_a_history_of_returns_starts_a_period_before_its_first_date(frequency, first, start):
    given = made_up_returns(12, 1).set_axis(pd.date_range(first, periods=12, freq=frequency))
    run = sw.compare(given, ["equal_weight"], warmup=0)
    np.testing.assert_allclose(run.returns["equal_weight"], given["A"])
    assert list(run.returns.index) == list(given.index) and start in run.record["understood"][-1]
    assert run.wealth.index[0] == run.weights["date"][0] == pd.Timestamp(start)


@pytest.mark.parametrize("unit", ["s", "ns"])
def test_a_run_lines_up_with_the_users_frame_in_any_unit_of_time(unit):
    prices = PRICES.set_axis(pd.date_range("2020-01-06", periods=4, unit=unit))
    run = backtest(["cash"], prices)
    np.testing.assert_allclose(prices["index"] / run.wealth["index"], [100] * 4)


def test_a_warm_up_moves_every_date():
    run = backtest({"half": HALF}, warmup=1, periods=1)
    assert run.wealth.index.equals(DATES[1:3]) and run.returns["half"].item() == -0.125
    assert set(run.weights["date"]) == set(run.trades["date"]) == {DATES[1]}


def test_an_undated_history_counts_periods():
    run = backtest({"half": HALF}, PRICES.reset_index(drop=True))
    assert (run.returns.index.name, list(run.returns.index)) == ("period", [1, 2, 3])
    assert run.trades["period"].tolist() == [0, 1, 2] and "date" not in run.weights


@pytest.mark.parametrize(
    ("name", "instead"), [("returns", "paths"), ("wealth", "paths"), ("trades", "weights")]
)
def test_a_simulated_market_names_what_to_use(name, instead):
    old = sw.load(ROOT / "tests/results/format_1/compare")
    for run in (sw.compare(None, ["cash"], paths=1), old):
        with pytest.raises(sw.InputError, match=f"run.{name} needs a history.*Use run.{instead}"):
            getattr(run, name)


def test_a_history_stored_in_format_1_gives_returns_apart_from_its_payments(cli):
    shutil.copytree(ROOT / "tests/results/format_1/history", "old")
    run = sw.load("old")
    assert run.record["format"] == 1
    assert run.wealth.index.equals(DATES) and list(run.returns) == list(run.metrics.index) == [
        "half"
    ]
    np.testing.assert_allclose(run.wealth["half"], [1, 2.1, 1.3375, 0])
    np.testing.assert_allclose(run.returns["half"], [0.1, -0.125, np.nan])
    with pytest.raises(sw.InputError, match="stored without its trades"):
        _ = run.trades
    assert cli("report", "old").status == 0


@pytest.mark.parametrize(
    ("task", "heading"), [(sw.compare, "Metrics"), (sw.plan, "Trades"), (sw.frontier, "Frontier")]
)
def test_a_notebook_gets_a_table_and_a_figure(task, heading):
    name = "<img src=x>_$x^$"
    run = task(made_up_returns(), {name: "mean_variance"}, warmup=36, frontier={"points": 2})
    page = run._repr_html_()
    assert heading in page and "<img" not in page and "&lt;img src=x&gt;" in page
    assert ("no rival" in page) == (task is sw.compare) and not re.search("<s(cript|tyle)", page)
    assert run.plot()._repr_png_().startswith(b"\x89PNG")
    with pytest.raises(sw.InputError, match="no figure 'nothing'.*Choose from"):
        run.plot("nothing")


def test_the_headline_names_a_schedule_only_if_there_is_one():
    assert "rebalance" not in backtest(["cash"])._repr_html_()
    page = backtest(["cash"], rebalance=2, drift_band=0.05, delay=1)._repr_html_()
    assert ", rebalance 2, drift_band 0.05, delay 1" in page
