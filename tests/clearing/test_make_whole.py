"""What plant is paid for each product, and what is owed on top."""

import pytest

from tests.clearing.markets import (
    cleared,
    demands,
    generator,
    inertia,
    market,
    over_time,
    owed,
    renewable,
    response,
)

approx = pytest.approx
# With no inertia given, a loss of 100 MW needs 2,500 MW.s. These set the prices of both needs.
SERVICES = response("r", 1000, 3, 0.1), inertia("h", 1e5, 0.1)
FORCED = generator("x", 100, 30, min_mw=20, must_run=True)


def test_a_cluster_is_paid_for_the_inertia_and_response_of_the_units_that_are_on():
    shape = {"max_mw": 10, "delay_s": 0.05, "delivery_time_s": 0.2}
    cluster = generator("g", 100, 20, units=3, min_mw=60, inertia_constant_s=5, response=shape)
    periods = demands(150, hours=0.5, loss_mw=100, inertia_mws=0)
    result = cleared(market(cluster, *SERVICES, periods=periods))
    rows = {row.kind: row for row in result.awards if row.offer == "g"}
    assert {kind: (row.volume, row.payment, row.reason) for kind, row in rows.items()} == {
        "energy": (150, approx(150 * 20 * 0.5), "marginal"),
        "response": (2 * 10, approx(20 * 3 * 0.5), "in_the_money"),
        "inertia": (2 * 5 * 100, approx(1000 * 0.1 * 0.5), "in_the_money"),
    }
    assert (rows["response"].delay_s, rows["response"].delivery_time_s) == (0.05, 0.2)


def test_in_a_ramped_cluster_only_the_unit_whose_trip_binds_is_paid_less():
    # One unit gives 100 MW, and the one that has just started 50. Only that one's inertia is paid.
    cluster = generator("g", 100, 20, units=2, min_mw=50, ramp_mw_per_h=50, initially_on=1)
    cluster |= {"inertia_constant_s": 5, "credible_loss": True}
    result = cleared(market(cluster, *SERVICES, periods=demands(150, inertia_mws=0)))
    assert over_time(result, "g", "inertia") == [2 * 500]
    assert over_time(result, "g", "inertia", "payment") == approx([500 * 0.1])


def test_a_must_run_units_inertia_counts_towards_the_loss_that_it_bears():
    # The lump cannot fit, but sets the relaxed price at 10. The clearing added 80 MW to x's 20.
    offers = FORCED | {"inertia_constant_s": 5}, generator("lump", 500, 10, min_mw=500), *SERVICES
    periods = demands(100, hours=0.5, loss_mw=100, inertia_mws=0)
    result = cleared(market(*offers, periods=periods, pricing="relaxed"))
    assert owed(result) == {"x": approx(80 * (30 - 10) * 0.5)}


def test_a_must_run_unit_that_gains_on_its_minimum_is_made_whole_only_to_its_cost():
    # x gives 100 MW at a price of 10, and then only its 20 MW at a price of 60.
    lumps = [
        generator(id, 500, price, min_mw=500, periods=[id])
        for id, price in (("p1", 10), ("p2", 60))
    ]
    result = cleared(market(FORCED, *lumps, periods=demands(100, 520), pricing="relaxed"))
    assert owed(result) == {"x": approx(100 * (30 - 10) - 20 * (60 - 30))}


@pytest.mark.parametrize(
    "offer",
    [response("x", 5000, 10 / 3), generator("x", 500, 10 / 3), renewable("x", 500, -20 / 3)],
)
def test_rounding_a_price_to_nine_digits_leaves_nobody_owed(offer):
    is_response = offer["kind"] == "response"
    periods = None if is_response else demands(100)
    result = cleared(market(offer, periods=periods))
    assert result.awards[0].price < offer["price"]
    assert (result.awards[0].reason, owed(result)) == ("marginal", {})


def test_half_a_cent_is_owed():
    offers = response("cheap", 700, 2), response("lump", 500, 2.00001, min_mw=500)
    assert owed(cleared(market(*offers))) == {"lump": approx(500 * 0.00001)}


def test_energy_at_a_price_of_nothing_is_paid_nothing():
    (row,) = cleared(market(renewable("wind", 500), periods=demands(100))).awards
    assert (row.volume, row.price, row.payment) == (100, 0, 0)
