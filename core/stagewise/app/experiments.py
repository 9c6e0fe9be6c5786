"""`stagewise [-m] KEY=VALUE ...`: hand over to Hydra, and see a sweep through to its end."""

import os
import shutil
import signal
import sys
import tempfile
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from datetime import datetime
from importlib import resources
from itertools import product
from pathlib import Path
from typing import Any

import hydra
from hydra.core.override_parser.types import Override
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf

from stagewise.app import compose, terminal
from stagewise.app.job import Invocation, computing, run_alone, run_in_sweep
from stagewise.app.launch import Launch
from stagewise.app.tracked import track, ui_command
from stagewise.discovery.registry import registry
from stagewise.discovery.schema import build, keys_of
from stagewise.model.errors import InputError, require
from stagewise.results import summary
from stagewise.results.sweep import MANIFEST, Sweep
from stagewise.results.yardstick import in_sweep

_MOST_ROWS = 60
# Presets that came after the first release. A user may have had one of that name before.
_YIELDING = ("classic", "retirement")


def launch_of(overrides: list[Override]) -> Launch:
    """The launch keys that have one value on the command line."""
    given = OmegaConf.create()
    for override in overrides:
        if (
            override.key_or_group.split(".")[0] in keys_of(Launch)
            and not override.is_sweep_override()
        ):
            OmegaConf.update(given, override.key_or_group, override.value())
    values: Any = OmegaConf.to_container(given)
    return build(Launch, values, "")


def run(texts: list[str], files: list[str], flags: list[str], multirun: bool) -> int:
    """`flags` are passed on to Hydra."""
    plugins = registry(tuple(files))
    compose.register(plugins)
    overrides = [compose.parse(text) for text in texts]
    own_configs = "--config-dir" in flags
    if own_configs:
        _check_shadowing(Path(flags[flags.index("--config-dir") + 1]))
    lines = compose.complete(overrides, plugins, own_configs)
    invocation = Invocation(tuple(files), tuple(flags), launch_of(overrides))
    single = {o.key_or_group: o.value() for o in overrides if not o.is_sweep_override()}
    name = (
        lines[0].split("=")[1] if lines[0].startswith("experiment=") else single.get("experiment")
    )
    name = name if str(name).isidentifier() and name else invocation.launch.task
    fresh = f"{datetime.now():%Y%m%d-%H%M%S}-{name}-{uuid.uuid4().hex[:4]}"
    if "--cfg" in flags:
        _hydra(lambda cfg: None, [*flags, *lines])
        return 0
    if multirun:
        return _sweep(invocation, overrides, lines, single, fresh)
    for override in overrides:
        require(
            not override.is_sweep_override(),
            f"{override.input_line} has several values. Add -m to sweep them, or write [a,b].",
        )
    if "hydra.run.dir" not in single:
        lines.append(f"hydra.run.dir=${{runs_dir}}/{fresh}")
    _hydra(lambda cfg: run_alone(cfg, invocation), [*flags, *lines])
    return 0


def _check_shadowing(folder: Path) -> None:
    require(folder.is_dir(), f"--config-dir {folder}: there is no such folder.")
    for file in (folder / "experiment").glob("*.yaml"):
        require(
            file.stem not in compose.presets() or file.stem in _YIELDING,
            f"{file} has the name of a packaged experiment, which would win. Rename it.",
        )


@contextmanager
def _packaged(arguments: list[str]) -> Iterator[str]:
    """The packaged configs, without the presets that give way to a user's own."""
    own = (
        Path(arguments[arguments.index("--config-dir") + 1])
        if "--config-dir" in arguments
        else None
    )
    names = [
        f"{name}.yaml"
        for name in _YIELDING
        if own and (own / "experiment" / f"{name}.yaml").exists()
    ]
    if not names:
        yield "pkg://stagewise_conf"
        return
    terminal.aside(f"Warning: {', '.join(names)} in {own} replaces the packaged experiment.")
    with (
        tempfile.TemporaryDirectory() as folder,
        resources.as_file(resources.files("stagewise_conf")) as packaged,
    ):
        shutil.copytree(packaged, folder, ignore=lambda *_: names, dirs_exist_ok=True)
        yield folder


def _hydra(task: Callable[[DictConfig], None], arguments: list[str]) -> None:
    raised: list[Exception] = []

    def job(cfg: DictConfig) -> None:
        try:
            task(cfg)
        except Exception as error:  # carried past Hydra, which would print a banner
            raised.append(error)

    # Without this Hydra prints the error its own way, and exits with 1 whatever the cause.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    argv, sys.argv = sys.argv, ["stagewise", *arguments]
    try:
        with _packaged(arguments) as configs:
            hydra.main(configs, "config", version_base="1.3")(job)()
    except HydraException as error:
        raise InputError(str(error).split("\nConfig search path")[0].strip()) from None
    finally:
        sys.argv = argv
    if raised:
        raise raised[0]


