"""A sweep's report.html: its verdicts, then its candidates, and last its jobs."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from stagewise.results import summary
from stagewise.results.canvas import Picture
from stagewise.results.conclusion import Conclusion
from stagewise.results.heat_map import heat_maps
from stagewise.results.report import write_page
from stagewise.results.sweep_figures import sweep_pictures
from stagewise.results.sweep_summary import left_off, paragraphs, ranking
from stagewise.results.yardstick import in_sweep

_MOST_VERDICTS, _MOST_ROWS = 50, 200


def write_sweep_report(
    record: Mapping[str, Any],
    table: pd.DataFrame,
    found: Conclusion,
    failures: list[str],
    folder: Path,
) -> None:
    keys, metric = record["keys"], record["metric"]
    wanted = ["strategy", metric, *in_sweep(table)]
    wanted += ["mean", "std", "loss_prob", "sharpe", "wealth_mean"]
    wanted += ["objective", "value", "expected_wealth", "risk", "cost"]
    wanted += ["gross_leverage", "ruin_prob"]
    done = table[table["status"] == "finished"]
    columns = [c for c in dict.fromkeys([*keys, *wanted]) if c in done and done[c].notna().any()]
    if "is_benchmark" in done:
        names = done["strategy"].map(lambda label: summary.shown_label(label, label))
        done = done.assign(strategy=names.where(done["is_benchmark"].eq(True), done["strategy"]))
    reasons = done["no_ceiling"].dropna() if "no_ceiling" in done else pd.Series()
    ranked = ranking(found, _MOST_ROWS)
    jobs = summary.as_text(done.set_index("job")[columns], done.get("utility_metric"))
    roles = [f"{role.title()}: {', '.join(x)}." for role, x in vars(found.roles).items() if x]
    write_page(
        folder,
        _pictures(done, found, keys, metric) if len(done) else [],
        title=f"Sweep of {len(record['jobs'])} jobs over {', '.join(keys) or 'no key'}",
        verdicts=list(paragraphs(record, _MOST_VERDICTS)),
        warnings=failures,
        tables={f"Candidates, best first. {left_off(found, ranked)}": ranked}
        if len(ranked)
        else {},
        details={"Jobs, each over its whole run": jobs},
        understood=roles * bool(found.verdicts)
        + [
            f"No ceiling in job {', '.join(map(str, numbers.unique()))}: {reason}."
            for reason, numbers in done["job"].groupby(reasons)
        ],
        command=record["command"],
    )


def _pictures(
    jobs: pd.DataFrame, found: Conclusion, keys: list[str], metric: str
) -> Iterator[tuple[str, Picture]]:
    """Where a verdict is of a part of each run, so are the pictures."""
    cells, roles = found.cells, found.roles
    varied = [key for key in keys if key not in roles.repeats]
    if len(cells) and cells["metric"].nunique() == 1:
        metric = cells["metric"].iloc[0]
        if len(varied) == 2:
            yield "heat_map", heat_maps(cells, varied, metric)
        if any(each.get("shared_dates") or "holdout" in each for each in found.verdicts):
            names = {"value": metric, "low": f"{metric}_low", "high": f"{metric}_high"}
            jobs, keys = cells.rename(columns=names), varied
    yield from sweep_pictures(jobs, keys, metric)
