"""A sweep's verdicts, against figures worked out from the market's returns in NumPy."""

import json
from collections import Counter
from dataclasses import dataclass
from itertools import combinations
from typing import ClassVar

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import stagewise as sw
from stagewise.results import overfit
from stagewise.results.roles import Roles
from stagewise.results.sweep_summary import paragraphs, ranking
from support import THREE_STOCKS, made_up_returns
from swept import swept, with_values

SHARE, WINDOW = "strategies.mine.share", "estimator.window"


@dataclass
class Mine:
    """`share` of wealth in one asset, which by default is the one with the best forecast."""

    share: float = 1.0
    asset: int | None = 0
    calls: ClassVar[Counter] = Counter()

    def decide(self, now):
        self.calls[self.share, self.asset] += now.period == 0
        best = np.argmax(now.forecast.mean[0]) if self.asset is None else self.asset
        return self.share * np.eye(len(now.assets))[best]


@pytest.fixture(autouse=True)
def mine(monkeypatch):
    monkeypatch.setitem(sw.discovery.registry.registry().classes["strategy"], "mine", Mine)
    Mine.calls.clear()


def field(**own):
    return {"mine": {"name": "mine", **own}, "other": {"name": "mine", "share": 0.3, "asset": 1}}


def history(returns):
    return {"name": "history", "path": returns, "kind": "returns"}


def sharpe(returns):
    return returns.mean() / returns.std(ddof=1) * 12**0.5


SIMULATED = {"market": THREE_STOCKS, "strategies": field(), "paths": 40, "periods": 2, "cost": 0.0}
BY_SHARPE = {"cost": 0.0, "verdict": {"metric": "sharpe"}}


def test_each_key_has_the_role_that_its_name_implies():
    keys = [SHARE, "strategies", WINDOW, "tree.branches", "seed", "market.seed", "cost.rate"]
    assert Roles().of(keys) == Roles(keys[:4], ["seed", "market.seed"], ["cost.rate"])
    assert "tree.branches" in Roles().of(keys, tree_is_market=True).conditions
    mixed = Roles(["cost.rate"], [], ["seed"]).of(keys)
    assert (mixed.candidates[-1], mixed.conditions) == ("cost.rate", ["seed"])
    for roles, words in [(Roles(["sed"]), "seed"), (Roles(["seed"], ["seed"]), "two roles")]:
        with pytest.raises(sw.InputError, match=words):
            roles.check(keys)


def test_seeds_are_pooled_and_an_untouched_strategy_is_one_candidate(tmp_path):
    grid = {SHARE: [0.5, 1.0], "seed": [0, 1, 2]}
    keys = SIMULATED | {"verdict": {"metric": "wealth_mean"}}
    found = swept(tmp_path, grid, **keys).conclusion()
    assert Mine.calls == {(0.5, 0): 3, (1.0, 0): 3, (0.3, 1): 3}
    (verdict,), table = found.verdicts, found.table.set_index("candidate")
    assert (verdict["candidates"], verdict["repeats"], verdict["condition"]) == (3, 3, {})
    for name, label, share in [("mine(share=0.5)", "mine", 0.5), ("other", "other", 1.0)]:
        runs = [sw.compare(**with_values(keys, {SHARE: share, "seed": s})) for s in grid["seed"]]
        ends = pd.concat(run.paths for run in runs).query(f"strategy == '{label}' and period == 2")
        row, error = table.loc[name], stats.sem(ends["wealth"])
        assert row["value"] == pytest.approx(ends["wealth"].mean())
        assert row["high"] - row["low"] == pytest.approx(2 * 1.98 * error, rel=0.03)
    assert verdict["leader"] == table["value"].idxmax() == table.index[0]


def test_a_repeat_that_changes_nothing_adds_no_evidence(tmp_path):
    once = swept(tmp_path / "a", {SHARE: [0.5, 1.0]}, **SIMULATED).conclusion().table
    grid = {SHARE: [0.5, 1.0], "wealth": [1, 2, 4]}
    thrice = swept(tmp_path / "b", grid, {"repeats": ["wealth"]}, **SIMULATED).conclusion().table
    columns = ["value", "low", "high", "p_adjusted"]
    pd.testing.assert_frame_equal(once[columns], thrice[columns], rtol=0.02)


