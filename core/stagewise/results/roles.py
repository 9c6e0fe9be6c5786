"""What each swept key is to a sweep's verdict."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

from stagewise.model.errors import choices, require

PARTS = ("estimator", "tree")
"""What a strategy may or may not draw on."""


@dataclass
class Roles:
    """Sorts a sweep's keys, where the default is not what you mean."""

    candidates: list[str] = field(default_factory=list)
    """Keys to choose among. Default: those of strategies, estimators and trees."""
    repeats: list[str] = field(default_factory=list)
    """Keys to pool over. Default: seeds."""
    conditions: list[str] = field(default_factory=list)
    """Keys with a verdict for each value. Default: all others."""

    def check(self, keys: Collection[str]) -> None:
        named = [*self.candidates, *self.repeats, *self.conditions]
        for role, given in vars(self).items():
            for key in given:
                require(key in keys, f"sweep.{role}: {key} is not swept. {choices(key, keys)}")
                require(named.count(key) == 1, f"sweep: {key} has two roles. Give it one.")

    def of(self, keys: Collection[str], tree_is_market: bool = False) -> "Roles":
        """With a role for every one of `keys`."""
        chosen = {key: role for role, given in vars(self).items() for key in given}
        found = Roles()
        for key in keys:
            role = "conditions"
            if is_seed(key):
                role = "repeats"
            elif head(key) in ("strategies", "estimator") + ("tree",) * (not tree_is_market):
                role = "candidates"
            getattr(found, chosen.get(key, role)).append(key)
        return found


def head(key: str) -> str:
    return re.split("[.@]", key)[0]


def is_of_plugins(key: str, config: Mapping[str, Any]) -> bool:
    """Whether it acts through a strategy's own config, its estimator or its trees alone."""
    is_market = head(key) == "tree" and config["market"] is None
    return head(key) in ("strategies", *PARTS) and not is_market


def touches(key: str, config: Mapping[str, Any], label: str, used: Collection[str]) -> bool:
    """Whether it addresses a strategy that draws on the `used` parts."""
    if not is_of_plugins(key, config):
        return True
    strategies = config["strategies"]
    if head(key) in PARTS:
        return head(key) in shared_parts(strategies[label], used)
    # A plugin's name addresses the labels that it runs under, unless it is a label itself.
    names = {label, *{strategies[label]["name"]} - set(strategies)}
    own = tuple(f"strategies.{name}." for name in names)
    return key.endswith(f"@strategies.{label}") or key.startswith(own)


def shared_parts(strategy: Mapping[str, Any], used: Collection[str]) -> list[str]:
    """Those of `used` that it takes from the run, having none of its own."""
    has_estimator = isinstance(strategy.get("estimator"), dict)
    return [part for part in PARTS if part in used and not (part == "estimator" and has_estimator)]


def is_seed(key: str) -> bool:
    return re.split("[._]", key)[-1] == "seed"


def spelled(values: Mapping[str, Any], digits: int = 6) -> str:
    """As on the command line."""
    return " ".join(
        f"{key}={f'{x:.{digits}g}' if isinstance(x, float) else x}" for key, x in values.items()
    )
