"""Open a tracking database without letting MLflow change its schema, as it would on connecting.

This is the only file that reads MLflow's database internals.
"""

import os
import shlex
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from datetime import datetime
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any
from urllib.parse import quote, urlparse
from urllib.request import url2pathname

from stagewise.model.errors import InputError, require
from stagewise.tracking import ownership

DATABASE, ARTIFACTS = "mlflow.db", "mlartifacts"
_SQL = ("sqlite", "postgresql", "mysql", "mssql")
_DRAFT = ".mlflow.draft"


def is_server(uri: str | None) -> bool:
    return uri is not None and uri.startswith(("http", "databricks"))


def sqlite_uri(path: Path) -> str:
    """SQLAlchemy ends a path at `?`, and from 2.1 on decodes `%20` in it."""
    from sqlalchemy.engine import URL

    if not set("%?") & set(str(path)):
        return f"sqlite:///{path}"
    # SQLite decodes this form itself. With a slash left in, MLflow would make folders of it.
    file = f"file:{quote(path.as_posix(), safe='')}"
    return URL.create("sqlite", database=file, query={"uri": "true"}).render_as_string()


def prepare(root: Path, uri: str | None, say: Callable[[str], None]) -> str:
    """The address of a store that MLflow can open as it is. The caller holds the lock of `root`.

    A store that the user named is theirs, even if it is the one in `root`.
    """
    if uri is None:
        uri = _prepare_own((root / DATABASE).resolve(), say)
    elif uri.startswith(_SQL):
        _require_current(uri)
    # The client opens this second database by itself.
    workspaces = os.environ.get("MLFLOW_WORKSPACE_STORE_URI", "")
    enabled = os.environ.get("MLFLOW_ENABLE_WORKSPACES", "").lower() in ("true", "1")
    if enabled and workspaces.startswith(_SQL) and not is_server(uri):
        _require_current(workspaces)
    return uri


def release(uri: str) -> None:
    """Close the connections that MLflow keeps for a process's life. A client reopens them."""
    if uri.startswith(_SQL):
        from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

        if engine := SqlAlchemyStore._engine_map.get(uri):
            engine.dispose()


def _prepare_own(path: Path, say: Callable[[str], None]) -> str:
    from mlflow.store.db import utils

    uri = sqlite_uri(path)
    if not path.exists():
        with _draft(path) as draft:
            with _engine(sqlite_uri(draft)) as engine:
                utils._initialize_tables(engine)
            ownership.claim(draft)
            draft.replace(path)
    elif (state := _state(uri)) not in ("current", "empty"):
        doubt = ownership.doubt(path) if state == "older" else None
        if state != "older" or doubt:
            raise InputError(_refusal(str(path), uri, state, doubt))
        backup = _upgrade(path)
        say(
            f"Upgraded {path} to MLflow {version('mlflow')}. "
            f"An earlier MLflow can open only its backup, {backup.name}."
        )
    return uri


def _require_current(uri: str) -> None:
    from mlflow.store.db import utils
    from sqlalchemy.engine import make_url

    utils._make_parent_dirs_if_sqlite(uri)
    if (state := _state(uri)) not in ("current", "empty"):
        url = make_url(uri)
        shown = uri if url.password is None else url.render_as_string(hide_password=True)
        raise InputError(_refusal(shown, shown, state))


def _refusal(name: str, uri: str, state: str, doubt: str | None = None) -> str:
    elsewhere = "Track elsewhere, as with tracking.uri=sqlite:///stagewise.db"
    if state == "alien":
        return f"{name} is not a whole MLflow database, and is left as it is. {elsewhere}."
    last = "or install that MLflow here"
    if state == "older":
        last = (
            f"or back it up and run `mlflow db upgrade {shlex.quote(uri)}`, after which an older "
            "MLflow cannot open it"
        )
    return (
        f"{name} is {state} than MLflow {version('mlflow')}, and is left as it is"
        f"{f': {doubt}' if doubt else ''}. {elsewhere}; or run `mlflow server` on it with the "
        f"MLflow that wrote it, and set tracking.uri to that address; {last}."
    )


