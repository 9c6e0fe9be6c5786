"""Where a command tracks its runs, and what it says if that fails."""

import os
import re
import shlex
from collections.abc import Callable
from functools import cache
from pathlib import Path

from stagewise.app import terminal
from stagewise.app.launch import Launch
from stagewise.tracking.tracker import Tracker


def remote_uri(launch: Launch) -> str | None:
    return launch.tracking.uri or os.environ.get("MLFLOW_TRACKING_URI") or None


def ui_command(launch: Launch) -> str:
    if (uri := remote_uri(launch)) and uri.startswith("http"):
        return re.sub(r"//[^/@]*@", "//", uri)
    words = [f"runs_dir={launch.runs_dir}"] * (launch.runs_dir != "runs")
    words += [f"tracking.uri={launch.tracking.uri}"] * bool(launch.tracking.uri)
    return shlex.join(["stagewise", "ui", *words])


def track(launch: Launch, action: Callable[[Tracker], object], quiet: bool = False) -> bool:
    """Whether it worked. A failure costs nothing: the folders are the record."""
    if not launch.tracking.enabled:
        return False
    try:
        tracker = connect(launch)
        with tracker.lock:
            action(tracker)
    except Exception as error:
        if not quiet:  # a sweep tries its jobs again at its end, and warns then
            terminal.aside(
                f"Warning: tracking in MLflow failed ({type(error).__name__}: {str(error)[:300]}). "
                "The files are whole; `stagewise report FOLDER` tries again."
            )
        return False
    return True


def connect(launch: Launch) -> Tracker:
    return _tracker(Path(launch.runs_dir).resolve(), remote_uri(launch), launch.tracking.experiment)


@cache
def _tracker(root: Path, uri: str | None, experiment: str) -> Tracker:
    return Tracker(root, uri, experiment)
