"""Finds the clearings that are due, and runs them in this process's slots or wakes a worker."""

import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, Protocol

from freqclear.db.database import Database
from freqclear.db.failures import DATABASE_FAILURES, DatabaseFailure
from freqclear.logs import log
from freqclear.market.clearings.queue import due_clearings
from freqclear.market.clearings.restores import RestoreDetector
from freqclear.market.clearings.solver import run_clearing
from freqclear.settings import Settings

_POLL_S = 0.5
_STOP_WAIT_S = 5.0
_PAUSE_AFTER_FAILURE_S = 2.0


class Runners(Protocol):
    """Where clearings run: in this process's solver slots, or on Celery workers."""

    def start_due(self, due: Sequence[Any]) -> None: ...
    def stop(self) -> None: ...


class SolverSlots:
    """The clearings that an API process or a worker runs at once, each with its own thread."""

    def __init__(self, database: Database, settings: Settings) -> None:
        self._database, self._settings = database, settings
        self.stopping = threading.Event()
        """Once it is set, running clearings go back to the queue."""
        self._running: dict[str, threading.Thread] = {}

    def start_due(self, due: Sequence[Any]) -> None:
        """Start as many of these clearings as there are free slots for, in the order given."""
        self._running = {id: each for id, each in self._running.items() if each.is_alive()}
        for row in due:
            # A real clearing never waits for a what-if, so only real ones count against it.
            kinds = [thread.name for thread in self._running.values()]
            busy = len(kinds) if row.indicative else kinds.count("clearing")
            is_free = busy < self._settings.clearings_at_once and not self.stopping.is_set()
            if is_free and row.id not in self._running:
                name = "what-if" if row.indicative else "clearing"
                thread = threading.Thread(target=self._run, args=(row.id,), name=name, daemon=True)
                self._running[row.id] = thread
                thread.start()

    def stop(self) -> None:
        """Put the running clearings back in the queue, and wait a few seconds for that."""
        self.stopping.set()
        deadline = time.monotonic() + _STOP_WAIT_S
        for thread in list(self._running.values()):
            thread.join(deadline - time.monotonic())

    def _run(self, clearing_id: str) -> None:
        try:
            run_clearing(self._database, self._settings, clearing_id, self.stopping)
        except (*DATABASE_FAILURES, OSError) as error:
            cause = (
                error.strerror if isinstance(error, OSError) else DatabaseFailure.of(error).value
            )
            log.exception("attempt interrupted", clearing=clearing_id, cause=cause)
            self.stopping.wait(_PAUSE_AFTER_FAILURE_S)


class Dispatcher:
    """A thread in each API process that polls the queue, and hands what is due to the runners."""

    def __init__(self, database: Database, runners: Runners) -> None:
        self._database, self._runners = database, runners
        self.restores = RestoreDetector(database)
        self._stopping, self._woken = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._poll, name="dispatcher", daemon=True)

    def start(self) -> None:
        """Call this before any request, so that a new clearing is not taken for a restored one."""
        with suppress(OSError, *DATABASE_FAILURES):  # The next poll tries again, and reports it.
            self.restores.check()
        self._thread.start()

    def wake(self) -> None:
        """Poll now, as a clearing has just been queued."""
        self._woken.set()

    def stop(self) -> None:
        """Stop polling. Clearings that run in this process go back to the queue."""
        self._stopping.set()
        self.wake()
        self._thread.join(_STOP_WAIT_S)
        self._runners.stop()

    def _poll(self) -> None:
        was_failing = False
        while not self._stopping.is_set():
            self._woken.clear()
            try:
                with self._database.reading() as connection:
                    due = due_clearings(connection)
                self.restores.check()  # Each clearing's start is noted before it can publish.
                self._runners.start_due(due)
                was_failing = False
            except Exception as error:  # The database or the broker is down, and will be back.
                if not was_failing:
                    is_of_database = isinstance(error, DATABASE_FAILURES)
                    cause = DatabaseFailure.of(error).value if is_of_database else None
                    log.exception("cannot dispatch clearings", cause=cause)
                was_failing = True
            self._woken.wait(_POLL_S)
