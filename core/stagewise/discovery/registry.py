"""Finds plugins: through the `stagewise` entry-point group, and in files named by the user."""

import hashlib
import importlib
import importlib.util
import inspect
import pkgutil
import sys
import traceback
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import is_dataclass
from functools import cache
from importlib.metadata import entry_points
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle
import pluggy

from stagewise.contracts import Hooks
from stagewise.discovery.functions import is_function, strategy_class
from stagewise.discovery.schema import build
from stagewise.model.errors import InputError, choices, require

KINDS = {
    "strategy": ("strategies", "decide"),
    "market": ("markets", "open"),
    "estimator": ("estimators", "estimate"),
    "tree": ("trees", "build"),
    "cost": ("costs", "terms"),
    "metric": ("metrics", "measure"),
}
"""Each kind's plural, which names its hook, and the method it must have."""
BUILT_IN = "stagewise_plugins"


class _Manager(pluggy.PluginManager):
    def parse_hookimpl_opts(self, plugin: object, name: str) -> pluggy.HookimplOpts | None:
        """A module is no hook, and one that loads lazily would do so if it were looked at."""
        is_module = issubclass(type(vars(plugin).get(name)), ModuleType)
        return None if is_module else super().parse_hookimpl_opts(plugin, name)


class Registry:
    def __init__(self, files: Sequence[str] = ()) -> None:
        self.failures: list[str] = []
        """Installed plugins that could not be loaded. They do not stop a run."""
        self.replaced: list[str] = []
        """Warnings of built-in plugins whose names others took."""
        self.classes: dict[str, dict[str, type]] = {kind: {} for kind in KINDS}
        self.sources: list[Path] = []
        """The files that plugin code was loaded from."""
        self._origins: dict[tuple[str, str], str] = {}
        self._manager = _Manager("stagewise")
        self._manager.add_hookspecs(Hooks)
        entries = entry_points(group="stagewise")
        for entry in sorted(entries, key=lambda entry: (entry.module != BUILT_IN, entry.value)):
            for module in self._modules(entry.module):
                self._add(module, module.__name__, installed=True)
        for file in dict.fromkeys(Path(file).resolve() for file in files):
            module, helpers = _load_file(file)
            self.sources += helpers
            self._add(module, str(file), installed=False)

    def _modules(self, name: str) -> Iterator[ModuleType]:
        """A module; or, for a package without hooks of its own, every module in it."""
        try:
            module = importlib.import_module(name)
        except (Exception, SystemExit) as error:
            self._failed(name, error)
            return
        yield module
        if not any(hasattr(module, f"stagewise_{plural}") for plural, _ in KINDS.values()):
            for found in pkgutil.iter_modules(getattr(module, "__path__", []), f"{name}."):
                yield from self._modules(found.name)
        elif hasattr(module, "__path__"):
            self.sources += sorted(Path(module.__path__[0]).rglob("*.py"))

    def _failed(self, origin: str, error: BaseException) -> None:
        self.failures.append(
            f"The plugin {origin} failed to load and is left out: {type(error).__name__}: {error}"
        )

    def _add(self, module: ModuleType, origin: str, installed: bool) -> None:
        if self._manager.is_registered(module):
            return
        try:
            offers = self._offers(module)
        except Exception as error:
            require(installed, f"--plugin {origin}: {error}")
            self._failed(origin, error)
            return
        require(
            offers or installed,
            f"--plugin {origin} offers nothing. Add a function such as stagewise_strategies(), "
            "marked @stagewise.hookimpl; `stagewise new` writes an example.",
        )
        self.sources += [Path(module.__file__)] if module.__file__ else []
        for kind, name, cls in offers:
            first = self._origins.setdefault((kind, name), origin)
            # So that a new built-in plugin breaks nobody's program.
            if first.startswith(f"{BUILT_IN}.") and not origin.startswith(f"{BUILT_IN}."):
                self.replaced.append(f"The {kind} '{name}' of {origin} replaces the built-in one.")
                first = self._origins[kind, name] = origin
            require(
                first == origin,
                f"Two {kind} plugins are named '{name}': one in {first} and one in {origin}. "
                "Rename or remove one.",
            )
            self.classes[kind][name] = cls

    def _offers(self, module: ModuleType) -> list[tuple[str, str, type]]:
        manager = self._manager
        manager.register(module)
        hooks = [f"stagewise_{plural}" for plural, _ in KINDS.values()]
        for caller in manager.get_hookcallers(module) or []:
            require(
                caller.name in hooks, f"{caller.name} is no hook. {choices(caller.name, hooks)}"
            )
        others = manager.get_plugins() - {module}
        offers = []
        for hook, (kind, (_, method)) in zip(hooks, KINDS.items(), strict=True):
            for offer in manager.subset_hook_caller(hook, others)():
                require(
                    isinstance(offer, Mapping), f"{hook} must return a dict of classes by name."
                )
                for name, given in offer.items():
                    cls = (
                        strategy_class(given)
                        if kind == "strategy" and is_function(given)
                        else given
                    )
                    require(
                        str(name).isidentifier(), f"'{name}' may hold only letters, digits and _."
                    )
                    require(
                        isinstance(cls, type) and is_dataclass(cls) and hasattr(cls, method),
                        f"the {kind} '{name}' must be a dataclass with a {method}() method.",
                    )
                    offers.append((kind, name, cls))
        return offers

    def find(self, kind: str, name: str) -> type:
        require(kind in KINDS, f"'{kind}' is no kind of plugin. {choices(kind, KINDS)}")
        known = self.classes[kind]
        if name not in known:
            hint = " ".join([choices(name, sorted(known)), *self.failures])
            raise InputError(f"There is no {kind} '{name}'. {hint}")
        return known[name]

    def make(
        self, kind: str, name: str, fields: Mapping[str, Any], group: str | None = None
    ) -> Any:
        return build(self.find(kind, name), fields, group or kind)

    def name_of(self, kind: str, plugin: object) -> str:
        names = (name for name, cls in self.classes[kind].items() if cls is type(plugin))
        return next(names, type(plugin).__name__)


