"""Connections to PostgreSQL, with a heartbeat that tells a frozen peer from a busy one."""

import secrets
import threading
import time
from collections.abc import Callable, Generator, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from time import monotonic
from typing import Any, TypeVar

import psycopg
import sqlalchemy as sa
from sqlalchemy import exc

from freqclear.db.outages import LOCK_TIMEOUT_S, Outage
from freqclear.logs import log

# MERGED: Tells a frozen peer from a busy one, on both ends of a connection to PostgreSQL.
# MERGED:
# MERGED: A long statement and a frozen server look alike to a client. A long transaction and a frozen client
# MERGED: look alike to the server. So while any connection is in use for long, a thread sends a pulse on a
# MERGED: connection of its own. Each pulse does three things:
# MERGED:
# MERGED: - its answer shows that the server is at work;
# MERGED: - its arrival shows other processes that this one is at work;
# MERGED: - it ends the transactions of any process that has fallen silent while it blocks another.


_HEARTBEAT_S = 0.5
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


class Heartbeat:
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
        while not self._stopping.wait(_HEARTBEAT_S):
            oldest = min(self._in_use_since.copy().values(), default=time.monotonic())
            if self.server_is_frozen or time.monotonic() - oldest > _HEARTBEAT_S:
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


# MERGED: Connections to PostgreSQL that wait as long as the server is at work, and no longer.
# MERGED:
# MERGED: Nothing is set at start-up or for a whole session, so PgBouncer may stand in between.


T = TypeVar("T")

# How long the server may take over what needs no work: a connection, a BEGIN or a pulse.
_ANSWER_TIMEOUT_S = 3
# psycopg wakes this often while it waits. Silence is counted in these and not by the clock, so
# that the server is never blamed for a time when this process could not run.
_TICK_S = 0.1

_CONNECTION_DEFAULTS = {
    "connect_timeout": str(_ANSWER_TIMEOUT_S),
    # For a machine that vanishes. A frozen server's kernel still answers these.
    "tcp_user_timeout": "15000",
    "keepalives_idle": "10",
}
# The second is for a vanished process whose locks nobody wants. The pulse frees the others.
_SET_TIMEOUTS = (
    f"SET LOCAL lock_timeout = '{LOCK_TIMEOUT_S}s'; "
    "SET LOCAL idle_in_transaction_session_timeout = '120s'"
)


class Postgresql:
    def __init__(self, url: sa.URL) -> None:
        url = url.set(query=_CONNECTION_DEFAULTS | dict(url.query))
        # Options in the URL take the place of these limits.
        self._limits = "SHOW lock_timeout" if "options" in url.query else _SET_TIMEOUTS
        self.engine = sa.create_engine(
            url, hide_parameters=True, pool_size=10, max_overflow=10, pool_timeout=_ANSWER_TIMEOUT_S
        )
        _, parameters = self.engine.dialect.create_connect_args(url)
        name = new_process_name(url.query.get("application_name"))
        self._parameters: dict[str, Any] = {**parameters, "application_name": name}
        self._pulse = Heartbeat(self._connect_for_pulse)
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
        raise exc.OperationalError(None, None, _no_answer_error())

    def _connect_for_pool(self, *_: object) -> "_Connection":
        if self._pulse.server_is_frozen:
            raise _no_answer_error()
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
        connection.patience_s = max(_ANSWER_TIMEOUT_S, float(self._parameters["connect_timeout"]))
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
                    raise _no_answer_error()
                awaited = steps.send(ready)
        except StopIteration as end:
            result: T = end.value
            return result


def _no_answer_error() -> psycopg.OperationalError:
    return psycopg.errors.ConnectionTimeout(Outage.SILENT.value)


def _as_outage(context: sa.engine.ExceptionContext) -> BaseException | None:
    """psycopg calls these two internal errors, though they pass as any outage does."""
    error = context.original_exception
    passing = psycopg.errors.IdleInTransactionSessionTimeout, psycopg.errors.ReadOnlySqlTransaction
    if not isinstance(error, passing):
        return None
    context.is_disconnect = True  # After a fail-over, a new connection finds the new primary.
    return exc.OperationalError(None, None, error, connection_invalidated=True)
