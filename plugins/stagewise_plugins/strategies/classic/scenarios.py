"""Rows of returns, for a strategy that needs more than their moments."""

import numpy as np

import stagewise as sw


def scenarios(now: sw.Situation, draws: int) -> sw.Array:
    """`(rows, assets)`: the estimator's window or, with no estimator, a sample of the forecast."""
    if now.past is None:
        # Not `now.rng`: a path's weights must not depend on its batch, nor trade on fresh noise.
        return now.row_forecast.over(1).balanced_sample(np.random.default_rng(0), draws)[:, 0]
    sw.require(
        len(now.past.returns) >= 2,
        f"it needs 2 rows of history and has {len(now.past.returns)}. Raise warmup and "
        "estimator.window (and market.min_history, if an asset lists late).",
    )
    return now.past.returns
