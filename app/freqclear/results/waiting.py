"""Callers who wait for an auction's result. Use this from the event loop only.

Any process may publish the result, so the database must be asked. One task asks for all of this
process's waiters at once, and a waiter is only an event: it holds no thread and no connection.
"""

import asyncio
import threading
from collections.abc import Collection
from contextlib import suppress
from weakref import WeakValueDictionary

import sqlalchemy as sa

from freqclear.store.database import Database
from freqclear.store.outages import OUTAGES
from freqclear.store.schema import auctions

_LOOK_EVERY_S = 0.1


class Waiters:
    def __init__(self, database: Database, stopping: threading.Event) -> None:
        self._database, self._stopping = database, stopping
        # An auction drops out when its last waiter lets go of its event.
        self._ended: WeakValueDictionary[str, asyncio.Event] = WeakValueDictionary()
        self._watcher: asyncio.Task[None] | None = None

    async def until_ended(self, auction_id: str) -> None:
        """Until it is cleared or cancelled, or proves not to exist, or the service stops."""
        ended = self._ended.setdefault(auction_id, asyncio.Event())
        if self._watcher is None or self._watcher.done():
            self._watcher = asyncio.create_task(self._watch())
        await ended.wait()

    async def _watch(self) -> None:
        while awaited := set(self._ended):
            with suppress(*OUTAGES):  # The waiters outlast it, or else run out of time.
                for auction_id in awaited - await asyncio.to_thread(self._undecided, awaited):
                    self._ended.pop(auction_id, asyncio.Event()).set()
            await asyncio.sleep(_LOOK_EVERY_S)

    def _undecided(self, auction_ids: Collection[str]) -> set[str]:
        if self._stopping.is_set():
            return set()
        query = sa.select(auctions.c.id).where(
            auctions.c.id.in_(auction_ids), auctions.c.state.in_(["open", "closed"])
        )
        with self._database.reading() as connection:
            return set(connection.scalars(query))