@cache
def registry(files: tuple[str, ...] = ()) -> Registry:
    return Registry(files)


_on_path: list[str] = []


def forget_files() -> None:
    """Undo what loading plugin files did to this process, so that no later command meets it.

    Until then their folders stay on `sys.path`, since a plugin may import its neighbours late.
    """
    for folder in _on_path:
        with suppress(ValueError):
            del sys.path[-1 - sys.path[::-1].index(folder)]
    for folder in set(_on_path) - set(sys.path):
        for name in [name for name in list(sys.modules) if _source_in(Path(folder), name)]:
            del sys.modules[name]
    if _on_path:
        _load_file.cache_clear()
        registry.cache_clear()
    _on_path.clear()


def _source_in(folder: Path, module: str) -> Path | None:
    """The file of a loaded module, if it was imported from `folder`."""
    # A plain look at a module that loads lazily would load it.
    file = inspect.getattr_static(sys.modules[module], "__file__", None)
    source = Path(file if isinstance(file, str) else "/")
    top = folder / module.partition(".")[0]
    return source if source == top.with_suffix(".py") or source.is_relative_to(top) else None


@cache
def _load_file(file: Path) -> tuple[ModuleType, list[Path]]:
    """The module, and the files beside it that it imports. All are pickled by value, so that
    workers on other machines need no copy."""
    require(file.is_file(), f"--plugin {file}: there is no such file. Check the path.")
    # A name of our own, so that a file called random.py shadows nothing.
    name = f"stagewise_file_{hashlib.sha256(bytes(file)).hexdigest()[:12]}"
    spec = importlib.util.spec_from_file_location(name, file)
    if spec is None or spec.loader is None:
        raise InputError(f"--plugin {file}: give a Python file that ends in .py.")
    before = set(sys.modules) - {name}
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    sys.path.append(str(file.parent))
    _on_path.append(str(file.parent))
    try:
        # Compiled afresh: cached bytecode misses an edit made within the same second.
        exec(compile(file.read_bytes(), str(file), "exec"), vars(module))
    except Exception as error:
        lines = [
            f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == str(file)
        ]
        where = f", line {lines[-1]}" if lines else ""
        raise InputError(f"--plugin {file}{where}: {type(error).__name__}: {error}") from None
    helpers = []
    for loaded in sorted(set(sys.modules) - before):
        if source := file if loaded == name else _source_in(file.parent, loaded):
            cloudpickle.register_pickle_by_value(sys.modules[loaded])
            helpers.append(source)
    return module, helpers
