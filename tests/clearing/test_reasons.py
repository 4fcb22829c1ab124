"""What a result tells its readers: reasons, warnings and the order of its rows."""

import pytest

from clearing import Market
from clearing.documents.result import Advice
from clearing.model.eligibility import Eligibility, OfferedService
from tests.clearing import advised
from tests.clearing.markets import (
    GRID,
    cleared,
    demands,
    generator,
    inertia,
    market,
    over_time,
    period,
    reasons,
    reduction,
    renewable,
    response,
    storage,
)
from tests.clearing.requirement_markets import ZONES, auction, need, sell, whole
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


def test_a_parent_is_not_told_to_drop_its_minimum_where_its_child_is_not_offered():
    family = (
        response("x", 100, 50, min_mw=100),
        response("child", 9, 50, parent="x", periods=["p2"]),
    )
    result = cleared(market(*family, SETTER, periods=[period(1), period(2)]))
    advice = over_time(result, "x", "response", "advice")
    assert [(each.price_under, each.min_volume) for each in advice] == [(10, None)] * 2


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


PRODUCTS = {
    "fast": {"delay_s": 0.5, "delivery_time_s": 0.5},
    "high": {"delivery_time_s": 1, "direction": "down"},
    "reserve": {},
    "unsure": {"delivery_time_s": 1, "counted_share": 0},
}
RIVAL = sell("rival", 3000, 20, "fast", provider="other", zone="north")
TOTAL = need("total", ["fast"], min_mw=500)
NORTH = TOTAL | {"zones": ["north"]}


def with_requirements(offer, *requirements, loss_mw=0, **rules):
    periods = [period(n, loss_mw) for n in (1, 2)]
    terms = {"products": PRODUCTS, "zones": ZONES, "requirements": list(requirements)}
    return market(offer, RIVAL, periods=periods, **rules) | terms


def row_of(document, kind="response", period_id="p1"):
    wanted = "x", kind, period_id
    return next(r for r in cleared(document).awards if (r.offer, r.kind, r.period) == wanted)


def fast(price=8, product="fast", **more):
    return sell("x", 100, price, product, **more)


UNNAMED = response("x", 100, 8, 0.5, delay_s=0.5)


@pytest.mark.parametrize(
    ("document", "words", "advice"),
    [
        (with_requirements(UNNAMED, TOTAL), "names no product", {"product": "fast"}),
        (
            with_requirements(UNNAMED, TOTAL, loss_mw=100),
            "the frequency limits needed no more",
            {"product": "fast"},
        ),
        (
            with_requirements(UNNAMED, TOTAL, loss_mw=1000, security="report"),
            "only reported",
            {"product": "fast"},
        ),
        (
            with_requirements(UNNAMED | {"price": 25, "min_mw": 9}, NORTH),
            "names no product",
            {"product": "fast", "zone": "north", "price_under": 20, "min_volume": 0},
        ),
        (with_requirements(fast(), NORTH), "names no zone", {"zone": "north"}),
        (with_requirements(fast(zone="south"), NORTH), "in zone 'south'", {"zone": "north"}),
        (with_requirements(fast(0), TOTAL | {"periods": ["p2"]}), "only in other periods", None),
        (with_requirements(fast(8, "high"), loss_mw=500), "only a rise", {"product": "fast"}),
        (with_requirements(fast(8, "reserve"), loss_mw=500), "no times", {"product": "fast"}),
        (with_requirements(fast(8, "unsure"), loss_mw=500), "share of 0", {"product": "fast"}),
        (
            with_requirements(fast(8, "high"), need("net", {"fast": 1, "high": 0}, min_mw=9)),
            "no requirement counts 'high'",
            {"product": "fast"},
        ),
        (
            with_requirements(fast(8, "high"), need("net", {"fast": 1, "high": -1}, min_mw=9)),
            "'net' counts it against",
            {"product": "fast"},
        ),
        (with_requirements(fast(), need("cap", ["fast"], max_mw=900)), "only limits it", None),
    ],
)
def test_an_offer_that_counts_for_nothing_is_told_why(document, words, advice):
    row = row_of(document)
    assert (row.reason, row.advice) == ("counts_for_nothing", advice and Advice(**advice))
    assert words in row.explanation
    assert not advice or advised.is_kept(Market.model_validate(document), row, 0.99)


