"""Tells a frozen peer from a busy one, on both ends of a connection to PostgreSQL.

A long statement and a frozen server look alike to a client. A long transaction and a frozen client
look alike to the server. So while any connection is in use for long, a thread sends a pulse on a
connection of its own. Each pulse does three things:

- its answer shows that the server is at work;
- its arrival shows other processes that this one is at work;
- it ends the transactions of any process that has fallen silent while it blocks another.
"""

import secrets
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import psycopg

from freqclear.logs import log

_BEAT_S = 0.5
# Well over the few seconds for which parsing the largest body keeps other threads from running.
SILENT_FOR_S = 10

# All of them at once: those in the queue for a lock would otherwise each hold it in turn.
_END_SILENT_PROCESSES = """
    WITH sessions AS (
        SELECT * FROM pg_stat_activity
        WHERE datname = current_database() AND usename = current_user
    ), silent AS (
        SELECT application_name, array_agg(pid) AS pids FROM sessions
        WHERE application_name ^@ 'freqclear '
        GROUP BY application_name
        HAVING max(query_start) < clock_timestamp() - make_interval(secs => %s)
    )
    SELECT application_name, pg_terminate_backend(pid)
    FROM sessions JOIN silent USING (application_name)
    WHERE xact_start IS NOT NULL AND EXISTS (
        SELECT FROM sessions AS waiting
        WHERE waiting.wait_event_type = 'Lock' AND pg_blocking_pids(waiting.pid) && silent.pids
    )
"""


def new_process_name(label: object = None) -> str:
    """The `application_name` that all of one process's sessions share."""
    return f"freqclear {secrets.token_hex(6)} {label or ''}".strip()


class Pulse:
    def __init__(self, connect: Callable[[], psycopg.Connection[Any]]) -> None:
        self.server_is_frozen = False
        self._connect = connect
        self._connection: psycopg.Connection[Any] | None = None
        self._in_use_since: dict[object, float] = {}
        self._start()

    def watch(self, use: object) -> None:
        self._in_use_since[use] = time.monotonic()

    def forget(self, use: object) -> None:
        self._in_use_since.pop(use, None)

    @contextmanager
    def watching(self) -> Iterator[None]:
        self.watch(use := object())
        try:
            yield
        finally:
            self.forget(use)

    @contextmanager
    def resting(self) -> Iterator[None]:
        self._stopping.set()
        self._thread.join()
        self._hang_up()
        try:
            yield
        finally:
            self._start()

    def _start(self) -> None:
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._beat, name="pulse", daemon=True)
        self._thread.start()

    def _beat(self) -> None:
        while not self._stopping.wait(_BEAT_S):
            oldest = min(self._in_use_since.copy().values(), default=time.monotonic())
            if self.server_is_frozen or time.monotonic() - oldest > _BEAT_S:
                self.server_is_frozen = not self._is_answered()
            else:
                self._hang_up()

    def _is_answered(self) -> bool:
        """A refusal is an answer: a server with no connection to spare is still at work."""
        try:
            self._connection = self._connection or self._connect()
            # One open transaction, as that keeps this session its own behind a pooler.
            self._connection.execute("SELECT pg_stat_clear_snapshot()")
            ended = self._connection.execute(_END_SILENT_PROCESSES, [SILENT_FOR_S])
            for name in {name for name, _ in ended}:
                log.warning("ended the transactions of a silent process", process=name)
        except psycopg.Error as error:
            self._hang_up()
            return not isinstance(error, psycopg.errors.ConnectionTimeout)
        return True

    def _hang_up(self) -> None:
        if self._connection:
            self._connection.close()
            self._connection = None
