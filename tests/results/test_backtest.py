"""Win rates, and what a backtest's report shows, against pandas and by hand."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import stagewise as sw
from support import made_up_returns


def backtest(frame, riskless=0.0, per_year=None, **keys):
    market = {"name": "history", "path": frame, "kind": "returns", "riskless": riskless}
    sole = {asset: {"name": "fixed_mix", "weights": {asset: 1}} for asset in frame}
    return sw.compare(market | {"periods_per_year": per_year}, sole, warmup=0, **keys)


def dated(start, end, frequency):
    dates = pd.date_range(start, end, freq=frequency)
    return made_up_returns(len(dates), 2).set_axis(dates) - 0.01


def tables(page):
    """Each table of a page, as rows of text."""
    rows = [table.split("<tr>")[1:] for table in re.findall("(?s)<table.*?</table>", page)]
    return [[re.findall("(?s)<t[hd].*?>(.*?)</t", row) for row in table] for table in rows]


@pytest.mark.parametrize(
    ("frame", "over", "code", "whole"),
    [
        (dated("2001-07-01", "2022-03-31", "ME"), "years", "YE", slice(1, -1)),
        (dated("2002-01-01", "2020-12-31", "ME"), "months", "ME", slice(None)),
        (dated("2001-01-15", "2002-11-29", "B"), "months", "ME", slice(1, None)),
        (dated("2001-01-15", "2001-03-20", "B"), "periods", "B", slice(None)),
        (dated("2001-01-01", "2008-12-31", "QE"), "periods", "QE", slice(None)),
    ],
)
def test_wins_are_counted_over_whole_spans_and_no_surer_than_tosses(frame, over, code, whole):
    growth = (1 + frame).resample(code).prod()[whole]
    wins, count = int((growth["A"] > growth["B"]).sum()), len(growth)
    found, exact = backtest(frame).win_rates.iloc[0], stats.binomtest(wins, count)
    assert found[["over", "out_of"]].tolist() == [over, count]
    assert found["win_rate"] == pytest.approx(wins / count)
    low, high = exact.proportion_ci()
    assert found["low"] <= low + 1e-9 and found["high"] >= high - 1e-9
    assert found["p_value"] >= exact.pvalue - 1e-9
    if count > 200:
        assert found[["low", "high"]].tolist() == pytest.approx([low, high], abs=0.015)


def test_wins_that_come_in_spells_are_weak_evidence_and_few_are_none():
    frame = dated("2001-01-01", "2010-12-31", "ME").assign(B=0.0)
    frame["A"] = np.where(np.arange(120) < 80, 0.01, -0.01)
    assert stats.binomtest(80, 120).pvalue < 0.001 < 0.1 < backtest(frame).win_rates["p_value"][0]
    assert backtest(frame[:19]).win_rates[["low", "p_value"]].isna().all(axis=None)


def test_undated_rows_make_up_months_and_ruin_ends_the_count():
    frame = pd.DataFrame({"A": [0.001] * 130, "B": 0.0})
    assert backtest(frame, per_year=48).win_rates["out_of"][0] == 32
    found = backtest(frame, per_year=48, liabilities=0.0101).win_rates.iloc[0]
    # An annuity of 0.0101 at 0.1% lasts 104.2 periods, into the 27th month.
    assert found[["win_rate", "out_of"]].tolist() == [1, 27] and found["p_value"] < 1e-6


def test_the_report_has_returns_by_year_and_month_with_parts_marked(tmp_path):
    frame = dated("2019-11-14", "2021-02-26", "B") / 4
    page = (backtest(frame).save(tmp_path) / "report.html").read_text("utf-8")
    _, years, _, months, *_ = tables(page)
    by_year, by_month = ((1 + frame).resample(code).prod() - 1 for code in ("YE", "ME"))
    assert years[1:] == [
        [str(date.year), *(f"{value:.1%}{mark}" for value in row)]
        for (date, row), mark in zip(by_year.iterrows(), ["*", "", "*"], strict=True)
    ]
    expected = [""] * 10 + [f"{value:.1%}" for value in by_month["A"]] + [""] * 10
    expected[10] += "*"
    assert [cell for row in months[1:] for cell in row[1:]] == expected
    assert set(re.findall(r"Win rates \(.*?\)", re.sub('alt=".*?"', "", page))) == {
        "Win rates (share of the 15 whole months in which the row beats the column)"
    }
    assert "<h2>Win rates" not in page and (tmp_path / "figures/win_rates.png").exists()


def test_the_worst_drawdowns_run_from_a_high_to_its_recovery(tmp_path):
    level = pd.Series([1, 0.9, 1.2, 1.2, 0.9, 0.6, 1.1, 1.2, 1.5, 1.2, 1.3])
    frame = level.pct_change().to_frame("A").set_axis(pd.date_range("2000", periods=11, freq="YE"))
    run = backtest(frame[1:], liabilities=-1)
    page = (run.save(tmp_path) / "report.html").read_text("utf-8")
    assert tables(page)[2] == [
        ["depth", "start", "trough", "recovery", "days"],
        ["-50.00%", "2003-12-31", "2005-12-31", "2007-12-31", "1,461"],
        ["-20.00%", "2008-12-31", "2009-12-31", "not yet", "730"],
        ["-10.00%", "2000-12-31", "2001-12-31", "2002-12-31", "730"],
    ]
    assert "by month" not in page and "Rolling" not in page
    (line,) = json.loads(re.search('"chart-data">(.*?)</script>', page)[1])["lines"]
    np.testing.assert_allclose(line["fall"], level / level.cummax() - 1, atol=1e-5)
    np.testing.assert_allclose(line["wealth"], run.wealth["A"], rtol=1e-5)


def test_rolling_figures_are_annual_and_look_only_back():
    frame = made_up_returns(60, 1).assign(B=1.05 ** (1 / 12) - 1)
    volatility, sharpe = backtest(frame, riskless=0.05).plot("rolling").axes
    windows = np.lib.stride_tricks.sliding_window_view(frame["A"] - frame["B"], 36)
    std = 12**0.5 * windows.std(axis=1, ddof=1)
    for axes, expected in ((volatility, std), (sharpe, 12 * windows.mean(axis=1) / std)):
        dates, values = axes.lines[0].get_data()
        np.testing.assert_allclose(values, [np.nan] * 35 + list(expected))
        assert (dates == frame.index).all()
    assert np.isnan(sharpe.lines[1].get_ydata()).all()