def test_other_kinds_of_offer_can_count_for_nothing_too():
    periods = [period(1, losses_mw={"unit": 0}), period(2)]
    for offer, kind in [(reduction("x", 9, 1), "loss_reduction"), (inertia("x", 9, 1), "inertia")]:
        assert row_of(market(offer, SETTER, periods=periods), kind).reason == "counts_for_nothing"
    held = {"response": {"product": "high", "max_mw": 9, "price": 1}}
    for plant in (generator("x", 50, 9, **held), storage("x", 50, 50, **held)):
        document = market(plant, PEAKER, SETTER, periods=demands(300, loss_mw=100))
        assert row_of(document | {"products": PRODUCTS}).reason == "counts_for_nothing"


@pytest.mark.parametrize("direction", ["up", "down"])
def test_response_that_starts_after_the_nadir_counts_for_nothing(direction):
    """With so little inertia, frequency turns within a second."""
    losses = {"up": "losses_mw", "down": "demand_losses_mw"}[direction]
    light = [period(inertia_mws=10_000, losses_mw={}) | {losses: {"unit": 1000}}]
    quick = {"delivery_time_s": 1, "direction": direction}
    offers = sell("x", 100, 1, "late"), sell("rival", 5000, 10, "quick", provider="other")
    document = market(*offers, periods=light, grid=GRID | {"max_rocof_hz_per_s": 9})
    row = row_of(document | {"products": {"quick": quick, "late": quick | {"delay_s": 20}}})
    assert (row.reason, row.advice) == ("counts_for_nothing", Advice(product="quick"))
    assert "after frequency has turned" in row.explanation


def test_no_price_is_advised_to_a_unit_whose_minimum_is_on_a_step_of_its_ladder():
    unit = generator("x", 100, 200, min_mw=60, ladder=[{"above_mw": 20, "price": 200}])
    row = row_of(market(unit, PEAKER, periods=demands(300)), "energy")
    assert (row.reason, row.advice) == ("too_dear", None)


def test_a_price_of_0_or_one_that_a_maximum_lowers_comes_with_its_cause():
    losses = [period(losses_mw={"unit": 1000, "link": 700})]
    row = row_of(market(reduction("x", 9, 1, "link"), SETTER, periods=losses), "loss_reduction")
    assert ("set by another loss than 'link'" in row.explanation, row.advice) == (True, None)

    cheap = sell("cheap", 900, 3, "fast", zone="south", provider="other")
    cap = need("cap", ["fast"], max_mw=100, zones=["south"])
    document = with_requirements(fast(zone="south"), TOTAL, cap)
    document["offers"].append(cheap)
    row = row_of(document)
    assert (row.reason, row.advice) == ("too_dear", Advice(price_under=3))
    assert "'cap' lowers that price" in row.explanation


@pytest.mark.parametrize(
    ("limit", "rules", "most_mw", "least_mw"),
    [
        ({"min_mw": 100, "max_mw": 100}, {"pricing": "uniform"}, 100, 100),
        ({"min_mw": 100, "max_mw": 100}, {}, 100, 0),
        ({"min_mw": 60, "steps": [(40, 30)]}, {"pricing": "uniform"}, 100, 100),
        ({"min_mw": 150, "max_mw": 210, "products": {"A": 2}}, {"volume_step_mw": 10}, 105, 100),
    ],
)
def test_a_lump_over_a_maximum_is_told_what_fits(limit, rules, most_mw, least_mw):
    offers = whole("x", 120, 5), sell("rival", 900, 12, provider="other")
    document = auction(offers, need("total", **limit), **rules)
    row = row_of(document)
    assert (row.reason, row.advice) == ("over_maximum", Advice(min_volume=least_mw))
    assert f"120 MW, is above the {most_mw} MW that requirement 'total'" in row.explanation
    assert advised.is_kept(Market.model_validate(document), row, 1)


def won_after_advice(document, kind="response"):
    changed = advised.taken(Market.model_validate(document), row_of(document, kind), 0.99)
    return row_of(changed, kind).volume


