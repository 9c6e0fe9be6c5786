"""Shared by the tests."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

ROOT = Path(__file__).parents[1]
TABLE_1 = [
    [0.08, 0.09, 0.12],
    [0.075, 0.08, 0.11],
    [0.08, 0.10, 0.07],
    [0.08, 0.11, 0.09],
    [0.08, 0.105, 0.11],
]
_STD = np.array([0.15, 0.20, 0.22])
COVARIANCE = np.outer(_STD, _STD) * np.array([[1, 0.5, 0.7], [0.5, 1, -0.2], [0.7, -0.2, 1]])
THREE_STOCKS = {"name": "normal", "mean": TABLE_1, "covariance": COVARIANCE, "riskless": 0.025}


def real_data(name):
    """A file of real data, which is not part of the project; the test is skipped without it."""
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"{name} is not beside the checkout")
    return str(path)


def case_file(name, **fields):
    """One of the small made-up files in tests/cases, as a market."""
    return {"name": "history", "path": str(ROOT / "tests" / "cases" / name), **fields}


def weights_of(run, label):
    """A row per period, and a column per asset and for cash."""
    table = run.weights[run.weights["strategy"] == label].astype({"asset": str})
    wide = table.pivot(index="period", columns="asset", values="weight")
    periods = range(run.record["config"]["periods"])
    return wide.reindex(index=periods, columns=[*run.record["assets"], "cash"]).fillna(0.0)


def made_up_returns(rows=40, assets=3, seed=0):
    """Monthly returns of the assets A, B, C, ..."""
    values = np.random.default_rng(seed).normal(0.01, 0.04, (rows, assets))
    dates = pd.date_range("2001-01-31", periods=rows, freq="ME", name="date")
    return pd.DataFrame(values, dates, [chr(65 + i) for i in range(assets)])
