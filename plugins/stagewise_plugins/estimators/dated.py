"""A user's figures by date, and which of them are known today."""

from typing import Any

import numpy as np
import pandas as pd

import stagewise as sw


def read_weights(source: Any, key: str, form: sw.FileFormat) -> pd.DataFrame:
    """A row per date and a column per asset; NaN for a blank."""
    frame = sw.read_dated(source, key, form)
    if any(map(pd.api.types.is_string_dtype, frame.dtypes)):
        # A long frame with one row a date looks like a wide one, while its dates are the index.
        frame = sw.read_dated(frame.rename_axis("date").reset_index(), key, form)
    remedy = "Give a column of numbers per asset, or only date, asset and weight."
    sw.require(frame.columns.nlevels == 1, f"{key} has several figures for each asset. {remedy}")
    frame = frame.rename(columns=str)
    sw.require(frame.columns.is_unique, f"{key} has two columns of one name. Keep one.")
    for name, column in frame.items():
        sw.require(
            pd.api.types.is_numeric_dtype(column) and not np.isinf(column).any(),
            f"{key}: '{name}' holds something other than finite numbers. {remedy}",
        )
    return frame.astype(float)


def latest(dates: pd.DatetimeIndex, today: Any, rows_per_year: float, key: str) -> int:
    """The place of the last of `dates` that is known `today`, or -1."""
    sw.require(
        not pd.isna(today),
        f"{key} is read by date, and there is none today. Use market=history with a dated file, "
        "and a warmup above 0.",
    )
    stamps = sw.known_from(dates) if is_intraday(rows_per_year) else dates.to_numpy()
    # Not in the nanoseconds of pandas 2, in which a far date wraps round into the past.
    return int(np.searchsorted(stamps, pd.Timestamp(today).as_unit("us").asm8, "right")) - 1


def is_intraday(rows_per_year: float) -> bool:
    return rows_per_year > 366
