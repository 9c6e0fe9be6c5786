"""Trees of plain draws from the forecast."""

from dataclasses import dataclass, field

import numpy as np

import stagewise as sw


@dataclass
class Sample:
    """Equally likely draws from the forecast."""

    branching: list[int] = field(default_factory=lambda: [20, 5])
    """Children of each node, by depth."""

    def build(self, forecast: sw.Forecast, rng: np.random.Generator) -> sw.Tree:
        parent, chance = [np.array([-1])], [np.ones(1)]
        gross, states = [np.ones((1, len(forecast.assets)))], [forecast.state[None]]
        first = 0
        for ahead, count in enumerate(self.branching[: forecast.horizon]):
            nodes = len(parent[-1])
            shocks = np.tile(rng.standard_normal((count, forecast.law.shocks)), (nodes, 1))
            returns, reached = forecast.step(ahead, np.repeat(states[-1], count, axis=0), shocks)
            parent.append(first + np.repeat(np.arange(nodes), count))
            chance.append(np.full(nodes * count, 1 / count))
            gross.append(1 + returns)
            states.append(reached)
            first += nodes
        size = first + len(parent[-1])
        return sw.Tree(
            forecast.assets,
            *(np.concatenate(part) for part in (parent, chance, gross)),
            cash=np.full(size, 1 + forecast.riskless),
            liability=np.zeros(size),
            states=np.concatenate(states),
        )


@sw.hookimpl
def stagewise_trees() -> dict[str, type]:
    return {"sample": Sample}
