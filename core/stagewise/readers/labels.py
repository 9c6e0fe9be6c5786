"""What the label of a sum in a statement says that it is."""

import re

from stagewise.readers.headings import CURRENCY, like_ticker, plain
from stagewise.readers.months import MONTH

CASH = (
    r"cash|money market|money fund|sweep|pending activity|bargeld|kasse|guthaben|liquiditat|"
    r"geldmarkt\w*|verrechnungskonto|liquidites|especes|efectivo|liquidita|kontant\w*|現金|现金"
)
TOTAL = r"(?:sub|grand )?totals?|\bsum\b|summe|gesamt\w*|totaal|totale|totalt|summa|合計|合计"
_WHEN = rf"ending|closing|end|current|as|of|at|on|\d+|{MONTH}"
_AROUND_CASH = (
    rf"and|in|held|investments?|equivalents?|balances?|account|funds?|(?:sub)?total|net|{_WHEN}|"
    + CURRENCY
)
_WORTH = (
    rf"{TOTAL}|(?:account|portfolio|market|net|net account|net asset) value|account equity|"
    r"net (?:worth|equity|assets|liq|liquidation|liquidating)"
)
_AROUND_WORTH = rf"net|account|portfolio|positions|holdings|assets|value|{_WHEN}|{CURRENCY}"
_PART = r"settled|available|avail|withdrawable|withdrawals?|cleared|collected|free|investable"
_UNSETTLED = r"unsettled|uncleared|uncollected|reserved|blocked"
_PAST = r"starting|opening|beginning|start|previous|prior"
_CREDIT = r"(?:buying|purchasing) power"
TERM = r"term|period|holding \w|duration|maturity|horizon|gain|tax"
"""What is short or long in time."""
_SHORT = r"shorts?|not yet purchased|leerverkaufe?|売建|空头"
_AROUND_SIDE = (
    rf"{TOTAL}|sell|sold|held|sales?|open|offene|position(?:s|en)?|holdings|book|common|stocks?|"
    rf"shares|equity|equities|securities|options?|market|value|exposure|{_WHEN}|{CURRENCY}"
)
_OWED = (
    r"loan|debit|dr|borrowed|owed|owing|overdraft|overdrawn|liability|darlehen|sollsaldo|"
    r"(?:wertpapier|effekten|lombard)kredit|融资负债"
)
_PROCEEDS = (
    r"short (?:sales? )?(?:credit|proceeds|balance|collateral)|credit balance|cash credit|"
    r"proceeds (?:of|from) short sales?"
)
_AROUND_MARGIN = rf"{_AROUND_CASH}|{CASH}|margin|short|lombard|broker|outstanding|amount"
_NO_BALANCE = rf"rate|interest|fees?|limit|max|maximum|requirements?|power|available|{_PAST}"


def _says(label: str, what: str, around: str) -> bool:
    """Whether a label is `what` and little else: `Cash & Equivalents`, but not `Bitcoin Cash`."""
    rest, found = re.subn(rf"\b(?:{what})\b", "", plain(label))
    return found > 0 and not re.sub(rf"\b(?:{around})\b", "", rest).strip()


def _unbracketed(label: str) -> str:
    return re.sub(r"[()\[\]]", " ", label)


def mentions(label: str, what: str) -> bool:
    """In brackets too."""
    return bool(re.search(rf"\b(?:{what})\b", plain(_unbracketed(label))))


def names_cash(label: str) -> bool:
    return _says(label, CASH, _AROUND_CASH) and not (aspect_of_cash(label) or margin_kind(label))


def names_a_total(label: str) -> bool:
    return _says(label, _WORTH, _AROUND_WORTH) and not names_a_subtotal(label)


def side_named(label: str) -> str | None:
    """`short` or `long`, for a label such as `Stocks sold short`, but not `Short Term Bonds`."""
    if not re.search(f"(?i){_SHORT}|leerverk|long|多头|買建", label):
        return None
    sides = {"short": _SHORT, "long": "longs?|多头|買建"}
    return next((x for x in sides if _says(_unbracketed(label), sides[x], _AROUND_SIDE)), None)


def names_a_subtotal(label: str) -> bool:
    """Whether it sums one side, or both without their signs: `Total long`, `Gross exposure`."""
    both = _says(_unbracketed(label), "gross|net exposure", f"{_AROUND_SIDE}|assets")
    return bool(both or side_named(label)) and mentions(label, f"{TOTAL}|value|exposure|positions")


def margin_kind(label: str) -> str | None:
    """Of a margin account's balance: a `loan`, the `credit` from short sales, one that is `signed`
    as cash is, or one that leaves `open` whether it is owed."""
    text = _unbracketed(label)
    if like_ticker(label) or mentions(label, _NO_BALANCE):
        return None
    if _says(text, "credit debit|debit credit", _AROUND_MARGIN):
        return "signed"
    owed = _says(text, _OWED, _AROUND_MARGIN) or mentions(
        label, "margin (?:loans?|debit|debt|borrowing)|debit balance"
    )
    if mentions(label, CASH) and mentions(label, f"{_OWED}|loans|debt|borrowing"):
        return "loan" if owed and not re.search(r"(?i)[&+/]|\b(?:and|net)\b", label) else "open"
    if owed:
        return "loan"
    if _says(text, _PROCEEDS, _AROUND_MARGIN):
        return "credit"
    if mentions(label, CASH) and _says(text, "short", _AROUND_MARGIN):
        return "open"
    vague = _says(text, "margin|loans|borrowings?|liabilities", f"{_AROUND_CASH}|used|credit")
    return "open" if vague and not re.search(r"(?i)^account|account$", label) else None


def aspect_of_cash(label: str) -> str | None:
    """Of a sum such as `Settled cash`: `credit`, `past`, `unsettled` or `part`."""
    aspects = {"credit": _CREDIT, "past": _PAST, "unsettled": _UNSETTLED, "part": _PART}
    found = next((aspect for aspect, words in aspects.items() if mentions(label, words)), None)
    if found in (None, "credit"):
        return found
    around = "|".join([*aspects.values(), _AROUND_CASH, "to|for|trade|trading|invest|withdraw"])
    what = f"{CASH}|funds|balance|withdraw|trade|trading|invest|withdrawal"
    return found if _says(label, what, around) else None
