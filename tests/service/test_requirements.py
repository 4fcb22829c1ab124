"""Requirements through the API, from their entry to their outcome."""

import csv
import io

import pytest

from tests.clearing.markets import demands, generator, market, offer, period
from tests.harness.clients import filled, ok, refused

NAMES = {"products": {"fast": {}, "slow": {}}, "zones": ["north", "south"]}
FIRM = {"id": "firm", "products": ["fast"], "min_mw": 100, "steps": [{"max_mw": 50, "price": 6}]}
CAP = {"id": "cap", "products": ["fast"], "zones": ["north"], "max_mw": 60}


def bid(id, max_mw, price, zone, **more):
    return offer("response", id, price, max_mw=max_mw, product="fast", zone=zone, **more)


@pytest.fixture
def auction(operator):
    periods = [period(1, loss_mw=0), period(2, loss_mw=0)]
    return operator.auction(market(periods=periods) | NAMES, requirements=[FIRM])


def stated(client, auction):
    found = filled(ok(client.get(f"{auction}/requirements"))["requirements"])
    return [{name: value for name, value in x.items() if name != "kind"} for x in found]


def test_put_replaces_them_all_and_patch_only_those_named(operator, auction):
    path, higher = f"{auction}/requirements", FIRM | {"min_mw": 120}
    ok(operator.patch(path, json={"requirements": [CAP, higher]}))
    assert stated(operator, auction) == [higher, CAP]
    ok(operator.patch(path, content="id,max_mw\ncap,70"))
    assert stated(operator, auction) == [higher, CAP | {"max_mw": 70}]
    ok(operator.put(path, content="id,products,zones,max_mw\ncap,fast,north,60"))
    assert stated(operator, auction) == [CAP]
    assert ok(operator.put(path, json={"requirements": []}))["requirements"] == []
    events = operator.items("/v1/history", auction=auction.split("/")[-1])
    assert [len(each["document"]["requirements"]) for each in events] == [1, 2, 2, 1, 0]


@pytest.mark.parametrize("form", ["json", "csv", "xlsx"])
def test_a_download_goes_back_unchanged_with_its_tag(operator, auction, form):
    path = f"{auction}/requirements"
    got = operator.get(path, params={"format": form})
    tag = {"If-Match": got.headers["etag"]}
    assert "notices" not in ok(operator.put(path, content=got.content, headers=tag))
    assert stated(operator, auction) == [FIRM]
    ok(operator.patch(path, json={"requirements": [FIRM | {"steps": []}]}, headers=tag))
    refused(operator.put(path, content=got.content, headers=tag), 412)


def test_a_retry_is_stored_once(operator, auction):
    path, retry = f"{auction}/requirements", {"Idempotency-Key": auction}
    first = operator.put(path, json={"requirements": [CAP]}, headers=retry)
    ok(operator.put(path, json={"requirements": [FIRM]}))
    assert operator.put(path, json={"requirements": [CAP]}, headers=retry).text == first.text
    assert stated(operator, auction) == [FIRM]


def test_a_refusal_stores_nothing(operator, auction):
    path, everywhere = f"{auction}/requirements", "id,products,max_mw\ncap,fast,60"
    refused(operator.patch(path, content=everywhere), 422, "minimum of 'firm'", "'cap'")
    refused(operator.patch(path, json={"requirements": [CAP, CAP]}), 422, "'cap' is repeated")
    refused(operator.put(path, json={"requirements": [CAP | {"zones": ["east"]}]}), 422, "'east'")
    refused(operator.put(path, json={}), 422, "requirements")
    ok(operator.patch(auction, json={"gate_closure": "2000-01-01T00:00:00Z"}))
    refused(operator.put(path, json={"requirements": []}), 409, "gate")
    refused(operator.get(f"{auction}/requirement-outcomes"), 409, "no result")
    assert stated(operator, auction) == [FIRM]


def test_steps_count_against_the_size_of_an_auction(operator):
    """Three requirements of 1,000 steps in 700 periods are past 2,000,000."""
    many = [FIRM | {"id": id, "steps": [{"max_mw": 1, "price": 1}] * 1000} for id in "abc"]
    auction = operator.auction(market(periods=[period(n) for n in range(1, 701)]) | NAMES)
    reply = operator.put(f"{auction}/requirements", json={"requirements": many})
    assert refused(reply, 422, "2,102,100 requirements and steps")["code"] == "over-limit"


def test_a_change_that_would_spoil_an_offer_is_refused(operator):
    """Only the requirement tells this unit's two responses apart."""
    products = {name: {"delivery_time_s": 10} for name in ("fast", "slow")}
    unit = generator("g", 100, 1, response=[{"product": x, "max_mw": 5} for x in products])
    document = market(unit, periods=demands(50)) | {"products": products, "requirements": [FIRM]}
    path = f"{operator.auction(document)}/requirements"
    refused(operator.put(path, json={"requirements": []}), 422, "same times")


def test_a_providers_view_does_not_move_with_the_steps(operator, anyone, auction):
    def seen():
        replies = anyone.get(auction), anyone.get(f"{auction}/requirements?format=csv")
        return [(each.headers["etag"], each.text) for each in replies]

    before = seen()
    ok(
        operator.patch(
            f"{auction}/requirements", content="id,step_mw,step_price\nfirm,1,9\nfirm,2,3"
        )
    )
    assert seen() == before


def test_outcomes_steps_and_zones_prices_are_public_once_it_has_cleared(operator, anyone, auction):
    """North's cheap 60 MW and 70 of the south's fill the minimum and some of the step, at 6.

    In p2 only the north offers, so 40 MW of the minimum are short.
    """
    ok(operator.patch(f"{auction}/requirements", json={"requirements": [CAP]}))
    offers = [bid("n", 200, 1, "north"), bid("s", 70, 4, "south", periods=["p1"])]
    ok(operator.post(f"{auction}/offers", json=offers))
    result = operator.clear(auction)["result"]
    outcomes = anyone.items(f"{auction}/requirement-outcomes", limit=3)
    assert (result["status"], result["requirements"]) == ("shortfall", outcomes)
    assert [(x["id"], x["period"], x["volume"], x["shortfall"], x["price"]) for x in outcomes] == [
        ("cap", "p1", 60, 0, 1 - 6),
        ("cap", "p2", 60, 0, 1 - 10_000),
        ("firm", "p1", 130, 0, 6),
        ("firm", "p2", 60, 40, 10_000),
    ]
    assert stated(anyone, auction) == [FIRM, CAP]

    def rows(end):
        text = anyone.get(f"{auction}/{end}", params={"format": "csv", "period": "p1"}).text
        return list(csv.DictReader(io.StringIO(text)))

    assert [float(row["volume"]) for row in rows("requirement-outcomes")] == [60, 130]
    fast = {row["zone"]: float(row["price"]) for row in rows("prices") if row["name"] == "fast"}
    assert fast == {"": 6, "north": 1, "south": 6}
