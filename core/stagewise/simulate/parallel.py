"""Cut an experiment into pieces of work, and run them here, on local cores or on Dask.

The cut depends on the experiment and the strategy alone, so numbers never depend on where the
pieces run.
"""

import copy
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeAlias

import cloudpickle
import joblib
from threadpoolctl import ThreadpoolController

from stagewise.contracts import Strategy
from stagewise.model.errors import InputError
from stagewise.model.notes import Notes, gather
from stagewise.model.outcome import Outcome
from stagewise.model.settings import Settings
from stagewise.model.world import Simulation
from stagewise.simulate.engine import roll
from stagewise.simulate.entrant import Told
from stagewise.simulate.experiment import Experiment
from stagewise.simulate.forecaster import NeedsTrees
from stagewise.simulate.workers import Owned

Progress: TypeAlias = Callable[[int, int], None]
"""Hears the decisions made so far, and how many there are in all."""

_FIRST_BATCH, _LATER_BATCHES, _OWN_FORECASTS, _TREES = 1000, 3000, 100, 50
_MOST_RETURNS = 20_000_000


@dataclass(frozen=True)
class _Piece:
    label: str
    entrant: Strategy | Told
    paths: range
    trees: bool
    periods: int


Finished: TypeAlias = tuple[Outcome, Notes]
_Done: TypeAlias = tuple[Outcome | None, Notes]


@cache
def _blas() -> Any:
    return ThreadpoolController()


@contextmanager
def one_thread() -> Iterator[None]:
    """BLAS on one thread: cores are not oversubscribed, and sums keep their order."""
    with _blas().limit(limits=1):
        yield


def simulate(
    experiment: Experiment,
    entrants: Mapping[str, Strategy | Told],
    progress: Progress | None = None,
) -> dict[str, Outcome]:
    return voiced(finish(experiment, entrants, progress))


def voiced(finished: Mapping[str, Finished]) -> dict[str, Outcome]:
    """The outcomes, once their notes are passed on."""
    for label, (_, notes) in finished.items():
        notes.voice(label)
    return {label: outcome for label, (outcome, _) in finished.items()}


def finish(
    experiment: Experiment,
    entrants: Mapping[str, Strategy | Told],
    progress: Progress | None = None,
) -> dict[str, Finished]:
    own = {label: experiment.of(label, entrant) for label, entrant in entrants.items()}
    periods = {label: len(each.schedule.lengths) for label, each in own.items()}
    total, made = experiment.paths * sum(periods.values()), 0

    def tick(decisions: int) -> None:
        nonlocal made
        made += decisions
        if progress is not None:
            progress(min(made, total), total)

    outcomes: dict[str, Finished] = {}
    with _backend(experiment.settings):
        # Whether a strategy uses trees shows only when it asks for one; it then starts again.
        for trees in (False, True):
            pieces = [
                _Piece(label, entrant, paths, trees, periods[label])
                for label, entrant in entrants.items()
                if label not in outcomes
                for paths in _batches(own[label], trees)
            ]
            results = list(zip(pieces, _run(experiment, pieces, tick), strict=True))
            for label in dict.fromkeys(piece.label for piece in pieces):
                done = [result for piece, result in results if piece.label == label]
                parts = [outcome for outcome, _ in done if outcome is not None]
                if len(parts) == len(done):
                    with gather() as notes:
                        for _, some in done:
                            some.voice()
                    outcomes[label] = Outcome.join(parts), notes
    return {label: outcomes[label] for label in entrants}


def _batches(experiment: Experiment, trees: bool) -> list[range]:
    world, settings = experiment.world, experiment.settings
    first, later = _FIRST_BATCH, _LATER_BATCHES
    if experiment.source.estimator or (isinstance(world, Simulation) and world.told.start.size):
        first = later = _OWN_FORECASTS
    if trees:
        first = later = max(_TREES // settings.paths_per_tree, 1) * settings.paths_per_tree
    room = _MOST_RETURNS // ((experiment.warmup + experiment.periods) * len(world.assets))
    first, later = (settings.batch or max(min(size, room), 1) for size in (first, later))
    starts = [0, *range(first, experiment.paths, later)]
    return list(map(range, starts, [*starts[1:], experiment.paths]))


def _run(
    experiment: Experiment, pieces: list[_Piece], tick: Callable[[int], None]
) -> Iterator[_Done]:
    settings = experiment.settings
    if settings.backend == "local" and (settings.n_jobs == 1 or len(pieces) <= 1):
        for piece in pieces:
            yield _work(experiment, copy.deepcopy(piece), tick)
    elif pieces:
        # Pickled here, so that classes from a plugin file travel by value on any back end.
        shared = cloudpickle.dumps(experiment)
        jobs = (joblib.delayed(_work_afar)(shared, cloudpickle.dumps(piece)) for piece in pieces)
        n_jobs = -1 if settings.backend == "dask" else settings.n_jobs
        results = joblib.Parallel(n_jobs, return_as="generator", batch_size=1)(jobs)
        for done, piece in zip(results, pieces, strict=True):
            tick(len(piece.paths) * piece.periods * (done[0] is not None))
            yield done


def _work_afar(experiment: bytes, piece: bytes) -> _Done:
    return _work(cloudpickle.loads(experiment), cloudpickle.loads(piece), None)


def _work(experiment: Experiment, piece: _Piece, tick: Callable[[int], None] | None) -> _Done:
    with gather() as notes, one_thread():
        try:
            outcome = roll(experiment, piece.label, piece.entrant, piece.paths, piece.trees, tick)
        except NeedsTrees:
            return None, Notes()
    return outcome, notes


@contextmanager
def _backend(settings: Settings) -> Iterator[None]:
    if settings.backend == "local":
        with joblib.parallel_config(backend=Owned(), inner_max_num_threads=1):
            yield
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError("backend=dask needs an extra: pip install 'stagewise[dask]'") from None
    try:
        client = Client(settings.scheduler, timeout=10)
    except (OSError, ValueError) as error:
        raise InputError(
            f"scheduler: nothing answers at {settings.scheduler} ({error}). "
            "Start one with `dask scheduler`, and give the address that it prints."
        ) from None
    with client, joblib.parallel_config(backend="dask", wait_for_workers_timeout=30):
        yield
