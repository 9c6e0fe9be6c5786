"""The distinct things that a sweep tried, each with a name, and the jobs that ran it."""

import json
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Any

from stagewise.results.roles import PARTS, Roles, is_of_plugins, shared_parts, spelled, touches
from stagewise.results.stored import Stored


@dataclass
class Candidate:
    label: str
    values: dict[str, Any]
    """Of the swept keys that touch it."""
    jobs: dict[str, list[Stored]] = field(default_factory=dict)
    """By repeat, all that ran it."""

    def job(self, repeat: str) -> Stored:
        """Of those that ran it, the one that began to trade last, as no rival does later."""
        return max(self.jobs[repeat], key=lambda job: job.config["warmup"])


def grouped(jobs: Sequence[Stored], keys: Sequence[str]) -> dict[str, list[Stored]]:
    found = defaultdict(list)
    for job in jobs:
        found[spelled({key: job.values.get(key) for key in keys}, 17)].append(job)
    return found


def candidates_of(jobs: Sequence[Stored], roles: Roles) -> dict[str, Candidate]:
    """`jobs` are those of one condition. A strategy that no key touches is one candidate."""
    same = defaultdict(list)
    for repeat, members in grouped(jobs, roles.repeats).items():
        for job in members:
            for label in job.config["strategies"]:
                same[repeat, label, _identity(job, label, roles)].append(job)
    # The shortest names that keep them apart.
    for every_key, digits in product((False, True), (4, 17)):
        found: dict[str, Candidate] = {}
        for (repeat, label, _), members in same.items():
            values = {
                key: members[0].values.get(key)
                for key in roles.candidates
                if len(grouped(members, [key])) == 1
                and (every_key or is_touched(key, members[0], label))
            }
            name = _name(label, values, digits)
            found.setdefault(name, Candidate(label, values)).jobs[repeat] = members
        if sum(len(candidate.jobs) for candidate in found.values()) == len(same):
            break
    return found


def is_touched(key: str, job: Stored, label: str) -> bool:
    return touches(key, job.config, label, _used(job, label))


def _used(job: Stored, label: str) -> Sequence[str]:
    """Format 1 does not say."""
    return list(job.record.get("used", {}).get(label, PARTS))


def _identity(job: Stored, label: str, roles: Roles) -> str:
    config, own = job.config, job.config["strategies"][label]
    parts = {part: config[part] for part in shared_parts(own, _used(job, label))}
    others = [job.values.get(key) for key in roles.candidates if not is_of_plugins(key, config)]
    return json.dumps([own, parts, others])


def _name(label: str, values: Mapping[str, Any], digits: int) -> str:
    def short(key: str) -> str:
        return "name" if "@" in key else key.removeprefix(f"strategies.{label}.")

    fields = " ".join(spelled({short(key): value}, digits) for key, value in values.items())
    return f"{label}({fields})" if fields else label
