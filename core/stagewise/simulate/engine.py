"""The rolling horizon: decide, trade, let a period pass, and again."""

from collections.abc import Callable

import numpy as np

from stagewise.contracts import Strategy
from stagewise.model.arrays import Array
from stagewise.model.notes import warn
from stagewise.model.world import History, per_period
from stagewise.simulate.desk import Desk, Position, Told
from stagewise.simulate.experiment import Experiment
from stagewise.simulate.ledger import liquidation_value, rebalance
from stagewise.simulate.outcome import Outcome
from stagewise.simulate.tape import Step

# What a payment leaves is nothing, if it is under this share of the payment.
_DUST = 1e-9


def roll(
    experiment: Experiment,
    label: str,
    entrant: Strategy | Told,
    paths: range,
    trees: bool,
    tick: Callable[[int], None] | None = None,
) -> Outcome:
    """Run one strategy along `paths`. `tick` hears how many decisions were just made."""
    desk = Desk(experiment, label, entrant, paths, trees)
    accounts = _Accounts(experiment, desk)
    for period in range(experiment.periods):
        accounts.close_out(period)
        accounts.trade(period)
        accounts.accrue(period, desk.advance(period))
        if tick is not None:
            tick(len(paths))
    numbers = desk.paths // experiment.settings.paths_per_tree if trees else desk.paths
    return accounts.outcome(np.repeat(numbers, experiment.settings.final_draws))


