"""Holdings as brokers export them."""

import numpy as np
import pandas as pd
import pytest

import stagewise as sw
from exports import CASES, written
from stagewise.model.notes import gather
from stagewise.model.settings import FileFormat
from stagewise.readers.holdings import read_holdings

PLAIN = "asset,value\nACME,5000\nBOLT,2000\ncash,500\n"


def held(source, keep=False, prices=(50.0, 20.0)):
    latest = None if prices is None else np.array(prices)
    return read_holdings(source, ["ACME", "BOLT"], latest, FileFormat(), keep)


def assert_right(holdings):
    assert [*holdings.values, holdings.cash] == pytest.approx([5000, 2000, 500])


@pytest.mark.parametrize(
    "name", ["degiro_amount_is_shares.csv", "degiro_portfolio.csv", "fidelity_positions.csv"]
)
def test_cases(name):
    market = {"name": "history", "path": CASES / "holdings_prices.csv"}
    plan = sw.plan(market, ["cash"], holdings=CASES / name)
    assert plan.trades[["value", "shares"]].to_numpy().tolist() == [[5000, 100], [2000, 100]]
    assert "500.00 in cash; 7,500.00 in all" in str(plan.record)


EXPORTS = {
    "title, cash and total": '"Positions as of 2024/08/31"\n\nSymbol,Qty (Quantity),Price,Mkt Val\n'
    'ACME,100,$50.00,"$5,000.00"\nBOLT,100,$20.00,"$2,000.00"\n'
    'Cash & Cash Investments,--,--,$500.00\nAccount Total,--,--,"$7,500.00"\n',
    "a money-market fund and pending activity": "Symbol,Description,Quantity,Price,Value,Type\n"
    "ACME,Acme,100,50,5000,Cash\nBOLT,Bolt,100,20,2000,Cash\nVMFXX,Federal fund,600,1,600,Cash\n"
    "Pending Activity,,,,-100,\n",
    "unknown words": "Nimi;Määrä;Hankinta;Hinta;Maksettu;Arvo\nACME;100;31,0;50,0;3100,0;5000,0\n"
    "BOLT;100;8,0;20,0;800,0;2000,0\nEUR;;;;;500,0\nYhteensä;;;;3900,0;7500,0\n",
    "an amount of shares, by the market's prices": "Name,Amount,Worth\nACME,100,5000\n"
    "BOLT,100,2000\ncash,,500\n",
    "an amount of money": "Name,Units,Price,Amount\nACME,100,50,5000\n"
    "BOLT,100,20,2000\ncash,,,500\n",
    "another currency": "Product,Amount,Closing,Local value,,Value in EUR\n"
    "ACME,100,55,USD,5500,5000\nBOLT,100,20,EUR,2000,2000\nCash,,,EUR,500,500\n",
    "names beside codes": "ISIN,Holding,Value\nXX01,acme,5000\nXX02,Bolt,2000\n,Cash (EUR),500\n",
    "totals with no name": "asset,value\nACME,5000\nBOLT,2000\n,7000\ncash,500\n,7500\n",
    "two accounts": "One\nSymbol,Shares\nACME,60\ncash,500\n\n"
    "Two\nSymbol,Shares\nACME,40\nBOLT,100\n",
    "transactions below": "Symbol,Shares\nACME,100\nBOLT,100\ncash,500\n\nDate,Type,Symbol,Fee\n"
    + "2024-01-02,Buy,ACME,9\n" * 6,
    "a date of purchase": "Symbol,Bought,Shares\nACME,2020-01-02,100\n"
    "BOLT,2021-01-04,100\ncash,,500\n",
    "a total of every column": "Symbol,Shares,Price,Value\nACME,100,50,5000\nBOLT,100,20,2000\n"
    "Total,200,70,7000\ncash,,,500\n",
    "units": "asset,shares,price\n,pcs,$\nACME,100,50\nBOLT,100,20\ncash,500,\n",
    "sold out": "Symbol,Shares,Price\nACME,100,50\nBOLT,100,20\nGONE,0,0\ncash,500,\n",
}


