"""A scenario tree from a file."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

import stagewise as sw


@dataclass
class File(sw.FileFormat):
    """The tree in a file. With no `market`, paths walk down this tree too."""

    path: Any = None
    """Columns `node,parent,probability`, a gross return per asset, and `cash` and `liability`."""
    periods_per_year: float = 1.0
    """When the tree is also the market."""

    @cached_property
    def _tree(self) -> sw.Tree:
        sw.require(self.path is not None, "tree.path is not set. Give a tree file.")
        return sw.read_tree(self.path, self)

    def market(self) -> sw.Simulation:
        return sw.Simulation(self._tree.assets, sw.TreeLaw(self._tree), 0.0, self.periods_per_year)

    def build(self, forecast: sw.Forecast, rng: np.random.Generator) -> sw.Tree:
        """On another market, every decision sees the tree afresh from its root."""
        law = forecast.law
        walked = isinstance(law, sw.TreeLaw)
        tree = law.tree if isinstance(law, sw.TreeLaw) else self._tree
        tree = tree.below(int(forecast.state[0]) if walked else 0, forecast.horizon)
        missing = [asset for asset in forecast.assets if asset not in tree.assets]
        sw.require(
            not missing,
            f"tree.path has no column for the market's {missing}. Name the assets alike in both, "
            "or leave out market=.",
        )
        sw.warn(
            "The market pays interest on cash, but the tree file has no cash column, so the plan "
            "assumes none.",
            times=int(not walked and forecast.riskless != 0 and (tree.cash == 1).all()),
        )
        returns = tree.returns[:, [tree.assets.index(asset) for asset in forecast.assets]]
        keep = 1.0 if forecast.keep is None else forecast.keep
        return replace(tree, assets=forecast.assets, returns=returns * keep)


@sw.hookimpl
def stagewise_trees() -> dict[str, type]:
    return {"file": File}
