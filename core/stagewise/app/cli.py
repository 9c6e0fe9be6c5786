"""The `stagewise` command."""

import argparse
import os
import sys
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path

from stagewise.app import browse, catalog, compose, experiments, scaffold, terminal
from stagewise.app.job import collect_seldom, is_bad_input
from stagewise.app.launch import Launch
from stagewise.discovery.registry import forget_files, registry
from stagewise.discovery.schema import keys_of
from stagewise.model.errors import InputError, SolveError, choices, require

_COMMANDS = {"plugins": "[KIND|NAME]", "new": "KIND NAME", "ui": "", "report": "FOLDER"}


def main(argv: Sequence[str] | None = None) -> int:
    collect_seldom()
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
    parser.add_argument("--package", action="store_true")
    parser.add_argument("--port", type=int)
    parser.add_argument("-cd", "--config-dir")
    parser.add_argument("-c", "--cfg", choices=["job", "hydra", "all"])
    return parser


def _dispatch(args: argparse.Namespace) -> int:
    words: list[str] = args.words
    if args.help:
        terminal.say(catalog.help_text(registry(tuple(args.plugin))))
        return 0
    if not words or "=" in words[0] or words[0].startswith("~"):
        given = {"--config-dir": args.config_dir, "--cfg": args.cfg}
        flags = [word for flag, value in given.items() if value for word in (flag, value)]
        return experiments.run(words, args.plugin, flags, args.multirun)

    command, *rest = words
    require(
        command in _COMMANDS,
        f"'{command}' is neither a command nor KEY=VALUE. {choices(command, _COMMANDS)}",
    )
    keyed = [word for word in rest if "=" in word and not Path(word).exists()]
    names = [word for word in rest if word not in keyed]
    counts = {"plugins": (0, 1), "new": (2,), "ui": (0,), "report": (1,)}[command]
    require(len(names) in counts, f"Usage: stagewise {command} {_COMMANDS[command]}")
    overrides = [compose.parse(word) for word in keyed]
    keys = [override.key_or_group.split(".")[0] for override in overrides]
    for key in keys:
        require(key in keys_of(Launch), f"`{command}` takes runs_dir and tracking, not {key}.")
    launch = experiments.launch_of(overrides)
    if command == "ui":
        return browse.ui(launch, args.port)
    if command == "report":
        return browse.report(Path(names[0]), launch, "runs_dir" in keys)
    plugins = registry(tuple(args.plugin))
    for failure in plugins.failures:
        terminal.aside(f"Warning: {failure}")
    if command == "new":
        return scaffold.new(names[0], names[1], args.package, plugins)
    terminal.say(catalog.plugins_text(plugins, names[0] if names else None))
    return 0
