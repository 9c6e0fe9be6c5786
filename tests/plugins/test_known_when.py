"""What a market or an estimator takes as known, and as given."""

import numpy as np
import pandas as pd
import pytest

import stagewise as sw

DAYS = pd.bdate_range("2020-01-06", periods=40, name="date")
HOURS = pd.DatetimeIndex([day + pd.Timedelta(hours=h) for day in DAYS for h in range(10, 17)])
MOVES = np.random.default_rng(0).normal(0, 0.003, (len(HOURS), 2))
PRICES = pd.DataFrame(100 * np.exp(MOVES.cumsum(axis=0)), HOURS.rename("date"), ["A", "B"])


@pytest.mark.parametrize(("hour", "lag"), [(0, 1), (9, 0)])
def test_among_times_of_day_a_forecast_with_only_a_date_waits_for_its_end(hour, lag):
    means = pd.DataFrame({"A": np.arange(40) * 1e-5, "B": 0.0}, DAYS + pd.Timedelta(hours=hour))
    seen = {}

    def spy(now):
        seen[now.date] = round(now.forecast.mean[0, 0] * 1e5)

    estimator = {"name": "file", "path": means, "window": 20}
    sw.compare(PRICES, [spy], estimator=estimator, rebalance=1)
    assert seen == {time: DAYS.get_loc(time.normalize()) - lag for time in HOURS[20:-1]}


def test_so_does_a_state_variable(tmp_path):
    """The state is its day's whole move, which would foretell that day's returns."""
    states = pd.DataFrame({"move": MOVES[:, 0].reshape(40, 7).sum(axis=1)}, DAYS)
    states.to_csv(tmp_path / "states.csv")
    keys = {"path": PRICES, "states": ["move"], "states_path": str(tmp_path / "states.csv")}
    law = sw.plugin("market", "var", **keys).open().law
    assert law.start[-1] == pytest.approx(states["move"].iloc[-2])


@pytest.mark.parametrize("market", ["history", "bootstrap"])
def test_a_riskless_rate_of_0_is_not_taken_for_none(market):
    def earned(**fields):
        run = sw.compare({"name": market, "start": "2000", **fields}, ["cash"], periods=12)
        return run.metrics["mean"].iloc[0]

    assert earned(riskless=0.0) == 0 and earned() > 0.01


def seen_today(source):
    """The latest figure at each decision, as a forecast, as side data and as a target."""
    seen = {}

    def spy(now):
        figures = now.forecast.mean[0, 0], now.data["x"]["A"].iloc[-1]
        seen[now.date] = [round(1e5 * figure) for figure in figures]

    keys = {"estimator": {"name": "file", "path": source, "window": 20}, "data": {"x": source}}
    strategies = {"spy": spy, "follow": {"path": source}}
    calm = {"name": "history", "path": 100 * PRICES**0.01, "kind": "prices"}  # so no drift
    run = sw.compare(calm, strategies, rebalance=1, cost=0, **keys)
    held = run.weights.query("strategy == 'follow' and asset == 'A'").set_index("date")["weight"]
    return pd.DataFrame(seen).T.assign(held=(1e5 * held).round()), run


@pytest.mark.parametrize("timed", [[3], range(0, 40, 2), range(30)])
def test_rows_with_a_time_of_day_leave_the_others_waiting(timed):
    hours = np.isin(np.arange(40), timed) * 23
    means = pd.DataFrame(
        {"A": np.arange(1, 41) * 1e-5, "B": 0.0}, DAYS + pd.to_timedelta(hours, "h")
    )
    seen, run = seen_today(means)
    assert (DAYS.get_indexer(seen.index.normalize()) == seen.T).all(axis=None)
    assert not [text for text in run.warnings if "successor" in text]


def test_a_missing_day_is_still_warned_of():
    means = pd.DataFrame({"A": 1e-5, "B": 0.0}, DAYS.delete([11, 12]))
    assert any("successor" in text for text in seen_today(means)[1].warnings)


def test_midnight_is_a_time_among_the_hours_of_its_day():
    hours = pd.date_range("2020-01-01", periods=49, freq="h")
    np.testing.assert_array_equal(sw.known_from(hours)[:-1], hours[:-1])
    assert sw.known_from(hours)[-1] == pd.Timestamp("2020-01-04")


@pytest.mark.parametrize("saved", [False, True])
@pytest.mark.parametrize(("zone", "apart"), [("Europe/London", False), ("Etc/GMT+1", True)])
def test_inputs_in_two_time_zones_are_warned_of(zone, apart, saved, tmp_path):
    prices = PRICES.tz_localize("UTC")
    means = (0 * prices + 1e-5).tz_convert(zone)
    if saved:
        means.to_csv(means := tmp_path / "means.csv")
    for keys in ({"data": {"x": means}}, {"estimator": {"name": "file", "path": means}}):
        run = sw.compare(prices, ["mean_variance"], periods=3, rebalance=1, **keys)
        assert any("UTC+00:00 and UTC-01:00" in text for text in run.warnings) == apart
        assert any("time zones" in text for text in run.warnings) == apart


@pytest.mark.parametrize(("rows", "warned"), [([60], True), ([], False)])
def test_a_misspelled_name_among_forecasts_is_named(rows, warned):
    prices = PRICES[::7].set_axis(DAYS).set_axis(["AAPL", "MSFT"], axis=1)
    long = (
        (0 * prices).assign(AAPX=0.0).melt(ignore_index=False, var_name="asset", value_name="mean")
    )
    long = long.reset_index()
    long.loc[rows, "asset"] = "MSTF"
    run = sw.compare(
        prices, ["mean_variance"], estimator={"name": "file", "path": long, "window": 9}
    )
    assert [("'mstf'" in text) for text in run.warnings if "misspelling" in text] == [True] * warned
