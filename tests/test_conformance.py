"""Every built-in plugin passes the checks, and the checks catch what they claim to."""

from dataclasses import dataclass
from itertools import count

import numpy as np
import pandas as pd
import pytest

import stagewise as sw
from stagewise import testing
from stagewise.discovery.registry import registry
from support import made_up_returns

ASSETS = ["asset_1", "asset_2", "asset_3"]
TREE = pd.DataFrame(
    [[0, None, 1, 1, 1, 1], [1, 0, 0.4, 1.1, 1.2, 0.9], [2, 0, 0.6, 1.0, 0.9, 1.1]],
    columns=["node", "parent", "probability", *ASSETS],
)
FORECASTS = pd.DataFrame(
    0.01, pd.date_range("2000-01-31", periods=400, freq="ME", name="date"), ASSETS
)
FIELDS = {
    ("tree", "file"): {"path": TREE},
    ("estimator", "file"): {"path": FORECASTS},
    ("strategy", "fitted"): {"model": "skfolio.optimization.InverseVolatility"},
    ("strategy", "follow"): {"path": FORECASTS.cumsum() / 20},
    ("market", "history"): {"path": made_up_returns()},
    ("market", "bootstrap"): {"path": made_up_returns()},
}
BUILT_IN = [(kind, name) for kind, classes in registry().classes.items() for name in classes]


def test_every_built_in_module_loads():
    assert registry().failures == [] and {kind for kind, _ in BUILT_IN} == set(registry().classes)


@pytest.mark.parametrize(("kind", "name"), BUILT_IN)
@pytest.mark.slow
def test_built_in(kind, name):
    keys = {"tree": {"branching": [5, 2]}} if kind == "strategy" else {}
    getattr(testing, f"check_{kind}")(sw.plugin(kind, name, **FIELDS.get((kind, name), {})), **keys)


@dataclass
class Answers:
    answer: object

    def decide(self, now):
        return self.answer(now)


def peek(now):
    """Reads the next return, as a strategy could that opened the price file itself."""
    import inspect

    decider = next(f.frame.f_locals["self"] for f in inspect.stack(0) if f.function == "ask")
    history = getattr(decider.viewer.realised, "history", None)
    return np.zeros(3) if history is None else np.abs(history.returns[now.history.shape[1]]) / 2


@pytest.mark.parametrize(
    ("answer", "fault"),
    [
        (lambda now: [0.6, 0.6, 0], "Invalid output"),
        (lambda now: np.random.default_rng().dirichlet(np.ones(3)), "Not deterministic"),
        (lambda now: {"asset_2": np.random.default_rng().random()}, "Not deterministic"),
        (lambda now: np.full(3, 0.1 + 0.01 * len(now.paths)), "batch"),
        (peek, "Look-ahead"),
    ],
)
def test_a_faulty_strategy_is_caught(answer, fault):
    with pytest.raises(AssertionError, match=fault):
        testing.check_strategy(Answers(answer))


def test_a_cost_whose_forms_disagree_is_caught():
    class Capped:
        def terms(self, assets):
            return [sw.Term(0.01, 0.01)]

        def charge(self, trades, assets):
            return np.minimum(0.01 * np.abs(trades), 5.0)

    with pytest.raises(AssertionError, match="disagree"):
        testing.check_cost(Capped())
    Capped.exact = False
    testing.check_cost(Capped())
    assert sw.plan(None, ["equal_weight"], cost=Capped(), wealth=1e6).trades["cost"].sum() == 15


def test_a_market_that_misstates_its_law_is_caught():
    class Boastful(sw.Gaussian):
        def moments(self, period, state, horizon):
            mean, cov = super().moments(period, state, horizon)
            return mean + 0.02, cov

    class Market:
        def open(self):
            return sw.Simulation(("A",), Boastful([0.05], [[0.01]]))

    with pytest.raises(AssertionError, match="mean"):
        testing.check_market(Market())


def test_plugins_that_remember_are_caught():
    calls = count(1)

    class Restless:
        window = 3

        def estimate(self, past):
            return sw.Gaussian(np.full(3, next(calls) / 100), np.eye(3) / 100)

        def measure(self, outcome):
            return {"calls": next(calls)}

        def build(self, forecast, rng):
            return sw.plugin("tree", "sample").build(forecast, np.random.default_rng(next(calls)))

    for check in (testing.check_estimator, testing.check_metric, testing.check_tree):
        with pytest.raises(AssertionError, match="Not deterministic"):
            check(Restless())
