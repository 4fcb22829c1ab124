"""A database that is frozen, slow, read-only, pooled or full, and a process that is frozen."""

import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import psycopg
import pytest
from sqlalchemy import exc

from freqclear.cli.io import CommandError, write_output
from freqclear.db import postgresql
from freqclear.db.database import Database, require_ready
from freqclear.db.failures import DATABASE_FAILURES, DatabaseFailure, is_busy
from freqclear.db.maintenance import migrate
from tests.clearing.markets import market, response
from tests.harness.clients import Client, ok, refused
from tests.harness.processes import FREQCLEAR, Api, run, until
from tests.harness.servers import Postgres, SmallDisk, give_to_postgres, pgbouncer
from tests.paths import ROOT

pytestmark = pytest.mark.slow

LOCK = "SELECT pg_advisory_xact_lock(7)"
# Under the 30 s for which a request may wait for a lock or a connection.
GIVE_UP_S = 25


@pytest.fixture(scope="module")
def postgres():
    with Postgres() as server:
        yield server


@pytest.fixture(scope="module")
def pooled_url(postgres):
    with pgbouncer(postgres.url) as url:
        yield url


def execute(database, *statements):
    with database.writing() as connection:
        return [connection.exec_driver_sql(each) for each in statements][-1].scalar()


def outage_of(work, *arguments):
    with pytest.raises(DATABASE_FAILURES) as raised:
        work(*arguments)
    return DatabaseFailure.of(raised.value)


def test_a_frozen_server_gives_503_to_a_crowd_and_sigterm_still_stops(postgres, tmp_path):
    with Api(tmp_path, database_url=postgres.url) as api, ThreadPoolExecutor(60) as pool:
        operator = Client(api.ready().url)
        auction = operator.auction()
        postgres.freeze()
        try:
            # More than the service has threads or connections, so most of them wait for one.
            paths = [auction] * 59 + ["/readyz"]
            for reply in pool.map(lambda path: operator.get(path, timeout=GIVE_UP_S), paths):
                refused(reply, 503, "the database does not answer")
            assert "freqclear_database_up 0.0" in operator.get("/metrics").text
            api.popen.terminate()
            assert api.popen.wait(GIVE_UP_S) == 0
        finally:
            postgres.thaw()


def test_a_freeze_ends_a_transaction_and_a_frozen_session_is_replaced(postgres, pooled_url):
    def freeze_within(database):
        with database.writing() as connection:
            under_way.append(connection.exec_driver_sql("SELECT 1"))
            until(lambda: frozen, "the freeze")
            connection.exec_driver_sql("SELECT 1")

    under_way, frozen, idle = [], False, Database(postgres.url)
    session = execute(idle, "SELECT pg_backend_pid()")
    with ThreadPoolExecutor() as pool:
        caught = pool.submit(outage_of, freeze_within, pooled := Database(pooled_url))
        until(lambda: under_way, "a transaction")
        time.sleep(1.2)  # For its heartbeat to start, on a session that then freezes too.
        postgres.freeze(postmaster=False)
        frozen = True
        try:
            other = pool.submit(execute, idle, "SELECT pg_backend_pid()")
            assert other.result(GIVE_UP_S) != session
            assert caught.result(GIVE_UP_S) is DatabaseFailure.SILENT
        finally:
            postgres.thaw()
        until(lambda: not pool.submit(execute, pooled, "SELECT 1").exception(), "recovery", 20)


def test_only_a_silent_process_loses_its_locks(postgres, pooled_url, monkeypatch):
    """The holder is idle, and the waiter and the sleeper unanswered, for longer than is allowed."""
    monkeypatch.setattr(postgresql, "SILENT_FOR_S", 2.5)
    holder, waiter = Database(pooled_url), Database(postgres.url)
    with ThreadPoolExecutor(8) as pool, ExitStack() as stack:
        sleeping = pool.submit(execute, waiter, "SELECT 1 FROM pg_sleep(4.5)")
        # What the server sees of a frozen process: one holds a lock, and more are in its queue.
        frozen = [
            stack.enter_context(psycopg.connect(postgres.url, application_name="freqclear frozen"))
            for _ in range(3)
        ]
        frozen[0].execute("SELECT pg_advisory_xact_lock(8)")
        queued = [
            pool.submit(each.execute, "SELECT pg_advisory_xact_lock(8)") for each in frozen[1:]
        ]
        freed = pool.submit(execute, waiter, "SELECT 1 FROM pg_advisory_xact_lock(8)")

        with holder.writing() as connection:
            connection.exec_driver_sql(LOCK)
            waiting = pool.submit(execute, waiter, LOCK, "SELECT 1")
            assert (sleeping.result(), freed.result(GIVE_UP_S), waiting.done()) == (1, 1, False)
        assert waiting.result() == 1
        for each in queued:
            each.exception()
        for each in frozen:
            with pytest.raises(psycopg.OperationalError):
                each.execute("SELECT 1")


