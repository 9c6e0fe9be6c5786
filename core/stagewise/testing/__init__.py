"""Conformance checks for plugin authors. Each raises `AssertionError`, saying what is wrong.

    def test_mine():
        stagewise.testing.check_strategy(Mine())

Checks run on three assets unless they are given a market or assets that suit the plugin's fields.
"""

from collections.abc import Sequence
from typing import Any

import lazy_loader
import numpy as np

import stagewise as sw
from stagewise.model.arrays import check_covariance
from stagewise.simulate.tariffs import tariff_of
from stagewise.testing.shared import expect, made_up, valid_output
from stagewise.testing.strategies import check_strategy

cp = lazy_loader.load("cvxpy")

__all__ = [
    "check_cost",
    "check_estimator",
    "check_market",
    "check_metric",
    "check_strategy",
    "check_tree",
]

_ASSETS = ("asset_1", "asset_2", "asset_3")


def _check_law(law: Any, assets: int) -> None:
    expect(isinstance(law, sw.Law), "It must give a stagewise.Law.")
    mean, cov = law.moments(0, law.start, 3)
    expect(
        (mean.shape, cov.shape) == ((3, assets), (3, assets, assets)),
        f"moments() must give shapes (horizon, {assets}) and (horizon, {assets}, {assets}).",
    )
    expect(np.isfinite(mean).all() and np.isfinite(cov).all(), "moments() holds NaN or infinity.")
    for matrix in cov:
        check_covariance(matrix, "the covariance")
    count = 20_000
    shocks, states = (
        np.random.default_rng(0).standard_normal((count, law.shocks)),
        np.tile(law.start, (count, 1)),
    )
    returns, reached = law.step(0, states, shocks)
    expect(
        returns.shape == (count, assets) and reached.shape == states.shape,
        "step() has a wrong shape.",
    )
    expect(
        np.allclose(returns[:5], law.step(0, states[:5], shocks[:5])[0], rtol=0, atol=1e-12),
        "Not deterministic: step() must depend only on each row's own state and shocks.",
    )
    spread = returns - mean[0]
    for name, draws, stated in (("mean", spread, 0), ("variance", spread**2, cov[0].diagonal())):
        expect(
            (
                np.abs(draws.mean(axis=0) - stated) <= 6 * draws.std(axis=0) / count**0.5 + 1e-12
            ).all(),
            f"step() does not have the {name} that moments() states.",
        )


def check_market(market: Any) -> None:
    """It opens alike each time, its draws have the moments it states, and a path does not
    depend on how many there are."""
    with valid_output():
        world = market.open()
        simulated = isinstance(world, sw.Simulation)
        for law in {world.law, world.told} if simulated else ():
            _check_law(law, len(world.assets))
        sizes: list[dict[str, Any]] = [{"paths": 3}, {"paths": 5}] if simulated else [{}, {}]
        few, more = (
            sw.compare(market, ["equal_weight"], warmup=0, **s).paths["wealth"] for s in sizes
        )
    expect(
        np.allclose(few, more[: len(few)], rtol=1e-12), "Not deterministic: open() must not vary."
    )


def check_estimator(estimator: Any, assets: Sequence[str] = _ASSETS) -> None:
    """A valid law, the same for the same past, whatever it was shown in between."""
    frame = made_up(assets, 2 * estimator.window + 2)

    def law_at(row: int) -> sw.Law:
        returns = frame.to_numpy()[row - estimator.window : row]
        law: sw.Law = estimator.estimate(
            sw.Past(tuple(assets), returns, frame.index.to_numpy()[row - 1])
        )
        return law

    with valid_output():
        first, _, again = (
            law_at(estimator.window + 1),
            law_at(len(frame)),
            law_at(estimator.window + 1),
        )
        _check_law(first, len(assets))
    expect(
        all(
            map(np.array_equal, first.moments(0, first.start, 2), again.moments(0, again.start, 2))
        ),
        "Not deterministic, or look-ahead: the same past gave another law after a later one.",
    )


def check_tree(builder: Any, assets: Sequence[str] = _ASSETS) -> None:
    """A valid tree within the horizon, which depends only on the forecast and `rng`."""
    law = sw.Gaussian(np.linspace(0.03, 0.08, len(assets)), 0.01 * (np.eye(len(assets)) + 0.5))
    for horizon in (1, 3):
        forecast = sw.Forecast(tuple(assets), law, horizon, 0.01)
        with valid_output():
            tree, again = (builder.build(forecast, np.random.default_rng(0)) for _ in range(2))
        expect(
            isinstance(tree, sw.Tree) and tree.assets == forecast.assets,
            "It must give a Tree over forecast.assets.",
        )
        expect(tree.depth <= horizon, f"The tree is deeper than the horizon of {horizon}.")
        expect(
            np.array_equal(tree.returns, again.returns)
            and np.array_equal(tree.probability, again.probability),
            "Not deterministic. Take random numbers from rng.",
        )


@valid_output()
def check_cost(cost: Any, assets: Sequence[str] = _ASSETS) -> None:
    """No trade, no cost; no negative cost; and the ledger's and the optimiser's forms agree.

    A fee per trade is compared on the typical trade that its stand-in is made for.
    """
    tariff = tariff_of(cost, assets, 1.0)
    n, rng = len(assets), np.random.default_rng(0)
    expect(not tariff.charge(np.zeros((1, n))).any(), "Trading nothing must cost nothing.")
    scale = max(1.0, 10 * n * np.max(tariff.fees))
    for wealth in (scale, 1e4 * scale):
        shares = (
            rng.choice([-1.0, 1.0], (8, n)) / n * (1 if 0 in tariff.powers else rng.random((8, n)))
        )
        charged = tariff.charge(shares * wealth)
        expect(
            np.allclose(charged[:1], tariff.charge(shares[:1] * wealth)),
            "A trade's cost differs in a batch and alone.",
        )
        planned = cp.Constant(np.zeros(len(shares)))
        for sign, side in zip((1, -1), tariff.scaled(np.array([wealth])), strict=True):
            planned += tariff.express(cp.Constant(np.maximum(sign * shares, 0)), side[0])
        expect(
            not getattr(cost, "exact", True)
            or np.allclose(planned.value * wealth, charged.sum(axis=1)),
            "The optimiser's cost (terms) and the ledger's (charge) disagree. If terms is meant as "
            "a stand-in, set exact = False.",
        )


def check_metric(metric: Any) -> None:
    """Numbers by name, the same each time, on many paths and on one."""
    for market, keys in ((None, {"paths": 20}), (made_up(_ASSETS, 12), {"warmup": 0})):
        with valid_output():
            one, other = (
                sw.compare(market, ["equal_weight", "cash"], metrics=[metric], **keys).metrics.drop(
                    columns="solve_time"
                )
                for _ in range(2)
            )
        expect(one.equals(other), "Not deterministic: the same outcome gave other figures.")
