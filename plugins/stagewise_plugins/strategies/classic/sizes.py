"""How much a portfolio holds, net of its shorts."""

import numpy as np

import stagewise as sw


def budget(now: sw.Situation) -> float:
    """The sum of a fully invested portfolio's weights: 1, unless a limit on cash rules that out."""
    return 1 - now.constraints.invested.min_cash


def greatest_sum(now: sw.Situation) -> float:
    """Of weights that take no larger loan than the limits allow at some time of the run."""
    limits = now.constraints
    return max(1 - float(np.min(limits.by_row.get("min_cash", limits.min_cash))), 1.0)


def neutral(now: sw.Situation) -> bool:
    """Whether a fully invested portfolio is as short as it is long."""
    return now.constraints.shorts and abs(budget(now)) < 1e-9


def after_due(now: sw.Situation) -> sw.Array:
    """`(paths,)`, the share of wealth that today's liability leaves."""
    return np.asarray(1 - now.due / now.wealth)


def before(now: sw.Situation) -> sw.Array:
    """Today's holdings as shares of the wealth that the liability leaves, as an answer is."""
    return np.asarray(now.weights / after_due(now)[:, None])


def resized(now: sw.Situation, weights: sw.Array, least: float, most: float | sw.Array) -> sw.Array:
    """`(paths, assets)`, with the halted assets as they are, and a sum from `least` to `most`.

    The side that is too large shrinks in proportion, as far as 0; with no short, the longs may
    grow. So an unwanted asset is neither bought nor sold to make up the sum.
    """
    stuck, free = before(now) * ~now.tradable, weights * now.tradable
    total = (stuck + free).sum(axis=1, keepdims=True)
    gap = np.clip(total, least, most) - total
    covering = (gap > 0) & (free.min(axis=-1, keepdims=True) < 0)
    side = np.where(covering, -free, free).clip(0)
    size = side.sum(axis=1, keepdims=True)
    share = np.divide(gap, size, np.zeros(gap.shape), where=size > 0)
    return np.asarray(stuck + free + side * share.clip(-1, np.where(covering, 1, np.inf)))


def require_net_long(now: sw.Situation, what: str, remedy: str) -> None:
    """For weights that sum to 1, and are to be scaled to the budget."""
    sw.require(
        not now.constraints.shorts or budget(now) > 1e-9,
        f"{what}, and constraints.min_cash={now.constraints.min_cash:g} asks for shorts as large "
        f"as the longs. Lower it, or {remedy}.",
    )


def long_only(now: sw.Situation, name: str, remedy: str) -> None:
    """Say that a strategy makes no use of the shorts that are allowed."""
    require_net_long(now, f"{name} aims at long weights only", remedy)
    sw.warn(
        f"Shorts are allowed, but {name} aims at long weights only, and is short only where a "
        f"limit or a cost keeps it from them. For a long-short portfolio, {remedy}.",
        times=int(now.constraints.shorts and now.period == 0 and now.paths[0] == 0),
    )


def warn_if_empty(now: sw.Situation, weights: sw.Array) -> None:
    """For a strategy that minimises risk."""
    sw.warn(
        "The limits are dollar-neutral, so the least risk was to hold nothing. To ask for a "
        "position, give one of constraints.exposures a min.",
        times=int((np.abs(weights).max(axis=-1) < 1e-4).sum()) if neutral(now) else 0,
    )
