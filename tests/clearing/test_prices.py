"""Prices whose right value is visible arithmetic."""

import pytest

from tests.clearing.markets import (
    cleared,
    demands,
    generator,
    inertia,
    market,
    over_time,
    owed,
    period,
    reduction,
    response,
    volumes,
)
from tests.clearing.uneven import demands_in, spanning

approx = pytest.approx
SPANS_H = (0, 0.25), (0.25, 2.25)


def joined(*offers, loss_mw=1000, **fields):
    """A short period and a long one. The block loses, but has them cleared together."""
    periods = [spanning(n, *span, loss_mw, **fields) for n, span in enumerate(SPANS_H, 1)]
    return cleared(market(*offers, response("block", 1, 9999, block=True), periods=periods))


@pytest.mark.parametrize("pricing", ["fixed_binary", "relaxed"])
def test_the_energy_price_is_per_mwh_in_periods_of_any_length(pricing):
    base = generator("base", 100, 20, start_cost=1, initially_on=True)
    periods = demands_in({(0, 0.25): 150, (0.25, 2.25): 150, (2.25, 2.75): 150})
    result = cleared(market(base, generator("top", 100, 70), periods=periods, pricing=pricing))
    assert [row.energy for row in result.prices] == [70, 70, 70]
    assert over_time(result, "base", field="payment") == [7000 * 0.25, 7000 * 2, 7000 * 0.5]


def test_response_and_reductions_are_priced_per_hour_in_periods_of_any_length():
    result = joined(response("r", 5000, 6), reduction("cut", 100, 1))
    assert [(row.loss, row.loss_reduction) for row in result.prices] == [(6, {"unit": 6})] * 2
    assert over_time(result, "r", "response", "payment") == [900 * 6 * 0.25, 900 * 6 * 2]
    assert over_time(result, "cut", "loss_reduction", "payment") == [600 * 0.25, 600 * 2]


def test_the_loss_price_is_that_of_the_response_and_the_inertia_that_a_mw_needs():
    # At 1 Hz/s, each MW of loss needs 50 / 2 MW.s. The response is too fast for the nadir to bind.
    result = joined(response("r", 5000, 6, 0.1), inertia("h", 1e6, 0.2), inertia_mws=0)
    for row in result.prices:
        assert (row.inertia, row.loss) == approx((0.2, 6 + 25 * 0.2))
        assert row.response_price(0, 0.1) == approx(6)
    assert over_time(result, "h", "inertia", "payment") == approx([5000 * 0.25, 5000 * 2])


def test_where_the_nadir_binds_prices_are_the_slopes_of_its_cost():
    # The cost is 10 R, with R = P^2 T f0 / (4 df H) = 3,125 MW.
    for row in joined(response("r", 5000, 10), inertia_mws=50_000).prices:
        assert (row.loss, row.inertia) == approx((2 * 31_250 / 1000, 31_250 / 50_000), rel=1e-4)


def test_only_the_largest_loss_has_a_price():
    periods = [period(losses_mw={"link": 400, "unit": 1000})]
    offers = response("r", 5000, 6), reduction("a", 100, 1), reduction("b", 100, 1, loss="link")
    result = cleared(market(*offers, periods=periods))
    assert result.prices[0].loss_reduction == {"link": 0, "unit": 6}
    assert {row.offer: row.payment for row in result.awards} == {"a": 600, "b": 0, "r": 5400}


def test_an_exact_fit_takes_the_lower_price():
    assert cleared(market(response("a", 1000, 3), response("b", 1000, 9))).prices[0].loss == 3


def test_a_relaxed_lump_sets_its_own_price_however_little_of_it_is_useful():
    offers = response("vast", 50_000, 2, min_mw=50_000), response("r", 5000, 7)
    result = cleared(market(*offers, pricing="relaxed"))
    assert (volumes(result), result.prices[0].loss) == ({"r": 1000, "vast": 0}, approx(2))
    assert owed(result) == {"r": approx(1000 * (7 - 2))}


def test_a_relaxed_parent_is_spread_over_all_that_its_children_offer():
    # A share of the parent frees that share of each child: 2,000 MW for the whole 100.
    links = {"parent": "parent", "shared_capacity": "site"}
    children = [response(id, 1000, 1, **links) for id in "ab"]
    offers = inertia("parent", 1, 100, min_mws=1), *children
    result = cleared(market(*offers, periods=[period(loss_mw=500)], pricing="relaxed"))
    assert result.prices[0].loss == approx(1 + 100 / 2000)


def test_a_loss_of_nothing_has_no_price():
    periods = [period(losses_mw={"idle": 0, "unit": 1000})]
    (row,) = cleared(market(response("r", 5000, 6), periods=periods)).prices
    assert row.loss_reduction == {"idle": 0, "unit": 6}


def test_response_is_paid_for_every_trip_that_it_secures():
    # Both give 300 MW. A MW more costs 20 + a's trip price, or 30 + b's, and those add up to 70.
    units = [
        generator(id, 500, price, must_run=True, credible_loss=True)
        for id, price in (("a", 20), ("b", 30))
    ]
    result = cleared(market(*units, response("r", 1000, 70, 1), periods=demands(600)))
    assert [row.trip_price for row in result.commitment] == approx([40, 30])
    assert (result.prices[0].energy, result.prices[0].loss) == approx((60, 70))
    assert over_time(result, "r", "response", "price") == approx([70])


def test_where_no_output_can_fall_only_plant_that_runs_sets_the_price():
    offers = (
        generator("base", 50, 20, min_mw=50, start_cost=1),
        generator("small", 0.5, 30, min_mw=0.5),
        generator("off", 50, 90, min_mw=50),
    )
    periods = demands_in({(0, 0.25): 50.5, (0.25, 2.25): 50, (2.25, 3): 0})
    result = cleared(market(*offers, periods=periods))
    assert [row.energy for row in result.prices] == [30, 20, 0]
