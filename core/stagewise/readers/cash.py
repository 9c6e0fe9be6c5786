"""A statement's cash, counted once however often it is given."""

import re
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from stagewise.model.arrays import Array
from stagewise.model.errors import InputError, require
from stagewise.model.notes import remark, warn
from stagewise.readers.labels import CASH, TOTAL, aspect_of_cash, mentions, names_cash

_ONE_ROW = "Keep one row with all the cash"


class Sum(NamedTuple):
    line: int
    label: str
    amount: float
    account: str = ""
    currency: str = ""


def listed_cash(name: str, rows: list[Sum], rooms: Array) -> float:
    """Of a table's rows of cash. `rooms` is what each stated total leaves for cash."""
    every = sum(row.amount for row in rows)
    wholes = [
        found
        for account in dict.fromkeys(row.account for row in rows)
        if (found := _whole([row for row in rows if row.account == account and row.amount]))
    ]
    once = every - sum(whole.amount for whole, _ in wholes)
    if not wholes or (leaves(rooms, every) and not leaves(rooms, once)):
        return every
    for whole, certain in wholes:
        require(
            certain or leaves(rooms, once),
            f"holdings: in {name}, row {whole.line} ('{whole.label}') may repeat other rows of "
            f"cash, and no total shows whether they add up. {_ONE_ROW}.",
        )
        remark(f"In {name}, '{whole.label}' repeats other rows of cash, which count once.")
    return once


def leaves(rooms: Array, cash: float) -> bool:
    """Whether some stated total leaves this much for cash."""
    return bool((np.abs(rooms - cash) < 0.05).any())


def _whole(rows: list[Sum]) -> tuple[Sum, bool] | None:
    """A row that may be the sum of others, and whether its label leaves no doubt of that."""
    found = []
    for i, row in enumerate(rows):
        label = row.label.casefold()
        before, after = (
            [x for x in side if x.label.casefold() != label] for side in (rows[:i], rows[i + 1 :])
        )
        if not (others := before + after) or not names_cash(label):
            continue
        total = mentions(label, TOTAL)
        heading = total or bool(re.search(r"(?:&|\band\b).*(?:equivalent|investment)", label))
        for run in (after, before[::-1], others, *([other] for other in others)):
            for count, amount in enumerate(accumulate(x.amount for x in run), 1):
                if abs(amount - row.amount) < 0.011:
                    # One fund can hold as much as the cash beside it.
                    synonym = _is_plain(run[0]) and (heading or _is_plain(row))
                    found.append((row, heading if count > 1 else total or synonym))
        if total or (heading and any(map(_is_plain, others))):
            found.append((row, False))
    return max(found, key=lambda whole: whole[1], default=None)


def _is_plain(row: Sum) -> bool:
    return row.label.casefold() in ("cash", "cash balance")


def cash_above(name: str, sums: list[Sum], listed: float, rooms: Array, own: Array) -> float:
    """What `sums` above a table add to its `listed` cash. `own` are the `rooms` above it too."""
    if not sums:
        return 0.0
    amounts = [found.amount for found in sums]
    # Several lines may be parts of the cash, or say the same thing in other words.
    options = [*amounts, sum(amounts)]
    cash = next((option for option in options if leaves(rooms, listed + option)), None)
    if listed and (leaves(own, listed) or (cash is None and leaves(np.array(options), listed))):
        cash = 0.0
    if cash is None:
        require(
            not listed,
            f"holdings: {name} gives its cash above the table and in it, and no total shows "
            f"whether the sums add up. {_ONE_ROW}.",
        )
        whole, certain = _whole(sums) or (sums[0], len(sums) == 1)
        require(
            certain and (len(sums) == 1 or abs(2 * whole.amount - sum(amounts)) < 0.05),
            f"holdings: {name} gives its cash more than once, and no total shows whether the sums "
            f"add up. {_ONE_ROW}.",
        )
        cash = whole.amount
    remark(f"In {name}, {cash:,.2f} of the cash above the table was added to its rows.")
    return cash


def cash_aside(name: str, sums: list[Sum], given: list[Sum], cash: float, rooms: Array) -> float:
    """What `sums` such as `Settled cash` add to the `cash`, which is that of the rows `given`."""
    kinds: dict[str | None, list[Sum]] = {"part": [], "unsettled": [], "past": [], None: []}
    for found in sums:
        kind = aspect_of_cash(found.label)
        if mentions(found.label, CASH) or kind in ("part", "unsettled", "credit"):
            kinds.setdefault(kind, []).append(found)
        else:
            warn(
                f"holdings: {name}, row {found.line} ('{found.label}', {found.amount:,.2f}) is no "
                "holding and was left out. If it is cash, call it cash."
            )
    parts = kinds["part"]
    extras = [
        x for x in kinds["unsettled"] + [x for x in kinds[None] if x.amount != cash] if x.amount
    ]
    amounts = [found.amount for found in parts + extras]
    # A total that leaves nothing for cash may be that of the assets alone.
    options = [0.0] * bool(cash) + [*amounts, sum(amounts)] * any(amounts)
    added = next((x for x in options if leaves(rooms, cash + x)), None)
    if added is None and not given and not extras and _is_one_balance(parts):
        warn(f"holdings: in {name}, '{parts[0].label}' is taken for all the cash there is.")
        added = parts[0].amount
    if added is None:
        within = leaves(np.array([x.amount for x in parts]), cash - sum(x.amount for x in extras))
        doubted = [] if within else extras
        if not any(names_cash(found.label) for found in given):
            doubted += [] if within else parts or kinds["past"]
        for found in doubted:
            raise InputError(
                f"holdings: in {name}, no total shows whether row {found.line} ('{found.label}') "
                f"adds to the cash. {_ONE_ROW}, and call it cash."
            )
    if labels := ", ".join(f"'{found.label}'" for own in kinds.values() for found in own):
        remark(f"In {name}, {added or 0:,.2f} was added to the cash for {labels}.")
    return added or 0.0


def _is_one_balance(parts: list[Sum]) -> bool:
    """Funds that are merely available may be a loan."""
    return len({x.amount for x in parts}) == 1 and any(mentions(x.label, CASH) for x in parts)
