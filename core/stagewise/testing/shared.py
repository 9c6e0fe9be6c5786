"""What all the checks use."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import pandas as pd

import stagewise as sw


def expect(condition: object, message: str) -> None:
    if not condition:
        raise AssertionError(message)


@contextmanager
def valid_output() -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore", category=sw.StagewiseWarning):
            yield
    except (sw.InputError, sw.SolveError) as error:
        raise AssertionError(f"Invalid output: {error}") from error


def made_up(assets: Sequence[str], rows: int) -> pd.DataFrame:
    """Monthly returns."""
    values = np.random.default_rng(0).normal(0.012, 0.04, (rows, len(assets)))
    return pd.DataFrame(values, pd.date_range("2001-01-31", periods=rows, freq="ME"), list(assets))
