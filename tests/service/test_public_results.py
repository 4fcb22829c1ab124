"""What visitors and rivals can read of a result, and what a visitor may spend."""

import csv
import io
import re
import socket
import tempfile
import threading
from types import SimpleNamespace

import httpx
import pytest

from clearing.report.tables import Table
from freqclear.access import throttling
from freqclear.errors import RequestError
from freqclear.files.export import render_table
from tests.clearing.markets import market, period, response
from tests.harness.clients import Client, ok, own, refused
from tests.harness.processes import Api, until

# All-or-nothing, so that each award is known: 412.3456 MW in 1 s, and 2,517.891 MW in 10 s.
FAST_MW, SLOW_MW, LOSS_MW = 412.3456, 2517.891, 1803
NADIR_S = 10 * (LOSS_MW - FAST_MW) / SLOW_MW  # When the response equals the loss: 5.52309 s.
LOSING_S = 7.654321


def whole(id, mw, ramp_s):
    return own(response(id, mw, 1, ramp_s, min_mw=mw))


@pytest.fixture(scope="module")
def sale(operator):
    own_day = {"start": "2041-03-04T00:00:00Z", "end": "2041-03-04T01:00:00Z"}
    terms = market(periods=[period(loss_mw=LOSS_MW) | own_day], price_step=0.01)
    auction = operator.auction(terms, products={"named": {"delivery_time_s": 3}})
    winner, loser = operator.provider(), operator.provider()
    ok(winner.post(f"{auction}/offers", json=[whole("f", FAST_MW, 1), whole("s", SLOW_MW, 10)]))
    ok(loser.post(f"{auction}/offers", json=own(response("dear", 5, 999, LOSING_S))))
    operator.clear(auction)
    return SimpleNamespace(auction=auction, winner=winner, loser=loser)


def outlets(client, auction):
    """The text of all that shows the result's shared rows."""
    page, browser = auction.removeprefix("/v1"), Client(client.url, key=None)
    if client.key:
        browser.signed_in(client.key)
    day = ok(client.get(auction))["start"][:10]
    routes = [f"{auction}/{part}" for part in ("prices", "security")] + ["/v1/prices"]
    replies = [
        client.get(path, params={"format": form, "from": day, "to": f"{day}T01:00Z"})
        for path in routes
        for form in ("json", "csv")
    ]
    replies.append(client.get(f"{auction}/frequency?period=p1"))
    pages = [page, f"{page}/period?id=p1", f"/prices?first={day}&last={day}&format=csv"]
    pages += [f"{page}?format=csv&table={part}" for part in ("prices", "security")]
    replies += map(browser.get, pages)
    assert all(each.is_success for each in replies)
    return {str(each.url): each.text for each in replies}


def test_a_losing_shape_is_priced_only_for_its_provider_and_the_operator(sale, operator, anyone):
    for client, own_s in (
        (anyone, []),
        (sale.winner, []),
        (sale.loser, [LOSING_S]),
        (operator, [LOSING_S]),
    ):
        (prices,) = client.items(f"{sale.auction}/prices")
        for listed in (prices, prices["unrounded"]):
            assert [x["delivery_time_s"] for x in listed["response"]] == [1, 3, *own_s, 10]
        showing = [url for url, text in outlets(client, sale.auction).items() if "7.654" in text]
        assert len(showing) >= 8 if own_s else showing == []


def test_asking_for_a_shapes_price_does_not_show_that_it_was_offered(operator, anyone):
    """Only a listed shape's price is rounded up to the step, here of 1."""
    offers = [response("w", 9000, 1.5, 10), response("lost", 5, 999, LOSING_S)]
    auction = operator.auction(market(*offers, periods=[period(loss_mw=1800)], price_step=1))
    operator.clear(auction)
    offered, beside = (
        anyone.items(f"{auction}/prices/response", delivery_time_s=ramp_s)[0]["price"]
        for ramp_s in (LOSING_S, LOSING_S + 1e-6)
    )
    assert offered == pytest.approx(beside, rel=1e-5)
    assert offered == pytest.approx(1.5 * 10 / LOSING_S, rel=1e-4)


def test_only_the_operator_gets_exact_totals(sale, operator, anyone):
    exact = r"2,?930\.2|5\.523"
    assert sum(bool(re.search(exact, x)) for x in outlets(operator, sale.auction).values()) >= 5
    (security,) = operator.items(f"{sale.auction}/security")
    assert security["nadir_time_s"] == pytest.approx(NADIR_S)
    for client in (anyone, sale.loser):
        (public,) = client.items(f"{sale.auction}/security")
        assert (public["response_mw"], public["nadir_time_s"]) == (2930, 5.52)
        assert public["nadir_deviation_hz"] == round(security["nadir_deviation_hz"], 3)
        assert public["loss_mw"] == LOSS_MW  # The terms state it.
        own_pages = {u: x for u, x in outlets(client, sale.auction).items() if "/prices" not in u}
        assert [url for url, text in own_pages.items() if re.search(exact, text)] == []


