"""Prepared statements."""

import sqlite3
from collections import namedtuple
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import sqlalchemy as sa
from sqlalchemy import exc
from sqlalchemy.dialects import sqlite

from freqclear.db.outages import relabel_full_disk

# MERGED: The statements that every offer runs, with as little work as possible around each.
# MERGED:
# MERGED: SQLite answers one in microseconds, and SQLAlchemy's own execution takes several times as long.
# MERGED: So on SQLite, SQLAlchemy writes the SQL and converts the values, and the driver runs it directly.
# MERGED: On PostgreSQL the network costs more than either, and they run as any other statement does.

Values = Mapping[str, Any]
Statement = sa.Select[Any] | sa.Insert | sa.Update | sa.Delete

_DIALECT = sqlite.dialect(paramstyle="named")


class Prepared:
    """Make it once, in its module. Give it every value by name, and no list for an IN."""

    def __init__(self, statement: Statement) -> None:
        self._statement = statement
        self._compiled: dict[tuple[str, ...], _ForSqlite] = {}

    def first(self, connection: sa.Connection, **values: object) -> Any:
        """A row with named fields, or None."""
        if connection.dialect.name != "sqlite":
            return connection.execute(self._statement, values).first()
        return self._for_sqlite(values).run(connection, [values])[0]

    def change(self, connection: sa.Connection, *each: Values) -> int:
        """Runs it for each set of values, which all have the same names. Counts changed rows."""
        if connection.dialect.name != "sqlite":
            return connection.execute(self._statement, each).rowcount
        return self._for_sqlite(each[0]).run(connection, each)[1]

    def _for_sqlite(self, values: Values) -> "_ForSqlite":
        # The names say which columns an INSERT or an UPDATE sets.
        if (names := tuple(values)) not in self._compiled:
            self._compiled[names] = _ForSqlite(self._statement, names)
        return self._compiled[names]


class _ForSqlite:
    def __init__(self, statement: Statement, names: Sequence[str]) -> None:
        compiled = statement.compile(dialect=_DIALECT, column_keys=list(names))
        self._sql = compiled.string
        self._writers: dict[str, Callable[[Any], Any]] = {
            name: write
            for bind, name in compiled.bind_names.items()
            if (write := bind.type.dialect_impl(_DIALECT).bind_processor(_DIALECT))
        }
        columns = statement.exported_columns
        self._readers: dict[int, Callable[[Any], Any]] = {
            place: read
            for place, column in enumerate(columns)
            if (read := column.type.dialect_impl(_DIALECT).result_processor(_DIALECT, None))
        }
        self._row = namedtuple("Row", columns.keys())  # type: ignore[misc, arg-type]

    def run(self, connection: sa.Connection, each: Sequence[Values]) -> tuple[Any, int]:
        """The first row, and how many were changed. It fails as `connection.execute` would."""
        driver = connection.connection.driver_connection
        assert isinstance(driver, sqlite3.Connection)
        try:
            if len(each) > 1:
                return None, driver.executemany(self._sql, map(self._written, each)).rowcount
            cursor = driver.execute(self._sql, self._written(each[0]))
            rows = cursor.fetchall()
        except sqlite3.Error as error:
            relabel_full_disk(error, Path(str(connection.engine.url.database)))
            raise exc.DBAPIError.instance(self._sql, None, error, sqlite3.Error) from error
        return self._read(list(rows[0])) if rows else None, cursor.rowcount

    def _written(self, values: Values) -> Values:
        return {**values, **{name: write(values[name]) for name, write in self._writers.items()}}

    def _read(self, fields: list[Any]) -> Any:
        for place, read in self._readers.items():
            fields[place] = read(fields[place])
        return self._row(*fields)
