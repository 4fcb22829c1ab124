"""No provider sets its own price, buys a shortfall, or stops the clearing."""

import gzip
import json
import re

import pytest

from clearing import ClearingError, Market, verify
from clearing.documents.terms import Rules
from clearing.kinds import KINDS
from clearing.model.subproblem import Model, split_into_subproblems
from clearing.solve.lp import LinearSolver
from tests.clearing import oracles
from tests.clearing.energy_oracle import assert_every_trip_secure
from tests.clearing.markets import (
    case,
    cleared,
    demands,
    generator,
    inertia,
    market,
    over_time,
    owed,
    period,
    response,
    storage,
    volumes,
)
from tests.clearing.newcomers import assert_harmless, bill, with_a_newcomer
from tests.paths import CASES

approx = pytest.approx


def changed(document, **by_offer):
    return document | {"offers": [o | by_offer.get(o["id"], {}) for o in document["offers"]]}


def lump(id, mw, price, provider="bidder", **more):
    return response(id, mw, price, 1, min_mw=mw, provider=provider, **more)


@pytest.mark.parametrize(
    ("name", "unguarded", "guarded"),
    [
        ("sliver", 1000 * 4000, 1000 * 10 + 0.002 * (4000 - 10)),
        ("sliver-uniform", 1000 * 9999, 1000 * 10 + 1 * (9999 - 10)),
        ("sliver-energy", 900 * 29_000 + 1000 * 10, 900 * 50 + 1000 * 10 + 1 * (29_000 - 50)),
    ],
)
def test_a_sliver_does_not_set_everyones_price(name, unguarded, guarded):
    document = case(f"defaults/{name}")
    result, without = cleared(document), cleared(document, price_guard=None)
    assert (bill(result), bill(without)) == approx((guarded, unguarded))
    assert volumes(result) == volumes(without)
    assert (result.prices[0].guarded, without.prices[0].guarded) == (True, False)
    assert any(f"the bill is {guarded:,.2f}" in each for each in result.warnings)


@pytest.mark.parametrize(("price", "is_guarded"), [(19.9, False), (20.1, True)])
def test_the_guard_acts_at_twice_the_relaxed_bill(price, is_guarded):
    offers = {"a": {"min_mw": 999.9, "max_mw": 999.9}, "b": {"price": price, "max_mw": 0.2}}
    (row,) = cleared(changed(case("defaults/sliver"), **offers)).prices
    assert (row.guarded, row.products["A"]) == (is_guarded, 10 if is_guarded else price)


@pytest.mark.parametrize("losers", [0, 1100])
def test_only_the_book_that_is_past_the_guard_takes_relaxed_prices(losers):
    """The larger market is screened by the search's own relaxation."""
    document = changed(case("defaults/sliver"), a={"periods": ["p1"]})
    document["periods"] = [period(1), period(2)]
    document["offers"] += [response(f"dear{n}", 1, 5000, None, product="A") for n in range(losers)]
    found = [(row.guarded, row.products["A"]) for row in cleared(document).prices]
    assert found == [(True, 10), (False, 12)]


@pytest.mark.parametrize("price", [-5, 0])
def test_a_bill_of_nothing_or_less_is_not_past_the_guard(price):
    offers = generator("x", 200, price, min_mw=10), generator("y", 200, 30, min_mw=10)
    (row,) = cleared(market(*offers, periods=demands(100))).prices
    assert (row.energy, row.guarded) == (price, False)


@pytest.mark.parametrize("losers", [0, 2100])
def test_a_lump_that_cannot_win_does_not_lift_the_guard(losers):
    # Relaxed, it takes the price of energy to -100,000, at which the store is paid to charge.
    document = changed(case("defaults/sliver-energy"), a={"min_mw": 999, "max_mw": 999})
    document["offers"] += [
        generator("vast", 1e4, -100_000, min_mw=1e4, aggregate=True, provider="bidder"),
        storage("s", 100, 1000, 1e5, final_price=5000, provider="bidder"),
        *(response(f"dear{n}", 1, 5000, 1) for n in range(losers)),
    ]
    document = changed(document, b={"price": 4000})
    assert bill(cleared(document, price_guard=None)) > 900 * 4000
    assert bill(cleared(document)) <= 2 * (900 * 50 + 1000 * 10)


