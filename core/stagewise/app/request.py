"""An experiment as it was asked for: plugins, given by name or whole, and settings."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from stagewise.app.registry import KINDS, Registry
from stagewise.app.schema import build
from stagewise.contracts import Cost, Estimator, Market, Metric, Strategy, TreeBuilder
from stagewise.model.errors import InputError, require
from stagewise.model.settings import Settings
from stagewise.model.world import History, Simulation
from stagewise.results.run import plain
from stagewise.results.verdict import check_rule
from stagewise.simulate.desk import Told
from stagewise.simulate.experiment import Experiment, prepare

DEFAULTS = {"market": "normal", "estimator": "sample", "tree": "centred", "cost": "proportional"}
"""The plugin of each kind that fields belong to when none is named."""
DEFAULT_STRATEGIES = ("equal_weight", "mean_variance")
TOLD_COST = "told_cost"


@dataclass(frozen=True)
class Spec:
    """A plugin by name. None is the kind's default."""

    name: str | None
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
        entry = entry.strategy if isinstance(entry, Told) else entry
        spec = _spec(entry)
        return self.plugins.name_of("strategy", entry) if spec is None else str(spec.name)

    def _entrant(self, label: str, entry: Any) -> Strategy | Told:
        group, told = f"strategies.{label}", None
        if isinstance(entry, Told):
            entry, told = entry.strategy, entry.cost
        if (spec := _spec(entry)) is not None:
            fields = dict(spec.fields)
            told = fields.pop(TOLD_COST, told)
            entry = Spec(spec.name or label, fields)
        strategy: Strategy = self._make("strategy", entry, group)
        return (
            strategy if told is None else Told(strategy, self._cost(told, f"{group}.{TOLD_COST}"))
        )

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
        if self.estimator is not None:
            window = getattr(self.estimator, "window", None)
            require(isinstance(window, int) and window >= 0, "estimator.window must be 0 or more.")
        depth = len(getattr(self.tree, "branching", ())) if self._tree_chosen else None
        return prepare(world, self.estimator, self.tree, self.cost, self.settings, today, depth)

    def describe(self) -> dict[str, Any]:
        """The config with every default filled in, as plain values."""

        def one(kind: str, plugin: Any) -> Any:
            if plugin is None:
                return None
            if isinstance(plugin, Told):
                return one(kind, plugin.strategy) | {TOLD_COST: one("cost", plugin.cost)}
            fields = plain(plugin)
            name = {"name": self.plugins.name_of(kind, plugin)}
            return name | (fields if isinstance(fields, dict) else {})

        return {
            **{kind: one(kind, getattr(self, kind)) for kind in DEFAULTS},
            "strategies": {label: one("strategy", s) for label, s in self.strategies.items()},
            "metrics": [one("metric", metric) for metric in self.metrics],
            **plain(self.settings),
        }


def _spec(given: Any) -> Spec | None:
    """None if `given` is the plugin itself."""
    if given is None or isinstance(given, str):
        return Spec(given, {})
    if isinstance(given, Mapping):
        return Spec(given.get("name"), {k: v for k, v in given.items() if k != "name"})
    return given if isinstance(given, Spec) else None
