"""No worker outlives its parent, and a job that is lost takes no other with it."""

import signal
import time
from pathlib import Path

import pandas as pd
import psutil
import pytest

PLUGIN = """
import os, signal, time
from dataclasses import dataclass
import stagewise as sw

@dataclass
class Mine:
    fate: str = "live"

    def decide(self, now):
        if self.fate == "die":
            os.kill(os.getpid(), signal.SIGKILL)
        if self.fate == "exit":
            os._exit(3)
        if self.fate.startswith("hang"):
            open(f"hanging-{os.getpid()}", "w").close()
            sum(range(10**14))  # holds the interpreter's lock, as a solver may
        return [0.01 * len(self.fate)] * len(now.assets)

@sw.hookimpl
def stagewise_strategies():
    return {"mine": Mine}
"""
WORDS = ("--plugin", "mine.py", "strategies=[mine,cash]", "paths=10", "periods=2")
FATE = "strategies.mine.fate"


@pytest.fixture(autouse=True)
def plugin_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("mine.py").write_text(PLUGIN)


def statuses():
    (file,) = Path("runs").glob("*/sweep.csv")
    return pd.read_csv(file).groupby("job")["status"].first().tolist()


@pytest.mark.services
@pytest.mark.parametrize("jobs", [1, 2])
def test_a_job_that_kills_its_process_is_named_and_the_others_finish(spawn, jobs):
    words = ("stagewise", "-m", *WORDS, f"{FATE}=a,bb,die,cccc,ddddd,eeeeee", f"n_jobs={jobs}")
    for again in ([], ["resume=true"])[: 3 - jobs]:
        process = spawn(*words, "tracking.enabled=false", *again)
        output = process.stdout.read()
        assert process.wait() == 1 and "Traceback" not in output
        assert f"job 2 ({FATE}=die) failed: its process was killed by SIGKILL" in output
        assert statuses() == ["finished"] * 2 + ["failed"] + ["finished"] * 3
        assert "Of 6 candidates" in output and ("(5 reused)" in output) == bool(again)


@pytest.mark.services
def test_a_job_that_passes_its_time_is_stopped(cli):
    done = cli("-m", *WORDS, f"{FATE}=hang,exit,a", "task=plan", "job_timeout=8")
    assert done.status == 1 and statuses() == ["failed", "failed", "finished"]
    assert f"({FATE}=hang) failed: it was stopped after job_timeout=8 seconds" in done.out
    assert f"({FATE}=exit) failed: its process exited with status 3" in done.out
    (mark,) = Path().glob("hanging-*")
    assert not psutil.pid_exists(int(mark.name.removeprefix("hanging-")))


@pytest.mark.services
@pytest.mark.parametrize(
    ("blow", "words"),
    [
        (signal.SIGKILL, ("-m", f"{FATE}=hang,hanging")),
        (signal.SIGKILL, ("-m", f"{FATE}=hang,hanging", "hydra/launcher=submitit_local")),
        (signal.SIGTERM, ("-m", f"{FATE}=hang,hanging")),
        (signal.SIGKILL, (f"{FATE}=hang",)),
        (signal.SIGTERM, (f"{FATE}=hang",)),
    ],
)
def test_no_worker_outlives_the_command(spawn, blow, words):
    process = spawn("stagewise", *WORDS, *words, "n_jobs=2", "tracking.enabled=false")
    while len(list(Path().glob("hanging-*"))) < 1 + ("-m" in words):
        assert process.poll() is None, process.stdout.read()
        time.sleep(0.1)
    family = process.children(recursive=True)
    process.send_signal(blow)
    process.wait(60)
    _, alive = psutil.wait_procs(family, 20)
    alive = [member for member in alive if member.status() != psutil.STATUS_ZOMBIE]
    names = [member.cmdline() for member in alive]
    for member in alive:
        member.kill()
    assert family and not names
    if blow == signal.SIGTERM and "-m" not in words:
        assert not list(Path().glob("runs/*"))
    if blow == signal.SIGTERM:
        assert all(any(path.iterdir()) for path in Path("runs").rglob("*") if path.is_dir())
