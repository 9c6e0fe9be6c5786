"""Worker processes that end with the process that started them, however that one ends."""

import ctypes
import os
import signal
import sys
import threading
import time
from contextlib import suppress
from typing import Any

import joblib
import psutil
from joblib.parallel import LokyBackend

_PR_SET_PDEATHSIG = 1


def end_with(owner: int, by_kernel: bool = False) -> None:
    """End this process once process `owner` has.

    A thread can do so only between calls into a solver. The kernel can at once, but only for a
    child, and does so as soon as the thread that started the child ends.
    """
    if by_kernel and sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)

    def watch() -> None:
        with suppress(psutil.NoSuchProcess):
            process = psutil.Process(owner)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.25)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def ownership() -> tuple[int, bool]:
    """The arguments of `end_with` for a child that is started from here."""
    return os.getpid(), threading.current_thread() is threading.main_thread()


class Owned(LokyBackend):  # type: ignore[misc]
    def configure(self, *args: Any, **keys: Any) -> Any:
        return super().configure(*args, **keys | {"initializer": end_with, "initargs": ownership()})


def own_all_workers() -> None:
    """Also those of code that asks for loky by name, as Hydra's launcher does."""
    joblib.register_parallel_backend("loky", Owned)
