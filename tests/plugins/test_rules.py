"""The rules, with shorts and loans."""

import numpy as np
import pytest

import stagewise as sw
from support import made_up_returns, weights_of

PRICES = 100 * (1 + made_up_returns(10)).cumprod()
MIX = np.array([0.8, 0.5, -0.3])
SHORTS = {"min_weight": -2, "max_weight": 3, "max_cash": None}


def run(strategy, prices=PRICES, limits=SHORTS, **keys):
    market = {"name": "history", "path": prices, "max_gap": 2, "riskless": keys.pop("riskless", 0)}
    keys = {"warmup": 0, "cost": 0.0} | keys
    return sw.compare(market, {"it": strategy}, constraints=limits, **keys)


def mix(weights):
    return {"name": "fixed_mix", "weights": list(weights)}


def blank(asset, rows):
    prices = PRICES.copy()
    prices.loc[prices.index[rows], asset] = np.nan
    return prices


def after(start, name, **fields):
    """A rule that takes over from the weights `start`."""
    rule = sw.plugin("strategy", name, **fields)
    return lambda now: rule.decide(now) if now.period else np.array(start)


def close(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize("weights", [MIX, 1.5 * MIX])
def test_a_130_30_mix_with_costs_and_fees(weights):
    rate, fee, spread, riskless = (
        0.003,
        1.05 ** (1 / 12) - 1,
        1.02 ** (1 / 12) - 1,
        1.03 ** (1 / 12),
    )
    values, wealth, curve, cash = np.zeros(3), 1.0, [1.0], 1 - weights.sum()
    for gross in (PRICES / PRICES.shift())[1:].to_numpy():
        left = wealth
        for _ in range(20):
            left = wealth - rate * np.abs(weights * left - values).sum()
        values = weights * left * gross
        wealth = values.sum() + left * (cash * riskless + fee * weights[2] + spread * min(cash, 0))
        curve.append(wealth)
    cost = {"rate": rate, "short_fee": 0.05, "borrow_spread": 0.02}
    result = run(mix(weights), limits=SHORTS | {"min_cash": -0.5}, cost=cost, riskless=0.03)
    close(result.paths["wealth"], curve)


@pytest.mark.parametrize(
    ("weights", "limits", "key"),
    [(MIX, {"min_cash": -1}, "min_weight"), (1.5 * MIX, SHORTS, "min_cash")],
)
def test_a_mix_that_is_not_allowed_names_the_key(weights, limits, key):
    with pytest.raises(sw.InputError, match=f"constraints.{key}"):
        run(mix(weights), limits=limits)


@pytest.mark.parametrize("loan", [0, 0.5])
def test_a_mix_whose_short_is_delisted_borrows_no_more_in_its_place(loan):
    result = run(mix((1 + loan) * MIX), blank("C", slice(3, None)), SHORTS | {"min_cash": -loan})
    close(weights_of(result, "it").iloc[-1], [*(1 + loan) * MIX[:2] / 1.3, 0, -loan])
    assert any("cut its longs" in text for text in result.warnings)


@pytest.mark.parametrize("asset", ["A", "B", "C"])
@pytest.mark.parametrize("loan", [0, 0.5])
def test_a_mix_on_target_stays_so_in_a_halt(asset, loan):
    prices = 0 * blank(asset, [3]) + 100
    result = run(mix((1 + loan) * MIX), prices, SHORTS | {"min_cash": -1})
    close(weights_of(result, "it"), [[*(1 + loan) * MIX, -loan]] * 9)
    assert not any("loan" in text for text in result.warnings)


@pytest.mark.parametrize(
    ("name", "halted", "start", "expected"),
    [
        ("equal_weight", "C", MIX, [0.65, 0.65, -0.3, 0]),
        # The halted asset is worth more than all of wealth.
        ("equal_weight", "A", [1.2, 0.1, -0.3], [1.2, 0.1, -0.3, 0]),
        ("cash", "A", [1.2, 0.1, -0.3], [1.2, 0.1, -0.3, 0]),
        ("fixed_mix", "A", [1.2, 0.4, -0.6], [1.2, 0.1, -0.3, 0]),
    ],
)
def test_no_rule_borrows_beside_a_halted_asset(name, halted, start, expected):
    fields = {"weights": list(MIX)} if name == "fixed_mix" else {}
    result = run(after(start, name, **fields), 0 * blank(halted, [1]) + 100)
    close(weights_of(result, "it").iloc[1], expected)


@pytest.mark.parametrize("prices", [PRICES, blank("C", [3, 4]), blank("A", [3, 4])])
def test_buy_and_hold_keeps_its_shorts_and_lets_their_fees_run_up(prices):
    result = run(after(MIX, "buy_and_hold"), prices, cost={"short_fee": 0.1})
    values = (prices.ffill() / prices.iloc[0] * MIX).to_numpy()
    fees = np.r_[0, (1.1 ** (1 / 12) - 1) * values[:-1, 2].cumsum()]
    close(result.paths["wealth"], values.sum(axis=1) + fees)


def test_buy_and_hold_owes_what_covering_a_delisted_short_took():
    prices = blank("C", slice(3, None))
    result = run(after(MIX, "buy_and_hold"), prices)
    close(result.paths["wealth"], prices.ffill() / prices.iloc[0] @ MIX)


@pytest.mark.parametrize("start", [MIX, np.array([0.3, 0.2, -0.5])])
def test_buy_and_hold_keeps_the_weights_of_a_long_short_book_when_money_comes_in(start):
    result = run(after(start, "buy_and_hold"), 0 * PRICES + 100, liabilities=-0.2)
    close(weights_of(result, "it").iloc[:, :3], [start] * 9)
    assert result.paths["wealth"].iloc[-2] > 2


@pytest.mark.parametrize("leaving", [0.65, 0.99, 1.01])
def test_buy_and_hold_puts_what_a_member_leaves_into_the_longs(leaving):
    prices = 0 * PRICES + 100
    members = (prices > 0).assign(A=np.arange(10) < 3)
    market = {"name": "history", "path": prices, "members": members}
    start = {"A": leaving, "B": 1.3 - leaving, "C": -0.3}
    result = sw.compare(market, ["buy_and_hold"], holdings=start, constraints=SHORTS, warmup=0)
    close(weights_of(result, "buy_and_hold").iloc[-1], [0, 1.3, -0.3, 0])


@pytest.mark.parametrize("limits", [{}, SHORTS])
def test_a_mix_beside_a_halted_asset_is_of_the_wealth_that_a_liability_leaves(limits):
    prices, liabilities = 0 * blank("C", [2]) + 100, [0, 0.4, *[0] * 7]
    result = run(mix([0.2, 0.1, 0.3]), prices, limits, liabilities=liabilities)
    close(weights_of(result, "it").iloc[2], [0.2, 0.1, 0.3 / 0.6, 0.2])


def test_so_are_weights_that_name_a_halted_asset():
    prices, liabilities = 0 * blank("C", [2]) + 100, [0, 0.4, *[0] * 7]
    result = run(lambda now: {"A": 0.2, "B": 0.1, "C": 0.3}, prices, {}, liabilities=liabilities)
    close(weights_of(result, "it").iloc[2], [0.2, 0.1, 0.3 / 0.6, 0.2])
