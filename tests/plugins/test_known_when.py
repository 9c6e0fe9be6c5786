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
