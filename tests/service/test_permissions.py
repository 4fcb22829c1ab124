"""Permissions start closed, on every path by which an offer enters a book or stays there."""

import random
from datetime import datetime, timedelta

import pytest

import clearing
import freqclear
from clearing.documents.market import Market
from tests.clearing.markets import (
    demands,
    generator,
    market,
    reduction,
    renewable,
    storage,
)
from tests.harness.clients import Client, ok, own, refused
from tests.service.timetables import day, days, plan, schedule

ON = {"min_mw": 40, "initially_on": True}
NEEDING = {
    "loss": ({"losses": ["unit"]}, reduction("a", 5, 1)),
    "must_run": ({"may_declare": ["must_run"]}, generator("a", 100, 1, must_run=True)),
    "must_take_mw": ({"may_declare": ["must_run"]}, renewable("a", 5, must_take_mw=1)),
    "final_mwh": ({"may_declare": ["must_run"]}, storage("a", 5, 9, final_mwh=1)),
    "initial_h": (
        {"may_declare": ["must_run"]},
        generator("a", 100, 1, **ON, initial_h=0, min_up_h=24),
    ),
    "initial_mw": (
        {"may_declare": ["must_run"]},
        generator("a", 100, 1, **ON, initial_mw=100, ramp_down_mw_per_h=10),
    ),
    "credible_loss": ({"may_declare": ["credible_loss"]}, renewable("a", 5, credible_loss=True)),
    "aggregate": ({"may_declare": ["aggregate"]}, storage("a", 5, 9, aggregate=True)),
}
REDUCTION = own(reduction("a", 5, 1))


def qualification_of(provider):
    return f"/v1/providers/{provider.name}/qualification"


def copied(operator, auction):
    """The ids of the offers that enter a copy on another day."""
    copy = ok(operator.post(f"{auction}/copies", json={"with_offers": True, "date": "2031-01-01"}))
    return operator.ids(f"/v1/auctions/{copy['id']}")


@pytest.mark.parametrize("field", NEEDING)
def test_a_permission_that_is_left_out_allows_only_the_operator(operator, field):
    granted, offer = NEEDING[field]
    (name,), offers = granted, f"{operator.auction(market(periods=demands(100)))}/offers"
    new, barred = operator.provider(), operator.provider(**{name: []})
    problem = refused(new.post(offers, json=own(offer)), 422, "not qualified")
    assert [error["field"] for error in problem["errors"]] == [field]
    for name_of_seller in (new.name, "not-registered"):
        ok(operator.post(offers, json=offer | {"provider": name_of_seller}))
    refused(operator.post(offers, json=offer | {"provider": barred.name}), 422, "not qualified")
    for permission in (granted, {name: None}):
        ok(operator.provider(**permission).post(offers, json=own(offer)))


def test_no_way_of_sending_an_offer_passes_without_the_permission(operator):
    auction, provider = operator.auction(), operator.provider()
    offers, harmless = f"{auction}/offers", {"id": "a", "kind": "inertia", "max_mws": 1, "price": 1}
    table = b"id,kind,loss,max_mw,price\na,loss_reduction,unit,5,1\n"
    refused(provider.post(offers, content=table), 422, "not qualified")
    ok(provider.post(offers, json=harmless))
    refused(provider.put(offers, json=[REDUCTION]), 422, "not qualified")
    refused(provider.put(f"{offers}/a", json=REDUCTION), 422, "not qualified")
    # The operator's entry may come back unchanged, but an edit makes it the provider's.
    ok(operator.put(f"{offers}/a?provider={provider.name}", json=REDUCTION))
    ok(provider.put(offers, json=[REDUCTION, harmless | {"id": "b"}]))
    refused(provider.put(f"{offers}/a", json=REDUCTION | {"max_mw": 999}), 422, "not qualified")


