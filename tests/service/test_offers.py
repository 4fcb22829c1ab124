"""Submitting, editing and withdrawing offers."""

import gzip
import json
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

import pytest

from tests.clearing.markets import inertia, market, period, reduction, response
from tests.harness.clients import ok, own, refused
from tests.harness.processes import until

GOOD = own(response("good", 100, 5))
MACHINE = own(inertia("machine", 900, 1, min_mws=900))
GOVERNOR = own(response("governor", 50, 2, parent="machine"))
CSV = "ID;Kind;Max MW;Price;Full delivery (s);Delay (s)\nä;response;1.200,5;£3,25;1;0,5\n"


@pytest.fixture
def auction(operator):
    return operator.auction(market(periods=[period(1), period(2)]), currency="GBP")


@pytest.fixture
def provider(operator):
    return operator.provider()


def test_an_offer_is_stored_edited_and_withdrawn(auction, provider):
    made = provider.post(f"{auction}/offers", json=GOOD | {"id": "a/b ?#%"})
    where = made.headers["location"]
    assert (made.status_code, made.json()["provider"]) == (201, provider.name)
    assert ok(provider.get(where)) == made.json()

    ok(provider.put(where, json=made.json() | {"price": 6}))
    assert ok(provider.get(where))["price"] == 6
    assert provider.delete(where).status_code == 204
    refused(provider.get(where), 404)

    history = provider.items("/v1/history", offer="a/b ?#%")
    assert [(x["actor"], x["action"], (x["document"] or {}).get("price")) for x in history] == [
        ("provider", "offer_submitted", 5),
        ("provider", "offer_replaced", 6),
        ("provider", "offer_withdrawn", None),
    ]


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"price": float("nan")}, "price"),
        ({"max_mw": float("inf")}, "max_mw"),
        ({"max_mw": -1}, "max_mw"),
        ({"max_mw": 1e7}, "max_mw"),
        ({"max_mw": True}, "max_mw"),
        ({"min_mw": 101}, "min_mw"),
        ({"price": 1e6}, "price"),
        ({"colour": "red"}, "colour"),
        ({"kind": "magic"}, "kind"),
        ({"periods": ["p9"]}, "p9"),
        ({"product": "DC", "delivery_time_s": None}, "DC"),
        ({"parent": "nobody"}, "parent"),
        ({"parent": "good"}, "parent"),
        ({"exclusive_group": "a\0b"}, "exclusive_group"),
        ({"exclusive_group": "x" * 201}, "exclusive_group"),
        (own(reduction("bad", 1, 1, loss="moon")) | {"delivery_time_s": None}, "moon"),
    ],
)
def test_one_bad_offer_is_named_and_nothing_is_stored(auction, provider, change, named):
    bad = {name: v for name, v in (GOOD | {"id": "bad"} | change).items() if v is not None}
    reply = provider.post(f"{auction}/offers", content=json.dumps([GOOD, bad]))
    assert refused(reply, 422, named)["errors"][0]["offer"] == "bad"
    assert provider.ids(auction) == provider.items("/v1/history", action="offer_submitted") == []


def test_an_id_is_unique_only_within_its_provider(auction, provider, operator):
    refused(provider.post(f"{auction}/offers", json=[GOOD, GOOD]), 422, "'good'")
    other = operator.provider()
    for each in (provider, other):
        ok(each.post(f"{auction}/offers", json=GOOD))
    refused(provider.post(f"{auction}/offers", json=GOOD), 422, "'good'")
    refused(operator.get(f"{auction}/offers/good"), 422, "name one")
    ok(operator.put(f"{auction}/offers/good", json=GOOD | {"provider": other.name, "price": 9}))
    assert [ok(x.get(f"{auction}/offers/good"))["price"] for x in (provider, other)] == [5, 9]


def test_only_the_operator_may_name_another_provider(auction, provider, operator):
    refused(provider.post(f"{auction}/offers", json=GOOD | {"provider": "rival"}), 403)
    refused(provider.post(f"{auction}/offers?provider=rival", json=GOOD), 403)
    refused(provider.put(f"{auction}/offers?provider=rival", json=[]), 403)
    refused(operator.post(f"{auction}/offers", json=GOOD), 422, "provider")
    ok(operator.post(f"{auction}/offers", json=GOOD | {"provider": "never registered"}))
    assert provider.items(f"{auction}/offers", provider="never registered") == []


def test_a_link_cannot_reach_another_providers_offer(auction, provider, operator):
    before = refused(provider.post(f"{auction}/offers", json=GOVERNOR), 422)
    ok(operator.provider().post(f"{auction}/offers", json=MACHINE))
    assert (
        refused(provider.post(f"{auction}/offers", json=GOVERNOR), 422)["errors"]
        == before["errors"]
    )


def test_a_child_cannot_be_orphaned(auction, provider):
    ok(provider.post(f"{auction}/offers", json=[GOVERNOR, MACHINE]))
    parent = f"{auction}/offers/machine"
    refused(provider.delete(parent), 409, "governor")
    refused(provider.put(parent, json=MACHINE | {"periods": ["p1"]}), 422, "governor")
    refused(provider.put(parent, json=MACHINE | {"min_mws": 0}), 422, "governor")
    refused(provider.put(parent, json=MACHINE | {"id": "renamed"}), 422, "must stay")
    for name in ("governor", "machine"):
        assert provider.delete(f"{auction}/offers/{name}").status_code == 204


