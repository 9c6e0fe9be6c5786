"""Ordinary tables of assets are read whole, however much they resemble something else."""

import numpy as np
import pandas as pd
import pytest

import stagewise as sw
from exports import bars, days, notes_of, read, walks, written

NAMES = ["Acme Corp", "Bolt Works", "Core Energy", "Delta Foods", "Echo Media"]


def months(rows):
    return pd.date_range("2020-01-31", periods=rows, freq="ME", name="Date")


def assert_whole(frame):
    history = read(frame)
    assert history.assets == tuple(frame.columns)
    np.testing.assert_allclose(history.returns, frame.pct_change()[1:], atol=1e-12)


@pytest.mark.parametrize("seed", [122, 144, 255, *range(20)])
@pytest.mark.parametrize("names", [list("ABCD"), NAMES[:4]])
def test_correlated_prices_are_not_bars(seed, names):
    rng = np.random.default_rng(seed)
    moves = rng.normal(0.01, 0.04, (23, 4)) + rng.normal(0, 0.03, (23, 1))
    assert_whole(pd.DataFrame(50 * np.cumprod(1 + moves, axis=0), months(23), names))


def test_correlated_returns_are_not_bars():
    for seed in range(60):
        rng = np.random.default_rng(seed)
        moves = rng.normal(0.01, 0.01, (9, 4)) + rng.normal(0, 0.04, (9, 1))
        frame = pd.DataFrame(moves, months(9), NAMES[:4])
        np.testing.assert_allclose(read(frame, kind="returns").returns, moves)


@pytest.mark.parametrize("rows", [4, 5, 8])
def test_a_few_bars_are_never_several_assets(rows):
    for seed in range(50):
        frame = bars(rows, seed)[list("ohlc")].set_axis(NAMES[:4], axis=1)
        try:
            assert read(frame).prices.tolist() == [frame.iloc[-1, 3]]
        except sw.InputError as error:
            assert "market.column" in str(error)


def test_bars_whose_wicks_are_all_alike():
    rng, close = np.random.default_rng(1), walks(60, 1)["A"]
    start = close * rng.normal(1, 0.003, 60)
    up, down = rng.uniform(0.008, 0.012, (2, 60))
    high, low = np.maximum(start, close) * (1 + up), np.minimum(start, close) * (1 - down)
    with pytest.raises(sw.InputError, match="bars"):
        read(pd.concat([close, high, low, start], axis=1, keys=NAMES[:4]))


@pytest.mark.parametrize(
    "names",
    [
        ["ID", "PRICE", "KEY"],
        ["LOW", "OPEN", "NAV"],
        ["Dividend", "Growth", "Value"],
        ["Market Cap", "Equal Weight", "Low Vol"],
        ["US Market Cap", "US Equal Weight", "Low Volume"],
    ],
)
@pytest.mark.parametrize("rows", [6, 200])
def test_assets_that_are_named_like_fields(names, rows):
    assert_whole((walks(rows, 3) * [1, 2.5, 0.4]).set_axis(names, axis=1))


def test_returns_of_a_fund_that_is_called_dividend():
    frame = walks(30, 3).pct_change()[1:].set_axis(["Dividend", "Growth", "Value"], axis=1)
    np.testing.assert_allclose(read(frame).returns, frame)


def test_fields_in_capitals_are_still_fields():
    frame = bars(30).set_axis(["OPEN", "HIGH", "LOW", "CLOSE", "VOL"], axis=1)
    for some in (frame, frame.iloc[:, :4], frame.iloc[:, 1:4]):
        assert read(some).prices.tolist() == [frame["CLOSE"].iloc[-1]]


@pytest.mark.parametrize("names", [["BRK-A", "BRK-B", "KO"], ["Berk A", "Berk B", "Cola"]])
def test_two_classes_of_shares(names):
    prices = walks(60, 2)
    assert_whole(pd.concat([prices["A"] * 1500, prices["A"], prices["B"]], axis=1, keys=names))


def test_a_coin_in_rupiah():
    assert_whole((walks(60, 2) * [1e7, 0.5]).round().set_axis(["Bitcoin", "Goto"], axis=1))


