"""Times the arrival of requests that change offers, and gives each caller a queue of its own."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, nullcontext

from fastapi import Depends, Request
from starlette.types import Message
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from freqclear.access.arrivals import Arrival, Line
from freqclear.store.database import now
from freqclear.web.calls import service_of


class HttpProtocol(HttpToolsProtocol):
    """uvicorn's own, but a request's state has its connection, which ASGI does not pass on."""

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._line = Line(transport.get_extra_info("socket"))
        self.app_state = self.app_state | {"line": self._line}

    def on_response_complete(self) -> None:
        self._line.free_since = now()
        super().on_response_complete()


async def _arriving(request: Request) -> AsyncIterator[None]:
    named, state = request.path_params, request.scope["state"]
    auction_id = named["auction"] if "auction" in named else named["auction_id"]
    with service_of(request).arrivals.tracking(auction_id, state.get("line", Line())) as arrival:
        state["arrival"] = arrival
        yield


Arriving = Depends(_arriving, scope="function")
"""Put it in the route's `dependencies`, so that it runs before the wait to identify the caller."""


def arrival_of(request: Request) -> Arrival:
    arrival: Arrival = request.state.arrival
    return arrival


async def next_part(request: Request) -> Message:
    """The next part of a body. If the request is being timed, this moves its arrival on."""
    if "arrival" not in request.scope["state"]:
        return await request.receive()
    arrival = arrival_of(request)
    arrival.awaits_sender = True
    message = await request.receive()
    arrival.at, arrival.awaits_sender = arrival.line.last_byte_at(), False
    return message


def own_turn(request: Request) -> AbstractAsyncContextManager[object]:
    """A caller's changes to offers run one at a time, so that it takes one thread from the rest."""
    if "arrival" not in request.scope["state"]:
        return nullcontext()
    return service_of(request).submissions.of(request.state.identity)
