"""The choice among candidates that met the same returns: its figures, its tests and its words."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from stagewise.model.errors import InputError, require
from stagewise.model.settings import VerdictRule
from stagewise.model.utility import Utility
from stagewise.results import inference, overfit, verdict
from stagewise.results.best_set import corrected
from stagewise.results.metrics import HEADLINES, TIE
from stagewise.results.standing import Standing
from stagewise.results.track import Track

# These are about the account, which goes back to its own start and its own cash flows.
_OF_WEALTH = ("wealth_mean", "net_wealth_mean", "unpaid_mean", "unmet_prob")


@dataclass
class Choice:
    found: dict[str, Any]
    """An entry of sweep.json's `verdicts`."""
    table: pd.DataFrame = field(default_factory=pd.DataFrame)
    """By candidate, best first."""


@dataclass(frozen=True)
class Contest:
    """What the candidates are judged on."""

    rule: VerdictRule
    history: bool
    utility: Utility | None = None
    cut: Any = None
    """The time at which the holdout begins."""

    def refused(self, count: int, reason: str) -> Choice:
        found = {"metric": self.rule.metric, "confidence": self.rule.confidence}
        found |= {"candidates": count, "leader": None, "value": None, "best_set": []}
        found |= {"text": f"No verdict: {reason}", "notes": []}
        return Choice(found | dict.fromkeys(["overfit_prob", "deflated_sharpe"] * self.history))

    def choose(
        self,
        candidates: Mapping[str, Sequence[Track]],
        benchmark: Mapping[str, Sequence[Track]],
    ) -> Choice:
        """Each has a track for each repeat. `benchmark` has one entry or none."""
        try:
            return self._choose(candidates, benchmark)
        except InputError as error:
            return self.refused(len(candidates), str(error))

    def _choose(
        self, candidates: Mapping[str, Sequence[Track]], benchmark: Mapping[str, Sequence[Track]]
    ) -> Choice:
        rule, everyone = self.rule, {**candidates, **benchmark}
        first, cut, last, notes = self._span([t for each in everyone.values() for t in each])
        standings = {name: self._standing(tracks, first, cut) for name, tracks in everyone.items()}
        require(
            len({len(each.measured.simulation) for each in standings.values()}) == 1,
            "the candidates differ in their number of paths. Make that key a condition.",
        )
        paths = len(standings[next(iter(candidates))].measured.simulation)
        figures = pd.DataFrame([standings[name].figures for name in candidates], list(candidates))
        ruin = {name: standings[name].ruin for name in candidates}
        ranked, left_out = verdict.rank(figures, rule.metric, ruin, paths, self.utility)
        require(len(ranked), left_out.strip() or verdict.undefined(rule.metric, self.utility))

        leader, *rest = ranked.index
        p_values = corrected([standings[name].measured for name in ranked.index], rule.confidence)
        p = dict(zip(rest, p_values, strict=True))
        best = [leader, *(name for name in rest if not p[name] < 1 - rule.confidence)]
        table = figures.loc[[*ranked.index, *figures.index.drop(ranked.index)], [rule.metric]]
        table.columns = pd.Index(["value"])
        ends = [standings[name].measured.interval(rule.confidence) for name in table.index]
        table[["low", "high"]] = np.array(ends)
        table = table.assign(
            p_adjusted=pd.Series(p, dtype=float),
            leads=table.index == leader,
            in_best_set=table.index.isin(best),
        )
        found = self.refused(len(candidates), "").found
        found |= {"leader": leader, "value": ranked.iloc[0], "best_set": best, "notes": notes}
        found["shared_dates"] = bool(notes)
        found["untested"] = [name for name in rest if np.isnan(p[name])]
        until = None if self.cut is None else _when(cut)
        found["text"] = _among(len(candidates), verdict.lead(ranked, best, p, rule, paths, until))
        for name in benchmark:
            notes += self._beside(leader, name, standings, len(candidates))
        notes += [x.strip() for x in (verdict.closed_out(leader, ruin, rule), left_out) if x]
        if blank := [name for name in figures.index.drop(ranked.index) if not ruin[name]]:
            title = HEADLINES[rule.metric].title
            notes.append(f"The {title} is not defined for {verdict.listed(blank)}.")
        if self.history:
            tried = [standings[name] for name in table.index]
            by_sharpe = rule.metric == "sharpe" or any(
                standings[x].gains is None for x in ranked.index
            )
            found |= _overfit(tried, len(ranked), by_sharpe)
            notes += _on_overfit(found, "sharpe" if by_sharpe else rule.metric)
        if self.cut is not None:
            later = {name: self._standing(everyone[name], cut, last) for name in ranked.index}
            table["on_holdout"] = pd.Series(
                {n: x.measured.estimate.value for n, x in later.items()}
            )
            found["holdout"] = self._holdout(later[leader], table["on_holdout"], cut, last)
            found["text"] += f" {self._on_holdout(found['holdout'], len(ranked))}"
        return Choice(found, table.rename_axis("candidate"))

    def _span(self, tracks: Sequence[Track]) -> tuple[Any, Any, Any, list[str]]:
        """The first shared time, the last that chooses, the last of all, and what to say of it."""
        first, last = max(t.times[0] for t in tracks), min(t.times[-1] for t in tracks)
        cut = last if self.cut is None else self.cut
        shared = [t.times[(t.times >= first) & (t.times <= last)] for t in tracks]
        require(
            first < cut and (self.cut is None or cut < last),
            "the candidates share no period to choose on, or none to hold out. Shorten the longest "
            "warm-up, or lower holdout.",
        )
        require(
            all(times.equals(shared[0]) for times in shared),
            "the candidates do not have the same dates. Make that key a condition.",
        )
        same = all(len(track.times) == len(shared[0]) for track in tracks)
        late = any(track.times[0] < first for track in tracks)
        require(
            self.utility is None
            or self.rule.metric != self.utility.metric
            or (same and self.cut is None),
            "a utility is of a whole run's final wealth, and only a part is compared here. Set "
            "another verdict.metric, or one warmup and periods for all and no holdout.",
        )
        require(
            not (late and self.rule.metric in _OF_WEALTH and tracks[0].read().flows.any()),
            "the candidates start at different times, so their accounts meet different cash "
            "flows. Set warmup to the longest window.",
        )
        note = (
            f"The candidates' runs differ in length, so they are compared over the "
            f"{shared[0].get_loc(cut):,} periods that they share, from {_when(first)} to "
            f"{_when(cut)}."
        )
        note += " Wealth starts afresh there." * (late and "wealth" in self.rule.metric)
        return first, cut, last, [] if same else [note]

    def _standing(self, tracks: Sequence[Track], first: Any, last: Any) -> Standing:
        return Standing.of(tracks, first, last, self.rule.metric, self.history, self.utility)

    def _beside(
        self, leader: str, name: str, standings: Mapping[str, Standing], tries: int
    ) -> list[str]:
        """Any of the tries might have been set against the benchmark."""
        ours, theirs = standings[leader].measured, standings[name].measured
        p = np.minimum(inference.p_value(*ours.less(theirs)) * tries, 1.0)
        levels = ours.estimate.value, theirs.estimate.value
        said = verdict.beside_benchmark(leader, name, levels, p, self.rule, self.utility)
        return [said.strip()] * bool(said)

    def _holdout(self, leader: Standing, values: pd.Series, cut: Any, last: Any) -> dict[str, Any]:
        value, (low, high) = values.iloc[0], leader.measured.interval(self.rule.confidence)
        sign = 1 if HEADLINES[self.rule.metric].higher_is_better else -1
        rank = None if np.isnan(value) else 1 + int((sign * (values - value) > TIE).sum())
        level = int(((values.iloc[1:] - value).abs() <= TIE).sum())
        found = {"value": value, "low": low, "high": high, "rank": rank, "level_with": level}
        return {"from": _when(cut), "to": _when(last)} | found

    def _on_holdout(self, held: Mapping[str, Any], count: int) -> str:
        opening = f"That choice ends at {held['from']}; on the holdout after it,"
        if held["rank"] is None:
            return f"{opening} the leader's figure is not defined."
        value, low, high = (verdict.show(held[x], self.rule) for x in ("value", "low", "high"))
        ends = "" if np.isnan(held["low"]) else f" ({low} to {high})"
        level = held["level_with"]
        others = f", level with {level} other{'s' * (level > 1)}" * bool(level)
        return (
            f"{opening} the leader's {HEADLINES[self.rule.metric].title} is {value}{ends}, which "
            f"ranks {held['rank']} of {count}{others}."
        )


