"""Routes for the results of one auction, which give 409 until it is cleared, and of any span."""

import asyncio
import threading
from asyncio import FIRST_COMPLETED
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import datetime
from typing import Annotated
from weakref import WeakValueDictionary

import sqlalchemy as sa
from fastapi import APIRouter, Depends, Query, Response

from clearing.documents.fields import Label, Name
from clearing.documents.products import GoodKind
from clearing.documents.result import (
    Award,
    Charge,
    Commitment,
    MakeWhole,
    PeriodPrices,
    ResponsePrice,
    Security,
)
from clearing.report.tables import PRICES, SECURITY
from clearing.settlement.statements import Settlement, Statement
from freqclear.access.callers import ANONYMOUS
from freqclear.access.throttling import with_checkpoints
from freqclear.db.database import Database
from freqclear.db.failures import DATABASE_FAILURES
from freqclear.db.paging import Page, PageRequest, page_by_position
from freqclear.db.schema import auctions
from freqclear.market import charges, downloads, statements, time_spans
from freqclear.market.charges import AuctionCharge
from freqclear.market.open_book import readable_awards
from freqclear.market.results import AWARD_PARTS, Filter, Part, ResultView
from freqclear.market.time_spans import AuctionPrices, Span
from freqclear.web.calls import (
    Anyone,
    Call,
    Keyed,
    MaybeKeyed,
    Operator,
    require_same_key,
    wait_for_disconnect,
)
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

_POLL_S = 0.1


class ResultWaiters:
    """Callers who wait for an auction's result. Use it from the event loop only.

    Any process may publish the result, so one task polls the database for all of this process's
    waiters. A waiter is only an event, and holds no thread and no connection.
    """

    def __init__(self, database: Database, stopping: threading.Event) -> None:
        self._database, self._stopping = database, stopping
        # An auction drops out when its last waiter lets go of its event.
        self._ended: WeakValueDictionary[str, asyncio.Event] = WeakValueDictionary()
        self._watcher: asyncio.Task[None] | None = None

    async def until_ended(self, auction_id: str) -> None:
        """Wait until it is cleared or cancelled, or proves not to exist, or the service stops."""
        ended = self._ended.setdefault(auction_id, asyncio.Event())
        if self._watcher is None or self._watcher.done():
            self._watcher = asyncio.create_task(self._watch())
        await ended.wait()

    async def _watch(self) -> None:
        while awaited := set(self._ended):
            with suppress(*DATABASE_FAILURES):  # Waiters outlast an outage, or else time out.
                for auction_id in awaited - await asyncio.to_thread(self._read_undecided, awaited):
                    self._ended.pop(auction_id, asyncio.Event()).set()
            await asyncio.sleep(_POLL_S)

    def _read_undecided(self, auction_ids: Collection[str]) -> set[str]:
        if self._stopping.is_set():
            return set()
        query = sa.select(auctions.c.id).where(
            auctions.c.id.in_(auction_ids), auctions.c.state.in_(["open", "closed"])
        )
        with self._database.reading() as connection:
            return set(connection.scalars(query))


result_routes = APIRouter(prefix="/v1/auctions/{auction}", tags=["results"])

Only = Annotated[Name | None, Query(description="Only the rows with this.")]


class PeriodResponsePrice(ResponsePrice):
    period: str
    """The period's id."""
    start: datetime | None = None
    """Of the period."""
    end: datetime | None = None
    """Of the period."""


@dataclass(frozen=True)
class ResultSource:
    """The result that a request reads."""

    auction_id: str
    clearing_id: str | None

    @contextmanager
    def read(self, call: Call, *, for_awards: bool = False) -> Iterator[ResultView]:
        view = readable_awards if for_awards else ResultView.of
        with call.reading() as connection:
            yield view(connection, call.caller, self.auction_id, self.clearing_id)

    def page(self, call: Call, part: Part, wanted: PageRequest, **filters: Filter) -> Response:
        """The next page is from the same result, even if a correction has replaced it by then."""
        with self.read(call, for_awards=part in AWARD_PARTS) as result:
            page = result.documents(part, wanted, **filters)
        return page_reply(call.request, page, clearing=result.clearing_id)


async def _result_source(
    auction: Name,
    clearing: Annotated[
        Name | None,
        Query(description="A result that was replaced or, for the operator, a what-if's."),
    ] = None,
) -> ResultSource:
    return ResultSource(auction, clearing)


From = Annotated[ResultSource, Depends(_result_source)]


async def _wait_for_result(
    call: MaybeKeyed,
    auction: Name,
    wait: Annotated[float, Query(ge=0, le=3600, description="Seconds to wait for a result.")] = 0,
) -> None:
    """This is a dependency, so that the wait is over before a download takes its turn."""
    if not wait or call.caller is ANONYMOUS:  # A visitor would wait in the visitors' one turn.
        return
    waiters: ResultWaiters = call.request.app.state.waiters
    endings = waiters.until_ended(auction), wait_for_disconnect(call.request)
    tasks = list(map(asyncio.create_task, endings))
    _, pending = await asyncio.wait(tasks, timeout=wait, return_when=FIRST_COMPLETED)
    for task in pending:
        task.cancel()
    await require_same_key(call)


@result_routes.get(
    "/awards",
    response_model=Listing[Award],
    responses=FILE_RESPONSES,
    dependencies=[Depends(_wait_for_result)],
)
def list_awards(
    call: MaybeKeyed,
    source: From,
    wanted: Paging,
    form: RequestedFormat,
    provider: Only = None,
    offer: Only = None,
    period: Only = None,
    kind: GoodKind | None = None,
    won: Annotated[bool | None, Query(description="Only winners, or only losers.")] = None,
) -> Response:
    """With losers, and each row's reason.

    A provider sees only its own. Anyone sees all, once an auction with `publish_book` has cleared.
    """
    filters: dict[str, Filter] = {"provider": provider, "offer": offer, "period": period}
    filters |= {"kind": kind, "won": won}
    if form == "json":
        return source.page(call, "awards", wanted, **filters)
    with source.read(call, for_awards=True) as result:
        return download(downloads.awards_download(result, form, **filters), form)


