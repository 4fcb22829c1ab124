"""A provider's caps hold across auctions that overlap in time, and withdrawn MW stay withdrawn."""

import random
from collections import Counter
from concurrent.futures import ThreadPoolExecutor, wait
from datetime import UTC, datetime, timedelta

import pytest

from freqclear.access.callers import OPERATOR
from freqclear.db.database import Database, now
from freqclear.market.auctions import find_auction
from freqclear.market.history import ConcurrentChangeError
from freqclear.market.offer_checks import Amendment, check_amendment
from freqclear.market.offer_input import read_json_offers
from freqclear.settings import Settings
from tests.clearing.markets import demands, generator, inertia, market, period, response
from tests.harness.clients import Client, ok, own, refused
from tests.service import timetables

PLENTY = response("plenty", 5000, 9, 1, provider="rival")


def needing(operator, *losses_mw, rival=PLENTY):
    """An auction of hours that each need this much, in which a rival sells the rest at 9."""
    periods = [period(n + 1, loss_mw, 1e6) for n, loss_mw in enumerate(losses_mw)]
    return operator.auction(market(rival, periods=periods))


def offer(provider, auction, max_mw, id="site", price=1, **more):
    return provider.post(f"{auction}/offers", json=own(response(id, max_mw, price, 1, **more)))


def id_of(auction):
    return auction.rpartition("/")[2]


def won(provider, auction):
    return {(x["offer"], x["period"]): x["volume"] for x in provider.items(f"{auction}/awards")}


def qualify(operator, provider, **limits):
    return operator.put(f"/v1/providers/{provider.name}/qualification", json=limits)


def test_open_auctions_share_a_cap_at_every_moment_whatever_their_periods(operator):
    provider = operator.provider(max_mw=600, max_mws=1000)
    halves = operator.auction(market(periods=[period(n, hours=0.5) for n in (1, 2, 3)]))
    hours = operator.auction(market(periods=[period(1), period(2), period(3)]), name="Hours")
    block = operator.auction(market(periods=[period(1, hours=2) | {"id": "block"}]))
    ok(offer(provider, halves, 400, periods=["p2"]))  # 00:30 to 01:00
    ok(offer(provider, hours, 300, periods=["p2"]))  # 01:00 to 02:00, so the two never add up.
    ok(offer(provider, hours, 600, "late", periods=["p3"]))  # It starts as the block ends.
    refused(offer(provider, block, 201), 422, "201 MW", f"400 MW in auction {id_of(halves)}", "600")
    ok(offer(provider, block, 200))
    refused(offer(provider, halves, 101, "more", periods=["p3"]), 422, "'Hours'", id_of(block))
    ok(offer(provider, halves, 100, "more", periods=["p3"]))

    ok(provider.post(f"{hours}/offers", json=own(inertia("spin", 700, 1))))
    refused(provider.post(f"{block}/offers", json=own(inertia("spin", 301, 1))), 422, "700 MW.s")

    provider.delete(f"{block}/offers/site")
    ok(operator.post(f"{halves}/cancellation"))
    ok(offer(provider, hours, 600, "early", periods=["p1"]))


