"""`stagewise [-m] KEY=VALUE ...`: settle what was asked for, and start a run or a sweep."""

import signal
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import Any

from hydra.core.override_parser.types import Override
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from stagewise.app import compose, hydra_main, sweeping, terminal
from stagewise.app.job import Invocation, run_alone
from stagewise.app.launch import Launch
from stagewise.discovery.registry import registry
from stagewise.discovery.schema import build, keys_of
from stagewise.model.errors import require
from stagewise.simulate.workers import own_all_workers

_PARAMS = "hydra.sweeper.params"
# What Hydra calls its folders unless it is told otherwise.
_UNSET = ("outputs/${now:%Y-%m-%d}/${now:%H-%M-%S}", "multirun/${now:%Y-%m-%d}/${now:%H-%M-%S}")


def launch_of(overrides: Sequence[Override]) -> Launch:
    """The launch keys that have one value on the command line."""
    given = OmegaConf.create()
    for override in overrides:
        if not override.is_sweep_override():
            OmegaConf.update(given, override.key_or_group, override.value())
    return _launch(given)


def _launch(cfg: DictConfig) -> Launch:
    with compose.resolving():
        given = OmegaConf.create({key: cfg[key] for key in keys_of(Launch) if key in cfg})
    return build(Launch, compose.resolved(given), "")


def run(
    texts: Sequence[str], files: Sequence[str], own: str | None, multirun: bool, show: Sequence[str]
) -> int:
    """`own` is a folder of configs. `show` has Hydra's flags that print the config and run none."""
    plugins = registry(tuple(files))
    compose.register(plugins)
    overrides = [compose.parse(text) for text in texts]
    with hydra_main.configs(own) as configs, _stoppable():
        lines = compose.complete(overrides, plugins, bool(own))
        if show:
            single = [line for line in lines if not compose.parse(line).is_sweep_override()]
            with compose.resolving():
                configs.run(lambda cfg: None, [*show, *(single if multirun else lines)])
            return 0
        invocation = Invocation(tuple(files), configs.flags, Path.cwd())
        # The packaged configs set nothing of Hydra's, so a plain run need not be composed twice.
        plain = not (multirun or own or any(o.key_or_group.startswith("hydra") for o in overrides))
        cfg = None if plain else configs.preview(lines)
        if cfg is None or not (multirun or cfg.hydra.mode == RunMode.MULTIRUN):
            return _alone(configs, invocation, overrides, lines, cfg)
        lines = compose.complete(_with_params(overrides, cfg), plugins, bool(own))
        cfg = configs.preview(lines) if cfg.hydra.sweeper.get("params") else cfg
        launch, place = _launch(cfg), _folder(cfg, "sweep")
        fresh = Path(launch.runs_dir, _fresh(lines, launch.task))
        return sweeping.run(configs, invocation, launch, cfg, lines, place, fresh)


def _alone(
    configs: hydra_main.Configs,
    invocation: Invocation,
    overrides: Sequence[Override],
    lines: list[str],
    cfg: DictConfig | None,
) -> int:
    for override in overrides:
        require(
            not override.is_sweep_override(),
            f"{override.input_line} has several values. Add -m to sweep them, or write [a,b].",
        )
    if cfg is not None and cfg.hydra.sweeper.get("params"):
        terminal.aside(f"Warning: {_PARAMS} is set, but this is one run. Add -m to sweep it.")
    if cfg is None or _folder(cfg, "run") is None:
        task = next((str(o.value()) for o in overrides if o.key_or_group == "task"), "compare")
        lines = [*lines, f"hydra.run.dir=${{runs_dir}}/{_fresh(lines, task)}"]
    with compose.resolving():
        configs.run(lambda cfg: run_alone(cfg, invocation), lines)
    return 0


def _with_params(overrides: Sequence[Override], cfg: DictConfig) -> list[Override]:
    """`hydra.sweeper.params` as if it were typed first. What is typed wins."""
    typed = [override for override in overrides if not override.key_or_group.startswith(_PARAMS)]
    keys = {compose.swept_key(override) for override in typed}
    params: Any = cfg.hydra.sweeper.get("params")
    given = compose.resolved(params).items() if params else ()
    listed = [compose.parse(f"{key}={'null' if x is None else x}") for key, x in given]
    return [override for override in listed if compose.swept_key(override) not in keys] + typed


def _folder(cfg: DictConfig, kind: str) -> Path | None:
    """The one that the user chose for a `run` or a `sweep`."""
    written: Any = OmegaConf.to_container(cfg.hydra[kind])
    with compose.resolving():
        return None if written["dir"] in _UNSET else Path(str(cfg.hydra[kind].dir))


def _fresh(lines: Sequence[str], task: str) -> str:
    chosen = (line.partition("=")[2] for line in lines if line.startswith("experiment="))
    name = next((x for x in (*chosen, task) if x.isidentifier() and x != "null"), "compare")
    return f"{datetime.now():%Y%m%d-%H%M%S}-{name}-{uuid.uuid4().hex[:4]}"


@contextmanager
def _stoppable() -> Iterator[None]:
    """SIGTERM tidies up as Ctrl-C does, and no worker outlives a harder blow."""
    own_all_workers()
    try:
        before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    except ValueError:  # only the main thread hears signals
        yield
        return
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
