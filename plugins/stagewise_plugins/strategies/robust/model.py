"""The robust plan, and the worst case of each uncertainty set.

Positions are counted in today's units (ξ), so that returns appear only in the cash balances and
the objective. Each of those must hold in the worst case.
"""

from collections.abc import Callable
from typing import Any

import lazy_loader
import numpy as np

import stagewise as sw
from stagewise_plugins.strategies.classic.limits import as_variable
from stagewise_plugins.strategies.classic.risk import deviations

cp = lazy_loader.load("cvxpy")

Expression = sw.Expression


def net(gross: sw.Array) -> sw.ByAsset:
    """By period. A model adds the 1 back, so that its spare places keep their value."""
    return sw.ByAsset(list(gross - 1))


def solve(
    now: sw.Situation,
    model: Callable[..., Expression],
    means: sw.Array,
    paying: bool = False,
    **data: Any,
) -> sw.Decision:
    """If `paying`, the plan must meet the liabilities to come, and counts on contributions."""
    periods = len(means)
    growth = np.cumprod(1 + now.forecast.over(periods).cash)
    data = {"means": net(means), "growth": growth, **data, **_later_carry(now, periods)}
    owed = np.r_[now.liabilities, np.zeros(periods)][:periods]
    if paying and owed.any():
        return _paying(now, model, owed, data)
    return sw.Decision(*_in_money(now, sw.optimise(now, model, **data)))


def _paying(
    now: sw.Situation, model: Callable[..., Expression], owed: sw.Array, data: dict[str, Any]
) -> sw.Decision:
    shares = sw.PerPath(owed / now.wealth[:, None])
    weights, worth = _in_money(now, sw.optimise(now, model, strict=False, owed=shares, **data))
    if len(broke := np.flatnonzero(np.isnan(worth))):
        # If the limits are to blame, this raises the error that names them.
        weights[broke] = sw.optimise(now, model, **data).weights[broke]
        sw.require(
            not now.explain,
            "liabilities cannot be met in the worst case. Lower them, raise wealth, allow for less "
            "uncertainty, or set plan_liabilities=false.",
        )
        sw.warn(
            "The liabilities could not be met in the worst case, so it planned without them.",
            len(broke),
        )
    return sw.Decision(weights, worth)


def _in_money(now: sw.Situation, solution: sw.Solution) -> tuple[sw.Weights, sw.Array]:
    assert solution.objective is not None
    return solution.weights.copy(), solution.objective * now.wealth


def _later_carry(now: sw.Situation, periods: int) -> dict[str, Any]:
    """The rates on shorts and on a loan. `book.carry` would take a short's later value as known."""
    if periods == 1 or not (now.constraints.geared and now.cost.financed):
        return {}
    short, loan = now.cost.carry(now.coming_lengths(periods)[1:], now.riskless)
    return {"short_fees": sw.ByAsset(list(short)), "loan_fees": loan}


def _plan(
    book: sw.Book,
    means: list[Expression],
    worst: Callable[[int, Expression], Expression],
    growth: Expression,
    short_fees: list[Expression] | None = None,
    loan_fees: Expression = None,
    owed: Expression = None,
) -> Expression:
    """Problem P*. `worst(t, y)` is the worst case of `R_(t+1)'y`; `growth` is `R0`; `owed` is
    due at the end of each period."""
    owed = np.zeros(len(means)) if owed is None else owed
    trade, (buy_rate, sell_rate) = book.trade(), book.rates
    units, cash, n = trade.holdings, trade.cash, len(book.assets)
    for t, mean in enumerate(means[:-1]):
        sales, purchases = (cp.Variable(n, nonneg=True) for _ in range(2))
        kept = cp.Variable(n, nonneg=not book.shorts)
        left = balance = cp.Variable(nonneg=not book.geared)
        proceeds = cp.multiply(1 - sell_rate, sales) - cp.multiply(1 + buy_rate, purchases)
        if short_fees is not None:
            fees, left = cp.Variable(n, nonneg=True), cp.Variable()
            book.require(fees >= -cp.multiply(short_fees[t], kept))
            book.require(left <= balance, left <= (1 + loan_fees[t]) * balance)
            proceeds -= fees
        book.require(
            kept == units - sales + purchases,
            growth[t] * (balance - cash) <= worst(t, proceeds) - owed[t],
        )
        expected, traded, change = (
            cp.multiply(1 + mean, x) for x in (kept, purchases + sales, purchases - sales)
        )
        book.limit(_plain(book, expected), growth[t] * balance, traded, change=change, ahead=t + 1)
        units, cash = kept, left
    return cp.Maximize(worst(len(means) - 1, units) + growth[-1] * cash - owed[-1])


def _dual_norm(book: sw.Book, z: Expression, form: str, d: Expression) -> Expression:
    """`‖z‖* = max(‖z‖∞, ‖z‖₁/d)`, with the dense `z` written only once."""
    if form == "l2":
        return cp.norm2(z)
    up, down = (cp.Variable(z.shape, nonneg=True) for _ in range(2))
    book.require(z == up - down)
    if form == "sum":
        return cp.sum(up + down)
    norm = cp.Variable(nonneg=True)
    book.require(up + down <= norm)
    if form == "d":
        book.require(cp.sum(up + down) <= d * norm)
    return norm


def _named(book: sw.Book, y: Expression) -> Expression:
    """`y` as a variable, so that a dense matrix meets one vector and not each of its terms."""
    return y if isinstance(y, cp.Variable) else as_variable(book, y)


def _plain(book: sw.Book, y: Expression) -> Expression:
    """`y` without parameters, so that another can multiply it (CVXPY's DPP)."""
    return _named(book, y) if y.parameters() else y


def nominal(book: sw.Book, means: list[Expression], **cash: Any) -> Expression:
    return _plan(book, means, lambda t, y: (1 + means[t]) @ _plain(book, y), **cash)


def cumulative(
    book: sw.Book, means: list[Expression], spreads: list[Expression], shape: list[Any], **cash: Any
) -> Expression:
    def worst(t: int, y: Expression) -> Expression:
        y = _named(book, y)
        return (1 + means[t]) @ y - _dual_norm(book, deviations(spreads[t], y), *shape)

    return _plan(book, means, worst, **cash)


def bands(
    book: sw.Book,
    means: list[Expression],
    spreads: list[Expression],
    shape: list[Any],
    low: list[Expression],
    high: list[Expression] | None,
    **cash: Any,
) -> Expression:
    def worst(t: int, y: Expression) -> Expression:
        z = _at_worse_edge(book, y, t, low, high if t > 0 else None)
        return (1 + means[0]) @ z - _dual_norm(book, deviations(spreads[t], z), *shape)

    return _plan(book, means, worst, **cash)


def intervals(
    book: sw.Book,
    means: list[Expression],
    low: list[Expression],
    high: list[Expression],
    **cash: Any,
) -> Expression:
    return _plan(book, means, lambda t, y: cp.sum(_at_worse_edge(book, y, t, low, high)), **cash)


def _at_worse_edge(
    book: sw.Book, y: Expression, t: int, low: list[Expression], high: list[Expression] | None
) -> Expression:
    """At most what each entry of `y` is worth at either edge."""
    y, z = _plain(book, y), cp.Variable(y.shape)
    book.require(z <= cp.multiply(1 + low[t], y))
    # The top of a band hurts only what is negative: a purchase, or a short.
    if high is not None and (book.shorts or t < len(low) - 1):
        book.require(z <= cp.multiply(1 + high[t], y))
    return z
