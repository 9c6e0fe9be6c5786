"""What a column's heading says that it holds. The numbers speak where the heading does not."""

import re
import unicodedata
from collections.abc import Iterator
from functools import lru_cache

_DATES = ("date", "dates", "datum")
DATE_WORDS = (*_DATES, "fecha", "data", "datetime", "timestamp", "observationdate", "tradedate")
TIME_WORDS = (*DATE_WORDS, "time", "day", "week", "month", "quarter", "year", "period")
"""These may also head a count of the rows, or a part of the date."""
# Of several columns of dates, the one that says when a row was observed, or when it became known.
OBSERVED_WORDS = (*_DATES, "observationdate", "datetime", "time", "month", "year")
KNOWN_WORDS = ("known", "asof", "asofdate", "forecastdate", *_DATES, "datetime", "time")
ASSET_WORDS = (
    *("asset", "ticker", "symbol", "isin", "security", "instrument", "stock", "code", "permno"),
    *("name", "id"),
)
ALSO_ASSETS = ("stock", "code", "permno", "id")
"""Those of `ASSET_WORDS` that may as well head one asset's figures, or a column of notes."""
CURRENCY = (
    "usd|eur|gbp|gbx|jpy|chf|cad|aud|nzd|cny|hkd|sgd|inr|krw|twd|sek|nok|dkk|pln|czk|huf|brl|mxn"
    "|zar|rub|ils"
)
NAMED_CURRENCY = re.compile(rf"(?<![a-z])(?:{CURRENCY}|euro)(?![a-z])")
PRICES = ("adjusted", "close", "return")
"""The roles that can be traded, best first."""
VALUES = ("value", "values", "0", "column1", "column2")
"""Headings that say nothing of their column."""
BAR = ("open", "high", "low", "quote")

# Within a role, the earlier word is preferred.
_WORDS = {
    "adjusted": "adjclose adjustedclose adjusted closeadj closeadjusted adjprice adjustedprice "
    "adjustmentclose adjnav adjustednav totalreturnindex totreturnindexgrossdvds 复权净值 "
    "調整後終値 수정종가",
    "close": "close closing closelast last price schlusskurs schluss zuletzt kurs clôture dernier "
    "cierre último fechamento chiusura slotkoers zamknięcie kapanış закрытие 收盘 收盘价 收盤價 "
    "終値 종가 nav netassetvalue navpershare 单位净值 基準価額 settle settlement prccd prccm "
    "cours precio preço prezzo koers cena цена",
    "return": "return returns ret retx",
    # CRSP's price, which is never adjusted, and is negative where it is a quote's midpoint.
    "signed": "prc altprc",
    "open": "open opening erster eröffnung ouverture apertura abertura otwarcie открытие 开盘 "
    "开盘价 始値 시가",
    "high": "high hoch máximo máxima plushaut 最高 最高价 高値 고가",
    "low": "low tief mínimo mínima plusbas 最低 最低价 安値 저가",
    "quote": "bid ask offer mid vwap prevclose previousclose preclose adjopen adjhigh adjlow",
    "volume": "volume vol volumen volumes wolumen volym turnover umsatz объем 成交量 成交额 出来高 "
    "거래량 openinterest openint trades sharestraded",
    "cap": "marketcap marketcaps marketcapitalization marketcapitalisation mktcap curmktcap mcap "
    "mv capitalization capitalisation netassets aum sharesoutstanding shrout 总市值 時価総額",
    "change": "change chg pctchange pctchg changepct changepercent percentchange var variation "
    "veränderung 涨跌幅 涨跌额",
    "dividend": "dividends dividend div divcash divamt dividendamount cashdividend exdividend "
    "exdividends dividendpershare dividendspershare dps distribution distributions "
    "capitalgains dividende dividenden dividendo dividendos dividendi dywidenda ausschüttung "
    "дивиденды 分红 配当 配当金 分配金",
    "split": "stocksplits stocksplit splits split splitratio splitfactor splitcoefficient "
    "adjfactor adjustmentfactor cfacpr ajexdi ajexm",
    "other": "time timestamp unix id permno permco gvkey cusip sedol dividendyield earnings",
}
_FILLERS = re.compile(rf"^(?:px|daily|total) | (?:price|24 ?h|(?:in )?(?:{CURRENCY}))$")
_JOINT = re.compile(r"[ ._:-]+")


