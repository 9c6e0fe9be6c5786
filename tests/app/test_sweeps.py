import shutil
import signal
import sqlite3
import time
from contextlib import closing
from pathlib import Path

import pandas as pd
import pytest

import stagewise as sw
from stagewise.app import tracked as tracking
from stagewise.app.launch import Launch
from support import made_up_returns

PLUGIN = """
import os, time
from dataclasses import dataclass
import stagewise as sw

@dataclass
class Mine:
    share: float = 0.1

    def decide(self, now):
        while self.share == 0.3 and os.path.exists("hold"):
            open("holding", "w").close()
            time.sleep(0.05)
        if self.share < 0:
            raise ZeroDivisionError("a bug in the plugin")
        return [self.share] * len(now.assets)

@sw.hookimpl
def stagewise_strategies():
    return {"mine": Mine}
"""
FULL_DISK = """
import multiprocessing, os
import stagewise as sw
from stagewise.results import report

def fills_up(run, folder, write=report.write_report):
    if run.record["config"]["seed"] == 1 and os.path.exists("full"):
        raise OSError(28, "No space left on device")
    write(run, folder)

if multiprocessing.parent_process():
    report.write_report = fills_up

@sw.hookimpl
def stagewise_strategies():
    return {"unused": lambda now: None}
"""
SWEEP = ("-m", "--plugin", "mine.py", "strategies=[mine,cash]", "paths=10", "periods=2")


@pytest.fixture(autouse=True)
def plugin_file(tmp_path):
    (tmp_path / "mine.py").write_text(PLUGIN)
    yield
    forget_plugins()


def forget_plugins():
    sw.discovery.registry.registry.cache_clear()
    sw.discovery.registry._load_file.cache_clear()


def tracked(runs_dir="runs"):
    """Name, status and parent of each run that is not deleted."""
    with closing(sqlite3.connect(f"{runs_dir}/mlflow.db")) as database:
        return pd.read_sql(
            "SELECT r.run_uuid AS id, name, status, artifact_uri, t.value AS parent FROM runs r "
            "LEFT JOIN tags t ON t.run_uuid = r.run_uuid AND t.key = 'mlflow.parentRunId' "
            "WHERE lifecycle_stage = 'active' OR status = 'RUNNING'",
            database,
        )


def table(folder="runs"):
    (file,) = Path(folder).glob("*/sweep.csv")
    return pd.read_csv(file)


@pytest.mark.slow
def test_a_failing_job_stops_no_other_and_tracking_can_be_rebuilt(cli):
    done = cli(*SWEEP, "strategies.mine.share=0.1,-1,0.2", track=True)
    assert (
        done.status == 1
        and "job 1 (strategies.mine.share=-1) failed: ZeroDivisionError" in done.out
    )
    assert table()["status"].tolist() == ["finished"] * 2 + ["failed"] + ["finished"] * 2
    runs = tracked()
    (parent,) = runs[runs["parent"].isna()].itertuples()
    assert parent.status == "FAILED" and runs["parent"].tolist().count(parent.id) == 2

    job = tracking.connect(Launch())._client.get_run(runs["id"].iloc[-1]).data
    row = (
        table()
        .query("strategy == 'mine'")
        .set_index("strategies.mine.share")
        .loc[float(job.params["strategies.mine.share"])]
    )
    assert (
        job.metrics["mine/mean"] == pytest.approx(row["mean"])
        and "mine/win_rate/cash" in job.metrics
    )

    for lose_database in (False, True):
        place = f"moved_{lose_database}"
        shutil.copytree("runs", place)
        if lose_database:
            Path(place, "mlflow.db").unlink()
        for page in Path(place).glob("2*/**/report.html"):
            page.unlink()
        assert cli("report", place, track=True).status == 0
        runs = tracked(place)
        assert len(runs) == 3 and len(list(Path(place).glob("2*/**/report.html"))) == 3
        for uri in runs["artifact_uri"]:
            assert place in uri and Path(uri.removeprefix("file://"), "report.html").exists()


@pytest.mark.slow
def test_a_job_is_reused_only_if_its_files_and_code_are_unchanged(cli):
    made_up_returns(6).to_csv("r.csv")
    words = (
        *SWEEP[:4],
        "task=plan",
        "market=history",
        "market.path=r.csv",
        "seed=0,1",
        "resume=true",
    )
    assert "(0 reused)" in cli(*words).out
    assert "(2 reused)" in cli(*words).out
    made_up_returns(7).to_csv("r.csv")
    assert "(0 reused)" in cli(*words).out
    Path("mine.py").write_text(PLUGIN.replace("0.1", "0.2"))
    forget_plugins()
    assert "(0 reused)" in cli(*words).out
    assert "(2 reused)" in cli(*words).out and len(list(Path("runs").iterdir())) == 1


@pytest.mark.slow
def test_a_full_disk_loses_no_finished_job(cli):
    Path("disk.py").write_text(FULL_DISK)
    words = (*SWEEP, "--plugin", "disk.py", "task=plan", "seed=0,1")
    Path("full").touch()
    done = cli(*words)
    assert done.status == 1 and "No space left" in done.out
    Path("full").unlink()
    done = cli(*words, "resume=true")
    assert done.status == 0 and "(1 reused)" in done.out


def test_failed_tracking_leaves_the_run_whole(cli):
    Path("runs").mkdir()
    Path("runs/mlflow.db").write_text("not a database " * 100)
    done = cli("task=plan", "strategies=[cash]", "hydra.run.dir=out", track=True)
    assert done.status == 0 and "tracking in MLflow failed" in done.err and sw.load("out").plans


def test_odd_names_reach_mlflow(cli):
    made_up_returns(6, 4).set_axis(["=1+1", "+1+1", "../x", "${y}"], axis=1).to_csv("r.csv")
    words = ("task=plan", "market=history", "market.path=r.csv", "strategies=[equal_weight]")
    assert "failed" not in cli(*words, track=True).err
    run = tracking.connect(Launch())._client.get_run(tracked()["id"].item())
    assert sum("/weight/" in name for name in run.data.metrics) == 4


@pytest.mark.services
@pytest.mark.parametrize("blow", [signal.SIGKILL, signal.SIGINT])
def test_a_killed_sweep_resumes_to_the_same_numbers(cli, spawn, blow):
    words = (*SWEEP, "strategies.mine.share=0.1,0.2,0.3")
    Path("hold").touch()
    process = spawn("stagewise", *words)
    while not Path("holding").exists():
        assert process.poll() is None, process.stdout.read()
        time.sleep(0.1)
    process.send_signal(blow)
    assert process.wait() != 0
    Path("hold").unlink()
    done = cli(*words, "resume=true", track=True)
    assert done.status == 0 and "(2 reused)" in done.out
    assert tracked()["status"].tolist() == ["FINISHED"] * 4
    cli(*words, "runs_dir=calm")
    pd.testing.assert_frame_equal(*(table(f).drop(columns="solve_time") for f in ("runs", "calm")))


@pytest.mark.services
def test_two_sweeps_at_once_one_of_them_on_two_cores(cli, spawn):
    words = ("stagewise", *SWEEP, "strategies.mine.share=0.1,0.2")
    for process in [spawn(*words), spawn(*words, "n_jobs=2")]:
        output = process.stdout.read()
        assert process.wait() == 0 and "Warning" not in output, output
    assert tracked()["status"].tolist() == ["FINISHED"] * 6
    tables = (pd.read_csv(f).drop(columns="solve_time") for f in Path("runs").glob("*/sweep.csv"))
    pd.testing.assert_frame_equal(*tables)
