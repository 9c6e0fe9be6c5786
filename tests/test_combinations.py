"""Every feature meets every other: strategy, market, cost, limits, cash flows, on_infeasible,
schedule and utility.

A new feature gets an entry in one of the tables. `make test` tries a seeded sample of their
product, and `make test-long` a far larger one.
"""

from dataclasses import dataclass
from itertools import combinations, islice

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from numpy.lib.stride_tricks import sliding_window_view

import accountant
import stagewise as sw
from stagewise.discovery.registry import registry
from stagewise.results.measured import measure
from stagewise.results.metrics import HEADLINES
from stagewise.solve import backends
from support import weights_of
from swept import swept

NAMES, WARMUP, PERIODS, WEALTH = ["A", "B", "C", "D"], 18, 4, 100.0
BUY, SELL = np.array([0.004, 0.002, 0.01, 0.003]), np.array([0.002, 0.006, 0.001, 0.003])


@dataclass
class LeastVariance:
    """A third party's model. It would gladly burn wealth, and knows nothing of gaps."""

    def decide(self, now):
        solution = sw.optimise(now, self.model, cov=now.forecast.cov[0])
        PLANNED[now.period] = solution.values["cost"][0] * now.wealth[0]
        return solution

    def model(self, book, cov):
        trade = book.trade()
        book.report(cost=trade.cost - trade.carry)
        return cp.Minimize(100 * book.variance(trade.holdings, cov) + cp.square(trade.cash))


PLANNED = {}
TARGETS = pd.DataFrame(
    [[0.5, 0.2, 0.3, 0], [0, 0.3, 0.1, 0.4]], pd.to_datetime(["2011-07-31", "2011-09-15"]), NAMES
)
RULES = ["cash", "equal_weight", "buy_and_hold", "fixed_mix", "glide_path"]
STRATEGIES = {name: {"name": name} for name in registry().classes["strategy"]} | {
    "wary": {"name": "mean_variance", "risk_aversion": 800, "horizon": 2},
    "blind": {"name": "mean_variance", "risk_aversion": 5, "cost_aware": False},
    "ellipsoid": {"name": "robust_cumulative", "norm": "l2"},
    "followed": {"name": "affine", "follow": True},
    "log": {"name": "alm", "utility": "log"},
    "borrower": {"name": "alm", "borrow_rate": 0.05},
    "defaulter": {"name": "alm", "unmet_penalty": 10},
    "bounded": {"name": "alm", "max_unmet_prob": 0.1},
    "tracker": {"name": "tree_mean_variance", "noise_std": 0.02, "fully_invested": False},
    "third_party": LeastVariance(),
    # Cutting in halves depends on the order of the assets.
    "hrp": {"name": "hrp", "split": "branches"},
    "fitted": {"name": "fitted", "model": "skfolio.optimization.InverseVolatility"},
    "follow": {"name": "follow", "path": TARGETS},
    "thrifty_parity": {"name": "risk_parity", "cost_aware": True},
    "skewed": {"name": "robust_intervals", "band": 0.05, "band_up": 0.4},
    "edged": {"name": "robust_bands", "low": -0.05, "band_up": 0.2, "plan_liabilities": True},
    "rewarded": {"name": "affine", "return_weight": 0.3},
    "dynamic": {"name": "dynamic", "portfolios": 8, "step": 0.02},
    "refreshed": {"name": "dynamic", "portfolios": 5, "step": 0.02, "refresh": 1},
    "two_sided": {"name": "momentum", "short": 0.3},
    "thrifty_sharpe": {"name": "max_sharpe", "cost_aware": True},
}
# These react to the returns that they saw, whatever the forecast.
LOOK_BACK = ["followed", "momentum", "two_sided", "min_cvar", "fitted"]
LONG_ONLY = ["risk_parity", "thrifty_parity", "hrp", "momentum", "fitted"]
BLANKS = {
    "history": [],
    "gaps": [(5, 2), (WARMUP + 1, 0), (WARMUP + 2, 0), (WARMUP + 2, 3)],
    "late": [(row, column) for column, rows in ((1, 2), (2, 3)) for row in range(rows)],
    "delisted": [(row, 1) for row in range(WARMUP + 1, WARMUP + PERIODS + 1)],
    "halted_at_first": [(WARMUP, 2), (WARMUP + 3, 1)],
    "members": [(WARMUP + 2, 0)],
    "calendars": [],
    "factors": [(WARMUP + 1, 3)],
}
# A is halted when it leaves, and D joins late.
MEMBERS = [[1, 1, 1, 0]] * (WARMUP + 1) + [[1, 1, 1, 1], [0, 1, 1, 1], [0, 1, 0, 1], [0, 1, 0, 1]]
MARKETS = [*BLANKS, "normal", "var", "bootstrap"]
COSTS = ["none", "proportional", "holding", "financed", "impact", "fixed", "dated"]
LIMITS = {
    "free": {},
    "capped": {"max_weight": 0.35, "max_cash": 0},
    "floored": {"min_weight": 0.15, "max_cash": 0.1},
    "slow": {"max_turnover": 0.3, "max_cash": 0.05, "max_weight": 0.5},
    "grouped": {"max_trade": 0.2, "groups": {"g": {"assets": ["B", "C"], "min": 0.3, "max": 0.45}}},
    "130/30": {"min_weight": -0.3, "max_leverage": 1.6, "max_cash": 0},
    "neutral": {
        "min_weight": -0.5,
        "min_cash": 1,
        "max_cash": 1,
        "exposures": {"e": {"loadings": {"A": 1, "B": -0.5, "C": 0.2, "D": 0}, "max": 0.1}},
    },
    "levered": {"min_cash": -0.6, "max_buy": 0.5, "max_sell": 0.3},
    "calm": {"max_volatility": 0.07, "min_weight": -0.2, "min_cash": -0.2},
    "tracking": {"max_tracking_error": 0.05, "tracking_weights": {"A": 0.5, "C": 0.4}},
    "glide": {"min_cash": 0.05, "max_weight": {"first": 0.7, "last": 0.15}},
    "few": {"max_assets": 2, "min_position": 0.25},
}
SHORT_FEE = np.array([0.3, 0.01, 0.05, 0])
FLOWS = {"none": 0.0, "saving": -0.3, "paying": 0.17, "mixed": [0.5, -0.4, 0, 0.2], "ruin": 0.45}
# The keys, and the rows on which they let a decision trade.
SCHEDULES = {
    "always": ({}, [0, 1, 2, 3]),
    "third": ({"rebalance": 3}, [0, 3]),
    "banded": ({"drift_band": 0.04}, [0, 1, 2, 3]),
    "late": ({"delay": 1}, [1, 2, 3]),
    "later": ({"delay": 2, "drift_band": 0.01}, [2, 3]),
    "own": ({"rebalance": 2, "delay": 1}, [1, 3]),
}
UTILITIES = {
    "any": {},
    "goal": {"kind": "goal", "goal": 0.6},
    "piecewise": {"kind": "piecewise", "goal": 0.9, "penalty": 3},
    "root": {"kind": "power", "risk_aversion": 0.5},
}
RELIEF = ["relax", "relax", "hold"]
TABLES = [STRATEGIES, MARKETS, COSTS, LIMITS, FLOWS, RELIEF, SCHEDULES, UTILITIES]


