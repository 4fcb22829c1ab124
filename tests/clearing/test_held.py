"""Response that is held already counts for security and requirements, and is not paid."""

import pytest
from pydantic import ValidationError

from clearing import Market, verify
from clearing.simulation import period_scenario, simulate
from tests.clearing.advised import MARKETS
from tests.clearing.controller_markets import curve, named
from tests.clearing.held_markets import held_as_free_offers, with_held, with_shares
from tests.clearing.markets import case, cleared, demands, generator, market, period, volumes
from tests.clearing.random_markets import random_market
from tests.clearing.requirement_markets import auction, need, paid, sell, whole

PRODUCTS = {
    "slow": {"delivery_time_s": 10},
    "twin": {"delivery_time_s": 10},
    "high": {"delivery_time_s": 10, "direction": "down"},
    "relay": {"trigger_deviation_hz": 0.2, "delay_s": 0.3},
    "absorber": {"curve": curve((0.3, 1)), "direction": "down", "delay_s": 0.1},
}


def holding(held_mw, *offers, products=PRODUCTS, **forecast):
    return market(*offers, periods=[period(held_mw=held_mw, **forecast)]) | {"products": products}


def with_held_mw(document, **held_mw):
    return document | {"periods": [each | {"held_mw": held_mw} for each in document["periods"]]}


@pytest.mark.parametrize("formulation", ["convex", "conic", "intervals"])
def test_only_what_is_missing_is_bought_and_paid(formulation):
    result = cleared(case("delivery/held"), formulation=formulation)
    assert [(x.offer, x.volume, x.payment) for x in result.awards] == [
        ("more", 600, pytest.approx(7200))
    ]
    assert [each.mw for each in result.security[0].response] == [1000]

    # 100 MW of a shape that nobody offers come at once, and leave 900 MW for a ramp of 10 s.
    # Inertia gives 4,000 MW.s, so that takes 900^2 x 10 / (2 x 4,000) MW.
    products = {"now": {"delivery_time_s": 0.001}, "slow": PRODUCTS["slow"]}
    offer = named("more", "slow", 2000, 3) | {"min_mw": 10}
    document = holding({"now": 100}, offer, products=products, inertia_mws=125_000)
    assert volumes(cleared(document, formulation=formulation)) == {
        "more": pytest.approx(1012.5, 1e-4)
    }


def test_the_intervals_allow_for_much_that_comes_after_the_nadir():
    products = {f"at {s}": {"delay_s": s, "delivery_time_s": 10} for s in (0, 20, 40)}
    offers = named("lump", "at 0", 1300, 3, min_mw=1300), named("dear", "at 0", 1300, 9)
    document = holding({"at 20": 9000, "at 40": 1}, *offers, products=products, inertia_mws=125_000)
    result = cleared(document, formulation="intervals")
    assert (volumes(result), result.solver.proven) == ({"dear": 0, "lump": 1300}, True)


def test_a_fall_and_a_rise_each_count_their_own_and_are_simulated_with_it():
    offers = named("up", "slow", 2000, 1), named("down", "high", 2000, 2)
    held_mw, rise = {"slow": 200, "twin": 50, "high": 1000}, {"demand_losses_mw": {"export": 1000}}
    result = cleared(holding(held_mw, *offers, inertia_mws=125_000, **rise))
    assert volumes(result) == pytest.approx({"up": 1250 - 250, "down": 1250 - 1000})
    for direction, worst_hz in (("up", 49.2), ("down", 50.8)):
        scenario = period_scenario(result.security[0], result.grid, direction=direction)
        assert simulate(scenario).nadir_hz == pytest.approx(worst_hz, abs=1e-3)


def test_a_period_may_be_secure_on_what_is_held_alone():
    assert cleared(holding({"slow": 1000})).status == "cleared"
    assert cleared(holding({"slow": 990})).security[0].shortfall_mw == 10


def test_a_units_trip_takes_none_of_it():
    unit = generator("unit", 900, 10, credible_loss=True)
    backup = generator("backup", 900, 50, aggregate=True)
    document = market(unit, backup, periods=demands(900)) | {"products": PRODUCTS}
    assert volumes(cleared(with_held_mw(document, slow=350))) == {"unit": 350, "backup": 550}


