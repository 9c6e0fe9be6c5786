"""Quicker ways to the same answers."""

from dataclasses import dataclass

import numpy as np
import pytest

import stagewise as sw
from stagewise.solve import backends
from support import THREE_STOCKS

TREES = {"cost": 0.01, "paths": 8, "periods": 3, "tree": {"branching": [10, 6, 6]}}


def counts(run):
    return next(iter(run.record["solver"].values()))


@pytest.mark.parametrize("strategy", ["tree_cvar", "tree_downside"])
def test_an_interior_point_takes_over_large_trees_and_not_small_ones(strategy):
    keys = TREES | {"liabilities": 0.1, "constraints": {"max_weight": 0.6}}
    run, simplex = (
        sw.compare(THREE_STOCKS, [strategy], solver=x, **keys) for x in ("auto", "highs")
    )
    assert 0 < counts(run)["solves.piqp"] < 8 and "solves.piqp" not in counts(simplex)
    np.testing.assert_allclose(run.paths["wealth"], simplex.paths["wealth"], atol=1e-6)
    assert run.warnings == simplex.warnings


def test_a_model_whose_data_changed_once_is_compiled_once_for_each_later_shape():
    run = sw.compare(THREE_STOCKS, ["tree_cvar"], **TREES | {"tree": {"branching": [5, 4, 4]}})
    assert counts(run)["compiles"] == 2 + 1 + 1


def test_paths_that_are_solved_one_by_one_do_not_draw_their_tree_again():
    built = []

    @dataclass
    class Counted:
        def build(self, forecast, rng):
            built.append(forecast.horizon)
            return sw.plugin("tree", "centred", branching=[5, 4]).build(forecast, rng)

    def rule(now):
        assert now.tree is now.only([1]).tree
        np.testing.assert_array_equal(now.history[1:2], now.only([1]).history)

    sw.compare(THREE_STOCKS, [rule], tree=Counted(), paths=3, paths_per_tree=3, periods=2)
    assert built == [2, 1]


def test_clarabel_refines_where_it_must_and_then_stops_trying_without(monkeypatch):
    keys = {"strategies": [{"name": "robust_single", "norm": "l2"}], "paths": 5, "periods": 2}
    plain, solve, calls = sw.compare(THREE_STOCKS, cost=0.01, **keys), backends.Clarabel._solve, []

    def rough(self, instance, b, refined):
        calls.append(refined)
        answer = solve(self, instance, b, refined)
        return answer if refined else backends.Answer(backends.INACCURATE, 0.9 * answer.x)

    monkeypatch.setattr(backends.Clarabel, "_solve", rough)
    run = sw.compare(THREE_STOCKS, cost=0.01, **keys)
    assert calls[:2] == [False, True] and all(calls[-3:]) and run.warnings == plain.warnings
    np.testing.assert_allclose(run.paths["wealth"], plain.paths["wealth"], atol=1e-4)


def test_if_the_interior_point_fails_the_simplex_goes_on_as_it_would_have(monkeypatch):
    simplex = sw.compare(THREE_STOCKS, ["tree_cvar"], solver="highs", **TREES)
    monkeypatch.setattr(backends.Piqp, "solve", lambda *_: backends.Answer("lost", np.zeros(0)))
    run = sw.compare(THREE_STOCKS, ["tree_cvar"], **TREES)
    assert counts(run)["solves.piqp"] == 1 and run.warnings == simplex.warnings
    np.testing.assert_array_equal(run.paths["wealth"], simplex.paths["wealth"])


@pytest.mark.parametrize("strategy", ["tree_cvar", "tree_mean_variance"])
def test_liabilities_after_the_tree_cost_no_compiling(strategy):
    def compiles(periods):
        keys = {"liabilities": 0.01, "periods": periods, "tree": {"branching": [6, 4]}}
        return counts(sw.compare(THREE_STOCKS, [strategy], paths=1, cost=0.01, **keys))["compiles"]

    assert compiles(12) == compiles(8)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["highs", "osqp", "scs"])
@pytest.mark.parametrize("strategy", ["tree_mean_variance", "affine"])
def test_a_named_solver_ends_and_agrees(strategy, solver):
    market = {"name": "history", "start": "2011-09"}
    usual, named = (sw.compare(market, [strategy], cost=0.002, solver=x) for x in ("auto", solver))
    np.testing.assert_allclose(named.paths["wealth"], usual.paths["wealth"], atol=1e-3)
