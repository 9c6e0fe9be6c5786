"""A user's own database keeps its schema, and ours is upgraded only after a backup."""

import shlex
import shutil
import sqlite3
from pathlib import Path
from urllib.parse import unquote

import pytest
from mlflow.store.db import utils

from stagewise.app import browse
from stagewise.app.hydra_main import literal
from stagewise.app.launch import Launch
from stagewise.app.tracked import connect
from stagewise.model.errors import InputError
from stagewise.tracking import store
from tracking.stores import AGE, TINY, add_experiment, dump, living, make, open_under, schema, sql

pytestmark = pytest.mark.slow


@pytest.fixture
def served(monkeypatch):
    """The stores that `ui` would serve. The server itself is tested in a browser."""
    found = []
    monkeypatch.setattr(browse, "serve", lambda tracker, *_: found.append(tracker.uri))
    monkeypatch.setattr(browse.signal, "signal", lambda *_: None)
    return found


def foreign(path, kind):
    make(path, AGE if kind == "older" else 0)
    if kind == "newer":
        sql(path, "UPDATE alembic_version SET version_num = 'from_tomorrow'")
    elif kind == "partial":
        sql(path, "DROP TABLE input_tags")
    elif kind != "older":
        path.write_text("" if kind == "other" else "not a database " * 100)
        if kind == "other":
            sql(path, "CREATE TABLE clients (name)")
    return path.read_bytes()


@pytest.mark.parametrize("route", ["key", "environment", "runs_dir"])
@pytest.mark.parametrize("kind", ["older", "newer", "partial", "other", "text"])
def test_a_store_that_does_not_fit_is_left_as_it_is(
    cli, tmp_path, monkeypatch, served, kind, route
):
    path = tmp_path / ("runs" if route == "runs_dir" else "theirs") / "mlflow.db"
    path.parent.mkdir()
    before, named = foreign(path, kind), [f"tracking.uri=sqlite:///{path}"] * (route == "key")
    if route == "environment":
        monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{path}")
    commands = [(TINY, 0), (("report", "runs"), 1), (("ui",), 2)]
    commands += [(("-m", *TINY, "seed=0,1"), 0)] * ((kind, route) == ("older", "environment"))
    for words, status in commands:
        done = cli(*words, *named, track=True)
        assert (done.status, done.err.count("is left as it is")) == (status, 1), done.err
        assert kind in done.err or "not a whole MLflow database" in done.err
        assert "MLflow: " not in done.out and path.read_bytes() == before
    assert list(Path("runs").glob("*/run.json")) and not served and not open_under(tmp_path)
    assert [file.name for file in path.parent.glob("*mlflow.d*")] == ["mlflow.db"]


def test_the_remedies_for_an_older_store_work(cli):
    from click.testing import CliRunner
    from mlflow.db import commands

    make("runs/mlflow.db", AGE)
    warning = cli(*TINY, track=True).err
    elsewhere = next(word for word in warning.split() if word.startswith("tracking.uri="))
    assert cli("report", "runs", elsewhere.rstrip(";"), track=True).status == 0
    assert len(living("stagewise.db")) == 1
    upgrade = shlex.split(warning.split("`")[3])
    assert (
        upgrade[:2] == ["mlflow", "db"] and not CliRunner().invoke(commands, upgrade[2:]).exit_code
    )
    assert cli("report", "runs", track=True).status == 0 and len(living()) == 1


def test_stores_that_are_only_nearby_are_not_opened(cli, tmp_path, monkeypatch, served):
    before = (path := make("mlflow.db", AGE)).read_bytes()  # MLflow's own default
    for name in ("TRACKING", "REGISTRY"):
        monkeypatch.setenv(f"MLFLOW_{name}_URI", f"sqlite:///{path}")
    named = f"tracking.uri=sqlite:///{make('chosen.db')}"
    assert "Warning: tracking" not in cli(*TINY, named, track=True).err
    assert cli("ui", named, track=True).status == 0
    assert len(living("chosen.db")) == 1 and path.read_bytes() == before


def test_a_store_of_workspaces_is_guarded_too(cli, monkeypatch):
    before = (path := make("workspaces.db", AGE)).read_bytes()
    make("runs/mlflow.db", ours=True)
    monkeypatch.setenv("MLFLOW_ENABLE_WORKSPACES", "true")
    monkeypatch.setenv("MLFLOW_WORKSPACE_STORE_URI", f"sqlite:///{path}")
    assert "is left as it is" in cli(*TINY, track=True).err and path.read_bytes() == before


def test_a_users_store_that_fits_gains_runs_and_nothing_else(cli):
    add_experiment(path := make("runs/mlflow.db"), "stagewise", "file:///theirs/mlartifacts")
    before = schema(path), sql(path, "SELECT * FROM experiments WHERE experiment_id = 7")
    connect(Launch())
    assert "Warning: tracking" not in cli(*TINY, "tracking.experiment=new", track=True).err
    assert (schema(path), sql(path, "SELECT * FROM experiments WHERE experiment_id = 7")) == before
    assert len(living()) == 1 and not store.ownership.made(path)


