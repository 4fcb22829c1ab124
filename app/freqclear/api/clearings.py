"""Routes for clearings, what-ifs, corrections and exclusions."""

import asyncio
from collections.abc import Callable
from functools import partial
from time import monotonic
from typing import Annotated, Any, TypeVar

import sqlalchemy as sa
from fastapi import APIRouter, Query, Response
from fastapi.concurrency import run_in_threadpool

from clearing import Market
from clearing.documents.fields import Name
from clearing.settlement.comparison import Comparison
from freqclear.actions import clearings
from freqclear.errors import RequestError
from freqclear.market import auctions, exclusions, gate
from freqclear.market.clearings import records
from freqclear.market.clearings.corrections import Correction, NewCorrection, published_corrections
from freqclear.market.clearings.records import Clearing, ClearingSummary
from freqclear.market.exclusions import Exclusion, NewExclusion
from freqclear.market.results import ResultView
from freqclear.market.what_ifs import WhatIf, baseline_id_of, compare_with_baseline
from freqclear.web.bodies import Body
from freqclear.web.calls import Call, Keyed, Operator
from freqclear.web.openapi import describe_request
from freqclear.web.replies import Listing, Paging, page_reply, reply, with_notices

T = TypeVar("T")

clearing_routes = APIRouter(prefix="/v1", tags=["clearings"])

_CORRECTIONS = "/auctions/{auction}/corrections"
_EXCLUSIONS = "/auctions/{auction}/exclusions"
_POLL_S = 0.1
_STARTS_A_CLEARING: dict[str, Any] = {
    "status_code": 202,
    "response_model": Clearing,
    "responses": {200: {"model": Clearing, "description": "It ended within `wait`"}},
}
Wait = Annotated[float, Query(ge=0, le=3600, description="Seconds to wait for it to end.")]
TimeLimit = Annotated[
    float | None, Query(gt=0, le=86_400, description="In place of the auction's own.")
]
WithResult = Annotated[bool, Query(description="False leaves out a result, which can be large.")]


@clearing_routes.post("/auctions/{auction}/clearings", **_STARTS_A_CLEARING)
async def start_clearing(
    call: Operator,
    auction: Name,
    wait: Wait = 0,
    include_result: WithResult = True,
    time_limit_s: TimeLimit = None,
) -> Response:
    """Close the gate and clear. A repeat gives the same clearing, unless that one failed."""

    def queue(_: list[str]) -> ClearingSummary:
        return clearings.start_clearing(call, auction, time_limit_s)

    return await _queue_and_reply(call, queue, wait, include_result)


@clearing_routes.post(
    "/auctions/{auction}/what-ifs", **_STARTS_A_CLEARING, openapi_extra=describe_request(WhatIf)
)
async def start_what_if(
    call: Operator, auction: Name, body: Body, wait: Wait = 0, include_result: WithResult = True
) -> Response:
    """Clear the book as it stands, with changes. The gate stays open, and nothing is published."""

    def queue(notices: list[str]) -> ClearingSummary:
        what_if = body.document(WhatIf) if body.data else WhatIf()
        return clearings.start_what_if(call, auction, what_if, notices.extend)

    return await _queue_and_reply(call, queue, wait, include_result)


@clearing_routes.post(
    _CORRECTIONS, **_STARTS_A_CLEARING, openapi_extra=describe_request(NewCorrection, retry=True)
)
async def start_correction(
    call: Operator,
    auction: Name,
    body: Body,
    wait: Wait = 0,
    include_result: WithResult = True,
    time_limit_s: TimeLimit = None,
) -> Response:
    """Clear again with what was wrong put right. The earlier result stands until that is done."""

    def queue(notices: list[str]) -> ClearingSummary:
        wanted = body.document(NewCorrection)

        def store(connection: sa.Connection) -> Response:
            return reply(
                clearings.start_correction(
                    connection, call, auction, wanted, notices.append, time_limit_s
                )
            )

        queued = call.write(store, body.data)
        clearings.wake_dispatcher(call)
        return ClearingSummary.model_validate_json(bytes(queued.body))

    return await _queue_and_reply(call, queue, wait, include_result)


@clearing_routes.get(_CORRECTIONS, response_model=Listing[Correction])
def list_corrections(call: Keyed, auction: Name, wanted: Paging) -> Response:
    """Those that were published, oldest first, with their reasons."""
    with call.reading() as connection:
        auctions.find_auction(connection, auction)
        page = published_corrections(connection, call.caller, auction, wanted)
    return page_reply(call.request, page)


@clearing_routes.get("/auctions/{auction}/clearings", response_model=Listing[ClearingSummary])
def list_clearings(
    call: Operator, auction: Name, wanted: Paging, indicative: bool | None = None
) -> Response:
    """With what-ifs, newest first."""
    with call.reading() as connection:
        auctions.find_auction(connection, auction)
        page = records.list_clearings(connection, auction, wanted, indicative)
    return page_reply(call.request, page)