@pytest.mark.parametrize(
    ("requirements", "reason", "words"),
    [
        ([NORTH, need("all", ["fast"], min_mw=300)], "too_dear", "That price is 0"),
        (
            [TOTAL, need("cap", ["fast"], max_mw=0, zones=["south"])],
            "over_maximum",
            "there is no room for it in the 0 MW that requirement 'cap' allows.",
        ),
    ],
)
def test_another_zone_is_advised_where_no_price_would_do(requirements, reason, words):
    document = with_requirements(fast(zone="south"), *requirements)
    row = row_of(document)
    assert (row.reason, row.advice) == (reason, Advice(zone="north"))
    assert words in row.explanation
    assert won_after_advice(document) == 100


def test_an_offer_with_no_minimum_is_in_doubt_under_a_maximum_of_0():
    cap = need("cap", ["fast"], max_mw=0, zones=["south"])
    terms = Market.model_validate(with_requirements(fast(), TOTAL, cap))
    good = terms.products["fast"].good("fast")
    doubts = [
        Eligibility(terms).why_cannot_win(OfferedService(good, "fast", z), 0, terms.periods)
        for z in ZONES
    ]
    cause = "cannot win: there is no room for it in the 0 MW that requirement 'cap' allows"
    assert doubts == [None, cause]


def test_an_offer_that_only_frequency_counts_is_told_why_its_price_is_lower():
    document = with_requirements(fast(zone="south"), NORTH, loss_mw=1000)
    document["offers"].append(response("cheap", 3000, 3, provider="other"))
    row = row_of(document)
    assert (row.reason, row.advice) == ("too_dear", Advice(price_under=3))
    assert "Only the frequency limits count it: it is in zone 'south'" in row.explanation


@pytest.mark.parametrize("pricing", ["uniform", "relaxed"])
def test_a_lump_that_no_price_makes_fit_is_told_to_drop_its_minimum_too(pricing):
    offers = whole("x", 4000, 25), sell("rival", 900, 20, provider="other")
    document = auction(offers, need(min_mw=100), pricing=pricing)
    assert row_of(document).advice == Advice(price_under=20, min_volume=0)
    assert won_after_advice(document) == 100


DEAR = {"response": FAST | {"price": 25}}


@pytest.mark.parametrize(
    ("plant", "kind", "advice", "won_mw"),
    [
        (generator("x", 100, 96, **DEAR), "response", {"price_under": 10 - 4}, 50),
        (generator("x", 100, 9, **DEAR), "response", None, 0),
        (storage("x", 50, 50, 200, initial_mwh=50, **DEAR), "response", {"price_under": 10}, 50),
        (storage("x", 50, 50, 200, **DEAR), "response", None, 0),
        (generator("x", 100, 90, no_load_cost=3000), "energy", {"price_under": 100 - 30}, 100),
        (generator("x", 100, 101, start_cost=2000), "energy", {"price_under": 100 - 20}, 100),
        (generator("x", 100, 101, no_load_cost=20_000), "energy", None, 0),
        (generator("x", 500, 9, min_mw=400, aggregate=True), "energy", {"min_volume": 0}, 300),
    ],
)
def test_plant_is_advised_what_would_really_win(plant, kind, advice, won_mw):
    """Energy costs 100 and response 10."""
    document = market(plant, PEAKER, SETTER, periods=demands(300, loss_mw=100))
    assert row_of(document, kind).advice == (advice and Advice(**advice))
    assert not advice or won_after_advice(document, kind) == won_mw


def test_a_maximum_elsewhere_keeps_out_what_wins_with_it():
    bounds = {"min_mw": 100, "max_mw": {"p1": 500, "p2": 100}}
    offers = whole("x", 120, 5, block=True), sell("rival", 900, 12, provider="other")
    row = row_of(auction(offers, need(**bounds), periods=2))
    assert (row.reason, "allows in period 'p2'" in row.explanation) == ("over_maximum", True)

    unit = generator("x", 100, 9, inertia_constant_s=5)
    cap = {"requirements": [{"id": "cap", "kind": "inertia", "max_mws": 400}]}
    row = row_of(market(unit, PEAKER, periods=demands(300)) | cap, "energy")
    assert (row.reason, row.advice) == ("over_maximum", None)
    assert "inertia, 500 MW.s, is above the 400 MW.s" in row.explanation


