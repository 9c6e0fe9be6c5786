"""Vendors' files: only what is an asset's price is traded, and every asset is."""

import zipfile

import numpy as np
import pandas as pd
import pytest

import stagewise as sw
from exports import CASES, bars, days, growth, notes_of, read, walks, written
from stagewise.model.settings import FileFormat
from stagewise.readers.panel import to_panel

BARS = bars(60)
CLOSE = BARS["c"]
WIDE = walks(60, 3)


@pytest.mark.parametrize(
    ("name", "fields", "expected"),
    [
        ("coingecko.csv", {}, [1.1]),
        ("stooq_polish.csv", {}, [1.1]),
        ("metatrader4.csv", {}, [1.1]),
        ("akshare.csv", {}, [1.1]),
        ("dot_thousands.csv", {}, [110_250 / 100_250]),
        ("nasdaq_time_row.csv", {}, [1.1]),
        ("msci_danish_months.csv", {}, [1.1]),
        ("bloomberg_blocks.csv", {}, [1.1, 1.1]),
        ("date_and_time_columns.txt", {"periods_per_year": 24_570}, [1.1]),
        ("year_dot_month.xlsx", {"assets": ["P"]}, [1.12]),
        ("wrds_gvkey.csv", {}, [1.01 * 1.02 * 0.99, 1.03 * 0.98 * 1.04]),
        ("crsp_letter_codes.csv", {}, [1.01 * 1.1 * 1.1, 1.1]),
        ("crsp_letter_codes.csv", {"column": "PRC"}, [1.21, 1.1]),
        ("notes_sheet_first.xlsx", {}, [46.92 / 50.66, 50.19 / 50.14, 49.95 / 51.71]),
    ],
)
def test_cases(name, fields, expected):
    assert growth(read(CASES / name, **fields)) == pytest.approx(expected)


def test_another_column_shows_the_decimal_mark():
    assert read(CASES / "dot_thousands.csv").prices.tolist() == [110_250]


@pytest.mark.parametrize("name", ["stooq_polish.csv", "akshare.csv"])
def test_the_cases_need_no_known_word(tmp_path, name):
    header, *rows = (CASES / name).read_text("utf-8").splitlines()
    header = ",".join(f"Sarake {letter}" for letter in "abcdefg"[: header.count(",") + 1])
    assert growth(read(written(tmp_path, "\n".join([header, *rows])))) == pytest.approx([1.1])


def foreign(frame):
    return frame.set_axis([f"Kenttä{letter}" for letter in "abcdefgh"[: frame.shape[1]]], axis=1)


@pytest.mark.parametrize("order", ["ohlc", "ochlv", "cohlv", "chlov", "vlhoc"])
@pytest.mark.parametrize("step", [1, -1])
def test_the_close_is_the_column_that_the_next_open_resumes(order, step):
    history = read(foreign(BARS[list(order)])[::step])
    np.testing.assert_allclose(history.returns[:, 0], CLOSE.pct_change()[1:])
    assert len(history.assets) == 1


@pytest.mark.parametrize("change", [CLOSE.diff(), 100 * CLOSE.pct_change()])
def test_a_change_column_shows_the_close_and_is_not_traded(change):
    for frame in (BARS[list("hlc")], BARS[["c"]]):
        history = read(foreign(frame.assign(x=change.round(2))))
        assert history.prices.tolist() == [CLOSE.iloc[-1]]


def test_an_open_that_is_yesterdays_close_may_lie_outside_the_range():
    frame = bars(12, gap=0.02)
    frame = frame.assign(o=frame["c"].shift().bfill())[list("ohlc")]
    assert read(foreign(frame)).prices.tolist() == [frame["c"].iloc[-1]]


def test_bars_under_a_unix_clock_with_no_header(tmp_path):
    frame = BARS.set_axis(BARS.index.as_unit("ms").astype("int64"))
    history = read(written(tmp_path, frame.to_csv(header=False)))
    assert history.prices.tolist() == [CLOSE.iloc[-1]] and history.dates[0] == BARS.index[0]