@pytest.mark.parametrize(("bid", "sliver_price"), [(-5000, 2000), (-100_000, 29_000)])
def test_nor_does_its_trip_let_a_large_book_pass_unpriced(bid, sliver_price):
    # Relaxed, it takes all the response that there is, whose price then follows its bid.
    document = changed(
        case("defaults/sliver-energy"),
        a={"min_mw": 1999, "max_mw": 1999, "price": 0, "aggregate": True},
        b={"price": sliver_price},
        r={"max_mw": 1100},
    )
    document["periods"][0]["demand_mw"] = 2000
    document["offers"] += [
        generator("vast", 1e4, bid, min_mw=1e4, provider="bidder"),
        *(inertia(f"dear{n}", 1, 5000) for n in range(2100)),
    ]
    assert bill(cleared(document, price_guard=None)) > 2000 * sliver_price
    # With its bid at 0 it makes relaxed energy free, so the sliver is paid only as make-whole.
    assert bill(cleared(document)) == approx(1000 * 10 + sliver_price)


def test_a_stores_value_of_what_it_holds_is_no_bid_to_sell_it():
    # With that value at 0 the store would seem free, and the rivals would be left off.
    offers = (
        generator("vast", 1e5, -20_000, min_mw=1e5),
        storage("dear", 949, 3796, -0.01, initial_mwh=1898, final_price=5000),
        storage("empty", 2111, 8444, -20_000, efficiency=0.8, final_price=60),
        generator("rival", 400, 50, min_mw=100, units=24, provider="rival"),
    )
    assert bill(cleared(market(*offers, periods=demands(900)))) == approx(900 * 50)


def test_verify_refuses_a_guard_that_the_rules_do_not_have():
    document = case("defaults/sliver")
    off = document | {"rules": document["rules"] | {"price_guard": None}}
    assert verify(off, cleared(document)) == [
        "period 'p1': the price_guard cannot have set these prices"
    ]


@pytest.mark.parametrize("name", ["sliver", "sliver-uniform", "sliver-energy"])
def test_verify_refuses_the_slivers_price_as_a_guarded_one(name):
    document = case(f"defaults/{name}")
    forged = cleared(document, price_guard=None)
    forged.prices[0].guarded = True
    assert verify(document, forged) == [
        "period 'p1': more is offered under these relaxed prices than is needed"
    ]


@pytest.mark.parametrize(("price", "paid"), [(99.5, 100), (100, 100), (90.5, 93), (150, 150)])
def test_the_price_step_never_passes_the_price_limit(price, paid):
    assert Rules(price_limit=100, price_step=3).up_to_price_step(price) == paid


def test_nobody_is_paid_past_the_price_limit():
    result = cleared(market(response("x", 5000, 100, 1), price_limit=100, price_step=30))
    assert [row.price for row in result.awards] == [100]


@pytest.mark.parametrize("pricing", ["fixed_binary", "relaxed", "uniform"])
@pytest.mark.parametrize("bid", [-20_000, -900, -1])
@pytest.mark.parametrize("is_declared", [True, False])
def test_a_low_bid_costs_the_operator_no_more_than_a_bid_of_nothing(bid, pricing, is_declared):
    document = changed(case("defaults/low-bid"), big={"price": bid, "credible_loss": is_declared})
    result = cleared(document, pricing=pricing)
    # All 600 MW of response are used, and each is worth a MWh at 50.
    assert (result.status, volumes(result)["big"], result.warnings) == ("cleared", 600, [])
    assert bill(result) <= 2000 * 50 + 600 * 50 + 0.01
    assert_every_trip_secure(document, result)


@pytest.mark.parametrize(
    ("bid", "response_mw", "price"), [(-900, 600, 50 - 900), (-900, 5000, 50 - 5), (0, 600, 50)]
)
def test_a_unit_bears_its_trips_price_up_to_its_bid(bid, response_mw, price):
    document = changed(case("defaults/low-bid"), big={"price": bid}, fr={"max_mw": response_mw})
    document["periods"][0]["inertia_mws"] = 200_000
    result = cleared(document)
    assert over_time(result, "big", field="price") == [price]
    row = next(row for row in result.awards if row.offer == "big")
    row.price, row.payment = row.price + 1, row.payment + row.volume
    assert any("less its bid for its own trip" in each for each in verify(document, result))


def test_a_bid_through_its_response_counts_too():
    # Only its bid for 100 MW of response makes it worth running, and securing at 900 a MW.
    reserve = {"max_mw": 100, "delivery_time_s": 1, "price": -20_000}
    unit = generator("x", 1100, 0, min_mw=1000, response=reserve)
    rivals = generator("small", 100, 50, units=20), response("r", 500, 5, 1)
    offers = unit, *rivals, response("own", 900, 900, 1)
    result = cleared(market(*offers, periods=demands(2000, loss_mw=500)))
    assert over_time(result, "x", field="price") == [50 - 900]


