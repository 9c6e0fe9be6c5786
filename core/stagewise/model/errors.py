"""The errors that a user is meant to read."""

import difflib
from collections.abc import Iterable
from typing import Any


class InputError(ValueError):
    """Bad input or config. The message names the key or file, the cause and a remedy."""


class SolveError(RuntimeError):
    """No solver returned a usable answer for a path."""

    def __init__(
        self,
        message: str,
        infeasible: bool = False,
        row: int = 0,
        problem: dict[str, Any] | None = None,
    ) -> None:
        super().__init__(message)
        self.infeasible = infeasible
        self.row = row
        self.problem = problem or {}

    def reworded(self, message: str) -> "SolveError":
        return type(self)(message, self.infeasible, self.row, self.problem)


class Infeasible(SolveError, InputError):
    """No plan meets some limits. That is a failed solve, and its cause lies in the input."""

    def __init__(
        self,
        message: str,
        infeasible: bool = True,
        row: int = 0,
        problem: dict[str, Any] | None = None,
    ) -> None:
        super().__init__(message, infeasible, row, problem)


def require(condition: object, message: str) -> None:
    """Raise `InputError` with `message` unless `condition` holds."""
    if not condition:
        raise InputError(message)


def listing(names: Iterable[str], most: int = 12) -> str:
    """The first few, for a message."""
    every = list(names)
    return ", ".join(every[:most]) + (", ..." if len(every) > most else "")


def choices(name: str, known: Iterable[str]) -> str:
    """The remedy for a name that is not among `known`."""
    names = list(known)
    if not names:
        return "There are none to choose from."
    folded = {other.casefold(): other for other in names}
    near = difflib.get_close_matches(name.casefold(), folded, n=1)
    listed = listing(names, 30)
    return (f"Did you mean '{folded[near[0]]}'? " if near else "") + f"Choose from: {listed}."
