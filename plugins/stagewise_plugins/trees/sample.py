"""Trees of plain draws from the forecast."""

from dataclasses import dataclass

import numpy as np

import stagewise as sw
from stagewise_plugins.trees.growth import Builder, Children, draw, warn_of_noise


@dataclass
class Sample(Builder):
    """Equally likely draws from the forecast, as in Pınar (2007)."""

    def build(self, forecast: sw.Forecast, rng: np.random.Generator) -> sw.Tree:
        tree = super().build(forecast, rng)
        warn_of_noise(forecast.over(1), tree.levels[1].stop - 1, "sample")
        return tree

    def branch(self, belief: sw.Forecast, count: int, rng: np.random.Generator) -> Children:
        shocks = rng.standard_normal((count, belief.law.shocks))
        return Children(np.full(count, 1 / count), *draw(belief, shocks))


@sw.hookimpl
def stagewise_trees() -> dict[str, type]:
    return {"sample": Sample}
