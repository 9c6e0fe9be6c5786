"""Dynamic programming on wealth, against a rule on the same paths."""

import time
from collections.abc import Iterator
from typing import Any
from unittest.mock import patch

import numpy as np

import stagewise as sw
from harness import Row, isolated, show, timed
from stagewise.tasks import execution as tasks

PATHS, ASSETS, REPEATS = 10_000, 10, 3


def retiree() -> dict[str, Any]:
    market = sw.preset("retirement")["market"]
    return {"market": market, "periods": 30, "wealth": 100, "liabilities": 4, "cost": 0.002}


def monthly() -> dict[str, Any]:
    """The same retirement, with assets that range from bonds to stocks."""
    std = np.linspace(0.05, 0.2, ASSETS)
    covariance = np.outer(std, std) * (0.3 + 0.7 * np.eye(ASSETS))
    market = {"name": "normal", "periods_per_year": 12, "riskless": 0.005}
    market |= {"mean": (0.005 + 0.3 * std) / 12, "covariance": covariance / 12}
    return retiree() | {"market": market, "periods": 360, "liabilities": 4 / 12}


def once(keys: dict[str, Any], strategy: str) -> tuple[float, float, float]:
    """Seconds without the ceiling, the ceiling's, and the share of paths that ran dry."""
    ceiling, spent = tasks.ceiling, []

    def clocked(*arguments: Any) -> Any:
        started, found = time.perf_counter(), ceiling(*arguments)
        spent.append(time.perf_counter() - started)
        return found

    # For the imports. It is another market, so nothing that it solves can be used again.
    sw.compare(None, [strategy], paths=30, periods=2, utility={"kind": "goal", "goal": 1.1})
    utility = {"utility": {"kind": "goal"}} if strategy == "dynamic" else {}
    with patch.object(tasks, "ceiling", clocked):
        seconds, run = timed(
            lambda: sw.compare(strategies=[strategy], paths=PATHS, **keys, **utility)
        )
    return seconds - spent[0], spent[0], run.metrics.loc[strategy, "unmet_prob"]


def best(keys: dict[str, Any], strategy: str, repeats: int) -> tuple[float, float, float, float]:
    """As `once`, and peak GB. A process keeps what it has solved, so each run has a fresh one."""
    runs = (isolated(once, keys, strategy) for _ in range(repeats))
    return min((*found, peak) for _, peak, found in runs)


def rows() -> Iterator[Row]:
    rule, _, rule_dry, _ = best(retiree(), "equal_weight", REPEATS)
    short, ceiling, dry, _ = best(retiree(), "dynamic", REPEATS)
    text = f"{short / rule:.3g}× ({short:.3g} s against {rule:.3g} s)"
    yield Row("The retiree: `dynamic` against `equal_weight`", text, "10×", short <= 10 * rule)
    yield Row("Its ceiling", f"{ceiling:.3g} s more: {(short + ceiling) / rule:.3g}× in all")
    yield Row("Paths that run dry", f"{dry:.1%} against {rule_dry:.1%}")
    long, ceiling, _, peak = best(monthly(), "dynamic", 1)
    text = f"{long / short:.3g}× ({long:.3g} s)"
    yield Row(f"360 months and {ASSETS} assets, against that", text, "30×", long <= 30 * short)
    yield Row("Its ceiling", f"{ceiling:.3g} s more")
    yield Row("Its memory, with the ceiling", f"{peak:.2f} GB", "1 GB", peak < 1)


if __name__ == "__main__":
    show(rows())
