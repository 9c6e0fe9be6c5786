"""What was understood of a file of prices or returns, in words."""

import numpy as np

from stagewise.model.errors import listing
from stagewise.model.notes import remark, warn
from stagewise.model.world import History
from stagewise.readers.panel import Panel


def describe(history: History, panel: Panel, spelled: str, frequency: str) -> None:
    files, assets = list(dict.fromkeys(panel.files.values())), np.array(history.assets)
    rows = len(history.returns)
    first = 0 if spelled == "prices" else 1
    listed = np.maximum.accumulate(history.priced)
    missing = ~history.priced if history.shut is None else ~history.priced & ~history.shut
    gaps = (listed & missing).sum(axis=0)
    remark(
        f"Read {files[0] if len(files) == 1 else f'{len(files)} files'} as {spelled}: "
        f"{rows + 1 - first:,} rows, {frequency} ({history.periods_per_year:,.5g} a year), "
        + (
            f"{history.when(first)} to {history.when(rows)}"
            if panel.dated
            else "taken oldest first"
        )
        + f"; {len(assets)} assets ({listing(assets)}); "
        + (
            f"{gaps.sum():,} values missing, in {listing(assets[gaps > 0])}."
            if gaps.any()
            else "no gaps."
        )
    )
    if frequency == "intraday" and len(files) > 1:
        warn("Times are compared as written, without their zones. Give all files in one zone.")
    if not listed[0].all():
        remark(f"Listed late: {listing(assets[~listed[0]])}.")
    if missing[-1].any():
        warn(f"There is no price on the last row for {listing(assets[missing[-1]])}.")