@lru_cache(maxsize=2**16)
def word(name: str) -> str:
    """A heading without case, punctuation or a unit in brackets."""
    return re.sub(r"\(.*\)|\[.*\]|[\W_]", "", name.casefold())


@lru_cache(maxsize=2**16)
def plain(name: str) -> str:
    """A heading's words in lower case, without accents, numbering or a unit in brackets."""
    name = re.sub(r"\(.*\)|\[.*\]|^\d[a-z]?\. |\.\d$", " ", name)
    name = unicodedata.normalize("NFKD", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).casefold())
    return " ".join(re.findall(r"[^\W_]+", re.sub("[\u0300-\u036f]", "", name)))


_RANKED = {
    plain(entry): (rank, role)
    for rank, (role, entry) in enumerate((r, w) for r, ws in _WORDS.items() for w in ws.split())
}


@lru_cache(maxsize=2**16)
def _entry(name: str) -> tuple[int, str | None]:
    words = plain(name)
    for spelled in (words, _FILLERS.sub("", _FILLERS.sub("", words))):
        if found := _RANKED.get(spelled.replace(" ", "")):
            bracketed = found[1] == "close" and re.search(r"(?i)[(\[]adj", name)
            return _RANKED["adjusted"] if bracketed else found
    return len(_RANKED), None


def role(name: str) -> str | None:
    """Only a whole heading counts: `High Yield` and `Close Brothers` are assets."""
    return _entry(name)[1]


def rank(name: str) -> int:
    """Lower for a heading that is better to trade on, and equal for two spellings of one."""
    return _entry(name)[0]


def names_time(name: str) -> bool:
    """For a column that is expected to hold times, where `t` is no ticker."""
    return word(name) in (*TIME_WORDS, "t")


def like_ticker(name: str) -> bool:
    """LOW, OPEN, NAV and DIV are tickers as well as fields."""
    return bool(re.fullmatch(r"\^?[A-Z\d]{1,4}(?:[.=-][A-Z]{1,3})?", name))


def currencies_in(name: str) -> list[str]:
    """The codes of the currencies that it names, in brackets too."""
    return [code[:3].upper() for code in NAMED_CURRENCY.findall(name.lower())]


def names_a_currency_pair(name: str) -> bool:
    return bool(re.search(rf"(?i)^[a-z]{{3,5}}[/_-]?(?:{CURRENCY})(?:=X)?$", name))


def share_classes(one: str, other: str) -> bool:
    """Whether two names differ only in a class of shares, as `BRK-A` and `BRK-B` do."""
    found = [re.fullmatch(r"(.+?)[ ./_(-]*(?:Class )?[ABC]\)?( .*)?", n) for n in (one, other)]
    return len({match and match.groups() for match in found}) == 1 and all(found)


def names_a_size(name: str) -> bool:
    """Whether it is some asset's volume or capitalisation, as `B_Volume` is."""
    return bool(
        re.search(r"volume$|^volume\b|\b(?:market|mkt) ?cap(?:itali[sz]ation)?$", plain(name))
    )


def halves(name: str) -> Iterator[tuple[str, str]]:
    """Each way to read a heading such as `BRK.B Adj Close` as an asset and a field, in either
    order. Longer fields come first."""
    joints = [m for m in _JOINT.finditer(name) if m.start() and m.end() < len(name)]
    yield from ((name[: m.start()], name[m.end() :]) for m in joints)
    yield from ((name[m.end() :], name[: m.start()]) for m in reversed(joints))
