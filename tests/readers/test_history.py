"""One made-up set of prices, written in many ways, must always read the same."""

import gzip
import zipfile

import numpy as np
import pandas as pd
import pytest

import stagewise as sw
from exports import read, written
from stagewise.model.notes import gather
from stagewise.readers import grid
from support import made_up_returns, real_data

DATES = pd.date_range("2021-01-29", periods=14, freq="BME", name="Date")
PRICES = (1000 * (1 + made_up_returns(14, 2)).cumprod()).round(2).set_axis(DATES)
PRICES.columns = ["Café", "B"]
RETURNS = PRICES.pct_change().iloc[1:]
CLEAN = PRICES.to_csv()


def assert_same(history, assets=("Café", "B")):
    order = [history.assets.index(asset) for asset in assets]
    assert len(history.assets) == 2 and history.periods_per_year == 12
    np.testing.assert_allclose(history.returns[:, order], RETURNS, rtol=0, atol=1e-12)


def dated(pattern):
    return PRICES.to_csv(date_format=pattern)


def bars(asset):
    close = PRICES[asset]
    return pd.DataFrame(
        {
            "Open": close + 1,
            "High": close + 9,
            "Close": close * 2 + 5,
            "Adj Close": close,
            "Volume": 7,
        }
    )


LONG = PRICES.rename_axis(columns="Ticker").stack().rename("Price").reset_index()
BARS = pd.concat({asset: bars(asset) for asset in PRICES}, axis=1, names=["Ticker", "Price"])
GERMAN = PRICES.map(lambda p: f"{p:,.2f}".translate(str.maketrans(",.", ".,")))
TEXTS = {
    "clean": CLEAN,
    "mark": CLEAN.encode("utf-8-sig"),
    "utf-16": PRICES.to_csv(sep="\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-le"),
    "code page": CLEAN.encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r"),
    "pipes": PRICES.to_csv(sep="|"),
    "spaces": PRICES.to_csv(sep=" ").replace(" ", "   "),
    "german": GERMAN.to_csv(sep=";", date_format="%d.%m.%Y"),
    "declared": "sep=;\n" + PRICES.to_csv(sep=";"),
    "dollars": PRICES.map(lambda p: f"${p:,.2f}").to_csv(),
    "swiss": PRICES.map(lambda p: f"{p:,.2f}".replace(",", "'")).to_csv(sep=";"),
    "titled": f"Prices,,\nExported,2022-03-01,\n\n{CLEAN}\nSource: made up\nTotal,1,2\n",
    "blank rows": CLEAN.replace("\n", "\n,,\n\n"),
    "trailing commas": CLEAN.replace("\n", ",\n"),
    "second table": f"{CLEAN}\nYearly\nYear,Café,B\n2021,1,2\n2022,3,4\n",
    "header again": PRICES[:5].to_csv() + PRICES[4:].to_csv(),
    "newest first": PRICES[::-1].to_csv(),
    "upper case": CLEAN.replace("Date", "DATE"),
    "row numbers": PRICES.reset_index().to_csv(),
    "american": dated("%m/%d/%Y"),
    "british": dated("%d/%m/%y"),
    "month names": dated("%b %d, %Y"),
    "spreadsheet": dated("%d-%b-%y"),
    "compact": dated("%Y%m%d"),
    "months": dated("%Y%m"),
    "named months": dated("%B %Y"),
    "serial days": PRICES.set_axis((DATES - pd.Timestamp("1899-12-30")).days).to_csv(),
    "zones": PRICES.tz_localize("America/New_York").to_csv(),
    "long": LONG.to_csv(index=False),
    "long with bars": BARS.stack("Ticker", future_stack=True).swaplevel().to_csv(),
    "two headers": BARS.swaplevel(axis=1).to_csv(),
    "two headers by ticker": BARS.to_csv(),
    "joined headers": BARS.set_axis([".".join(c) for c in BARS], axis=1).to_csv(),
    "remarks": PRICES.assign(Note=["ok", "checked"] * 7).to_csv(),
    "long in mixed case": LONG.to_csv(index=False).replace("Café", "CAFÉ", 1),
    "decomposed accents": CLEAN.replace("é", "e\u0301"),
    "a volume": PRICES.assign(B_Volume=np.arange(14) + 100).to_csv(),
    "year and month": PRICES.assign(Year=DATES.year, Month=DATES.month).to_csv(index=False),
    "gzip": gzip.compress(CLEAN.encode()),
}


