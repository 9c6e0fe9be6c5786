"""What counts as a period, and how many of them make a year."""

import datetime

import numpy as np
import pandas as pd
import pytest

import stagewise as sw
from stagewise.model.notes import gather
from support import ROOT


def growing(dates):
    """Two assets that gain 10% and 20% a year."""
    years = np.asarray((dates - dates[0]) / pd.Timedelta(days=365.25))
    return pd.DataFrame({"A": 100 * 1.1**years, "B": 50 * 1.2**years}, dates.rename("date"))


def every(step, rows, start="2020-01-01"):
    return growing(pd.date_range(start, periods=rows, freq=step))


def between(start, end, step="B"):
    return growing(pd.date_range(start, end, freq=step))


def read(path, **fields):
    return sw.HistoryFile(path=path, **fields).read()


def warned(path, **fields):
    with gather() as notes:
        read(path, **fields)
    return " ".join(notes.lines())


def ends(history):
    return [history.when(time) for time in range(len(history.priced))]


MONTHLY, DAILY = every("ME", 37), between("2020-01-01", "2021-12-31")


@pytest.mark.parametrize(
    ("prices", "rate"),
    [
        (DAILY, 252),
        (DAILY.drop(DAILY.index[5::15]), 252),
        (DAILY[:4], 252),
        (every("D", 400), 365),
        (every("D", 9), 365),
        (every("W-FRI", 60), 52),
        (every("2W", 60), 26),
        (MONTHLY, 12),
        (every("BQE", 9), 4),
        (every("YE", 3), 1),
        (every("2D", 200), 365.25 / 2),
        (every("10D", 50), 36.525),
        (every("4W", 30), 365.25 / 28),
        (every("60D", 30), 365.25 / 60),
        (every(pd.offsets.CustomBusinessDay(weekmask="1111110"), 601), 365.25 * 6 / 7),
        (every(pd.offsets.CustomBusinessDay(weekmask="1010100"), 301), 365.25 * 3 / 7),
        (every("6h", 400), 365.25 * 4),
        (every("h", 24 * 5, "2020-01-06").between_time("10:00", "16:00"), 7 * 252),
    ],
)
def test_the_custom_is_kept_where_it_fits_the_span(prices, rate):
    assert read(prices).periods_per_year == pytest.approx(rate)


def test_cash_fees_and_annual_figures_follow_the_dates():
    market = {"name": "history", "path": every("3D", 200)[["A"]], "riskless": 0.03}
    run = sw.compare(market, ["cash", "buy_and_hold"], warmup=0, cost={"holding": 0.02, "rate": 0})
    assert run.metrics["mean"].tolist() == pytest.approx([0.03, 1.1 * 0.98 - 1])


def test_a_hole_takes_time_in_prices_and_none_in_returns():
    holed = MONTHLY.drop(MONTHLY.index[12:24])
    assert read(holed).periods_per_year == pytest.approx(8, abs=0.01)
    assert "396 days pass before 2022-01-31" in warned(holed)
    assert read(holed, resample="quarterly").periods_per_year == pytest.approx(4 * 7 / 11)
    assert read(holed, start="2022").periods_per_year == 12 and not warned(holed, start="2022")
    assert read(MONTHLY.pct_change().loc[holed.index], kind="returns").periods_per_year == 12


def test_a_given_rate_that_the_dates_belie_is_warned_of():
    assert "is 12, but the dates give 252" in warned(DAILY, periods_per_year=12)
    assert read(DAILY, periods_per_year=12).periods_per_year == 12
    assert not warned(DAILY, periods_per_year=260)


def test_too_few_dates_ask_for_the_rate():
    with pytest.raises(sw.InputError, match="two rows of one day. Set it"):
        read(every("h", 2))
    assert "Set market.periods_per_year" in warned(every("h", 6))
    assert "Set market.periods_per_year" in warned(MONTHLY.reset_index(drop=True))
    for prices in (every("h", 2), every("h", 6), MONTHLY.reset_index(drop=True)):
        assert read(prices, periods_per_year=99).periods_per_year == 99
        assert "periods_per_year" not in warned(prices, periods_per_year=99)


def with_empty_rows(frame, dates):
    return frame.reindex(frame.index.union(pd.DatetimeIndex(dates))).rename_axis("date")


