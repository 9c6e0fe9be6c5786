"""The view of the runs that `stagewise ui` links to.

Left alone, MLflow's UI hides every metric, cuts every head short and folds a sweep into one row.
"""

import base64
import json
import zlib
from contextlib import suppress
from itertools import product
from typing import Any
from urllib.parse import urlencode

from stagewise.tracking.entries import DATED, KEYS, LEADER_VALUE
from stagewise.tracking.names import safe, short_keys
from stagewise.tracking.ownership import SLOT
from stagewise.tracking.tracker import CONTENT, PARENT, Tracker

_KEY = "stagewise"
_TAG = f"mlflow.sharedViewState.{_KEY}"
_MOST = 12
"""Columns of strategies, and charts of each kind."""
_LONGEST = 5000
"""MLflow 3.14 cuts an experiment's tag here."""
# MLflow 3.14 takes a view as the whole state of its page, and fails if a part is missing.
_BLANK: dict[str, Any] = {
    "searchFilter": "",
    "orderByKey": "attributes.start_time",
    "orderByAsc": False,
    "runsExpanded": {},
    "runsPinned": [],
    "runsHidden": [],
    "runsVisibilityMap": {},
    "runsHiddenMode": "SHOW_ALL",
    "isAccordionReordered": True,
    "groupBy": None,
    "groupsExpanded": {},
}


def save_view(tracker: Tracker) -> str:
    """Store a view that suits the latest run or sweep, and give its address on the server."""
    if not tracker.has_experiment:
        return "/#/experiments"
    text = json.dumps(latest_view(tracker))
    if len(text) > _LONGEST:
        text = "deflate;" + base64.b64encode(zlib.compress(text.encode())).decode()
    tracker._client.set_experiment_tag(tracker.experiment, _TAG, text)
    query = urlencode({"workflowType": "machine_learning", "viewStateShareKey": _KEY})
    return f"/#/experiments/{tracker.experiment}/runs?{query}"


def renew_view(tracker: Tracker) -> None:
    """If `stagewise ui` has stored one, so that its link opens on what has just been logged."""
    if tracker.has_experiment and _TAG in tracker._experiments[-1].tags:
        save_view(tracker)


def latest_view(tracker: Tracker) -> dict[str, Any]:
    client, place = tracker._client, [tracker.experiment]
    runs = client.search_runs(place, f"tags.`{CONTENT}` != ''", max_results=1)
    view, swept = dict(_BLANK), []
    if in_sweep := bool(runs) and PARENT in runs[0].data.tags:
        # The parent's slot is the start of its jobs'. Any order but by date unfolds them.
        alone = f"tags.`{SLOT}` LIKE '{runs[0].data.tags[SLOT].rpartition('-')[0]}%'"
        view |= {"searchFilter": alone, "orderByKey": "tags.`job`", "orderByAsc": True}
        runs = client.search_runs(place, alone)
        swept = _swept_columns(runs)
    figures, jobs = _figures(runs), [run for run in runs if CONTENT in run.data.tags]
    # Where the rows may differ in their metric, each names its own.
    tags = ["leader"] if in_sweep and len(_tagged(jobs, "metric")) < 2 else ["leader", "metric"]
    tags = [tag for tag in tags if _tagged(runs, tag)]  # a plan has no leader
    values = [LEADER_VALUE] * any(LEADER_VALUE in run.data.metrics for run in runs)
    columns = {column: _width(column.split("`")[1]) for column in swept}
    columns |= {f"tags.`{tag}`": _width(tag, *_tagged(runs, tag)) for tag in tags}
    columns |= {f"metrics.`{name}`": _width(name) for name in values + figures}
    columns["attributes.`Description`"] = 900
    widths = {"attributes.`Run Name`": 20 + _width(*_tagged(runs, "mlflow.runName"))} | columns
    view |= {"selectedColumns": list(columns), "columnOrder": list(widths), "columnWidths": widths}
    numbers = [column[len("metrics.`") : -1] for column in swept if column.startswith("metrics")]
    return view | _charts(numbers, figures, runs)


