"""Zones, `together` and parents of 0 MW, in qualification, edits and exclusions."""

import pytest

from tests.clearing.markets import market, offer, period
from tests.harness.clients import ok, own, refused

TERMS = market(periods=[period(1, loss_mw=0), period(2, loss_mw=0)]) | {
    "products": {"low": {}, "high": {"direction": "down"}, "quick": {"delivery_time_s": 1}},
    "zones": ["north", "south"],
}


def order(id, max_mw, product="low", price=1, **more):
    return own(offer("response", id, price, max_mw=max_mw, product=product, **more))


def basket(name, low_mw, high_mw, group="unit"):
    return [
        order(name, 0, exclusive_group=group),
        order(f"{name}-low", low_mw, parent=name),
        order(f"{name}-high", high_mw, "high", parent=name),
    ]


@pytest.fixture
def auction(operator):
    return operator.auction(TERMS)


def test_25_exclusive_baskets_of_a_whole_unit_fit_its_cap(operator, auction):
    provider, path = operator.provider(max_mw=50), f"{auction}/offers"
    baskets = [each for n in range(25) for each in basket(f"b{n}", 2 * n, 50 - 2 * n)]
    ok(provider.post(path, json=baskets[:36]))
    ok(provider.post(path, json=baskets[36:]))
    for id, changed, total in [
        ("b1-low", order("b1-low", 3, parent="b1"), 51),
        ("b1-low", order("b1-low", 2), 52),
        ("b1-low", order("b1-low", 2, parent="b2"), 52),
        ("b1", order("b1", 0), 100),
        ("b1", order("b1", 0, exclusive_group="other"), 100),
        ("b1", order("b1", 0, shared_capacity="unit"), 100),
    ]:
        refused(provider.put(f"{path}/{id}", json=changed), 422, f"could win {total} MW")
    refused(operator.put(f"/v1/providers/{provider.name}/qualification", json={"max_mw": 49}), 409)


def test_a_parent_needs_a_minimum_or_no_volume_at_all(operator, auction):
    provider, path = operator.provider(), f"{auction}/offers"
    ok(provider.post(path, json=basket("b", 10, 10)))
    refused(provider.put(f"{path}/b", json=order("b", 5)), 422, "needs a minimum")
    refused(provider.put(f"{path}/b", json=order("b", 0, periods=["p1"])), 422, "'p2'")
    refused(provider.delete(f"{path}/b"), 409)
    ok(provider.put(f"{path}/b", json=order("b", 5, min_mw=5)))
    ok(provider.put(f"{path}/b", json=order("b", 0)))


def test_a_provider_that_is_tied_to_zones_names_one_in_each_offer(operator, auction):
    provider, path = operator.provider(zones=["north"]), f"{auction}/offers"
    refused(provider.post(path, json=order("a", 1)), 422, "names no zone")
    refused(provider.post(path, json=order("a", 1, zone="south")), 422, "zone 'south'")
    ok(provider.post(path, content="kind,product,zone,max_mw,price\nresponse,low,north,1,1"))
    qualification = f"/v1/providers/{provider.name}/qualification"
    refused(operator.put(qualification, json={"zones": ["south"]}), 409, "zone 'north'")


def test_limits_on_speed_hold_only_for_products_that_have_one(operator, auction):
    provider, path = operator.provider(min_full_delivery_s=10), f"{auction}/offers"
    ok(provider.post(path, json=order("a", 1)))
    refused(provider.post(path, json=order("b", 1, "quick")), 422, "10 s or more")


def test_an_exclusion_takes_all_that_must_win_together_and_their_children(operator, auction):
    provider, rival = operator.provider(), operator.provider()
    book = [
        order("head", 0),
        order("a", 5, parent="head", together="loop", periods=["p1"]),
        order("b", 9, together="loop", periods=["p2"], min_mw=1),
        order("c", 1, parent="b", together="pair", periods=["p2"]),
        order("d", 1, together="pair"),
        order("apart", 1, together="alone"),
    ]
    ok(provider.post(f"{auction}/offers", json=book))
    ok(rival.post(f"{auction}/offers", json=order("theirs", 1, together="loop")))
    ok(operator.patch(auction, json={"gate_closure": "2000-01-01T00:00:00Z"}))
    named = {"provider": provider.name, "offer": "a", "reason": "The unit has tripped."}
    assert ok(operator.post(f"{auction}/exclusions", json=named))["descendants"] == ["b", "c", "d"]
    left = ok(operator.get(f"{auction}/market"))["offers"]
    assert {each["id"] for each in left} == {"head", "apart", "theirs"}
