"""Checks on a window of returns that several estimators share."""

import stagewise as sw


def warn_if_singular(rows: int, assets: int) -> None:
    sw.warn(
        "There are no more rows of history than assets, so the estimated covariance is singular "
        "and some portfolios look riskless. Try estimator=ledoit_wolf, or a longer window.",
        times=int(rows <= assets),
    )
