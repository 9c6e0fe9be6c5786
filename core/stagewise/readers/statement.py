"""Which columns of a broker's statement hold the name, the shares, the price and the value."""

import re
from collections.abc import Sequence
from itertools import permutations

import numpy as np

from stagewise.model.arrays import Array
from stagewise.model.errors import require
from stagewise.model.notes import remark, warn
from stagewise.readers.headings import ASSET_WORDS, CURRENCY, plain, word
from stagewise.readers.labels import names_cash
from stagewise.readers.table import Table
from stagewise.readers.valuations import (
    CURRENT,
    HOME,
    LOCAL,
    choose_price,
    choose_value,
    gap,
    is_local,
)

# Within each, the earlier word is preferred. An amount can be of money or of shares.
_WORDS = {
    "value": "value marketvalue currentvalue mktval mktvalue totalvalue positionvalue endingvalue "
    "money wert kurswert marktwert valeur valorisation valor valore controvalore waarde "
    "marknadsvärde 評価額 市值",
    "amount": "amount",
    "shares": "shares quantity qty units unitsheld sharesheld stück anzahl stückzahl quantité "
    "cantidad quantità aantal antal 数量",
    "price": "price lastprice last currentprice marketprice shareprice markprice closeprice close "
    "closing ltp kurs cours precio prezzo koers slotkoers",
}
_WEIGHT = r"(?:net |current |portfolio )?(?:weight(?:ing)?s?|allocation)|percent|gewicht(?:ung)?"
_COST_OR_GAIN = (
    r"cost|gain|loss|p ?l\b|profit|purchase|paid|avg|average|book|invested|change|einstand|kauf"
)
_HEAD_THEM = "Head one column value (money) or shares, and no other so."


def _key(heading: str) -> str:
    """Without what it says of its currency."""
    words = re.sub(rf"\b(?:in )?(?:{CURRENCY}|euro)\b", "", plain(heading))
    sums = re.sub(rf"\b(?:in )?(?:{LOCAL}|{HOME})(?: currency| ccy)?\b", "", words)
    return (sums if re.search("val|wert", sums) and "trad" not in words else words).replace(" ", "")


_KEYS = {what: [_key(entry) for entry in words.split()] for what, words in _WORDS.items()}


def is_header(row: list[str]) -> bool:
    """A title such as `Total value` is none; a header names the assets too, or has several."""
    keys = {_key(cell) for cell in row}
    amounts = len(keys & {*_KEYS["value"], *_KEYS["amount"], *_KEYS["shares"]})
    # A row with a heading for the cash sums up an account.
    several = sum(map(bool, row)) > 2 and not any(map(names_cash, row))
    return amounts > 0 and (bool(keys & set(ASSET_WORDS)) or several)


def name_column(table: Table, assets: Sequence[str]) -> int:
    """The column that names most of the market's assets."""
    known, headed = {asset.casefold() for asset in assets}, table.find(ASSET_WORDS) or 0
    found = [
        len(known & {name.casefold().rstrip("*") for name in table.labels(column)[1]})
        for column in range(len(table.header))
    ]
    # An option's row names its stock too.
    own = [n * ("underlying" not in word(x)) for n, x in zip(found, table.header, strict=True)]
    found = own if any(own) else found
    return headed if found[headed] == max(found) else found.index(max(found))