def test_a_block_is_advised_its_mean_price():
    periods = [spanning(1, 0, 1, 1000), spanning(2, 1, 4, 1000)]
    offers = response("x", 100, 7, 1, block=True), response("night", 5000, 2, 1, periods=["p2"])
    row = row_of(market(*offers, SETTER, periods=periods))
    assert row.advice == Advice(price_under=(10 * 1 + 2 * 3) / 4)


def test_no_price_is_promised_where_a_block_left_it_to_the_solver():
    """The block sets only the sum of the two prices, so either one might as well be 0."""
    offers = sell("x", 500, 35), sell("block", 900, 10, block=True, provider="other")
    result = cleared(auction(offers, need(min_mw=400), periods=2))
    assert sum(over_time(result, "x", "response", "price")) == 20
    assert over_time(result, "x", "response", "advice") == [None, None]


def test_advice_is_the_same_whatever_rivals_offer_at_the_same_prices():
    others = [
        [sell("a", 900, 12, provider="other")],
        [sell("b", 40, 3, provider="other"), sell("c", 70, 12), whole("d", 500, 11, provider="z")],
    ]
    rows = [row_of(auction([whole("x", 50, 15), *each], need(min_mw=100))) for each in others]
    assert rows[0] == rows[1]
    assert rows[0].advice == Advice(price_under=12, min_volume=0)


def test_two_winners_that_share_a_capacity_do_not_each_win_instead():
    site = {"shared_capacity": "site"}
    offers = sell("x", 100, 1, **site), sell("y", 100, 1, "B", **site), sell("b", 900, 9, "B")
    result = cleared(auction(offers, need(min_mw=30), need("b", "B", min_mw=200)))
    for row in (each for each in result.awards if each.offer != "b"):
        assert (row.volume, row.reason) == ({"x": 30, "y": 70}[row.offer], "sibling_won")
        assert "won part of the shared capacity 'site'" in row.explanation
        assert "instead" not in row.explanation


@pytest.mark.parametrize(
    ("offers", "reason"),
    [
        # Its sibling leaves room for its minimum, but the need does not.
        (
            [
                sell("x", 9000, 8, min_mw=900, shared_capacity="s"),
                sell("y", 9000, 1, "B", shared_capacity="s"),
            ],
            "too_lumpy",
        ),
        # A parent of 0 MW that nothing excludes is no cause.
        ([sell("basket", 0, 0), whole("x", 900, 8, parent="basket")], "too_lumpy"),
        # It is needed for product B, and its child's gain of 10 does not cover its loss of 400.
        ([whole("x", 100, 4, "B"), sell("c", 10, 9, parent="x")], "needed_whole"),
    ],
)
def test_a_link_is_blamed_only_where_it_is_the_cause(offers, reason):
    needs = need(min_mw=100), need("b", "B", min_mw=50)
    document = auction([*offers, sell("rival", 900, 10, provider="other")], *needs)
    if reason == "too_lumpy":
        document["offers"].append(sell("spare", 900, 50, "B", provider="other"))
    assert row_of(document).reason == reason


def test_a_lumpy_block_that_gains_in_all_is_not_too_dear_in_its_cheap_period():
    offers = [whole("x", 900, 5, block=True), sell("a", 900, 20), sell("b", 900, 2, periods=["p2"])]
    result = cleared(auction(offers, need(min_mw=100), periods=2))
    assert over_time(result, "x", "response", "reason") == ["too_lumpy", "too_lumpy"]


def test_a_unit_that_cannot_start_in_time_is_not_called_lumpy_or_dear():
    for fields in ({"start_time_h": 2}, {"min_down_h": 4, "initial_h": 1, "price": 500}):
        unit = generator("x", 50, 9) | fields
        row = row_of(market(unit, PEAKER, periods=demands(300)), "energy")
        assert (row.reason, row.advice) == ("not_running", None)


def test_a_ladder_is_offered_at_the_step_that_its_output_is_on():
    ladder = [{"above_mw": 100, "price": 45}, {"above_mw": 200, "price": 120}]
    unit = generator("x", 300, 20, ladder=ladder, inertia_constant_s=5)
    result = cleared(market(unit, PEAKER, periods=demands(50, 150, 400, 1250)))
    assert over_time(result, "x", field="offered_price") == [20, 45, 45, 120]
    assert over_time(result, "x", "inertia", "offered_price") == [None] * 4


