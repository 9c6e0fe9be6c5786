"""What a user waits for, and is told meanwhile."""

import subprocess
import sys
from itertools import count
from pathlib import Path

import pytest

import stagewise as sw
from stagewise.app import terminal
from stagewise.results import report

SMALL = ("strategies=[cash,equal_weight]", "paths=10", "hydra.run.dir=out")


def test_the_verdict_is_printed_before_the_report_is_made(cli, capsys, monkeypatch):
    printed = []
    monkeypatch.setattr(report, "write_report", lambda *_: printed.append(capsys.readouterr().out))
    assert cli(*SMALL).out.startswith("Files: out") and " leads on " in printed[0]


def test_a_run_is_saved_although_its_output_was_closed(cli, monkeypatch):
    def closed(run):
        raise OSError(5, "Input/output error")

    monkeypatch.setattr(terminal, "show", closed)
    monkeypatch.setattr(report, "write_report", lambda *_: None)
    assert cli(*SMALL).status == 1 and len(sw.load(Path("out")).metrics) == 2


def test_a_log_is_told_the_time_left(capsys, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(terminal.time, "monotonic", count(step=20).__next__)
        with terminal.progress_bar() as progress:
            for done in (1, 2, 3):
                progress(done, 100)
    assert capsys.readouterr().err == "2% of 100 decisions, about 33 min left\n"


@pytest.mark.slow
@pytest.mark.parametrize("word", ["--help", "plugins", "pahts=3"])
def test_a_command_that_solves_nothing_loads_no_solver(word):
    code = "import sys; from stagewise.app.cli import main; main(sys.argv[1:]); print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", code, word], capture_output=True, text=True)
    loaded = set(done.stdout.splitlines()[-1].split())
    assert "stagewise_plugins.strategies.dynamic" in loaded
    assert not loaded & {"cvxpy.atoms", "scipy.stats", "scipy.optimize", "matplotlib", "mlflow"}


@pytest.mark.slow
def test_forgetting_a_plugin_file_loads_nothing(tmp_path):
    (tmp_path / "mine.py").write_text(
        "import stagewise as sw\n@sw.hookimpl\ndef stagewise_strategies():\n"
        "    return {'mine': lambda now: None}\n"
    )
    code = "import sys; from stagewise.app.cli import main; print(main(sys.argv[1:]), *sys.modules)"
    command = [sys.executable, "-c", code, "--plugin", "mine.py", "plugins", "mine"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    status, *loaded = done.stdout.splitlines()[-1].split()
    assert status == "0" and "cvxpy.atoms" not in loaded


@pytest.mark.slow
def test_a_file_that_a_plugin_left_open_is_written(tmp_path, spawn):
    (tmp_path / "mine.py").write_text(
        "import stagewise as sw\nclass Log:\n    file = open('log', 'w')\nLog.file.write('kept')\n"
        "@sw.hookimpl\ndef stagewise_strategies():\n    return {'mine': lambda now: Log}\n"
    )
    assert spawn("stagewise", "--plugin", "mine.py", "plugins", "mine").wait() == 0
    assert (tmp_path / "log").read_text() == "kept"
