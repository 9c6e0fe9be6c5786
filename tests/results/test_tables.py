import numpy as np
import pandas as pd
import pytest

from stagewise.results.tables import read_table, write_table


@pytest.mark.filterwarnings("error")
def test_numbers_come_back_to_the_last_bit(tmp_path):
    values = np.random.default_rng(0).normal(size=200) * np.logspace(-12, 12, 200)
    write_table(pd.DataFrame({"mean": values}), tmp_path / "table.csv")
    assert read_table(tmp_path / "table.csv")["mean"].tolist() == values.tolist()
