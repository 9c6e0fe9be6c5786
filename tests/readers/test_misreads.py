"""Columns and dates that pass for something else are read right, or stop the run."""

import numpy as np
import pandas as pd
import pytest

import stagewise as sw
from exports import bars, days, growth, notes_of, read, walks

WIDE = walks(130, 3)
PRICE = WIDE["A"]
MONTHS = pd.date_range("2018-01-31", periods=40, freq="ME", name="Date")
PAID = pd.Series(np.where(np.arange(130) % 40 == 20, 0.8, 0), WIDE.index)
TOTAL = ((PRICE + PAID) / PRICE.shift() - 1)[1:]
SPREAD = np.random.default_rng(1).uniform(0.02, 0.6, 130)


@pytest.mark.parametrize(
    "second",
    [
        PRICE * np.where(np.arange(130) < 70, 41.3, 42.9),
        PRICE * 0.37,
        PRICE * np.where(np.arange(130) < 70, 0.98, 1),
        PRICE + 0.05,
        PRICE + SPREAD,
    ],
    ids=["millions", "billions", "adjusted", "ask", "loose ask"],
)
def test_a_second_figure_of_one_asset(second):
    frame = pd.DataFrame({"Yksi": PRICE, "Kaksi": second.round(2)})
    with pytest.raises(sw.InputError, match="'Kaksi' moves as one.*market.assets.*market.column"):
        read(frame)
    for remedy in ({"assets": ["Yksi"]}, {"column": "Yksi"}):
        np.testing.assert_allclose(read(frame, **remedy).returns[:, 0], PRICE.pct_change()[1:])


@pytest.mark.parametrize("names", [("{}(P)", "{}(MV)"), ("{} hinta", "{} arvo")])
@pytest.mark.parametrize("count", [1, 20])
def test_capitalisations_in_millions(names, count):
    prices = walks(130, count)
    kept = [names[0].format(name) for name in prices]
    sizes = (prices * 33.3).round(2).rename(columns=names[1].format)
    frame = pd.concat([prices.set_axis(kept, axis=1), sizes], axis=1)
    with pytest.raises(sw.InputError, match="market.assets"):
        read(frame)
    assert read(frame, assets=kept).prices.tolist() == prices.iloc[-1].tolist()


def test_other_fields_in_brackets():
    with pytest.raises(sw.InputError, match="'X.DY.' is another field"):
        read(WIDE.set_axis(["X(P)", "X(DY)", "Y(P)"], axis=1))


def test_two_funds_on_one_index_are_known_by_their_tickers():
    assert read(pd.DataFrame({"SPY": PRICE, "IVV": PRICE * 1.004})).assets == ("SPY", "IVV")


BILLS = 0.003 + np.random.default_rng(0).normal(0, 1e-4, 40).cumsum()


@pytest.mark.parametrize(
    ("values", "units"),
    [(BILLS, "fraction"), ((0.3 + 0.1 * np.sin(np.arange(40) / 6)).round(4), "percent")],
)
def test_the_returns_of_bills_are_not_prices(values, units):
    frame = pd.DataFrame({"Bills": values}, MONTHS)
    with pytest.raises(sw.InputError, match="kind=prices.*kind=returns"):
        read(frame)
    history = read(frame, kind="returns", units=units)
    np.testing.assert_allclose(history.returns[:, 0], values / (100 if units == "percent" else 1))
    np.testing.assert_allclose(read(frame, kind="prices").prices, values[-1])


def test_the_returns_of_bills_beside_prices():
    frame = WIDE[:40].set_axis(MONTHS).assign(Bills=BILLS)
    with pytest.raises(sw.InputError, match="'Bills'.*riskless_column"):
        read(frame)
    history = read(frame, riskless_column="Bills", riskless_kind="returns")
    np.testing.assert_allclose(history.riskless, BILLS[1:])


@pytest.mark.parametrize("scale", [1e-4, 3e-3])
def test_small_daily_prices_are_prices(scale):
    np.testing.assert_allclose(read(WIDE * scale).returns, WIDE.pct_change()[1:], atol=1e-12)


@pytest.mark.parametrize("spelling", ["%y/%m/%d", "%y.%m.%d", "%d/%m/%y", "%m/%d/%y"])
@pytest.mark.parametrize(
    "dates",
    [
        days(40),
        days(600)[::-1],
        pd.bdate_range("1999-11-01", periods=90),
        pd.bdate_range("2001-01-02", "2024-12-31"),
        pd.date_range("2011-01-07", periods=30, freq="W-FRI"),
        pd.date_range("2015-01-01", periods=40, freq="MS"),
        MONTHS,
        MONTHS[:8],
    ],
)
def test_two_digit_years_at_either_end(dates, spelling):
    frame = walks(len(dates), 1).set_axis(dates.strftime(spelling))
    assert (read(frame).dates == dates.sort_values()).all()


