"""What one request may spend. Long work calls `checkpoint`, which may pause it or stop it.

A visitor is a caller with no key. Python runs one thread at a time, so a visitor's work would
slow every provider's. It therefore pauses while other requests are being worked on.
"""

from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from time import monotonic, sleep, thread_time
from typing import TypeVar

from freqclear.files.export import Format
from freqclear.problems import Problem

T = TypeVar("T")

VISITORS_ROWS: dict[Format, int] = {"csv": 100_000, "xlsx": 20_000}
"""The most in one file."""
_ASK_FOR_LESS = "ask for fewer periods or a smaller page, or use a key"
_SLICE_S = 0.002
# After each slice of work, so a visitor still gets a tenth of a busy process.
_MOST_PAUSES = 9


@dataclass
class Budget:
    """Only the one thread that works on the request may call `check`."""

    visitor_s: float | None
    """The most CPU time, or None for a caller with a key."""
    others_are_working: Callable[[], bool]
    has_hung_up: bool = False
    cpu_s: float = 0.0
    child_s: float = 0.0
    """Time in a child process, whose work has a limit of its own."""
    _started_s: float | None = None
    _due_s: float = 0.0

    def require_caller(self) -> None:
        if self.has_hung_up:
            raise Problem("invalid", "the caller hung up")

    def check(self) -> None:
        if monotonic() < self._due_s:
            return
        self.require_caller()
        if self.visitor_s is not None:
            self._started_s = self._started_s or thread_time()
            self.cpu_s = thread_time() - self._started_s
            if self.cpu_s > self.visitor_s:
                limit = f"with no key, a request may take {self.visitor_s:g} s of work"
                raise Problem("over-limit", f"{limit}; {_ASK_FOR_LESS}")
            for _ in range(_MOST_PAUSES):
                if not self.others_are_working():
                    break
                sleep(_SLICE_S)
        self._due_s = monotonic() + _SLICE_S


current: ContextVar[Budget | None] = ContextVar("budget", default=None)


def checkpoint() -> None:
    """Raises a `Problem` if the caller has hung up, or is a visitor whose time is spent."""
    if budget := current.get():
        budget.check()


def paced(items: Iterable[T]) -> Iterator[T]:
    """With a checkpoint before each."""
    for item in items:
        checkpoint()
        yield item


def require_rows(count: int, form: Format) -> None:
    """Refuses a visitor's file with too many rows. Call it before the work, if they are known."""
    budget = current.get()
    if budget and budget.visitor_s is not None and count > VISITORS_ROWS[form]:
        limits = f"{VISITORS_ROWS['xlsx']:,} rows as xlsx or {VISITORS_ROWS['csv']:,} as CSV"
        cause = f"with no key, a file may have {limits}, and this has at least {count:,}"
        raise Problem("over-limit", f"{cause}; {_ASK_FOR_LESS}")