@pytest.mark.parametrize(
    ("prices", "empty"),
    [
        (MONTHLY, ["2019-12-31", "2020-02-07", "2020-05-15", "2021-08-30", "2023-02-28"]),
        (DAILY, pd.date_range("2020-01-01", "2021-12-31")),
    ],
)
def test_rows_with_no_price_are_not_periods(prices, empty):
    history, plain = (
        read(with_empty_rows(prices, empty), riskless=0.02),
        read(prices, riskless=0.02),
    )
    for name in ("returns", "riskless", "priced", "dates", "periods_per_year"):
        np.testing.assert_array_equal(getattr(history, name), getattr(plain, name))


def test_an_empty_month_still_takes_a_month():
    history = read(with_empty_rows(MONTHLY.drop("2020-05-31"), ["2020-05-07", "2020-05-31"]))
    assert history.periods_per_year == 12 and (history.dates == MONTHLY.index).all()


def test_what_cash_earns_on_an_empty_row_is_kept():
    returns = with_empty_rows(DAILY.pct_change()[1:], ["2020-01-04", "2020-01-05"]).assign(RF=1e-4)
    history = read(returns, kind="returns", riskless_column="RF")
    assert history.riskless[:4] == pytest.approx([1e-4, 1e-4, 1.0001**3 - 1, 1e-4])


def test_a_plan_starts_from_the_last_row_that_has_prices():
    market = {"name": "history", "path": ROOT / "tests/cases/last_row_empty.csv"}
    run = sw.plan(market, ["equal_weight"])
    assert run.trades["price"].tolist() == [65.72, 99.44, 126.5]
    assert "ends at 2024-07-31" in " ".join(run.warnings)


@pytest.mark.parametrize(
    ("step", "end", "to", "last"),
    [
        ("B", "2024-03-27", "weekly", "2024-03-22"),
        ("B", "2024-03-22", "weekly", "2024-03-22"),
        ("B", "2024-03-27", "monthly", "2024-02-29"),
        ("B", "2024-03-28", "monthly", "2024-03-28"),  # the 29th was Good Friday
        ("B", "2024-02-29", "quarterly", "2023-12-29"),
        ("B", "2023-12-15", "yearly", "2022-12-30"),
        ("B", "2023-12-29", "yearly", "2023-12-29"),
        ("D", "2024-03-22", "weekly", "2024-03-17"),
        ("D", "2024-03-24", "weekly", "2024-03-24"),
        ("W-FRI", "2024-02-16", "monthly", "2024-01-26"),
        ("W-FRI", "2024-02-23", "monthly", "2024-02-23"),
        ("ME", "2023-05-31", "quarterly", "2023-03-31"),
        ("MS", "2023-12-01", "yearly", "2023-12-01"),
        ("QE", "2023-09-30", "yearly", "2022-12-31"),
        (pd.offsets.CustomBusinessDay(weekmask="1111001"), "2024-03-24", "weekly", "2024-03-21"),
        ("6h", "2020-03-24 06:00", "daily", "2020-03-23T18:00"),
    ],
)
def test_a_partial_last_period_is_left_out(step, end, to, last):
    prices = between("2020-01-01", end, step)
    history = read(prices, resample=to)
    assert ends(history)[-1] == last
    assert history.prices.tolist() == prices.iloc[-1].tolist()
    assert ("partly covered" in warned(prices, resample=to)) == (last != end)
    rate = {"daily": 365, "weekly": 52, "monthly": 12, "quarterly": 4, "yearly": 1}[to]
    assert history.periods_per_year == rate
    assert (1 + history.returns.mean(axis=0)) ** rate == pytest.approx([1.1, 1.2], abs=0.002)


@pytest.mark.parametrize(("start", "first"), [("2020-01-02", "01-31"), ("2020-01-15", "02-28")])
def test_a_partial_first_period_of_returns_is_left_out(start, first):
    history = read(DAILY.pct_change()[start:], kind="returns", resample="monthly")
    assert ends(history)[1] == f"2020-{first}"
    assert history.returns[:, 0] == pytest.approx(1.1 ** (1 / 12) - 1, abs=0.001)


@pytest.mark.parametrize("resample", [None, "monthly"])
def test_todays_row_after_whole_months_is_no_month(resample):
    prices = growing(MONTHLY.index.append(pd.DatetimeIndex(["2023-02-10"])))
    history = read(prices, resample=resample)
    assert (history.dates == MONTHLY.index).all() and history.periods_per_year == 12
    assert "set market.periods_per_year" in warned(prices, resample=resample)
    assert len(read(prices, resample=resample, periods_per_year=12).dates) == 38


