"""The trade-off curve of any strategy with a risk parameter."""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from stagewise.contracts import Strategy
from stagewise.model.arrays import Array
from stagewise.model.errors import InputError, choices, require
from stagewise.model.outcome import Outcome, combined
from stagewise.model.settings import FrontierGrid
from stagewise.model.situation import Decision, Situation
from stagewise.simulate.entrant import Told
from stagewise.simulate.experiment import Experiment
from stagewise.simulate.first_decision import FirstDecision
from stagewise.simulate.guard import settle
from stagewise.simulate.parallel import Progress, simulate


def trace(
    experiment: Experiment, entrants: Mapping[str, Strategy | Told], progress: Progress | None
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The points, and each strategy's solver statistics. A strategy without the parameter is
    one point, for reference."""
    grid = experiment.settings.frontier
    todays = {
        label: FirstDecision(experiment, label, entrant) for label, entrant in entrants.items()
    }
    grids = {label: _grid(today, grid) for label, today in todays.items()}
    if not any(field for field, _ in grids.values()):
        strategies: Any = (today.decider.strategy for today in todays.values())
        listed = ((f.name, s) for s in strategies if is_dataclass(s) for f in fields(s) if f.init)
        known = {name for name, s in listed if not isinstance(getattr(s, name), bool | str)}
        remedy = choices(grid.parameter or "", sorted(known))
        raise InputError(
            f"frontier.parameter: no strategy here has {grid.parameter or 'a risk parameter'}. "
            f"Name a field, with frontier.values=[...]. {remedy}"
        )
    rows: list[dict[str, Any]] = []
    variants: dict[str, Strategy | Told] = {}
    for label, (field, values) in grids.items():
        today, entrant = todays[label], entrants[label]
        for value in values:
            strategy = today.varied(field, value) if field else today.decider.strategy
            decision = today.decide(strategy)
            point = {"strategy": label, "parameter": field, "value": value}
            rows.append(point | _measures(decision, today))
            told = replace(entrant, strategy=strategy) if isinstance(entrant, Told) else strategy
            variants[f"{label} point {len(rows)}"] = told
            if progress is not None and not grid.simulate:
                progress(len(rows), sum(len(values) for _, values in grids.values()))
    solver = {label: today.decider.workspace.counts for label, today in todays.items()}
    if grid.simulate:
        outcomes = simulate(experiment, variants, progress).values()
        for row, outcome in zip(rows, outcomes, strict=True):
            row |= _simulated(outcome, experiment.limits.geared)
            solver[row["strategy"]] = combined([solver[row["strategy"]], outcome.solver])
    return pd.DataFrame(rows), {label: dict(counts) for label, counts in solver.items()}


def _simulated(outcome: Outcome, geared: bool) -> dict[str, Any]:
    """With shorts or loans a deficit counts, or more risk would seem to bring more wealth."""
    require(
        len(outcome.wealth) > 1, "frontier.simulate needs several paths. Use a simulated market."
    )
    final = outcome.net if geared else outcome.wealth[:, -1]
    return {
        "expected_wealth": final.mean(),
        "risk": final.std(ddof=1),
        "risk_measure": f"std of simulated final wealth{' less debts' * geared}",
    } | ({"ruin_prob": outcome.ruined.mean()} if geared else {})


def _grid(today: FirstDecision, grid: FrontierGrid) -> tuple[str | None, list[float]]:
    strategy, field, values = today.decider.strategy, grid.parameter, grid.values
    if (field is None or values is None) and hasattr(strategy, "risk_grid"):
        with today.decider.blamed(today.now):
            (own, suggested), _ = today.decider.consult(
                today.views, lambda asked, now: asked.risk_grid(now, grid.points)
            )
        if field in (None, own):
            field, values = own, values or list(suggested)
    if field is None or not hasattr(strategy, field):
        return None, [np.nan]
    if not values:
        raise InputError(f"frontier.values is not set. Give the values of {field} to try.")
    return field, values


def _measures(decision: Decision, today: FirstDecision) -> dict[str, Any]:
    """The model's own expectation and risk; failing that, those of the coming period."""
    told = {key: decision.details.get(key) for key in ("expected_wealth", "risk", "risk_measure")}
    now = today.views.whole
    (holdings,), (cash,) = settle(now, decision.weights, today.decider.viewer.tradables.told)
    if told["expected_wealth"] is None or told["risk"] is None:
        forecast = now.forecast
        left = cash - _carry(now, holdings, cash)
        expected = holdings @ (1 + forecast.mean[0]) + left * (1 + forecast.riskless)
        risk = np.sqrt(max(holdings @ forecast.risk() @ holdings, 0.0))
        told = {"expected_wealth": expected, "risk": risk, "risk_measure": "std after one period"}
    objective = np.nan if decision.objective is None else np.ravel(decision.objective)[0]
    weights = dict(zip(now.assets, holdings / (holdings.sum() + cash), strict=True))
    weights["cash"] = round(cash / (holdings.sum() + cash), 12) + 0.0
    if now.constraints.geared:
        told["gross_leverage"] = np.abs(holdings).sum() / (holdings.sum() + cash)
    return {"objective": objective, **told} | {f"weight:{a}": w for a, w in weights.items()}


def _carry(now: Situation, holdings: Array, cash: float) -> float:
    """The coming period's fees on shorts and spread on a loan, as an optimiser counts them."""
    if not (now.constraints.geared and now.cost.financed):
        return 0.0
    (on_shorts,), (on_loan,) = now.cost.carry(np.array([now.rows]), now.riskless)
    return float(on_shorts @ (-holdings).clip(0) + on_loan * max(-cash, 0.0))
