import numpy as np
import pytest
from scipy.stats import norm

import stagewise as sw
from stagewise import testing
from support import COVARIANCE, TABLE_1

BUILDERS = ["sample", "cluster", "moment_match"]
INTERCEPT = np.array([0.01, 0.02, 0.1])
SLOPES = np.array([[0.2, 0.0, 0.05], [0.1, -0.1, 0.0], [0.0, 0.3, 0.7]])
NOISE = np.array([[0.01, 0.002, -0.005], [0.002, 0.004, 0.0], [-0.005, 0.0, 0.02]])


def forecast_of(law, horizon=3, **keys):
    count = law.moments(0, law.start, 1)[0].shape[1]
    return sw.Forecast(sw.asset_names(None, count), law, horizon, state=law.start, **keys)


def normal(horizon=3, **keys):
    return forecast_of(sw.Gaussian(TABLE_1, COVARIANCE), horizon, **keys)


def dependent():
    model = {"intercept": INTERCEPT, "coefficients": SLOPES, "covariance": NOISE}
    market = sw.plugin("market", "var", **model, states=["s"], initial=[0.1, -0.1, 1.0])
    return forecast_of(market.open().law)


def build(name, forecast, seed=0, **fields):
    return sw.plugin("tree", name, **fields).build(forecast, np.random.default_rng(seed))


def moments_below(tree, node):
    children = tree.parent == node
    chance, returns = tree.probability[children], tree.returns[children] - 1
    return chance @ returns, np.atleast_2d(np.cov(returns.T, aweights=chance, ddof=0))


@pytest.mark.parametrize("name", BUILDERS)
def test_shape_cash_and_shrinking_horizon(name):
    tree = build(name, normal(riskless=0.02), branching=[5, 4, 6, 7])
    assert np.bincount(tree.level).tolist() == [1, 5, 20, 120]
    assert (tree.cash == 1.02).all() and tree.states.shape == (146, 0)
    assert len(build(name, normal(1), branching=[5, 4, 6])) == 6


@pytest.mark.parametrize("name", BUILDERS)
def test_uneven_trees(name):
    tree = build(name, dependent(), branching=[3, [3, 5, 4]])
    assert np.bincount(tree.parent[1:]).tolist() == [3, 3, 5, 4]


@pytest.mark.parametrize("name", BUILDERS)
@pytest.mark.parametrize("shared", [True, False])
def test_the_stream_alone_decides(name, shared):
    first, again, other = (
        build(name, dependent(), seed, branching=[4, 4], shared=shared) for seed in (1, 1, 2)
    )
    assert np.array_equal(first.returns, again.returns)
    assert np.array_equal(first.states, again.states)
    assert not np.array_equal(first.returns, other.returns)


@pytest.mark.parametrize("name", BUILDERS)
def test_outcomes_are_shared_or_fresh(name):
    for shared in (True, False):
        leaves = build(name, normal(), branching=[4, 5], shared=shared).returns[5:].reshape(4, 5, 3)
        assert (leaves == leaves[0]).all() == shared


@pytest.mark.parametrize("name", BUILDERS)
@pytest.mark.parametrize("market", ["normal", "factor", "var"])
def test_defaults_work_on_any_market(name, market):
    assert build(name, forecast_of(sw.plugin("market", market).open().law)).depth == 2


@pytest.mark.parametrize("name", BUILDERS)
def test_a_certain_return(name):
    tree = build(name, forecast_of(sw.Gaussian([0.03], [[0.0]])), branching=[2, 2])
    assert tree.returns[1:] == pytest.approx(1.03)


@pytest.mark.parametrize("name", BUILDERS)
@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"branching": [1000, 1000, 1000]}, "1,001,001,001 nodes.*max_nodes"),
        ({"branching": [3, [1, 2, 3]], "max_nodes": 9}, "give 10 nodes"),
        ({"branching": []}, "empty"),
        ({"branching": [3, 0]}, "1 or more"),
        ({"branching": [3, [2, 2]]}, "2 counts for the 3 nodes"),
    ],
)
def test_bad_branching_is_refused_at_once(name, fields, message):
    with pytest.raises(sw.InputError, match=message):
        sw.plugin("tree", name, **fields)


def test_auto_is_counted_once_the_market_is_known():
    assert len(build("sample", normal(), branching=["auto", "auto"], max_nodes=43)) == 43
    with pytest.raises(sw.InputError, match="give 43 nodes"):
        build("sample", normal(), branching=["auto", "auto"], max_nodes=42)


def test_sample_draws_from_each_period():
    tree = build("sample", normal(), branching=[1, 1, 40_000])
    mean, cov = moments_below(tree, 2)
    assert mean == pytest.approx(TABLE_1[2], abs=0.004)
    assert cov == pytest.approx(COVARIANCE, abs=0.001)


def test_shared_shocks_are_added_to_each_nodes_own_mean():
    tree = build("sample", dependent(), branching=[3, 4])
    noise = tree.states[4:] - INTERCEPT - tree.states[tree.parent[4:]] @ SLOPES.T
    assert noise[4:8] == pytest.approx(noise[:4])


@pytest.mark.parametrize(("sobol", "error"), [(True, 0.003), (False, 0.05)])
def test_cluster_finds_the_best_two_points_of_a_normal(sobol, error):
    forecast = forecast_of(sw.Gaussian([0.05], [[0.01]]))
    tree = build("cluster", forecast, branching=[2], draws=8192, sobol=sobol)
    scores = (np.sort(tree.returns[1:, 0]) - 1.05) / 0.1
    assert scores == pytest.approx([-2 * norm.pdf(0), 2 * norm.pdf(0)], abs=error)
    assert tree.probability[1:] == pytest.approx(0.5, abs=error)


