"""A policy, and the weights that following it comes to."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

import stagewise as sw

_ROUNDING = 1e-6


@dataclass(frozen=True, eq=False)
class Policy:
    """`u(k) = ū(k) + Σ Θ_τ(k) (g(τ) - ḡ(τ))`, in shares of the wealth it was planned for."""

    nominal: sw.Array
    """ū, `(paths, periods, assets)`."""
    reactions: sw.Array
    """Θ, `(paths, periods, depth, assets, risky)`. Lag 0 is the period just ended."""
    mean: sw.Array
    """`(periods, risky)`, the net returns that were expected."""

    def trades(self, rows: sw.Array, k: int, returns: sw.Array) -> sw.Array:
        """At time `k`, on the paths `rows`, after `returns` `(paths, k, risky)`."""
        surprises = (returns - self.mean[:k])[:, ::-1][:, : self.reactions.shape[2]]
        reaction = np.einsum("plij,plj->pi", self.reactions[rows, k, :k], surprises)
        return np.asarray(self.nominal[rows, k] + reaction)


@dataclass(frozen=True, eq=False)
class _Adopted:
    policy: Policy
    period: int
    assets: tuple[str, ...]
    wealth: sw.Array


class Follower:
    """Remembers each path's policy, and trades by it until it runs out."""

    def __init__(self) -> None:
        self._by_path: dict[int, tuple[_Adopted, int]] = {}

    def adopt(self, now: sw.Situation, policy: Policy) -> None:
        adopted = _Adopted(policy, now.period, now.assets, now.wealth)
        self._by_path |= {path: (adopted, row) for row, path in enumerate(now.paths.tolist())}

    def weights(self, now: sw.Situation) -> sw.Weights | None:
        """None if it is time to plan."""
        members: dict[_Adopted, list[tuple[int, int]]] = defaultdict(list)
        for place, path in enumerate(now.paths.tolist()):
            adopted, row = self._by_path.get(path, (None, 0))
            if adopted is None or not 0 < now.period - adopted.period < len(adopted.policy.mean):
                return None
            if adopted.assets != now.assets or now.halted:
                sw.warn("The assets that can be traded changed, so the policy was solved again.")
                return None
            members[adopted].append((place, row))
        wanted = now.weights * now.wealth[:, None]
        for adopted, pairs in members.items():
            (places, rows), k = np.transpose(pairs), now.period - adopted.period
            keep = (1 - now.cost.holding) ** now.lengths[adopted.period : now.period, None]
            returns = (1 + now.latest(now.history, k)[places]) * keep - 1
            if now.benchmark is not None and adopted.policy.mean.shape[1] > len(now.assets):
                returns = np.dstack([returns, now.latest(now.benchmark.history, k)[places]])
            wanted[places] += adopted.wealth[rows, None] * adopted.policy.trades(rows, k, returns)
        return _possible(now, wanted / (now.wealth - now.due)[:, None])


def _possible(now: sw.Situation, wanted: sw.Array) -> sw.Weights:
    """Without a kind of debt that the run rules out. The core sees to the size of the others."""
    if now.constraints.shorts:
        return wanted
    weights, short = np.maximum(wanted, 0.0), wanted.min(axis=1) < -_ROUNDING
    if now.constraints.borrows:
        sw.warn(
            "The followed policy would have sold short, and such holdings were set to zero. "
            "constraints.min_weight below 0 allows them.",
            int(short.sum()),
        )
        return np.asarray(weights)
    total = weights.sum(axis=1)
    sw.warn(
        "The followed policy would have sold short or borrowed. Such holdings were set to zero, "
        "and the rest scaled down to the wealth at hand. constraints.min_weight and min_cash "
        "below 0 allow them.",
        int((short | (total > 1 + _ROUNDING)).sum()),
    )
    return np.asarray(weights / np.maximum(total, 1.0)[:, None])
