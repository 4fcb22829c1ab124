"""Reasons, make-whole amounts and statements."""

from decimal import Decimal

import pytest

from clearing import settlement, statement
from tests.clearing.markets import (
    cleared,
    inertia,
    market,
    owed,
    period,
    reasons,
    response,
    volumes,
)

SETTER = response("setter", 5000, 10, provider="other")


@pytest.mark.parametrize(
    ("offers", "expected"),
    [
        ([response("x", 100, 4)], "in_the_money"),
        ([response("x", 100, 10)], "marginal"),
        ([response("x", 100, 12.5)], "too_dear"),
        ([response("x", 0, 4)], "no_volume"),
        ([response("x", 3000, 4, min_mw=3000)], "too_lumpy"),
        ([inertia("p", 1, 900, min_mws=1), response("x", 100, 4, parent="p")], "parent_lost"),
        ([inertia("x", 1, 100, min_mws=1), response("c", 100, 4, parent="x")], "carried_by_link"),
        *(
            ([response("x", 100, 4, **link), response("y", 100, 3, **link)], "sibling_won")
            for link in ({"exclusive_group": "g"}, {"shared_capacity": "g"})
        ),
    ],
)
def test_a_reason_names_its_cause_and_no_other_provider(offers, expected):
    (row,) = (row for row in cleared(market(*offers, SETTER)).awards if row.offer == "x")
    assert row.reason == expected
    assert "setter" not in row.explanation
    assert ("2.5 per MW" in row.explanation) == (expected == "too_dear")


def test_an_offer_in_two_groups_is_told_of_the_one_that_it_lost_in():
    links = {"exclusive_group": "either", "shared_capacity": "site"}

    def explanation(link):
        offers = response("x", 100, 4, **links), response("y", 100, 3, **{link: links[link]})
        return cleared(market(*offers, SETTER)).awards[0].explanation

    assert "'site'" in explanation("shared_capacity")
    assert "'either'" in explanation("exclusive_group")


def test_a_group_name_links_nothing_across_providers():
    twins = [response(name, 100, 4, provider=name, exclusive_group="g") for name in "ab"]
    assert volumes(cleared(market(*twins, SETTER))) == {"a": 100, "b": 100, "setter": 800}


@pytest.mark.parametrize(
    ("price", "mw", "expected"),
    [(5, 100, ["in_the_money", "carried_by_link"]), (7, 0, ["held_by_link", "too_dear"])],
)
def test_a_block_is_judged_over_all_its_periods(price, mw, expected):
    night = response("night", 5000, 2, periods=["p2"])
    offers = response("x", 100, price, block=True), night, SETTER
    result = cleared(market(*offers, periods=[period(1), period(2)]))
    assert [volumes(result, name)["x"] for name in ("p1", "p2")] == [mw, mw]
    assert [reasons(result, name)["x"] for name in ("p1", "p2")] == expected
    assert owed(result) == {}


def test_a_lump_is_made_whole_or_sets_the_relaxed_price():
    document = market(response("cheap", 700, 2), response("lump", 500, 8, min_mw=500))
    fixed, relaxed = cleared(document), cleared(document, pricing="relaxed")
    assert volumes(fixed) == volumes(relaxed) == {"cheap": 500, "lump": 500}
    assert (reasons(fixed)["lump"], owed(fixed)) == (
        "needed_whole",
        {"lump": pytest.approx(500 * (8 - 2))},
    )
    assert (relaxed.prices[0].loss, owed(relaxed)) == (pytest.approx(8), {})


def test_a_parent_is_made_whole_together_with_its_children():
    family = response("parent", 500, 8, min_mw=500), response("child", 100, 1, parent="parent")
    result = cleared(market(*family, response("cheap", 700, 2)))
    assert owed(result) == {"parent": pytest.approx(500 * (8 - 2) - 100 * (2 - 1))}


def test_a_product_is_priced_though_nobody_offers_it():
    # R = P^2 T / (4 df H / f0) = 3,125 MW, and the nadir comes at t = 3.2 s. A MW is worth the
    # energy that it gives by then: 3.2^2 / 20 for the ramp, and 3.2 - 0.75 for the product.
    document = market(SETTER, periods=[period(inertia_mws=50_000)])
    result = cleared(document | {"products": {"DC": {"delay_s": 0.5, "delivery_time_s": 0.5}}})
    assert result.prices[0].products == {"DC": pytest.approx(10 * 2.45 / 0.512, rel=1e-4)}


def test_statements_add_up_to_the_cent():
    crumbs = [response(f"o{n}", 0.0004, 1) for n in range(30)]
    result = cleared(market(*crumbs, SETTER))
    mine = statement("co", result.awards, result.make_whole)
    assert mine.total == sum(line.amount for line in mine.lines) == Decimal("0.12")
    total = settlement(result.awards, result.make_whole)
    assert [each.total for each in total.providers] == [Decimal("0.12"), Decimal("9999.88")]
    assert total.total == Decimal("10000.00")
