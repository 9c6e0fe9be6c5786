"""Hydra as its users know it: sweeps from files, sweepers, launchers and flags."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import stagewise as sw
from stagewise.app.search import Search
from stagewise.results.sweep import Sweep
from support import made_up_returns

SMALL = ("strategies=[mean_variance,equal_weight]", "paths=10", "periods=2")
AVERSION = "strategies.mean_variance.risk_aversion"
OPTUNA = ("-m", "hydra/sweeper=optuna", "hydra.sweeper.n_jobs=1")


def the_sweep(root="runs"):
    (file,) = Path(root).glob("*/sweep.json")
    return file.parent, json.loads(file.read_text("utf-8"))


def check_labels(folder, key=AVERSION):
    """Each row of sweep.csv has the value that its job ran with."""
    table = pd.read_csv(folder / "sweep.csv")
    for job, value in zip(table["job"], table[key], strict=True):
        config = sw.load(folder / str(job)).record["config"]
        for part in key.split("."):
            config = config[part]
        assert config == pytest.approx(value)
    return table


def experiment_file(hydra):
    Path("conf/experiment").mkdir(parents=True)
    Path("conf/experiment/mine.yaml").write_text(
        "# @package _global_\ndefaults: [robust_normal_2, _self_]\nhydra: " + json.dumps(hydra)
    )
    return "--config-dir", "conf", "experiment=mine"


@pytest.mark.slow
def test_a_file_sweeps_as_the_command_line_does(cli):
    params = {AVERSION: "0.2,0.9", "seed": "0,1,2"}
    words = experiment_file({"mode": "MULTIRUN", "sweeper": {"params": params}})
    done = cli(*words, *SMALL, "seed=3,4")
    assert done.status == 0 and done.out.startswith("Of 3 candidates, "), done.err
    folder, record = the_sweep()
    table = check_labels(folder)
    assert sorted(set(zip(table[AVERSION], table["seed"], strict=True))) == [
        (aversion, seed) for aversion in (0.2, 0.9) for seed in (3, 4)
    ]
    assert record["verdicts"][0]["repeats"] == 2

    told = cli("report", folder, "sweep.conditions=[seed]")
    assert "With seed=3: Of 3" in told.out and len(the_sweep()[1]["verdicts"]) == 2


@pytest.mark.slow
@pytest.mark.parametrize(("metric", "best"), [("std", "min"), ("auto", "max")])
def test_optuna_betters_the_metric_and_its_trials_are_tries(cli, metric, best):
    words = (*OPTUNA, *SMALL, f"{AVERSION}=interval(0.1,0.99)", f"verdict.metric={metric}")
    done = cli(*words, "hydra.sweeper.n_trials=4")
    assert done.status == 0 and done.out.count("Of 5 candidates, ") == 1, done.err
    folder, _ = the_sweep()
    table = check_labels(folder).query("strategy == 'mean_variance'")
    figures = table["mean" if metric == "auto" else metric]
    optuna = (folder / "optimization_results.yaml").read_text()
    assert float(optuna.partition("best_value:")[2]) == pytest.approx(figures.agg(best))
    assert figures.nunique() > 1
    if metric == "auto":
        assert "(4 reused)" in cli(*words, "hydra.sweeper.n_trials=4", "resume=true").out


@pytest.mark.slow
def test_optuna_goes_on_past_a_failed_trial_and_never_sees_the_holdout(cli):
    made_up_returns(60).to_csv("r.csv")
    words = ("market=history", "market.path=r.csv", "strategies=[min_variance]", "holdout=0.2")
    done = cli(*OPTUNA, *words, "hydra/sweeper/sampler=grid", "estimator.window=8,12,500")
    folder, record = the_sweep()
    assert done.status == 1 and "(estimator.window=500) failed" in done.out
    assert "Optuna saw each trial over its own dates" in done.out
    search = Search(3, {}, "mean")
    for job in (job for job in Sweep.open(folder).jobs() if job.status == "finished"):
        returns = sw.load(job.folder).returns["min_variance"][:"2004-12-31"]
        assert search.objective(job) == pytest.approx(
            (1 + returns).prod() ** (12 / len(returns)) - 1
        )
    assert record["verdicts"][0]["holdout"]["from"] == "2004-12-31"


@pytest.mark.parametrize(
    ("words", "said"),
    [
        ((*OPTUNA, "seed=0,1"), "finds luck"),
        ((*OPTUNA, "cost.rate=0,1", "hydra.sweeper.direction=minimize"), "Leave that out"),
        (("-m", "cost.rate=interval(0,1)"), "hydra/sweeper=optuna"),
        (("-m", "seed=0,1", "sweep.repeats=[sed]"), "seed"),
        (("-m", "seed=0,1", "job_timeout=0"), "seconds above 0"),
        (("--resolve",), "goes with --cfg"),
    ],
)
def test_a_sweep_that_cannot_be_run_is_refused_and_leaves_nothing(cli, words, said):
    done = cli(*words)
    assert done.status == 2 and said in done.err and not list(Path().glob("runs/*"))


def test_flags_that_print_the_config_run_nothing(cli, caplog):
    caplog.set_level("WARNING")  # to be restored, since Hydra's --info lowers it
    words = ("paths=7", "periods=${paths}")
    assert "periods: ${paths}" in cli("--cfg", "job", *words).out
    assert "periods: 7" in cli("--cfg", "job", "--resolve", "-m", "seed=0,1", *words).out
    assert "rate: 0.3" in cli("--cfg", "job", "--package", "cost", "cost.rate=0.3").out
    assert "experiment: robust_normal_2" in cli("--info", "defaults-tree").out
    assert not list(Path().iterdir())


@pytest.mark.services
def test_submitit_runs_the_jobs_in_its_local_mode(cli, spawn):
    words = ("-m", *SMALL, f"{AVERSION}=0.2,0.9")
    process = spawn("stagewise", *words, "hydra/launcher=submitit_local")
    output = process.stdout.read()
    assert process.wait() == 0 and "Warning" not in output, output
    folder, record = the_sweep()
    check_labels(folder)
    cli(*words, "runs_dir=plain")
    assert record["verdicts"] == the_sweep("plain")[1]["verdicts"]


@pytest.mark.slow
@pytest.mark.parametrize("sweep", [(), ("-m", "seed=0,1")])
def test_files_are_where_they_were_asked_for(cli, monkeypatch, sweep):
    made_up_returns(20).to_csv("r.csv")
    monkeypatch.setenv("PLACE", "a%20b?c")
    words = ("market=history", "market.path=r.csv", "strategies=[cash]", "warmup=5")
    done = cli(*sweep, *words, "hydra.job.chdir=true", "runs_dir=${oc.env:PLACE}/x", track=True)
    assert done.status == 0 and "tracking in MLflow failed" not in done.err, done.err
    assert sorted(path.name for path in Path().iterdir()) == ["a%20b?c", "r.csv"]
    root = Path("a%20b?c/x")
    pattern = "2*/[01]/run.json" if sweep else "2*/run.json"
    assert len(list(root.glob(pattern))) == (2 if sweep else 1) and (root / "mlflow.db").exists()


@pytest.mark.slow
def test_names_that_the_output_cannot_encode_are_printed(tmp_path):
    made_up_returns(9, 2).set_axis(["トヨタ", "ソニー"], axis=1).to_csv(tmp_path / "r.csv")
    words = "-m stagewise task=plan market.path=r.csv strategies=[equal_weight]"
    done = subprocess.run(
        [sys.executable, *words.split(), "tracking.enabled=false"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONIOENCODING": "cp1252"},
        capture_output=True,
    )
    assert done.returncode == 0 and rb"\u30c8\u30e8\u30bf" in done.stdout
