"""Finds the clearings that are due, and starts them here or wakes a Celery worker."""

import threading
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, Protocol

from freqclear.db.database import Database
from freqclear.db.outages import OUTAGES, Outage
from freqclear.logs import log
from freqclear.market.clearings import queue
from freqclear.market.clearings.restores import RestoreDetector
from freqclear.market.clearings.runner import STOP_S, SolverSlots
from freqclear.settings import Settings

_SWEEP_S = 0.5


class Runners(Protocol):
    def offer(self, due: Sequence[Any]) -> None: ...
    def join(self) -> None: ...


class Dispatcher:
    def __init__(self, database: Database, settings: Settings) -> None:
        self._database = database
        self.restores = RestoreDetector(database)
        self._stopping, self._woken = threading.Event(), threading.Event()
        self._runners: Runners
        if settings.broker_url:
            from freqclear.market.clearings.celery_worker import CeleryWorkers

            self._runners = CeleryWorkers(settings)
        else:
            self._runners = SolverSlots(database, settings, self._stopping)
        self._thread = threading.Thread(target=self._sweep, name="dispatcher", daemon=True)

    def start(self) -> None:
        # Before any request, so that a new clearing is not taken for one from a back-up.
        with suppress(OSError, *OUTAGES):  # The sweep tries again, and reports it.
            self.restores.check()
        self._thread.start()

    def wake(self) -> None:
        self._woken.set()

    def stop(self) -> None:
        """Running clearings go back to the queue."""
        self._stopping.set()
        self.wake()
        self._thread.join(STOP_S)
        self._runners.join()

    def _sweep(self) -> None:
        was_failing = False
        while not self._stopping.is_set():
            self._woken.clear()
            try:
                with self._database.reading() as connection:
                    due = queue.due_clearings(connection)
                self.restores.check()  # So that each of them is noted before it can publish.
                self._runners.offer(due)
                was_failing = False
            except Exception as error:  # The database or the broker is down, and will be back.
                if not was_failing:
                    cause = Outage.of(error).value if isinstance(error, OUTAGES) else None
                    log.exception("cannot dispatch clearings", cause=cause)
                was_failing = True
            self._woken.wait(_SWEEP_S)
