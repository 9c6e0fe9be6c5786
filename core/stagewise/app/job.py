"""One composed config, run to a folder: alone, or as a job of a sweep."""

import gc
import shlex
import shutil
import traceback
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from stagewise.app import compose, terminal
from stagewise.app.launch import Launch
from stagewise.app.tracked import track, ui_command
from stagewise.discovery.registry import registry
from stagewise.model.errors import InputError, SolveError, require
from stagewise.results.run import STAGING, Run, load, read_record
from stagewise.results.sweep import Sweep
from stagewise.simulate.parallel import Progress
from stagewise.tasks.execution import execute
from stagewise.tasks.provenance import PLACEMENT, provenance
from stagewise.tasks.request import Request

# Overrides that say where and how a command runs, and not what it computes.
_INCIDENTAL = (*PLACEMENT, "hydra", "resume", "tracking", "runs_dir")


@dataclass(frozen=True)
class Invocation:
    """What the command line holds besides overrides. It travels to a sweep's workers."""

    plugin_files: tuple[str, ...]
    flags: tuple[str, ...]
    launch: Launch
    sweep: Sweep | None = None

    def command(self, lines: list[str]) -> str:
        """The command that repeats a run or a sweep."""
        words = [word for file in self.plugin_files for word in ("--plugin", file)]
        return shlex.join(["stagewise", *self.flags, *words, *computing(lines)])


def computing(lines: list[str]) -> list[str]:
    """The overrides that decide the numbers."""
    bare = [line.removeprefix("++") for line in lines]
    heads = [line.lstrip("+~").partition("=")[0].replace("/", ".").split(".")[0] for line in bare]
    return [line for line, head in zip(bare, heads, strict=True) if head not in _INCIDENTAL]


def collect_seldom() -> None:
    """With CVXPY, MLflow and Matplotlib loaded, a full garbage collection takes 0.2 s or so."""
    gc.set_threshold(50_000)


def is_bad_input(error: BaseException) -> bool:
    return isinstance(error, InputError) or (isinstance(error, SolveError) and error.infeasible)


def run_alone(cfg: DictConfig, invocation: Invocation) -> None:
    folder = Path(HydraConfig.get().run.dir)
    try:
        with terminal.progress_bar() as progress:
            launch, run, _ = _produce(cfg, invocation, folder, progress)
    except BaseException:
        with suppress(OSError):  # Hydra made it, and it goes only if it is empty
            folder.rmdir()
        raise
    whereabouts = [f"Files: {folder}  (open report.html)"]
    if track(launch, lambda tracker: tracker.log_run(folder)):
        whereabouts.append(f"MLflow: {ui_command(launch)}")
    terminal.show(run, whereabouts)


def run_in_sweep(cfg: DictConfig, invocation: Invocation) -> None:
    """A failure is recorded and goes no further, so that the other jobs run."""
    collect_seldom()
    sweep, number = invocation.sweep, int(HydraConfig.get().job.num)
    assert sweep is not None
    folder = sweep.folder / str(number)
    status: dict[str, Any]
    try:
        for debris in folder.glob(f"{STAGING}*"):
            shutil.rmtree(debris, ignore_errors=True)
        _, run, reused = _produce(cfg, invocation, folder, None)
        status = {"status": "finished", "reused": reused}
        news = "reused" if reused else f"{run.record['seconds']:.1f} s"
        news += f", {len(run.warnings)} warning(s)" * bool(run.warnings)
    except (Exception, SystemExit) as error:
        expected = isinstance(error, InputError | SolveError | OSError)
        news = str(error) if expected else "".join(traceback.format_exception_only(error)).strip()
        status = {"status": "failed", "bad_input": is_bad_input(error), "error": news}
        news = "failed" if expected else f"failed\n{traceback.format_exc()}"
    with suppress(OSError):  # on a full disk the job stays "not run"
        sweep.mark(number, **status)
    job = sweep.job(number)
    terminal.aside(f"[{number + 1}/{len(sweep.record['jobs'])}] {job}: {news}")
    if job.status == "finished":
        track(invocation.launch, lambda tracker: tracker.log_job(sweep, job), quiet=True)


def _produce(
    cfg: DictConfig, invocation: Invocation, folder: Path, progress: Progress | None
) -> tuple[Launch, Run, bool]:
    """The run, saved in `folder`, and whether it was already there."""
    hydra, plugins = HydraConfig.get(), registry(invocation.plugin_files)
    lines: Any = OmegaConf.to_container(hydra.overrides.task, resolve=False)
    sweeping = invocation.sweep is not None
    launch, arguments = compose.split(cfg, lines, plugins, sweeping)
    if sweeping:
        require(
            replace(launch, task="compare") == replace(invocation.launch, task="compare"),
            "runs_dir, resume and tracking are shared by a sweep: set each once, in the command.",
        )
        if "joblib" in str(hydra.runtime.choices["hydra/launcher"]) and hydra.launcher.n_jobs != 1:
            arguments["n_jobs"] = 1  # the cores are already spent on jobs
    request = Request(plugins, arguments)
    if launch.resume:
        with suppress(InputError):  # nothing whole is there, so it is run
            wanted = provenance(launch.task, request.describe(), plugins)["fingerprint"]
            if read_record(folder)["fingerprint"] == wanted:
                return launch, load(folder), True
    run = execute(launch.task, request, progress, Path(launch.runs_dir) / "failed")
    run.record["command"] = invocation.command(lines)
    run.record["experiment"] = hydra.runtime.choices.get("experiment")
    run.save(folder)
    return launch, run, False
