"""Keys and qualification."""

import pytest

from tests.clearing.markets import inertia, reduction, response
from tests.harness.clients import Client, ok, own, refused

LIMITS = {"max_mw": 100, "max_mws": 500, "min_delay_s": 0.2, "min_full_delivery_s": 1, "losses": []}


def slow(id, max_mw, **more):
    return own(response(id, max_mw, 1, delay_s=0.2, **more))


def test_a_key_is_rotated_and_revoked(operator):
    provider = operator.provider()
    me = f"/v1/providers/{provider.name}"
    renewed = Client(operator.url, ok(provider.post(f"{me}/key"))["api_key"])
    refused(provider.get(me), 401, "revoked")
    assert ok(renewed.get(me))["has_key"]
    assert operator.delete(f"{me}/key").status_code == 204
    assert refused(renewed.get(me), 401)["code"] == "unauthenticated"
    assert [
        (x["actor"], x["action"]) for x in operator.items("/v1/history", provider=provider.name)
    ] == [
        ("operator", "provider_registered"),
        ("provider", "key_rotated"),
        ("operator", "key_revoked"),
    ]


def test_a_name_is_registered_once_and_gives_no_power(operator):
    key = ok(operator.post("/v1/providers", json={"name": "operator"}))["api_key"]
    refused(operator.post("/v1/providers", json={"name": "operator"}), 409, "already")
    refused(Client(operator.url, key).get("/v1/providers"), 403)


@pytest.mark.parametrize(
    ("offers", "named"),
    [
        ([slow("a", 60), slow("b", 41)], "101 MW"),
        ([own(inertia("a", 501, 1))], "501 MW.s"),
        ([own(response("a", 1, 1, delay_s=0.1))], "delay_s"),
        ([slow("a", 1, delivery_time_s=0.7)], "full power"),
        ([own(reduction("a", 1, 1))], "reduce 'unit'"),
    ],
)
def test_offers_beyond_the_qualification_are_refused(operator, offers, named):
    auction, provider = operator.auction(), operator.provider(**LIMITS)
    *fitting, beyond = offers
    ok(provider.post(f"{auction}/offers", json=fitting))
    refused(provider.post(f"{auction}/offers", json=beyond), 422, named)
    refused(operator.post(f"{auction}/offers", json=beyond | {"provider": provider.name}), 422)


@pytest.mark.parametrize("link", ["exclusive_group", "shared_capacity"])
def test_alternatives_count_once_against_a_cap(operator, link):
    auction, provider = operator.auction(), operator.provider(**LIMITS)
    offers = [slow(id, 100, delivery_time_s=0.8, **{link: "site"}) for id in "ab"]
    ok(provider.post(f"{auction}/offers", json=offers))
    refused(provider.put(f"{auction}/offers/b", json=slow("b", 100)), 422, "200 MW")


def test_limits_cannot_be_tightened_under_a_standing_offer(operator):
    auction, provider = operator.auction(), operator.provider()
    limits = f"/v1/providers/{provider.name}/qualification"
    ok(provider.post(f"{auction}/offers", json=slow("a", 200)))
    refused(operator.put(limits, json=LIMITS), 409, "withdraw it first")
    provider.delete(f"{auction}/offers/a")
    refused(operator.put(limits, json=LIMITS, headers={"If-Match": '"stale"'}), 412)
    assert ok(operator.put(limits, json=LIMITS))["qualification"] == LIMITS
