"""The conformance check of a strategy."""

import copy
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

import stagewise as sw
from stagewise.discovery.registry import registry
from stagewise.model.answer import weights_of
from stagewise.model.arrays import Array
from stagewise.simulate.entrant import told
from stagewise.tasks.request import Request
from stagewise.testing.shared import expect, made_up, valid_output

_PERIODS, _WARMUP = 4, 24
_DATED = {"date", "prices", "returns", "data"}
_RANDOM = "Not deterministic. Take random numbers from now.rng."


@dataclass
class _Notes:
    weights: dict[tuple[int, int], Array] = field(default_factory=dict)
    """By period and path."""
    times: dict[int, int] = field(default_factory=dict)
    """The rows of the run before each period."""
    read: set[str] = field(default_factory=set)


@dataclass
class _Spy:
    """Copies of it write into the same notes."""

    strategy: Any
    notes: _Notes

    def __deepcopy__(self, memo: Any) -> "_Spy":
        return _Spy(copy.deepcopy(self.strategy), self.notes)

    def __getattr__(self, name: str) -> Any:
        if name in ("borrow_rate", "optimises", "orders_trades"):
            return getattr(self.strategy, name)
        raise AttributeError(name)

    def decide(self, now: sw.Situation) -> Any:
        answer, notes = self.strategy.decide(now), self.notes
        weights = answer.weights if isinstance(answer, sw.Decision) else answer
        borrows = getattr(self, "borrow_rate", None) is not None
        rows = now.weights if answer is None else weights_of(weights, now, borrows)
        notes.weights |= {(now.period, int(p)): row for p, row in zip(now.paths, rows, strict=True)}
        notes.times[now.period] = int(now.lengths[: now.period].sum())
        notes.read |= _DATED & vars(now).keys()
        return answer


@dataclass
class _Opened:
    history: sw.History

    def open(self) -> sw.History:
        return self.history


def _watch(strategy: Any, market: Any, keys: dict[str, Any]) -> _Notes:
    entrant, notes = told(strategy), _Notes()
    spy = replace(entrant, strategy=_Spy(entrant.strategy, notes))
    sw.compare(market, [spy], **{"cost": 0.005, "metrics": []} | keys)
    return notes


def _alike(one: _Notes, other: _Notes, last: float = np.inf, tolerance: float = 0.0) -> bool:
    """Up to period `last`."""
    ours, theirs = ({k: w for k, w in x.weights.items() if k[0] <= last} for x in (one, other))
    return ours.keys() == theirs.keys() and all(
        np.allclose(ours[k], theirs[k], tolerance / 10, tolerance) for k in ours
    )


@valid_output()
def check_strategy(strategy: Any, market: Any = None, **keys: Any) -> None:
    """Valid weights, determinism, the same in a batch as alone, and no look-ahead.

    `keys` are further arguments of `compare`. The checks use a made-up history of the market's
    assets, unless `market` is a history; give one with any `data`. A strategy that needs dates,
    prices or side data is checked on the history alone.
    """
    request = Request(registry(), {"market": market, "strategies": [strategy]} | keys)
    (strategy,), experiment = request.strategies.values(), request.prepare(today=True)
    world, given = experiment.world, keys
    keys = keys | {"paths": 1, "data": experiment.data}
    if isinstance(world, sw.Simulation):
        rows = keys.get("periods") or round(_PERIODS * experiment.timing.usual(12))
        world = sw.HistoryFile(made_up(world.assets, _WARMUP + rows), "returns").read()
        keys |= {"warmup": _WARMUP, "periods": rows}
    notes = _watch(strategy, _Opened(world), keys)
    if isinstance(experiment.world, sw.Simulation) and notes.read <= {"date"}:
        # There is no date on a simulated market, and not every strategy can do without.
        with suppress(*(AttributeError, TypeError, sw.InputError) if notes.read else ()):
            _check_batches(strategy, market, given)
    expect(_alike(notes, _watch(strategy, _Opened(world), keys)), _RANDOM)
    request = Request(registry(), {"market": _Opened(world), "strategies": [strategy]} | keys)
    warmup = request.prepare(today=False).warmup
    for period in sorted({0, len(notes.times) // 2} & notes.times.keys()):
        changed, data = _another_future(world, experiment.data, warmup + notes.times[period])
        expect(
            _alike(notes, _watch(strategy, _Opened(changed), keys | {"data": data}), period),
            f"Look-ahead: decisions up to period {period} changed with the returns or the side "
            "data after it.",
        )


def _check_batches(strategy: Any, market: Any, keys: dict[str, Any]) -> None:
    keys = {"paths": 6, "paths_per_tree": 3} | keys
    keys = keys if "rebalance" in keys else {"periods": _PERIODS} | keys
    batch = _watch(strategy, market, keys)
    expect(_alike(batch, _watch(strategy, market, keys)), _RANDOM)
    expect(
        _alike(batch, _watch(strategy, market, {"batch": 1} | keys), tolerance=1e-4),
        "A path's weights differ in a batch and alone. They must not depend on the other paths.",
    )


def _another_future(
    world: sw.History, data: Any, time: int
) -> tuple[sw.History, dict[str, pd.DataFrame]]:
    """After `time`, other returns, and each row of side data with other figures."""
    rng, returns = np.random.default_rng(1), world.returns.copy()
    returns[time:] = rng.normal(0.012, 0.04, returns[time:].shape) * world.priced[time + 1 :]
    changed = {}
    for name, frame in data.items():
        assert world.dates is not None
        later = np.flatnonzero(frame.index > world.dates[time])
        order = np.arange(len(frame))
        order[later] = rng.integers(0, np.maximum(later, 1))
        changed[name] = frame.iloc[order].set_axis(frame.index)
    return replace(world, returns=returns), changed
