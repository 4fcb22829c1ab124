"""The clearings that one process runs at once, be it an API process or a worker."""

import threading
import time
from collections.abc import Sequence
from typing import Any

from freqclear.clearings.runner import run_clearing
from freqclear.logs import log
from freqclear.settings import Settings
from freqclear.store.database import Database
from freqclear.store.outages import OUTAGES, Outage

STOP_S = 5.0
_PAUSE_AFTER_FAILURE_S = 2.0


class Slots:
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
