"""Exact moments for independent periods (Lemma 5.1), arranged by the surprise that causes them.

The surprise of period `t` leaves the portfolio with a loading `L` on it, at first `diag x̄⁺(t)`.
Each reaction adds its Θ to `L`, and each later period multiplies `L` by the mean gains. Surprises
are uncorrelated, so the risk is a sum of terms `tr(L'W L Σ(t))`, each with a weight `W` that no
decision changes.
"""

from dataclasses import dataclass
from functools import cached_property

import lazy_loader
import numpy as np

import stagewise as sw
from stagewise_plugins.strategies.affine.moments import (
    Dynamics,
    Moments,
    Trajectory,
    Variances,
    funding,
)
from stagewise_plugins.strategies.affine.policy import Policy
from stagewise_plugins.strategies.classic.limits import as_variable

cp = lazy_loader.load("cvxpy")

Expression = sw.Expression
MOST_ELIMINATED, MOST_PRICED = 2_000_000, 25_000


@dataclass(frozen=True, eq=False)
class Exact(Moments):
    def check_size(self, priced: bool) -> None:
        if priced:
            remedy = " The lower cost_bound allows far more."
            self._refuse_over(self.reaction_count, MOST_PRICED, "reaction coefficients", remedy)
        size = max(self.reaction_count, self.periods * self.risky**2)
        self._refuse_over(size, MOST_ELIMINATED, "coefficients")

    def expectations(self, reacting: bool, priced: bool) -> Dynamics:
        return [_expected, self.gains]  # a reaction moves no mean

    def dynamics(self, priced: bool) -> Dynamics:
        if not priced:
            return [_eliminated, self.gains, list(self._feedback[0] * self._covs)]
        roots = list(np.pad(self._roots, ((0, 0), (0, 1), (0, 0))))
        passing, lasting = (list(sw.symmetric_root(weights)) for weights in self._weights)
        return [_priced, self.gains, roots, passing if self.depth > 1 else [], lasting, self.depth]

    def reactions(self, values: dict[str, sw.Array], priced: bool) -> sw.Array:
        held = values["held"][:, :, :-1]
        theta = np.zeros((len(held), self.periods, self.depth, self.assets, self.risky))
        for t in range(self.periods - 1):
            whitener = np.linalg.pinv(self._roots[t], 1e-7, hermitian=True) if priced else None
            for lag, k in enumerate(_reacting(t, self.depth, self.periods)):
                if whitener is None:
                    theta[:, k, lag] = self._feedback[1][t][lag][:, :-1] * held[:, t, None]
                else:
                    theta[:, k, lag] = values[f"swing {k} {lag}"] @ whitener
        # A return that is certain has no surprise to react to.
        return np.asarray(theta * self.forecast.cov.any(axis=(0, 1)))

    def variances(self, policy: Policy, deposits: sw.Array) -> Variances:
        """The recursions (5.1) to (5.4)."""
        variance, trade_variance = np.zeros(self.periods), np.zeros((self.periods, self.assets))
        held, cov = np.zeros(self.risky + 1), np.zeros(self._covs.shape[1:])
        held_variance = np.zeros(self.gains.shape)
        loadings: list[sw.Array] = []
        for k, (gain, sigma) in enumerate(zip(self.gains, self._covs, strict=True)):
            held = held + deposits[k]
            for lag, before in enumerate(loadings):
                theta, past = policy.reactions[0, k, lag], self.forecast.cov[k - 1 - lag]
                loadings[lag] = after = before + self.funding @ theta
                cov = cov + after @ past @ after.T - before @ past @ before.T
                trade_variance[k] += ((theta @ past) * theta).sum(axis=1)
            held_variance[k] = cov.diagonal()
            cov = np.outer(held, held) * sigma + cov * (sigma + np.outer(gain, gain))
            loadings = [np.diag(held)[:, :-1], *(gain[:, None] * old for old in loadings)]
            held, loadings, variance[k] = gain * held, loadings[: self.depth], cov.sum()
        return Variances(variance.clip(0), trade_variance.clip(0), held_variance.clip(0))

    @cached_property
    def _covs(self) -> sw.Array:
        covs = np.zeros((self.periods, self.risky + 1, self.risky + 1))
        covs[:, :-1, :-1] = self.forecast.cov
        return covs

    @cached_property
    def _roots(self) -> sw.Array:
        return sw.symmetric_root(self.forecast.cov)

    @cached_property
    def _weights(self) -> tuple[sw.Array, sw.Array]:
        """`W` for a loading held after period `t`: until the next reaction, and for good."""
        passing = self.risk_weights[:, None, None] * np.ones(self._covs.shape)
        lasting = passing.copy()
        for t in reversed(range(self.periods - 1)):
            passing[t] += self._covs[t + 1] * lasting[t + 1]
            lasting[t] = passing[t] + self._grown(lasting[t + 1], t + 1)
        return passing, lasting

    def _grown(self, weight: sw.Array, period: int) -> sw.Array:
        return np.asarray(self.gains[period, :, None] * weight * self.gains[period])

    @cached_property
    def _feedback(self) -> tuple[sw.Array, list[list[sw.Array]]]:
        """The best reactions when they are free, by a Riccati recursion for each surprise.

        Returns `V` and `K` such that the surprise of period `t` adds `x̄⁺'(V[t] ∘ Σ(t))x̄⁺` to the
        risk, and is answered by `Θ = K[t][lag] diag x̄⁺`.
        """
        passing, lasting = self._weights
        values, same = lasting.copy(), np.eye(self.risky + 1)
        feedback: list[list[sw.Array]] = [[] for _ in range(self.periods)]
        for t in range(self.periods):
            rules: list[sw.Array] = []
            for k in reversed(_reacting(t, self.depth, self.periods)):
                weight = passing[k - 1] + self._grown(values[t], k) if rules else lasting[k - 1]
                rules.insert(0, _best_reaction(weight, self.funding))
                step = same + self.funding @ rules[0]
                values[t] = step.T @ weight @ step
            loading = same
            for k, rule in enumerate(rules, t + 1):
                feedback[t].append(rule @ loading)
                loading = self.gains[k, :, None] * (loading + self.funding @ feedback[t][-1])
        return (values + values.transpose(0, 2, 1)) / 2, feedback