def test_a_plan_values_shares_today_and_leaves_what_has_lost_its_price():
    prices = between("2015-01-01", "2021-06-15").assign(C=lambda p: p["A"] + p["B"])
    prices.loc["2021-06-08":, "C"] = np.nan
    market = {"name": "history", "path": prices, "resample": "monthly"}
    holdings = pd.DataFrame({"asset": ["A", "C"], "shares": [10, 1]})
    trades = sw.plan(market, ["cash"], holdings=holdings).trades
    assert trades["asset"].tolist() == ["A"]
    assert trades["value"].item() == pytest.approx(10 * prices["A"].iloc[-1])


@pytest.mark.parametrize(
    ("prices", "to", "message"),
    [
        (MONTHLY, "weekly", "finer than"),
        (every("W", 30), "daily", "finer than"),
        (DAILY[:300], "yearly", "no whole period"),
        (MONTHLY.reset_index(drop=True), "yearly", "needs dates"),
    ],
)
def test_what_cannot_be_resampled_is_read_without(prices, to, message):
    with pytest.raises(sw.InputError, match=f"{message}.*eave it out"):
        read(prices, resample=to)
    assert len(read(prices).returns) == len(prices) - 1


@pytest.mark.parametrize(
    "bound",
    [
        str,
        pd.Timestamp,
        datetime.date.fromisoformat,
        datetime.datetime.fromisoformat,
        lambda day: pd.Timestamp(day, tz="Asia/Tokyo"),
    ],
)
def test_start_and_end_take_any_date_and_keep_its_whole_day(bound):
    fields = {"start": bound("2020-03-02"), "end": bound("2020-03-06")}
    market = sw.plugin("market", "history", path=DAILY.shift(16, freq="h"), **fields)
    assert ends(market.open())[::4] == ["2020-03-02T16:00", "2020-03-06T16:00"]


def test_a_run_with_a_timestamp_is_saved(tmp_path):
    market = {"name": "history", "path": MONTHLY, "start": pd.Timestamp("2022-01-01"), "end": 2022}
    saved = sw.load(sw.compare(market, ["cash"], warmup=0).save(tmp_path / "run"))
    assert saved.record["config"]["market"]["start"].startswith("2022-01-01")


RETURNS = MONTHLY.pct_change()[1:] * np.resize([[2], [-1], [3]], (36, 1))
ACCOUNT = 1.04 ** (np.arange(37) / 12)


@pytest.mark.parametrize(
    ("frame", "fields", "message", "remedy"),
    [
        (MONTHLY, {"path": None}, "Give a file", {"path": MONTHLY}),
        (MONTHLY[:1], {}, "Give two or more", {"path": MONTHLY}),
        (MONTHLY, {"start": "soon"}, "such as 2020-01-31", {"start": "2020-01-31"}),
        (MONTHLY, {"start": 2031}, "Check market.start", {"start": 2020}),
        (MONTHLY, {"periods_per_year": 0}, "above 0", {"periods_per_year": 12}),
        (MONTHLY, {"kind": "prices", "units": "gross"}, "Leave it out", {"units": "auto"}),
        (MONTHLY, {"riskless": 4}, "2% is 0.02", {"riskless": 0.04}),
        (MONTHLY.assign(RF=ACCOUNT), {"riskless_column": "RF"}, "Keep one", {"riskless": 0}),
    ],
)
def test_remedies_for_keys(frame, fields, message, remedy):
    fields = {"path": frame, "riskless": 0.04} | fields
    with pytest.raises(sw.InputError, match=message):
        read(**fields)
    history = read(**fields | remedy)
    np.testing.assert_allclose(history.returns, MONTHLY.pct_change()[1:])
    assert (1 + history.riskless) ** 12 == pytest.approx(1.04)


