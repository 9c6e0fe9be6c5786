"""`stagewise ui` and `stagewise report`: views of the run folders."""

import os
import signal
import socket
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from stagewise.app import terminal
from stagewise.app.launch import Launch
from stagewise.app.tracked import connect, reason, remote_uri, track, ui_command
from stagewise.model.errors import InputError, require
from stagewise.results.run import RECORD, STAGING, load
from stagewise.results.sweep import MANIFEST, Sweep, replace_files
from stagewise.tracking.server import serve
from stagewise.tracking.store import ARTIFACTS, DATABASE, is_server
from stagewise.tracking.tracker import Tracker
from stagewise.tracking.view import save_view

_HOST, _PORTS = "127.0.0.1", range(5000, 5050)


def ui(launch: Launch, port: int | None) -> int:
    """Serve the MLflow UI until Ctrl-C."""
    uri = remote_uri(launch)
    if is_server(uri):
        terminal.say(f"Runs are tracked on a server, which has its own UI: {ui_command(launch)}")
        return 0
    require(
        uri or (Path(launch.runs_dir) / DATABASE).exists(),
        f"runs_dir: there is no {DATABASE} in {launch.runs_dir}. Run an experiment first, give "
        f"runs_dir=FOLDER, or rebuild it with `stagewise report {launch.runs_dir}`.",
    )
    with _listener(port) as listener, suppress(KeyboardInterrupt):
        try:
            tracker = connect(launch)
            link = f"http://{_HOST}:{listener.getsockname()[1]}{save_view(tracker)}"
        except Exception as error:
            raise InputError(f"MLflow's store cannot be shown: {reason(error)}") from None
        if not tracker.has_experiment:
            terminal.aside(
                f"Note: the experiment '{launch.tracking.experiment}' is deleted or was never "
                "made, so the link lists the others. tracking.experiment=NAME chooses one."
            )
        terminal.aside("Starting MLflow...")
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        serve(tracker, listener, lambda: terminal.say(f"Open {link}\nCtrl-C stops it."))
    return 0


def _listener(asked: int | None) -> socket.socket:
    for port in _PORTS if asked is None else [asked]:
        with suppress(OSError, OverflowError):
            return socket.create_server((_HOST, port))
    raise InputError(f"--port: {asked or _PORTS[0]} is in use or not allowed. Give another.")


def report(folder: Path, launch: Launch, runs_dir_given: bool) -> int:
    """Rebuild reports and tracking for a run, a sweep, or all of them under a folder."""
    from stagewise.results.report import write_report

    found = list(_finished(folder))
    require(found, f"{folder} holds no run or sweep: there is no {RECORD} or {MANIFEST} in it.")
    if not runs_dir_given:
        launch = replace(
            launch, runs_dir=os.path.relpath(_root(folder.resolve(), Path(launch.runs_dir)))
        )
    status = 0
    for place in found:
        try:
            sweep = Sweep.open(place) if (place / MANIFEST).exists() else None
            done = [j.folder for j in sweep.jobs() if j.status == "finished"] if sweep else [place]
            for run in done:
                with tempfile.TemporaryDirectory(prefix=STAGING, dir=run) as stage:
                    write_report(load(run), Path(stage))
                    replace_files(Path(stage), run)
            if sweep:
                sweep.summarise()
        except InputError as error:
            require(len(found) > 1, str(error))
            terminal.aside(f"Warning: {error}")
            status = 1
            continue
        terminal.say(f"Rebuilt {place / 'report.html'}")
        if launch.tracking.enabled and not track(launch, partial(_log, place, sweep)):
            status = 1
    if launch.tracking.enabled and not status:
        terminal.say(f"MLflow: {ui_command(launch)}")
    return status


def _log(place: Path, sweep: Sweep | None, tracker: Tracker) -> None:
    if sweep is not None:
        tracker.log_sweep(sweep)
    elif (place.resolve().parent / MANIFEST).exists() and place.resolve().name.isdigit():
        tracker.log_sweep(Sweep.open(place.resolve().parent))
    else:
        tracker.log_run(place)


def _is_result(folder: Path) -> bool:
    return (folder / RECORD).exists() or (folder / MANIFEST).exists()


def _finished(folder: Path) -> Iterator[Path]:
    if _is_result(folder):
        yield folder
    elif folder.is_dir() and folder.name not in (ARTIFACTS, "earlier"):
        for child in sorted(folder.iterdir()):
            if child.is_dir() and not child.is_symlink() and not child.name.startswith("."):
                yield from _finished(child)


def _root(folder: Path, default: Path) -> Path:
    """The runs folder that `folder` belongs to."""
    for place in (folder, *folder.parents[:2]):
        if (place / DATABASE).exists() or (place / ".mlflow.lock").exists():
            return place
    while _is_result(folder):
        folder = folder.parent
    return default if folder == Path.cwd() else folder
