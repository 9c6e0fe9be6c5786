"""Tell prices from returns and fractions from percent, and turn either into returns."""

import numpy as np
import pandas as pd

from stagewise.model.arrays import Array
from stagewise.model.errors import InputError, listing
from stagewise.model.notes import remark, warn
from stagewise.readers.frequency import observed_rate
from stagewise.readers.headings import names_a_currency_pair
from stagewise.readers.panel import Panel

_MOST_WARNINGS = 10
_SPLITS = np.array([1.5, 2, 2.5, 3, 4, 5])


def refuse(panel: Panel, faulty: pd.DataFrame, why: str) -> None:
    """Raise for the earliest cell that is `faulty`."""
    if (cells := np.argwhere(faulty.to_numpy())).size:
        row, asset = cells[0, 0], faulty.columns[cells[0, 1]]
        raise InputError(f"{panel.where(row, asset)}: {panel.values[asset].iloc[row]:g} {why}")


def detect_kind(panel: Panel, assets: list[str]) -> str:
    if panel.kind is not None:
        return panel.kind
    _refuse_mixture(panel, assets)
    if any(panel.percent[asset] for asset in assets):
        return "returns"
    frame = panel.values[assets]
    values = frame.to_numpy()
    values = values[~np.isnan(values)]
    name = panel.files[assets[0]]
    if (values <= 0).any():
        # A few bad prices must not turn a file into returns: those go negative often, or are small.
        often = len(values) >= 12 and (values < 0).mean() > 0.15
        return "returns" if often or np.median(np.abs(values)) < 0.5 else "prices"
    if np.median(values) < 0.25 and not _drifts(frame, closely=0.1):
        raise InputError(
            f"{name} holds small positive numbers, which could be prices or returns. "
            "Set market.kind=prices or market.kind=returns."
        )
    if abs(np.median(values) - 1) < 0.15 and len(frame) >= 12 and not _drifts(frame):
        raise InputError(
            f"{name} holds numbers that scatter around 1, like gross returns. If so, set "
            "market.kind=returns market.units=gross; otherwise set market.kind=prices."
        )
    _refuse_rates(frame, name)
    return "prices"


def _refuse_rates(frame: pd.DataFrame, name: str) -> None:
    """The returns on cash are positive and drift, as the price of something cheap does."""
    small = frame.loc[:, (frame.max() < 1.5) & ~frame.columns.map(names_a_currency_pair)]
    if small.empty:
        return
    dated = isinstance(frame.index, pd.DatetimeIndex) and len(frame) > 1
    rows = observed_rate(frame.index.to_numpy()) if dated else 12.0
    level, steps = small.median(), small.diff()
    move = steps.abs().median()
    # No rate of interest changes by several percent of itself every day.
    rate = (level * rows).between(5e-4, 0.2) & ((rows < 100) | (move < 0.02 * level))
    # In percent they are larger, and only a course that is smooth or calm tells.
    percent = (level * rows).between(0.05, 20) & (level < 0.9) & (small.iloc[0] != 1)
    percent &= percent.sum() == frame.shape[1]
    smooth = steps.diff().abs().median() < 0.5 * move
    calm = (level < 0.5) & (move <= level * (0.03 if rows < 100 else 0.001))
    # A penny stock often stands still, but no daily rate ticks up and down so much.
    calm &= (rows < 100) | (steps.abs().mean() <= 0.01 * level)
    like_cash = rate | (percent & (smooth | calm) & (small.count() >= 6))
    if like_cash.any():
        raise InputError(
            f"{name}: '{like_cash.idxmax()}' could be a small price or the return on cash. If it "
            "is a price, set market.kind=prices; if all columns are returns, market.kind=returns; "
            "and for cash beside prices, name it in market.riskless_column."
        )
    warn(
        f"{name} holds small positive numbers, which were read as prices. If they are returns, "
        "set market.kind=returns.",
        times=int(percent.any()),
    )


def _refuse_mixture(panel: Panel, assets: list[str]) -> None:
    """Prices beside changes or returns: neither kind is right for all the columns."""
    frame = panel.values[assets]
    values = frame.to_numpy()
    signed = (values < 0).sum(axis=0) > np.maximum(0.15 * (~np.isnan(values)).sum(axis=0), 1)
    signed |= np.array([panel.percent[asset] for asset in assets])
    if signed.any() and not signed.all():
        rest = frame.loc[:, ~signed]
        # A return of more than 5% that hardly changes is no return, in any unit.
        levels = (
            (rest.min() > 0)
            & (rest.median() > 5)
            & (rest.diff().abs().median() < 0.15 * rest.median())
        )
        if levels.any():
            raise InputError(
                f"{panel.files[assets[0]]}: '{levels.idxmax()}' looks like prices, and "
                f"'{assets[signed.argmax()]}' like returns or changes. List the columns of one "
                "kind in market.assets."
            )


def _drifts(frame: pd.DataFrame, closely: float | None = None) -> bool:
    """Prices stay near their last value; returns scatter afresh around their mean."""
    moves, spread = frame.diff().abs().mean(), (frame - frame.mean()).abs().mean()
    drifts = bool((moves <= spread).mean() > 0.5)
    return (
        drifts
        if closely is None
        else drifts and len(frame) >= 12 and bool((moves / frame.mean()).median() < closely)
    )


