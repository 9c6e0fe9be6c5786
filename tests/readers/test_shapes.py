"""One table of prices, in the other shapes and date spellings that people save it in."""

import numpy as np
import pandas as pd
import pytest

import stagewise as sw
from exports import bars, notes_of, read, walks, written

DATES = pd.bdate_range("2024-01-02", periods=60, name="Date")
WIDE = walks(60, 3).set_axis(DATES)
LONG = WIDE.rename_axis(columns="ticker").stack().rename("close").reset_index()
MONTHLY = WIDE.set_axis(pd.date_range("2015-01-31", periods=60, freq="ME"))


@pytest.fixture(params=["file", "frame"])
def saved(request, tmp_path):
    def save(frame):
        return frame if request.param == "frame" else written(tmp_path, frame.to_csv(index=False))

    return save


def assert_is(history, frame=WIDE):
    assert history.assets == tuple(frame.columns) and (history.dates == frame.index).all()
    np.testing.assert_allclose(history.returns, frame.pct_change()[1:], atol=1e-12)


def with_parts(frame, *parts):
    names = {"year": "Jahr", "month": "Monat", "day": "Tag", "quarter": "Quartal"}
    columns = pd.DataFrame({names[part]: getattr(frame.index, part) for part in parts})
    return pd.concat([columns, frame.reset_index(drop=True)], axis=1)


@pytest.mark.parametrize("order", ["year month day", "day month year", "month day year"])
@pytest.mark.parametrize("frame", [WIDE, MONTHLY])
def test_a_date_in_three_columns(saved, order, frame):
    assert_is(read(saved(with_parts(frame, *order.split()))), frame)


def test_a_thai_year_in_a_column_of_its_own(saved):
    parts = with_parts(WIDE, "year", "month", "day")
    assert_is(read(saved(parts.assign(Jahr=parts["Jahr"] + 543))), WIDE)


def test_a_date_in_two_columns(saved):
    assert_is(read(saved(with_parts(MONTHLY, "year", "month"))), MONTHLY)
    assert_is(read(saved(with_parts(MONTHLY[2::3], "year", "quarter"))), MONTHLY[2::3])


def test_years_alone_or_with_the_names_of_months(saved):
    assert_is(read(saved(with_parts(MONTHLY[11::12], "year"))), MONTHLY[11::12])
    named = with_parts(MONTHLY, "year", "month").assign(Monat=MONTHLY.index.strftime("%B"))
    assert_is(read(saved(named)), MONTHLY)


def test_funds_with_a_target_year_are_not_dates():
    frame = WIDE[:4].set_axis(["2030", "2040", "2050"], axis=1).reset_index(drop=True)
    frame.insert(0, "Step", ["one", "two", "three", "four"])
    assert read(frame, periods_per_year=1).assets == ("2030", "2040", "2050")


def test_numbered_assets_beside_months_are_not_days(saved):
    frame = MONTHLY.set_axis(list("123"), axis=1)
    long = frame.rename_axis(columns="Nummer").stack().rename("Kurs").reset_index(level=1)
    assert_is(read(saved(with_parts(long, "year", "month"))), frame)


@pytest.mark.parametrize(
    "spell",
    [
        lambda d: f"{d.year - 1911}/{d:%m/%d}",
        lambda d: f"{d.year - 1911}年{d:%m}月{d:%d}日",
        lambda d: f"{d.year - 1911}{d:%m%d}",
        lambda d: f"{d:%d/%m}/{d.year + 543}",
        lambda d: f"{d.year + 543}-{d:%m-%d}",
        lambda d: f"{d.year + 543}{d:%m%d}",
        lambda d: f"{d:%d %b} {d.year + 543}",
        lambda d: float(f"{d:%Y%m%d}"),
    ],
)
def test_other_eras_and_floats(saved, spell):
    for heading in ("Date", "日期"):
        assert_is(read(saved(WIDE.rename(index=spell).rename_axis(heading).reset_index())))


def test_taiwanese_years_that_pass_100(saved):
    frame = WIDE.set_axis(pd.bdate_range("2010-12-01", periods=60, name="Date"))
    spelled = frame.rename(index=lambda d: f"{d.year - 1911}/{d:%m/%d}")
    assert_is(read(saved(spelled.reset_index())), frame)


