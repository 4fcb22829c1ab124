"""Shares independent work among forked processes, as most of a small book's time is Python's.

The outcome never depends on a helper: the caller does the share of one that fails in any way but
a `ClearingError`. No helper outlives the caller, however that ends.
"""

import ctypes
import os
import pickle
import signal
import sys
import threading
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from itertools import pairwise
from typing import Generic, NoReturn, Self, TypeVar

import highspy

from clearing.documents.progress import ClearingError

T = TypeVar("T")
R = TypeVar("R")

_PR_SET_PDEATHSIG = 1


def shared_out(
    work: Callable[[Sequence[T], bool], R], items: Sequence[T], processes: int
) -> list[R]:
    """`work(share, is_first)` for each run of the items, in order. The first is the caller's."""
    count = min(processes, len(items))
    # A fork is safe only on Linux, and only if no other thread may be holding a lock.
    if count < 2 or sys.platform != "linux" or threading.active_count() > 1:
        return [work(items, True)]
    # A helper would wait for ever for HiGHS's threads, which a fork does not copy.
    highspy.Highs.resetGlobalScheduler(True)
    edges = [len(items) * share // count for share in range(count + 1)]
    first, *others = (items[start:end] for start, end in pairwise(edges))
    with ExitStack() as stack:
        helpers = [stack.enter_context(_Helper(partial(work, each, False))) for each in others]
        return [work(first, True), *(helper.outcome() for helper in helpers)]


class _Helper(Generic[R]):
    def __init__(self, work: Callable[[], R]) -> None:
        self._work, self._cleanup = work, ExitStack()
        self._read: Callable[[], bytes] = bytes

    def __enter__(self) -> Self:
        with suppress(OSError):  # There may be no processes or files to spare.
            self._start()
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def outcome(self) -> R:
        try:
            outcome: R | ClearingError = pickle.loads(self._read())
        except (EOFError, pickle.UnpicklingError):
            return self._work()
        if isinstance(outcome, ClearingError):
            raise outcome
        return outcome

    def _start(self) -> None:
        caller_id, (reading, writing) = os.getpid(), os.pipe()
        pipe = self._cleanup.enter_context(os.fdopen(reading, "rb"))
        try:
            if not (helper_id := os.fork()):
                self._serve(caller_id, writing)
        finally:
            os.close(writing)
        self._cleanup.callback(_end, helper_id)
        self._read = pipe.read

    def _serve(self, caller_id: int, writing: int) -> NoReturn:
        try:
            ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
            if os.getppid() == caller_id:
                outcome: R | ClearingError
                try:
                    outcome = self._work()
                except ClearingError as error:
                    outcome = error
                with os.fdopen(writing, "wb") as pipe:
                    pipe.write(pickle.dumps(outcome))
        finally:
            os._exit(0)  # The caller's buffers, connections and exit handlers are not its own.


def _end(helper_id: int) -> None:
    with suppress(ProcessLookupError, ChildProcessError):  # The caller may ignore SIGCHLD.
        os.kill(helper_id, signal.SIGKILL)
        os.waitpid(helper_id, 0)
