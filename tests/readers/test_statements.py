"""Statements whose rows cannot simply be added up. A bar stands for a new line."""

import numpy as np
import pytest

import stagewise as sw
from exports import written
from stagewise.model.settings import FileFormat
from stagewise.readers.holdings import read_holdings


@pytest.fixture
def held(tmp_path):
    def read(text):
        path = written(tmp_path, text.replace("|", "\n") + "\n")
        holdings = read_holdings(path, ["ACME", "BOLT"], np.array([50.0, 20.0]), FileFormat())
        return [*holdings.values, holdings.cash]

    return read


RIGHT = pytest.approx([5000, 2000, 500])
LOCAL = "ACME,100,50,5000,5000|BOLT,100,16,1600,2000|Cash,,,500,500"


@pytest.mark.parametrize(
    "text",
    [
        *(
            f"Symbol,Quantity,Price,{headings}|{LOCAL}"
            for headings in (
                "Value (local),value",
                "Value (local),Value (USD)",
                "Value,Base value",
                "Value,USD Value",
                "Value,Market Value",
            )
        ),
        "Symbol,Ccy,Value,Value USD|ACME,USD,5000,5000|BOLT,USD,2000,2000|Cash,JPY,70000,500",
        "Symbol,Ccy,Local value,Value|ACME,USD,5000,5000|BOLT,EUR,1600,2000|Cash,JPY,70000,500",
        "Symbol,Ccy,Shares,Price,Value|ACME,USD,100,50,5000|BOLT,EUR,100,16,2000|Cash,USD,,,500",
        "Symbol,Ccy,Value|ACME,USD,$5000|BOLT,EUR,$2000|Cash,JPY,$500",
        "Symbol,Ccy,Value|ACME,CAD,$5000|BOLT,CAD,2000|Cash,CAD,500|Cash,JPY,0",
        "Symbol,Value in USD|ACME,5000|BOLT,2000|Cash (EUR),200|Cash (USD),300",
        "Symbol,Ccy,Shares|ACME,USD,100|BOLT,EUR,100|Cash,USD,500",
    ],
)
def test_the_converted_value_counts(held, text):
    assert held(text) == RIGHT


@pytest.mark.parametrize(
    "text",
    [
        "Symbol,Currency,Value|ACME,USD,5000|BOLT,USD,2000|Cash,JPY,70000",
        "Symbol,Currency,Value|ACME,USD,5000|BOLT,THB,70000|Cash,,500",
        "Symbol,Currency,Shares|ACME,USD,100|BOLT,USD,100|Cash,JPY,70000",
        "Symbol,,Shares,Price,Value|ACME,USD,100,50,5000|BOLT,EUR,100,16,1600|Cash,USD,,,500",
        "Symbol,Ccy,Shares,Price,Value|ACME,USD,5000,100,5000|BOLT,EUR,100,16,1600|Cash,USD,,,500",
        "Symbol,Value|ACME,$5000|BOLT,¥300000|Cash,$500",
        "Symbol,Value|ACME,USD 5000|BOLT,EUR 1600|Cash,500",
        "Symbol,Value|ACME,$5000|BOLT,$2000|Cash (JPY),70000",
        "Symbol,Shares,Price|ACME,100,$50|BOLT,100,€16|Cash,500,",
    ],
)
def test_currencies_are_not_added_at_face_value(held, text):
    with pytest.raises(sw.InputError, match="as in 'Value USD'"):
        held(text)
    cells = ("Value USD", 5000, 2000, 500)
    assert held("|".join(map("{},{}".format, text.split("|"), cells))) == RIGHT


def test_values_in_another_currency_than_the_markets(held):
    text = "Symbol,Shares,Price,Value in EUR|ACME,100,50,4500|BOLT,100,20,1800|Cash,,,450"
    with pytest.raises(sw.InputError, match="Give it, and the cash, in the market's"):
        held(text)
    assert held(text.replace("EUR", "USD").replace("450", "500").replace("1800", "2000")) == RIGHT


@pytest.mark.parametrize(
    ("heading", "side"), [("Side", "Short"), ("L/S", "S"), ("Type", "SHORT"), ("Direction", "Sell")]
)
def test_a_short_position_is_refused(held, heading, side):
    text = f"Symbol,{heading},Quantity|ACME,Long,100|BOLT,{side},100|Cash,,500"
    with pytest.raises(sw.InputError, match="row 3.*Short positions.*head it Term"):
        held(text)
    assert held(text.replace(heading, "Term", 1)) == RIGHT
    assert held(text.replace(f",{side},", ",Long,")) == RIGHT