@pytest.mark.parametrize("form", TEXTS)
def test_text_files(tmp_path, form):
    assert_same(read(written(tmp_path, TEXTS[form])))


@pytest.mark.parametrize(
    "frame", [PRICES, PRICES.reset_index(), LONG, BARS, RETURNS, PRICES.tz_localize("Asia/Tokyo")]
)
def test_frames_and_parquet(tmp_path, frame):
    assert_same(read(frame))
    frame.to_parquet(tmp_path / "p.parquet")
    assert_same(read(tmp_path / "p.parquet"))


def test_excel(tmp_path):
    with pd.ExcelWriter(tmp_path / "p.xlsx") as book:
        pd.DataFrame({"About": ["made up"]}).to_excel(book, sheet_name="Notes", index=False)
        PRICES.to_excel(book, sheet_name="Prices", startrow=2, startcol=1)
        (PRICES + 500).to_excel(book, sheet_name="Other")
    assert_same(read(tmp_path / "p.xlsx"))
    assert read(tmp_path / "p.xlsx", table="Other").prices[1] == PRICES["B"].iloc[-1] + 500


def test_a_file_per_asset(tmp_path):
    with zipfile.ZipFile(tmp_path / "all.bundle", "w") as archive:
        for asset in PRICES:
            archive.write(written(tmp_path, bars(asset).to_csv(), f"{asset}.csv"), f"{asset}.csv")
    for path in (tmp_path, tmp_path / "*.csv", tmp_path / "all.bundle"):
        assert_same(read(path))


@pytest.mark.parametrize(
    ("frame", "fields"),
    [
        (RETURNS, {}),
        (100 * RETURNS, {}),
        (RETURNS.map(lambda r: f"{100 * r!r} %"), {}),
        (1 + RETURNS, {"units": "gross"}),
    ],
)
def test_returns_in_any_unit(tmp_path, frame, fields):
    assert_same(read(written(tmp_path, frame.to_csv()), **fields))


@pytest.mark.parametrize("marker", ["", ".", "#N/A", "null", "-99.99", "NA"])
def test_missing_values(tmp_path, marker):
    history = read(
        written(tmp_path, f"date,A,B\n2020-01-31,10,5\n2020-02-29,{marker},6\n2020-03-31,11,7\n")
    )
    assert history.priced[:, 0].tolist() == [True, False, True]
    assert history.returns[:, 0].tolist() == pytest.approx([0, 0.1])


def monthly(*cells):
    return "date,A\n" + "".join(f"2020-{m:02}-15,{cell}\n" for m, cell in enumerate(cells, 1))


