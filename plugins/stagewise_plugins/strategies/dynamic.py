"""Dynamic programming on wealth, over the whole run."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

import stagewise as sw

_LEVELS, _MOST_PERIODS = 60, 60


@dataclass
class Dynamic:
    """Maximise `utility` over all the periods that are left, by dynamic programming on wealth."""

    portfolios: int = 40
    """About how many of the mean-variance frontier it chooses among."""
    step: float = 0.006
    """Between the wealths that it is solved at, in the logarithm."""
    refresh: int | None = None
    """Periods until it is solved again. Default: a year's with an estimator, and else never."""
    cost_aware: bool = True
    """False trades straight to the portfolio that would be best without costs."""

    optimises = plan_liabilities = True

    def __post_init__(self) -> None:
        sw.require(self.portfolios >= 3, f"portfolios is {self.portfolios}. Give 3 or more.")
        sw.require(5e-4 <= self.step <= 0.1, f"step is {self.step}. Give from 0.0005 to 0.1.")
        sw.require(self.refresh is None or self.refresh >= 1, "refresh must be 1 or more periods.")
        self._lifetime = sw.Lifetime(self.portfolios, self.step, self.refresh)
        self._utility: sw.Utility | None = None

    def decide(self, now: sw.Situation) -> sw.Decision:
        costed, now = now, now if self.cost_aware else now.without_costs()
        self._utility = utility = self._utility or now.utility or _usual(now)
        weights = np.empty(now.weights.shape)
        for rows, program in self._lifetime.programs(now, utility):
            part = now if len(rows) == len(weights) else now.only(rows)
            weights[rows] = program.weights(part)
            if now.period == 0:
                _check(part, program)
        if not now.explain:
            return sw.Decision(weights)
        value = _expected(costed, program, weights, self.cost_aware)
        details = {utility.metric: None if value is None else float(value[0]), "goal": utility.goal}
        return sw.Decision(weights, value, details, {"wealth_policy": _policy(now, program)})


def _expected(
    now: sw.Situation, program: sw.Program, weights: sw.Array, cost_aware: bool
) -> sw.Array | None:
    """What the program expects after today's trade, unless that would mislead."""
    if now.constraints.paced:
        sw.warn(
            "Its program leaves out the limits on trades, so it cannot say what it will reach, and "
            "the figures in its policy are too high. task=compare measures that."
        )
        return None
    doubt = (
        "rests on an estimate of the later costs, and may be off by several percent"
        if cost_aware
        else "leaves out the later costs, and so is too high"
    )
    sw.warn(
        f"Its {program.utility.metric} {doubt}. task=compare measures it.",
        times=int(bool(now.cost.powers) and now.periods_left > 1),
    )
    if now.cost.powers or now.halted:  # either can keep it from the best portfolio
        return _worth(program, program.value_of(now, weights))
    return _worth(program, program.value(now.period, now.wealth - now.due))


def _usual(now: sw.Situation) -> sw.Utility:
    owes = (now.liabilities > 0).any()
    aim = "the chance of paying every liability" if owes else "power utility with risk_aversion=3"
    sw.warn(f"No utility is set, so it maximises {aim}. Set utility.kind.", int(now.period == 0))
    return sw.Utility("goal", 0.0) if owes else sw.Utility("power")


def _worth(program: sw.Program, value: sw.Array) -> sw.Array:
    return value if program.utility.smooth else program.utility.worth(value)


def _check(now: sw.Situation, program: sw.Program) -> None:
    """At the first decision."""
    program.utility.check(_worth(program, program.value(0, now.wealth - now.due)).max())
    sw.warn(
        "This market's periods are not independent. It plans as if they were, each with the law "
        "that it had when the program was solved. refresh=1 solves it anew at each decision.",
        times=int(not now.forecast.independent),
    )


def _policy(now: sw.Situation, program: sw.Program) -> pd.DataFrame:
    """What it would hold if it were there already, by period and wealth after the liability."""
    stake = max(
        now.wealth[0] - now.liabilities.clip(max=0).sum(), (program.utility.goal or 0) / 1.5
    )
    wealth, frames = np.linspace(0, 2 * stake, _LEVELS + 1)[1:], []
    years = np.r_[0, now.lengths.cumsum()] / now.rows_per_year
    for period in range(0, now.periods_left, -(-now.periods_left // _MOST_PERIODS)):
        weights = program.targets(period, wealth)
        columns = {"period": period, "year": years[period], "wealth": wealth}
        columns[program.utility.metric] = _worth(program, program.value(period, wealth))
        columns |= {f"weight:{name}": x for name, x in zip(now.assets, weights.T, strict=True)}
        frames.append(pd.DataFrame(columns | {"weight:cash": 1 - weights.sum(axis=1)}))
    return pd.concat(frames, ignore_index=True)


@sw.hookimpl
def stagewise_strategies() -> dict[str, type]:
    return {"dynamic": Dynamic}
