"""An experiment as it was asked for: plugins, given by name or whole, and settings."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, is_dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from stagewise.contracts import Cost, Estimator, Market, Metric, Strategy, TreeBuilder
from stagewise.discovery.functions import is_function, strategy_class
from stagewise.discovery.registry import KINDS, Registry
from stagewise.discovery.schema import build, keys_of
from stagewise.model.errors import InputError, require
from stagewise.model.notes import remark
from stagewise.model.schedule import Timing
from stagewise.model.settings import FileFormat, Settings
from stagewise.model.world import History, Simulation
from stagewise.readers.dated import read_dated
from stagewise.results.run import plain
from stagewise.results.verdict import check_rule
from stagewise.simulate.entrant import Told, told
from stagewise.simulate.experiment import Experiment
from stagewise.simulate.preparation import prepare

DEFAULTS = {"market": "normal", "estimator": "sample", "tree": "centred", "cost": "proportional"}
"""The plugin of each kind that fields belong to when none is named."""
DEFAULT_STRATEGIES = ("equal_weight", "mean_variance")
TOLD_COST = "told_cost"
OWN_KEYS = ("estimator", *keys_of(Timing))
"""The run's keys that a strategy may set for itself, unless it has a field of that name."""


@dataclass(frozen=True)
class Spec:
    """A plugin by name. None is the kind's default, and a strategy may stand for its name."""

    name: Any
    fields: Mapping[str, Any]


