import numpy as np
import pandas as pd
import pytest

import stagewise as sw
from stagewise import testing
from support import made_up_returns

FRAME = made_up_returns(30, 4)
FROM_RETURNS = ["sample", "ledoit_wolf", "log_trend", "ewma", "factor"]


def estimate(name, frame=FRAME, date=None, **fields):
    past = sw.Past(tuple(frame.columns), frame.to_numpy(), date and np.datetime64(date, "s"))
    law = sw.plugin("estimator", name, **fields).estimate(past)
    mean, cov = law.moments(0, law.start, 1)
    return mean[0], cov[0]


def close(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=1e-9, atol=1e-15)


def test_sample():
    mean, cov = estimate("sample")
    close(mean, FRAME.mean())
    close(cov, FRAME.cov())


def test_ledoit_wolf_follows_its_formula():
    frame = FRAME * [1, 2, 3, 4]
    centred, sample = (frame - frame.mean()).to_numpy(), frame.cov(ddof=0).to_numpy()
    target = np.trace(sample) / 4 * np.eye(4)
    noise = sum(((np.outer(row, row) - sample) ** 2).sum() for row in centred) / 30**2
    share = noise / ((sample - target) ** 2).sum()
    assert 0 < share < 1
    close(estimate("ledoit_wolf", frame)[1], share * target + (1 - share) * sample)


def test_log_trend_is_a_regression_of_log_prices():
    time, logs = np.arange(31), np.log(np.vstack([np.ones(4), (1 + FRAME).cumprod()]) * 50)
    slope, level = np.polyfit(time, logs, 1)
    errors = logs - level - np.outer(time, slope)
    mean, cov = estimate("log_trend")
    close(mean, np.exp(slope) - 1)
    close(cov, np.cov(errors.T, ddof=2))
    steps = np.log1p(FRAME.to_numpy()) - slope
    close(estimate("log_trend", residuals="changes")[1], steps.T @ steps / 29)


def test_log_trend_overstates_a_random_walks_variance_as_documented():
    walks = pd.DataFrame(np.expm1(np.random.default_rng(0).normal(0, 0.01, (27, 600))))
    assert estimate("log_trend", walks)[1].diagonal().mean() == pytest.approx(2e-4, rel=0.08)


def test_log_trend_refuses_a_total_loss():
    with pytest.raises(sw.InputError, match="'B'.*lost 100%"):
        estimate("log_trend", FRAME.assign(B=-1.0))


def test_ewma_agrees_with_pandas():
    mean, cov = estimate("ewma", halflife=7)
    close(mean, FRAME.ewm(halflife=7).mean().iloc[-1])
    close(cov, FRAME.ewm(halflife=7).cov().iloc[-4:])


def test_factor_keeps_the_variances_and_the_largest_components():
    sample = FRAME.cov().to_numpy()
    values, vectors = np.linalg.eigh(sample)
    expected = vectors[:, 2:] * values[2:] @ vectors[:, 2:].T
    np.fill_diagonal(expected, sample.diagonal())
    close(estimate("factor", factors=2)[1], expected)
    close(estimate("factor", factors=9)[1], sample)
    close(estimate("factor", factors=0)[1], np.diag(sample.diagonal()))


@pytest.mark.parametrize("name", FROM_RETURNS)
def test_awkward_data(name):
    for frame in (FRAME[["A"]], FRAME[:2], FRAME.assign(B=FRAME["A"], C=0.01)):
        mean, cov = estimate(name, frame)
        assert cov.shape == (len(mean), frame.shape[1]) and np.linalg.eigvalsh(cov)[0] > -1e-15
    mean, cov = estimate(name, FRAME * 0 + 0.01)
    close(mean, 0.01)
    close(cov, 0)
    with pytest.raises(sw.InputError, match="needs 2 rows"):
        estimate(name, FRAME[:1])


@pytest.mark.parametrize("name", ["sample", "log_trend", "ewma", "factor"])
def test_a_singular_covariance_is_announced(name):
    with pytest.warns(sw.StagewiseWarning, match="singular"):
        estimate(name, FRAME[:3])


@pytest.mark.parametrize(("name", "field"), [("ewma", "halflife"), ("factor", "factors")])
def test_bad_fields(name, field):
    with pytest.raises(sw.InputError, match=f"estimator.{field} is -1"):
        sw.plugin("estimator", name, **{field: -1})


WIDE = "date,A,B\n2020-01-31,0.01,0.02\n2020-02-29,0.03,-0.01\n2020-03-31,0.02,0.005\n"
PAIR = FRAME[["A", "B"]]


@pytest.fixture
def from_file(tmp_path):
    def read(text, date="2020-02-29", frame=PAIR, **fields):
        (tmp_path / "forecasts.csv").write_text(text)
        return estimate("file", frame, date, path=tmp_path / "forecasts.csv", **fields)

    return read


def test_file_uses_the_latest_row_known_today(from_file):
    close(from_file(WIDE, "2020-02-28")[0], [0.01, 0.02])
    close(from_file(WIDE, "2020-03-30")[0], [0.03, -0.01])
    mean, cov = from_file(WIDE, "2020-02-29", FRAME[["B", "A"]])
    close(mean, [-0.01, 0.03])
    close(cov, FRAME[["B", "A"]].cov())


