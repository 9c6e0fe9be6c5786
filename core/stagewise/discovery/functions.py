"""A plain function as a strategy."""

import copy
import inspect
from collections.abc import Callable
from dataclasses import field, make_dataclass
from functools import partial
from typing import Any

from stagewise.model.errors import InputError


def is_function(given: Any) -> bool:
    return callable(given) and not isinstance(given, type) and not hasattr(given, "decide")


def strategy_class(function: Callable[..., Any]) -> type:
    """A dataclass that decides by `function(now, ...)`, whose further arguments are its fields."""
    named = function.func if isinstance(function, partial) else function
    name = getattr(named, "__name__", type(named).__name__).strip("<>")
    try:
        signature = inspect.signature(function)
        now = signature.bind_partial(None).arguments
    except (TypeError, ValueError):
        raise InputError(f"The strategy {name} must take the situation: {name}(now).") from None
    further = [
        p
        for p in signature.parameters.values()
        if p.name not in now and p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)
    ]

    def default(p: inspect.Parameter) -> Any:
        return (
            field() if p.default is p.empty else field(default_factory=lambda: copy.copy(p.default))
        )

    def decide(self: Any, now: Any) -> Any:
        # Each batch of paths gets its own copy of an object that is called, as of any strategy.
        return self._function(now, **{p.name: getattr(self, p.name) for p in further})

    def start(self: Any) -> None:
        self._function = function

    members = {"decide": decide, "__post_init__": start, "__doc__": named.__doc__}
    fields = [(p.name, Any, default(p)) for p in further]
    return make_dataclass(name, fields, namespace=members, kw_only=True)
