import numpy as np
import pandas as pd
import pytest

import stagewise as sw
from stagewise import testing
from support import made_up_returns

FRAME = made_up_returns(20, 2)


def opened(**fields):
    return sw.plugin("market", "bootstrap", **{"path": FRAME} | fields).open()


def rows_drawn(law, periods, paths):
    """The row of `FRAME` behind each period of each path."""
    forecast = sw.Forecast(("A", "B"), law, periods, state=law.start)
    drawn = forecast.sample(np.random.default_rng(0), paths)
    same = np.isclose(drawn[:, :, None], FRAME.to_numpy()).all(axis=-1)
    assert same.any(axis=-1).all()
    return same.argmax(axis=-1)


def test_blocks_are_consecutive_and_every_row_is_as_likely():
    rows = rows_drawn(opened(block=3).law, 6, 6000)
    follows = (np.diff(rows) % 20 == 1).mean(axis=0)
    assert follows[[0, 1, 3, 4]].tolist() == [1, 1, 1, 1]
    assert follows[2] == pytest.approx(1 / 20, abs=0.01)
    for period in rows.T:
        assert np.bincount(period) / 6000 == pytest.approx(1 / 20, abs=0.01)


def test_the_true_law_knows_the_rest_of_a_block():
    mean, cov = opened(block=3).law.moments(0, np.array([19.0, 2.0]), 3)
    assert mean == pytest.approx(np.array([FRAME.iloc[19], FRAME.iloc[0], FRAME.mean()]))
    assert not cov[:2].any() and cov[2] == pytest.approx(FRAME.cov(ddof=0).to_numpy())


def test_a_strategy_learns_nothing_of_the_block():
    seen = []

    class Watches:
        def decide(self, now):
            seen.append((len(now.paths), now.forecast))
            return np.zeros(2)

    sw.compare({"name": "bootstrap", "path": FRAME, "block": 4}, [Watches()], paths=8, periods=5)
    assert len(seen) == 5
    for paths, forecast in seen:
        assert paths == 8 and forecast.independent
        assert forecast.mean[0] == pytest.approx(FRAME.mean().to_numpy())
        assert forecast.cov[0] == pytest.approx(FRAME.cov(ddof=0).to_numpy())


def test_the_belief_does_not_hold_the_order_of_the_rows():
    shuffled = FRAME.sample(frac=1, random_state=0).set_axis(FRAME.index)
    first, second = (rows_drawn(opened(path=f).belief, 2, 50) for f in (FRAME, shuffled))
    assert np.array_equal(first, second)


@pytest.mark.parametrize("name", ["sample", "cluster", "moment_match"])
def test_trees_of_the_belief(name):
    forecast = sw.Forecast(("A", "B"), opened().belief, 2)
    tree = sw.plugin("tree", name).build(forecast, np.random.default_rng(0))
    if name != "sample":
        leaves = tree.levels[-1]
        mean = tree.reach[leaves] @ tree.returns[leaves] - 1
        assert mean == pytest.approx(FRAME.mean().to_numpy(), abs=3e-4)


def test_cash_earns_the_given_rate_or_the_files_average():
    assert opened(riskless=0.02).riskless == pytest.approx(0.02)
    world = opened(path=FRAME.assign(RF=[0.001, 0.003] * 10), riskless_column="RF")
    assert (world.assets, world.periods_per_year) == (("A", "B"), 12)
    assert world.riskless == pytest.approx((1.001 * 1.003) ** 6 - 1)


def test_no_made_up_return_is_drawn_around_a_gap():
    prices = 100 * (1 + FRAME).cumprod()
    prices.iloc[:4, 0] = prices.iloc[10, 1] = np.nan
    with pytest.warns(sw.StagewiseWarning, match=r"6 of 19 periods.*A \(4\), B \(2\)"):
        law = opened(path=prices, block=2).law
    assert set(rows_drawn(law, 2, 500).ravel()) == set(range(5, 20)) - {10, 11}


def test_the_remedies_work():
    apart = FRAME.copy()
    apart.iloc[:10, 0] = apart.iloc[10:, 1] = np.nan
    told = opened(path=apart, assets=["B"]).told
    assert told.moments(0, told.start, 1)[0].item() == pytest.approx(FRAME["B"][:10].mean())
    assert set(rows_drawn(opened(block=19).law, 2, 300).ravel()) == set(range(20))
    short = FRAME.assign(RF=[np.nan] * 3 + [0.002] * 17)
    with pytest.raises(sw.InputError, match="no rate.*market.start"):
        opened(path=short, riskless_column="RF")
    world = opened(path=short, riskless_column="RF", start="2001-04")
    assert world.riskless == pytest.approx(1.002**12 - 1)


@pytest.mark.parametrize("calendar", ["auto", "common", "all"])
def test_a_stock_beside_a_coin_keeps_its_growth(calendar):
    days = pd.date_range("2022-01-03", "2024-01-01")
    years = np.arange(len(days)) / 365.25
    prices = pd.DataFrame({"COIN": 100 * 1.3**years, "ACME": 100 * 1.1**years}, days)
    prices.loc[days.day_of_week >= 5, "ACME"] = np.nan
    world = opened(path=prices, calendar=calendar)
    mean = world.told.moments(0, world.told.start, 1)[0][0]
    assert (1 + mean) ** world.periods_per_year == pytest.approx([1.3, 1.1], abs=5e-4)


def test_bad_input():
    apart = FRAME.copy()
    apart.iloc[:10, 0] = apart.iloc[10:, 1] = np.nan
    for fields, message in [
        ({"block": 0}, "1 or more"),
        ({"block": 20}, "only 20 rows"),
        ({"path": apart}, "20 of 20 periods.*market.assets"),
    ]:
        with pytest.raises(sw.InputError, match=message):
            opened(**fields)


def test_the_sample_data_are_those_of_history():
    pytest.importorskip("linearmodels")
    world, history = opened(path=None), sw.plugin("market", "history").open()
    assert world.assets == history.assets
    assert world.belief.moments(0, world.belief.start, 1)[0][0] == pytest.approx(
        history.returns.mean(axis=0)
    )


def test_conformance():
    testing.check_market(sw.plugin("market", "bootstrap", path=FRAME))
