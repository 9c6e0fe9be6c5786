"""The standard metrics, each with what is needed to say how sure it is."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy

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
    spread: bool = False
    """A standard deviation, whose error depends on fourth moments."""
    fewest: int = 5
    """Independent simulations below which its tests raise too many false alarms."""


HEADLINES = {
    "mean": Headline("mean annualised return", True, percent=True),
    "std": Headline("spread of the annualised return", False, True, spread=True, fewest=50),
    "ratio": Headline("mean over spread of the annualised return", True, fewest=50),
    "loss_prob": Headline("probability of a loss", False, True, True),
    "wealth_mean": Headline("mean final wealth", True, fewest=20),
    "wealth_std": Headline("spread of final wealth", False, spread=True, fewest=50),
    "cvar": Headline("mean final wealth in the worst 5%", True),
    "big_loss_prob": Headline("probability of losing a fifth", False, True, True),
    "beat_riskless_prob": Headline("probability of beating cash", True, True, True),
    "unmet_prob": Headline("probability of not meeting the liabilities", False, True, True),
    "unpaid_mean": Headline("mean amount of liabilities unpaid", False),
    "goal_prob": Headline("probability of reaching the goal", True, True, True),
    "certainty_equivalent": Headline("certainty equivalent", True, fewest=20),
    "volatility": Headline("volatility", False, percent=True, spread=True),
    "sharpe": Headline("Sharpe ratio", True),
    "sortino": Headline("Sortino ratio", True),
    "max_drawdown": Headline("maximum drawdown", False, percent=True),
    "tracking_error": Headline("tracking error", False, percent=True, spread=True),
    "ruin_prob": Headline("probability of being closed out", False, True, True),
    "net_wealth_mean": Headline("mean final wealth less what is owed", True, fewest=20),
    "realised_volatility": Headline("realised volatility", False, percent=True, spread=True),
    "realised_tracking_error": Headline("realised tracking error", False, True, spread=True),
}


@dataclass(frozen=True)
class Estimate:
    """A figure, and its influence function: its error is about the mean of `influence`.

    That has an entry per path, or per period if there is one path. None means no interval.
    """

    value: float
    influence: Array | None = None
    floor: float | None = None
    """Set if its error is nearer to normal in the logarithm of its distance from this bound."""
    support: Array | None = None
    """The paths that it rests on, or one path's periods, if those can be few."""
    of_spread: Array | None = None
    """The part of a ratio's influence that comes from the spread that it divides by."""

    def mapped(self, change: Callable[[Array], Array]) -> "Estimate":
        """With `change` applied to its influence."""
        parts = (None if x is None else change(x) for x in (self.influence, self.of_spread))
        return replace(self, influence=next(parts), of_spread=next(parts))

    def times(self, factor: float) -> "Estimate":
        return replace(self.mapped(lambda x: x * factor), value=self.value * factor)


_UNDEFINED = Estimate(np.nan)


def average(values: Array) -> Estimate:
    if not values.size:
        return _UNDEFINED
    mean = float(values.mean())
    return Estimate(mean, values - mean)


def spread(values: Array) -> Estimate:
    if values.size < 2:
        return _UNDEFINED
    std = float(values.std(ddof=1))
    if std < 1e-13 * max(1.0, abs(values.mean())):
        return Estimate(0.0, np.zeros(values.shape))
    return Estimate(std, ((values - values.mean()) ** 2 - values.var()) / (2 * std), floor=0.0)


def quotient(top: Estimate, bottom: Estimate) -> Estimate:
    if top.influence is None or bottom.influence is None or not bottom.value > TIE / 100:
        return _UNDEFINED
    value = top.value / bottom.value
    of_spread = -value * bottom.influence / bottom.value
    return Estimate(value, top.influence / bottom.value + of_spread, of_spread=of_spread)


