"""A sweep, from its folder to its verdict."""

import os
import shutil
import socket
import time
import uuid
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

from hydra.core.override_parser.types import Override
from omegaconf import DictConfig, OmegaConf

from stagewise.app import child, compose, search, terminal
from stagewise.app.hydra_main import Configs, literal
from stagewise.app.job import Invocation, computing
from stagewise.app.launch import Launch
from stagewise.app.sweep_job import Attempt
from stagewise.app.tracked import track, ui_command
from stagewise.discovery.schema import keys_of
from stagewise.model.errors import InputError, require
from stagewise.results.roles import Roles, head
from stagewise.results.sweep import MANIFEST, Sweep
from stagewise.results.sweep_summary import left_off, paragraphs, ranking
from stagewise.tasks.sharing import Shared

_MOST_VERDICTS, _MOST_ROWS = 12, 24
_SHARED = ".shared-"


def run(
    configs: Configs,
    invocation: Invocation,
    launch: Launch,
    cfg: DictConfig,
    lines: list[str],
    place: Path | None,
    fresh: Path,
) -> int:
    """`place` is the folder that the user chose, and `fresh` one of ours."""
    overrides = [compose.parse(line) for line in lines]
    swept = {compose.swept_key(o): o for o in overrides if o.is_sweep_override()}
    _check(cfg, launch, list(swept))
    searched = search.Search.of(cfg, launch, overrides)
    if searched is None:
        jobs = [dict(zip(swept, x, strict=True)) for x in product(*map(_values, swept.values()))]
    else:
        jobs = [{}] * searched.trials
    asked = [*invocation.plugin_files, *(x for x in computing(lines) if head(x) != "sweep")]
    earlier = _earlier(launch, asked, place) if launch.resume else None
    record = {
        "id": earlier.record["id"] if earlier else uuid.uuid4().hex,
        "attempt": uuid.uuid4().hex,
        "command": replace(invocation, flags=("-m", *invocation.flags)).command(lines),
        "asked": asked,
        "keys": list(swept),
        "sorting": vars(launch.sweep),
        "searched": searched is not None,
        "jobs": jobs,
    }
    sweep = Sweep(earlier.folder if earlier else place or fresh, record)
    shared = Shared(sweep.folder.absolute() / f"{_SHARED}{record['attempt']}", tuple(swept))
    fixed = frozenset(map(compose.swept_key, overrides)) - set(swept) | {"runs_dir"}
    origin = socket.gethostname(), os.getpid(), time.time()
    attempt = Attempt(invocation, launch, sweep, shared, fixed, searched, *origin)
    ours = _settings(cfg, launch, sweep.folder) | (searched.settings if searched else {})
    lines = [x for x, o in zip(lines, overrides, strict=True) if compose.swept_key(o) not in ours]
    lines += [f"{'++' * (key == 'runs_dir')}{key}={value}" for key, value in ours.items()]
    return _see_through(configs, attempt, lines)


def _check(cfg: DictConfig, launch: Launch, keys: Sequence[str]) -> None:
    written: Any = OmegaConf.to_container(cfg.hydra.sweep)
    require(
        written["subdir"] == "${hydra.job.num}",
        "hydra.sweep.subdir is fixed: jobs are numbered. Leave it out.",
    )
    for key in keys:
        require(
            head(key) == "task" or head(key) not in keys_of(Launch),
            f"{key} is shared by a sweep: give it one value.",
        )
    launch.sweep.check(keys)


def _values(override: Override) -> list[Any]:
    require(
        override.is_discrete_sweep()
        and not any(f in str(override.input_line) for f in ("glob(", "shuffle(")),
        f"{override.input_line}: list the values, or use range(...). An interval takes "
        "hydra/sweeper=optuna.",
    )
    return [compose.swept_value(compose.parse(f"x={x}")) for x in override.sweep_string_iterator()]


def _settings(cfg: DictConfig, launch: Launch, folder: Path) -> dict[str, Any]:
    """The overrides that make Hydra run the sweep that was settled here."""
    found: dict[str, Any] = {
        "hydra.sweep.dir": literal(folder.absolute()),
        "hydra.mode": "MULTIRUN",
    }
    if cfg.hydra.sweeper.get("params"):
        found["hydra.sweeper.params"] = "null"
    if launch.runs_dir != Launch.runs_dir:
        found["runs_dir"] = literal(launch.runs_dir)
    chosen = cfg.hydra.runtime.choices["hydra/launcher"]
    typed = {compose.parse(line).key_or_group for line in cfg.hydra.overrides.hydra}
    with compose.resolving():
        side_by_side = cfg.n_jobs != 1 and cfg.backend != "dask"
    if side_by_side and (
        chosen == "joblib" or (chosen == "basic" and "hydra/launcher" not in typed)
    ):
        found["hydra/launcher"] = "joblib"
        if chosen == "basic" or cfg.hydra.launcher.n_jobs == -1:
            found |= {key: cfg.n_jobs for key in ["hydra.launcher.n_jobs"] if key not in typed}
    return found


