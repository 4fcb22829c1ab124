"""Keeps one caller from crowding out the rest. Use these from the event loop only."""

import asyncio
from collections import OrderedDict
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from math import ceil
from time import monotonic
from weakref import WeakValueDictionary

from freqclear.problems import Problem

_MOST_BUCKETS = 100_000


class RateLimit:
    """A token bucket for each caller, which holds a minute's requests."""

    def __init__(self, per_minute: int) -> None:
        self._per_minute = per_minute
        self._buckets: OrderedDict[str, tuple[float, float]] = OrderedDict()

    def count(self, caller: str) -> None:
        now_s, per_s = monotonic(), self._per_minute / 60
        tokens, then_s = self._buckets.pop(caller, (self._per_minute, now_s))
        tokens = min(self._per_minute, tokens + (now_s - then_s) * per_s)
        self._buckets[caller] = (tokens - 1 if tokens >= 1 else tokens), now_s
        if len(self._buckets) > _MOST_BUCKETS:
            self._buckets.popitem(last=False)
        if tokens < 1:
            raise Problem(
                "too-many-requests",
                f"over the limit of {self._per_minute:,} requests a minute",
                headers={"Retry-After": str(ceil((1 - tokens) / per_s))},
            )


class Queues:
    """A queue for each caller, first come first served."""

    def __init__(self) -> None:
        self._locks: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()

    def of(self, caller: str) -> asyncio.Lock:
        return self._locks.setdefault(caller, asyncio.Lock())


class Turnstile:
    """Lets one costly request run at a time. Each caller has one place in the queue."""

    def __init__(self) -> None:
        self._shared = asyncio.Lock()
        self._own = Queues()

    @asynccontextmanager
    async def turn(self, caller: str) -> AsyncIterator[None]:
        async with self._own.of(caller), self._shared:
            yield
