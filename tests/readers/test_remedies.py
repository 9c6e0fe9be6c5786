"""Whatever a message advises is done here, and must give the right returns."""

import gzip
import io
import re
import zipfile

import numpy as np
import pandas as pd
import pytest

import stagewise as sw
from exports import bars, growth, notes_of, read, walks, written
from stagewise.model.settings import FileFormat
from stagewise.readers import grid

DATES = ["2020-01-31", "2020-02-29", "2020-03-31"]


def table(header, *rows, mark=","):
    """Three months. Every file here that is read right grows by 21%."""
    return "\n".join([header, *(f"{d}{mark}{r}" for d, r in zip(DATES, rows, strict=True))]) + "\n"


def zipped(**members):
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(name.replace("_", "."), content)
    return packed.getvalue()


def workbook():
    pd.read_csv(io.StringIO(GOOD)).to_excel(packed := io.BytesIO(), index=False)
    return packed.getvalue()


GOOD = table("Date,A", 100, 110, 121)
BOOK = workbook()
PAIR = table("Date,A,B", "100,5", "110,6", "121,7")
LONG = table("Date,Ticker,Price", "A,100", "A,110", "A,121")
TWICE = GOOD + "".join(table("", 200, 220, 242)[1:])
PAYING = table("Date,Close,Dividends", "100,0", "105,5", "115.5,0")
YEAR = "Date,A\n" + "".join(f"2020-{m:02}-28,{{}}\n" for m in range(1, 13))
CLOCKED = "Date,Time,A\n2020-01-02,10:00,100\n2020-01-02,11:00,110\n2020-01-02,12:00,121\n"
HOURLY = {"periods_per_year": 1638}

# The file, the message, and the keys that it advises.
KEYS = [
    (
        table("Date,A", '"1,000"', '"1,100"', '"1,210"'),
        "market.decimal=point",
        {"decimal": "point"},
    ),
    (table("Date#A", 100, 110, 121, mark="#"), "market.separator", {"separator": "#"}),
    (table("Date,Bid,Ask", "100,101", "110,112", "121,122"), "market.column", {"column": "Bid"}),
    (table("Date,Bid,Ask", "100,101", "110,112", "121,122"), "market.assets", {"assets": ["Bid"]}),
    (table("Date,Price,Muu", "100,5", "110,6", "121,7"), "market.column", {"column": "Price"}),
    (table("Date,X,Y,Volume", "100,5,1", "110,6,1", "121,7,1"), "beside 'Volume'", {"column": "X"}),
    (table("Date,A,Earnings", "100,5", "110,6", "121,7"), "market.assets", {"assets": ["A"]}),
    (table("Date,Volume", 100, 110, 121), "market.assets", {"assets": ["Volume"]}),
    (table("Date,Ticker,X,Y", "A,100,1", "A,110,3", "A,121,2"), "market.column", {"column": "X"}),
    (
        table("Date,A Open,A Close,x", "1,100,5", "2,110,6", "3,121,7"),
        "from A, x",
        {"assets": ["A"]},
    ),
    (table("Date,A,B", "100,1%", "110,3%", "121,-2%"), "market.assets", {"assets": ["A"]}),
    (table("Date,A,B", "100,5", "110,0", "121,7"), "market.assets", {"assets": ["A"]}),
    (table("Date,A", 0.1, 0.05, 1 / 21), "market.kind=returns", {"kind": "returns"}),
    (table("Date,A", 0.1, 0.11, 0.121), "market.kind=prices", {"kind": "prices"}),
    (table("Date,A", 21, 0, 0), "market.units=percent", {"units": "percent"}),
    (YEAR.format(*[1.1, 1 / 1.1] * 5, 1.1, 1.1), "market.units=gross", {"units": "gross"}),
    (YEAR.format(*[1.0, 1.21] * 6), "market.kind=prices", {"kind": "prices"}),
    (YEAR.format(*[1, -0.5] * 5, 0.1, 0.1), "market.units=fraction", {"units": "fraction"}),
    (
        table("Date,Close,Dividends", "100,0", "110,-1", "121,0"),
        "adjusted_for=all",
        {"adjusted_for": "all"},
    ),
    (
        "Date,Field,Value\n"
        + "".join(
            f"{d},close,{p}\n{d},volume,7\n" for d, p in zip(DATES, (100, 110, 121), strict=True)
        ),
        "market.assets",
        {"assets": ["close"]},
    ),
]


