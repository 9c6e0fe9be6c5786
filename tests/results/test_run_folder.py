import json
import re
import shutil
from pathlib import Path

import pandas as pd
import pytest

import stagewise as sw
from stagewise.results import report
from support import ROOT, made_up_returns

NAMES = ["=1+1", "<script>alert(1)</script>", "${oc.env:HOME}", "$x^$", "NA"]
ODD = made_up_returns(30, 5).set_axis(NAMES, axis=1)


@pytest.mark.parametrize(
    ("task", "market", "keys"),
    [
        (sw.compare, ODD, {"warmup": 8}),
        (sw.compare, None, {"paths": 30}),
        (sw.compare, ODD, {"warmup": 8, "liabilities": 0.1}),
        (sw.plan, ODD, {"strategies": ["equal_weight", "tree_downside"]}),
        (sw.frontier, ODD, {}),
    ],
)
def test_a_run_loads_as_it_was_saved_and_names_stay_text(tmp_path, task, market, keys):
    run = task(market, **keys)
    loaded = sw.load(run.save(tmp_path))
    assert type(loaded) is type(run) and loaded.plans == run.plans
    for name, table in run.tables.items():
        as_text = [
            t.astype(object).where(t.notna(), "").astype(str) for t in (table, loaded.tables[name])
        ]
        if name not in ("tree", "policy"):
            pd.testing.assert_frame_equal(*as_text, check_dtype=False)
    page = (tmp_path / "report.html").read_text("utf-8")
    own = ['<script type="application/json" id="chart-data">', "<script>"]
    charted = task is sw.compare and market is not None
    assert re.findall("<script.*?>", page) == own * charted and "data:image/png" in page
    assert not re.search(r'(src|href)="(?!data:)', page)
    for file in tmp_path.glob("*.csv"):
        assert not re.search(r'(^|,)"?=', file.read_text("utf-8"), re.MULTILINE)


def test_a_failed_save_leaves_the_earlier_run_whole(tmp_path, monkeypatch):
    first, second = sw.plan(None, ["cash"]), sw.plan(None, ["equal_weight"])
    before = sorted(first.save(tmp_path).rglob("*"))

    def full(run, folder):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(report, "write_report", full)
        second.save(tmp_path)
    assert sorted(tmp_path.rglob("*")) == before
    second.save(tmp_path)
    (earlier,) = (tmp_path / "earlier").iterdir()
    assert (list(sw.load(earlier).plans), list(sw.load(tmp_path).plans)) == (
        ["cash"],
        ["equal_weight"],
    )


def test_a_later_format_is_refused(tmp_path):
    (tmp_path / "run.json").write_text(json.dumps({"format": 99}))
    with pytest.raises(sw.InputError, match="format 99"):
        sw.load(tmp_path)


def test_the_report_of_a_format_1_folder_is_rebuilt_from_its_own_figures(cli):
    shutil.copytree(ROOT / "tests/results/format_1/compare", "old")
    before = Path("old/metrics.csv").read_bytes(), Path("old/run.json").read_bytes()
    assert cli("report", "old").status == 0
    assert "equal_weight leads" in Path("old/report.html").read_text("utf-8")
    assert before == (Path("old/metrics.csv").read_bytes(), Path("old/run.json").read_bytes())


def test_folders_stored_in_format_1_open():
    """These files stand for users' stored runs. They are never regenerated."""
    compared, planned = (sw.load(ROOT / "tests/results/format_1" / n) for n in ("compare", "plan"))
    assert compared.metrics["wealth_mean"].tolist() == pytest.approx([1.1**2 / 1.01, 1])
    assert len(compared.paths) == 12 and "equal_weight leads" in compared.verdict
    assert planned.trades["value"].item() == pytest.approx(1 / 1.01)