def _downside(excess: Array) -> Estimate:
    squares = np.minimum(excess, 0.0) ** 2
    root = float(np.sqrt(average(squares).value))
    return Estimate(root, (squares - root**2) / (2 * root)) if root > 0 else _UNDEFINED


def _tail_mean(values: Array) -> Estimate:
    """Rockafellar and Uryasev's form, which splits the outcome at the edge of the tail."""
    edge = np.quantile(values, CVAR_TAIL, method="inverted_cdf")
    tail = average(edge + np.minimum(values - edge, 0.0) / CVAR_TAIL)
    return replace(tail, support=values <= edge)


def drawdowns(returns: Array) -> Array:
    """The loss from the highest point so far, `(paths, periods)`."""
    level = np.cumprod(1 + returns, axis=-1)
    return np.asarray(1 - level / np.maximum(np.maximum.accumulate(level, axis=-1), 1.0))


def balances(outcome: Outcome, returns: Array) -> Array:
    """`(paths, periods + 1)`, what the same start and cash flows leave at other `returns`.

    A negative balance is in arrears. As in the ledger, those bear no interest.
    """
    start, flows = outcome.wealth[:, :1], outcome.flows
    if not flows.any():
        return np.cumprod(np.c_[start, 1 + returns], axis=1)
    left = start - flows
    for period, rate in enumerate(returns.T):
        before = left[:, period]
        left[:, period + 1] = before + np.maximum(before, 0) * rate - flows[:, period + 1]
    return np.asarray(left)


def estimates(outcome: Outcome) -> dict[str, Estimate]:
    """Every standard column of metrics.csv, in order. NaN is one that means nothing here."""
    found = _returns(outcome) | _final_wealth(outcome)
    if len(outcome.wealth) == 1:
        kept = ["wealth_mean", "unpaid_mean", "max_drawdown"]
        kept += ["unmet_prob"] * bool((outcome.flows > 0).any())
        found = {n: Estimate(e.value) if n in kept else _UNDEFINED for n, e in found.items()}
        found["mean"] = _growth_rate(outcome)
    turnover, decisions = outcome.turnover.mean(), max(outcome.decisions.sum(), 1)
    return (
        found
        | _along_time(outcome)
        | {
            "calmar": _calmar(outcome, found["mean"].value, found["max_drawdown"].value),
            "turnover": Estimate(turnover * max(outcome.live.sum(), 1) / decisions),
            "turnover_per_year": Estimate(turnover * outcome.periods_per_year),
            "cost_paid": Estimate(outcome.cost.mean()),
            "breach_rate": Estimate(outcome.breaches.sum() / decisions),
            "solve_time": Estimate(outcome.seconds),
        }
    )


def _calmar(outcome: Outcome, rate: float, drawdown: float) -> Estimate:
    """Of one path. Under a year, it would set a year's return against a shorter time's fall."""
    defined = len(outcome.wealth) == 1 and outcome.years[0] > 1 - 1e-9 and drawdown > TIE
    return Estimate(rate / drawdown) if defined else _UNDEFINED


def _returns(outcome: Outcome) -> dict[str, Estimate]:
    """Of the annualised time-weighted return.

    Two things would bias a mean of each path's own rate: under a year it rewards variance, and a
    path that loses is ruined sooner. So `mean` is the one rate that fits all paths, each over its
    own time. In a run of a year or more without ruin, that is the mean of their own rates.
    """
    span = outcome.returns.shape[1] / outcome.periods_per_year
    short, unit = span < 1 - 1e-9, max(span, 1.0)
    growth, time = outcome.compounded ** (1 / unit), outcome.years / unit
    rate = _shared_rate(growth, time)
    usual = rate**time
    ratio = np.divide(growth, usual, np.ones(len(usual)), where=usual > 0)
    pull, apart = (ratio - 1) / np.mean(time * ratio), growth - usual
    mean = Estimate(rate - 1, rate * pull, -1.0 if short else None)
    std = spread(apart / np.sqrt(time.mean()))
    if std.influence is not None and std.value:
        # With ruin, the time that the spread is over and the rate that it is around are in doubt.
        moved = np.mean(apart * time * usual) * pull / (time.mean() * std.value)
        std = replace(
            std, influence=std.influence - std.value * (time / time.mean() - 1) / 2 - moved
        )
    marks = np.full(5, np.nan) if short else np.quantile(ratio * rate - 1, [0, 0.05, 0.5, 0.95, 1])
    quantiles = zip(("min", "p05", "p50", "p95", "max"), map(Estimate, marks), strict=True)
    return {"mean": mean, "std": std, "ratio": quotient(mean, std), **dict(quantiles)}


