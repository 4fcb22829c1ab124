"""Finds the clearings that need a runner, and hands their ids to threads or to the broker."""

import threading
from collections.abc import Sequence
from time import monotonic
from typing import Any, Protocol

from app.clearings import claims
from app.clearings.runner import run_clearing
from app.logs import log
from app.settings import Settings
from app.store.database import OUTAGES, Database

_SWEEP_S = 0.5
_RESEND_S = 5.0
_STOP_S = 5.0


class Runners(Protocol):
    def offer(self, due: Sequence[Any]) -> None: ...
    def join(self) -> None: ...


class Dispatcher:
    def __init__(self, database: Database, settings: Settings) -> None:
        self._database = database
        self._stopping, self._woken = threading.Event(), threading.Event()
        self._runners: Runners = (
            _Broker(settings)
            if settings.broker_url
            else _Threads(database, settings, self._stopping)
        )
        self._thread = threading.Thread(target=self._sweep, name="dispatcher", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def wake(self) -> None:
        self._woken.set()

    def stop(self) -> None:
        """Running clearings go back to the queue."""
        self._stopping.set()
        self.wake()
        self._thread.join(_STOP_S)
        self._runners.join()

    def _sweep(self) -> None:
        was_failing = False
        while not self._stopping.is_set():
            self._woken.clear()
            try:
                with self._database.reading() as connection:
                    due = claims.due(connection)
                self._runners.offer(due)
                was_failing = False
            except Exception:  # The database or the broker is down, and will be back.
                if not was_failing:
                    log.exception("cannot dispatch clearings")
                was_failing = True
            self._woken.wait(_SWEEP_S)


class _Threads:
    def __init__(self, database: Database, settings: Settings, stopping: threading.Event) -> None:
        self._database, self._settings, self._stopping = database, settings, stopping
        self._running: dict[str, threading.Thread] = {}

    def offer(self, due: Sequence[Any]) -> None:
        self._running = {id: each for id, each in self._running.items() if each.is_alive()}
        for row in due:
            # A real clearing never waits for a what-if: it may take one place more.
            kinds = [thread.name for thread in self._running.values()]
            busy = len(kinds) if row.indicative else kinds.count("clearing")
            if row.id not in self._running and busy < self._settings.clearings_at_once:
                name = "what-if" if row.indicative else "clearing"
                thread = threading.Thread(target=self._run, args=(row.id,), name=name, daemon=True)
                self._running[row.id] = thread
                thread.start()

    def join(self) -> None:
        for thread in self._running.values():
            thread.join(_STOP_S)

    def _run(self, clearing_id: str) -> None:
        try:
            run_clearing(self._database, self._settings, clearing_id, self._stopping)
        except (*OUTAGES, OSError):
            log.exception("attempt interrupted", clearing=clearing_id)


class _Broker:
    """A broker may lose a message, so an id is sent again until a worker has claimed it."""

    def __init__(self, settings: Settings) -> None:
        from app.clearings.worker import sender

        self._send = sender(settings)
        self._sent_at: dict[tuple[str, int], float] = {}

    def offer(self, due: Sequence[Any]) -> None:
        waiting = [(row.id, row.attempts) for row in due]
        recent = monotonic() - _RESEND_S
        self._sent_at = {key: at for key, at in self._sent_at.items() if at > recent}
        for key in waiting:
            if key not in self._sent_at:
                self._send(key[0])
                self._sent_at[key] = monotonic()

    def join(self) -> None:
        """The workers carry on."""
