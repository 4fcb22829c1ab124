"""Connections and transactions, alike on SQLite and PostgreSQL."""

import secrets
import sqlite3
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from datetime import UTC, datetime
from functools import cache, lru_cache, partial
from itertools import islice
from operator import itemgetter
from pathlib import Path
from typing import Any

import sqlalchemy as sa
from sqlalchemy import exc
from sqlalchemy.dialects import postgresql, sqlite

from freqclear.db.failures import LOCK_TIMEOUT_S, DatabaseFailure, relabel_full_disk
from freqclear.db.postgresql import Postgresql
from freqclear.db.schema import Time, operator_keys

_BATCH_ROWS = 5_000
_VALUES_PER_QUERY = 1_000
_LONGEST_TURN_S = 0.05


class DatabaseError(Exception):
    """A database that this release cannot use."""


clock: Callable[[], datetime] = partial(datetime.now, UTC)
"""The service's clock. Tests replace it, but no setting or request can."""


def now() -> datetime:
    return clock()


def new_id() -> str:
    return secrets.token_hex(8)


class Database:
    """The service's database, from a `sqlite://` or `postgresql://` URL."""

    def __init__(self, url: str) -> None:
        self.url = _parse_url(url)
        self.is_sqlite = self.url.drivername == "sqlite"
        self._backend = _Sqlite(self.url) if self.is_sqlite else Postgresql(self.url)
        self.engine = self._backend.engine

    def reading(self) -> sa.Connection:
        """Open a connection for queries. Use it in a `with` block."""
        return self._backend.reading()

    def writing(self) -> AbstractContextManager[sa.Connection]:
        """Open a transaction that commits as its block ends. On SQLite it is the only writer."""
        return self._backend.writing()

    def short_turn(self) -> AbstractContextManager[None]:
        """Run a few quick statements while other such blocks wait. It is for speed, and no lock.

        Python's sqlite3 lets another thread run at each of its calls, several times a statement.
        Many threads then spend as long on changing over as on their work. A block that overruns
        holds up nobody after that. PostgreSQL has no turns, as its threads wait for a network.
        """
        return self._backend.short_turn() if isinstance(self._backend, _Sqlite) else nullcontext()

    def without_threads(self) -> AbstractContextManager[None]:
        """Stop the heartbeat's thread while the database is unused, so the process may fork."""
        return (
            self._backend.without_threads()
            if isinstance(self._backend, Postgresql)
            else nullcontext()
        )


def query_sized(values: Sequence[str]) -> Iterator[Sequence[str]]:
    """Split the values for an `IN`, as both databases limit the parameters of a statement."""
    for start in range(0, len(values), _VALUES_PER_QUERY):
        yield values[start : start + _VALUES_PER_QUERY]


def insert_many(connection: sa.Connection, table: sa.Table, rows: Iterable[dict[str, Any]]) -> None:
    """Insert rows with the same keys, in batches so that a generator's are not all held at once."""
    remaining = iter(rows)
    while batch := list(islice(remaining, _BATCH_ROWS)):
        if connection.dialect.name != "sqlite":
            connection.execute(table.insert(), batch)
            continue
        # `execute` takes longer to bind a row than SQLite takes to store it, so bind by column.
        sql, converters = _compile_sqlite_insert(table, tuple(batch[0]))
        columns = []
        for name, convert in converters.items():
            values = map(itemgetter(name), batch)
            columns.append(map(convert, values) if convert else values)
        connection.exec_driver_sql(sql, list(zip(*columns, strict=True)))


@cache
def _compile_sqlite_insert(
    table: sa.Table, names: tuple[str, ...]
) -> tuple[str, dict[str, Callable[[Any], Any] | None]]:
    """The SQL, and for each of its parameters in order, any conversion that its column needs."""
    dialect = sqlite.dialect()
    compiled = table.insert().compile(dialect=dialect, column_keys=list(names))
    converters: dict[str, Callable[[Any], Any] | None] = {}
    for name in compiled.positiontup or ():
        column_type = table.c[name].type
        convert = column_type.dialect_impl(dialect).bind_processor(dialect)
        repeats = isinstance(column_type, Time | sa.Boolean)
        converters[name] = lru_cache(maxsize=16)(convert) if convert and repeats else convert
    return compiled.string, converters


