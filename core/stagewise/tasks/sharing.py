"""A strategy that the swept keys do not touch is run once, and the other jobs take its outcome."""

import hashlib
import json
import pickle
from collections.abc import Collection, Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from stagewise.results.roles import PARTS, head, shared_parts, touches
from stagewise.simulate.experiment import Experiment
from stagewise.simulate.outcome import Outcome
from stagewise.simulate.parallel import Finished, finish, voiced
from stagewise.tasks.provenance import PLACEMENT, input_hashes
from stagewise.tasks.request import Request

# These judge outcomes, and change none.
_AFTERWARDS = ("verdict", "metrics", "holdout", "frontier")


@dataclass(frozen=True)
class Shared:
    """What the jobs of one attempt at a sweep have in common."""

    folder: Path
    keys: tuple[str, ...]
    """Those that are swept."""

    def simulate(self, experiment: Experiment, request: Request) -> dict[str, Outcome]:
        """Of jobs that run side by side, one takes each strategy. The others do their own first."""
        config = request.describe()
        common = _common(experiment, config)
        slots = {label: _Slot(self, common, config, label) for label in request.strategies}
        done: dict[str, Finished] = {}

        def run(labels: Collection[str]) -> None:
            done.update({x: found for x in labels if (found := slots[x].read()) is not None})
            if rest := {x: request.strategies[x] for x in labels if x not in done}:
                for label, finished in finish(experiment, rest).items():
                    done[label] = finished
                    slots[label].write(finished)

        sharable = [label for label, slot in slots.items() if slot.is_spared(())]
        with ExitStack() as held:
            taken = []
            for label in sharable:
                with suppress(Timeout):
                    held.enter_context(slots[label].lock().acquire(timeout=0))
                    taken.append(label)
            run(taken)
        run([label for label in slots if label not in sharable])
        for label in (label for label in sharable if label not in done):
            with slots[label].lock():
                run([label])
        return voiced({label: done[label] for label in slots})


def _common(experiment: Experiment, config: Mapping[str, Any]) -> str:
    """All that a strategy meets even if it uses no estimator and no tree."""
    apart = {"strategies", *PARTS, *PLACEMENT, *_AFTERWARDS}
    found = {key: value for key, value in config.items() if key not in apart}
    estimator = experiment.beliefs.estimator
    # The window decides when a new listing may be bought.
    window = estimator.window if estimator and experiment.listing else None
    span = experiment.warmup, experiment.periods, experiment.paths
    return _digest(found, span, estimator is None, window, config["market"] or config["tree"])


def _digest(*parts: Any) -> str:
    inputs = input_hashes({"parts": list(parts)})
    return hashlib.sha256(json.dumps([parts, inputs]).encode()).hexdigest()[:32]


@dataclass(frozen=True)
class _Slot:
    """Where one strategy's outcome is kept, which depends on what it turns out to use."""

    shared: Shared
    common: str
    config: Mapping[str, Any]
    label: str

    def is_spared(self, used: Collection[str]) -> bool:
        """Whether another job may want it."""
        return any(
            head(key) in (*_AFTERWARDS, *PLACEMENT)
            or not touches(key, self.config, self.label, used)
            for key in self.shared.keys
        )

    def _file(self, used: Collection[str]) -> Path:
        own = self.config["strategies"][self.label]
        parts = {part: self.config[part] for part in shared_parts(own, used)}
        return self.shared.folder / _digest(self.common, self.label, own, parts)

    def lock(self) -> FileLock:
        return FileLock(self._file(PARTS).with_suffix(".lock"))

    def read(self) -> Finished | None:
        for used in ((), PARTS[:1], PARTS[1:], PARTS):
            with suppress(FileNotFoundError):
                finished: Finished = pickle.loads(self._file(used).read_bytes())
                return finished
        return None

    def write(self, finished: Finished) -> None:
        if self.is_spared(used := finished[0].used):
            draft = self._file(PARTS).with_suffix(".draft")
            with suppress(OSError):  # on a full disk, the next job runs it again
                draft.write_bytes(pickle.dumps(finished))
                draft.replace(self._file(used))
