"""The route for the history."""

from fastapi import APIRouter, Response

from app.history.events import Action, Event, history
from app.web.calls import Keyed
from app.web.replies import Listing, Paging, page_reply
from clearing.documents.fields import Name

routes = APIRouter(prefix="/v1", tags=["history"])


@routes.get("/history", response_model=Listing[Event])
def list_history(
    call: Keyed,
    wanted: Paging,
    auction: Name | None = None,
    provider: Name | None = None,
    offer: Name | None = None,
    action: Action | None = None,
) -> Response:
    """Every version of an offer and every action, oldest first. A provider sees only its own."""
    filters = {"auction": auction, "provider": provider, "offer": offer, "action": action}
    with call.reading() as connection:
        return page_reply(call.request, history(connection, call.caller, wanted, **filters))
