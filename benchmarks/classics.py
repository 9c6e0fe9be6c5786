"""The everyday backtest on skfolio's 20 stocks and 8,300 days, against bt and skfolio."""

from collections.abc import Iterator
from typing import Any

import bt
import numpy as np
import pandas as pd
from skfolio import optimization
from skfolio.datasets import load_sp500_dataset
from skfolio.model_selection import WalkForward, cross_val_predict

import stagewise as sw
from harness import Row, agree, show, speedup, timed

WINDOW, MONTH = 252, 21
PRICES = load_sp500_dataset()
# At skfolio's default tolerances its weights are off by more than is checked here.
TIGHT = {"solver_params": {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-11}}


def against_bt(span: str, rebalance: int | str, schedule: Any, target: float) -> Row:
    """The same calendar on both sides, no costs, and fractions of shares."""

    def theirs() -> pd.Series:
        steps = [schedule, bt.algos.SelectAll(), bt.algos.WeighEqually(), bt.algos.Rebalance()]
        backtest = bt.Backtest(bt.Strategy("equal", steps), PRICES, integer_positions=False)
        return bt.run(backtest).prices["equal"].loc[PRICES.index]

    def ours() -> sw.Comparison:
        return sw.compare(PRICES, ["equal_weight"], rebalance=rebalance, warmup=0, cost=0.0)

    (seconds, run), (baseline, values) = (timed(side, repeats=2) for side in (ours, theirs))
    case = f"Against bt: {span} equal weight"
    gap = np.abs(run.paths["wealth"].to_numpy() * values.iloc[0] / values.to_numpy() - 1).max()
    agree(case, gap, 1e-9)
    return speedup(case, seconds, baseline, target, f"wealth differs by {gap:.0e}")


def against_skfolio(name: str, peer: type, exact: dict[str, Any]) -> Row:
    """A year's window, moved on by 21 rows. The peer is timed with its defaults."""
    returns = PRICES.pct_change()[1:]
    returns = returns[: len(returns) - (len(returns) - WINDOW) % MONTH]

    def theirs(**options: Any) -> Any:
        steps = WalkForward(test_size=MONTH, train_size=WINDOW)
        return cross_val_predict(peer(**options), returns, cv=steps)

    def ours() -> sw.Comparison:
        return sw.compare(returns, [name], estimator={"window": WINDOW}, rebalance=MONTH, cost=0.0)

    (seconds, run), (baseline, walk) = (timed(side, repeats=2) for side in (ours, theirs))
    if exact:
        _, walk = timed(lambda: theirs(**exact))
    held = run.weights.astype({"asset": str}).pivot(index="period", columns="asset")["weight"]
    mine = held.reindex(index=MONTH * np.arange(len(walk)), columns=returns.columns).fillna(0.0)
    gap = np.abs(mine.to_numpy() - [step.weights for step in walk]).max()
    agree(case := f"Against skfolio: monthly {name}", gap, 1e-4)
    return speedup(case, seconds, baseline, 5, f"{len(walk)} steps, weights differ by {gap:.0e}")


def rows() -> Iterator[Row]:
    yield against_bt("monthly", "monthly", bt.algos.RunMonthly(run_on_end_of_period=True), 5)
    yield against_bt("daily", 1, bt.algos.RunDaily(), 15)
    yield against_skfolio("min_variance", optimization.MeanRisk, TIGHT)
    yield against_skfolio("risk_parity", optimization.RiskBudgeting, TIGHT)
    yield against_skfolio("hrp", optimization.HierarchicalRiskParity, {})


if __name__ == "__main__":
    show(rows())
