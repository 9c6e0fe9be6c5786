"""From the outcomes of a comparison to its tables and its verdict."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd

from stagewise.contracts import Metric
from stagewise.model.arrays import Array
from stagewise.model.notes import remark
from stagewise.model.world import History
from stagewise.results import benchmark, dry, holdout, risk, stored
from stagewise.results.comparison import Judge
from stagewise.results.gearing import warn_of_deficits
from stagewise.results.run import Comparison
from stagewise.results.spans import timeline
from stagewise.results.utility import ALARM_CONFIDENCE, warn_if_above, warn_if_moot
from stagewise.results.verdict import default_metric, verdict
from stagewise.results.wins import win_rates
from stagewise.simulate.experiment import Experiment
from stagewise.simulate.journal import share
from stagewise.simulate.outcome import Outcome


def tabulate(
    experiment: Experiment,
    outcomes: Mapping[str, Outcome],
    extra: Sequence[Metric],
    ceiling: dict[str, Any] | None = None,
    in_sweep: bool = False,
) -> Comparison:
    world, settings, first = experiment.world, experiment.settings, next(iter(outcomes.values()))
    history, dates = isinstance(world, History), None
    if isinstance(world, History) and world.dates is not None:
        dates = world.dates[experiment.warmup :][: experiment.periods + 1]
    times = timeline(dates, experiment.periods, world.periods_per_year)
    if dates is not None and np.isnat(dates[0]):
        start = times[:1].astype(str)[0]
        remark(f"The returns do not say when their first period began. Results put it at {start}.")

    own, known = benchmark.coverage(experiment)
    label, index = None, {}
    if known and settings.benchmark is not None:
        label = benchmark.label_of(settings.benchmark, outcomes)
        index = {label: benchmark.held(first, settings.final_draws)}
    judge = Judge(outcomes, index, own, settings, utility := experiment.utility)
    metrics, differences = judge.metrics(extra), judge.differences()
    warn_of_deficits(outcomes)
    warn_if_moot(outcomes, utility)
    if ceiling is not None and utility is not None:
        name = ceiling["metric"]
        # The benchmark is no portfolio that a strategy may hold, so the ceiling is not its own.
        metrics["below_ceiling"] = ceiling["value"] - metrics.loc[list(outcomes), name]
        lows = {x: judge.interval(name, x, ALARM_CONFIDENCE)[0] for x in outcomes}
        warn_if_above(ceiling, lows, outcomes, utility)

    tables = {
        "metrics": metrics.reset_index(),
        "win_rates": win_rates(outcomes, times, settings),
        "differences": differences,
        "paths": stacked({name: _paths(o, dates, history) for name, o in outcomes.items()}),
        "weights": stacked({name: _weights(o, experiment, times) for name, o in outcomes.items()}),
        "costs": stacked({name: _costs(o) for name, o in outcomes.items()}),
    }
    if history:
        tables["trades"] = stacked({n: _trades(o, experiment, times) for n, o in outcomes.items()})
    if index:
        tables["benchmark"] = stacked({n: _paths(o, dates, history) for n, o in index.items()})
    if first.forecast_risk is not None:
        tables["risk"] = stacked({n: _risk(o, own, experiment, times) for n, o in outcomes.items()})

    rule, paths = settings.verdict, len(first.flows)
    if paths > 1 and first.flows.max() > 0:
        tables["dry"] = stacked({n: dry.by_period(o) for n, o in {**outcomes, **index}.items()})
    if rule.metric == "auto":
        metric = default_metric(metrics.loc[list(outcomes)], first.flows.max() > 0, paths)
        rule = replace(rule, metric=utility.metric if utility and paths > 1 else metric)
    ruin = {name: float(outcome.ruined.mean()) for name, outcome in outcomes.items()}
    record: dict[str, Any] = {
        "verdict": holdout.verdict(experiment, outcomes, index, own, times, rule)
        if settings.holdout
        else verdict(metrics, differences, rule, paths, ruin, label, utility, ceiling),
        "used": {name: sorted(outcome.used) for name, outcome in outcomes.items()},
        "solver": {name: dict(outcome.solver) for name, outcome in outcomes.items()},
        "history": history,
        "benchmark": label,
        "geared": experiment.limits.geared,
    }
    if utility is not None:
        record["utility"] = asdict(utility) | {"metric": utility.metric}
    if ceiling is not None:
        record["ceiling"] = ceiling
    if "risk" in tables:
        record["risk_window"] = risk.window(experiment)
    arrays = stored.arrays({**outcomes, **index}, own) if in_sweep else {}
    return Comparison(record, tables, arrays=arrays)


def stacked(frames: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """One table, with the label as its first column."""
    table = pd.concat(frames.values(), ignore_index=True)
    rows = np.repeat(np.arange(len(frames)), [len(frame) for frame in frames.values()])
    table.insert(0, "strategy", _named(rows, list(frames)))
    return table


def _named(numbers: Array, names: Sequence[str]) -> Any:
    return pd.array(names, dtype="str").take(numbers)


def _paths(outcome: Outcome, dates: Array | None, history: bool) -> pd.DataFrame:
    def by_time(by_period: Array) -> Array:
        return np.asarray(np.c_[np.full(len(by_period), np.nan), by_period].ravel())

    path, period = np.indices(outcome.wealth.shape, dtype=np.int32).reshape(2, -1)
    columns = {"path": path, "period": period, "wealth": outcome.wealth.ravel()}
    columns["simulation"] = outcome.simulation.astype(np.int32)[path]
    if dates is not None:
        columns["date"] = dates
    if outcome.flows.any():
        columns["return"] = by_time(np.where(outcome.live, outcome.returns, np.nan))
    if history:
        columns["riskless"] = by_time(outcome.riskless)
    return pd.DataFrame(columns)


def _weights(outcome: Outcome, experiment: Experiment, times: pd.Index) -> pd.DataFrame:
    weights = outcome.weights
    if experiment.limits.geared:
        # Over the paths that have wealth left, or ruin would pass for a cut in leverage.
        weights = share(weights, weights.sum(axis=1, keepdims=True))
    when, column = np.nonzero(weights)
    names = pd.Categorical.from_codes(column, ["cash", *experiment.assets])
    columns = {"period": when, "asset": names, "weight": weights[when, column]}
    dated = {"date": times[when]} if isinstance(times, pd.DatetimeIndex) else {}
    return pd.DataFrame(columns | dated)


def _risk(outcome: Outcome, own: Array, experiment: Experiment, times: pd.Index) -> pd.DataFrame:
    dated = {"date": times[1:]} if isinstance(times, pd.DatetimeIndex) else {}
    columns = risk.by_period(outcome, own, experiment)
    return pd.DataFrame({"period": np.arange(1, len(times))} | dated | columns)


def _costs(outcome: Outcome) -> pd.DataFrame:
    paid = outcome.cost_by_period
    return pd.DataFrame({"period": np.arange(len(paid)), "cost": paid})


def _trades(outcome: Outcome, experiment: Experiment, times: pd.Index) -> pd.DataFrame:
    row, column, value, cost = outcome.trades.T
    shorts = {"short": np.abs(outcome.shorted)} if experiment.limits.shorts else {}
    return pd.DataFrame(
        {
            times.name: times.to_numpy()[row.astype(int)],
            "asset": _named(column.astype(int), experiment.assets),
            "side": _named((value > 0).astype(int), ["sell", "buy"]),
            "value": np.abs(value),
            "cost": cost,
        }
        | shorts
    )