@pytest.mark.parametrize(
    ("text", "fields", "message"),
    [
        (monthly(10, -1, 11), {}, r"row 3 \(2020-02-15\), 'A': -1 is not a price"),
        (monthly(0.01, -0.02), {"kind": "prices"}, "row 3.*not a price"),
        (monthly(10, 11) + "2020-01-15,12\n", {}, "row 4 is a duplicate.*row 2"),
        (monthly(10, "1O", 11), {}, "row 3, column 'A': '1O' is not a number"),
        (monthly(10, 11, 12).replace("2020-02-15", "2020-02-31"), {}, "row 3.*not a date"),
        (monthly(10, 11, 12).replace("2020-02-15", "soon"), {}, "row 3.*no date"),
        (monthly(10, "1,100.5", 12), {}, "row 3.*no heading"),
        (monthly('"1,234"', '"1,240"'), {}, "market.decimal"),
        (monthly('"1,5"', "1.25", "1.3"), {}, "row 2.*market.decimal"),
        (monthly(0.01, 0.03, 0.02), {}, "market.kind"),
        (monthly(*[1.01, 0.98, 1.03] * 4), {}, "market.units=gross"),
        (monthly(*[0.4, -0.3, 0.6] * 4), {}, "market.units"),
        (monthly(0.01, -1.5, 0.02, 0.01), {}, "row 3.*more than everything"),
        (monthly("1%", 2, "3%"), {}, "row 3.*percent sign"),
        ("date,A\n01/02/2020,1\n01/03/2020,2\n01/04/2020,3\n", {}, "market.date_format"),
        ("date,A,A\n2020-01-01,1,2\n2020-01-02,2,3\n", {}, "comes twice"),
        ("date,Open,High,Low\n2020-01-01,1,2,1\n2020-01-02,2,3,1\n", {}, "market.column"),
        ("date,A\n2020-01-01 09:00,1\n2020-01-01 10:00,2\n", {}, "market.periods_per_year"),
        (monthly(10, 11), {"assets": ["AA"]}, "Did you mean 'A'"),
        (monthly(10, 11), {"start": "2031"}, "market.start"),
        ("A,B\n1,2\n3,4\nx,y\n5,6\n", {}, "row 4"),
        ("", {}, "is empty"),
        ("just words\n", {}, "no rows of numbers"),
        (b"\x1f\x8bnot gzip", {}, "cannot be read"),
    ],
)
def test_faults_are_named(tmp_path, text, fields, message):
    with pytest.raises(sw.InputError, match=message):
        read(written(tmp_path, text), **fields)


def test_a_key_settles_each_ambiguity(tmp_path):
    path = written(tmp_path, 'date,A\n01/02/2020,"1,000"\n01/03/2020,"1,100"\n')
    one = read(path, date_format="day_first", decimal="comma")
    other = read(path, date_format="month_first", decimal="point")
    assert (one.periods_per_year, one.prices[0]) == (12, 1.1)
    assert (other.periods_per_year, other.prices[0]) == (252, 1100)


def test_what_was_understood_and_a_split_are_reported(tmp_path):
    with gather() as notes:
        read(written(tmp_path, monthly(100, 101, 50, "", 52)))
    assert "as prices: 5 rows, monthly (12 a year), 2020-01-15 to 2020-05-15" in notes.remarks[-1]
    assert "1 values missing, in A" in notes.remarks[-1]
    assert "(2020-03-15), 'A': the price jumps by a factor of 0.495" in notes.lines()[0]


def test_undated_files(tmp_path):
    weekly = read(written(tmp_path, "week,A\n2,12\n1,11\n0,10\n"))
    assert weekly.periods_per_year == 52 and weekly.returns[:, 0] == pytest.approx([0.1, 1 / 11])
    with gather() as notes:
        assert read(written(tmp_path, "A,B\n10,5\n11,6\n")).assets == ("A", "B")
    assert "market.periods_per_year" in notes.lines()[0]


def test_tickers_that_look_like_something_else(tmp_path):
    text = "Date,7203,LOW,OPEN,NA\n2020-01-02,1,2,3,4\n2020-01-03,1.1,2.1,3.1,4.1\n"
    assert read(written(tmp_path, text)).assets == ("7203", "LOW", "OPEN", "NA")


@pytest.mark.parametrize(("to", "rule", "per_year"), [("weekly", "W", 52), ("monthly", "ME", 12)])
def test_resampling(to, rule, per_year):
    days = pd.bdate_range("2020-01-01", periods=130)
    daily = 100 * (1 + made_up_returns(130) / 5).cumprod().set_axis(days)
    history = read(daily, resample=to, riskless=0.02, start="2020-01-10", end="2020-05")
    expected = daily["2020-01-10":"2020-05"].resample(rule).last().pct_change()[1:]
    np.testing.assert_allclose(history.returns, expected, atol=1e-13)
    assert (1 + history.riskless[0]) ** per_year == pytest.approx(1.02)


