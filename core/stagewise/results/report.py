"""report.html: one self-contained page, with its figures also saved beside it."""

import base64
import warnings
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
import pandas as pd

from stagewise.results import summary
from stagewise.results.canvas import STYLE, Picture
from stagewise.results.figures import pictures
from stagewise.results.metrics import HEADLINES
from stagewise.results.run import Comparison, Run
from stagewise.results.sweep_figures import sweep_pictures
from stagewise.results.verdict import SPREAD_CAUTION

FIGURES = "figures"


@cache
def _template() -> jinja2.Template:
    loader = jinja2.PackageLoader("stagewise.results")
    return jinja2.Environment(loader=loader, autoescape=True).get_template("report.html")


def _write(folder: Path, drawn: Iterable[Picture], **content: Any) -> None:
    (folder / FIGURES).mkdir(exist_ok=True)
    figures = []
    # Matplotlib warns of glyphs that its font lacks; the tables still show such names.
    with matplotlib.rc_context(STYLE), warnings.catch_warnings(action="ignore"):
        for name, caption, figure in drawn:
            file = folder / FIGURES / f"{name}.png"
            figure.savefig(file, pil_kwargs={"compress_level": 1})
            figures.append((caption, base64.b64encode(file.read_bytes()).decode()))
    (folder / "report.html").write_text(_template().render(figures=figures, **content), "utf-8")


def write_report(run: Run, folder: Path) -> None:
    record, details, caution = run.record, {}, None
    if isinstance(run, Comparison):
        text = summary.as_text(run.metrics)
        for name in (name for name in HEADLINES if f"{name}_low" in text):
            low, high = text.pop(f"{name}_low"), text.pop(f"{name}_high")
            text[name] += (" (" + low + " to " + high + ")").where(low != "", "")
        text = text.loc[:, (text != "").any()]
        details["All metrics, with intervals"] = text.T.rename_axis("metric")
        caution = SPREAD_CAUTION if run.paths["path"].max() == 0 else None
        tests = run.differences[run.differences["metric"] == record["verdict"]["metric"]]
        details["Paired differences"] = summary.as_text(tests.set_index("strategy"))
    for label, plan in run.plans.items():
        if plan["details"]:
            flat = pd.json_normalize(plan["details"]).T.set_axis([label], axis=1)
            shown = flat.map(lambda v: str(v)[:200] if isinstance(v, list) else summary.figure(v))
            details[f"Details of {label}"] = shown.rename_axis("")
    _write(
        folder,
        pictures(run),
        title=summary.headline(run),
        verdict=record.get("verdict", {}).get("sentence"),
        warnings=record["warnings"],
        understood=record["understood"],
        tables=summary.sections(run),
        details=details,
        caution=caution,
        command=record.get("command"),
        record=record,
    )


def write_sweep_report(
    record: dict[str, Any], table: pd.DataFrame, failures: list[str], folder: Path
) -> None:
    keys, metric = record["keys"], record["metric"]
    wanted = ("strategy", metric, "mean", "std", "loss_prob", "sharpe", "wealth_mean", "leads")
    wanted += ("in_best_set", "objective", "value", "expected_wealth", "risk", "cost")  # type: ignore[assignment]
    done = table[table["status"] == "finished"]
    columns = [c for c in dict.fromkeys([*keys, *wanted]) if c in done and done[c].notna().any()]
    _write(
        folder,
        sweep_pictures(done, keys, metric) if len(done) else [],
        title=f"Sweep of {len(record['jobs'])} jobs over {', '.join(keys) or 'no key'}",
        warnings=failures,
        tables={},
        details={"Jobs": summary.as_text(done.set_index("job")[columns])},
        command=record["command"],
    )