@pytest.mark.parametrize(
    "sent",
    [
        {"content": CSV.encode("cp1252"), "headers": {"Content-Type": "text/csv"}},
        {"content": CSV.encode("utf-16")},
        {"content": gzip.compress(CSV.encode()), "headers": {"Content-Encoding": "gzip"}},
        {"files": {"file": ("offers.csv", CSV.encode("utf-8-sig"))}},
        {
            "content": json.dumps([own(response("ä", 1200.5, 3.25, 0.5, delay_s=0.5))]).encode(
                "utf-16"
            )
        },
    ],
)
def test_every_way_to_send_a_file_gives_the_same_offer(auction, provider, sent):
    (offer,) = ok(provider.post(f"{auction}/offers", **sent))["items"]
    assert offer.items() >= own(response("ä", 1200.5, 3.25, 0.5, delay_s=0.5)).items()


def test_every_bad_row_is_reported_at_once(auction, provider):
    rows = "id,kind,max_mws,price\na,inertia,x,1\nb,inertia,1,1\nc,inertia,1,\n"
    errors = refused(provider.post(f"{auction}/offers", content=rows), 422)["errors"]
    assert [(each["row"], each["column"]) for each in errors] == [(2, "max_mws"), (4, "price")]
    refused(provider.post(f"{auction}/offers?decimals=comma", content=rows), 422, "decimals")
    assert provider.ids(auction) == []


@pytest.mark.parametrize("form", ["csv", "xlsx"])
def test_the_template_loads_as_it_is(auction, provider, anyone, form):
    template = anyone.get("/v1/offer-template", params={"format": form}).content
    ok(provider.post(f"{auction}/offers", content=template))
    assert provider.ids(auction) == ["example-inertia", "example-response"]


def test_pages_give_each_offer_once(auction, provider):
    names = [f"o{number:02}" for number in range(25)]
    ok(provider.post(f"{auction}/offers", json=[GOOD | {"id": name} for name in names[::-1]]))
    assert [offer["id"] for offer in provider.items(f"{auction}/offers", limit=4)] == names
    refused(provider.get(f"{auction}/offers?cursor=nonsense"), 422, "cursor")


def test_if_match_stops_a_lost_edit(auction, provider):
    read = {"If-Match": provider.post(f"{auction}/offers", json=GOOD).headers["etag"]}
    where = f"{auction}/offers/good"
    with ThreadPoolExecutor(4) as pool:
        edits = pool.map(
            lambda n: provider.put(where, json=GOOD | {"price": n}, headers=read), range(4)
        )
    assert sorted(edit.status_code for edit in edits) == [200, 412, 412, 412]
    refused(provider.delete(where, headers=read), 412)
    assert provider.delete(
        where, headers={"If-Match": provider.get(where).headers["etag"]}
    ).is_success


def test_a_whole_book_is_replaced_at_once(auction, provider, operator):
    book, other = f"{auction}/offers", operator.provider()
    ok(other.post(book, json=GOOD))
    ok(provider.post(book, json=[MACHINE, GOVERNOR]))
    read = {"If-Match": provider.get(book).headers["etag"]}
    refused(provider.put(book, json=[GOVERNOR]), 422, "parent")
    ok(provider.put(book, json=[MACHINE, GOOD], headers=read))
    refused(provider.put(book, json=[], headers=read), 412)
    assert (provider.ids(auction), other.ids(auction)) == (["good", "machine"], ["good"])


def test_a_retry_gets_the_first_reply_even_after_the_gate(auction, provider, operator):
    def send(client=provider, offer=GOOD):
        return client.post(f"{auction}/offers", json=offer, headers={"Idempotency-Key": "k"})

    refused(send(offer=GOOD | {"max_mw": -1}), 422, "max_mw")
    with ThreadPoolExecutor(4) as pool:
        replies = list(pool.map(lambda _: send(), range(4)))
    assert {(each.status_code, each.text) for each in replies} == {(201, replies[0].text)}
    refused(send(offer=GOOD | {"price": 1}), 422, "different request")
    other = operator.provider()
    assert ok(send(other))["provider"] == other.name

    ok(operator.post(f"{auction}/cancellation"))
    assert (send().status_code, provider.ids(auction)) == (201, ["good"])


def test_the_gate_closes_on_time_and_stays_closed(auction, provider, operator):
    ok(provider.post(f"{auction}/offers", json=GOOD))
    soon = datetime.now(UTC) + timedelta(seconds=0.2)
    ok(operator.patch(auction, json={"gate_closure": soon.isoformat()}))
    until(lambda: ok(operator.get(auction))["state"] == "closed", "the gate")
    for reply in (
        provider.post(f"{auction}/offers", json=MACHINE),
        provider.put(f"{auction}/offers/good", json=GOOD),
        provider.put(f"{auction}/offers", json=[]),
        provider.delete(f"{auction}/offers/good"),
        operator.patch(auction, json={"gate_closure": None}),
        operator.patch(f"{auction}/forecasts", json={}),
    ):
        assert refused(reply, 409)["code"] == "gate-closed"
    assert provider.ids(auction) == ["good"]
