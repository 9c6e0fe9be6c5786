"""A run's tables as short text, for the terminal and the report alike."""

from typing import Any

import numpy as np
import pandas as pd

from stagewise.results.gearing import EXPOSURES
from stagewise.results.metrics import HEADLINES
from stagewise.results.risk import RISKS
from stagewise.results.run import Compared, Planned, Run, Traced
from stagewise.results.yardstick import IN_ITS_UNITS, Yardstick, aim, planned

_PERCENT = {name for name, about in HEADLINES.items() if about.percent} | {
    *("min", "p05", "p50", "p95", "max", "turnover", "turnover_per_year", "breach_rate"),
    *("excess_return", "win_rate", "tie_rate", "forecast_volatility", "forecast_tracking_error"),
}
_RATIOS = {"sharpe", "sortino", "calmar", "beta", "information_ratio", *EXPOSURES}
_MOST_ROWS = 40
_DUST = 1e-6
_SIDES = {"sell": ("sell", "sell and short", "short"), "buy": ("buy", "cover and buy", "cover")}
"""For a trade of which nothing, a part or all opens or covers a short."""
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


def as_text(table: pd.DataFrame, utility: Any = None) -> pd.DataFrame:
    """`utility` names the utility's metric, for all rows or for each."""
    units = np.broadcast_to(np.asarray(utility, dtype=object), len(table))

    def cells(column: str) -> list[str]:
        pairs = zip(table[column], units, strict=True)
        return [figure(v, str(unit if column in IN_ITS_UNITS else column)) for v, unit in pairs]

    return pd.DataFrame({column: cells(column) for column in table}, table.index)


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


def wins_title(run: Compared) -> str:
    """What win rates are counted over. Tables of format 1 do not say."""
    table, config = run.win_rates, run.record["config"]
    over = "periods" if config["paths"] * config["final_draws"] == 1 else "paths"
    if "over" in table:
        over, counts = table["over"].iloc[0], table["out_of"].unique()
        over = f"whole {over}" if over in ("months", "years") else over
        over = f"the {counts[0]:,} {over}" if len(counts) == 1 else over
    # The best on a utility may well end with less on most paths.
    wins = "earns more than" if "utility" in run.record else "beats"
    return f"Win rates (share of {over} in which the row {wins} the column)"


def sections(run: Run, wins: bool = True) -> dict[str, pd.DataFrame]:
    """The main tables by title, as text. The index is each one's first column."""
    if isinstance(run, Compared):
        found = {"Metrics (returns are annualised)": _metrics(run)}
        if by := Yardstick.of(run.record):
            found |= _utility(run, by)
        if run.record.get("geared"):
            found["Shorts and loans"] = _gearing(run)
        if "risk" in run.tables and len(risk := _risk(run)):
            found["Realised against forecast risk (annual)"] = risk
        found |= {wins_title(run): _wins(run)} if wins and len(run.win_rates) else {}
    elif isinstance(run, Traced):
        points = run.points.set_index("strategy")
        columns = ["parameter", "value", "objective", "expected_wealth", "risk"]
        columns += [name for name in ("gross_leverage", "ruin_prob") if name in points]
        found = {"Frontier": as_text(points[columns])}
    else:
        assert isinstance(run, Planned)
        found = _of_plan(run)
    return found | _searches(run)


def _searches(run: Run) -> dict[str, pd.DataFrame]:
    rows = {
        label: [_gap(counts["integer_gap"]), f"{counts.get('time_limits', 0):,}"]
        for label, counts in run.record.get("solver", {}).items()
        if "integer_gap" in counts
    }
    columns = ["integer_gap", "stopped at time_limit"]
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="strategy"), columns)
    title = "Integer searches (the gap is the most by which an objective may miss the best)"
    return {title: table} if rows else {}


def _gap(gap: float) -> str:
    return "0 (optimal)" if not gap else "over 100%" if gap > 1 else f"{100 * gap:.3g}%"


def _of_plan(run: Planned) -> dict[str, pd.DataFrame]:
    weights, plans = run.weights, run.plans.values()
    totals = pd.DataFrame(
        {key: [plan[key] for plan in plans] for key in ("objective", "cost")}, weights.index
    )
    totals = totals.join(pd.DataFrame([planned(plan) for plan in plans], weights.index))
    if (weights < -_DUST).any(axis=None):
        risky = weights.drop(columns="cash")
        totals[list(EXPOSURES)] = np.c_[risky.abs().sum(axis=1), (-risky).clip(0).sum(axis=1)]
    for name in RISKS:
        if run.record["config"]["constraints"].get(f"max_{name}") is not None:
            totals[f"forecast_{name}"] = [p["details"].get(f"forecast_{name}") for p in plans]
    held = weights.T.rename_axis("asset")
    held = held[held.any(axis=1)]
    # Cash is always shown, since a loan is easily missed.
    title, held = _largest("Weights after trading", held, held.abs().max(axis=1), "cash")
    trades = run.trades.set_index("strategy").dropna(axis=1, how="all")
    heading, trades = _largest("Trades", trades, run.trades["value"])
    return {
        "Plans": as_text(totals.rename_axis("strategy")),
        title: held.map(lambda weight: f"{round(weight, 4) + 0:.2%}"),
        heading: as_text(_with_shorts(trades) if "short" in trades else trades),
    }


