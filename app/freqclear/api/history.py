"""Routes for the history, and for the keys that sign receipts."""

from fastapi import APIRouter, Response

from clearing.documents.fields import Name
from freqclear.access.signing import PublicKeys, public_keys
from freqclear.market.history import Action, Event, list_oldest_first
from freqclear.web.calls import Anyone, Keyed
from freqclear.web.replies import Listing, Paging, page_reply, reply

routes = APIRouter(prefix="/v1", tags=["history"])


@routes.get("/history", response_model=Listing[Event])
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


@routes.get("/public-key", response_model=PublicKeys)
def get_public_key(call: Anyone) -> Response:
    """To check a receipt against. Keep a copy: whoever runs the service can change this."""
    with call.reading() as connection:
        return reply(public_keys(connection))
