"""Requests in flight that may change an order book, and the time at which each was received."""

import asyncio
import struct
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from socket import IPPROTO_TCP, socket

from freqclear.db.database import now

# MERGED: Requests that may change an order book, from their first byte to their reply.
# MERGED:
# MERGED: Use these from the event loop only.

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
    """A client's connection."""

    tcp: socket | None = None
    free_since: datetime = _LONG_AGO
    """The end of its last reply. A client that leaves replies unread can hold back the requests
    behind them, and choose after the gate whether to let them through. They count from here."""

    def last_byte_at(self) -> datetime:
        """When data last reached this machine, or a little later, but never earlier.

        A busy process reads a request long after it came. Linux knows when; elsewhere it is now.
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
    auction: str
    line: ClientConnection
    at: datetime
    """When its latest byte came. Once the body has been read, that is its time of arrival."""
    awaits_sender: bool = False


class InFlightRequests:
    def __init__(self) -> None:
        self._in_hand: set[InFlightRequest] = set()

    @contextmanager
    def tracking(self, auction_id: str, line: ClientConnection) -> Iterator[InFlightRequest]:
        arrival = InFlightRequest(auction_id, line, line.last_byte_at())
        self._in_hand.add(arrival)
        try:
            yield arrival
        finally:
            self._in_hand.remove(arrival)

    async def earliest_waiting(self) -> dict[str, datetime]:
        """By auction. A request whose sender has yet to finish is not waiting for us."""
        earliest: dict[str, datetime] = {}
        for _ in range(_TURNS_TO_CATCH_UP):
            await asyncio.sleep(0)
            for each in self._in_hand:
                if not each.awaits_sender:
                    earliest[each.auction] = min(each.at, earliest.get(each.auction, each.at))
        return earliest