def possible(strategy, market, cost, limits, flows, relief, schedule, utility):
    if utility == "root" and flows == "ruin":  # it is refused, as worth 0 whatever is done
        return False
    return {
        "follow": market in BLANKS,  # it needs dates
        "borrower": not LIMITS[limits].keys() & {"min_cash", "max_leverage"},
        "two_sided": LIMITS[limits].get("min_weight", 0) < 0,
    }.get(strategy, True)


def sample(count):
    """Each case is the one of 20 random tries that adds the most new pairs of features."""
    rng, met, cases = np.random.default_rng(0), set(), []
    for number in range(count):
        first = list(STRATEGIES)[number % len(STRATEGIES)]
        tries = ((first, *(str(rng.choice(list(t))) for t in TABLES[1:])) for _ in range(1000))
        tries = list(islice((case for case in tries if possible(*case)), 20))
        cases.append(max(tries, key=lambda c: len(set(combinations(enumerate(c), 2)) - met)))
        met |= set(combinations(enumerate(cases[-1]), 2))
    return [Case(*case, seed) for seed, case in enumerate(cases)]


def pytest_generate_tests(metafunc):
    if "case" in metafunc.fixturenames:
        cases = sample(metafunc.config.getoption("combinations"))
        metafunc.parametrize("case", cases, ids=lambda c: "-".join(map(str, vars(c).values())))


class Steady:
    """A forecast that no price changes."""

    window = WARMUP

    def __init__(self, returns):
        self.mean, self.cov = returns.mean(), returns.cov()

    def estimate(self, past):
        return sw.Gaussian(self.mean, self.cov)


