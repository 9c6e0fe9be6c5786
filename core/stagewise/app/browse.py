"""`stagewise ui` and `stagewise report`: views of the run folders."""

import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from urllib.parse import urlencode

from stagewise.app import terminal
from stagewise.app.launch import Launch
from stagewise.app.tracked import connect, remote_uri, track, ui_command
from stagewise.model.errors import InputError, require
from stagewise.results.run import RECORD, STAGING, load
from stagewise.results.sweep import MANIFEST, Sweep, replace_files
from stagewise.tracking.tracker import Tracker

_HOST, _PORTS = "127.0.0.1", range(5000, 5050)


def ui(launch: Launch, port: int | None) -> int:
    """Serve the MLflow UI until Ctrl-C."""
    uri = remote_uri(launch)
    if uri is not None and uri.startswith("http"):
        terminal.say(f"Runs are tracked on a server, which has its own UI: {ui_command(launch)}")
        return 0
    require(
        uri or (Path(launch.runs_dir) / "mlflow.db").exists(),
        f"runs_dir: there is no mlflow.db in {launch.runs_dir}. Run an experiment first, give "
        f"runs_dir=FOLDER, or rebuild it with `stagewise report {launch.runs_dir}`.",
    )
    port = _free_port(port)
    tracker = connect(launch)
    command = [sys.executable, "-m", "mlflow", "server", "--backend-store-uri", tracker.uri]
    command += ["--host", _HOST, "--port", str(port), "--workers", "1", "--no-serve-artifacts"]
    environment = {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false", **os.environ}
    terminal.aside("Starting MLflow...")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with tempfile.TemporaryFile("w+") as log:
        server = subprocess.Popen(command, env=environment, stdout=log, stderr=log)
        try:
            while server.poll() is None and not _listening(port):
                time.sleep(0.2)
            if server.poll() is None:
                terminal.say(f"Open {_link(tracker, port)}\nCtrl-C stops it.")
            server.wait()
        except KeyboardInterrupt:
            return 0
        finally:
            _stop(server.pid)
        log.seek(0)
        terminal.aside(f"MLflow stopped:\n{log.read()[-2000:]}")
    return 1


def _stop(pid: int) -> None:
    """MLflow's command starts the real server as a child, which would outlive it."""
    import psutil

    with suppress(psutil.NoSuchProcess):
        family = [*psutil.Process(pid).children(recursive=True), psutil.Process(pid)]
        for process in family:
            with suppress(psutil.NoSuchProcess):
                process.terminate()
        psutil.wait_procs(family, timeout=10)


def _link(tracker: Tracker, port: int) -> str:
    view = {"workflowType": "machine_learning", "viewStateShareKey": tracker.save_view()}
    return f"http://{_HOST}:{port}/#/experiments/{tracker.experiment}/runs?{urlencode(view)}"


def _listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((_HOST, port)) == 0


def _free_port(asked: int | None) -> int:
    for port in _PORTS if asked is None else [asked]:
        with suppress(OSError, OverflowError), socket.create_server((_HOST, port)):
            return port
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
    elif folder.is_dir() and folder.name not in ("mlartifacts", "earlier"):
        for child in sorted(folder.iterdir()):
            if child.is_dir() and not child.is_symlink() and not child.name.startswith("."):
                yield from _finished(child)


def _root(folder: Path, default: Path) -> Path:
    """The runs folder that `folder` belongs to."""
    for place in (folder, *folder.parents[:2]):
        if (place / "mlflow.db").exists() or (place / ".mlflow.lock").exists():
            return place
    while _is_result(folder):
        folder = folder.parent
    return default if folder == Path.cwd() else folder
