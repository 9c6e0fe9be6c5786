"""The affine strategy against a direct CVXPY transcription of the paper, on made-up markets."""

import multiprocessing
import time
from functools import partial

import cvxpy as cp
import numpy as np

import stagewise as sw
from harness import Row, agree, fastest, isolated, show, speedup, timed

RATE, PERIODS, MINUTE = 0.002, 12, 60.0
SIZES = (10, 15, 20, 25, 30, 35, 40, 50, 60, 80)
SOLVERS = {
    "CLARABEL": {"max_threads": 1, "tol_gap_abs": 1e-9, "tol_gap_rel": 1e-9},
    "PIQP": {},
    "OSQP": {"eps_abs": 1e-8, "eps_rel": 1e-8},
}


def market(assets):
    """Monthly returns with three factors."""
    rng = np.random.default_rng(assets)
    loadings = rng.normal(0.015, 0.015, (assets, 3))
    cov = loadings @ loadings.T + np.diag(rng.uniform(0.02, 0.06, assets) ** 2)
    return rng.uniform(0.003, 0.012, assets), cov


def target(periods):
    return 1.007**periods


def ours(assets, periods, bound):
    mean, cov = market(assets)
    strategy = {"name": "affine", "target": target(periods), "cost_bound": bound}
    normal = {"name": "normal", "mean": mean, "covariance": cov}
    return sw.plan(normal, [strategy], cost=RATE, periods=periods).plans["affine"]["objective"]


def root(matrix):
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(values.clip(0))) @ vectors.T


def direct(assets, periods, bound, solver="CLARABEL"):
    """Problem (4.2) or (4.3) at depth 1, with every Θ as a variable. Cash is the last account.

    Lemma 5.1's recursion multiplies variables, which CVXPY refuses, so it is unrolled: what period
    k's surprise leaves after the reaction is weighed by the product of all later second moments.
    """
    mean, cov = market(assets)
    gain, sigma = np.r_[1 + mean, 1.0], np.pad(cov, (0, 1))
    second, factor = sigma + np.outer(gain, gain), np.pad(root(cov), ((0, 1), (0, 0)))
    held = np.eye(assets + 1)[-1]
    risk, cost, rules, positions = 0, 0, [], []
    for k in range(periods):
        trade, position = cp.Variable(assets + 1), cp.Variable(assets + 1, nonneg=True)
        rules += [cp.sum(trade) == 0, position == held + trade]
        size = cp.abs(trade)
        if k:
            theta = cp.Variable((assets + 1, assets + 1))
            rules.append(cp.sum(theta, axis=0) == 0)
            left = (cp.diag(positions[-1]) + theta) @ factor
            risk += cp.sum_squares(root(second ** (periods - k)) @ left)
            if bound == "upper":
                size = cp.norm(cp.hstack([trade[:, None], theta @ factor]), axis=1)
        cost += RATE * cp.sum(size[:-1])
        positions.append(position)
        held = cp.multiply(gain, position)
    risk += cp.sum_squares(factor.T @ positions[-1])
    rules.append(cp.sum(held) >= target(periods))
    problem = cp.Problem(cp.Minimize(risk + cost), rules)
    problem.solve(solver, **SOLVERS[solver])
    return problem.value


def _timed_direct(assets, solver):
    return timed(lambda: direct(assets, PERIODS, "lower", solver))


def within_a_minute(assets, solver):
    """Seconds and objective of the transcription, or None if it is still running by then."""
    with multiprocessing.get_context("forkserver").Pool(1) as pool:
        pool.apply(time.time)  # the minute starts after the imports
        try:
            return pool.apply_async(_timed_direct, (assets, solver)).get(MINUTE)
        except multiprocessing.TimeoutError:
            return None


def memory():
    for bound in ("lower", "upper"):
        seconds, peak, _ = isolated(ours, 30, PERIODS, bound)
        case = f"affine plan, 30 assets, {PERIODS} periods, {bound} bound"
        yield Row(case, f"{peak:.2f} GB, {seconds:.3g} s", "under 2 GB", peak < 2)


def against_direct():
    for bound in ("lower", "upper"):  # which also keeps imports out of the times below
        expected = direct(8, PERIODS, bound)
        agree(f"affine, {bound} bound", abs(ours(8, PERIODS, bound) / expected - 1), 1e-5)
    largest, trial = None, SIZES[0]
    known = ours(trial, PERIODS, "lower")
    solver = fastest(
        partial(direct, trial, PERIODS, "lower"), SOLVERS, lambda x: abs(x / known - 1) < 1e-5
    )
    for assets in SIZES:
        if (finished := within_a_minute(assets, solver)) is None:
            break
        largest = assets, *finished
    assets, baseline, expected = largest
    seconds, objective = timed(lambda: ours(assets, PERIODS, "lower"), repeats=3)
    case = f"affine plan, lower bound, {assets} assets, {PERIODS} periods, against direct CVXPY"
    agree(case, abs(objective / expected - 1), 1e-5)
    yield speedup(
        case, seconds, baseline, 10, f"{solver}, at the largest size that takes it under a minute"
    )


def rolling(assets=5, periods=6, paths=1000):
    mean, cov = market(assets)
    normal = {"name": "normal", "mean": mean, "covariance": cov}
    strategy = {"name": "affine", "target": target(periods)}
    seconds, run = timed(
        lambda: sw.compare(normal, [strategy], cost=RATE, periods=periods, paths=paths)
    )
    counts = run.record["solver"]["affine"]
    solves = sum(count for name, count in counts.items() if name.startswith("solves."))
    yield Row(
        f"affine, shrinking horizon, {assets} assets, {periods} periods, {paths:,} paths",
        f"{seconds:.3g} s; {counts['compiles']} compiles and {solves:,} solves "
        f"for {counts['problems']:,} problems",
        "through the batch solver",
        counts["compiles"] < paths and counts.get("reused", 0) > 0,
    )


def rows():
    yield from memory()
    yield from against_direct()
    yield from rolling()


if __name__ == "__main__":
    show(rows())
