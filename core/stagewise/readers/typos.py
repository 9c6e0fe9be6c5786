"""Names that a slip of the keys has made into assets of their own."""

from difflib import SequenceMatcher

import numpy as np

from stagewise.model.arrays import Array
from stagewise.model.errors import listing
from stagewise.model.notes import warn
from stagewise.readers.panel import Panel

_FEW_ROWS, _RARE = 2, 0.2
"""A slip is on this many rows at most, or on this share of the right name's."""
_FULL, _ALIKE = 0.9, 0.5
"""The least share of its life in which the right name has values, and of letters that match."""


def warn_of_typos(panel: Panel, assets: list[str]) -> None:
    """Of the `assets` whose few values fill just the gaps of another with a similar name."""
    names, known = panel.values.columns, panel.values.notna().to_numpy()
    counts = known.sum(axis=0)
    first, last = known.argmax(axis=0), len(known) - 1 - known[::-1].argmax(axis=0)
    rare = names.isin(assets) & (counts <= max(_FEW_ROWS, _RARE * counts.max()))
    for column in np.flatnonzero(rare).tolist():
        name, rows = names[column], np.flatnonzero(known[:, column])
        joint_life = np.maximum(last, rows[-1]) - np.minimum(first, rows[0]) + 1
        # Outside the other's life, the rows must adjoin it: a later listing is no slip.
        adjoins = joint_life == last - first + 1 + _outside(rows, first, last)
        full = counts + len(rows) >= _FULL * joint_life
        common = (counts > len(rows)) & (len(rows) <= np.maximum(_FEW_ROWS, _RARE * counts))
        others = names[~known[rows].any(axis=0) & adjoins & full & common]
        likeness = {x: SequenceMatcher(None, name.casefold(), x.casefold()).ratio() for x in others}
        if max(likeness.values(), default=0) >= _ALIKE:
            meant = max(likeness, key=likeness.__getitem__)
            lines = listing(f"{line:.0f}" for line in panel.lines[name].iloc[rows])
            warn(
                f"{panel.files[name]}: '{name}' has values only where '{meant}' has none (row "
                f"{lines}), so it may be a misspelling, yet it counts as an asset. Write "
                f"'{meant}' there, or leave '{name}' out with market.assets."
            )
        elif len(rows) == 1 and len(known) > 3:
            warn(f"'{name}' has a single value. Is its name misspelled?")


def _outside(rows: Array, first: Array, last: Array) -> Array:
    """How many of the sorted `rows` come before each of `first`, or after each of `last`."""
    return np.asarray(rows.searchsorted(first) + len(rows) - rows.searchsorted(last, "right"))
