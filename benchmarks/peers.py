"""Walk-forward mean-variance against cvxportfolio, and the one-period optimum against skfolio."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

import stagewise as sw
from harness import Row, agree, fastest, show, speedup, timed

WINDOW, RATE, AVERSION = 120, 0.002, 5.0
TRIAL = 40


def made_up(assets: int, rows: int) -> pd.DataFrame:
    rng = np.random.default_rng(assets)
    values = 0.008 + rng.normal(0, 0.02, (rows, 3)) @ rng.normal(0.7, 0.4, (3, assets))
    values += rng.normal(0, 0.04, (rows, assets))
    dates = pd.date_range("1980-01-31", periods=rows, freq="ME")
    return pd.DataFrame(values, dates, [f"S{i}" for i in range(assets)])


def ours(returns: pd.DataFrame, horizon: int, rate: float = RATE) -> sw.Comparison:
    strategy = {"mean_variance": {"risk_aversion": AVERSION, "horizon": horizon}}
    return sw.compare(returns, strategy, estimator={"window": WINDOW}, cost=rate)


def theirs(returns: pd.DataFrame, horizon: int, how: tuple[str, bool], rate: float = RATE) -> Any:
    """A backtest, ready to be timed. Its forecasts are made beforehand; ours are not. `how` is its
    solver, and whether it compiles at each step."""
    import cvxportfolio as cvx

    means = returns.rolling(WINDOW).mean().shift().iloc[WINDOW:]
    windows = {t: returns.iloc[i : i + WINDOW].cov() for i, t in enumerate(means.index)}
    data = cvx.UserProvidedMarketData(
        returns.assign(cash=0.0), cash_key="cash", min_history=pd.Timedelta(0)
    )
    objective = cvx.ReturnsForecast(means) - AVERSION * cvx.FullCovariance(pd.concat(windows))
    policy = cvx.MultiPeriodOptimization(
        objective - cvx.TransactionCost(a=rate),
        [cvx.LongOnly(applies_to_cash=True)],
        planning_horizon=horizon,
        solver=how[0],
        ignore_dpp=how[1],
    )
    simulator = cvx.MarketSimulator(market_data=data, costs=[cvx.TransactionCost(a=rate)])
    return lambda: simulator.backtest(policy, start_time=means.index[0], initial_value=1.0)


def first_weights_gap(returns: pd.DataFrame, horizon: int, rate: float) -> float:
    returns = returns[: WINDOW + 3]
    mine = ours(returns, horizon, rate).weights.query("period == 0").set_index("asset")["weight"]
    peer = theirs(returns, horizon, ("CLARABEL", False), rate)().w_plus.iloc[0]
    return float((mine.rename(str).reindex(peer.index).fillna(0) - peer).abs().max())


def walk_forward(assets: int, horizon: int, steps: int) -> Iterator[Row]:
    case, returns = f"{assets} assets, horizon {horizon}", made_up(assets, WINDOW + steps)
    options = product(("CLARABEL", "PIQP", "OSQP"), (False, True))
    trials = {how: theirs(returns[: WINDOW + TRIAL], horizon, how) for how in options}
    how = fastest(lambda how: trials[how](), trials)
    seconds, _ = timed(lambda: ours(returns, horizon), repeats=2)
    # cvxportfolio does not trade the last row.
    baseline = timed(theirs(returns, horizon, how), repeats=2)[0] * steps / (steps - 1)
    note = f"{steps} steps, {how[0]}{', ignore_dpp' * how[1]}"
    yield speedup(f"Against cvxportfolio: {case}", seconds, baseline, 10, note)
    _, (free, costly) = timed(
        lambda: [first_weights_gap(returns, horizon, r) for r in (1e-12, RATE)]
    )
    agree(case, free, 1e-3 if horizon == 1 else 0.02)
    agree(case, costly, 0.02)
    yield Row(f"First weights: {case}", f"differ by {free:.0e} without costs, {costly:.0e} with")


def against_skfolio(assets: int) -> Row:
    from skfolio.optimization import MeanRisk, ObjectiveFunction

    returns = made_up(assets, WINDOW)
    peer = MeanRisk(objective_function=ObjectiveFunction.MAXIMIZE_UTILITY, risk_aversion=AVERSION)
    strategy = {"mean_variance": {"risk_aversion": AVERSION}}
    mine = sw.plan(returns, strategy, estimator={"window": WINDOW}, constraints={"max_cash": 0})
    gap = np.abs(mine.weights.iloc[0, :-1].to_numpy() - peer.fit(returns).weights_).max()
    agree("skfolio", gap, 1e-3)
    return Row(f"Against skfolio: {assets} assets", f"weights differ by {gap:.0e}", "1e-3", True)


def rows() -> Iterator[Row]:
    for assets, horizon, steps in ((12, 1, 700), (12, 5, 700), (89, 1, 180), (89, 5, 180)):
        yield from walk_forward(assets, horizon, steps)
    yield from map(against_skfolio, (12, 89))


if __name__ == "__main__":
    show(rows())