def _shared_rate(growth: Array, years: Array) -> float:
    """The gross annual rate that discounts `growth` to 1 on average."""
    if np.ptp(years) == 0 or not growth.any():
        return float(growth.mean() ** (1 / years[0]))
    ends = np.log(growth.mean()) / np.array([years.min(), years.max()])

    def surplus(log_rate: float) -> float:
        return float(np.mean(growth * np.exp(-log_rate * years)) - 1)

    return float(
        np.exp(scipy.optimize.brentq(surplus, ends.min() - 1e-6, ends.max() + 1e-6, xtol=1e-14))
    )


def _final_wealth(outcome: Outcome) -> dict[str, Estimate]:
    """A loss is against the same flows at 0%, and beating cash against the same flows in cash."""
    final, start, flows = outcome.wealth[:, -1], outcome.wealth[:, 0], outcome.flows
    paid_in, in_cash = (
        start - flows.clip(max=0).sum(axis=1),
        balances(outcome, outcome.riskless)[:, -1],
    )
    gain = (outcome.net - start + flows.sum(axis=1)) / paid_in
    return {
        "loss_prob": average(gain < -TIE),
        "wealth_mean": average(final),
        "wealth_std": spread(final),
        "wealth_min": Estimate(final.min()),
        "wealth_max": Estimate(final.max()),
        "cvar": _tail_mean(final),
        "big_loss_prob": average(gain < BIG_LOSS - 1),
        "beat_riskless_prob": average(outcome.net - in_cash > TIE * np.maximum(in_cash, paid_in)),
        "unmet_prob": average(outcome.unpaid > 0),
        "unpaid_mean": average(outcome.unpaid),
        "max_drawdown": average(drawdowns(outcome.returns).max(axis=1)),
    }


def _growth_rate(outcome: Outcome) -> Estimate:
    """One path's annualised return is a function of its mean log growth per period."""
    annual, live = float(outcome.annual[0]), outcome.live[0]
    if annual <= -1 or not live.any():
        return Estimate(annual)
    logs = by_unit(average(np.log1p(outcome.returns[0, live])), outcome.live)
    return replace(logs.times((1 + annual) * outcome.periods_per_year), value=annual, floor=-1.0)


def _along_time(outcome: Outcome) -> dict[str, Estimate]:
    """Over all periods of all paths together, since a short path's own ratios are mostly noise."""
    live, root = outcome.live, float(np.sqrt(outcome.periods_per_year))
    returns = outcome.unfloored[live]
    excess = returns - outcome.riskless[live]
    # One at a time, since each has an influence for every row of every path.
    pooled: dict[str, Callable[[], Estimate]] = {
        "volatility": lambda: spread(returns),
        "sharpe": lambda: quotient(average(excess), spread(excess)),
        "sortino": lambda: quotient(average(excess), _downside(excess)),
    }
    return {name: by_unit(found(), live).times(root) for name, found in pooled.items()}


def by_unit(estimate: Estimate, live: Array) -> Estimate:
    """From an influence per live period to one per path, or per period of the only path."""

    def gathered(influence: Array) -> Array:
        every = np.zeros(live.shape)
        every[live] = influence / live.mean()
        return np.asarray(every[0] if len(every) == 1 else every.mean(axis=1))

    return estimate.mapped(gathered)
