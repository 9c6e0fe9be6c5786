"""A sweep's verdicts: one for each condition, over all its candidates and repeats."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from stagewise.model.errors import InputError, require
from stagewise.model.settings import VerdictRule
from stagewise.results import holdout
from stagewise.results.candidates import Candidate, candidates_of, grouped, is_touched
from stagewise.results.choice import Choice, Contest
from stagewise.results.roles import Roles, spelled
from stagewise.results.run import on_history
from stagewise.results.stored import FROM_WEALTH, Stored
from stagewise.results.verdict import listed


@dataclass(frozen=True)
class Conclusion:
    roles: Roles
    verdicts: list[dict[str, Any]]
    changes: list[str]
    """Sentences on where the leader changes."""
    table: pd.DataFrame
    """A row for each condition and candidate, best first."""
    cells: pd.DataFrame
    """Those rows again, once for each job that ran the candidate, with that job's values."""


def conclude(
    jobs: Sequence[Stored], roles: Roles, missing: Mapping[int, Mapping[str, Any]]
) -> Conclusion:
    """`missing` has the values of the jobs that did not finish."""
    verdicts, tables, cells = [], [], []
    for members in grouped(jobs, roles.conditions).values():
        condition = {key: members[0].values.get(key) for key in roles.conditions}
        candidates = candidates_of(members, roles)
        choice = _choose(members, candidates, roles)
        if absent := [str(n) for n, values in missing.items() if _may_be_in(values, condition)]:
            choice.found["notes"].append(f"Unfinished jobs are left out: {listed(absent)}.")
        verdicts.append({"condition": condition} | choice.found)
        for name, figures in zip(choice.table.index, choice.table.to_dict("records"), strict=True):
            one = candidates[name]
            ran = [job for each in one.jobs.values() for job in each]
            row = {"candidate": name, "strategy": one.label, "metric": choice.found["metric"]}
            row |= figures | _ceiling(ran, row["metric"], figures["value"])
            numbers = " ".join(str(job.number) for job in ran)
            tables.append(condition | row | one.values | {"jobs": numbers})
            cells += [row | job.values for job in ran]
    changes = list(_changes(verdicts, roles.conditions))
    return Conclusion(roles, verdicts, changes, pd.DataFrame(tables), pd.DataFrame(cells))


def best_touched(job: Stored) -> dict[str, Any]:
    """One job's verdict among the strategies that its values touch: what a search should see."""
    everyone = candidates_of([job], Roles())
    touched = {
        x: one for x, one in everyone.items() if any(is_touched(k, job, x) for k in job.values)
    }
    return _choose([job], touched or everyone, Roles()).found


def _may_be_in(values: Mapping[str, Any], condition: Mapping[str, Any]) -> bool:
    return all(values.get(key, value) == value for key, value in condition.items())


def _choose(jobs: Sequence[Stored], candidates: Mapping[str, Candidate], roles: Roles) -> Choice:
    first = jobs[0]
    contest = Contest(VerdictRule(**first.config["verdict"]), on_history(first.record))
    every = list(grouped(jobs, roles.repeats))
    repeats = [x for x in every if all(x in each.jobs for each in candidates.values())]
    try:
        contest = _contest(jobs, contest)
        require(repeats, "no repeat has all the candidates. Add resume=true to run the rest.")
    except InputError as error:
        return contest.refused(len(candidates), str(error))

    def tracks(candidate: Candidate) -> list[Any]:
        return [candidate.job(repeat).track(candidate.label) for repeat in repeats]

    benchmark, index = {}, first.record.get("benchmark")
    if index and all(job.record.get("benchmark") == index for job in jobs):
        benchmark[index] = tracks(Candidate(index, {}, grouped(jobs, roles.repeats)))
    choice = contest.choose({name: tracks(each) for name, each in candidates.items()}, benchmark)
    choice.found["repeats"] = len(repeats)
    if len(every) > 1 and choice.found["leader"] is not None:
        choice.found["notes"].insert(0, _on_repeats(len(repeats), len(every), roles, contest))
    return choice


