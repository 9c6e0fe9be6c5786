"""What a run folder or a sweep becomes in MLflow: tags, parameters, metrics and datasets."""

import hashlib
import json
import math
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from stagewise.results.run import RECORD, Compared, Run, Traced, on_history
from stagewise.results.sweep import MANIFEST, Job, Sweep
from stagewise.results.sweep_summary import paragraphs
from stagewise.results.yardstick import Yardstick, planned
from stagewise.tracking.names import cut, safe, short_keys

DESCRIPTION = "mlflow.note.content"
KEYS, LEADER_VALUE = "stagewise.keys", "leader_value"
DATED = "stagewise.dated"
"""On a run whose wealth has its dates as its times."""
# A hash of the description that we last wrote, which the user may have edited since.
_DESCRIBED = "stagewise.described"
_TAG, _PARAMETER = 5000, 6000
_MOST_VERDICTS = 12
# Points of wealth that are logged: of one strategy at most and at least, and of one run.
_MOST_STEPS, _FEWEST_STEPS, _POINTS = 1000, 100, 10_000


def run_tags(run: Run, job: Job | None) -> dict[str, str]:
    record = run.record
    verdict, by = record.get("verdict", {}), Yardstick.of(record)
    tags = {
        DESCRIPTION: verdict.get("sentence"),
        "leader": verdict.get("leader"),
        "metric": deciding(run)[0] if isinstance(run, Compared) else None,
        "utility_metric": by.metric if by else None,
        "no_ceiling": by.why_none if by else None,
        "command": record.get("command"),
    }
    if isinstance(run, Compared) and on_history(record):
        stride = _stride(run.wealth)
        tags[DATED] = "true" if _is_dated(run.wealth) else None
        tags["wealth_thinned"] = f"one period in {stride}" if stride > 1 else None
    if job is not None:
        # Tags sort as text.
        tags |= {"sweep": job.folder.resolve().parent.name, "job": f"{job.number:04}"}
    return {key: cut(value, _TAG, RECORD) for key, value in tags.items() if value}


def sweep_tags(sweep: Sweep) -> dict[str, str]:
    verdicts = sweep.record.get("verdicts") or []
    lines = [*(paragraphs(sweep.record, _MOST_VERDICTS) if verdicts else ()), *sweep.failures()]
    leaders = dict.fromkeys(str(v["leader"]) for v in verdicts if v.get("leader"))
    tags = {
        DESCRIPTION: "\n\n".join(lines) or f"{len(sweep.jobs())} jobs",
        "leader": "; ".join(leaders),
        "metric": "; ".join(dict.fromkeys(v["metric"] for v in verdicts)),
        "job": "-",  # sorts before the jobs
        "command": sweep.record["command"],
        KEYS: json.dumps(sweep.record["keys"]),
    }
    tags[_DESCRIBED] = hashlib.sha256(tags[DESCRIPTION].encode()).hexdigest()[:16]
    return {key: cut(value, _TAG, MANIFEST) for key, value in tags.items()}


def sweep_news(sweep: Sweep, parent: Any) -> dict[str, list[Any]]:
    """The `tags` and `metrics` in which a sweep now differs from its run in MLflow."""
    from mlflow.entities import Metric, RunTag

    tags, before = sweep_tags(sweep), parent.data
    if before.tags.get(_DESCRIBED) == tags[_DESCRIBED]:
        del tags[DESCRIPTION]
    verdicts = sweep.record.get("verdicts", [])
    value = verdicts[0]["value"] if len(verdicts) == 1 else None
    # A metric cannot be deleted, so one that no longer holds becomes NaN.
    logged = before.metrics.get(LEADER_VALUE, math.nan)
    same = math.isnan(logged) if value is None else logged == value
    figure = Metric(LEADER_VALUE, math.nan if value is None else value, int(1000 * time.time()), 0)
    return {
        "tags": [RunTag(k, text) for k, text in tags.items() if text != before.tags.get(k, "")],
        "metrics": [] if same else [figure],
    }


def parameters(run: Run, job: Job | None) -> list[Any]:
    from mlflow.entities import Param

    record = run.record
    asked = {"task": record["task"], "experiment": record.get("experiment"), **record["config"]}
    swept = {safe(key): str(value) for key, value in (job.values if job else {}).items()}
    return [Param(k, cut(v, _PARAMETER, RECORD)) for k, v in (dict(_flat(asked)) | swept).items()]


