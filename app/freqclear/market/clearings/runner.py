"""Runs clearings in solver processes, a few at a time, and watches each attempt."""

import json
import subprocess
import sys
import threading
import time
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from os import getpid
from subprocess import PIPE
from time import monotonic
from typing import IO, Any, Literal

from freqclear.db.database import Database
from freqclear.db.outages import OUTAGES, Outage
from freqclear.logs import log, standard_error
from freqclear.market.clearings import queue
from freqclear.market.clearings.queue import MAX_ATTEMPTS, Claim
from freqclear.processes import OUT_OF_MEMORY, OomKillCounter, says_out_of_memory
from freqclear.settings import Settings

# MERGED: Runs one attempt at a clearing in a child process. Local threads and Celery both call this.


MAX_OVERRUNS = 2
# -P, so that nothing in the working directory is imported in place of our own modules.
SOLVER_COMMAND = sys.executable, "-P", "-m", "freqclear.market.clearings.solver"

_TICK_S = 0.2
_HEARTBEAT_S = 2.0

Ending = Literal["exited", "overran", "stopped", "lost"]


def run_clearing(
    database: Database, settings: Settings, clearing_id: str, stopping: threading.Event
) -> None:
    """It does nothing if the clearing is finished or in other hands, so repeats are harmless."""
    with database.writing() as connection:
        row = queue.claim_clearing(connection, clearing_id)
    if row is None:
        return
    claim, allowed_s = Claim(row.id, row.claim), row.time_limit_s + settings.overrun_grace_s
    kernel_kills, lacked_memory = OomKillCounter(), threading.Event()
    with _start_solver(database, claim, is_what_if=row.indicative) as solver:
        relay = threading.Thread(target=_relay, args=(solver.stderr, lacked_memory), daemon=True)
        relay.start()
        log.info("attempt started", clearing=row.id, attempt=row.attempts, solver_id=solver.pid)
        try:
            ending = _watch(database, claim, solver, monotonic() + allowed_s, stopping)
        finally:
            solver.kill()
            relay.join(_HEARTBEAT_S)
    log.info("attempt ended", clearing=row.id, ending=ending, exit_code=solver.returncode)

    cause, most = f"the solver stopped with exit code {solver.returncode}", MAX_ATTEMPTS
    if ending == "overran":
        cause, most = f"the solver overran, and was killed after {allowed_s:g} s", MAX_OVERRUNS
    elif lacked_memory.is_set() or kernel_kills.explain(solver.returncode):
        cause, most = OUT_OF_MEMORY, 1
    # These change nothing if the solver stored an outcome. In an outage, the lease runs out.
    with database.writing() as connection:
        if ending != "stopped" and row.attempts >= most:
            tried = f"gave up after {row.attempts} attempts: " if most > 1 else ""
            claim.fail(connection, tried + cause)
        else:
            claim.release(connection, counts=ending != "stopped")


def _start_solver(database: Database, claim: Claim, *, is_what_if: bool) -> "subprocess.Popen[str]":
    # A session of its own, so that a signal to the service's group reaches only the service.
    solver = subprocess.Popen(
        SOLVER_COMMAND,
        stdin=PIPE,
        stdout=PIPE,
        stderr=PIPE,
        errors="replace",
        start_new_session=True,
    )
    job = {
        "database_url": database.url.render_as_string(hide_password=False),
        "clearing": claim.clearing,
        "claim": claim.token,
        "indicative": is_what_if,
        "parent_id": getpid(),
    }
    assert solver.stdin
    with suppress(BrokenPipeError), solver.stdin:
        json.dump(job, solver.stdin)
    return solver


def _watch(
    database: Database,
    claim: Claim,
    solver: "subprocess.Popen[str]",
    deadline: float,
    stopping: threading.Event,
) -> Ending:
    latest = deque(["null"], maxlen=1)
    reader = threading.Thread(target=_follow, args=(solver.stdout, latest), daemon=True)
    reader.start()
    stored, stored_at = latest[0], monotonic()
    while True:
        reader.join(_TICK_S)
        if not reader.is_alive():
            with suppress(subprocess.TimeoutExpired):
                solver.wait(_HEARTBEAT_S)
            return "exited"
        if stopping.is_set():
            return "stopped"
        if monotonic() > deadline:
            return "overran"
        if latest[0] != stored or monotonic() > stored_at + _HEARTBEAT_S:
            stored, stored_at = latest[0], monotonic()
            with suppress(*OUTAGES), database.writing() as connection:
                if not claim.renew(connection, json.loads(stored)):
                    return "lost"


def _follow(lines: IO[str], latest: deque[str]) -> None:
    with suppress(ValueError):  # The pipe was closed under it.
        for line in lines:
            if line.startswith("{") and line.endswith("}\n"):
                latest.append(line)


def _relay(lines: IO[str], lacked_memory: threading.Event) -> None:
    """Pass on the solver's log. A library that aborts for lack of memory says so only there."""
    with suppress(ValueError):
        for line in lines:
            standard_error.write(line)
            if says_out_of_memory(line):
                lacked_memory.set()


# MERGED: The clearings that one process runs at once, be it an API process or a worker.


STOP_S = 5.0
_PAUSE_AFTER_FAILURE_S = 2.0


class SolverSlots:
    def __init__(self, database: Database, settings: Settings, stopping: threading.Event) -> None:
        self._database, self._settings, self._stopping = database, settings, stopping
        self._running: dict[str, threading.Thread] = {}

    def offer(self, due: Sequence[Any]) -> None:
        """Start those that there is room for, in the order given."""
        self._running = {id: each for id, each in self._running.items() if each.is_alive()}
        for row in due:
            # A real clearing never waits for a what-if: only real ones count against it.
            kinds = [thread.name for thread in self._running.values()]
            busy = len(kinds) if row.indicative else kinds.count("clearing")
            if row.id not in self._running and busy < self._settings.clearings_at_once:
                name = "what-if" if row.indicative else "clearing"
                thread = threading.Thread(target=self._run, args=(row.id,), name=name, daemon=True)
                self._running[row.id] = thread
                thread.start()

    def join(self) -> None:
        deadline = time.monotonic() + STOP_S
        for thread in self._running.values():
            thread.join(deadline - time.monotonic())

    def _run(self, clearing_id: str) -> None:
        try:
            run_clearing(self._database, self._settings, clearing_id, self._stopping)
        except (*OUTAGES, OSError) as error:
            cause = error.strerror if isinstance(error, OSError) else Outage.of(error).value
            log.exception("attempt interrupted", clearing=clearing_id, cause=cause)
            self._stopping.wait(_PAUSE_AFTER_FAILURE_S)