class Request:
    def __init__(self, plugins: Registry, arguments: Mapping[str, Any]) -> None:
        """`arguments` are those of `stagewise.compare`."""
        self.plugins, given = plugins, dict(arguments)
        market, estimator = given.pop("market", None), given.pop("estimator", None)
        if isinstance(market, pd.DataFrame | Path):
            market = Spec("history", {"path": market})
        self.market: Market | None = None if market is None else self._make("market", market)
        self.estimator: Estimator | None = estimator and self._make("estimator", estimator)
        self._tree_chosen = given.get("tree") is not None
        self.tree: TreeBuilder = self._make("tree", given.pop("tree", None))
        self.cost: Cost = self._cost(given.pop("cost", None), "cost")
        self.strategies = self._strategies(given.pop("strategies", DEFAULT_STRATEGIES))
        metrics = given.pop("metrics", None)
        metrics = list(plugins.classes["metric"]) if metrics is None else metrics
        self.metrics: list[Metric] = [self._make("metric", metric) for metric in metrics]
        self.settings = build(Settings, given, "")
        check_rule(self.settings.verdict)

    def _make(self, kind: str, given: Any, group: str | None = None) -> Any:
        spec = _spec(given)
        if spec is None:
            method = KINDS[kind][1]
            require(
                hasattr(given, method) and not isinstance(given, type),
                f"{group or kind}: give a name, a dict with a name, or an object with {method}().",
            )
            return given
        name = spec.name or DEFAULTS.get(kind)
        if name is None:
            raise InputError(f"{group or kind} does not say which {kind} it is. Give its name.")
        return self.plugins.make(kind, name, spec.fields, group)

    def _cost(self, given: Any, group: str) -> Any:
        rate = isinstance(given, int | float | pd.Series)
        return self._make("cost", {"rate": given} if rate else given, group)

    def _strategies(self, given: Any) -> dict[str, Strategy | Told]:
        if not isinstance(given, Mapping):
            listed = (
                given if isinstance(given, Sequence) and not isinstance(given, str) else [given]
            )
            labels = [self._label(entry) for entry in listed]
            require(
                len(set(labels)) == len(labels),
                f"strategies has one label twice in {labels}. Give a dict by label.",
            )
            given = dict(zip(labels, listed, strict=True))
        require(given, "strategies is empty. Name at least one; `stagewise plugins` lists them.")
        return {str(label): self._entrant(str(label), entry) for label, entry in given.items()}

    def _label(self, entry: Any) -> str:
        entry = told(entry).strategy
        named = entry if (spec := _spec(entry)) is None else spec.name
        if named is None or isinstance(named, str):
            return str(named)
        if is_function(named):
            return strategy_class(named).__name__
        return self.plugins.name_of("strategy", named)

    def _entrant(self, label: str, entry: Any) -> Strategy | Told:
        group, entrant = f"strategies.{label}", told(entry)
        spec = _spec(entrant.strategy) or Spec(entrant.strategy, {})
        named: Any = label if spec.name is None else spec.name
        fields = dict(spec.fields)
        cls = strategy_class(named) if is_function(named) else None
        cls = self.plugins.find("strategy", named) if isinstance(named, str) else cls
        own = {key: getattr(entrant, key) for key in OWN_KEYS}
        own |= {
            k: fields.pop(k) for k in OWN_KEYS if k in fields and not (cls and k in keys_of(cls))
        }
        cost, estimator = fields.pop(TOLD_COST, entrant.cost), own.pop("estimator")
        require(
            cls or not fields,
            f"{group}: {', '.join(fields)} cannot be set on an object. Set that when making it.",
        )
        strategy: Strategy = (
            build(cls, fields, group) if cls else self._make("strategy", named, group)
        )
        own = {key: value for key, value in own.items() if value is not None}
        timing = build(Timing, own, group)
        if cost is None and estimator is None and not own:
            return strategy
        return Told(
            strategy,
            None if cost is None else self._cost(cost, f"{group}.{TOLD_COST}"),
            estimator=None if estimator is None else self._own(estimator, f"{group}.estimator"),
            **{key: getattr(timing, key) for key in own},
        )

    def _own(self, given: Any, group: str) -> Any:
        """A strategy's estimator. Fields alone change the run's, and a name takes its window."""
        spec, ours = _spec(given), self.estimator
        if spec is None or ours is None:
            return self._make("estimator", given, group)
        if spec.name is None and is_dataclass(ours):
            fields = {key: getattr(ours, key) for key in keys_of(type(ours))}
            return build(type(ours), fields | dict(spec.fields), group)
        cls = self.plugins.find("estimator", spec.name or DEFAULTS["estimator"])
        window = {"window": getattr(ours, "window", None)} if "window" in keys_of(cls) else {}
        return self._make("estimator", replace(spec, fields=window | dict(spec.fields)), group)

    def prepare(self, today: bool) -> Experiment:
        """Open the market, and settle the defaults that depend on it."""
        if self.market is None and hasattr(self.tree, "market"):
            world = self.tree.market()
        else:
            self.market = market = self.market or self._make("market", None)
            world = market.open()
        require(
            isinstance(world, Simulation | History),
            "market: open() must return a stagewise.Simulation or a stagewise.History.",
        )
        if self.estimator is None and isinstance(world, History):
            self.estimator = self._make("estimator", None)
        depth = len(getattr(self.tree, "branching", ())) if self._tree_chosen else None
        data = {name: _side_data(name, given) for name, given in self.settings.data.items()}
        parts = world, self.estimator, self.tree, self.cost, self.settings
        return prepare(*parts, today, depth, self._window(), data)

    def _window(self) -> int:
        """The longest that any strategy estimates from."""
        used = [told(entrant).estimator or self.estimator for entrant in self.strategies.values()]
        windows = [0 if each is None else getattr(each, "window", None) for each in used]
        for window in windows:
            require(isinstance(window, int) and window >= 0, "estimator.window must be 0 or more.")
        longest = max(window or 0 for window in windows)
        if len(set(windows)) > 1 and self.settings.warmup is None:
            remark(f"All strategies start together, after the longest window, of {longest} rows.")
        return longest

    def describe(self) -> dict[str, Any]:
        """The config with every default filled in, as plain values."""

        def one(kind: str, plugin: Any) -> Any:
            if plugin is None:
                return None
            if isinstance(plugin, Told):
                own = {key: getattr(plugin, key) for key in OWN_KEYS}
                own[TOLD_COST] = one("cost", plugin.cost)
                own["estimator"] = one("estimator", plugin.estimator)
                return one(kind, plugin.strategy) | {k: v for k, v in own.items() if v is not None}
            fields = plain(plugin)
            name = {"name": self.plugins.name_of(kind, plugin)}
            return name | (fields if isinstance(fields, dict) else {})

        return {
            **{kind: one(kind, getattr(self, kind)) for kind in DEFAULTS},
            "strategies": {label: one("strategy", s) for label, s in self.strategies.items()},
            "metrics": [one("metric", metric) for metric in self.metrics],
            **plain(self.settings),
        }


def _side_data(name: str, given: Any) -> pd.DataFrame:
    """`given` is the source, or a mapping of its `path` and the keys of a file's format."""
    if not isinstance(given, Mapping):
        given = {"path": given}
    form = build(FileFormat, {k: v for k, v in given.items() if k != "path"}, f"data.{name}")
    return read_dated(given.get("path"), f"data.{name}.path", form)


def _spec(given: Any) -> Spec | None:
    """None if `given` is the plugin itself."""
    if given is None or isinstance(given, str):
        return Spec(given, {})
    if isinstance(given, Mapping):
        return Spec(given.get("name"), {k: v for k, v in given.items() if k != "name"})
    return given if isinstance(given, Spec) else None
