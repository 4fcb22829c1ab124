"""Routes for the published results of any span of time."""

from typing import Annotated

from fastapi import APIRouter, Depends, Query, Response

from clearing.documents.fields import Label, Name
from clearing.settlement.statements import Settlement, Statement
from freqclear.market import downloads, statements
from freqclear.market.statements import AuctionPrices, Span
from freqclear.web.calls import Anyone, Keyed, Operator
from freqclear.web.openapi import FILE_RESPONSES
from freqclear.web.replies import (
    Listing,
    Paging,
    RequestedFormat,
    RequestedFormatInTurn,
    download,
    page_reply,
    reply,
)

routes = APIRouter(prefix="/v1", tags=["results"])

_FROM = "A delivery date, or a time. A time with no offset is read on each auction's own clock."
_TO = "The same. The span ends just before it, so January ends at `2027-02-01`."


async def _span(
    start: Annotated[str | None, Query(alias="from", description=_FROM)] = None,
    end: Annotated[str | None, Query(alias="to", description=_TO)] = None,
) -> Span:
    return Span.read(start, end)


During = Annotated[Span, Depends(_span)]
Currency = Annotated[Label | None, Query(description="Needed where the span has several.")]


@routes.get("/prices", response_model=Listing[AuctionPrices], responses=FILE_RESPONSES)
def list_span_prices(call: Anyone, span: During, wanted: Paging, form: RequestedFormat) -> Response:
    """A row for each cleared period that starts in the span, in time order."""
    with call.reading() as connection:
        if form == "json":
            return page_reply(
                call.request, statements.list_span_prices(connection, call.caller, span, wanted)
            )
        table = downloads.span_prices_download(connection, call.caller, span, form)
    return download(table, form)


@routes.get("/statement", response_model=Statement, responses=FILE_RESPONSES)
def get_span_statement(
    call: Keyed,
    span: During,
    form: RequestedFormatInTurn,
    provider: Annotated[Name | None, Query(description="For the operator: whose it is.")] = None,
    currency: Currency = None,
) -> Response:
    """What one provider is paid for the cleared periods that start in the span."""
    provider = call.caller.choose_provider(provider)
    with call.reading() as connection:
        found = statements.build_span_statements(connection, call.caller, span, provider)
    found = statements.select_currency(found, currency)
    if form == "json":
        return reply(statements.join_statements(provider, found))
    return download(downloads.span_statement_download(span, provider, found), form)


@routes.get("/settlement", response_model=Settlement, responses=FILE_RESPONSES)
def get_span_settlement(
    call: Operator, span: During, form: RequestedFormatInTurn, currency: Currency = None
) -> Response:
    """What the operator pays for the same periods: the sum of the providers' statements."""
    with call.reading() as connection:
        found = statements.build_span_settlements(connection, call.caller, span)
    found = statements.select_currency(found, currency)
    if form == "json":
        return reply(statements.join_settlements(found))
    return download(downloads.span_settlement_download(span, found), form)
