"""Connections and transactions, alike on SQLite and PostgreSQL."""

import secrets
import sqlite3
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from itertools import islice
from pathlib import Path
from typing import Any

import sqlalchemy as sa
from sqlalchemy import exc
from sqlalchemy.dialects import postgresql, sqlite

LOCK_TIMEOUT_S = 30
# Errors that say nothing of the request: it may work later.
OUTAGES = (exc.OperationalError, exc.InterfaceError, exc.TimeoutError)

_BATCH_ROWS = 5_000


class DatabaseError(Exception):
    """A database that this release cannot use."""


def now() -> datetime:
    return datetime.now(UTC)


def new_id() -> str:
    return secrets.token_hex(8)


class Database:
    def __init__(self, url: str) -> None:
        self.url = _checked(url)
        self.is_sqlite = self.url.drivername == "sqlite"
        self.engine = _sqlite_engine(self.url) if self.is_sqlite else _postgresql_engine(self.url)
        self._writer = threading.Lock()

    def reading(self) -> sa.Connection:
        return self.engine.connect()

    @contextmanager
    def writing(self) -> Iterator[sa.Connection]:
        """One transaction. On SQLite it is the only writer from its start."""
        if not self.is_sqlite:
            with self.engine.begin() as connection:
                yield connection
            return
        # SQLite's own wait is a poll with long sleeps, so this process's writers queue here.
        if not self._writer.acquire(timeout=LOCK_TIMEOUT_S):
            raise exc.TimeoutError("the database is busy")
        try:
            with self.engine.begin() as connection:
                connection.exec_driver_sql("BEGIN IMMEDIATE")
                yield connection
        finally:
            self._writer.release()


def insert_many(connection: sa.Connection, table: sa.Table, rows: Iterable[dict[str, Any]]) -> None:
    remaining = iter(rows)
    while batch := list(islice(remaining, _BATCH_ROWS)):
        connection.execute(table.insert(), batch)


def insert_if_new(connection: sa.Connection, table: sa.Table, **values: object) -> bool:
    """If another transaction is inserting the same key, this waits to see whether it commits."""
    insert = (sqlite if connection.dialect.name == "sqlite" else postgresql).insert(table)
    statement = insert.values(values).on_conflict_do_nothing().returning(sa.literal_column("1"))
    return connection.execute(statement).first() is not None


def _checked(text: str) -> sa.URL:
    try:
        url = sa.make_url(text)
    except (exc.ArgumentError, ValueError):
        raise DatabaseError(
            "the URL is not like sqlite:///FILE or postgresql://HOST/NAME"
        ) from None
    if url.get_backend_name() in ("postgres", "postgresql"):
        return url.set(drivername="postgresql+psycopg")
    if url.get_backend_name() != "sqlite":
        raise DatabaseError(f"{url.get_backend_name()} is not supported; use sqlite or postgresql")
    if url.database in (None, "", ":memory:"):
        raise DatabaseError("SQLite needs a file, as clearings run in other processes")
    return url.set(drivername="sqlite", database=str(Path(url.database).absolute()))


def _postgresql_engine(url: sa.URL) -> sa.Engine:
    # A machine that vanishes must not keep its locks, or leave its peers waiting.
    limits = f"-c lock_timeout={LOCK_TIMEOUT_S}s -c idle_in_transaction_session_timeout=120s"
    defaults = {"connect_timeout": "3", "tcp_user_timeout": "15000", "options": limits}
    return sa.create_engine(
        url.set(query=defaults | dict(url.query)),
        hide_parameters=True,
        pool_pre_ping=True,
        pool_size=10,
        max_overflow=10,
    )


def _sqlite_engine(url: sa.URL) -> sa.Engine:
    with suppress(OSError):  # The connection reports it.
        Path(str(url.database)).touch(mode=0o600, exist_ok=False)
    engine = sa.create_engine(
        url,
        hide_parameters=True,
        pool_size=20,
        max_overflow=-1,
        connect_args={"isolation_level": None, "timeout": LOCK_TIMEOUT_S},
    )
    sa.event.listen(engine, "connect", _set_up_sqlite)
    return engine


def _set_up_sqlite(connection: sqlite3.Connection, _record: object) -> None:
    connection.execute("PRAGMA foreign_keys = ON")
    connection.execute("PRAGMA synchronous = FULL")  # A commit must survive a power cut.
    # The first switch to WAL does not wait for a lock, and two processes may start together.
    for _ in range(50):
        with suppress(sqlite3.OperationalError):
            connection.execute("PRAGMA journal_mode = WAL")
            return
        time.sleep(0.02)
    connection.execute("PRAGMA journal_mode = WAL")
