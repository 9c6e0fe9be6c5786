"""What trying many candidates on one history does to the best of them."""

from itertools import combinations

import numpy as np
import scipy

from stagewise.model.arrays import Array
from stagewise.results.inference import FEWEST_PERIODS
from stagewise.results.metrics import TIE

_BLOCKS = 16


def deflated_sharpe(excess: Array, leader: int) -> float | None:
    """Bailey and López de Prado's: the confidence that the leader's Sharpe ratio is above the
    greatest that luck would give so many worthless tries.

    `excess` is over cash, `(candidates, repeats, periods)`, and NaN where nothing was invested.
    """
    tries, periods = len(excess), int(np.isfinite(excess[leader]).sum(axis=1).min())
    values = np.ma.masked_invalid(excess)
    std = np.ma.masked_less(values.std(axis=2, ddof=1), TIE / 100)
    ratios = (values.mean(axis=2) / std).mean(axis=1)
    if periods < FEWEST_PERIODS or ratios[leader] is np.ma.masked:
        return None
    luck = 0.0
    if ratios.count() > 1:
        ends = scipy.special.ndtri(1 - 1 / np.array([tries, tries * np.e]))
        luck = ratios.std(ddof=1) * (ends @ [1 - np.euler_gamma, np.euler_gamma])
    own = values[leader] - values[leader].mean(axis=1, keepdims=True)
    skew, kurtosis = (((own / own.std(axis=1, keepdims=True)) ** k).mean() for k in (3, 4))
    ratio = ratios[leader]
    variance = (1 - skew * ratio + (kurtosis - 1) / 4 * ratio**2) / (periods - 1)
    return float(scipy.special.ndtr((ratio - luck) / np.sqrt(variance)))


def overfit_prob(gains: Array, by_sharpe: bool) -> float | None:
    """Bailey, Borwein, López de Prado and Zhu's: over all ways to halve the history's blocks, how
    often the best candidate of one half is in the worse half of the field in the other.

    `gains` is `(candidates, repeats, periods)`. They are ranked by their mean, or Sharpe ratio.
    """
    count, _, periods = gains.shape
    if count < 2 or periods < FEWEST_PERIODS:
        return None
    blocks = min(_BLOCKS, periods // 4 * 2)
    starts = np.arange(blocks) * periods // blocks
    halves = np.zeros((int(scipy.special.comb(blocks, blocks // 2)), blocks))
    np.put_along_axis(halves, np.array(list(combinations(range(blocks), blocks // 2))), 1, axis=1)

    def score(one: Array) -> Array:
        known = np.nan_to_num(one)
        sizes, sums, squares = (
            np.add.reduceat(x, starts, axis=1) @ halves.T
            for x in (np.isfinite(one) * 1.0, known, known**2)
        )
        mean, square = sums / sizes.clip(1), squares / sizes.clip(1)
        std = np.sqrt((square - mean**2).clip(0))
        ratio = np.divide(mean, std, np.zeros(mean.shape), where=std > TIE / 100)
        return np.asarray((ratio if by_sharpe else mean).mean(axis=0))

    inside = np.array([score(one) for one in gains])
    # In this order of halves, each one's complement is as far from the other end.
    outside = inside[:, ::-1]
    lead = outside[inside.argmax(axis=0), np.arange(len(halves))] - outside
    balance = (np.sign(lead) * (np.abs(lead) > TIE / 1000)).sum(axis=0)
    return float(np.mean((balance < 0) + (balance == 0) / 2))
