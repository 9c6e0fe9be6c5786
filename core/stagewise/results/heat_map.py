"""The verdict's metric over two swept keys."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from stagewise.results.canvas import Picture, as_percent, new_figure, shorten
from stagewise.results.metrics import HEADLINES
from stagewise.results.summary import figure as shown
from stagewise.results.verdict import listed

_MOST_PANELS, _MOST_TICKS, _MOST_WRITTEN = 4, 12, 8


def heat_maps(cells: pd.DataFrame, keys: Sequence[str], metric: str) -> Picture:
    """`cells` are a `Conclusion`'s. A panel for each of the best strategies that the keys move."""
    about = HEADLINES[metric]
    levels, leaders = [_levels(cells[key]) for key in keys], set(cells["strategy"][cells["leads"]])
    cells = cells.sort_values("value", ascending=not about.higher_is_better, kind="stable")
    parts = dict(list(cells.groupby("strategy", sort=False)))
    parts = {label: part for label, part in parts.items() if part["value"].nunique() > 1} or parts
    if "strategies" in keys:
        parts = {"The best of each job": cells}
    parts = {x: part.drop_duplicates(list(keys)) for x, part in list(parts.items())[:_MOST_PANELS]}
    drawn = pd.concat(parts.values())
    colours = colormaps["viridis" if about.higher_is_better else "viridis_r"]
    scale = ScalarMappable(Normalize(drawn["value"].min(), drawn["value"].max()), colours)
    figure, panels = new_figure(len(parts), left=1.3, right=1.3, across=2)
    for axes, (label, part) in zip(panels, parts.items(), strict=True):
        _panel(axes, part, keys, levels, scale, metric)
        axes.set(title=shorten(label, 45), xlabel=shorten(keys[0], 45))
    for axes in panels[::2]:
        axes.set_ylabel(shorten(keys[1], 45))
    bar = figure.colorbar(scale, figure.add_axes((0.89, 0.2, 0.015, 0.65)))
    bar.ax.set_title(shorten(metric, 14), size=8)
    if about.percent:
        as_percent(bar.ax.yaxis)
    marks = "a star marks a leader, and a dot the rest of its best set"
    if absent := sorted(leaders - set(drawn["strategy"][drawn["leads"]])):
        figure.suptitle(f"Leads, and is not shown: {shorten(listed(absent), 60)}", size=9, y=0.99)
    return f"The {about.title} by {keys[0]} and {keys[1]}; {marks}.", figure


def _panel(
    axes: Any,
    part: pd.DataFrame,
    keys: Sequence[str],
    levels: list[list[Any]],
    scale: Any,
    metric: str,
) -> None:
    """A search leaves most of a grid empty, so its trials are drawn as points."""
    grid = 2 * len(part) >= len(levels[0]) * len(levels[1])
    places = []
    for axis, key, values in zip((axes.xaxis, axes.yaxis), keys, levels, strict=True):
        if not grid and pd.api.types.is_numeric_dtype(part[key]):
            places.append(part[key].to_numpy())
            if values[0] > 0 and values[-1] > 50 * values[0]:
                axes.set(**{f"{axis.axis_name}scale": "log"})
            continue
        places.append(part[key].map(values.index).to_numpy())
        step = -(-len(values) // _MOST_TICKS)
        axis.set_ticks(range(0, len(values), step), [shorten(shown(v), 14) for v in values[::step]])
    (x, y), value = places, part["value"].to_numpy()
    if grid:
        image = np.full((len(levels[1]), len(levels[0])), np.nan)
        image[y, x] = value
        axes.imshow(image, scale.cmap, scale.norm, aspect="auto", origin="lower")
    else:
        axes.scatter(x, y, 150, scale.to_rgba(value))
    written = grid and max(map(len, levels)) <= _MOST_WRITTEN
    for point in zip(x, y, value, strict=True) if written else []:
        ink = "black" if np.mean(scale.to_rgba(point[2])[:3]) > 0.45 else "white"
        axes.text(*point[:2], shown(point[2], metric), ha="center", va="top", color=ink, size=8)
    leads = part["leads"].to_numpy()
    for chosen, marker, size in (
        ((part["in_best_set"] & part["p_adjusted"].notna()).to_numpy(), "o", 4),
        (leads, "*", 11),
    ):
        axes.plot(x[chosen], y[chosen] + 0.2 * written, marker, ms=size, color="white", mec="black")


def _levels(column: pd.Series) -> list[Any]:
    values = column.unique().tolist()
    return sorted(values) if pd.api.types.is_numeric_dtype(column) else list(values)
