"""The batch solver against parametrised CVXPY problems, solved once for each distinct state."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

import stagewise as sw
from harness import Row, agree, isolated, show, speedup, timed

STOCKS, PATHS, PERIODS, RATE = 25, 1000, 5, 0.01
BASELINE_STATES = 30
FACTOR = {"name": "factor", "risk_index": 0.3704}


def correlated(stocks: int) -> dict[str, Any]:
    std = np.linspace(0.15, 0.3, stocks)
    cov = np.outer(std, std) * (0.2 + 0.8 * np.eye(stocks))
    return {
        "name": "normal",
        "mean": np.linspace(0.09, 0.13, stocks),
        "covariance": cov,
        "riskless": 0.025,
    }


@dataclass
class Downside:
    """The example of docs/plugins.md: a third party's model, with no more work."""

    aversion: float = 2.0

    def decide(self, now: sw.Situation) -> sw.Decision:
        return sw.optimise(now, self.model, gross=1 + scenarios(now.forecast))

    def model(self, book: sw.Book, gross: Any) -> Any:
        trade = book.trade()
        wealth = gross @ trade.holdings + trade.cash
        return cp.Maximize(cp.mean(wealth - self.aversion * cp.pos(1 - wealth)))


def scenarios(forecast: sw.Forecast) -> np.ndarray:
    return forecast.over(1).sample(np.random.default_rng(0), 100)[:, 0]


def direct(name: str, fields: dict[str, Any], forecast: sw.Forecast) -> tuple[Any, Any]:
    """The model as one would write it from the paper, and its parameter: holdings, then cash."""
    start = cp.Parameter(STOCKS + 1)
    periods = forecast.horizon if name.startswith("robust") else 1
    gross, growth = 1 + forecast.mean, (1 + forecast.riskless) ** np.arange(periods + 1)
    means = np.cumprod(gross, axis=0)
    second = np.cumprod(
        [c + np.outer(g, g) for c, g in zip(forecast.cov, gross, strict=True)], axis=0
    )

    def worst(t: int, given: Any) -> Any:
        y = cp.Variable(STOCKS)
        rules.append(y == given)
        if name == "robust_bands":  # with bands of no width
            z = sw.symmetric_root(forecast.cov[0]) @ cp.multiply(means[t] / gross[0], y)
        else:
            z = sw.symmetric_root(second[t] - np.outer(means[t], means[t])) @ y
        # The dense rows are written once, and not in each of two norms.
        up, down = (cp.Variable(STOCKS, nonneg=True) for _ in range(2))
        rules.append(z == up - down)
        size = up + down
        dual = cp.maximum(cp.max(size), cp.sum(size) / fields.get("d", STOCKS**0.5))
        return means[t] @ y - fields["delta"] * dual

    buy, sell, units = (cp.Variable((periods, STOCKS), nonneg=True) for _ in range(3))
    cash, rules = cp.Variable(periods, nonneg=True), []
    for t in range(periods):
        proceeds = (1 - RATE) * sell[t] - (1 + RATE) * buy[t]
        rules.append(units[t] == (units[t - 1] if t else start[:-1]) + buy[t] - sell[t])
        if t:
            raised = worst(t - 1, proceeds)
            rules.append(cash[t] <= cash[t - 1] + raised / growth[t])
        else:
            rules.append(cash[0] == start[-1] + cp.sum(proceeds))
    if name == "mean_variance":
        goal = forecast.mean[0] @ units[0] + forecast.riskless * cash[0] - RATE * cp.sum(buy + sell)
        goal -= fields["risk_aversion"] * cp.quad_form(units[0], cp.psd_wrap(forecast.cov[0]))
    elif name == "downside":
        wealth = (1 + scenarios(forecast)) @ units[0] + cash[0]
        goal = cp.mean(wealth - 2 * cp.pos(1 - wealth))
    else:
        goal = worst(periods - 1, units[-1]) + growth[-1] * cash[-1]
    return cp.Problem(cp.Maximize(goal), rules), start


class Recorder:
    def __init__(self, strategy: Any) -> None:
        self.strategy, self.seen = strategy, []

    def __deepcopy__(self, memo: Any) -> "Recorder":
        return self

    def decide(self, now: sw.Situation) -> sw.Decision:
        decision = self.strategy.decide(now)
        self.seen.append((now, decision))
        return decision


