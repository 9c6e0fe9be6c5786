"""Refuse a size that cannot fit, before anything is allocated."""

import math
from contextlib import suppress
from functools import cache
from pathlib import Path

import psutil

from stagewise.model.errors import InputError

# Work on an array holds a few temporaries of its size.
_COPIES = 4


@cache
def memory() -> int:
    """Bytes: the machine's, or the container's or the process's limit if that is less."""
    limits = [int(psutil.virtual_memory().total)]
    with suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    with suppress(AttributeError):  # only some systems have one
        limits.append(psutil.Process().rlimit(psutil.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


def require_square(assets: int, what: str, remedy: str, matrices: int = 1) -> None:
    """That so many `matrices` with a row and a column for each asset fit in memory."""
    if assets > (most := math.isqrt(memory() // (8 * _COPIES * matrices))):
        raise InputError(
            f"{what} of {assets:,} assets does not fit in this machine's {memory() / 1e9:.0f} GB. "
            f"The limit is {most:,} assets. {remedy}"
        )


def require_rows(rows: int, what: str, remedy: str, width: int) -> None:
    """That so many `rows` of `width` numbers fit in memory. `what` names them, in the plural."""
    if rows > (most := memory() // (8 * _COPIES * width)):
        raise InputError(
            f"{rows:,} {what}, of {width:,} numbers each, do not fit in this machine's "
            f"{memory() / 1e9:.0f} GB. The limit is {most:,}. {remedy}"
        )