@pytest.mark.parametrize("heading", ["exchange", "Pörssi"])
def test_one_ticker_on_two_exchanges(saved, heading):
    frame = LONG.replace({"ticker": {"B": "A"}})
    frame.insert(2, heading, np.where(LONG["ticker"] == "B", "LSE", "NYSE"))
    assert_is(read(saved(frame)), WIDE.set_axis(["A.NYSE", "A.LSE", "C"], axis=1))


def by_field(price, size):
    sized = LONG.assign(volume=np.resize(bars(60)["v"], 180))
    named = sized.rename(columns={"close": price, "volume": size})
    return named.melt(["Date", "ticker"], var_name="field")


def test_a_row_for_each_field(saved):
    frame = by_field("close", "volume")
    assert_is(read(saved(frame)))
    assert_is(read(saved(frame[frame["ticker"] == "A"])), WIDE[["A"]])
    assert_is(read(saved(frame.assign(field=["CLOSE ", *frame["field"][1:]]))))
    with pytest.raises(sw.InputError, match="duplicate"):
        read(saved(pd.concat([frame, frame[:1].assign(value=7.0)])))


def test_unknown_fields_are_not_exchanges(saved):
    frame = by_field("Hinta", "Vaihto")
    with pytest.raises(sw.InputError, match="Hinta, Vaihto.*market.column"):
        read(saved(frame))
    assert_is(read(saved(frame), column="Hinta"))


@pytest.mark.parametrize("spelling", ["%Y-%m-%d", "%d.%m.%Y", "%Y%m%d"])
def test_dates_across_the_top(saved, spelling):
    frame = WIDE.set_axis(DATES.strftime(spelling)).T.rename_axis("Ticker").reset_index()
    assert_is(read(saved(frame)))
    frame.insert(0, "Sector", ["Oil", "Gas", "Tin"])
    assert_is(read(saved(frame)))


def test_a_spreadsheets_days_across_the_top(tmp_path):
    frame = WIDE.set_axis((DATES - pd.Timestamp("1899-12-30")).days).T
    assert_is(read(written(tmp_path, frame.to_csv())))


def test_a_frame_that_is_turned():
    assert_is(read(WIDE.T))


def test_fields_and_dates_across_the_top(saved):
    frame = by_field("close", "volume").pivot(index=["ticker", "field"], columns="Date")["value"]
    assert_is(read(saved(frame.rename(columns=lambda d: f"{d:%F}").reset_index())))


def test_tickers_that_look_like_years_are_not_dates(saved):
    frame = WIDE.set_axis(["1801", "1925", "2002"], axis=1)
    assert_is(read(saved(frame.reset_index())), frame)


def workbook(folder, sheets):
    with pd.ExcelWriter(folder / "book.xlsx") as book:
        for name, frame in sheets.items():
            frame.to_excel(book, sheet_name=name)
    return folder / "book.xlsx"


@pytest.mark.parametrize(
    "sheet",
    [
        lambda name: WIDE[name].to_frame("Close").assign(Volume=bars(60)["v"].to_numpy()),
        lambda name: WIDE[name].to_frame("Hinta"),
        lambda name: WIDE[[name]],
    ],
)
def test_a_sheet_for_each_asset(tmp_path, sheet):
    notes = pd.DataFrame({"Fee": [0.1, 0.2, 0.3]}, list("ABC"))
    path = workbook(tmp_path, {"Notes": notes} | {name: sheet(name) for name in WIDE})
    assert_is(read(path))
    assert_is(read(path, assets=["C", "A"]), WIDE[["C", "A"]])
    assert read(path, table="B").prices.tolist() == [WIDE["B"].iloc[-1]]


CLOSE = WIDE["A"].to_frame("Close")


@pytest.mark.parametrize(
    "sheets",
    [
        {"Early": CLOSE[:30], "Late": CLOSE[30:]},
        {"Daily": CLOSE, "Weekly": CLOSE[::5]},
        {"Raw": WIDE[["A"]], "Scaled": WIDE[["A"]] / 2},
        {"Stocks": WIDE, "Sizes": WIDE * 3},
    ],
)
def test_sheets_that_are_not_assets(tmp_path, sheets):
    path, first = workbook(tmp_path, sheets), next(iter(sheets.values()))
    assert read(path).prices.tolist() == first.iloc[-1].tolist()
    assert "market.table" in notes_of(path).lines()[0]