def test_a_permission_cannot_be_taken_from_under_a_providers_own_offer(operator):
    auction, provider = operator.auction(), operator.provider(losses=None)
    ok(provider.post(f"{auction}/offers", json=REDUCTION))
    copy = ok(operator.post(f"{auction}/copies", json={"with_offers": True}))["id"]
    ok(operator.post(f"{auction}/cancellation"))
    refused(operator.put(qualification_of(provider), json={}), 409, copy, "withdraw it first")
    entry = REDUCTION | {"provider": provider.name, "price": 2}
    ok(operator.put(f"/v1/auctions/{copy}/offers/a", json=entry))
    ok(operator.put(qualification_of(provider), json={}))
    refused(operator.put(qualification_of(provider), json={"losses": []}), 409, "withdraw it")
    # A copy keeps who entered each offer.
    assert copied(operator, auction) == []
    assert copied(operator, f"/v1/auctions/{copy}") == ["a"]


def test_standing_offers_need_the_permission_of_whoever_entered_them(operator):
    path, provider = schedule(operator, plan(paused=True)), operator.provider()
    offers = f"{path}/offers"
    refused(provider.post(offers, json=REDUCTION), 422, "not qualified")
    ok(operator.post(offers, json=REDUCTION | {"provider": provider.name}))
    ok(provider.put(offers, json=[REDUCTION]))
    refused(provider.put(offers, json=[REDUCTION | {"max_mw": 999}]), 422, "not qualified")
    ok(operator.put(qualification_of(provider), json={"losses": ["unit"]}))
    ok(provider.post(offers, json=REDUCTION | {"id": "own"}))
    ok(operator.put(qualification_of(provider), json={}))
    ok(operator.patch(path, json={"paused": False}))
    assert provider.ids(day(operator, path, max(days(operator, path)))) == ["a"]
    assert "not qualified" in provider.items(f"{path}/refusals")[0]["reasons"][0]
    ok(operator.delete(path))
    for each in days(operator, path).values():
        ok(operator.post(f"/v1/auctions/{each['id']}/cancellation"))


@pytest.mark.parametrize("given", [{}, {"losses": [], "may_declare": None}, {"losses": None}])
def test_a_qualification_that_is_read_and_sent_back_keeps_its_meaning(operator, given):
    provider, client = operator.provider(**given), freqclear.Client(operator.url, operator.key)
    client.qualify_provider(provider.name, client.provider(provider.name)["qualification"])
    browser = Client(operator.url, key=None).signed_in(operator.key)
    page = f"/provider?name={provider.name}"
    typed = {name: "*" if each is None else "-" for name, each in given.items()}
    shown = browser.get(page)
    for name in ("losses", "may_declare"):
        (tag,) = (x for x in shown.text.split("<input") if f'name="{name}"' in x)
        assert f'value="{typed.get(name, "")}"' in tag
    version = operator.get(f"/v1/providers/{provider.name}").headers["etag"]
    assert browser.post(page, data=browser.form(page, version=version, **typed)).status_code == 303
    kept = ok(provider.get("/v1/me"))["qualification"]
    assert {name: kept[name] for name in ("losses", "may_declare") if name in kept} == given


def test_a_state_needs_the_permission_just_when_the_clearing_cannot_stop_the_unit(operator):
    """The clearing is the judge: it stops a very dear unit at once if it can."""
    draw, terms = random.Random(1), market(periods=demands(3000, 3000, hours=0.5))
    units = [
        generator(
            f"g{number}",
            100,
            900,
            min_mw=draw.choice([0, 40]),
            no_load_cost=100,
            initially_on=True,
            initial_h=draw.choice([None, 0, 2]),
            min_up_h=draw.choice([0, 0, 2, 2.1]),
            initial_mw=draw.choice([None, 40, 50, 70, 100]),
            ramp_down_mw_per_h=draw.choice([None, 0, 20, 100, 200]),
            shut_down_mw=draw.choice([None, 40, 70]),
        )
        for number in range(40)
    ]
    result = clearing.clear(Market(**terms | {"offers": [*units, generator("cheap", 3000, 1)]}))
    held = {row.offer for row in result.commitment if row.units_on} - {"cheap"}
    reply = operator.provider().post(f"{operator.auction(terms)}/offers", json=[*map(own, units)])
    assert {error["offer"] for error in refused(reply, 422)["errors"]} == held
    assert 10 < len(held) < 30


