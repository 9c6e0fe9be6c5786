import os
import signal
import subprocess
import sys
from types import SimpleNamespace

import pytest
from hypothesis import settings

os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"
os.environ.pop("MLFLOW_TRACKING_URI", None)
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--combinations", type=int, default=66, help="how many to try")


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs the command in this process, in an empty folder. Tracking is off unless asked for."""
    from stagewise.app.cli import main

    monkeypatch.chdir(tmp_path)

    def run(*words, track=False):
        status = main([*map(str, words), *([] if track else ["tracking.enabled=false"])])
        out, err = capsys.readouterr()
        return SimpleNamespace(status=status, out=out, err=err)

    return run


@pytest.fixture
def spawn(tmp_path):
    """Starts `python -m MODULE ...` in the test's folder, and ends it and its children after."""
    import psutil

    started = []

    def start(*words):
        process = psutil.Popen(
            [sys.executable, "-m", *map(str, words)],
            cwd=tmp_path,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            # A shell's background job ignores interrupts, and would pass that on.
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
        started.append(process)
        return process

    yield start
    for process in started:
        if process.poll() is None:
            for member in [*process.children(recursive=True), process]:
                member.kill()
        process.stdout.close()
