"""Against real servers on 127.0.0.1, and in a real browser."""

import json
import os
import re
import shutil
import socket
import threading
import time
from pathlib import Path

import pandas as pd
import pytest

import stagewise as sw
from stagewise.tracking.ownership import doubt
from support import made_up_returns
from tracking.stores import AGE, TINY, make

pytestmark = pytest.mark.services

SLOW_PLUGIN = """
import os, time
from dataclasses import dataclass
from pathlib import Path
import stagewise as sw

@dataclass
class Slow:
    folder: str = "."

    def decide(self, now):
        Path(self.folder, f"{os.getpid()}.pid").touch()
        time.sleep(0.1)
        return now.rng.dirichlet([1] * len(now.assets))

@sw.hookimpl
def stagewise_strategies():
    return {"slow": Slow}
"""


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.1)
    return found


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def test_dask_survives_a_lost_worker_and_gives_the_local_numbers(cli, spawn, tmp_path):
    port = free_port()
    address, local = f"tcp://127.0.0.1:{port}", ("--host", "127.0.0.1", "--no-dashboard")
    local += ("--dashboard-address", "127.0.0.1:0")
    spawn("dask", "scheduler", "--port", port, *local)
    wait_for(lambda: listening(port))
    workers = [
        spawn("dask", "worker", address, "--nthreads", 1, "--no-nanny", *local) for _ in range(2)
    ]
    Path("private").mkdir()  # where the workers cannot import it from
    Path("private/slow.py").write_text(SLOW_PLUGIN)
    words = (
        "--plugin",
        "private/slow.py",
        "strategies=[slow,MPR1]",
        f"strategies.slow.folder={tmp_path}",
    )
    words += ("paths=240", "batch=10")

    def kill_a_busy_worker():
        wait_for(Path(f"{workers[0].pid}.pid").exists)
        workers[0].kill()

    killer = threading.Thread(target=kill_a_busy_worker)
    killer.start()
    afar = cli(*words, "backend=dask", f"scheduler={address}", "hydra.run.dir=afar")
    killer.join()
    assert afar.status == 0 and workers[0].wait() != 0 and Path(f"{workers[1].pid}.pid").exists()
    assert cli(*words, "hydra.run.dir=here").status == 0
    pd.testing.assert_frame_equal(sw.load("afar").paths, sw.load("here").paths, check_exact=True)


def test_tracking_on_a_server(cli, spawn, monkeypatch):
    import mlflow

    port = free_port()
    monkeypatch.setenv("MLFLOW_SERVER_ENABLE_JOB_EXECUTION", "false")
    store = ("--backend-store-uri", "sqlite:///server.db", "--workers", 1)
    spawn("mlflow", "server", "--host", "127.0.0.1", "--port", port, *store)
    wait_for(lambda: listening(port))
    uri = f"http://127.0.0.1:{port}"
    done = cli("-m", "paths=20", "cost.rate=0,0.01", f"tracking.uri={uri}", track=True)
    assert done.status == 0 and f"MLflow: {uri}" in done.out and not Path("runs/mlflow.db").exists()
    client = mlflow.MlflowClient(uri)
    experiment = client.get_experiment_by_name("stagewise").experiment_id
    assert [run.info.status for run in client.search_runs([experiment])] == ["FINISHED"] * 3
    (run,) = client.search_runs([experiment], "metrics.`swept/cost.rate` > 0.005")
    assert run.data.params["cost.rate"] == "0.01" and run.data.metrics["MPN/cost_paid"] > 0
    assert "report.html" in [file.path for file in client.list_artifacts(run.info.run_id)]


