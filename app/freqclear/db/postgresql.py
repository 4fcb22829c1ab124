"""Connections to PostgreSQL that wait as long as the server is working, and no longer.

Nothing is set at start-up or for a whole session, so PgBouncer may stand in between.
"""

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

from freqclear.db.failures import LOCK_TIMEOUT_S, DatabaseFailure
from freqclear.logs import log

T = TypeVar("T")

# How long the server may take over what needs no work: a connection, a BEGIN or a heartbeat.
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
# The idle timeout ends the transaction of a vanished process that blocks nobody. The heartbeat
# ends those that do, and sooner.
_SET_TIMEOUTS = (
    f"SET LOCAL lock_timeout = '{LOCK_TIMEOUT_S}s'; "
    "SET LOCAL idle_in_transaction_session_timeout = '120s'"
)


class Postgresql:
    """A pool of connections, each of which begins a transaction with our timeouts."""

    def __init__(self, url: sa.URL) -> None:
        url = url.set(query=_CONNECTION_DEFAULTS | dict(url.query))
        # Options in the URL replace our timeouts. The SHOW still tests the connection.
        self._begin_sql = "SHOW lock_timeout" if "options" in url.query else _SET_TIMEOUTS
        self.engine = sa.create_engine(
            url, hide_parameters=True, pool_size=10, max_overflow=10, pool_timeout=_ANSWER_TIMEOUT_S
        )
        _, parameters = self.engine.dialect.create_connect_args(url)
        # All of one process's sessions share a name, by which other processes' heartbeats know it.
        name = f"freqclear {secrets.token_hex(6)} {url.query.get('application_name', '')}".strip()
        self._parameters: dict[str, Any] = {**parameters, "application_name": name}
        self._heartbeat = _Heartbeat(self._connect_for_heartbeat)
        sa.event.listen(self.engine, "do_connect", self._connect_for_pool)
        sa.event.listen(
            self.engine, "checkout", lambda _, record, __: self._heartbeat.watch(record)
        )
        sa.event.listen(self.engine, "checkin", lambda _, record: self._heartbeat.forget(record))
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

    def without_threads(self) -> AbstractContextManager[None]:
        return self._heartbeat.paused()

    def _begin(self) -> sa.Connection:
        connection = self._from_pool()
        try:
            driver = connection.connection.driver_connection
            assert isinstance(driver, _Connection)
            driver.expects_prompt_answer = True
            connection.exec_driver_sql(self._begin_sql)
            driver.expects_prompt_answer = False
        except BaseException:
            connection.close()
            raise
        return connection

    def _from_pool(self) -> sa.Connection:
        """Wait for a connection in short turns, as the pool wakes nobody if connecting fails."""
        deadline = monotonic() + LOCK_TIMEOUT_S
        while not self._heartbeat.server_is_frozen:
            try:
                return self.engine.connect()
            except exc.TimeoutError:
                if monotonic() > deadline:
                    raise
        raise exc.OperationalError(None, None, _no_answer_error())

    def _connect_for_pool(self, *_: object) -> "_Connection":
        if self._heartbeat.server_is_frozen:
            raise _no_answer_error()
        with self._heartbeat.watching():
            connection = self._connect()
            with suppress(psycopg.OperationalError):  # Its first use reports the failure.
                connection.prepare_only_if_direct()
        return connection

    def _connect_for_heartbeat(self) -> "_Connection":
        connection = self._connect()
        connection.prepare_threshold = None
        connection.should_give_up = lambda: False  # Keep trying, to notice a recovery.
        return connection

    def _connect(self) -> "_Connection":
        connection = _Connection.connect(**self._parameters)
        connection.should_give_up = lambda: self._heartbeat.server_is_frozen
        connection.answer_timeout_s = max(
            _ANSWER_TIMEOUT_S, float(self._parameters["connect_timeout"])
        )
        return connection


