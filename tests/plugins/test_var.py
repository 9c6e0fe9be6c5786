import numpy as np
import pandas as pd
import pytest

import stagewise as sw
from stagewise import testing
from support import made_up_returns

MODEL = {
    "intercept": [0.01, 0.02],
    "coefficients": [[0.1, 0.5], [-0.05, 0.8]],
    "covariance": [[0.01, -0.001], [-0.001, 0.0004]],
    "states": ["yield"],
}


def opened(**fields):
    return sw.plugin("market", "var", **fields).open()


def record(rows=80):
    """Two assets, and a level that is neither a price nor a return."""
    frame = made_up_returns(rows, 2)
    frame["log_yield"] = -3 + np.sin(np.arange(rows) / 3) + made_up_returns(rows, 1, 1)["A"]
    return frame


def assert_fitted(law, frame):
    """Against the normal equations, on the pairs of rows that have no NaN."""
    pairs = np.c_[np.ones(len(frame) - 1), frame[:-1], frame[1:]]
    before, after = np.split(pairs[~np.isnan(pairs).any(axis=1)], [frame.shape[1] + 1], axis=1)
    fit = np.linalg.solve(before.T @ before, before.T @ after)
    noise = after - before @ fit
    assert np.c_[law.intercept, law.coefficients] == pytest.approx(fit.T)
    assert law.cov == pytest.approx(noise.T @ noise / (len(before) - before.shape[1]))
    assert law.start == pytest.approx(frame.to_numpy()[-1])


def test_one_variable_has_the_closed_form():
    law = opened(intercept=[0.02], coefficients=[[0.6]], covariance=[[0.01]]).law
    assert law.start == pytest.approx([0.05])
    mean, cov = law.moments(0, np.array([0.25]), 6)
    ahead = np.arange(1, 7)
    assert mean[:, 0] == pytest.approx(0.05 + 0.2 * 0.6**ahead)
    assert cov[:, 0, 0] == pytest.approx(0.01 * (1 - 0.36**ahead) / 0.64)


def test_draws_have_the_stated_moments():
    world = opened(**MODEL, initial=[0.2, 0.3], assets=["stock"])
    forecast = sw.Forecast(world.assets, world.law, 4, state=world.law.start)
    paths = forecast.sample(np.random.default_rng(0), 100_000)[..., 0]
    assert forecast.mean[0] == pytest.approx([0.01 + 0.02 + 0.15])
    assert paths.mean(axis=0) == pytest.approx(forecast.mean[:, 0], abs=0.0012)
    assert paths.var(axis=0) == pytest.approx(forecast.cov[:, 0, 0], rel=0.015)


def test_a_state_variable_may_be_in_any_unit():
    cov = np.array([[1e-4, 5e6], [5e6, 1e18]])
    law = opened(intercept=[0, 0], coefficients=np.zeros((2, 2)), covariance=cov, states=["s"]).law
    root = law.step(0, np.zeros((2, 2)), np.eye(2))[1]
    assert root.T @ root == pytest.approx(cov)


def test_strategies_are_told_their_own_paths_state():
    class Checks:
        def decide(self, now):
            if now.period:
                assert now.forecast.mean[0] == pytest.approx(0.02 + 0.6 * now.history[0, -1])
            return np.ones(1)

    market = {"name": "var", "intercept": [0.02], "coefficients": [[0.6]], "covariance": [[0.01]]}
    sw.compare(market, [Checks()], paths=4, periods=3)


def test_the_example_needs_no_input():
    world = opened(riskless=0.02, periods_per_year=4)
    assert (world.assets, world.riskless, world.periods_per_year) == (("stocks", "bonds"), 0.02, 4)
    assert world.law.start == pytest.approx([0.07, 0.03, 0.03])


