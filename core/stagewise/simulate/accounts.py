"""The money of a batch of paths, and its record."""

import numpy as np

from stagewise.model.arrays import Array
from stagewise.model.notes import warn
from stagewise.model.world import History, per_period
from stagewise.simulate.desk import Desk
from stagewise.simulate.ledger import liquidation_value, rebalance
from stagewise.simulate.orders import Orders, Trader
from stagewise.simulate.outcome import Outcome
from stagewise.simulate.tape import Step
from stagewise.simulate.views import Position

# What a payment leaves is nothing, if it is under this share of the payment.
_DUST = 1e-9


class Accounts:
    """Every public array has a leading axis over paths."""

    def __init__(self, desk: Desk) -> None:
        self._experiment = experiment = desk.experiment
        self._desk, self._trader = desk, Trader(desk)
        paths, periods = len(desk.viewer.paths), experiment.periods
        self.holdings = np.tile(experiment.start.values, (paths, 1))
        self.cash = np.full(paths, experiment.start.cash)
        self.due = desk.viewer.tape.due
        self.wealth = np.zeros((paths, periods + 1))
        self.wealth[:, 0] = self._value()
        self.returns, self.riskless, self.benchmark = np.zeros((3, paths, periods))
        self.turnover, self.cost, self.unpaid, self.arrears = np.zeros((4, paths))
        self.breaches, self.decisions, self.inflow, self.trading = np.zeros((4, paths))
        self.live = np.zeros((paths, periods), dtype=bool)
        self.flows = np.zeros((paths, periods + 1))
        self.flows[:, 0] = self.due
        self.invested = self._value() - self.due
        """What the coming row's return is measured on."""
        self._weights = np.zeros((periods, len(experiment.assets) + 1))
        self._cost_by_period = np.zeros(periods)
        listed = (periods + 1) * isinstance(experiment.world, History)
        self._trades = np.zeros((2, listed, len(experiment.assets)))
        """On a history, the value and the cost of each."""

    @property
    def in_debt(self) -> bool:
        return bool(self.arrears.any() or self.cash.min() < 0)

    @property
    def has_halted(self) -> bool:
        return bool(np.delete(self.holdings, self._desk.viewer.board.columns, axis=1).any())

    def _value(self) -> Array:
        return np.asarray(self.holdings.sum(axis=1) + self.cash)

    def _book(self, row: int, columns: Array, trades: Array, costs: Array) -> None:
        cost = costs.sum(axis=1)
        self.cost += cost
        self._cost_by_period[min(row, self._experiment.periods - 1)] += cost.sum() / len(cost)
        if self._trades.size:
            self._trades[0, row, columns] += trades[0]
            self._trades[1, row, columns] += costs[0]

    def close_out(self, row: int) -> None:
        """Sell what is no member any more; and, at its last price less a haircut, what has had no
        price for too long."""
        experiment = self._experiment
        world, time, listing = experiment.world, experiment.warmup + row, experiment.listing
        if listing is None or not isinstance(world, History):
            return
        gone, leaving = listing.closing[time], listing.leaving[time] & (row < experiment.periods)
        sold = self.holdings * (gone | leaving)
        if not sold.any():
            return
        for column in np.flatnonzero(gone * sold[0]):
            warn(
                f"{experiment.assets[column]} had no price for more than market.max_gap="
                f"{world.max_gap} periods and was closed out at {world.when(time)}, at its last "
                f"price less costs and market.haircut={world.haircut:g}."
            )
        self.turnover += _share(sold @ leaving, self._value())
        self.holdings, sold = self.holdings - sold, sold * (1 - world.haircut * gone)
        costs = np.minimum(experiment.charged.at(time).charge(-sold), sold)
        self.cash = self.cash + (sold - costs).sum(axis=1)
        self._book(row, np.arange(len(gone)), -sold, costs)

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

    def trade(self, row: int) -> None:
        """Take in and pay what is due, and carry out a decision if it is time for one."""
        trader, board, due = self._trader, self._desk.viewer.board, np.maximum(self.due, 0)
        self.inflow, self.cash = self.inflow + (due - self.due), self.cash + (due - self.due)
        position, value = Position(self.holdings, self.cash, due, self.inflow), self._value()
        before, cash = self.holdings[:, board.columns], self.cash - due
        holdings, costs = before.copy(), np.zeros(before.shape)
        dry, forced, moved = np.zeros((3, len(cash)), dtype=bool)
        self.arrears = np.zeros(len(cash))
        if (short := cash < _DUST * due).any():
            left = liquidation_value(holdings, cash, board.charged)
            dry = (left <= _DUST * due) & short
            self.arrears[dry] = (-left[dry]).clip(0)
            costs[dry] = np.minimum(board.charged.charge(-holdings[dry]), holdings[dry])
            self.unpaid = np.maximum(self.unpaid, self.arrears)
            holdings[dry], cash[dry] = 0.0, 0.0

        rows = np.flatnonzero(holdings.sum(axis=1) + cash > 0)[: None if len(board.columns) else 0]
        if len(rows):
            asked = Orders.none(len(rows), len(board.columns))
            if trader.trades_now:
                asked = trader.orders(rows, position.only(rows))
            moved[rows], forced[rows] = asked.moving, asked.forced
            # With no decision, what cash cannot pay is raised from all holdings alike.
            if (paying := short[rows] & ~asked.moving & (cash < 0)[rows] & (due > 0)[rows]).any():
                held, loan = holdings[rows[paying]], np.minimum(self.cash, 0)[rows[paying], None]
                asked.weights[paying] = held / (held.sum(axis=1, keepdims=True) + loan)
            some, weights = rows[asked.moving | paying], asked.weights[asked.moving | paying]
            if len(some):
                settled = rebalance(holdings[some], cash[some], weights, board.charged)
                holdings[some], cash[some] = settled.holdings, settled.cash
                costs[some] = settled.costs

        trades = np.zeros(self.holdings.shape)
        trades[:, board.columns] = holdings - before
        self.holdings, self.cash = self.holdings.copy(), cash
        self.holdings[:, board.columns] = holdings
        self._book(row, board.columns, holdings - before, costs)
        self._record(row, trades, value, forced, moved)
        if due.any() or dry.any():
            self._after_payment(due, costs.sum(axis=1), dry)
        self.live[:, row] = self.invested > 0
        self.decisions += self.live[:, row] * trader.trades_now
        if trader.decides_for_later and len(rows):
            position = Position(self.holdings, self.cash, 0 * due, self.inflow)
            rows = rows[trader.place(rows, position.only(rows), moved[rows])]
            self.inflow[rows] = 0.0
        elif not self._experiment.timing.delay:
            self.inflow[moved] = 0.0

    def _after_payment(self, due: Array, cost: Array, dry: Array) -> None:
        # Beside what a larger payment leaves, the cost of raising it would pass for a crash.
        large = (due > self.invested) & ~dry
        self.invested[large] = (self.invested - cost)[large] / (1 - cost[large] / due[large])
        self.invested[dry] = self._value()[dry]
        warn(
            "A liability could not be raised while an asset had no price. It stayed owed, and "
            "counts as not met.",
            int(((self.invested > 0) & (self.arrears > 0)).sum()),
        )

    def _record(self, row: int, trades: Array, before: Array, forced: Array, moved: Array) -> None:
        """The breaches on the paths that are `forced` have had their warning."""
        self.turnover += _share(np.abs(trades).sum(axis=1), before)
        self.trading += before > 0
        after = self._value()[:, None]
        weights = _share(np.concatenate([self.cash[:, None], self.holdings], axis=1), after)
        self._weights[row] = weights.sum(axis=0) / len(weights)
        if not ((limits := self._experiment.limits).ceilings and self._trader.trades_now):
            return
        broken = limits.breached(weights[:, 1:], _share(trades, after)) & (after[:, 0] > 0)
        self.breaches += broken
        cause = "Only strategies that optimise obey them."
        if self._desk.optimises:
            timing = self._experiment.timing
            idle = broken & ~moved & bool(timing.drift_band or timing.delay)
            warn(
                "Its portfolio drifted past the constraints while drift_band or delay held back "
                "its trades.",
                int(idle.sum()),
            )
            broken &= ~idle
            cause = (
                "An asset with a floor was not listed, nothing could be traded, or a trade was "
                "smaller than its fee."
            )
        warn(f"Its portfolio broke the constraints. {cause}", int((broken & ~forced).sum()))

    def accrue(self, row: int, step: Step, steady: bool) -> None:
        """The rows of `step` pass. The weights drift; or, if `steady`, each row restores them."""
        experiment, rates, count = self._experiment, step.riskless, step.riskless.shape[1]
        rows, fee = slice(row, row + count), experiment.charged.holding
        if (draws := len(step.returns) // len(self.cash)) > 1:
            for name, array in list(vars(self).items()):
                if not name.startswith("_"):
                    setattr(self, name, np.repeat(array, draws, axis=0))
        if self._desk.borrow_rate is not None:
            loan = per_period(self._desk.borrow_rate, experiment.world.periods_per_year)
            rates = np.where(self.cash[:, None] < 0, loan, rates)
        gross = 1 + step.returns[:, :, experiment.beliefs.traded]
        if fees := fee.any():
            gross *= 1 - fee
        if steady := steady and count > 1:
            held, cash = self._restored(row, gross[0], rates[0])
        else:
            held = self.holdings[:, None] * (gross.cumprod(axis=1) if count > 1 else gross)
            cash = self.cash[:, None] * (1 + rates).cumprod(axis=1)
        if fees:
            paid = held @ (fee / (1 - fee))
            self.cost += paid.sum(axis=1)
            self._cost_by_period[rows] += paid.mean(axis=0)
        self.holdings, self.cash, values = held[:, -1], cash[:, -1], held.sum(axis=2) + cash
        if count > 1:
            between, worth = slice(row + 1, row + count), values[:, :-1]
            parts = np.concatenate([cash[:, :-1, None], held[:, :-1]], axis=2)
            if steady:
                parts = self._weights[row] * worth[:, :, None]
            self._weights[between] = _share(parts, worth[:, :, None]).mean(axis=0)
            self.wealth[:, between], self.live[:, between] = worth, worth > 0
            self.trading += (worth > 0).sum(axis=1)

        if row + count == experiment.periods:
            self.close_out(row + count)
            self._warn_of_last_prices()
            values[:, -1] = self._value()

        self.due, self.flows[:, row + count] = step.due + self.arrears, step.due
        starts = np.concatenate([self.invested[:, None], values[:, :-1]], axis=1)
        self.returns[:, rows] = np.maximum(_share(values - starts, starts), -1.0)
        self.riskless[:, rows] = step.riskless
        if experiment.beliefs.index is not None:
            self.benchmark[:, rows] = step.returns[:, :, experiment.beliefs.index]
        self.invested = values[:, -1] - self.due
        self.wealth[:, row + count] = np.maximum(self.invested, 0.0)

    def _restored(self, row: int, gross: Array, rates: Array) -> tuple[Array, Array]:
        """One path's holdings and cash at the end of each row, if each begins with today's weights.
        The trades are settled as a batch, for a wealth of 1, and then scaled."""
        weights, tariff = self._weights[row], self._experiment.charged.at(row)
        held, cash = weights[1:] * gross, weights[0] * (1 + rates)
        targets = np.tile(weights[1:], (len(gross) - 1, 1))
        settled = rebalance(held[:-1], cash[:-1], targets, tariff)
        scale = np.r_[self._value(), settled.holdings.sum(axis=1) + settled.cash].cumprod()
        before = (held.sum(axis=1) + cash)[:-1] * scale[:-1]
        trades, costs = (part * scale[:-1, None] for part in (settled.trades, settled.costs))
        self.turnover += _share(np.abs(trades).sum(axis=1), before).sum()
        self.decisions += (before > 0).sum()
        self.cost += costs.sum()
        self._cost_by_period[row + 1 : row + len(gross)] += costs.sum(axis=1)
        self._trades[:, row + 1 : row + len(gross)] += trades, costs
        return (held * scale[:, None])[None], (cash * scale)[None]

    def _trade_list(self) -> Array:
        """Without the rounding that a solver leaves."""
        dust = (1e-7 if self._desk.optimises else 1e-10) * self.wealth[0, : self._trades.shape[1]]
        rows, columns = np.nonzero((np.abs(self._trades) > dust[:, None]).any(axis=0))
        return np.column_stack([rows, columns, *self._trades[:, rows, columns]])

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
            seconds=desk.seconds / (len(desk.viewer.paths) * len(experiment.schedule.lengths)),
            solver=desk.workspace.counts,
            live=self.live,
            flows=self.flows,
            owed=owed,
            breaches=self.breaches,
            decisions=self.decisions,
            trades=self._trade_list(),
        )


def _share(part: Array, whole: Array) -> Array:
    """`part / whole`, and 0 where nothing is left."""
    return part / np.where(whole > 0, whole, np.inf)