def _reacting(t: int, depth: int, periods: int) -> range:
    """The times whose trades react to the surprise of period `t`."""
    return range(t + 1, min(t + depth + 1, periods))


def _best_reaction(weight: sw.Array, funding: sw.Array) -> sw.Array:
    """The `K` for which the trade `K l` brings any loading `l` to its least `l' weight l`."""
    curvature, axes = np.linalg.eigh(funding.T @ weight @ funding)
    # Along an axis that is flat up to rounding, trading changes nothing, and none is done.
    curved = curvature > 1e-14 * len(weight) * np.abs(weight).max()
    axes = axes[:, curved]
    return np.asarray(-(axes / curvature[curved]) @ (axes.T @ (funding.T @ weight)))


def _expected(book: sw.Book, deposits: Expression, gains: Expression) -> Trajectory:
    """(5.1)"""
    held = cp.Variable(deposits.shape)
    grown = cp.multiply(gains, held)
    book.require(held[0] == deposits[0])
    if deposits.shape[0] > 1:
        book.require(held[1:] == grown[:-1] + deposits[1:])
    return Trajectory(held, grown)


def _eliminated(
    book: sw.Book, deposits: Expression, gains: Expression, risks: list[Expression]
) -> Trajectory:
    held, grown, *_ = _expected(book, deposits, gains)
    total = sum(book.variance(held[t], risk) for t, risk in enumerate(risks))
    return Trajectory(held, grown, total)


def _priced(
    book: sw.Book,
    deposits: Expression,
    gains: Expression,
    roots: list[Expression],
    passing: list[Expression],
    lasting: list[Expression],
    depth: int,
) -> Trajectory:
    """Loadings and reactions are times `Σ^½`, which makes their columns uncorrelated."""
    held, grown, *_ = _expected(book, deposits, gains)
    (periods, accounts), assets = deposits.shape, len(book.assets)
    swings: list[list[Expression]] = [[] for _ in range(periods)]
    last = as_variable(book, cp.multiply(held[-1][:, None], roots[-1]))
    risk = cp.sum_squares(lasting[-1] @ last)
    for t in range(periods - 1):
        loading, times = cp.multiply(held[t][:, None], roots[t]), _reacting(t, depth, periods)
        for lag, k in enumerate(times):
            swing = cp.Variable((assets, accounts - 1))
            swings[k].append(swing)
            book.report(**{f"swing {k} {lag}": swing})
            loading = as_variable(book, loading + funding(assets, accounts) @ swing)
            risk += cp.sum_squares((lasting if k == times[-1] else passing)[k - 1] @ loading)
            loading = cp.multiply(gains[k][:, None], loading)
    return Trajectory(held, grown, risk, swings)
