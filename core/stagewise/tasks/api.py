"""The tasks as Python functions."""

import warnings
from typing import Any, cast

from stagewise.discovery.registry import registry
from stagewise.model.notes import StagewiseWarning
from stagewise.results.result import Comparison, Frontier, Plan, Result
from stagewise.tasks.execution import execute
from stagewise.tasks.request import DEFAULT_STRATEGIES, Request


def compare(market: Any = None, strategies: Any = DEFAULT_STRATEGIES, **keys: Any) -> Comparison:
    """Run strategies along the same paths, and say which is better.

    `market`, `cost`, `estimator`, `tree`, and each of `strategies` and `metrics`, is a plugin
    object, a name, or a dict of `name` and fields. `market` may also be a DataFrame of prices or
    returns, `cost` a proportional rate, and `strategies` a dict by label. The other `keys` are the
    top-level config keys, such as `periods`, `paths` and `constraints`.

    Nothing is written until the result's `save(folder)` is called.
    """
    return cast(Comparison, _run("compare", market, strategies, keys))


def plan(market: Any = None, strategies: Any = DEFAULT_STRATEGIES, **keys: Any) -> Plan:
    """Today's decision of each strategy, and its trades. Arguments are as for `compare`."""
    return cast(Plan, _run("plan", market, strategies, keys))


def frontier(market: Any = None, strategies: Any = DEFAULT_STRATEGIES, **keys: Any) -> Frontier:
    """Each strategy's trade-off of risk and return. Arguments are as for `compare`."""
    return cast(Frontier, _run("frontier", market, strategies, keys))


def plugin(kind: str, name: str, /, **fields: Any) -> Any:
    """An installed plugin, with its fields checked: `plugin("cost", "proportional", rate=0.01)`."""
    return registry().make(kind, name, fields)


def _run(task: str, market: Any, strategies: Any, keys: dict[str, Any]) -> Result:
    run = execute(task, Request(registry(), keys | {"market": market, "strategies": strategies}))
    for message in run.warnings:
        warnings.warn(message, StagewiseWarning, stacklevel=3)
    return run
