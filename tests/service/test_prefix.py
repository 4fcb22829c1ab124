"""Behind a proxy. The console's journeys run under a prefix too."""

import pytest

from freqclear.settings import Settings
from tests.clearing.markets import market, response
from tests.harness.clients import Client, ok
from tests.harness.processes import Api
from tests.harness.servers import nginx


@pytest.fixture(scope="module")
def api(tmp_path_factory):
    """The console has a route that starts with this prefix."""
    with Api(tmp_path_factory.mktemp("prefix"), path_prefix="/auctions/") as running:
        yield running.ready()


@pytest.mark.slow
def test_every_link_leads_back_through_the_proxy(api):
    with nginx(api.url, "/auctions") as url:
        operator, host = Client(url), Client(url.removesuffix("/auctions"))
        book = market(response("a/b", 2000, 3, 1), response("c", 1, 9))
        for _ in ("first", "replayed"):
            made = operator.post("/v1/auctions", json=book, headers={"Idempotency-Key": "k"})
            assert made.headers["location"] == f"/auctions/v1/auctions/{ok(made)['id']}"
        auction = made.headers["location"]
        offer = host.post(f"{auction}/offers", json=response("d/e", 1, 9)).headers["location"]
        assert ok(host.get(offer))["id"] == "d/e"
        assert len(host.items(f"{auction}/offers", limit=1)) == 3
        assert host.get(f"{auction}/").headers["location"] == host.url + auction
        assert ok(operator.get("/openapi.json"))["servers"] == [{"url": "/auctions"}]
        assert "open for offers" in operator.get(auction.removeprefix("/auctions/v1")).text


def test_a_proxy_need_not_strip_the_prefix(api):
    operator = Client(f"{api.url}/auctions")
    assert (
        operator.post("/v1/auctions", json=market()).headers["location"].startswith("/auctions/v1")
    )
    assert operator.get("/static/console.css").is_success
    missing = operator.get("/v1/auctions/none", headers={"Accept": "text/html"})
    assert missing.json()["code"] == "not-found"


def test_a_trusted_proxy_says_that_the_cookie_is_for_https(api):
    reply = Client(api.url).get("/sign-in", headers={"X-Forwarded-Proto": "https"})
    assert {"Secure", "Path=/auctions"} <= set(reply.headers["set-cookie"].split("; "))


def test_a_prefix_must_be_a_path():
    for wrong in ("//elsewhere", "markets", "/a/../b", "/a?b"):
        with pytest.raises(ValueError, match="path_prefix"):
            Settings(path_prefix=wrong)
