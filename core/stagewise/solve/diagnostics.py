"""How far a scenario tree can be trusted."""

from typing import Any

import numpy as np
import scipy
import scipy.sparse as sp

from stagewise.model.arrays import Array
from stagewise.model.forecast import Forecast
from stagewise.model.notes import warn
from stagewise.model.tree import Tree


def diagnose(tree: Tree, forecast: Forecast | None, with_cash: bool) -> dict[str, Any]:
    """Size, the worst moment errors over the inner nodes, and the nodes that admit arbitrage."""
    nodes = arbitrage_nodes(tree, with_cash)
    warn(
        f"{len(nodes)} of the tree's {tree.inner} inner nodes admit arbitrage: a long-short "
        "portfolio there gains at no risk, which flatters the plan. Give nodes more children "
        "than there are assets.",
        times=int(len(nodes) > 0),
    )
    report = {
        "nodes": len(tree),
        "scenarios": len(tree) - tree.inner,
        "periods": tree.depth,
        "arbitrage_count": len(nodes),
        "arbitrage_nodes": tree.labels[nodes[:100]].tolist(),
    }
    return report if forecast is None else report | _moment_errors(tree, forecast)


def _moment_errors(tree: Tree, forecast: Forecast) -> dict[str, float]:
    """A tree that carries states is checked node by node; any other, period by period."""
    errors = []
    if forecast.independent or tree.states is not None:
        starts = np.searchsorted(tree.parent, np.arange(tree.inner + 1))
        for node in range(tree.inner):
            state = forecast.state if tree.states is None else tree.states[node]
            belief = forecast.given(int(tree.level[node]), state)
            children = slice(starts[node], starts[node + 1])
            errors.append(_errors(tree.probability[children], tree.returns[children], belief, 0))
    else:
        for ahead, nodes in enumerate(tree.levels[1:]):
            errors.append(_errors(tree.reach[nodes], tree.returns[nodes], forecast, ahead))
    mean_error, cov_error = np.max(errors, axis=0)
    return {"mean_error": float(mean_error), "covariance_error": float(cov_error)}


def _errors(chance: Array, gross: Array, belief: Forecast, ahead: int) -> tuple[float, float]:
    mean = chance @ gross
    cov = (gross - mean).T * chance @ (gross - mean)
    return np.abs(mean - 1 - belief.mean[ahead]).max(), np.abs(cov - belief.cov[ahead]).max()


def arbitrage_nodes(tree: Tree, with_cash: bool, shortable: Array | None = None) -> Array:
    """Inner nodes where a portfolio that costs nothing never loses and sometimes gains. It is
    short only in cash and the assets marked `shortable`, by default all.

    Nodes with the same children are tested once. Their linear programs are solved as one.
    """
    possible = np.flatnonzero(tree.probability[1:] > 0) + 1
    gross = (np.c_[tree.returns, tree.cash] if with_cash else tree.returns)[possible]
    families = np.split(gross, np.flatnonzero(np.diff(tree.parent[possible])) + 1)
    unlike = {family.tobytes(): family for family in families}
    gross, n = np.vstack(list(unlike.values())), gross.shape[1]
    parent = np.repeat(np.arange(len(unlike)), [len(family) for family in unlike.values()])
    columns = (parent[:, None] * n + np.arange(n)).ravel()
    payoff = sp.csr_array((gross.ravel(), (np.repeat(np.arange(len(gross)), n), columns)))
    price = sp.kron(sp.eye(len(unlike)), np.ones((1, n)))
    low = -np.ones(n)
    low[: len(tree.assets)] *= 1 if shortable is None else shortable
    bounds = np.tile(np.c_[low, np.ones(n)], (len(unlike), 1))
    best = scipy.optimize.linprog(
        -payoff.sum(axis=0), -payoff, np.zeros(len(gross)), price, np.zeros(len(unlike)), bounds
    )
    if best.status != 0:
        warn(f"The tree could not be checked for arbitrage: {best.message}")
        return np.zeros(0, dtype=int)
    free_lunch = dict(zip(unlike, np.bincount(parent, payoff @ best.x) > 1e-6, strict=True))
    return np.flatnonzero([free_lunch[family.tobytes()] for family in families])
