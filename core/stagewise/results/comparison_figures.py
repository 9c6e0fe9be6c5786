"""The pictures of a comparison."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import LogLocator, NullLocator

from stagewise.results import backtest, lifetime_figures, risk_figure, weight_figures
from stagewise.results.canvas import (
    NAMES,
    Picture,
    add_legend,
    as_percent,
    colour_in,
    colour_of,
    names_down,
    new_figure,
    shorten,
    time_axis,
    wants_log_scale,
)
from stagewise.results.metrics import HEADLINES
from stagewise.results.run import Compared
from stagewise.results.series import Series
from stagewise.results.summary import shown_label, wins_title
from stagewise.results.yardstick import Yardstick

_MONEY = 1.2
"""Inches to the left of an axis of money."""


def comparison_pictures(run: Compared) -> dict[str, Callable[[], Picture]]:
    series = Series.of(run.record, run.tables)
    labels, times = series.strategies, series.times.to_numpy()
    found = {"wealth": partial(_curves if series.one_path else _fans, series)}
    if (by := Yardstick.of(run.record)) and not series.one_path:
        shown = series, run.metrics, by, run.record["verdict"]["confidence"]
        found["utility"] = partial(lifetime_figures.on_utility, *shown)
    if "dry" in run.tables:
        found["dry"] = partial(lifetime_figures.running_dry, series, run.tables["dry"])
    if series.one_path and (window := backtest.window(series)):
        found["rolling"] = partial(_rolling, series, window)
    if "risk_window" in run.record and run.risk.filter(like="forecast").size:
        over = run.record["risk_window"], series.one_path
        found["risk"] = partial(risk_figure.against_forecast, run.risk, times, *over)
    found["outcomes"] = partial(_spread, series)
    if len(labels) > 1:
        found["win_rates"] = partial(_win_rates, labels, run.win_rates, wins_title(run))
    averaged = "" if series.one_path else ", averaged over paths"
    held = averaged and averaged + " with wealth left" * run.record.get("geared", False)
    return found | {
        "risk_return": partial(_risk_return, series, run.metrics, run.record["verdict"]),
        "weights": partial(weight_figures.over_time, labels, run.weights, times, held),
        "costs": partial(_costs, labels, run.tables["costs"], times, averaged),
    }


def _names(series: Series) -> list[str]:
    return [shown_label(label, series.benchmark) for label in series.labels]


def _lines(axes: Any, series: Series, rows: Any, width: float) -> list[Any]:
    """A line over time for each label, ending at the run's end."""
    times = series.times.to_numpy()
    lines = [
        axes.plot(times[-len(row) :], row, lw=width, color=colour_in(series, i))[0]
        for i, row in enumerate(rows)
    ]
    time_axis(axes, times)
    return lines


