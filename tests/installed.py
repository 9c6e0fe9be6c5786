"""Install a wheel (or with `git`, the repository) afresh, and use it from an empty folder."""

import subprocess
import sys
import tempfile
import urllib.request
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def main(python, source="wheel"):
    with tempfile.TemporaryDirectory() as name:
        place = Path(name)
        target = f"git+{ROOT.as_uri()}"
        if source == "wheel":
            build = [sys.executable, "-m", "build", "--outdir", place / "dist", ROOT]
            subprocess.run(build, check=True, stdout=subprocess.DEVNULL)
            (target,) = (place / "dist").glob("*.whl")
        subprocess.run([python, "-m", "venv", place / "env"], check=True)
        subprocess.run([place / "env/bin/pip", "install", "-q", target], check=True)
        stagewise, empty = place / "env/bin/stagewise", place / "empty"
        empty.mkdir()
        for words in (
            [],
            ["-m", "cost.rate=0,0.01", "paths=50", "n_jobs=2"],
            ["new", "cost", "duty", "--package"],
        ):
            subprocess.run([stagewise, *words], cwd=empty, check=True)
        subprocess.run([place / "env/bin/pip", "install", "-q", empty / "duty"], check=True)
        subprocess.run([stagewise, "task=plan", "cost=duty"], cwd=empty, check=True)
        assert len(list(empty.glob("runs/2*/**/report.html"))) == 5
        with subprocess.Popen(
            [stagewise, "ui"], cwd=empty, stdout=subprocess.PIPE, text=True
        ) as ui:
            try:
                link = ui.stdout.readline().split()[1]
                assert b"MLflow" in urllib.request.urlopen(link.split("#")[0], timeout=60).read()
            finally:
                ui.terminate()
        print(f"The {source} install works on {python}.")


if __name__ == "__main__":
    main(*sys.argv[1:])
