"""Routes for the simulator."""

from typing import Annotated, Any

from fastapi import APIRouter, Query, Response

from app.auctions import gate
from app.files.validation import validating
from app.results.views import ResultView
from app.simulation.curve import Curve, public_curve
from app.simulation.output import MEDIA_TYPES, Format, render
from app.web.bodies import Body
from app.web.calls import Anyone, Call, InTurn, Keyed, Operator
from app.web.openapi import takes
from app.web.replies import reply
from clearing.documents.fields import Document, Megawatts, Name, Number
from clearing.documents.result import Security
from clearing.documents.terms import Grid
from clearing.simulation import (
    HonestRamp,
    RampSearch,
    Scenario,
    Simulation,
    fastest_ramp,
    period_scenario,
    simulate,
)

routes = APIRouter(prefix="/v1", tags=["simulator"])

# Some seconds of one core. The command line allows ten times as much.
MAX_WORK = 500_000

_TRACE: dict[str, Any] = {
    "response_model": Simulation,
    "responses": {200: {"content": {each.partition(";")[0]: {} for each in MEDIA_TYPES.values()}}},
}
Wanted = Annotated[Format, Query(alias="format")]


class PeriodScenario(Document):
    """A cleared period's worst fault. Fields are as in a scenario, and replace the period's."""

    period: Name
    loss_mw: Megawatts | None = None
    inertia_mws: Number | None = None
    damping_mw_per_hz: Number | None = None
    start_frequency_hz: Number | None = None
    duration_s: Number | None = None
    samples: int | None = None


@routes.post("/simulations", **_TRACE, openapi_extra=takes(Scenario))
def simulate_scenario(call: Keyed, body: Body, _: InTurn, form: Wanted = "json") -> Response:
    """Frequency after a loss, for a portfolio given by hand. Nothing is stored."""
    return _trace(body.document(Scenario), form)


@routes.post("/auctions/{auction}/simulations", **_TRACE, openapi_extra=takes(PeriodScenario))
def simulate_period(
    call: Operator, auction: Name, body: Body, _: InTurn, form: Wanted = "json"
) -> Response:
    """The same for a cleared period, with an ideal ramp for each shape of awarded response."""
    wanted = body.document(PeriodScenario)
    changes = wanted.model_dump(exclude={"period"}, exclude_none=True)
    with validating(changes):
        scenario = period_scenario(*_cleared(call, auction, wanted.period), **changes)
    return _trace(scenario, form)


@routes.get("/auctions/{auction}/frequency", response_model=Curve)
def get_frequency(call: Anyone, auction: Name, period: Name, _: InTurn) -> Response:
    """A cleared period's frequency curve, too coarse to give away any award."""
    return reply(public_curve(*_cleared(call, auction, period)))


@routes.post("/fastest-ramp", response_model=HonestRamp, openapi_extra=takes(RampSearch))
def find_fastest_ramp(call: Keyed, body: Body, _: InTurn) -> Response:
    """The fastest ramp that a droop controller may honestly offer."""
    return reply(fastest_ramp(body.document(RampSearch), max_work=MAX_WORK))


def _cleared(call: Call, auction_id: str, period: str) -> tuple[Security, Grid]:
    with call.reading() as connection:
        result = ResultView.published(connection, call.caller, auction_id)
        return result.security_for_curve(period), gate.find(connection, auction_id).terms.grid


def _trace(scenario: Scenario, form: Format) -> Response:
    content = render(simulate(scenario, max_work=MAX_WORK), form)
    return Response(content, media_type=MEDIA_TYPES[form])