def _among(count: int, sentence: str) -> str:
    sentence = re.sub(r"^(No|Only) ", lambda word: word[0].lower(), sentence)
    return f"Of {count:,} candidate{'s' * (count > 1)}, {sentence}"


def _overfit(tried: Sequence[Standing], ranked: int, by_sharpe: bool) -> dict[str, float | None]:
    """The first of `tried` leads, and so many could have."""
    excess = np.array([each.excess for each in tried])
    if by_sharpe:  # what has no such ratio, as cash, would only pad the field
        gains = excess[:ranked][np.nan_to_num(excess[:ranked]).std(axis=(1, 2)) > TIE / 100]
    else:
        gains = np.array([each.gains for each in tried[:ranked]])
    known = not np.isnan(excess).all()
    return {
        "overfit_prob": overfit.overfit_prob(gains, by_sharpe),
        "deflated_sharpe": overfit.deflated_sharpe(excess, 0) if known else None,
    }


def _on_overfit(found: Mapping[str, Any], metric: str) -> list[str]:
    notes = []
    if (chance := found["overfit_prob"]) is not None:
        notes.append(
            f"The probability of backtest overfitting is {chance:.0%}: so often the best "
            f"{HEADLINES[metric].title} on half of the history is below the median on the other "
            "half. Picking at random gives 50%."
        )
    if (deflated := found["deflated_sharpe"]) is not None:
        notes.append(
            f"The leader's deflated Sharpe ratio is {deflated:.2f}: the confidence that it beats "
            f"cash by more than the luckiest of {found['candidates']:,} worthless tries would."
        )
    return notes


def _when(time: Any) -> str:
    if isinstance(time, pd.Timestamp):
        return str(time.date() if time == time.normalize() else time)
    return f"row {time}"
