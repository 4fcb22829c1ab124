"""What stands after outages, whether it covers a period, and what a top-up then buys."""

import random

import pytest

from clearing import Market
from clearing.delivery.cover import assess_cover
from clearing.delivery.outages import Outage, standing_volumes
from clearing.delivery.standing import Purchase
from clearing.delivery.top_ups import net_terms, state_terms
from clearing.documents.terms import Terms
from tests.clearing.markets import (
    cleared,
    generator,
    inertia,
    market,
    offer,
    period,
    reduction,
    response,
    storage,
)

PRODUCTS = {"fast": {"delivery_time_s": 1}, "down": {"delivery_time_s": 2, "direction": "down"}}


def named(id, product, max_mw, price, **more):
    return offer("response", id, price, max_mw=max_mw, product=product, **more)


def out(id, available_mw=None, **more):
    return Outage(provider="co", offer=id, periods=["p1"], available_mw=available_mw, **more)


def bought(document, *outages):
    valid = Market.model_validate(document)
    terms = Terms.model_validate(valid.model_dump(exclude={"offers"}))
    return Purchase(terms, list(valid.offers), cleared(document), outages)


def cover(*purchases):
    return assess_cover(purchases[0].terms, purchases)[0]


def top_up(first, *offers):
    net = net_terms(state_terms(first.terms, ["p1"]), [first]).terms
    return bought(net.model_dump(mode="json") | {"offers": list(offers)})


def winners(purchase):
    return {each.offer: each.volume for each in purchase.result.awards if each.volume}


def test_an_outage_lowers_only_the_awards_that_it_names():
    responses = [{"product": "fast", "max_mw": 60}, {"delivery_time_s": 2, "max_mw": 40}]
    unit = generator("unit", 400, 5, inertia_constant_s=5, response=responses, aggregate=True)
    awards = cleared(
        market(unit, periods=[period(loss_mw=100, demand_mw=300)]) | {"products": PRODUCTS}
    ).awards

    def left(*outages):
        by_award = dict(
            zip(
                (x.product or x.kind for x in awards),
                standing_volumes(awards, outages),
                strict=True,
            )
        )
        return [by_award[name] for name in ("energy", "fast", "response", "inertia")]

    assert left() == left(out("other", 0)) == left(out("unit", 900)) == [300, 60, 40, 2000]
    assert left(out("unit", 0)) == [0, 0, 0, 0]
    assert left(out("unit", 0, kind="response")) == [300, 0, 0, 2000]
    assert left(out("unit", 50, kind="response")) == [300, 30, 20, 2000]
    assert left(out("unit", 10, product="fast"), out("unit", 50, kind="response")) == [
        300,
        10,
        20,
        2000,
    ]
    assert left(out("unit", 200, kind="energy", available_mws=500)) == [200, 60, 40, 500]


def test_the_shortfall_is_that_of_the_limit_that_breaks():
    """For one ramp, the nadir limit is P^2 <= 4 H df R / (f0 T). RoCoF needs H >= 25 P."""
    ramp = bought(market(response("r", 2000, 5), periods=[period(inertia_mws=100_000)]))
    assert winners(ramp) == {"r": 1562.5}
    assert cover(ramp._replace(outages=[out("r", 1000)])).shortfall_mw == pytest.approx(200)
    spin = bought(
        market(response("r", 1000, 5, 0), inertia("i", 50_000, 1), periods=[period(inertia_mws=0)])
    )
    row = cover(spin._replace(outages=[out("i", 20_000)]))
    assert (row.secure, row.shortfall_mw, row.withdrawn_mws) == (False, 200, 5000)


def test_a_market_of_requirements_alone_can_be_uncovered():
    """Only the minimum is missing, and not what the steps had found worth buying."""
    need = {
        "id": "need",
        "products": ["spare"],
        "min_mw": 100,
        "steps": [{"max_mw": 50, "price": 9}],
    }
    document = market(named("a", "spare", 400, 2, counted_share=0.5), periods=[period(loss_mw=0)])
    first = bought(document | {"products": {"spare": {}}, "requirements": [need]})
    assert winners(first) == {"a": 300}
    assert cover(first._replace(outages=[out("a", 200)])).secure
    first = first._replace(outages=[out("a", 140)])
    assert (cover(first).uncovered, cover(first).requirement_shortfalls) == (True, {"need": 30})
    assert winners(top_up(first, named("b", "spare", 400, 1))) == {"b": 30}


