"""The service's simulations, which run in a process of their own.

In a thread, one would take the GIL from a download at each row that the download reads.
"""

import os
import signal
from collections.abc import Callable

from anyio import to_process

from app.memory import offer_to_the_kernel
from app.simulation.output import Format, render
from clearing.simulation import RampSearch, Scenario, fastest_ramp, simulate

# Some seconds of one core. The command line allows ten times as much.
MAX_WORK = 500_000


def trace(scenario: Scenario, form: Format) -> bytes:
    return render(simulate(scenario, max_work=MAX_WORK), form)


def ramp(search: RampSearch) -> bytes:
    return fastest_ramp(search, max_work=MAX_WORK).model_dump_json().encode()


async def run(job: Callable[[], bytes]) -> bytes:
    """The process is kept for the next job, and ends with this one."""
    return await to_process.run_sync(_in_child, job, cancellable=True)


def _in_child(job: Callable[[], bytes]) -> bytes:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the service to act on.
    offer_to_the_kernel(first=True)
    if hasattr(os, "nice"):
        os.nice(5 - min(5, os.nice(0)))
    return job()