def test_an_adjusted_close_is_known_by_its_numbers():
    adjusted = (CLOSE * np.where(np.arange(60) < 30, 0.95, 1)).round(4)
    history = read(foreign(BARS.assign(x=adjusted)), end=str(BARS.index[20].date()))
    assert history.prices.tolist() == [CLOSE.iloc[20]]
    assert growth(read(foreign(BARS.assign(x=adjusted)))) == pytest.approx(
        [adjusted.iloc[-1] / adjusted.iloc[0]]
    )


def test_several_assets_bars_in_an_unknown_language():
    both = pd.concat({"A": foreign(BARS), "B": foreign(bars(60, seed=1))}, axis=1)
    for frame in (both, both.set_axis([" ".join(pair) for pair in both], axis=1)):
        history = read(frame)
        assert history.assets == ("A", "B")
        assert history.prices.tolist() == [CLOSE.iloc[-1], bars(60, seed=1)["c"].iloc[-1]]


def test_fields_that_end_in_price_are_one_asset():
    named = BARS[list("ohlc")].set_axis(
        ["Open Price", "High Price", "Low Price", "Close Price"], axis=1
    )
    assert read(named).prices.tolist() == [CLOSE.iloc[-1]]


@pytest.mark.parametrize(
    "names",
    [
        ["AAPL", "NAV", "LOW", "MSFT", "KO"],
        ["OPEN", "DIV", "VOL", "SPY", "QQQ"],
        ["Low", "Mid", "High", "Cautious", "Bold"],
        ["High Yield", "Low Vol", "Small Cap", "T. Rowe Price", "Close Brothers"],
        ["World", "World Dividend", "World Low", "World Total Return", "Gold"],
        [f"Price({letter})" for letter in "ABCDE"],
    ],
)
def test_assets_named_like_fields_are_all_kept(names):
    assert read(walks(60, 5).set_axis(names, axis=1)).assets == tuple(names)


@pytest.mark.parametrize("rows", [5, 15, 200])
def test_assets_whose_prices_never_cross_are_not_bars(rows):
    common = walks(rows, 1).to_numpy()
    apart = walks(rows, 4, seed=3) * [2, 4, 1, 3]
    curve = common + np.arange(4) / 2 + np.random.default_rng(0).normal(0, 0.02, (rows, 4))
    for frame in (apart, pd.DataFrame(curve, days(rows))):
        assert len(read(foreign(frame)).assets) == 4


def test_odd_assets_are_not_taken_for_volumes():
    rng = np.random.default_rng(0)
    odd = WIDE.assign(
        yen=(WIDE["A"] * 400 + rng.normal(0, 300, 60)).round(),
        penny=rng.choice([0.01, 0.02, 0.03], 60),
        wild=1000 * np.exp(rng.normal(0, 0.25, 60).cumsum()),
    )
    assert len(read(odd).assets) == 6
    assert len(read(WIDE.assign(steady=100 + np.arange(60))).assets) == 4


def test_a_cheap_asset_is_not_the_change_in_one_that_seldom_moves():
    stale = WIDE["A"].where(np.arange(60) % 12 == 0).ffill()
    leaping = WIDE["B"] * np.where(np.arange(60) < 30, 1, 100)
    frame = pd.DataFrame({"stale": stale, "leaping": leaping, "cheap": WIDE["C"] / 1e5})
    assert read(frame).assets == ("stale", "leaping", "cheap")


@pytest.mark.parametrize(
    ("column", "why"),
    [
        (BARS["v"], "volume"),
        (BARS["v"] / 7.3, "volume"),
        (WIDE["A"] * 1000, "capitalisation"),
        (123_456, "identifier"),
        (WIDE.index.as_unit("s").astype("int64"), "time stamp"),
        (np.arange(60) + 1, "counts the rows"),
        (WIDE["A"].shift().bfill(), "opening price"),
        (np.random.default_rng(0).normal(0, 1, 60), "returns or changes"),
    ],
)
def test_a_column_that_is_no_price_stops_the_run(column, why):
    frame = WIDE.assign(Muu=column)
    with pytest.raises(sw.InputError, match=f"'Muu'.*{why}.*market.assets"):
        read(frame)
    assert read(frame, assets=list("ABC")).prices.tolist() == WIDE.iloc[-1].tolist()


