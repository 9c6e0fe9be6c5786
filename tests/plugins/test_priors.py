"""The Bayes-Stein and Black-Litterman estimators, against their papers' formulas and skfolio."""

import numpy as np
import pandas as pd
import pytest
from numpy.linalg import inv
from skfolio.moments import EquilibriumMu, ShrunkMu, ShrunkMuMethods
from skfolio.moments.covariance import EmpiricalCovariance
from skfolio.prior import BlackLitterman, EmpiricalPrior

import stagewise as sw
from support import made_up_returns

FRAME = made_up_returns(30, 4) * [1, 2, 1, 3]
COV, MARKET, ONES = FRAME.cov().to_numpy(), np.array([0.4, 0.3, 0.2, 0.1]), np.ones(4)
CASH = 0.002
VIEWS = [
    {"asset": "A", "mean": 0.1},
    {"asset": "D", "versus": {"B": 0.75, "C": 0.25}, "mean": 0.03, "confidence": 0.8},
]
PICKS = np.array([[1, 0, 0, 0], [0, -0.75, -0.25, 1]])
MONTHLY = np.array([1.1, 1.03]) ** (1 / 12) - 1


def estimate(name, frame=FRAME, date=None, **fields):
    past = sw.Past(tuple(frame), frame.to_numpy(), date and np.datetime64(date, "s"), 12, CASH)
    law = sw.plugin("estimator", name, **fields).estimate(past)
    return law.mean[0], law.cov[0]


def blend(**fields):
    return estimate("black_litterman", **{"weights": MARKET} | fields)


def close(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=1e-9, atol=1e-15)


def test_bayes_stein_follows_jorion():
    (t, n), y = FRAME.shape, FRAME.mean().to_numpy()
    cov = COV * (t - 1) / (t - n - 2)
    grand = ONES @ inv(cov) @ y / (ONES @ inv(cov) @ ONES)
    lam = (n + 2) / ((y - grand) @ inv(cov) @ (y - grand))
    mean, predictive = estimate("bayes_stein")
    close(mean, (t * y + lam * grand) / (t + lam))
    shared = lam / (t * (t + 1 + lam)) / (ONES @ inv(cov) @ ONES)
    close(predictive, cov * (1 + 1 / (t + lam)) + shared)


def test_bayes_stein_agrees_with_skfolio_on_jorions_covariance():
    jorions = EmpiricalCovariance(ddof=4 + 2)
    peer = ShrunkMu(jorions, vol_weighted_target=True, method=ShrunkMuMethods.BAYES_STEIN)
    close(estimate("bayes_stein")[0], peer.fit(FRAME).mu_)


def test_bayes_stein_is_not_moved_by_a_copy_or_a_constant():
    mean, cov = estimate("bayes_stein")
    wider = estimate("bayes_stein", FRAME.assign(copy=FRAME["B"], bill=0.001))
    close(wider[0], [*mean, mean[1], 0.001])
    close(wider[1][:4, :4], cov)
    close(estimate("bayes_stein", FRAME[["A"]])[0], FRAME["A"].mean())
    with pytest.raises(sw.InputError, match="needs 7 rows"):
        estimate("bayes_stein", FRAME[:6])


def test_black_litterman_follows_the_master_formula():
    prior, doubt = CASH + 3 * COV @ MARKET, 0.1 * COV
    omega = np.diag((PICKS @ doubt @ PICKS.T).diagonal() * [1, 0.25])
    posterior = inv(inv(doubt) + PICKS.T @ inv(omega) @ PICKS)
    mean, cov = blend(views=VIEWS, risk_aversion=3, tau=0.1, weights=500 * MARKET)
    close(mean, posterior @ (inv(doubt) @ prior + PICKS.T @ inv(omega) @ MONTHLY))
    close(cov, COV + posterior)


def test_black_litterman_agrees_with_skfolio():
    # Its views are of excess returns, per row.
    views = [f"A == {MONTHLY[0] - CASH:.17f}", f"D - 0.75 * B - 0.25 * C == {MONTHLY[1]:.17f}"]
    prior = EmpiricalPrior(mu_estimator=EquilibriumMu(risk_aversion=2.5, weights=MARKET))
    peer = BlackLitterman(
        views, prior_estimator=prior, view_confidences=[0.5, 0.8], risk_free_rate=CASH
    ).fit(FRAME)
    mean, cov = blend(views=VIEWS)
    close(mean, peer.return_distribution_.mu)
    close(cov, peer.return_distribution_.covariance)


@pytest.mark.parametrize("confidence", [0, 0.3, 1])
def test_confidence_is_the_share_of_the_way_to_the_view(confidence):
    mean, prior = blend(views=[VIEWS[0] | {"confidence": confidence}])[0], blend()[0]
    close(mean[0] - prior[0], confidence * (MONTHLY[0] - prior[0]))


