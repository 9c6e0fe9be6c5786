"""Which of many candidates cannot be told from the best."""

from collections.abc import Sequence

import numpy as np
import scipy

from stagewise.model.arrays import Array
from stagewise.results import inference
from stagewise.results.measured import Measured, coarsest
from stagewise.results.metrics import HEADLINES, TIE

# Independent units below which a bootstrap is not trusted, and above which they are merged.
_FEWEST, _MOST = 30, 2000
_DRAWS = 2000
# The test by range holds every pair's difference in every draw.
_MOST_BY_RANGE = 150


def corrected(ranked: Sequence[Measured], confidence: float) -> Array:
    """For each candidate after the first, the p-value that it is as good as the best.

    It is that of Hansen, Lunde and Nason's model confidence set, but never below that of the
    paired test against the leader, which knows more about a metric's tails. On few units, it is
    that test's with Bonferroni's correction over all pairs. NaN where there is no test.
    """
    pairs = [ranked[0].less(other) for other in ranked[1:]]
    paired = np.array([inference.p_value(gap, error) for gap, error in pairs])
    errors = [error for _, error in pairs if error is not None]
    tested, count = np.flatnonzero(~np.isnan(paired)), len(ranked) * (len(ranked) - 1) // 2
    noisy = [error for error in errors if error.size > 0]
    units = int(np.median([error.units for error in noisy])) if noisy else 0
    if len(tested) < 2 or units < _FEWEST:
        return np.asarray(np.minimum(paired * count, 1.0))
    # The bootstrap takes its variances for known. Student's allowance for them is put back.
    tail, freedom = (1 - confidence) / (2 * count), np.median([error.freedom for error in noisy])
    shrink = scipy.special.ndtri(tail) / scipy.special.stdtrit(freedom, tail)
    losses = _losses([ranked[0], *(ranked[i + 1] for i in tested.tolist())], units, shrink)
    paired[tested] = np.maximum(paired[tested], _confidence_set(losses)[1:])
    return paired


def _losses(candidates: Sequence[Measured], units: int, shrink: float) -> Array:
    """`(units, candidates)`: independent rows, whose means are the figures times `shrink`."""
    groups = coarsest(*candidates)
    scaled = [candidate.on_test_scale() for candidate in candidates]
    length = len(scaled[0][1])
    groups = np.arange(length) if len(groups) == 1 else groups
    units = min(units, _MOST, groups.max() + 1)
    groups = groups.astype(np.int64) * units // (groups.max() + 1)
    sums = np.column_stack([np.bincount(groups, influence) for _, influence in scaled])
    # Twins would be told apart by a solver's rounding, so each gets noise of that size.
    noise = sums * units / length + np.random.default_rng(0).normal(0, TIE * units**0.5, sums.shape)
    figures = shrink * np.array([value for value, _ in scaled]) + noise - noise.mean(axis=0)
    return np.asarray(-figures if HEADLINES[candidates[0].metric].higher_is_better else figures)


def _confidence_set(losses: Array) -> Array:
    from arch.bootstrap import MCS

    method = "R" if losses.shape[1] <= _MOST_BY_RANGE else "max"
    found = MCS(losses, 0.05, _DRAWS, 1, method, "circular", seed=0)
    found.compute()
    # No draw in so many is not a chance of 0.
    return np.asarray(
        (found.pvalues.sort_index().iloc[:, 0].to_numpy() * _DRAWS + 1) / (_DRAWS + 1)
    )
