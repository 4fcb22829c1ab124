"""The solver process. It reads its job from standard input, and writes progress as JSON lines."""

import gc
import json
import os
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict
from functools import partial
from importlib.metadata import version
from typing import TypeVar

import clearing
from app.clearings.claims import Claim
from app.clearings.documents import ResultSummary
from app.clearings.requests import input_of
from app.logs import log, start_logging
from app.processes import become_solver
from app.results.rows import rows_of
from app.store.database import OUTAGES, Database, insert_many
from app.store.schema import result_rows
from clearing.progress import Listener

T = TypeVar("T")

_PACKAGES = "freqclear", "cvxpy", "highspy", "pyscipopt", "scipy", "numpy"


def main() -> None:
    job = json.loads(sys.stdin.read())
    to_runner = os.fdopen(os.dup(1), "w", buffering=1)
    become_solver(job["parent_id"])
    if hasattr(os, "nice"):
        os.nice(5)  # The API must keep answering.
    gc.set_threshold(100_000)  # A book is many objects and little garbage.
    start_logging()
    claim = Claim(job["clearing"], job["claim"])
    try:
        solve(
            Database(job["database_url"]),
            claim,
            lambda progress: print(json.dumps(asdict(progress)), file=to_runner),
        )
    except Exception:
        log.exception("solver crashed", clearing=claim.clearing)
        sys.exit(1)


def solve(database: Database, claim: Claim, on_progress: Listener) -> None:
    def read() -> bytes:
        with database.reading() as connection:
            return input_of(connection, claim.clearing)

    def fail(cause: str) -> None:
        with database.writing() as connection:
            claim.fail(connection, cause)

    def store(result: clearing.Result) -> None:
        summary = result.model_dump_json(include=set(ResultSummary.model_fields))
        rows, versions = rows_of(claim.clearing, result), _versions()
        with database.writing() as connection:
            if claim.finish(connection, summary, versions):
                insert_many(connection, result_rows, rows)

    market = clearing.Market.model_validate_json(_patiently(read))
    try:
        result = clearing.clear(market, on_progress=on_progress)
    except clearing.ClearingError as error:
        _patiently(partial(fail, str(error)))
    else:
        _patiently(partial(store, result))


def _patiently(step: Callable[[], T]) -> T:
    """Wait out an outage rather than lose the work. The runner's deadline bounds the wait."""
    while True:
        with suppress(*OUTAGES):
            return step()
        time.sleep(1)


def _versions() -> dict[str, str]:
    from pyscipopt import Model

    scip = Model()
    parts = scip.getMajorVersion(), scip.getMinorVersion(), scip.getTechVersion()
    return {name: version(name) for name in _PACKAGES} | {"scip": ".".join(map(str, parts))}


if __name__ == "__main__":
    main()
