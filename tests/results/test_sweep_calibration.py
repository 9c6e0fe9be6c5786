"""Winners among 50 worthless candidates, and one real edge. `make calibration` prints the table."""

import sys
from collections import Counter

import joblib
import numpy as np
import pandas as pd
import pytest

from stagewise.model.settings import VerdictRule
from stagewise.results.choice import Contest
from stagewise.results.track import Track
from stagewise.simulate.outcome import Outcome

MOST, TRIES = 0.075, 50


def normal(paths, periods, std):
    return lambda rng: rng.normal(0, std, (TRIES, paths, periods))


def garch(rng):
    shocks, variance = rng.standard_t(4, (740, TRIES)) / 2**0.5, np.ones(TRIES)
    for shock in shocks:
        shock *= np.sqrt(variance)
        variance = 0.05 + 0.1 * shock**2 + 0.85 * variance
    return (0.04 * shocks[500:].T[:, None]).clip(-0.9)


def kindred(rng):
    """As a swept parameter gives: each is most like its neighbours."""
    noise = rng.normal(0, 0.04, (TRIES, 1, 240))
    for i in range(1, TRIES):
        noise[i] = 0.95 * noise[i - 1] + (1 - 0.95**2) ** 0.5 * noise[i]
    return noise


NULLS = {
    "20 paths": (normal(20, 3, 0.15), "mean"),
    "200 paths": (normal(200, 3, 0.15), "mean"),
    "200 paths, spread": (normal(200, 3, 0.15), "std"),
    "200 paths, worst 5%": (normal(200, 3, 0.15), "cvar"),
    "200 paths, chance of a loss": (normal(200, 3, 0.15), "loss_prob"),
    "60 rows": (normal(1, 60, 0.04), "sharpe"),
    "240 rows": (normal(1, 240, 0.04), "sharpe"),
    "240 rows, kindred candidates": (kindred, "sharpe"),
    "240 rows, GARCH": (garch, "sharpe"),
    "240 rows, GARCH, mean": (garch, "mean"),
    "240 rows, GARCH, volatility": (garch, "volatility"),
}


def track(returns):
    paths, periods = returns.shape
    outcome = Outcome(
        wealth=np.c_[np.ones(paths), (1 + returns).cumprod(axis=1)],
        returns=returns,
        riskless=np.zeros(returns.shape),
        benchmark=None,
        simulation=np.arange(paths),
        periods_per_year=12 if paths == 1 else 1,
        seconds=0.0,
        solver=Counter(),
        **dict.fromkeys(["unpaid", "turnover", "cost"], np.zeros(paths)),
        **dict.fromkeys(["weights", "cost_by_period"], np.zeros(0)),
    )
    return Track(pd.RangeIndex(periods + 1), lambda: outcome, np.ones(periods, dtype=bool), 0)


def chosen(null, seed, edge=0.0):
    """Candidate 7 has the `edge`, in standard errors of its mean return."""
    draw, metric = NULLS[null]
    returns = draw(np.random.default_rng(seed))
    returns[7] += edge * returns.std() / returns[7].size ** 0.5
    contest = Contest(VerdictRule(metric), history=returns.shape[1] == 1)
    return contest.choose({str(i): [track(x)] for i, x in enumerate(returns)}, {}).found


def rates(verdicts):
    return pd.DataFrame(
        {
            "A sole winner": len(each["best_set"]) == 1,
            "Any candidate ruled out": len(each["best_set"]) < TRIES,
            "Deflated Sharpe above 0.95": (each.get("deflated_sharpe") or np.nan) > 0.95,
        }
        for each in verdicts
    ).mean()


@pytest.mark.slow
@pytest.mark.parametrize("null", ["200 paths", "240 rows, GARCH"])
def test_among_50_worthless_candidates_a_winner_is_rare(null):
    found = rates(chosen(null, seed) for seed in range(30))
    assert found["A sole winner"] == 0 and (found <= MOST).all()


@pytest.mark.parametrize("null", ["200 paths", pytest.param("240 rows", marks=pytest.mark.slow)])
def test_one_real_edge_among_50_is_found(null):
    found = chosen(null, 0, edge=9)
    assert found["best_set"] == ["7"] and "beyond noise" in found["text"]
    if "rows" in null:
        assert found["deflated_sharpe"] > 0.95 and found["overfit_prob"] < 0.05


if __name__ == "__main__":
    runs, work = int(sys.argv[1]), joblib.delayed(chosen)
    with joblib.Parallel(int(sys.argv[2])) as each:
        table = pd.DataFrame({n: rates(each(work(n, s) for s in range(runs))) for n in NULLS}).T
        print((100 * table).round(1).to_string())
        for edge in (4, 6, 8):
            found = each(work("240 rows", seed, edge) for seed in range(runs // 4))
            leads = np.mean([x["leader"] == "7" for x in found])
            alone = np.mean([x["best_set"] == ["7"] for x in found])
            print(f"An edge of {edge} standard errors leads in {leads:.0%}, alone in {alone:.0%}.")
    sys.exit(int(table.max(axis=None) > MOST))
