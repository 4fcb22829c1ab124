"""What a result tells its readers: reasons, warnings and the order of its rows."""

import pytest

from tests.clearing.markets import (
    cleared,
    demands,
    generator,
    inertia,
    market,
    over_time,
    period,
    reasons,
    renewable,
    response,
    storage,
)
from tests.clearing.uneven import spanning

SETTER = response("setter", 5000, 10, 1, provider="other")
PEAKER = generator("peaker", 1000, 100, provider="other", aggregate=True)
FAST = {"max_mw": 50, "delivery_time_s": 1}


def told(result, kind):
    (row,) = (row for row in result.awards if (row.offer, row.kind) == ("x", kind))
    return row.reason, row.explanation


@pytest.mark.parametrize(
    ("offer", "kind", "reason", "words"),
    [
        (generator("x", 50, 99.5), "energy", "in_the_money", "is 0.5 per MW and hour above"),
        (generator("x", 50, 99.5, must_run=True), "energy", "in_the_money", ""),
        (generator("x", 0.5, 99.5), "energy", "in_the_money", ""),
        (generator("x", 50, 100, must_run=True), "energy", "marginal", ""),
        (generator("x", 50, 103), "energy", "too_dear", "is 3 per MW and hour above"),
        (generator("x", 500, 99.5, min_mw=500), "energy", "too_lumpy", ""),
        (generator("x", 500, 100, min_mw=500), "energy", "too_lumpy", ""),
        (generator("x", 500, 9, min_mw=500, response=FAST), "response", "not_running", ""),
        (generator("x", 50, 9, inertia_constant_s=5), "inertia", "comes_with_running", ""),
        (generator("x", 100, 20, response=FAST), "response", "held_back", "as much for energy"),
        (generator("x", 100, 95, response=FAST), "energy", "held_back", "as much for response"),
        (generator("x", 500, 95), "energy", "held_back", "loss to secure."),
        (storage("x", 500, 900, 95, initial_mwh=900), "energy", "held_back", "loss to secure."),
        (generator("x", 200, -3), "energy", "own_trip", "up to its bid"),
        (generator("x", 100, 9, ramp_mw_per_h=50), "energy", "held_back", ": its ramp limits it."),
        (renewable("x", 0), "energy", "no_volume", ""),
        (storage("x", 50, 50, 99.5, initial_mwh=50), "energy", "in_the_money", ""),
        (storage("x", 50, 50, 100, initial_mwh=0), "energy", "marginal", ""),
        (response("x", 50, 9.5, 1), "response", "in_the_money", "is 0.5 per MW and hour above"),
        (response("x", 50, 13, 1), "response", "too_dear", "is 3 per MW and hour above"),
        (inertia("x", 50, 3), "inertia", "too_dear", "is 3 per MW.s and hour above"),
    ],
)
def test_a_reason_where_energy_costs_100_and_response_10(offer, kind, reason, words):
    result = cleared(market(offer, PEAKER, SETTER, periods=demands(300, loss_mw=100)))
    found, explanation = told(result, kind)
    assert found == reason
    assert words in explanation


def test_an_offer_at_the_price_is_marginal_whether_all_or_none_of_it_is_taken():
    assert reasons(cleared(market(response("x", 1000, 10)))) == {"x": "marginal"}
    assert reasons(cleared(market(inertia("x", 50, 0), SETTER)))["x"] == "marginal"


def test_a_parent_in_the_money_is_not_said_to_be_carried():
    family = response("x", 100, 9.5, 1, min_mw=100), response("child", 100, 1, 1, parent="x")
    assert reasons(cleared(market(*family, SETTER)))["x"] == "in_the_money"


def test_a_part_winner_is_told_that_a_sibling_took_the_rest_of_their_capacity():
    site = {"shared_capacity": "site"}
    offers = response("needed", 2000, 1, **site), inertia("x", 100, -1, **site)
    assert reasons(cleared(market(*offers)))["x"] == "sibling_won"


def test_a_blocks_periods_count_by_their_length():
    # It would gain 5 for a quarter of an hour, and lose 3 for two hours.
    periods = [spanning(1, 0, 0.25, 1000), spanning(2, 0.25, 2.25, 1000)]
    offers = response("x", 100, 5, block=True), response("night", 5000, 2, periods=["p2"]), SETTER
    result = cleared(market(*offers, periods=periods))
    assert over_time(result, "x", "response", "reason") == ["held_by_link", "too_dear"]


def test_a_block_is_held_by_a_sibling_that_won_in_another_period():
    block = response("x", 100, 4, block=True, exclusive_group="g")
    sibling = response("y", 900, 1, periods=["p2"], exclusive_group="g")
    result = cleared(market(block, sibling, SETTER, periods=[period(1), period(2)]))
    assert over_time(result, "x", "response", "reason") == ["held_by_link", "sibling_won"]


def test_a_response_row_has_its_shape():
    (row,) = cleared(market(response("x", 5000, 1, 3, delay_s=0.5))).awards
    assert (row.delay_s, row.delivery_time_s) == (0.5, 3)


def test_rows_come_by_provider_offer_and_time():
    # The ids sort against the times, and plant is modelled apart from the other offers.
    periods = [spanning(1, 1, 2, 100, demand_mw=100), spanning(2, 0, 1, 100, demand_mw=100)]
    offers = (
        renewable("a-wind", 10, provider="ash"),
        generator("unit", 500, 5, no_load_cost=7, provider="ash"),
        response("lump", 60, 9, 1, min_mw=60, provider="birch"),
        response("rest", 60, 1, 1, provider="birch"),
    )
    result, times = cleared(market(*offers, periods=periods)), ["p2", "p1"]
    assert [(row.offer, row.period) for row in result.awards] == [
        (offer["id"], id) for offer in offers for id in times
    ]
    for rows in (result.prices, result.security, result.commitment):
        assert [row.period for row in rows] == times
    assert [row.offer for row in result.make_whole] == ["unit", "lump"]


def test_rows_are_in_time_order_when_a_block_skips_a_period():
    offers = response("x", 1, 1, block=True, periods=["p1", "p3"]), PEAKER, SETTER
    result = cleared(market(*offers, periods=demands(10, 10, 10, loss_mw=100)))
    for rows in (result.prices, result.security, result.commitment):
        assert [row.period for row in rows] == ["p1", "p2", "p3"]
