"""Races, crashes and outages, with real processes."""

import os
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor
from itertools import count

import pytest
import sqlalchemy as sa

from freqclear.db.database import Database
from tests.clearing.markets import market, response
from tests.harness.clients import Client, ok, own, refused
from tests.harness.processes import Api, Process, is_running, run, until
from tests.harness.servers import Postgres, Redis, new_database, program

pytestmark = pytest.mark.slow

MARKET = market(response("r", 2000, 3, 1))


def start_clearing(api, document=MARKET):
    operator = Client(api.ready().url)
    auction = operator.auction(document)
    return operator, auction, operator.post(f"{auction}/clearings").headers["location"]


def assert_cleared_once(operator, auction, clearing):
    ended = ok(operator.get(clearing, params={"wait": 90}))
    assert (ended["state"], ended["result"]["cost"]) == ("done", 3000)
    assert len(operator.items(f"{auction}/awards")) == 1
    assert len(operator.items("/v1/history", auction=ended["auction"], action="clearing_done")) == 1
    return ended


def test_at_the_gate_exactly_the_acknowledged_offers_are_cleared(api, operator):
    def submit(client):
        acknowledged = []
        for number in count():
            reply = client.post(f"{auction}/offers", json=own(response(f"o{number}", 9, 1)))
            if reply.status_code != 201:
                refused(reply, 409, "gate")
                break
            acknowledged.append((client.name, f"o{number}"))
        return acknowledged

    with Api(api.folder, **api.settings) as second, ThreadPoolExecutor(8) as pool:
        urls, auction = [api.url, second.ready().url], operator.auction()
        providers = [operator.provider() for _ in range(6)]
        running = [
            pool.submit(submit, Client(urls[n % 2], p.key, p.name)) for n, p in enumerate(providers)
        ]
        until(lambda: len(operator.ids(auction)) > 40, "offers")
        first, again = pool.map(lambda url: Client(url).clear(auction), urls)
        acknowledged = sorted(each for future in running for each in future.result())
    assert first == again
    assert [(row["provider"], row["offer"]) for row in first["result"]["awards"]] == acknowledged


def test_a_restarted_service_finishes_the_clearing_and_leaves_no_solver(database_url, tmp_path):
    with Api(tmp_path, database_url=database_url, wrapper=()) as api:
        started = start_clearing(api)
        (solver,) = until(api.solvers, "a solver")
        api.kill()
        until(lambda: not is_running(solver), "the solver to die with its parent")
        api.start()
        api.ready()
        assert assert_cleared_once(*started)["attempts"] == 2


def test_retries_are_bounded_and_the_operator_can_start_again(tmp_path):
    with Api(tmp_path, wrapper=()) as api:
        operator, auction, clearing = start_clearing(api)

        def kill_solvers():
            for solver in api.solvers():
                solver.kill()
            return ok(operator.get(clearing))["error"]

        assert "5 attempts: the solver stopped with exit code -9" in until(kill_solvers, "failure")
        assert ok(operator.get(auction))["state"] == "closed"
        again = operator.post(f"{auction}/clearings").headers["location"]
        assert again != clearing
        assert_cleared_once(operator, auction, again)


def test_a_solver_that_overruns_is_killed(tmp_path):
    with Api(tmp_path, overrun_grace_s=0.01, wrapper=()) as api:
        operator, _, clearing = start_clearing(api, MARKET | {"rules": {"time_limit_s": 0.01}})
        assert "overran" in ok(operator.get(clearing, params={"wait": 60}))["error"]
        assert api.solvers() == []


def test_a_graceful_stop_answers_waiting_requests_and_costs_no_attempt(tmp_path):
    with Api(tmp_path, wrapper=()) as api, ThreadPoolExecutor() as pool:
        operator = Client(api.ready().url)
        auction = operator.auction(MARKET)
        scenario = {"loss_mw": 1000, "inertia_mws": 200_000, "duration_s": 1, "services": []}
        ok(operator.post("/v1/simulations", json=scenario))  # The simulator must stop quietly too.
        waiting = pool.submit(operator.post, f"{auction}/clearings?wait=100")
        until(api.solvers, "a solver")[0].suspend()
        assert (api.stop(), waiting.result().status_code) == (0, 202)
        assert "Traceback" not in api.log.read_text()
        api.start()
        api.ready()
        clearing = waiting.result().headers["location"]
        assert assert_cleared_once(operator, auction, clearing)["attempts"] == 1


