"""What a result depends on: its config, its input files, and the code."""

import hashlib
import json
import platform
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

from stagewise.discovery.registry import Registry
from stagewise.readers.grid import MAX_BYTES, files_at

_PACKAGES = (
    *("stagewise", "numpy", "scipy", "pandas", "cvxpy", "highspy", "piqp", "clarabel", "ecos"),
    *("scs", "scikit-learn", "arch"),
)
# These say where the work is done, and change no number.
PLACEMENT = ("n_jobs", "backend", "scheduler")
_NAMES, _PLACES = ("name", "assets"), ("path", "file", "holdings", "members")


@cache
def versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    return found


def _sha256(file: Path) -> str:
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


@cache
def code_hash(plugins: Registry) -> str:
    files = [*sorted(Path(__file__).parents[1].rglob("*.py")), *plugins.sources]
    return hashlib.sha256("".join(map(_sha256, files)).encode()).hexdigest()


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, dict):
        value = [item for key, item in value.items() if key not in _NAMES]
    if isinstance(value, list):
        for item in value:
            yield from _texts(item)
    elif isinstance(value, str) and value:
        yield value


def input_hashes(config: dict[str, Any]) -> dict[str, str]:
    """Of every file that a config value names, so a third party's plugin is covered too."""
    hashes: dict[str, str] = {}
    for text in _texts(config):
        with suppress(OSError, ValueError, RuntimeError):  # most text is not a path at all
            files = [file for file in files_at(text) if file.stat().st_size <= MAX_BYTES]
            hashes |= {str(file): _sha256(file) for file in files}
    return hashes


def anchored(value: Any, key: str = "") -> Any:
    """A config whose files are named by absolute paths, so that it works from any folder."""
    if isinstance(value, dict):
        return {k: x if k in _NAMES else anchored(x, f"{key}.{k}") for k, x in value.items()}
    if isinstance(value, list):
        return [anchored(item, key) for item in value]
    # A bare word may be a column's or a plugin's name, even if a folder has it too.
    if isinstance(value, str) and (Path(value).stem != value or key.endswith(_PLACES)):
        with suppress(OSError, ValueError, RuntimeError):
            return str(Path(value).expanduser().absolute()) if files_at(value) else value
    return value


def provenance(task: str, config: dict[str, Any], plugins: Registry) -> dict[str, Any]:
    """Two runs with the same fingerprint give the same numbers."""
    facts = {"versions": versions(), "inputs": input_hashes(config), "code": code_hash(plugins)}
    asked = {key: value for key, value in config.items() if key not in PLACEMENT}
    digest = hashlib.sha256(json.dumps([task, asked, facts]).encode()).hexdigest()
    return facts | {"fingerprint": digest}
