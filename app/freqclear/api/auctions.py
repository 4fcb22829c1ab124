"""Routes for auctions and their terms, including their requirements."""

from functools import partial

import sqlalchemy as sa
from fastapi import APIRouter, Response

from clearing import Market
from clearing.documents.fields import Name
from clearing.documents.result import RequirementOutcome
from clearing.report.tables import REQUIREMENTS
from freqclear.access.throttling import with_checkpoints
from freqclear.actions.offers import create_with_receipt
from freqclear.actions.requirements import read_requirements_upload, requirements_file
from freqclear.api.results import From, Only
from freqclear.db.paging import Page
from freqclear.files.forecasts import read_forecasts
from freqclear.files.options import ReadOptions
from freqclear.market import auctions, copies, downloads, gate, open_book, terms
from freqclear.market.auction_documents import (
    AuctionChange,
    AuctionDetail,
    AuctionState,
    AuctionSummary,
    Copy,
    ForecastChanges,
    NewAuction,
    Requirements,
)
from freqclear.market.auctions import Auction
from freqclear.market.changes import compare_requirements
from freqclear.market.forecasts import (
    apply_forecast_changes,
    find_unknown_periods,
    warn_of_new_losses,
)
from freqclear.market.terms import store_requirements, with_requirements
from freqclear.web.bodies import Body, ReplacingOptions, Upload, parse_query
from freqclear.web.calls import Anyone, Call, MaybeKeyed, Operator
from freqclear.web.openapi import FILE_RESPONSES, describe_request
from freqclear.web.replies import (
    Listing,
    Paging,
    RequestedFormat,
    download,
    etag,
    page_reply,
    reply,
    reply_with_etag,
    require_unchanged,
    with_fields,
    with_notices,
)

auction_routes = APIRouter(prefix="/v1/auctions", tags=["auctions"])


@auction_routes.post(
    "",
    status_code=201,
    response_model=AuctionDetail,
    openapi_extra=describe_request(NewAuction, retry=True),
)
def create_auction(call: Operator, body: Body) -> Response:
    """From a market document, with or without offers."""
    new, offers = terms.read_new_auction(body.json(), call.settings)

    def respond(auction: Auction) -> Response:
        return reply_with_etag(auction.detail(), 201, f"/v1/auctions/{auction.id}")

    def store(connection: sa.Connection) -> Response:
        return create_with_receipt(call, connection, new, offers, body.data, respond)

    return call.write(store, body.data)


@auction_routes.get("", response_model=Listing[AuctionSummary])
def list_auctions(
    call: Anyone, wanted: Paging, state: AuctionState | None = None, schedule: Name | None = None
) -> Response:
    """Newest first."""
    with call.reading() as connection:
        page = auctions.list_auctions(connection, wanted, state, schedule)
    summaries = [each.summary() for each in with_checkpoints(page.items)]
    return page_reply(call.request, Page(summaries, page.next_cursor))


@auction_routes.get("/{auction}", response_model=AuctionDetail)
def get_auction(call: Anyone, auction: Name) -> Response:
    """Its state and its terms. It never shows offers, and only the operator sees steps early."""
    with call.reading() as connection:
        found = auctions.find_auction(connection, auction)
    return reply_with_etag(found.seen_by(call.caller).detail())


@auction_routes.patch(
    "/{auction}",
    response_model=AuctionDetail,
    openapi_extra=describe_request(AuctionChange, retry=True, match=True),
)
def change_auction(call: Operator, auction: Name, body: Body) -> Response:
    """Change an open auction's name, gate, limits, rules or products. A closed gate stays so."""
    wanted = body.document(AuctionChange)

    def store(connection: sa.Connection) -> Response:
        current = _lock_for_change(connection, call, auction)
        changed = terms.change_auction(connection, call.caller, current, wanted)
        return reply_with_etag(changed.detail())

    return call.write(store, body.data)


@auction_routes.patch(
    "/{auction}/forecasts",
    response_model=AuctionDetail,
    openapi_extra=describe_request(ForecastChanges, table=ReadOptions, retry=True, match=True),
)
def update_forecasts(call: Operator, auction: Name, body: Body) -> Response:
    """New figures for an open auction's periods, from JSON, CSV or xlsx."""
    options = body.with_charset(parse_query(ReadOptions, call.request))

    def store(connection: sa.Connection) -> Response:
        current = _lock_for_change(connection, call, auction)
        notices: list[str] = []
        if body.is_json:
            changes = body.document(ForecastChanges, partial(find_unknown_periods, current.terms))
            periods = apply_forecast_changes(current.terms, changes.periods)
        else:
            periods = read_forecasts(body.data, current.terms, options, notify=notices.append)
        changed = terms.set_periods(connection, call.caller, call.settings, current, periods)
        notices += warn_of_new_losses(current.terms.periods, periods)
        return with_notices(reply_with_etag(changed.detail()), notices)

    return call.write(store, body.data)


