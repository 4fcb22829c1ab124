"""Processes that start quickly, and children that do not outlive their parent."""

import atexit
import ctypes
import gc
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

_PR_SET_PDEATHSIG = 1
# Each takes memory of its own, and a container may have far fewer cores than it can see.
_MOST_PROCESSES = 4


def processes_for_a_clearing() -> int:
    return min(len(os.sched_getaffinity(0)), _MOST_PROCESSES) if sys.platform == "linux" else 1


@contextmanager
def importing() -> Iterator[None]:
    """Modules last as long as the process, so the collector need not search them, now or later."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def tune_for_large_books() -> None:
    """For a process that only clears or verifies, before it imports the library."""
    gc.set_threshold(100_000, 100)  # A book is many objects and little garbage.
    atexit.register(gc.freeze)  # Python would otherwise search them all again as it exits.
    # These threads would only spin, and a long sum would depend on how many there are.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def become_solver(parent_id: int) -> None:
    """Die with the parent, leave Ctrl-C to it, and keep solvers' prints off standard output."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        if os.getppid() != parent_id:
            os._exit(1)
    else:
        # Second best: this thread cannot run while SCIP holds the GIL.
        threading.Thread(target=_exit_after, args=(parent_id,), daemon=True).start()
    os.dup2(2, 1)
    sys.stdout = sys.stderr


def _exit_after(parent_id: int) -> None:
    import psutil

    while psutil.pid_exists(parent_id):
        time.sleep(0.5)
    os._exit(1)