def _tagged(runs: list[Any], tag: str) -> list[str]:
    return list(dict.fromkeys(run.data.tags[tag] for run in runs if run.data.tags.get(tag)))


def _width(*texts: str) -> int:
    return min(48 + 7 * max(map(len, texts), default=0), 440)


def _swept_columns(runs: list[Any]) -> list[str]:
    """A number as a metric, under its short name if it was logged so; others as parameters."""
    logged = {name for run in runs for name in run.data.metrics}
    # Until a sweep of the first release is reported again, only its numbers show its keys.
    keys = sorted(name.removeprefix("swept/") for name in logged if name.startswith("swept/"))
    for listed in _tagged(runs, KEYS):
        with suppress(ValueError):  # it was cut
            keys = json.loads(listed)
    columns = []
    for key, short in short_keys(keys).items():
        known = [name for name in (safe("swept", short), safe("swept", key)) if name in logged]
        columns.append(f"metrics.`{known[0]}`" if known else f"params.`{safe(key)}`")
    return columns


def _figures(runs: list[Any]) -> list[str]:
    """Each strategy's figure on the verdict's metric, and then those of a utility.

    Those that a sweep moves come first, and then the leaders.
    """
    leaders, others, utility = [], [], []
    for data in (run.data for run in runs if CONTENT in run.data.tags):
        metric = "objective"
        if data.params.get("task") == "compare":
            metric = data.tags.get("metric") or data.params.get("verdict.metric", "mean")
        names = sorted(name for name in data.metrics if name.count("/") == 1)
        leaders += [name for name in names if name == safe(data.tags.get("leader"), metric)]
        others += [name for name in names if name.endswith(f"/{metric}")]
        if "utility_metric" in data.tags:
            ends = (f"/{data.tags['utility_metric']}", "/below_ceiling")
            utility += ["ceiling"] * ("ceiling" in data.metrics)
            utility += [name for end in ends for name in names if name.endswith(end)]
    led = dict.fromkeys(leaders)
    moved = [name for name in dict.fromkeys([*led, *others]) if _moves(name, runs)]
    # However many there are, the leaders keep a place.
    main = list(dict.fromkeys(moved[: max(_MOST - len(led), 0)] + leaders + others))[:_MOST]
    return main + [name for name in dict.fromkeys(utility) if name not in main][:_MOST]


def _moves(name: str, runs: list[Any]) -> bool:
    return len({run.data.metrics[name] for run in runs if name in run.data.metrics}) > 1


def _charts(swept: list[str], figures: list[str], runs: list[Any]) -> dict[str, Any]:
    logged = {name for run in runs for name in run.data.metrics}
    labels = dict.fromkeys(name.partition("/")[0] for name in figures)
    paths = [
        next((name for name in (f"{x}/wealth_path", f"{x}/wealth") if name in logged), None)
        for x in labels
    ]
    # The same step is another date in another history.
    dated = all(DATED in run.data.tags for run in runs if set(paths) & set(run.data.metrics))
    line = {"type": "LINE", "xAxisKey": "time" if dated else "step", "lineSmoothness": 0}
    line |= {"scaleType": "linear", "xAxisScaleType": "linear", "useGlobalXaxisKey": False}
    sections: dict[str, list[dict[str, Any]]] = {
        "Against the swept keys": [
            {"type": "SCATTER"}
            | {axis: {"key": key, "type": "METRIC"} for axis, key in (("xaxis", x), ("yaxis", y))}
            for y, x in product(figures, swept)
        ],
        "Wealth": [
            line | {"metricKey": name, "selectedMetricKeys": [name]} for name in paths if name
        ],
    }
    charts = [
        chart | {"uuid": f"{name[0]}{i}", "metricSectionId": name, "deleted": False}
        for name, section in sections.items()
        for i, chart in enumerate(section[:_MOST])
    ]
    shown = [{"uuid": name, "name": name, "display": True} for name in sections if sections[name]]
    return {"compareRunCharts": charts, "compareRunSections": shown} if charts else {}