@auction_routes.delete(
    "/{auction}/losses/{loss:path}",
    response_model=AuctionDetail,
    openapi_extra=describe_request(retry=True, match=True),
)
def remove_loss(call: Operator, auction: Name, loss: Name, period: Name | None = None) -> Response:
    """From every period of an open auction, or from one. 409 while an offer reduces it there."""

    def store(connection: sa.Connection) -> Response:
        current = _lock_for_change(connection, call, auction)
        changed = terms.remove_loss(connection, call.caller, current, loss, period)
        return reply_with_etag(changed.detail())

    return call.write(store)


@auction_routes.post(
    "/{auction}/copies",
    status_code=201,
    response_model=AuctionDetail,
    openapi_extra=describe_request(Copy, retry=True),
)
def copy_auction(call: Operator, auction: Name, body: Body) -> Response:
    """Open a new auction with the same terms, on the same day or on another.

    A copy of a schedule's day gets its standing offers. 409 if the schedule has that day already.
    """
    wanted = body.document(Copy) if body.data else Copy()

    def store(connection: sa.Connection) -> Response:
        source = auctions.find_auction(connection, auction)
        notices: list[str] = []
        copy = copies.copy_auction(
            connection, call.caller, call.settings, source, wanted, notices.append
        )
        return with_notices(reply_with_etag(copy.detail(), 201, f"/v1/auctions/{copy.id}"), notices)

    return call.write(store, body.data)


@auction_routes.post("/{auction}/cancellation", response_model=AuctionDetail)
def cancel_auction(call: Operator, auction: Name) -> Response:
    """At any time until it is cleared. Its offers and its history are kept."""
    with call.writing() as connection:
        return reply_with_etag(gate.cancel_auction(connection, call.caller, auction).detail())


@auction_routes.get("/{auction}/market", response_model=Market)
def get_market(call: MaybeKeyed, auction: Name) -> Response:
    """The terms with every offer that is not excluded, ready for `freqclear clear`.

    It is for the operator, or for anyone once an auction with `publish_book` has cleared.
    """
    with call.reading() as connection:
        return reply(open_book.readable_market(connection, call.caller, auction))


def _lock_for_change(connection: sa.Connection, call: Call, auction_id: str) -> Auction:
    """Lock an open auction, and check the request's `If-Match` against it."""
    auction = auctions.lock_auction(connection, auction_id).require_open()
    require_unchanged(call.request.headers.get("if-match"), [auction.detail()])
    return auction


requirement_routes = APIRouter(prefix="/v1/auctions/{auction}", tags=["requirements"])

_TAKES_REQUIREMENTS = describe_request(Requirements, table=ReplacingOptions, retry=True, match=True)


@requirement_routes.get("/requirements", response_model=Requirements, responses=FILE_RESPONSES)
def get_requirements(call: Anyone, auction: Name, form: RequestedFormat) -> Response:
    """Ready to be sent back. Only the operator sees their steps until the auction has cleared."""
    with call.reading() as connection:
        found = auctions.find_auction(connection, auction).seen_by(call.caller)
    if form == "json":
        response = reply(Requirements(requirements=found.terms.requirements))
    else:
        response = download(requirements_file(found, form), form)
    response.headers["ETag"] = etag([found.detail()])
    return response


@requirement_routes.put(
    "/requirements", response_model=AuctionDetail, openapi_extra=_TAKES_REQUIREMENTS
)
def replace_requirements(call: Operator, auction: Name, body: Body) -> Response:
    """All of an open auction's requirements, from JSON, CSV or xlsx."""
    return _change_requirements(call, auction, body, replace_all=True)


@requirement_routes.patch(
    "/requirements", response_model=AuctionDetail, openapi_extra=_TAKES_REQUIREMENTS
)
def update_requirements(call: Operator, auction: Name, body: Body) -> Response:
    """Add or replace some, by id. A spreadsheet changes only the figures that it gives."""
    return _change_requirements(call, auction, body, replace_all=False)


@requirement_routes.get(
    "/requirement-outcomes", response_model=Listing[RequirementOutcome], responses=FILE_RESPONSES
)
def list_requirement_outcomes(
    call: Anyone, source: From, wanted: Paging, form: RequestedFormat, period: Only = None
) -> Response:
    """The volume, shortfall and price of each in each period. 409 until the auction is cleared."""
    if form == "json":
        return source.page(call, "requirements", wanted, period=period)
    with source.read(call) as result:
        return download(downloads.table_download(result, REQUIREMENTS, form, period), form)


def _change_requirements(
    call: Call, auction_id: str, body: Upload, *, replace_all: bool
) -> Response:
    options = parse_query(ReplacingOptions, call.request)

    def store(connection: sa.Connection) -> Response:
        current = _lock_for_change(connection, call, auction_id)
        notices: list[str] = []
        new = read_requirements_upload(
            body, current.terms, options, notices.append, replace_all=replace_all
        )
        changed = with_requirements(connection, call.settings, current, new)
        changes = compare_requirements(connection, current, new).replacement()
        if options.dry_run:
            response = reply(changed.detail(), headers={"ETag": etag([current.detail()])})
        else:
            stored = store_requirements(connection, call.caller, changed)
            response = reply_with_etag(stored.detail())
        return with_notices(with_fields(response, changes=changes), notices)

    if options.dry_run:  # It must not use up an Idempotency-Key.
        with call.writing() as connection:
            return store(connection)
    return call.write(store, body.data)
