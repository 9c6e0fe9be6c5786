"""From a close, its dividends and its splits to the worth of one share with all reinvested."""

from typing import Literal

import numpy as np
import pandas as pd

from stagewise.model.arrays import Array
from stagewise.model.errors import require
from stagewise.model.notes import remark, warn
from stagewise.readers.evidence import typical
from stagewise.readers.frequency import YEAR

AdjustedFor = Literal["auto", "nothing", "splits", "all"]

# The log of the odds at which the prices are taken to have settled a question.
_SETTLED = 4.0
_HIGHEST_YIELD = 0.12


def total_return(rows: pd.DataFrame, said: AdjustedFor, yahoo: bool, name: str) -> pd.Series:
    """An index that starts at the first close. `rows` has `value`, `dividend` and `split`, oldest
    first; an event on a row without a price goes to the next row that has one."""
    priced = np.flatnonzero(rows["value"].notna())
    close = rows["value"].to_numpy()[priced]
    if len(close) < 2 or (close <= 0).any():
        return rows["value"]
    paid, factor = rows["dividend"].fillna(0).to_numpy(), _events(rows["split"].to_numpy())
    require(
        (paid >= 0).all() and (factor > 0).all(),
        f"{name} has a negative dividend or split. Correct it, or set market.adjusted_for=all to "
        "read the prices as they stand.",
    )
    steps = np.diff(np.log(close))
    splits = np.diff(np.log(factor).cumsum()[priced])
    power = 0 if said == "splits" else _split_power(steps, splits, said, yahoo, name)
    shares = np.cumprod(factor**power)
    worth, cash = close * shares[priced], np.diff(np.cumsum(paid * shares)[priced])
    income = cash / worth[1:]
    if said == "auto" and income.any():
        _refuse_annual_rates(income, rows.index[priced], name)
        # A close that still shows its splits has not been adjusted for anything.
        unsplit = close * np.exp(np.r_[splits[::-1].cumsum()[::-1], 0])
        if not power and _includes(income, steps, (close, unsplit), yahoo, name):
            remark(f"{name}: the close already includes the dividends, so they are not added.")
            return rows["value"]
        require(
            not ((income > 0.3) & (np.diff(np.log(worth)) > -np.log1p(income) / 3)).any(),
            f"{name} has a dividend of {income.max():.0%} of a price that does not fall for it. "
            "Give it in the unit of the price, or set market.adjusted_for=nothing if it is right.",
        )
    counted = [what for what, some in (("dividends", income.any()), ("splits", power)) if some]
    if counted:
        remark(f"Returns include the {' and '.join(counted)} beside the close.")
    index = np.full(len(rows), np.nan)
    index[priced] = worth / shares[priced[0]] * np.r_[1, np.cumprod(1 + income)]
    return pd.Series(index, rows.index)


def _events(split: Array) -> Array:
    """Each row's factor. Vendors write none as 0, 1 or nothing, or give the running product."""
    factor = np.where(np.nan_to_num(split) == 0, 1.0, split)
    if ((factor[1:] == factor[:-1]) & (factor[1:] != 1)).sum() <= (factor != 1).sum() / 3:
        return factor
    running = pd.Series(split).replace(0, np.nan).ffill().bfill().to_numpy()
    return np.asarray(np.r_[1, running[1:] / running[:-1]])


def _noise(steps: Array, quiet: Array) -> float:
    """The spread of a move on a row without an event, generous since tails are fat."""
    return max(2 * float(np.nan_to_num(typical(steps[quiet]), nan=0.02)), 1e-3)


def _split_power(steps: Array, splits: Array, said: str, yahoo: bool, name: str) -> int:
    """1 if a factor multiplies the shares, -1 if it multiplies the price, and 0 if the close
    shows no trace of it."""
    on = np.abs(splits) > 1e-12
    if not on.any():
        return 0
    powers = (1, -1) if said == "nothing" else (0, 1, -1)
    misses = {p: (steps[on] + p * splits[on]) ** 2 / (2 * _noise(steps, ~on) ** 2) for p in powers}
    best, second = sorted(powers, key=lambda power: misses[power].sum())[:2]
    clear = misses[second].sum() - misses[best].sum() > _SETTLED
    if said == "nothing":
        return best if clear else 1
    # One split that shows and another that does not fit no reading.
    astray = (np.abs(splits[on]) > 0.3) & (misses[best] > np.min(list(misses.values()), axis=0))
    settled = clear and not astray.any()
    require(
        settled or yahoo,
        f"{name}: the prices do not show whether they are adjusted for the splits beside them. Set "
        "market.adjusted_for to nothing, splits or all (splits and dividends).",
    )
    return best if settled else 0


def _refuse_annual_rates(income: Array, index: pd.Index, name: str) -> None:
    if isinstance(index, pd.DatetimeIndex) and len(income) > 3 and np.mean(income > 0) > 0.8:
        annual = income.sum() / ((index[-1] - index[0]) / pd.Timedelta(days=YEAR))
        require(
            annual < _HIGHEST_YIELD,
            f"{name} has a dividend on almost every row, {annual:.0%} a year in all, so these may "
            "be annual rates. Give the cash paid in each period; or set "
            "market.adjusted_for=nothing if they are that, or market.adjusted_for=all to leave "
            "them out.",
        )


def _includes(
    income: Array, steps: Array, closes: tuple[Array, ...], yahoo: bool, name: str
) -> bool:
    """Whether the close is adjusted for dividends, though its heading does not say so.

    Adjusting scales every price before the last dividend off the grid of quotes, and removes the
    fall on each day that a dividend is due.
    """
    last = np.flatnonzero(income)[-1] + 1
    quoted = np.any([_on_grid(close) for close in closes], axis=0)
    if last >= 3 and quoted[:last].mean() < 0.35 and quoted[last:].mean() > 0.9:
        return True
    on = income > 0
    falls = (steps[on] ** 2 - (steps[on] + np.log1p(income[on])) ** 2).sum()
    odds = falls / (2 * _noise(steps, ~on) ** 2)
    if yahoo:
        warn(
            f"{name} has yfinance's columns, so its close is taken to include the dividends. If "
            "auto_adjust was off, set market.adjusted_for=splits.",
            times=int(odds < 2 * _SETTLED),
        )
        return bool(odds < 2 * _SETTLED)
    warn(
        f"{name}: the close does not fall when a dividend is due, yet dividends were added. If it "
        "includes them already, set market.adjusted_for=all.",
        times=int(odds < -_SETTLED),
    )
    return False


def _on_grid(close: Array) -> Array:
    """Whether each price is in whole cents, or finer where it is small, to single precision."""
    tick = np.where(close < 1, 1e-4, np.where(close < 100, 5e-3, 1e-2))
    return np.asarray(np.abs(close - np.round(close / tick) * tick) <= 2e-7 * close)
