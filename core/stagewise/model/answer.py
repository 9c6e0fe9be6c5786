"""A strategy's answer, as checked weights in the order of its situation's assets."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from stagewise.model.arrays import Array
from stagewise.model.errors import InputError, require
from stagewise.model.labels import axis_names, check_known, names_of
from stagewise.model.notes import warn
from stagewise.model.situation import Situation

_SLACK, _KEY = 1e-6, "its answer"


def weights_of(answer: Any, now: Situation, borrows: bool) -> Array:
    """`(paths, assets)`"""
    shape, borrows = now.weights.shape, borrows or now.constraints.borrows
    if not isinstance(answer, np.ndarray):
        if isinstance(answer, pd.DataFrame) and _assets_run_down(answer, now):
            answer = answer.T
        if isinstance(answer, Mapping) or names_of(answer, _KEY) is not None:
            answer = _by_name(answer, now, borrows)
    given, weights = _numbers(answer), np.empty(shape)
    if given.shape not in (shape, shape[1:]):
        raise InputError(
            f"it returned weights of shape {given.shape}. Return shape {shape[1:]} or {shape}: "
            "one weight per risky asset, without cash."
        )
    weights[:] = given
    return _valid(weights, now, borrows)


def _numbers(answer: Any) -> Array:
    try:
        return np.array(answer, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"it returned {type(answer).__name__}. Return numbers.") from None


def _assets_run_down(frame: pd.DataFrame, now: Situation) -> bool:
    def named(axis: Any) -> bool:
        return not set(now.universe).isdisjoint(axis_names(axis, _KEY) or ())

    return not named(frame.columns) and named(frame.index)


def _by_name(answer: Any, now: Situation, borrows: bool) -> Array:
    """An asset that is not named gets 0."""
    if isinstance(answer, pd.DataFrame):
        frame = answer
        if len(now.paths) > 1 and sorted(map(str, frame.index)) == sorted(map(str, now.paths)):
            frame = frame.rename(index=str).loc[now.paths.astype(str)]
    else:
        rows = [dict(row) for row in (answer if isinstance(answer, list | tuple) else [answer])]
        names = list(dict.fromkeys(name for row in rows for name in row))
        frame = pd.DataFrame(
            [[row.get(name, 0.0) for name in names] for row in rows], columns=names
        )
    frame = pd.DataFrame(_numbers(frame), columns=[str(name) for name in frame.columns])
    check_known(frame.columns, (*now.universe, "cash"), _KEY)
    require(
        len(frame) in (1, len(now.paths)),
        f"it returned {len(frame)} rows of weights for {len(now.paths)} paths. Return one row, "
        "or one per path.",
    )
    if "cash" in frame:
        require(
            (np.abs(frame.sum(axis=1) - 1) <= _SLACK).all(),
            "it returned weights that do not sum to 1 with their 'cash'. Leave cash out: it is "
            "the rest.",
        )
        frame = frame.drop(columns="cash")
    _valid(np.c_[frame.to_numpy(), np.zeros(len(frame))], now, borrows)
    weights = frame.reindex(columns=list(now.assets), fill_value=0.0).to_numpy()
    absent = frame.drop(columns=list(now.assets), errors="ignore")
    if absent.to_numpy().any():
        warn("It gave weight to an asset that could not be traded, which was left as it was.")
        # Naming such an asset makes the weights shares of all wealth, not of what can be traded.
        weights = weights * (1 + now.frozen / (now.wealth - now.due)[0])
        weights /= 1.0 if borrows else np.maximum(weights.sum(axis=1, keepdims=True), 1.0)
    return np.asarray(weights[0] if len(weights) == 1 else weights)


def _valid(weights: Array, now: Situation, borrows: bool) -> Array:
    total, limits, most = weights.sum(axis=1), now.constraints, np.ones(1)
    if weights.min() >= 0 and total.max() <= 1 + _SLACK and not borrows:
        return np.asarray(weights / np.maximum(total, 1.0)[:, None])
    if limits.shorts:  # fees can leave cash below 0, and it may stay there
        most = (now.weights.sum(axis=1) / (1 - now.due / now.wealth)).clip(1)
        most = most if len(most) == len(total) else most.max(keepdims=True)
    for fault, text in (
        (~np.isfinite(total), "NaN or infinite weights. Return finite numbers"),
        (
            (weights.min(axis=1) < -_SLACK) & (not limits.shorts),
            "a negative weight. Short sales are not allowed, unless constraints.min_weight is "
            "below 0",
        ),
        (
            (total > most + _SLACK) & (not borrows),
            "weights that sum to {:.6g}, over 1. Scale them down, since the rest is cash; or set "
            "constraints.min_cash below 0 to borrow",
        ),
    ):
        if fault.any():
            row = int(fault.argmax())
            raise InputError(f"on path {now.paths[row]} it returned {text.format(total[row])}.")
    weights = weights if limits.shorts else np.maximum(weights, 0.0)
    if not borrows:
        weights = weights / np.maximum(weights.sum(axis=1) / most, 1.0)[:, None]
    return np.asarray(weights)
