"""Black and Litterman (1992), "Global portfolio optimization"."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

import stagewise as sw
from stagewise_plugins.estimators.dated import latest, read_weights
from stagewise_plugins.estimators.moments import Sample
from stagewise_plugins.estimators.views import View, dated_views

_OLD = pd.Timedelta(days=370)


@dataclass
class BlackLitterman(sw.FileFormat):
    """The means at which the market portfolio is optimal, moved toward your views."""

    window: int = 60
    """Rows of history for the covariance."""
    weights: sw.PerAsset | None = None
    """The market's weights or values, one per asset or by name. Default: equal, with a warning."""
    weights_path: Any = None
    """The same, dated by when they were known: a column per asset, or `date,asset,weight`."""
    views: list[View] = field(default_factory=list)
    """Annual: `[{asset: A, mean: 0.08}, {asset: B, versus: C, mean: 0.02, confidence: 0.7}]`."""
    views_path: Any = None
    """The same, with a `date` column. Each date's views replace all earlier ones."""
    risk_aversion: float = 2.5
    """δ in `mean = riskless + δΣw`: the market's excess mean over its variance."""
    tau: float = 0.05
    """τ: the covariance of the means themselves is `τΣ` before any view."""

    def __post_init__(self) -> None:
        for name in ("risk_aversion", "tau"):
            sw.require(getattr(self, name) > 0, f"estimator.{name} must be above 0.")
        for name, given in (("weights", self.weights is not None), ("views", self.views)):
            sw.require(
                not given or getattr(self, f"{name}_path") is None,
                f"estimator.{name} and estimator.{name}_path are both set. Keep one.",
            )
        for view in self.views:
            view.check("estimator.views")

    def estimate(self, past: sw.Past) -> sw.Law:
        cov = sw.Forecast(past.assets, Sample(self.window).estimate(past), 1).risk()
        mean = past.riskless + self.risk_aversion * (cov @ self._market(past))
        # The doubt about the means is `τΣ - ΣQ(ΣQ)'`. Each view adds a portfolio to Q.
        settled = np.zeros((len(mean), 0))
        # One view at a time is the same as all at once, and shows which of them cannot be held.
        for view, pick in self._picks(past):
            moved = cov @ pick
            rest = self.tau * pick - settled @ (moved @ settled)
            prior, left = self.tau * moved @ pick, moved @ rest
            noise = prior * (1 - view.confidence) / view.confidence
            sw.require(
                left + noise > 1e-10 * self.tau * pick**2 @ cov.diagonal() + 1e-30,
                f"estimator: the view on {', '.join(view.portfolio)} is about a return that is "
                "certain already, since it had no risk or other views of confidence 1 settle it. "
                "Remove it, or lower their confidence.",
            )
            gain = cov @ rest / (left + noise)
            mean = mean + gain * (sw.per_period(view.mean, past.rows_per_year) - pick @ mean)
            settled = np.c_[settled, rest / np.sqrt(left + noise)]
        return sw.Gaussian(mean, _with_doubt(cov, self.tau, settled))

    def _market(self, past: sw.Past) -> sw.Array:
        """Weights over `past.assets`, which sum to 1."""
        given, key = self.weights, "estimator.weights"
        if self.weights_path is not None:
            key, frame = f"{key}_path", self._dated_weights
            sw.require(
                (row := _latest(frame.index, past, key)) >= 0,
                f"{key} has no weights yet: the first are dated {frame.index[0]:%Y-%m-%d}. Raise "
                "warmup, or move market.start.",
            )
            given = frame.iloc[row].dropna().to_dict()
        elif given is None:
            sw.warn(f"{key} is not set, so black_litterman took the market to be equal weights.")
            given = 1.0
        universe = past.universe or past.assets
        by_name = dict(zip(universe, sw.per_asset(given, universe, key), strict=True))
        if isinstance(given, dict):
            missing = [name for name in past.assets if name in by_name and name not in given]
            text = f"{key} has no weight for {', '.join(missing[:10])}, so 0 was used."
            sw.warn(text, times=int(bool(missing)))
        weights = np.array([by_name.get(name, 0.0) for name in past.assets])
        sw.require(
            weights.min() >= 0 and weights.any(),
            f"{key} must be 0 or more, and above 0 for some asset that is listed today.",
        )
        return np.asarray(weights / weights.sum())

    def _picks(self, past: sw.Past) -> list[tuple[View, sw.Array]]:
        """Today's views, each with its portfolio over `past.assets`."""
        views, key, picks = self.views, "estimator.views", []
        if self.views_path is not None:
            key, dates = f"{key}_path", pd.DatetimeIndex(list(self._dated_views))
            row = _latest(dates, past, key)
            views = self._dated_views[dates[row]] if row >= 0 else []
            text = f"{key} starts on {dates[0]:%Y-%m-%d}. Until then the forecast had no views."
            sw.warn(text, times=int(row < 0))
        for view in views:
            sw.per_asset(view.portfolio, past.universe or past.assets, key)
            if absent := sorted(view.portfolio.keys() - set(past.assets)):
                sw.warn(f"{key}: a view was left out while {', '.join(absent)} had no history.")
            elif view.confidence:
                picks.append((view, sw.per_asset(view.portfolio, past.assets, key)))
        return picks

    @cached_property
    def _dated_weights(self) -> pd.DataFrame:
        frame = read_weights(self.weights_path, "estimator.weights_path", self)
        sw.remark(
            f"Read estimator.weights_path as market weights of {frame.shape[1]} assets on "
            f"{len(frame):,} dates, {frame.index[0]:%Y-%m-%d} to {frame.index[-1]:%Y-%m-%d}."
        )
        return frame

    @cached_property
    def _dated_views(self) -> dict[pd.Timestamp, list[View]]:
        return dated_views(
            sw.read_table(self.views_path, self, "estimator", "estimator.views_path")
        )


def _with_doubt(cov: sw.Covariance, tau: float, settled: sw.Array) -> sw.Covariance:
    """`(1 + τ)Σ - ΣQ(ΣQ)'`, in the form of `cov`. A sample's factors leave no specific variance."""
    if not isinstance(cov, sw.FactorCov):
        known = cov @ settled
        return np.asarray((1 + tau) * cov - known @ known.T)
    known = cov.loadings.T @ settled
    root = sw.symmetric_root((1 + tau) * np.eye(len(known)) - known @ known.T)
    return sw.FactorCov(cov.loadings @ root, cov.specific)


def _latest(dates: pd.DatetimeIndex, past: sw.Past, key: str) -> int:
    row = latest(dates, past.date, past.rows_per_year, key)
    sw.warn(
        f"{key}: its latest entry was over a year old, and was still used.",
        times=int(row >= 0 and pd.Timestamp(past.date) - dates[row] > _OLD),
    )
    return row


@sw.hookimpl
def stagewise_estimators() -> dict[str, type]:
    return {"black_litterman": BlackLitterman}