@pytest.mark.parametrize(
    ("frame", "kind", "message", "remedy"),
    [
        (MONTHLY.assign(RF=1.04 ** (1 / 12) - 1), "auto", "several things.*returns", "returns"),
        (MONTHLY.assign(RF=0.04), "auto", "several things.*yield", "yield"),
        (MONTHLY.assign(RF=ACCOUNT / 10), "auto", "several things.*prices", "prices"),
        (MONTHLY.assign(RF=4.0), "yield", "riskless_kind=yield_percent", "yield_percent"),
        (RETURNS.assign(RF=0.04), "auto", "If it is an annual yield", "yield"),
        (RETURNS.assign(RF=4.0), "auto", "If it is an annual yield", "yield_percent"),
    ],
)
def test_remedies_for_a_riskless_column(frame, kind, message, remedy):
    with pytest.raises(sw.InputError, match=message):
        read(frame, riskless_column="RF", riskless_kind=kind)
    history = read(frame, riskless_column="RF", riskless_kind=remedy, start="2020-03")
    assert history.assets == ("A", "B") and (1 + history.riskless) ** 12 == pytest.approx(1.04)


def test_remedies_for_a_file_of_yields(tmp_path):
    def saved(**columns):
        pd.DataFrame(columns, MONTHLY.index).to_csv(tmp_path / "y.csv")
        return str(tmp_path / "y.csv")

    def annual(frame=MONTHLY, **fields):
        return (1 + read(frame, **fields).riskless) ** 12

    with pytest.raises(sw.InputError, match="one yield column. Save the one"):
        annual(riskless=saved(Y=4.0, Z=5.0))
    assert annual(riskless=saved(Y=4.0)) == pytest.approx(1.04)
    with pytest.raises(sw.InputError, match="riskless_kind=yield or yield_percent"):
        annual(riskless=saved(Y=0.04))
    assert annual(riskless=saved(Y=0.04), riskless_kind="yield") == pytest.approx(1.04)
    assert annual(riskless=saved(Y=0.04), riskless_kind="yield_percent") == pytest.approx(1.0004)
    undated = MONTHLY.reset_index(drop=True)
    with pytest.raises(sw.InputError, match="needs dates.*one annual rate"):
        annual(undated, riskless=saved(Y=4.0), periods_per_year=12)
    assert annual(undated, riskless=0.04, periods_per_year=12) == pytest.approx(1.04)
    assert annual(riskless=saved(Y=ACCOUNT), riskless_kind="prices") == pytest.approx(1.04)
    both = MONTHLY.assign(RF=ACCOUNT)
    assert "set market.riskless_column" in warned(both)
    assert annual(both, riskless_column="RF", riskless_kind="prices") == pytest.approx(1.04)


@pytest.mark.parametrize("step", ["B", "W-FRI", "ME"])
def test_a_history_four_centuries_earlier_is_resampled_alike(step):
    recent = between("2019-12-01", "2022-02-15", step)
    early = recent.set_axis(recent.index.strftime("%F").str.replace("^20", "16", regex=True))
    old, new = (read(frame, resample="quarterly") for frame in (early, recent))
    assert old.returns.shape == (8, 2) and str(old.dates[-1]).startswith("1621-12")
    np.testing.assert_array_equal(old.returns, new.returns)


@pytest.mark.parametrize("kind", ["yield", "yield_percent", "returns"])
def test_a_riskless_series_without_values_is_named(tmp_path, kind):
    (path := tmp_path / "cash.csv").write_text("date,y\n2020-01-01,\n2020-02-01,\n")
    with pytest.raises(sw.InputError, match="cash.csv has no values"):
        read(MONTHLY, riskless=str(path), riskless_kind=kind)
    with pytest.raises(sw.InputError, match="'RF' has no values"):
        read(MONTHLY.assign(RF=np.nan), riskless_column="RF", riskless_kind=kind)


def test_a_return_on_cash_that_loses_everything_is_named(tmp_path):
    (path := tmp_path / "cash.csv").write_text("date,y\n2020-01-31,0.1%\n2020-02-29,-200%\n")
    with pytest.raises(sw.InputError, match="row 3.*loss of everything"):
        read(MONTHLY, riskless=str(path), riskless_kind="returns")


def test_the_decimal_mark_settles_only_what_a_file_of_yields_leaves_open(tmp_path):
    path, fields = tmp_path / "cash.csv", {"riskless_kind": "yield_percent"}
    path.write_text("date;y\n2000-01-01;1.234\n2025-01-01;1.234\n")
    with pytest.raises(sw.InputError, match="market.decimal=point"):
        read(MONTHLY, riskless=str(path), **fields)
    for separator, decimal in ((";", "point"), (",", "comma")):
        path.write_text(path.read_text().replace(";", separator))
        history = read(MONTHLY, riskless=str(path), decimal=decimal, **fields)
        assert (1 + history.riskless) ** 12 == pytest.approx(1.01234)