def test_a_few_days_that_could_be_years():
    frame = walks(4, 1).set_axis(days(4).strftime("%y/%m/%d"))
    with pytest.raises(sw.InputError, match="date_format=%y/%m/%d, or else day_first"):
        read(frame)
    assert (read(frame, date_format="%y/%m/%d").dates == days(4)).all()
    assert read(frame, date_format="day_first").periods_per_year == 1
    assert read(frame.set_axis([f"31/12/{year}" for year in range(15, 19)])).periods_per_year == 1


@pytest.mark.parametrize("blank", [0, np.nan])
@pytest.mark.parametrize("fields", [{}, {"column": "Close"}])
def test_dividends_under_an_unknown_heading(blank, fields):
    frame = pd.DataFrame(
        {"Close": PRICE, "Volume": bars(130)["v"], "Osinko": PAID.replace(0, blank)}
    )
    with pytest.raises(sw.InputError, match="'Osinko'.*head it Dividends.*adjusted_for=all"):
        read(frame, **fields)
    for heading in ("Dividends", "DPS"):
        history = read(frame.rename(columns={"Osinko": heading}), **fields)
        np.testing.assert_allclose(history.returns[:, 0], TOTAL)
    plain = read(frame, adjusted_for="all", **fields)
    np.testing.assert_allclose(plain.returns[:, 0], PRICE.pct_change()[1:], atol=1e-12)


@pytest.mark.parametrize("price", ["Close", "Kurssi", "ACME"])
def test_dividends_per_share(price):
    history = read(pd.DataFrame({price: PRICE, "DPS": PAID}))
    np.testing.assert_allclose(history.returns[:, 0], TOTAL)


@pytest.mark.parametrize("blank", [0, 1, np.nan])
def test_splits_among_assets(blank):
    rows = np.arange(130)
    frame = WIDE.assign(
        C=WIDE["C"] / np.where(rows < 50, 1, 20), Jako=np.where(rows == 50, 20, blank)
    )
    with pytest.raises(sw.InputError, match="'Jako'.*'C Splits'"):
        read(frame)
    history = read(frame.rename(columns={"Jako": "C Splits"}))
    np.testing.assert_allclose(history.returns, WIDE.pct_change()[1:], atol=1e-12)


def test_dividends_among_assets():
    frame = pd.DataFrame({"A": PRICE, "Osinko": PAID.replace(0, np.nan), "B": WIDE["B"]})
    with pytest.raises(sw.InputError, match="'Osinko'.*'A Dividends'"):
        read(frame)
    history = read(frame.rename(columns={"Osinko": "A Dividends"}))
    np.testing.assert_allclose(history.returns[:, 0], TOTAL)


def test_cheap_assets_with_few_prices_are_no_dividends():
    rows, cheap = np.arange(130), walks(130, 3, seed=1) / 20
    frame = WIDE.assign(
        Young=cheap["A"].where(rows > 110), Gone=cheap["B"].where(rows < 9), FUND=cheap["C"][::21]
    )
    assert len(read(frame).assets) == 6
    assert len(read(frame.rename(columns={"FUND": "Property fund"})).assets) == 6


@pytest.mark.parametrize(
    "part",
    [
        WIDE.index.day_of_week,
        WIDE.index.day_of_week + 2,
        WIDE.index.month,
        WIDE.index.year,
        WIDE.index.isocalendar()["week"].astype(int),
    ],
)
def test_a_part_of_the_date_is_not_traded(part):
    frame = WIDE.assign(Weekday=part)
    assert read(frame).assets == tuple("ABC")
    assert "'Weekday' is the" in notes_of(frame).lines()[0]


@pytest.mark.parametrize("calendar", ["auto", "all"])
def test_a_market_that_changes_its_week_is_not_delisted(calendar):
    dates = pd.date_range("2021-01-04", "2022-12-30")
    years, day = np.arange(len(dates)) / 365.25, dates.day_of_week
    rests = np.where(dates.year == 2021, day.isin([4, 5]), day > 4)
    rests |= (dates >= "2022-04-29") & (dates <= "2022-05-09")
    frame = pd.DataFrame({"GULF": 50 * 1.2**years, "ACME": 70 * 1.1**years}, dates)
    frame = frame.mask(np.column_stack([rests, day > 4])).dropna(how="all")
    market = {"name": "history", "path": frame, "calendar": calendar}
    run = sw.compare(market, ["buy_and_hold"], warmup=0)
    assert run.metrics["wealth_mean"].item() == pytest.approx(
        (frame.iloc[-1] / frame.iloc[0]).mean()
    )


def test_a_long_halt_is_no_weekend():
    frame = WIDE.assign(C=WIDE["C"].mask((np.arange(130) > 30) & (np.arange(130) < 90)))
    history = read(frame)
    assert len(history.returns) == 129 and history.shut is None
    assert growth(history) == pytest.approx((WIDE.iloc[-1] / WIDE.iloc[0]).tolist())


