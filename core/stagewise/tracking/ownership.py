"""Whether a SQLite store is Stagewise's alone: made by it, and holding nobody else's work."""

import sqlite3
from contextlib import closing
from pathlib import Path

SLOT = "stagewise.slot"
"""The tag that all our runs have: the place that one fills (a run folder, a sweep, or a job)."""
EXPERIMENT_TAGS = {"mlflow.experimentKind": "custom_model_development", "stagewise.maker": "true"}
WRITTEN = {
    *("experiments", "experiment_tags", "runs", "tags", "params", "metrics", "latest_metrics"),
    *("datasets", "inputs", "input_tags"),
}
"""The tables that we write to."""
_SEEDED = ("alembic_version", "workspaces")  # MLflow gives each one row
_MARK = int.from_bytes(b"Stgw")
_OURS = "artifact_location LIKE 'file:%/mlartifacts'"

# The first release left no mark. But it made its experiment within seconds of the database's
# `Default`, and without the tag that later releases set, in whoever's database they find.
_MADE_UNMARKED = f"""
    SELECT 1 FROM experiments WHERE experiment_id = 1 AND {_OURS}
    AND creation_time - (SELECT creation_time FROM experiments WHERE experiment_id = 0) < 10000
    AND experiment_id NOT IN
        (SELECT experiment_id FROM experiment_tags WHERE key = 'stagewise.maker')
"""
_OTHERS = {
    "experiments": f"SELECT 1 FROM experiments WHERE experiment_id != 0 AND NOT {_OURS}",
    "runs": "SELECT 1 FROM runs WHERE run_uuid NOT IN "
    f"(SELECT run_uuid FROM tags WHERE key = '{SLOT}')",
}


def claim(path: Path) -> None:
    """Mark the file's header, which is no part of the schema."""
    with closing(sqlite3.connect(path)) as database:
        database.execute(f"PRAGMA application_id = {_MARK}")


def made(path: Path) -> bool:
    with closing(sqlite3.connect(path, timeout=30)) as database:
        if database.execute("PRAGMA application_id").fetchone() == (_MARK,):
            return True
        try:
            return bool(database.execute(_MADE_UNMARKED).fetchone())
        except sqlite3.OperationalError:  # a schema from before any that we made
            return False


def doubt(path: Path) -> str | None:
    """Why the store may be somebody else's too, if it may."""
    if not made(path):
        return "nothing shows that Stagewise made it"
    with closing(sqlite3.connect(path, timeout=30)) as database:
        others = [name for name, query in _OTHERS.items() if database.execute(query).fetchone()]
        others += [
            table
            for table, rows in census(database).items()
            if table not in WRITTEN and rows > (table in _SEEDED)
        ]
    return f"it holds {', '.join(others)} that are not Stagewise's" if others else None


def census(database: sqlite3.Connection) -> dict[str, int]:
    """The number of rows in each table."""
    query = "SELECT name FROM sqlite_master WHERE type = 'table' AND name NOT LIKE 'sqlite%'"
    return {
        table: database.execute(f'SELECT count(*) FROM "{table}"').fetchone()[0]
        for (table,) in database.execute(query).fetchall()
    }