def test_a_top_up_does_not_buy_what_rounding_left_out_of_a_requirement():
    need = {"id": "need", "products": ["spare"], "min_mw": 1000}
    thirds = [named(id, "spare", 900, 2) for id in "xyz"]
    document = market(*thirds, named("a", "fast", 1000, 5))
    first = bought(document | {"products": PRODUCTS | {"spare": {}}, "requirements": [need]})
    left = [out(id, 333.333333) for id in "xyz"]
    first = first._replace(outages=[*left, out("a", 900)])
    assert cover(first).requirement_shortfalls == {}
    second = top_up(first, named("b", "fast", 900, 7), named("lump", "spare", 50, 9))
    assert (second.result.status, winners(second)) == ("cleared", {"b": 100})


def test_a_limit_that_is_only_reported_needs_the_operator_only_if_it_held():
    def after_outage(min_mw):
        need = {
            "id": "need",
            "products": ["fast"],
            "min_mw": 0,
            "steps": [{"max_mw": min_mw, "price": 9}],
        }
        document = market(named("a", "fast", 2000, 2), security="report")
        row = cover(
            bought(document | {"products": PRODUCTS, "requirements": [need]}, out("a", 700))
        )
        return row.secure, row.shortfall_mw, row.uncovered

    assert (after_outage(1000), after_outage(800)) == ((False, 300, True), (False, 300, False))


@pytest.mark.parametrize("units", [1, 2])
def test_a_top_up_secures_a_units_own_trip_and_buys_no_energy(units):
    """A unit of 500 MW trips with its own 100 MW of response, so others must give 500."""
    own = {"product": "fast", "max_mw": 100}
    plant = generator("big", 600, 1, units=units, must_run=True, min_mw=500, response=own)
    document = market(
        plant, named("a", "fast", 900, 5), periods=[period(loss_mw=450, demand_mw=500 * units)]
    )
    first = bought(document | {"products": PRODUCTS}, out("a", 380 - 100 * (units - 1)))
    assert cover(first._replace(outages=[out("a", 900)])).secure
    assert cover(first).shortfall_mw == 120
    second = top_up(first, named("b", "fast", 900, 7))
    assert (winners(second), second.terms.periods[0].demand_mw) == ({"b": 120}, None)
    assert cover(first, second).secure


def test_a_clusters_units_trip_with_their_own_outputs():
    """They cannot ramp, so one gives 500 MW and the other 300, and not 400 each."""
    state = {"initially_on": 2, "initial_mw": [500, 300], "ramp_mw_per_h": 0}
    plant = generator("big", 600, 1, units=2, must_run=True, **state)
    document = market(
        plant, named("a", "fast", 900, 5), periods=[period(loss_mw=100, demand_mw=800)]
    )
    assert cover(bought(document | {"products": PRODUCTS}, out("a", 420))).shortfall_mw == 80


def test_a_reduction_in_a_top_up_cannot_hide_the_next_largest_unit():
    offers = generator("unit", 800, 1), named("a", "fast", 1000, 5)
    first = bought(
        market(*offers, periods=[period(demand_mw=800)]) | {"products": PRODUCTS}, out("a", 500)
    )
    second = top_up(first, reduction("cut", 600, 1), named("b", "fast", 900, 7))
    assert winners(second) == {"cut": 200, "b": 300}
    assert cover(first, second).secure
    # Had it taken 500 MW off the named loss, the unit's 800 MW would be 300 short.
    only_cut = bought(
        market(reduction("cut", 600, 1), periods=[period(held_mw={"fast": 500})])
        | {"products": PRODUCTS}
    )
    assert cover(first, only_cut).shortfall_mw == 300


@pytest.mark.parametrize(
    ("cut", "constant_s", "bought_mw"),
    [({}, 0, 300), ({"min_mw": 600}, 0, 300), ({"min_mw": 600}, 5, 800 * 204 / 200 - 500)],
)
def test_a_reduction_in_a_top_up_cannot_expose_a_units_own_response(cut, constant_s, bought_mw):
    """The unit gives 600 MW and 200 MW of response, so its trip needs 600 MW from others."""
    own = {"product": "fast", "max_mw": 200}
    unit = generator("unit", 800, 1, response=own, inertia_constant_s=constant_s)
    document = market(unit, named("a", "fast", 1000, 5), periods=[period(demand_mw=600)])
    first = bought(document | {"products": PRODUCTS}, out("a", 300))
    second = top_up(first, reduction("cut", 600, 1, **cut), named("b", "fast", 900, 7))
    assert winners(second)["b"] == pytest.approx(bought_mw)
    assert cover(first, second).secure
    # Were the named loss 700 MW, the unit's output alone would not pass it.
    lower = first._replace(outages=[out("a", 500)])
    terms = bought(document | {"products": PRODUCTS, "periods": [period(1, 700, demand_mw=600)]})
    assert assess_cover(terms.terms, [lower])[0].shortfall_mw == 100


