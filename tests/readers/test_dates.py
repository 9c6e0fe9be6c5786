"""One run of dates, spelled in many ways, must always read the same."""

from datetime import datetime

import numpy as np
import pandas as pd
import pytest
from babel.dates import format_date

import stagewise as sw
from stagewise.readers.dates import looks_dated, parse_dates
from support import ROOT

CASES = ROOT / "tests" / "cases"
DAYS = pd.date_range("2019-11-30", periods=14, freq="ME")
MOMENTS = pd.DatetimeIndex(["2020-01-30 00:05", "2020-01-30 12:30", "2020-01-31 16:45"])


def parsed(cells, date_format=None):
    where = "row {}".format
    return pd.DatetimeIndex(parse_dates(pd.Series(list(cells)), date_format, where, "market"))


def assert_read(cells, expected):
    assert looks_dated(pd.Series(list(cells))).all()
    assert parsed(cells).tolist() == list(expected)


@pytest.mark.parametrize(
    "language", ["en", "de", "fr", "es", "pt", "it", "da", "fi", "pl", "cs", "hr", "ru", "tr", "el"]
)
@pytest.mark.parametrize(
    "pattern", ["long", "d MMM y", "MMM d, y", "dd-MMM-yy", "LLLL y", "LLL-yy", "EEE, d MMMM y"]
)
def test_month_names(language, pattern):
    assert_read([format_date(day, pattern, language) for day in DAYS], DAYS)


@pytest.mark.parametrize("language", ["hu", "lt", "ja", "ko", "zh", "cs", "uk", "sv", "nl", "ro"])
@pytest.mark.parametrize("pattern", ["medium", "long"])
def test_a_countrys_own_order(language, pattern):
    assert_read([format_date(day, pattern, language) for day in DAYS], DAYS)


def test_names_as_spreadsheets_cut_them():
    assert parsed(["28. Feb 20", "31. Mrz 20", "29. MAI 20"]).month.tolist() == [2, 3, 5]
    assert parsed(["28 fevr 2020", "31 aout 2020"]).month.tolist() == [2, 8]


def test_spaces_that_do_not_break():
    assert_read(DAYS.strftime("%b\u00a0%d,\u202f%Y"), DAYS)


def test_a_weekday_is_no_month():
    assert parsed(["mar., 29 dic 2020", "mar., 5 ene 2021"]).month.tolist() == [12, 1]
    assert parsed(["Mon, 2 Mar 2020", "Tue, 3rd Mar 2020"]).day.tolist() == [2, 3]


def test_a_name_that_two_languages_share_is_settled_by_the_others_or_refused():
    assert parsed(["30 listopada 2020", "31 grudnia 2020"]).month.tolist() == [11, 12]
    assert parsed(["30 listopada 2020", "30 studenoga 2020"]).month.tolist() == [10, 11]
    with pytest.raises(sw.InputError, match="Nov in .* Oct in|Oct in .* Nov in.*as numbers"):
        parsed(["2 lis 2020", "3 lis 2020"])
    assert parsed(["2.11.2020", "3.11.2020"]).month.tolist() == [11, 11]


def test_a_word_that_is_no_month_is_named():
    with pytest.raises(sw.InputError, match="row 1: '30 xyz 2020' is not a date"):
        parsed(["29 maj 2020", "30 xyz 2020", "30 okt 2020"])
    assert not looks_dated(pd.Series(["Total 2020", "Fund 2030", "Copyright 2021", "2020.1"])).any()


@pytest.mark.parametrize(
    "pattern",
    [
        *("%Y-%m-%d %H:%M", "%Y-%m-%dT%H:%M:%S.000Z", "%Y-%m-%d %H:%M:%S UTC", "%Y.%m.%d %H:%M"),
        *("%Y-%m-%d %I:%M %p", "%Y/%m/%d, %H:%M:%S", "%Y-%m-%d_%H:%M", "%Y%m%d %H%M%S"),
        *("%Y%m%d  %H:%M:%S", "%Y%m%dT%H%M%SZ", "%m/%d/%Y %I:%M:%S %p", "%m/%d/%y %I:%M%p ET"),
        *("%d.%m.%Y %H:%M Uhr", "%d.%m.%Y %H.%M", "%d/%m/%Y %Hh%M", "%d%b%Y:%H:%M:%S"),
        *("%b %d, %Y at %I:%M %p EST", "%a, %d %b %Y %H:%M:%S GMT", "%a %b %d %H:%M:%S %Y"),
        *("%d.%m.%Y %H:%M:%S.000 GMT+0100", "%Y年%m月%d日 %H:%M", "%d janv. %Y à %H:%M"),
        "%Y%m%d %H:%M:%S America/New_York",
    ],
)
def test_a_time_of_day(pattern):
    assert_read([moment.strftime(pattern) for moment in MOMENTS], MOMENTS)


