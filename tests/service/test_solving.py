"""What a runner publishes, what it refuses to, and which clearing it takes first."""

import gzip
import json
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import cvxpy
import psutil
import pyscipopt
import pytest
import redis

import clearing
from freqclear import processes
from freqclear.db.database import Database
from freqclear.db.schema import inputs
from freqclear.market.clearings import queue as clearings_queue
from freqclear.market.clearings import solver
from freqclear.settings import Settings
from tests.clearing.markets import market, period, response
from tests.harness.clients import Client, ok, refused
from tests.harness.processes import Api, Process, children_named, until
from tests.harness.servers import Redis, SmallDisk

MARKET = market(response("r", 2000, 3, 1))


@pytest.fixture(scope="module")
def api(tmp_path_factory):
    """It has a broker and no worker, so each test runs its clearing itself."""
    folder = tmp_path_factory.mktemp("solving")
    with (
        Redis() as broker,
        Api(
            folder, broker_url=broker.url, database_url=f"sqlite:///{folder}/a.db", wrapper=()
        ) as running,
    ):
        yield running.ready()


@pytest.fixture(scope="module")
def operator(api):
    return Client(api.url)


@pytest.fixture(scope="module")
def database(api):
    return Database(api.settings["database_url"])


def queue(operator, route="clearings", document=MARKET):
    auction = operator.auction(document)
    return auction, ok(operator.post(f"{auction}/{route}"))["id"]


def solve_here(database, clearing_id, on_progress=lambda _: None):
    with database.writing() as connection:
        row = clearings_queue.claim_clearing(connection, clearing_id)
    solver.solve_and_publish(database, clearings_queue.Claim(row.id, row.claim), on_progress)


def put_input(database, clearing_id, packed):
    with database.writing() as connection:
        connection.execute(inputs.update().filter_by(clearing=clearing_id), {"market_gzip": packed})


def failure(operator, clearing_id):
    ended = ok(operator.get(f"/v1/clearings/{clearing_id}"))
    assert (ended["state"], ended["attempts"], ended["result"]) == ("failed", 1, None)
    return ended["error"]


@pytest.mark.parametrize("route", ["clearings", "what-ifs"])
@pytest.mark.slow
def test_a_wrong_result_is_withheld(operator, database, monkeypatch, route):
    def overpaying(*arguments, clear=clearing.clear, **options):
        result = clear(*arguments, **options)
        result.awards[0].payment += 1
        return result

    monkeypatch.setattr(clearing, "clear", overpaying)
    auction, clearing_id = queue(operator, route)
    solve_here(database, clearing_id)
    # 1,000 MW at 3 for one hour.
    error = failure(operator, clearing_id)
    assert all(words in error for words in ("failed its check", "'r' of 'co'", "3001", "3000"))
    refused(operator.get(f"{auction}/prices"), 409)


def test_an_input_that_is_no_longer_valid_names_its_offers(operator, database):
    _, clearing_id = queue(operator)
    book = response("good", 9, 1), response("early", 9, 1, delay_s=-5), response("less", -9, 1)
    put_input(database, clearing_id, gzip.compress(json.dumps(market(*book)).encode()))
    solve_here(database, clearing_id)
    error = failure(operator, clearing_id)
    assert [f"'{offer['id']}' of 'co'" in error for offer in book] == [False, True, True]


def test_a_result_that_does_not_fit_on_the_disk_says_so(operator, database):
    book = market(*(response(f"o{n}", 9, n) for n in range(200)), periods=[period(), period(2)])
    _, clearing_id = queue(operator, document=book)
    with SmallDisk() as disk:
        with database.reading() as connection:
            connection.exec_driver_sql(f"VACUUM INTO '{disk.folder}/copy.db'")
        copy = Database(f"sqlite:///{disk.folder}/copy.db")
        solve_here(copy, clearing_id, lambda _: disk.fill(but_for_bytes=2**16))
        with copy.reading() as connection:
            ended = connection.exec_driver_sql(
                "SELECT state, error FROM clearings WHERE id = ?", (clearing_id,)
            ).one()
    assert ended == ("failed", "the result could not be stored: the database's disk is full")
    solve_here(database, clearing_id)


def run_and(harm, database, clearing_id):
    with ThreadPoolExecutor() as pool:
        stopping = threading.Event()
        running = pool.submit(solver.run_clearing, database, Settings(), clearing_id, stopping)
        try:
            harm(until(lambda: children_named(processes.SOLVER_NAME), "a solver")[0])
            running.result(60)
        finally:
            stopping.set()


@pytest.mark.parametrize("megabytes", [20, 500], ids=["as it starts", "as it reads"])
def test_a_solver_that_lacks_memory_is_not_tried_again(operator, database, megabytes):
    _, clearing_id = queue(operator)
    put_input(database, clearing_id, gzip.compress(b" " * 2**24) * 100)
    cap = psutil.RLIMIT_DATA, (megabytes * 2**20,) * 2
    run_and(lambda process: process.rlimit(*cap), database, clearing_id)
    assert "ran out of memory" in failure(operator, clearing_id)


