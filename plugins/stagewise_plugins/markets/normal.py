"""Normal returns, independent over time."""

from dataclasses import dataclass
from typing import TypeAlias

import stagewise as sw

# The three stocks of Bertsimas and Pachamanova (2008), in their first period.
_MEAN = [0.08, 0.09, 0.12]
_COVARIANCE = [[0.0225, 0.015, 0.0231], [0.015, 0.04, -0.0088], [0.0231, -0.0088, 0.0484]]
_Row: TypeAlias = list[float] | dict[str, float]
_Matrix: TypeAlias = list[_Row] | dict[str, dict[str, float]]


@dataclass
class Normal:
    """Multivariate normal returns. By default, three example stocks."""

    mean: _Row | list[_Row] | None = None
    """Net return per period: one per asset, in order or by name; or such a row per period."""
    covariance: _Matrix | list[_Matrix] | None = None
    """One matrix, or one per period."""
    assets: list[str] | None = None
    """Their names. Default: the labels of `mean` or `covariance`."""
    riskless: float = 0.0
    """Annual rate on cash."""
    periods_per_year: float = 1.0
    """Rows in a year."""

    def open(self) -> sw.Simulation:
        mean = _MEAN if self.mean is None else self.mean
        law = sw.Gaussian(
            mean, _COVARIANCE if self.covariance is None else self.covariance, "market"
        )
        sw.warn(
            "Only one of market.mean and market.covariance is set; the other is the example's.",
            times=int((self.mean is None) != (self.covariance is None)),
        )
        names = sw.asset_names(self.assets or law.assets, law.shocks)
        return sw.Simulation(names, law, self.riskless, self.periods_per_year)


@sw.hookimpl
def stagewise_markets() -> dict[str, type]:
    return {"normal": Normal}
