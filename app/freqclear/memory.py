"""Tells that a solver process ran out of memory, in whichever way it found that out."""

import logging
import re
import signal
from contextlib import suppress
from pathlib import Path

OUT_OF_MEMORY = (
    "the solver ran out of memory; give it more, run fewer clearings at once, or clear a "
    "smaller book"
)

_KERNEL_COUNTERS = Path("/proc/vmstat")
# What Python, C++, Rust, OpenBLAS, SCIP, HiGHS and the loader say when an allocation fails.
_LAST_WORDS = re.compile(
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
    return bool(_LAST_WORDS.search(printed))


def raise_what_cvxpy_swallows() -> None:
    """It only logs SCIP's `MemoryError`, which then reads as a search that found nothing."""

    def check(record: logging.LogRecord) -> bool:
        for argument in record.args or ():
            if isinstance(argument, MemoryError):
                raise argument
        return True

    logging.getLogger("cvxpy.reductions.solvers.conic_solvers.scip_conif").addFilter(check)


def offer_to_the_kernel(*, first: bool = False) -> None:
    """When memory runs out, Linux should kill this process and not the service that started it."""
    with suppress(OSError):
        Path("/proc/self/oom_score_adj").write_text("1000" if first else "500")


class KernelKills:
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