def test_a_capitalisation_in_billions_is_no_index():
    shares = 15 * np.exp(np.random.default_rng(1).normal(0, 0.002, 130).cumsum())
    with pytest.raises(sw.InputError, match="beside 'Market Cap'"):
        read(WIDE.assign(**{"Market Cap": PRICE * shares}))


def test_a_smooth_dividend_is_no_fund():
    frame = WIDE.assign(
        Dividend=2 * 1.0003 ** np.arange(130), Prices=200 * 1.0002 ** np.arange(130)
    )
    with pytest.raises(sw.InputError, match="'Dividend' is the name of a field"):
        read(frame)


def test_a_running_split_factor_under_an_unknown_heading():
    factor = np.where(np.arange(130) < 50, 3, 6)
    frame = pd.DataFrame({"Close": PRICE / factor, "Volume": bars(130)["v"], "Jako": factor})
    with pytest.raises(sw.InputError, match="'Jako'.*Splits"):
        read(frame)
    history = read(frame.rename(columns={"Jako": "Splits"}))
    np.testing.assert_allclose(history.returns[:, 0], PRICE.pct_change()[1:], atol=1e-12)


def test_flags_and_pegs_are_no_events():
    rng = np.random.default_rng(1)
    flagged = bars(130).set_axis(["Open", "High", "Low", "Close", "Volume"], axis=1)
    assert len(read(flagged.assign(Signal=rng.binomial(1, 0.1, 130))).assets) == 1
    assert len(read(WIDE.assign(Tether=rng.choice([1] * 30 + [1.01], 130))).assets) == 4


def test_a_rate_of_exchange_is_no_rate_of_interest():
    assert read(pd.DataFrame({"JPYUSD": 3 * BILLS}, MONTHS)).prices == [3 * BILLS[-1]]


@pytest.mark.parametrize("rows", [4, 130])
@pytest.mark.parametrize("names", [["NAV", "LOW"], ["LAST", "OPEN"], ["RET", "HIGH"]])
def test_tickers_that_are_named_like_fields(names, rows):
    frame = (WIDE[["A", "B"]] * [0.4, 2]).head(rows).set_axis(names, axis=1)
    assert list(read(frame).assets) == names


def test_short_headings_whose_numbers_agree_are_fields():
    frame = bars(60)[["c", "l"]].set_axis(["NAV", "LOW"], axis=1)
    np.testing.assert_allclose(read(frame).returns.T, [frame["NAV"].pct_change()[1:]])
    near = pd.DataFrame({"NAV": PRICE, "LOW": PRICE.iloc[::-1].to_numpy()})
    assert read(near).assets == ("NAV", "LOW")


@pytest.mark.parametrize("names", [("USD (AM)", "USD (PM)"), ("Gold USD", "Gold EUR")])
def test_one_asset_at_two_times_or_in_two_currencies(names):
    frame = pd.DataFrame({names[0]: PRICE, names[1]: PRICE * (WIDE["B"] / 100) ** 0.4})
    with pytest.raises(sw.InputError, match="by another (time of day|currency).*market.assets"):
        read(frame)
    for remedy in ({"assets": [names[0]]}, {"column": names[0]}):
        np.testing.assert_allclose(read(frame, **remedy).returns.T, [PRICE.pct_change()[1:]])


def test_headings_that_name_currencies():
    for names in (["USD", "EUR", "GBP"], ["USD Bonds", "EUR Bonds", "PM"]):
        assert not notes_of(WIDE.set_axis(names, axis=1)).lines()
    abroad = WIDE.set_axis(["Gold (USD)", "Dax (EUR)", "C"], axis=1)
    assert "EUR, USD" in notes_of(abroad).lines()[0]


@pytest.mark.parametrize("columns", [["A"], ["A", "B"], ["Date", "A"]])
def test_a_header_that_lacks_the_column_of_row_numbers(tmp_path, columns):
    path = tmp_path / "prices.csv"
    WIDE.reset_index()[columns].to_csv(path, index_label=False)
    np.testing.assert_allclose(read(path).returns, WIDE.filter(columns).pct_change()[1:])


def test_a_header_that_lacks_another_column(tmp_path):
    path = tmp_path / "prices.csv"
    WIDE.to_csv(path, index_label=False)
    with pytest.raises(sw.InputError, match="add the heading that is missing"):
        read(path)
    path.write_text("Date," + path.read_text())
    np.testing.assert_allclose(read(path).returns, WIDE.pct_change()[1:])
    path.write_text("n,price\n1,1,100.5\n2,1,200.5\n3,1,150.5\n")
    with pytest.raises(sw.InputError, match="Quote numbers"):
        read(path)


def test_penny_stocks_that_often_stand_still():
    frame = ((WIDE[["A", "B"]] / 100) ** 3 * 0.02).round(3)
    np.testing.assert_allclose(read(frame).returns, frame.pct_change()[1:])