def test_a_new_store_is_made_where_it_is_asked_for(cli, tmp_path):
    done = cli(*TINY, f"tracking.uri=sqlite:///{tmp_path}/new/own.db", track=True)
    assert "Warning: tracking" not in done.err and len(living("new/own.db")) == 1


@pytest.fixture
def own(tmp_path):
    """Our own database, from an earlier MLflow."""
    path = make(tmp_path / "runs/mlflow.db", AGE, ours=True)
    add_experiment(path, "stagewise", (tmp_path / "runs/mlartifacts").as_uri())
    return path


def test_our_own_is_upgraded_once_and_after_a_backup(cli, own, tmp_path):
    own.chmod(0o600)
    before, done = dump(own), cli(*TINY, track=True)
    (backup,) = own.parent.glob("mlflow.db.*")
    assert dump(backup) == before and backup.name in done.err
    assert backup.stat().st_mode == own.stat().st_mode
    assert sql(own, "SELECT experiment_id FROM runs") == [(7,)] and not open_under(tmp_path)
    assert "Upgraded" not in cli(*TINY, track=True).err
    assert sorted(own.parent.glob("*mlflow.d*")) == [own, backup]


@pytest.mark.parametrize("doubt", ["named", "experiments", "runs", "registered_models"])
def test_our_own_is_not_upgraded_once_the_user_relies_on_it(cli, own, doubt):
    changes = {
        "experiments": "UPDATE experiments SET artifact_location = '/theirs'",
        "runs": "INSERT INTO runs (run_uuid, experiment_id) VALUES ('theirs', 7)",
        "registered_models": "INSERT INTO registered_models (name) VALUES ('theirs')",
    }
    sql(own, changes.get(doubt, "SELECT 1"))
    before = own.read_bytes()
    done = cli(*TINY, *[f"tracking.uri=sqlite:///{own}"] * (doubt == "named"), track=True)
    assert "is left as it is" in done.err and own.read_bytes() == before
    assert doubt == "named" or f"it holds {doubt}" in done.err


@pytest.mark.parametrize("fault", ["migration", "lost rows", "backup", "writer"])
def test_an_upgrade_that_goes_wrong_changes_nothing(own, monkeypatch, fault):
    upgrade, verify, expected = utils._upgrade_db, store._verify, [dump(own)]

    def migrate(engine):
        upgrade(engine)
        if fault == "migration":
            raise sqlite3.OperationalError("database or disk is full")
        if fault == "lost rows":
            sql(engine.url.database, "DELETE FROM experiments")
        if fault == "writer":
            sql(own, "UPDATE experiments SET name = 'renamed'")
            expected.append(dump(own))

    def spoil(file, rows):
        if fault == "backup" and "backup" in file.name:
            sql(file, "DELETE FROM experiments")
        verify(file, rows)

    monkeypatch.setattr(utils, "_upgrade_db", migrate)
    monkeypatch.setattr(store, "_verify", spoil)
    with pytest.raises(InputError, match="could not be upgraded"):
        store.prepare(own.parent, None, print)
    assert dump(own) == expected[-1] and list(own.parent.iterdir()) == [own]


def test_a_new_database_is_closed_when_it_is_renamed_and_after_use(cli, tmp_path, monkeypatch):
    replace, handles = Path.replace, []

    def watched(self, target):
        if Path(target).name == "mlflow.db":
            handles.append([file for file in open_under(tmp_path) if not file.endswith(".lock")])
        return replace(self, target)

    monkeypatch.setattr(Path, "replace", watched)
    Path("runs").mkdir()
    Path("runs/.mlflow.draft").write_text("what a killed command left")
    assert "Warning: tracking" not in cli(*TINY, track=True).err
    assert handles == [[]] and not open_under(tmp_path)
    assert store.ownership.doubt(Path("runs/mlflow.db")) is None


@pytest.mark.parametrize("name", ["a%20b", "why?x=1", "no#1 é", "%41 ?#"])
def test_odd_paths(cli, tmp_path, served, name):
    if name != "%41 ?#":  # which is made afresh
        make(Path(name, "mlflow.db"), AGE if name == "a%20b" else 0, ours=True)
    done = cli(*TINY, f"runs_dir={literal(name)}", track=True)
    assert "Warning: tracking" not in done.err
    assert [path.name for path in tmp_path.iterdir()] == [name]
    command = shlex.split(done.out.partition("MLflow: ")[2].splitlines()[0])
    assert cli(*command[1:], track=True).status == 0 and served

    shutil.move(name, moved := f"{name} moved")
    tracker = connect(Launch(runs_dir=moved))
    (run,) = tracker._client.search_runs([tracker.experiment])
    assert unquote(run.info.artifact_uri).startswith(f"file://{tmp_path / moved}/mlartifacts/")
    assert "report.html" in [file.path for file in tracker._client.list_artifacts(run.info.run_id)]
    assert [path.name for path in tmp_path.iterdir()] == [moved]


def test_looking_makes_no_experiment(cli, served):
    path = make("runs/mlflow.db")
    done = cli("ui", "tracking.experiment=typo", track=True)
    assert done.status == 0 and "'typo' is deleted or was never made" in done.err and served
    assert sql(path, "SELECT name FROM experiments WHERE experiment_id > 0") == []