def insert_if_new(connection: sa.Connection, table: sa.Table, **values: object) -> bool:
    """Insert a row unless its key exists, and return whether it was inserted.

    If another transaction is inserting the same key, this waits to see whether that commits.
    """
    statement = _build_insert_if_new(table, connection.dialect.name)
    return connection.execute(statement, values).first() is not None


@cache
def _build_insert_if_new(table: sa.Table, dialect: str) -> sa.Executable:
    return _insert(table, dialect).on_conflict_do_nothing().returning(sa.literal_column("1"))


def upsert_many(connection: sa.Connection, table: sa.Table, rows: list[dict[str, Any]]) -> None:
    """Insert whole rows, each in place of any that has its key."""
    if rows:
        connection.execute(_build_upsert(table, connection.dialect.name), rows)


@cache
def _build_upsert(table: sa.Table, dialect: str) -> sa.Executable:
    insert = _insert(table, dialect)
    new = {each.name: insert.excluded[each.name] for each in table.c if not each.primary_key}
    return insert.on_conflict_do_update(index_elements=table.primary_key, set_=new)


def _insert(table: sa.Table, dialect: str) -> sqlite.Insert | postgresql.Insert:
    return sqlite.insert(table) if dialect == "sqlite" else postgresql.insert(table)


def require_ready(database: Database) -> None:
    """Raise one of `DATABASE_FAILURES` unless an offer could be stored now. Wait for no writer."""
    with database.reading() as connection:
        # PostgreSQL refuses FOR UPDATE where it is read-only, even of no rows.
        connection.execute(sa.select(operator_keys.c.number).where(sa.false()).with_for_update())


def _parse_url(text: str) -> sa.URL:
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


class _Sqlite:
    """Connections to a SQLite file, which has one writer at a time."""

    def __init__(self, url: sa.URL) -> None:
        file = Path(str(url.database))
        with suppress(OSError):  # Connecting reports any real failure.
            file.touch(mode=0o600, exist_ok=False)
        self.engine = sa.create_engine(
            url,
            hide_parameters=True,
            pool_size=20,
            max_overflow=-1,
            pool_use_lifo=True,  # Each connection has a cache of pages, and the last one's is warm.
            connect_args={"isolation_level": None, "timeout": LOCK_TIMEOUT_S},
        )
        sa.event.listen(self.engine, "connect", _set_pragmas)
        sa.event.listen(
            self.engine,
            "handle_error",
            lambda context: relabel_full_disk(context.original_exception, file),
        )
        self._writer = threading.Lock()
        self._turn, self._turn_ends_s = threading.Lock(), 0.0

    def reading(self) -> sa.Connection:
        return self.engine.connect()

    @contextmanager
    def writing(self) -> Iterator[sa.Connection]:
        # SQLite's own wait is a poll with long sleeps, so this process's writers queue here.
        if not self._writer.acquire(timeout=LOCK_TIMEOUT_S):
            raise exc.TimeoutError(DatabaseFailure.LOCKED.value)
        try:
            with self.engine.begin() as connection:
                connection.exec_driver_sql("BEGIN IMMEDIATE")
                yield connection
        finally:
            self._writer.release()

    @contextmanager
    def short_turn(self) -> Iterator[None]:
        if has_turn := self._turn.acquire(timeout=max(0, self._turn_ends_s - time.monotonic())):
            self._turn_ends_s = time.monotonic() + _LONGEST_TURN_S
        try:
            yield
        finally:
            if has_turn:
                self._turn.release()


def _set_pragmas(connection: sqlite3.Connection, _record: object) -> None:
    connection.execute("PRAGMA foreign_keys = ON")
    connection.execute("PRAGMA synchronous = FULL")  # A commit must survive a power cut.
    # The first switch to WAL does not wait for a lock, and two processes may start together.
    for _ in range(50):
        with suppress(sqlite3.OperationalError):
            connection.execute("PRAGMA journal_mode = WAL")
            return
        time.sleep(0.02)
    connection.execute("PRAGMA journal_mode = WAL")