def renamed(value, names):
    if isinstance(value, dict):
        return {names.get(key, key): renamed(x, names) for key, x in value.items()}
    return [names[name] for name in value] if isinstance(value, list) else value


@dataclass(frozen=True)
class Case:
    strategy: str
    market: str
    cost: str
    limits: str
    flows: str
    on_infeasible: str
    schedule: str
    utility: str
    seed: int

    @property
    def geared(self):
        return accountant.geared(LIMITS[self.limits])

    @property
    def prices(self):
        rng, rows = np.random.default_rng(self.seed), WARMUP + PERIODS + 1
        moves = rng.normal(0.01, 0.04, (rows, 4)) + rng.normal(0, 0.03, (rows, 1))
        dates = pd.date_range("2010-01-31", periods=rows, freq="ME")
        prices = pd.DataFrame(50 * np.cumprod(1 + moves, axis=0), dates, NAMES)
        for row, column in BLANKS.get(self.market, []):
            prices.iloc[row, column] = np.nan
        return prices

    def run(self, *args, **keys):
        return sw.compare(**self.arguments(*args, **keys))

    def arguments(self, prices=None, names=None, scale=1.0, **keys):
        """With the assets renamed, and in the order of `names`."""
        names = names or dict(zip(NAMES, NAMES, strict=True))
        prices = (self.prices if prices is None else prices)[list(names)].rename(columns=names)
        returns, wealth = prices.pct_change(fill_method=None)[1:], WEALTH * scale
        market = {"name": "history", "path": prices, "max_gap": 2, "riskless": 0.02}
        if self.market == "members":
            market["members"] = pd.DataFrame(MEMBERS, prices.index, NAMES).rename(columns=names)
        elif self.market == "calendars":
            days = prices.reindex(pd.date_range("2010-01-01", prices.index[-1]), method="bfill")
            days.loc[days.index.day_of_week > 4, [names[name] for name in "BCD"]] = np.nan
            market |= {"path": days, "resample": "monthly"}
        elif self.market == "normal":
            market = {"name": "normal", "mean": returns.mean(), "covariance": returns.cov()}
        elif self.market in ("var", "bootstrap"):
            market = {"name": self.market, "path": prices}
        if "path" in market:  # by chance, a made-up column can look like another's opening price
            market["assets"] = list(prices)
        if self.market in BLANKS:
            factors = {"name": "factor", "factors": 1} if self.market == "factors" else {}
            keys = {"estimator": factors | {"window": WARMUP}} | keys
        else:
            keys = {"paths": 1, "periods": PERIODS} | keys
        rates = {
            side: pd.Series(x, NAMES).rename(names) for side, x in (("buy", BUY), ("sell", SELL))
        }
        cost = {
            "none": {"name": "none"},
            "proportional": rates,
            "holding": rates | {"holding": 0.05},
            "financed": rates
            | {"short_fee": pd.Series(SHORT_FEE, NAMES).rename(names), "borrow_spread": 0.04},
            "impact": {"name": "impact", "rate": 0.001, "volume": wealth},
            "fixed": {"name": "fixed", "fee": wealth / 2000},
            "dated": {
                "name": "impact",
                "volume": wealth * (prices.bfill().ffill() / 50) ** 4
                if self.market in BLANKS
                else wealth,
            },
        }[self.cost]
        strategy, timing = STRATEGIES[self.strategy], SCHEDULES[self.schedule][0]
        if self.strategy == "follow":
            strategy = strategy | {"path": TARGETS.rename(columns=names)}
        if self.schedule == "own":
            own = {"estimator": keys.pop("estimator")} if "estimator" in keys else {}
            strategy = (
                (strategy if isinstance(strategy, dict) else {"name": strategy}) | timing | own
            )
            timing = {"rebalance": 4}
        return dict(
            market=market,
            strategies={"it": strategy},
            cost=cost,
            constraints=renamed(LIMITS[self.limits], names),
            wealth=wealth,
            liabilities=np.broadcast_to(FLOWS[self.flows], PERIODS) * wealth,
            on_infeasible=self.on_infeasible,
            tree={"branching": [6, 2]},
            utility={
                k: x * wealth if k == "goal" else x for k, x in UTILITIES[self.utility].items()
            },
            **timing,
            **keys,
        )


