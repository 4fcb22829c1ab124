"""Connections and transactions, alike on SQLite and PostgreSQL."""

import secrets
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from datetime import UTC, datetime
from functools import cache, partial
from itertools import islice
from pathlib import Path
from typing import Any

import sqlalchemy as sa
from sqlalchemy import exc
from sqlalchemy.dialects import postgresql, sqlite

from freqclear.store.postgresql import Postgresql
from freqclear.store.prepared import Prepared
from freqclear.store.sqlite import Sqlite

_BATCH_ROWS = 5_000


class DatabaseError(Exception):
    """A database that this release cannot use."""


clock: Callable[[], datetime] = partial(datetime.now, UTC)
"""Only code in the same process can replace it, as tests do. No setting or request reaches it."""


def now() -> datetime:
    return clock()


def new_id() -> str:
    return secrets.token_hex(8)


class Database:
    def __init__(self, url: str) -> None:
        self.url = _checked(url)
        self.is_sqlite = self.url.drivername == "sqlite"
        self._backend = Sqlite(self.url) if self.is_sqlite else Postgresql(self.url)
        self.engine = self._backend.engine

    def reading(self) -> sa.Connection:
        return self._backend.reading()

    def writing(self) -> AbstractContextManager[sa.Connection]:
        """One transaction. On SQLite it is the only writer from its start."""
        return self._backend.writing()

    def resting(self) -> AbstractContextManager[None]:
        """While it is not used it runs no thread, so that the process may fork."""
        return self._backend.resting() if isinstance(self._backend, Postgresql) else nullcontext()


def insert_many(connection: sa.Connection, table: sa.Table, rows: Iterable[dict[str, Any]]) -> None:
    remaining = iter(rows)
    while batch := list(islice(remaining, _BATCH_ROWS)):
        _insert_into(table).change(connection, *batch)


@cache
def _insert_into(table: sa.Table) -> Prepared:
    return Prepared(table.insert())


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
