"""Connections to PostgreSQL that wait as long as the server is at work, and no longer.

Nothing is set at start-up or for a whole session, so PgBouncer may stand in between.
"""

from collections.abc import Callable, Generator, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from time import monotonic
from typing import Any, TypeVar

import psycopg
import sqlalchemy as sa
from sqlalchemy import exc

from freqclear.store.outages import LOCK_TIMEOUT_S, Outage
from freqclear.store.pulse import Pulse, new_process_name

T = TypeVar("T")

# How long the server may take over what needs no work: a connection, a BEGIN or a pulse.
_PATIENCE_S = 3
# psycopg wakes this often while it waits. Silence is counted in these and not by the clock, so
# that the server is never blamed for a time when this process could not run.
_TICK_S = 0.1

_DEFAULTS = {
    "connect_timeout": str(_PATIENCE_S),
    # For a machine that vanishes. A frozen server's kernel still answers these.
    "tcp_user_timeout": "15000",
    "keepalives_idle": "10",
}
# The second is for a vanished process whose locks nobody wants. The pulse frees the others.
_LIMITS = (
    f"SET LOCAL lock_timeout = '{LOCK_TIMEOUT_S}s'; "
    "SET LOCAL idle_in_transaction_session_timeout = '120s'"
)


class Postgresql:
    def __init__(self, url: sa.URL) -> None:
        url = url.set(query=_DEFAULTS | dict(url.query))
        # Options in the URL take the place of these limits.
        self._limits = "SHOW lock_timeout" if "options" in url.query else _LIMITS
        self.engine = sa.create_engine(
            url, hide_parameters=True, pool_size=10, max_overflow=10, pool_timeout=_PATIENCE_S
        )
        _, parameters = self.engine.dialect.create_connect_args(url)
        name = new_process_name(url.query.get("application_name"))
        self._parameters: dict[str, Any] = {**parameters, "application_name": name}
        self._pulse = Pulse(self._connect_for_pulse)
        sa.event.listen(self.engine, "do_connect", self._connect_for_pool)
        sa.event.listen(self.engine, "checkout", lambda _, record, __: self._pulse.watch(record))
        sa.event.listen(self.engine, "checkin", lambda _, record: self._pulse.forget(record))
        sa.event.listen(self.engine, "handle_error", _as_outage, retval=True)

    def reading(self) -> sa.Connection:
        try:
            return self._begin()
        except exc.DBAPIError as error:
            if not error.connection_invalidated:
                raise
        return self._begin()  # The pool held a dead connection, and has now dropped them all.

    @contextmanager
    def writing(self) -> Iterator[sa.Connection]:
        with self.reading() as connection:
            yield connection
            connection.commit()

    def _begin(self) -> sa.Connection:
        connection = self._from_pool()
        try:
            driver = connection.connection.driver_connection
            assert isinstance(driver, _Connection)
            driver.is_prompt = True
            connection.exec_driver_sql(self._limits)
            driver.is_prompt = False
        except BaseException:
            connection.close()
            raise
        return connection

    def _from_pool(self) -> sa.Connection:
        """In short waits, as the pool wakes nobody when an attempt to connect fails."""
        deadline = monotonic() + LOCK_TIMEOUT_S
        while not self._pulse.server_is_frozen:
            try:
                return self.engine.connect()
            except exc.TimeoutError:
                if monotonic() > deadline:
                    raise
        raise exc.OperationalError(None, None, _silence())

    def _connect_for_pool(self, *_: object) -> "_Connection":
        if self._pulse.server_is_frozen:
            raise _silence()
        with self._pulse.watching():
            connection = self._connect()
            with suppress(psycopg.OperationalError):  # Its first use reports it.
                connection.prepare_only_if_direct()
        return connection

    def resting(self) -> AbstractContextManager[None]:
        return self._pulse.resting()

    def _connect_for_pulse(self) -> "_Connection":
        connection = self._connect()
        connection.prepare_threshold = None
        connection.gives_up = lambda: False  # It is how a thaw is noticed.
        return connection

    def _connect(self) -> "_Connection":
        connection = _Connection.connect(**self._parameters)
        connection.gives_up = lambda: self._pulse.server_is_frozen
        connection.patience_s = max(_PATIENCE_S, float(self._parameters["connect_timeout"]))
        return connection


class _Connection(psycopg.Connection[Any]):
    """It closes itself, and raises `OperationalError`, rather than wait for a frozen server."""

    gives_up: Callable[[], bool]
    patience_s: float
    is_prompt = True
    """Whether its statements need no work of the server, so that a late answer is an outage."""

    def prepare_only_if_direct(self) -> None:
        """A pooler makes up a process id, and may run each transaction in another session."""
        if self.execute("SELECT pg_backend_pid()").fetchone() != (self.info.backend_pid,):
            self.prepare_threshold = None
        self.rollback()

    def wait(self, gen: Generator[Any, Any, T], *arguments: Any, **named: Any) -> T:
        return super().wait(self._watched(gen), *arguments, **named)

    def _watched(self, steps: Generator[Any, Any, T]) -> Generator[Any, Any, T]:
        silent_s = 0.0
        try:
            awaited = next(steps)
            while True:
                ready = yield awaited
                silent_s = 0.0 if ready else silent_s + _TICK_S
                is_late = self.is_prompt and silent_s > self.patience_s
                if is_late or (silent_s and self.gives_up()):
                    self.pgconn.finish()
                    raise _silence()
                awaited = steps.send(ready)
        except StopIteration as end:
            result: T = end.value
            return result


def _silence() -> psycopg.OperationalError:
    return psycopg.errors.ConnectionTimeout(Outage.SILENT.value)


def _as_outage(context: sa.engine.ExceptionContext) -> BaseException | None:
    """psycopg calls these two internal errors, though they pass as any outage does."""
    error = context.original_exception
    passing = psycopg.errors.IdleInTransactionSessionTimeout, psycopg.errors.ReadOnlySqlTransaction
    if not isinstance(error, passing):
        return None
    context.is_disconnect = True  # After a fail-over, a new connection finds the new primary.
    return exc.OperationalError(None, None, error, connection_invalidated=True)