def test_an_explosive_process_must_be_asked_for():
    model = {"intercept": [0.0], "coefficients": [[1.1]], "covariance": [[0.01]]}
    with pytest.raises(sw.InputError, match="modulus 1.1.*market.explosive"):
        opened(**model)
    with pytest.raises(sw.InputError, match="market.initial is needed"):
        opened(**model, explosive=True)
    with pytest.warns(sw.StagewiseWarning, match="without limit"):
        opened(**model, explosive=True, initial=[0.0])


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"covariance": None}, "go together"),
        ({"coefficients": [[0.1]]}, "coefficients has shape"),
        ({"covariance": [[1, 2], [2, 1]]}, "semidefinite"),
        ({"states": ["a", "b"]}, "Leave one as an asset"),
        ({"assets": ["a", "b"]}, "2 names for 1 assets"),
        ({"initial": [0.0]}, "1 values for 2"),
        ({"start": "2020"}, "market.start is about a file"),
        ({"riskless": "rates.csv"}, "must be a number"),
        ({"path": "prices.csv"}, "not both"),
    ],
)
def test_bad_coefficients(fields, message):
    with pytest.raises(sw.InputError, match=message):
        opened(**MODEL | fields)


@pytest.mark.parametrize("kind", ["returns", "prices"])
def test_state_variables_are_read_as_levels(kind, tmp_path):
    frame = record()
    written = frame.copy()
    if kind == "prices":
        written[["A", "B"]], frame = 100 * (1 + frame[["A", "B"]]).cumprod(), frame[1:]
    written[::-1].to_csv(tmp_path / "file.csv")
    world = opened(path=tmp_path / "file.csv", states=["Log_Yield"], riskless=0.02)
    assert (world.assets, world.periods_per_year) == (("A", "B"), 12)
    assert world.riskless == pytest.approx(0.02)
    assert_fitted(world.law, frame)


def test_states_from_their_own_file_are_never_taken_from_the_future():
    frame = record()
    known, later = frame[["log_yield"]].shift(-1, "D"), frame[["log_yield"]].shift(1, "D") + 50
    quotes = pd.concat([known, later])
    assert_fitted(
        opened(path=frame[["A", "B"]], states=["log_yield"], states_path=quotes).law, frame
    )


def test_a_missing_state_is_carried_for_one_period_and_then_left_out():
    frame = record()
    frame.iloc[30:33, 2] = np.nan
    with pytest.warns(sw.StagewiseWarning) as heard:
        assert_fitted(opened(path=frame, states=["log_yield"]).law, frame.ffill(limit=1))
    said = " ".join(str(warning.message) for warning in heard)
    assert "no new value in 1 of 80" in said and "no recent value for 2 of 80" in said


def test_gaps_and_late_listings_are_left_out():
    frame = made_up_returns(80, 2)
    prices = 100 * (1 + frame).cumprod()
    prices.iloc[:10, 0] = prices.iloc[40, 1] = np.nan
    with pytest.warns(sw.StagewiseWarning, match="12 of 79 periods"):
        assert_fitted(opened(path=prices).law, prices / prices.shift() - 1)


def test_twin_and_constant_columns_change_no_forecast():
    frame = made_up_returns(80, 2)
    plain, padded = opened(path=frame).law, opened(path=frame.assign(C=frame["A"], D=0.001)).law
    mean, cov = plain.moments(0, plain.start, 3)
    more_mean, more_cov = padded.moments(0, padded.start, 3)
    assert more_mean == pytest.approx(np.c_[mean, mean[:, 0], [0.001] * 3])
    assert more_cov[:, :2, :2] == pytest.approx(cov)


def test_bad_files():
    frame = record()
    unfinished = frame.copy()
    unfinished.iloc[-1, 0] = np.nan
    for fields, message in [
        ({"states": ["spread"]}, "0 columns named 'spread'"),
        ({"assets": ["A", "log_yield"]}, "cannot be bought"),
        ({"path": frame[:5]}, "4 pairs.*at least 5"),
        ({"path": unfinished}, "lacks a value"),
        ({"path": frame.reset_index(drop=True)}, "Add a date column"),
    ]:
        with pytest.raises(sw.InputError, match=message):
            opened(**{"path": frame, "states": ["log_yield"]} | fields)
    with pytest.warns(sw.StagewiseWarning, match="predictability is noise"):
        opened(path=frame[:20], states=["log_yield"])


