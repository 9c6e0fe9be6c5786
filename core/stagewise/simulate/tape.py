"""The truth for a batch of paths. Only the engine sees it."""

from dataclasses import dataclass

import numpy as np

from stagewise.model.arrays import Array
from stagewise.model.errors import require
from stagewise.model.law import Gaussian, floored
from stagewise.model.settings import Misspecify
from stagewise.model.tree import TreeLaw
from stagewise.model.world import History, Simulation, per_period
from stagewise.simulate.experiment import Experiment
from stagewise.simulate.streams import derive, shocks


@dataclass(frozen=True, eq=False)
class Step:
    """One period. The leading axis is over paths, times `final_draws` in the last period."""

    returns: Array
    """`(paths, columns)`"""
    riskless: Array
    due: Array
    """The liability at the end of the period."""


class Replay:
    """The tape of a history."""

    def __init__(self, experiment: Experiment, world: History) -> None:
        self._experiment, self._world = experiment, world
        self._returns = world.returns
        if (wrong := experiment.settings.misspecify) != Misspecify():
            known = world.priced[1:]
            std = np.ma.masked_array(world.returns, ~known).std(axis=0).filled(0.0)
            self._returns = np.where(known, _distort(world.returns, std, wrong), 0.0)
        self.past = self._returns[None, : experiment.warmup]
        self.known, self.due = np.zeros((1, 0)), np.zeros(1)

    def step(self, period: int, draws: int) -> Step:
        row, due = self._experiment.warmup + period, self._experiment.schedule[period + 1]
        earned = self._world.riskless[row : row + 1]
        return Step(self._returns[row][None], earned, np.full(1, due))

    def riskless_known(self, period: int, state: Array) -> float:
        return float(self._world.riskless_known[self._experiment.warmup + period])


class Draws:
    """The tape of a simulation, drawn one period at a time."""

    def __init__(self, experiment: Experiment, world: Simulation, paths: range) -> None:
        self._experiment, self._paths, self._world = experiment, paths, world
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

    def step(self, period: int, draws: int) -> Step:
        returns, self.states = self._draw("market", period, period, draws)
        riskless = np.full(len(returns), self._rate)
        due = np.full(len(returns), self._experiment.schedule[period + 1])
        if self._tree is not None:
            nodes = self.states[:, 0].astype(int)
            riskless, due = self._tree.cash[nodes] - 1, due + self._tree.liability[nodes]
        return Step(returns, riskless, due)

    def riskless_known(self, period: int, state: Array) -> float:
        if self._tree is None:
            return self._rate
        children = self._tree.parent == state[0]
        return float(self._tree.probability[children] @ self._tree.cash[children] - 1)

    def _draw(self, stream: str, row: int, period: int, draws: int) -> tuple[Array, Array]:
        settings, wrong = self._experiment.settings, self._experiment.settings.misspecify
        law, told = self._world.law, self._world.told
        if wrong.normal:
            law = Gaussian(*told.moments(period, told.start, 1))
        noise = shocks(derive(settings.seed, stream), row, self._paths, (draws, law.shocks))
        states = np.repeat(self.states, draws, axis=0)
        returns, states = law.step(period, states, noise.reshape(len(states), law.shocks))
        require(
            returns.shape == (len(states), len(self._world.assets)) and np.isfinite(returns).all(),
            f"market: its law drew NaN, infinity or a wrong shape in period {period}. "
            "step() must give finite returns, a row per path and a column per asset.",
        )
        if wrong.shift or wrong.scale != 1:
            std = np.sqrt(told.moments(period, told.start, 1)[1][0].diagonal())
            return _distort(returns, std, wrong), states
        return floored(returns, "A simulated return"), states


def _distort(returns: Array, std: Array, wrong: Misspecify) -> Array:
    return floored((1 + returns + wrong.shift * std) * wrong.scale - 1, "A simulated return")


def tape_for(experiment: Experiment, paths: range) -> Replay | Draws:
    world = experiment.world
    return (
        Replay(experiment, world) if isinstance(world, History) else Draws(experiment, world, paths)
    )