@clearing_routes.get("/clearings/{clearing}", response_model=Clearing)
async def get_clearing(
    call: Operator, clearing: Name, wait: Wait = 0, include_result: WithResult = True
) -> Response:
    """Its stage and gap while it runs, and then its result or its error."""
    found = await _wait_for_end(call, clearing, wait)
    return reply(await run_in_threadpool(_dump_clearing, call, found, include_result))


@clearing_routes.get("/clearings/{clearing}/comparison", response_model=Comparison)
async def compare_clearing(
    call: Operator,
    clearing: Name,
    baseline: Annotated[
        Name | None, Query(description="Another clearing of the auction, in place of its own.")
    ] = None,
    wait: Annotated[float, Query(ge=0, le=3600, description="Seconds to wait for both.")] = 0,
) -> Response:
    """A what-if beside its baseline, or a correction beside the result that it replaces."""

    def read(work: Callable[[sa.Connection], T]) -> T:
        with call.reading() as connection:
            return work(connection)

    deadline = monotonic() + wait
    found = await _wait_for_end(call, clearing, wait)
    baseline = baseline or await run_in_threadpool(read, partial(baseline_id_of, clearing=found))
    if baseline is None:
        message = "this clearing has none; name one to compare it with"
        raise RequestError.at("baseline", message, "conflict")
    await _wait_for_end(call, baseline, deadline - monotonic())
    compare = partial(
        compare_with_baseline, caller=call.caller, clearing=found, baseline_id=baseline
    )
    async with call.service.computations.turn(call.request.state.identity):
        return reply(await run_in_threadpool(read, compare))


@clearing_routes.get("/clearings/{clearing}/market", response_model=Market)
def get_clearing_input(call: Operator, clearing: Name) -> Response:
    """The exact bytes that were cleared, whose hash is `input_sha256`."""
    with call.reading() as connection:
        found = records.get_clearing(connection, clearing)
        return reply(records.clearing_input(connection, found.id))


@clearing_routes.post(
    _EXCLUSIONS,
    status_code=201,
    response_model=Exclusion,
    openapi_extra=describe_request(NewExclusion, retry=True),
)
def exclude_offers(call: Operator, auction: Name, body: Body) -> Response:
    """After the gate, leave out an offer or a provider. A running clearing stops: clear again."""
    new = body.document(NewExclusion)

    def store(connection: sa.Connection) -> Response:
        return reply(gate.exclude_offers(connection, call.caller, auction, new), 201)

    return call.write(store, body.data)


@clearing_routes.get(_EXCLUSIONS, response_model=Listing[Exclusion])
def list_exclusions(call: Keyed, auction: Name, wanted: Paging) -> Response:
    """With their reasons. A provider sees only its own."""
    with call.reading() as connection:
        auctions.find_auction(connection, auction)
        page = exclusions.list_exclusions(connection, call.caller, auction, wanted)
    return page_reply(call.request, page)


@clearing_routes.delete(_EXCLUSIONS, status_code=204)
def lift_exclusion(
    call: Operator, auction: Name, provider: Name, offer: Name | None = None
) -> None:
    """Take back the exclusion that names this provider and offer."""
    with call.writing() as connection:
        gate.lift_exclusion(connection, call.caller, auction, provider, offer)


async def _queue_and_reply(
    call: Call, queue: Callable[[list[str]], ClearingSummary], wait_s: float, with_result: bool
) -> Response:
    notices: list[str] = []
    # Keep out of the requests' thread pool, as a clearing waits for requests that need a thread.
    queued = await asyncio.to_thread(queue, notices)
    clearing = await _wait_for_end(call, queued.id, wait_s)
    content = await run_in_threadpool(_dump_clearing, call, clearing, with_result)
    status = 200 if wait_s and clearing.is_finished else 202
    started = reply(content, status, {"Location": f"/v1/clearings/{clearing.id}"})
    return with_notices(started, notices)


async def _wait_for_end(call: Call, clearing_id: str, wait_s: float) -> ClearingSummary:
    """Poll with no thread or connection held, as another machine may run the clearing."""

    def read_clearing() -> ClearingSummary:
        with call.reading() as connection:
            return records.get_clearing(connection, clearing_id)

    deadline = monotonic() + wait_s
    while True:
        clearing = await run_in_threadpool(read_clearing)
        if clearing.is_finished or monotonic() >= deadline or call.service.stopping.is_set():
            return clearing
        await asyncio.sleep(_POLL_S)


def _dump_clearing(call: Call, clearing: ClearingSummary, with_result: bool) -> str:
    result = "null"
    if with_result and clearing.state == "done":
        with call.reading() as connection:
            result = ResultView(connection, call.caller, clearing.id).whole_json()
    return f'{clearing.model_dump_json()[:-1]},"result":{result}}}'
