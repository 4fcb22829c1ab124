"""Routes for a cleared auction's result. Each gives 409 until it is cleared."""

import asyncio
from asyncio import FIRST_COMPLETED
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from typing import Annotated

from fastapi import APIRouter, Depends, Query, Response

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
from freqclear.access.budgets import paced
from freqclear.results import accounts, downloads
from freqclear.results.rows import Part
from freqclear.results.views import Filter, ResultView
from freqclear.results.waiting import Waiters
from freqclear.store.paging import Page, Slice
from freqclear.web.calls import Anyone, Call, Keyed, Operator, hung_up, require_same_key
from freqclear.web.openapi import AS_FILE
from freqclear.web.replies import Listing, Paging, Wanted, download, page_reply, reply

routes = APIRouter(prefix="/v1/auctions/{auction}", tags=["results"])

Only = Annotated[Name | None, Query(description="Only the rows with this.")]


class PeriodResponsePrice(ResponsePrice):
    period: str
    """The period's id."""
    start: datetime | None = None
    """Of the period."""
    end: datetime | None = None
    """Of the period."""


@dataclass(frozen=True)
class Source:
    """The result that a request reads."""

    auction_id: str
    clearing_id: str | None

    @contextmanager
    def read(self, call: Call) -> Iterator[ResultView]:
        with call.reading() as connection:
            yield ResultView.of(connection, call.caller, self.auction_id, self.clearing_id)

    def page(self, call: Call, part: Part, wanted: Slice, **filters: Filter) -> Response:
        """The next page is from the same result, even if a correction has replaced it by then."""
        with self.read(call) as result:
            page = result.documents(part, wanted, **filters)
        return page_reply(call.request, page, clearing=result.clearing_id)


async def _source(
    auction: Name,
    clearing: Annotated[
        Name | None,
        Query(description="A result that was replaced or, for the operator, a what-if's."),
    ] = None,
) -> Source:
    return Source(auction, clearing)


From = Annotated[Source, Depends(_source)]


async def _wait_for_result(
    call: Keyed,
    auction: Name,
    wait: Annotated[float, Query(ge=0, le=3600, description="Seconds to wait for a result.")] = 0,
) -> None:
    """A dependency, so that it is over before a download takes its turn."""
    if not wait:
        return
    waiters: Waiters = call.request.app.state.waiters
    endings = map(asyncio.create_task, (waiters.until_ended(auction), hung_up(call.request)))
    _, pending = await asyncio.wait(list(endings), timeout=wait, return_when=FIRST_COMPLETED)
    for task in pending:
        task.cancel()
    await require_same_key(call)


@routes.get(
    "/awards",
    response_model=Listing[Award],
    responses=AS_FILE,
    dependencies=[Depends(_wait_for_result)],
)
def list_awards(
    call: Keyed,
    source: From,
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
        return source.page(call, "awards", wanted, **filters)
    with source.read(call) as result:
        return download(downloads.awards(result, **filters), form)


@routes.get("/prices", response_model=Listing[PeriodPrices], responses=AS_FILE)
def list_prices(
    call: Anyone, source: From, wanted: Paging, form: Wanted, period: Only = None
) -> Response:
    """By period, per unit and hour. A shape that lost is listed only for its provider."""
    if form == "json":
        return source.page(call, "prices", wanted, period=period)
    with source.read(call) as result:
        return download(downloads.prices(result, form, period), form)


@routes.get("/prices/response", response_model=Listing[PeriodResponsePrice])
def price_response(
    call: Anyone,
    source: From,
    wanted: Paging,
    delivery_time_s: Annotated[float, Query(ge=0, le=3600, description="The ramp's length.")],
    delay_s: Annotated[float, Query(ge=0, le=3600, description="From the fault to its start.")] = 0,
    period: Only = None,
) -> Response:
    """What a MW of response of any speed earns, whether or not it was offered."""
    with source.read(call) as result:
        page = result.documents("prices", wanted, period=period)
    shape = {"delay_s": delay_s, "delivery_time_s": delivery_time_s}
    items = [
        PeriodResponsePrice(
            period=each.period,
            start=each.start,
            end=each.end,
            price=each.response_price(**shape),
            **shape,
        )
        for each in map(PeriodPrices.model_validate_json, paced(page.items))
    ]
    return page_reply(call.request, Page(items, page.next_cursor), clearing=result.clearing_id)


@routes.get("/security", response_model=Listing[Security], responses=AS_FILE)
def list_security(
    call: Anyone, source: From, wanted: Paging, form: Wanted, period: Only = None
) -> Response:
    """What the awards do against the worst fall and rise. Rounded, except for the operator."""
    if form == "json":
        return source.page(call, "security", wanted, period=period)
    with source.read(call) as result:
        return download(downloads.security(result, period), form)


@routes.get("/make-whole", response_model=Listing[MakeWhole])
def list_make_whole(call: Keyed, source: From, wanted: Paging, provider: Only = None) -> Response:
    """What winners are owed on top of their payments. A provider sees only its own."""
    return source.page(call, "make_whole", wanted, provider=provider)


@routes.get("/commitment", response_model=Listing[Commitment])
def list_commitment(
    call: Keyed, source: From, wanted: Paging, provider: Only = None, period: Only = None
) -> Response:
    """In an energy market, how many units run. A provider sees only its own."""
    return source.page(call, "commitment", wanted, provider=provider, period=period)


@routes.get("/statement", response_model=Statement, responses=AS_FILE)
def get_statement(
    call: Keyed,
    source: From,
    form: Wanted,
    provider: Annotated[Name | None, Query(description="For the operator: whose it is.")] = None,
) -> Response:
    """What one provider is paid, to the cent. Amounts are decimal strings."""
    with source.read(call) as result:
        account = accounts.statement(result, provider)
        return (
            reply(account.paid) if form == "json" else download(downloads.statement(account), form)
        )


@routes.get("/settlement", response_model=Settlement, responses=AS_FILE)
def get_settlement(call: Operator, source: From, form: Wanted) -> Response:
    """What the operator pays: the sum of the providers' statements."""
    with source.read(call) as result:
        account = accounts.settlement(result)
        return (
            reply(account.paid) if form == "json" else download(downloads.settlement(account), form)
        )