def test_a_file_of_yields_is_read_as_of_each_start(tmp_path):
    yields = written(
        tmp_path, "day,Y\n2020-01-10,1.0\n2020-02-14,2.0\n2020-02-15,.\n2020-02-16,9.0\n", "y.csv"
    )
    history = read(written(tmp_path, monthly(10, 11, 12)), riskless=str(yields))
    np.testing.assert_allclose((1 + history.riskless) ** 12, [1.01, 1.02])
    late = {"name": "history", "path": PRICES, "riskless": str(yields)}
    with pytest.raises(sw.InputError, match="no rate for the period from 2021-01-29"):
        sw.compare(late, ["cash"], warmup=0)


def test_a_riskless_column_is_not_guessed_at():
    with pytest.raises(sw.InputError, match="riskless_kind"):
        read(PRICES.assign(RF=[4.0, 3.9] * 7), riskless_column="RF")
    with pytest.raises(sw.InputError, match="annual yield"):
        read(RETURNS.assign(RF=0.04), riskless_column="RF")
    history = read(RETURNS.assign(RF=0.04), riskless_column="rf", riskless_kind="yield")
    assert (1 + history.riskless[-1]) ** 12 == pytest.approx(1.04)


def test_the_size_limit_applies_to_what_is_unpacked(tmp_path, monkeypatch):
    monkeypatch.setattr(grid, "MAX_BYTES", 10_000)
    with zipfile.ZipFile(tmp_path / "big.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("big.csv", CLEAN * 100)
    for path in (tmp_path / "big.zip", written(tmp_path, gzip.compress(CLEAN.encode() * 100))):
        with pytest.raises(sw.InputError, match="size limit"):
            read(path)
    monkeypatch.setattr(grid, "MAX_CELLS", 10)
    with pytest.raises(sw.InputError, match="cells, over the limit"):
        read(written(tmp_path, CLEAN))


@pytest.mark.parametrize(
    ("name", "assets", "wealth"),
    [
        ("yahoo_aapl.csv", None, 34.463576),
        ("yfinance_multiheader_eqnr.csv", ["EQNR.OL"], 2.572831),
        ("ariva_wkn_846900_historic.csv", None, 1.065835),
        ("investing_sp500_monthly.csv", None, 46.230615),
        ("french_F-F_Research_Data_Factors.CSV", ["Mkt-RF"], 224.795894),
    ],
)
def test_vendor_downloads(name, assets, wealth):
    market = {"name": "history", "path": real_data(f"downloads/{name}"), "assets": assets}
    run = sw.compare(market, ["buy_and_hold"], warmup=0)
    assert run.metrics["wealth_mean"].item() == pytest.approx(wealth, abs=1e-6)


def test_a_vendor_file_of_yields():
    days = pd.bdate_range("2025-01-02", periods=40)
    history = read(
        made_up_returns().set_axis(days)[1:], riskless=real_data("downloads/fred_DGS3MO.csv")
    )
    assert (1 + history.riskless[0]) ** 252 == pytest.approx(1.0436)


def test_resampling_hides_neither_a_stale_price_nor_a_short_month():
    daily = pd.DataFrame(100.0, pd.bdate_range("2020-01-01", "2020-05-05"), ["A", "B"]).cumsum()
    daily.loc["2020-03-05":"2020-03-31", "A"] = daily.loc["2020-04-30"] = np.nan
    with gather() as notes:
        history = read(daily, resample="monthly")
    assert history.priced.all(axis=1).tolist() == [True, True, False, True]
    assert "only partly covered" in " ".join(notes.lines())


def test_shares_are_priced_at_the_plain_close():
    assert read(BARS).prices.tolist() == (2 * PRICES.iloc[-1] + 5).tolist()
