"""The pictures of a sweep."""

from collections.abc import Iterator, Sequence

import pandas as pd

from stagewise.results.canvas import (
    Picture,
    add_legend,
    as_percent,
    colour_of,
    new_figure,
    shorten,
)
from stagewise.results.metrics import HEADLINES
from stagewise.results.yardstick import METRICS, in_sweep

_MOST_LINES = 12


def sweep_pictures(
    table: pd.DataFrame, keys: Sequence[str], first: str
) -> Iterator[tuple[str, Picture]]:
    """Up to four metrics against each swept key, starting with `first`."""
    utilities = [name for name in in_sweep(table) if name in METRICS]
    wanted = [first, *utilities]
    # Distances in chances and in money cannot share an axis.
    wanted += ["below_ceiling"] * (len(utilities) == 1)
    wanted += ["mean", "std", "volatility", "sharpe", "cost_paid", "objective", "cost"]
    shown = [m for m in dict.fromkeys(wanted) if m in table and table[m].notna().any()]
    shown = [m for m in shown if m != "volatility" or m == first or "std" not in shown][:4]
    labels = list(table["strategy"].dropna().unique())
    some = f" Of {len(labels)} strategies, the best are shown." * (len(labels) > _MOST_LINES)
    if some and shown:
        means = table.groupby("strategy")[shown[0]].mean()
        lower_first = shown[0] in HEADLINES and not HEADLINES[shown[0]].higher_is_better
        labels = list(means.sort_values(ascending=lower_first).index[:_MOST_LINES])
    for number, key in enumerate(keys if shown else [], start=1):
        figure, panels = new_figure(len(shown), height=2.2, across=2)
        numeric = pd.api.types.is_numeric_dtype(table[key])
        values = sorted(table[key].unique()) if numeric else list(table[key].map(str).unique())
        x = table[key] if numeric else table[key].map(str).map(values.index)
        lines, ceiling = {}, {}
        for axes, metric in zip(panels, shown, strict=True):
            ends = [f"{metric}_low", f"{metric}_high"]
            banded = len(keys) == 1 and ends[0] in table
            for i, label in enumerate(labels):
                rows = table[table["strategy"] == label]
                curve = rows[[metric, *ends] if banded else [metric]].groupby(x).mean()
                style = "osD^v"[i % 5] + ("-" if numeric else ":")
                (lines[label],) = axes.plot(
                    curve.index, curve[metric], style, color=colour_of(i), ms=4
                )
                if banded:
                    axes.vlines(curve.index, *curve[ends].to_numpy().T, color=colour_of(i), lw=0.7)
            if metric in utilities and "ceiling" in table:
                # Of the jobs that the curves average, or else of none.
                tops = table.loc[table["utility_metric"] == metric, "ceiling"].groupby(x)
                top = tops.agg(lambda values: values.mean(skipna=False))
                (ceiling["ceiling"],) = axes.plot(top.index, top, "_--", color="black", lw=0.8)
            about = HEADLINES.get(metric)
            axes.set(
                xlabel=shorten(key, 45), title=(about.title if about else metric.replace("_", " "))
            )
            if about.percent if about else metric == "below_ceiling" and utilities == ["goal_prob"]:
                as_percent(axes.yaxis)
            if not numeric:
                axes.set_xticks(
                    range(len(values)), [shorten(v, 44 // len(values) + 2) for v in values]
                )
        add_legend(figure, [*lines.values(), *ceiling.values()], [*labels, *ceiling])
        how = "with intervals" if len(keys) == 1 else "averaged over the other swept keys"
        yield f"sweep_{number}", (f"Metrics against {key}, {how}.{some}", figure)
