"""A restored database clears no day again by itself. After an ordinary outage, days do clear."""

import shutil
import subprocess
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest

from freqclear.db.database import Database
from freqclear.db.maintenance import migrate
from freqclear.db.schema import auctions, clearings
from freqclear.market.audit import audit_database
from freqclear.market.clearings.restores import RestoreDetector
from tests.clearing.markets import response
from tests.harness.clients import Client, ok, own
from tests.harness.clock import Clock
from tests.harness.processes import Api, run, until
from tests.harness.servers import Postgres, new_database, program
from tests.service.timetables import day, days, plan, schedule


def back_up(url, file):
    if url.startswith("sqlite"):
        assert run("backup", file, database_url=url).returncode == 0
    else:
        subprocess.run([program("pg_dump"), "--format=custom", "--file", file, url], check=True)


def restore(file, url):
    """In place, and with no word to the service."""
    if url.startswith("sqlite"):
        path = url.removeprefix("sqlite:///")
        for log in ("-wal", "-shm"):
            Path(path + log).unlink(missing_ok=True)
        shutil.copyfile(file, path)
    else:
        subprocess.run([program("pg_restore"), "--clean", "--dbname", url, file], check=True)


@pytest.mark.slow
def test_days_clear_after_an_outage_and_are_held_after_a_restore(database_url, tmp_path):
    clock = Clock(tmp_path / "clock").set("2031-01-10T12:00Z")

    @contextmanager
    def service():
        with Api(tmp_path, database_url=database_url, wrapper=clock.wrapper) as api:
            yield Client(api.ready().url)

    with service() as operator:
        path = schedule(operator, plan({"length_minutes": 720}, paused=True))
        ok(operator.provider().put(f"{path}/offers", json=[own(response("r", 2000, 3, 1))]))
        ok(operator.patch(path, json={"paused": False}))
        first = day(operator, path, "2031-01-11", "open")
        back_up(database_url, tmp_path / "copy")

    clock.set("2031-01-11T15:00Z")  # Two gates pass in an outage.
    with service() as operator:
        for date in ("2031-01-11", "2031-01-12"):
            day(operator, path, date, "cleared")

    restore(tmp_path / "copy", database_url)
    with service() as operator:
        until(lambda: 'freqclear_alerts{kind="held"} 2' in operator.get("/metrics").text, "holds")
    with service() as operator:  # The hold outlasts a restart, and delays no later gate.
        day(operator, path, "2031-01-13", "open")
        clock.set("2031-01-12T14:01Z")
        day(operator, path, "2031-01-13", "cleared")
        held = {date: each["state"] for date, each in days(operator, path).items() if each["held"]}
        assert held == {"2031-01-11": "closed", "2031-01-12": "closed"}
        assert operator.items(f"{first}/clearings") == []
        browser = Client(operator.url, key=None).signed_in(operator.key)
        assert browser.get("/").text.count("It is held back") == 2
        assert "It is held back" in browser.get(f"{first[3:]}/run").text

        assert operator.clear(first)["result"]["cost"] == 1000 * 3 * 24
        ok(operator.post(f"{day(operator, path, '2031-01-12')}/cancellation"))
        assert not any(each["held"] for each in days(operator, path).values())
        assert 'freqclear_alerts{kind="held"} 0' in operator.get("/metrics").text
    with opened(database_url) as database:
        assert audit_database(database).findings == []


@pytest.mark.slow
def test_a_day_that_was_cleared_ahead_of_its_gate_is_held_after_a_restore(database_url, tmp_path):
    clock = Clock(tmp_path / "clock").set("2031-01-10T12:00Z")
    with Api(tmp_path, database_url=database_url, wrapper=clock.wrapper) as api:
        operator = Client(api.ready().url)
        path = schedule(operator, plan({"length_minutes": 720}, first_date="2031-01-12"))
        day(operator, path, "2031-01-12", "open")
        back_up(database_url, tmp_path / "copy")
        clock.set("2031-01-11T09:00Z")
        for date in ("2031-01-12", "2031-01-13"):  # The back-up has only the first.
            operator.clear(day(operator, path, date))

    restore(tmp_path / "copy", database_url)
    with Api(tmp_path, database_url=database_url, wrapper=clock.wrapper) as api:
        operator = Client(api.ready().url)
        clock.set("2031-01-13T14:01Z")
        day(operator, path, "2031-01-14", "cleared")
        held = [date for date, each in days(operator, path).items() if each["held"]]
        assert held == ["2031-01-12", "2031-01-13"]


