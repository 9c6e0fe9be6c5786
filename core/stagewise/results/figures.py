"""The pictures of a run, drawn from its tables."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.dates import date2num
from matplotlib.ticker import LogLocator, NullLocator

from stagewise.results.canvas import (
    NAMES,
    Picture,
    add_legend,
    as_percent,
    colour_of,
    names_down,
    new_figure,
    shorten,
    time_axis,
)
from stagewise.results.metrics import HEADLINES, drawdowns
from stagewise.results.run import Comparison, Frontier, Plan, Run

_MOST_ASSETS, _MOST_NODES = 9, 4000


def pictures(run: Run) -> Iterator[Picture]:
    if isinstance(run, Comparison):
        yield from _comparison(run)
    elif isinstance(run, Frontier):
        yield _frontier(run.points)
    elif isinstance(run, Plan):
        yield _planned(run.weights)
        if "tree" in run.tables:
            yield _tree(run.tables["tree"])


def _comparison(run: Comparison) -> Iterator[Picture]:
    paths, metrics = run.paths, run.metrics
    labels, length = list(metrics.index), int(paths["period"].max()) + 1
    wealth = paths["wealth"].to_numpy().reshape(len(labels), -1, length)
    times = np.arange(length)
    if "date" in paths and paths["date"].notna().sum() > 2 * len(labels):
        times = paths["date"].to_numpy()[:length].copy()
        times[0] = times[1] - (times[2] - times[1]) if np.isnat(times[0]) else times[0]
    one_path = wealth.shape[1] == 1
    # With cash flows, a change in wealth is not a return.
    returns = np.divide(
        np.diff(wealth), wealth[..., :-1], 0 * wealth[..., 1:], where=wealth[..., :-1] > 0
    )
    if "return" in paths:
        returns = paths["return"].to_numpy().reshape(wealth.shape)[..., 1:]
    years, growth = (length - 1) / run.record["periods_per_year"], np.nanprod(1 + returns, axis=-1)
    if one_path:
        yield _curves(labels, times, wealth[:, 0], np.nan_to_num(returns[:, 0]))
        yield _spread(labels, returns[:, 0], "Return per period")
    elif years < 1 or np.isnan(returns).any():
        yield _fans(labels, wealth)
        yield _spread(labels, growth - 1, "Return over the run")
    else:
        yield _fans(labels, wealth)
        yield _spread(labels, growth ** (1 / years) - 1, "Annualised return")
    if len(labels) > 1:
        yield _win_rates(labels, run.win_rates, "periods" if one_path else "paths")
    yield _risk_return(metrics, "volatility" if one_path else "std", run.record["verdict"])
    yield _weights(labels, run.weights, times)
    yield _costs(labels, run.tables["costs"], times)


def _fans(labels: list[str], wealth: Any) -> Picture:
    across = min(len(labels), 5)
    figure, panels = new_figure(-(-len(labels) // across), height=2.2, right=0.3, across=1)
    bands = np.quantile(wealth, [0.05, 0.25, 0.5, 0.75, 0.95], axis=1)
    last, pad = wealth.shape[2] - 1, 0.03 * (np.ptp(bands) or 1.0)
    starts = 1.2 * np.arange(across)
    for i, label in enumerate(labels):
        axes, x = panels[i // across], starts[i % across] + np.linspace(0, 1, last + 1)
        for low, high in ((0, 4), (1, 3)):
            axes.fill_between(
                x, bands[low, i], bands[high, i], color=colour_of(i), alpha=0.25, lw=0
            )
        axes.plot(x, bands[2, i], color=colour_of(i))
        axes.text(x.mean(), bands.max() + 2 * pad, shorten(label, 24), ha="center")
    for row, axes in enumerate(panels):
        used = starts[: len(labels) - row * across]
        axes.set_xticks(np.c_[used, used + 1].ravel(), ["0", f"{last:,}"] * len(used))
        axes.set(xlim=(-0.1, starts[-1] + 1.1), ylim=(bands.min() - pad, bands.max() + pad))
        axes.set(xlabel="Period", ylabel="Wealth")
    return "wealth", "Wealth: the median, and the middle 50% and 90% of paths.", figure


def _curves(labels: list[str], times: Any, curves: Any, changes: Any) -> Picture:
    figure, (top, bottom) = new_figure(2, height=2.4, across=1)
    lines = [
        top.plot(times, curve, color=colour_of(i), lw=1.2)[0] for i, curve in enumerate(curves)
    ]
    top.set_ylabel("Wealth")
    if curves.min() > 0 and curves.max() > 10 * curves.min():
        top.set(yscale="log", ylabel="Wealth (log scale)")
        top.yaxis.set(major_formatter="{x:,.10g}", minor_locator=NullLocator())
        top.yaxis.set_major_locator(LogLocator(subs=(1, 3)))
    for i, fall in enumerate(drawdowns(changes)):
        bottom.plot(times, -np.r_[0, fall], color=colour_of(i), lw=0.9)
    bottom.set_ylabel("Fall from peak")
    as_percent(bottom.yaxis)
    for axes in (top, bottom):
        time_axis(axes, times)
    add_legend(figure, lines, labels)
    return "wealth", "Wealth, and its fall from the highest point so far.", figure


def _spread(labels: list[str], values: Any, what: str) -> Picture:
    figure, (axes,) = new_figure(height=0.3 * len(labels) + 0.3, left=NAMES, right=0.3)
    marks, rows = (
        np.nanquantile(values, [0, 0.05, 0.25, 0.5, 0.75, 0.95, 1], axis=1),
        range(len(labels)),
    )
    for inset, width in enumerate((0.8, 4, 12)):
        axes.hlines(rows, marks[inset], marks[6 - inset], [colour_of(i) for i in rows], lw=width)
    axes.plot(marks[3], rows, "k|", markersize=12)
    axes.axvline(0, color="0.6", lw=0.6, zorder=0)
    axes.set_xlabel(what)
    as_percent(axes.xaxis)
    names_down(axes, labels)
    caption = "Distribution of outcomes: the median, the middle 50% and 90%, and the full range."
    return "outcomes", caption, figure


def _win_rates(labels: list[str], table: pd.DataFrame, over: str) -> Picture:
    figure, (axes,) = new_figure(height=0.33 * len(labels) + 0.2, left=NAMES + 0.2, right=0.3)
    place, shade = {label: i for i, label in enumerate(labels)}, np.full((len(labels),) * 2, np.nan)
    for pair in table.itertuples():
        row, column = place[pair.strategy], place[pair.rival]
        shade[row, column] = pair.win_rate + pair.tie_rate / 2
        text = "tie" if pair.tie_rate == 1 else f"{pair.win_rate:.0%}"
        axes.text(column, row, text, ha="center", va="center")
    edges = np.arange(len(labels) + 1) - 0.5
    axes.pcolormesh(edges, edges, shade, cmap="RdBu", vmin=-0.4, vmax=1.4)
    names_down(axes, [f"{i + 1}. {label}" for i, label in enumerate(labels)])
    room = 85 // len(labels)
    names = [shorten(label, room) if room > 11 else str(i + 1) for i, label in enumerate(labels)]
    axes.set_xticks(range(len(labels)), names)
    axes.set_xlabel("Rival")
    caption = f"Share of {over} on which the row beats the column. Blue wins more than it loses."
    return "win_rates", caption, figure


def _risk_return(metrics: pd.DataFrame, risk: str, verdict: dict[str, Any]) -> Picture:
    figure, (axes,) = new_figure()
    dots = []
    for i, (_, row) in enumerate(metrics.iterrows()):
        x, y = row[risk], row["mean"]
        cross = [row[f"{risk}_low"], row[f"{risk}_high"], np.nan, x, x]
        axes.plot(
            cross, [y, y, np.nan, row["mean_low"], row["mean_high"]], color=colour_of(i), lw=0.8
        )
        dots += axes.plot(x, y, "osD^v"[i % 5], color=colour_of(i))
    axes.set(xlabel=HEADLINES[risk].title.capitalize(), ylabel="Mean annualised return")
    as_percent(axes.xaxis)
    as_percent(axes.yaxis)
    add_legend(figure, dots, metrics.index)
    return (
        "risk_return",
        f"Risk against return, with {verdict['confidence']:.0%} intervals.",
        figure,
    )


def _largest(weights: pd.DataFrame) -> tuple[pd.DataFrame, list[Any]]:
    """The most held assets, the others as one, and cash; and their colours."""
    risky = weights.drop(columns="cash", errors="ignore")
    risky = risky.loc[:, risky.any()]
    shown = risky[risky.columns[risky.columns.isin(risky.sum().nlargest(_MOST_ASSETS).index)]]
    colours = [colour_of(i + (i >= 7)) for i in range(shown.shape[1])]  # grey is kept for cash
    rest = {}
    if others := risky.shape[1] - shown.shape[1]:
        rest[f"{others} more"] = risky.sum(axis=1) - shown.sum(axis=1)
        colours.append("0.45")
    rest["cash"] = np.maximum(weights.get("cash", 0.0), 0.0)
    return shown.assign(**rest), [*colours, "0.85"]


def _weights(labels: list[str], table: pd.DataFrame, times: Any) -> Picture:
    figure, (axes,) = new_figure(height=max(0.6 * len(labels), 2.2), left=NAMES - 0.2)
    wide = table.astype({"asset": str}).pivot(
        index=["strategy", "period"], columns="asset", values="weight"
    )
    every = pd.MultiIndex.from_product([labels, range(len(times) - 1)])
    weights, colours = _largest(wide.reindex(every).fillna(0.0))
    stacks = weights.to_numpy().reshape(len(labels), len(times) - 1, -1)
    # A borrower's weights exceed 1, and are shown as shares of its assets.
    tops = 0.9 * stacks.cumsum(axis=2) / np.maximum(stacks.sum(axis=2, keepdims=True), 1)
    x, areas = np.repeat(date2num(times) if times.dtype.kind == "M" else times, 2)[1:-1], []
    for asset in reversed(range(len(colours))):  # each is painted over the ones above it
        shapes: Any = [
            np.c_[np.r_[x[0], x, x[-1]], row + 0.45 - np.r_[0, np.repeat(top[:, asset], 2), 0]]
            for row, top in enumerate(tops)
        ]
        areas.append(axes.add_collection(PolyCollection(shapes, color=colours[asset], lw=0)))
    axes.set_xlim(x[0], x[-1])
    time_axis(axes, times)
    names_down(axes, labels)
    add_legend(figure, areas, weights.columns[::-1])
    return "weights", "Weights after trading, averaged over paths. Each band is 100%.", figure


def _costs(labels: list[str], table: pd.DataFrame, times: Any) -> Picture:
    figure, (axes,) = new_figure(height=2.4)
    paid = table["cost"].to_numpy().reshape(len(labels), -1).cumsum(axis=1)
    lines = [axes.plot(times, np.r_[0, row], color=colour_of(i))[0] for i, row in enumerate(paid)]
    axes.set_ylabel("Costs so far, in money")
    time_axis(axes, times)
    add_legend(figure, lines, labels)
    return "costs", "Costs and fees paid, averaged over paths.", figure


def _planned(weights: pd.DataFrame) -> Picture:
    figure, (axes,) = new_figure(height=max(0.4 * len(weights), 1.9), left=NAMES)
    shown, colours = _largest(weights)
    starts = shown.cumsum(axis=1) - shown
    bars = [
        axes.barh(range(len(shown)), shown[asset], 0.6, starts[asset], color=colour)
        for asset, colour in zip(shown, colours, strict=True)
    ]
    axes.set_xlabel("Weight")
    as_percent(axes.xaxis)
    names_down(axes, weights.index)
    add_legend(figure, bars, shown.columns)
    return "weights", "Weights after today's trades.", figure


def _tree(table: pd.DataFrame) -> Picture:
    figure, (axes,) = new_figure(right=0.3)
    parent = pd.Index(table["node"]).get_indexer(table["parent"])
    gross = table.iloc[:, 3:-2].mean(axis=1).to_numpy()
    points = np.tile([0.0, 1.0], (len(table), 1))
    for node in range(1, len(table)):
        points[node] = points[parent[node], 0] + 1, points[parent[node], 1] * gross[node]
    drawn = np.arange(1, len(table))
    if len(drawn) > _MOST_NODES:
        drawn = np.unique(np.geomspace(1, len(drawn), _MOST_NODES).astype(int))
    edges: Any = np.stack([points[parent[drawn]], points[drawn]], axis=1)
    axes.add_collection(
        LineCollection(edges, lw=0.7, alpha=max(min(30 / len(drawn) ** 0.7, 0.9), 0.1))
    )
    axes.autoscale()
    axes.set_ylabel("Growth of 1 in equal weights")
    time_axis(axes, np.arange(2))
    part = "" if len(drawn) == len(table) - 1 else f"; {len(drawn):,} are drawn"
    return "tree", f"The scenario tree of {len(table):,} nodes{part}.", figure


def _frontier(points: pd.DataFrame) -> Picture:
    measures, labels = list(points["risk_measure"].unique()), list(points["strategy"].unique())
    figure, panels = new_figure(len(measures), across=1)
    lines = []
    for i, label in enumerate(labels):
        curve = points[points["strategy"] == label]
        measure = curve["risk_measure"].iloc[0]
        axes = panels[measures.index(measure)]
        lines += axes.plot(curve["risk"], curve["expected_wealth"], "o-", color=colour_of(i), ms=4)
        axes.set(xlabel=f"Risk: {measure}", ylabel="Expected wealth")
    add_legend(figure, lines, labels)
    return "frontier", "The frontier. Strategies share a panel if they measure risk alike.", figure
