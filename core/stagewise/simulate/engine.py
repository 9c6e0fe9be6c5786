"""The rolling horizon: decide, trade, let a period pass, and again."""

from collections.abc import Callable

import numpy as np

from stagewise.contracts import Strategy
from stagewise.model.arrays import Array
from stagewise.model.notes import warn
from stagewise.model.world import History, per_period
from stagewise.simulate.desk import Desk, Told
from stagewise.simulate.experiment import Experiment
from stagewise.simulate.ledger import liquidation_value, rebalance
from stagewise.simulate.outcome import Outcome
from stagewise.simulate.tape import Step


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
        self.invested = self._value() - self.due
        self._weights = np.zeros((periods, len(experiment.assets) + 1))
        self._cost_by_period = np.zeros(periods)

    def _value(self) -> Array:
        return np.asarray(self.holdings.sum(axis=1) + self.cash)

    def _spend(self, period: int, cost: Array) -> None:
        self.cost += cost
        self._cost_by_period[period] += cost.mean()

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

    def trade(self, period: int) -> None:
        desk = self._desk
        self.cash, due = self.cash - np.minimum(self.due, 0), np.maximum(self.due, 0)
        board = desk.board(period, self.holdings, self.cash)
        holdings, cash = self.holdings[:, board.columns], self.cash - due
        trades, cost = np.zeros(holdings.shape), np.zeros(len(cash))

        worth = holdings.sum(axis=1) + cash
        self.arrears = np.zeros(len(cash))
        if (cash < 0).any():
            left = liquidation_value(holdings, cash, board.charged)
            dry = (left <= 0) & (cash < 0)
            self.arrears[dry] = -left[dry]
            self.unpaid = np.maximum(self.unpaid, self.arrears)
            trades[dry], cost[dry] = -holdings[dry], (worth - left)[dry]
            holdings[dry], cash[dry], worth[dry] = 0.0, 0.0, 0.0

        rows = np.flatnonzero(worth > 0)
        if len(rows) and len(board.columns):
            weights = np.empty((len(rows), len(board.columns)))
            accounts = holdings[rows], self.cash[rows], due[rows]
            for group, now in desk.situations(period, board, rows, accounts):
                weights[group] = desk.ask(now).weights
            settled = rebalance(holdings[rows], cash[rows], weights, board.charged)
            holdings[rows], cash[rows] = settled.holdings, settled.cash
            trades[rows], cost[rows] = settled.trades, settled.costs.sum(axis=1)
            after = (settled.holdings.sum(axis=1) + settled.cash)[:, None]
            broken = board.limits.breached(
                _share(holdings[rows], after), _share(trades[rows], after)
            )
            warn(
                "Its trades broke the constraints. Only strategies that optimise obey them, and "
                "then by the cost they are told.",
                int(broken.sum()),
            )

        self.turnover += _share(np.abs(trades).sum(axis=1), self._value())
        self.holdings[:, board.columns], self.cash = holdings, cash
        if self.arrears.any():
            self.invested = np.where(self.arrears > 0, self._value(), self.invested)
            warn(
                "A liability could not be raised while an asset had no price. It stayed owed, and "
                "counts as not met.",
                int((self.invested[self.arrears > 0] > 0).sum()),
            )
        self._spend(period, cost)
        position = np.column_stack([self.cash, self.holdings])
        self._weights[period] = _share(position, self._value()[:, None]).mean(axis=0)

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

        value, self.due = self._value(), step.due + self.arrears
        gain = np.maximum(_share(value - self.invested, self.invested), -1.0)
        self.returns[:, period], self.riskless[:, period] = gain, step.riskless
        if experiment.beliefs.index is not None:
            self.benchmark[:, period] = step.returns[:, experiment.beliefs.index]
        self.invested = value - self.due
        self.wealth[:, period + 1] = np.maximum(self.invested, 0.0)

    def outcome(self, simulation: Array) -> Outcome:
        experiment, desk = self._experiment, self._desk
        unpaid = np.maximum(self.unpaid, -self.invested)
        return Outcome(
            wealth=self.wealth,
            returns=self.returns,
            riskless=self.riskless,
            benchmark=None if experiment.beliefs.index is None else self.benchmark,
            turnover=self.turnover / experiment.periods,
            cost=self.cost,
            # A plan that meets its liability exactly misses it by the solver's rounding.
            unpaid=np.where(unpaid > 1e-7 * self.wealth[:, 0], unpaid, 0.0),
            simulation=simulation,
            weights=self._weights,
            cost_by_period=self._cost_by_period,
            periods_per_year=experiment.world.periods_per_year,
            seconds=desk.seconds / (len(desk.paths) * experiment.periods),
            solver=desk.workspace.counts,
        )


def _share(part: Array, whole: Array) -> Array:
    """`part / whole`, and 0 where nothing is left."""
    return np.asarray(np.divide(part, whole, out=np.zeros(part.shape), where=whole > 0))
