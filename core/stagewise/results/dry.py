"""Running dry: when paths first fail to pay what is due."""

import numpy as np
import pandas as pd

from stagewise.model.outcome import Outcome

_MOST_YEARS = 10


def by_period(outcome: Outcome) -> pd.DataFrame:
    """`unmet_prob` up to each time. A path counts from its first miss on, even if it is revived."""
    times = np.arange(outcome.wealth.shape[1])
    missed = np.sort(outcome.first_missed).searchsorted(times, side="right")
    columns = {"period": times, "year": times / outcome.periods_per_year}
    return pd.DataFrame(columns | {"unmet_prob": missed / len(outcome.wealth)})


def by_year(table: pd.DataFrame) -> pd.DataFrame:
    """A row per label, and a column for each of a few round years and for the run's end."""
    end = table["year"].max()
    step = next(x for x in (1, 2, 5, 10, 20, 50, end) if end <= x * _MOST_YEARS)
    years = np.r_[np.arange(step, end - 1e-9, step), end]
    rows = {
        label: own["unmet_prob"].to_numpy()[own["year"].searchsorted(years + 1e-9) - 1]
        for label, own in table.groupby("strategy", sort=False)
    }
    names = [f"year {year:.4g}" for year in years]
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="strategy"), names)