class _Accounts:
    """The money of a batch of paths, and its record."""

    def __init__(self, experiment: Experiment, desk: Desk) -> None:
        self._experiment, self._desk = experiment, desk
        paths, periods = len(desk.paths), experiment.periods
        self.holdings = np.tile(experiment.start.values, (paths, 1))
        self.cash = np.full(paths, experiment.start.cash)
        self.due = desk.tape.due
        self.wealth = np.zeros((paths, periods + 1))
        self.wealth[:, 0] = self._value()
        self.returns, self.riskless, self.benchmark = np.zeros((3, paths, periods))
        self.turnover, self.cost, self.unpaid, self.arrears = np.zeros((4, paths))
        self.breaches, self.inflow, self.trading = np.zeros((3, paths))
        self.live = np.zeros((paths, periods), dtype=bool)
        self.flows = np.zeros((paths, periods + 1))
        self.flows[:, 0] = self.due
        self.invested = self._value() - self.due
        """What the coming period's return is measured on."""
        self._weights = np.zeros((periods, len(experiment.assets) + 1))
        self._cost_by_period = np.zeros(periods)

    def _value(self) -> Array:
        return np.asarray(self.holdings.sum(axis=1) + self.cash)

    def _spend(self, period: int, cost: Array) -> None:
        self.cost += cost
        self._cost_by_period[min(period, self._experiment.periods - 1)] += cost.mean()

    def close_out(self, period: int) -> None:
        """Sell what has had no price for too long, at its last one, less haircut and cost."""
        experiment = self._experiment
        world, time = experiment.world, experiment.warmup + period
        if experiment.listing is None or not isinstance(world, History):
            return
        gone = experiment.listing.closing[time] & self.holdings.any(axis=0)
        if not gone.any():
            return
        sold = self.holdings * gone * (1 - world.haircut)
        cost = np.minimum(experiment.tariff.charge(-sold), sold).sum(axis=1)
        self.holdings[:, gone] = 0.0
        self.cash += sold.sum(axis=1) - cost
        self._spend(period, cost)
        for column in np.flatnonzero(gone):
            warn(
                f"{experiment.assets[column]} had no price for more than market.max_gap="
                f"{world.max_gap} periods and was closed out at {world.when(time)}, at its last "
                f"price less costs and market.haircut={world.haircut:g}."
            )

    def _warn_of_last_prices(self) -> None:
        world, time = self._experiment.world, self._experiment.warmup + self._experiment.periods
        if isinstance(world, History) and world.haircut:
            missing = ~world.priced[time] & (world.shut is None or ~world.shut[time])
            for column in np.flatnonzero(
                self.holdings[0] * missing[self._experiment.beliefs.traded]
            ):
                warn(
                    f"{self._experiment.assets[column]} has no price at the end of the run, but is "
                    f"within market.max_gap={world.max_gap}, so it counts at its last price with "
                    "no market.haircut. If it was delisted, lower market.max_gap."
                )

    def trade(self, period: int) -> None:
        desk, before = self._desk, self.holdings.copy()
        self.inflow -= np.minimum(self.due, 0)
        self.cash, due = self.cash - np.minimum(self.due, 0), np.maximum(self.due, 0)
        board, value = desk.board(period), self._value()
        holdings, cash = self.holdings[:, board.columns], self.cash - due
        worth, cost = holdings.sum(axis=1) + cash, np.zeros(len(cash))
        dry, forced = np.zeros((2, len(cash)), dtype=bool)
        self.arrears = np.zeros(len(cash))
        if (cash < _DUST * due).any():
            left = liquidation_value(holdings, cash, board.charged)
            dry = (left <= _DUST * due) & (cash < _DUST * due)
            self.arrears[dry], cost[dry] = (-left[dry]).clip(0), (worth - left)[dry]
            self.unpaid = np.maximum(self.unpaid, self.arrears)
            holdings[dry], cash[dry], worth[dry] = 0.0, 0.0, 0.0

        rows = np.flatnonzero(worth > 0)
        if len(rows) and len(board.columns):
            weights = np.empty((len(rows), len(board.columns)))
            position = Position(before[rows], self.cash[rows], due[rows], self.inflow[rows])
            for group, views in desk.views(period, rows, position):
                decision, forced[rows[group]] = desk.ask(views)
                weights[group] = decision.weights
            settled = rebalance(holdings[rows], cash[rows], weights, board.charged)
            holdings[rows], cash[rows] = settled.holdings, settled.cash
            cost[rows], self.inflow[rows] = settled.costs.sum(axis=1), 0.0

        self.holdings[:, board.columns], self.cash = holdings, cash
        self._spend(period, cost)
        self._record(period, self.holdings - before, value, forced)
        # Beside what a larger payment leaves, the cost of raising it would pass for a crash.
        large = (due > self.invested) & ~dry
        self.invested[large] = (self.invested - cost)[large] / (1 - cost[large] / due[large])
        self.invested[dry] = self._value()[dry]
        self.live[:, period] = self.invested > 0
        warn(
            "A liability could not be raised while an asset had no price. It stayed owed, and "
            "counts as not met.",
            int((self.live[:, period] & (self.arrears > 0)).sum()),
        )

    def _record(self, period: int, trades: Array, before: Array, forced: Array) -> None:
        """The breaches on the paths that are `forced` have had their warning."""
        self.turnover += _share(np.abs(trades).sum(axis=1), before)
        self.trading += before > 0
        after = self._value()[:, None]
        weights = _share(np.column_stack([self.cash, self.holdings]), after)
        self._weights[period] = weights.mean(axis=0)
        if not (limits := self._experiment.limits).ceilings:
            return
        broken = limits.breached(weights[:, 1:], _share(trades, after)) & (after[:, 0] > 0)
        self.breaches += broken
        cause = (
            "An asset with a floor was not listed, nothing could be traded, or a trade was "
            "smaller than its fee."
            if self._desk.optimises
            else "Only strategies that optimise obey them."
        )
        warn(f"Its portfolio broke the constraints. {cause}", int((broken & ~forced).sum()))

    def accrue(self, period: int, step: Step) -> None:
        experiment, rate = self._experiment, step.riskless
        if (draws := len(step.returns) // len(self.cash)) > 1:
            for name, array in list(vars(self).items()):
                if not name.startswith("_"):
                    setattr(self, name, np.repeat(array, draws, axis=0))
        if self._desk.borrow_rate is not None:
            loan = per_period(self._desk.borrow_rate, experiment.world.periods_per_year)
            rate = np.where(self.cash < 0, loan, rate)
        self.holdings *= 1 + step.returns[:, experiment.beliefs.traded]
        self.cash = self.cash * (1 + rate)
        if experiment.tariff.holding.any():
            self._spend(period, self.holdings @ experiment.tariff.holding)
            self.holdings *= 1 - experiment.tariff.holding

        if period == experiment.periods - 1:
            self.close_out(period + 1)
            self._warn_of_last_prices()

        value, self.due = self._value(), step.due + self.arrears
        self.flows[:, period + 1] = step.due
        gain = np.maximum(_share(value - self.invested, self.invested), -1.0)
        self.returns[:, period], self.riskless[:, period] = gain, step.riskless
        if experiment.beliefs.index is not None:
            self.benchmark[:, period] = step.returns[:, experiment.beliefs.index]
        self.invested = value - self.due
        self.wealth[:, period + 1] = np.maximum(self.invested, 0.0)

    def outcome(self, simulation: Array) -> Outcome:
        experiment, desk = self._experiment, self._desk
        # A plan that meets its liability exactly misses it by the solver's rounding.
        owed, unpaid = (
            np.where(amount > 1e-7 * self.wealth[:, 0], amount, 0.0)
            for amount in (-self.invested, np.maximum(self.unpaid, -self.invested))
        )
        return Outcome(
            wealth=self.wealth,
            returns=self.returns,
            riskless=self.riskless,
            benchmark=None if experiment.beliefs.index is None else self.benchmark,
            turnover=_share(self.turnover, self.trading),
            cost=self.cost,
            unpaid=unpaid,
            simulation=simulation,
            weights=self._weights,
            cost_by_period=self._cost_by_period,
            periods_per_year=experiment.world.periods_per_year,
            seconds=desk.seconds / (len(desk.paths) * experiment.periods),
            solver=desk.workspace.counts,
            live=self.live,
            flows=self.flows,
            owed=owed,
            breaches=self.breaches,
        )


def _share(part: Array, whole: Array) -> Array:
    """`part / whole`, and 0 where nothing is left."""
    return np.asarray(np.divide(part, whole, out=np.zeros(part.shape), where=whole > 0))
