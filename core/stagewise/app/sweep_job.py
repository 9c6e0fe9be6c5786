"""One job of a sweep, wherever Hydra's launcher put it. A failure goes no further than the job."""

import os
import shutil
import socket
import sys
import time
import traceback
from contextlib import chdir, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.core.utils import configure_log, setup_globals
from omegaconf import DictConfig

from stagewise.app import child, compose, terminal
from stagewise.app.job import Composed, Invocation, collect_seldom, is_bad_input
from stagewise.app.launch import Launch
from stagewise.app.search import Search
from stagewise.app.tracked import track
from stagewise.model.errors import InputError, SolveError, require
from stagewise.results.run import STAGING
from stagewise.results.sweep import Sweep
from stagewise.simulate.workers import end_with
from stagewise.tasks.sharing import Shared

# What a job loads on its way, which must not count toward the first one's time.
_SLOW_TO_LOAD = ("stagewise.solve.stuffing", "stagewise.results.report", "arch.bootstrap")


@dataclass(frozen=True)
class Attempt:
    """One try at a sweep. It travels to the launcher's workers."""

    invocation: Invocation
    launch: Launch
    sweep: Sweep
    shared: Shared
    fixed: frozenset[str]
    """The keys that have the same override in every job."""
    search: Search | None
    host: str
    owner: int
    """The process of the command, which runs on `host`."""
    started: float

    def run_job(self, cfg: DictConfig) -> float | None:
        """What a search is to better."""
        hydra, here = HydraConfig.get(), Path.cwd()
        launcher = str(hydra.runtime.choices["hydra/launcher"])
        if launcher == "submitit_local":  # whose jobs are made to survive their parent
            end_with(self.owner)
        number, overrides = int(hydra.job.num), map(compose.parse, hydra.overrides.task)
        own = {compose.swept_key(o): o for o in overrides if compose.swept_key(o) not in self.fixed}
        values = {key: compose.swept_value(override) for key, override in own.items()}
        with chdir(self.invocation.origin):
            try:
                composed = Composed.of(cfg, self.invocation, here)
                work = partial(self._work, composed, HydraConfig.instance().cfg, dict(os.environ))
                limit, purpose = self.launch.job_timeout, self.sweep.record["attempt"]
                status = child.call(work, limit, purpose, _SLOW_TO_LOAD * bool(limit))
            except InputError as error:
                status = _failure(error)
            except child.Lost as error:
                status = {"status": "failed", "error": f"{error}.", "news": f"failed: {error}"}
            return self._record(number, values, **status)

    def _record(
        self, number: int, values: dict[str, Any], news: str, **status: Any
    ) -> float | None:
        sweep, total = self.sweep, len(self.sweep.record["jobs"])
        for debris in (sweep.folder / str(number)).glob(f"{STAGING}*"):
            shutil.rmtree(debris, ignore_errors=True)
        with suppress(OSError):  # on a full disk the job stays "not run"
            sweep.mark(number, values=values, **status)
        job = sweep.job(number)
        left = (
            "" if job.reused else terminal.time_left(time.time() - self.started, number + 1, total)
        )
        terminal.aside(f"[{number + 1}/{total}{left}] {job}: {news}")
        if job.status != "finished":
            return None
        # SQLite is not safe between machines. Their jobs are logged at the sweep's end.
        if socket.gethostname() == self.host:
            track(self.launch, lambda tracker: tracker.log_job(sweep, job), quiet=True)
        return None if self.search is None else self.search.objective(job)

    def _work(self, composed: Composed, cfg: Any, environment: dict[str, str]) -> dict[str, Any]:
        """In the child, which is first given what Hydra gives a job."""
        try:
            collect_seldom()
            os.chdir(self.invocation.origin)
            os.environ.update(environment)
            setup_globals()
            HydraConfig.instance().cfg = cfg
            with chdir(composed.workplace):
                configure_log(cfg.hydra.job_logging, cfg.hydra.verbose)
            return self._produce(composed, cfg.hydra)
        except (Exception, SystemExit) as error:
            return _failure(error)
        finally:
            sys.stdout.flush()

    def _produce(self, composed: Composed, hydra: Any) -> dict[str, Any]:
        started, (launch, arguments) = time.perf_counter(), composed.split(sweeping=True)
        require(
            replace(launch, task="compare") == replace(self.launch, task="compare"),
            "runs_dir, resume, tracking, job_timeout and sweep are shared by a sweep: set each "
            "once, in the command.",
        )
        if "joblib" in str(hydra.runtime.choices["hydra/launcher"]) and hydra.launcher.n_jobs != 1:
            arguments["n_jobs"] = 1  # the cores are already spent on jobs
        folder = self.sweep.folder / str(hydra.job.num)
        run, reused = composed.produce(launch, arguments, folder, shared=self.shared)
        if not reused:
            run.save(folder)
        news = "reused" if reused else f"{time.perf_counter() - started:.1f} s"
        news += f", {len(run.warnings)} warning(s)" * bool(run.warnings)
        return {"status": "finished", "reused": reused, "news": news}


def _failure(error: BaseException) -> dict[str, Any]:
    expected = isinstance(error, InputError | SolveError | OSError)
    cause = str(error) if expected else "".join(traceback.format_exception_only(error)).strip()
    news = "failed" if expected else f"failed\n{traceback.format_exc()}"
    return {"status": "failed", "bad_input": is_bad_input(error), "error": cause, "news": news}