def test_a_top_up_names_no_small_unit_that_is_still_secure():
    offers = generator("unit", 400, 1), named("a", "fast", 1000, 5)
    document = market(*offers, periods=[period(demand_mw=400)]) | {"products": PRODUCTS}
    second = top_up(bought(document, out("a", 500)), named("b", "fast", 900, 7))
    assert {row.loss: row.amount for row in second.result.charges} == {"unit": 3500}


def test_a_charging_store_is_a_loss_of_demand():
    store = storage("store", 300, 900, final_mwh=300)
    hour = period(loss_mw=0, demand_mw=100, demand_losses_mw={"export": 50})
    offers = store, generator("grid", 900, 1, aggregate=True), named("a", "down", 900, 1)
    first = bought(market(*offers, periods=[hour]) | {"products": PRODUCTS}, out("a", 260))
    assert (cover(first).rise_shortfall_mw, cover(first).fall_shortfall_mw) == (40, 0)
    assert winners(top_up(first, named("b", "down", 900, 7))) == {"b": 40}
    assert cover(first._replace(outages=[out("a", 260), out("store", 250, kind="energy")])).secure


def random_offers(draw, prefix, size):
    def more():
        return {"zone": draw.choice([None, "north", "south"])}

    def share():
        return {"counted_share": draw.choice([1, 0.9, 0.37])}

    return [
        named(f"{prefix}fast", "fast", size * 900, draw.uniform(8, 30), **more(), **share()),
        named(f"{prefix}north", "fast", size * 900, draw.uniform(20, 40), zone="north", **share()),
        named(f"{prefix}down", "down", size * 900, draw.uniform(1, 9), **more(), **share()),
        response(f"{prefix}ramp", size * 700, draw.uniform(1, 9), draw.uniform(3, 10), **share()),
        inertia(f"{prefix}spin", size * 40_000, draw.uniform(0.01, 0.2), zone="south"),
        reduction(f"{prefix}cut", size * 100, draw.uniform(5, 40)),
    ]


@pytest.mark.parametrize("seed", range(8))
def test_a_top_up_costs_what_the_whole_market_would_with_what_stands_for_free(seed):
    draw = random.Random(seed)
    requirements = [
        {
            "id": "north",
            "products": {"fast": 1.5},
            "zones": ["north"],
            "min_mw": draw.randint(50, 300),
        },
        {"id": "south", "kind": "inertia", "zones": ["south"], "min_mws": draw.randint(1, 20_000)},
        {"id": "all", "products": ["fast", "down"], "min_mw": draw.randint(100, 900)},
    ]
    hour = period(inertia_mws=30_000, demand_losses_mw={"export": 300}, held_mw={"fast": 70})
    terms = {"products": PRODUCTS, "zones": ["north", "south"], "requirements": requirements}
    old, new = random_offers(draw, "old-", 1), random_offers(draw, "new-", 3)
    first = bought(market(*old, periods=[hour], mip_gap=1e-7) | terms)
    won = winners(first)
    assert cover(first._replace(outages=[out(id, 1e6) for id in won])).secure

    left = won | {id: round(won[id] * draw.random() * 0.9, 3) for id in draw.sample([*won], 2)}
    first = first._replace(outages=[out(id, volume) for id, volume in left.items()])
    free = [
        x | {"price": 0, "max_mws" if x["kind"] == "inertia" else "max_mw": left.get(x["id"], 0)}
        for x in old
    ]
    alone = cleared(market(*free, periods=[hour], mip_gap=1e-7) | terms)
    row = cover(first)
    assert not row.secure
    assert row.fall_shortfall_mw == pytest.approx(alone.security[0].shortfall_mw, abs=1e-3)
    lacking = {each.id: each.shortfall for each in alone.requirements if each.shortfall > 1e-3}
    assert row.requirement_shortfalls == pytest.approx(lacking, abs=1e-3)

    second, whole = (
        top_up(first, *new),
        cleared(market(*free, *new, periods=[hour], mip_gap=1e-7) | terms),
    )
    assert second.result.cost == pytest.approx(whole.cost, rel=1e-5)
    assert cover(first, second).secure