def test_a_killed_transaction_and_a_lost_wait_are_outages(postgres):
    def idle_too_long():
        with database.writing() as connection:
            connection.exec_driver_sql("SET LOCAL idle_in_transaction_session_timeout = 20")
            time.sleep(0.2)
            connection.exec_driver_sql("SELECT 1")

    database = Database(postgres.url)
    assert outage_of(idle_too_long) is DatabaseFailure.SILENT
    with database.writing() as connection, pytest.raises(exc.DBAPIError, check=is_busy):  # noqa: PT012
        connection.exec_driver_sql(LOCK)
        execute(database, "SET LOCAL lock_timeout = 20", LOCK)


def test_pgbouncer_may_give_each_transaction_another_session(pooled_url):
    database = Database(pooled_url)
    migrate(database)
    with database.reading(), Database(pooled_url).reading():
        pass  # PgBouncer now has two sessions, for this pool's one connection.
    # psycopg would prepare a statement at its sixth use, in a session that it may not get again.
    assert len({execute(database, "SELECT pg_backend_pid()") for _ in range(30)}) > 1
    assert execute(database, "SHOW lock_timeout") == "30s"


def test_a_standby_is_not_ready_until_it_is_promoted(postgres):
    migrate(database := Database(postgres.url))
    postgres.become_standby()
    try:
        assert outage_of(require_ready, database) is DatabaseFailure.READ_ONLY
        assert outage_of(execute, database, "DELETE FROM sessions") is DatabaseFailure.READ_ONLY
        assert execute(database, "SELECT count(*) FROM sessions") == 0
    finally:
        postgres.promote()
    require_ready(database)


def test_postgresql_names_a_full_disk(postgres):
    with SmallDisk() as disk, psycopg.connect(postgres.url, autocommit=True) as admin:
        (folder := disk.folder / "space").mkdir()
        give_to_postgres(folder)
        admin.execute(f"CREATE TABLESPACE small LOCATION '{folder}'")
        disk.fill()
        fill = "CREATE TABLE ballast TABLESPACE small AS SELECT generate_series(1, 9999)"
        assert outage_of(execute, Database(postgres.url), fill) is DatabaseFailure.DISK_FULL
        admin.execute("DROP TABLESPACE small")


def test_a_service_on_a_full_disk_says_so_and_recovers(monkeypatch):
    """Its database, its log and its temporary files are all on that disk."""
    book = [response(f"o{n}", 1, 3, 1) for n in range(4000)]
    with SmallDisk() as disk:
        monkeypatch.setenv("TMPDIR", str(disk.folder))
        with Api(disk.folder) as api:
            operator = Client(api.ready().url)
            auction, offers = operator.auction(), [response("r", 2000, 3, 1)]
            ok(operator.post(f"{auction}/offers", json=book))
            disk.fill()
            reply = operator.post(f"{auction}/offers", json=book)
            refused(reply, 503, "disk for temporary files is full")
            # More than the write-ahead log has room for, and enough lines to fill the log's page.
            terms = market(*book[:2000])
            replies = [operator.post("/v1/auctions", json=terms) for _ in range(4)]
            refused(replies[-1], 503, "the database's disk is full")
            assert all(operator.get(auction).is_success for _ in range(50))

            copy = run("backup", "copy.db", cwd=disk.folder)
            assert "disk is full" in copy.stderr
            assert not (disk.folder / "copy.db").exists()
            disk.make_room()
            ok(operator.post(f"{auction}/offers", json=offers))
            assert len(operator.ids(auction)) == len(book) + 1


def test_a_new_database_on_a_full_disk_says_so():
    with SmallDisk() as disk:
        disk.fill(but_for_bytes=8192)
        assert (
            outage_of(migrate, Database(f"sqlite:///{disk.folder}/new.db"))
            is DatabaseFailure.DISK_FULL
        )


def test_a_file_that_does_not_fit_leaves_the_earlier_one():
    with SmallDisk() as disk:
        write_output(b"earlier", file := disk.folder / "result.json")
        disk.fill(but_for_bytes=8192)
        with pytest.raises(CommandError, match="No space left"):
            write_output(bytes(2**16), file)
        assert file.read_bytes() == b"earlier"
        assert {each.name for each in disk.folder.iterdir()} == {"result.json", "ballast"}


def test_a_command_says_that_its_output_does_not_fit():
    with SmallDisk() as disk, (disk.folder / "out").open("w") as out:
        disk.fill()
        command = [FREQCLEAR, "simulate", ROOT / "examples/simulation/paper-ramps.json"]
        done = subprocess.run(command, stdout=out, stderr=subprocess.PIPE, text=True)
    assert (done.returncode, done.stderr) == (
        1,
        "error: cannot write the output: the disk is full\n",
    )


def test_the_heartbeat_can_be_paused(postgres):
    """A solver forks its helpers only if it has no other thread."""
    before = set(threading.enumerate())
    database = Database(postgres.url)
    with database.without_threads():
        assert set(threading.enumerate()) <= before
    assert [each.name for each in set(threading.enumerate()) - before] == ["heartbeat"]
    assert execute(database, "SELECT 7") == 7
