"""What `plan` and `frontier` say about a policy."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

import stagewise as sw
from stagewise_plugins.strategies.affine.moments import Variances
from stagewise_plugins.strategies.affine.policy import Policy
from stagewise_plugins.strategies.affine.program import Program, expected_cost
from stagewise_plugins.strategies.affine.sampled import CHECK_DRAWS, Sampled
from stagewise_plugins.strategies.classic.sizes import after_due

# With more reaction coefficients, the upper problem is not solved only to report the gap.
_SMALL = 500
_DUST = 1e-9
# Wealth that is fewer standard deviations than this above 0 is at some risk of ruin.
_SAFE_STDS = 3


def explain(
    program: Program, floors: sw.Array, solution: sw.Solution
) -> tuple[dict[str, Any], dict[str, pd.DataFrame]]:
    """Details and tables. Wealth and trades are in money; the objective and its parts are not."""
    assert solution.objective is not None
    now, moments, policy = program.now, program.moments, program.policy(solution)
    money, inflows, nominal = now.wealth[0], program.inflows[0], policy.nominal[0]
    variances = moments.variances(policy, solution.values["deposits"][0])
    buy, sell = (rates[0] for rates in now.cost.rates(now.wealth))
    lower, upper = (
        float(expected_cost(nominal, size, buy, sell))
        for size in (np.abs(nominal), np.sqrt(nominal**2 + variances.trade_variance))
    )
    reward = program.return_weight * float(solution.values["wealth"][0, -1])
    risk_and_cost = float(solution.objective[0]) + reward
    variance = max(risk_and_cost - program.cost_weight * (upper if program.upper else lower), 0.0)
    risk = float(moments.risk_weights @ variances.variance)
    if reward and not isinstance(moments, Sampled):
        variance = risk  # the same, but a solver's rounding of a large reward swamps the difference
    periods = _by_period(program, solution, variances)
    subject = "wealth over the benchmark" if "expected_excess" in periods else "wealth"
    terminal = not moments.risk_weights[:-1].any()
    target = floors[0, -1] / after_due(now)[0]
    details = {
        "target": None if np.isnan(target) else target,
        "expected_wealth": periods["expected_wealth"].iloc[-1],
        "risk": np.sqrt(risk / moments.risk_weights.sum()) * money,
        "risk_measure": f"{'std of final' if terminal else 'weighted std of'} {subject}",
        "weighted_variance": variance,
        "cost_lower": lower,
        "cost_upper": upper,
        "cost_gap": upper - lower,
        **_gap(
            program,
            floors,
            float(solution.objective[0]),
            variance + program.cost_weight * upper - reward,
            reward,
        ),
        "horizon": moments.periods,
        "depth": moments.depth,
    }
    if program.financed:
        details |= _carry(program, solution, variances)
    if now.constraints.geared and "variance" in periods:
        sw.warn(
            f"Expected wealth comes within {_SAFE_STDS} standard deviations of 0. The ledger "
            "closes out a path that gets there, and the model does not. Judge it by compare.",
            int((periods["expected_wealth"] < _SAFE_STDS * periods["variance"] ** 0.5).any()),
        )
    if isinstance(moments, Sampled):
        expected = solution.values["wealth"][0, -1] - inflows[-1].sum()
        if risk > 1.5 * variance + 1e-12:
            sw.warn(
                f"On fresh draws the risk is {risk:.3g}, and not the {variance:.3g} that the "
                "objective counts: the policy has fitted noise. Raise samples, or lower depth."
            )
        details |= {"samples": moments.draws, "optimism": _optimism(expected, variances) * money}
    tables = {
        "nominal_trades": _nominal_trades(now, nominal),
        "reactions": _reactions(program, policy),
        "wealth_by_period": periods,
    }
    return details, tables


def _carry(program: Program, solution: sw.Solution, variances: Variances) -> dict[str, float]:
    """Bounds on the expected fees on shorts and loans. The model pays the lower one.

    As for trades, a position's size is between `|E x|` and `√E x²`; its debt is `(|x| - x) / 2`.
    """
    now, carry = program.now, solution.values["carry"][0]
    accounts = [*range(len(now.assets)), -1]
    mean = solution.values["held"][0][:, accounts]
    mean[:, -1] += carry
    debts = (np.sqrt(mean**2 + variances.held_variance[:, accounts]) - mean) / 2
    lengths = now.coming_lengths(len(carry))
    upper = (np.column_stack(now.cost.carry(lengths, now.riskless)) * debts).sum()
    return {"carry_lower": float(carry.sum()), "carry_upper": float(upper)}


def _gap(
    program: Program, floors: sw.Array, objective: float, loose_upper: float, reward: float
) -> dict[str, Any]:
    """Bounds on the optimum under the true expected cost (Proposition 4.1).

    `loose_upper` is this policy's objective at the upper cost. It is a bound that takes no solve.
    The gap is a share of the objective without this policy's `reward`, which could cancel the rest.
    """
    tight = program.upper or not program.bounds_differ or program.moments.reaction_count <= _SMALL
    if not program.bounds_differ:
        other = objective
    elif tight:
        rival = replace(program, upper=not program.upper).solve(floors, strict=False)
        assert rival.objective is not None
        other = float(rival.objective[0])
    else:
        other = np.nan if program.constrains_trades else loose_upper
    lower, upper = (other, objective) if program.upper else (objective, other)
    # Adding the reward back leaves a solver's rounding of it.
    scale, rounding = upper + reward, 1e-12 + 1e-7 * abs(reward)
    gap = 0.0 if scale < rounding else np.maximum((upper - lower) / scale, 0.0)
    figures = {"objective_lower": lower, "objective_upper": upper, "gap": gap}
    known = {name: None if np.isnan(value) else value for name, value in figures.items()}
    return known | {"both_bounds_solved": tight}


def _optimism(expected: float, variances: Variances) -> float:
    """By how much expected final wealth exceeds its mean over fresh draws."""
    assert variances.checked_mean is not None
    optimism, std = expected - variances.checked_mean, np.sqrt(variances.variance[-1])
    if optimism > 4 * std / np.sqrt(CHECK_DRAWS) + 1e-9:
        sw.warn(
            f"On fresh draws the policy earns {optimism:.2%} of today's wealth less than the model "
            "expects: it has fitted noise. Raise samples, or lower depth."
        )
    return float(optimism)


def _by_period(program: Program, solution: sw.Solution, variances: Variances) -> pd.DataFrame:
    moments, money, inflows = program.moments, program.now.wealth[0], program.inflows[0]
    expected = np.r_[inflows[0].sum(), solution.values["wealth"][0]] * money
    table = pd.DataFrame({"period": np.arange(len(expected)), "expected_wealth": expected})
    variance = np.r_[0.0, variances.variance] * money**2
    if moments.risky == moments.assets:
        return table.assign(variance=variance)
    short = np.r_[inflows[0, -2], solution.values["arrival"][0, :, -2]] * money
    return table.assign(
        expected_wealth=expected - short, expected_excess=expected, excess_variance=variance
    )


def _nominal_trades(now: sw.Situation, nominal: sw.Array) -> pd.DataFrame:
    trades = np.column_stack([nominal, -nominal.sum(axis=1)])
    trades[np.abs(trades) < _DUST] = 0.0
    rows = pd.MultiIndex.from_product(
        [range(len(trades)), [*now.assets, "cash"]], names=["period", "asset"]
    )
    return pd.DataFrame({"trade": trades.ravel() * now.wealth[0]}, rows).reset_index()


def _reactions(program: Program, policy: Policy) -> pd.DataFrame:
    """A row per entry of Θ: the trade in `asset` at `period` for each unit by which the return of
    `driver` beat its mean, in the period that ended at `observed`."""
    moments = program.moments
    theta = np.concatenate([policy.reactions[0], -policy.reactions[0].sum(2, keepdims=True)], 2)
    period, lag, asset, driver = np.indices(theta.shape).reshape(4, -1)
    table = pd.DataFrame(
        {
            "period": period,
            "observed": period - lag,
            "asset": np.array([*program.now.assets, "cash"], dtype=object)[asset],
            "driver": np.array(moments.forecast.assets, dtype=object)[driver],
            "reaction": theta.ravel() * program.now.wealth[0] + 0.0,
        }
    )
    return table[lag < period].reset_index(drop=True)