class Amounts:
    """Each row's `money`, `shares` and `quotes`; NaN where the table has none."""

    def __init__(self, table: Table, names: int, latest: Array) -> None:
        """`latest` is the market's price of each row's asset."""
        self._table, self._latest, self.names = table, latest, names
        columns = [c for c in range(len(table.header)) if c != names][:60]
        values = table.probe(columns).T
        self._values = {c: v for c, v in zip(columns, values, strict=True) if np.isfinite(v).any()}
        keys = [_key(heading) for heading in table.header]
        self._at = {
            what: next((keys.index(k) for k in known if k in keys and keys.index(k) != names), None)
            for what, known in _KEYS.items()
        }
        self.size_columns = [
            c for c in self._values if keys[c] in (*_KEYS["value"], *_KEYS["shares"])
        ]
        """All columns that are headed as a value or as shares."""
        self.beside_local = False
        """Whether the value was preferred to one in each row's own currency."""
        self._choose(keys)
        headed = {what for what, column in self._at.items() if column is not None}
        if len(self._values) > 1:
            self._settle()
        value, shares, price, amount = map(self._at.get, ("value", "shares", "price", "amount"))
        if value is None and amount is not None:
            require(
                shares is not None or len(self._values) < 2 or not self._may_be_shares(amount),
                f"holdings: in {table.name}, '{table.header[amount]}' could be money or shares. "
                "Head it value or shares.",
            )
            value = amount
        weights = [c for c in self._values if re.fullmatch(_WEIGHT, plain(table.header[c]))]
        self.weighted = value is None and shares is None and len(weights) == 1
        """Whether `money` is in percent of wealth."""
        value = weights[0] if self.weighted else value
        require(
            value is not None or shares is not None,
            f"holdings: {table.name} does not say whether it counts money or shares (its columns "
            f"are {', '.join(table.header)}). {_HEAD_THEM}",
        )
        used = self.columns = [value, shares, price]
        found, percent = table.figures([c for c in used if c is not None])
        if percent.any() or self.weighted:
            found[:, 0] *= self._to_percent(found[:, 0], percent, alone=shares is None)
        amounts = np.full((3, len(table)), np.nan)
        amounts[[c is not None for c in used]] = found.T
        self.money, self.shares, self.quotes = amounts
        if len(table.header) > 3:
            taken = zip(used, ("value", "shares", "price"), strict=True)
            said = [f"'{table.header[c] or c + 1}' as {what}" for c, what in taken if c is not None]
            remark(f"In {table.name}, {', '.join(said)}.")
        inferred = {w for w in ("value", "shares", "price") if self._at[w] is not None} - headed
        if inferred and "price" not in headed and ("shares" in headed or "value" in inferred):
            self._defer_to_market(inferred - {"shares"})

    def per_share(self) -> Array:
        """By the value and the shares, or else the price."""
        with np.errstate(divide="ignore", invalid="ignore"):
            each = abs(self.money / self.shares)
        return np.asarray(np.where(np.isnan(self.money), self.quotes, each))

    def size(self) -> Array:
        """The larger of the value and the shares, without a sign."""
        return np.asarray(np.fmax(abs(self.money), abs(self.shares)))

    def _to_percent(self, weights: Array, percent: Array, alone: bool) -> float:
        """The factor. A wrong guess of it shows in the weights' sum, which is checked."""
        signed = percent[np.abs(weights) > 0, 0]
        require(
            alone and not percent[:, 1:].any() and signed.all() == signed.any(),
            f"holdings: {self._table.name} has percentages among other amounts. Give money or "
            "shares, or else only weights.",
        )
        self.weighted = True
        return 100.0 if signed.any() or np.nansum(np.abs(weights)) < 50 else 1.0

    def _choose(self, keys: list[str]) -> None:
        """Of several columns that are headed as the price or the value, the one that counts."""
        table, at, values = self._table, self._at, self._values
        prices, sums = (
            {c: values[c] for key in _KEYS[what] for c in values if keys[c] == key}
            for what in ("price", "value")
        )
        # With no currency or other addition, the heading settles it.
        if at["price"] in prices and word(table.header[at["price"] or 0]) not in _KEYS["price"]:
            at["price"] = choose_price(table, prices, self._latest)
        if at["value"] is not None and (
            is_local(table.header[at["value"]]) or (sums and at["value"] not in values)
        ):
            at["value"] = next(iter(sums), None)  # It may head the currency and not the sum.
        if len(sums) > 1:
            shares, quotes = (
                next((v for c, v in values.items() if c == at[what]), np.nan * self._latest)
                for what in ("shares", "price")
            )
            at["value"] = choose_value(table, sums, shares, quotes, self._latest)
            local = [is_local(table.header[c]) for c in (at["value"] or 0, *sums)]
            self.beside_local = any(local) and not local[0]

    def _defer_to_market(self, inferred: set[str]) -> None:
        """What was paid is shares × price too, so such columns never overrule the market."""
        with np.errstate(divide="ignore", invalid="ignore"):
            each = self.quotes.copy() if "price" in inferred else abs(self.money / self.shares)
        doubted = (self._latest > 0) & (abs(self.shares) > 0)
        self.quotes[doubted] = np.nan
        if inferred and gap(each, self._latest) > CURRENT:
            doubted |= (abs(self.shares) > 0) & (each != 1)
            self.quotes[doubted] = np.nan
            if "value" in inferred:
                self.money[doubted] = np.nan
            columns = [c for what, c in self._at.items() if what in inferred and c is not None]
            warn(
                f"holdings: in {self._table.name}, the market's last prices do not fit "
                f"{' and '.join(repr(self._table.header[c]) for c in columns)}, which may be what "
                "was paid; the market's prices count. To use your own, head their column price."
            )

    def _may_be_shares(self, amount: int) -> bool:
        """Whether a price, today's or the one paid, stands beside it."""
        counts = amount in self._values and any(
            _agree(self._values[amount] * self._values[price], self._values[value])
            for price, value in permutations(self._values.keys() - {amount}, 2)
        )
        return (
            counts
            or self._at["price"] is not None
            or any(
                self._like_prices(values)
                or re.search(f"price|{_COST_OR_GAIN}", plain(self._table.header[c]))
                for c, values in self._values.items()
                if c != amount
            )
        )

    def _like_prices(self, values: Array) -> bool:
        return gap(values.clip(0), self._latest) < 0.25

    def _settle(self) -> None:
        """Fills in what the headings leave open, by shares × price = value."""
        at, table, values = self._at, self._table, self._values
        if at["value"] is not None and at["shares"] is not None and at["price"] is not None:
            return
        taken = {at["value"], at["shares"], at["price"]}
        free = [
            c
            for c in values
            if c not in taken and not re.search(_COST_OR_GAIN, plain(table.header[c]))
        ]

        def options(what: str) -> list[int]:
            return free if (column := at[what]) is None else [column] * (column in values)

        products: list[tuple[int, int | None, int]] = [
            (shares, price, value)
            for shares, price in permutations(values, 2)
            if shares in options("shares") and price in options("price")
            if at["price"] is not None or self._like_prices(values[price])
            for value in values
            if value not in (shares, price)
            and _agree(values[shares] * values[price], values[value])
        ] or [
            (shares, None, value)
            for shares in options("shares")
            for value in options("value")
            if at["price"] is None and shares != value
            if _agree(values[shares] * self._latest, values[value], 0.1)
        ]
        # Beside the price paid, today's is the one that fits the market.
        products = [
            (shares, price, value)
            for shares, price, value in products
            if price is not None and gap(values[price], self._latest) < CURRENT
        ] or products
        if (
            len({(values[s].tobytes(), p is None or values[p].tobytes()) for s, p, _ in products})
            != 1
        ):
            return
        at["shares"], at["price"], product = products[0]
        if at["amount"] == at["shares"]:
            at["amount"] = None
        if at["value"] is None:
            sums = [c for c in free if c not in (at["shares"], at["price"])]
            rivals = [c for c in sums if _in_another_currency(values[c], values[product])]
            require(
                not rivals,
                f"holdings: in {table.name}, '{table.header[product]}' and "
                f"'{table.header[next(iter(rivals), 0)]}' could each be what the assets are worth. "
                "Head the one in the market's currency value.",
            )
            twins = [c for c in sums if _agree(values[c], values[product])]
            at["value"] = max(twins, key=lambda c: np.isfinite(values[c]).sum(), default=product)


def _agree(product: Array, value: Array, within: float = 0.01) -> bool:
    """On most rows that have both, apart from cash at a price of 1. A short may lack a sign."""
    both = np.isfinite(product + value) & (value != 0)
    return bool(both.any() and np.mean(abs(abs(product[both] / value[both]) - 1) <= within) >= 0.5)


def _in_another_currency(column: Array, value: Array) -> bool:
    """Equal on the rows of the home currency and not on others, or one multiple throughout."""
    both = column * value > 0
    ratio = column[both] / value[both]
    home = np.abs(ratio - 1) < 1e-3
    weights = abs(np.nansum(column) / 100 - 1) < 0.02 or abs(np.nansum(column) - 1) < 0.02
    constant = len(ratio) > 1 and np.ptp(ratio) < 1e-3 * ratio[0] and not weights
    return bool(not home.all() and (home.any() or (constant and ratio[0] > 0.005)))
