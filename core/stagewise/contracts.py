"""Every plugin interface.

A plugin is a dataclass: its fields are its config keys, and it has the methods of one protocol
below. A function marked `@hookimpl`, named like a method of `Hooks`, offers it under a name.
Bad field values are best refused in `__post_init__`, with `require`.
"""

from collections.abc import Mapping, Sequence
from typing import Protocol, TypeAlias

import numpy as np
import pluggy

from stagewise.model.forecast import Forecast
from stagewise.model.law import Law
from stagewise.model.outcome import Outcome
from stagewise.model.situation import Decision, Past, Situation, Weights
from stagewise.model.tariff import Term
from stagewise.model.tree import Tree
from stagewise.model.world import History, Simulation

hookimpl = pluggy.HookimplMarker("stagewise")
_hookspec = pluggy.HookspecMarker("stagewise")


class Strategy(Protocol):
    """Chooses target weights.

    Each batch of paths gets a fresh copy, which sees that batch's periods in order and may
    remember things between them, by `now.paths`. Optional members:

    - `risk_grid(now, points) -> (field, values)`: the points of its frontier.
    - `borrow_rate`: an annual rate. If not None, weights may sum to more than 1.
    - `optimises`: True to be treated as an optimiser without calling `optimise`. An optimiser is
      shown halted assets too, and its weights are kept within the constraints.
    - `steady`: True, in its own class, if its weights depend only on `now.assets` and `now.frozen`.
      It is then asked less often, which makes a daily backtest far faster.
    - `orders_trades`: True if, after a `delay`, the trades that it decided on are to be carried
      out, and not its weights.

    A plain function of `now` is a strategy too. Its further arguments are its fields.
    """

    def decide(self, now: Situation) -> Weights | Decision | None:
        """Risky weights, `(assets,)` or `(paths, assets)`.

        They are shares of the wealth left after costs and today's liability. The rest is cash. None
        of these is negative, unless `constraints.min_weight` or `min_cash` is.
        A Series, a frame or a mapping is read by its labels, and an asset that it omits gets 0.
        None is no trade.
        """


class Market(Protocol):
    """Says what happens."""

    def open(self) -> Simulation | History: ...


class Estimator(Protocol):
    """Turns the past into a belief."""

    window: int
    """The most rows it is shown, and the default warm-up."""

    def estimate(self, past: Past) -> Law:
        """A law, such as `Gaussian(mean, cov)`, whose period 0 is the one about to start."""


class TreeBuilder(Protocol):
    """Turns a forecast into scenarios. Optional members:

    - `branching`: its length is the default number of periods.
    - `market() -> Simulation`: the market to use when none is chosen.
    """

    def build(self, forecast: Forecast, rng: np.random.Generator) -> Tree:
        """A tree over `forecast.assets`, at most `forecast.horizon` periods deep."""


class Cost(Protocol):
    """Prices trades. Optional members:

    - `holding`: an annual fee on the value held long; a number, or one per asset.
    - `short_fee`: likewise, on the value of shorts.
    - `borrow_spread`: annual, over the riskless rate, on negative cash.
    - `charge(trades, assets)`: the true cost of each trade in money, if the terms cannot say it.
      The ledger then charges that, and optimisers take the terms as its stand-in. Declare a
      deliberate difference with `exact = False`.
    - `on_day(date, prices) -> Cost`: on a dated history, the cost as of that day; itself, if it
      never changes. `prices` has each asset's latest: 0 until it can first be traded or is held,
      and then NaN if the file is of returns.
    """

    def terms(self, assets: Sequence[str]) -> Sequence[Term]:
        """The cost as a sum of powers of the amount traded."""


class Metric(Protocol):
    """Adds columns to metrics.csv."""

    def measure(self, outcome: Outcome) -> Mapping[str, float]:
        """Figures by column name, for one strategy. NaN is a figure that is not defined."""


Offer: TypeAlias = Mapping[str, type]


class Hooks(Protocol):
    """Each hook returns plugin classes by the name that users type."""

    @_hookspec
    def stagewise_strategies(self) -> Offer: ...
    @_hookspec
    def stagewise_markets(self) -> Offer: ...
    @_hookspec
    def stagewise_estimators(self) -> Offer: ...
    @_hookspec
    def stagewise_trees(self) -> Offer: ...
    @_hookspec
    def stagewise_costs(self) -> Offer: ...
    @_hookspec
    def stagewise_metrics(self) -> Offer: ...
