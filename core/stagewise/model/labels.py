"""Values that carry asset names (pandas objects and mappings) are read by name, never by place."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from stagewise.model.errors import InputError, choices, require


def axis_names(axis: Iterable[Any], key: str) -> list[str] | None:
    """None for 0, 1, 2, ..., which is what pandas gives to a value without labels."""
    labels = list(axis)
    if isinstance(axis, pd.Index) and labels == list(range(len(labels))):
        return None
    names = [str(label) for label in labels]
    twice = [name for name, count in Counter(names).items() if count > 1]
    require(not twice, f"{key} has the label {', '.join(twice[:5])} twice. Keep one of each.")
    return names


def names_of(value: Any, key: str) -> list[str] | None:
    """The labels along the last axis, if it has any."""
    if isinstance(value, pd.DataFrame):
        return axis_names(value.columns, key)
    if isinstance(value, pd.Series | Mapping):
        return axis_names(value.keys(), key)
    return names_of(value[0], key) if isinstance(value, list | tuple) and value else None


def check_known(names: Iterable[str], universe: Sequence[str], key: str) -> None:
    known = set(universe)
    for name in names:
        if name not in known:
            raise InputError(f"{key}: there is no asset '{name}'. {choices(str(name), universe)}")


def places(names: Sequence[str], assets: Sequence[str], key: str) -> list[int]:
    """Where each of `assets` stands among the labels `names`."""
    index = {name: i for i, name in enumerate(names)}
    missing = [asset for asset in assets if asset not in index]
    require(not missing, f"{key} has no value for {', '.join(missing[:10])}. Give one per asset.")
    return [index[asset] for asset in assets]


def square(value: Any, key: str) -> tuple[Any, list[str] | None]:
    """A matrix, or a list of them, with its rows in the order of its columns; and that order."""
    if isinstance(value, Mapping) or (_holds(value, Mapping) and not _holds(value[0], Mapping)):
        value = pd.DataFrame(value).T if isinstance(value, Mapping) else pd.DataFrame(value)
    if _holds(value, pd.DataFrame | Mapping) and isinstance(value, list | tuple):
        matrices, orders = zip(*(square(matrix, key) for matrix in value), strict=True)
        if (names := orders[0]) is None:
            return list(matrices), None
        picks = [places(order or names, names, key) for order in orders]
        return [m[pick][:, pick] for m, pick in zip(matrices, picks, strict=True)], names
    if not isinstance(value, pd.DataFrame):
        return value, None
    rows, columns = axis_names(value.index, key), axis_names(value.columns, key)
    if rows is None or columns is None:
        return value.to_numpy(), rows or columns
    check_known(rows, columns, key)
    return value.to_numpy()[places(rows, columns, key)], columns


def _holds(value: Any, kind: Any) -> bool:
    items = list(value.values()) if isinstance(value, Mapping) else value
    return isinstance(items, list | tuple) and bool(items) and isinstance(items[0], kind)


def ordered(value: Any, assets: Sequence[str], universe: Sequence[str], key: str) -> Any:
    """A vector, or rows of them, with the last axis in the order of `assets` if it is labelled."""
    if (names := names_of(value, key)) is None:
        return value
    if isinstance(value, list | tuple):
        return [ordered(row, assets, universe, key) for row in value]
    check_known(names, universe, key)
    cells = pd.Series(list(value.values())) if isinstance(value, Mapping) else value
    return cells.to_numpy()[..., places(names, assets, key)]


def by_asset(value: Any, assets: Sequence[str], universe: Sequence[str], key: str) -> Any:
    """A pandas object or mapping as an array. An axis follows `assets` if it names any of them, or
    has as many names as there are assets."""
    if isinstance(value, Mapping) and not set(universe).isdisjoint(value):
        value = pd.Series(value)
    if not isinstance(value, pd.Series | pd.DataFrame):
        return value
    array = value.to_numpy()
    for number, axis in enumerate(value.axes):
        alike = len(axis) == len(assets) and pd.api.types.is_string_dtype(axis)
        named = alike or not set(universe).isdisjoint(map(str, axis))
        if named and (names := axis_names(axis, key)):
            check_known(names, universe, key)
            array = array.take(places(names, assets, key), axis=number)
    return array
