"""The `stagewise` command."""

import argparse
import atexit
import os
import sys
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path

from stagewise.app import browse, catalog, compose, scaffold, start, sweeping, terminal
from stagewise.app.job import collect_seldom, exit_quickly, is_bad_input
from stagewise.app.launch import Launch
from stagewise.discovery.registry import forget_files, registry
from stagewise.discovery.schema import keys_of
from stagewise.model.errors import InputError, SolveError, choices, require
from stagewise.results.sweep import MANIFEST, Sweep

_COMMANDS = {"plugins": "[KIND|NAME]", "new": "KIND NAME", "ui": "", "report": "FOLDER"}
_TOPICS = ("all", "config", "defaults", "defaults-tree", "plugins", "searchpath")


def main(argv: Sequence[str] | None = None) -> int:
    collect_seldom()
    if argv is None:  # it is the command, and no call from a program
        atexit.register(exit_quickly)
    terminal.forgive_encoding()
    try:
        return _dispatch(_parser().parse_intermixed_args(argv))
    except (InputError, SolveError) as error:
        terminal.aside(f"Error: {error}")
        return 2 if is_bad_input(error) else 1
    except BrokenPipeError:  # as under `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except OSError as error:
        terminal.aside(
            f"Error: {error}. Check that the folder can be written and the disk has room."
        )
        return 1
    except KeyboardInterrupt:
        terminal.aside("Interrupted.")
        return 1
    finally:
        forget_files()


def _parser() -> argparse.ArgumentParser:
    usage = "stagewise [-m] [--plugin FILE] [KEY=VALUE ...] | ui | plugins | new | report | --help"
    parser = argparse.ArgumentParser("stagewise", usage, add_help=False, allow_abbrev=False)
    parser.add_argument("words", nargs="*")
    parser.add_argument("-h", "--help", action="store_true")
    parser.add_argument("--version", action="version", version=version("stagewise"))
    parser.add_argument("-m", "--multirun", action="store_true")
    parser.add_argument("--plugin", action="append", default=[])
    parser.add_argument("-p", "--package", action="store_true")
    parser.add_argument("--port", type=int)
    parser.add_argument("-cd", "--config-dir")
    parser.add_argument("-c", "--cfg", choices=["job", "hydra", "all"])
    parser.add_argument("--resolve", action="store_true")
    parser.add_argument("-i", "--info", action="store_true")
    return parser


def _is_override(word: str) -> bool:
    return "=" in word or word.startswith("~")


def _showing(args: argparse.Namespace, values: Sequence[str]) -> list[str]:
    """Hydra's flags that print a config. `--info` and `--package` find their value in `values`,
    since argparse would take an override for it."""
    require(args.cfg or not args.resolve, "--resolve goes with --cfg, as in --cfg job --resolve.")
    require(not (args.cfg and args.info), "--cfg and --info each print a report. Give one.")
    if args.info:
        topic = " ".join(values) or "all"
        require(topic in _TOPICS, f"--info has no topic '{topic}'. {choices(topic, _TOPICS)}")
        return [f"--info={topic}"]
    if not args.cfg:
        return []
    require(
        len(values) == args.package, "Usage: stagewise --cfg job [--package KEY] [KEY=VALUE ...]"
    )
    return ["--cfg", args.cfg, *["--resolve"] * args.resolve, *(f"--package={x}" for x in values)]


def _dispatch(args: argparse.Namespace) -> int:
    words: list[str] = args.words
    if args.help:
        terminal.say(catalog.help_text(registry(tuple(args.plugin))))
        return 0
    if args.cfg or args.info or args.resolve or not words or _is_override(words[0]):
        overrides = [word for word in words if _is_override(word) or not (args.cfg or args.info)]
        show = _showing(args, [word for word in words if word not in overrides])
        return start.run(overrides, args.plugin, args.config_dir, args.multirun, show)

    command, *rest = words
    require(
        command in _COMMANDS,
        f"'{command}' is neither a command nor KEY=VALUE. {choices(command, _COMMANDS)}",
    )
    keyed = [word for word in rest if "=" in word and not Path(word).exists()]
    names = [word for word in rest if word not in keyed]
    counts = {"plugins": (0, 1), "new": (2,), "ui": (0,), "report": (1,)}[command]
    require(len(names) in counts, f"Usage: stagewise {command} {_COMMANDS[command]}")
    given = [compose.parse(word) for word in keyed]
    keys = [override.key_or_group.split(".")[0] for override in given]
    for key in keys:
        require(key in keys_of(Launch), f"`{command}` takes runs_dir and tracking, not {key}.")
    launch = start.launch_of(given)
    if command == "ui":
        return browse.ui(launch, args.port)
    if command == "report":
        return _report(Path(names[0]), launch, keys)
    plugins = registry(tuple(args.plugin))
    for failure in plugins.failures:
        terminal.aside(f"Warning: {failure}")
    if command == "new":
        return scaffold.new(names[0], names[1], args.package, plugins)
    terminal.say(catalog.plugins_text(plugins, names[0] if names else None))
    return 0


def _report(folder: Path, launch: Launch, keys: Sequence[str]) -> int:
    if "sweep" in keys:
        sweeping.sort_again(folder, launch.sweep)
    status = browse.report(folder, launch, "runs_dir" in keys)
    if (folder / MANIFEST).exists():
        terminal.say()
        sweeping.tell(Sweep.open(folder))
    return status
