"""Stated volumes: their shortfalls, their contradictions, and how they meet the physics."""

import pytest
from pydantic import ValidationError

from clearing import Market, verify
from tests.clearing.awkward_markets import with_requirements
from tests.clearing.markets import (
    assert_expected,
    case,
    cleared,
    demands,
    generator,
    inertia,
    period,
    volumes,
)
from tests.clearing.oracles import assert_links_hold
from tests.clearing.requirement_markets import auction, need, paid, sell, small_book, whole
from tests.clearing.requirement_oracle import Book

CASES = case("requirements.expected")
RAMP = {"delivery_time_s": 10}


@pytest.mark.parametrize("name", CASES)
def test_case(name):
    result, expected = cleared(case(f"requirements/{name}")), CASES[name]
    if not expected.get("secure", True):  # 1,000 MW of response holds a loss of 894 MW.
        expected = expected | {"shortfall_mw": {"p1": 1000 - 1000 * 0.8**0.5}}
    assert_expected(result, expected)
    prices = {f"{row.offer}@{row.period}": row.price for row in result.awards}
    assert {key: prices[key] for key in expected["paid"]} == pytest.approx(expected["paid"])
    assert result.status == "cleared"
    assert all(row.secure for row in result.security) == expected.get("secure", True)


@pytest.mark.parametrize("whole_mw", [False, True])
@pytest.mark.parametrize("seed", range(30, 42))
def test_a_small_book_costs_and_pays_what_brute_force_does(seed, whole_mw):
    document = small_book(seed, whole_mw=whole_mw)
    book, result = Book(document), cleared(document, pricing="uniform")
    won = book.volumes(result)
    assert_links_hold(document, result)
    assert book.net_cost(won) == pytest.approx(book.least_net_cost(), rel=1e-6, abs=1e-3)
    payment = sum(row.payment for row in result.awards)
    assert payment == pytest.approx(book.least_payment(won), abs=1e-3)
    profit = book.volumes(result, "payment") - book.cost * won
    assert all(profit[winner].sum() > -1e-6 for winner in book.winners(won))
    assert not result.make_whole


@pytest.mark.parametrize("seed", [3, 35, 62, 73, 215, 262])
def test_an_awkward_market_clears_and_passes_the_audit(seed):
    document = with_requirements(seed)
    assert_links_hold(document, cleared(document))


def outcome(result, id="need"):
    (row,) = (row for row in result.requirements if row.id == id)
    return row.volume, row.shortfall, row.price


def test_a_minimum_that_offers_cannot_meet_is_priced_at_its_shortfall():
    result = cleared(auction([sell("a", 60, 5)], need(min_mw=100, shortfall_price=40)))
    assert (result.status, outcome(result), paid(result)) == ("shortfall", (60, 40, 40), {"a": 40})


def test_an_offer_above_the_shortfall_price_is_not_bought():
    offers = [sell("a", 60, 5), sell("b", 60, 41)]
    result = cleared(auction(offers, need(min_mw=100, shortfall_price=40)))
    assert (volumes(result), result.cost) == ({"a": 60, "b": 0}, 300)


@pytest.mark.parametrize(
    ("requirements", "words"),
    [
        (
            [need("floor", min_mw=100), need("cap", "AB", max_mw=80)],
            "the minimum of 'floor' within the maximum or the steps of 'cap'",
        ),
        (
            [
                need("n", zones=["north"], min_mw=60),
                need("s", zones=["south"], min_mw=60),
                need("idle", "B", max_mw=5),
                need("all", steps=[(100, 9)]),
            ],
            "the minimum of 'n' and 's' within the maximum or the steps of 'all'",
        ),
        ([need(products={"A": -1}, min_mw=1)], "no awards could meet the minimum of 'need'"),
        ([need(min_mw=100, max_mw=80)], r"'need': min_mw \(100\) is above max_mw \(80\)"),
    ],
)
def test_requirements_that_contradict_each_other_are_named(requirements, words):
    with pytest.raises(ValidationError, match=words):
        Market.model_validate(auction([], *requirements))


def test_a_maximum_that_keeps_out_the_only_offers_is_named():
    offers = [sell("a", 200, 5, zone="north")]
    result = cleared(auction(offers, need(min_mw=100), need("cap", zones=["north"], max_mw=70)))
    assert outcome(result) == (70, 30, 10_000)
    assert paid(result) == {"a": 5}
    assert "short by 30 MW in period 'p1', where the maximum of 'cap'" in result.warnings[0]


@pytest.mark.parametrize(("most", "is_named"), [(10.5, True), (10.9, True), (11, False)])
def test_a_maximum_with_no_room_for_a_whole_step_is_named(most, is_named):
    offers = [sell("a", 200 if is_named else 10, 5)]
    result = cleared(auction(offers, need(min_mw=10.5, max_mw=most), volume_step_mw=1))
    assert outcome(result)[:2] == (10, 0.5)
    words = "the maximum of 'need' allows no further whole step"
    assert [words in each for each in result.warnings] == [True] * is_named


def test_each_period_has_its_own_minimum():
    offers = [sell("a", 60, 5), sell("b", 60, 8)]
    result = cleared(auction(offers, need(min_mw={"p1": 50, "p2": 100}), periods=2, hours=4))
    assert [row.price for row in result.requirements] == [5, 8]
    assert result.cost == 4 * (50 * 5 + 60 * 5 + 40 * 8)


