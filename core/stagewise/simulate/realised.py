"""The truth for a batch of paths. Only the engine sees it."""

from dataclasses import dataclass, replace

import numpy as np

from stagewise.model.arrays import Array
from stagewise.model.errors import require
from stagewise.model.forecast import Forecast
from stagewise.model.law import Gaussian, floored
from stagewise.model.memory import require_rows
from stagewise.model.settings import Misspecify
from stagewise.model.tree import TreeLaw
from stagewise.model.world import History, Simulation, per_period
from stagewise.simulate.experiment import Experiment
from stagewise.simulate.streams import derive, shocks


@dataclass(frozen=True, eq=False)
class Step:
    """Some rows. The leading axis is over paths, times `final_draws` on the last row."""

    returns: Array
    """`(paths, rows, columns)`"""
    riskless: Array
    """`(paths, rows)`"""
    due: Array
    """The liability at the end of the last."""


class Replay:
    """The realised returns of a history."""

    def __init__(self, experiment: Experiment, world: History) -> None:
        self._experiment, self.history = experiment, world
        if (wrong := experiment.settings.misspecify) != Misspecify():
            known = world.priced[1:]
            std = np.ma.masked_array(world.returns, ~known).std(axis=0).filled(0.0)
            returns = np.where(known, _distort(world.returns, std, wrong), 0.0)
            self.history = replace(world, returns=returns)
        self.past = self.history.returns[None, : experiment.warmup]
        self.known, self.due = np.zeros((1, 0)), np.zeros(1)

    def step(self, row: int, until: int, draws: int) -> Step:
        history, warmup = self.history, self._experiment.warmup
        rows, due = slice(warmup + row, warmup + until), self._experiment.due[until : until + 1]
        return Step(history.returns[None, rows], history.riskless[None, rows], due)

    def riskless_known(self, row: int, state: Array) -> float:
        return float(self.history.riskless_known[self._experiment.warmup + row])


class Draws:
    """The realised returns of a simulation, drawn one row at a time."""

    def __init__(self, experiment: Experiment, world: Simulation, paths: range) -> None:
        self._experiment, self._paths, self._world = experiment, paths, world
        rows = experiment.warmup + experiment.periods + experiment.settings.final_draws
        remedy = "Lower batch, warmup, periods or final_draws, or use fewer assets."
        require_rows(len(paths) * rows, "drawn rows in a batch", remedy, len(world.assets))
        self._rate = float(per_period(world.riskless, world.periods_per_year))
        self._tree = world.law.tree if isinstance(world.law, TreeLaw) else None
        self.states = np.tile(world.law.start, (len(paths), 1))
        self.due = np.full(len(paths), 0.0 if self._tree is None else self._tree.liability[0])
        self.past = np.empty((len(paths), experiment.warmup, len(world.assets)))
        for row in range(experiment.warmup):
            self.past[:, row], self.states = self._draw("warmup", row, 0, 1)

    @property
    def known(self) -> Array:
        """The state that forecasts start from, by path."""
        belief = self._world.belief
        return self.states if belief is None else np.tile(belief.start, (len(self.states), 1))

    def step(self, row: int, until: int, draws: int) -> Step:
        """With several `draws`, or on a tree, it is a single row."""
        returns = np.empty((len(self._paths) * draws, until - row, len(self._world.assets)))
        for time in range(row, until):
            returns[:, time - row], self.states = self._draw("market", time, time, draws)
        riskless = np.full(returns.shape[:2], self._rate)
        due = np.full(len(returns), self._experiment.due[until])
        if self._tree is not None:
            nodes = self.states[:, 0].astype(int)
            riskless, due = self._tree.cash[nodes, None] - 1, due + self._tree.liability[nodes]
        return Step(returns, riskless, due)

    def riskless_known(self, row: int, state: Array) -> float:
        if self._tree is None:
            return self._rate
        children = self._tree.parent == state[0]
        return float(self._tree.probability[children] @ self._tree.cash[children] - 1)

    def _draw(self, stream: str, row: int, period: int, draws: int) -> tuple[Array, Array]:
        settings, wrong = self._experiment.settings, self._experiment.settings.misspecify
        world, law = self._world, self._world.law
        told = Forecast(world.assets, world.told, 1, period=period, state=world.told.start)
        if wrong.normal:
            law = Gaussian(told.mean, told.risk())
        noise = shocks(derive(settings.seed, stream), row, self._paths, (draws, law.shocks))
        states = np.repeat(self.states, draws, axis=0)
        returns, states = law.step(period, states, noise.reshape(len(states), law.shocks))
        require(
            returns.shape == (len(states), len(self._world.assets)) and np.isfinite(returns).all(),
            f"market: its law drew NaN, infinity or a wrong shape in period {period}. "
            "step() must give finite returns, a row per path and a column per asset.",
        )
        if wrong.shift or wrong.scale != 1:
            return _distort(returns, np.sqrt(told.risk().diagonal()), wrong), states
        return floored(returns, "A simulated return"), states


def _distort(returns: Array, std: Array, wrong: Misspecify) -> Array:
    return floored((1 + returns + wrong.shift * std) * wrong.scale - 1, "A simulated return")


def realised_on(experiment: Experiment, paths: range) -> Replay | Draws:
    world = experiment.world
    return (
        Replay(experiment, world) if isinstance(world, History) else Draws(experiment, world, paths)
    )
