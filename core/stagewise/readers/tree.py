"""A scenario tree from a table of nodes."""

from typing import Any

import numpy as np

from stagewise.model.arrays import Array
from stagewise.model.errors import InputError, require
from stagewise.model.notes import remark, warn
from stagewise.model.settings import FileFormat
from stagewise.model.tree import Tree
from stagewise.readers.cells import MISSING
from stagewise.readers.headings import word
from stagewise.readers.table import Table, read_table

# Thirds written to four places still pass.
_ROUNDING = 5e-4
_HEADINGS: dict[str, tuple[str, ...]] = {
    "node": (),
    "parent": (),
    "probability": ("probabilities", "prob"),
    "cash": (),
    "liability": ("liabilities",),
}


def read_tree(source: Any, form: FileFormat) -> Tree:
    """Columns `node,parent,probability`, a gross return per asset, and optional `cash` and
    `liability`. Rows may come in any order."""
    table = read_table(source, form, "tree", is_header=_is_header)
    found = {name: table.find([name, *others]) for name, others in _HEADINGS.items()}
    at = {name: column for name, column in found.items() if column is not None}
    rest = [c for c in range(len(table.header)) if c not in at.values() and table.header[c]]
    assets = table.without_prose(rest)
    require(
        {"node", "parent", "probability"} <= set(at) and assets,
        f"{table.name} needs the columns node, parent, probability and one per asset; "
        f"it has {', '.join(table.header)}.",
    )
    names, parents = _labels(table, at["node"]), _labels(table, at["parent"])
    order, parent = _breadth_first(table, names, parents)

    def refuse(faulty: Array, why: str) -> None:
        if faulty.any():
            row = int(order[faulty.argmax()])
            raise InputError(f"{table.where(row)} (node {names[row]}): {why}")

    extra = [name for name in ("probability", "cash", "liability") if name in at]
    figures = table.numbers([*assets, *(at[name] for name in extra)])[order]
    columns = dict(zip(extra, figures[:, len(assets) :].T, strict=True))
    returns, chance = figures[:, : len(assets)], columns["probability"]
    cash = columns.get("cash", np.ones(len(order)))
    returns[0], cash[0], chance[0] = 1.0, 1.0, 1.0
    gross = np.c_[returns, cash]
    refuse(
        np.isnan(np.c_[gross, chance]).any(axis=1), "a return or probability is missing. Add it."
    )
    refuse((gross < 0).any(axis=1), "a gross return is negative. Write a 5% loss as 0.95.")
    refuse((chance < 0) | (chance > 1), "a probability must be from 0 to 1.")
    sums = np.bincount(parent[1:], chance[1:], len(order))
    inner = np.bincount(parent[1:], minlength=len(order)) > 0
    wrong = inner & (np.abs(sums - 1) > _ROUNDING)
    refuse(
        wrong,
        f"its children's probabilities sum to {sums[wrong.argmax()]:.6g}, not 1. "
        "Give each node's probability given its parent.",
    )
    depth = np.zeros(len(order), dtype=int)
    for node in range(1, len(order)):
        depth[node] = depth[parent[node]] + 1
    refuse(
        ~inner & (depth < depth.max()),
        f"this leaf is less deep than the deepest, at {depth.max()} periods. All leaves must be at "
        "one depth: give it a child of probability 1.",
    )
    chance[1:] /= sums[parent[1:]]
    for column, usual in zip(assets, np.median(returns[1:], axis=0), strict=True):
        warn(
            f"{table.name}: '{table.header[column]}' is taken as an asset's gross return (5% is "
            f"1.05), but is typically {usual:.3g}. Correct it or remove it.",
            times=int(not 0.5 <= usual < 2),
        )
    liability = np.nan_to_num(columns.get("liability", np.zeros(len(order))))
    headings = tuple(table.header[c] for c in assets)
    remark(f"Read {table.name} as a tree of {len(order):,} nodes over {depth.max()} periods.")
    return Tree(headings, parent, chance, returns, cash, liability, np.array(names)[order])


def _is_header(row: list[str]) -> bool:
    return {"node", "parent"} <= set(map(word, row))


def _labels(table: Table, column: int) -> list[str]:
    """Node names; a spreadsheet or DataFrame may have turned 1 into 1.0."""
    labels = [name.removesuffix(".0").removesuffix(",0") for name in table.text(column)]
    return ["" if name.lower() in MISSING else name for name in labels]


def _breadth_first(table: Table, names: list[str], parents: list[str]) -> tuple[Array, Array]:
    """The rows in breadth-first order, and each one's parent in that order."""
    rows: dict[str, int] = {}
    for row, name in enumerate(names):
        if not name or rows.setdefault(name, row) != row:
            raise InputError(f"{table.where(row)}: node '{name}' needs a name of its own.")
    children: list[list[int]] = [[] for _ in names]
    order: list[int] = []
    for row, name in enumerate(parents):
        if name and name not in rows:
            raise InputError(
                f"{table.where(row)}: its parent '{name}' is missing. Add that node; "
                "only the root has an empty parent."
            )
        (children[rows[name]] if name else order).append(row)
    if len(order) > 1:
        raise InputError(f"{table.where(order[1])} is a second root. Give it a parent.")
    parent = [-1]
    for position, row in enumerate(order):  # the list grows as it is walked
        order += children[row]
        parent += [position] * len(children[row])
    if len(order) < len(names):
        row = min(set(range(len(names))) - set(order))
        raise InputError(
            f"{table.where(row)}: node {names[row]} is in or below a cycle and never reaches a "
            "root. Correct its parent; the root's is empty."
        )
    require(len(order) > 1, f"{table.name} has only a root. Add its children.")
    return np.array(order), np.array(parent)
