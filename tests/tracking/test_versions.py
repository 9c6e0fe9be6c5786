"""The oldest and the newest MLflow that are supported, each against the other's stores and server.

pip installs them beside this environment, whose other packages they share.
"""

import os
import socket
import subprocess
import sys
import time
import tomllib
from pathlib import Path

import pytest

from support import ROOT, made_up_returns
from tracking.stores import TINY, dump, living, schema, sql

pytestmark = pytest.mark.long

BOTH_WAYS = pytest.mark.parametrize("ours, theirs", [("oldest", "newest"), ("newest", "oldest")])
THEIR_WORK = """
import sys, mlflow
mlflow.set_tracking_uri(sys.argv[1])
with mlflow.start_run(run_name="theirs"):
    mlflow.log_metric("loss", 1)
"""


@pytest.fixture(scope="module")
def releases(tmp_path_factory):
    """For each, the PYTHONPATH that puts it first."""
    needs = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    (supported,) = (need.removeprefix("mlflow") for need in needs if need.startswith("mlflow"))
    found = {}
    for name, version in {"oldest": "==3.14.0", "newest": supported}.items():
        folder = tmp_path_factory.mktemp(name)
        parts = [f"mlflow{part}{version}" for part in ("", "-skinny", "-tracing")]
        install = ["pip", "install", "-q", "--no-deps", "--target", folder, *parts]
        subprocess.run([sys.executable, "-m", *install], check=True)
        found[name] = os.pathsep.join(filter(None, [str(folder), os.environ.get("PYTHONPATH")]))
    return found


@pytest.fixture
def python(releases, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(release, *words, status=0, **environment):
        environment = os.environ | environment | {"PYTHONPATH": releases[release]}
        command = [sys.executable, *map(str, words)]
        done = subprocess.run(
            command, env=environment, capture_output=True, text=True, timeout=1500
        )
        assert done.returncode == status, done.stdout + done.stderr
        return done.stdout + done.stderr

    return run


@BOTH_WAYS
def test_their_store_is_unchanged_and_still_opens(python, ours, theirs):
    path = Path("mlflow.db").absolute()
    python(theirs, "-c", THEIR_WORK, uri := f"sqlite:///{path}")
    before, age = path.read_bytes(), "older" if theirs == "oldest" else "newer"
    for words, environment in (([], {"MLFLOW_TRACKING_URI": uri}), (["runs_dir=."], {})):
        for command, status in ((TINY, 0), (["ui"], 2)):
            said = python(ours, "-m", "stagewise", *command, *words, status=status, **environment)
            assert f"is {age} than MLflow" in said and path.read_bytes() == before
    python(theirs, "-c", THEIR_WORK, uri)
    assert living(path) == ["theirs"] * 2


def test_our_store_is_upgraded_and_its_backup_opens_in_the_oldest(python):
    python("oldest", "-m", "stagewise", *TINY, "hydra.run.dir=runs/a")
    before = dump(path := Path("runs/mlflow.db"))
    assert "Upgraded" in python("newest", "-m", "stagewise", *TINY, "hydra.run.dir=runs/b")
    (backup,) = Path("runs").glob("mlflow.db.*")
    assert dump(backup) == before and living() == ["a", "b"]
    assert "is newer than MLflow" in python("oldest", "-m", "stagewise", "report", "runs", status=1)
    backup.replace(path)
    python("oldest", "-m", "stagewise", "report", "runs")
    assert living() == ["a", "b"]


@BOTH_WAYS
def test_their_server(python, releases, spawn, monkeypatch, ours, theirs):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    monkeypatch.setenv("PYTHONPATH", releases[theirs])
    monkeypatch.setenv("MLFLOW_SERVER_ENABLE_JOB_EXECUTION", "false")
    store = ("--backend-store-uri", "sqlite:///server.db", "--workers", 1)
    server = spawn("mlflow", "server", "--host", "127.0.0.1", "--port", port, *store)
    while True:
        with socket.socket() as probe:
            if probe.connect_ex(("127.0.0.1", port)) == 0:
                break
        assert server.poll() is None, server.stdout.read()
        time.sleep(0.2)
    made_up_returns(30).to_csv("r.csv")
    before, uri = schema("server.db"), f"tracking.uri=http://127.0.0.1:{port}"
    words = ("market=history", "market.path=r.csv", "warmup=18", "strategies=[equal_weight]")
    for command in (("-m", *words, "cost.rate=0,0.01"), ("report", "runs")):
        assert "Warning: tracking" not in python(ours, "-m", "stagewise", *command, uri)
    assert sql("server.db", "SELECT status FROM runs") == [("FINISHED",)] * 3
    assert sql("server.db", "SELECT name FROM datasets") == [("r.csv",)]
    assert len(sql("server.db", "SELECT 1 FROM metrics WHERE key = 'equal_weight/wealth'")) == 26
    assert len(list(Path("mlartifacts").rglob("report.html"))) == 3
    assert schema("server.db") == before


def test_the_oldest_passes_the_tracking_tests_and_shows_the_view(python):
    tests = [ROOT / "tests/tracking", ROOT / "tests/app/test_services.py"]
    python("oldest", "-m", "pytest", "-q", "-m", "not long", "-k", "tracking or mlflow", *tests)
