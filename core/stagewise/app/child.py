"""A process that does one piece of work at a time, and whose death costs only that piece."""

import signal
from collections.abc import Callable, Sequence
from contextlib import suppress
from importlib import import_module
from multiprocessing import connection, util
from typing import Any, TypeVar

import cloudpickle
import psutil
from joblib.externals.loky.backend import get_context

from stagewise.simulate.workers import end_with, own_all_workers, ownership

T = TypeVar("T")


class Lost(Exception):
    """The process died, or ran out of time."""


class _Child:
    def __init__(self, purpose: str, modules: Sequence[str]) -> None:
        context = get_context("loky")
        self.purpose, (self.pipe, theirs) = purpose, context.Pipe()
        self.process = context.Process(target=_serve, args=(theirs, ownership(), modules))
        self.process.start()
        theirs.close()
        # Before the interpreter waits for its children, which this one would make it do forever.
        self.end = util.Finalize(self, _kill, (self.process, self.pipe), exitpriority=1)

    def answer(self, seconds: float | None) -> Any:
        if not connection.wait([self.pipe, self.process.sentinel], seconds):
            raise Lost(f"it was stopped after job_timeout={seconds:g} seconds")
        with suppress(EOFError, OSError):
            if self.pipe.poll():
                return self.pipe.recv()
        self.process.join(5)
        raise Lost(f"its process {_ending(self.process.exitcode)}")


_current: list[_Child] = []


def call(work: Callable[[], T], seconds: float | None, purpose: str, modules: Sequence[str]) -> T:
    """`work()`, which must not raise. A process serves one `purpose`. Its start, in which it
    imports `modules`, is not timed."""
    if _current and (_current[0].purpose != purpose or not _current[0].process.is_alive()):
        dismiss()
    if not _current:
        _current.append(_Child(purpose, modules))
    child = _current[0]
    try:
        with suppress(OSError):  # it is dead, as its answer will say
            child.pipe.send_bytes(cloudpickle.dumps(work))
        child.answer(None)
        result: T = child.answer(seconds)
    except BaseException:
        dismiss()
        raise
    return result


def dismiss() -> None:
    while _current:
        _current.pop().end()


def _kill(process: Any, pipe: Any) -> None:
    """With whatever the work started."""
    if process.is_alive():
        with suppress(psutil.NoSuchProcess):
            root = psutil.Process(process.pid)
            for member in [root, *root.children(recursive=True)]:
                with suppress(psutil.NoSuchProcess):
                    member.kill()
    process.join()
    pipe.close()


def _ending(code: int | None) -> str:
    if code is None or code >= 0:
        return f"exited with status {code}"
    return f"was killed by {signal.Signals(-code).name}" + ", as when memory runs out" * (
        code == -9
    )


def _serve(pipe: Any, owner: tuple[int, bool], modules: Sequence[str]) -> None:
    end_with(*owner)
    own_all_workers()
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the owner to act on
    for name in modules:
        import_module(name)
    with suppress(EOFError):
        while True:
            work = cloudpickle.loads(pipe.recv_bytes())
            pipe.send("started")
            pipe.send(work())
