"""What the label of a sum in a statement says that it is."""

import re

from stagewise.readers.headings import CURRENCY, plain

CASH = (
    r"cash|money market|money fund|sweep|pending activity|bargeld|kasse|guthaben|liquiditat|"
    r"geldmarkt\w*|verrechnungskonto|liquidites|especes|efectivo|liquidita|kontant\w*|現金|现金"
)
TOTAL = r"(?:sub|grand )?totals?|sum|summe|gesamt\w*|totaal|totale|totalt|summa|合計|合计"
_WHEN = (
    r"ending|closing|end|current|as|of|at|on|\d+|jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
)
_AROUND_CASH = (
    rf"and|in|held|investments?|equivalents?|balances?|account|funds?|(?:sub)?total|net|{_WHEN}|"
    + CURRENCY
)
_WORTH = rf"{TOTAL}|(?:account|portfolio|market|net|net account|net asset|net liquidation) value"
_AROUND_WORTH = rf"account|portfolio|positions|holdings|assets|value|{_WHEN}|{CURRENCY}"
_PART = r"settled|available|avail|withdrawable|withdrawals?|cleared|collected|free|investable"
_UNSETTLED = r"unsettled|uncleared|uncollected|reserved|blocked"
_PAST = r"starting|opening|beginning|start|previous|prior"
_CREDIT = r"(?:buying|purchasing) power"


def _says(label: str, what: str, around: str) -> bool:
    """Whether a label is `what` and little else: `Cash & Equivalents`, but not `Bitcoin Cash`."""
    rest, found = re.subn(rf"\b(?:{what})\b", "", plain(label))
    return found > 0 and not re.sub(rf"\b(?:{around})\b", "", rest).strip()


def mentions(label: str, what: str) -> bool:
    """In brackets too."""
    return bool(re.search(rf"\b(?:{what})\b", plain(re.sub(r"[()\[\]]", " ", label))))


def names_cash(label: str) -> bool:
    return _says(label, CASH, _AROUND_CASH) and not aspect_of_cash(label)


def names_a_total(label: str) -> bool:
    return _says(label, _WORTH, _AROUND_WORTH)


def aspect_of_cash(label: str) -> str | None:
    """Of a sum such as `Settled cash`: `credit`, `past`, `unsettled` or `part`."""
    aspects = {"credit": _CREDIT, "past": _PAST, "unsettled": _UNSETTLED, "part": _PART}
    found = next((aspect for aspect, words in aspects.items() if mentions(label, words)), None)
    if found in (None, "credit"):
        return found
    around = "|".join([*aspects.values(), _AROUND_CASH, "to|for|trade|trading|invest|withdraw"])
    what = f"{CASH}|funds|balance|withdraw|trade|trading|invest|withdrawal"
    return found if _says(label, what, around) else None