@pytest.mark.parametrize(("frequency", "rows"), [("ME", 12), ("W", 52)])
def test_a_view_is_annual_whatever_the_rows(frequency, rows):
    seen = []

    def note(now):
        seen.append(now.forecast.mean[0, 0])
        return np.zeros(4)

    frame = FRAME.set_axis(pd.date_range("2001-01-01", periods=30, freq=frequency))
    market = {"name": "history", "path": frame, "periods_per_year": rows, "riskless": 0.03}
    estimator = {"name": "black_litterman", "views": [VIEWS[0] | {"confidence": 1}], "window": 30}
    sw.plan(market, [note], estimator=estimator, rebalance=rows)
    close(seen[0], 0.1)


def test_without_views_mean_variance_holds_the_market():
    market = {"name": "history", "path": FRAME, "riskless": 0.03}
    weights = dict(zip("DCBA", MARKET[::-1], strict=True))
    estimator = {"name": "black_litterman", "weights": weights, "window": 30}
    strategy = {"mean_variance": {"risk_aversion": 2.5 / 2 / 1.05 / 0.5}}
    run = sw.plan(market, strategy, estimator=estimator, cost=0.0)
    np.testing.assert_allclose(run.weights.iloc[0, :-1], MARKET / 2, atol=1e-6)


def test_dated_views_start_on_their_date_and_replace_the_earlier(tmp_path):
    lines = ["2003-03-31,B,C,2%,", "2003-01-31,A,,10%,0.9", "2003-03-31,D,,5%,", "2003-05-31,,,,"]
    (path := tmp_path / "v.csv").write_text(
        "\n".join(["date,asset,versus,mean,confidence", *lines])
    )
    first = [{"asset": "A", "mean": 0.1, "confidence": 0.9}]
    second = [{"asset": "B", "versus": "C", "mean": 0.02}, {"asset": "D", "mean": 0.05}]
    for date, views in {"01-30": [], "01-31": first, "03-30": first, "03-31": second}.items():
        close(blend(views_path=str(path), date=f"2003-{date}")[0], blend(views=views)[0])
    close(blend(views_path=str(path), date="2003-06-01")[0], blend()[0])


def test_dated_views_take_the_headings_of_forecasts():
    views = pd.DataFrame({"Ticker": ["A"], "As of date": ["2003-01-31"], "Mean": [0.1]})
    close(blend(views_path=views, date="2003-01-31")[0], blend(views=VIEWS[:1])[0])
    with pytest.raises(sw.InputError, match="has the columns"):
        blend(views_path=views.assign(until="2003-02-28"), date="2003-01-31")


def test_dated_market_weights_are_not_used_early():
    sizes = pd.DataFrame(
        [ONES, 70 * MARKET], pd.to_datetime(["2003-01-31", "2003-03-31"]), [*"ABCD"]
    )
    dated = {"weights": None, "weights_path": sizes.iloc[:, ::-1]}
    close(blend(**dated, date="2003-03-30")[0], blend(weights=ONES)[0])
    close(blend(**dated, date="2003-03-31")[0], blend()[0])
    with pytest.raises(sw.InputError, match="weights_path has no weights yet"):
        blend(**dated, date="2003-01-30")


def test_a_view_waits_for_a_late_listing():
    prices = 100 * (1 + FRAME).cumprod()
    prices.iloc[:12, 0] = np.nan
    estimator = {"name": "black_litterman", "weights": MARKET, "views": VIEWS, "window": 10}
    run = sw.compare(prices, ["max_sharpe"], estimator=estimator)
    assert any("left out while A" in text for text in run.warnings)


@pytest.mark.parametrize(
    ("fields", "text"),
    [
        ({"views": [{"asset": "E", "mean": 0.1}]}, "views: there is no asset 'E'"),
        ({"views": [{"asset": "A", "mean": 8}]}, "5% is 0.05"),
        ({"views": [VIEWS[0] | {"confidence": 60}]}, "confidence is 60"),
        ({"views": [VIEWS[0] | {"versus": "A"}]}, "against itself"),
        ({"views": [{"asset": {"A": 1, "B": 1}, "mean": 0.1}]}, "must sum to 1"),
        ({"views": [VIEWS[0] | {"confidence": 1}] * 2}, "certain already"),
        ({"weights": {"E": 1}}, "weights: there is no asset 'E'"),
        ({"weights": [1, -1, 1, 1]}, "0 or more"),
        ({"weights_path": FRAME}, "both set"),
        ({"views_path": FRAME}, "has the columns"),
    ],
)
def test_bad_input(fields, text):
    with pytest.raises(sw.InputError, match=text):
        blend(**fields)
