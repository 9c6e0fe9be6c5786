"""Warnings and remarks, gathered from wherever they arise into the record of a run."""

import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import TypeAlias

Zones: TypeAlias = dict[str, set[str]]
"""The time zones of one input, by day."""


class StagewiseWarning(UserWarning):
    """Something in the data or the model that a user should know of."""


@dataclass
class Notes:
    """Warnings with how often each arose, and what was understood of the input."""

    warnings: Counter[str] = field(default_factory=Counter)
    remarks: list[str] = field(default_factory=list)
    zones: list[Zones] = field(default_factory=list)

    def lines(self) -> list[str]:
        return [text if n == 1 else f"{text} [{n:,} times]" for text, n in self.warnings.items()]

    def voice(self, label: str | None = None) -> None:
        """Pass them on to whatever gathers notes now. The warnings are of the strategy `label`."""
        for message, times in self.warnings.items():
            warn(message if label is None else f"{label}: {message}", times)
        for message in self.remarks:
            remark(message)
        for zones in self.zones:
            note_zones(zones)


_current: ContextVar[Notes | None] = ContextVar("notes", default=None)


def warn(message: str, times: int = 1) -> None:
    """Record a warning. Equal messages are counted, and `times=0` records nothing."""
    notes = _current.get()
    if times and notes is not None:
        notes.warnings[message] += int(times)
    elif times:
        warnings.warn(message, StagewiseWarning, stacklevel=2)


def remark(message: str) -> None:
    """Record how an input was understood."""
    notes = _current.get()
    if notes is not None and message not in notes.remarks:
        notes.remarks.append(message)


def note_zones(zones: Zones) -> None:
    notes = _current.get()
    if notes is not None and zones and zones not in notes.zones:
        notes.zones.append(zones)


@contextmanager
def gather() -> Iterator[Notes]:
    notes = Notes()
    token = _current.set(notes)
    try:
        yield notes
    finally:
        _current.reset(token)