class _Connection(psycopg.Connection[Any]):
    """A connection that closes with `OperationalError` rather than wait for a frozen server."""

    should_give_up: Callable[[], bool]
    answer_timeout_s: float
    expects_prompt_answer = True
    """Whether its statements need no work, so that a late answer is an outage."""

    def prepare_only_if_direct(self) -> None:
        """Stop preparing statements behind a pooler, which may change the session between them.

        A pooler is recognised by the process id that it makes up.
        """
        if self.execute("SELECT pg_backend_pid()").fetchone() != (self.info.backend_pid,):
            self.prepare_threshold = None
        self.rollback()

    def wait(self, gen: Generator[Any, Any, T], *arguments: Any, **named: Any) -> T:
        return super().wait(self._with_timeout(gen), *arguments, **named)

    def _with_timeout(self, steps: Generator[Any, Any, T]) -> Generator[Any, Any, T]:
        """Wrap psycopg's steps of waiting, and count how long the server has been silent."""
        silent_s = 0.0
        try:
            awaited = next(steps)
            while True:
                ready = yield awaited
                silent_s = 0.0 if ready else silent_s + _TICK_S
                is_late = self.expects_prompt_answer and silent_s > self.answer_timeout_s
                if is_late or (silent_s and self.should_give_up()):
                    self.pgconn.finish()
                    raise _no_answer_error()
                awaited = steps.send(ready)
        except StopIteration as end:
            result: T = end.value
            return result


def _no_answer_error() -> psycopg.OperationalError:
    return psycopg.errors.ConnectionTimeout(DatabaseFailure.SILENT.value)


def _as_outage(context: sa.engine.ExceptionContext) -> BaseException | None:
    """Reclassify two errors that psycopg calls internal, but that pass as any outage does."""
    error = context.original_exception
    transient = (
        psycopg.errors.IdleInTransactionSessionTimeout,
        psycopg.errors.ReadOnlySqlTransaction,
    )
    if not isinstance(error, transient):
        return None
    context.is_disconnect = True  # After a fail-over, a new connection finds the new primary.
    return exc.OperationalError(None, None, error, connection_invalidated=True)


_HEARTBEAT_S = 0.5
# Well over the few seconds for which parsing the largest body keeps other threads from running.
SILENT_FOR_S = 10
# End all of a silent process's sessions at once, or those queued for a lock would each take it.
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


class _Heartbeat:
    """Tells a frozen peer from a busy one, at both ends of a connection.

    A long statement and a frozen server look alike to a client. A long transaction and a frozen
    client look alike to the server. So while any connection has been in use for long, a thread
    sends a query on a connection of its own. Its answer shows that the server is working. Its
    arrival shows other processes that this one is. And it ends the transactions of any process that
    has fallen silent while it blocks another.
    """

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
    def paused(self) -> Iterator[None]:
        self._stopping.set()
        self._thread.join()
        self._disconnect()
        try:
            yield
        finally:
            self._start()

    def _start(self) -> None:
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name="heartbeat", daemon=True)
        self._thread.start()

    def _run(self) -> None:
        while not self._stopping.wait(_HEARTBEAT_S):
            oldest = min(self._in_use_since.copy().values(), default=time.monotonic())
            if self.server_is_frozen or time.monotonic() - oldest > _HEARTBEAT_S:
                self.server_is_frozen = not self._server_answers()
            else:
                self._disconnect()

    def _server_answers(self) -> bool:
        """Send one heartbeat. A refusal is an answer, as a server that is full is still working."""
        try:
            self._connection = self._connection or self._connect()
            # One open transaction, as that keeps this session its own behind a pooler.
            self._connection.execute("SELECT pg_stat_clear_snapshot()")
            ended = self._connection.execute(_END_SILENT_PROCESSES, [SILENT_FOR_S])
            for name in {name for name, _ in ended}:
                log.warning("ended the transactions of a silent process", process=name)
        except psycopg.Error as error:
            self._disconnect()
            return not isinstance(error, psycopg.errors.ConnectionTimeout)
        return True

    def _disconnect(self) -> None:
        if self._connection:
            self._connection.close()
            self._connection = None