@pytest.mark.parametrize(("content", "message", "fields"), KEYS)
def test_a_key_that_is_advised(tmp_path, content, message, fields):
    path = written(tmp_path, content)
    with pytest.raises(sw.InputError, match=message):
        read(path)
    assert growth(read(path, **fields)) == pytest.approx([1.21])


@pytest.mark.parametrize(
    ("content", "wrong", "message", "right"),
    [
        (GOOD, {"separator": "comma"}, "one character", {"separator": ","}),
        (GOOD.replace("A", "Ä"), {"encoding": "ascii"}, "market.encoding", {"encoding": "utf-8"}),
        (GOOD.replace("110", "110.5"), {"decimal": "comma"}, "Change", {"decimal": "point"}),
        (GOOD, {"table": 2}, "Choose from: 1", {"table": 1}),
        (GOOD, {"assets": ["AA"]}, "Did you mean 'A'", {"assets": ["A"]}),
        (GOOD, {"assets": ["A", "a"]}, "Remove one", {"assets": ["A"]}),
        (PAIR, {"column": "AA"}, "Did you mean 'A'", {"column": "A"}),
        (table("Date,A", 0.1, 0, 0.1), {"kind": "prices"}, "kind=returns", {"kind": "returns"}),
        (table("Date,A", 51.25, -20, 0), {"units": "fraction"}, "=percent", {"units": "percent"}),
    ],
)
def test_a_key_that_was_set_wrongly(tmp_path, content, wrong, message, right):
    path = written(tmp_path, content)
    with pytest.raises(sw.InputError, match=message):
        read(path, **wrong)
    assert growth(read(path, **right)) == pytest.approx([1.21])