@result_routes.get("/prices", response_model=Listing[PeriodPrices], responses=FILE_RESPONSES)
def list_prices(
    call: Anyone, source: From, wanted: Paging, form: RequestedFormat, period: Only = None
) -> Response:
    """By period, per unit and hour. A shape that lost is listed only for its provider."""
    if form == "json":
        return source.page(call, "prices", wanted, period=period)
    with source.read(call) as result:
        return download(downloads.table_download(result, PRICES, form, period), form)


@result_routes.get("/prices/response", response_model=Listing[PeriodResponsePrice])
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
        for each in map(PeriodPrices.model_validate_json, with_checkpoints(page.items))
    ]
    return page_reply(call.request, Page(items, page.next_cursor), clearing=result.clearing_id)


@result_routes.get("/security", response_model=Listing[Security], responses=FILE_RESPONSES)
def list_security(
    call: Anyone, source: From, wanted: Paging, form: RequestedFormat, period: Only = None
) -> Response:
    """What the awards do against the worst fall and rise. Rounded, except for the operator."""
    if form == "json":
        return source.page(call, "security", wanted, period=period)
    with source.read(call) as result:
        return download(downloads.table_download(result, SECURITY, form, period), form)


@result_routes.get("/make-whole", response_model=Listing[MakeWhole])
def list_make_whole(
    call: MaybeKeyed, source: From, wanted: Paging, provider: Only = None
) -> Response:
    """What winners are owed on top of their payments. It is as sealed as the awards are."""
    return source.page(call, "make_whole", wanted, provider=provider)


@result_routes.get("/commitment", response_model=Listing[Commitment])
def list_commitment(
    call: Keyed, source: From, wanted: Paging, provider: Only = None, period: Only = None
) -> Response:
    """In an energy market, how many units run. A provider sees only its own."""
    return source.page(call, "commitment", wanted, provider=provider, period=period)


@result_routes.get("/statement", response_model=Statement, responses=FILE_RESPONSES)
def get_statement(
    call: Keyed,
    source: From,
    form: RequestedFormat,
    provider: Annotated[Name | None, Query(description="For the operator: whose it is.")] = None,
) -> Response:
    """What one provider is paid, to the cent. Amounts are decimal strings."""
    with source.read(call) as result:
        account = statements.build_statement(result, provider)
        if form == "json":
            return reply(account.paid)
        return download(downloads.statement_download(account), form)


@result_routes.get("/settlement", response_model=Settlement, responses=FILE_RESPONSES)
def get_settlement(call: Operator, source: From, form: RequestedFormat) -> Response:
    """What the operator pays: the sum of the providers' statements."""
    with source.read(call) as result:
        account = statements.build_settlement(result)
        if form == "json":
            return reply(account.paid)
        return download(downloads.settlement_download(account), form)


@result_routes.get("/charges", response_model=Listing[Charge], responses=FILE_RESPONSES)
def list_charges(
    call: Operator, source: From, wanted: Paging, form: RequestedFormatInTurn, period: Only = None
) -> Response:
    """What each loss pays of all that is paid but for energy, after outages and deductions."""
    with source.read(call) as result:
        if form != "json":
            return download(downloads.charges_download(result, period), form)
        page = page_by_position(charges.read_charges(result, period), wanted)
    return page_reply(call.request, page, clearing=result.clearing_id)


span_routes = APIRouter(prefix="/v1", tags=["results"])

_FROM = "A delivery date, or a time. A time with no offset is read on each auction's own clock."
_TO = "The same. The span ends just before it, so January ends at `2027-02-01`."


async def _read_span(
    start: Annotated[str | None, Query(alias="from", description=_FROM)] = None,
    end: Annotated[str | None, Query(alias="to", description=_TO)] = None,
) -> Span:
    return Span.read(start, end)


During = Annotated[Span, Depends(_read_span)]
Currency = Annotated[Label | None, Query(description="Needed where the span has several.")]


@span_routes.get("/prices", response_model=Listing[AuctionPrices], responses=FILE_RESPONSES)
def list_span_prices(call: Anyone, span: During, wanted: Paging, form: RequestedFormat) -> Response:
    """A row for each cleared period that starts in the span, in time order."""
    with call.reading() as connection:
        if form == "json":
            page = time_spans.list_span_prices(connection, call.caller, span, wanted)
            return page_reply(call.request, page)
        table = downloads.span_prices_download(connection, call.caller, span, form)
    return download(table, form)


@span_routes.get("/statement", response_model=Statement, responses=FILE_RESPONSES)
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


@span_routes.get("/settlement", response_model=Settlement, responses=FILE_RESPONSES)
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


@span_routes.get("/charges", response_model=Listing[AuctionCharge], responses=FILE_RESPONSES)
def list_span_charges(
    call: Operator,
    span: During,
    wanted: Paging,
    form: RequestedFormatInTurn,
    currency: Annotated[Label | None, Query(description="Only the auctions in this.")] = None,
) -> Response:
    """What each loss pays for the cleared periods that start in the span, auction by auction."""
    with call.reading() as connection:
        if form == "json":
            page = charges.list_span_charges(connection, call.caller, span, wanted, currency)
            return page_reply(call.request, page)
        table = downloads.span_charges_download(connection, call.caller, span, currency)
    return download(table, form)
