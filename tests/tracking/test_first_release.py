"""The sweep folder and the database in tests/stored/format_1 open, report and resume."""

import shlex
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pandas as pd
import pytest
from mlflow.tracking._tracking_service import utils

import stagewise as sw
from stagewise.app.launch import Launch
from stagewise.app.tracked import connect
from stagewise.results.sweep import Sweep
from stagewise.tracking import ownership, store
from stagewise.tracking.entries import DESCRIPTION
from stagewise.tracking.view import latest_view
from support import ROOT
from tracking.stores import AGE, dump, living, make, sql

DATABASE = Path("runs/mlflow.db")


@pytest.fixture
def folder(cli):
    utils._artifact_repos_cache.clear()  # by run id, which these tests share
    shutil.copytree(ROOT / "tests/stored/format_1", ".", dirs_exist_ok=True)
    (sweep,) = Path("runs").iterdir()
    with closing(sqlite3.connect(DATABASE)) as database:
        database.executescript(Path("mlflow.sql").read_text())
    return sweep


def age_the_database():
    """Put its rows into an earlier schema, which is how a later MLflow will find it."""
    DATABASE.rename("stored.db")
    with closing(sqlite3.connect(make(DATABASE, AGE))) as database, database:
        database.execute("ATTACH 'stored.db' AS stored")
        for table in ownership.WRITTEN:
            columns = ", ".join(row[1] for row in database.execute(f"PRAGMA table_info({table})"))
            database.execute(f"INSERT INTO {table} SELECT {columns} FROM stored.{table}")


def test_it_opens_and_is_known_as_ours(folder):
    assert [job.status for job in Sweep.open(folder).jobs()] == ["finished"] * 2
    assert sw.load(folder / "0").wealth.shape == (13, 2)
    assert ownership.doubt(DATABASE) is None


def test_a_users_store_that_the_first_release_wrote_to_is_not_ours(folder):
    sql(DATABASE, "UPDATE experiments SET creation_time = creation_time - 6e4 WHERE name='Default'")
    assert not ownership.made(DATABASE)


@pytest.mark.slow
@pytest.mark.parametrize("aged", [False, True])
def test_it_reports_and_resumes(cli, folder, aged):
    if aged:
        age_the_database()
    elif store._state(f"sqlite:///{DATABASE}") == "newer":
        pytest.skip("the first release needed a later MLflow than this")
    before, names, stored = dump(DATABASE), living(), pd.read_csv(folder / "sweep.csv")
    tracker = connect(Launch())
    assert "metrics.`mean_variance/mean`" in latest_view(tracker)["selectedColumns"]
    backups = [dump(file) for file in Path("runs").glob("mlflow.db.*")]
    assert backups == [before] or (not aged and not backups)

    done = cli("report", folder, track=True)
    (verdict,) = Sweep.open(folder).record["verdicts"]
    assert done.status == 0 and living() == names and (folder / "report.html").exists()
    assert verdict["leader"] == "mean_variance(risk_aversion=1)"
    assert verdict["value"] == pytest.approx(stored["mean"].max())
    for run in tracker._client.search_runs([tracker.experiment]):
        assert run.info.artifact_uri.startswith(Path("runs").absolute().as_uri())
        assert "report.html" in [x.path for x in tracker._client.list_artifacts(run.info.run_id)]

    done = cli(*shlex.split(Sweep.open(folder).record["command"])[1:], "resume=true", track=True)
    assert done.status == 0 and list(Path("runs").glob("2*")) == [folder]
    assert living() == ["#0 risk_aversion=1", "#1 risk_aversion=20", folder.name]
    resumed = pd.read_csv(folder / "sweep.csv")
    assert resumed["mean"].tolist() == pytest.approx(stored["mean"].tolist(), abs=1e-5)
    (parent,) = tracker._client.search_runs([tracker.experiment], f"run_name = '{folder.name}'")
    assert verdict["leader"] in parent.data.tags[DESCRIPTION]
