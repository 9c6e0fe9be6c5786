"""The command as a user runs it: start-up, sweeps on two cores, tracking, and large files."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import stagewise as sw
from harness import Row, agree, isolated, show, speedup, timed

JOBS = 50
# A plugin file, since each job's process loads that.
NO_REPORTS = """
import stagewise as sw
from stagewise.results import report

report.write_report = lambda *arguments: None

@sw.hookimpl
def stagewise_strategies():
    return {"unused": lambda now: None}
"""
# As a user has it: with bytecode kept between commands.
ENVIRONMENT = {key: x for key, x in os.environ.items() if key != "PYTHONDONTWRITEBYTECODE"}


def python(folder: str, *words: str, repeats: int = 1, status: int = 0) -> float:
    def run() -> Any:
        return subprocess.run(
            [sys.executable, *words], cwd=folder, env=ENVIRONMENT, capture_output=True
        )

    seconds, done = timed(run, repeats)
    if done.returncode != status:
        raise SystemExit(done.stderr.decode())
    return seconds


def command(folder: str, *words: str, **keys: int) -> float:
    return python(folder, "-m", "stagewise", *words, **keys)


def to_verdict(folder: str) -> float:
    started, arguments = time.perf_counter(), [sys.executable, "-m", "stagewise"]
    pipes: dict[str, Any] = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(arguments, cwd=folder, env=ENVIRONMENT, text=True, **pipes) as process:
        times = [time.perf_counter() for line in process.stdout or () if " leads on " in line]
    return times[0] - started


def start_up() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        unit = python(folder, "-c", "import cvxpy, pandas", repeats=5)
        command(folder, "tracking.enabled=false")
        cases = [
            ("`stagewise`, in a new folder", command(folder), None),
            ("`stagewise`", command(folder, repeats=3), 4),
            ("Until its verdict", min(to_verdict(folder) for _ in range(3)), None),
            ("`--help`", command(folder, "--help", repeats=5), 1),
            ("`plugins`", command(folder, "plugins", repeats=5), 1),
            ("A mistyped key", command(folder, "pahts=10", repeats=5, status=2), 1),
            ("A mistyped field", command(folder, "cost.rat=0", repeats=5, status=2), 1),
        ]
    for case, seconds, most in cases:
        text = f"{seconds / unit:.2g}× the import ({seconds:.2g} s against {unit:.2g} s)"
        yield Row(case, text, f"{most}×", seconds <= most * unit) if most else Row(case, text)


def two_cores() -> Row:
    words = ["-m", "experiment=robust_factor_1", "strategies=[MPR2]", "strategies.MPR2.norm=l2"]
    words += ["paths=1000", "seed=range(8)"]
    with tempfile.TemporaryDirectory() as folder:
        one, two = (
            command(folder, *words, f"n_jobs={n}", f"hydra.sweep.dir={n}", f"runs_dir=r{n}")
            for n in (1, 2)
        )
        alone, together = (pd.read_csv(f"{folder}/{n}/sweep.csv")["mean"] for n in (1, 2))
    agree("two cores", (alone - together).abs().max(), 0)
    return speedup("A solver-bound sweep on two cores", two, one, 1.7, "8 jobs")


def overhead() -> Row:
    """The same sweep with tracking and reports, and with neither."""
    words = ["-m", f"seed=range({JOBS})", "paths=200"]
    with tempfile.TemporaryDirectory() as folder:
        whole = command(folder, *words)
        Path(folder, "bare.py").write_text(NO_REPORTS)
        bare = command(folder, "--plugin", "bare.py", *words, "tracking.enabled=false")
    each = (whole - bare) / JOBS
    text = f"{each:.2f} s a job ({whole:.0f} s against {bare:.0f} s)"
    return Row(f"Tracking and reports in a {JOBS}-job sweep", text, "1 s", each <= 1)


def read(path: str) -> int:
    return len(sw.HistoryFile(path=path).read().returns)


def large_files() -> Row:
    measured = []
    with tempfile.TemporaryDirectory() as folder:
        for rows in (1000, 10000):
            moves = np.random.default_rng(0).normal(0, 0.01, (rows, 5000))
            prices = pd.DataFrame(
                100 * np.exp(moves.cumsum(axis=0)), pd.bdate_range("1980", periods=rows)
            )
            path = Path(folder, "prices.csv")
            prices.add_prefix("S").rename_axis("date").to_csv(path, float_format="%.4f")
            measured.append(isolated(read, str(path)))
    (few, small, _), (many, large, _) = measured
    text = f"{many:.0f} s and {large:.1f} GB: "
    text += f"{many / few:.2g}× and {large / small:.2g}× those of 1,000 rows"
    return Row(
        "Reading 5,000 assets by 10,000 rows",
        text,
        "about 10×",
        many < 13 * few and large < 13 * small,
    )


def rows() -> Iterator[Row]:
    yield from start_up()
    yield two_cores()
    yield overhead()
    yield large_files()


if __name__ == "__main__":
    show(rows())
