from collections import Counter
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import stagewise as sw
from stagewise.solve import backends, screening
from stagewise.solve.batch import Program
from stagewise.solve.by_cvxpy import installed_solvers
from support import THREE_STOCKS, made_up_returns


def rebalancing(seed, kind, degenerate):
    """A model and its states. Degenerate: two equal assets, no cost, and a path with nothing."""
    rng, n = np.random.default_rng(seed), 5
    mean, root = rng.normal(0.05, 0.03, n), rng.normal(0, 0.15, (n, n))
    states = rng.dirichlet(np.ones(n + 1), 25) * (rng.random((25, n + 1)) < 0.8)
    states[5:9] = states[4]
    if degenerate:
        mean[1], root[:, 1], states[0] = mean[0], root[:, 0], 0
    held, cash = cp.Parameter(n), cp.Parameter()
    x, buy, sell = (cp.Variable(n, nonneg=True) for _ in range(3))
    left = cash - cp.sum(buy - sell) - (0 if degenerate else 0.01) * cp.sum(buy + sell)
    risk = {
        "lp": 0.2 * cp.norm1(root @ x),
        "qp": cp.sum_squares(root @ x),
        "socp": 0.3 * cp.norm2(root @ x),
    }
    problem = cp.Problem(
        cp.Maximize((1 + mean) @ x + left - risk[kind]),
        [x == held + buy - sell, left >= 0, x <= 0.6],
    )
    return problem, (x, buy, sell), (held, cash), (states[:, :n], states[:, n])


@settings(max_examples=24)
@given(st.integers(0, 10**6), st.sampled_from(["lp", "qp", "socp"]), st.booleans())
def test_answers_are_feasible_and_as_good_as_a_plain_solve(seed, kind, degenerate):
    problem, variables, parameters, values = rebalancing(seed, kind, degenerate)
    results = Program(problem, cp.hstack(variables), parameters).solve(values, 25)
    for row, *state in zip(results, *values, strict=True):
        for parameter, value in zip(parameters, state, strict=True):
            parameter.value = value
        best = problem.solve(cp.CLARABEL)
        for variable, value in zip(variables, row[1:].reshape(3, -1), strict=True):
            assert value.min() > -1e-7
            variable.value = value.clip(min=0)
        assert max(np.max(c.violation()) for c in problem.constraints) < 1e-7
        assert problem.objective.value == pytest.approx(best, abs=1e-6)
        assert row[0] == pytest.approx(best, abs=1e-6)


@pytest.mark.parametrize("name", ["robust_cumulative", "mean_variance"])
def test_models_compile_once_a_period_and_paths_share_solves(name):
    counts = Counter(sw.compare(THREE_STOCKS, [name], cost=0.01, paths=400).record["solver"][name])
    solves = counts["solves.highs"] + counts["solves.piqp"]
    assert counts["compiles"] <= 5 and counts["equal"] >= 399 and solves < 100
    assert solves + counts["equal"] + counts["reused"] == 2000


@pytest.mark.parametrize("name", ["mean_variance", "robust_bands", "robust_cumulative"])
def test_a_model_with_changing_data_is_compiled_twice_and_stays_right(name):
    past = made_up_returns(36)
    strategy, keys = {name: {"horizon": 3}}, {"cost": 0.003, "estimator": {"window": 24}}
    run = sw.compare(past, strategy, **keys)
    assert run.record["solver"][name]["compiles"] == 2
    weights = run.weights.pivot(index="period", columns="asset", values="weight")
    weights = weights.reindex(columns=[*"ABC", "cash"]).fillna(0)
    held = weights.iloc[-2] * np.r_[1 + past.iloc[-2], 1]
    afresh = sw.plan(past[:-1], strategy, holdings=held, **keys).weights.iloc[0]
    np.testing.assert_allclose(weights.iloc[-1], afresh, atol=1e-5)


def test_screening_idle_assets_changes_no_decision(monkeypatch):
    past = pd.DataFrame(np.random.default_rng(0).normal(0.01, 0.05, (112, 75)))
    strategy = {"mean_variance": {"horizon": 3, "risk_aversion": 4}}
    keys = {"cost": 0.002, "estimator": {"window": 100}}
    answers, screen = [], backends.Piqp._screened
    monkeypatch.setattr(
        backends.Piqp, "_screened", lambda *args: answers.append(screen(*args)) or answers[-1]
    )
    screened = sw.compare(past, strategy, **keys).paths["wealth"]
    assert sum(answer is not None for answer in answers) >= 8
    monkeypatch.setattr(screening, "_DENSE", np.inf)
    np.testing.assert_allclose(screened, sw.compare(past, strategy, **keys).paths["wealth"], 1e-6)


@pytest.mark.parametrize("solver", ["highs", "piqp", "clarabel", "ecos", "scs"])
def test_every_solver_gives_the_same_plan(solver):
    if solver not in installed_solvers():
        pytest.skip(f"{solver} is not installed")
    plan = sw.plan(THREE_STOCKS, ["robust_cumulative", "mean_variance"], cost=0.01, solver=solver)
    assert plan.plans["robust_cumulative"]["objective"] == pytest.approx(1.449728, abs=2e-6)
    assert all(f"solves.{solver}" in counts for counts in plan.record["solver"].values())


@pytest.mark.parametrize("answer", [("time limit", 0), ("optimal", 9.0), ("optimal", np.nan)])
def test_a_failed_or_wrong_answer_goes_to_another_solver(monkeypatch, answer):
    def broken(self, instance, b):
        return backends.Answer(answer[0], np.full(instance.form.shape[1], answer[1]))

    monkeypatch.setattr(backends.Highs, "solve", broken)
    plan = sw.plan(THREE_STOCKS, ["nominal"], cost=0.01)
    assert plan.plans["nominal"]["objective"] == pytest.approx(1.627839, abs=1e-6)
    assert "A solver failed (highs" in plan.warnings[0]


@dataclass
class Modelled:
    model: object

    def decide(self, now):
        return sw.optimise(now, self.model, mean=now.forecast.mean[0])


def test_integer_models_are_solved_too():
    def at_most_two(book, mean):
        held, chosen = book.trade().holdings, cp.Variable(3, boolean=True)
        book.require(held <= 0.4 * chosen, cp.sum(chosen) <= 2)
        return cp.Maximize(mean @ held)

    weights = sw.plan(None, [Modelled(at_most_two)]).weights.iloc[0]
    assert weights.tolist() == pytest.approx([0, 0.4, 0.4, 0.2])


def test_a_model_that_cannot_take_parameters_is_compiled_afresh():
    def squared(book, mean):
        return cp.Maximize(cp.multiply(mean, mean) @ book.trade().holdings)

    past = made_up_returns(8)
    run = sw.compare(past, [Modelled(squared)], warmup=2, estimator={"window": 2})
    best = (past.rolling(2).mean() ** 2).iloc[1:-1].idxmax(axis=1)
    assert run.weights["asset"].tolist() == best.tolist()


def test_a_model_that_sets_no_value_on_cash_does_not_waste_it():
    def careless(book, mean):
        held = book.trade().holdings
        return cp.Maximize(mean @ held - cp.sum_squares(held))

    trades = sw.plan(None, [Modelled(careless)], cost=0.01).trades
    assert trades["value"].tolist() == pytest.approx([0.04, 0.045, 0.06], abs=1e-6)


def test_a_model_that_is_not_convex_is_refused():
    with pytest.raises(sw.InputError, match="not convex"):
        sw.plan(None, [Modelled(lambda book, mean: cp.Maximize(cp.norm2(book.trade().holdings)))])
