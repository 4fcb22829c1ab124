"""Shares, pivotal providers and the exposure to shortfall prices."""

import random

import pytest

from clearing import clear, market_power, settlement, shortfall_exposure
from clearing.documents.market import Market
from tests.clearing.markets import (
    cleared,
    demands,
    generator,
    inertia,
    market,
    period,
    reduction,
    renewable,
    response,
    storage,
)
from tests.clearing.random_markets import random_energy_market, random_market
from tests.clearing.requirement_markets import auction, need, sell, small_book, whole


def pivotal(document):
    report = market_power(document)
    assert report.undecided_periods == []
    assert all(each.pivotal is bool(each.pivotal_periods) for each in report.providers)
    return {each.provider: each.pivotal_periods for each in report.providers if each.pivotal}


def of(provider, *offers):
    return [each | {"provider": provider} for each in offers]


def fast(provider, mw, **more):
    return response("r", mw, 1, 1, provider=provider, **more)


def needing(mw, *offers, periods=1, **more):
    return auction(list(offers), need(min_mw=mw, **more), periods=periods)


# Against 1,000 MW, the RoCoF limit needs 25,000 MW.s. With 50,000, a ramp of 10 s needs 3,125 MW.
CASES = {
    "the rivals have exactly enough": (market(fast("a", 900), fast("b", 500), fast("c", 500)), {}),
    "the rivals lack 1 MW": (market(fast("a", 900), fast("b", 500), fast("c", 499)), {"a": ["p1"]}),
    "only in the hour of the larger loss": (
        market(fast("a", 1000), fast("b", 800), periods=[period(1, 700), period(2)]),
        {"a": ["p2"]},
    ),
    "the rivals have the MW, but are slow": (
        market(
            fast("a", 1000),
            *(response("r", 1500, 1, 10, provider=name) for name in "bc"),
            periods=[period(inertia_mws=50_000)],
        ),
        {"a": ["p1"]},
    ),
    "the only seller of inertia": (
        market(
            fast("a", 2000),
            fast("b", 2000),
            inertia("h", 9000, 1, provider="c"),
            periods=[period(inertia_mws=20_000)],
        ),
        {"c": ["p1"]},
    ),
    "a smaller loss stands in for response": (
        market(fast("a", 1000), fast("b", 700), reduction("cut", 300, 1, provider="c")),
        {},
    ),
    "a rival dearer than the shortfall price is still there": (
        market(fast("a", 1000), fast("b", 1000) | {"price": 50_000}),
        {},
    ),
    "a rival is counted at a half": (
        market(fast("a", 1000), fast("b", 1900, counted_share=0.5)),
        {"a": ["p1"]},
    ),
    "held response makes up the rest": (
        market(fast("a", 1000), fast("b", 600), periods=[period(held_mw={"F": 400}), period(2)])
        | {"products": {"F": {"delivery_time_s": 1}}},
        {"a": ["p2"]},
    ),
    "a rival's offers exclude each other": (
        market(
            fast("a", 1000), *of("b", *(response(x, 600, 1, 1, exclusive_group="g") for x in "xy"))
        ),
        {"a": ["p1"]},
    ),
    "a rival's lump is over the maximum": (
        needing(100, *of("a", sell("a", 100, 1)), *of("b", whole("b", 150, 1)), max_mw=120),
        {"a": ["p1"]},
    ),
    "the only seller in a zone": (
        needing(
            50,
            *of("a", sell("a", 50, 1, zone="north")),
            *of("b", sell("b", 500, 1, zone="south")),
            zones=["north"],
        )
        | {"zones": ["north", "south"]},
        {"a": ["p1"]},
    ),
    "security is only reported": (market(fast("a", 1000), security="report"), {}),
    "a short day needs all that help, and no others": (
        market(fast("a", 500), fast("b", 100), inertia("h", 10, 1, provider="c")),
        {"a": ["p1"], "b": ["p1"]},
    ),
    "demand at its peak": (
        market(
            generator("g", 100, 10, provider="a"),
            renewable("w", 60, provider="b"),
            periods=demands(50, 90),
        ),
        {"a": ["p2"]},
    ),
    "a store has the MW, but not the energy": (
        market(
            generator("g", 100, 10, provider="a"),
            storage("s", 100, 100, provider="b", initial_mwh=50),
            periods=demands(0, 90),
        ),
        {"a": ["p2"]},
    ),
    "the trip of a must-run unit needs its only rival in response": (
        market(
            generator("g", 500, 1, provider="a", min_mw=500, must_run=True, credible_loss=True),
            generator("g", 500, 9, provider="b", aggregate=True),
            fast("c", 500),
            periods=demands(500),
        ),
        {"c": ["p1"]},
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_who_is_pivotal(name):
    document, expected = CASES[name]
    assert pivotal(document) == expected


@pytest.mark.slow
def test_a_relay_that_acts_too_late_is_no_rival():
    """The relay waits for 0.9 Hz, which is past the limit of 0.8 Hz."""
    products = {
        "A": {"delivery_time_s": 1},
        "B": {"delivery_time_s": 0.1, "trigger_deviation_hz": 0.9},
    }
    offers = *of("a", sell("a", 1000, 1)), *of("b", sell("b", 1000, 1, "B"))
    assert pivotal(market(*offers) | {"products": products}) == {"a": ["p1"]}


def shortfalls(document):
    """By period, from a real clearing in which every offer is free."""
    free = [each | {"price": 0} for each in document["offers"]]
    result = clear(document | {"offers": free})
    short = {row.period for row in result.requirements if row.shortfall}
    if document.get("rules", {}).get("security") != "report":
        short |= {row.period for row in result.security if not row.secure}
    return short | {row.period for row in result.security if row.unserved_mw}


def with_rivals(document, seed):
    """Deal the offers to four providers, keeping those that are linked together."""
    rng, links = random.Random(seed), ("parent", "exclusive_group", "shared_capacity", "together")
    parents = {each.get("parent") for each in document["offers"]}
    for each in document["offers"]:
        is_linked = each["id"] in parents or any(map(each.get, links))
        each["provider"] = "a" if is_linked else rng.choice("bcd")
    return document


MAKERS = {
    "services": lambda seed: random_market(seed, periods=2, offers=8, lumpy=0.4, linked=True),
    "requirements": small_book,
    "energy": random_energy_market,
}


def check_against_clearings(kind, seed):
    """Return how many providers were compared, and how many of those were pivotal."""
    document = with_rivals(MAKERS[kind](seed), seed)
    document["rules"] = document.get("rules", {}) | {"shortfall_price": 1e7, "unserved_price": 1e7}
    for each in document.get("requirements", ()):
        each["shortfall_price"] = 1e7
    report = market_power(document)
    assert report.undecided_periods == []
    assert bool(report.short_periods) == bool(shortfalls(document))
    if report.short_periods:
        return 0, 0
    for each in report.providers:
        rivals = [offer for offer in document["offers"] if offer["provider"] != each.provider]
        assert each.pivotal == bool(shortfalls(document | {"offers": rivals})), each
    return len(report.providers), sum(each.pivotal for each in report.providers)


@pytest.mark.slow
@pytest.mark.parametrize("kind", MAKERS)
def test_a_pivotal_provider_is_one_without_which_a_real_clearing_is_short(kind):
    counts = [check_against_clearings(kind, seed) for seed in range(10)]
    compared, found = map(sum, zip(*counts, strict=True))
    assert 0 < found < compared


def test_with_no_time_it_says_that_it_cannot_tell():
    report = market_power(market(fast("a", 1000), fast("b", 10)), time_limit_s=0)
    assert [(x.pivotal, x.undecided_periods) for x in report.providers] == [(None, ["p1"])] * 2
    assert report.undecided_periods == ["p1"]
    assert report.providers[0].goods[0].offered_share == pytest.approx(1000 / 1010)


def shares(report, field):
    return {
        (each.provider, good.product or good.kind): getattr(good, field)
        for each in report.providers
        for good in each.goods
    }


def test_shares_of_what_is_offered_won_and_paid():
    """`a` wins 600 counted MW in both hours. `b` wins 400 and sets the price, at 5."""
    document = market(
        fast("a", 1200, counted_share=0.5),
        response("r", 1800, 5, 1, provider="b"),
        response("late", 1200, 9, 1, provider="b", periods=["p2"]),
        inertia("h", 100, 99, provider="c"),
        periods=[period(1), period(2)],
    )
    before, after = market_power(document), market_power(document, cleared(document))
    a, b, c = ("a", "response"), ("b", "response"), ("c", "inertia")
    assert shares(before, "offered") == {a: 600, b: 1800 + 1200 / 2, c: 100}
    assert shares(before, "offered_share") == {a: 0.2, b: 0.8, c: 1}
    assert set(shares(before, "won").values()) == {before.providers[0].paid} == {None}
    assert shares(after, "won") == {a: 600, b: 400, c: 0}
    assert shares(after, "won_share") == {a: 0.6, b: 0.4, c: 0}
    assert [(x.paid, x.paid_share) for x in after.providers] == [(6000, 0.6), (4000, 0.4), (0, 0)]
    with pytest.raises(ValueError, match="no period 'p2'"):
        market_power(market(), cleared(document))


def test_capacity_that_is_offered_several_ways_counts_once():
    baskets = [
        whole("small", 10, 1, exclusive_group="g"),
        sell("child", 50, 1, "B", parent="small"),
        whole("large", 40, 1, exclusive_group="g"),
    ]
    shared = [sell("x", 30, 1, shared_capacity="s"), sell("y", 20, 1, "B", shared_capacity="s")]
    report = market_power(needing(1, *of("a", *baskets), *of("b", *shared)))
    assert shares(report, "offered") == {
        ("a", "response"): 10 + 50,
        ("a", "A"): 40,
        ("a", "B"): 50,
        ("b", "response"): 30,
        ("b", "A"): 30,
        ("b", "B"): 20,
    }


def test_plant_offers_its_rating():
    responses = [{"max_mw": 80, "delivery_time_s": seconds} for seconds in (1, 10)]
    units = generator("g", 100, 1, units=3, inertia_constant_s=5, response=responses)
    wind = renewable("w", {"p1": 10, "p2": 30})
    assert shares(market_power(market(units, wind, periods=demands(50, 50))), "offered") == {
        ("co", "energy"): 300 + 20,
        ("co", "inertia"): 1500,
        ("co", "response"): 300,
    }


DAY = [period(n, 301, hours=4) for n in range(1, 7)]
SHORT_DAYS = {
    "a fall": (market(response("r", 300, 4, 1), periods=DAY), 301 * 24 * 10_000),
    "a fall that a smaller loss helps": (
        market(response("r", 200, 4, 1), reduction("cut", 100, 1), periods=DAY, shortfall_price=50),
        301 * 24 * 50,
    ),
    "a fall and a rise": (
        market(
            *(sell(name, mw, 4, name) for name, mw in (("U", 999), ("D", 499))),
            periods=[period(demand_losses_mw={"export": 500, "pump": 100})],
        )
        | {
            "products": {
                "U": {"delivery_time_s": 1},
                "D": {"delivery_time_s": 1, "direction": "down"},
            }
        },
        (1000 + 500) * 10_000,
    ),
    "a requirement with its own price": (
        needing({"p1": 500, "p2": 501}, sell("r", 499, 4), periods=2, shortfall_price=70),
        1001 * 70,
    ),
    "a requirement that is partly held": (
        needing(1000, sell("r", 599, 4)) | {"periods": [period(loss_mw=0, held_mw={"A": 400})]},
        600 * 10_000,
    ),
    "demand": (market(generator("g", 999, 4), periods=demands(1000)), 1000 * 30_000),
}


@pytest.mark.parametrize("name", SHORT_DAYS)
def test_a_day_that_is_just_short_pays_nearly_its_exposure(name):
    document, expected = SHORT_DAYS[name]
    assert shortfall_exposure(Market.model_validate(document)).total == expected
    result = cleared(document)
    assert 0.995 * expected < settlement(result.awards, result.make_whole).total < expected


@pytest.mark.parametrize("seed", range(6))
def test_no_short_day_pays_more_than_its_exposure(seed):
    document = random_market(seed, periods=2, offers=4)
    for each in document["periods"]:
        each["losses_mw"] = {name: 5 * mw for name, mw in each["losses_mw"].items()}
    result = cleared(document)
    assert result.status == "shortfall"
    paid = sum(row.payment for row in result.awards)
    assert paid <= shortfall_exposure(Market.model_validate(document)).total
