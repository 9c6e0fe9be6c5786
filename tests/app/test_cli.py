import json
import sys
import tomllib
from importlib.metadata import EntryPoint
from pathlib import Path

import pandas as pd
import pytest

import stagewise as sw
from stagewise.app import catalog
from stagewise.app.compose import presets
from stagewise.discovery import registry
from stagewise.tasks.request import Request
from support import ROOT, made_up_returns, real_data

FAST = ("paths=20", "hydra.run.dir=out")


def config():
    return json.loads(Path("out/run.json").read_text())["config"]


def test_the_default_experiment(cli):
    done = cli(*FAST)
    assert done.status == 0 and "decisions" in done.err
    assert (
        "Win rates" in done.out
        and "Files: out" in done.out
        and "noise" in done.out.partition("\n\nFiles: ")[0].splitlines()[-1]
    )
    metrics = pd.read_csv("out/metrics.csv")
    assert metrics["strategy"].tolist() == ["SPMV", "SPR", "MPR1", "MPR2", "MPN"]
    assert list(pd.read_csv("out/win_rates.csv"))[:4] == [
        "strategy",
        "rival",
        "win_rate",
        "tie_rate",
    ]
    assert (config()["periods"], config()["cost"]["rate"]) == (5, 0.01)


def test_the_backtest_on_the_real_file(cli):
    path = real_data("us_industries_monthly_returns.csv")
    words = (f"market.path={path}", "market.riskless_column=RF", "warmup=60", "cost.rate=0.002")
    assert (
        cli("experiment=backtest", *words, "strategies=[equal_weight]", "hydra.run.dir=out").status
        == 0
    )
    run = sw.load("out")
    assert run.metrics["wealth_mean"].item() == pytest.approx(1078.341021, abs=1e-6)
    assert list(run.record["inputs"]) == [path] and "819 rows, monthly" in str(
        run.record["understood"]
    )


def test_another_market_starts_from_neutral_defaults(cli):
    assert cli("market=factor", "market.stocks=4", "task=plan", "hydra.run.dir=out").status == 0
    assert list(config()["strategies"]) == ["equal_weight", "mean_variance"]
    assert config()["cost"]["rate"] == 0


def test_a_presets_fields_do_not_follow_another_plugin(cli):
    words = ("experiment=robust_normal_2", "market=factor", "market.stocks=4", "cost=none")
    assert cli(*words, "task=plan", "hydra.run.dir=out").status == 0
    assert config()["market"]["riskless"] is None


def test_labels(cli):
    words = ("strategies=[MPR1,nominal]", "+strategies@strategies.wide=robust_bands")
    fields = (
        "strategies.robust_bands.delta=0.2",
        "strategies.wide.band=0.5",
        "strategies.nominal.told_cost=0",
    )
    assert cli("task=plan", *words, *fields, "hydra.run.dir=out").status == 0
    chosen = config()["strategies"]
    assert [(s["name"], s.get("delta"), s.get("band")) for s in chosen.values()] == [
        ("robust_bands", 0.2, 0),
        ("nominal", None, None),
        ("robust_bands", 0.2, 0.5),
    ]
    assert chosen["nominal"]["told_cost"]["rate"] == 0


def test_a_trade_list_from_a_users_files(cli):
    (50 * (1 + made_up_returns()).cumprod()).round(2).to_csv("my prices (1).csv")
    Path("mine.csv").write_text("Asset;Shares\nA;10\ncash;1000,50\n")
    words = (
        "market=history",
        "market.path=my prices (1).csv",
        "holdings=mine.csv",
        "whole_shares=true",
    )
    assert cli("task=plan", *words, "strategies=[equal_weight]", "hydra.run.dir=out").status == 0
    trades = pd.read_csv("out/trades.csv")
    assert {"asset", "side", "value", "shares", "cost"} <= set(trades) and (
        trades["shares"] % 1 == 0
    ).all()
    plan = json.loads(Path("out/plan.json").read_text())["equal_weight"]
    assert list(plan) == ["objective", "weights", "trades", "cost", "details"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("strategies=[equal_wieght]", "Did you mean 'equal_weight'"),
        ("strategies=[cash,cash]", "twice"),
        ("market=normall", "Did you mean 'normal'"),
        ("experiment=bactest", "Did you mean 'backtest'"),
        ("cost.rat=0.1", "cost.rat is not a key. Did you mean 'rate'"),
        ("+cost.typo=1", "cost.typo is not a key"),
        ("pathz=3", "Did you mean 'paths'"),
        ("constraints.max_wieght=1", "Did you mean 'max_weight'"),
        ("strategies.cash.x=1", "not among the strategies"),
        ("strategies.SPR.norm=l3", "strategies.SPR.norm is l3. Expected: 'd' or 'l2'"),
        ("paths=many", "paths is many"),
        ("paths=0", "1 or more"),
        ("paths=1,2", "Add -m"),
        ("cost.rate=2", "cost.rate"),
        ("cost.rate=[0.1,0.2]", "2 values for 3 assets"),
        ("market.mean=[0.1,0.2]", "market.covariance has shape"),
        ("market.mean=[0.1,0.2] market.covariance=[[1,2],[2,1]]", "not positive semidefinite"),
        ("market=factor market.stocks=73 constraints.min_weight=0.15", "73 assets"),
        (
            "constraints.groups={g:{assets:[asset_1],min:0.6}} constraints.max_weight=0.5",
            "groups cannot be met",
        ),
        ("experiment=backtest market.path=gone.csv", "gone.csv"),
        ("seed=${nothing}", "nothing"),
        ("solver=clarabell", "Did you mean 'clarabel'"),
        ("task=plam", "'plan'"),
        ("verdict.metric=sharp", "Did you mean 'sharpe'"),
        ("liabilities=[1,2]", "2 amounts for 5 periods"),
        ("task=frontier strategies=[cash]", "frontier.parameter"),
        ("--plugin gone.py", "gone.py"),
        ("plugin", "Did you mean 'plugins'"),
        ("report nowhere", "no run"),
        ("ui", "mlflow.db"),
        ("-m cost.rat=1,2", "cost.rat"),
    ],
)
def test_bad_input(cli, words, message):
    done = cli(*words.split())
    assert done.status == 2 and message in done.err and "Traceback" not in done.err
    assert not list(Path().glob("runs/*"))