def test_reserve_that_frequency_never_sees_takes_room_from_energy():
    cheap = generator("cheap", 100, 10, response={"product": "A", "max_mw": 50})
    document = auction([cheap, generator("dear", 100, 30)], need(min_mw=20))
    result = cleared(document | {"periods": demands(120)})
    assert result.cost == 80 * 10 + 40 * 30
    assert (result.prices[0].energy, result.prices[0].products["A"]) == (30, 30 - 10)


def test_a_floor_of_inertia_commits_a_unit_in_its_zone():
    local = generator("local", 100, 30, min_mw=40, inertia_constant_s=5, zone="north")
    remote = generator("remote", 200, 10, inertia_constant_s=5, zone="south")
    floor = {"id": "floor", "kind": "inertia", "zones": ["north"], "min_mws": 500}
    document = auction([local, remote], floor) | {"periods": demands(120)}
    result = cleared(document)
    assert result.cost == 40 * 30 + 80 * 10
    # With the unit held on, its inertia costs nothing more, and its loss is made whole.
    assert (result.prices[0].zones["north"].inertia, result.make_whole[0].amount) == (0, 800)
    result = cleared(document, pricing="uniform")
    assert (result.prices[0].zones["north"].inertia, result.make_whole) == (800 / 500, [])


def test_a_cap_on_relays_leaves_the_rest_to_ramps():
    offers = [sell("relay", 2000, 1, "relay"), sell("ramp", 2000, 10, "ramp")]
    relay = {"delivery_time_s": 0.5, "trigger_deviation_hz": 0.3}
    document = auction(offers, need("cap", ["relay"], max_mw=400))
    result = cleared(document | {"products": {"relay": relay, "ramp": RAMP}, "periods": [period()]})
    assert volumes(result) == pytest.approx({"relay": 400, "ramp": 600})
    assert (paid(result), result.security[0].secure) == ({"relay": 1, "ramp": 10}, True)


def test_a_maximum_holds_even_against_security():
    document = auction([sell("a", 2000, 10)], need(max_mw=500))
    result = cleared(document | {"products": {"A": RAMP}, "periods": [period()]})
    assert (result.status, volumes(result)) == ("shortfall", {"a": 500})
    assert result.security[0].shortfall_mw == pytest.approx(500)


def test_report_buys_the_requirements_alone_and_names_the_periods_that_are_not_secure():
    document = auction([sell("a", 2000, 10), inertia("h", 50_000, 1)], need(min_mw=1000))
    document |= {"products": {"A": RAMP}, "periods": [period(1, 500), period(2, 1000, 125_000)]}
    result = cleared(document, security="report")
    assert (result.status, result.cost) == ("cleared", 2 * 1000 * 10)
    assert [row.secure for row in result.security] == [True, False]
    assert result.warnings[0].endswith("1 of 2 periods would not be secure: 'p2'.")
    assert cleared(document).cost == pytest.approx(1000 * 10 + 1250 * 10)

    result.security[1].secure = True
    assert "secure" in verify(document | {"rules": {"security": "report"}}, result)[0]


@pytest.mark.parametrize(
    ("offers", "requirements", "won"),
    [
        ([sell("a", 60.9, 5), sell("b", 60, 8)], [need(min_mw=99.2)], {"a": 60, "b": 40}),
        ([sell(id, 10, 5) for id in "abc"], [need(min_mw=10, max_mw=10)], {"a": 4, "b": 3, "c": 3}),
        ([sell("a", 60, -5)], [need(max_mw=10.9)], {"a": 10}),
        ([whole("a", 10.5, 1), sell("b", 60, 8)], [need(min_mw=11)], {"a": 0, "b": 11}),
        (
            [whole("a", 1e-12, 1), sell("b", 60, 1, parent="a"), sell("c", 60, 8)],
            [need(min_mw=11)],
            {"a": 0, "b": 0, "c": 11},
        ),
        # A sliver of shortfall would cost 1, and one more MW costs 5.
        ([sell("a", 60, 5)], [need(min_mw=10.0001)], {"a": 11}),
        # The pair moves by 5 and 2 MW.
        (
            [sell("a", 100, 1, together="t"), sell("b", 40, 1, "B", together="t")],
            [need(min_mw=21)],
            {"a": 25, "b": 10},
        ),
        # 7/10 + 1/3 would be more than the whole.
        (
            [sell(id, mw, 1, id.upper(), shared_capacity="s") for id, mw in (("a", 10), ("b", 3))],
            [need(min_mw=6.5), need("more", "B", steps=[(3, 9)])],
            {"a": 7, "b": 0},
        ),
    ],
)
def test_whole_mw_keep_every_limit_and_link(offers, requirements, won):
    result = cleared(auction(offers, *requirements, volume_step_mw=1))
    assert (result.status, volumes(result)) == ("cleared", won)


@pytest.mark.parametrize(("offered", "cents"), [(5.001, 5.01), (-5.019, -5.01), (0.07, 0.07)])
@pytest.mark.parametrize("pricing", ["fixed_binary", "uniform"])
def test_prices_round_up_to_whole_cents(pricing, offered, cents):
    document = auction([sell("a", 60, offered)], need(min_mw=10, max_mw=10), price_step=0.01)
    result = cleared(document, pricing=pricing)
    assert (paid(result), result.make_whole) == ({"a": cents}, [])
