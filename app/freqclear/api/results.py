"""Routes for a cleared auction's result. Each gives 409 until it is cleared."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated

from fastapi import APIRouter, Query, Response

from clearing.documents.fields import Name
from clearing.documents.goods import Kind
from clearing.documents.result import (
    Award,
    Commitment,
    MakeWhole,
    PeriodPrices,
    ResponsePrice,
    Security,
)
from clearing.documents.statements import Settlement, Statement
from freqclear.files import export
from freqclear.results.rows import Part
from freqclear.results.views import Filter, ResultView
from freqclear.store.paging import Page, Slice
from freqclear.web.calls import Anyone, Call, Keyed, Operator
from freqclear.web.openapi import AS_FILE
from freqclear.web.replies import Listing, Paging, Wanted, download, page_reply, reply

routes = APIRouter(prefix="/v1/auctions/{auction}", tags=["results"])

Only = Annotated[Name | None, Query(description="Only the rows with this.")]


class PeriodResponsePrice(ResponsePrice):
    period: str
    """The period's id."""


@routes.get("/awards", response_model=Listing[Award], responses=AS_FILE)
def list_awards(
    call: Keyed,
    auction: Name,
    wanted: Paging,
    form: Wanted,
    provider: Only = None,
    offer: Only = None,
    period: Only = None,
    kind: Kind | None = None,
    won: Annotated[bool | None, Query(description="Only winners, or only losers.")] = None,
) -> Response:
    """With losers, and each row's reason. A provider sees only its own."""
    filters: dict[str, Filter] = {"provider": provider, "offer": offer, "period": period}
    filters |= {"kind": kind, "won": won}
    if form == "json":
        return _page(call, auction, "awards", wanted, **filters)
    with _published(call, auction) as result:
        return download(export.awards_table(result.parsed(Award, "awards", **filters)), form)


@routes.get("/prices", response_model=Listing[PeriodPrices], responses=AS_FILE)
def list_prices(
    call: Anyone, auction: Name, wanted: Paging, form: Wanted, period: Only = None
) -> Response:
    """By period, per unit and hour."""
    if form == "json":
        return _page(call, auction, "prices", wanted, period=period)
    with _published(call, auction) as result:
        return download(export.prices_table(result.prices(period)), form)


@routes.get("/prices/response", response_model=Listing[PeriodResponsePrice])
def price_response(
    call: Anyone,
    auction: Name,
    wanted: Paging,
    delivery_time_s: Annotated[float, Query(ge=0, le=3600, description="The ramp's length.")],
    delay_s: Annotated[float, Query(ge=0, le=3600, description="From the fault to its start.")] = 0,
    period: Only = None,
) -> Response:
    """What a MW of response of any speed earns, whether or not it was offered."""
    with _published(call, auction) as result:
        page = result.documents("prices", wanted, period=period)
    shape = {"delay_s": delay_s, "delivery_time_s": delivery_time_s}
    items = [
        PeriodResponsePrice(period=each.period, price=each.response_price(**shape), **shape)
        for each in map(PeriodPrices.model_validate_json, page.items)
    ]
    return page_reply(call.request, Page(items, page.next_cursor))


@routes.get("/security", response_model=Listing[Security], responses=AS_FILE)
def list_security(
    call: Anyone, auction: Name, wanted: Paging, form: Wanted, period: Only = None
) -> Response:
    """What the awards do against the worst fall and rise. Only the operator sees them by shape."""
    if form == "json":
        return _page(call, auction, "security", wanted, period=period)
    with _published(call, auction) as result:
        return download(export.security_table(result.security(period)), form)


@routes.get("/make-whole", response_model=Listing[MakeWhole])
def list_make_whole(call: Keyed, auction: Name, wanted: Paging, provider: Only = None) -> Response:
    """What winners are owed on top of their payments. A provider sees only its own."""
    return _page(call, auction, "make_whole", wanted, provider=provider)


@routes.get("/commitment", response_model=Listing[Commitment])
def list_commitment(
    call: Keyed, auction: Name, wanted: Paging, provider: Only = None, period: Only = None
) -> Response:
    """In an energy market, how many units run. A provider sees only its own."""
    return _page(call, auction, "commitment", wanted, provider=provider, period=period)


@routes.get("/statement", response_model=Statement, responses=AS_FILE)
def get_statement(
    call: Keyed,
    auction: Name,
    form: Wanted,
    provider: Annotated[Name | None, Query(description="For the operator: whose it is.")] = None,
) -> Response:
    """What one provider is paid, to the cent. Amounts are decimal strings."""
    with _published(call, auction) as result:
        statement = result.statement(provider)
    return reply(statement) if form == "json" else download(export.statement_table(statement), form)


@routes.get("/settlement", response_model=Settlement, responses=AS_FILE)
def get_settlement(call: Operator, auction: Name, form: Wanted) -> Response:
    """What the operator pays: the sum of the providers' statements."""
    with _published(call, auction) as result:
        total = result.settlement()
    return reply(total) if form == "json" else download(export.settlement_table(total), form)


@contextmanager
def _published(call: Call, auction_id: str) -> Iterator[ResultView]:
    with call.reading() as connection:
        yield ResultView.published(connection, call.caller, auction_id)


def _page(call: Call, auction_id: str, part: Part, wanted: Slice, **filters: Filter) -> Response:
    with _published(call, auction_id) as result:
        return page_reply(call.request, result.documents(part, wanted, **filters))
