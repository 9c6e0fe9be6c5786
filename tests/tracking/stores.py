"""MLflow databases to test against, and ways to look into them without MLflow."""

import sqlite3
import tempfile
from contextlib import closing
from functools import cache
from pathlib import Path

import psutil
import sqlalchemy
from alembic import command
from alembic.script import ScriptDirectory
from mlflow.store.db import utils

from stagewise.tracking import ownership

TINY = ("strategies=[cash]", "paths=5")
AGE = 12
"""So many migrations ago, some table was missing, which is what makes MLflow upgrade unasked."""


@cache
def _schema(age):
    with tempfile.TemporaryDirectory() as folder:
        config = utils._get_alembic_config(uri := f"sqlite:///{folder}/made.db")
        history = list(ScriptDirectory.from_config(config).walk_revisions())
        engine = sqlalchemy.create_engine(uri)
        utils.InitialBase.metadata.create_all(engine)
        engine.dispose()
        command.upgrade(config, history[age].revision)
        return Path(folder, "made.db").read_bytes()


def make(path, age=0, ours=False):
    """A store as MLflow made it `age` migrations ago."""
    path = Path(path).absolute()
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(_schema(age))
    if ours:
        ownership.claim(path)
    return path


def sql(path, query, *values):
    with closing(sqlite3.connect(path)) as database, database:
        return database.execute(query, values).fetchall()


def dump(path):
    with closing(sqlite3.connect(path)) as database:
        return list(database.iterdump())


def schema(path):
    return sql(path, "SELECT * FROM sqlite_master"), sql(path, "SELECT * FROM alembic_version")


def add_experiment(path, name, location):
    columns = "experiment_id, name, artifact_location, lifecycle_stage, creation_time"
    sql(path, f"INSERT INTO experiments ({columns}) VALUES (7, ?, ?, 'active', 0)", name, location)


def living(path="runs/mlflow.db"):
    """The names of the runs that are not deleted."""
    return sorted(x for (x,) in sql(path, "SELECT name FROM runs WHERE lifecycle_stage = 'active'"))


def open_under(folder):
    return [file.path for file in psutil.Process().open_files() if str(folder) in file.path]