def test_combination(case):
    if case.limits == "neutral" and case.strategy in LONG_ONLY:
        with pytest.raises(sw.InputError, match="asks for shorts as large as the longs"):
            case.run()
        return
    PLANNED.clear()
    run = case.run()
    planned, wealth, weights = dict(PLANNED), run.paths["wealth"], weights_of(run, "it")
    alive = wealth[:-1].to_numpy() > 0
    assert np.isfinite(wealth).all()
    assert (weights[NAMES] >= 0).all(axis=None) or LIMITS[case.limits]["min_weight"] < 0
    np.testing.assert_allclose(weights.sum(axis=1)[weights.any(axis=1)], 1)
    assert not [text for text in run.warnings if "own conditions" in text]
    if run.metrics["breach_rate"].item():
        assert any("constraints" in text for text in run.warnings)

    solvent = alive.all() and not run.metrics["unpaid_mean"].item()
    if case.market in BLANKS and case.cost in COSTS[:4] and solvent and case.strategy != "borrower":
        days = check_ledger(case, run)
        check_limits(case, run, days)
        check_idle_rows(case, days)
        if planned and case.on_infeasible == "relax" and case.schedule in ("always", "third"):
            paid = [days[SCHEDULES[case.schedule][1][period]].cost for period in planned]
            np.testing.assert_allclose(list(planned.values()), paid, atol=1e-5 * WEALTH)
    check_utility(case, run)
    check_invariance(case, run)
    if case.market == "history" and case.strategy not in RULES and case.cost != "dated":
        check_blank(case)
    elif case.market not in BLANKS:
        check_batch(case, run)


def check_utility(case, run):
    final, row = run.paths["wealth"].iloc[-1], run.metrics.iloc[0]
    unpaid, gain = row["unpaid_mean"], final - 0.9 * WEALTH
    # If arrears come and go, the largest is not the sum of what was missed.
    recovers = case.flows == "mixed" or any("stayed owed" in text for text in run.warnings)
    if case.utility == "goal":
        assert row["goal_prob"] == (final >= 0.6 * WEALTH and not unpaid)
    elif case.utility == "root":
        assert row["certainty_equivalent"] == pytest.approx(final * (not unpaid))
    elif case.utility == "piecewise" and not recovers:
        score = min(gain, 3 * gain) - 3 * unpaid
        assert row["certainty_equivalent"] == pytest.approx(0.9 * WEALTH + max(score, score / 3))


@pytest.mark.slow
def test_combination_in_a_sweep(case, tmp_path):
    """What a sweep shares and stores gives every figure again, and a holdout cuts it short."""
    if case.limits == "neutral" and case.strategy in LONG_ONLY:
        pytest.skip("refused")
    run = case.run()
    sweep = swept(tmp_path, {"verdict.confidence": [0.9, 0.95]}, **case.arguments())
    for job in sweep.jobs():
        stored = job.stored()
        track, times = stored.track("it"), stored.times
        with np.errstate(divide="ignore", invalid="ignore"):
            found = measure(*track.between(times[0], times[-1]), stored.utility)
        for name, figure in run.metrics.iloc[0].filter(HEADLINES).dropna().items():
            assert found[name].estimate.value == pytest.approx(figure, rel=1e-9), name
    for verdict in sweep.conclusion().verdicts:
        figure = run.metrics[verdict["metric"]].item()
        assert verdict["leader"] is None or verdict["value"] == pytest.approx(figure)
    if case.market in BLANKS and run.paths["wealth"].all():
        held = case.run(holdout=0.05, verdict={"metric": "wealth_mean"}).record["verdict"]
        assert held["figures"]["it"] == pytest.approx(run.wealth["it"][held["holdout"]["from"]])


@pytest.mark.slow
def test_combination_after_a_change_of_method(case, monkeypatch):
    """As on a large tree, an interior point takes over from the simplex."""
    if case.limits == "neutral" and case.strategy in LONG_ONLY:
        pytest.skip("refused")
    run = case.run()
    monkeypatch.setattr(backends.Highs, "cold", True)
    other = case.run()
    np.testing.assert_allclose(other.paths["wealth"], run.paths["wealth"], atol=2e-4 * WEALTH)
    assert other.metrics["breach_rate"].item() == run.metrics["breach_rate"].item()


def check_ledger(case, run):
    costs = {"buy": BUY, "sell": SELL} if case.cost != "none" else {}
    if case.cost == "financed":
        costs |= {"short_fee": (1 + SHORT_FEE) ** (1 / 12) - 1, "spread": 1.04 ** (1 / 12) - 1}
    curve, days = accountant.replay(
        case.prices[WARMUP:],
        weights_of(run, "it"),
        WEALTH,
        np.multiply(FLOWS[case.flows], WEALTH),
        riskless=1.02 ** (1 / 12) - 1,
        keep=0.95 ** (1 / 12) if case.cost == "holding" else 1,
        max_gap=2,
        members=np.array(MEMBERS[WARMUP:], bool) if case.market == "members" else None,
        **costs,
    )
    np.testing.assert_allclose(run.paths["wealth"], curve, rtol=1e-9)
    for day in days:
        np.testing.assert_allclose(day.after[~day.priced], day.before[~day.priced], atol=1e-9)
    return days


