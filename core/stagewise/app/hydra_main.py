"""Calling Hydra: to see the config before anything runs, and to run it."""

import os
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException
from omegaconf import DictConfig

from stagewise.app import compose, terminal
from stagewise.model.errors import InputError, require

_PACKAGE = "stagewise_conf"
# Presets that came after the first release. A user may have had one of that name before.
_YIELDING = ("classic", "retirement")


@dataclass(frozen=True)
class Configs:
    own: str | None
    """The folder that `--config-dir` names."""
    packaged: str | None = None
    """A copy of the packaged configs, if some must give way to the user's."""

    @property
    def flags(self) -> tuple[str, ...]:
        return ("--config-dir", self.own) if self.own else ()

    def preview(self, lines: Sequence[str]) -> DictConfig:
        """The config, with Hydra's own, as it is before any swept key is set."""
        lines = [line for line in lines if not compose.parse(line).is_sweep_override()]
        if self.own and not any(line.startswith("hydra.searchpath=") for line in lines):
            lines.append(f"hydra.searchpath=[{literal(f'file://{Path(self.own).absolute()}')}]")
        start = hydra.initialize_config_dir if self.packaged else hydra.initialize_config_module
        with _as_input_errors(), start(self.packaged or _PACKAGE, "stagewise", "1.3"):
            cfg = hydra.compose("config", lines, return_hydra_config=True)
        HydraConfig.instance().set_config(cfg)  # for ${hydra:...}
        return cfg

    def run(self, task: Callable[[DictConfig], Any], arguments: Sequence[str]) -> None:
        raised: list[Exception] = []

        def job(cfg: DictConfig) -> Any:
            try:
                return task(cfg)
            except Exception as error:
                # Carried past Hydra, which would print a banner. From a worker it cannot be.
                if os.getpid() != caller:
                    raise
                return raised.append(error)

        # Without this Hydra prints the error its own way, and exits with 1 whatever the cause.
        os.environ["HYDRA_FULL_ERROR"] = "1"
        caller, argv, sys.argv = os.getpid(), sys.argv, ["stagewise", *self.flags, *arguments]
        try:
            with _as_input_errors():
                hydra.main(self.packaged or f"pkg://{_PACKAGE}", "config", "1.3")(job)()
        finally:
            sys.argv = argv
        if raised:
            raise raised[0]


@contextmanager
def configs(own: str | None) -> Iterator[Configs]:
    require(not own or Path(own).is_dir(), f"--config-dir {own}: there is no such folder.")
    files = sorted(Path(own, "experiment").glob("*.yaml")) if own else []
    clashing = [file for file in files if file.stem in compose.presets()]
    for file in clashing:
        require(
            file.stem in _YIELDING,
            f"{file} has the name of a packaged experiment, which would win. Rename it.",
        )
    if not (names := [file.name for file in clashing]):
        yield Configs(own)
        return
    terminal.aside(f"Warning: {', '.join(names)} in {own} replaces the packaged experiment.")
    with (
        tempfile.TemporaryDirectory() as folder,
        resources.as_file(resources.files(_PACKAGE)) as packaged,
    ):
        shutil.copytree(packaged, folder, ignore=lambda *_: names, dirs_exist_ok=True)
        yield Configs(own, folder)


def literal(text: object) -> str:
    """As the value of an override, whatever characters it has."""
    return QuotedString(str(text).replace("${", "\\${"), Quote.single).with_quotes()


@contextmanager
def _as_input_errors() -> Iterator[None]:
    try:
        yield
    except HydraException as error:
        raise InputError(str(error).split("\nConfig search path")[0].strip()) from None
