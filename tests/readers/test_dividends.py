"""Dividends and splits beside a close count once."""

import numpy as np
import pandas as pd
import pytest

import stagewise as sw
from exports import days, growth, notes_of, read, walks, written

# A share that pays 2 on row 20, splits in two on row 30, and pays 1 on row 45.
ROW = np.arange(60)
SHARES = np.where(ROW < 30, 1, 2)
PAID = 2.0 * (ROW == 20) + 1.0 * (ROW == 45)
SPLIT = 2.0 * (ROW == 30)
CLOSE = ((walks(60, 1)["A"] - (PAID * SHARES).cumsum()) / SHARES).round(2)
TOTAL = ((CLOSE + PAID) * SHARES / (CLOSE * SHARES).shift() - 1)[1:]
ADJUSTED = pd.concat([pd.Series([1.0], days(1)), 1 + TOTAL]).cumprod()
ADJUSTED *= CLOSE.iloc[-1] / ADJUSTED.iloc[-1]
RAW = pd.DataFrame({"Close": CLOSE, "Dividends": PAID, "Splits": SPLIT})
SPLIT_ADJUSTED = RAW.assign(Close=CLOSE * SHARES / 2, Dividends=PAID * SHARES / 2)


def yfinance(close):
    frame = SPLIT_ADJUSTED.rename(columns={"Splits": "Stock Splits"})
    return frame.assign(Close=close, Open=close, High=close + 1, Low=close - 1, Volume=5)


@pytest.mark.parametrize(
    "frame",
    [
        RAW,
        RAW[::-1],
        RAW.replace(0, np.nan),
        RAW.assign(Splits=np.where(SPLIT, "2:1", "")),
        RAW.assign(Splits=np.where(SPLIT, 0.5, 1)),
        RAW.assign(Splits=2 / SHARES),
        RAW.rename(columns={"Close": "ACME"}),
        RAW.assign(**{"Adj Close": ADJUSTED}),
        SPLIT_ADJUSTED,
        SPLIT_ADJUSTED.assign(Close=ADJUSTED),
        yfinance(ADJUSTED.astype("float32").astype(float)),
    ],
)
def test_every_way_to_write_them_gives_the_total_return(tmp_path, frame):
    history = read(written(tmp_path, frame.to_csv()))
    np.testing.assert_allclose(history.returns, TOTAL.to_frame(), atol=1e-6)
    assert history.prices == pytest.approx([CLOSE.iloc[-1]])


def test_each_asset_gets_its_own():
    other = pd.DataFrame({"Close": walks(60, 1, seed=1)["A"], "Dividends": 0.0, "Splits": 0.0})
    both = pd.concat({"B": other, "A": RAW}, axis=1, names=["Ticker", None])
    joined = both.set_axis([" ".join(pair) for pair in both], axis=1)
    bare = joined.drop(columns=["B Dividends", "B Splits"]).rename(
        columns=lambda n: n.removesuffix(" Close")
    )
    for frame in (both, both.stack("Ticker", future_stack=True).reset_index(), joined, bare):
        history = read(frame, assets=["A", "B"])
        np.testing.assert_allclose(history.returns, np.c_[TOTAL, other["Close"].pct_change()[1:]])


def test_shares_are_counted_at_the_plain_close_of_the_last_row_kept():
    market = {"name": "history", "path": RAW.rename(columns={"Close": "A"}), "end": "2020-01-20"}
    plan = sw.plan(market, ["cash"], holdings=pd.DataFrame({"asset": ["A"], "shares": [10]}))
    assert plan.trades["value"].item() == pytest.approx(10 * CLOSE["2020-01-20"])


def test_a_row_with_only_a_dividend_is_no_period(tmp_path):
    rows = ["2020-01-31,100,", "2020-02-07,,2", "2020-02-29,98,", "2020-03-31,,1", "2020-03-31,97,"]
    history = read(written(tmp_path, "\n".join(["Date,Close,Dividend", *rows])))
    assert history.returns[:, 0] == pytest.approx([0, 0]) and history.periods_per_year == 12


def test_whoever_passes_over_the_adjusted_close_gets_the_close_as_it_stands():
    history = read(SPLIT_ADJUSTED.assign(**{"Adj Close": ADJUSTED}), column="Close")
    assert growth(history) == pytest.approx([2 * CLOSE.iloc[-1] / CLOSE.iloc[0]])


def test_a_yfinance_close_is_adjusted_unless_its_prices_or_the_user_say_not():
    rounded = yfinance(ADJUSTED.round(2))
    np.testing.assert_allclose(read(rounded).returns[:, 0], TOTAL, atol=3e-4)
    assert "market.adjusted_for=splits" in notes_of(rounded).lines()[0]
    plain = yfinance(SPLIT_ADJUSTED["Close"])
    np.testing.assert_allclose(read(plain, adjusted_for="splits").returns[:, 0], TOTAL)
    falls = yfinance(50 - SPLIT_ADJUSTED["Dividends"].cumsum())
    assert growth(read(falls)) == pytest.approx([1])
    bonus = rounded.assign(**{"Stock Splits": np.where(SPLIT, 1.01, 0)})
    np.testing.assert_allclose(read(bonus).returns[:, 0], TOTAL, atol=3e-4)


def test_a_close_that_is_asked_for_by_its_heading_keeps_its_dividends():
    for fields in ({"assets": ["Close"]}, {"column": "Close"}):
        np.testing.assert_allclose(read(RAW, **fields).returns[:, 0], TOTAL)


def test_a_split_too_small_to_show_is_not_guessed_at():
    frame = pd.DataFrame({"Close": CLOSE * SHARES, "Splits": np.where(SPLIT, 1.01, 0)})
    with pytest.raises(sw.InputError, match="market.adjusted_for"):
        read(frame)
    plain, split = (growth(read(frame, adjusted_for=said))[0] for said in ("splits", "nothing"))
    assert plain == pytest.approx(2 * CLOSE.iloc[-1] / CLOSE.iloc[0])
    assert split == pytest.approx(1.01 * plain)


def test_an_annual_rate_on_every_row_is_not_added():
    frame = pd.DataFrame(
        {"Price": 100.0, "Dividend": 3.0}, pd.date_range("2020", "2020-08", freq="ME")
    )
    with pytest.raises(sw.InputError, match="annual rates"):
        read(frame)
    assert growth(read(frame, adjusted_for="all")) == [1]
    assert growth(read(frame, adjusted_for="nothing")) == pytest.approx([1.03**6])
    assert growth(read(frame.assign(Dividend=0.25))) == pytest.approx([1.0025**6])


def test_a_close_that_never_falls_for_its_dividends_is_warned_of():
    frame = pd.DataFrame({"Close": 100.0 + ROW / 100, "Dividends": PAID}, days(60))
    assert "market.adjusted_for=all" in notes_of(frame).lines()[0]
    assert growth(read(frame, adjusted_for="all")) == pytest.approx([1.0059])


def test_events_under_an_unknown_heading_stop_the_run():
    frame = SPLIT_ADJUSTED.rename(columns={"Dividends": "Osinko"})
    with pytest.raises(sw.InputError, match="head it Dividends"):
        read(frame)


def test_dividends_in_cents_are_not_added_to_prices_in_dollars():
    cents = RAW.assign(Dividends=100 * PAID)
    with pytest.raises(sw.InputError, match="unit of the price"):
        read(cents)
    np.testing.assert_allclose(read(cents.assign(Dividends=PAID)).returns[:, 0], TOTAL)
    assert growth(read(cents, adjusted_for="nothing"))[0] > 4
