"""Run mutmut on the ledger, the metrics and the inference, and print the share that tests kill.

It works in a copy, since mutmut expects all packages under `src`. Survivors are listed as diffs.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
MODULES = ["simulate.ledger", "results.metrics", "results.inference", "results.comparison"]
MODULES += ["results.wins", "results.benchmark", "results.measured"]
TESTS = ["simulate/test_ledger", "results/test_metrics", "results/test_verdicts"]
TESTS += ["results/test_inference", "results/test_backtest", "results/test_benchmark"]
CONFIG = f"""
[tool.mutmut]
source_paths = ["src"]
only_mutate = {[f"src/stagewise/{name.replace('.', '/')}.py" for name in MODULES]}
pytest_add_cli_args_test_selection = {[f"tests/{name}.py" for name in TESTS]}
pytest_add_cli_args = ["-k", "not (allow_for_memory or grows_with or reference_wealth)"]
timeout_multiplier = 3.0
"""


def main(place, jobs):
    for package in ROOT.glob("*/stagewise*"):
        shutil.copytree(package, place / "src" / package.name, dirs_exist_ok=True)
    shutil.copytree(ROOT / "tests", place / "tests", dirs_exist_ok=True)
    (place / "pyproject.toml").write_text((ROOT / "pyproject.toml").read_text() + CONFIG)

    def mutmut(*words):
        command = [sys.executable, "-m", "mutmut", *words]
        single = os.environ | {"OMP_NUM_THREADS": "1"}
        done = subprocess.run(command, cwd=place, env=single, text=True, capture_output=True)
        if done.returncode:
            sys.exit(done.stdout[-3000:] + done.stderr[-3000:])
        return done.stdout

    mutmut("run", "--max-children", jobs)
    lines = mutmut("results", "--all", "true").splitlines()
    results = dict(line.strip().split(": ") for line in lines)
    for module in [*MODULES, ""]:
        counts = Counter(status for name, status in results.items() if module in name)
        killed = counts["killed"] + counts["timeout"]
        print(
            f"{module or 'all'}: {killed / counts.total():.1%} of {counts.total()}, {dict(counts)}",
            flush=True,
        )
    for name in (name for name, status in results.items() if status == "survived"):
        print(name, *(x for x in mutmut("show", name).splitlines()[3:] if x[:1] in "+-"), sep="\n")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(Path(name), sys.argv[1])
