"""One path over time: returns by year and month, rolling figures, and the worst drawdowns."""

import numpy as np
import pandas as pd

from stagewise.model.arrays import Array
from stagewise.results.metrics import TIE, drawdowns
from stagewise.results.series import Series
from stagewise.results.spans import Spans, Unit

_FEWEST_IN_WINDOW = 36


def by_span(series: Series, unit: Unit) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Each span's return, with a column per label; and whether it is of a part of the span only."""
    spans, returns = Spans.of(series.times, series.periods_per_year, unit), series.returns[:, 0].T
    lived, idle = spans.total(np.isfinite(returns) * 1), spans.total(np.isnan(returns) * 1)
    values = np.where(lived > 0, spans.compound(np.nan_to_num(returns)), np.nan)
    partial = (idle > 0) | ~spans.whole[:, None]
    return (
        pd.DataFrame(values, spans.number, series.labels),
        pd.DataFrame(partial, spans.number, series.labels),
    )


def window(series: Series) -> int | None:
    """A year's periods, or more if those are few. None if the run is too short to roll it."""
    periods = max(round(series.periods_per_year), _FEWEST_IN_WINDOW)
    return periods if len(series.times) - 1 >= 1.5 * periods else None


def rolling(series: Series, periods: int) -> dict[str, pd.DataFrame]:
    """Annualised, by the date on which each window ends. A Sharpe ratio needs cash's returns."""
    returns, root = series.frame(series.returns), np.sqrt(series.periods_per_year)
    found = {"volatility": returns.rolling(periods).std() * root}
    if series.riskless is not None:
        excess = returns.sub(series.riskless, axis=0).rolling(periods)
        std = excess.std()
        found["sharpe"] = excess.mean() / std.where(std > TIE) * root
    return found


def falls(series: Series) -> Array:
    """`(labels, periods + 1)`, the time-weighted loss from the highest point so far."""
    return np.pad(drawdowns(np.nan_to_num(series.returns[:, 0])), [(0, 0), (1, 0)])


def worst_drawdowns(fall: Array, times: pd.Index, count: int) -> pd.DataFrame:
    """Of one row of `falls`, deepest first.

    Each starts at a high, and recovers when that is reached again. `length` runs to the end of the
    run if it has not.
    """
    edges = np.diff(np.r_[fall > TIE / 100, False] * 1)
    starts, ends = np.flatnonzero(edges > 0), np.flatnonzero(edges < 0) + 1
    troughs = np.array([a + fall[a:b].argmax() for a, b in zip(starts, ends, strict=True)], int)
    worst = np.argsort(-fall[troughs], kind="stable")[:count]
    starts, troughs, ends = starts[worst], troughs[worst], ends[worst]
    last = times[np.minimum(ends, len(times) - 1)]
    return pd.DataFrame(
        {
            "depth": fall[troughs],
            "start": times[starts],
            "trough": times[troughs],
            "recovery": last.where(ends < len(times)),
            "length": last - times[starts],
        }
    )
