"""Routes for those who watch the service: its history, its receipt keys, health and metrics."""

from functools import partial

from fastapi import APIRouter, Request, Response
from fastapi.responses import PlainTextResponse
from prometheus_client import CONTENT_TYPE_LATEST
from pydantic import BaseModel

from clearing.documents.fields import Name
from freqclear.access.signing import PublicKeys, public_keys
from freqclear.db.database import require_ready
from freqclear.market.history import Action, Event, list_oldest_first
from freqclear.web.calls import Anyone, Keyed, service_of
from freqclear.web.replies import Listing, Paging, page_reply, reply

history_routes = APIRouter(prefix="/v1", tags=["history"])


@history_routes.get("/history", response_model=Listing[Event])
def list_history(
    call: Keyed,
    wanted: Paging,
    auction: Name | None = None,
    provider: Name | None = None,
    offer: Name | None = None,
    action: Action | None = None,
    person: Name | None = None,
) -> Response:
    """Every version of an offer and every action, oldest first. A provider sees only its own."""
    filters = {"auction": auction, "provider": provider, "offer": offer, "action": action}
    with call.reading() as connection:
        page = list_oldest_first(connection, call.caller, wanted, person=person, **filters)
    return page_reply(call.request, page)


@history_routes.get("/public-key", response_model=PublicKeys)
def get_public_key(call: Anyone) -> Response:
    """To check a receipt against. Keep a copy: whoever runs the service can change this."""
    with call.reading() as connection:
        return reply(public_keys(connection))


# These need no key, and have no rate limit.

health_routes = APIRouter(tags=["health"])


class Health(BaseModel):
    status: str


@health_routes.get("/healthz")
async def check_health() -> Health:
    """The process is up."""
    return Health(status="ok")


@health_routes.get("/readyz")
async def check_readiness(request: Request) -> Health:
    """The database answers too, and is not read-only. Taking offers needs no broker."""
    service = service_of(request)
    await service.probes.run("ready", partial(require_ready, service.database))
    return Health(status="ok")


@health_routes.get("/metrics", response_class=PlainTextResponse)
async def get_metrics(request: Request) -> Response:
    """For Prometheus."""
    text = await service_of(request).probes.run("metrics", request.app.state.metrics.exposition)
    return Response(text, media_type=CONTENT_TYPE_LATEST)