@pytest.fixture
def browser(monkeypatch):
    from selenium import webdriver

    chromium, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (chromium and driver):
        pytest.skip("chromium and chromedriver are not on PATH")
    monkeypatch.setenv("SE_AVOID_STATS", "true")
    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    flags = ["headless", "disable-gpu", "disable-quic", "no-first-run", "disable-sync"]
    flags += ["disable-background-networking", "disable-component-update", "window-size=2400,1000"]
    flags += ["host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
    for flag in flags + ["no-sandbox"] * (os.geteuid() == 0):
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as browser:
        yield browser


TABLE = """
const rows = {};
for (const cell of document.querySelectorAll('.ag-row [col-id]'))
  (rows[cell.closest('.ag-row').getAttribute('row-index')] ??= {})
    [cell.getAttribute('col-id').split('`')[1] ?? ''] = cell.innerText.trim().split('\\n').pop();
return Object.values(rows)
"""
CURVES = """
return [...document.querySelectorAll('.js-plotly-plot')]
  .map(plot => new Set([...plot.querySelectorAll('.js-line')].map(x => x.getAttribute('d'))).size)
  .filter(Boolean)
"""
CLIPPED_HEADS = """
return [...document.querySelectorAll('.ag-header-cell')].filter(head => {
  const box = head.getBoundingClientRect(), text = document.createRange();
  const label = [...head.querySelectorAll('*')].findLast(x => x.innerText?.trim());
  if (!label) return false;
  text.selectNodeContents(label);
  const ink = text.getBoundingClientRect();
  return ink.right > box.right || ink.height > box.height + 4;
}).map(head => head.innerText)
"""


def test_a_sweep_in_the_mlflow_ui(cli, spawn, browser, monkeypatch):
    made_up_returns(120, 4).to_csv("r.csv")
    words = ("market=history", "market.path=r.csv", "warmup=24", "verdict.metric=sharpe")
    words += ("strategies=[mean_variance,equal_weight]",)
    assert cli("-m", *TINY, "seed=0,1", track=True).status == 0
    tuning = ("-m", *words, "strategies.mean_variance.risk_aversion=20,1,5", "hydra.sweep.dir=out")
    assert cli(*tuning, track=True).status == 0
    # Where MLflow's own server would look for stores, and upgrade them.
    untouched = (theirs := make("mlflow.db", AGE)).read_bytes()
    monkeypatch.setenv("MLFLOW_REGISTRY_STORE_URI", f"sqlite:///{theirs}")
    port = free_port()
    server = spawn("stagewise", "ui", "--port", port)
    link = next(line for line in server.stdout if line.startswith("Open")).split()[1]
    assert link.startswith(f"http://127.0.0.1:{port}/")

    def find(selector):
        return browser.find_elements("css selector", selector)

    def page():
        return browser.find_element("tag name", "body").text

    def names():
        return [row.get("Run Name") for row in browser.execute_script(TABLE)]

    def visit(address):
        browser.get("about:blank")
        browser.get(address)

    visit(link)
    jobs = ["#0 risk_aversion=20", "#1 risk_aversion=1", "#2 risk_aversion=5"]
    wait_for(lambda: names() == ["out", *jobs] and "mean_variance/sharpe" in page(), 60)
    parent, *rows = browser.execute_script(TABLE)
    (verdict,) = json.loads(Path("out/sweep.json").read_text())["verdicts"]
    assert parent["leader"] == verdict["leader"]
    assert float(parent["leader_value"]) == pytest.approx(verdict["value"])
    for number, row in enumerate(rows):
        sharpe = sw.load(f"out/{number}").metrics["sharpe"]
        assert {x: float(row[f"{x}/sharpe"]) for x in sharpe.index} == pytest.approx(dict(sharpe))
        assert row["leader"] == sharpe.idxmax()
    assert browser.execute_script(CLIPPED_HEADS) == []
    assert not find("[data-assistant-ui=true] textarea") and "MLflow Assistant" not in page()

    find(".ag-header-cell[col-id*='swept/risk_aversion']")[0].click()
    wait_for(lambda: [x for x in names() if x in jobs] == [jobs[0], jobs[2], jobs[1]], 60)
    visit(link + "&compareRunsMode=CHART")
    wait_for(lambda: len(find(".scatterlayer .point")) >= 6, 60)
    assert "Against the swept keys" in page()
    browser.set_window_size(2400, 1600)
    wait_for(lambda: browser.execute_script(CURVES) == [3, 1], 60)  # equal_weight's coincide
    assert "mean_variance/wealth" in page() and "2010" in [x.text for x in find(".xtick")]
    visit(link)
    wait_for(lambda: len(names()) == 4, 60)
    find("[data-testid=search-box]")[0].send_keys(" and metrics.`swept/risk_aversion` > 10\n")
    wait_for(lambda: names() == jobs[:1], 60)

    run = browser.find_element("partial link text", jobs[0]).get_attribute("href").split("?")[0]
    visit(run)
    sentence = sw.load("out/0").record["verdict"]["sentence"]
    wait_for(lambda: sentence in page() and re.search(r"r\.csv \(\w+\)", page()), 60)
    visit(f"{run}/artifacts/report.html")
    browser.switch_to.frame(wait_for(lambda: find("iframe.mlflow-html-iframe"), 60)[0])
    wait_for(lambda: "leads on" in page(), 60)
    widths = browser.execute_script("return [...document.images].map(image => image.naturalWidth)")
    assert len(widths) == Path("out/0/report.html").read_text().count("<img ") and min(widths) > 0

    server.terminate()
    assert server.wait() == 0 and not listening(port)
    assert theirs.read_bytes() == untouched and doubt(Path("runs/mlflow.db")) is None


def test_a_backtests_charts_hover_and_zoom_and_ten_strategies_fit(browser, tmp_path):
    from selenium.webdriver import ActionChains

    odd = "</script><img src=x onerror=alert(1)>"
    names = [odd, *(f"a_long_strategy_name_{i}" for i in range(9))]
    frame = made_up_returns(360, 11)
    pairs = zip(names, frame, strict=False)
    strategies = {name: {"name": "fixed_mix", "weights": {asset: 1}} for name, asset in pairs}
    run = sw.compare(frame, strategies, warmup=0, benchmark="K", wealth=1e6, cost=0.001)
    browser.set_window_size(1280, 1400)
    browser.get((run.save(tmp_path) / "report.html").as_uri())

    def find(selector):
        return browser.find_elements("css selector", selector)

    def points():
        return browser.execute_script("return document.querySelector('polyline').points.length")

    def hover(offset):
        """Checks the figures under the pointer, and gives their date."""
        ActionChains(browser).move_to_element_with_offset(plot, offset, 0).perform()
        head, *rows = (row.find_elements("css selector", "th, td") for row in find(".tip tr"))
        date = pd.Timestamp(head[0].text)
        for name, wealth, fall in ([cell.text for cell in row] for row in rows):
            known = run.wealth.loc[:date, name.removesuffix(" (benchmark)")]
            assert float(wealth.replace(",", "")) == pytest.approx(known.iloc[-1], abs=0.5)
            expected = 100 * (known.iloc[-1] / known.max() - 1)
            assert float(fall.rstrip("%")) == pytest.approx(expected, abs=0.006)
        assert len(rows) == 11
        return date

    wait_for(lambda: len(find("polyline")) == 22, 20)
    (plot,) = find(".plot")
    mark = next(text.rect for text in find(".time") if text.text == "2015")
    offset = mark["x"] + mark["width"] / 2 - plot.rect["x"] - plot.rect["width"] / 2
    assert hover(round(offset)) == pd.Timestamp("2014-12-31") and points() == 361
    start, end = hover(-100), hover(100)
    ActionChains(browser).click_and_hold().move_by_offset(-200, 0).release().perform()
    edge = plot.size["width"] // 2 - 3
    assert (hover(-edge), hover(edge), points()) == (start, end, len(run.wealth[start:end]))
    ActionChains(browser).double_click(plot).perform()
    assert points() == 361
    assert find(".legend button")[0].text == odd
    find(".legend button")[0].click()
    assert len(find("polyline")) == 20

    script = "document.querySelectorAll('details').forEach(part => part.open = true);"
    script += "return [...document.querySelectorAll('html, .table')]"
    script += ".filter(part => part.scrollWidth > part.clientWidth).map(part => part.innerText)"
    assert browser.execute_script(script) == [] and browser.get_log("browser") == []
    assert browser.execute_script("return performance.getEntriesByType('resource')") == []