def test_its_bids_in_joined_periods_count_too():
    # Its output cannot change. Each MW gains 12 x 150, which pays for securing it at 900 in the one
    # hour in which response is scarce. It bears all of that but the price of energy.
    unit = generator("x", 1000, -100, ramp_mw_per_h=0, must_run=True)
    ids = [f"p{n}" for n in range(1, 13)]
    offers = (
        unit,
        generator("small", 100, 50, units=20),
        response("free", 5000, 0, 1, periods=ids[1:]),
        response("own", 5000, 900, 1),
    )
    result = cleared(market(*offers, periods=demands(*[2000] * 12, loss_mw=500)))
    assert over_time(result, "x", field="price") == [50 - (900 - 50), *[50] * 11]


def test_a_store_bears_the_price_of_its_charging_up_to_its_own_value():
    result = cleared(changed(case("defaults/big-pump"), pump={"final_price": 5000}))
    assert over_time(result, "pump", field="price") == [5000]


def test_a_low_bid_adds_nothing_to_a_shortfall_that_there_would_be_anyway():
    document = case("defaults/low-bid")
    document["periods"][0]["losses_mw"] = {"link": 700}
    result = cleared(document)
    assert result.security[0].shortfall_mw == approx(700 - 600, abs=1e-3)


def test_wind_at_a_low_price_does_not_push_out_the_plant_that_secures_the_grid():
    document = case("defaults/negative-wind")
    result = cleared(document)
    # The RoCoF limit needs 50,000 MW.s, which is 20 units at their minimum of 250 MW.
    assert (result.status, volumes(result)["w"]) == ("cleared", 15_000 - 20 * 250)
    assert result.prices[0].refused_shortfall
    assert_every_trip_secure(document, result)


def test_the_low_first_step_of_a_ladder_buys_no_shortfall():
    ladder = [{"above_mw": 1700, "price": 20}]
    result = cleared(changed(case("defaults/low-bid"), big={"ladder": ladder}))
    assert (result.status, volumes(result)["big"]) == ("cleared", 600)


def test_with_negative_prices_at_0_a_ladders_higher_steps_keep_their_prices():
    unit = generator("x", 500, -900, ladder=[{"above_mw": 100, "price": 20}])
    (book,) = split_into_subproblems(KINDS, Market(**market(unit, periods=demands(300))))
    model = Model(book)
    x = LinearSolver(model.program, model.cut_generators).solve(model.program).x
    assert (model.program.cost + model.negative_bid_costs) @ x * book.horizon.unit_money == approx(
        200 * 20
    )


def test_a_stores_own_value_of_energy_buys_no_shortfall():
    # Each MW that it charges takes a MW of the headroom that the requirement needs.
    reserve = {"product": "A", "max_mw": 200}
    unit = generator("gas", 300, 10, response=reserve, aggregate=True)
    store = storage("x", 100, 100, final_price=5000)
    document = market(store, unit, periods=demands(200)) | {
        "products": {"A": {"delivery_time_s": 1}},
        "requirements": [{"id": "r", "products": ["A"], "min_mw": 60, "shortfall_price": 900}],
    }
    result = cleared(document)
    assert (result.status, over_time(result, "x")) == ("cleared", [-40])


@pytest.mark.parametrize("sliver_mw", [0.01, 1e-5, 5e-7, 2e-8, 5e-9, 1e-10, 1e-13])
@pytest.mark.parametrize("price", [0, -100_000])
def test_a_lump_leaves_no_sliver_of_the_loss_unsecured(price, sliver_mw):
    # 0.01 MW at the shortfall price is 100, and a rival's least is 1,000.
    rival = response("r", 2000, 10, 1, min_mw=100, provider="rival")
    document = market(lump("x", 1000 - sliver_mw, price), rival)
    result = cleared(document)
    assert (result.status, volumes(result)) == ("cleared", {"x": 1000 - sliver_mw, "r": 100})
    oracles.assert_secure(document, result)


@pytest.mark.parametrize(("mw", "least_mw"), [(4.9999999999999996e-05, 0), (1000 - 1e-10, 50)])
def test_an_offers_last_digit_is_no_shortfall_where_a_maximum_equals_the_loss(mw, least_mw):
    rival = response("r", 2000, 9, None, product="A", min_mw=least_mw, provider="rival")
    limited = {"products": {"A": {"delivery_time_s": 1}}}
    limited["requirements"] = [{"id": "cap", "products": ["A"], "max_mw": 1000}]
    document = market(response("x", mw, 0, None, product="A"), rival) | limited
    assert cleared(document).status == "cleared"


