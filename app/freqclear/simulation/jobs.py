"""The service's simulations, which run in a process of their own.

In a thread, one would take the GIL from a download at each row that the download reads.
"""

import os
import signal
from collections.abc import AsyncIterator, Callable
from functools import partial
from time import monotonic
from typing import Annotated, TypeVar

from anyio import BrokenWorkerProcess, from_thread, to_process
from fastapi import Depends, Request

from clearing.documents.products import Direction
from clearing.documents.result import Security
from clearing.documents.terms import Grid
from clearing.simulation import RampSearch, Scenario, fastest_ramp, simulate
from freqclear.access import budgets
from freqclear.memory import offer_to_the_kernel
from freqclear.problems import Problem
from freqclear.simulation.output import Format, render
from freqclear.web.calls import service_of, turn_of

T = TypeVar("T")

# Some seconds of one core. The command line allows ten times as much.
MAX_WORK = 500_000
_FEW_SHAPES = 100
_NICENESS = 5


def trace(scenario: Scenario, form: Format) -> bytes:
    return render(simulate(scenario, max_work=MAX_WORK), form)


def ramp(search: RampSearch) -> bytes:
    return fastest_ramp(search, max_work=MAX_WORK).model_dump_json().encode()


async def _in_turn(request: Request) -> AsyncIterator[None]:
    async with turn_of(request, service_of(request).simulations):
        yield


TurnToSimulate = Annotated[None, Depends(_in_turn, scope="function")]
"""For a route that calls `of_period`. Put it after the call."""


def of_period(
    job: Callable[[Security, Grid, Direction], T],
    security: Security,
    grid: Grid,
    direction: Direction,
) -> T:
    """From a request's thread. A few plain ramps are not worth the wait for a process to start."""
    response = security.response if direction == "up" else security.rise_response
    if len(response) <= _FEW_SHAPES and not any(each.definition for each in response):
        return job(security, grid, direction)
    budgets.checkpoint()
    started_s = monotonic()
    try:
        return from_thread.run(run, partial(job, security, grid, direction))
    finally:
        if budget := budgets.current.get():
            budget.child_s += monotonic() - started_s


async def run(job: Callable[[], T]) -> T:
    """The process is kept for the next job, and ends with the service."""
    try:
        return await to_process.run_sync(_in_child, job, cancellable=True)
    except BrokenWorkerProcess:
        detail = "the simulator's process died, perhaps for lack of memory; retry later"
        raise Problem("unavailable", detail, headers={"Retry-After": "2"}) from None


def _in_child(job: Callable[[], T]) -> T:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the service to act on.
    offer_to_the_kernel(first=True)
    if hasattr(os, "nice"):
        os.nice(max(0, _NICENESS - os.nice(0)))
    return job()
