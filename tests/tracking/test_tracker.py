"""What runs and sweeps become in MLflow, and what the user's own changes there survive."""

import hashlib
import json
from pathlib import Path

import pandas as pd
import pytest

import stagewise as sw
from stagewise.app.launch import Launch
from stagewise.app.tracked import connect, track
from stagewise.results.sweep import Sweep
from stagewise.tracking.entries import DESCRIPTION
from stagewise.tracking.view import latest_view, save_view
from support import made_up_returns
from tracking.stores import TINY, living, make, sql

pytestmark = pytest.mark.slow

HISTORY = ("market=history", "market.path=r.csv", "warmup=18", "verdict.metric=sharpe")
HISTORY += ("strategies=[mean_variance,equal_weight]",)
TUNING = ("-m", *HISTORY, "strategies.mean_variance.risk_aversion=1,20")


@pytest.fixture
def tracker(cli):
    make("runs/mlflow.db", ours=True)
    made_up_returns(60).to_csv("r.csv")
    return connect(Launch())


def runs(tracker, query=""):
    return tracker._client.search_runs([tracker.experiment], query, order_by=["tags.job"])


def the_sweep():
    return Sweep.open(next(Path("runs").glob("*/sweep.json")).parent)


def test_a_backtest(cli, tracker):
    cli(*HISTORY, "hydra.run.dir=out", track=True)
    run, (logged,), client = sw.load("out"), runs(tracker), tracker._client
    assert logged.data.tags[DESCRIPTION] == run.record["verdict"]["sentence"]
    assert logged.data.metrics["leader_value"] == run.metrics["sharpe"].max()
    for label, wealth in run.wealth.items():
        points = client.get_metric_history(logged.info.run_id, f"{label}/wealth")
        assert sorted((x.step, pd.Timestamp(x.timestamp, unit="ms"), x.value) for x in points) == [
            (step, *point) for step, point in enumerate(wealth.items(), start=18)
        ]
    (given,) = client.get_run(logged.info.run_id).inputs.dataset_inputs
    digest = hashlib.sha256(Path("r.csv").read_bytes()).hexdigest()
    assert (given.dataset.name, given.dataset.digest) == ("r.csv", digest[:32])
    files = {file.path for file in client.list_artifacts(logged.info.run_id)}
    assert files == {file.name for file in Path("out").iterdir()} - {"outcomes.npz"}


def test_a_long_backtest_from_before_1970(tracker):
    frame = made_up_returns(1502, 2) / 5
    frame.index = pd.bdate_range("1968-01-01", periods=len(frame))
    run = sw.compare(frame, ["equal_weight"], warmup=1)
    tracker.log_run(run.save("out"))
    (logged,) = runs(tracker)
    points = tracker._client.get_metric_history(logged.info.run_id, "equal_weight/wealth")
    assert sorted(point.step for point in points) == [*range(1, 1502, 2), 1502]
    assert all(x.value == run.wealth["equal_weight"].iloc[x.step - 1] for x in points)
    assert logged.data.tags["wealth_thinned"] == "one period in 2"
    assert [chart["xAxisKey"] for chart in latest_view(tracker)["compareRunCharts"]] == ["step"]


def test_a_parameter_that_is_cut_says_so(tracker):
    amounts = [1e-6 / 3] * 400
    run = sw.compare(made_up_returns(401), ["cash"], warmup=1, liabilities=amounts)
    tracker.log_run(run.save("out"))
    text = runs(tracker)[0].data.params["liabilities"]
    assert text.startswith(f"[cut from {len(str(amounts)):,} characters; see run.json] [3.33")


@pytest.mark.parametrize("holdout", [(), ("holdout=0.4",)])
def test_a_sweeps_view_agrees_with_its_leaders(cli, tracker, holdout):
    cli(*TINY, track=True)
    cli(*TUNING, *holdout, track=True)
    view, (verdict,) = latest_view(tracker), the_sweep().record["verdicts"]
    parent, *jobs = runs(tracker, view["searchFilter"])
    assert [job.info.run_name for job in jobs] == ["#0 risk_aversion=1", "#1 risk_aversion=20"]
    assert parent.data.tags[DESCRIPTION].startswith(verdict["text"])
    assert parent.data.tags["leader"] == verdict["leader"]
    assert parent.data.metrics["leader_value"] == verdict["value"]
    assert "candidates.csv" in [x.path for x in tracker._client.list_artifacts(parent.info.run_id)]

    metric = "sharpe_before_holdout" if holdout else "sharpe"
    names = [column.split("`")[1] for column in view["selectedColumns"]]
    figures = [f"mean_variance/{metric}", f"equal_weight/{metric}"]
    assert names == ["swept/risk_aversion", "leader", "leader_value", *figures, "Description"]
    for data in (job.data for job in jobs):
        best = max(figures, key=data.metrics.get)
        assert best == f"{data.tags['leader']}/{metric}"
        assert data.metrics[best] == data.metrics["leader_value"]
    best = max(job.data.metrics["leader_value"] for job in jobs)
    assert best == pytest.approx(verdict["value"])


