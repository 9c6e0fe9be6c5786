"""Against real servers on 127.0.0.1, and in a real browser."""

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
from support import made_up_returns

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


def test_a_sweep_in_the_mlflow_ui(cli, spawn, browser):
    assert cli("-m", "paths=50", "cost.rate=0.02,0.001,0.01", track=True).status == 0
    port = free_port()
    server = spawn("stagewise", "ui", "--port", port)
    link = next(line for line in server.stdout if line.startswith("Open")).split()[1]
    assert link.startswith(f"http://127.0.0.1:{port}/")

    def page():
        return browser.find_element("tag name", "body").text

    def jobs():
        script = "return [...document.querySelectorAll('.ag-row')]"
        script += ".map(row => [+row.getAttribute('row-index'), row.innerText])"
        rows = " ".join(text for _, text in sorted(browser.execute_script(script)))
        return re.findall(r"cost\.rate=([\d.]+)", rows)

    def visit(address):
        browser.get("about:blank")
        browser.get(address)

    visit(link)
    wait_for(lambda: len(jobs()) == 3 and "MPR1/mean" in page(), 60)
    browser.find_element("css selector", ".ag-header-cell[col-id*='MPN/mean']").click()
    wait_for(lambda: jobs() == ["0.001", "0.01", "0.02"], 60)
    visit(link + "&compareRunsMode=CHART")
    wait_for(lambda: len(browser.find_elements("css selector", ".scatterlayer .point")) >= 3, 60)
    assert "Against the swept keys" in page()
    visit(link)
    search = wait_for(lambda: browser.find_elements("css selector", "[data-testid=search-box]"))[0]
    wait_for(lambda: len(jobs()) == 3, 60)
    search.send_keys("metrics.`swept/cost.rate` > 0.015\n")
    wait_for(lambda: jobs() == ["0.02"], 60)

    run = (
        browser.find_element("partial link text", "cost.rate=0.02")
        .get_attribute("href")
        .split("?")[0]
    )
    visit(f"{run}/artifacts/report.html")
    browser.switch_to.frame(
        wait_for(lambda: browser.find_elements("css selector", "iframe.mlflow-html-iframe"), 60)[0]
    )
    wait_for(lambda: "leads on" in page(), 60)
    widths = browser.execute_script("return [...document.images].map(image => image.naturalWidth)")
    assert len(widths) == 6 and min(widths) > 0

    server.terminate()
    assert server.wait() == 0 and not listening(port)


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