def test_the_remedies_for_a_file_work():
    frame = record()
    unfinished = frame.copy()
    unfinished.iloc[-1, 0] = np.nan
    fields = {"path": unfinished, "states": ["log_yield"]}
    assert_fitted(opened(**fields, end=frame.index[-2]).law, frame[:-1])
    assert_fitted(opened(**fields, initial=frame.iloc[-2].tolist()).law, frame[:-1])
    assert_fitted(opened(**fields, assets=["B"]).law, frame[["B", "log_yield"]])

    states = pd.concat([frame[["log_yield"]], frame[["log_yield"]][:1] + 1])
    fields = {"path": frame[["A", "B"]], "states_path": states}
    with pytest.raises(sw.InputError, match="needs market.states"):
        opened(**fields)
    with pytest.raises(sw.InputError, match="different values.*Keep one"):
        opened(**fields, states=["log_yield"])
    assert_fitted(opened(**fields | {"states_path": states[:-1]}, states=["log_yield"]).law, frame)


def test_a_coin_beside_a_stock_is_fitted_on_their_common_days():
    days = pd.date_range("2022-01-03", periods=201, name="date")
    prices = 100 * (1 + made_up_returns(201, 2) / 4).cumprod().set_axis(days)
    prices["log_yield"] = np.random.default_rng(1).normal(-3, 0.1, 201)
    prices.loc[days.day_of_week >= 5, ["B", "log_yield"]] = np.nan
    common = prices.dropna()
    expected = common.pct_change().assign(log_yield=common["log_yield"])[1:]
    assert_fitted(opened(path=prices, states=["log_yield"]).law, expected)


def test_conformance():
    testing.check_market(sw.plugin("market", "var"))


@pytest.mark.parametrize(
    "dated",
    [
        lambda frame: frame.assign(Fecha=frame.index),
        lambda frame: frame.assign(year=frame.index.year, month=frame.index.month),
        lambda frame: frame.assign(made=frame.index, quarter=frame.index.to_period("Q")),
    ],
)
def test_states_are_dated_as_the_returns_are(dated):
    frame = record()
    table = dated(frame).reset_index(drop=True)
    assert_fitted(opened(path=table, states=["log_yield"], assets=["A", "B"]).law, frame)
    assert_fitted(
        opened(path=frame[["A", "B"]], states=["log_yield"], states_path=table).law, frame
    )


def test_columns_beside_the_states_are_not_all_assets():
    frame = record()
    volume = np.random.default_rng(0).integers(10**5, 10**6, len(frame))
    prices = frame.assign(**(100 * (1 + frame[["A", "B"]]).cumprod()), Volume=volume)
    with pytest.raises(sw.InputError, match="'Volume'.*market.assets"):
        opened(path=prices, states=["log_yield"])
    assert opened(path=prices, states=["log_yield"], assets=["A", "B"]).assets == ("A", "B")
    lone = frame.drop(columns="B").rename(columns={"A": "Return"})
    assert opened(path=lone, states=["log_yield"]).assets == ("Return",)


def test_the_decimal_mark_settles_a_file_of_states(tmp_path):
    frame = record().round(3)
    frame["log_yield"].to_csv(path := tmp_path / "states.csv", sep=";", float_format="%.3f")
    fields = {"path": frame[["A", "B"]], "states": ["log_yield"], "states_path": path}
    with pytest.raises(sw.InputError, match="market.decimal=point"):
        opened(**fields)
    assert_fitted(opened(**fields, decimal="point").law, frame)
