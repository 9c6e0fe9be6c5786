"""The scenario tree that every tree model plans on."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from stagewise.model.arrays import Array, read_only
from stagewise.model.errors import require
from stagewise.model.labels import by_asset
from stagewise.model.law import Law


class Nodes:
    """What follows from a tree's branching alone."""

    parent: Array
    probability: Array

    def __len__(self) -> int:
        return len(self.parent)

    @property
    def inner(self) -> int:
        """How many nodes have children."""
        return int(self.parent[-1]) + 1

    @property
    def depth(self) -> int:
        return len(self.levels) - 1

    @cached_property
    def levels(self) -> list[slice]:
        """The nodes at each depth, from the root's to the leaves'."""
        levels = [slice(0, 1)]
        while (start := levels[-1].stop) < len(self):
            levels.append(slice(start, int(np.searchsorted(self.parent, start))))
        return levels

    @cached_property
    def level(self) -> Array:
        """Each node's depth."""
        return np.repeat(np.arange(self.depth + 1), [s.stop - s.start for s in self.levels])

    @cached_property
    def reach(self) -> Array:
        """Each node's probability as seen from the root."""
        return self.compound(self.probability)

    def compound(self, factors: Array) -> Array:
        """The product of `factors` along the way to each node; 1 at the root."""
        product = np.ones(factors.shape)
        for nodes in self.levels[1:]:
            product[nodes] = product[self.parent[nodes]] * factors[nodes]
        return product


@dataclass(frozen=True, eq=False)
class Tree(Nodes):
    """Nodes in breadth-first order: the root first, siblings together, the leaves last.

    A node's returns are gross, and are earned on the way from its parent. All leaves are equally
    deep, so the nodes where a decision is taken are the first `inner` ones.
    """

    assets: tuple[str, ...]
    parent: Array
    """`(nodes,)`, -1 at the root."""
    probability: Array
    """`(nodes,)`, given the parent."""
    returns: Array
    """`(nodes, assets)`; the root's row is not used."""
    cash: Array
    """`(nodes,)`, the gross return on cash."""
    liability: Array
    """`(nodes,)`, money due on arrival; negative if it comes in."""
    names: Array | None = None
    """`(nodes,)`, as a file has them."""
    states: Array | None = None
    """`(nodes, states)`, the forecast's state on arrival, if periods are dependent."""

    def __post_init__(self) -> None:
        returns = by_asset(self.returns, self.assets, self.assets, "A tree's returns")
        object.__setattr__(self, "returns", returns)
        nodes, parent = len(self.parent), self.parent
        require(
            self.returns.shape == (nodes, len(self.assets))
            and self.probability.shape == self.cash.shape == self.liability.shape == (nodes,),
            f"A tree of {nodes} nodes needs a probability, cash return, liability and "
            f"{len(self.assets)} returns for each node.",
        )
        require(
            nodes > 1
            and parent[0] == -1
            and np.isin(np.diff(parent), (0, 1)).all()
            and (parent[1:] >= 0).all()
            and (parent < np.arange(nodes)).all()
            and self.level[self.inner] == self.depth,
            "A tree's nodes must be in breadth-first order, with all leaves equally deep.",
        )
        gross = np.column_stack([self.returns, self.cash])[1:]
        require(
            np.isfinite(gross).all() and (gross >= 0).all() and np.isfinite(self.liability).all(),
            "A tree's returns are gross: they must be finite and not negative.",
        )
        require(
            (self.probability >= 0).all()
            and np.abs(np.bincount(parent[1:], self.probability[1:]) - 1).max() < 1e-8,
            "The probabilities of each tree node's children must sum to 1.",
        )
        for name in ("parent", "probability", "returns", "cash", "liability"):
            object.__setattr__(self, name, read_only(getattr(self, name)))

    @property
    def labels(self) -> Array:
        """`(nodes,)`, each node's name, or else its number, as text."""
        return (np.arange(len(self)) if self.names is None else self.names).astype(str)

    def below(self, node: int, depth: int) -> "Tree":
        """The subtree at `node`, cut after at most `depth` periods."""
        levels = [np.array([node])]
        for _ in range(min(depth, self.depth - self.level[node])):
            ends = np.searchsorted(self.parent, [levels[-1][0], levels[-1][-1] + 1])
            levels.append(np.arange(*ends))
        kept = np.concatenate(levels)
        return replace(
            self,
            parent=np.r_[-1, np.searchsorted(kept, self.parent[kept[1:]])],
            probability=np.r_[1.0, self.probability[kept[1:]]],
            returns=self.returns[kept],
            cash=self.cash[kept],
            liability=self.liability[kept],
            names=kept if self.names is None else self.names[kept],
            states=None if self.states is None else self.states[kept],
        )


class TreeLaw(Law):
    """A random walk down a tree; the state is the node. Past a leaf the last step repeats."""

    shocks = 1
    start = np.zeros(1)

    def __init__(self, tree: Tree) -> None:
        self.tree = tree
        self.periods = tree.depth
        # Siblings' probabilities sum to 1, so node i's children tile the interval from i to i + 1.
        self._ends = np.cumsum(tree.probability[1:])

    def _deciding(self, states: Array) -> Array:
        nodes = states[..., 0].astype(int)
        return np.where(nodes < self.tree.inner, nodes, self.tree.parent[nodes])

    def moments(self, period: int, state: Array, horizon: int) -> tuple[Array, Array]:
        tree = self.tree.below(int(self._deciding(state)), horizon)
        means, covs = [], []
        for ahead in range(1, horizon + 1):
            nodes = tree.levels[min(ahead, tree.depth)]
            means.append(tree.reach[nodes] @ tree.returns[nodes])
            spread = tree.returns[nodes] - means[-1]
            covs.append(spread.T * tree.reach[nodes] @ spread)
        return np.array(means) - 1, np.array(covs)

    def step(self, period: int, states: Array, shocks: Array) -> tuple[Array, Array]:
        nodes = self._deciding(states)
        first, end = np.searchsorted(self.tree.parent, [nodes, nodes + 1])
        child = 1 + np.searchsorted(
            self._ends, nodes + scipy.special.ndtr(shocks[:, 0]), side="right"
        )
        child = np.clip(child, first, end - 1)
        return self.tree.returns[child] - 1, child[:, None].astype(float)