@pytest.mark.parametrize(
    "columns",
    [
        lambda close: [close, [120_000, 45_000, 310_000, 98_000, 150_000, 67_000]],
        lambda close: [close, close * np.arange(1000, 1600, 100)],
        lambda close: [close + 2, close - 2, close],
    ],
)
def test_a_few_rows_can_be_enough_for_doubt(columns):
    frame = pd.DataFrame(np.transpose(columns(np.array([100, 101, 103, 102, 106, 110]))), days(6))
    with pytest.raises(sw.InputError, match="market.column"):
        read(foreign(frame))


def test_a_riskless_column_need_not_look_like_an_asset():
    frame = CLOSE.to_frame("Close").assign(RF=0.03)
    history = read(frame, riskless_column="RF", riskless_kind="yield")
    assert len(history.assets) == 1 and (1 + history.riskless[0]) ** 252 == pytest.approx(1.03)


def long(names, heading):
    return (
        WIDE.set_axis(names, axis=1)
        .rename_axis(columns=heading)
        .stack()
        .rename("Hinta")
        .reset_index()
    )


@pytest.mark.parametrize("names", [["Acme Oy", "Bolt Ab", "Core"], [1001, 1002, 1003]])
def test_a_long_file_with_any_identifier(tmp_path, names):
    frame = long(names, "Tunnus").assign(Pörssi="HEL").sample(frac=1, random_state=0)
    history = read(written(tmp_path, frame.to_csv(index=False)), assets=list(map(str, names)))
    np.testing.assert_allclose(history.returns, WIDE.pct_change()[1:])


def test_a_ticker_that_two_companies_share_gives_way_to_their_number():
    frame = long([1, 2, 3], "permno")
    frame.insert(0, "ticker", frame["permno"].map({1: "A", 2: "A", 3: "C"}))
    assert read(frame).assets == ("1", "2", "3")


@pytest.mark.parametrize("clock", ["%H:%M", "%I:%M:%S %p", "%H%M%S"])
def test_a_time_column_orders_the_rows_of_a_day(tmp_path, clock):
    times = pd.date_range("2020-01-06 09:00", periods=60, freq="h")
    frame = WIDE.assign(Date=times.date, Time=times.strftime(clock))[["Date", "Time", *"ABC"]]
    history = read(written(tmp_path, frame[::-1].to_csv(index=False)), periods_per_year=8760)
    np.testing.assert_allclose(history.returns, WIDE.pct_change()[1:])


def test_the_time_of_a_last_trade_does_not_part_the_assets_of_one_day():
    frame = long(list("ABC"), "Ticker")
    frame.insert(1, "Time", frame["Ticker"].map({"A": "15:58", "B": "16:00", "C": "15:59"}))
    history = read(frame)
    np.testing.assert_allclose(history.returns, WIDE.pct_change()[1:])
    assert (history.dates == WIDE.index).all()
    assert len(to_panel([sw.read_table(frame, FileFormat(), "market")], None, None).values) == 60


def test_rows_in_no_order_are_sorted():
    history = read(WIDE.sample(frac=1, random_state=0))
    np.testing.assert_allclose(history.returns, WIDE.pct_change()[1:])


@pytest.mark.parametrize(
    "header", ["Date,A,Date,B", "A,,B,\nDate,PX_LAST,Date,PX_LAST", "A,,B,", ",A,,B"]
)
def test_a_date_column_for_each_asset(tmp_path, header):
    rows = "2020-01-07,10,2020-01-06,50\n2020-01-08,11,2020-01-07,51\n,,2020-01-08,60\n"
    history = read(written(tmp_path, f"{header}\n{rows}"))
    assert history.assets == ("A", "B") and growth(history) == pytest.approx([1.1, 1.2])
    assert history.priced[0].tolist() == [False, True]