def _earlier(launch: Launch, asked: list[str], place: Path | None) -> Sweep | None:
    """The latest sweep that was started by the same command."""
    manifests = [place / MANIFEST] if place else Path(launch.runs_dir).glob(f"*/{MANIFEST}")
    for manifest in sorted(filter(Path.exists, manifests), key=os.path.getmtime, reverse=True):
        with suppress(InputError):
            sweep = Sweep.open(manifest.parent)
            if place or sweep.record["asked"] == asked:
                return sweep
    terminal.aside("Warning: no earlier sweep was started by this command, so all jobs run.")
    return None


def _see_through(configs: Configs, attempt: Attempt, lines: Sequence[str]) -> int:
    sweep, is_new = attempt.sweep, not attempt.sweep.folder.exists()
    sweep.begin()
    try:
        _launch(configs, attempt, lines)
        jobs = sweep.jobs()
        if all(job.bad_input for job in jobs):
            raise InputError("\n".join(dict.fromkeys(job.error for job in jobs)))
    except BaseException as error:
        if isinstance(error, InputError) and is_new and not _finished(sweep):
            shutil.rmtree(sweep.folder)
        else:
            with suppress(OSError):
                _close(sweep, attempt.launch)
        raise
    _close(sweep, attempt.launch)
    return int(_finished(sweep) < len(jobs))


def _finished(sweep: Sweep) -> int:
    return sum(job.status == "finished" for job in sweep.jobs())


def _launch(configs: Configs, attempt: Attempt, lines: Sequence[str]) -> None:
    sweep = attempt.sweep
    try:
        attempt.shared.folder.mkdir()
        configs.run(lambda cfg: attempt.run_job(cfg), ["-m", *lines])
    except (InputError, OSError):
        raise
    except Exception as error:
        # Optuna raises if no trial has a figure, and a launcher if it loses a worker.
        if any(job.status == "not run" for job in sweep.jobs()):
            cause = f"{type(error).__name__}: {str(error).strip()[:500]}"
            terminal.aside(f"Error: Hydra stopped the sweep. {cause}")
    finally:
        child.dismiss()
        for folder in sweep.folder.glob(f"{_SHARED}*"):
            shutil.rmtree(folder, ignore_errors=True)
        for folder in sweep.folder.glob("[0-9]*"):
            with suppress(OSError):  # Hydra made it, and it goes only if it is empty
                folder.rmdir()


def _close(sweep: Sweep, launch: Launch) -> None:
    try:
        found = sweep.summarise()
        tell(sweep)
        if len(table := ranking(found, _MOST_ROWS)):
            terminal.say(f"{terminal.table_text(table)}\n{left_off(found, table)}".strip() + "\n")
    finally:
        tracked = track(launch, lambda tracker: tracker.log_sweep(sweep))
    for line in sweep.failures():
        terminal.say(line)
    jobs = sweep.jobs()
    counts = {s: sum(job.status == s for job in jobs) for s in ("finished", "failed", "not run")}
    reused = f" ({sum(job.reused for job in jobs)} reused)" * launch.resume
    terminal.say(
        f"{counts['finished']} of {len(jobs)} jobs finished{reused}"
        + "".join(f", {counts[s]} {s}" for s in ("failed", "not run") if counts[s])
        + (". Add resume=true to run only the rest." if counts["finished"] < len(jobs) else ".")
    )
    names = ", ".join(["report.html", *["candidates.csv"] * bool(found.verdicts), "sweep.csv"])
    terminal.say(f"Files: {sweep.folder}  ({names})")
    if tracked:
        terminal.say(f"MLflow: {ui_command(launch)}")


def tell(sweep: Sweep) -> None:
    if "verdicts" in sweep.record:
        for text in paragraphs(sweep.record, _MOST_VERDICTS):
            terminal.say(f"{text}\n")


def sort_again(folder: Path, roles: Roles) -> None:
    """The sweep's next report gives its keys these roles."""
    require((folder / MANIFEST).exists(), f"sweep.* needs a sweep's folder, and {folder} is none.")
    sweep = Sweep.open(folder)
    roles.check(sweep.record["keys"])
    search.check_roles(roles, sweep.record.get("searched", False))
    sweep.record["sorting"] = vars(roles)
    sweep.save()
