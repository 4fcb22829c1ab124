"""A request is on time if it has wholly arrived before the gate, however long it then waits."""

import json
import socket
import sys
import time
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import closing, contextmanager
from datetime import UTC, datetime, timedelta
from hashlib import sha256
from http.client import HTTPConnection
from urllib.parse import urlencode

import psutil
import pytest

from freqclear.db.database import Database
from tests.clearing.markets import response
from tests.harness.clients import Client, ok, own, refused
from tests.harness.processes import Api, until
from tests.harness.servers import new_database
from tests.rush import rush, send, sleep_until

OFFER = own(response("r", 2000, 3, 1))
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="only Linux times a socket's data")


@pytest.fixture(scope="module")
def second(api):
    with Api(api.folder, **api.settings, gate_wait_s=4) as running:
        yield running.ready()


@contextmanager
def frozen(api):
    process, database = psutil.Process(api.popen.pid), Database(api.settings["database_url"])
    with database.writing():  # So that it is not frozen as SQLite's one writer.
        process.suspend()
    database.engine.dispose()
    try:
        yield
    finally:
        process.resume()


def sealed_ids(operator, auction, started):
    """The clearing's input is all that these tests need, so its solver is stopped."""
    ok(operator.post(f"{auction}/cancellation"))
    market = ok(operator.get(f"/v1/clearings/{ok(started)['id']}/market"))
    return sorted(offer["id"] for offer in market["offers"])


def console_form(url, key, path, fields):
    """A form that is ready to send: the arguments of `HTTPConnection.request`."""
    browser = Client(url, key=None).signed_in(key)
    cookie = "; ".join(f"{name}={value}" for name, value in browser.cookies.items())
    headers = {"Cookie": cookie, "Content-Type": "application/x-www-form-urlencoded"}
    return "POST", path, urlencode(browser.form(path, **fields)), headers


@on_linux
@pytest.mark.slow
def test_in_a_rush_everyone_who_sent_on_time_is_in_the_clearing(api, second, operator):
    auction, _ = rush([api.url, second.url], book_size=1000, lead_s=0.6)
    ok(operator.post(f"{auction}/cancellation"))


def test_a_wait_for_a_lock_makes_nobody_late(api, second, operator):
    provider, database = operator.provider(), Database(api.settings["database_url"])
    gate = datetime.now(UTC) + timedelta(seconds=1)
    auction = operator.auction(gate_closure=gate.isoformat())
    with ThreadPoolExecutor() as pool:
        with database.writing() as connection:
            connection.exec_driver_sql("UPDATE providers SET name = name")
            offers = [OFFER | {"id": id} for id in "abc"]
            sent = [send(second.url, provider.key, "POST", f"{auction}/offers", o) for o in offers]
            sleep_until(gate)
            starting = pool.submit(operator.post, f"{auction}/clearings")
        assert [each.getresponse().status for each in sent] == [201] * 3
    assert sealed_ids(operator, auction, starting.result()) == ["a", "b", "c"]
    events = provider.items("/v1/history", action="offer_submitted")
    assert [datetime.fromisoformat(event["at"]) < gate for event in events] == [True] * 3
    database.engine.dispose()


@on_linux
def test_a_clearing_waits_for_what_a_stalled_process_has_yet_to_read(second, operator):
    auction, provider = operator.auction(), operator.provider()
    book, page = f"{auction}/offers", f"{auction.removeprefix('/v1')}/offers/new"
    ok(provider.post(book, json=OFFER | {"id": "withdrawn"}))
    fields = {"id": "typed", "price": 1, "max_mw": 1, "delivery_time_s": 1}
    form = console_form(second.url, provider.key, page, fields)
    with ThreadPoolExecutor() as pool:
        with frozen(second):
            sent = [
                send(second.url, provider.key, "POST", book, OFFER),
                send(second.url, provider.key, "DELETE", f"{book}/withdrawn", None),
                HTTPConnection(second.url.removeprefix("http://")),
            ]
            sent[-1].request(*form)
            time.sleep(0.03)  # The kernel's time of arrival may be 20 ms later than the true one.
            starting = pool.submit(operator.post, f"{auction}/clearings")
            until(lambda: ok(operator.get(auction))["state"] == "closed", "the gate")
            sent.append(send(second.url, provider.key, "POST", book, OFFER | {"id": "late"}))
            assert not wait([starting], timeout=0.3).done
        assert [each.getresponse().status for each in sent] == [201, 204, 303, 409]
    assert sealed_ids(operator, auction, starting.result()) == ["r", "typed"]