def test_cluster_conditions_on_states_that_go_with_its_centres():
    tree = build("cluster", dependent(), branching=[4, 3])
    assert tree.states[1:, :2] == pytest.approx(tree.returns[1:] - 1)
    for node in range(tree.inner):
        children = tree.parent == node
        mean = tree.probability[children] @ tree.states[children]
        assert mean == pytest.approx(INTERCEPT + SLOPES @ tree.states[node], abs=5e-4)


def test_cluster_says_when_it_loses_most_of_the_risk():
    forecast = forecast_of(sw.Gaussian(np.zeros(10), 0.01 * np.eye(10)))
    with pytest.warns(sw.StagewiseWarning, match="understates risk"):
        build("cluster", forecast, branching=[3])
    with pytest.raises(sw.InputError, match="too few for 9 groups"):
        build("cluster", forecast, branching=[9], draws=8)


def walk():
    """Nodes 1 and 3 are alike; their mean label, 2, is nothing like them."""
    returns = np.array([1, 1.30, 0.5, 1.31, 1.1, 0.7, 1.1])[:, None]
    chance = np.array([1, 0.25, 0.5, 0.25, 1, 1, 1])
    parent, cash = np.array([-1, 0, 0, 0, 1, 2, 3]), 1 + np.arange(7) / 100
    return sw.Tree(("asset_1",), parent, chance, returns, cash, np.arange(7.0))


def test_cluster_never_averages_labels():
    for seed in range(5):
        tree = build("cluster", forecast_of(sw.TreeLaw(walk()), 2), seed, branching=[2, 2])
        paths = sorted(zip(tree.returns[1:3, 0], tree.returns[3:, 0], strict=True))
        assert np.array(paths) == pytest.approx(np.array([[0.5, 0.7], [1.305, 1.1]]))


def test_cluster_recovers_a_law_with_few_outcomes():
    tree = build("cluster", forecast_of(sw.TreeLaw(walk()), 2), branching=[5, 5])
    nodes = tree.states[:, 0].astype(int)
    assert sorted(nodes) == list(range(7))
    assert tree.probability == pytest.approx(walk().probability[nodes])


@pytest.mark.parametrize("name", BUILDERS)
def test_a_walked_tree_keeps_its_lineage_cash_and_liabilities(name):
    tree = build(name, forecast_of(sw.TreeLaw(walk()), 2), branching=[6, 2])
    nodes = tree.states[:, 0].astype(int)
    assert np.array_equal(walk().parent[nodes[1:]], nodes[tree.parent[1:]])
    assert np.array_equal(tree.liability, nodes)
    assert tree.cash == pytest.approx(1 + nodes / 100)


@pytest.mark.parametrize("count", [4, 9])
def test_moment_match_is_exact_in_each_period_after_fees(count):
    keep = np.array([1.0, 0.99, 0.98])
    tree = build("moment_match", normal(keep=keep), branching=[count] * 3, shared=False)
    for node in range(tree.inner):
        mean, cov = moments_below(tree, node)
        assert mean == pytest.approx(np.add(1, TABLE_1[tree.level[node]]) * keep - 1, abs=1e-13)
        assert cov == pytest.approx(COVARIANCE * np.outer(keep, keep), abs=1e-13)


@pytest.mark.parametrize("count", [3, 4])
def test_moment_match_is_exact_given_each_state(count):
    tree = build("moment_match", dependent(), branching=[count] * 3)
    assert tree.states[1:, :2] == pytest.approx(tree.returns[1:] - 1)
    for node in range(tree.inner):
        states = tree.states[tree.parent == node]
        assert states.mean(axis=0) == pytest.approx(INTERCEPT + SLOPES @ tree.states[node])
        assert moments_below(tree, node)[1] == pytest.approx(NOISE[:2, :2], abs=1e-13)
        if count > 3:
            assert np.cov(states.T, ddof=0) == pytest.approx(NOISE, abs=1e-10)


def test_moment_match_on_a_lognormal_with_fewer_shocks_than_assets():
    forecast = forecast_of(sw.plugin("market", "factor", stocks=8).open().law)
    mean, cov = moments_below(build("moment_match", forecast, branching=[9]), 0)
    assert mean == pytest.approx(forecast.mean[0], abs=1e-12)
    assert cov == pytest.approx(forecast.cov[0], abs=1e-12)


def test_moment_match_needs_one_child_more_than_the_rank():
    with pytest.raises(sw.InputError, match="rank 3 takes at least 4"):
        build("moment_match", normal(), branching=[3])
    twins = forecast_of(sw.Gaussian([0.0, 0.1], np.full((2, 2), 0.04)))
    returns = np.sort(build("moment_match", twins, branching=[2]).returns[1:], axis=0)
    assert returns == pytest.approx(np.array([[0.8, 0.9], [1.2, 1.3]]))


def test_moment_match_never_goes_under_a_total_loss():
    wild = forecast_of(sw.Gaussian([0.0], [[0.64]]))
    for seed in range(5):
        tree = build("moment_match", wild, seed, branching=[4])
        assert moments_below(tree, 0)[1] == pytest.approx(0.64)
    with pytest.raises(sw.InputError, match="under -100%.*asset_1"):
        build("moment_match", forecast_of(sw.Gaussian([0.0], [[1.21]])), branching=[2])


@pytest.mark.parametrize("name", BUILDERS)
def test_conformance(name):
    testing.check_tree(sw.plugin("tree", name))
