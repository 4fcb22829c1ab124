"""Uniform prices: the least at which no winner loses."""

import pytest

from clearing import verify
from clearing.documents.result import UNIFORM_MAKE_WHOLE
from tests.clearing.awkward_markets import with_requirements
from tests.clearing.markets import (
    cleared,
    demands,
    generator,
    market,
    owed,
    period,
    reasons,
    response,
    volumes,
)
from tests.clearing.oracles import assert_links_hold
from tests.clearing.requirement_markets import auction, need, paid, sell, whole


def uniform(offers, *requirements, **more):
    return auction(offers, *requirements, pricing="uniform", **more)


def test_an_offer_that_loses_under_the_price_is_told_why():
    offers = [
        whole("lump", 100, 9),
        sell("small", 10, 2),
        whole("vast", 500, 3),
        whole("parent", 10, 90),
        sell("child", 50, 1, parent="parent"),
        sell("dear", 100, 12),
    ]
    result = cleared(uniform(offers, need(min_mw=100)))
    assert (volumes(result)["lump"], result.cost, paid(result)["lump"]) == (100, 900, 9)
    assert reasons(result) == {
        "lump": "marginal",
        "small": "not_needed",
        "vast": "too_lumpy",
        "parent": "too_dear",
        "child": "parent_lost",
        "dear": "too_dear",
    }


def test_a_child_may_cover_its_parent_but_a_parent_not_its_child():
    def price(of_parent, of_child):
        offers = [whole("p", 50, of_parent), sell("c", 50, of_child, parent="p")]
        return paid(cleared(uniform(offers, need(min_mw=100))))["c"]

    assert (price(9, 1), price(1, 9)) == (5, 9)


def test_a_block_that_sets_the_price_sets_it_in_all_its_periods():
    result = cleared(uniform([whole("a", 100, 6, block=True)], need(min_mw=100), periods=3))
    assert [row.price for row in result.awards] == pytest.approx([6, 6, 6])


def test_a_requirement_that_binds_carries_the_price_before_one_that_does_not():
    offers = [whole("n", 40, 9, zone="north"), sell("s", 100, 2, zone="south")]
    result = cleared(uniform(offers, need(min_mw=100), need("floor", zones=["north"], min_mw=30)))
    assert paid(result) == {"n": 9, "s": 9}


def test_a_maximum_lowers_no_price_while_the_minimum_is_short():
    result = cleared(uniform([sell("a", 10, -3)], need(min_mw=20, max_mw=20)))
    assert (result.status, paid(result)) == ("shortfall", {"a": 0})


def test_the_frequency_limits_carry_a_lumpy_winners_price():
    offers = response("lump", 1000, 12, min_mw=1000), response("rest", 1000, 4)
    result = cleared(market(*offers, periods=[period(1, 1000, 125_000)], pricing="uniform"))
    assert volumes(result) == pytest.approx({"lump": 1000, "rest": 250})
    assert (paid(result), result.make_whole) == (pytest.approx({"lump": 12, "rest": 12}), [])


def test_plant_that_is_free_in_each_period_loses_in_none():
    """A rival's start cost joins the periods. It must not make the peaker's two hours one."""
    base = generator("base", 100, 20, start_cost=100, provider="rival")
    document = market(base, generator("peaker", 500, 150), periods=demands(110, 400))
    result = cleared(document, pricing="uniform")
    assert [row.energy for row in result.prices] == pytest.approx([150, 150])


def test_idling_through_a_gap_counts_in_what_a_unit_must_earn():
    first, _, third = demands(100, 100, 100)
    unit = generator("unit", 100, 20, no_load_cost=200, start_cost=9000, initially_on=True)
    result = cleared(market(unit, periods=[first, third], pricing="uniform"))
    assert [row.energy for row in result.prices] == pytest.approx([20 + 3 * 200 / 200] * 2)


def test_where_no_prices_cover_every_winner_the_least_loss_is_made_whole():
    """One multiplier lowers A and raises B. `a` allows at most 9, and `b` needs 20."""
    offers = [whole("a", 100, -9), whole("b", 10, 20, "B")]
    result = cleared(uniform(offers, need(products={"A": 1, "B": -1}, max_mw=90)))
    assert (paid(result), owed(result)) == ({"a": -9, "b": 9}, {"b": 10 * (20 - 9)})
    assert result.warnings == [UNIFORM_MAKE_WHOLE]


@pytest.mark.parametrize(
    ("price", "words"), [(9.5, "are not the least"), (8.5, "loses money at these uniform prices")]
)
def test_verify_finds_other_prices_even_if_all_the_sums_agree(price, words):
    def book(of_lump):
        return uniform([sell("a", 60, 5), whole("b", 50, of_lump)], need(min_mw=100))

    # The true result of a book with another price, given the cost of this one.
    forged = cleared(book(price)).model_copy(update={"cost": 50 * 5 + 50 * 9})
    assert words in verify(book(9), forged)[0]


def test_verify_finds_one_price_that_is_too_high_among_many_requirements():
    def book(first_price):
        zones = [f"z{n}" for n in range(120)]
        offers = [sell(f"a{z}", 60, 5) | {"zone": z} for z in zones]
        offers += [whole(f"b{z}", 50, first_price if z == "z0" else 9) | {"zone": z} for z in zones]
        needs = [need(min_mw=100) | {"id": z, "zones": [z]} for z in zones]
        return uniform(offers, *needs) | {"zones": zones}

    forged = cleared(book(9.5)).model_copy(update={"cost": 120 * (50 * 5 + 50 * 9)})
    assert "are not the least" in verify(book(9), forged)[0]


def test_verify_does_not_take_the_results_word_that_no_uniform_prices_exist():
    document = uniform([sell("a", 60, 5), whole("b", 50, 9)], need(min_mw=100))
    forged = cleared(document, pricing="fixed_binary")
    forged = forged.model_copy(update={"pricing": "uniform", "warnings": [UNIFORM_MAKE_WHOLE]})
    assert "are not the least" in verify(document, forged)[0]


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(1311, id="a store just breaks even at a rounded price"),
        pytest.param(1818, id="a credible loss sells at a negative price"),
        pytest.param(1605, id="the solver loses digits among equal prices"),
        pytest.param(3408, id="a sliver is the only sale of its product"),
        pytest.param(1830, id="a tiny minimum is together with whole MW"),
        pytest.param(1955, id="a tiny maximum is together with whole MW"),
    ],
)
def test_an_awkward_market_clears_and_keeps_its_links(seed):
    document = with_requirements(seed)
    assert_links_hold(document, cleared(document))
