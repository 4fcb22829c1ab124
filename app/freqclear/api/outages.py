"""Routes for the time between the award and delivery: outages, cover and top-ups."""

from typing import Annotated

import sqlalchemy as sa
from fastapi import APIRouter, Query, Response

from clearing.delivery.cover import PeriodCover
from clearing.documents.fields import Name
from freqclear.actions.outages import follow_outage_change
from freqclear.db.paging import page_by_position
from freqclear.errors import RequestError
from freqclear.market import auctions
from freqclear.market.auction_documents import AuctionDetail
from freqclear.market.before_delivery import outage_changes, outages, top_ups
from freqclear.market.before_delivery.cover import read_cover
from freqclear.market.before_delivery.outage_changes import NewOutage
from freqclear.market.before_delivery.outages import DeclaredOutage
from freqclear.market.before_delivery.top_ups import NewTopUp
from freqclear.market.exclusions import Reason
from freqclear.web.bodies import Body
from freqclear.web.calls import InOwnTurn, Keyed, Operator
from freqclear.web.openapi import describe_request
from freqclear.web.replies import Listing, Paging, page_reply, reply, reply_with_etag, with_notices

outage_routes = APIRouter(prefix="/v1/auctions/{auction}", tags=["outages"])


@outage_routes.post(
    "/outages",
    status_code=201,
    response_model=DeclaredOutage,
    openapi_extra=describe_request(NewOutage, retry=True),
)
def declare_outage(
    call: Keyed, _: InOwnTurn, auction: Name, body: Body, provider: Name | None = None
) -> Response:
    """Lower an award in some periods. Only the operator may name a period that has begun."""
    new = body.document(NewOutage)
    if provider and new.provider not in (None, provider):
        raise RequestError.at("provider", "the query and the body name different providers")
    new.provider = new.provider or provider

    def store(connection: sa.Connection) -> Response:
        return reply(outage_changes.declare_outage(connection, call.caller, auction, new), 201)

    declared = call.write(store, body.data)
    follow_outage_change(call, auction)
    return declared


@outage_routes.get("/outages", response_model=Listing[DeclaredOutage])
def list_outages(
    call: Keyed, auction: Name, wanted: Paging, provider: Name | None = None
) -> Response:
    """Those in force, by provider and then oldest first. A provider sees only its own."""
    with call.reading() as connection:
        auctions.find_auction(connection, auction)
        page = outages.list_outages(connection, call.caller, auction, wanted, provider)
    return page_reply(call.request, page)


@outage_routes.delete("/outages/{outage}", status_code=204)
def take_back_outage(
    call: Operator,
    auction: Name,
    outage: Name,
    reason: Annotated[Reason, Query(description="The provider sees it in its history.")],
) -> None:
    """Remove an outage that was a mistake, so that its award stands again."""
    with call.writing() as connection:
        outage_changes.take_back_outage(connection, call.caller, auction, outage, reason)
    follow_outage_change(call, auction)


@outage_routes.get("/cover", response_model=Listing[PeriodCover])
def list_cover(call: Operator, auction: Name, wanted: Paging) -> Response:
    """Whether each period is still secure, from the awards less outages, plus top-ups."""
    with call.reading() as connection:
        rows = read_cover(connection, auctions.find_auction(connection, auction))
    return page_reply(call.request, page_by_position(rows, wanted))


@outage_routes.post(
    "/top-ups",
    status_code=201,
    response_model=AuctionDetail,
    openapi_extra=describe_request(NewTopUp, retry=True),
)
def open_top_up(call: Operator, auction: Name, body: Body) -> Response:
    """Open an auction that buys only what is missing. Its `held_mw` is what still stands."""
    wanted = body.document(NewTopUp) if body.data else NewTopUp()

    def store(connection: sa.Connection) -> Response:
        notices: list[str] = []
        top_up = top_ups.open_top_up(
            connection, call.caller, call.settings, auction, wanted, notices.append
        )
        created = reply_with_etag(top_up.detail(), 201, f"/v1/auctions/{top_up.id}")
        return with_notices(created, notices)

    return call.write(store, body.data)