@pytest.mark.parametrize(
    ("offered_mw", "limit", "rules", "cause", "names"),
    [
        (3300, {"min_mw": 900, "steps": [(300, 8)]}, {}, "requirement", ["total"]),
        (3300, {"max_mw": 1200}, {}, "requirement", ["total"]),
        (1500, {"max_mw": 1200}, {}, "supply", ["total"]),
        (1200, {"max_mw": 1200}, {}, "supply", []),
        (3300, {"max_mw": 2500}, {"shortfall_price": 1}, "shortfall_price", []),
        # Nothing is bought, so a higher maximum alone would change nothing.
        (3300, {"max_mw": 1200}, {"shortfall_price": 1}, "shortfall_price", ["total"]),
    ],
)
@pytest.mark.parametrize("product", ["fast", "high"])
def test_a_shortfall_names_the_requirement_in_its_way(
    offered_mw, limit, rules, cause, names, product
):
    losses = {
        "losses_mw": {},
        "losses_mw" if product == "fast" else "demand_losses_mw": {"u": 1800},
    }
    requirements = [need("total", [product], **limit), need("loose", [product], max_mw=3000)]
    document = market(sell("x", offered_mw, 5, product), periods=[period() | losses], **rules)
    result = cleared(document | {"products": PRODUCTS, "requirements": requirements})
    fault = result.security[0].rise or result.security[0]
    assert (fault.shortfall_cause, fault.shortfall_requirements) == (cause, names)
    assert any("'total' ends at 1,200 MW" in each for each in result.warnings) == bool(names)


def test_a_maximum_is_named_although_a_dear_offer_could_have_secured_the_period():
    offers = sell("x", 3300, 5, "fast"), response("dear", 3300, 20_000, 1)
    others = sell("y", 500, 1, "reserve"), sell("z", 500, 9, "high")
    requirements = [
        need("total", ["fast"], max_mw=1200),
        need("reserve", ["reserve", "high"], min_mw=400),
        need("beside the point", ["reserve"], max_mw=100),
    ]
    document = market(*offers, *others, periods=[period(1, 1800)])
    (row,) = cleared(document | {"products": PRODUCTS, "requirements": requirements}).security
    assert (row.shortfall_cause, row.shortfall_requirements) == ("shortfall_price", ["total"])


def test_a_maximum_that_only_a_lump_or_another_period_runs_into_is_the_cause():
    for offer, periods in [
        (whole("x", 1500, 5, "fast"), ["p1"]),
        (sell("x", 1500, 5, "fast", block=True), ["p2"]),
    ]:
        cap = need("cap", ["fast"], max_mw=1200 if offer.get("min_mw") else 400, periods=periods)
        document = market(offer, periods=[period(1), period(2)])
        first, _ = cleared(document | {"products": PRODUCTS, "requirements": [cap]}).security
        assert (first.shortfall_cause, first.shortfall_requirements) == ("requirement", ["cap"])


@pytest.mark.parametrize(
    ("name", "seed"),
    [
        *(("names", seed) for seed in (0, 1, 31)),
        *((name, 1) for name in ("services", "energy")),
        *(
            pytest.param(name, seed, marks=pytest.mark.slow)
            for name in advised.MARKETS
            for seed in range(2, 6)
        ),
    ],
)
def test_advice_that_is_taken_puts_the_offer_in_the_money(name, seed):
    trials = list(advised.trials(name, seed))
    assert trials or seed > 1
    assert [row for row, was_true in trials if not was_true] == []


@pytest.mark.parametrize(
    ("document", "wrong"),
    [
        (with_requirements(fast(25), TOTAL), {"price_under": 21}),
        (with_requirements(UNNAMED, TOTAL), {"product": "high"}),
        (with_requirements(fast(), NORTH), {"zone": "south"}),
        (with_requirements(whole("x", 3000, 8, "fast"), TOTAL), {"min_volume": 2000}),
    ],
)
def test_the_property_fails_for_wrong_advice(document, wrong):
    parsed, row = Market.model_validate(document), row_of(document)
    assert advised.is_kept(parsed, row, 0.99)
    assert not advised.is_kept(parsed, row.model_copy(update={"advice": Advice(**wrong)}), 0.99)
