"""Put the forecast into the limits that rest on it."""

from dataclasses import replace

import numpy as np

from stagewise.model.amounts import gauge
from stagewise.model.errors import require
from stagewise.model.situation import Situation


def gauged(now: Situation) -> Situation:
    """Risk is that of the coming row, made annual, as the metrics measure it afterwards."""
    limits, count, gauges = now.constraints, len(now.assets), {}
    own = {"max_volatility": np.zeros(count), "max_tracking_error": limits.tracking_weights}
    keys = set(limits.forecast_keys)
    for key, base in own.items():
        if key in keys and base is not None:
            gauges[key] = gauge(now.row_forecast.risk() * now.rows_per_year, base, count)
    if keys := keys - gauges.keys():
        joint, index = now._forecaster.with_benchmark().risk(), np.arange(count + 1) // count * 1.0
        if "max_tracking_error" in keys:
            gauges["max_tracking_error"] = gauge(joint * now.rows_per_year, index, count)
        together = joint @ index
        for key in sorted(keys & {"min_beta", "max_beta"}):
            require(
                together[-1] > 1e-20,
                f"constraints.{key}: the benchmark has no risk in the forecast, so nothing has a "
                "beta to it. Choose another benchmark, or raise estimator.window.",
            )
            gauges[key] = [together[:-1, None] / together[-1]]
    shown = replace(now, constraints=replace(limits, gauges=gauges))
    vars(shown).update(vars(now) | vars(shown))  # with the forecast, which is not made twice
    return shown