def test_held_relays_that_overshoot_are_absorbed_or_else_reported():
    # 1,500 MW of relays never back off, so 500 MW must be absorbed after a loss of 1,000 MW.
    calmed = cleared(holding({"relay": 1500}, named("a", "absorber", 2000, 7)))
    assert (calmed.status, volumes(calmed)) == ("cleared", {"a": pytest.approx(500, 1e-3)})
    result = cleared(holding({"relay": 1500}, named("a", "absorber", 200, 7)))
    assert (result.status, result.security[0].secure) == ("shortfall", False)
    assert "The held_mw of 'relay' is too much in period 'p1'" in result.warnings[0]


def test_requirements_count_it_by_weight_and_in_no_zone():
    offers = sell("any", 500, 2), sell("north", 500, 5, zone="north")
    needs = need("all", {"A": 1, "B": 2}, min_mw=400), need("floor", zones=["north"], min_mw=30)
    result = cleared(with_held_mw(auction(offers, *needs), A=100, B=50))
    assert volumes(result) == {"any": 400 - 100 - 2 * 50 - 30, "north": 30}
    assert [(row.id, row.volume) for row in result.requirements] == [("all", 400), ("floor", 30)]


@pytest.mark.parametrize("pricing", ["fixed_binary", "relaxed", "uniform"])
@pytest.mark.parametrize("bounds", [{"min_mw": 50, "max_mw": 100}, {"steps": [(100, 9)]}])
def test_past_a_maximum_nothing_more_is_bought(bounds, pricing):
    document = with_held_mw(auction([sell("eager", 500, -1)], need(**bounds)), A=130)
    result = cleared(document, pricing=pricing)
    assert (result.status, volumes(result)) == ("cleared", {"eager": 0})
    assert result.warnings == [
        "requirement 'need' is passed by 30 MW in period 'p1', by its held_mw."
    ]


def test_at_a_negative_weight_the_dearest_step_reaches_down_to_it():
    steps = need(products={"A": 1, "B": -1}, steps=[(10, 4), (20, 9)])
    result = cleared(with_held_mw(auction([sell("a", 500, 6)], steps), B=100))
    assert (volumes(result), paid(result)) == ({"a": 100 + 20}, {"a": 6})
    assert cleared(with_held_mw(auction([], steps), B=100)).requirements[0].volume == -100


def test_a_lump_is_told_how_much_room_is_left():
    offers = whole("lump", 80, 1), sell("rest", 500, 5)
    result = cleared(with_held_mw(auction(offers, need(min_mw=100, max_mw=100)), A=40))
    assert result.awards[0].reason == "over_maximum"
    assert (
        "60 MW that requirement 'need' allows beside what is held" in result.awards[0].explanation
    )


def test_verify_counts_it():
    document = case("delivery/held")
    result = cleared(document)
    problems = verify(with_held_mw(document, fast=399), result)
    assert "period 'p1': it is called secure, but 1 MW of the loss is not" in problems


@pytest.mark.parametrize(
    ("held_mw", "formulation", "words"),
    [
        ({"Step": 5}, "convex", "the market has no product 'Step'"),
        ({"step": -5}, "convex", "greater than or equal to 0"),
        ({"step": 5}, "intervals", "the intervals formulation takes no steps"),
    ],
)
def test_what_cannot_be_held_is_refused(held_mw, formulation, words):
    document = holding(held_mw, products={"step": {"delivery_time_s": 0}})
    with pytest.raises(ValidationError, match=rf"(?s)periods\.0\.held_mw.*{words}"):
        Market.model_validate(document | {"rules": {"formulation": formulation}})


@pytest.mark.parametrize("kind", ["services", "energy"])
@pytest.mark.parametrize("seed", range(4))
def test_it_saves_as_much_as_a_free_offer_would(kind, seed):
    document = with_held(MARKETS[kind](seed), seed)
    held, free = (cleared(each, mip_gap=0) for each in (document, held_as_free_offers(document)))
    assert held.cost == pytest.approx(free.cost, rel=1e-5, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("formulation", ["conic", "intervals"])
@pytest.mark.parametrize("seed", range(3))
def test_the_formulations_agree(formulation, seed):
    document = with_held(with_shares(random_market(seed, lumpy=0.7), seed), seed, [400, 1500])
    ours, usual = (cleared(document, formulation=x, mip_gap=0) for x in (formulation, "convex"))
    assert ours.cost == pytest.approx(usual.cost, rel=1e-4, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "seed"),
    [(kind, seed) for kind in MARKETS for seed in range(8)]
    + [("awkward controllers", 11), ("awkward requirements", 92)],
)
def test_any_market_clears_and_verifies_with_held_response_and_shares(kind, seed):
    cleared(with_held(with_shares(MARKETS[kind](seed), seed), seed))
