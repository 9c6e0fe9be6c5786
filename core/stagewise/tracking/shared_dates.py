"""Where a sweep's jobs differ in length, their own figures can rank them against its verdict. So
each job also gets its strategies' figures on the dates that all share, and is shown by those."""

import time
from collections import defaultdict
from typing import Any

from stagewise.results.result import load
from stagewise.results.sweep import Job, Sweep
from stagewise.results.tables import read_table
from stagewise.tracking import entries
from stagewise.tracking.names import safe

_SUFFIX = "_on_shared_dates"


def figures(sweep: Sweep) -> dict[int, list[Any]]:
    """By job, the rows of its candidates, best first. Empty if no run was cut short."""
    found = defaultdict(list)
    if any(each.get("shared_dates") for each in sweep.record.get("verdicts", [])):
        table = read_table(sweep.folder / "candidates.csv")
        for row in table.dropna(subset="value").itertuples():
            for number in str(row.jobs).split():
                found[int(number)].append(row)
    return dict(found)


def news(job: Job, rows: list[Any], logged: Any) -> dict[str, list[Any]]:
    """The `tags` and `metrics` in which a job now differs from its data in MLflow."""
    from mlflow.entities import Metric, RunTag

    if rows:
        metric, leader = rows[0].metric + _SUFFIX, rows[0].strategy
        values = {safe(row.strategy, metric): row.value for row in rows}
        values[entries.LEADER_VALUE] = rows[0].value
    elif logged.tags.get("metric", "").endswith(_SUFFIX):  # the sweep's keys were sorted anew
        run: Any = load(job.folder)
        (metric, own), leader = entries.deciding(run), run.record["verdict"]["leader"]
        values = {entries.LEADER_VALUE: own.get(leader, float("nan"))}
    else:
        return {}
    now, tags = int(1000 * time.time()), {"metric": metric, "leader": leader or ""}
    return {
        "tags": [RunTag(key, text) for key, text in tags.items() if text != logged.tags.get(key)],
        "metrics": [Metric(k, x, now, 0) for k, x in values.items() if x != logged.metrics.get(k)],
    }
