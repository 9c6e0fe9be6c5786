"""The money of a batch of paths."""

import numpy as np

from stagewise.model.arrays import Array
from stagewise.model.notes import warn
from stagewise.model.outcome import Outcome
from stagewise.model.world import History, per_period
from stagewise.simulate.breaches import count_breaches
from stagewise.simulate.decider import Decider
from stagewise.simulate.journal import Journal, share
from stagewise.simulate.ledger import closing_costs, liquidation_value, rebalance
from stagewise.simulate.orders import Trader
from stagewise.simulate.realised import Step
from stagewise.simulate.views import Position

# What a payment leaves is nothing, if it is under this share of the payment.
_DUST = 1e-9


class Accounts:
    """Every array has a leading axis over paths."""

    def __init__(self, decider: Decider) -> None:
        self._experiment = experiment = decider.experiment
        self._decider, self._trader, paths = decider, Trader(decider), len(decider.viewer.paths)
        self.holdings = np.tile(experiment.start.values, (paths, 1))
        self.cash, self.due = np.full(paths, experiment.start.cash), decider.viewer.realised.due
        self.arrears, self.inflow = np.zeros((2, paths))
        self.invested = self._value() - self.due
        """What the coming row's return is measured on."""
        self._journal = Journal(experiment, self._value(), self.due)

    @property
    def in_debt(self) -> bool:
        return bool(self.arrears.any() or self.cash.min() < 0 or self._levered.any())

    @property
    def _levered(self) -> Array:
        """The paths with a short, or with a loan that the constraints allow for."""
        if not self._experiment.limits.geared:
            return np.zeros(len(self.cash), dtype=bool)
        return np.asarray((self.holdings.min(axis=1) < 0) | (self.cash < -_DUST * self._value()))

    @property
    def has_halted(self) -> bool:
        return bool(np.delete(self.holdings, self._decider.viewer.tradables.columns, axis=1).any())

    def _value(self) -> Array:
        return np.asarray(self.holdings.sum(axis=1) + self.cash)

    def close_out(self, row: int) -> None:
        """Close what is no member any more; and, at its last price, what has had none for too long.
        The haircut is taken off a long. A short gains nothing by it."""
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
                + (
                    f"price less costs and market.haircut={world.haircut:g}."
                    if sold[0, column] > 0
                    else "price plus costs. It was short, so market.haircut does not apply."
                )
            )
        before = self._value()
        self._journal.turnover += share(np.abs(sold) @ leaving, before)
        self.holdings, sold = self.holdings - sold, sold * (1 - world.haircut * gone * (sold > 0))
        self.inflow = self.inflow + self._sell(row, sold).clip(0) @ leaving
        self._close_ruined(row)
        # The loss counts in the coming row's return; if nothing is left for one, in the last.
        left = liquidation_value(self.holdings, self.cash, experiment.charged.at(time)) - self.due
        if 0 < row < experiment.periods and left[0] <= 0 < self.invested[0]:
            self._journal.restate(row, self._value() / before, self._value() - self.due)
            self.invested = self._value() - self.due

    def _sell(self, row: int, sold: Array) -> Array:
        """Take in what each closed position yields, and return that."""
        costs = closing_costs(sold, self._experiment.charged.at(self._experiment.warmup + row))
        self.cash = self.cash + (sold - costs).sum(axis=1)
        self._journal.trade(row, -sold[:, None], costs[:, None], None, sold[0])
        return np.asarray(sold - costs)

    def _close_ruined(self, row: int) -> None:
        """A path is ruined once closing its positions would leave nothing. What is halted is closed
        when it trades again, and what is then missing stays owed."""
        experiment = self._experiment
        tariff, sold = experiment.charged.at(experiment.warmup + row), np.zeros(self.holdings.shape)
        ruined = self._levered & (liquidation_value(self.holdings, self.cash, tariff) <= 0)
        if not ruined.any():
            return
        cells = np.ix_(ruined, self._decider.viewer.tradables.columns)
        sold[cells], self.holdings[cells] = self.holdings[cells], 0.0
        self._sell(row, sold)
        warn(
            "Losses on shorts or loans took all of a path's wealth, so it was closed out. It "
            "counts in ruin_prob, and what it still owed in unpaid_mean.",
            int((ruined & ~self._journal.ruined).sum()),
        )
        self._journal.ruined |= ruined

    def _warn_of_last_prices(self) -> None:
        world, time = self._experiment.world, self._experiment.warmup + self._experiment.periods
        if isinstance(world, History) and world.haircut:
            missing = ~world.priced[time] & (world.shut is None or ~world.shut[time])
            for column in np.flatnonzero(
                self.holdings[0].clip(0) * missing[self._experiment.source.traded]
            ):
                warn(
                    f"{self._experiment.assets[column]} has no price at the end of the run, but is "
                    f"within market.max_gap={world.max_gap}, so it counts at its last price with "
                    "no market.haircut. If it was delisted, lower market.max_gap."
                )

    def trade(self, row: int) -> None:
        """Take in and pay what is due, and carry out a decision if it is time for one."""
        trader, tradables, due = (
            self._trader,
            self._decider.viewer.tradables,
            np.maximum(self.due, 0),
        )
        self.inflow, self.cash = self.inflow + (due - self.due), self.cash + (due - self.due)
        position, value = Position(self.holdings, self.cash, due, self.inflow), self._value()
        limits = self._experiment.limits
        columns = (
            tradables.columns if len(tradables.columns) < self.holdings.shape[1] else slice(None)
        )
        before, cash = self.holdings[:, columns], self.cash - due
        holdings, costs = before.copy(), np.zeros(before.shape)
        dry, forced, moved = np.zeros((3, len(cash)), dtype=bool)
        self.arrears = np.zeros(len(cash))
        # What is halted stands behind a debt, though it cannot pay one.
        halted = (self.holdings.sum(axis=1) - before.sum(axis=1)) * limits.geared
        pledged = halted * (self._levered | (limits.borrows and self._decider.optimises))
        if short := ((cash < _DUST * due) | self._levered & (due > 0)).any():
            left = liquidation_value(holdings, cash, tradables.charged)
            dry = (left + pledged <= _DUST * due) & ((cash < _DUST * due) | self._levered)
            self.arrears[dry] = (-left[dry]).clip(0)
            costs[dry] = closing_costs(holdings[dry], tradables.charged)
            holdings[dry], cash[dry] = 0.0, np.clip(left, 0, (-pledged).clip(0))[dry]
        self._journal.owe(self.arrears)

        solvent = (holdings.sum(axis=1) + cash + pledged > 0) & ~dry & (len(tradables.columns) > 0)
        rows, weights = solvent.nonzero()[0], np.empty(before.shape)
        if len(rows) and trader.trades_now:
            asked = trader.orders(rows, position.only(rows))
            weights[rows], moved[rows], forced[rows] = asked.weights, asked.moving, asked.forced
        trading = moved
        if short:
            # With no decision, what cash cannot pay is raised from all holdings alike.
            paying = solvent & ~moved & (cash < 0) & (due > 0) & (left > 0)
            worth = holdings.sum(axis=1) + np.minimum(self.cash, 0)
            weights[paying], trading = holdings[paying] / worth[paying, None], moved | paying
        if trading.any():
            some = slice(None) if trading.all() else trading
            beside = (halted * moved)[some]  # see `guard.orders`
            done = rebalance(holdings[some], cash[some] + beside, weights[some], tradables.charged)
            holdings[some], cash[some], costs[some] = done.holdings, done.cash - beside, done.costs

        trades, charged = np.zeros((2, len(cash), 1, self.holdings.shape[1]))
        trades[:, 0, columns], charged[:, 0, columns] = holdings - before, costs
        self._journal.trade(row, trades, charged, value[:, None], self.holdings[0])
        self.holdings[:, columns], self.cash = holdings, cash
        self._journal.trading += value > 0
        weights = self._journal.hold(row, self.holdings[:, None], cash[:, None])[:, 0, 1:]
        if short or due.any():
            self._after_payment(due, costs.sum(axis=1), dry)
        if trader.trades_now:
            self._journal.decisions += self.invested > 0
            if limits.any:
                wealth = self._value()
                after = weights, share(trades[:, 0], wealth[:, None]), wealth > 0
                count_breaches(trader, self._journal, *after, forced, moved)
        if trader.decides_for_later and len(rows):
            position = Position(self.holdings, self.cash, 0 * due, self.inflow)
            self.inflow[rows[trader.place(rows, position.only(rows), moved[rows])]] = 0.0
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

    def accrue(self, row: int, step: Step, steady: bool) -> None:
        """The rows of `step` pass. The weights drift; or, if `steady`, each row restores them."""
        experiment, rates, count = self._experiment, step.riskless, step.riskless.shape[1]
        if (draws := len(step.returns) // len(self.cash)) > 1:
            self._journal.branch(draws)
            money = self.holdings, self.cash, self.invested, self.arrears
            self.holdings, self.cash, self.invested, self.arrears = (
                np.repeat(array, draws, axis=0) for array in money
            )
        if self._decider.borrow_rate is not None:
            loan = per_period(self._decider.borrow_rate, experiment.world.periods_per_year)
            rates = np.where(self.cash[:, None] < 0, loan, rates)
        fee = experiment.charged.holding
        gross = (1 + step.returns[:, :, experiment.source.traded]) * (1 - fee)
        if levered := self._levered.any():  # then this is a single row
            held, cash = self._financed(row, gross / (1 - fee), rates)
        elif count == 1:
            held, cash = self.holdings[:, None] * gross, self.cash[:, None] * (1 + rates)
        elif steady:
            held, cash = self._restored(row, gross[0], rates[0])
        else:
            held = self.holdings[:, None] * gross.cumprod(axis=1)
            cash = self.cash[:, None] * (1 + rates).cumprod(axis=1)
            self._journal.hold(row + 1, held[:, :-1], cash[:, :-1])
        if fee.any():
            self._journal.spend(row, held.clip(0) @ (fee / (1 - fee)))
        self.holdings, self.cash, values = held[:, -1], cash[:, -1], held.sum(axis=2) + cash
        if row + count == experiment.periods:
            self.close_out(row + count)
            self._warn_of_last_prices()
            values[:, -1] = self._value()
        if levered:
            self._close_ruined(row + 1)
            values[:, -1] = self._value()
        self.due = step.due + self.arrears
        self._journal.mark(row, step, self.invested, values, self.due)
        self.invested = values[:, -1] - self.due

    def _financed(self, row: int, gross: Array, rates: Array) -> tuple[Array, Array]:
        """Holdings and cash after one row. Fees on debts go by their size at its start."""
        tariff = self._experiment.charged.at(self._experiment.warmup + row)
        short, loan = (-self.holdings).clip(0), (-self.cash).clip(0)
        fees = (short @ tariff.short_fee + loan * tariff.borrow_spread)[:, None]
        self._journal.spend(row, fees)
        kept = self.holdings * np.where(short, 1.0, 1 - self._experiment.charged.holding)
        return kept[:, None] * gross, self.cash[:, None] * (1 + rates) - fees

    def _restored(self, row: int, gross: Array, rates: Array) -> tuple[Array, Array]:
        """One path's holdings and cash at the end of each row, if each begins with today's weights.
        The trades are settled as a batch, for a wealth of 1, and then scaled."""
        journal, weights = self._journal, self._journal.weights[row]
        held, cash = weights[1:] * gross, weights[0] * (1 + rates)
        targets = np.tile(weights[1:], (len(gross) - 1, 1))
        settled = rebalance(held[:-1], cash[:-1], targets, self._experiment.charged.at(row))
        scale = np.r_[self._value(), settled.holdings.sum(axis=1) + settled.cash].cumprod()[None]
        held, cash, earlier = held * scale[:, :, None], cash * scale, scale[:, :-1, None]
        wealth = (held.sum(axis=2) + cash)[:, :-1]
        journal.trade(row + 1, settled.trades * earlier, settled.costs * earlier, wealth)
        journal.hold(row + 1, settled.holdings * earlier, settled.cash * scale[:, :-1])
        journal.decisions += (wealth > 0).sum()
        return held, cash

    def outcome(self, simulation: Array) -> Outcome:
        decider = self._decider
        seconds = decider.seconds / (
            len(decider.viewer.paths) * len(self._experiment.schedule.lengths)
        )
        solver, dust = decider.workspace.counts, 1e-7 if decider.optimises else 1e-10
        return self._journal.outcome(self.invested, simulation, seconds, solver, dust)
