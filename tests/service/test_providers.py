"""Keys and qualification."""

import pytest

from tests.clearing.markets import (
    demands,
    generator,
    inertia,
    market,
    reduction,
    renewable,
    response,
    storage,
)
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
    unlimited = dict.fromkeys(["kinds", "max_unit_mw", "allowance_share", "products", "zones"])
    assert ok(operator.put(limits, json=LIMITS))["qualification"] == LIMITS | unlimited


FAST = {"response": {"max_mw": 5, "delivery_time_s": 0.5}}


@pytest.mark.parametrize(
    ("limits", "fitting", "beyond", "field"),
    [
        ({"kinds": ["storage"]}, storage("a", 5, 5), generator("b", 5, 1), "kind"),
        ({"kinds": ["storage"]}, storage("a", 5, 5), response("b", 5, 1), "kind"),
        ({"max_unit_mw": 50}, generator("a", 50, 1, units=9), generator("b", 51, 1), "max_mw"),
        ({"max_unit_mw": 50}, response("a", 99, 1), storage("b", 51, 5), "max_mw"),
        ({"max_unit_mw": 50}, renewable("a", 50), renewable("b", {"p1": 51}), "available_mw"),
        (
            {"may_declare": ["credible_loss"]},
            generator("a", 5, 1, credible_loss=True),
            generator("b", 5, 1, must_run=True),
            "must_run",
        ),
        (
            {"may_declare": []},
            generator("a", 5, 1),
            generator("b", 5, 1, credible_loss=True),
            "credible_loss",
        ),
        ({"may_declare": []}, renewable("a", 5), renewable("b", 5, must_take_mw=1), "must_take_mw"),
        (
            {"may_declare": []},
            storage("a", 5, 9, initial_mwh=4, final_mwh=4),
            storage("b", 5, 9, initial_mwh=4, final_mwh=5),
            "final_mwh",
        ),
        ({"max_mw": 0}, inertia("a", 5, 1), generator("b", 0, 1), "kind"),
        ({"max_mw": 0}, inertia("a", 5, 1), response("b", 1e-300, 1), "max_mw"),
        ({"max_mw": 0.3}, response("a", 0.1 + 0.2, 1), response("b", 1e-6, 1), "max_mw"),
        ({"max_mw": 10}, generator("a", 5, 1, units=2, **FAST), renewable("b", 1), "max_mw"),
        # A store of 3 MW that is charging can respond with 5.
        ({"max_mw": 7}, storage("a", 3, 9), storage("b", 3, 9, **FAST), "max_mw"),
        (
            {"max_mws": 40},
            generator("a", 5, 1, units=2, inertia_constant_s=4),
            inertia("b", 1, 1),
            "max_mws",
        ),
        (
            {"min_delay_s": 1},
            generator("a", 5, 1),
            generator("b", 5, 1, **FAST),
            "response.delay_s",
        ),
        (
            {"min_full_delivery_s": 1},
            storage("a", 5, 5),
            storage("b", 5, 5, **FAST),
            "response.delivery_time_s",
        ),
    ],
)
def test_qualification_limits_plant(operator, limits, fitting, beyond, field):
    auction, provider = operator.auction(market(periods=demands(100))), operator.provider(**limits)
    ok(provider.post(f"{auction}/offers", json=own(fitting)))
    problem = refused(provider.post(f"{auction}/offers", json=own(beyond)), 422, "qualified")
    assert [error["field"] for error in problem["errors"]] == [field]


DROOP = {"curve": [{"deviation_hz": 0.2, "share": 1}]}
PRODUCTS = {
    "quick": DROOP | {"delivery_time_s": 0.5, "direction": "down"},
    "lagging": DROOP | {"delivery_time_s": 0.3, "lag_s": 0.7},
    "relay": {"trigger_deviation_hz": 0.4, "delay_s": 1},
}


def store(id, *products, each_mw=1):
    return storage(id, 5, 5, response=[{"product": name, "max_mw": each_mw} for name in products])


@pytest.mark.parametrize(
    ("limits", "fitting", "beyond", "field"),
    [
        # From full charge to full discharge, the first has 10 MW for its 15 MW of products.
        (
            {"max_mw": 15},
            store("a", *PRODUCTS, each_mw=5),
            store("b", *PRODUCTS, each_mw=2),
            "max_mw",
        ),
        (
            {"min_full_delivery_s": 1},
            store("a", "relay", "lagging"),
            store("b", "relay", "quick"),
            "response[1].product",
        ),
        (
            {"min_delay_s": 1},
            response("a", 1, 1, None, product="relay"),
            response("b", 1, 1, None, product="lagging"),
            "product",
        ),
        ({"products": ["relay"]}, store("a", "relay"), store("b", "quick"), "response.product"),
        ({"products": ["relay"]}, inertia("a", 1, 1), response("b", 1, 1), "product"),
        ({"losses": ["unit"]}, reduction("a", 1, 1), reduction("b", 1, 1, "export"), "loss"),
    ],
)
def test_qualification_counts_every_product(operator, limits, fitting, beyond, field):
    periods = demands(100, demand_losses_mw={"export": 9})
    auction = operator.auction(market(periods=periods), products=PRODUCTS)
    provider = operator.provider(**limits)
    ok(provider.post(f"{auction}/offers", json=own(fitting)))
    problem = refused(provider.post(f"{auction}/offers", json=own(beyond)), 422, "qualified")
    assert [error["field"] for error in problem["errors"]] == [field]


def test_every_response_of_a_unit_counts_against_the_allowance_of_speeds(operator):
    auction = operator.auction(market(periods=demands(100)))
    provider = operator.provider(allowance_share=0.001)  # Of 2,000 speeds.
    speeds = [{"delivery_time_s": seconds, "max_mw": 1} for seconds in (1, 2, 3)]
    offers = f"{auction}/offers"
    refused(provider.post(offers, json=own(storage("a", 5, 5, response=speeds))), 422, "2 distinct")
    ok(provider.post(offers, json=own(storage("a", 5, 5, response=speeds[:2]))))