def _on_repeats(used: int, count: int, roles: Roles, contest: Contest) -> str:
    which = f"The {count} repeats ({', '.join(roles.repeats)}) are"
    if used < count:
        which = f"Only {used} of the {count} repeats ran every candidate, and only they are"
    if contest.history:
        return f"{which} averaged. They share one history, and so add no evidence."
    return f"{which} pooled."


def _contest(jobs: Sequence[Stored], first: Contest) -> Contest:
    """What all of `jobs` can be judged on."""

    def one(values: Sequence[Any], what: str) -> Any:
        require(
            all(value == values[0] for value in values),
            f"the jobs differ in {what}. Make that key a condition, with sweep.conditions=[KEY].",
        )
        return values[0]

    metrics = [job.config["verdict"]["metric"] for job in jobs]
    # As in one run, the amount unpaid counts only if no strategy ever meets its liabilities.
    if set(metrics) == {"unmet_prob", "unpaid_mean"}:
        metrics = ["unmet_prob"]
    one([job.config["verdict"]["confidence"] for job in jobs], "verdict.confidence")
    one([on_history(job.record) for job in jobs], "whether their market is a history")
    one([job.record["periods_per_year"] for job in jobs], "the length of their rows")
    rule = replace(first.rule, metric=one(metrics, "their verdict's metric"))
    utilities = [job.utility for job in jobs]
    if not any(each and each.metric == rule.metric for each in utilities):
        utilities = [None]
    require(
        all(job.whole or (rule.metric in FROM_WEALTH and not _has_flows(job)) for job in jobs),
        "these jobs were stored by an earlier release, with too little for it. Repeat the sweep's "
        "command with resume=true, which runs them again.",
    )
    cut = None
    if share := one([job.config.get("holdout") for job in jobs], "holdout"):
        spans = ((job.times, job.config["warmup"], job.config["periods"]) for job in jobs)
        cut = min(times[holdout.choosing(share, warmup, rows)] for times, warmup, rows in spans)
    one([type(job.times[0]) for job in jobs], "whether their rows have dates")
    return replace(first, rule=rule, utility=one(utilities, "their utility"), cut=cut)


def _has_flows(job: Stored) -> bool:
    """A tree that is the market may have liabilities of its own."""
    return bool(np.any(job.config["liabilities"])) or job.config["market"] is None


def _ceiling(jobs: Sequence[Stored], metric: str, value: float) -> dict[str, float]:
    tops = [job.record.get("ceiling", {}) for job in jobs]
    if any(top.get("metric") != metric for top in tops):
        return {}
    top = float(np.mean([top["value"] for top in tops]))
    return {"ceiling": top, "below_ceiling": top - value}


def _changes(verdicts: Sequence[Mapping[str, Any]], keys: Sequence[str]) -> Iterator[str]:
    """Along each key, with the others held."""
    decided = [each for each in verdicts if each["leader"] is not None]
    if len(decided) == len(verdicts) > 1 and len({each["leader"] for each in decided}) == 1:
        yield f"{decided[0]['leader']} leads under every condition."
    for key in keys:
        lines: dict[str, list[Mapping[str, Any]]] = {}
        for each in decided:
            held = spelled({k: value for k, value in each["condition"].items() if k != key})
            lines.setdefault(held, []).append(each)
        for held, line in lines.items():
            if all(isinstance(each["condition"][key], int | float) for each in line):
                line.sort(key=lambda each: each["condition"][key])
            for one, other in (x for x in pairwise(line) if x[0]["leader"] != x[1]["leader"]):
                yield _change(one, other, key, held)


def _change(one: Mapping[str, Any], other: Mapping[str, Any], key: str, held: str) -> str:
    before, after = (spelled({key: each["condition"][key]}) for each in (one, other))
    pairs = [(x["leader"], y) for x, y in ((one, other), (other, one))]
    doubtful = [name for name, y in pairs if name in y["best_set"] and name not in y["untested"]]
    doubt = f"; that may be noise, as {doubtful[0]} is in both best sets" if doubtful else ""
    if not doubt and any(name in y["untested"] for name, y in pairs):
        doubt = "; there is too little data to tell that from noise"
    return (
        f"{f'With {held}, the' if held else 'The'} leader changes from {one['leader']} at {before} "
        f"to {other['leader']} at {after}{doubt}."
    )