def test_what_the_user_deleted_or_wrote_stays_so(cli, tracker):
    cli("-m", *TINY, "seed=0,1", track=True)
    (parent, first, second), client = runs(tracker), tracker._client
    client.delete_run(first.info.run_id)
    client.set_tag(parent.info.run_id, DESCRIPTION, "My notes")
    for words in (("report", "runs"), ("-m", *TINY, "seed=0,1", "resume=true")):
        done = cli(*words, track=True)
        assert done.err.count("was deleted in MLflow") == 1
        assert living() == [second.info.run_name, parent.info.run_name]
    assert runs(tracker)[0].data.tags[DESCRIPTION] == "My notes"

    for run in (parent, second):
        client.delete_run(run.info.run_id)
    assert "was deleted in MLflow" in cli("report", "runs", track=True).err and living() == []


def test_a_deleted_experiment_stays_deleted(cli, tracker):
    def experiments():
        query = "SELECT name, lifecycle_stage FROM experiments WHERE experiment_id > 0 ORDER BY 1"
        return sql("runs/mlflow.db", query)

    cli(*TINY, "hydra.run.dir=runs/old", track=True)
    tracker._client.delete_experiment(tracker.experiment)
    assert cli("report", "runs", track=True).status == 0
    assert experiments() == [("stagewise", "deleted")] and living() == []
    assert "so this is in 'stagewise-2'" in cli(*TINY, "hydra.run.dir=runs/new", track=True).err
    assert cli("report", "runs", track=True).status == 0
    assert experiments() == [("stagewise", "deleted"), ("stagewise-2", "active")]
    assert living() == ["new"]


def test_jobs_that_connect_at_once_share_a_parent(cli, tracker):
    cli("-m", *TINY, "seed=0,1")
    sweep, trackers = the_sweep(), [tracker, connect(Launch())]
    for each, job in zip(trackers, sweep.jobs(), strict=True):
        each.log_job(sweep, job)
    assert living() == ["#0 seed=0", "#1 seed=1", sweep.folder.name]


def test_a_job_that_fails_on_resume_leaves_and_returns(cli, tracker):
    cli("-m", *TINY, "seed=0,1", track=True)
    sweep, before = the_sweep(), living()
    status = json.loads((sweep.folder / "1/job.json").read_text())["status"]
    sweep.mark(1, status="failed", error="It died.")
    assert track(Launch(), lambda tracker: tracker.log_sweep(sweep))
    assert living() == [name for name in before if name != "#1 seed=1"] != before
    assert "It died." in runs(tracker)[0].data.tags[DESCRIPTION]
    sweep.mark(1, status=status)
    assert track(Launch(), lambda tracker: tracker.log_sweep(sweep)) and living() == before


def test_jobs_of_different_lengths_are_shown_on_the_dates_that_they_share(cli, tracker):
    cli(*TINY, track=True)
    save_view(connect(Launch()))
    cli(
        "-m",
        *(word for word in HISTORY if word != "warmup=18"),
        "estimator.window=6,36",
        track=True,
    )
    saved = tracker._client.get_experiment(tracker.experiment).tags
    view = json.loads(saved["mlflow.sharedViewState.stagewise"])
    assert "metrics.`mean_variance/sharpe_on_shared_dates`" in view["selectedColumns"]
    for job, logged in zip(the_sweep().jobs(), runs(tracker, "tags.job LIKE '0%'"), strict=True):
        returns = sw.load(job.folder).returns[-24:]
        sharpe = returns.mean() / returns.std() * 12**0.5
        found = {x: logged.data.metrics[f"{x}/sharpe_on_shared_dates"] for x in returns}
        assert found == pytest.approx(dict(sharpe))
        assert logged.data.tags["leader"] == sharpe.idxmax()
        assert logged.data.metrics["leader_value"] == pytest.approx(sharpe.max())

    cli("report", the_sweep().folder, "sweep.conditions=[estimator.window]", track=True)
    first = runs(tracker, "tags.job = '0000'")[0].data
    own = sw.load(the_sweep().folder / "0").metrics["sharpe"].max()
    assert (first.tags["metric"], first.metrics["leader_value"]) == ("sharpe", pytest.approx(own))


def test_folders_that_link_to_one_database_keep_their_own_artifacts(cli, tracker):
    Path("other").mkdir()
    Path("other/mlflow.db").symlink_to(Path("runs/mlflow.db").absolute())
    for place in ("runs", "other", "runs"):
        cli(*TINY, f"runs_dir={place}", track=True)
    places = [Path(run.info.artifact_uri.removeprefix("file://")) for run in runs(tracker)]
    assert len(places) == 3 and all((place / "run.json").exists() for place in places)
