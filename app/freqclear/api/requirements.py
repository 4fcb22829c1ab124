"""Routes for an auction's requirements, and for what was bought against them."""

import sqlalchemy as sa
from fastapi import APIRouter, Response

from clearing.documents.fields import Name
from clearing.documents.result import RequirementOutcome
from clearing.report.tables import REQUIREMENTS
from freqclear.actions.replacements import compare_requirements
from freqclear.actions.requirements import read_requirements_upload, requirements_file
from freqclear.api.auctions import lock_for_change
from freqclear.api.results import From, Only
from freqclear.market import auctions, downloads
from freqclear.market.auction_documents import AuctionDetail, Requirements
from freqclear.market.terms import set_requirements, with_requirements
from freqclear.web.bodies import Body, ReplacingOptions, Upload, parse_query
from freqclear.web.calls import Anyone, Call, Operator
from freqclear.web.openapi import FILE_RESPONSES, describe_request
from freqclear.web.replies import (
    Listing,
    Paging,
    RequestedFormat,
    download,
    etag,
    reply,
    reply_with_etag,
    with_fields,
    with_notices,
)

routes = APIRouter(prefix="/v1/auctions/{auction}", tags=["requirements"])

_TAKES = describe_request(Requirements, table=ReplacingOptions, retry=True, match=True)


@routes.get("/requirements", response_model=Requirements, responses=FILE_RESPONSES)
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


@routes.put("/requirements", response_model=AuctionDetail, openapi_extra=_TAKES)
def replace_requirements(call: Operator, auction: Name, body: Body) -> Response:
    """All of an open auction's requirements, from JSON, CSV or xlsx."""
    return _store(call, auction, body, replace_all=True)


@routes.patch("/requirements", response_model=AuctionDetail, openapi_extra=_TAKES)
def update_requirements(call: Operator, auction: Name, body: Body) -> Response:
    """Add or replace some, by id. A spreadsheet changes only the figures that it gives."""
    return _store(call, auction, body, replace_all=False)


@routes.get(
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


def _store(call: Call, auction_id: str, body: Upload, *, replace_all: bool) -> Response:
    options = parse_query(ReplacingOptions, call.request)

    def store(connection: sa.Connection) -> Response:
        current = lock_for_change(connection, call, auction_id)
        notices: list[str] = []
        new = read_requirements_upload(
            body, current.terms, options, notices.append, replace_all=replace_all
        )
        changes = compare_requirements(connection, current, new).replacement()
        if options.dry_run:
            supposed = with_requirements(connection, call.settings, current, new)
            response = reply(supposed.detail(), headers={"ETag": etag([current.detail()])})
        else:
            changed = set_requirements(connection, call.caller, call.settings, current, new)
            response = reply_with_etag(changed.detail())
        return with_notices(with_fields(response, changes=changes), notices)

    if options.dry_run:  # It must not use up an Idempotency-Key.
        with call.writing() as connection:
            return store(connection)
    return call.write(store, body.data)
