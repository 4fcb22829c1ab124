"""Child processes for solvers and simulations: starting, stopping, and why one died."""

import atexit
import ctypes
import gc
import logging
import os
import re
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

# MERGED: Processes that start quickly, and children that do not outlive their parent.


_PR_SET_PDEATHSIG = 1
# Each takes memory of its own, and a container may have far fewer cores than it can see.
_MOST_PROCESSES = 4


def clearing_process_count() -> int:
    return min(len(os.sched_getaffinity(0)), _MOST_PROCESSES) if sys.platform == "linux" else 1


@contextmanager
def fast_imports() -> Iterator[None]:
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


# MERGED: Tells that a solver process ran out of memory, in whichever way it found that out.


OUT_OF_MEMORY = (
    "the solver ran out of memory; give it more, run fewer clearings at once, or clear a "
    "smaller book"
)

_KERNEL_COUNTERS = Path("/proc/vmstat")
# What Python, C++, Rust, OpenBLAS, SCIP, HiGHS and the loader say when an allocation fails.
_OUT_OF_MEMORY_TEXT = re.compile(
    "MemoryError|bad_alloc|memory allocation|insufficient memory|memory limit reached"
    "|out of memory|cannot allocate memory|failed to map segment|can't start new thread"
    # Python 3.11 sometimes says only one of these.
    "|error return without exception set|returned NULL without setting an exception",
    re.IGNORECASE,
)


def is_out_of_memory(error: BaseException | None) -> bool:
    """Libraries wrap the failure in errors of their own, or give it only in words."""
    while error is not None:
        # Other errors may quote an offer, whose id could be any words.
        is_wrapper = type(error) in (Exception, RuntimeError, ImportError, OSError, SystemError)
        if isinstance(error, MemoryError) or (is_wrapper and says_out_of_memory(str(error))):
            return True
        error = error.__cause__ or error.__context__
    return False


def says_out_of_memory(printed: str) -> bool:
    return bool(_OUT_OF_MEMORY_TEXT.search(printed))


def reraise_scip_memory_errors() -> None:
    """It only logs SCIP's `MemoryError`, which then reads as a search that found nothing."""

    def check(record: logging.LogRecord) -> bool:
        for argument in record.args or ():
            if isinstance(argument, MemoryError):
                raise argument
        return True

    logging.getLogger("cvxpy.reductions.solvers.conic_solvers.scip_conif").addFilter(check)


def raise_oom_score(*, first: bool = False) -> None:
    """When memory runs out, Linux should kill this process and not the service that started it."""
    with suppress(OSError):
        Path("/proc/self/oom_score_adj").write_text("1000" if first else "500")


class OomKillCounter:
    """Make one before a child starts. Linux counts its kills, but does not tell a parent why."""

    def __init__(self) -> None:
        self._before = self._count()

    def explain(self, exit_code: int | None) -> bool:
        return self._count() > self._before and exit_code == -signal.SIGKILL

    @staticmethod
    def _count() -> int:
        with suppress(OSError):
            if found := re.search(r"^oom_kill (\d+)", _KERNEL_COUNTERS.read_text(), re.MULTILINE):
                return int(found[1])
        return 0