@pytest.mark.parametrize(
    ("offer", "won_mw"),
    [
        (response("x", 300 - 1e-10, 0, 1), 299),
        (response("x", 2000, 1, 1, min_mw=1000 + 1e-10), 1001),
        (generator("x", 900, 0, response={"max_mw": 300 - 1e-10, "delivery_time_s": 1}), 299),
    ],
)
def test_a_whole_step_never_passes_an_offers_bound_by_its_last_digit(offer, won_mw):
    offers = offer, response("r", 2000, 9, 1)
    result = cleared(market(*offers, periods=demands(0, loss_mw=1000)), volume_step_mw=1)
    assert over_time(result, "x", "response") == [won_mw]


def test_an_idle_speck_of_a_store_wins_nothing_and_sets_no_uniform_price():
    offers = storage("x", 2e-16, 1e-15, 90), generator("gas", 500, 50)
    result = cleared(market(*offers, periods=demands(100)), pricing="uniform")
    assert (volumes(result)["x"], result.prices[0].energy) == (0, 50)


@pytest.mark.parametrize("mw", [899, 900 - 1e-4, 900 - 6e-7])
def test_a_lump_leaves_no_sliver_of_demand_unserved(mw):
    rival = generator("rival", 500, 50, min_mw=100, units=4, provider="rival")
    result = cleared(market(generator("x", mw, 0, min_mw=mw), rival, periods=demands(900)))
    assert (result.status, volumes(result)) == ("cleared", {"x": 0, "rival": 900})


def test_a_shortfall_that_no_provider_causes_is_still_weighed_against_its_price():
    # Alone, the dear lump costs more than the whole loss at the shortfall price.
    result = cleared(market(lump("x", 999, 1), lump("dear", 2000, 9000, "rival")))
    (row,) = result.security
    assert (row.shortfall_mw, row.shortfall_cause) == (1, "shortfall_price")


@pytest.mark.parametrize("pricing", ["fixed_binary", "relaxed", "uniform"])
def test_a_low_bid_makes_no_room_for_its_owners_dear_lump(pricing):
    # No rival fits the 99 MW that are left, and the bid outweighs the 2,871,000 that they cost.
    document = changed(
        case("defaults/sliver-energy"),
        a={"min_mw": 801, "max_mw": 801, "price": -100_000},
        b={"min_mw": 99, "max_mw": 99, "price": 29_000},
    )
    assert owed(cleared(document, price_guard=None, pricing="relaxed"))["b"] == 99 * (29_000 - 50)
    result = cleared(document, pricing=pricing)
    assert (volumes(result)["b"], bill(result)) == (0, approx(900 * 50 + 1000 * 10))
    assert "with negative prices at 0" in result.warnings[0]


def hard_baskets():
    return json.loads(gzip.decompress((CASES / "defaults/hard-baskets.json.gz").read_bytes()))


@pytest.mark.parametrize("rivals_are_lumps", [False, True])
@pytest.mark.slow
def test_baskets_that_use_all_the_time_leave_a_secure_answer(rivals_are_lumps):
    document = hard_baskets()
    if rivals_are_lumps:  # Only 700 and 300 meet the requirement, and a dive takes 600 first.
        sizes = {"r6": (600, 9), "r7": (700, 10), "r3": (300, 10)}
        document["offers"][:1] = [
            response(id, mw, price, None, product="A", min_mw=mw, provider="rival")
            for id, (mw, price) in sizes.items()
        ]
    result = cleared(document, time_limit_s=1)
    assert (result.status, result.solver.proven) == ("cleared", False)
    assert result.cost <= 12 * 1000 * 10
    assert {row.volume for row in result.requirements} == {1000}


def test_a_failure_names_its_periods_and_the_offers_at_fault():
    document = hard_baskets()
    document["offers"][0] = response("speck", 1e-9, 1)
    with pytest.raises(ClearingError) as failure:
        cleared(document, time_limit_s=0.1)
    assert re.fullmatch(
        r"no secure awards .* 0.1 s among the lumpy offers ('k\d+_\d+' of 'bidder', )+"
        r"in period 'p1' and the 11 that offers join to it\. .* out of scale.*: 'speck' of 'co'",
        str(failure.value),
    )


@pytest.mark.parametrize("seed", [*range(40), 767, 1343, 1826, 2601])
def test_a_newcomer_leaves_a_competitive_market_secure_and_fairly_priced(seed):
    assert_harmless(with_a_newcomer(seed))
