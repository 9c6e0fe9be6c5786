"""Where a command tracks its runs, and what it says if that fails."""

import os
import re
import shlex
from collections.abc import Callable
from pathlib import Path

from stagewise.app import terminal
from stagewise.app.hydra_main import literal
from stagewise.app.launch import Launch
from stagewise.model.errors import InputError
from stagewise.tracking.store import is_server
from stagewise.tracking.tracker import Tracker
from stagewise.tracking.view import renew_view


def remote_uri(launch: Launch) -> str | None:
    return launch.tracking.uri or os.environ.get("MLFLOW_TRACKING_URI") or None


def ui_command(launch: Launch) -> str:
    if (uri := remote_uri(launch)) and is_server(uri):
        return re.sub(r"//[^/@]*@", "//", uri)
    usual, tracking = Launch(), launch.tracking
    settings = [
        ("runs_dir", launch.runs_dir, usual.runs_dir),
        ("tracking.uri", tracking.uri or None, None),
        ("tracking.experiment", tracking.experiment, usual.tracking.experiment),
    ]
    words = [_override(key, str(value)) for key, value, default in settings if value != default]
    return " ".join(["stagewise", "ui", *words])


def _override(key: str, value: str) -> str:
    """As it is typed into a shell. Hydra, too, needs quotes around some characters."""
    if re.fullmatch(r"[A-Za-z./][\w./:@+-]*", value, re.ASCII):
        return f"{key}={value}"
    word = f"{key}={literal(value)}"
    return shlex.quote(word) if set(word) & set('"$`\\!') else f'"{word}"'


def track(launch: Launch, action: Callable[[Tracker], object], quiet: bool = False) -> bool:
    """Whether it worked. A failure costs nothing: the folders are the record.

    A sweep's jobs are `quiet`, since it tries them again at its end, and speaks then.
    """
    if not launch.tracking.enabled:
        return False
    try:
        tracker = connect(launch)
        with tracker.lock:
            try:
                action(tracker)
                if not quiet:
                    renew_view(tracker)
            finally:
                tracker.release()
    except Exception as error:
        if not quiet:
            terminal.aside(
                f"Warning: tracking in MLflow failed. {reason(error)} "
                "The files are whole; `stagewise report FOLDER` tries again."
            )
        return False
    for note in [] if quiet else tracker.notes:
        terminal.aside(f"Note: {note}")
    return True


def reason(error: Exception) -> str:
    """Our own messages end in a remedy, and are never cut."""
    if isinstance(error, InputError):
        return str(error)
    return f"{type(error).__name__}: {str(error)[:300].rstrip('.')}."


def connect(launch: Launch) -> Tracker:
    """Afresh each time: the store may have been upgraded, or its experiment deleted."""
    root = Path(launch.runs_dir).resolve()
    return Tracker(root, remote_uri(launch), launch.tracking.experiment, terminal.aside)
