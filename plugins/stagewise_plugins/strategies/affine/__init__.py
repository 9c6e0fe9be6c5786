"""Calafiore (2009), "An affine control method for optimal dynamic asset allocation with
transaction costs": trades that react linearly to the surprises in past returns."""

import stagewise as sw
from stagewise_plugins.strategies.affine.strategy import Affine


@sw.hookimpl
def stagewise_strategies() -> dict[str, type]:
    return {"affine": Affine}
