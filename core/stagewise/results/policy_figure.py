"""The picture of a plan's policy: what to hold, by year and wealth."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator

from stagewise.model.arrays import Array
from stagewise.results.canvas import Picture, as_percent, new_figure, shorten
from stagewise.results.metrics import HEADLINES
from stagewise.results.run import Planned
from stagewise.results.yardstick import METRICS

_MOST_ASSETS, _WEIGHT = 6, "weight:"
# A weight under this everywhere is a solver's rounding.
_DUST = 1e-4


def policy_pictures(run: Planned) -> dict[str, Callable[[], Picture]]:
    """`policy`, and then `policy_2` and so on: one for each strategy with a `wealth_policy`."""
    table = run.tables.get("wealth_policy", pd.DataFrame())
    if not {"year", "wealth", f"{_WEIGHT}cash"} <= set(table):
        return {}
    end = run.record["config"]["periods"] / run.record["periods_per_year"]
    own = table.dropna(subset=f"{_WEIGHT}cash").groupby("strategy", sort=False)
    return {
        f"policy_{i + 1}" if i else "policy": partial(_policy, str(label), rows, end)
        for i, (label, rows) in enumerate(own)
    }


def _policy(label: str, table: pd.DataFrame, end: float) -> Picture:
    cells = table.dropna(axis=1, how="all").groupby(["year", "wealth"]).mean(numeric_only=True)
    weights = cells[[c for c in cells if c.startswith(_WEIGHT)]]
    weights = weights.rename(columns=lambda column: column.removeprefix(_WEIGHT))
    cash, held = weights.pop("cash"), weights.loc[:, weights.abs().max() > _DUST]
    main = held[held.abs().mean().nlargest(_MOST_ASSETS).index]
    maps = [(shorten(name), main[name], _weights(main.to_numpy())) for name in main]
    if others := held.shape[1] - main.shape[1]:
        rest = held.drop(columns=main.columns).sum(axis=1)
        maps.append((f"{others:,} more, together", rest, _weights(rest.to_numpy())))
    maps.append(("cash", cash, _weights(np.r_[cash, 1])))
    for name in (name for name in METRICS if name in cells):
        ends = {"vmin": 0, "vmax": 1} if HEADLINES[name].probability else {}
        maps.append((HEADLINES[name].title, cells[name], {"cmap": "viridis", **ends}))

    figure, panels = new_figure(len(maps), height=1.9, right=0.4, across=2 if len(maps) == 4 else 3)
    for i, (axes, (title, values, shades)) in enumerate(zip(panels, maps, strict=True)):
        grid = values.unstack("year")
        edges = np.r_[grid.columns, max(end, grid.columns[-1])], _edges(grid.index.to_numpy())
        bar = figure.colorbar(axes.pcolormesh(*edges, grid, **shades), ax=axes, pad=0.03)
        bar.ax.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 2.5, 5, 10]))
        bar.ax.yaxis.set_major_formatter(_short)
        if values.name != "certainty_equivalent":
            as_percent(bar.ax.yaxis)
        axes.set(title=title, xlabel="Years from now", ylabel="Wealth" * (i == 0))
        axes.yaxis.set_major_formatter(_short)
    never = weights.shape[1] - held.shape[1]
    return (
        f"What {label} would hold, by year and by wealth after that year's payment, if trading to "
        f"it were free.{f' It never holds {never:,} of the assets.' * bool(never)}",
        figure,
    )


def _weights(values: Array) -> dict[str, Any]:
    """Colours for them: white is 0, and shorts and loans are red."""
    most = max(np.ceil(100 * (np.abs(values).max() - _DUST)), 1) / 100
    if values.min() < -_DUST:
        return {"cmap": "RdBu", "vmin": -most, "vmax": most}
    return {"cmap": "Blues", "vmin": 0, "vmax": most}


def _edges(centres: Array) -> Array:
    halves = np.diff(centres, prepend=0.0) / 2
    return np.asarray(np.r_[centres - halves, centres[-1] + halves[-1]])


def _short(money: float, _position: float) -> str:
    """Panels are too close for all the digits."""
    size, unit = next(
        x for x in ((1e9, "bn"), (1e6, "m"), (1e3, "k"), (0, "")) if abs(money) >= x[0]
    )
    return f"{money / (size or 1):g}{unit}"
