"""The pictures of what is held."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.collections import PolyCollection
from matplotlib.dates import date2num

from stagewise.results.canvas import (
    NAMES,
    Picture,
    add_legend,
    as_percent,
    colour_of,
    names_down,
    new_figure,
    time_axis,
)

_MOST_ASSETS = 9
# About the pixels across a band. More periods than this are averaged into so many steps.
_MOST_STEPS = 500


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


def over_time(labels: list[str], table: pd.DataFrame, times: Any, averaged: str) -> Picture:
    figure, (axes,) = new_figure(height=max(0.6 * len(labels), 2.2), left=NAMES - 0.2)
    periods = len(times) - 1
    steps = min(periods, _MOST_STEPS)
    step_of = np.arange(periods) * steps // periods
    column, assets = pd.factorize(table["asset"].astype(str), sort=True)
    strategy, step = pd.Categorical(table["strategy"], labels).codes, step_of[table["period"]]
    means = np.zeros((len(labels), steps, len(assets)))
    np.add.at(means, (strategy, step, column), table["weight"] / np.bincount(step_of)[step])
    weights, colours = _largest(
        pd.DataFrame(means.reshape(len(labels) * steps, -1), columns=assets)
    )
    stacks = weights.to_numpy().reshape(len(labels), steps, -1)
    times = times[np.searchsorted(step_of, np.arange(steps + 1))]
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
    return f"Weights after trading{averaged}. Each band is 100%.", figure


def planned(weights: pd.DataFrame) -> Picture:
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
    return "Weights after today's trades.", figure