def check_idle_rows(case, days):
    """With no decision to carry out, nothing is bought, and all that is sold is sold alike."""
    for row in set(range(PERIODS)) - set(SCHEDULES[case.schedule][1]):
        day = days[row]
        held = day.priced & (np.abs(day.before) > 1e-9)
        kept = day.after[held] / day.before[held]
        assert only_closed(day) and np.allclose(kept, kept[:1])
        assert np.allclose(kept, 1) or day.after.sum() > 1 - 1e-6
        assert np.allclose(kept, 1) or day.after.sum() < 1 + 1e-6 or case.geared


def only_closed(day):
    return (np.abs(day.after) <= np.abs(day.before) + 1e-9).all()


def check_limits(case, run, days):
    """Each breach is counted, and an optimiser's is no larger than it has to be."""
    (timing, rows), count = SCHEDULES[case.schedule], 0
    risky = case.limits in ("calm", "tracking")
    if risky and case.market not in ("history", "calendars"):  # only their forecast is plain
        return
    for period in rows:
        day, limits = days[period], accountant.on_row(LIMITS[case.limits], period, PERIODS)
        cov = 12 * case.prices[period : WARMUP + period + 1].pct_change(fill_method=None).cov()
        cov *= 0.95 ** (2 / 12) if case.cost == "holding" else 1  # a forecast is net of that fee
        excess = np.hstack(accountant.breaches(limits, NAMES, day.before, day.after, cov=cov))
        count += excess.max() > 1e-5
        held_back = timing.keys() & {"delay", "drift_band"} and only_closed(day)
        if excess.max() > 1e-5 and case.strategy not in RULES and not held_back:
            listed = case.prices[period : WARMUP + period + 1].iloc[0].notna().to_numpy()
            if case.market == "members":
                listed = listed & np.array(MEMBERS[WARMUP + period], bool)
            if case.limits == "few":  # cash meets them, so only a halted holding can break them
                assert day.after[~day.priced].any()
                continue
            least = accountant.least_breach(limits, NAMES, day, day.priced & listed, cov)
            assert least > 1e-6
            # Risks and loans weigh more than other breaches.
            if case.on_infeasible == "relax" and not (risky or case.geared):
                assert excess.sum() == pytest.approx(least, abs=1e-4)
    assert run.metrics["breach_rate"].item() == pytest.approx(count / len(rows))


def check_invariance(case, run):
    """Names, order and the unit of money. A simulated law draws by column, so keeps its order."""
    names = dict(zip(NAMES, ["Z", "Y", "M", "A"], strict=True))
    if case.market not in ("normal", "var"):
        names = {name: names[name] for name in "CADB"}
    other = case.run(names=names, scale=1e4)
    np.testing.assert_allclose(other.paths["wealth"] / 1e4, run.paths["wealth"], atol=2e-4 * WEALTH)
    assert other.metrics["breach_rate"].item() == run.metrics["breach_rate"].item()


def check_blank(case):
    """Under the same forecast, a blank price of an asset that is not held or traded is nothing."""
    steady = {"estimator": Steady(case.prices.pct_change(fill_method=None)[1:])}
    run = case.run(**steady)
    idle = (weights_of(run, "it")[NAMES].abs() < 1e-7).to_numpy()
    # That day's decision is traded after the delay.
    rows = 2 + SCHEDULES[case.schedule][0].get("delay", 0)
    for period, column in np.argwhere(sliding_window_view(idle, rows, axis=0).all(axis=2))[:1]:
        prices = case.prices
        prices.iloc[WARMUP + period + 1, column] = np.nan
        if case.strategy not in LOOK_BACK:
            blanked = case.run(prices, **steady).paths["wealth"]
            np.testing.assert_allclose(blanked, run.paths["wealth"], atol=2e-4 * WEALTH)


def check_batch(case, run):
    paths = case.run(paths=3, paths_per_tree=3).paths
    first = paths[paths["path"] == 0]["wealth"]
    np.testing.assert_allclose(first, run.paths["wealth"], atol=2e-4 * WEALTH)