def _flat(config: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    """Under the keys that a user types: a plugin's name is its group's value."""
    for key, value in config.items():
        if isinstance(value, Mapping):
            yield from _flat(value, f"{prefix}{key}.")
        elif value is not None:
            yield safe(prefix[:-1] if key == "name" else prefix + key), str(value)


def datasets(run: Run) -> list[Any]:
    from mlflow.entities import Dataset, DatasetInput, InputTag

    return [
        DatasetInput(
            # A digest has room for 36 characters.
            Dataset(Path(file).name, sha256[:32], "local", json.dumps({"uri": file})),
            [InputTag("sha256", sha256)],
        )
        for file, sha256 in run.record.get("inputs", {}).items()
    ]


def metrics(run: Run, job: Job | None) -> list[Any]:
    from mlflow.entities import Metric

    now = int(1000 * time.time())
    points = [(*point, now) for point in (*_swept(job), *_figures(run))]
    if isinstance(run, Compared) and on_history(run.record):
        points += _wealth(run, now)
    names = {parts: safe(*parts) for parts in {point[0] for point in points}}
    return [
        Metric(names[parts], float(value), moment, step)
        for parts, value, step, moment in points
        if value is not None and math.isfinite(value)
    ]


def _swept(job: Job | None) -> Iterator[tuple[tuple[str, ...], Any, int]]:
    """Parameters sort as text, so a swept number is a metric as well."""
    values = job.values if job else {}
    for key, short in short_keys(values).items():
        if isinstance(values[key], int | float):
            yield from ((("swept", name), values[key], 0) for name in {key, short})


def deciding(run: Compared) -> tuple[str, Mapping[str, Any]]:
    """The name and the figures on which the leader was chosen."""
    verdict = run.record["verdict"]
    # The first format's verdict is a sentence and its leader.
    metric = verdict.get("metric") or run.record["config"]["verdict"]["metric"]
    if run.record["config"].get("holdout") and verdict.get("figures"):
        return f"{metric}_before_holdout", verdict["figures"]
    return metric, dict(run.metrics.get(metric, {}))


def _figures(run: Run) -> Iterator[tuple[tuple[str, ...], Any, int]]:
    """A name in parts, a value and a step."""
    if isinstance(run, Compared):
        for label, row in run.metrics.iterrows():
            yield from (((label, column), value, 0) for column, value in row.items())
        metric, figures = deciding(run)
        if metric not in run.metrics:
            yield from (((label, metric), value, 0) for label, value in figures.items())
        yield (LEADER_VALUE,), figures.get(run.record["verdict"]["leader"]), 0
        for pair in run.win_rates.itertuples():
            yield (pair.strategy, "win_rate", pair.rival), pair.win_rate, 0
        if by := Yardstick.of(run.record):
            yield from (((name,), value, 0) for name, value in by.figures.items())
    elif isinstance(run, Traced):
        for label, points in run.points.groupby("strategy"):
            for column in ("value", "objective", "expected_wealth", "risk"):
                yield from (((label, column), v, step) for step, v in enumerate(points[column]))
    for label, counts in run.record.get("solver", {}).items():
        yield (label, "integer_gap"), counts.get("integer_gap"), 0
    for label, plan in run.plans.items():
        yield from (((label, key), plan[key], 0) for key in ("objective", "cost"))
        yield from (((label, name), value, 0) for name, value in planned(plan).items())
        yield from (((label, "weight", a), w, 0) for a, w in plan["weights"].items() if w)


def _stride(wealth: pd.DataFrame) -> int:
    room = min(_MOST_STEPS, max(_FEWEST_STEPS, _POINTS // len(wealth.columns)))
    return math.ceil((len(wealth) - 1) / room)


def _is_dated(wealth: pd.DataFrame) -> bool:
    """MLflow refuses a time before 1970."""
    return isinstance(wealth.index, pd.DatetimeIndex) and wealth.index[0].timestamp() > 0


def _wealth(run: Compared, now: int) -> Iterator[tuple[tuple[str, ...], Any, int, int]]:
    """The step is the history's row, and the time its date, so runs that start apart align."""
    wealth, first = run.wealth, run.record["config"]["warmup"]
    last = len(wealth) - 1
    steps = [*range(0, last, _stride(wealth)), last]
    times = wealth.index.as_unit("ms").asi8.tolist() if _is_dated(wealth) else [now] * len(wealth)
    # A plugin's metric keeps its name.
    name = "wealth_path" if "wealth" in run.metrics else "wealth"
    for label, column in wealth.items():
        values = column.to_numpy()
        yield from (((label, name), values[step], first + step, times[step]) for step in steps)