def test_a_database_outage_gives_503_and_passes(tmp_path):
    with Postgres() as postgres, Api(tmp_path, database_url=postgres.url, wrapper=()) as api:
        operator, auction, clearing = start_clearing(api)
        postgres.crash()
        for path in (auction, "/readyz"):
            assert refused(operator.get(path), 503)["code"] == "unavailable"
        assert operator.get("/healthz").is_success
        assert "freqclear_database_up 0.0" in operator.get("/metrics").text
        postgres.start()
        assert_cleared_once(operator, auction, clearing)
        assert 'freqclear_clearings{state="done"} 1.0' in operator.get("/metrics").text


def test_workers_survive_a_lost_message_and_a_killed_worker(tmp_path):
    with new_database("postgresql", tmp_path) as url, Redis() as redis:
        settings = {"database_url": url, "broker_url": redis.url}
        assert run("migrate", **settings).returncode == 0
        with Api(tmp_path, **settings) as api:
            started = start_clearing(api)
            redis.crash()
            redis.start()
            with Process(tmp_path, "worker", **settings) as worker:
                (solver,) = until(worker.solvers, "a solver")
                worker.kill()
                worker.start()
                assert assert_cleared_once(*started)["attempts"] == 2
                assert (is_running(solver), api.solvers(), worker.stop()) == (False, [], 0)


def test_a_runner_that_was_given_up_cannot_publish_again(tmp_path):
    with Api(tmp_path, wrapper=()) as frozen:
        operator, auction, clearing = start_clearing(frozen)
        (solver,) = until(frozen.solvers, "a solver")
        database = Database(f"sqlite:///{tmp_path}/freqclear.db")
        with database.writing() as connection:  # So that neither is frozen while it holds the lock.
            solver.suspend()
            os.kill(frozen.popen.pid, signal.SIGSTOP)
            connection.exec_driver_sql("UPDATE clearings SET lease_until = '2000-01-01 00:00:00'")
        with Api(tmp_path) as other:
            operator = Client(other.ready().url)
            first = assert_cleared_once(operator, auction, clearing)
            solver.resume()
            until(lambda: not is_running(solver), "the late solver")
            assert assert_cleared_once(operator, auction, clearing) == first


def test_the_history_cannot_be_changed(api, operator):
    operator.auction()
    database = Database(api.settings["database_url"])
    for statement in ("UPDATE events SET actor = 'x'", "DELETE FROM events"):
        with (
            pytest.raises(sa.exc.DBAPIError, match="append-only"),
            database.writing() as connection,
        ):
            connection.exec_driver_sql(statement)
    database.engine.dispose()


def test_a_back_up_of_a_running_service_restores_whole(api, operator, database_kind, database_url):
    auction, provider = operator.auction(), operator.provider()
    ok(provider.post(f"{auction}/offers", json=own(response("r", 2000, 3, 1))))
    live = api.settings["database_url"]
    if database_kind == "sqlite":
        file = database_url.removeprefix("sqlite:///")
        assert run("backup", file, database_url=live).returncode == 0
        assert "File exists" in run("backup", file, database_url=live).stderr
    else:
        dump = subprocess.check_output([program("pg_dump"), "--format=custom", live])
        subprocess.run([program("pg_restore"), "--dbname", database_url], input=dump, check=True)
    with Database(database_url).writing() as connection:  # Or it would wait for the original.
        connection.exec_driver_sql("DELETE FROM api_processes")
    with Api(api.folder, database_url=database_url) as restored:
        url = restored.ready().url
        assert Client(url, provider.key).items(f"{auction}/offers") == provider.items(
            f"{auction}/offers"
        )
        assert Client(url).clear(auction)["result"]["cost"] == 3000
