"""Routes for the simulator."""

from collections.abc import Callable
from functools import partial
from typing import Annotated, Any, TypeVar

from fastapi import APIRouter, Query, Response
from fastapi.concurrency import run_in_threadpool
from pydantic import BaseModel

from clearing.documents.fields import Document, Megawatts, Name, Number
from clearing.documents.products import Direction
from clearing.documents.result import Security
from clearing.documents.terms import Grid
from clearing.simulation import HonestRamp, RampSearch, Scenario, Simulation, period_scenario
from freqclear import simulations
from freqclear.files.json_documents import validating
from freqclear.files.traces import MEDIA_TYPES, TraceFormat
from freqclear.market.results import ResultView
from freqclear.simulations import Curve, public_curve
from freqclear.web.bodies import receive_upload
from freqclear.web.calls import Anyone, Call, Keyed, Operator, changes_nothing
from freqclear.web.openapi import describe_request
from freqclear.web.replies import reply

M = TypeVar("M", bound=BaseModel)

simulation_routes = APIRouter(prefix="/v1", tags=["simulator"])

_TRACE: dict[str, Any] = {
    "response_model": Simulation,
    "responses": {200: {"content": {each.partition(";")[0]: {} for each in MEDIA_TYPES.values()}}},
}
RequestedTraceFormat = Annotated[TraceFormat, Query(alias="format")]


class PeriodScenario(Document):
    """A cleared period's worst fault. Fields are as in a scenario, and replace the period's."""

    period: Name
    direction: Direction = "up"
    """`down` for the rise after its largest loss of demand."""
    loss_mw: Megawatts | None = None
    inertia_mws: Number | None = None
    damping_mw_per_hz: Number | None = None
    start_frequency_hz: Number | None = None
    duration_s: Number | None = None
    samples: int | None = None


@simulation_routes.post("/simulations", **_TRACE, openapi_extra=describe_request(Scenario))
@changes_nothing
async def simulate_scenario(call: Keyed, form: RequestedTraceFormat = "json") -> Response:
    """Frequency after a loss, for a portfolio given by hand. Nothing is stored."""
    return await _reply_with_trace(call, await _receive_document(call, Scenario), form)


@simulation_routes.post(
    "/auctions/{auction}/simulations", **_TRACE, openapi_extra=describe_request(PeriodScenario)
)
@changes_nothing
async def simulate_period(
    call: Operator, auction: Name, form: RequestedTraceFormat = "json"
) -> Response:
    """The same for a cleared period, with each product and shape of response that it bought."""
    wanted = await _receive_document(call, PeriodScenario)
    changes = wanted.model_dump(exclude={"period"}, exclude_none=True)
    security, grid = await run_in_threadpool(_read_cleared_period, call, auction, wanted.period)
    with validating(changes):
        scenario = period_scenario(security, grid, **changes)
    return await _reply_with_trace(call, scenario, form)


@simulation_routes.get("/auctions/{auction}/frequency", response_model=Curve)
def get_frequency(
    call: Anyone,
    auction: Name,
    period: Name,
    _: simulations.TurnToSimulate,
    direction: Annotated[Direction, Query(description="`down` for the rise.")] = "up",
) -> Response:
    """A cleared period's frequency curve, too coarse to give away any award."""
    return reply(
        simulations.run_for_period(
            public_curve, *_read_cleared_period(call, auction, period), direction
        )
    )


@simulation_routes.post(
    "/fastest-ramp", response_model=HonestRamp, openapi_extra=describe_request(RampSearch)
)
@changes_nothing
async def find_fastest_ramp(call: Keyed) -> Response:
    """The fastest ramp that a droop controller may honestly offer."""
    return reply(
        await _run_in_turn(
            call,
            partial(simulations.render_fastest_ramp, await _receive_document(call, RampSearch)),
        )
    )


def _read_cleared_period(call: Call, auction_id: str, period: str) -> tuple[Security, Grid]:
    with call.reading() as connection:
        result = ResultView.published(connection, call.caller, auction_id)
        return result.security_for_curve(period), result.auction.terms.grid


async def _receive_document(call: Call, model: type[M]) -> M:
    """Read the body before waiting for a turn to simulate, so that no upload waits for that."""
    async with receive_upload(call.request) as body:
        return await run_in_threadpool(body.document, model)


async def _reply_with_trace(call: Call, scenario: Scenario, form: TraceFormat) -> Response:
    content = await _run_in_turn(call, partial(simulations.render_trace, scenario, form))
    return Response(content, media_type=MEDIA_TYPES[form])


async def _run_in_turn(call: Call, job: Callable[[], bytes]) -> bytes:
    async with call.service.simulations.turn(call.request.state.identity):
        return await simulations.run_in_process(job)