def test_pythons_words_for_an_import_that_lacked_memory_are_known():
    printed = "SystemError: <function _find_and_load> returned NULL without setting an exception"
    assert processes.says_out_of_memory(printed)


def test_the_kernels_kill_is_told_from_any_other(operator, database, monkeypatch, tmp_path):
    """The test stands in for the kernel: it counts a kill in a file like Linux's, and kills."""

    def kill_for_memory(process):
        counters.write_text("pgfault 9\noom_kill 4\n")
        process.kill()

    monkeypatch.setattr(processes, "_KERNEL_COUNTERS", counters := tmp_path / "vmstat")
    counters.write_text("pgfault 7\noom_kill 3\n")
    _, clearing_id = queue(operator)
    run_and(kill_for_memory, database, clearing_id)
    assert "ran out of memory" in failure(operator, clearing_id)

    auction, clearing_id = queue(operator)
    run_and(psutil.Process.kill, database, clearing_id)
    assert ok(operator.get(f"/v1/clearings/{clearing_id}"))["state"] == "queued"
    ok(operator.post(f"{auction}/cancellation"))


def search_without_memory(_):
    """SCIP cannot be starved on cue, so this raises what PySCIPOpt raises for it."""

    class Starved(pyscipopt.scip.Model):
        def optimize(self):
            raise MemoryError("SCIP: insufficient memory error!")

    pyscipopt.scip.Model = Starved
    x = cvxpy.Variable(boolean=True)
    with suppress(cvxpy.SolverError, KeyError):
        cvxpy.Problem(cvxpy.Minimize(x), [x >= 0.5]).solve(solver="SCIP")


@pytest.mark.filterwarnings("ignore:.*use of fork")
@pytest.mark.parametrize("work", [lambda _: bytearray(2**60), search_without_memory])
def test_a_command_says_that_it_ran_out_of_memory(work):
    with pytest.raises(processes.ChildDiedError, match="ran out of memory"):
        processes.run_in_child(work, print)


@pytest.mark.slow
def test_messages_do_not_pile_up_and_a_clearing_passes_what_ifs(api, operator):
    def state(clearing_id):
        return ok(operator.get(f"/v1/clearings/{clearing_id}"))["state"]

    what_ifs = [queue(operator, "what-ifs")[1] for _ in range(5)]
    time.sleep(1.1)  # Two more sweeps.
    assert redis.from_url(api.settings["broker_url"]).llen("freqclear") == 1

    with Process(api.folder, "worker", **api.settings, clearings_at_once=1) as worker:
        (slow,) = until(worker.solvers, "a what-if to take the only slot")
        slow.suspend()
        try:
            assert operator.clear(operator.auction(MARKET))["result"]["cost"] == 3000
            assert list(map(state, what_ifs)) == ["running", *["queued"] * 4]
        finally:
            slow.kill()


@pytest.mark.slow
def test_a_simulation_delays_no_download_or_upload(api, operator):
    scenario = {"loss_mw": 1000, "inertia_mws": 200_000, "duration_s": 1, "services": []}
    large = json.dumps(scenario) + " " * 2**19
    auction, provider = operator.auction(), operator.provider()
    with ThreadPoolExecutor() as pool:
        simulating = pool.submit(provider.post, "/v1/simulations", content=large)
        (simulator,) = until(
            lambda: children_named(processes.SIMULATOR_NAME, api.popen.pid), "the simulator"
        )
        simulator.suspend()
        try:
            offers = json.dumps(response("r", 1, 1)) + " " * 2**19
            ok(operator.post(f"{auction}/offers", content=offers, timeout=20))
            assert operator.get("/v1/offer-template?format=xlsx", timeout=20).is_success
            assert not simulating.done()
        finally:
            simulator.resume()
    # 1,000 MW x 50 Hz / (2 x 200,000 MW.s) for one second.
    assert ok(simulating.result())["nadir_hz"] == pytest.approx(50 - 0.125)


def test_a_simulator_that_was_killed_is_replaced(api, operator):
    scenario = {"loss_mw": 1000, "inertia_mws": 200_000, "duration_s": 1, "services": []}
    ok(operator.post("/v1/simulations", json=scenario))
    for simulator in children_named(processes.SIMULATOR_NAME, api.popen.pid):
        simulator.kill()
        simulator.wait(30)
    assert ok(operator.post("/v1/simulations", json=scenario))["nadir_hz"] == pytest.approx(49.875)


def test_a_period_of_many_shapes_has_its_curve(operator, database):
    offers = (response(f"o{n}", 10, 1, 5 + n / 1e6) for n in range(101))
    auction, clearing_id = queue(operator, document=market(*offers))
    solve_here(database, clearing_id)
    # 1,000 MW over 5 s: 50 Hz / (2 x 200,000 MW.s) x 1,000 MW x 5 s / 2.
    curve = ok(operator.get(f"{auction}/frequency?period=p1"))
    assert min(curve["frequency_hz"]) == pytest.approx(50 - 0.3125, abs=1e-3)
    assert "stops at 49.687" in operator.get(f"{auction.removeprefix('/v1')}/period?id=p1").text