def _fans(series: Series) -> Picture:
    labels, wealth = _names(series), series.wealth
    across = min(len(labels), 5)
    figure, panels = new_figure(-(-len(labels) // across), height=2.2, right=0.3, across=1)
    bands = np.quantile(wealth, [0.05, 0.25, 0.5, 0.75, 0.95], axis=1)
    last, pad = wealth.shape[2] - 1, 0.03 * (np.ptp(bands) or 1.0)
    starts = 1.2 * np.arange(across)
    for i, label in enumerate(labels):
        axes, x = panels[i // across], starts[i % across] + np.linspace(0, 1, last + 1)
        colour = colour_in(series, i)
        for low, high in ((0, 4), (1, 3)):
            axes.fill_between(x, bands[low, i], bands[high, i], alpha=0.25, lw=0, color=colour)
        axes.plot(x, bands[2, i], color=colour)
        axes.text(x.mean(), bands.max() + 2 * pad, shorten(label, 24), ha="center")
    for row, axes in enumerate(panels):
        used = starts[: len(labels) - row * across]
        axes.set_xticks(np.c_[used, used + 1].ravel(), ["0", f"{last:,}"] * len(used))
        axes.set(xlim=(-0.1, starts[-1] + 1.1), ylim=(bands.min() - pad, bands.max() + pad))
        axes.set(xlabel="Period", ylabel="Wealth")
    return "Wealth: the median, and the middle 50% and 90% of paths.", figure


def _curves(series: Series) -> Picture:
    figure, (top, bottom) = new_figure(2, height=2.4, left=_MONEY, across=1)
    lines = _lines(top, series, series.wealth[:, 0], 1.2)
    top.set_ylabel("Wealth")
    if wants_log_scale(series.wealth):
        top.set(yscale="log", ylabel="Wealth (log scale)")
        top.yaxis.set(major_formatter="{x:,.10g}", minor_locator=NullLocator())
        top.yaxis.set_major_locator(LogLocator(subs=(1, 3)))
    _lines(bottom, series, -backtest.falls(series), 0.9)
    bottom.set_ylabel("Fall from peak")
    as_percent(bottom.yaxis)
    add_legend(figure, lines, _names(series))
    return "Wealth, and its fall from the highest point so far, apart from cash flows.", figure


def _rolling(series: Series, window: int) -> Picture:
    found = backtest.rolling(series, window)
    figure, panels = new_figure(len(found), height=2.4, across=1)
    for axes, (name, frame) in zip(panels, found.items(), strict=True):
        lines = _lines(axes, series, frame.to_numpy().T, 0.8)
        axes.set_ylabel(HEADLINES[name].title[0].upper() + HEADLINES[name].title[1:])
        if HEADLINES[name].percent:
            as_percent(axes.yaxis)
    add_legend(figure, lines, _names(series))
    what = " and ".join(HEADLINES[name].title for name in found)
    return f"Rolling {what}, annualised, over the last {window:,} periods.", figure


def _spread(series: Series) -> Picture:
    labels, returns = _names(series), series.returns
    years, growth = returns.shape[2] / series.periods_per_year, np.nanprod(1 + returns, axis=-1)
    if series.one_path:
        values, what = returns[:, 0], "Return per period"
    elif years < 1 or np.isnan(returns).any():
        values, what = growth - 1, "Return over the run"
    else:
        values, what = growth ** (1 / years) - 1, "Annualised return"
    figure, (axes,) = new_figure(height=0.3 * len(labels) + 0.3, left=NAMES, right=0.3)
    marks, rows = (
        np.nanquantile(values, [0, 0.05, 0.25, 0.5, 0.75, 0.95, 1], axis=1),
        range(len(labels)),
    )
    colours = [colour_in(series, i) for i in rows]
    for inset, width in enumerate((0.8, 4, 12)):
        axes.hlines(rows, marks[inset], marks[6 - inset], colours, lw=width)
    axes.plot(marks[3], rows, "o", markersize=4, color="white", markeredgecolor="black")
    axes.axvline(0, color="0.6", lw=0.6, zorder=0)
    axes.set_xlabel(what)
    as_percent(axes.xaxis)
    names_down(axes, labels)
    caption = "Distribution of outcomes: the median, the middle 50% and 90%, and the full range."
    return caption, figure


def _win_rates(labels: list[str], table: pd.DataFrame, title: str) -> Picture:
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
    return f"{title}. Blue wins more than it loses.", figure


def _risk_return(series: Series, metrics: pd.DataFrame, verdict: dict[str, Any]) -> Picture:
    figure, (axes,) = new_figure()
    risk, dots = "volatility" if series.one_path else "std", []
    for i, (_, row) in enumerate(metrics.iterrows()):
        x, y, colour = row[risk], row["mean"], colour_in(series, i)
        cross = [row[f"{risk}_low"], row[f"{risk}_high"], np.nan, x, x]
        axes.plot(cross, [y, y, np.nan, row["mean_low"], row["mean_high"]], lw=0.8, color=colour)
        dots += axes.plot(x, y, "osD^v"[i % 5], color=colour)
    axes.set(xlabel=HEADLINES[risk].title.capitalize(), ylabel="Mean annualised return")
    as_percent(axes.xaxis)
    as_percent(axes.yaxis)
    add_legend(figure, dots, _names(series))
    return f"Risk against return, with {verdict['confidence']:.0%} intervals.", figure


def _costs(labels: list[str], table: pd.DataFrame, times: Any, averaged: str) -> Picture:
    figure, (axes,) = new_figure(height=2.4, left=_MONEY)
    paid = table["cost"].to_numpy().reshape(len(labels), -1).cumsum(axis=1)
    lines = [axes.plot(times, np.r_[0, row], color=colour_of(i))[0] for i, row in enumerate(paid)]
    axes.set_ylabel("Costs so far, in money")
    axes.yaxis.set_major_formatter("{x:,.10g}")
    time_axis(axes, times)
    add_legend(figure, lines, labels)
    return f"Costs and fees paid{averaged}.", figure
