"""Made-up market data, for the tests of the readers."""

from pathlib import Path

import numpy as np
import pandas as pd

import stagewise as sw
from stagewise.model.notes import gather

CASES = Path(__file__).parent / "cases"


def read(path, **fields):
    return sw.HistoryFile(path=path, **fields).read()


def notes_of(path, **fields):
    with gather() as notes:
        read(path, **fields)
    return notes


def written(folder, content, name="prices.csv"):
    path = folder / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def growth(history):
    return (1 + history.returns).prod(axis=0).tolist()


def days(rows):
    return pd.bdate_range("2020-01-06", periods=rows, name="Date")


def walks(rows, assets, seed=0):
    """Daily prices, in cents, of the assets A, B, C, ..."""
    moves = np.random.default_rng(seed).normal(0, 0.01, (rows, assets))
    prices = (100 * np.exp(moves.cumsum(axis=0))).round(2)
    return pd.DataFrame(prices, days(rows), [chr(65 + i) for i in range(assets)])


def bars(rows, seed=0, gap=0.003):
    """One asset's open, high, low, close and volume, each under its first letter."""
    rng = np.random.default_rng(seed)
    night, day, up, down = rng.normal(0, [gap, 0.015, 0.006, 0.006], (rows, 4)).T
    close = 100 * np.exp((night + day).cumsum())
    start = close / np.exp(day)
    high, low = np.maximum(start, close) * (1 + abs(up)), np.minimum(start, close) * (1 - abs(down))
    volume = np.exp(rng.normal(11, 0.4, rows)).round()
    return pd.DataFrame(
        {"o": start, "h": high, "l": low, "c": close, "v": volume}, days(rows)
    ).round(2)
