"""How often one strategy beats another: over paths, or over the spans of one path."""

from collections.abc import Mapping
from itertools import combinations

import numpy as np
import pandas as pd
import scipy

from stagewise.model.arrays import Array
from stagewise.model.outcome import Outcome
from stagewise.model.settings import Settings
from stagewise.results import inference
from stagewise.results.measured import coarsest
from stagewise.results.metrics import TIE, Estimate, average
from stagewise.results.spans import Spans

_COLUMNS = ["strategy", "rival", "win_rate", "tie_rate", "low", "high", "p_value", "p_adjusted"]
_COLUMNS += ["over", "out_of"]
_FEWEST_SIMULATIONS, _FEWEST_MONTHS = 5, 3


def win_rates(outcomes: Mapping[str, Outcome], times: pd.Index, settings: Settings) -> pd.DataFrame:
    """A row for each ordered pair. The p-value is against winning as often as losing."""
    if len(outcomes) == 1:
        return pd.DataFrame(columns=_COLUMNS)
    first, confidence = next(iter(outcomes.values())), settings.verdict.confidence
    contest: _OverPaths | _OverSpans = _OverPaths()
    if len(first.wealth) == 1:
        contest = _OverSpans(_longest_spans(times, first.periods_per_year))
    pairs = list(combinations(outcomes, 2))
    signs = [contest.signs(outcomes[one], outcomes[other]) for one, other in pairs]
    rows, p_values = {}, []
    for pair, won in zip(pairs, signs, strict=True):
        both = outcomes[pair[0]], outcomes[pair[1]]
        p_values.append(contest.p_value(won, *both))
        for labels, wins in ((pair, won > 0), (pair[::-1], won < 0)):
            ends = contest.interval(average(wins), confidence, *both)
            rows[labels] = [*labels, average(wins).value, average(won == 0).value, *ends]
    adjusted = inference.holm(np.array(p_values))
    for pair, won, p, corrected in zip(pairs, signs, p_values, adjusted, strict=True):
        for labels in (pair, pair[::-1]):
            rows[labels] += [p, corrected, contest.over, len(won)]
    ordered = [rows[one, other] for one in outcomes for other in outcomes if one != other]
    return pd.DataFrame(ordered, columns=_COLUMNS)


def _longest_spans(times: pd.Index, periods_per_year: float) -> Spans:
    """Years if there are enough for a test; else months, if the rows are that fine."""
    years, months = (Spans.of(times, periods_per_year, unit) for unit in ("years", "months"))
    if years.whole.sum() >= inference.FEWEST_PERIODS:
        return years
    if months.whole.sum() >= _FEWEST_MONTHS:
        return months
    return Spans.of(times, periods_per_year, "periods")


def _ahead(ours: Array, theirs: Array) -> Array:
    return np.asarray(np.sign(ours - theirs) * ~np.isclose(ours, theirs, TIE, TIE / 10))


class _OverPaths:
    over = "paths"

    def signs(self, one: Outcome, other: Outcome) -> Array:
        """1, 0 or -1 by path. Owing less wins too."""
        return _ahead(one.net / one.wealth[:, 0], other.net / other.wealth[:, 0])

    def _error(self, estimate: Estimate, *pair: Outcome) -> inference.Error | None:
        groups = coarsest(*pair)
        if estimate.influence is None or groups[-1] + 1 < _FEWEST_SIMULATIONS:
            return None
        return inference.clustered(estimate.influence, groups)

    def p_value(self, signs: Array, *pair: Outcome) -> float:
        return inference.p_value(average(signs), self._error(average(signs), *pair))

    def interval(self, rate: Estimate, confidence: float, *pair: Outcome) -> tuple[float, float]:
        return inference.share_interval(rate.value, self._error(rate, *pair), confidence)


class _OverSpans:
    """Spans can be few, so the bootstrap is never allowed more certainty than coin tosses have."""

    def __init__(self, spans: Spans) -> None:
        self.over, self._spans = spans.unit, spans

    def _lived(self, *pair: Outcome) -> Array:
        """`(2, whole spans)`, how many periods each had something to invest."""
        return np.array([self._spans.total(o.live[0] * 1)[self._spans.whole] for o in pair])

    def signs(self, *pair: Outcome) -> Array:
        """1, 0 or -1 by whole span, until both are ruined. Lasting longer wins."""
        lived = self._lived(*pair)
        ours, theirs = (1 + self._spans.compound(o.returns[0])[self._spans.whole] for o in pair)
        signs = np.where(lived[0] == lived[1], _ahead(ours, theirs), np.sign(lived[0] - lived[1]))
        return np.asarray(signs[lived.any(axis=0)])

    def _error(self, estimate: Estimate, *pair: Outcome) -> inference.Error | None:
        contested = self._lived(*pair).all(axis=0).sum()
        if estimate.influence is None or contested < inference.FEWEST_PERIODS:
            return None
        return inference.by_blocks(estimate.influence)

    def p_value(self, signs: Array, *pair: Outcome) -> float:
        by_blocks = inference.p_value(average(signs), self._error(average(signs), *pair))
        wins, losses = (signs > 0).sum(), (signs < 0).sum()
        by_tosses = min(2 * scipy.special.bdtr(min(wins, losses), wins + losses, 0.5), 1.0)
        return float(np.maximum(by_blocks, by_tosses))

    def interval(self, rate: Estimate, confidence: float, *pair: Outcome) -> tuple[float, float]:
        if rate.influence is None or (error := self._error(rate, *pair)) is None:
            return np.nan, np.nan
        tosses = inference.Error(0.0, len(rate.influence) - 1, len(rate.influence))
        ends = np.array(
            [inference.share_interval(rate.value, e, confidence) for e in (error, tosses)]
        )
        return ends[:, 0].min(), ends[:, 1].max()
