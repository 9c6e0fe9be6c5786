"""`market.start` and `market.end`, however they are written."""

import datetime

import pandas as pd
import pytest

import stagewise as sw
from exports import notes_of, read, walks

PRICES = walks(60, 2)


def span(frame=PRICES, **fields):
    return [str(day)[:10] for day in read(frame, **fields).dates[[0, -1]]]


@pytest.mark.parametrize(
    ("start", "end"),
    [
        ("0001-01-01", "9999-12-31"),
        (1000, 9999),
        (15000101, 99991231),
        (datetime.date.min, datetime.date.max),
        (datetime.datetime.min, datetime.datetime.max),
    ],
)
def test_open_ends_keep_every_row(start, end):
    assert span(start=start, end=end) == span()
    for fields in ({"start": end}, {"end": start}):
        with pytest.raises(sw.InputError, match="no values to use. Check market.start"):
            read(PRICES, **fields)


@pytest.mark.parametrize(
    ("fields", "last"),
    [
        ({"end": "03.02.2020"}, "2020-02-03"),
        ({"end": "03/02/2020", "date_format": "day_first"}, "2020-02-03"),
        ({"end": "03/02/2020", "date_format": "%d/%m/%Y"}, "2020-02-03"),
        ({"end": "13/02/2020"}, "2020-02-13"),
        ({"end": 202002}, "2020-02-28"),
        ({"end": 200206}, "2020-02-06"),
        ({"end": "2020-02-03T00:00:00+09:00"}, "2020-02-03"),
    ],
)
def test_an_end_is_read_as_dates_in_a_file_are(fields, last):
    assert span(**fields)[1] == last
    assert not notes_of(PRICES, **fields).warnings


def test_six_digits_are_a_month_of_the_file():
    monthly = PRICES.set_axis(pd.date_range("2001-01-31", periods=60, freq="ME"))
    assert span(monthly, start=200107, end=200206) == ["2001-07-31", "2002-06-30"]


def test_a_guess_is_announced():
    (text,) = notes_of(PRICES, end="03/02/2020").warnings
    assert "market.end=03/02/2020 was read as 2020-03-02" in text


@pytest.mark.parametrize("end", ["10000-01-01", "2020-02-30", ""])
def test_what_is_no_date_is_named(end):
    with pytest.raises(sw.InputError, match=f"market.end is '{end}'. Give a date"):
        read(PRICES, start=2020, end=end)


def test_an_undated_file_goes_by_its_labels():
    undated = PRICES.reset_index(drop=True)
    assert len(read(undated, start=10, end=20, periods_per_year=252).returns) == 10
    with pytest.raises(sw.InputError, match="no dates. Give a row's label, from 0 to 59"):
        read(undated, end="2020-01-31")
