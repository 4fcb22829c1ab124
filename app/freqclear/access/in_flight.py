"""Requests in flight that may change an order book, and the time at which each was received.

An offer is on time if its last byte reached this machine before gate closure, however long it then
waits. Use these classes from the event loop only.
"""

import asyncio
import struct
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from socket import IPPROTO_TCP, socket

from freqclear.db.database import now

# Linux's socket option, and where its answer has tcpi_last_data_recv, in ticks of up to 10 ms.
_TCP_INFO = 11
_LAST_DATA_MS = struct.Struct("52xI")
_TICK = timedelta(milliseconds=10)
_READINGS = 5
_LONG_AGO = datetime(1970, 1, 1, tzinfo=UTC)
# The event loop may accept only one connection in a turn, and a request takes a few to start.
_TURNS_TO_CATCH_UP = 100


@dataclass
class ClientConnection:
    """A client's TCP connection, which may carry several requests."""

    tcp: socket | None = None
    free_since: datetime = _LONG_AGO
    """When its last reply ended, before which no later request counts as received.

    A client that leaves replies unread could otherwise hold back the requests behind them, and
    choose after the gate whether to let them through.
    """

    def last_byte_at(self) -> datetime:
        """Return when data last reached this machine, or a little later, but never earlier.

        A busy process reads a request long after it came. Linux knows when that was. On other
        systems, the time is now.
        """
        latest = now()
        if self.tcp is not None and sys.platform == "linux":
            with suppress(OSError, ValueError):  # The connection has closed, or is not TCP.
                for _ in range(_READINGS):
                    asked_at = now()
                    info = self.tcp.getsockopt(IPPROTO_TCP, _TCP_INFO, _LAST_DATA_MS.size)
                    answered_at = now()
                    ago = timedelta(milliseconds=_LAST_DATA_MS.unpack(info)[0])
                    latest = min(latest, answered_at - ago + _TICK)
                    # Otherwise another thread ran between the answer and the look at the clock.
                    if answered_at - asked_at < _TICK:
                        break
        return max(latest, self.free_since)


@dataclass(eq=False)
class InFlightRequest:
    """One request, from its first byte to its reply."""

    auction: str
    connection: ClientConnection
    at: datetime
    """When its latest byte came. Once the body has been read, this is its time of receipt."""
    awaits_sender: bool = False
    """Whether it is waiting for more of its body."""


class InFlightRequests:
    """The requests in flight in one API process."""

    def __init__(self) -> None:
        self._requests: set[InFlightRequest] = set()

    @contextmanager
    def tracking(self, auction_id: str, connection: ClientConnection) -> Iterator[InFlightRequest]:
        request = InFlightRequest(auction_id, connection, connection.last_byte_at())
        self._requests.add(request)
        try:
            yield request
        finally:
            self._requests.remove(request)

    async def earliest_waiting(self) -> dict[str, datetime]:
        """Return the earliest time of receipt among each auction's unanswered requests.

        A request whose sender has yet to finish it does not count.
        """
        earliest: dict[str, datetime] = {}
        for _ in range(_TURNS_TO_CATCH_UP):
            await asyncio.sleep(0)
            for each in self._requests:
                if not each.awaits_sender:
                    earliest[each.auction] = min(each.at, earliest.get(each.auction, each.at))
        return earliest