@pytest.mark.parametrize("rows", [5, 24, 60, 300])
@pytest.mark.parametrize("rates", [(0.01, 0.0102), (0.005, 0.001, 0.003), (4e-4, 5e-4, 2e-4, 3e-4)])
def test_constant_growth_from_100(rows, rates):
    levels = 100 * (1 + np.array(rates)) ** np.arange(rows)[:, None]
    for values in (levels, levels.round(2)):
        assert_whole(pd.DataFrame(values, days(rows), NAMES[: len(rates)]))


STOCK = walks(13, 1).set_axis(pd.date_range("2020-01-31", periods=13, freq="BME"))
BILLS = pd.Series(np.linspace(0.001, 0.004, 13), months(13), name="Bills")


@pytest.mark.parametrize(
    ("series", "kind"),
    [
        (BILLS, "returns"),
        (BILLS[1:], "returns"),
        (100 * BILLS, "returns"),
        ((100 * BILLS).astype(str) + "%", "returns"),
        (100 * (1 + BILLS).cumprod(), "prices"),
    ],
)
def test_a_riskless_file_of_returns_or_prices(tmp_path, series, kind):
    path = str(written(tmp_path, series.to_csv()))
    history = read(STOCK, riskless=path, riskless_kind=kind)
    np.testing.assert_allclose(history.riskless, BILLS[1:])
    np.testing.assert_allclose(history.riskless_known[1:], BILLS[1:], rtol=0.02)
    of_returns = read(STOCK.pct_change()[1:], riskless=path, riskless_kind=kind)
    np.testing.assert_allclose(of_returns.riskless[1:], BILLS[2:])


def test_a_riskless_file_on_other_dates(tmp_path):
    path = str(written(tmp_path, BILLS.to_csv()))
    daily = read(walks(300, 1), riskless=path, riskless_kind="returns", start="2020-01-31")
    march = daily.dates.searchsorted(np.datetime64("2020-03-31"))
    assert np.prod(1 + daily.riskless[:march]) == pytest.approx(np.prod(1 + BILLS[1:3]))
    assert daily.riskless_known[march - 1] == pytest.approx(BILLS.iloc[1] / 21, rel=0.03)
    assert np.isnan(daily.riskless[-1])


def test_a_riskless_file_that_is_not_as_said(tmp_path):
    def cash(values, kind):
        path = written(tmp_path, pd.Series(values, months(13), name="Bills").to_csv())
        return read(STOCK, riskless=str(path), riskless_kind=kind).riskless

    with pytest.raises(sw.InputError, match="percent signs"):
        cash(0.01 * (1 + np.arange(13) % 2), "returns")
    np.testing.assert_allclose(cash("0.01%", "returns"), 1e-4)
    for kind in ("returns", "prices"):
        with pytest.raises(sw.InputError, match="yield_percent"):
            cash([5.0, 4.5] * 6 + [5.0], kind)
    np.testing.assert_allclose((1 + cash(5.0, "yield_percent")) ** 12, 1.05)
    with pytest.raises(sw.InputError, match="riskless_kind=returns"):
        cash([0.0] + [0.001] * 12, "prices")
    np.testing.assert_allclose(cash([0.0] + [0.001] * 12, "returns"), 0.001)


def test_one_pair_of_twins_among_many_is_only_warned_of():
    frame = walks(60, 4).assign(E=lambda prices: (prices["A"] * 1.7).round(2))
    (line,) = notes_of(frame.set_axis(NAMES, axis=1)).lines()
    assert "'Echo Media' moves as one with 'Acme Corp'" in line


@pytest.mark.parametrize("names", [["ID", "PRICE", "KEY"], ["ID", "PRICE", "RELIANCE.NS"]])
def test_tickers_that_are_fields_at_any_level_and_in_returns(names):
    frame = (walks(60, 3) * [30, 0.3, 0.2]).set_axis(names, axis=1)
    assert_whole(frame)
    np.testing.assert_allclose(read(frame.pct_change()[1:]).returns, frame.pct_change()[1:])


def test_a_lone_price_among_tickers_is_warned_of():
    frame = walks(60, 3).set_axis(["PRICE", "RSI", "ATR"], axis=1)
    assert "market.column=PRICE" in notes_of(frame).lines()[0]
    assert read(frame, column="PRICE").prices.tolist() == [frame["PRICE"].iloc[-1]]
