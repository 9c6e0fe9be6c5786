"""What the terminal, the report and the figures make of shorts, integers and many assets."""

import numpy as np
import pandas as pd
import pytest

import stagewise as sw
from stagewise.app import terminal
from stagewise.results import summary
from support import made_up_returns

pytestmark = pytest.mark.filterwarnings("ignore::stagewise.StagewiseWarning")

GEARED = {"min_weight": -2, "max_weight": 3, "min_cash": -2, "max_cash": 3}
PAIR = {"pair": {"name": "fixed_mix", "weights": {"A": 2, "B": -0.5, "C": -0.2}}}


def reach(axes):
    """The lowest and highest point of each stack, from the innermost outwards."""
    heights = [
        np.concatenate([shape.vertices[:, 1] for shape in area.get_paths()])
        for area in axes.collections[::-1]
    ]
    return [(y.min(), y.max()) for y in heights]


def test_shorts_and_loans_stack_below_zero():
    run = sw.compare(made_up_returns(6), PAIR, warmup=0, constraints=GEARED)
    (axes,) = run.plot("weights").axes
    np.testing.assert_allclose(reach(axes), [(0, 2), (-0.5, 2), (-0.7, 2), (-1, 2)])
    low, high = axes.get_ylim()
    assert low < -1 and high > 2


def test_longs_and_shorts_of_the_lesser_assets_do_not_cancel():
    weights = np.r_[np.full(9, -0.1), 0.05, -0.05]
    mix = {"mix": {"name": "fixed_mix", "weights": weights.tolist()}}
    figure = sw.compare(made_up_returns(3, 11), mix, warmup=0, constraints=GEARED).plot("weights")
    np.testing.assert_allclose(
        reach(figure.axes[0])[-3:], [(-0.9, 0), (-0.95, 0.05), (-0.95, 1.95)]
    )
    assert figure.legends[0].texts[1].get_text() == "2 more"


def test_a_plan_with_shorts(tmp_path):
    holdings = {"B": 0.3, "D": 0.2, "cash": 0.5}
    limits = GEARED | {"max_volatility": 0.5}
    plan = sw.plan(made_up_returns(30, 4), PAIR, holdings=holdings, constraints=limits)
    plan = sw.load(plan.save(tmp_path))
    bars = [bar for bar in plan.plot().axes[0].patches if bar.get_width()]
    edges = [(bar.get_x(), bar.get_x() + bar.get_width()) for bar in bars]
    np.testing.assert_allclose(edges, [(0, 2), (0, -0.5), (-0.5, -0.7), (-0.7, -1)])
    tables = summary.sections(plan)
    assert tables["Trades"][["asset", "side", "value", "short"]].to_numpy().tolist() == [
        ["B", "sell and short", "0.8", "0.5"],
        ["C", "short", "0.2", "0.2"],
        ["D", "sell", "0.2", ""],
        ["A", "buy", "2", ""],
    ]
    volatility = (made_up_returns(30, 4) @ [2, -0.5, -0.2, 0]).std() * 12**0.5
    assert tables["Plans"].iloc[0, 2:].tolist() == ["2.700", "0.700", f"{volatility:.2%}"]


@pytest.mark.parametrize("task", [sw.plan, sw.compare])
def test_the_integer_gap_is_in_the_terminal_and_the_report(task, tmp_path, capsys):
    keys = {"warmup": 38} if task is sw.compare else {}
    run = task(made_up_returns(40, 4), ["min_cvar"], constraints={"max_assets": 2}, **keys)
    terminal.show(run)
    assert "min_cvar  0 (optimal)" in capsys.readouterr().out
    run.record["solver"]["min_cvar"] |= {"integer_gap": 0.0123, "time_limits": 7}
    assert "<td>1.23%</td><td>7</td>" in (run.save(tmp_path) / "report.html").read_text("utf-8")


def test_the_report_of_3000_assets_is_small_and_shows_the_largest(tmp_path):
    names = [f"S{i}" for i in range(3000)]
    frame = pd.DataFrame(0.01, pd.date_range("2001-01-31", periods=3, freq="ME"), names)
    weights = dict.fromkeys(names, 1 / 2998) | {"S2000": -0.4, "S2999": 0.40031}
    mix = {"mix": {"name": "fixed_mix", "weights": weights}}
    plan = sw.plan({"name": "history", "path": frame, "kind": "returns"}, mix, constraints=GEARED)
    tables = summary.sections(plan)
    assert {"S2000", "S2999", "cash"} < set(
        tables["Weights after trading (largest 40 of 3,001)"].index
    )
    assert {"S2000", "S2999"} < set(tables["Trades (largest 40 of 3,000)"]["asset"])
    assert (plan.save(tmp_path) / "report.html").stat().st_size < 100_000
    assert sw.load(tmp_path).record["config"]["strategies"]["mix"]["weights"] == weights
