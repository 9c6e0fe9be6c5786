"""The pictures of a run and of a sweep, drawn from their tables.

A sweep draws these for every job, and Matplotlib's time goes into axes and layout. So strategies
share one pair of axes where they can, and margins are set by hand.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from stagewise.results.metrics import HEADLINES, drawdowns
from stagewise.results.run import Comparison, Frontier, Plan, Run

Picture = tuple[str, str, Figure]
"""A file name, a caption and the figure."""

STYLE: dict[Any, Any] = {
    "text.parse_math": False,
    "text.hinting": "no_hinting",
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.titley": 1.0,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
}
_WIDTH, _NAMES = 10.0, 2.5
_STEPS = [1, 2, 5, 10]
_MOST_ASSETS, _MOST_NODES = 9, 4000
_COLOURS = [colormaps["tab20"](i) for i in (*range(0, 20, 2), *range(1, 20, 2))]


def _colour(index: int) -> Any:
    return _COLOURS[index % len(_COLOURS)]


def _short(name: object, most: int = 27) -> str:
    text = str(name)
    return text if len(text) <= most else f"{text[: most // 2 - 1]}…{text[-most // 2 :]}"


def _panels(
    count: int = 1, height: float = 3.0, left: float = 0.85, right: float = _NAMES, across: int = 3
) -> tuple[Figure, list[Any]]:
    """Sizes are in inches; the right margin is for the legend."""
    columns = min(count, across)
    rows, gap = -(-count // columns), 0.8
    total = rows * (height + gap) + 0.1
    width = (_WIDTH - left - right - gap * (columns - 1)) / columns
    figure, panels = Figure((_WIDTH, total), dpi=96), []
    for row, column in (divmod(i, columns) for i in range(count)):
        x, y = left + column * (width + gap), total - 0.35 - height - row * (height + gap)
        axes = figure.add_axes((x / _WIDTH, y / total, width / _WIDTH, height / total))
        axes.xaxis.set_major_locator(MaxNLocator(4 if columns > 1 else 8, steps=_STEPS))
        axes.yaxis.set_major_locator(MaxNLocator(4 if height < 2 else 6, steps=_STEPS))
        panels.append(axes)
    return figure, panels


def _legend(figure: Figure, handles: Sequence[Any], names: Sequence[object]) -> None:
    corner = (1 - (_NAMES - 0.1) / _WIDTH, 1 - 0.2 / figure.get_figheight())
    figure.legend(handles, list(map(_short, names)), loc="upper left", bbox_to_anchor=corner)


def _percent(axis: Any) -> None:
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{round(100 * value, 8) + 0:g}%"))


def _time_axis(axes: Any, times: Any) -> None:
    if np.issubdtype(times.dtype, np.datetime64):
        locator = AutoDateLocator(minticks=2, maxticks=9)
        axes.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
    else:
        axes.xaxis.set_major_locator(MaxNLocator(10, integer=True))
        axes.set_xlabel("Period")


def _names_down(axes: Any, names: Sequence[object]) -> None:
    axes.set_yticks(range(len(names)), list(map(_short, names)))
    axes.set_ylim(len(names) - 0.5, -0.5)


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
    if one_path:
        curves = wealth[:, 0]
        changes = np.divide(
            np.diff(curves),
            curves[:, :-1],
            np.zeros((len(curves), length - 1)),
            where=curves[:, :-1] > 0,
        )
        yield _curves(labels, times, curves, changes)
        yield _spread(labels, changes, "Change in wealth per period")
    else:
        yield _fans(labels, wealth)
        years = (length - 1) / run.record["periods_per_year"]
        yield _spread(
            labels, (wealth[..., -1] / wealth[..., 0]) ** (1 / years) - 1, "Annualised return"
        )
    if len(labels) > 1:
        yield _win_rates(labels, run.win_rates, "periods" if one_path else "paths")
    yield _risk_return(metrics, "volatility" if one_path else "std", run.record["verdict"])
    yield _weights(labels, run.weights, times)
    yield _costs(labels, run.tables["costs"], times)


def _fans(labels: list[str], wealth: Any) -> Picture:
    across = min(len(labels), 5)
    figure, panels = _panels(-(-len(labels) // across), height=2.2, right=0.3, across=1)
    bands = np.quantile(wealth, [0.05, 0.25, 0.5, 0.75, 0.95], axis=1)
    last, pad = wealth.shape[2] - 1, 0.03 * (np.ptp(bands) or 1.0)
    starts = 1.2 * np.arange(across)
    for i, label in enumerate(labels):
        axes, x = panels[i // across], starts[i % across] + np.linspace(0, 1, last + 1)
        for low, high in ((0, 4), (1, 3)):
            axes.fill_between(x, bands[low, i], bands[high, i], color=_colour(i), alpha=0.25, lw=0)
        axes.plot(x, bands[2, i], color=_colour(i))
        axes.text(x.mean(), bands.max() + 2 * pad, _short(label, 24), ha="center")
    for row, axes in enumerate(panels):
        used = starts[: len(labels) - row * across]
        axes.set_xticks(np.c_[used, used + 1].ravel(), ["0", f"{last:,}"] * len(used))
        axes.set(xlim=(-0.1, starts[-1] + 1.1), ylim=(bands.min() - pad, bands.max() + pad))
        axes.set(xlabel="Period", ylabel="Wealth")
    return "wealth", "Wealth: the median, and the middle 50% and 90% of paths.", figure


def _curves(labels: list[str], times: Any, curves: Any, changes: Any) -> Picture:
    figure, (top, bottom) = _panels(2, height=2.4, across=1)
    lines = [top.plot(times, curve, color=_colour(i), lw=1.2)[0] for i, curve in enumerate(curves)]
    top.set_ylabel("Wealth")
    if curves.min() > 0 and curves.max() > 10 * curves.min():
        top.set(yscale="log", ylabel="Wealth (log scale)")
        top.yaxis.set(major_formatter="{x:,.10g}", minor_locator=NullLocator())
        top.yaxis.set_major_locator(LogLocator(subs=(1, 3)))
    for i, fall in enumerate(drawdowns(changes)):
        bottom.plot(times, -np.r_[0, fall], color=_colour(i), lw=0.9)
    bottom.set_ylabel("Fall from peak")
    _percent(bottom.yaxis)
    for axes in (top, bottom):
        _time_axis(axes, times)
    _legend(figure, lines, labels)
    return "wealth", "Wealth, and its fall from the highest point so far.", figure


def _spread(labels: list[str], values: Any, what: str) -> Picture:
    figure, (axes,) = _panels(height=0.3 * len(labels) + 0.3, left=_NAMES, right=0.3)
    marks, rows = (
        np.quantile(values, [0, 0.05, 0.25, 0.5, 0.75, 0.95, 1], axis=1),
        range(len(labels)),
    )
    for inset, width in enumerate((0.8, 4, 12)):
        axes.hlines(rows, marks[inset], marks[6 - inset], [_colour(i) for i in rows], lw=width)
    axes.plot(marks[3], rows, "k|", markersize=12)
    axes.axvline(0, color="0.6", lw=0.6, zorder=0)
    axes.set_xlabel(what)
    _percent(axes.xaxis)
    _names_down(axes, labels)
    caption = "Distribution of outcomes: the median, the middle 50% and 90%, and the full range."
    return "outcomes", caption, figure


def _win_rates(labels: list[str], table: pd.DataFrame, over: str) -> Picture:
    figure, (axes,) = _panels(height=0.33 * len(labels) + 0.2, left=_NAMES + 0.2, right=0.3)
    place, shade = {label: i for i, label in enumerate(labels)}, np.full((len(labels),) * 2, np.nan)
    for pair in table.itertuples():
        row, column = place[pair.strategy], place[pair.rival]
        shade[row, column] = pair.win_rate + pair.tie_rate / 2
        text = "tie" if pair.tie_rate == 1 else f"{pair.win_rate:.0%}"
        axes.text(column, row, text, ha="center", va="center")
    edges = np.arange(len(labels) + 1) - 0.5
    axes.pcolormesh(edges, edges, shade, cmap="RdBu", vmin=-0.4, vmax=1.4)
    _names_down(axes, [f"{i + 1}. {label}" for i, label in enumerate(labels)])
    room = 85 // len(labels)
    names = [_short(label, room) if room > 11 else str(i + 1) for i, label in enumerate(labels)]
    axes.set_xticks(range(len(labels)), names)
    axes.set_xlabel("Rival")
    caption = f"Share of {over} on which the row beats the column. Blue wins more than it loses."
    return "win_rates", caption, figure


def _risk_return(metrics: pd.DataFrame, risk: str, verdict: dict[str, Any]) -> Picture:
    figure, (axes,) = _panels()
    dots = []
    for i, (_, row) in enumerate(metrics.iterrows()):
        x, y = row[risk], row["mean"]
        cross = [row[f"{risk}_low"], row[f"{risk}_high"], np.nan, x, x]
        axes.plot(
            cross, [y, y, np.nan, row["mean_low"], row["mean_high"]], color=_colour(i), lw=0.8
        )
        dots += axes.plot(x, y, "osD^v"[i % 5], color=_colour(i))
    axes.set(xlabel=HEADLINES[risk].title.capitalize(), ylabel="Mean annualised return")
    _percent(axes.xaxis)
    _percent(axes.yaxis)
    _legend(figure, dots, metrics.index)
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
    colours = [_colour(i + (i >= 7)) for i in range(shown.shape[1])]  # grey is kept for cash
    rest = {}
    if others := risky.shape[1] - shown.shape[1]:
        rest[f"{others} more"] = risky.sum(axis=1) - shown.sum(axis=1)
        colours.append("0.45")
    rest["cash"] = np.maximum(weights.get("cash", 0.0), 0.0)
    return shown.assign(**rest), [*colours, "0.85"]


def _weights(labels: list[str], table: pd.DataFrame, times: Any) -> Picture:
    figure, (axes,) = _panels(height=max(0.6 * len(labels), 2.2), left=_NAMES - 0.2)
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
    _time_axis(axes, times)
    _names_down(axes, labels)
    _legend(figure, areas, weights.columns[::-1])
    return "weights", "Weights after trading, averaged over paths. Each band is 100%.", figure


def _costs(labels: list[str], table: pd.DataFrame, times: Any) -> Picture:
    figure, (axes,) = _panels(height=2.4)
    paid = table["cost"].to_numpy().reshape(len(labels), -1).cumsum(axis=1)
    lines = [axes.plot(times, np.r_[0, row], color=_colour(i))[0] for i, row in enumerate(paid)]
    axes.set_ylabel("Costs so far, in money")
    _time_axis(axes, times)
    _legend(figure, lines, labels)
    return "costs", "Costs and fees paid, averaged over paths.", figure


def _planned(weights: pd.DataFrame) -> Picture:
    figure, (axes,) = _panels(height=max(0.4 * len(weights), 1.9), left=_NAMES)
    shown, colours = _largest(weights)
    starts = shown.cumsum(axis=1) - shown
    bars = [
        axes.barh(range(len(shown)), shown[asset], 0.6, starts[asset], color=colour)
        for asset, colour in zip(shown, colours, strict=True)
    ]
    axes.set_xlabel("Weight")
    _percent(axes.xaxis)
    _names_down(axes, weights.index)
    _legend(figure, bars, shown.columns)
    return "weights", "Weights after today's trades.", figure


def _tree(table: pd.DataFrame) -> Picture:
    figure, (axes,) = _panels(right=0.3)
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
    _time_axis(axes, np.arange(2))
    part = "" if len(drawn) == len(table) - 1 else f"; {len(drawn):,} are drawn"
    return "tree", f"The scenario tree of {len(table):,} nodes{part}.", figure


def _frontier(points: pd.DataFrame) -> Picture:
    measures, labels = list(points["risk_measure"].unique()), list(points["strategy"].unique())
    figure, panels = _panels(len(measures), across=1)
    lines = []
    for i, label in enumerate(labels):
        curve = points[points["strategy"] == label]
        measure = curve["risk_measure"].iloc[0]
        axes = panels[measures.index(measure)]
        lines += axes.plot(curve["risk"], curve["expected_wealth"], "o-", color=_colour(i), ms=4)
        axes.set(xlabel=f"Risk: {measure}", ylabel="Expected wealth")
    _legend(figure, lines, labels)
    return "frontier", "The frontier. Strategies share a panel if they measure risk alike.", figure


def sweep_pictures(table: pd.DataFrame, keys: Sequence[str], first: str) -> Iterator[Picture]:
    """Up to four metrics against each swept key, starting with `first`."""
    wanted = (first, "mean", "std", "volatility", "sharpe", "cost_paid", "objective", "cost")
    shown = [m for m in dict.fromkeys(wanted) if m in table and table[m].notna().any()]
    shown = [m for m in shown if m != "volatility" or m == first or "std" not in shown][:4]
    labels = list(table["strategy"].dropna().unique())
    for number, key in enumerate(keys if shown else [], start=1):
        figure, panels = _panels(len(shown), height=2.2, across=2)
        numeric = pd.api.types.is_numeric_dtype(table[key])
        values = sorted(table[key].unique()) if numeric else list(table[key].astype(str).unique())
        x = table[key] if numeric else table[key].astype(str).map(values.index)
        lines = {}
        for axes, metric in zip(panels, shown, strict=True):
            ends = [f"{metric}_low", f"{metric}_high"]
            banded = len(keys) == 1 and ends[0] in table
            for i, label in enumerate(labels):
                rows = table[table["strategy"] == label]
                curve = rows[[metric, *ends] if banded else [metric]].groupby(x).mean()
                style = "osD^v"[i % 5] + ("-" if numeric else ":")
                (lines[label],) = axes.plot(
                    curve.index, curve[metric], style, color=_colour(i), ms=4
                )
                if banded:
                    axes.vlines(curve.index, *curve[ends].to_numpy().T, color=_colour(i), lw=0.7)
            about = HEADLINES.get(metric)
            axes.set(
                xlabel=_short(key, 45), title=(about.title if about else metric.replace("_", " "))
            )
            if about and about.percent:
                _percent(axes.yaxis)
            if not numeric:
                axes.set_xticks(
                    range(len(values)), [_short(v, 44 // len(values) + 2) for v in values]
                )
        _legend(figure, list(lines.values()), labels)
        how = "with intervals" if len(keys) == 1 else "averaged over the other swept keys"
        yield f"sweep_{number}", f"Metrics against {key}, {how}.", figure
