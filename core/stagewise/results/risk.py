"""Under a limit on risk: the risk that was forecast, and the risk that followed."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from stagewise.model.amounts import RISK_LIMITS
from stagewise.model.arrays import Array
from stagewise.model.outcome import Outcome
from stagewise.results.metrics import Estimate, by_unit, spread
from stagewise.simulate.experiment import Experiment

RISKS = tuple(key.removeprefix("max_") for key in RISK_LIMITS)
_FEWEST_IN_WINDOW = 24


@dataclass(frozen=True, eq=False)
class _Risk:
    """Arrays are `(paths, periods)`."""

    name: str
    returns: Array
    """Whose spread it is."""
    forecast: Array
    """That of the latest decision, annual."""
    decided: Array
    """The row of that decision."""
    counted: Array
    """Where there is both a forecast and a return to hold it against."""


def _risks(outcome: Outcome, own: Array) -> Iterator[_Risk]:
    """Those that have a limit. `own` is as in `benchmark.against`."""
    if outcome.forecast_risk is None:
        return
    for name, made in zip(RISKS, np.moveaxis(outcome.forecast_risk, 2, 0), strict=True):
        if np.isnan(made).all():
            continue
        # A forecast holds until the next, or until nothing is left of the portfolio it was for.
        made = np.where(outcome.live, made, np.nan)
        changes = np.isfinite(made) | ~outcome.live
        decided = np.maximum.accumulate(changes * np.arange(made.shape[1]), axis=1)
        forecast, returns = np.take_along_axis(made, decided, axis=1), outcome.unfloored
        counted = np.isfinite(forecast)
        if name == "tracking_error" and outcome.tracked is not None:
            returns = returns - outcome.tracked
        elif name == "tracking_error":
            returns, counted = returns - outcome.benchmark, counted & own
        if counted.any():
            yield _Risk(name, returns, forecast, decided, counted)


def of_risk(outcome: Outcome, own: Array) -> dict[str, Estimate]:
    """Over the same periods of all paths together. Variances are averaged, as a spread does."""
    found, root = {}, float(np.sqrt(outcome.periods_per_year))
    for risk in _risks(outcome, own):
        counted = risk.counted
        realised = by_unit(spread(risk.returns[counted]), counted).times(root)
        found[f"forecast_{risk.name}"] = Estimate(np.sqrt(np.mean(risk.forecast[counted] ** 2)))
        found[f"realised_{risk.name}"] = replace(
            realised, support=counted[0] if len(counted) == 1 else None
        )
    return found


def window(experiment: Experiment) -> int:
    """The periods behind each realised figure: all paths together hold a quarter of a year's
    returns, or more if those are few."""
    returns = max(round(experiment.world.periods_per_year / 4), _FEWEST_IN_WINDOW)
    return min(-(-returns // experiment.paths), experiment.periods)


def by_period(outcome: Outcome, own: Array, experiment: Experiment) -> dict[str, Array]:
    """The limit that the latest decision had, its forecast, and the spread over `window`."""
    columns, limits = {}, experiment.limits
    for risk in _risks(outcome, own):
        key, count = f"max_{risk.name}", risk.counted.sum(axis=0)
        limit = limits.by_row.get(key, np.full(experiment.periods, getattr(limits, key)))
        limit, variance = (
            np.sum(x, axis=0, where=risk.counted) / np.where(count, count, np.nan)
            for x in (limit[risk.decided], risk.forecast**2)
        )
        realised = _trailing_spread(risk, window(experiment)) * np.sqrt(outcome.periods_per_year)
        columns[key], columns[f"forecast_{risk.name}"] = limit, np.sqrt(variance)
        columns[f"realised_{risk.name}"] = np.where(count, realised, np.nan)
    return columns


def _trailing_spread(risk: _Risk, periods: int) -> Array:
    """`(periods,)`, of the counted returns of all paths. NaN until a window has passed."""
    centred = (risk.returns - risk.returns[risk.counted].mean()) * risk.counted
    moments = pd.DataFrame([x.sum(axis=0) for x in (risk.counted, centred, centred**2)]).T
    count, total, squares = moments.rolling(periods).sum().to_numpy().T
    waiting = np.arange(len(count)) < risk.counted.any(axis=0).argmax() + periods - 1
    count = np.where((count < 2) | waiting, np.nan, count)
    return np.asarray(np.sqrt(((squares - total**2 / count) / (count - 1)).clip(0)))
