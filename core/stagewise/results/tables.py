"""Tables as files. In a CSV, text that a spreadsheet would evaluate gets a leading apostrophe."""

import re
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
from pyarrow import csv

from stagewise.results.risk import RISKS

# What a spreadsheet would evaluate, and what could be taken for such a cell once it is escaped.
_FORMULA = r"('*[=+\-@\t\r])"
_ESCAPE, _UNESCAPE = (f"^{_FORMULA}", r"'\1"), (f"^'{_FORMULA}", r"\1")
# A comparison's tables that are not plain CSV files of a few rows.
_PARQUET, _LONG = ("paths", "benchmark"), ("weights", "trades", "risk")
_LONG_TYPES = {
    **dict.fromkeys(("strategy", "asset", "side"), pa.string()),
    **dict.fromkeys(("weight", "value", "cost", "short"), pa.float64()),
    **{f"{kind}_{x}": pa.float64() for kind in ("max", "forecast", "realised") for x in RISKS},
    "period": pa.int64(),
    "date": pa.timestamp("us"),
}
# Before pandas 3.1, which deprecates this keyword, the default parser loses a number's last digits.
_PANDAS = tuple(map(int, pd.__version__.split(".")[:2]))
_EXACT = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}


def write_named(frame: pd.DataFrame, folder: Path, name: str, task: str) -> None:
    """One of a run's tables."""
    if task == "compare" and name in _PARQUET:
        frame.to_parquet(folder / f"{name}.parquet", index=False)
    else:
        write = _write_long if task == "compare" and name in _LONG else write_table
        write(frame, folder / f"{name}.csv")


def read_named(folder: Path, name: str, task: str) -> pd.DataFrame:
    if task == "compare" and name in _PARQUET:
        return pd.read_parquet(folder / f"{name}.parquet")
    read = _read_long if task == "compare" and name in _LONG else read_table
    return read(folder / f"{name}.csv")


def _retext(frame: pd.DataFrame, pattern: str, replacement: str) -> pd.DataFrame:
    def change(cell: Any) -> Any:
        return re.sub(pattern, replacement, cell) if isinstance(cell, str) else cell

    frame = frame.copy()
    for column in frame.select_dtypes(exclude=["number", "datetime", "bool"]):
        changed = {cell: change(cell) for cell in frame[column].unique()}
        if any(isinstance(cell, str) and cell != new for cell, new in changed.items()):
            frame[column] = frame[column].map(changed)
    return frame.rename(columns=change)


def write_table(frame: pd.DataFrame, path: Path, index: bool = False) -> None:
    _retext(frame, *_ESCAPE).to_csv(path, index=index)


def read_table(path: Path) -> pd.DataFrame:
    names = dict.fromkeys(("strategy", "rival", "asset", "node", "parent"), str)
    frame = pd.read_csv(path, dtype=names, keep_default_na=False, na_values=[""], **_EXACT)
    return _retext(frame, *_UNESCAPE)


def _write_long(frame: pd.DataFrame, path: Path) -> None:
    """Such a table can have millions of rows, which Arrow writes far faster."""
    table = pa.Table.from_pandas(_retext(frame, *_ESCAPE), preserve_index=False)
    types = dict(_LONG_TYPES)
    if "date" in frame:
        dates = pd.DatetimeIndex(frame["date"].unique())
        types["date"] = pa.date32() if dates.is_normalized else types["date"]
    table = table.cast(pa.schema([(name, types[name]) for name in frame]))
    with path.open("wb") as file:
        file.write(f"{','.join(frame)}\n".encode())
        csv.write_csv(table, file, csv.WriteOptions(include_header=False))


def _read_long(path: Path) -> pd.DataFrame:
    table = csv.read_csv(
        str(path),
        parse_options=csv.ParseOptions(newlines_in_values=True),
        convert_options=csv.ConvertOptions(column_types=_LONG_TYPES),
    )
    return _retext(table.to_pandas(), *_UNESCAPE)
