"""The pictures of a run, drawn from its tables."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection

from stagewise.results import weight_figures
from stagewise.results.canvas import Picture, add_legend, colour_of, new_figure, time_axis
from stagewise.results.comparison_figures import comparison_pictures
from stagewise.results.policy_figure import policy_pictures
from stagewise.results.run import Compared, Planned, Run, Traced

_MOST_NODES = 4000


def pictures(run: Run) -> dict[str, Callable[[], Picture]]:
    """What draws each picture, by the name of its file."""
    if isinstance(run, Compared):
        return comparison_pictures(run)
    if isinstance(run, Traced):
        return {"frontier": partial(_frontier, run.points)}
    assert isinstance(run, Planned)
    tree = {"tree": partial(_tree, run.tables["tree"])} if "tree" in run.tables else {}
    return {"weights": partial(weight_figures.planned, run.weights)} | policy_pictures(run) | tree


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
    return f"The scenario tree of {len(table):,} nodes{part}.", figure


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
    return "The frontier. Strategies share a panel if they measure risk alike.", figure