def test_digits_alone_are_a_date_and_time_or_a_unix_count():
    for pattern in ("%Y%m%d%H%M", "%Y%m%d%H%M%S"):
        assert parsed(MOMENTS.strftime(pattern)).tolist() == list(MOMENTS)
    for unit in ("s", "ms"):
        assert parsed(map(str, MOMENTS.as_unit(unit).asi8)).tolist() == list(MOMENTS)


@pytest.mark.parametrize(
    ("cells", "months"),
    [
        ("2020.09 2020.1 2020.11", [9, 10, 11]),
        ("2020.1 2020.11 2020.12", [10, 11, 12]),
        ("2020,12 2021,01 2021,1", [12, 1, 10]),
        ("2020.9 2020.10 2020.11 2020.12 2021.1", [9, 10, 11, 12, 1]),
        ("2020.11 2020.12 2021.1", [11, 12, 1]),
        ("2020.1 2020.2 2020.3 2020.4 2021.1", [3, 6, 9, 12, 3]),
    ],
)
def test_year_dot_month(cells, months):
    assert parsed(cells.split()).month.tolist() == months


def test_january_and_october_spelled_alike_are_refused():
    with pytest.raises(sw.InputError, match="January or October.*two digits"):
        parsed(str(float(f"2020.{month}")) for month in range(1, 13))
    assert parsed(f"2020.{month:02}" for month in range(1, 13)).month.tolist() == [*range(1, 13)]


def test_the_key_that_a_message_names_settles_it():
    with pytest.raises(sw.InputError, match="market.date_format to a pattern"):
        parsed(["31|01|2020"])
    with pytest.raises(sw.InputError, match="Give day_first, month_first or a pattern"):
        parsed(["31|01|2020"], "%Q")
    assert parsed(["31|01|2020"], "%d|%m|%Y")[0] == pd.Timestamp("2020-01-31")
    both = ["01/02/2020 16:00", "01/03/2020 16:00"]
    with pytest.raises(sw.InputError, match="day_first or month_first"):
        parsed(both)
    assert parsed(both, "day_first")[1] == pd.Timestamp("2020-03-01 16:00")
    assert parsed(both, "month_first")[1] == pd.Timestamp("2020-01-03 16:00")


@pytest.mark.parametrize(
    ("name", "assets", "growth"),
    [("msci_danish_months.csv", None, 1.1), ("year_dot_month.xlsx", ["P"], 1.12)],
)
def test_exports(name, assets, growth):
    history = sw.HistoryFile(path=CASES / name, assets=assets).read()
    assert np.prod(1 + history.returns) == pytest.approx(growth)
    assert history.periods_per_year == 12


def test_twelve_digits_that_are_a_date_and_a_time():
    stamps = pd.date_range("2023-02-13 10:00", periods=6, freq="h")
    frame = pd.DataFrame({"date": stamps.strftime("%y%m%d%H%M%S"), "A": np.arange(100.5, 106)})
    np.testing.assert_array_equal(sw.HistoryFile(frame).read().dates, stamps)


@pytest.mark.parametrize(
    ("pattern", "date_format"),
    [
        *((x, None) for x in ("%Y-%m-%d", "%Y%m%d", "%d/%m/%Y", "%d %b %Y", "%m/%d/%Y %H:%M")),
        ("%d.%m.%Y", "%d.%m.%Y"),
    ],
)
def test_years_that_nanoseconds_cannot_count(pattern, date_format):
    days = [datetime(*day) for day in ((2020, 1, 31), (1600, 2, 29), (2300, 3, 1), (9999, 12, 31))]
    assert parsed([day.strftime(pattern) for day in days], date_format).tolist() == days


@pytest.mark.parametrize(
    ("cells", "last"),
    [
        (["43831", "43832", "2958465"], datetime(9999, 12, 31)),
        (["43831", "43832", "43832.333333"], datetime(2020, 1, 2, 8)),
        (["1577836800", "1577923200", "9999999999"], datetime(2286, 11, 20, 17, 46, 39)),
    ],
)
def test_counts_of_days_and_seconds(cells, last):
    assert parsed(cells).tolist() == [datetime(2020, 1, 1), datetime(2020, 1, 2), last]


@pytest.mark.parametrize(
    ("cells", "date_format"),
    [
        (["2020-01-31", "2020-02-29", "2300-02-29"], None),
        (["43831", "43832", "2958466"], None),
        (["Jan 31 2020", "Feb 28 2020", "Mar 31"], None),
        (["1000 01.01.2020", "1100 01.01.2020", "2500 01.01.2020"], "%H%M %d.%m.%Y"),
    ],
)
def test_a_time_that_does_not_exist_or_has_no_year_is_refused(cells, date_format):
    with pytest.raises(sw.InputError, match=f"row 2: '{cells[2]}' is not a date"):
        parsed(cells, date_format)


def test_days_without_years_are_not_put_in_one_year():
    with pytest.raises(sw.InputError, match="'30-Dec' is not a date"):
        parsed(["30-Dec", "31-Dec", "02-Jan"])