def detect_units(panel: Panel, assets: list[str], periods_per_year: float) -> str:
    """Of the returns that carry no percent sign."""
    frame = panel.values[[asset for asset in assets if not panel.percent[asset]]]
    values = frame.to_numpy()
    values = values[~np.isnan(values) & (values != 0)]
    if not len(values):
        return "fraction"
    usual, name = np.median(np.abs(values)), panel.files[assets[0]]
    plausible = 0.5 if periods_per_year <= 1 or len(values) < 12 else 0.2
    units = "fraction" if usual <= plausible else "percent"
    if units == "percent" and values.min() >= -1:
        raise InputError(
            f"{name}: a typical return of {usual:.2g} could be a fraction or a percentage. "
            "Set market.units=fraction or market.units=percent."
        )
    levels = (frame.min() > 0) & (frame.median() > (1 if units == "fraction" else 10 * usual))
    if levels.any():
        raise InputError(
            f"{name}: '{levels.idxmax()}' looks like prices among columns of returns. Choose the "
            "columns with market.assets, or set market.units if it really holds returns."
        )
    warn(
        f"{name}: returns were read as percent, since a typical one is {usual:.2g}. "
        "Set market.units to confirm or change that.",
        times=int(units == "percent"),
    )
    return units


def as_fractions(panel: Panel, assets: list[str], units: str) -> pd.DataFrame:
    frame = panel.values[assets]
    signed = np.array([panel.percent[asset] for asset in assets])
    if units == "percent":
        return frame / np.where(signed, 1, 100)
    return frame - 1 if units == "gross" else frame


def from_returns(panel: Panel, assets: list[str], units: str) -> tuple[Array, Array]:
    """Returns `(rows, assets)` and where there is a price `(rows + 1, assets)`."""
    frame = as_fractions(panel, assets, units)
    rescaled = ", or set market.units=percent if these are percentages" * (units != "percent")
    refuse(panel, frame < -1, f"is a loss of more than everything. Correct it{rescaled}.")
    known = frame.notna().to_numpy()
    priced = np.vstack([np.zeros(len(assets), dtype=bool), known])
    # An asset's first return starts from a price.
    priced[known.argmax(axis=0), np.arange(len(assets))] = True
    return frame.fillna(0.0).to_numpy(), priced


def from_prices(panel: Panel, assets: list[str]) -> tuple[Array, Array]:
    """As `from_returns`. A price is carried through a gap, so the whole move comes after it."""
    frame = panel.values[assets]
    faulty = frame <= 0
    # Returns would be small, or negative in every column.
    returns = faulty.to_numpy().any() and (faulty.any().all() or frame.abs().median().max() < 1)
    refuse(
        panel,
        faulty,
        "is not a price, which must be above 0. Correct it or leave the cell empty; "
        + (
            "if the file holds returns, set market.kind=returns."
            if returns and panel.kind != "prices"
            else "if the column is no asset, list the others in market.assets."
        ),
    )
    carried = frame.ffill().to_numpy()
    return np.nan_to_num(carried[1:] / carried[:-1] - 1), frame.notna().to_numpy()


def warn_of_jumps(panel: Panel, assets: list[str], returns: Array, periods_per_year: float) -> None:
    """One line on the moves far beyond an asset's usual ones.

    It is a warning if a split or a change of unit could have left them, and else a remark.
    """
    size = np.abs(np.log1p(returns))
    if not (size > np.log(1.45)).any():
        return
    usual = np.median(size, axis=0)
    limit = np.maximum(np.log(1.45), 8 * usual)
    limit = np.minimum(limit, np.log(1.8 if periods_per_year >= 12 or len(size) < 12 else 8))
    rows, columns = np.nonzero(size > limit)
    if not len(rows):
        return
    adjusted = np.array([assets[column] in panel.adjusted for column in columns])
    jumps, slack = size[rows, columns], np.minimum(0.03 + 4 * usual[columns], 0.25)
    like_split = (np.abs(jumps[:, None] - np.log(_SPLITS)).min(axis=1) < slack) | (
        jumps > np.log(5)
    )
    suspect = np.where(adjusted, jumps > np.log(50), like_split)
    shown = int(suspect.argmax() if suspect.any() else jumps.argmax())
    others = list(dict.fromkeys(assets[c] for c in np.delete(columns, shown)))
    text = (
        f"{panel.where(rows[shown] + 1, assets[columns[shown]])}: the price jumps by a factor of "
        f"{1 + returns[rows[shown], columns[shown]]:.3g}, which is taken as a real return."
    )
    if others:
        text += f" So are {len(rows) - 1:,} more such moves, in {listing(others, _MOST_WARNINGS)}."
    if suspect[shown] and not adjusted[shown]:
        warn(f"{text} If it is a split or a change of unit, use adjusted prices.")
    elif suspect[shown]:
        warn(f"{text} If it is a change of unit, give the prices in one unit.")
    else:
        (remark if adjusted.all() else warn)(text)


def warn_of_redundancy(assets: list[str], returns: Array) -> None:
    if len(returns) < 2:
        return
    first: dict[bytes, str] = {}
    twins, flat = [], []
    for asset, column in zip(assets, returns.T, strict=True):
        if np.ptp(column) < 1e-14:
            flat.append(asset)
        elif (twin := first.setdefault(column.round(12).tobytes(), asset)) != asset:
            twins.append((twin, asset))
    for asset in flat[:_MOST_WARNINGS]:
        warn(
            f"'{asset}' is constant, so optimisers will take it as riskless. Leave it out with "
            "market.assets, or use it as market.riskless_column."
        )
    for twin, asset in twins[:_MOST_WARNINGS]:
        warn(
            f"'{twin}' and '{asset}' have identical returns, so how an optimiser splits between "
            "them is arbitrary. Leave one out with market.assets."
        )
