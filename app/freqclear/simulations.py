"""The service's simulations: the processes that run them, and a period's public curve.

They run in processes because a thread would take the GIL from downloads at every row.
"""

import asyncio
import math
from collections.abc import AsyncIterator, Callable
from concurrent.futures import BrokenExecutor
from functools import partial
from time import monotonic
from typing import Annotated, TypeVar

from anyio import from_thread
from fastapi import Depends, Request

from clearing.documents.fields import Document
from clearing.documents.products import Direction
from clearing.documents.result import Security
from clearing.documents.terms import Grid
from clearing.report.charts import Chart, response_chart, simulate_around_nadir
from clearing.report.security import contingencies
from clearing.simulation import RampSearch, Scenario, fastest_ramp, simulate
from freqclear.access import throttling
from freqclear.errors import RequestError
from freqclear.files.traces import TraceFormat, render_simulation
from freqclear.processes import SimulatorPool
from freqclear.web.calls import service_of, take_turn

T = TypeVar("T")

# This is some seconds of one core. The command line allows ten times as much.
_MAX_WORK = 500_000
# Up to this many plain ramps are simulated in the request's thread, which is quicker.
_FEW_SHAPES = 100
_PUBLIC_SAMPLES = 41
# Callers with a key take turns at one process, and visitors at the other.
_SIMULATORS = SimulatorPool(workers=2)


def render_trace(scenario: Scenario, form: TraceFormat) -> bytes:
    return render_simulation(simulate(scenario, max_work=_MAX_WORK), form)


def render_fastest_ramp(search: RampSearch) -> bytes:
    return fastest_ramp(search, max_work=_MAX_WORK).model_dump_json().encode()


async def _in_turn(request: Request) -> AsyncIterator[None]:
    async with take_turn(request, service_of(request).simulations):
        yield


TurnToSimulate = Annotated[None, Depends(_in_turn, scope="function")]
"""A route that calls `run_for_period` takes this, after its `Call` parameter."""


def run_for_period(
    job: Callable[[Security, Grid, Direction], T],
    security: Security,
    grid: Grid,
    direction: Direction,
) -> T:
    """Run a job that simulates a period, from a request's thread, and charge the caller's time."""
    response = security.response if direction == "up" else security.rise_response
    if len(response) <= _FEW_SHAPES and not any(each.definition for each in response):
        return job(security, grid, direction)
    throttling.checkpoint()
    started_s = monotonic()
    try:
        return from_thread.run(run_in_process, partial(job, security, grid, direction))
    finally:
        if budget := throttling.current_budget.get():
            budget.child_s += monotonic() - started_s


async def run_in_process(job: Callable[[], T]) -> T:
    """Run a job in a simulator process, which is kept for the next and ends with the service."""
    try:
        return await asyncio.wrap_future(await asyncio.to_thread(_SIMULATORS.submit, job))
    except BrokenExecutor:
        detail = "the simulator's process died, perhaps for lack of memory; retry later"
        raise RequestError("unavailable", detail, headers={"Retry-After": "2"}) from None


class Curve(Document):
    """Frequency after a period's worst fault, if every winner gives what is counted on."""

    period: str
    """The period's id."""
    direction: Direction = "up"
    """`down` for a rise."""
    limit_hz: float
    """The lowest allowed frequency, or the highest in a rise."""
    time_s: list[float]
    """Time since the fault."""
    frequency_hz: list[float]
    """Frequency at each time, to about a thousandth of the allowed deviation."""


def response_stack(security: Security, grid: Grid, direction: Direction) -> Chart:
    """Chart the response that meets a period's worst loss. It is for the operator alone."""
    run = simulate_around_nadir(security, grid, direction, max_work=_MAX_WORK)
    return response_chart(run, security)


def public_curve(security: Security, grid: Grid, direction: Direction = "up") -> Curve:
    """Simulate a period coarsely, as the bends of an exact curve reveal each product's volume."""
    run = simulate_around_nadir(security, grid, direction, _PUBLIC_SAMPLES, max_work=_MAX_WORK)
    nominal_hz, allowed_hz = grid.nominal_frequency_hz, grid.limit_hz(direction)
    decimals = 2 - math.floor(math.log10(allowed_hz))
    sign = -1 if direction == "up" else 1
    frequency_hz = [round(hz, decimals) for hz in run.frequency_hz]
    if contingencies(security).get(direction, security).overshoot_hz is None:
        # Ramps alone never back off in the model, so they would go on past nominal.
        frequency_hz = [(min if sign < 0 else max)(hz, nominal_hz) for hz in frequency_hz]
    return Curve(
        period=security.period,
        direction=direction,
        limit_hz=round(nominal_hz + sign * allowed_hz, 9),
        time_s=run.time_s,
        frequency_hz=frequency_hz,
    )