def _state(uri: str) -> str:
    """`empty`, `current`, `older`, `newer`, or `alien` for anything else."""
    from mlflow.store.db import utils
    from sqlalchemy import exc, inspect

    with _engine(uri) as engine:
        try:
            tables = set(inspect(engine).get_table_names())
        except exc.DatabaseError as error:
            if getattr(error.orig, "sqlite_errorname", "") in ("SQLITE_NOTADB", "SQLITE_CORRUPT"):
                return "alien"
            raise
        if not tables >= {"alembic_version", "experiments", "runs"}:
            return "alien" if tables else "empty"
        revision, (latest, *earlier) = utils._get_schema_version(engine), _revisions()
        if revision == latest:
            return "current" if utils._all_tables_exist(engine) else "alien"
        return "older" if revision in earlier else "newer" if revision else "alien"


@cache
def _revisions() -> list[str]:
    """Of the schemas that the installed MLflow knows, the latest first."""
    from alembic.script import ScriptDirectory
    from mlflow.store.db import utils

    scripts = ScriptDirectory.from_config(utils._get_alembic_config(""))
    return [script.revision for script in scripts.walk_revisions()]


@contextmanager
def _engine(uri: str) -> Iterator[Any]:
    """One that is closed after use. A client's stay open, and Windows renames no open file."""
    from mlflow.store.db import utils

    engine = utils.create_sqlalchemy_engine(uri)
    try:
        yield engine
    finally:
        engine.dispose()


@contextmanager
def _draft(path: Path) -> Iterator[Path]:
    """Migrations are not atomic, so they run under another name: a kill leaves no half schema."""

    def clear() -> None:
        for file in path.parent.glob(f"{_DRAFT}*"):
            file.unlink()

    clear()
    try:
        yield path.with_name(_DRAFT)
    finally:
        clear()


def _upgrade(path: Path) -> Path:
    """Back up, migrate a copy, and write that back in one transaction. Gives the backup."""
    from mlflow.store.db import utils

    backup = path.with_name(f"{path.name}.backup-{datetime.now():%Y%m%d-%H%M%S}")
    try:
        with closing(sqlite3.connect(path, timeout=30)) as live, _draft(path) as draft:
            seen, rows = live.execute("PRAGMA data_version").fetchone(), ownership.census(live)
            spare = draft.with_suffix(".draft-backup")
            for file in (spare, draft):
                file.touch(path.stat().st_mode & 0o777)
                with closing(sqlite3.connect(file)) as copy:
                    live.backup(copy)
                _verify(file, rows)
            with _engine(sqlite_uri(draft)) as engine:
                utils._upgrade_db(engine)
            _verify(draft, {table: rows[table] for table in ownership.WRITTEN & set(rows)})
            ownership.claim(draft)
            # Not a rename, which would leave a running UI with the old file.
            with closing(sqlite3.connect(draft)) as upgraded:
                unchanged = live.execute("PRAGMA data_version").fetchone() == seen
                require(unchanged, "another program wrote to it meanwhile")
                spare.rename(backup)
                upgraded.backup(live)
    except Exception as error:
        raise InputError(
            f"{path} could not be upgraded ({str(error)[:200]}), and is left as it is. Try again, "
            "or move it aside and let `stagewise report RUNS_DIR` make a new one."
        ) from None
    return backup


def _verify(file: Path, rows: dict[str, int]) -> None:
    with closing(sqlite3.connect(file)) as copy:
        sound = copy.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
        require(sound and rows.items() <= ownership.census(copy).items(), "a copy was not whole")


def relocate(path: Path, old: str, new: str) -> None:
    """MLflow stores where artifacts are as absolute paths, and has no call to change them.

    Those of a store that we did not make are left: they did not move with our folder. Nor did
    those that are still at the old place alone, as when two folders link to one database.
    """
    if not (old.startswith("file:") and old.endswith(f"/{ARTIFACTS}") and ownership.made(path)):
        return
    with closing(sqlite3.connect(path, timeout=30)) as connection, connection:
        connection.create_function("is_there", 1, _is_there)
        moved = {"old": old, "new": new}
        connection.execute(
            "UPDATE runs SET artifact_uri = :new || substr(artifact_uri, length(:old) + 1) "
            "WHERE substr(artifact_uri, 1, length(:old)) = :old AND (NOT is_there(artifact_uri) "
            "OR is_there(:new || substr(artifact_uri, length(:old) + 1))) AND experiment_id IN "
            "(SELECT experiment_id FROM experiments WHERE artifact_location = :old)",
            moved,
        )
        connection.execute(
            "UPDATE experiments SET artifact_location = :new WHERE artifact_location = :old", moved
        )


def _is_there(uri: str) -> bool:
    return Path(url2pathname(urlparse(uri).path)).exists()