def test_a_settlement_date_does_not_make_an_asset_of_what_follows_it():
    frame = pd.DataFrame({"Price": WIDE["A"], "Settles": days(62)[2:], "Tuotto": WIDE["B"] / 30})
    with pytest.raises(sw.InputError, match="'Tuotto' stands beside 'Price'"):
        read(frame)


def test_a_second_column_of_dates_is_not_always_a_second_asset(tmp_path):
    frame = WIDE[["A"]].reset_index().assign(Fetched="2024-01-01")[["Fetched", "Date", "A"]]
    assert growth(read(written(tmp_path, frame.to_csv(index=False)))) == pytest.approx(
        [WIDE["A"].iloc[-1] / WIDE["A"].iloc[0]]
    )


@pytest.mark.parametrize("header", ["Date A\tB  C", "Date  A\tB\tC", "Date\tA B\tC", "A\tB\tC"])
def test_a_header_that_has_fewer_tabs_than_the_rows(tmp_path, header):
    history = read(written(tmp_path, f"{header}\n{WIDE.to_csv(sep=chr(9), header=False)}"))
    assert history.assets == tuple("ABC") and history.prices.tolist() == WIDE.iloc[-1].tolist()


def test_the_sheet_of_prices_follows_notes_and_dividends(tmp_path):
    about = pd.DataFrame({"Fund": list("ABC"), "Since": days(3), "Fee": [0.1, 0.2, 0.3]})
    with pd.ExcelWriter(tmp_path / "p.xlsx") as book:
        about.to_excel(book, sheet_name="Tiedot", index=False)
        (WIDE[:5] / 100).to_excel(book, sheet_name="Dividends")
        WIDE.set_axis([7203, 6758, 9984], axis=1).to_excel(book, sheet_name="Hinnat")
    history = read(tmp_path / "p.xlsx")
    assert history.assets == ("7203", "6758", "9984")
    assert history.prices.tolist() == WIDE.iloc[-1].tolist()


def test_an_open_document_sheet(tmp_path):
    def row(*cells):
        cell = '<table:table-cell office:value-type="string"><text:p>{}</text:p></table:table-cell>'
        return f"<table:table-row>{''.join(map(cell.format, cells))}</table:table-row>"

    rows = row("Date", "A") + row("2020-01-31", 10) + row("2020-02-29", 11)
    with zipfile.ZipFile(tmp_path / "p.ods", "w") as book:
        book.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        book.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        book.writestr("content.xml", f'<x><table:table table:name="S">{rows}</table:table></x>')
    assert growth(read(tmp_path / "p.ods")) == pytest.approx([1.1])


def crashed(factor):
    return WIDE * np.where(np.arange(60) < 30, 1, factor)[:, None]


def test_jumps_are_summed_up_in_one_line():
    (line,) = notes_of(crashed(0.5)).lines()
    assert "2 more such moves, in B, C" in line and "split" in line


def test_a_crash_is_not_called_a_split():
    (line,) = notes_of(crashed(0.58)[["A"]]).lines()
    assert "factor of 0.5" in line and "split" not in line
    notes = notes_of(crashed(0.5)["A"].to_frame("Adj Close"))
    assert not notes.lines() and "jumps" in " ".join(notes.remarks)
    assert "change of unit" in notes_of(crashed(0.01)["A"].to_frame("Adj Close")).lines()[0]


@pytest.mark.parametrize("units", [",$,shares,", "UTC,USD,(k),%"])
def test_a_row_of_units_under_the_header(tmp_path, units):
    rows = "2020-01-31,100,7,1\n2020-02-29,１１０．０,9,2\n"
    history = read(written(tmp_path, f"Date,Close,Volume,Change\n{units}\n{rows}"))
    assert growth(history) == pytest.approx([1.1])