@pytest.mark.parametrize(
    ("least_mw", "volume", "shortfall"), [(400, 412, 0), (412.2, 412.2, 0), (1000.5, 412.5, 588)]
)
def test_a_requirements_volume_is_rounded_but_never_across_its_bound(
    operator, anyone, least_mw, volume, shortfall
):
    offer = response("all", FAST_MW, 1, None, product="quick", min_mw=FAST_MW)
    needed = {"id": "need", "products": ["quick"], "min_mw": least_mw}
    terms = {"products": {"quick": {"delivery_time_s": 1}}, "requirements": [needed]}
    auction = operator.auction(market(offer, periods=[period(loss_mw=0)]), **terms)
    operator.clear(auction)
    (public,) = anyone.items(f"{auction}/requirement-outcomes")
    assert (public["volume"], public["shortfall"]) == (volume, shortfall)
    assert operator.items(f"{auction}/requirement-outcomes")[0]["volume"] == FAST_MW
    page = f"{auction.removeprefix('/v1')}/requirements?format=csv&table=outcomes"
    assert next(csv.DictReader(io.StringIO(anyone.get(page).text)))["volume"] == str(float(volume))


def many_prices(operator, periods):
    """Each period has over 400 rows of prices: two for each product."""
    products = {f"x{n}": {"delivery_time_s": 1 + n} for n in range(200)}
    terms = market(periods=[period(n + 1, loss_mw=0) for n in range(periods)])
    auction = operator.auction(terms, products=products)
    operator.clear(auction)
    return auction


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    with Api(tmp_path_factory.mktemp("visitors"), visitor_seconds=0.2) as api:
        operator = Client(api.ready().url)
        yield SimpleNamespace(api=api, operator=operator, auction=many_prices(operator, 100))


def visitor_at(api, number):
    """The service trusts a proxy on loopback to name the address."""
    visitor = Client(api.url, key=None)
    visitor.headers["X-Forwarded-For"] = f"192.0.2.{number}"
    return visitor


@pytest.mark.slow
def test_a_visitors_file_has_a_limit_of_rows_and_a_keys_has_none(large):
    page = large.auction.removeprefix("/v1")
    for number, path in enumerate((f"{large.auction}/prices", "/v1/prices", "/prices", page)):
        reply = visitor_at(large.api, number).get(path, params={"format": "xlsx"})
        assert refused(reply, 422, "20,000 rows as xlsx", "use a key")["code"] == "over-limit"
    provider = large.operator.provider()
    assert provider.get(f"{large.auction}/prices?format=csv").text.count("\n") > 40_000


def test_a_visitor_has_so_much_time_for_a_request_and_for_a_minute(large):
    visitor, costly = visitor_at(large.api, 10), f"{large.auction}/prices?format=csv"
    refused(visitor.get(costly), 422, "0.2 s of work")
    reply = until(lambda: (x := visitor.get(costly)).status_code != 422 and x, "a refusal", 30)
    refused(reply, 429, "0.6 seconds of work with no key")
    assert int(reply.headers["retry-after"]) > 0
    assert visitor_at(large.api, 11).get(large.auction).is_success
    # From the same address, a provider can still sign in and read.
    assert visitor.signed_in(large.operator.provider().key).get("/").is_success


def test_a_download_stops_when_its_caller_hangs_up(large):
    """Even one with a key, which has no limit."""
    url, route = httpx.URL(large.api.url), "/v1/prices"

    def statuses():
        return [x["status"] for x in large.api.events() if x.get("route") == route]

    before = len(statuses())
    with socket.create_connection((url.host, url.port)) as line:
        key = f"Authorization: Bearer {large.operator.key}"
        line.sendall(f"GET {route}?format=xlsx HTTP/1.1\r\nHost: x\r\n{key}\r\n\r\n".encode())
        ok(large.operator.get(large.auction))
    assert until(lambda: statuses()[before:], "the request's end") == [422]


@pytest.mark.slow
def test_a_visitors_turn_holds_up_no_key(tmp_path):
    with Api(tmp_path, visitor_seconds=100) as api:
        operator = Client(api.ready().url)
        auction, visitor = many_prices(operator, 45), Client(api.url, key=None)
        slow = threading.Thread(target=visitor.get, args=[f"{auction}/prices?format=xlsx"])
        slow.start()
        for _ in range(5):
            assert operator.get(f"{auction}/settlement?format=csv").is_success
        assert slow.is_alive()
        slow.join()


def test_a_visitor_pauses_only_while_others_are_working(monkeypatch):
    pauses, answers = [], iter([True, True, False])
    monkeypatch.setattr(throttling, "sleep", pauses.append)
    throttling.WorkBudget(None, lambda: True).check()
    throttling.WorkBudget(5, lambda: False).check()
    assert pauses == []
    throttling.WorkBudget(5, lambda: next(answers)).check()
    assert len(pauses) == 2


def test_a_workbook_that_is_given_up_leaves_no_file(tmp_path, monkeypatch):
    def two_rows(rows):
        yield from rows[:2]
        raise RequestError("invalid", "the caller hung up")

    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with pytest.raises(RequestError):
        render_table(Table("prices", ["price"], [[1.0], [2.0]]), "xlsx", two_rows)
    assert list(tmp_path.iterdir()) == []