def loop(
    name: str, fields: dict[str, Any], seen: list[Any], solver: str, most: int
) -> tuple[float, float, int]:
    """Seconds, compiling included, and scaled from at `most` so many states a period; the worst
    difference from our objectives; and how many distinct states there are."""
    seconds, difference, count, compiled = 0.0, 0.0, 0, {}
    for now, decision in seen:
        planning = name.startswith("robust")
        states = np.c_[now.weights, 1 - now.weights.sum(axis=1)]
        ours = decision.objective / (now.wealth if planning else 1)
        paths = np.sort(np.unique(states.round(9) + 0.0, axis=0, return_index=True)[1])
        started, horizon, times = time.perf_counter(), now.forecast.horizon * planning, []
        if horizon not in compiled:
            compiled[horizon] = direct(name, fields, now.forecast)
        problem, start = compiled[horizon]
        for path in paths[:most]:
            start.value = states[path]
            difference = max(difference, abs(problem.solve(solver) - ours[path]))
            times.append(time.perf_counter() - started)
        seconds += times[0] + (times[-1] - times[0]) * (len(paths) - 1) / max(len(times) - 1, 1)
        count += len(paths)
    return seconds, difference, count


def run(market: Any, strategy: Any, paths: int = PATHS) -> sw.Comparison:
    return sw.compare(market, {"it": strategy}, cost=RATE, periods=PERIODS, paths=paths)


def race(case: str, market: Any, name: str, fields: dict[str, Any], target: float | None) -> Row:
    strategy = Downside() if name == "downside" else sw.plugin("strategy", name, **fields)
    ours, result = timed(lambda: run(market, strategy), repeats=3)
    recorder = Recorder(strategy)
    timed(lambda: run(market, recorder))
    solvers = [
        s for s in ("HIGHS", "PIQP", "CLARABEL", "ECOS", "OSQP") if s in cp.installed_solvers()
    ]
    peer = partial(loop, name, fields, recorder.seen)
    trials = {s: timed(partial(peer, s, 8))[1] for s in solvers}
    fastest = min((s for s in solvers if trials[s][1] < 1e-6), key=lambda s: trials[s][0])
    runs = (timed(partial(peer, fastest, BASELINE_STATES))[1] for _ in range(3))
    baseline, difference, states = min(runs)
    agree(case, difference, 1e-6)
    solves = sum(n for key, n in result.record["solver"]["it"].items() if key.startswith("solves"))
    held = np.mean([(decision.weights > 1e-6).sum(axis=1) for _, decision in recorder.seen])
    row = speedup(
        case,
        ours,
        baseline,
        target or 0,
        f"{fastest}; {held:.0f} held, {states:,} states, {solves:,} solves",
    )
    return row if target else Row(row.case, row.measured)


def many_paths(paths: int, market: Any, fields: dict[str, Any]) -> float:
    return timed(lambda: run(market, {"name": "robust_cumulative", **fields}, paths), repeats=2)[0]


def large_plan(market: Any, name: str) -> float:
    return sw.plan(market, {name: {"delta": 0.3}}, cost=RATE, periods=6).plans[name]["objective"]


def rows() -> Iterator[Row]:
    hard, spread = {"delta": 0.8, "d": 25}, {"delta": 0.3}
    for name in ("robust_cumulative", "robust_bands"):
        yield race(f"`{name}`, factor market, Δ = 0.3", FACTOR, name, spread, 100)
    yield race("`robust_cumulative`, hard case", correlated(STOCKS), "robust_cumulative", hard, 40)
    yield race(
        "`mean_variance`, factor market", FACTOR, "mean_variance", {"risk_aversion": 0.2}, 10
    )
    yield race(
        "`mean_variance`, hard case", correlated(STOCKS), "mean_variance", {"risk_aversion": 3}, 10
    )
    yield race("A third party's CVXPY strategy", FACTOR, "downside", {}, None)
    (_, _, few), (_, memory, many) = (
        isolated(many_paths, n, FACTOR, spread) for n in (1000, 10000)
    )
    text = f"{many / few:.2g}× the time, {memory:.2f} GB"
    yield Row("10,000 paths against 1,000", text, "10×, 1 GB", many <= 10 * few and memory < 1)
    for name in ("robust_cumulative", "robust_bands"):
        for title, market in (("factor", FACTOR | {"stocks": 500}), ("full-rank", correlated(500))):
            seconds, memory, _ = isolated(large_plan, market, name)
            case = f"`{name}` plan, 500 {title} stocks, 6 periods"
            yield Row(case, f"{seconds:.3g} s, {memory:.2f} GB", "4 GB", memory < 4)


if __name__ == "__main__":
    show(rows())
