"""The parts of the inference that a comparison shows only through noise, against exact values."""

import numpy as np
import pytest
from arch.bootstrap import StationaryBootstrap, optimal_block_length
from scipy import linalg, signal, stats

from stagewise.results import inference
from stagewise.results.inference import Error
from stagewise.results.metrics import Estimate


@pytest.mark.parametrize(
    ("periods", "memory", "length"), [(60, 0, 1), (120, 0.5, 4), (26, -0.95, 6), (90, 0.2, 2)]
)
def test_a_block_error_is_that_of_all_the_resamples(periods, memory, length):
    noise = np.random.default_rng(1).normal(0, 1e-3, periods)
    series = signal.lfilter([1], [1, -memory], noise)
    series -= series.mean()
    best = optimal_block_length(series)["stationary"].item()
    assert length / 2 < max(best, 1) <= length or length == periods // 4
    # A resample is a Markov chain: on to the next period, or else to any.
    step = (1 - 1 / length) * np.roll(np.eye(periods), 1, axis=1) + 1 / length / periods
    apart = [series @ np.linalg.matrix_power(step, k) @ series / periods for k in range(periods)]
    variance = linalg.toeplitz(apart).mean()
    sampled = StationaryBootstrap(length, series, seed=7).var(np.mean, reps=4000).item()
    assert sampled == pytest.approx(variance, rel=0.07)
    looks = periods / length
    found = inference.by_blocks(series)
    assert found.size == pytest.approx(np.sqrt(variance * looks / (looks - 1)))
    assert (found.freedom, found.units) == pytest.approx((looks - 1, looks))


def test_a_history_without_variation_has_no_error():
    assert inference.by_blocks(np.zeros(30)) == Error(0.0, 29, 30)
    assert inference.clustered(np.zeros(6), np.arange(6) // 2) == Error(0.0, 2, 3, 0.0)


@pytest.mark.parametrize(("periods", "count"), [(399, 3), (400, 4), (1200, 6), (4000, 8)])
def test_stretches_are_single_observations(periods, count):
    series = np.random.default_rng(0).normal(size=periods)
    means = (series - series.mean()).reshape(count, -1).mean(axis=1)
    found = inference.by_stretches(series - series.mean())
    assert (found.size, found.freedom) == pytest.approx((stats.sem(means), count - 1))


def test_a_spreads_error_is_added_as_in_welchs_test():
    means, other = np.array([0.3, -0.1, -0.2]), np.random.default_rng(0).normal(size=40)
    welch = stats.ttest_ind(2 * means, other, equal_var=False)
    plain = Error(stats.sem(other), 39, 40)
    found = inference.with_spread(plain, np.repeat(means, 20))
    assert found.size == pytest.approx(-other.mean() / welch.statistic)
    assert (found.freedom, found.units) == pytest.approx((welch.df, 40))
    assert inference.with_spread(plain, np.zeros(60)) == plain


def test_a_gap_between_rates_is_tested_on_their_logarithms():
    ours, theirs = np.array([0.1, -0.1]), np.array([-0.4, 0.4])
    found = inference.gap(Estimate(0.5, ours, -1.0), Estimate(-0.2, theirs, -1.0), False)
    assert found.value == pytest.approx(0.7)
    assert found.influence / 0.7 == pytest.approx((ours / 1.5 - theirs / 0.8) / np.log(1.5 / 0.8))
    for one, other in [((0.5, -1.0), (0.1, None)), ((0.5, None), (0.1, -1.0)), ((0.5, -1.0),) * 2,
                       ((-1.0, -1.0), (0.1, -1.0))]:  # fmt: skip
        plain = inference.gap(
            Estimate(one[0], ours, one[1]), Estimate(other[0], theirs, other[1]), False
        )
        assert plain.influence == pytest.approx(ours - theirs)


def test_a_gap_keeps_what_both_sides_know():
    ours, theirs = np.array([0.1, -0.1]), np.array([-0.4, 0.4])
    ratio = Estimate(1.0, ours, of_spread=theirs)
    both = inference.gap(ratio, Estimate(0.25, theirs, of_spread=ours), False)
    assert both.value == 0.75 and both.of_spread == pytest.approx(theirs - ours)
    assert inference.gap(ratio, Estimate(0.25, theirs), False).of_spread is None
    assert inference.gap(ratio, Estimate(0.25), False) == Estimate(0.75)
    assert inference.gap(Estimate(0.0, ours), Estimate(0.0, ours), True).influence.tolist() == [
        0,
        0,
    ]


def test_intervals_at_their_edges():
    error, t = Error(0.1, 9, 10), stats.t.ppf(0.95, 9)
    plain = pytest.approx((2 - 0.1 * t, 2 + 0.1 * t))
    assert inference.skewed_interval(2, error, 0.9) == plain
    assert inference.log_interval(2, 2, error, 0.9) == plain
    assert inference.log_interval(1, -1, error, 0.9) == pytest.approx(
        2 * np.exp([-t / 20, t / 20]) - 1
    )
    for sign in (1, -1):
        wild, most, less = (
            inference.skewed_interval(2, Error(0.1, 9, 10, sign * skew), 0.9)
            for skew in (5, 0.8 / t, 0.79 / t)
        )
        assert wild == pytest.approx(most) and wild != pytest.approx(less)
    exact = stats.binomtest(1, 10).proportion_ci(0.9)
    assert inference.share_interval(0.1, Error(0.0, 9, 10), 0.9) == pytest.approx(tuple(exact))
    for share, count in ((0.0, 0), (1.0, 10)):
        exact = stats.binomtest(count, 10).proportion_ci(0.9)
        assert inference.share_interval(share, error, 0.9) == pytest.approx(tuple(exact))
    low, high = inference.share_interval(0.5, Error(0.5, 9, 10), 0.9)
    assert 0 < low < 0.01 and high == pytest.approx(1 - low)


def test_no_difference_has_a_p_value_of_one():
    assert inference.p_value(Estimate(1e-8), Error(1e-12, 9, 10)) == 1


def test_skewness_does_not_depend_on_the_unit():
    influence, groups = np.array([3.0, -1, -1, -1]), np.arange(4)
    small, large = (inference.clustered(influence * unit, groups).skew for unit in (1e-3, 1e3))
    assert small == pytest.approx(large) == pytest.approx(24 / 16**1.5)


def test_holm_passes_over_missing_tests():
    adjusted = inference.holm(np.array([0.04, np.nan, 0.01, 0.03, 0.9, 0.6]))
    np.testing.assert_allclose(adjusted, [0.12, np.nan, 0.05, 0.12, 1, 1])
