"""One attempt at a clearing: the solver process, and the thread that supervises it.

The solver reads its input from the database and stores its own result. The supervisor renews the
claim's lease, enforces the time limit, and records a failure that the solver could not.
"""

import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict
from functools import partial
from importlib import import_module
from importlib.metadata import version
from typing import Any, Literal, TypeVar

from clearing import ClearingError, Result
from clearing.documents.result import ProgressListener
from freqclear.db.database import Database
from freqclear.db.failures import DATABASE_FAILURES, DatabaseFailure
from freqclear.logs import log, standard_error, start_logging
from freqclear.market.after_delivery.assessments import refresh_scores
from freqclear.market.clearings.queue import MAX_ATTEMPTS, Claim, claim_clearing
from freqclear.market.clearings.records import Failure, clearing_input
from freqclear.market.clearings.verified import clear_and_verify
from freqclear.market.results import StoredResult
from freqclear.processes import (
    OUT_OF_MEMORY,
    SolverProcess,
    fast_imports,
    is_out_of_memory,
    lower_priority,
)
from freqclear.settings import Settings

T = TypeVar("T")
_Ending = Literal["exited", "overran", "stopped", "lost"]

LIBRARIES = "clearing.solve.pipeline", "pyscipopt", "scipy.linalg"
"""What a solver imports before it reads its book."""

_MAX_OVERRUNS = 2
_POLL_S = 0.2
_LEASE_RENEWAL_S = 2.0
_RETRY_S = 1
_VERSIONED_PACKAGES = "freqclear", "cvxpy", "highspy", "pyscipopt", "scipy", "numpy"


def run_clearing(
    database: Database, settings: Settings, clearing_id: str, stopping: threading.Event
) -> None:
    """Claim a clearing and make one attempt at it.

    Nothing happens if it has finished or is claimed by another process, so repeats are harmless.
    """
    with database.writing() as connection:
        row = claim_clearing(connection, clearing_id)
    if row is None:
        return
    claim, allowed_s = Claim(row.id, row.claim), row.time_limit_s + settings.overrun_grace_s
    url = database.url.render_as_string(hide_password=False)
    work = partial(_solver_main, url, claim, is_what_if=row.indicative)
    with SolverProcess(work, log=standard_error.write) as solver:
        log.info("attempt started", clearing=row.id, attempt=row.attempts, solver_id=solver.pid)
        ending = _supervise(database, claim, solver, time.monotonic() + allowed_s, stopping)
    log.info("attempt ended", clearing=row.id, ending=ending, exit_code=solver.exit_code)

    cause, max_attempts = f"the solver stopped with exit code {solver.exit_code}", MAX_ATTEMPTS
    if ending == "overran":
        cause = f"{Failure.OVERRAN}, and was killed after {allowed_s:g} s"
        max_attempts = _MAX_OVERRUNS
    elif solver.ran_out_of_memory:
        log.error("out of memory", clearing=row.id)
        cause, max_attempts = OUT_OF_MEMORY, 1
    # Neither call changes anything if the solver stored an outcome. If the database is down, the
    # lease expires instead.
    with database.writing() as connection:
        if ending != "stopped" and row.attempts >= max_attempts:
            tried = f"gave up after {row.attempts} attempts: " if max_attempts > 1 else ""
            claim.fail(connection, tried + cause)
        else:
            claim.release(connection, counts_as_attempt=ending != "stopped")
    if row.replaces and ending != "stopped":
        refresh_scores(database, row.auction)


def _supervise(
    database: Database,
    claim: Claim,
    solver: SolverProcess[None],
    deadline: float,
    stopping: threading.Event,
) -> _Ending:
    """Renew the lease, with the solver's latest progress, until the attempt ends."""
    progress: dict[str, Any] | None = None
    stored, stored_at = progress, time.monotonic()
    while True:
        if reports := solver.receive(_POLL_S):
            (progress,) = reports[-1]
        if stopping.is_set():
            return "stopped"
        if solver.is_finished:
            return "exited"
        if time.monotonic() > deadline:
            return "overran"
        if time.monotonic() > stored_at + (_LEASE_RENEWAL_S if progress == stored else _POLL_S):
            stored, stored_at = progress, time.monotonic()
            with suppress(*DATABASE_FAILURES), database.writing() as connection:
                if not claim.renew(connection, progress):
                    return "lost"


def _solver_main(
    database_url: str, claim: Claim, report: Callable[..., None], *, is_what_if: bool
) -> None:
    """The work of the solver process."""
    lower_priority(is_expendable=is_what_if)
    start_logging()
    try:
        # OpenBLAS retries for ever if it lacks memory as it loads, so load it before the book.
        with fast_imports():
            for module in LIBRARIES:
                import_module(module)
        solve_and_publish(Database(database_url), claim, lambda progress: report(asdict(progress)))
    except Exception as error:
        if is_out_of_memory(error):
            raise  # The supervisor stores the failure, as there may be no memory here to do so.
        log.exception("solver crashed", clearing=claim.clearing)  # A traceback may quote an offer.
        sys.exit(1)


def solve_and_publish(database: Database, claim: Claim, on_progress: ProgressListener) -> None:
    """Clear the stored input, and store either the verified result or why there is none."""

    def read_input() -> bytes:
        with database.reading() as connection:
            return clearing_input(connection, claim.clearing)

    def fail(cause: str) -> None:
        with database.writing() as connection:
            claim.fail(connection, cause)

    def publish(result: Result) -> None:
        stored = StoredResult.of(claim.clearing, result, _solver_versions())
        try:
            with database.writing() as connection:
                claim.publish(connection, stored)
        except DATABASE_FAILURES as error:
            if not (cause := DatabaseFailure.of(error)).is_of_disk:
                raise
            # If even the failure does not fit, the result is retried until there is room.
            fail(f"{Failure.NOT_STORED}: {cause.value}")

    try:
        market_json = _retry_through_failures(read_input)
        with database.without_threads():
            result = clear_and_verify(market_json, on_progress)
    except ClearingError as error:
        if is_out_of_memory(error):
            raise
        _retry_through_failures(partial(fail, str(error)))
    else:
        _retry_through_failures(partial(publish, result))


def _retry_through_failures(step: Callable[[], T]) -> T:
    """Wait out an outage rather than lose the work. The supervisor's deadline bounds the wait."""
    reported = None
    while True:
        try:
            return step()
        except DATABASE_FAILURES as error:
            if reported is not (cause := DatabaseFailure.of(error)):
                log.error("solver waits", cause=cause.value)
            reported = cause
        time.sleep(_RETRY_S)


def _solver_versions() -> dict[str, str]:
    from pyscipopt import Model

    scip = Model()
    parts = scip.getMajorVersion(), scip.getMinorVersion(), scip.getTechVersion()
    packages = {name: version(name) for name in _VERSIONED_PACKAGES}
    return packages | {"scip": ".".join(map(str, parts))}
