"""Refuse limits that no portfolio meets, whatever is held and whatever is forecast."""

from typing import Any

import numpy as np
import scipy
import scipy.sparse as sp

from stagewise.model.errors import require

_SLACK = 1e-9


def check(limits: Any) -> None:
    """`limits` are `Limits`."""
    low, high, n = limits.min_weight, limits.max_weight, len(limits.min_weight)
    least, most = 1 - limits.max_cash, 1 - limits.min_cash
    for name in ("weight", "cash", "beta"):
        floor, cap = getattr(limits, f"min_{name}"), getattr(limits, f"max_{name}")
        require(
            floor is None or cap is None or np.all(floor <= cap),
            f"constraints.min_{name} is above constraints.max_{name}. Change either.",
        )
    cash = f", and constraints.min_cash leaves {most:.0%}" * bool(limits.min_cash)
    require(
        low.sum() <= most + _SLACK,
        f"constraints.min_weight cannot be met: the {n} assets would take {low.sum():.0%} of "
        f"wealth{cash}. Lower it to {most / n:.4g} or less, or choose fewer assets.",
    )
    require(
        high.sum() >= least - _SLACK,
        f"constraints.max_weight cannot be met: the {n} assets and constraints.max_cash hold "
        f"only {high.sum() + limits.max_cash:.0%} of wealth. Raise either.",
    )
    _check_counts(limits)
    if limits.max_leverage is not None:
        forced = np.clip(0.0, low, high)
        needed = np.abs(forced).sum() + abs(np.clip(forced.sum(), least, most) - forced.sum())
        require(
            needed <= limits.max_leverage + _SLACK,
            "constraints.max_leverage cannot be met: the limits on weights and cash need "
            f"{needed:.4g}. Raise it to that. It counts longs and shorts, so 130/30 is 1.6.",
        )
    if len(limits.members):
        keys = " and ".join(
            f"constraints.{k}" for k in ("groups", "exposures") if getattr(limits, k)
        )
        require(
            _has_portfolio(limits),
            f"{keys} cannot be met together with each other and the limits on weights and cash. "
            "Widen their min and max.",
        )


def _check_counts(limits: Any) -> None:
    low, high, count = limits.min_weight, limits.max_weight, limits.max_assets
    forced, least = (low > 0) | (high < 0), limits.min_position or 0.0
    require(
        count is None or forced.sum() <= count,
        f"constraints.max_assets is {count}, but constraints.min_weight makes {forced.sum()} "
        "assets be held. For a floor on only those that are held, use constraints.min_position.",
    )
    fits = np.maximum(high, -low) >= least - _SLACK
    require(
        fits.any() and fits[forced].all(),
        f"constraints.min_position is {least:g}, which is more than constraints.max_weight allows. "
        "Lower it. Limits are fractions: 5% is 0.05.",
    )
    held = np.sort(high * fits)[::-1][:count].sum() + limits.max_cash
    require(
        held >= 1 - _SLACK,
        f"constraints.{'max_assets' if count else 'min_position'} cannot be met: under "
        f"constraints.max_weight, the assets that it leaves and constraints.max_cash hold only "
        f"{held:.0%} of wealth. Loosen one of them.",
    )


def _has_portfolio(limits: Any) -> bool:
    """The unknowns are the longs, and then the shorts."""
    low, high, n = limits.min_weight, limits.max_weight, len(limits.min_weight)
    net = sp.csr_array(np.vstack([limits.members, np.ones(n)]))
    rows = sp.block_array([[net, -net], [-net, net], [np.ones((1, n)), np.ones((1, n))]])
    gross = 1e9 if limits.max_leverage is None else limits.max_leverage
    ends = np.r_[limits.group_max, 1 - limits.min_cash, -limits.group_min, limits.max_cash - 1]
    bounds = np.c_[np.r_[low, -high], np.r_[high, -low]].clip(0)
    return bool(
        scipy.optimize.linprog(np.zeros(2 * n), rows, np.r_[ends, gross], bounds=bounds).status == 0
    )