@pytest.mark.parametrize(
    ("text", "fields"),
    [
        ("date,b,A_vol,a,B vol\n2020-02-29,0.02,0.05,0.01,0.03\n", {}),
        ("date,A,A_vol,B,B_vol,note\n2020-02-29,0.01,0.05,0.02,0.03,checked\n", {}),
        ("date;A_mean;A_std;B_mean;B_std\n29.02.2020;1%;5%;2%;3%\n", {}),
        ("date,A,A_vol,B,B_vol\n2020-02-29,1,5,2,3\n", {"units": "percent"}),
        ("Ticker,Date,Vol,Mean\nB,2020-02-29,0.03,0.02\nA,2020-02-28,0.05,0.01\n", {}),
        (
            "date,as_of,asset,mean,vol\n2020-03-31,2020-02-29,A,0.01,0.05\n"
            "2020-03-31,2020-02-29,B,0.02,0.03\n2020-02-29,2020-03-01,B,0.5,0.5\n",
            {},
        ),
        ("date,A,A_vol,B,B_vol\n2020-02-29,0.04060401,0.1,0.08243216,0.06\n", {"span": 4}),
    ],
)
def test_file_layouts_and_units(from_file, text, fields):
    mean, cov = from_file(text, **fields)
    close(mean, [0.01, 0.02])
    close(cov, PAIR.corr() * np.outer([0.05, 0.03], [0.05, 0.03]))


@pytest.mark.parametrize(
    "text",
    [
        "A,B,Fecha\n0.01,0.02,2020-02-29\n",
        "A,B,Trade Date\n0.01,0.02,20200229\n",
        "year,month,A,B\n2020,2,0.01,0.02\n2020,3,0.5,0.5\n",
        "date,known,A,B\n2020-03-31,2020-02-29,0.01,0.02\n",
        "made,month,A,B\n20200229,2020-03,0.01,0.02\n",
        "made,period,asset,mean\n2020-02-29,2020-03,A,0.01\n2020-02-29,2020-03,B,0.02\n",
        "known,date,A,B\n2020.02,2020-03-31,0.01,0.02\n",
        "date,A,B\n,-,-\n2020-02-29,0.01,0.02\n",
        "date,code,mean\n2020-02-29,A,0.01\n2020-02-29,B,0.02\n",
        "date,code,name,mean\n2020-02-29,1,A,0.01\n2020-02-29,2,B,0.02\n",
        "made,A,B,stock,ID,TIME\n2020-02-29,0.01,0.02,0.03,0.04,0.05\n",
    ],
)
def test_file_finds_its_dates_and_assets(from_file, text):
    close(from_file(text)[0], [0.01, 0.02])


def test_file_with_a_constant_asset_and_some_volatilities(from_file):
    with pytest.warns(sw.StagewiseWarning, match="only some assets"):
        _, cov = from_file("date,A,B,B_vol\n2020-02-29,0.01,0.02,0.03\n", frame=PAIR.assign(B=0.1))
    close(cov, np.diag([PAIR["A"].var(), 0.03**2]))


def test_file_takes_a_name_that_ends_like_a_volatility(from_file):
    frame = PAIR.set_axis(["A", "Low Vol"], axis=1)
    close(from_file("date,A,Low Vol\n2020-02-29,0.01,0.02\n", frame=frame)[0], [0.01, 0.02])


def test_file_accepts_an_old_forecast_only_if_told_to(from_file):
    with pytest.warns(sw.StagewiseWarning, match="a row may be missing"):
        from_file(WIDE, "2020-04-30")
    with pytest.raises(sw.InputError, match="of 2020-03-31, is 61 days old.*max_age"):
        from_file(WIDE, "2020-05-31")
    close(from_file(WIDE, "2020-05-31", max_age=61)[0], [0.02, 0.005])


@pytest.mark.parametrize(
    ("text", "date", "message"),
    [
        (WIDE, "2020-01-30", "yet: the first is dated 2020-01-31"),
        (WIDE, None, "by date"),
        (WIDE.replace(",B", ",Z"), "2020-02-29", "no forecast for 'B'"),
        (WIDE.replace(",B", ",a"), "2020-02-29", "'a' twice"),
        (WIDE.replace("-0.01", "").replace("0.005", ""), "2020-03-31", "'B'.*60 days old"),
        (WIDE + "2020-02-29,0.03,0.04\n", "2020-02-29", "row 5 is a second forecast"),
        (WIDE.replace("-0.01", "-2"), "2020-02-29", "row 3 expects a loss"),
        (WIDE.replace("0.03", "3%"), "2020-02-29", "lacks the percent sign"),
        ("date,A,A_vol\n2020-02-29,0.01,-0.1\n", "2020-02-29", "negative volatility"),
        ("date,asset,score\n2020-02-29,A,0.01\n", "2020-02-29", "Head it 'mean'"),
    ],
)
def test_file_refuses(from_file, text, date, message):
    with pytest.raises(sw.InputError, match=message):
        from_file(text, date)


@pytest.mark.parametrize(
    ("row", "what"), [("0.08,0.04,0.1", "means"), ("0,0.15,0", "volatilities")]
)
def test_file_notices_annual_figures(from_file, row, what):
    with pytest.warns(sw.StagewiseWarning, match=f"{what}.*estimator.span"):
        from_file(f"date,A,A_vol,B\n2020-02-29,{row}\n")


def test_a_backtest_sees_each_forecast_on_its_date_and_no_sooner():
    told = []

    class Watches:
        def decide(self, now):
            told.append(now.forecast.mean[0])
            close(told[-1], now.history[0, -1])
            return np.zeros(2)

    sw.compare(PAIR, [Watches()], estimator={"name": "file", "path": PAIR, "window": 25})
    close(told, PAIR[24:29])


@pytest.mark.parametrize("name", FROM_RETURNS)
def test_conformance(name):
    testing.check_estimator(sw.plugin("estimator", name))