LOCKED = b"\xd0\xcf\x11\xe0" + "EncryptedPackage".encode("utf-16-le")
# The file, the message, and the file as the message would have it.
EDITS = [
    (GOOD.replace("110", "11O"), "Correct it", GOOD),
    (GOOD.replace("110", "11O"), "leave the cell empty", GOOD.replace("110", "")),
    (GOOD.replace("110", "-110"), "leave the cell empty", GOOD.replace("110", "")),
    (GOOD.replace("110", "1e999"), "infinite. Correct it", GOOD),
    (
        table("Date,A", 100.5, '"110,5"', 121.605),
        "Correct it",
        table("Date,A", 100.5, 110.5, 121.605),
    ),
    (GOOD.replace("110", "1,110.5"), "Quote numbers", GOOD.replace("110", '"1,110.5"')),
    (
        table("Date,A", *(f"{p},{p}" for p in (100, 110, 121))),
        "add the heading",
        table("Date,A,B", *(f"{p},{p}" for p in (100, 110, 121))),
    ),
    (GOOD.replace("2020-02-29", "soon"), "Write its date", GOOD),
    (table("Date,A", 100, 110, 121).replace("2020-01-31", "soon"), "Write its date", GOOD),
    (GOOD.replace("2020-03", "Mean,105\n2020-03"), "if it is a total or a note", GOOD),
    (GOOD.replace("03-31", "02-29"), "Correct the date", GOOD),
    (
        TWICE,
        "a column 'asset'",
        LONG.replace("Ticker", "asset") + table("", "B,200", "B,220", "B,242")[1:],
    ),
    (re.sub(r"Time,|\d\d:00,", "", CLOCKED), "a column 'time'", CLOCKED),
    (CLOCKED.replace("10:00", "10:77"), "Write it like 15:35", CLOCKED),
    (
        table("Date,A,A", "100,200", "110,220", "121,242"),
        "Rename",
        table("Date,A,B", "100,200", "110,220", "121,242"),
    ),
    (LONG.replace("A,110", ",110"), "names no asset. Add it", LONG),
    ("Ticker,Price\nA,100\nA,110\nA,121\n", "no column of dates. Add one", LONG),
    (table("Date,A", "10%", 10, "0%"), "one way", table("Date,A", "10%", "10%", "0%")),
    (PAYING.replace(",5", ",5%"), "Give the cash", PAYING),
    (
        table("Date,Close,Dividends", "100,0", "110,5%", "121,0"),
        "Dividend Yield",
        table("Date,Close,Dividend Yield", "100,0", "110,5%", "121,0"),
    ),
    (PAYING.replace(",5", ",-5"), "negative dividend or split. Correct it", PAYING),
    ("Date\n" + "\n".join(DATES), "no column of prices", GOOD),
    ("", "is empty", GOOD),
    (b"\x01\x02\x00\x03 5", "Give CSV", GOOD),
    ("<html><table><tr><td>1</td></tr></table>", "Save it as CSV", GOOD),
    ('{"chart": [1, 2, 3]}', "Save it as CSV", GOOD),
    (BOOK[: len(BOOK) // 2], "Export it again", BOOK),
    (b"\xd0\xcf\x11\xe0" + bytes(600), "Export it again", BOOK),
    (
        zipped(**{"[Content_Types].xml": ""}).replace(b"Content.", b"Content_"),
        "Export it again",
        BOOK,
    ),
    (LOCKED, "Save a copy without one", BOOK),
    (zipped(notes_pdf="x"), "no CSV, Excel or Parquet", zipped(A_csv=GOOD)),
    (
        gzip.compress(gzip.compress(gzip.compress(GOOD.encode()))),
        "Unpack it",
        gzip.compress(GOOD.encode()),
    ),
    (
        zipped(A_csv=GOOD, B_csv="B\n100\n110\n121\n"),
        "Add them",
        zipped(A_csv=GOOD, B_csv=GOOD.replace("A", "B")),
    ),
]


@pytest.mark.parametrize(("content", "message", "mended"), EDITS, ids=[row[1] for row in EDITS])
def test_an_edit_that_is_advised(tmp_path, content, message, mended):
    with pytest.raises(sw.InputError, match=message):
        read(written(tmp_path, content))
    history = read(written(tmp_path, mended), **(HOURLY if mended == CLOCKED else {}))
    assert growth(history) == pytest.approx([1.21] * len(history.assets))


def test_bars_whose_close_is_unclear():
    frame = bars(60, gap=0.1).set_axis(["Yksi", "Kaksi", "Kolme", "Neljä", "Viisi"], axis=1)
    with pytest.raises(sw.InputError, match="which is the close.*market.column"):
        read(frame)
    assert read(frame, column="Neljä").prices.tolist() == [frame["Neljä"].iloc[-1]]


def test_a_doubtful_file_in_a_folder_is_named_when_its_asset_is_asked_for(tmp_path):
    for name in "AB":
        written(tmp_path, table("Date,Bid,Ask", "100,101", "110,112", "121,122"), f"{name}.csv")
    with pytest.raises(sw.InputError, match="market.column"):
        read(tmp_path, assets=["A"])
    assert growth(read(tmp_path, assets=["A"], column="Bid")) == pytest.approx([1.21])


def test_prices_among_returns():
    returns = walks(30, 2).pct_change()[1:].assign(C=3.0)
    with pytest.raises(sw.InputError, match="looks like prices among.*market.assets"):
        read(returns)
    np.testing.assert_allclose(read(returns, assets=["A", "B"]).returns, returns[["A", "B"]])
    np.testing.assert_allclose(read(returns, units="fraction").returns, returns)


CYRILLIC = table("Date,Я", 100, 110, 121).encode("cp1251")


@pytest.mark.parametrize(
    ("content", "message", "fields", "asset"),
    [
        (CYRILLIC, "market.encoding", {"encoding": "cp1251"}, "Я"),
        (table("Date,B", 1, 2, 3) + "\nMore\n" + GOOD, "market.table", {"table": 2}, "A"),
        (
            table("Date,B,A Volume", "5,100", "6,110", "7,121"),
            "market.assets",
            {"assets": ["A Volume"]},
            "A Volume",
        ),
        (
            table("Date,A,B", "100,5", "110,5", "121,5"),
            "constant.*market.assets",
            {"assets": ["A"]},
            "A",
        ),
        (
            table("Date,A,B", "100,200", "90,180", "121,242"),
            "identical.*market.assets",
            {"assets": ["A"]},
            "A",
        ),
    ],
)
def test_a_key_that_a_warning_advises(tmp_path, content, message, fields, asset):
    path = written(tmp_path, content)
    assert re.search(message, " ".join(notes_of(path).lines()))
    history = read(path, **fields)
    assert history.assets == (asset,) and growth(history) == pytest.approx([1.21])


def test_a_warning_of_a_guessed_column_names_the_key_that_picks_another():
    frame = bars(60).set_axis(["Open", "High", "Low", "Close", "Volume"], axis=1)
    scaled = frame["Close"] * np.where(np.arange(60) < 30, 0.9, 1)
    for other, column in ((scaled, "Close"), (scaled / 2, "Muu")):
        both = frame.assign(Muu=other)
        assert "market.column" in notes_of(both).lines()[0]
        np.testing.assert_allclose(
            read(both, column=column).returns[:, 0], both[column].pct_change()[1:]
        )


def test_sources_that_are_no_single_table(tmp_path):
    for source, message in (
        (7, "file name or a DataFrame"),
        (pd.DataFrame(), "is empty"),
        (tmp_path / "a.csv", "Check the path"),
    ):
        with pytest.raises(sw.InputError, match=message):
            read(source)
    one, _ = written(tmp_path, GOOD, "a.csv"), written(tmp_path, GOOD, "b.csv")
    with pytest.raises(sw.InputError, match="Name one of them"):
        sw.read_table(tmp_path, FileFormat(), "market")
    assert sw.read_table(one, FileFormat(), "market").numbers([1])[-1] == 121


@pytest.mark.parametrize(("limit", "size"), [("MAX_BYTES", len(GOOD)), ("MAX_CELLS", 10)])
def test_fewer_assets_come_under_a_limit(tmp_path, monkeypatch, limit, size):
    monkeypatch.setattr(grid, limit, size)
    with pytest.raises(sw.InputError, match="Keep fewer assets"):
        read(written(tmp_path, PAIR))
    assert growth(read(written(tmp_path, GOOD))) == pytest.approx([1.21])


TREE = "node,parent,probability,A\nr,,1,\nu,r,0.5,1.2\nd,r,0.5,0.9\n"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("probability", "odds", "needs the columns"),
        ("1.2", "", "missing. Add it"),
        ("0.9\n", "-0.1\n", "Write a 5% loss as 0.95"),
        ("u,r,0.5", "u,r,50", "from 0 to 1"),
        ("u,r,0.5", "u,r,0.25", "given its parent"),
        ("0.9\n", "0.9\nuu,u,1,1\n", "give it a child"),
        ("d,r", "u,r", "a name of its own"),
        ("r,,1,\n", "", "Add that node"),
        ("d,r", "d,", "Give it a parent"),
        ("d,r", "d,d", "Correct its parent"),
        ("u,r,0.5,1.2\nd,r,0.5,0.9\n", "", "Add its children"),
    ],
)
def test_a_tree_that_is_mended_as_advised(tmp_path, old, new, message):
    with pytest.raises(sw.InputError, match=message):
        sw.read_tree(written(tmp_path, TREE.replace(old, new)), FileFormat())
    mended = TREE.replace(old, f"{new}dd,d,1,1\n") if "child" in message.split() else TREE
    tree = sw.read_tree(written(tmp_path, mended), FileFormat())
    assert tree.probability[1:3] @ tree.returns[1:3, 0] == pytest.approx(1.05)