@pytest.mark.parametrize("seed", range(2))
def test_an_offer_is_refused_exactly_when_some_quarter_hour_would_be_over_the_cap(operator, seed):
    draw, provider = random.Random(seed), operator.provider(max_mw=100)
    quarters_of = {}
    for length in (1, 2, 3, 8):
        numbers = draw.sample(range(1, 1 + 24 // length), 2 + 8 // length)
        auction = operator.auction(market(periods=[period(n, hours=length / 4) for n in numbers]))
        quarters_of[auction] = {f"p{n}": range((n - 1) * length, n * length) for n in numbers}
    offered_mw, statuses = Counter(), Counter()
    for number in range(50):
        auction, mw = draw.choice(list(quarters_of)), draw.randrange(5, 45, 5)
        ids = draw.sample(sorted(quarters_of[auction]), draw.randint(1, 2))
        added = Counter({quarter: mw for id in ids for quarter in quarters_of[auction][id]})
        fits = max((offered_mw + added).values()) <= 100
        reply = offer(provider, auction, mw, f"o{number}", periods=ids)
        assert reply.status_code == (201 if fits else 422), reply.text
        offered_mw.update(added if fits else ())
        statuses[fits] += 1
    assert min(statuses[True], statuses[False]) > 10


def test_every_way_into_a_book_is_held_to_the_cap(operator):
    provider = operator.provider(max_mw=600)
    first, second, name = operator.auction(), operator.auction(), provider.name
    ok(offer(provider, first, 400))
    ok(offer(provider, second, 200))
    larger, other = response("site", 201, 1, 1, provider=name), id_of(first)
    table = "id,kind,max_mw,price,delivery_time_s\nsite,response,201,1,1\n"
    for reply in (
        provider.put(f"{second}/offers/site", json=larger),
        provider.put(f"{second}/offers", content=table, headers={"Content-Type": "text/csv"}),
        operator.post(f"{second}/offers", json=larger | {"id": "more", "max_mw": 1}),
        operator.post("/v1/auctions", json=market(larger | {"max_mw": 1})),
    ):
        refused(reply, 422, other)
    refused(qualify(operator, provider, max_mw=599), 409, other, id_of(second))

    tomorrow = operator.auction(market(larger, periods=[period(25)]))
    wanted = {"date": "2027-01-11", "with_offers": True}
    copy = ok(operator.post(f"{tomorrow}/copies", json=wanted))
    assert other in copy["notices"][0]
    assert not provider.ids(f"/v1/auctions/{copy['id']}")


def test_twins_count_once_and_not_at_all_once_one_has_cleared(operator):
    provider = operator.provider(max_mw=600)
    first, separate = needing(operator, 100), needing(operator, 100)
    ok(offer(provider, first, 400))
    twin = "/v1/auctions/" + ok(operator.post(f"{first}/copies", json={"with_offers": True}))["id"]
    ok(offer(provider, twin, 50, "more"))
    refused(offer(provider, separate, 151), 422, f"450 MW in auction {id_of(twin)}")
    ok(offer(provider, separate, 150))
    operator.clear(first)
    refused(offer(provider, separate, 351, "more"), 422, f"won 100 MW in auction {id_of(first)}")
    ok(offer(provider, separate, 350, "more"))


def test_an_exclusion_frees_capacity_and_stays_if_that_is_sold(operator):
    provider = operator.provider(max_mw=600)
    first, second = operator.auction(), operator.auction()
    ok(offer(provider, first, 100, "parent", min_mw=100))
    ok(offer(provider, first, 300, "child", parent="parent"))
    named = {"provider": provider.name, "offer": "parent"}
    ok(operator.post(f"{operator.closed(first)}/exclusions", json=named | {"reason": "Untested"}))
    ok(offer(provider, second, 600))
    refused(operator.delete(f"{first}/exclusions", params=named), 409, "400 MW", id_of(second))
    assert len(operator.items(f"{first}/exclusions")) == 1
    ok(provider.put(f"{second}/offers/site", json=own(response("site", 200, 1, 1))))
    assert operator.delete(f"{first}/exclusions", params=named).is_success


def test_books_that_are_over_a_cap_together_lose_their_dearest_offers_when_sealed(operator):
    provider = operator.provider()
    first, second = needing(operator, 400, 100), needing(operator, 900, 900)
    ok(offer(provider, first, 400))
    ok(offer(provider, second, 200, "cheap", 1))
    ok(offer(provider, second, 100, "middle", 2, periods=["p1"]))
    ok(offer(provider, second, 100, "dear", 3, periods=["p2"]))
    operator.closed(first), operator.closed(second)
    ok(qualify(operator, provider, max_mw=600))
    operator.clear(first)
    operator.clear(second)
    assert won(provider, first) == {("site", "p1"): 400, ("site", "p2"): 100}
    assert won(provider, second) == {
        ("cheap", "p1"): 200,
        ("cheap", "p2"): 200,
        ("dear", "p2"): 100,
    }
    (exclusion,) = provider.items(f"{second}/exclusions")
    assert exclusion["offer"] == "middle"
    assert id_of(first) in exclusion["reason"]
    page = Client(operator.url, None).signed_in(provider.key).get("/history")
    assert "middle" in page.text


@pytest.mark.slow
def test_a_correction_cannot_award_what_has_since_been_sold(operator):
    provider = operator.provider(max_mw=600)
    first, second = needing(operator, 200), needing(operator, 900)
    ok(offer(provider, first, 600))
    operator.clear(first)
    ok(offer(provider, second, 400))
    operator.clear(second)

    def correct(loss_mw):
        wanted = {"reason": "A wrong forecast", "periods": [{"losses_mw": {"unit": loss_mw}}]}
        return ok(operator.post(f"{first}/corrections?wait=100", json=wanted))

    failed = correct(201)
    assert failed["state"] == "failed"
    assert all(x in failed["error"] for x in (provider.name, "201 MW", id_of(second)))
    assert won(provider, first) == {("site", "p1"): 200}
    ok(qualify(operator, provider, max_mw=500))  # What was sold already may stay, or shrink.
    assert correct(150)["state"] == "done"
    assert won(provider, first) == {("site", "p1"): 150}


@pytest.mark.slow
def test_plant_counts_as_its_awards_up_to_its_rating(operator):
    """The unit gives 300 MW of energy and then 500, and 100 MW of down response in both hours."""
    provider = operator.provider(max_mw=600)
    unit = generator("unit", 500, 1, response={"max_mw": 100, "product": "down"})
    terms = {
        "products": {"down": {"direction": "down", "delivery_time_s": 1}},
        "requirements": [{"id": "down", "products": ["down"], "min_mw": 100}],
    }
    book = market(unit | {"provider": provider.name}, periods=demands(300, 500), security="report")
    operator.clear(operator.auction(book | terms))
    second = needing(operator, 1, 1)
    refused(offer(provider, second, 201, periods=["p1"]), 422, "won 400 MW")
    refused(offer(provider, second, 101, periods=["p2"]), 422, "won 500 MW")
    ok(offer(provider, second, 100))


def test_a_standing_offer_stays_out_of_days_for_which_the_cap_is_used(operator):
    provider, today = operator.provider(max_mw=600), datetime.now(UTC)
    weeks = {"start": str(today - timedelta(days=2)), "end": str(today + timedelta(days=20))}
    other = operator.auction(market(periods=[period() | weeks]))
    ok(offer(provider, other, 400))
    schedule = timetables.schedule(operator, timetables.plan({"length_minutes": 720}, paused=True))
    ok(offer(provider, schedule, 200, "fits"))
    ok(offer(provider, schedule, 100, "over"))
    ok(operator.patch(schedule, json={"paused": False}))
    refusal = provider.items(f"{schedule}/refusals")[0]
    assert id_of(other) in refusal["reasons"][0]
    assert provider.ids(f"/v1/auctions/{refusal['auction']}") == ["fits"]
    ok(operator.delete(schedule))


def test_two_changes_that_each_passed_their_check_are_not_both_stored(operator, api):
    """The second is stored while the first has yet to commit, and so must wait for it."""
    name, settings = operator.provider(max_mw=600).name, Settings()
    database = Database(api.settings["database_url"])

    def check(path):
        offers = Amendment(
            read_json_offers(response("site", 400, 1, provider=name), None, settings)
        )
        with database.reading() as connection:
            auction = find_auction(connection, id_of(path))
            return check_amendment(connection, OPERATOR, settings, auction, offers, now())

    def store(change):
        with database.writing() as connection:
            change.store(connection, OPERATOR)

    first, second = check(operator.auction()), check(operator.auction())
    with ThreadPoolExecutor() as pool, database.writing() as connection:
        first.store(connection, OPERATOR)
        storing = pool.submit(store, second)
        wait([storing], timeout=0.3)
    assert isinstance(storing.exception(), ConcurrentChangeError)
    database.engine.dispose()


# Outages


def lose_site(operator, provider, auction):
    outage = {"offer": "site", "periods": ["p1"], "available_mw": 100, "reason": "A fire"}
    return ok(operator.post(f"{auction}/outages", json=outage | {"provider": provider.name}))


def test_an_outage_frees_nothing_of_a_cap_even_after_a_correction(operator):
    provider = operator.provider(max_mw=600)
    first, second = needing(operator, 900), needing(operator, 900)
    ok(offer(provider, first, 400))
    operator.clear(first)
    lose_site(operator, provider, first)
    refused(offer(provider, second, 201), 422, "won 400 MW")
    wanted = {"reason": "A site failed", "exclude": [{"provider": provider.name}]}
    assert ok(operator.post(f"{first}/corrections?wait=100", json=wanted))["state"] == "done"
    refused(offer(provider, second, 201), 422, "won 400 MW")
    ok(offer(provider, second, 200))


def test_with_no_cap_nothing_is_sold_for_the_time_of_an_outage_in_either_order(operator):
    provider = operator.provider()
    first, second = needing(operator, 900, 900), needing(operator, 900, 900)
    ok(offer(provider, first, 400))
    operator.clear(first)
    ok(offer(provider, second, 300, "before", periods=["p1"]))
    lose_site(operator, provider, first)
    refused(offer(provider, second, 1, "after"), 422, "outage", id_of(first), "state its max_mw")
    ok(offer(provider, second, 300, "later", periods=["p2"]))
    ok(qualify(operator, provider, counted_share=0.9))  # The breach blocks no other change.
    foreseen = ok(operator.post(f"{second}/what-ifs?wait=100"))["result"]["awards"]
    assert {x["offer"] for x in foreseen} == {"plenty", "later"}
    operator.clear(second)
    assert won(provider, second) == {("later", "p2"): 300}
    assert [x["offer"] for x in provider.items(f"{second}/exclusions")] == ["before"]

    third = needing(operator, 900)
    ok(provider.post(f"{third}/offers", json=own(inertia("spin", 5, 1))))  # None was withdrawn.
    ok(qualify(operator, provider, max_mw=500))
    ok(offer(provider, third, 100))
    refused(qualify(operator, provider), 409, "outage")


def test_the_operator_can_replay_a_day_in_which_an_unregistered_name_had_an_outage(operator):
    site = response("site", 1000, 1, 1, provider="only-on-paper")
    first = operator.auction(market(site))
    operator.clear(first)
    outage = {"provider": site["provider"], "offer": "site", "available_mw": 0}
    ok(operator.post(f"{first}/outages", json=outage | {"periods": ["p1"]}))
    top_up = ok(operator.post(f"{first}/top-ups", json={"periods": ["p1"]}))["id"]
    refused(operator.post(f"/v1/auctions/{top_up}/offers", json=site), 422, "outage")
    again = operator.auction(market(site))
    operator.clear(again)
    assert won(operator, again) == {("site", "p1"): 1000}


def test_a_top_up_takes_only_what_a_provider_has_left(operator):
    capped, uncapped, first = (
        operator.provider(max_mw=600),
        operator.provider(),
        needing(operator, 900),
    )
    for each in (capped, uncapped):
        ok(offer(each, first, 400))
    operator.clear(first)
    for each in (capped, uncapped):
        lose_site(operator, each, first)
    top_up = "/v1/auctions/" + ok(operator.post(f"{first}/top-ups", json={"periods": ["p1"]}))["id"]
    refused(offer(uncapped, top_up, 1), 422, "outage", id_of(first))
    refused(offer(capped, top_up, 201), 422, "won 400 MW", id_of(first))
    ok(offer(capped, top_up, 200))