def test_an_infeasible_problem_is_saved(cli):
    done = cli(
        "constraints.max_cash=0", "constraints.max_turnover=0.1", "on_infeasible=stop", *FAST
    )
    assert done.status == 2 and "'SPMV', period 0, path 0" in done.err
    assert len(list(Path("runs/failed").glob("*.npz"))) == 1 and not Path("out").exists()


def test_a_users_own_preset(cli):
    Path("conf/experiment").mkdir(parents=True)
    text = "# @package _global_\ndefaults: [robust_normal_1, _self_]\ncost: {rate: 0.03}\n"
    Path("conf/experiment/mine.yaml").write_text(text)
    assert (
        cli("--config-dir", "conf", "experiment=mine", "task=plan", "hydra.run.dir=out").status == 0
    )
    assert config()["cost"]["rate"] == 0.03
    Path("conf/experiment/backtest.yaml").write_text(text)
    assert "packaged" in cli("--config-dir", "conf", "experiment=backtest").err


@pytest.mark.parametrize("name", presets())
def test_every_preset_is_valid(name):
    assert Request(registry.registry(), sw.preset(name)).strategies


@pytest.mark.long
@pytest.mark.parametrize("name", presets())
def test_every_preset_runs_with_no_file(cli, name):
    market = sw.preset(name)["market"]["name"]
    short = ["periods=3"] if market == "history" else ["paths=2"]
    done = cli(f"experiment={name}", *short, "n_jobs=1", "hydra.run.dir=out")
    assert done.status == 0 and sw.load("out").record["experiment"] == name, done.err


def test_listings(cli):
    assert "risk_aversion=1.0" in cli("plugins").out and "robust_factor_6" in cli("plugins").out
    assert "robust_single" not in cli("plugins", "market").out
    assert all(word in cli("--help").out for word in ("paths", "tournament", "ledoit_wolf"))


def test_the_config_reference_is_current():
    assert (ROOT / "docs/config.md").read_text("utf-8") == catalog.reference(registry.Registry())


@pytest.mark.parametrize("kind", registry.KINDS)
@pytest.mark.slow
def test_a_new_plugin_runs_and_passes_its_test(cli, monkeypatch, kind):
    name = f"my_{kind}"
    done = cli("new", kind, name)
    command = next(line for line in done.out.splitlines() if line.startswith("Run it"))
    words = [word.strip("'") for word in command.split()[3:] if not word.startswith("paths")]
    assert cli(*words, "paths=5", "periods=2", "hydra.run.dir=out").status == 0
    assert name in json.dumps(config())
    monkeypatch.syspath_prepend(Path.cwd())
    getattr(__import__(f"test_{name}"), f"test_{name}_conforms")()
    Path(f"{name}.py").write_text("mine")
    assert cli("new", kind, name).status == 2 and Path(f"{name}.py").read_text() == "mine"


LATE_IMPORTER = """
from dataclasses import dataclass
import stagewise as sw

@dataclass
class Mine:
    def decide(self, now):
        from neighbour import WEIGHT
        return [WEIGHT, 0, 0]

@sw.hookimpl
def stagewise_strategies():
    return {"mine": Mine}
"""


def test_a_plugin_file_leaves_nothing_behind_for_the_next_command(cli):
    before = list(sys.path)
    for folder, weight in (("one", 0.25), ("other", 0.5)):
        Path(folder).mkdir()
        Path(folder, "mine.py").write_text(LATE_IMPORTER)
        Path(folder, "neighbour.py").write_text(f"WEIGHT = {weight}")
        words = "task=plan", "strategies=[mine]", f"hydra.run.dir={folder}/out"
        assert cli("--plugin", f"{folder}/mine.py", *words).status == 0
        assert sw.load(f"{folder}/out").weights.iloc[0, 0] == pytest.approx(weight)
    assert sys.path == before and cli("new", "strategy", "mine").status == 0


def test_entry_points_a_broken_plugin_and_a_name_clash(cli, monkeypatch):
    cli("new", "strategy", "packaged", "--package")
    project = tomllib.loads(Path("packaged/pyproject.toml").read_text())["project"]
    Path("packaged/broken_plugin.py").write_text("import not_there")
    offered = project["entry-points"]["stagewise"] | {
        "broken": "broken_plugin",
        "builtin": "stagewise_plugins",
    }
    points = [EntryPoint(name, value, "stagewise") for name, value in offered.items()]
    monkeypatch.setattr(registry, "entry_points", lambda group: points)
    monkeypatch.setattr(sys, "path", [*sys.path, str(Path("packaged").resolve())])
    run = sw.tasks.execution.execute(
        "plan", Request(registry.Registry(), {"strategies": ["packaged"]})
    )
    assert "broken_plugin failed to load" in run.warnings[0] and "not_there" in run.warnings[0]
    with pytest.raises(sw.InputError, match="one in packaged and one in .*packaged.py"):
        registry.Registry(["packaged/packaged.py"])
