"""Connections to a SQLite file, which has one writer at a time."""

import sqlite3
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import sqlalchemy as sa
from sqlalchemy import exc

from freqclear.store.outages import LOCK_TIMEOUT_S, Outage, name_a_full_disk


class Sqlite:
    def __init__(self, url: sa.URL) -> None:
        file = Path(str(url.database))
        with suppress(OSError):  # The connection reports it.
            file.touch(mode=0o600, exist_ok=False)
        self.engine = sa.create_engine(
            url,
            hide_parameters=True,
            pool_size=20,
            max_overflow=-1,
            connect_args={"isolation_level": None, "timeout": LOCK_TIMEOUT_S},
        )
        sa.event.listen(self.engine, "connect", _set_up)
        sa.event.listen(
            self.engine,
            "handle_error",
            lambda fault: name_a_full_disk(fault.original_exception, file),
        )
        self._writer = threading.Lock()

    def reading(self) -> sa.Connection:
        return self.engine.connect()

    @contextmanager
    def writing(self) -> Iterator[sa.Connection]:
        # SQLite's own wait is a poll with long sleeps, so this process's writers queue here.
        if not self._writer.acquire(timeout=LOCK_TIMEOUT_S):
            raise exc.TimeoutError(Outage.LOCKED.value)
        try:
            with self.engine.begin() as connection:
                connection.exec_driver_sql("BEGIN IMMEDIATE")
                yield connection
        finally:
            self._writer.release()


def _set_up(connection: sqlite3.Connection, _record: object) -> None:
    connection.execute("PRAGMA foreign_keys = ON")
    connection.execute("PRAGMA synchronous = FULL")  # A commit must survive a power cut.
    # The first switch to WAL does not wait for a lock, and two processes may start together.
    for _ in range(50):
        with suppress(sqlite3.OperationalError):
            connection.execute("PRAGMA journal_mode = WAL")
            return
        time.sleep(0.02)
    connection.execute("PRAGMA journal_mode = WAL")
