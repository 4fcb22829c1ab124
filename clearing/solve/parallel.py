"""Parallel clearing of independent subproblems, in forked processes."""

import ctypes
import os
import pickle
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import BinaryIO, NoReturn, TypeVar

import highspy

from clearing.documents.result import ClearingError

# MERGED: Shares independent work among forked processes, as most of a small book's time is Python's.
# MERGED:
# MERGED: The outcome never depends on a helper: the caller does the share of one that fails in any way but
# MERGED: a `ClearingError`. No helper outlives the caller, however that ends.

T = TypeVar("T")
R = TypeVar("R")

_PR_SET_PDEATHSIG = 1


def run_in_batches(
    work: Callable[[Sequence[T], bool], R], items: Sequence[T], processes: int
) -> list[R]:
    """`work(share, is_first)` for each run of the items, in order. The first is the caller's."""
    count = min(processes, len(items))
    # A fork is safe only on Linux, and only if no other thread may be holding a lock.
    if count > 1 and sys.platform == "linux" and threading.active_count() == 1:
        edges = [len(items) * share // count for share in range(count + 1)]
        first, *others = (items[start:end] for start, end in pairwise(edges))
        jobs = [partial(work, share, False) for share in others]
        with ExitStack() as stack:
            if pipes := _start_workers(jobs, stack):
                return [work(first, True), *map(_collect_result, pipes, jobs)]
    return [work(items, True)]


def _start_workers(jobs: Sequence[Callable[[], object]], stack: ExitStack) -> list[BinaryIO]:
    """A helper's pipe for each job, or none at all if helpers cannot be relied on."""
    # A helper would wait for ever for a library's threads, which a fork does not copy. HiGHS ends
    # its own when asked, and OpenBLAS as the process forks, so the rest are counted after that.
    highspy.Highs.resetGlobalScheduler(True)
    try:
        pipes = [stack.enter_context(_fork_worker(job)) for job in jobs]
        return pipes if len(list(Path("/proc/self/task").iterdir())) == 1 else []
    except OSError:  # There are no processes or files to spare.
        return []


@contextmanager
def _fork_worker(job: Callable[[], object]) -> Iterator[BinaryIO]:
    caller_id, (reading, writing) = os.getpid(), os.pipe()
    with os.fdopen(reading, "rb") as from_helper:
        with os.fdopen(writing, "wb") as to_caller:
            if not (helper_id := os.fork()):
                _run_worker(job, caller_id, to_caller)
        try:
            yield from_helper
        finally:
            with suppress(ProcessLookupError, ChildProcessError):  # The caller may ignore SIGCHLD.
                os.kill(helper_id, signal.SIGKILL)
                os.waitpid(helper_id, 0)


def _run_worker(job: Callable[[], object], caller_id: int, to_caller: BinaryIO) -> NoReturn:
    try:
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        if os.getppid() == caller_id:
            try:
                outcome = job()
            except ClearingError as error:
                outcome = error
            to_caller.write(pickle.dumps(outcome))
            to_caller.close()
    finally:
        os._exit(0)  # The caller's buffers, connections and exit handlers are not its own.


def _collect_result(from_helper: BinaryIO, job: Callable[[], R]) -> R:
    try:
        outcome: R = pickle.loads(from_helper.read())
    except (EOFError, pickle.UnpicklingError):
        return job()
    if isinstance(outcome, ClearingError):
        raise outcome
    return outcome
