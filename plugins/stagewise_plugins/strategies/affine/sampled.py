"""Sampled moments (§4.3), for returns that depend on the past.

Along any path the portfolio is linear in `z`, which holds the deposits and then the reactions. So
its mean is `A z` and its risk is `z'Q z`, and draws of the market estimate `A` and `Q`. Reactions
are written on the past surprises made uncorrelated, which turns Θ(k)Υ(k) into a block of `z`.
"""

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import chain

import lazy_loader
import numpy as np
import scipy

import stagewise as sw
from stagewise_plugins.strategies.affine.moments import Dynamics, Moments, Trajectory, Variances
from stagewise_plugins.strategies.affine.policy import Policy

cp = lazy_loader.load("cvxpy")

Expression = sw.Expression
MOST_ELIMINATED, MOST_PRICED = 4000, 2000
CHECK_DRAWS = 20_000
_LEAST_PER_UNKNOWN, _USUAL_PER_UNKNOWN, _USUAL_DRAWS = 5, 10, 2000
# Noise in `A` looks like predictability, worth a squared Sharpe ratio of reactions over draws.
# `A` is cheap beside `Q`, so it gets more draws.
_MEAN_DRAWS_PER_REACTION = 100
_CHUNK = 2000


@dataclass(frozen=True, eq=False)
class Sampled(Moments):
    rng: np.random.Generator
    samples: int | None

    @property
    def unknowns(self) -> int:
        return self.periods * self.assets + self.reaction_count

    @property
    def draws(self) -> int:
        return self.samples or max(_USUAL_DRAWS, _USUAL_PER_UNKNOWN * self.unknowns)

    def check_size(self, priced: bool) -> None:
        remedy = " moments=independent allows far more, but ignores the dependence over time."
        limit = MOST_PRICED if priced else MOST_ELIMINATED
        self._refuse_over(self.unknowns, limit, "unknowns to fit to samples", remedy)
        needed = _LEAST_PER_UNKNOWN * self.unknowns
        sw.require(
            self.draws >= needed,
            f"samples is {self.draws:,}, too few for {self.unknowns:,} unknowns: the policy would "
            f"fit their noise. Give at least {needed:,}, or lower depth or horizon.",
        )

    def expectations(self, reacting: bool, priced: bool) -> Dynamics:
        if not reacting:
            return [_trajectory, self._estimates[0][:, : self.gains.size], None, None]
        form, mean, _, widths = self.dynamics(priced)
        return [form, mean, None, widths]

    def dynamics(self, priced: bool) -> Dynamics:
        if priced:
            widths = tuple(whitener.shape[1] for whitener in self._whiteners)
            return [_trajectory, *self._estimates, widths]
        return [_trajectory, *self._reduced[:2], None]

    def reactions(self, values: dict[str, sw.Array], priced: bool) -> sw.Array:
        swings = values["z"][:, self.gains.size :] if priced else values["z"] @ self._reduced[2].T
        theta = np.zeros((len(swings), self.periods, self.depth, self.assets, self.risky))
        for k, (whitener, place) in enumerate(zip(self._whiteners, self._places, strict=True)):
            lags = min(k, self.depth)
            whitened = swings[:, place].reshape(len(swings), self.assets, whitener.shape[1])
            block = (whitened @ whitener.T).reshape(len(swings), self.assets, lags, self.risky)
            theta[:, k, :lags] = block.swapaxes(1, 2)
        return theta

    def variances(self, policy: Policy, deposits: sw.Array) -> Variances:
        """Wealth is measured on fresh draws, since the fitted ones flatter the policy."""
        gains = np.hstack(list(self._chunks(CHECK_DRAWS, stream=2)))
        held, held_variance = np.zeros(gains.shape[1:]), np.zeros(self.gains.shape)
        variance, trade_variance = np.zeros(self.periods), np.zeros((self.periods, self.assets))
        for k, cov in enumerate(self._surprise_covs):
            theta = policy.reactions[0, k, :k].swapaxes(0, 1).reshape(self.assets, -1)
            reaction = self._surprises(gains, k) @ (self.funding @ theta).T
            held = held + deposits[k] + reaction
            held_variance[k], held = held.var(axis=0, ddof=1), gains[k] * held
            variance[k] = held.sum(axis=1).var(ddof=1)
            trade_variance[k] = ((theta @ cov) * theta).sum(axis=1)
        return Variances(variance, trade_variance.clip(0), held_variance, held.sum(axis=1).mean())

    def _chunks(self, count: int, stream: int) -> Iterator[sw.Array]:
        """Gross returns `(periods, draws, accounts)`; the same each time for one `stream`."""
        rng = np.random.default_rng([int(copy.deepcopy(self.rng).integers(2**63)), stream])
        pieces = -(-count // _CHUNK)
        for piece in range(pieces):
            yield self._draw(rng, (count + piece) // pieces)

    def _draw(self, rng: np.random.Generator, count: int) -> sw.Array:
        gains = np.tile(self.gains[:, None], (1, count, 1))
        gains[:, :, :-1] = 1 + self.forecast.balanced_sample(rng, count).swapaxes(0, 1)
        return gains

    @cached_property
    def _fitted(self) -> list[sw.Array]:
        return list(self._chunks(self.draws, stream=0))

    def _surprises(self, gains: sw.Array, k: int) -> sw.Array:
        """`(draws, lags · risky)`, what the trade at time `k` reacts to, latest first."""
        past = [(gains[t] - self.gains[t])[:, :-1] for t in range(k)[::-1][: self.depth]]
        return np.hstack([gains[0, :, :0], *past])

    @cached_property
    def _surprise_covs(self) -> list[sw.Array]:
        """D(k)"""
        gains = np.hstack(self._fitted)
        surprises = (self._surprises(gains, k) for k in range(self.periods))
        return [seen.T @ seen / self.draws for seen in surprises]

    @cached_property
    def _whiteners(self) -> list[sw.Array]:
        """By period, the matrix that makes the surprises uncorrelated and of unit variance."""
        whiteners = []
        for cov in self._surprise_covs:
            values, axes = np.linalg.eigh(cov)
            random = values > max(1e-12 * values.max(initial=0.0), 1e-24)
            whiteners.append(axes[:, random] / np.sqrt(values[random]))
        return whiteners

    @cached_property
    def _places(self) -> list[slice]:
        """Where each period's reactions lie among all the reactions."""
        ends = np.cumsum([0, *(self.assets * whitener.shape[1] for whitener in self._whiteners)])
        return [slice(ends[k], ends[k + 1]) for k in range(self.periods)]

    def _signals(self, gains: sw.Array) -> list[sw.Array]:
        return [self._surprises(gains, k) @ whitener for k, whitener in enumerate(self._whiteners)]

    def _mean(self, gains: sw.Array) -> sw.Array:
        """`A`, `(periods · accounts, z)`, summed over these draws."""
        periods, _, accounts = gains.shape
        on_deposits = np.zeros((periods, accounts, periods, accounts))
        on_reactions = np.zeros((periods, accounts, self._places[-1].stop))
        for k, signal in enumerate(self._signals(gains)):
            growth = np.ones(gains.shape[1:])
            for end in range(k, periods):
                growth *= gains[end]
                on_deposits[end, :, k] = np.diag(np.ones(len(growth)) @ growth)
                timing = self.funding[:, :, None] * (growth.T @ signal)[:, None]
                on_reactions[end, :, self._places[k]] = timing.reshape(accounts, -1)
        rows = periods * accounts
        return np.hstack([on_deposits.reshape(rows, rows), on_reactions.reshape(rows, -1)])

    def _exposures(self, gains: sw.Array, end: int) -> sw.Array:
        """`(draws, z)`, what each entry of `z` adds to wealth at the end of period `end`."""
        (_, count, accounts), signals = gains.shape, self._signals(gains)
        exposures = np.zeros((count, self.gains.size + self._places[-1].stop))
        growth = np.ones((count, accounts))
        for k in reversed(range(end + 1)):
            growth *= gains[k]
            exposures[:, k * accounts : (k + 1) * accounts] = growth
            timing = np.einsum("si,sj->sij", growth @ self.funding, signals[k])
            exposures[:, self.gains.size :][:, self._places[k]] = timing.reshape(count, -1)
        return exposures

    @cached_property
    def _estimates(self) -> tuple[sw.Array, sw.Array]:
        """`A` and `Q` of (4.6)."""
        extra = max(_MEAN_DRAWS_PER_REACTION * self.reaction_count - self.draws, 0)
        extra -= extra % _CHUNK
        chunks = chain(self._fitted, self._chunks(extra, stream=1))
        mean = reduce(np.add, map(self._mean, chunks)) / (self.draws + extra)
        wealth = mean.reshape(self.periods, self.risky + 1, -1).sum(axis=1)
        risk = np.zeros((mean.shape[1],) * 2)
        for end in np.flatnonzero(self.risk_weights).tolist():
            for gains in self._fitted:
                deviations = self._exposures(gains, end)
                deviations -= wealth[end]
                risk += self.risk_weights[end] / self.draws * (deviations.T @ deviations)
        return mean, risk

    @cached_property
    def _reduced(self) -> tuple[sw.Array, sw.Array, sw.Array]:
        """`A` and `Q` over a shorter `z`, and the matrix that gives the reactions from it.

        Free reactions are the best hedge of the deposits, plus the least risky way to move each
        mean. So they need no more unknowns than there are means.
        """
        (mean, risk), d = self._estimates, self.gains.size
        if len(risk) == d:
            return mean, risk, np.zeros((0, d))
        # The ridge picks the smallest among reactions that are equally good.
        ridge = 1e-11 * (risk[d:, d:].diagonal().max() or 1.0) * np.eye(len(risk) - d)
        root = scipy.linalg.cholesky(risk[d:, d:] + ridge, lower=True)
        hedges = scipy.linalg.solve_triangular(root, risk[d:, :d], lower=True)
        moves = np.linalg.qr(
            scipy.linalg.solve_triangular(root, mean[self.risky + 1 :, d:].T, lower=True)
        )[0]
        lift = scipy.linalg.solve_triangular(
            root, np.hstack([-hedges, moves]), lower=True, trans="T"
        )
        reduced_mean, reduced_risk = mean[:, d:] @ lift, np.eye(lift.shape[1])
        reduced_mean[:, :d] += mean[:, :d]
        reduced_risk[:d, :d] = risk[:d, :d] - hedges.T @ hedges
        return reduced_mean, reduced_risk, lift


def _trajectory(
    book: sw.Book,
    deposits: Expression,
    mean: Expression,
    risk: Expression | None,
    widths: tuple[int, ...] | None,
) -> Trajectory:
    """(3.7) and (3.8). `widths` counts each period's signals, if reactions are priced."""
    z, grown = cp.Variable(mean.shape[1]), cp.Variable(deposits.shape)
    fixed = cp.reshape(z[: deposits.size], deposits.shape, order="C")
    book.require(fixed == deposits, cp.vec(grown, order="C") == mean @ z)
    book.report(z=z)
    held = cp.vstack([fixed[:1], grown[:-1] + fixed[1:]])
    swings: list[list[Expression]] = []
    assets, start = len(book.assets), deposits.size
    for width in widths or ():
        stop = start + assets * width
        swings.append([cp.reshape(z[start:stop], (assets, width), order="C")] if width else [])
        start = stop
    return Trajectory(held, grown, 0.0 if risk is None else book.variance(z, risk), swings or None)
