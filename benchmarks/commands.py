"""The command as a user runs it: start-up, sweeps on two cores, tracking, and large files."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import stagewise as sw
from harness import Row, agree, isolated, show, speedup, timed

JOBS = 50
NO_REPORTS = """
from stagewise.app.cli import main
from stagewise.results import report
report.write_report = report.write_sweep_report = lambda *arguments: None
raise SystemExit(main())
"""


def command(folder: str, *words: str, start: tuple[str, str] = ("-m", "stagewise")) -> float:
    arguments = [sys.executable, *start, *words]
    return timed(lambda: subprocess.run(arguments, cwd=folder, check=True, capture_output=True))[0]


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
        bare = command(folder, *words, "tracking.enabled=false", start=("-c", NO_REPORTS))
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
    with tempfile.TemporaryDirectory() as folder:
        first, again = command(folder), command(folder)
    yield Row(
        "`stagewise`", f"{first:.1f} s in a new folder, then {again:.1f} s", "15 s", first <= 15
    )
    yield two_cores()
    yield overhead()
    yield large_files()


if __name__ == "__main__":
    show(rows())
