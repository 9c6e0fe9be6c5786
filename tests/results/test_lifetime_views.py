"""What verdicts, tables and figures make of a utility, of running dry and of a policy."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import stagewise as sw
from stagewise.app import terminal
from stagewise.results import dry, summary
from support import made_up_returns

pytestmark = pytest.mark.filterwarnings("ignore::stagewise.StagewiseWarning")

STOCK = {"name": "normal", "assets": ["A"], "mean": [0.06], "covariance": [[0.04]]}
PAIR = {"name": "normal", "assets": ["A", "B"], "mean": [0.05, 0.08]}
PAIR["covariance"] = np.diag([0.0025, 0.04])
RULES = {"all": {"name": "fixed_mix", "weights": 1}, "half": {"name": "fixed_mix", "weights": 0.5}}


def race(market=STOCK, strategies=RULES, **keys):
    return sw.compare(market, strategies, **{"periods": 1, "paths": 400, "wealth": 100} | keys)


def goal(amount):
    return {"kind": "goal", "goal": amount}


def finals(run, label):
    paths = run.paths[run.paths["strategy"] == label]
    return paths.loc[paths["period"] == paths["period"].max(), "wealth"].to_numpy()


def test_the_ceiling_is_in_every_view_of_a_loaded_run(tmp_path, capsys):
    run = sw.load(race(strategies={"half": RULES["half"]}, utility=goal(110)).save(tmp_path))
    # In one period, nothing is likelier to gain 10% than holding only the stock.
    top, reached = norm.sf(0.10, 0.06, 0.2), np.mean(finals(run, "half") >= 110)
    terminal.show(run)
    for text in (capsys.readouterr().out, (tmp_path / "report.html").read_text("utf-8")):
        assert f"110 or more, with nothing unpaid (ceiling {top:.2%}, with a numerical" in text
        assert f"half is {100 * (top - reached):#.3g} points below the ceiling ({top:.1%})" in text
        assert "could expect; that is beyond noise." in text and f"{top - reached:.2%}" in text
    (axes,) = run.plot("utility").axes
    assert [line.get_xdata()[0] for line in axes.lines] == pytest.approx([reached, top], abs=1e-4)
    assert (tmp_path / "figures" / "utility.png").exists()


def test_a_distance_in_money_and_a_verdict_on_another_metric():
    utility = {"kind": "piecewise", "penalty": 1, "goal": 0}  # which is mean wealth
    run = race(strategies=["cash"], wealth=1e6, utility=utility, verdict={"metric": "mean"})
    assert run.metrics.loc["cash", "below_ceiling"] == pytest.approx(60_000, abs=5)
    gap, top = run.metrics.loc["cash", "below_ceiling"], run.record["ceiling"]["value"]
    said = f"On certainty equivalent, cash is {gap:,.0f} below the ceiling ({top:,.0f})"
    assert said in run.verdict
    (table,) = (x for title, x in summary.sections(run).items() if title.startswith("Utility"))
    assert table.loc["cash", "below_ceiling"] == f"{gap:,.2f}"


def test_the_best_strategy_is_within_noise_of_the_ceiling():
    assert race(utility=goal(110)).verdict.endswith("could expect; that is within noise.")


def test_a_leader_above_the_ceiling_is_doubted():
    run = race(
        PAIR,
        {"A": {"name": "fixed_mix", "weights": [1, 0]}},
        utility=goal(104),
        constraints={"max_weight": 0.2},
    )
    assert "above the ceiling" in run.verdict and "broken constraints" in run.verdict


@pytest.mark.parametrize(
    ("amount", "said"),
    [(1000, "No strategy reached the goal on any path"), (1, "reached the goal on every path")],
)
def test_a_goal_that_none_or_all_reach(amount, said):
    run = race(utility=goal(amount))
    assert said in run.verdict and "leads" not in run.verdict and "e-" not in run.verdict
    assert run.record["verdict"]["best_set"] == ["all", "half"]


def test_a_history_has_no_ceiling_and_says_why():
    returns, keys = made_up_returns(12), {"warmup": 0, "verdict": {"metric": "goal_prob"}}
    reached = (1 + returns.mean(axis=1)).prod() - 0.01
    run = sw.compare(returns, ["cash", "equal_weight"], utility=goal(reached), **keys)
    assert run.verdict == "Only equal_weight reached the goal; one path cannot tell that from luck."
    ((title, table),) = (x for x in summary.sections(run).items() if x[0].startswith("Utility"))
    assert "no ceiling: a history is one path" in title
    assert table.to_dict() == {"goal_prob": {"cash": "0.00%", "equal_weight": "100.00%"}}


def test_ruin_under_log_utility_is_no_lack_of_data():
    keys = {"periods": 2, "liabilities": 45, "benchmark": "B", "utility": {"kind": "log"}}
    run = race(PAIR | {"covariance": np.eye(2) / 25}, {"all": RULES["all"], "cash": "cash"}, **keys)
    assert run.record["verdict"]["best_set"] == ["cash"] and "too little" not in run.verdict
    assert "not ranked: all." in run.verdict and "benchmark B met ruin" in run.verdict
    assert run.metrics["below_ceiling"].isna().tolist() == [False, False, True]


def test_a_utility_ranks_a_strategy_that_is_mostly_closed_out():
    bold = {"bold": {"name": "fixed_mix", "weights": 10}, "cash": "cash"}
    limits = {"max_weight": 10, "min_cash": -9}
    run = race(strategies=bold, periods=4, constraints=limits, utility=goal(200))
    assert run.metrics.loc["bold", "ruin_prob"] > 0.5
    assert run.record["verdict"]["leader"] == "bold" and "bold was closed out on" in run.verdict


@dataclass
class Own:
    names: tuple[str, ...]

    def measure(self, outcome):
        return dict.fromkeys(self.names, 7.0)


def test_a_plugin_keeps_the_names_without_a_utility(tmp_path):
    names = ("goal_prob", "goal_prob_low", "certainty_equivalent", "below_ceiling")
    run = race(metrics=[Own(names)], verdict={"metric": "goal_prob"}, paths=20)
    run = sw.load(run.save(tmp_path))
    assert (run.metrics[list(names)] == 7).all(axis=None)
    assert run.verdict.startswith("No verdict") and "Set utility.kind=goal" in run.verdict
    assert "Utility" not in (tmp_path / "report.html").read_text("utf-8")
    with pytest.raises(sw.InputError, match=r"below_ceiling.*Rename"):
        race(metrics=[Own(("below_ceiling",))], utility=goal(110))


@pytest.mark.parametrize(
    ("liabilities", "expected"),
    [
        ([50, 50, -20, 20], [0, 0, 0, 0, 0]),  # twice at 0, with all paid
        ([50, 60, -90, 20], [0, 0, 1, 1, 1]),  # revived
        ([50, 50, 0, 1], [0, 0, 0, 0, 1]),
    ],
)
def test_running_dry_is_a_missed_payment_and_not_an_empty_account(liabilities, expected):
    run = race(strategies=["cash"], periods=4, paths=3, liabilities=liabilities)
    assert run.tables["dry"]["unmet_prob"].tolist() == expected


def test_running_dry_by_year_is_that_of_the_paths(tmp_path):
    market = PAIR | {"periods_per_year": 4}
    keys = {"periods": 10, "paths": 100, "final_draws": 2, "rebalance": 3, "benchmark": "B"}
    run = sw.load(race(market, RULES, liabilities=14, **keys).save(tmp_path))
    # With steady payments and returns that vary, a path is at 0 only if it could not pay.
    paths = pd.concat([run.paths, run.tables["benchmark"]])
    empty = paths["wealth"].eq(0).groupby([paths["strategy"], paths["period"]]).mean()
    expected = empty.unstack().loc[run.metrics.index].to_numpy()
    assert 0 < expected[2, 7] < expected[2, 10] < 1
    lines = run.plot("dry").axes[0].lines
    np.testing.assert_allclose([line.get_ydata() for line in lines], expected)
    np.testing.assert_allclose(lines[0].get_xdata(), np.arange(11) / 4)
    np.testing.assert_allclose(expected[:, -1], run.metrics["unmet_prob"])
    table = dry.by_year(run.tables["dry"])
    assert list(table) == ["year 1", "year 2", "year 2.5"]
    np.testing.assert_allclose(table, expected[:, [4, 8, 10]])
    assert "The chance of having run dry" in (tmp_path / "report.html").read_text("utf-8")


def test_the_benchmark_is_charged_for_each_miss_as_a_strategy_is():
    twins = PAIR | {"mean": [0.05, 0.05], "covariance": np.full((2, 2), 0.01)}
    keys = {"periods": 3, "liabilities": [150, -100, 150], "utility": {"kind": "piecewise"}}
    run = race(twins, {"all": RULES["all"]}, benchmark="B", paths=20, **keys)
    own, index = run.metrics["certainty_equivalent"]
    assert index == pytest.approx(own, rel=1e-5) and own < -run.metrics["unpaid_mean"].max()


def maps(figure):
    return {x.get_title(): x.collections[0].get_array() for x in figure.axes if x.get_title()}


def test_a_plan_draws_its_policy_and_prints_one_figure(tmp_path, capsys):
    plan = sw.plan(STOCK, ["dynamic", "cash"], periods=3, wealth=100, utility=goal(120))
    plan = sw.load(plan.save(tmp_path))
    drawn, table = maps(plan.plot("policy")), plan.tables["wealth_policy"]
    columns = {
        "A": "weight:A",
        "cash": "weight:cash",
        "probability of reaching the goal": "goal_prob",
    }
    assert list(drawn) == list(columns) and (tmp_path / "figures" / "policy.png").exists()
    for title, column in columns.items():
        np.testing.assert_allclose(
            drawn[title], table.pivot(index="wealth", columns="year")[column]
        )
    terminal.show(plan)
    out = capsys.readouterr().out
    assert f"{plan.plans['dynamic']['details']['goal_prob']:.2%}" in out and out.count("\n") < 30


@dataclass
class Tabled:
    table: pd.DataFrame

    def decide(self, now):
        return sw.Decision(np.zeros(len(now.assets)), tables={"wealth_policy": self.table})


def test_a_policy_of_50_assets_shows_the_main_ones_and_the_sum_of_the_rest():
    weights = {f"weight:S{i}": i / 2000 for i in range(50)} | {"weight:S1": -0.1}
    table = pd.DataFrame({"year": 0.0, "wealth": [1, 2], **weights, "weight:cash": 0.5})
    others = {"one": Tabled(pd.DataFrame({"x": [1]})), "two": Tabled(table), "three": Tabled(table)}
    drawn = maps(sw.plan(STOCK, others).plot("policy_2"))
    assert list(drawn) == ["S1", "S49", "S48", "S47", "S46", "S45", "43 more, together", "cash"]
    np.testing.assert_allclose(drawn["43 more, together"], sum(range(2, 45)) / 2000)
    with pytest.raises(sw.InputError, match="no figure 'policy'"):
        sw.plan(STOCK, {"one": others["one"]}).plot("policy")
