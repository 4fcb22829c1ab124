"""Routes for auctions."""

from functools import partial

import sqlalchemy as sa
from fastapi import APIRouter, Response

from clearing import Market
from clearing.documents.fields import Name
from freqclear.access.budgets import paced
from freqclear.actions import auctions, clearings, copying, losses
from freqclear.actions.offers import create_with_receipt
from freqclear.auctions import gate
from freqclear.auctions.documents import (
    AuctionChange,
    AuctionDetail,
    AuctionSummary,
    Copy,
    ForecastChanges,
    NewAuction,
    State,
)
from freqclear.auctions.forecasts import changed_periods, unknown_periods
from freqclear.auctions.gate import Auction
from freqclear.auctions.losses import warnings_of_new
from freqclear.files.forecasts import read_forecasts
from freqclear.offers.exclusions import market_json
from freqclear.store.paging import Page
from freqclear.web.bodies import Body, TableOptions, from_query
from freqclear.web.calls import Anyone, Call, Operator
from freqclear.web.notices import with_notices
from freqclear.web.openapi import takes
from freqclear.web.replies import Listing, Paging, page_reply, reply, require_unchanged, tagged

routes = APIRouter(prefix="/v1/auctions", tags=["auctions"])


@routes.post(
    "", status_code=201, response_model=AuctionDetail, openapi_extra=takes(NewAuction, retry=True)
)
def create_auction(call: Operator, body: Body) -> Response:
    """From a market document, with or without offers."""
    new, offers = auctions.read_new(body.json(), call.settings)

    def respond(auction: Auction) -> Response:
        return tagged(auction.detail(), 201, f"/v1/auctions/{auction.id}")

    def store(connection: sa.Connection) -> Response:
        return create_with_receipt(call, connection, new, offers, body.data, respond)

    return call.write(store, body.data)


@routes.get("", response_model=Listing[AuctionSummary])
def list_auctions(
    call: Anyone, wanted: Paging, state: State | None = None, schedule: Name | None = None
) -> Response:
    """Newest first."""
    with call.reading() as connection:
        page = gate.listing(connection, wanted, state, schedule)
    summaries = [each.summary() for each in paced(page.items)]
    return page_reply(call.request, Page(summaries, page.next_cursor))


@routes.get("/{auction}", response_model=AuctionDetail)
def get_auction(call: Anyone, auction: Name) -> Response:
    """Its state and its terms. It never shows offers, and only the operator sees steps early."""
    with call.reading() as connection:
        return tagged(gate.find(connection, auction).seen_by(call.caller).detail())


@routes.patch(
    "/{auction}",
    response_model=AuctionDetail,
    openapi_extra=takes(AuctionChange, retry=True, match=True),
)
def change_auction(call: Operator, auction: Name, body: Body) -> Response:
    """Change an open auction's name, gate, limits, rules or products. A closed gate stays so."""
    wanted = body.document(AuctionChange)

    def store(connection: sa.Connection) -> Response:
        current = to_change(connection, call, auction)
        return tagged(auctions.change(connection, call.caller, current, wanted).detail())

    return call.write(store, body.data)


@routes.patch(
    "/{auction}/forecasts",
    response_model=AuctionDetail,
    openapi_extra=takes(ForecastChanges, table=TableOptions, retry=True, match=True),
)
def update_forecasts(call: Operator, auction: Name, body: Body) -> Response:
    """New figures for an open auction's periods, from JSON, CSV or xlsx."""
    options = body.with_charset(from_query(TableOptions, call.request))

    def store(connection: sa.Connection) -> Response:
        current = to_change(connection, call, auction)
        notices: list[str] = []
        if body.is_json:
            changes = body.document(ForecastChanges, partial(unknown_periods, current.terms))
            periods = changed_periods(current.terms, changes.periods)
        else:
            periods = read_forecasts(body.data, current.terms, options, notify=notices.append)
        changed = auctions.set_periods(connection, call.caller, call.settings, current, periods)
        notices += warnings_of_new(current.terms.periods, periods)
        return with_notices(tagged(changed.detail()), notices)

    return call.write(store, body.data)


@routes.delete(
    "/{auction}/losses/{loss:path}",
    response_model=AuctionDetail,
    openapi_extra=takes(retry=True, match=True),
)
def remove_loss(call: Operator, auction: Name, loss: Name, period: Name | None = None) -> Response:
    """From every period of an open auction, or from one. 409 while an offer reduces it there."""

    def store(connection: sa.Connection) -> Response:
        current = to_change(connection, call, auction)
        return tagged(losses.remove(connection, call.caller, current, loss, period).detail())

    return call.write(store)


@routes.post(
    "/{auction}/copies",
    status_code=201,
    response_model=AuctionDetail,
    openapi_extra=takes(Copy, retry=True),
)
def copy_auction(call: Operator, auction: Name, body: Body) -> Response:
    """Open a new auction with the same terms, on the same day or on another.

    A copy of a schedule's day gets its standing offers. 409 if the schedule has that day already.
    """
    wanted = body.document(Copy) if body.data else Copy()

    def store(connection: sa.Connection) -> Response:
        source = gate.find(connection, auction)
        notices: list[str] = []
        made = copying.copy(connection, call.caller, call.settings, source, wanted, notices.append)
        return with_notices(tagged(made.detail(), 201, f"/v1/auctions/{made.id}"), notices)

    return call.write(store, body.data)


@routes.post("/{auction}/cancellation", response_model=AuctionDetail)
def cancel_auction(call: Operator, auction: Name) -> Response:
    """At any time until it is cleared. Its offers and its history are kept."""
    with call.writing() as connection:
        return tagged(clearings.cancel(connection, call.caller, auction).detail())


@routes.get("/{auction}/market", response_model=Market)
def get_market(call: Operator, auction: Name) -> Response:
    """The terms with every offer that is not excluded, ready for `freqclear clear`."""
    with call.reading() as connection:
        return reply(market_json(connection, auction, gate.find(connection, auction).terms))


def to_change(connection: sa.Connection, call: Call, auction_id: str) -> Auction:
    auction = gate.lock(connection, auction_id).require_open()
    require_unchanged(call.request.headers.get("if-match"), [auction.detail()])
    return auction
