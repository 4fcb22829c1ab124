"""Keeps one caller from crowding out the rest. Use these from the event loop only."""

import asyncio
from collections import OrderedDict
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from math import ceil
from time import monotonic
from typing import Any, TypeVar
from weakref import WeakValueDictionary

from freqclear.problems import Problem

T = TypeVar("T")

_MOST_BUCKETS = 100_000


class RateLimit:
    """A token bucket for each caller, which holds a minute's worth."""

    def __init__(self, per_minute: float, what: str = "requests") -> None:
        self._per_minute, self._what = per_minute, what
        self._buckets: OrderedDict[str, tuple[float, float]] = OrderedDict()

    def count(self, caller: str) -> None:
        self.require(caller, 1)
        self.spend(caller, 1)

    def require(self, caller: str, wanted: float) -> None:
        if (lacking := wanted - self.spend(caller, 0)) > 0:
            raise Problem(
                "too-many-requests",
                f"over the limit of {self._per_minute:,.10g} {self._what} a minute",
                headers={"Retry-After": str(ceil(60 * lacking / self._per_minute))},
            )

    def spend(self, caller: str, amount: float) -> float:
        """Returns what is left, which may be a debt."""
        now_s = monotonic()
        tokens, then_s = self._buckets.pop(caller, (self._per_minute, now_s))
        tokens = min(self._per_minute, tokens + (now_s - then_s) * self._per_minute / 60) - amount
        self._buckets[caller] = tokens, now_s
        if len(self._buckets) > _MOST_BUCKETS:
            self._buckets.popitem(last=False)
        return tokens


class Queues:
    """A queue for each caller, first come first served."""

    def __init__(self) -> None:
        self._locks: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()

    def of(self, caller: str) -> asyncio.Lock:
        return self._locks.setdefault(caller, asyncio.Lock())


class SingleFlight:
    """Callers who ask for the same work while it runs share its answer, and so take one thread."""

    def __init__(self) -> None:
        self._tasks: dict[str, asyncio.Task[Any]] = {}

    async def run(self, name: str, work: Callable[[], T]) -> T:
        if name not in self._tasks or self._tasks[name].done():
            self._tasks[name] = asyncio.create_task(asyncio.to_thread(work))
        answer: T = await asyncio.shield(self._tasks[name])
        return answer


class Turnstile:
    """Lets one costly request run at a time. Each caller has one place in the queue."""

    def __init__(self) -> None:
        self._shared = asyncio.Lock()
        self._own = Queues()

    @asynccontextmanager
    async def turn(self, caller: str) -> AsyncIterator[None]:
        async with self._own.of(caller), self._shared:
            yield