@pytest.mark.parametrize("form", EXPORTS)
def test_exports(tmp_path, form):
    holdings = held(written(tmp_path, EXPORTS[form]))
    assert_right(holdings)
    assert holdings.prices.tolist() == [50, 20] and not holdings.unknown


def test_assets_with_no_history_are_all_listed_and_can_be_kept(tmp_path):
    odd = {"Bitcoin Cash": 30.0, "Total SE": 70.0, "COWZ": 7600.0}
    path = written(
        tmp_path,
        "Symbol,Description,Shares,Price,Value\nACME,,100,50,5000\nBOLT,,100,20,2000\ncash,,,,500\n"
        "Bitcoin Cash,,3,10,30\nTotal SE,,7,10,70\nCOWZ,Cash Cows ETF,760,10,7600\n",
    )
    for source in (path, {"ACME": 5000, "BOLT": 2000, "cash": 500, **odd}):
        with pytest.raises(
            sw.InputError, match="'Bitcoin Cash', 'Total SE', 'COWZ'.*unknown_holdings=keep"
        ):
            held(source)
        assert_right(held(source, keep=True))
        assert held(source, keep=True).unknown == odd


def test_the_total_is_printed_and_held_against_the_files(tmp_path):
    with gather() as notes:
        held(written(tmp_path, f"{PLAIN}XYZ,100\nTotal,9000\n"), keep=True)
    assert "100.00 in 1 with no history and 500.00 in cash; 7,600.00 in all" in notes.remarks[-1]
    assert "total of 9,000.00, but its rows come to 7,600.00" in notes.lines()[0]


def test_a_bond_counts_at_its_value(tmp_path):
    text = "Symbol,Quantity,Price,Value\nACME,5000,100,5000\nBOLT,100,20,2000\ncash,,,500\n"
    with gather() as notes:
        assert_right(held(written(tmp_path, text)))
    assert "the value counts" in notes.lines()[0]


SHARES = "asset,shares,price\nACME,100,50\nBOLT,100,20\ncash,500,\n"
ABROAD = "asset,shares,price,ccy\nACME,100,50,USD\nBOLT,100,20,EUR\ncash,500,,EUR\n"
RIVALS = (
    "Nimi,Määrä,Hinta,Paikallinen,Arvo\nACME,100,55,5500,5000\nBOLT,100,20,2000,2000\ncash,,,,500\n"
)


@pytest.mark.parametrize(
    ("text", "message", "old", "new"),
    [
        (PLAIN.replace("value", "size"), "money or shares.*Head one", "size", "value"),
        (SHARES.replace("shares", "amount"), "Head it value or shares", "amount", "shares"),
        ("asset,amount,cost\nACME,100,9\nBOLT,100,3\ncash,500,\n", "Head it", "amount", "shares"),
        (RIVALS, "market's currency value", "Arvo", "value"),
        (ABROAD, "leave out the column of currencies", ABROAD, SHARES),
        (ABROAD, "Give a column value", ABROAD, EXPORTS["another currency"]),
        (PLAIN.replace("5000", "66%"), "Give money or shares", "66%", "5000"),
        (PLAIN.replace("5000", ""), "row 2 has no amount", "ACME,", "ACME,5000"),
        ("asset,note,value\nACME,x,\nBOLT,,2000\ncash,,500\n", "no amount", "x,", "x,5000"),
        (PLAIN.replace("5000", "5,000"), "Quote numbers", "5,000", '"5,000.00"'),
        (PLAIN.replace("BOLT", "BOTL"), "Did you mean 'BOLT'", "BOTL", "BOLT"),
        (PLAIN.replace("cash", "Käteinen"), "call it cash", "Käteinen", "cash"),
        (PLAIN.replace("cash", ""), "no name.*call it cash", "\n,500", "\ncash,500"),
        (PLAIN.replace("2000", "-2000"), "Short positions", "-", ""),
        (PLAIN.replace("cash,", "cash,-"), "Loans", "-", ""),
        ("asset,value\nACME,0\n", "Add a row for cash", "ACME,0", "ACME,5000\nBOLT,2000\ncash,500"),
    ],
)
def test_each_remedy_works(tmp_path, text, message, old, new):
    with pytest.raises(sw.InputError, match=message):
        held(written(tmp_path, text))
    assert_right(held(written(tmp_path, text.replace(old, new))))