def test_each_condition_has_a_verdict_and_the_change_of_leader_is_named(tmp_path):
    keys = SIMULATED | {"strategies": {"mine": {"name": "mine"}, "cash": {"name": "cash"}}}
    keys |= {"cost": {"name": "proportional"}, "paths": 400}
    sweep = swept(tmp_path, {"cost.rate": [0.4, 0.0, 0.001]}, **keys)
    found = sweep.conclusion()
    leaders = {each["condition"]["cost.rate"]: each["best_set"] for each in found.verdicts}
    assert leaders == {0.4: ["cash"], 0.0: ["mine"], 0.001: ["mine"]}
    assert found.changes == [
        "The leader changes from mine at cost.rate=0.001 to cash at cost.rate=0.4."
    ]
    sweep.record["sorting"] = {"candidates": ["cost.rate"]}
    (verdict,) = sweep.conclusion().verdicts
    assert (verdict["candidates"], verdict["leader"]) == (6, "mine(cost.rate=0)")


def test_less_leads_where_less_is_better(tmp_path):
    keys = SIMULATED | {"verdict": {"metric": "std"}, "paths": 200}
    (verdict,) = swept(tmp_path, {SHARE: [1.0, 0.05, 0.6]}, **keys).conclusion().verdicts
    assert verdict["best_set"] == ["mine(share=0.05)"]


def followed(returns, window):
    """The returns of holding the asset that did best over the last `window` rows."""
    chosen = returns.rolling(window).mean().shift().dropna().to_numpy().argmax(axis=1)
    rows = returns.iloc[window:]
    return pd.Series(rows.to_numpy()[np.arange(len(rows)), chosen], rows.index)


def by_window(folder, returns, **keys):
    keys |= BY_SHARPE | {"strategies": field(asset=None), "estimator": {"name": "sample"}}
    return swept(folder, {WINDOW: [6, 12, 30]}, market=history(returns), **keys)


def test_windows_are_compared_over_the_dates_that_they_share(tmp_path):
    returns = made_up_returns(110)
    found = by_window(tmp_path, returns).conclusion()
    wanted = {f"mine({WINDOW}={w})": sharpe(followed(returns, w).iloc[-80:]) for w in (6, 12, 30)}
    wanted["other"] = sharpe(returns["B"].iloc[-80:])
    assert dict(found.table.set_index("candidate")["value"]) == pytest.approx(wanted)
    assert "80 periods that they share, from 2003-06-30" in found.verdicts[0]["notes"][0]


def test_the_holdout_plays_no_part_in_the_choice(tmp_path):
    returns = made_up_returns(120)
    changed = pd.concat([returns.iloc[:90], made_up_returns(120, seed=5).iloc[90:]])
    one, other = (
        by_window(tmp_path / name, frame, holdout=0.25).conclusion()
        for name, frame in (("a", returns), ("b", changed))
    )
    pd.testing.assert_frame_equal(*(x.table.drop(columns="on_holdout") for x in (one, other)))
    for key in ("leader", "best_set", "overfit_prob", "deflated_sharpe"):
        assert one.verdicts[0][key] == other.verdicts[0][key] is not None
    table = one.table.set_index("candidate")
    for window in (6, 12, 30):
        own, row = followed(returns, window), table.loc[f"mine({WINDOW}={window})"]
        assert row["value"] == pytest.approx(sharpe(own.iloc[-90:-30]))
        assert row["on_holdout"] == pytest.approx(sharpe(own.iloc[-30:]))
    held = one.verdicts[0]["holdout"]
    assert (
        "60 periods that they share, from 2003-06-30 to 2008-06-30" in one.verdicts[0]["notes"][0]
    )
    assert (held["from"], held["to"]) == ("2008-06-30", "2010-12-31")
    assert held["rank"] == table["on_holdout"].rank(ascending=False).iloc[0]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"market": THREE_STOCKS}, "holdout needs a history"),
        ({"market": history(made_up_returns(40)), "warmup": 30}, "nothing to choose on"),
    ],
)
def test_a_holdout_that_cannot_be_kept_is_refused(keys, words):
    with pytest.raises(sw.InputError, match=words):
        sw.compare(strategies=["equal_weight"], holdout=0.3, **keys)


