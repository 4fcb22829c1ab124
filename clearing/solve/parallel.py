"""Parallel clearing of independent subproblems, in forked processes.

Most of a small subproblem's time is Python's, so threads would not help. A bare fork needs no
pickled input and, unlike `multiprocessing`, also works in a daemonic process.

The outcome never depends on a worker: if one fails in any way but a `ClearingError`, the caller
does its batch. No worker outlives the caller, however that ends.
"""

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

T = TypeVar("T")
R = TypeVar("R")

_PR_SET_PDEATHSIG = 1  # Linux's prctl option: the signal to get when the parent dies.


def run_in_batches(
    work: Callable[[Sequence[T], bool], R], items: Sequence[T], processes: int
) -> list[R]:
    """Return `work(batch, is_first)` for consecutive batches of the items, one for each process.

    The caller's own process does the first batch. Where it cannot fork, there is only that one.
    """
    count = min(processes, len(items))
    # A fork is safe only on Linux, and only if no other thread may be holding a lock.
    if count > 1 and sys.platform == "linux" and threading.active_count() == 1:
        edges = [len(items) * batch // count for batch in range(count + 1)]
        first, *others = (items[start:end] for start, end in pairwise(edges))
        jobs = [partial(work, batch, False) for batch in others]
        with ExitStack() as stack:
            if pipes := _start_workers(jobs, stack):
                return [work(first, True), *map(_collect_result, pipes, jobs)]
    return [work(items, True)]


def _start_workers(jobs: Sequence[Callable[[], object]], stack: ExitStack) -> list[BinaryIO]:
    """Return a pipe from a worker for each job, or none at all if workers cannot be relied on."""
    # A fork does not copy a library's threads, so a worker would wait for them for ever. HiGHS ends
    # its own when asked, and OpenBLAS as the process forks, so any others are counted after that.
    highspy.Highs.resetGlobalScheduler(True)
    try:
        pipes = [stack.enter_context(_fork_worker(job)) for job in jobs]
        return pipes if len(list(Path("/proc/self/task").iterdir())) == 1 else []
    except OSError:  # There are no processes or file descriptors to spare.
        return []


@contextmanager
def _fork_worker(job: Callable[[], object]) -> Iterator[BinaryIO]:
    parent_pid, (read_end, write_end) = os.getpid(), os.pipe()
    with os.fdopen(read_end, "rb") as from_worker:
        with os.fdopen(write_end, "wb") as to_parent:
            if not (worker_pid := os.fork()):
                _run_worker(job, parent_pid, to_parent)
        try:
            yield from_worker
        finally:
            with suppress(ProcessLookupError, ChildProcessError):  # The caller may ignore SIGCHLD.
                os.kill(worker_pid, signal.SIGKILL)
                os.waitpid(worker_pid, 0)


def _run_worker(job: Callable[[], object], parent_pid: int, to_parent: BinaryIO) -> NoReturn:
    try:
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        if os.getppid() == parent_pid:  # The parent may have died before that call.
            try:
                outcome = job()
            except ClearingError as error:
                outcome = error
            to_parent.write(pickle.dumps(outcome))
            to_parent.close()
    finally:
        os._exit(0)  # The parent's buffers, connections and exit handlers must not be touched.


def _collect_result(from_worker: BinaryIO, job: Callable[[], R]) -> R:
    try:
        outcome: R = pickle.loads(from_worker.read())
    except (EOFError, pickle.UnpicklingError):  # The worker died, so its job is done here.
        return job()
    if isinstance(outcome, ClearingError):
        raise outcome
    return outcome
