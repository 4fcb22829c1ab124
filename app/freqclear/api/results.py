"""Routes for the results of one auction, and of any span of time."""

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

from clearing.documents.fields import Name
from clearing.documents.products import GoodKind
from clearing.documents.result import (
    Award,
    Commitment,
    MakeWhole,
    PeriodPrices,
    ResponsePrice,
    Security,
)
from clearing.report.tables import PRICES, SECURITY
from clearing.settlement.statements import Settlement, Statement
from freqclear.access.throttling import with_checkpoints
from freqclear.db.database import Database
from freqclear.db.outages import OUTAGES
from freqclear.db.paging import Page, PageRequest
from freqclear.db.schema import auctions
from freqclear.market import downloads, statements
from freqclear.market.results import Filter, Part, ResultView
from freqclear.web.calls import Anyone, Call, Keyed, Operator, require_same_key, wait_for_disconnect
from freqclear.web.openapi import FILE_RESPONSES
from freqclear.web.replies import Listing, Paging, RequestedFormat, download, page_reply, reply

# MERGED: Callers who wait for an auction's result. Use this from the event loop only.
# MERGED:
# MERGED: Any process may publish the result, so the database must be asked. One task asks for all of this
# MERGED: process's waiters at once, and a waiter is only an event: it holds no thread and no connection.


_POLL_S = 0.1


class ResultWaiters:
    def __init__(self, database: Database, stopping: threading.Event) -> None:
        self._database, self._stopping = database, stopping
        # An auction drops out when its last waiter lets go of its event.
        self._ended: WeakValueDictionary[str, asyncio.Event] = WeakValueDictionary()
        self._watcher: asyncio.Task[None] | None = None

    async def until_ended(self, auction_id: str) -> None:
        """Until it is cleared or cancelled, or proves not to exist, or the service stops."""
        ended = self._ended.setdefault(auction_id, asyncio.Event())
        if self._watcher is None or self._watcher.done():
            self._watcher = asyncio.create_task(self._watch())
        await ended.wait()

    async def _watch(self) -> None:
        while awaited := set(self._ended):
            with suppress(*OUTAGES):  # The waiters outlast it, or else run out of time.
                for auction_id in awaited - await asyncio.to_thread(self._undecided, awaited):
                    self._ended.pop(auction_id, asyncio.Event()).set()
            await asyncio.sleep(_POLL_S)

    def _undecided(self, auction_ids: Collection[str]) -> set[str]:
        if self._stopping.is_set():
            return set()
        query = sa.select(auctions.c.id).where(
            auctions.c.id.in_(auction_ids), auctions.c.state.in_(["open", "closed"])
        )
        with self._database.reading() as connection:
            return set(connection.scalars(query))


# MERGED: Routes for a cleared auction's result. Each gives 409 until it is cleared.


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
class ResultSource:
    """The result that a request reads."""

    auction_id: str
    clearing_id: str | None

    @contextmanager
    def read(self, call: Call) -> Iterator[ResultView]:
        with call.reading() as connection:
            yield ResultView.of(connection, call.caller, self.auction_id, self.clearing_id)

    def page(self, call: Call, part: Part, wanted: PageRequest, **filters: Filter) -> Response:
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
) -> ResultSource:
    return ResultSource(auction, clearing)


From = Annotated[ResultSource, Depends(_source)]


async def _wait_for_result(
    call: Keyed,
    auction: Name,
    wait: Annotated[float, Query(ge=0, le=3600, description="Seconds to wait for a result.")] = 0,
) -> None:
    """A dependency, so that it is over before a download takes its turn."""
    if not wait:
        return
    waiters: ResultWaiters = call.request.app.state.waiters
    endings = map(
        asyncio.create_task, (waiters.until_ended(auction), wait_for_disconnect(call.request))
    )
    _, pending = await asyncio.wait(list(endings), timeout=wait, return_when=FIRST_COMPLETED)
    for task in pending:
        task.cancel()
    await require_same_key(call)


@routes.get(
    "/awards",
    response_model=Listing[Award],
    responses=FILE_RESPONSES,
    dependencies=[Depends(_wait_for_result)],
)
def list_awards(
    call: Keyed,
    source: From,
    wanted: Paging,
    form: RequestedFormat,
    provider: Only = None,
    offer: Only = None,
    period: Only = None,
    kind: GoodKind | None = None,
    won: Annotated[bool | None, Query(description="Only winners, or only losers.")] = None,
) -> Response:
    """With losers, and each row's reason. A provider sees only its own."""
    filters: dict[str, Filter] = {"provider": provider, "offer": offer, "period": period}
    filters |= {"kind": kind, "won": won}
    if form == "json":
        return source.page(call, "awards", wanted, **filters)
    with source.read(call) as result:
        return download(downloads.awards_download(result, **filters), form)


@routes.get("/prices", response_model=Listing[PeriodPrices], responses=FILE_RESPONSES)
def list_prices(
    call: Anyone, source: From, wanted: Paging, form: RequestedFormat, period: Only = None
) -> Response:
    """By period, per unit and hour. A shape that lost is listed only for its provider."""
    if form == "json":
        return source.page(call, "prices", wanted, period=period)
    with source.read(call) as result:
        return download(downloads.table_download(result, PRICES, form, period), form)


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
        for each in map(PeriodPrices.model_validate_json, with_checkpoints(page.items))
    ]
    return page_reply(call.request, Page(items, page.next_cursor), clearing=result.clearing_id)


@routes.get("/security", response_model=Listing[Security], responses=FILE_RESPONSES)
def list_security(
    call: Anyone, source: From, wanted: Paging, form: RequestedFormat, period: Only = None
) -> Response:
    """What the awards do against the worst fall and rise. Rounded, except for the operator."""
    if form == "json":
        return source.page(call, "security", wanted, period=period)
    with source.read(call) as result:
        return download(downloads.table_download(result, SECURITY, form, period), form)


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


@routes.get("/statement", response_model=Statement, responses=FILE_RESPONSES)
def get_statement(
    call: Keyed,
    source: From,
    form: RequestedFormat,
    provider: Annotated[Name | None, Query(description="For the operator: whose it is.")] = None,
) -> Response:
    """What one provider is paid, to the cent. Amounts are decimal strings."""
    with source.read(call) as result:
        account = statements.build_statement(result, provider)
        return (
            reply(account.paid)
            if form == "json"
            else download(downloads.statement_download(account), form)
        )


@routes.get("/settlement", response_model=Settlement, responses=FILE_RESPONSES)
def get_settlement(call: Operator, source: From, form: RequestedFormat) -> Response:
    """What the operator pays: the sum of the providers' statements."""
    with source.read(call) as result:
        account = statements.build_settlement(result)
        return (
            reply(account.paid)
            if form == "json"
            else download(downloads.settlement_download(account), form)
        )