def test_shares_need_a_price_from_somewhere(tmp_path):
    counted = "asset,shares\nACME,100\nBOLT,100\ncash,500\n"
    with pytest.raises(sw.InputError, match="Add a price column"):
        held(written(tmp_path, counted), prices=None)
    for keep in (False, True):
        with pytest.raises(sw.InputError, match="Add a price or a value for 'XYZ'"):
            held(written(tmp_path, f"{counted}XYZ,3\n"), keep)
    holdings = held(written(tmp_path, f"{SHARES}XYZ,3,10\n"), keep=True, prices=None)
    assert_right(holdings)
    assert holdings.unknown == {"XYZ": 30}


def test_a_fund_with_total_in_its_name_is_no_total():
    assert held({"ACME": 5000, "Total Market": 300}, keep=True).unknown == {"Total Market": 300}


def test_cash_in_two_currencies_is_refused():
    with pytest.raises(sw.InputError, match="EUR, USD.*their signs and names"):
        held({"Cash USD": 100, "Cash EUR": 200})
    assert held({"Cash USD": 100, "Cash": 200}).cash == 300


def test_a_cash_account_does_not_make_cash_of_what_it_holds(tmp_path):
    rows = "ACME,100,5000,Cash\nNOTE,,300,Cash\nNOTE,,200,Cash\n"
    holdings = held(written(tmp_path, f"Symbol,Shares,Value,Type\n{rows}"), keep=True)
    assert holdings.unknown == {"NOTE": 500} and holdings.cash == 0


def noted(tmp_path, text, **keys):
    with gather() as notes:
        holdings = held(written(tmp_path, text), **keys)
    return holdings, " ".join(notes.lines())


@pytest.mark.parametrize("headings", ["Buy Price,Buy Value", "PRU,Montant investi", "Target,Value"])
@pytest.mark.parametrize("part", [0.5, 0.85, 0.98, 1.1])
def test_what_was_paid_is_not_the_worth(tmp_path, headings, part):
    rows = f"ACME,100,{50 * part},{5000 * part}\nBOLT,100,{20 * part},{2000 * part}\ncash,500,,\n"
    holdings, _ = noted(tmp_path, f"asset,shares,{headings}\n{rows}")
    assert_right(holdings)
    assert holdings.prices.tolist() == [50, 20]


PAID = "asset,shares,PRU,Investi\nACME,100,42,4200\nBOLT,100,17,1700\ncash,,,500\n"


def test_an_unheaded_price_is_checked_and_a_headed_one_counts(tmp_path):
    holdings, said = noted(tmp_path, PAID)
    assert_right(holdings)
    assert "'PRU'" in said and "head their column price" in said
    holdings, said = noted(tmp_path, PAID.replace("PRU", "price"))
    assert holdings.values.tolist() == [4200, 1700] and "'ACME' at 42.00, not 50.00" in said
    assert_right(noted(tmp_path, "asset,shares\nACME,100\nBOLT,100\ncash,500\n")[0])
    with pytest.raises(sw.InputError, match="Add a price or a value for 'XYZ'"):
        noted(tmp_path, f"{PAID}XYZ,3,10,30\n", keep=True)
    with pytest.raises(sw.InputError, match="Add a price column"):
        noted(tmp_path, PAID, prices=None)


@pytest.mark.parametrize("prices", [(50.0, 20.0), None])
def test_of_two_values_the_one_that_fits_counts(tmp_path, prices):
    rows = "ACME,100,50,4500,5000\nBOLT,100,20,1800,2000\ncash,,,450,500\n"
    text = f"asset,shares,Price,Value (EUR),Value (USD)\n{rows}"
    assert_right(noted(tmp_path, text, prices=prices)[0])


