"""A run's tables as short text, for the terminal and the report alike."""

from typing import Any

import numpy as np
import pandas as pd

from stagewise.results.metrics import HEADLINES
from stagewise.results.run import Comparison, Frontier, Plan, Run

_PERCENT = {name for name, about in HEADLINES.items() if about.percent} | {
    *("min", "p05", "p50", "p95", "max", "turnover", "turnover_per_year", "breach_rate"),
    *("excess_return", "win_rate", "tie_rate"),
}
_RATIOS = {"sharpe", "sortino", "calmar", "beta", "information_ratio"}
_MOST_ROWS = 40
_SCHEDULE = {"rebalance": 1, "drift_band": 0, "delay": 0}
"""The settings that the headline names, unless they have these values."""


def figure(value: Any, column: str = "") -> str:
    if not isinstance(value, float | np.floating):
        return "" if pd.isna(value) else str(value)
    return _number(float(value), column)


def _number(value: float, column: str) -> str:
    if np.isnan(value):
        return ""
    name = column.removesuffix("_low").removesuffix("_high")
    if name in _PERCENT:
        return f"{value:.2%}"
    if name in _RATIOS and abs(value) < 100:
        return f"{round(value, 3) + 0:.3f}"
    if column == "solve_time":
        return f"{1000 * value:.3g} ms"
    if abs(value) >= 100:
        return f"{value:,.2f}" if abs(value) < 1e6 else f"{value:,.0f}"
    return f"{value:.4g}"


def as_text(table: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame({c: [figure(v, str(c)) for v in table[c]] for c in table}, table.index)


def headline(run: Run) -> str:
    """What was run, in a line."""
    config = run.record["config"]
    market = (config["market"] or {"name": "tree"})["name"]
    cost = {k: v for k, v in config["cost"].items() if k != "name" and (v or k == "rate")}
    if "buy" in cost and "sell" in cost:
        del cost["rate"]
    priced = ", ".join(f"{key} {value}"[:40] for key, value in cost.items())
    paths = f"{config['paths']:,} paths of " if config["paths"] > 1 else ""
    chosen = [key for key, usual in _SCHEDULE.items() if config.get(key) not in (None, usual)]
    schedule = "".join(
        f", {key} {config[key]}" for key in chosen if run.record["task"] == "compare"
    )
    unit = "rows" if "rebalance" in chosen else "periods"
    return (
        f"{run.record['task']} on {market}: {len(run.record['assets'])} assets, {paths}"
        f"{config['periods']:,} {unit}, cost {config['cost']['name']}{priced and f' ({priced})'}"
        f"{schedule}"
    )


def shown_label(label: str, benchmark: str | None) -> str:
    return f"{label} (benchmark)" if label == benchmark else label


def wins_title(run: Comparison) -> str:
    """What win rates are counted over. Tables of format 1 do not say."""
    table, config = run.win_rates, run.record["config"]
    over = "periods" if config["paths"] * config["final_draws"] == 1 else "paths"
    if "over" in table:
        over, counts = table["over"].iloc[0], table["out_of"].unique()
        over = f"whole {over}" if over in ("months", "years") else over
        over = f"the {counts[0]:,} {over}" if len(counts) == 1 else over
    return f"Win rates (share of {over} in which the row beats the column)"


def sections(run: Run, wins: bool = True) -> dict[str, pd.DataFrame]:
    """The main tables by title, as text. The index is each one's first column."""
    if isinstance(run, Comparison):
        found = {"Metrics (returns are annualised)": _metrics(run)}
        return found | ({wins_title(run): _wins(run)} if wins and len(run.win_rates) else {})
    if isinstance(run, Frontier):
        points = run.points.set_index("strategy")
        columns = ["parameter", "value", "objective", "expected_wealth", "risk"]
        return {"Frontier": as_text(points[columns])}
    assert isinstance(run, Plan)
    held = run.weights.T.rename_axis("asset")
    held = held[held.any(axis=1)]
    totals = {key: {s: plan[key] for s, plan in run.plans.items()} for key in ("objective", "cost")}
    found = {
        "Plans": as_text(pd.DataFrame(totals).rename_axis("strategy")),
        "Weights after trading": held.map(lambda weight: f"{weight:.2%}"),
        "Trades": as_text(run.trades.set_index("strategy").dropna(axis=1, how="all")),
    }
    return {
        title + (f" (first {_MOST_ROWS} of {len(t)})" if len(t) > _MOST_ROWS else ""): t[
            :_MOST_ROWS
        ]
        for title, t in found.items()
    }


def _metrics(run: Comparison) -> pd.DataFrame:
    metrics, verdict = run.metrics, run.record["verdict"]
    one_path = run.record["config"]["paths"] * run.record["config"]["final_draws"] == 1
    main = verdict["metric"] if verdict["leader"] is not None else "mean"
    columns = [main, "mean"]
    along_time = ["volatility", "sharpe", "max_drawdown", "calmar"]
    columns += along_time if one_path else ["std", "loss_prob", "cvar"]
    columns += ["wealth_mean", "turnover_per_year", "cost_paid"]
    columns += ["tracking_error", "beta", "information_ratio"]
    rare = ("unmet_prob", "unpaid_mean", "breach_rate")
    columns += [name for name in rare if name in metrics and metrics[name].any()]
    if "turnover_per_year" not in metrics:  # a run of format 1
        columns[columns.index("turnover_per_year")] = "turnover"
    defined = metrics.dropna(axis=1, how="all")
    table = as_text(metrics[[c for c in dict.fromkeys(columns) if c == main or c in defined]])
    low, high = (as_text(metrics[[f"{main}_{end}"]]).iloc[:, 0] for end in ("low", "high"))
    table.insert(
        1, f"{verdict['confidence']:.0%} interval", (low + " to " + high).where(low != "", "")
    )
    return table.rename(index=lambda label: shown_label(label, run.record.get("benchmark")))


def _wins(run: Comparison) -> pd.DataFrame:
    labels = run.win_rates["strategy"].unique()
    wins = run.win_rates.pivot(index="strategy", columns="rival", values="win_rate")
    return wins.loc[labels, labels].map(lambda rate: "" if pd.isna(rate) else f"{rate:.1%}")
