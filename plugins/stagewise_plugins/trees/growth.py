"""Grows a tree level by level. A builder says only how one node branches."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

import stagewise as sw

Width: TypeAlias = int | list[int]
"""Children of every node at one depth, or of each in turn."""

_PROBE = 1e-3
# Nodes beyond which no message suggests going on.
_MOST_SOLVABLE = 1_000_000


class Children(NamedTuple):
    """The outcomes below one node."""

    probability: sw.Array
    returns: sw.Array
    """`(children, assets)`, net."""
    states: sw.Array


@dataclass
class Builder(ABC):
    """The keys and the growth routine that the built-in builders share."""

    branching: Sequence[Width | Literal["auto"]] = field(default_factory=lambda: [20, 5])
    """Children by depth: a count, `auto` (twice the assets), or a list with a count per node."""
    shared: bool = True
    """Use the same random numbers under every node of a depth, not fresh ones for each."""
    max_nodes: int = 100_000
    """A larger tree is refused."""

    def __post_init__(self) -> None:
        sw.require(self.branching, "tree.branching is empty. Give a count per period, as [20,5].")
        self._widths(len(self.branching), auto=None, assets=1)

    @abstractmethod
    def branch(self, belief: sw.Forecast, count: int, rng: np.random.Generator) -> Children:
        """At most `count` children for the node whose one-period forecast is `belief`."""

    def build(self, forecast: sw.Forecast, rng: np.random.Generator) -> sw.Tree:
        auto = 2 * max(len(forecast.assets), forecast.sources)
        level = Children(np.ones(1), np.zeros((1, len(forecast.assets))), forecast.state[None])
        levels, sizes = [level], []
        for ahead, width in enumerate(self._widths(forecast.horizon, auto, len(forecast.assets))):
            families = self._families(forecast, ahead, level.states, width, rng)
            sizes += [len(family.probability) for family in families]
            levels.append(level := _joined(families))
        probability, returns, states = _joined(levels)
        rates = np.r_[forecast.riskless, forecast.over(len(levels) - 1).cash]
        cash = np.repeat(1 + rates, [len(level.states) for level in levels])
        liability = np.zeros(len(states))
        if isinstance(forecast.law, sw.TreeLaw):
            nodes = states[:, 0].astype(int)
            cash, liability = forecast.law.tree.cash[nodes], forecast.law.tree.liability[nodes]
        parent = np.r_[-1, np.repeat(np.arange(len(sizes)), sizes)]
        return sw.Tree(
            forecast.assets, parent, probability, 1 + returns, cash, liability, states=states
        )

    def _families(
        self,
        forecast: sw.Forecast,
        ahead: int,
        states: sw.Array,
        width: Width,
        rng: np.random.Generator,
    ) -> list[Children]:
        """The children of each node at depth `ahead`."""
        seed = rng.integers(2**63)
        if self.shared and forecast.independent and not isinstance(width, list):
            belief = forecast.given(ahead, forecast.state)
            return [self.branch(belief, width, np.random.default_rng(seed))] * len(states)
        made: dict[tuple[bytes, int], Children] = {}
        families = []
        for node, state in enumerate(states):
            count = width[node] if isinstance(width, list) else width
            key = (state.tobytes(), count)
            if not self.shared or key not in made:
                stream = np.random.default_rng(seed) if self.shared else rng
                made[key] = self.branch(forecast.given(ahead, state), count, stream)
            families.append(made[key])
        return families

    def _widths(self, depth: int, auto: int | None, assets: int) -> list[Width]:
        """The first `depth` entries, checked. Until the market is known, `auto` is its least."""
        widths = [(auto or 2) if width == "auto" else width for width in self.branching[:depth]]
        guessed = auto is None and "auto" in self.branching
        level = nodes = 1
        for above, width in enumerate(widths):
            counts = width if isinstance(width, list) else [width]
            sw.require(
                counts and min(counts) >= 1,
                f"tree.branching holds {width}. Give each node 1 or more children.",
            )
            sw.require(
                not isinstance(width, list) or len(width) == level or guessed,
                f"tree.branching lists {len(counts)} counts for the {level:,} nodes at depth "
                f"{above}. Give one count for all of them, or one for each.",
            )
            level = sum(width) if isinstance(width, list) else level * int(width)
            nodes += level
        sw.require(
            nodes <= self.max_nodes,
            f"tree.branching would give {'at least ' * guessed}{nodes:,} nodes, and tree.max_nodes "
            f"is {self.max_nodes:,}. Use fewer children or periods"
            + (", or raise tree.max_nodes." if nodes <= _MOST_SOLVABLE else ".")
            + " The tree may be shorter than the run.",
        )
        sw.require_rows(nodes, "tree nodes", "Lower tree.branching.", assets)
        return widths


def _joined(parts: list[Children]) -> Children:
    return Children(*(np.concatenate(column) for column in zip(*parts, strict=True)))


def draw(belief: sw.Forecast, shocks: sw.Array) -> tuple[sw.Array, sw.Array]:
    """The returns and next states that each row of `shocks` leads to from one node."""
    return belief.step(0, np.tile(belief.state, (len(shocks), 1)), shocks)


def warn_of_noise(belief: sw.Forecast, draws: int, name: str) -> None:
    """For a builder whose children have the mean of `draws` plain draws."""
    noise = belief.risk().diagonal().sum() / draws
    signal = ((belief.mean[0] - belief.riskless) ** 2).sum()
    sw.warn(
        f"tree={name}: the sampling noise in the mean of {draws:,} draws is larger than the "
        "forecast's excess returns, so plans trade on noise. Use tree=centred, or more draws.",
        times=int(noise > signal),
    )


def states_at(
    belief: sw.Forecast, returns: sw.Array, shocks: sw.Array, otherwise: sw.Array
) -> sw.Array:
    """States for `returns` that were computed, not drawn, and lie near those of `shocks`.

    A law that is linear in its shocks can be steered to those very returns, and then says itself
    where it arrives. Any other keeps the states of real draws, `otherwise`. States are never
    averaged: they may be labels.
    """
    if belief.independent:
        return otherwise
    size = belief.law.shocks
    probes = draw(belief, _PROBE * np.eye(size + 1, size))[0]
    response = (probes[:-1] - probes[-1]) / _PROBE
    steered = shocks + (returns - draw(belief, shocks)[0]) @ np.linalg.pinv(response, rcond=1e-9)
    reached, states = draw(belief, steered)
    return np.where(np.abs(reached - returns).max(axis=1, keepdims=True) < 1e-9, states, otherwise)
