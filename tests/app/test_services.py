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
