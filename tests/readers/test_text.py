import numpy as np
import pandas as pd
import pytest

from stagewise.readers.text import strings


@pytest.mark.parametrize(
    ("cells", "kind", "expected"),
    [
        (["nan", None, np.nan, pd.NA], object, ["nan", "", "", ""]),
        (["None", None], "string", ["None", ""]),
        (["NA", None], "category", ["NA", ""]),
        ([1.5, np.nan], float, ["1.5", ""]),
        (["2020-01-31", None], "datetime64[s]", ["2020-01-31", ""]),
    ],
)
def test_only_a_missing_cell_is_empty(cells, kind, expected):
    assert strings(pd.Series(cells, dtype=kind)).tolist() == expected
