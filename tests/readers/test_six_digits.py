"""Dates of six digits, and dates in the future."""

import pandas as pd
import pytest

import stagewise as sw
from exports import notes_of, read, written


def dated(folder, cells, header="date,close\n"):
    rows = [f"{cell},{100 + i % 7}.5\n" for i, cell in enumerate(cells)]
    return written(folder, header + "".join(rows))


def assert_dates(path, expected, **keys):
    assert pd.DatetimeIndex(read(path, **keys).dates).tolist() == list(expected)


@pytest.mark.parametrize("header", ["date,close\n", "Päivä,close\n"])
@pytest.mark.parametrize(
    ("first", "last"),
    [
        ("2023-02-01", "2023-02-07"),
        ("2020-06-01", "2020-06-12"),
        ("2020-06-01", "2020-06-15"),
        ("2019-03-04", "2019-03-08"),
        ("2025-01-02", "2025-01-10"),
        ("1999-11-01", "2000-02-15"),
        ("2015-01-01", "2016-06-12"),
    ],
)
def test_days_with_the_year_first(tmp_path, header, first, last):
    days = pd.bdate_range(first, last)
    assert_dates(dated(tmp_path, days.strftime("%y%m%d"), header), days)


@pytest.mark.parametrize("pattern", ["%y%m%d", "%d%m%y", "%m%d%y"])
@pytest.mark.parametrize("start", ["2004-01-05", "2009-12-01", "2023-01-02"])
@pytest.mark.parametrize("step", ["B", "ME"])
def test_each_order_with_and_without_leading_zeros(tmp_path, pattern, start, step):
    days = pd.date_range(start, periods=30, freq=step)
    assert_dates(dated(tmp_path, days.strftime(pattern)), days)
    assert_dates(dated(tmp_path, days.strftime(pattern).astype(int)), days, date_format=pattern)
    if pattern == "%y%m%d":
        assert_dates(dated(tmp_path, days.strftime(pattern).astype(int)), days)


@pytest.mark.parametrize(
    ("start", "count", "step"),
    [("2006", 12, "ME"), ("2001", 100, "ME"), ("1901", 30, "ME"), ("2003", 8, "YE")],
)
def test_months_stay_months(tmp_path, start, count, step):
    months = pd.date_range(start, periods=count, freq=step)
    assert_dates(dated(tmp_path, months.strftime("%Y%m")), months)


def test_five_months_or_a_week(tmp_path):
    path = dated(tmp_path, range(200601, 200606))
    with pytest.raises(sw.InputError, match="date_format to %Y%m .* or %y%m%d"):
        read(path)
    assert_dates(path, pd.date_range("2006", periods=5, freq="ME"), date_format="%Y%m")
    assert_dates(path, pd.date_range("2020-06-01", periods=5), date_format="%y%m%d")


def test_two_orders_that_fit_alike(tmp_path):
    path = dated(tmp_path, ["010123", "020123", "030123"])
    with pytest.raises(sw.InputError, match="date_format to .*%d%m%y"):
        read(path)
    for remedy in ("%d%m%y", "day_first"):
        assert_dates(path, pd.date_range("2023", periods=3), date_format=remedy)


def test_the_bad_row_is_blamed(tmp_path):
    with pytest.raises(sw.InputError, match="row 4: '231415'"):
        read(dated(tmp_path, [230213, 230214, 231415, 230216, 230217]))


def test_no_date_in_the_future_passes_silently(tmp_path):
    days = pd.bdate_range("2009-03-02", periods=5)
    path = dated(tmp_path, days.strftime("%y%m%d").astype(int))
    with pytest.raises(sw.InputError, match="future.*date_format"):
        read(path)
    assert_dates(path, days, date_format="%y%m%d")
    with pytest.raises(sw.InputError, match="row 7: '2209-03-09'.*Correct it"):
        read(dated(tmp_path, [*days.date, "2209-03-09"]))
    simulated = dated(tmp_path, pd.bdate_range("2150", periods=5).date)
    assert "in the future" in notes_of(simulated).lines()[0]