def test_two_values_that_nothing_settles(tmp_path):
    text = "asset,Value (EUR),Value (USD)\nACME,4500,5000\nBOLT,1800,2000\ncash,450,500\n"
    with pytest.raises(sw.InputError, match="Keep only the one in the market's currency"):
        noted(tmp_path, text)
    assert_right(noted(tmp_path, PLAIN.replace("value", "Value (USD)"))[0])
    unnamed = text.replace("Value (EUR),Value (USD)", "Value,Market Value")
    assert "'Value' was taken" in noted(tmp_path, unnamed)[1]


WIDE = "Symbol,Name,Quantity,Price,Value\nACME,x,100,50,5000\nBOLT,y,100,20,2000\n"


@pytest.mark.parametrize(
    "text",
    [
        f"Account value,7500\nCash balance,500\n\n{WIDE}",
        f"Cash: $500.00\n{WIDE}",
        f"Cash,500\n\n{WIDE}cash,,,,500\n",
        f"Total,7500\nCash,200\n\n{WIDE}cash,,,,300\n",
        f"{WIDE}\nCash,500\n",
        f"{WIDE}Cash,500\nAccount value,7500\n",
    ],
)
def test_cash_around_the_table_counts_once(tmp_path, text):
    holdings, said = noted(tmp_path, text)
    assert_right(holdings)
    assert not said


def test_no_sum_above_the_table_is_dropped_silently(tmp_path):
    assert "total of 9,000.00" in noted(tmp_path, f"Account value,9000\n\n{WIDE}")[1]
    assert "call it cash" in noted(tmp_path, f"Käteinen,500\n\n{WIDE}")[1]
    with pytest.raises(sw.InputError, match="Keep one row with all the cash"):
        noted(tmp_path, f"Cash,200\n\n{WIDE}cash,,,,300\n")
    assert_right(noted(tmp_path, f"cash,500\n\n{WIDE}")[0])


@pytest.mark.parametrize(
    "rows",
    [
        "Summary,ACME,100\nLot,ACME,96\nLot,ACME,4\nSummary,BOLT,100\nLot,BOLT,100",
        "Summary,ACME,100\nLot,ACME,100\nSummary,BOLT,100\nLot,BOLT,100",
        "Erä,ACME,96\nErä,ACME,4\nKaikki,ACME,100\nErä,BOLT,100\nKaikki,BOLT,100",
        "One,ACME,50\nTwo,ACME,50\nLot,BOLT,50\nLot,BOLT,50",
    ],
)
def test_a_position_and_its_lots_count_once(tmp_path, rows):
    assert_right(noted(tmp_path, f"Kind,Symbol,Shares\n{rows}\n,cash,500\n")[0])


def test_lots_that_look_like_a_sum_are_refused(tmp_path):
    lots = "ACME,50\nACME,30\nACME,20"
    text = f"asset,shares\n{lots}\nBOLT,100\ncash,500\n"
    with pytest.raises(sw.InputError, match="Give all of 'ACME' on one row"):
        noted(tmp_path, text)
    assert_right(noted(tmp_path, text.replace(lots, "ACME,100"))[0])


def test_a_plain_price_counts_beside_one_that_is_nearer_the_market(tmp_path):
    text = "asset,shares,Price,Close\nACME,100,52,50\nBOLT,100,21,20\n"
    assert noted(tmp_path, text)[0].values.tolist() == [5200, 2100]


def test_an_amount_that_multiplies_to_another_column_may_be_shares(tmp_path):
    text = "asset,amount,PRU,Investi\nACME,100,9,900\nBOLT,100,3,300\ncash,,,500\n"
    with pytest.raises(sw.InputError, match="Head it value or shares"):
        noted(tmp_path, text)
    assert_right(noted(tmp_path, text.replace("amount", "shares"))[0])


def test_a_fund_worth_as_much_as_its_neighbour_is_not_dropped_silently():
    def kept(name):
        table = pd.DataFrame({"asset": ["A", name, "cash"], "value": [1000, 1000, 50]})
        with gather() as notes:
            start = read_holdings(table, ["A"], None, FileFormat(), keep_unknown=True)
        return start.wealth, any("taken for a total" in text for text in notes.warnings)

    assert kept("Consumer Staples") == kept("BND") == (2050, False)
    assert kept("Vanguard Total Bond") == (1050, True)
    assert kept("Total A") == (1050, False)