COAL = own(generator("coal", 100, 1, min_mw=40, min_up_h=8, ramp_down_mw_per_h=10))
LEFT = COAL | {"initially_on": True, "initial_h": 2, "initial_mw": 90}


def hours_from(first, *demands_mw):
    periods = demands(*demands_mw)
    for each in periods:
        for name in ("start", "end"):
            each[name] = (datetime.fromisoformat(each[name]) + timedelta(hours=first)).isoformat()
    return market(periods=periods)


def after_running(operator, offer, *demands_mw):
    """A provider with no permission, whose offer alone has met these demands."""
    earlier, provider = operator.auction(hours_from(0, *demands_mw)), operator.provider()
    ok(provider.post(f"{earlier}/offers", json=offer))
    operator.clear(earlier)
    return provider


@pytest.fixture(scope="module")
def started(operator):
    return after_running(operator, COAL, 90, 90)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({}, None),
        ({"price": 50, "initial_h": 3, "initial_mw": 80, "ramp_down_mw_per_h": 20}, None),
        ({"initial_h": 1}, "more than the result"),
        ({"min_up_h": 9}, "more than the result"),
        ({"initial_mw": 91}, "more than the result"),
        ({"units": 2}, "more than the result"),
        ({"min_mw": 41}, "above the 40"),
        ({"ramp_down_mw_per_h": 9}, "tighter"),
        ({"initial_period_h": 1}, None),
        ({"initial_period_h": 0.5}, "tighter"),
        ({"id": "other"}, "no published result"),
    ],
)
def test_a_result_gives_its_own_state_and_no_more(operator, started, change, words):
    """Coal started at 0 h and ran at 90 MW, so after 2 h it has 6 of its 8 h left."""
    reply = started.post(f"{operator.auction(hours_from(2, 90))}/offers", json=LEFT | change)
    assert ok(reply) if words is None else refused(reply, 422, words, "must_run")


def test_a_state_that_is_carried_into_a_longer_period_needs_no_permission(operator, started):
    following = hours_from(2, 90)
    following["periods"][0]["end"] = hours_from(4, 90)["periods"][0]["start"]
    offers = f"{operator.auction(following)}/offers"
    refused(started.post(offers, json=LEFT | {"initial_period_h": 0.9}), 422, "tighter")
    ok(started.post(offers, json=LEFT | {"initial_period_h": 1}))


def test_a_results_state_holds_for_its_provider_at_its_time(operator, started):
    following = operator.auction(hours_from(2, 90))
    refused(operator.provider().post(f"{following}/offers", json=LEFT), 422, "no published")
    later = operator.auction(hours_from(3, 90))
    refused(started.post(f"{later}/offers", json=LEFT), 422, "no published result")
    ok(started.post(f"{following}/offers", json=LEFT))
    ok(operator.put(qualification_of(started), json={"may_declare": []}))
    assert copied(operator, following) == []


def test_each_unit_of_a_cluster_has_its_own_state(operator):
    """One starts for the first hour's 60 MW, and another for the second's 160."""
    cluster = own(generator("gas", 100, 1, units=3, min_mw=60, min_up_h=8))
    provider = after_running(operator, cluster, 60, 160)
    offers = f"{operator.auction(hours_from(2, 160))}/offers"
    left = cluster | {"initially_on": 2}
    refused(provider.post(offers, json=left | {"initial_h": 1}), 422, "more than the result")
    ok(provider.post(offers, json=left | {"initial_h": [2, 1, 9]}))


@pytest.mark.parametrize("endless", [{"min_up_h": 8760}, {"ramp_down_mw_per_h": 0}])
def test_one_start_does_not_earn_running_for_ever(operator, endless):
    provider = after_running(operator, COAL | endless, 90, 90)
    reply = provider.post(f"{operator.auction(hours_from(2, 90))}/offers", json=LEFT | endless)
    refused(reply, 422, "over 168 h")
