"""The standard metrics, each with what is needed to say how sure it is."""

from dataclasses import dataclass

import numpy as np

from stagewise.model.arrays import Array
from stagewise.simulate.outcome import Outcome

CVAR_TAIL = 0.05
BIG_LOSS = 0.8
# Figures closer than this differ by a solver's rounding.
TIE = 1e-7


@dataclass(frozen=True)
class Headline:
    title: str
    higher_is_better: bool
    percent: bool = False
    probability: bool = False


HEADLINES = {
    "mean": Headline("mean annualised return", True, percent=True),
    "std": Headline("spread of the annualised return", False, percent=True),
    "ratio": Headline("mean over spread of the annualised return", True),
    "loss_prob": Headline("probability of a loss", False, True, True),
    "wealth_mean": Headline("mean final wealth", True),
    "wealth_std": Headline("spread of final wealth", False),
    "cvar": Headline("mean final wealth in the worst 5%", True),
    "big_loss_prob": Headline("probability of losing a fifth", False, True, True),
    "beat_riskless_prob": Headline("probability of beating cash", True, True, True),
    "unmet_prob": Headline("probability of not meeting the liabilities", False, True, True),
    "volatility": Headline("volatility", False, percent=True),
    "sharpe": Headline("Sharpe ratio", True),
    "sortino": Headline("Sortino ratio", True),
    "max_drawdown": Headline("maximum drawdown", False, percent=True),
    "tracking_error": Headline("tracking error", False, percent=True),
}


@dataclass(frozen=True)
class Estimate:
    """A figure, and its influence function: its error is about the mean of `influence`.

    That has an entry per path, or per period if there is one path. None means no interval.
    """

    value: float
    influence: Array | None = None

    def times(self, factor: float) -> "Estimate":
        influence = None if self.influence is None else self.influence * factor
        return Estimate(self.value * factor, influence)


_UNDEFINED = Estimate(np.nan)


def average(values: Array) -> Estimate:
    mean = float(values.mean())
    return Estimate(mean, values - mean)


def _spread(values: Array) -> Estimate:
    if values.size < 2:
        return _UNDEFINED
    std = float(values.std(ddof=1))
    if std < 1e-13 * max(1.0, abs(values.mean())):
        return Estimate(0.0, np.zeros(values.shape))
    return Estimate(std, ((values - values.mean()) ** 2 - values.var()) / (2 * std))


def _quotient(top: Estimate, bottom: Estimate) -> Estimate:
    if top.influence is None or bottom.influence is None or not bottom.value > TIE / 100:
        return _UNDEFINED
    value = top.value / bottom.value
    return Estimate(value, (top.influence - value * bottom.influence) / bottom.value)


def _downside(excess: Array) -> Estimate:
    squares = np.minimum(excess, 0.0) ** 2
    root = float(np.sqrt(squares.mean()))
    return Estimate(root, (squares - root**2) / (2 * root)) if root > 0 else _UNDEFINED


def _tail_mean(values: Array) -> Estimate:
    """Rockafellar and Uryasev's form, which splits the outcome at the edge of the tail."""
    if len(values) < 2:
        return _UNDEFINED
    edge = np.quantile(values, CVAR_TAIL, method="inverted_cdf")
    return average(edge + np.minimum(values - edge, 0.0) / CVAR_TAIL)


def drawdowns(returns: Array) -> Array:
    """The loss from the highest point so far, `(paths, periods)`."""
    level = np.cumprod(1 + returns, axis=-1)
    return np.asarray(1 - level / np.maximum(np.maximum.accumulate(level, axis=-1), 1.0))


def estimates(outcome: Outcome) -> dict[str, Estimate]:
    """Every standard column of metrics.csv, in order."""
    annual, final, growth = outcome.annual, outcome.wealth[:, -1], outcome.growth
    p05, p50, p95 = np.quantile(annual, [0.05, 0.5, 0.95])
    in_cash = np.prod(1 + outcome.riskless, axis=1)
    over_paths = {
        "mean": average(annual),
        "std": _spread(annual),
        "ratio": _quotient(average(annual), _spread(annual)),
        "min": Estimate(annual.min()),
        "p05": Estimate(p05),
        "p50": Estimate(p50),
        "p95": Estimate(p95),
        "max": Estimate(annual.max()),
        "loss_prob": average(growth < 1 - TIE),
        "wealth_mean": average(final),
        "wealth_std": _spread(final),
        "wealth_min": Estimate(final.min()),
        "wealth_max": Estimate(final.max()),
        "cvar": _tail_mean(final),
        "big_loss_prob": average(growth < BIG_LOSS),
        "beat_riskless_prob": average(growth > in_cash * (1 + TIE)),
        "unmet_prob": average(outcome.unpaid > 0),
        "unpaid_mean": Estimate(outcome.unpaid.mean()),
        "max_drawdown": average(drawdowns(outcome.returns).max(axis=1)),
    }
    if len(final) == 1:
        over_paths = {name: Estimate(found.value) for name, found in over_paths.items()}
        over_paths["mean"] = _growth_rate(outcome)
    return (
        over_paths
        | _along_time(outcome)
        | {
            "turnover": Estimate(outcome.turnover.mean()),
            "cost_paid": Estimate(outcome.cost.mean()),
            "solve_time": Estimate(outcome.seconds),
        }
    )


def _growth_rate(outcome: Outcome) -> Estimate:
    """One path's annualised return is a function of its mean log growth per period."""
    annual, wealth = float(outcome.annual[0]), outcome.wealth[0]
    if (wealth <= 0).any():
        return Estimate(annual)
    logs = np.diff(np.log(wealth))
    return Estimate(annual, (1 + annual) * outcome.periods_per_year * (logs - logs.mean()))


def _along_time(outcome: Outcome) -> dict[str, Estimate]:
    """Over all periods of all paths together, since a short path's own ratios are mostly noise."""
    excess, root = outcome.returns - outcome.riskless, float(np.sqrt(outcome.periods_per_year))
    pooled = {
        "volatility": _spread(outcome.returns),
        "sharpe": _quotient(average(excess), _spread(excess)),
        "sortino": _quotient(average(excess), _downside(excess)),
    }
    if outcome.benchmark is not None:
        active = outcome.returns - outcome.benchmark
        pooled |= {"tracking_error": _spread(active), "excess_return": average(active).times(root)}

    def by_unit(influence: Array | None) -> Array | None:
        if influence is None:
            return None
        return np.asarray(influence[0] if len(influence) == 1 else influence.mean(axis=1))

    return {n: Estimate(e.value, by_unit(e.influence)).times(root) for n, e in pooled.items()}
