import numpy as np
import pandas as pd
import pytest

import stagewise as sw
from support import made_up_returns, weights_of

RETURNS = made_up_returns(9)
DATES = RETURNS.index
TARGETS = pd.DataFrame({"B": [0.6, np.nan], "A": [0.3, 1.0]}, DATES[[2, 5]])


def follow(path=TARGETS, market=RETURNS, fields=None, **keys):
    """Period `t` starts on `DATES[t]`."""
    keys = {"warmup": 1, "cost": 0.0} | keys
    return sw.compare(market, {"follow": {"path": path} | (fields or {})}, **keys)


def warned(run, text):
    return any(text in warning for warning in run.warnings)


def test_it_trades_on_each_date_and_holds_between():
    run = follow()
    growth = (1 + RETURNS[3:6]).prod()
    final = (0.3 * growth["A"] + 0.6 * growth["B"] + 0.1) * (1 + RETURNS["A"][6:]).prod()
    assert run.paths["wealth"].iloc[-1] == pytest.approx(final)
    assert warned(run, "waited in cash") and not warned(run, "skipped")


def test_it_can_trade_back_at_every_decision():
    weights = weights_of(follow(fields={"every_decision": True}), "follow")
    np.testing.assert_allclose(weights.iloc[2:5], [[0.3, 0.6, 0, 0.1]] * 3, atol=1e-7)


def test_a_row_is_not_used_before_its_date():
    weights = weights_of(follow(TARGETS.shift(1, freq="D")), "follow")
    np.testing.assert_allclose(weights["A"][[2, 3, 6]], [0, 0.3, 1], atol=1e-7)


def test_a_row_in_the_far_future_is_never_used():
    targets = pd.DataFrame({"date": ["2001-03-31", "9999-12-31"], "A": [1, 0], "B": [0, 1]})
    weights = weights_of(follow(targets), "follow")
    np.testing.assert_allclose(weights["A"], [0, 0, *[1] * 6], atol=1e-7)


def test_a_long_file_with_cash_and_percent_signs(tmp_path):
    lines = ["2001-03-31,B,60%", "2001-03-31,A,30%", "2001-03-31,cash,10%", "2001-06-30,A,100%"]
    (path := tmp_path / "targets.csv").write_text("\n".join(["date,asset,weight", *lines]))
    np.testing.assert_allclose(follow(str(path)).paths["wealth"], follow().paths["wealth"])


def test_rows_that_the_schedule_skips_are_counted():
    monthly = pd.DataFrame({"A": np.linspace(0.1, 0.9, 9)}, DATES)
    run = follow(monthly, rebalance=3)
    assert warned(run, "skipped rows") and warned(run, "[4 times]")


def test_a_halted_asset_is_bought_when_it_trades_again():
    prices = 100 * (1 + RETURNS).cumprod()
    prices.loc[DATES[2], "B"] = np.nan
    run = follow(market=prices)
    weights = weights_of(run, "follow")
    np.testing.assert_allclose(weights[["A", "B"]][1:3], [[0.3, 0], [0.3, 0.6]], atol=1e-6)
    assert warned(run, "could not trade B")


def test_limits_are_kept_and_named():
    run = follow(constraints={"max_weight": 0.5})
    assert run.metrics["breach_rate"].item() == 0 and warned(run, "kept follow from its weights")


@pytest.mark.parametrize(
    ("path", "text"),
    [
        (TARGETS.rename(columns={"B": "BB"}), "path: there is no asset 'BB'"),
        (TARGETS.reset_index(drop=True), "path"),
        (100 * TARGETS, "path: the weights of 2001-03-31 sum to 90"),
        (TARGETS * [-1, 1], "negative one for B"),
        (TARGETS.assign(cash=[0.05, 0]), "with their cash"),
        (None, "path is not set"),
    ],
)
def test_bad_weights(path, text):
    with pytest.raises(sw.InputError, match=text):
        follow(path)


LONG_SHORT = pd.DataFrame({"A": [0.9], "B": [0.6], "C": [-0.3]}, DATES[:1])
GEARED = {"min_weight": -0.5, "min_cash": -0.25}


@pytest.mark.parametrize("path", [LONG_SHORT, LONG_SHORT.assign(cash=-0.2)])
def test_shorts_and_a_loan(path):
    run = follow(path, constraints=GEARED)
    final = (1 + RETURNS[1:]).prod() @ [0.9, 0.6, -0.3] - 0.2
    assert run.paths["wealth"].iloc[-1] == pytest.approx(final)


@pytest.mark.parametrize(
    ("path", "limits", "text"),
    [
        (LONG_SHORT, {"min_cash": -1}, "negative one for C. Set constraints.min_weight"),
        (LONG_SHORT, {"min_weight": -1}, "sum to 1.2, over 1. .* constraints.min_cash to -0.2"),
        (100 * LONG_SHORT, GEARED, "sum to 120, over 1.25. Write fractions"),
        (LONG_SHORT.assign(cash=0.2), GEARED, "sum to 1.4 with their cash"),
    ],
)
def test_a_debt_that_is_not_allowed(path, limits, text):
    with pytest.raises(sw.InputError, match=text):
        follow(path, constraints=limits)


def test_a_halted_short_is_sold_when_it_trades_again_and_nothing_stands_in_for_it():
    prices = 100 * (1 + made_up_returns(9, 4)).cumprod()
    prices.loc[DATES[2], "C"] = np.nan
    run = follow(LONG_SHORT.set_axis(DATES[2:3]), prices, constraints=GEARED)
    expected = [[0.75, 0.5, 0, 0, -0.25], [0.9, 0.6, -0.3, 0, -0.2]]
    np.testing.assert_allclose(weights_of(run, "follow")[1:3], expected, atol=1e-4)


def test_it_needs_dates():
    with pytest.raises(sw.InputError, match="by date"):
        follow(market="normal")


def test_with_several_rows_a_day_a_date_is_known_when_the_day_is_over():
    times = pd.date_range("2001-03-01", periods=9, freq="6h")
    targets = pd.DataFrame({"asset": ["A"], "weight": [1.0]}, times[:1])
    weights = weights_of(follow(targets, RETURNS.set_axis(times)), "follow")
    np.testing.assert_allclose(weights["A"][[3, 4]], [0, 1], atol=1e-7)
