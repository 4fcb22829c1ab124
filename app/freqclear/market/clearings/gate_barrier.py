"""The gate-closure barrier: a clearing waits for requests that were received before the gate.

Each API process has a row in `api_processes`. The one that starts a clearing marks the rows as
asked, and each process answers with the earliest request that it still has in flight. A process
that is dead or silent loses its row. That cannot lose an acknowledged offer, because a request that
ends after the book is sealed is refused.
"""

import asyncio
import threading
import time
from contextlib import suppress
from datetime import datetime
from typing import Any

import sqlalchemy as sa

from freqclear.access.in_flight import InFlightRequests
from freqclear.db.database import Database, insert_if_new, new_id, now
from freqclear.db.failures import DATABASE_FAILURES
from freqclear.db.schema import api_processes
from freqclear.errors import RequestError
from freqclear.logs import log
from freqclear.processes import own_process_name, process_has_died
from freqclear.settings import Settings

_LISTEN_S = 0.2
_ROUND_S = 0.05
_SILENCE_S = 10


class GateBarrier:
    """One API process's part in the barrier. It both asks and answers."""

    def __init__(
        self,
        database: Database,
        settings: Settings,
        in_flight: InFlightRequests,
        stopping: threading.Event,
    ) -> None:
        self._database, self._settings = database, settings
        self._in_flight, self._stopping = in_flight, stopping
        self._id, self._name = new_id(), own_process_name()
        self._woken, self._is_closing = threading.Event(), threading.Event()
        self._listener: threading.Thread | None = None

    def start(self, loop: asyncio.AbstractEventLoop) -> None:
        """Register this process and start answering. Call this before it takes a request."""
        with suppress(*DATABASE_FAILURES):  # The listener tries again.
            self._register()
        self._listener = threading.Thread(target=self._listen, args=(loop,), daemon=True)
        self._listener.start()

    def stop(self) -> None:
        """Deregister after the last request, without waiting long, as the database may be down."""
        self._is_closing.set()
        self._woken.set()
        if self._listener:
            self._listener.join(1)

    def wait_for_requests(self, auction_id: str, gate_closure: datetime) -> None:
        """Block until no process has an on-time request for the auction, or `gate_wait_s` ends."""
        deadline = time.monotonic() + self._settings.gate_wait_s
        silent_rounds: dict[str, int] = {}
        while time.monotonic() < deadline:
            with self._database.writing() as connection:
                rows = connection.execute(api_processes.select().order_by(api_processes.c.id))
                awaited = [row for row in rows if not _has_drained(row, auction_id, gate_closure)]
                for row in awaited:
                    silent_rounds[row.id] = silent_rounds.get(row.id, 0) + 1 if row.is_asked else 0
                    self._ask(connection, row, silent_rounds[row.id])
            if not awaited:
                return
            if self._stopping.is_set():
                detail = "the service is stopping; the gate is closed, so ask again to clear"
                raise RequestError("unavailable", detail, headers={"Retry-After": "2"})
            self._woken.set()
            time.sleep(_ROUND_S)
        log.warning("gave up waiting for requests that were on time", auction=auction_id)

    def _ask(self, connection: sa.Connection, row: Any, silent_rounds: int) -> None:
        """Ask a process for a fresh answer, or drop it if it has died or stayed silent."""
        named = api_processes.c.id == row.id
        # Only the sleeps between rounds count, so that a busy database does not pass for silence.
        allowed_s = min(_SILENCE_S, self._settings.gate_wait_s / 4)
        is_silent = silent_rounds * _ROUND_S >= allowed_s and row.id != self._id
        if is_silent or process_has_died(row.name):
            log.warning("an API process did not answer at the gate", process=row.name)
            connection.execute(api_processes.delete().where(named))
        elif not row.is_asked:
            connection.execute(api_processes.update().where(named).values(is_asked=True))

    def _listen(self, loop: asyncio.AbstractEventLoop) -> None:
        own = api_processes.c.id == self._id
        is_asked = sa.select(api_processes.c.is_asked).where(own)
        while not self._is_closing.is_set():
            self._woken.clear()
            try:
                with self._database.reading() as connection:
                    row = connection.execute(is_asked).first()
                if row is None:  # Its row was deleted while it was frozen.
                    self._register()
                elif row.is_asked:
                    self._answer(loop)
            except DATABASE_FAILURES:
                pass  # Requests and the dispatcher report the outage.
            except Exception:
                log.exception("cannot answer the gate-closure barrier")
            self._woken.wait(_LISTEN_S)
        with suppress(*DATABASE_FAILURES), self._database.writing() as connection:
            connection.execute(api_processes.delete().where(own))

    def _register(self) -> None:
        with self._database.writing() as connection:
            insert_if_new(connection, api_processes, id=self._id, name=self._name, is_asked=False)

    def _answer(self, loop: asyncio.AbstractEventLoop) -> None:
        answered_at = now()
        future = asyncio.run_coroutine_threadsafe(self._in_flight.earliest_waiting(), loop)
        waiting = {auction: at.isoformat() for auction, at in future.result().items()}
        answer = {"is_asked": False, "answered_at": answered_at, "waiting": waiting}
        with self._database.writing() as connection:
            connection.execute(api_processes.update().filter_by(id=self._id).values(answer))


def _has_drained(row: Any, auction_id: str, gate_closure: datetime) -> bool:
    """Whether a process answered after the gate, with no earlier request for the auction."""
    if row.answered_at is None or row.answered_at < gate_closure:
        return False
    earliest = row.waiting.get(auction_id)
    return earliest is None or datetime.fromisoformat(earliest) >= gate_closure
