"""One composed config, run to a folder."""

import gc
import io
import shlex
from collections.abc import Sequence
from contextlib import chdir, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from stagewise.app import compose, terminal
from stagewise.app.launch import Launch
from stagewise.app.tracked import track, ui_command
from stagewise.discovery.registry import registry
from stagewise.model.errors import InputError, SolveError
from stagewise.results.result import Result, load
from stagewise.results.run import read_record
from stagewise.simulate.parallel import Progress
from stagewise.tasks.execution import execute
from stagewise.tasks.provenance import PLACEMENT, anchored, provenance
from stagewise.tasks.request import Request
from stagewise.tasks.sharing import Shared

# Overrides that say where and how a command runs, and not what it computes.
_INCIDENTAL = (*PLACEMENT, "hydra", "resume", "tracking", "runs_dir", "job_timeout")


@dataclass(frozen=True)
class Invocation:
    """What the command line holds besides overrides."""

    plugin_files: tuple[str, ...]
    flags: tuple[str, ...]
    origin: Path
    """The folder that it was typed in."""

    def command(self, lines: Sequence[str]) -> str:
        """The command that repeats a run or a sweep."""
        words = [word for file in self.plugin_files for word in ("--plugin", file)]
        return shlex.join(["stagewise", *self.flags, *words, *computing(lines)])


def computing(lines: Sequence[str]) -> list[str]:
    """The overrides that decide the numbers."""
    bare = [line.removeprefix("++") for line in lines]
    keys = [line.lstrip("+~").partition("=")[0].replace("/", ".").split(".") for line in bare]
    return [
        line
        for line, key in zip(bare, keys, strict=True)
        if key[0] not in _INCIDENTAL or key[:2] == ["hydra", "sweeper"]
    ]


def collect_seldom() -> None:
    """With CVXPY, MLflow and Matplotlib loaded, a full garbage collection takes 0.2 s or so."""
    gc.set_threshold(50_000)


def exit_quickly() -> None:
    """Python's last collections would take a fifth of a short run. Without them, a file that a
    plugin left open may never be closed, so each is flushed."""
    for found in gc.get_objects():
        if type(found) in (io.TextIOWrapper, io.BufferedWriter, io.BufferedRandom):
            with suppress(OSError, ValueError):
                found.flush()
    gc.freeze()


def is_bad_input(error: BaseException) -> bool:
    return isinstance(error, InputError) or (isinstance(error, SolveError) and error.infeasible)


@dataclass(frozen=True)
class Composed:
    """A job as Hydra hands it over, in plain values. Its methods are called from the origin."""

    invocation: Invocation
    config: dict[str, Any]
    lines: list[str]
    experiment: str | None
    workplace: Path
    """Where plugins run: the job's own folder with `hydra.job.chdir`, and else the origin."""

    @classmethod
    def of(cls, cfg: DictConfig, invocation: Invocation, here: Path) -> "Composed":
        hydra = HydraConfig.get()
        lines: Any = OmegaConf.to_container(hydra.overrides.task, resolve=False)
        experiment = hydra.runtime.choices.get("experiment")
        workplace = here if hydra.job.chdir else invocation.origin
        return cls(invocation, compose.resolved(cfg), lines, experiment, workplace)

    def split(self, sweeping: bool) -> tuple[Launch, dict[str, Any]]:
        config = dict(self.config)
        if self.workplace != self.invocation.origin:
            config |= anchored({key: x for key, x in config.items() if key not in vars(Launch())})
        return compose.split(config, self.lines, registry(self.invocation.plugin_files), sweeping)

    def produce(
        self,
        launch: Launch,
        arguments: dict[str, Any],
        folder: Path,
        progress: Progress | None = None,
        shared: Shared | None = None,
    ) -> tuple[Result, bool]:
        """The run, and whether it is saved in `folder` already."""
        plugins = registry(self.invocation.plugin_files)
        request = Request(plugins, arguments)
        if launch.resume:
            with suppress(InputError):  # nothing whole is there, so it is run
                wanted = provenance(launch.task, request.describe(), plugins)["fingerprint"]
                if read_record(folder)["fingerprint"] == wanted:
                    return load(folder), True
        failures = Path(launch.runs_dir, "failed")
        failures = failures if self.workplace == self.invocation.origin else failures.absolute()
        with chdir(self.workplace):
            run = execute(launch.task, request, progress, failures, shared)
        lines = [line for line in self.lines if not line.lstrip("+").startswith("sweep.")]
        run.record.update(command=self.invocation.command(lines), experiment=self.experiment)
        return run, False


def run_alone(cfg: DictConfig, invocation: Invocation) -> None:
    folder, here = Path(HydraConfig.get().run.dir), Path.cwd()
    with chdir(invocation.origin):
        try:
            composed = Composed.of(cfg, invocation, here)
            launch, arguments = composed.split(sweeping=False)
            if launch.job_timeout or launch.sweep != Launch().sweep:
                terminal.aside("Warning: job_timeout and sweep.* apply only to a sweep. Add -m.")
            with terminal.progress_bar() as progress:
                run, saved = composed.produce(launch, arguments, folder, progress)
            try:
                terminal.show(run)
            finally:  # also if the output was closed, as by `| head`
                if not saved:
                    run.save(folder)
        except BaseException:
            with suppress(OSError):  # Hydra made it, and it goes only if it is empty
                folder.rmdir()
            raise
        try:
            terminal.say(f"Files: {folder}  (open report.html)")
        finally:
            tracked = track(launch, lambda tracker: tracker.log_run(folder))
        if tracked:
            terminal.say(f"MLflow: {ui_command(launch)}")
