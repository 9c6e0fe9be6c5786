"""report.html: one self-contained page, with its figures also saved beside it. And a run as a
notebook shows it."""

import base64
import warnings
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
import pandas as pd
from matplotlib.figure import Figure

from stagewise.model.errors import choices, require
from stagewise.results import dry, summary
from stagewise.results.canvas import STYLE, Picture
from stagewise.results.figures import pictures
from stagewise.results.metrics import HEADLINES
from stagewise.results.run import Compared, Run
from stagewise.results.series import Series
from stagewise.results.sheet import TearSheet, chart_data
from stagewise.results.verdict import SPREAD_CAUTION

FIGURES = "figures"
_MOST_ENTRIES, _MOST_DETAILS = 500, 100


@cache
def _templates() -> jinja2.Environment:
    return jinja2.Environment(loader=jinja2.PackageLoader("stagewise.results"), autoescape=True)


def write_page(folder: Path, drawn: Iterable[tuple[str, Picture]], **content: Any) -> None:
    figures = {}
    # Matplotlib warns of glyphs that its font lacks; the tables still show such names.
    with matplotlib.rc_context(STYLE), warnings.catch_warnings(action="ignore"):
        for name, (caption, figure) in drawn:
            file = folder / FIGURES / f"{name}.png"
            file.parent.mkdir(exist_ok=True)
            figure.savefig(file, pil_kwargs={"compress_level": 1})
            figures[name] = caption, base64.b64encode(file.read_bytes()).decode()
    page = _templates().get_template("report.html").render(figures=figures, **content)
    (folder / "report.html").write_text(page, "utf-8")


def _opening(run: Run) -> dict[str, Any]:
    """What a report and a notebook both begin with. Win rates are left to their figure."""
    return {
        "title": summary.headline(run),
        "verdict": run.record.get("verdict", {}).get("sentence"),
        "warnings": run.warnings,
        "tables": summary.sections(run, wins=False),
    }


def notebook_view(run: Run) -> str:
    return _templates().get_template("notebook.html").render(_opening(run))


def plot(run: Run, name: str | None) -> Figure:
    found = pictures(run)
    name = next(iter(found)) if name is None else name
    require(name in found, f"This run has no figure '{name}'. {choices(str(name), found)}")
    with matplotlib.rc_context(STYLE):
        return found[name]()[1]


def write_report(run: Run, folder: Path) -> None:
    content = _of_comparison(run) if isinstance(run, Compared) else {"details": _of_plans(run)}
    write_page(
        folder,
        ((name, draw()) for name, draw in pictures(run).items()),
        understood=run.record["understood"],
        command=run.record.get("command"),
        record=run.record | {"config": _abridged(run.record["config"])},
        **_opening(run),
        **content,
    )


def _abridged(config: Any) -> Any:
    """Without what has an entry for each of very many assets, such as a covariance."""
    if isinstance(config, dict) and len(config) <= _MOST_ENTRIES:
        return {key: _abridged(value) for key, value in config.items()}
    if isinstance(config, dict | list):
        size = sum(len(entry) if isinstance(entry, dict | list) else 1 for entry in config)
        return config if size <= _MOST_ENTRIES else f"{size:,} values, which are in run.json"
    return config


def _of_comparison(run: Compared) -> dict[str, Any]:
    series = Series.of(run.record, run.tables)
    text = summary.as_text(run.metrics, run.record.get("utility", {}).get("metric"))
    for name in (x for x in HEADLINES if {x, f"{x}_low", f"{x}_high"} <= set(text)):
        low, high = text.pop(f"{name}_low"), text.pop(f"{name}_high")
        text[name] += ("\n(" + low + " to " + high + ")").where(low != "", "")
    text = text.rename(index=lambda label: summary.shown_label(label, series.benchmark))
    tests = run.differences[run.differences["metric"] == run.record["verdict"]["metric"]]
    # Each pair once: the other way round, only the sign differs.
    tests = tests[
        tests["strategy"].map(series.labels.index) < tests["rival"].map(series.labels.index)
    ]
    details = {}
    if "dry" in run.tables:
        chances = dry.by_year(run.tables["dry"]).map(summary.figure, column="unmet_prob")
        details["The chance of having run dry"] = chances.set_axis(text.index)
    details["All metrics, with intervals"] = text.loc[:, (text != "").any()].T.rename_axis("metric")
    if len(tests):
        details["Paired differences"] = summary.as_text(tests.set_index("strategy"))
    if not series.one_path:
        return {"details": details}
    sheet, chart = TearSheet.of(series), chart_data(series)
    return {"details": details, "caution": SPREAD_CAUTION, "sheet": sheet, "chart": chart}


def _of_plans(run: Run) -> dict[str, pd.DataFrame]:
    details = {}
    for label, plan in run.plans.items():
        if plan["details"]:
            flat = pd.json_normalize(plan["details"]).T.set_axis([label], axis=1)
            part = f" (first {_MOST_DETAILS} of {len(flat):,})" * (len(flat) > _MOST_DETAILS)
            shown = flat[:_MOST_DETAILS].map(
                lambda v: str(v)[:200] if isinstance(v, list) else summary.figure(v)
            )
            details[f"Details of {label}{part}"] = shown.rename_axis("")
    return details
