"""A mistyped ticker in a long table."""

import numpy as np
import pytest

from exports import notes_of, read, walks, written

WIDE = walks(100, 3).set_axis(["AAPL", "AAP", "MSFT"], axis=1)


def long(wide):
    return wide.rename_axis(columns="ticker").stack().dropna().rename("close").reset_index()


def misspellings(source, **fields):
    return [text for text in notes_of(source, **fields).warnings if "misspelling" in text]


@pytest.mark.parametrize("days", [[7], [7, 30], [7, 8], [0], [98, 99], [3, 20, 50, 70]])
def test_a_mistyped_ticker_is_named_with_its_rows(tmp_path, days):
    table = long(WIDE)
    table.loc[3 * np.array(days), "ticker"] = "APPL"
    path = written(tmp_path, table.to_csv(index=False))
    (text,) = misspellings(path)
    rows = ", ".join(str(3 * day + 2) for day in days)
    assert f"'APPL' has values only where 'AAPL' has none (row {rows})" in text
    assert read(path, assets=list(WIDE)).assets == tuple(WIDE)
    assert not misspellings(path, assets=list(WIDE))


@pytest.mark.parametrize(
    ("name", "ends"), [("APPL", 100), ("APPL", 90), ("XOM", 98)], ids=["beside", "later", "unlike"]
)
def test_a_new_listing_is_no_typo(name, ends):
    wide = WIDE.assign(AAPL=WIDE["AAPL"][:ends], **{name: WIDE["MSFT"][98:] / 3})
    assert not misspellings(long(wide))
