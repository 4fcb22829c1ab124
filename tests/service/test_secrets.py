"""The service's own keys across restarts, and where the client will send a key."""

import re

import httpx
import pytest

import freqclear
from freqclear.access.callers import KeyStore, hash_key
from freqclear.db.database import Database
from freqclear.db.maintenance import migrate
from freqclear.settings import Settings
from tests.harness.clients import Client, ok
from tests.harness.processes import OPERATOR_KEY, Api, free_port


def test_a_replaced_operators_key_never_works_again(database_url):
    migrate(database := Database(database_url))

    def admits(keys, key):
        with database.reading() as connection:
            return keys.owner(connection, hash_key(key)) is not None

    first = KeyStore(database, Settings())
    leaked = first.new_operator_key
    assert admits(KeyStore(database, Settings()), leaked)
    second = KeyStore(database, Settings(operator_key="chosen"))
    assert admits(second, "chosen")
    third = KeyStore(database, Settings())
    assert not any(admits(keys, leaked) for keys in (first, second, third))
    assert (admits(third, "chosen"), admits(third, third.new_operator_key)) == (False, True)
    database.engine.dispose()


@pytest.mark.slow
def test_the_service_does_not_start_without_the_key_that_it_has_signed_with(tmp_path):
    with Api(tmp_path, signing_key="1" * 64) as api:
        (old,) = ok(Client(api.ready().url).get("/v1/public-key"))["keys"]
    with Api(tmp_path, operator_key="") as api:
        assert api.popen.wait(120) == 2
        assert f"FREQCLEAR_SIGNING_KEY is not set, but key {old['kid']}" in api.log.read_text()
    with Api(tmp_path, operator_key="", signing_key="2" * 64) as api:
        kept, new = ok(Client(api.ready().url, key=None).get("/v1/public-key"))["keys"]
        (change,) = [each for each in api.events() if "signing key" in each["event"]]
        assert (kept, change["old"], change["new"]) == (old, old["kid"], new["kid"])
        # The refused start has not used up the one showing of the operator's key.
        ok(Client(api.url, re.search(r"fc_\S+", api.log.read_text())[0]).get("/v1/providers"))


class Wire(httpx.MockTransport):
    """It stands in for the network, so nothing is sent anywhere."""

    def __init__(self, redirect_to=None):
        self.urls = []

        def answer(request):
            self.urls.append(str(request.url))
            if redirect_to and len(self.urls) == 1:
                return httpx.Response(307, headers={"Location": redirect_to})
            return httpx.Response(200, json={})

        super().__init__(answer)


@pytest.mark.parametrize(
    "host",
    [
        *("grid.example", "192.0.2.1:8000", "[2001:db8::1]"),
        *("localhost.example", "127.0.0.1.example", "127.0.0.1@grid.example"),
    ],
)
def test_a_key_goes_over_plain_http_to_no_other_machine(host):
    wire = Wire()
    with pytest.raises(ValueError, match="would show your key"):
        freqclear.Client(f"HTTP://{host}", "key", transport=wire)
    with pytest.raises(ValueError, match="would show your key"):
        freqclear.Client(f"http://{host}", headers={"Authorization": "Bearer k"}, transport=wire)
    assert wire.urls == []


@pytest.mark.parametrize(
    ("url", "options"),
    [
        *((f"http://{host}", {"key": "k"}) for host in ("localhost", "127.0.0.2:80", "[::1]")),
        ("https://grid.example", {"key": "k"}),
        ("http://grid.example", {}),
        ("http://grid.example", {"key": "k", "allow_plain_http": True}),
    ],
)
def test_what_the_client_may_send(url, options):
    freqclear.Client(url, transport=(wire := Wire()), **options).me()
    assert len(wire.urls) == 1


@pytest.mark.parametrize("url", ["https://grid.example", "http://localhost"])
def test_a_redirect_takes_no_offers_onto_plain_http(url):
    wire = Wire(redirect_to="http://grid.example/v1/auctions/a/offers")
    client = freqclear.Client(url, "key", transport=wire, follow_redirects=True)
    with pytest.raises(ValueError, match=r"plain HTTP to grid\.example"):
        client.request("POST", "/auctions/a/offers", {"price": 3})
    assert len(wire.urls) == 1


def test_plain_http_to_this_machine_goes_through_no_proxy(api_on, monkeypatch):
    url, proxy = api_on("sqlite").url, f"http://127.0.0.1:{free_port()}"
    for name in ("no_proxy", "NO_PROXY"):
        monkeypatch.delenv(name, raising=False)
    for name in ("http_proxy", "HTTP_PROXY", "all_proxy", "ALL_PROXY"):
        monkeypatch.setenv(name, proxy)
    with freqclear.Client(url, OPERATOR_KEY, retries=0) as client:
        assert client.me()["role"] == "operator"
    with pytest.raises(ValueError, match="plain HTTP to a proxy"):
        freqclear.Client(url, OPERATOR_KEY, proxy=proxy)