@contextmanager
def opened(url):
    migrate(database := Database(url))
    try:
        yield database
    finally:
        database.engine.dispose()


def restart(url):
    """When a process that starts now thinks that the database was restored."""
    with opened(url) as database:
        return RestoreDetector(database).check()


def queue_a_clearing(url, id):
    now = datetime.now(UTC)
    with opened(url) as database, database.writing() as connection:
        connection.execute(
            auctions.insert().values(id=id, state="closed", created_at=now, terms="")
        )
        fields = {"indicative": False, "time_limit_s": 1, "input_sha256": "", "attempts": 0}
        row = clearings.insert().values(id=id, auction=id, state="queued", created_at=now, **fields)
        connection.execute(row)


def finish_clearings(url):
    with opened(url) as database, database.writing() as connection:
        connection.execute(clearings.update().values(state="done", finished_at=datetime.now(UTC)))


def states(url):
    with opened(url) as database, database.reading() as connection:
        return [row.state for row in connection.execute(clearings.select())]


def test_a_clearing_that_the_back_up_caught_unfinished_does_not_run_again(database_url, tmp_path):
    restart(database_url)
    queue_a_clearing(database_url, "a")
    assert (restart(database_url), states(database_url)) == (None, ["queued"])
    back_up(database_url, tmp_path / "copy")
    finish_clearings(database_url)
    assert restart(database_url) is None
    restore(tmp_path / "copy", database_url)
    noticed = restart(database_url)
    assert datetime.now(UTC) - noticed < timedelta(minutes=1)
    assert states(database_url) == ["failed"]
    queue_a_clearing(database_url, "b")
    assert (restart(database_url), sorted(states(database_url))) == (noticed, ["failed", "queued"])


def test_a_copy_of_sqlites_whole_folder_is_a_restore_and_a_renamed_folder_is_not(tmp_path):
    (tmp_path / "live").mkdir()
    restart(f"sqlite:///{tmp_path}/live/db")
    shutil.copytree(tmp_path / "live", tmp_path / "copy")
    (tmp_path / "live").rename(tmp_path / "renamed")
    assert restart(f"sqlite:///{tmp_path}/renamed/db") is None
    assert restart(f"sqlite:///{tmp_path}/copy/db") is not None
    assert len(list((tmp_path / "copy").glob("db-marker-*"))) == 1


@pytest.mark.slow
def test_a_restore_into_a_new_postgresql_database_on_a_new_machine(tmp_path, monkeypatch):
    with new_database("postgresql", tmp_path) as live, new_database("postgresql", tmp_path) as new:
        restart(live)
        back_up(live, tmp_path / "copy")
        subprocess.run([program("pg_restore"), "--dbname", new, tmp_path / "copy"], check=True)
        monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "new machine"))
        assert (restart(live), restart(new) is not None) == (None, True)


@pytest.mark.slow
@pytest.mark.parametrize("has_its_notes", [True, False])
def test_a_copy_of_postgresqls_files_is_a_restore_and_a_crash_is_not(
    has_its_notes, tmp_path, monkeypatch
):
    with Postgres() as server:
        restart(server.url)
        server.crash()
        subprocess.run(["cp", "-a", server._folder, tmp_path / "copy"], check=True)
        server.start()
        queue_a_clearing(server.url, "a")
        assert restart(server.url) is None

        server.crash()
        shutil.rmtree(server._folder)
        subprocess.run(["cp", "-a", tmp_path / "copy", server._folder], check=True)
        server.start()
        if not has_its_notes:
            monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "new machine"))
        assert restart(server.url) is not None
