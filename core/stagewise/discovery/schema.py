"""A dataclass as a config schema: its fields, their docs, and checked construction."""

import ast
import inspect
import textwrap
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import MISSING, Field, fields, is_dataclass
from functools import cache
from itertools import pairwise
from types import GenericAlias
from typing import Any, TypeVar, get_type_hints

import numpy as np
import pandas as pd
from pydantic import ConfigDict, TypeAdapter, ValidationError

from stagewise.model.errors import InputError, choices
from stagewise.model.labels import axis_names
from stagewise.model.notes import warn

T = TypeVar("T")
REQUIRED = "???"
_RULES = ConfigDict(
    arbitrary_types_allowed=True, extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True
)


def keys_of(cls: type) -> dict[str, Field[Any]]:
    """Config fields; keyword-only ones, which a class inherits for its fine print, come last."""
    listed = sorted((f for f in fields(cls) if f.init), key=lambda f: f.kw_only is True)
    return {f.name: f for f in listed}


def default_of(field: Field[Any]) -> Any:
    if field.default_factory is not MISSING:
        return field.default_factory()
    return REQUIRED if field.default is MISSING else field.default


def docs_of(cls: type) -> dict[str, str]:
    """The string that stands under each field in the source."""
    docs = {}
    for base in reversed(cls.__mro__[:-1]):
        try:
            (node,) = ast.parse(textwrap.dedent(inspect.getsource(base))).body
        except (OSError, TypeError):
            continue
        for field, after in pairwise(node.body if isinstance(node, ast.ClassDef) else []):
            match field, after:
                case ast.AnnAssign(target=ast.Name(name)), ast.Expr(ast.Constant(str(text))):
                    docs[name] = " ".join(text.split())
    return docs


@cache
def _hints(cls: type) -> dict[str, Any]:
    return get_type_hints(cls)


@cache
def _adapter(cls: type, name: str) -> TypeAdapter[Any]:
    # Inside a tuple, the rules reach nested dataclasses too.
    wrapped: Any = GenericAlias(tuple, (_hints(cls)[name],))
    return TypeAdapter(wrapped, config=_RULES)


def build(cls: type[T], values: Mapping[str, Any], group: str) -> T:
    """`cls(**values)`, with each value checked against its field's type."""
    known, prefix = keys_of(cls), f"{group}." if group else ""
    checked = {}
    for name, value in values.items():
        if name not in known:
            raise InputError(f"{prefix}{name} is not a key. {choices(name, known)}")
        kind = _hints(cls)[name]  # type: ignore[arg-type]
        if isinstance(value, float) and value == known[name].metadata.get("none"):
            value = None
        if isinstance(kind, type) and is_dataclass(kind) and isinstance(value, Mapping):
            checked[name] = build(kind, value, prefix + name)
        elif not (isinstance(value, str) and value == REQUIRED):
            checked[name] = _check(cls, name, value, prefix + name)
    for name, field in known.items():
        if name not in checked and default_of(field) is REQUIRED:
            raise InputError(f"{prefix}{name} has no default. Set it.")
    try:
        return cls(**checked)
    except InputError as error:
        message = str(error)
        raise InputError(message if message.startswith(prefix) else f"{group}: {message}") from None


def _check(cls: type, name: str, value: Any, key: str) -> Any:
    if isinstance(value, np.ndarray) and _hints(cls)[name] is not Any:
        value = value.tolist()
    if _has_pandas(value):
        return _check_labelled(cls, name, value, key)
    try:
        return _adapter(cls, name).validate_python((value,))[0]
    except ValidationError as error:
        faults = error.errors()
        deepest = max(len(fault["loc"]) for fault in faults)
        needs = dict.fromkeys(
            f"'{fault['loc'][-1]}': {fault['msg'].lower()}"
            if fault["type"] in ("missing", "unexpected_keyword_argument")
            else fault["msg"].removeprefix("Input should be ")
            for fault in faults
            if len(fault["loc"]) == deepest
        )
        raise InputError(f"{key} is {str(value)[:80]}. Expected: {', or '.join(needs)}.") from None


def _has_pandas(value: Any) -> bool:
    items = value if isinstance(value, list | tuple) else [value]
    return any(isinstance(item, pd.Series | pd.DataFrame) for item in items)


def _check_labelled(cls: type, name: str, value: Any, key: str) -> Any:
    """A field that takes a mapping gets the labels, which a list would lose."""
    with suppress(ValidationError):
        if _has_pandas(checked := _adapter(cls, name).validate_python((value,))[0]):
            return checked
    for axes in (2, 1):
        with suppress(ValidationError):
            return _adapter(cls, name).validate_python((_unpacked(value, axes, key),))[0]
    checked = _check(cls, name, _unpacked(value, 0, key), key)
    texts = not isinstance(value, pd.Series) or pd.api.types.is_string_dtype(value.index)
    warn(f"{key} takes its values in order, so their labels are not used.", times=int(texts))
    return checked


def _unpacked(value: Any, axes: int, key: str) -> Any:
    """As lists, with dicts for the last `axes` axes if they have labels."""
    if isinstance(value, list | tuple):
        return [_unpacked(item, axes, key) for item in value]
    if not isinstance(value, pd.Series | pd.DataFrame):
        return value
    items = value.tolist() if value.ndim == 1 else [row for _, row in value.iterrows()]
    names = axis_names(value.index, key) if axes >= value.ndim else None
    items = _unpacked(items, axes, key)
    return items if names is None else dict(zip(names, items, strict=True))
