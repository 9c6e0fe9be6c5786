"""What wealth is worth at the leaves of a tree that ends before the run."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import lazy_loader
import numpy as np

import stagewise as sw
from stagewise_plugins.strategies.tree.planner import Planner

cp = lazy_loader.load("cvxpy")

Value = Callable[[sw.Array], sw.Array]

# Only values are read from the program, and they need fewer portfolios than a policy does.
_PORTFOLIOS = 12
# Knots from the least wealth to the most. They crowd around what cash would give, where a cautious
# plan's leaves lie.
_KNOTS = np.linspace(-1, 1, 17) * np.abs(np.linspace(-1, 1, 17))
_LEAST_SPREAD, _LEAST_SLOPE = 0.01, 1e-6


@dataclass
class Beyond:
    """The rest of the run, by dynamic programming on wealth, for one strategy and its paths."""

    _lifetimes: dict[int, sw.Lifetime] = field(default_factory=dict)

    def programs(self, now: sw.Situation, utility: sw.Utility) -> dict[int, sw.Program]:
        """By the path's number."""
        depth = now.tree.depth
        lifetime = self._lifetimes.setdefault(depth, sw.Lifetime(_PORTFOLIOS, ahead=depth))
        # Limits that count positions bind today's trade only, as in the tree.
        limits = replace(now.constraints, max_assets=None, min_position=None)
        found = lifetime.programs(replace(now.without_costs(), constraints=limits), utility)
        return {path: program for rows, program in found for path in now.paths[rows].tolist()}


def warn_of_assumptions(now: sw.Situation) -> None:
    """At the first decision, where the leaves' values rest on something that is not so."""
    if now.period:
        return
    sw.warn(
        "This market's periods are not independent. Wealth at the tree's leaves is valued as if "
        "the later ones were, whatever the state at the leaf.",
        times=int(not now.forecast.independent),
    )
    tree, buy = now.tree, now.cost.rates(now.wealth[:1])[0][0]
    ratios = tree.compound(tree.returns / tree.cash[:, None])[tree.inner :]
    gain = tree.reach[tree.inner :] @ ratios - 1
    sw.warn(
        "No asset is expected to repay the cost of buying it within the tree, and its leaves are "
        "valued as if later trades were free. So it may put off for ever a trade that the whole "
        "run would repay. Lengthen the periods with rebalance, or use dynamic.",
        times=int((gain <= buy).all() and (gain * now.periods_left > buy * tree.depth).any()),
    )


def value_at_leaves(now: sw.Situation, depth: int, programs: dict[int, sw.Program]) -> Value:
    """Of wealth with a row for each of `now`'s paths. A debt counts as unpaid."""
    own = [programs[path] for path in now.paths.tolist()]

    def value(wealth: sw.Array) -> sw.Array:
        found = np.empty(wealth.shape)
        for program in dict.fromkeys(own):
            rows, utility = [x is program for x in own], program.utility
            found[rows] = program.value(now.period + depth, wealth[rows].clip(0))
            found[rows] += utility.penalty * wealth[rows].clip(max=0) * (not utility.smooth)
        return found

    return value


def knots(planner: Planner, floor: float = 0.0) -> sw.Array:
    """`(paths, knots)`, over the wealths that the leaves can have, from `floor` up."""
    now, tree = planner.now, planner.tree
    best = planner.setting.best_growth
    worst = (2 * tree.cash - best).clip(0)
    if not now.constraints.geared:
        worst = np.minimum(tree.returns.min(axis=1), tree.cash)

    def reached(growth: sw.Array) -> sw.Array:
        wealth = np.tile((now.wealth - now.due)[:, None], len(tree))
        for nodes in tree.levels[1:]:
            wealth[:, nodes] = wealth[:, tree.parent[nodes]] * growth[nodes] - tree.liability[nodes]
        return wealth[:, tree.inner :]

    spread = _LEAST_SPREAD * now.wealth[:, None]
    middle = (reached(tree.cash) @ tree.reach[tree.inner :])[:, None].clip(floor + spread)
    low = np.minimum(reached(worst).min(axis=1)[:, None], middle - spread).clip(floor)
    high = np.maximum(reached(best).max(axis=1)[:, None], middle + spread)
    return np.asarray(middle + _KNOTS * np.where(_KNOTS < 0, middle - low, high - middle))


def concave_fit(
    wealth: sw.Array, at: sw.Array, values: sw.Array, steepest: float = 0.0
) -> list[sw.PerPath]:
    """Data for `worth`, from `values` `at` the knots of paths that have so much `wealth` today.

    The value is convex next to ruin, where there is little left to lose. An envelope from above
    would make those wealths look better than they are. This fit is exact from the top down to
    where the value is steepest, and keeps that slope below. Under the first knot, the slope is at
    least `steepest`.
    """
    at, values = at / wealth[:, None], values / wealth[:, None]
    widths = np.diff(at)
    slopes = (np.diff(values) / widths).clip(_LEAST_SLOPE)
    slopes = np.maximum.accumulate(slopes[:, ::-1], axis=1)[:, ::-1]
    first = values[:, -1] - (slopes * widths).sum(axis=1)
    # Strictly, so that no plan gains by going under the first knot and over the last at once.
    under = 1.001 * slopes[:, 0].clip(steepest)
    return [sw.PerPath(x) for x in (at[:, 0], first, widths, slopes * widths, under)]


def worth(book: sw.Book, final: sw.Expression, fit: list[sw.Expression]) -> sw.Expression:
    """The fit at each leaf's wealth, once it is maximised: the steepest pieces fill first."""
    start, first, widths, rises, under = fit
    filled = cp.Variable((final.size, widths.size), nonneg=True)
    short = cp.Variable(final.size, nonneg=True)
    # Bounds that are constants cost a solver no rows. The last piece has no end.
    book.require(final == start + filled @ widths - short, filled[:, :-1] <= 1)
    return first + filled @ rises - under * short
