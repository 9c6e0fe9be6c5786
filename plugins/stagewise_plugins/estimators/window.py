"""Checks on a window of returns that several estimators share."""

import stagewise as sw


def enough(past: sw.Past, rows: int = 2) -> sw.Array:
    """The past returns, if there are at least `rows`."""
    sw.require(
        len(past.returns) >= rows,
        f"the estimator needs {rows} rows of history and has {len(past.returns)}. "
        "Raise warmup and estimator.window (and market.min_history, if an asset lists late).",
    )
    return past.returns


def warn_if_singular(rows: int, assets: int) -> None:
    sw.warn(
        "There are no more rows of history than assets, so the estimated covariance is singular "
        "and some portfolios look riskless. Try estimator=ledoit_wolf, or a longer window.",
        times=int(rows <= assets),
    )
