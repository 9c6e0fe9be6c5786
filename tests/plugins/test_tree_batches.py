"""One compiled model for all trees of a shape, and one batch for the paths that share a tree."""

import cvxpy as cp
import numpy as np
import pytest

import stagewise as sw
from support import THREE_STOCKS

PAYING = {"liabilities": 0.15}
CASES = {
    "downside": ({"name": "tree_downside"}, PAYING),
    "cvar": ({"name": "tree_cvar", "confidence": 0.7}, {"constraints": {"max_weight": 0.4}}),
    "tracking": ({"name": "tree_mean_variance", "noise_std": 0.05}, PAYING),
    "log": ({"name": "alm", "utility": "log"}, {}),
    "loan": ({"name": "alm", "borrow_rate": 0.08, "closing_sale": True}, {"liabilities": 0.45}),
    "unmet": ({"name": "alm", "unmet_penalty": 6}, {"liabilities": 0.45}),
    "cautious": ({"name": "alm", "max_unmet_prob": 0.3}, {"liabilities": 0.4}),
    "shorts": ({"name": "tree_cvar"}, {"constraints": {"min_weight": -0.2}}),
}


def both_ways(case, **keys):
    """In one batch, and each path alone: then every tree has a model with its own numbers."""
    strategy, own = CASES[case]
    keys |= own | {"cost": 0.005, "periods": 2, "paths": 4, "tree": {"branching": [6, 5]}}
    together, alone = (sw.compare(THREE_STOCKS, {"it": strategy}, batch=n, **keys) for n in (4, 1))
    np.testing.assert_allclose(together.paths["wealth"], alone.paths["wealth"], atol=5e-5)
    assert together.paths["wealth"].nunique() > 4
    return together.record["solver"]["it"], alone.record["solver"]["it"]


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_trees_of_one_shape_share_a_model(case):
    together, alone = both_ways(case)
    assert "not_parametric" not in together
    assert together["compiles"] < alone["compiles"] or case == "cautious"


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_paths_that_share_a_tree_decide_as_they_would_alone(case):
    both_ways(case, paths_per_tree=4)


def test_many_paths_on_one_tree_take_few_solves():
    keys = {"periods": 2, "paths": 200, "paths_per_tree": 200, "tree": {"branching": [6, 5]}}
    counts = sw.compare(THREE_STOCKS, ["tree_cvar"], cost=0.005, **keys).record["solver"]
    assert counts["tree_cvar"]["compiles"] == 2 and counts["tree_cvar"]["solves.highs"] < 30


class Greedy:
    """With no cash, the tree's return on cash is multiplied by 0."""

    def decide(self, now):
        solution = sw.optimise(now, self.model, tree=sw.ByShape(now.tree))
        best = (now.tree.reach[1:] @ now.tree.returns[1:]).max()
        assert solution.objective == pytest.approx(2 * best)
        return solution

    def model(self, book, tree):
        final = book.trade_on(tree, invested=True).final
        return cp.Maximize(cp.sum(cp.multiply(2 * tree.reach[1:], final)))


def test_a_users_model_gets_each_trees_own_returns():
    tree = {"name": "sample", "branching": [400]}
    run = sw.compare(THREE_STOCKS, {"it": Greedy()}, cost=0, periods=1, paths=5, tree=tree)
    assert run.record["solver"]["it"]["compiles"] == 2


class Late:
    """Holds cash at first, and then the asset whose first child is best in its tree."""

    def __init__(self, asks):
        self.asks = asks

    def decide(self, now):
        if self.asks and not now.period:
            _ = now.tree
        return np.eye(3)[now.tree.returns[1].argmax()] if now.period else np.zeros(3)


@pytest.mark.parametrize("per_tree", [1, 3, 12])
def test_a_strategy_that_asks_for_a_tree_late_gets_its_own_paths(per_tree):
    keys = {"periods": 3, "paths": 12, "paths_per_tree": per_tree, "tree": {"branching": [6]}}
    run = sw.compare(THREE_STOCKS, {"late": Late(False), "early": Late(True)}, **keys)
    late, early = (run.paths.query(f"strategy == '{label}'") for label in ("late", "early"))
    np.testing.assert_array_equal(late["wealth"], early["wealth"])
    assert late["simulation"].tolist() == (late["path"] // per_tree).tolist()
    held = run.weights.query("strategy == 'late' and period == 1 and asset != 'cash'")
    assert (len(held) > 1) == (per_tree < 12)


class Varied:
    """Trees of two children, of which one part is drawn afresh each time."""

    def __init__(self, part):
        self.part = part

    def build(self, forecast, rng):
        chance = rng.uniform(0.1, 0.9) if self.part == "probability" else 0.5
        cash = rng.uniform(1.1, 1.2) if self.part == "cash" else 1.0
        returns = np.array([[1, 1, 1], [1.3, 1.0, 0.9], [0.8, 1.1, 1.2]])
        parts = [-1, 0, 0], [1, chance, 1 - chance], returns, [cash] * 3, [0.0] * 3
        return sw.Tree(forecast.assets, *map(np.array, parts))


class Richest:
    def decide(self, now):
        tree, left = now.tree, 1 - now.due / now.wealth
        solution = sw.optimise(now, self.model, tree=sw.ByShape(tree))
        best = (tree.reach[1:] @ np.c_[tree.returns, tree.cash][1:]).max()
        assert solution.objective == pytest.approx(best * left - tree.liability[1] / now.wealth)
        return solution

    def model(self, book, tree):
        return cp.Maximize(tree.reach[1:] @ book.trade_on(tree).final)


@pytest.mark.parametrize(("part", "compiles"), [("probability", 4), ("cash", 2), ("liability", 4)])
def test_no_model_keeps_a_number_of_an_earlier_tree(part, compiles):
    due = [0.01, 0.02, 0.03, 0.04] if part == "liability" else 0.0
    keys = {"cost": 0, "periods": 4, "paths": 1, "tree": Varied(part), "liabilities": due}
    run = sw.compare(THREE_STOCKS, {"it": Richest()}, **keys)
    assert run.record["solver"]["it"]["compiles"] == compiles


def test_a_benchmark_pays_todays_liability_too_so_that_it_can_be_tracked_exactly():
    tracker = {"name": "tree_mean_variance", "risk_level": 0}
    keys = {"liabilities": 0.2, "periods": 3, "paths": 4, "paths_per_tree": 4}
    run = sw.compare(None, [tracker, "equal_weight"], tree={"branching": [8, 5]}, cost=0, **keys)
    tracked, equal = run.paths["wealth"].to_numpy().reshape(2, -1)
    np.testing.assert_allclose(tracked, equal, atol=1e-4)
