"""An investor's views on expected returns, from config or from a dated table."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

import stagewise as sw


@dataclass
class View:
    """`asset` returns `mean` a year; or with `versus`, that much more than it."""

    asset: str | dict[str, float]
    """A name, or a basket: weights by name that sum to 1."""
    mean: float
    versus: str | dict[str, float] | None = None
    confidence: float = 0.5
    """From 0 to 1: how far this view alone would move the expectation to `mean`."""

    def check(self, where: str) -> None:
        sw.require(
            -1 < self.mean < 1,
            f"{where}: mean is {self.mean:g}. Give an annual return as a fraction: 5% is 0.05.",
        )
        sw.require(
            0 <= self.confidence <= 1,
            f"{where}: confidence is {self.confidence:g}. Give a fraction from 0 to 1.",
        )
        for side in (self.asset, self.versus):
            sw.require(
                not isinstance(side, dict) or abs(sum(side.values()) - 1) < 1e-6,
                f"{where}: the weights of the basket {side} must sum to 1.",
            )
        sw.require(any(self.portfolio.values()), f"{where} sets an asset against itself.")

    @property
    def portfolio(self) -> dict[str, float]:
        """The view's row of `P`."""
        long, short = (
            {side: 1.0} if isinstance(side, str) else side or {}
            for side in (self.asset, self.versus)
        )
        return {name: long.get(name, 0.0) - short.get(name, 0.0) for name in long | short}


def dated_views(table: sw.Table) -> dict[pd.Timestamp, list[View]]:
    """Each date's views, oldest first. A row with only a date gives that date none."""
    versus, mean, confidence = found = [table.find([x]) for x in ("versus", "mean", "confidence")]
    wrong = sw.InputError(
        f"estimator.views_path: {table.name} has the columns {', '.join(table.header)}. Give "
        "date, asset and mean, and if need be versus and confidence."
    )
    if mean is None or len(table.header) != 5 - found.count(None):
        raise wrong
    dates, asset, *_ = sw.key_columns(table, known=True)
    if asset is None or asset in found:
        raise wrong
    blank = np.full(len(table), np.nan)
    rows = zip(
        pd.DatetimeIndex(dates),
        table.text(asset),
        table.numbers([mean])[:, 0],
        [""] * len(table) if versus is None else table.text(versus),
        blank if confidence is None else table.numbers([confidence])[:, 0],
        strict=True,
    )
    views: dict[pd.Timestamp, list[View]] = {}
    for row, (known, name, value, other, sure) in enumerate(rows):
        today, where = views.setdefault(known, []), f"estimator.views_path: {table.where(row)}"
        if name or not np.isnan(value):
            sw.require(name and not np.isnan(value), f"{where} needs both an asset and a mean.")
            view = View(name, value, other or None, View.confidence if np.isnan(sure) else sure)
            view.check(where)
            sw.require(view not in today, f"{where} repeats a view of that date. Keep one.")
            today.append(view)
    return dict(sorted(views.items()))
