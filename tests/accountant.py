"""A ledger and a judge of limits that share no code with the product."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy.optimize import brentq


@dataclass
class Day:
    """Weights before and after trading, both as shares of the wealth after it."""

    before: np.ndarray
    after: np.ndarray
    priced: np.ndarray
    cost: float


def replay(
    prices, weights, wealth, due, buy=0.0, sell=0.0, riskless=0.0, keep=1.0, max_gap=5, members=None
):
    """Wealth at each row of `prices`, and each day, when trading to `weights` (cash last)."""
    priced, growth = prices.notna().to_numpy(), prices.ffill().pct_change().fillna(0).to_numpy() + 1
    held, cash, curve, days = np.zeros(prices.shape[1]), wealth, [wealth], []
    rates, dues = np.broadcast_to(riskless, len(weights)), np.broadcast_to(due, len(weights))
    for t, target in enumerate(np.asarray(weights)):
        worth = held.sum() + cash

        def cost(value, target=target, held=held):
            trades = target[:-1] * value - held
            return np.maximum(buy * trades, -sell * trades).sum()

        value = brentq(lambda v, w=worth: v + cost(v) - w, 0, 2 * worth, xtol=1e-15 * wealth)
        days.append(Day(held / value, target[:-1], priced[t], cost(value)))
        held = target[:-1] * value * growth[t + 1] * keep
        cash = target[-1] * value * (1 + rates[t]) - dues[t]
        curve.append(held.sum() + cash)
        gone = ~priced[max(t + 1 - max_gap, 0) : t + 2].any(axis=0)
        if members is not None and t + 1 < len(weights):
            gone |= priced[t + 1] & ~members[t + 1]
        cash, held = cash + (held * gone * (1 - sell)).sum(), held * ~gone
    return np.array(curve), days


def breaches(limits, names, before, after, lib=np):
    """By how much each limit is passed, as NumPy numbers or CVXPY expressions."""
    traded = lib.abs(after - before)
    found = [
        limits.get("min_weight", 0) - after,
        after - limits.get("max_weight", 9),
        1 - lib.sum(after) - limits.get("max_cash", 1),
        traded - limits.get("max_trade", 99),
        lib.sum(traded) - limits.get("max_turnover", 99),
    ]
    for group in limits.get("groups", {}).values():
        held = np.isin(names, group["assets"]) @ after
        found += [group.get("min", 0) - held, held - group.get("max", 1)]
    return [lib.maximum(excess, 0) for excess in found]


def least_breach(limits, names, day, open_):
    """The least total breach of any portfolio that leaves the assets not `open_` alone."""
    after = cp.Variable(len(names), nonneg=True)
    total = sum(map(cp.sum, breaches(limits, names, day.before, after, cp)))
    rules = [cp.sum(after) <= 1, cp.multiply(~open_, after - day.before) == 0]
    return cp.Problem(cp.Minimize(total), rules).solve(cp.CLARABEL)
