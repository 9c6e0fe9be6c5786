"""Standard errors that respect dependence, and the intervals and p-values made from them."""

from dataclasses import dataclass

import numpy as np
import scipy

from stagewise.model.arrays import Array
from stagewise.results.metrics import TIE, Estimate

# Below these there is no test: periods of a history, periods for a spread, simulations in a tail.
FEWEST_PERIODS, FEWEST_FOR_SPREADS, FEWEST_IN_TAIL = 20, 240, 10
# A history has 3 stretches, and one more for each so many periods, up to 8.
_STRETCH = 400
# A spread's error has so long a tail that a few stretches show about half of it.
_SPREAD_MARGIN = 2.0


@dataclass(frozen=True)
class Error:
    """A standard error, the degrees of freedom behind it, and the independent units."""

    size: float
    freedom: float
    units: float
    skew: float = 0.0
    """Of the estimate's distribution."""


def clustered(influence: Array, simulation: Array) -> Error:
    """Outcomes that share a simulation are summed before their spread is taken."""
    sums = np.bincount(simulation, influence)
    count = len(sums)
    size = np.sqrt(count / (count - 1) * (sums**2).sum())
    skew = ((sums / size) ** 3).sum() if size > 0 else 0.0
    return Error(size / len(influence), count - 1, count, skew)


def by_stretches(influence: Array) -> Error:
    """From a few long stretches of one history, each taken as one observation.

    This is for spreads. Squared returns have heavy tails and a long memory, which a bootstrap with
    an estimated block length mistakes for evidence.
    """
    count = min(3 + len(influence) // _STRETCH, 8)
    return clustered(influence, np.arange(len(influence)) * count // len(influence))


def with_spread(error: Error, of_spread: Array) -> Error:
    """A ratio's error on one history, widened by that of its spread, after Satterthwaite."""
    slow = by_stretches(of_spread)
    if not (added := (_SPREAD_MARGIN * slow.size) ** 2):
        return error
    variance = error.size**2 + added
    freedom = variance**2 / (error.size**4 / error.freedom + added**2 / slow.freedom)
    return Error(np.sqrt(variance), freedom, error.units)


def by_blocks(influence: Array) -> Error:
    """Politis and Romano's stationary bootstrap over the periods of one history."""
    from arch.bootstrap import optimal_block_length

    periods = len(influence)
    if np.ptp(influence) < 1e-14:
        return Error(0.0, periods - 1, periods)
    with np.errstate(all="ignore"):
        best = np.nan_to_num(optimal_block_length(influence).iloc[0, 0], nan=1.0)
    # A block that is too short understates the error, so it is rounded up to a power of 2.
    length = int(min(2 ** np.ceil(np.log2(max(best, 1.0))), max(periods // 4, 1)))
    # Blocks hold about periods / length independent looks, and centring takes one of them.
    looks = periods / length
    size = _bootstrap_error(influence, length)
    return Error(size * np.sqrt(looks / (looks - 1)), looks - 1, looks)


def _bootstrap_error(values: Array, length: int) -> float:
    """The standard deviation of the mean over all resamples, by Politis and Romano's Lemma 1."""
    count, lags = len(values), np.arange(len(values))
    circular = np.fft.irfft(np.abs(np.fft.rfft(values - values.mean())) ** 2, count) / count
    weights = np.where(lags, 2, 1) * (1 - lags / count) * (1 - 1 / length) ** lags
    return float(np.sqrt(max(float(weights @ circular), 0.0) / count))


def interval(value: float, error: Error | None, confidence: float) -> tuple[float, float]:
    if error is None:
        return np.nan, np.nan
    reach = scipy.special.stdtrit(error.freedom, (1 + confidence) / 2) * error.size
    return value - reach, value + reach


def skewed_interval(value: float, error: Error | None, confidence: float) -> tuple[float, float]:
    """Hall's correction for skewness, without which a tail's or a lognormal's interval is short."""
    if error is None or abs(error.skew) < 1e-6:
        return interval(value, error, confidence)
    quantiles = scipy.special.stdtrit(error.freedom, (1 + confidence) / 2) * np.array([1, -1])
    # Beyond this the cubic turns flat, and the interval would leap.
    skew = np.clip(error.skew, -0.8 / quantiles[0], 0.8 / quantiles[0])
    low, high = value - error.size * 3 / skew * (np.cbrt(1 + skew * (quantiles - skew / 6)) - 1)
    return low, high


def log_interval(
    value: float, floor: float, error: Error | None, confidence: float
) -> tuple[float, float]:
    """On the log of the distance from `floor`, which the interval then stays above."""
    if error is None or value <= floor:
        return interval(value, error, confidence)
    relative = Error(error.size / (value - floor), error.freedom, error.units)
    with np.errstate(over="ignore"):
        low, high = floor + (value - floor) * np.exp(interval(0.0, relative, confidence))
    return low, high


def share_interval(share: float, error: Error | None, confidence: float) -> tuple[float, float]:
    """Clopper and Pearson's interval on the effective sample size, after Korn and Graubard.

    It has a width even if the event was never seen.
    """
    if error is None:
        return np.nan, np.nan
    tail = (1 - confidence) / 2
    size = error.units
    if error.size > 0 and 0 < share < 1:
        small_sample = (scipy.special.ndtri(tail) / scipy.special.stdtrit(error.freedom, tail)) ** 2
        size = share * (1 - share) / error.size**2 * small_sample
    hits, misses = share * size, (1 - share) * size
    low = scipy.special.betaincinv(hits, misses + 1, tail) if hits > 0 else 0.0
    return low, scipy.special.betaincinv(hits + 1, misses, 1 - tail) if misses > 0 else 1.0


def gap(one: Estimate, other: Estimate, spread: bool) -> Estimate:
    """`one` less `other`, with the influence that makes its test keep its level.

    Spreads are tested by their squares, where a single wild outcome adds as much doubt as evidence.
    Rates with a floor are tested by their logarithms.
    """
    value = one.value - other.value
    if one.influence is None or other.influence is None:
        return Estimate(value)
    slopes = np.ones(2)
    if spread and one.value + other.value > 0:
        slopes = 2 * np.array([one.value, other.value]) / (one.value + other.value)
    elif one.floor is not None and other.floor is not None and abs(value) > TIE:
        heights = np.array([one.value - one.floor, other.value - other.floor])
        if heights.all():
            slopes = value / np.log(heights[0] / heights[1]) / heights
    influence = slopes[0] * one.influence - slopes[1] * other.influence
    if one.of_spread is None or other.of_spread is None:
        return Estimate(value, influence)
    return Estimate(value, influence, of_spread=one.of_spread - other.of_spread)


def p_value(difference: Estimate, error: Error | None) -> float:
    """Two-sided, against no difference."""
    if error is None:
        return np.nan
    if abs(difference.value) <= TIE:
        return 1.0
    if error.size == 0:  # every unit agrees; that is as likely as so many equal coin tosses
        return float(0.5 ** (error.units - 1))
    return float(2 * scipy.special.stdtr(error.freedom, -abs(difference.value) / error.size))


def holm(p_values: Array) -> Array:
    """Holm's correction: the chance of any false finding among them stays at the test's level."""
    known = np.flatnonzero(~np.isnan(p_values))
    order = known[np.argsort(p_values[known], kind="stable")]
    adjusted = np.full(len(p_values), np.nan)
    adjusted[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return adjusted.clip(max=1.0)