def _sweep(
    invocation: Invocation,
    overrides: list[Override],
    lines: list[str],
    single: dict[str, Any],
    fresh: str,
) -> int:
    swept = {
        o.get_key_element().lstrip("+"): _values(o) for o in overrides if o.is_sweep_override()
    }
    require("hydra.sweep.subdir" not in single, "hydra.sweep.subdir is fixed: jobs are numbered.")
    asked, launch = [*invocation.plugin_files, *computing(lines)], invocation.launch
    place = single.get("hydra.sweep.dir")
    require("${" not in str(place), "hydra.sweep.dir must be a plain path.")
    earlier = _earlier(launch, asked, place) if launch.resume else None
    folder = earlier.folder if earlier else Path(str(place or Path(launch.runs_dir) / fresh))
    record = {
        "id": earlier.record["id"] if earlier else uuid.uuid4().hex,
        "attempt": uuid.uuid4().hex,
        "command": replace(invocation, flags=("-m", *invocation.flags)).command(lines),
        "asked": asked,
        "keys": list(swept),
        "jobs": [dict(zip(swept, values, strict=True)) for values in product(*swept.values())],
    }
    is_new, sweep = not folder.exists(), Sweep(folder, record)
    lines = [line for line in lines if not line.startswith("hydra.sweep.dir=")]
    lines.append("hydra.sweep.dir='{}'".format(str(folder).replace("'", "\\'")))
    if single.get("n_jobs", 1) != 1 and single.get("backend") != "dask":
        wanted = {"hydra/launcher": "joblib", "hydra.launcher.n_jobs": single["n_jobs"]}
        lines += [f"{key}={value}" for key, value in wanted.items() if key not in single]

    sweep.begin()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    invocation = replace(invocation, sweep=sweep)
    try:
        _hydra(lambda cfg: run_in_sweep(cfg, invocation), ["-m", *invocation.flags, *lines])
        jobs = sweep.jobs()
        if all(job.bad_input for job in jobs):
            raise InputError("\n".join(dict.fromkeys(job.error for job in jobs)))
    except BaseException as error:
        if isinstance(error, InputError) and is_new:
            shutil.rmtree(folder)
        else:
            with suppress(OSError):
                _close(sweep, launch)
        raise
    _close(sweep, launch)
    return int(any(job.status != "finished" for job in jobs))


def _values(override: Override) -> list[Any]:
    require(
        override.is_discrete_sweep()
        and not any(f in str(override.input_line) for f in ("glob(", "shuffle(")),
        f"{override.input_line}: list the values, or use range(...).",
    )
    pairs = zip(override.sweep_iterator(), override.sweep_string_iterator(), strict=True)
    return [value if isinstance(value, int | float | str) else text for value, text in pairs]


def _earlier(launch: Launch, asked: list[str], place: Any) -> Sweep | None:
    """The latest sweep that was started by the same command."""
    manifests = (
        [Path(str(place)) / MANIFEST] if place else Path(launch.runs_dir).glob(f"*/{MANIFEST}")
    )
    for manifest in sorted(filter(Path.exists, manifests), key=os.path.getmtime, reverse=True):
        with suppress(InputError):
            sweep = Sweep.open(manifest.parent)
            if place or sweep.record["asked"] == asked:
                return sweep
    terminal.aside("Warning: no earlier sweep was started by this command, so all jobs run.")
    return None


def _close(sweep: Sweep, launch: Launch) -> None:
    jobs = sweep.jobs()
    try:
        table = sweep.summarise()
    finally:
        tracked = track(launch, lambda tracker: tracker.log_sweep(sweep))
    if "leads" in table:
        metric = next((m for m in [sweep.metric(), "mean"] if m in table), "mean")
        rows = table[table["leads"].eq(True)].set_index("job")
        rows["strategies in the best set"] = table.groupby("job")["in_best_set"].sum().astype(int)
        figures = dict.fromkeys([metric, *in_sweep(table)])
        columns = [*sweep.record["keys"], "strategy", *figures, "strategies in the best set"]
        rows = rows[:_MOST_ROWS]
        shown = summary.as_text(rows[columns], rows.get("utility_metric"))
        shown = shown.rename(columns={"strategy": "leader"})
        terminal.say(terminal.table_text(shown) + "\n")
    for line in sweep.failures():
        terminal.say(line)
    counts = {s: sum(job.status == s for job in jobs) for s in ("finished", "failed", "not run")}
    reused = f" ({sum(job.reused for job in jobs)} reused)" * launch.resume
    terminal.say(
        f"{counts['finished']} of {len(jobs)} jobs finished{reused}"
        + "".join(f", {counts[s]} {s}" for s in ("failed", "not run") if counts[s])
        + (". Add resume=true to run only the rest." if counts["finished"] < len(jobs) else ".")
    )
    terminal.say(f"Files: {sweep.folder}  (sweep.csv, report.html)")
    if tracked:
        terminal.say(f"MLflow: {ui_command(launch)}")