def _largest(
    title: str, table: pd.DataFrame, sizes: pd.Series, always: str | None = None
) -> tuple[str, pd.DataFrame]:
    """The rows keep their order."""
    if len(table) <= _MOST_ROWS:
        return title, table
    order = np.argsort(np.where(sizes.index == always, -np.inf, -sizes), kind="stable")
    title += f" (largest {_MOST_ROWS} of {len(table):,})"
    return title, table.iloc[np.sort(order[:_MOST_ROWS])]


def _with_shorts(trades: pd.DataFrame) -> pd.DataFrame:
    """A broker takes a short sale as another kind of order than a sale."""
    part = (trades["short"] / trades["value"]).to_numpy()
    kinds = (part > _DUST) * 1 + (part > 1 - _DUST)
    sides = [_SIDES[side][kind] for side, kind in zip(trades["side"], kinds, strict=True)]
    return trades.assign(side=sides, short=np.where(kinds, trades["short"], np.nan))


def _metrics(run: Compared) -> pd.DataFrame:
    metrics, verdict = run.metrics, run.record["verdict"]
    one_path = run.record["config"]["paths"] * run.record["config"]["final_draws"] == 1
    main = verdict["metric"] if verdict["leader"] is not None else "mean"
    columns = [main, "mean"]
    along_time = ["volatility", "sharpe", "max_drawdown", "calmar"]
    columns += along_time if one_path else ["std", "loss_prob", "cvar"]
    columns += ["wealth_mean", "turnover_per_year", "cost_paid"]
    columns += ["tracking_error", "beta", "information_ratio"]
    rare = ["unmet_prob", "unpaid_mean", "breach_rate"]
    if run.record.get("geared"):
        # Without liabilities, only a path that is closed out leaves anything unpaid.
        same = metrics["unmet_prob"].equals(metrics["ruin_prob"])
        rare = ["ruin_prob", *(rare[1:] if same else rare)]
    columns += [name for name in rare if name in metrics and metrics[name].any()]
    if "turnover_per_year" not in metrics:  # a run of format 1
        columns[columns.index("turnover_per_year")] = "turnover"
    defined = metrics.dropna(axis=1, how="all")
    table = as_text(metrics[[c for c in dict.fromkeys(columns) if c == main or c in defined]])
    table.insert(1, *_interval(run, main))
    return table.rename(index=lambda label: shown_label(label, run.record.get("benchmark")))


def _interval(run: Compared, name: str) -> tuple[str, pd.Series]:
    """A column's heading and its cells."""
    low, high = (as_text(run.metrics[[f"{name}_{end}"]]).iloc[:, 0] for end in ("low", "high"))
    heading = f"{run.record['verdict']['confidence']:.0%} interval"
    return heading, (low + " to " + high).where(low != "", "")


def _utility(run: Compared, by: Yardstick) -> dict[str, pd.DataFrame]:
    title = f"Utility: {aim(run.record['utility'])}"
    columns = [by.metric, *["below_ceiling"] * (by.ceiling is not None)]
    table = as_text(run.metrics[columns], by.metric)
    heading, ends = _interval(run, by.metric)
    if (ends != "").any():
        table.insert(1, heading, ends)
    table = table.rename(index=lambda label: shown_label(label, run.record["benchmark"]))
    if by.ceiling is None or by.error is None:
        return {f"{title} (no ceiling: {by.why_none})": table}
    scale, unit = (100, " points") if by.metric in _PERCENT else (1, "")
    shown = f"{float(f'{scale * by.error:.2g}'):,.10g}{unit}"
    top = f"ceiling {figure(by.ceiling, by.metric)}, with a numerical error of {shown}"
    return {f"{title} ({top})": table}


def _gearing(run: Compared) -> pd.DataFrame:
    table = as_text(run.metrics[[*EXPOSURES, "ruin_prob", "net_wealth_mean"]])
    if run.metrics["ruin_prob_low"].notna().any():
        table.insert(3, *_interval(run, "ruin_prob"))
    return table[table.index != run.record["benchmark"]]


def _risk(run: Compared) -> pd.DataFrame:
    rows = []
    for name in (name for name in RISKS if f"max_{name}" in run.risk):
        text = as_text(run.metrics[[f"forecast_{name}", f"realised_{name}"]])
        heading, ends = _interval(run, f"realised_{name}")
        for label, limits in run.risk.groupby("strategy", sort=False)[f"max_{name}"]:
            span = dict.fromkeys(figure(x, name) for x in (limits.min(), limits.max()))
            forecast, realised = text.loc[label]
            row = {"strategy": label, "risk": name, "limit": " to ".join(span)}
            rows.append(row | {"forecast": forecast, "realised": realised, heading: ends[label]})
    return pd.DataFrame(rows).set_index("strategy") if rows else pd.DataFrame()


def _wins(run: Compared) -> pd.DataFrame:
    labels = run.win_rates["strategy"].unique()
    wins = run.win_rates.pivot(index="strategy", columns="rival", values="win_rate")
    return wins.loc[labels, labels].map(lambda rate: "" if pd.isna(rate) else f"{rate:.1%}")