def plain_deflated_sharpe(returns):
    ratios, tries = returns.mean() / returns.std(), returns.shape[1]
    luck = (1 - np.euler_gamma) * stats.norm.ppf(1 - 1 / tries)
    luck += np.euler_gamma * stats.norm.ppf(1 - 1 / (tries * np.e))
    own, best = returns[ratios.idxmax()], ratios.max()
    spread = 1 - stats.skew(own) * best + (stats.kurtosis(own, fisher=False) - 1) / 4 * best**2
    return stats.norm.cdf((best - luck * ratios.std()) * np.sqrt((len(own) - 1) / spread))


def plain_overfit_prob(returns, blocks=16):
    parts, below = returns.reshape(blocks, -1, returns.shape[1]), []
    for half in combinations(range(blocks), blocks // 2):
        sides = parts[list(half)], np.delete(parts, half, axis=0)
        inside, outside = (x.mean(axis=(0, 1)) / x.std(axis=(0, 1)) for x in sides)
        below.append((outside < outside[inside.argmax()]).sum() < (len(outside) - 1) / 2)
    return np.mean(below)


@pytest.mark.slow
def test_the_measures_of_overfitting_are_the_papers(tmp_path):
    returns = made_up_returns(96, 6)
    keys = BY_SHARPE | {"strategies": {"mine": {"name": "mine"}}, "warmup": 0}
    grid = {"strategies.mine.asset": range(6)}
    (verdict,) = swept(tmp_path, grid, market=history(returns), **keys).conclusion().verdicts
    assert verdict["deflated_sharpe"] == pytest.approx(plain_deflated_sharpe(returns))
    assert verdict["overfit_prob"] == pytest.approx(plain_overfit_prob(returns.to_numpy()))


def test_the_measures_of_overfitting_tell_an_edge_from_luck():
    returns = np.random.default_rng(0).normal(0, 0.04, (20, 1, 320))
    returns -= returns.mean(axis=2, keepdims=True)  # so what one half gains the other loses
    assert overfit.overfit_prob(returns, True) > 0.99
    assert overfit.deflated_sharpe(returns, 0) == pytest.approx(0.5)
    returns[3] += 0.02
    assert overfit.overfit_prob(returns, True) == 0
    frame = pd.DataFrame(returns[:, 0].T)
    assert overfit.deflated_sharpe(returns, 3) == pytest.approx(plain_deflated_sharpe(frame), 1e-9)
    assert overfit.deflated_sharpe(returns, 4) < 0.01


def test_a_shared_outcome_is_what_the_job_alone_would_give(tmp_path):
    strategies = field(asset=None) | {"own": {"name": "mine", "share": 0.7, "asset": None}}
    strategies["own"]["estimator"] = {"name": "sample", "window": 5}
    keys = {"market": history(made_up_returns(30)), "strategies": strategies, "warmup": 12}
    keys |= {"estimator": {"name": "sample"}, "cost": {"name": "proportional"}}
    sweep = swept(tmp_path, {WINDOW: [4, 12], "cost.rate": [0.0, 0.01]}, **keys)
    assert Mine.calls == {(1.0, None): 4, (0.3, 1): 2, (0.7, None): 2}
    for job in sweep.jobs():
        alone = sw.compare(**with_values(keys, job.values))
        pd.testing.assert_frame_equal(sw.load(job.folder).wealth, alone.wealth, check_freq=False)
    assert [each["candidates"] for each in sweep.conclusion().verdicts] == [4, 4]


def test_a_failed_job_is_named_and_no_candidate_gains_by_it(tmp_path):
    grid = {SHARE: [0.5, 1.0], "seed": [0, 1]}
    broken = swept(tmp_path / "a", grid, failing=[3], **SIMULATED).conclusion()
    whole = swept(tmp_path / "b", grid | {"seed": [0]}, **SIMULATED).conclusion()
    pd.testing.assert_frame_equal(*(x.table.drop(columns="jobs") for x in (broken, whole)))
    notes = " ".join(broken.verdicts[0]["notes"])
    assert "Only 1 of the 2 repeats" in notes and "left out: 3." in notes


@pytest.mark.parametrize(
    ("grid", "words"),
    [
        ({"paths": [20, 30]}, "differ in their number of paths"),
        ({"verdict.metric": ["mean", "std"]}, "differ in their verdict's metric"),
    ],
)
def test_candidates_that_cannot_be_paired_get_no_verdict(tmp_path, grid, words):
    (verdict,) = swept(tmp_path, grid, {"candidates": [*grid]}, **SIMULATED).conclusion().verdicts
    assert verdict["leader"] is None and words in verdict["text"]


@pytest.mark.slow
def test_a_verdict_on_116_strategies_is_one_short_sentence(tmp_path):
    market = {"name": "normal", "mean": [0.05] * 116, "covariance": 0.04 * np.eye(116)}
    fields = [{f"s{i}": {"name": "mine", "asset": i} for i in range(j, 116, 29)} for j in range(29)]
    keys = SIMULATED | {"market": market, "paths": 30, "periods": 1}
    found = swept(tmp_path, {"strategies": fields}, **keys).conclusion()
    (verdict,) = found.verdicts
    assert verdict["text"].startswith("Of 116 candidates, ") and len(verdict["best_set"]) > 100
    assert len(verdict["text"]) < 320 and ". " not in verdict["text"]
    assert len(ranking(found, 24)) == 24


@pytest.mark.slow
def test_the_files_lead_with_the_verdict(tmp_path):
    grid = {SHARE: [0.5, 1.0], "strategies.mine.asset": [0, 1, 2]}
    sweep = swept(tmp_path, grid, **SIMULATED)
    sweep.summarise()
    record = json.loads((tmp_path / "sweep.json").read_text())
    assert list(record)[:2] == ["format", "verdicts"]
    (verdict,), page = record["verdicts"], (tmp_path / "report.html").read_text("utf-8")
    assert {"condition", "candidates", "leader", "best_set", "text"} <= set(verdict)
    assert next(paragraphs(record, 9)).startswith(verdict["text"])
    assert page.index("Of 7 candidates") < page.index("<table")
    assert (tmp_path / "figures" / "heat_map.png").exists()
    table = pd.read_csv(tmp_path / "candidates.csv")
    assert table["candidate"][0] == verdict["leader"] and set(grid) <= set(table)


def test_liabilities_that_are_met_until_the_holdout_are_not_met_throughout(tmp_path):
    keys = {"market": history(made_up_returns(60).abs()), "warmup": 0, "holdout": 0.5}
    keys |= {"strategies": {"mine": {"name": "mine"}}, "liabilities": 0.02}
    found = swept(tmp_path, {SHARE: [0.0, 0.5, 1.0]}, **keys).conclusion()
    text = found.verdicts[0]["text"]
    assert "met the liabilities until 2003-06-30" in text and "tests that" not in text
    assert text.endswith("unpaid is 0, which ranks 1 of 3, level with 1 other.")
    assert found.table["on_holdout"].tolist() == pytest.approx([0, 0, 60 * 0.02 - 1])


def test_what_was_not_tested_or_ranked_is_said_and_pads_no_figure(tmp_path):
    keys = {"market": history(made_up_returns(60, 4)), "warmup": 0}
    keys["strategies"] = {"mine": {"name": "mine"}, "cash": {"name": "cash"}}
    grid = {"strategies.mine.asset": [0, 1, 2, 3], "verdict.metric": ["sharpe", "max_drawdown"]}
    found = swept(tmp_path, grid, **keys).conclusion()
    by_sharpe, by_drawdown = found.verdicts
    assert "The Sharpe ratio is not defined for cash." in by_sharpe["notes"]
    assert by_drawdown["overfit_prob"] == by_sharpe["overfit_prob"]
    assert "best Sharpe ratio on half" in " ".join(by_drawdown["notes"])
    assert ranking(found, 24)["best set"].tolist()[5:] == ["leads"] + ["untested"] * 4
    assert found.changes[0].endswith("too little data to tell that from noise.")


def test_an_outcome_is_shared_only_among_jobs_of_its_own_estimator(tmp_path):
    keys = {"market": history(made_up_returns(30)), "strategies": field(asset=None), "warmup": 12}
    keys["estimator"] = {"name": "sample"}
    sweep = swept(tmp_path, {WINDOW: [4, 12], "strategies.other.share": [0.1, 0.2]}, **keys)
    assert Mine.calls == {(1.0, None): 2, (0.1, 1): 1, (0.2, 1): 1}
    for job in sweep.jobs():
        alone = sw.compare(**with_values(keys, job.values))
        pd.testing.assert_frame_equal(sw.load(job.folder).wealth, alone.wealth, check_freq=False)
