"""What exists, read off the schemas: for `--help`, `stagewise plugins` and the config reference."""

import inspect
import json
import re
from collections.abc import Iterator
from dataclasses import is_dataclass
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

from stagewise.app.compose import DEFAULT_EXPERIMENT, presets
from stagewise.app.launch import Launch
from stagewise.discovery.registry import KINDS, Registry, registry
from stagewise.discovery.schema import REQUIRED, default_of, docs_of, keys_of
from stagewise.model.errors import choices, require
from stagewise.model.settings import FileFormat, Settings
from stagewise.results.run import plain

Row = tuple[str, str, str]
"""A key, its default and its meaning."""

_USAGE = f"""\
Multi-period portfolio experiments with transaction costs.

  stagewise                          run the default experiment ({DEFAULT_EXPERIMENT})
  stagewise KEY=VALUE ...            such as experiment=backtest market.path=prices.csv
  stagewise -m KEY=A,B ...           sweep; n_jobs=2 runs jobs side by side, resume=true goes on
  stagewise --plugin FILE ...        load plugins from a file
  stagewise --config-dir DIR ...     use the presets in DIR/experiment
  stagewise --cfg job ...            print the composed config; --resolve fills in each ${{...}}
  stagewise --info [TOPIC] ...       print how Hydra composed it
  stagewise plugins [KIND|NAME]      list plugins with their fields and defaults
  stagewise new KIND NAME            write a plugin and its test; --package makes it installable
  stagewise ui [--port N]            open the runs in MLflow
  stagewise report FOLDER            rebuild reports and tracking from run folders

Choose plugins as market=NAME or 'strategies=[A,B]', and set their fields as market.FIELD or
strategies.A.FIELD. Every strategy also takes told_cost, the cost that it plans with, and its own
estimator, rebalance, drift_band and delay.
Exit status: 0 done, 2 bad input, 1 anything else."""


def _rows(cls: type, prefix: str = "") -> Iterator[Row]:
    docs = docs_of(cls)
    for name, field in keys_of(cls).items():
        default = default_of(field)
        if is_dataclass(default):
            yield from _rows(type(default), f"{prefix}{name}.")
        else:
            shown = "required" if default is REQUIRED else json.dumps(plain(default)).strip('"')
            doc, words = docs.get(name, ""), _words(field.type)
            unsaid = any(not re.search(rf"\b{word}\b", f"{shown} {doc}") for word in words)
            allowed = f" Keywords: {', '.join(f'`{word}`' for word in words)}." * unsaid
            yield prefix + name, shown, (doc + allowed).strip()


def _words(kind: Any) -> list[str]:
    """The fixed words that a field of this type takes."""
    if get_origin(kind) is Literal:
        return list(map(str, get_args(kind)))
    return [word for part in get_args(kind) for word in _words(part)]


def _summary(cls: type) -> str:
    doc = inspect.getdoc(cls) or ""
    return "" if doc.startswith(f"{cls.__name__}(") else " ".join(doc.split("\n\n")[0].split())


def _listed(rows: list[Row], indent: str) -> list[str]:
    return [
        f"{indent}{f'{key}={default}':<30}  {doc.replace('`', '')}".rstrip()
        for key, default, doc in rows
    ]


def _presets() -> list[str]:
    return [
        "",
        "Presets (experiment=NAME)",
        *(f"  {n:<22}  {text}" for n, text in presets().items()),
    ]


def help_text(plugins: Registry) -> str:
    lines = [_USAGE, "", "Keys", *_listed([*_rows(Launch), *_rows(Settings)], "  "), "", "Plugins"]
    for kind, classes in plugins.classes.items():
        lines.append(f"  {KINDS[kind][0]:<12}{', '.join(sorted(classes))}")
    return "\n".join(lines + _presets())


def plugins_text(plugins: Registry, only: str | None) -> str:
    lines = []
    for kind, classes in plugins.classes.items():
        plural = KINDS[kind][0]
        names = [name for name in sorted(classes) if only in (None, kind, plural, name)]
        lines += ["", plural.capitalize()] * bool(names)
        for name in names:
            lines.append(f"  {name}: {_summary(classes[name]).replace('`', '')}")
            lines += _listed(list(_rows(classes[name])), "      ")
    known = [*KINDS, *(name for classes in plugins.classes.values() for name in classes)]
    require(lines, f"There is no plugin or kind '{only}'. {choices(str(only), known)}")
    return "\n".join(lines[1:] + _presets() * (only is None))


def _table(rows: list[Row]) -> list[str]:
    cells = [
        f"| `{key}` | `{default}` | {doc.replace('|', chr(92) + '|')} |"
        for key, default, doc in rows
    ]
    return ["| Key | Default | Meaning |", "|---|---|---|", *cells, ""] if rows else []


def write_reference(path: str) -> None:
    Path(path).write_text(reference(registry()), "utf-8")


def reference(plugins: Registry) -> str:
    """docs/config.md"""
    shared = list(_rows(FileFormat))
    top = [row for row in (*_rows(Launch), *_rows(Settings)) if "holdings_format" not in row[0]]
    lines = ["# Config reference", "", "Generated from the schemas by `make docs`.", ""]
    lines += ["## Top level", "", *_table(top), "## File format", ""]
    lines += [
        "Under `holdings_format`, and on every plugin that reads a file.",
        "",
        *_table(shared),
    ]
    for kind, classes in plugins.classes.items():
        lines += [f"## {KINDS[kind][0].capitalize()}", ""]
        for name, cls in sorted(classes.items()):
            own = [row for row in _rows(cls) if row not in shared]
            lines += [f"### `{name}`", "", _summary(cls), "", *_table(own)]
    lines += ["## Presets", "", "| `experiment=` | What it runs |", "|---|---|"]
    return "\n".join([*lines, *(f"| `{name}` | {text} |" for name, text in presets().items()), ""])
