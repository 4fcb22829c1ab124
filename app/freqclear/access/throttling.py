"""Rate limits, queues and work budgets, which keep one caller from crowding out the rest.

A visitor is a caller with no key. The limits and queues are for use from the event loop only. A
budget is checked by the thread that works on its request.
"""

import asyncio
from collections import OrderedDict
from collections.abc import AsyncIterator, Callable, Iterable, Iterator
from contextlib import asynccontextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from math import ceil
from time import monotonic, sleep, thread_time
from typing import Any, TypeVar
from weakref import WeakValueDictionary

from freqclear.errors import RequestError
from freqclear.files.export import Format
from freqclear.files.json_documents import Location, field_path

T = TypeVar("T")

_MOST_BUCKETS = 100_000


class RateLimit:
    """A token bucket for each caller, which holds a minute's worth."""

    def __init__(self, per_minute: float, what: str = "requests") -> None:
        self._per_minute, self._what = per_minute, what
        self._buckets: OrderedDict[str, tuple[float, float]] = OrderedDict()

    def count(self, caller: str) -> None:
        """Count one request, or refuse it if the caller is over the limit."""
        self.require(caller, 1)
        self.spend(caller, 1)

    def require(self, caller: str, wanted: float) -> None:
        """Refuse a caller that has fewer than `wanted` tokens, and say when to retry."""
        if (lacking := wanted - self.spend(caller, 0)) > 0:
            raise RequestError(
                "too-many-requests",
                f"over the limit of {self._per_minute:,.10g} {self._what} a minute",
                headers={"Retry-After": str(ceil(60 * lacking / self._per_minute))},
            )

    def spend(self, caller: str, amount: float) -> float:
        """Take tokens from the caller's bucket, and return what is left, which may be a debt."""
        now_s = monotonic()
        tokens, then_s = self._buckets.pop(caller, (self._per_minute, now_s))
        tokens = min(self._per_minute, tokens + (now_s - then_s) * self._per_minute / 60) - amount
        self._buckets[caller] = tokens, now_s
        if len(self._buckets) > _MOST_BUCKETS:
            self._buckets.popitem(last=False)
        return tokens


class CallerLocks:
    """A lock for each caller, granted in order of arrival."""

    def __init__(self) -> None:
        self._locks: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()

    def of(self, caller: str) -> asyncio.Lock:
        return self._locks.setdefault(caller, asyncio.Lock())


class SingleFlight:
    """Callers that ask for the same work while it runs share its answer, and so one thread."""

    def __init__(self) -> None:
        self._tasks: dict[str, asyncio.Task[Any]] = {}

    async def run(self, name: str, work: Callable[[], T]) -> T:
        if name not in self._tasks or self._tasks[name].done():
            self._tasks[name] = asyncio.create_task(asyncio.to_thread(work))
        answer: T = await asyncio.shield(self._tasks[name])
        return answer


class FairQueue:
    """Lets one costly request run at a time. Each caller has one place in the queue."""

    def __init__(self) -> None:
        self._shared = asyncio.Lock()
        self._own = CallerLocks()

    @asynccontextmanager
    async def turn(self, caller: str) -> AsyncIterator[None]:
        async with self._own.of(caller), self._shared:
            yield


MAX_VISITOR_ROWS: dict[Format, int] = {"csv": 100_000, "xlsx": 20_000}
"""The most rows in a file that a visitor downloads."""
_ASK_FOR_LESS = "ask for fewer periods or a smaller page, or use a key"
_SLICE_S = 0.002
# A visitor pauses this often after each slice of work, and so gets a tenth of a busy process.
_MOST_PAUSES = 9


@dataclass
class WorkBudget:
    """What one request may spend. Long work calls `checkpoint`, which may pause it or stop it.

    Python runs one thread at a time, so a visitor's work would slow every provider's. It therefore
    pauses while other requests are being worked on.
    """

    visitor_s: float | None
    """The most CPU time, or None for a caller with a key."""
    others_are_working: Callable[[], bool]
    has_hung_up: bool = False
    cpu_s: float = 0.0
    child_s: float = 0.0
    """Time in a child process, whose work has a limit of its own."""
    _started_s: float | None = None
    _next_check_s: float = 0.0

    def require_connected(self) -> None:
        if self.has_hung_up:
            raise RequestError("invalid", "the caller hung up")

    def check(self) -> None:
        if monotonic() < self._next_check_s:
            return
        self.require_connected()
        if self.visitor_s is not None:
            self._started_s = self._started_s or thread_time()
            self.cpu_s = thread_time() - self._started_s
            if self.cpu_s > self.visitor_s:
                limit = f"with no key, a request may take {self.visitor_s:g} s of work"
                raise RequestError("over-limit", f"{limit}; {_ASK_FOR_LESS}")
            for _ in range(_MOST_PAUSES):
                if not self.others_are_working():
                    break
                sleep(_SLICE_S)
        self._next_check_s = monotonic() + _SLICE_S


current_budget: ContextVar[WorkBudget | None] = ContextVar("budget", default=None)


def checkpoint() -> None:
    """Raise `RequestError` if the caller has hung up, or is a visitor whose time is spent."""
    if budget := current_budget.get():
        budget.check()


def with_checkpoints(items: Iterable[T]) -> Iterator[T]:
    """Yield the items, with a checkpoint before each."""
    for item in items:
        checkpoint()
        yield item


def check_visitor_rows(count: int, form: Format) -> None:
    """Refuse a visitor's file with too many rows. Call this before the work, if possible."""
    budget = current_budget.get()
    if budget and budget.visitor_s is not None and count > MAX_VISITOR_ROWS[form]:
        limits = f"{MAX_VISITOR_ROWS['xlsx']:,} rows as xlsx or {MAX_VISITOR_ROWS['csv']:,} as CSV"
        cause = f"with no key, a file may have {limits}, and this has at least {count:,}"
        raise RequestError("over-limit", f"{cause}; {_ASK_FOR_LESS}")


MAX_DOCUMENT_VALUES = 200_000


def check_document_size(
    document: object, most: int = MAX_DOCUMENT_VALUES, location: Location = ()
) -> None:
    """Refuse parsed JSON with too many values, as validation spends memory on each bad one."""
    count, pending = 0, [document] if isinstance(document, dict | list) else []
    for node in pending:
        if (count := count + len(node)) > most:
            message = f"is over the limit of {most:,} values"
            raise RequestError.at(field_path(location) or "body", message, "over-limit")
        values = node.values() if isinstance(node, dict) else node
        pending += [each for each in values if type(each) is dict or type(each) is list]
