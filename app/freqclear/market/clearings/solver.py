"""The solver process."""

import json
import os
import sys
import time
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from importlib import import_module
from importlib.metadata import version
from typing import TypeVar

from clearing import ClearingError, Result
from clearing.documents.result import ProgressListener
from freqclear.db.database import Database
from freqclear.db.outages import OUTAGES, Outage
from freqclear.logs import log, start_logging
from freqclear.market.clearings.queue import Claim
from freqclear.market.clearings.records import clearing_input
from freqclear.market.clearings.verified import clear_and_verify
from freqclear.market.results import StoredResult
from freqclear.processes import (
    become_solver,
    is_out_of_memory,
    raise_oom_score,
    reraise_scip_memory_errors,
    tune_for_large_books,
)

T = TypeVar("T")

LIBRARIES = "clearing.solve.pipeline", "pyscipopt", "scipy.linalg"

_PACKAGES = "freqclear", "cvxpy", "highspy", "pyscipopt", "scipy", "numpy"
_RETRY_S = 1


def main() -> None:
    job = json.loads(sys.stdin.read())
    to_runner = os.fdopen(os.dup(1), "w", buffering=1)
    become_solver(job["parent_id"])
    raise_oom_score(first=job["indicative"])
    if hasattr(os, "nice"):
        os.nice(5)  # The API must keep answering.
    tune_for_large_books()
    start_logging()
    reraise_scip_memory_errors()
    claim = Claim(job["clearing"], job["claim"])
    try:
        # Before the book is read: OpenBLAS tries for ever if it lacks memory as it loads.
        for module in LIBRARIES:
            import_module(module)
        solve_and_publish(
            Database(job["database_url"]),
            claim,
            lambda progress: print(json.dumps(asdict(progress)), file=to_runner),
        )
    except Exception as error:
        if is_out_of_memory(error):
            # The runner stores the failure, as this process may have no memory left to do so.
            os.write(2, b'{"event": "out of memory", "level": "error"}\n')
            os._exit(1)
        log.exception("solver crashed", clearing=claim.clearing)
        sys.exit(1)


def solve_and_publish(database: Database, claim: Claim, on_progress: ProgressListener) -> None:
    def read() -> bytes:
        with database.reading() as connection:
            return clearing_input(connection, claim.clearing)

    def fail(cause: str) -> None:
        with database.writing() as connection:
            claim.fail(connection, cause)

    def store(result: Result) -> None:
        stored = StoredResult.of(claim.clearing, result, _versions())
        with database.writing() as connection:
            claim.publish(connection, stored)

    def store_or_explain(result: Result) -> None:
        try:
            store(result)
        except OUTAGES as error:
            if (outage := Outage.of(error)) not in (Outage.DISK_FULL, Outage.DISK_FAILED):
                raise
            # If not even this fits, the result is kept until there is room.
            fail(f"the result could not be stored: {outage.value}")

    try:
        market_json = _retry_through_outages(read)
        with database.resting():
            result = clear_and_verify(market_json, on_progress)
    except ClearingError as error:
        if is_out_of_memory(error):
            raise
        _retry_through_outages(partial(fail, str(error)))
    else:
        _retry_through_outages(partial(store_or_explain, result))


def _retry_through_outages(step: Callable[[], T]) -> T:
    """Wait out an outage rather than lose the work. The runner's deadline bounds the wait."""
    reported = None
    while True:
        try:
            return step()
        except OUTAGES as error:
            if reported is not (outage := Outage.of(error)):
                log.error("solver waits", cause=outage.value)
            reported = outage
        time.sleep(_RETRY_S)


def _versions() -> dict[str, str]:
    from pyscipopt import Model

    scip = Model()
    parts = scip.getMajorVersion(), scip.getMinorVersion(), scip.getTechVersion()
    return {name: version(name) for name in _PACKAGES} | {"scip": ".".join(map(str, parts))}


if __name__ == "__main__":
    main()