def test_a_frozen_process_is_given_up_and_then_acknowledges_nothing(api, second, operator):
    auction, provider = operator.auction(), operator.provider()
    with frozen(api):
        sent = send(api.url, provider.key, "POST", f"{auction}/offers", OFFER)
        time.sleep(0.03)
        started = Client(second.url).post(f"{auction}/clearings")
    assert sent.getresponse().status == 409
    assert sealed_ids(operator, auction, started) == provider.ids(auction) == []
    assert "did not answer at the gate" in second.log.read_text()


def test_a_slow_sender_is_late_and_holds_up_nothing(api, operator):
    auction, provider, body = operator.auction(), operator.provider(), json.dumps(OFFER).encode()
    with closing(HTTPConnection(api.url.removeprefix("http://"))) as slow:
        headers = {"Authorization": f"Bearer {provider.key}", "Content-Length": len(body)}
        slow.request("POST", f"{auction}/offers", body[:-1], headers)
        ok(provider.post(f"{auction}/offers", json=OFFER | {"id": "quick"}))
        started = operator.post(f"{auction}/clearings")
        slow.send(body[-1:])
        assert slow.getresponse().status == 409
    assert sealed_ids(operator, auction, started) == ["quick"]
    assert "gave up waiting" not in api.log.read_text()
    (late,) = provider.items("/v1/history", action="late_attempt")
    assert late["document"] == {"method": "POST", "request_sha256": sha256(body).hexdigest()}
    gate = ok(operator.get(auction))["gate_closure"]
    assert datetime.fromisoformat(late["at"]) >= datetime.fromisoformat(gate)


def test_a_request_held_back_behind_unread_replies_is_late(api, operator):
    auction, provider = operator.auction(), operator.provider()
    ok(provider.post(f"{auction}/offers", json=OFFER))
    # Some 15 MB of replies, which is more than the buffers hold.
    downloads = b"GET /openapi.json HTTP/1.1\r\nHost: x\r\n\r\n" * 100
    withdrawal = (
        f"DELETE {auction}/offers/r HTTP/1.1\r\nHost: x\r\n"
        f"Authorization: Bearer {provider.key}\r\nConnection: close\r\n\r\n"
    )
    with socket.create_connection(("127.0.0.1", int(api.url.rpartition(":")[2]))) as line:
        line.sendall(downloads + withdrawal.encode())
        time.sleep(0.05)
        ok(operator.patch(auction, json={"gate_closure": datetime.now(UTC).isoformat()}))
        replies = b"".join(iter(lambda: line.recv(2**20), b""))
    assert replies.rpartition(b"HTTP/1.1 ")[2].startswith(b"409")
    assert provider.ids(auction) == ["r"]


def test_a_providers_first_hundred_late_attempts_are_recorded(operator):
    auction = operator.closed(operator.auction())
    stubborn, other = operator.provider(), operator.provider()
    for provider, attempts, recorded in ((stubborn, 102, 100), (other, 1, 1)):
        for _ in range(attempts):
            refused(provider.delete(f"{auction}/offers/r"), 409, "gate")
        events = provider.items("/v1/history", action="late_attempt")
        assert [event["offer"] for event in events] == ["r"] * recorded


def test_edits_that_race_in_two_processes_cannot_pass_a_cap_together(api, second, operator):
    auction, provider = operator.auction(), operator.provider(max_mw=50)
    offers = [own(response(f"o{n}", 10, 1)) for n in range(12)]
    sent = [
        send((api, second)[n % 2].url, provider.key, "POST", f"{auction}/offers", offer)
        for n, offer in enumerate(offers)
    ]
    assert sorted(each.getresponse().status for each in sent) == [201] * 5 + [422] * 7
    assert len(provider.ids(auction)) == 5


@pytest.mark.slow
def test_on_postgresql_a_provider_whose_write_is_stuck_delays_no_other(tmp_path):
    with new_database("postgresql", tmp_path) as url, Api(tmp_path, database_url=url) as api:
        operator, database = Client(api.ready().url), Database(url)
        book, stuck, other = (
            f"{operator.auction()}/offers",
            operator.provider(),
            operator.provider(),
        )
        with database.writing() as connection:
            lock = "SELECT 1 FROM providers WHERE name = %s FOR UPDATE"
            connection.exec_driver_sql(lock, (stuck.name,))
            # More requests than the service has threads or connections.
            offers = [OFFER | {"id": str(n)} for n in range(45)]
            sent = [send(api.url, stuck.key, "POST", book, offer) for offer in offers]
            ok(other.post(book, json=OFFER, timeout=20))
        assert {each.getresponse().status for each in sent} == {201}
        database.engine.dispose()
