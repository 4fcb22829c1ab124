"""Two providers use the same id in two auctions, and each of the four offers stays apart."""

import base64
import json
from types import SimpleNamespace

import pytest

from tests.clearing.markets import response
from tests.harness.clients import Client, ok, own, refused


def at(price, id="same"):
    return own(response(id, 100, price))


@pytest.fixture
def books(operator):
    today, tomorrow = operator.auction(), operator.auction()
    ash, birch = operator.provider(), operator.provider()
    prices = {(ash, today): 1, (birch, today): 2, (ash, tomorrow): 3, (birch, tomorrow): 4}
    for (provider, auction), price in prices.items():
        ok(provider.post(f"{auction}/offers", json=at(price)))
    return SimpleNamespace(today=today, tomorrow=tomorrow, ash=ash, birch=birch)


def prices(client, auction, **filters):
    return sorted(offer["price"] for offer in client.items(f"{auction}/offers", **filters))


def test_a_provider_lists_its_own_offers_in_one_auction(books, operator):
    assert [prices(x, books.today) for x in (books.ash, books.birch)] == [[1], [2]]
    assert prices(books.ash, books.today, provider=books.birch.name) == []
    refused(books.ash.get(f"{books.today}/offers/same?provider={books.birch.name}"), 404)
    assert prices(operator, books.tomorrow) == [3, 4]
    assert prices(operator, books.tomorrow, provider=books.birch.name) == [4]


def test_a_change_reaches_no_other_book(books, operator):
    ok(books.ash.put(f"{books.today}/offers/same", json=at(9)))
    ok(books.birch.put(f"{books.tomorrow}/offers", json=[]))
    assert (prices(operator, books.today), prices(operator, books.tomorrow)) == ([2, 9], [3])


def test_a_provider_reads_only_its_own_history(books, operator):
    def submitted(client, **filters):
        events = client.items("/v1/history", action="offer_submitted", limit=1, **filters)
        return [event["document"]["price"] for event in events]

    today = books.today.split("/")[-1]
    assert (submitted(books.ash), submitted(books.birch)) == ([1, 3], [2, 4])
    assert submitted(books.ash, auction=today) == [1]
    assert submitted(books.ash, provider=books.birch.name) == []
    assert submitted(operator, auction=today) == [1, 2]
    assert {event["provider"] for event in books.ash.items("/v1/history")} == {books.ash.name}


def test_a_position_in_the_history_counts_no_rivals_events(books):
    ok(books.birch.post(f"{books.today}/offers", json=[at(5, "a"), at(6, "b")]))
    ok(books.ash.put(f"{books.today}/offers/same", json=at(7)))
    events = books.ash.items("/v1/history", auction=books.today.split("/")[-1])
    assert [(event["position"], event["actor"]) for event in events] == [
        (1, "provider"),
        (2, "provider"),
    ]


def test_an_idempotency_key_never_replays_a_rivals_reply(books):
    def send(provider):
        headers = {"Idempotency-Key": "first"}
        return ok(provider.post(f"{books.today}/offers", json=at(5, "new"), headers=headers))

    for provider in (books.ash, books.birch):
        assert send(provider)["provider"] == provider.name


def test_the_console_gives_each_provider_its_own_last_receipt_in_each_auction(books):
    ash, birch = (Client(x.url, key=None).signed_in(x.key) for x in (books.ash, books.birch))
    today, tomorrow = (auction.removeprefix("/v1") for auction in (books.today, books.tomorrow))
    changes = {"a": (ash, today), "b": (birch, today), "c": (ash, tomorrow)}
    for id, (browser, auction) in changes.items():
        page = f"{auction}/offers/new"
        browser.post(page, data=browser.form(page, id=id, price=1, max_mw=1, delivery_time_s=1))
    for id, (browser, auction) in changes.items():
        payload = browser.get(f"{auction}/receipt").text.split(".")[1]
        assert json.loads(base64.urlsafe_b64decode(payload + "=="))["offer"] == id
    assert birch.get(f"{tomorrow}/receipt").status_code == 404
    assert birch.get(f"{today}/receipt?provider={books.ash.name}").status_code == 403


def test_a_rivals_late_attempts_do_not_use_up_those_that_are_recorded(books, operator):
    ok(operator.patch(books.today, json={"gate_closure": "2000-01-01T00:00:00Z"}))
    for provider in [books.ash] * 100 + [books.birch]:
        refused(provider.delete(f"{books.today}/offers/same"), 409, "gate")
    assert len(books.birch.items("/v1/history", action="late_attempt")) == 1
