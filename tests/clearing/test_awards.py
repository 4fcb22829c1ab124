"""Ties, shortfalls, time limits and extreme offers."""

from fractions import Fraction

import pytest

from clearing.documents.terms import Grid
from clearing.physics.contingency import RampContingency
from tests.clearing import oracles
from tests.clearing.markets import (
    GRID,
    cleared,
    inertia,
    market,
    period,
    reduction,
    response,
    volumes,
)
from tests.clearing.random_markets import random_market


def test_the_closed_form_gives_the_papers_point():
    services = {("0", "3"): 200, ("0", "10"): 980, ("0.5", "5"): 500, ("1", "8"): 600}
    response_mw = {tuple(map(Fraction, shape)): Fraction(mw) for shape, mw in services.items()}
    fault = RampContingency(
        Grid(**GRID), "up", Fraction(1800), Fraction(180_000), Fraction(180_000), response_mw
    )
    time_s, deviation_hz = fault.nadir()
    assert time_s == Fraction(1800 - 200 - 500 + 75, 98 + 75)
    assert float(deviation_hz) == pytest.approx(0.79899, abs=5e-6)


def test_equal_offers_share_pro_rata_and_losers_get_nothing():
    offers = response("a", 500, 5), response("b", 1500, 5, provider="other"), response("c", 9, 6)
    assert volumes(cleared(market(*offers))) == {"a": 250, "b": 750, "c": 0}


@pytest.mark.parametrize("speck_mw", [1e-12, 4e-7, 1.2345e-4, 0.0107, 0.9999999])
def test_a_tiny_sibling_takes_nothing_from_a_large_one(speck_mw):
    # The large offer needs a third of the site. The speck is free, so it takes the rest.
    site = {"shared_capacity": "site"}
    offers = response("large", 3000, 1, **site), response("speck", speck_mw, 0, **site)
    result = cleared(market(*offers))
    won = volumes(result)
    assert (result.status, result.cost) == ("cleared", pytest.approx(1000, abs=speck_mw + 1e-5))
    assert won["large"] / 3000 + won["speck"] / speck_mw <= 1 + 1e-15


def test_a_free_offer_is_taken_only_as_far_as_needed_and_a_paying_one_whole():
    assert volumes(cleared(market(response("free", 5000, 0)))) == {"free": 1000}
    assert volumes(cleared(market(response("pays", 5000, -1)))) == {"pays": 5000}


@pytest.mark.parametrize("formulation", ["convex", "conic"])
def test_free_inertia_is_not_spared_at_the_cost_of_very_cheap_response(formulation):
    """By the nadir the two ramps miss 250 and 2,000 MW.s, which may be 0.032 of the inertia."""
    offers = response("slow", 3000, 1.11e-4), response("low", 500, 0, 1), inertia("i", 1e5, 0)
    result = cleared(market(*offers, periods=[period(1, 900, 20_000)]), formulation=formulation)
    assert volumes(result) == pytest.approx({"slow": 400, "low": 500, "i": 2250 / 0.032 - 20_000})


def test_a_share_that_has_no_last_digit_is_still_secure():
    result = cleared(market(*(response(name, 700, 5) for name in "abc")))
    assert volumes(result) == dict.fromkeys("abc", 333.333334)


@pytest.mark.parametrize(
    ("offers", "inertia_mws", "shortfall_mw", "cause", "binding"),
    [
        ([response("r", 600, 5)], 200_000, 400, "supply", ["steady_state"]),
        ([response("r", 2000, 20_000)], 200_000, 1000, "shortfall_price", ["steady_state"]),
        # 2 x 1 Hz/s x 15,000 MW.s / 50 Hz = 600 MW.
        ([response("r", 2000, 5, 0.1)], 15_000, 400, "supply", ["rocof", "steady_state"]),
        # P^2 x 10 s / (2 x 2,000 MW) = 2 x 0.8 Hz x 50,000 MW.s / 50 Hz, so P = 800 MW.
        ([response("r", 2000, 5)], 50_000, 200, "supply", ["nadir"]),
        (
            [response(name, 600, 5, exclusive_group="g") for name in "ab"],
            200_000,
            400,
            "supply",
            ["steady_state"],
        ),
    ],
)
def test_a_shortfall_says_how_much_and_why(offers, inertia_mws, shortfall_mw, cause, binding):
    result = cleared(market(*offers, periods=[period(inertia_mws=inertia_mws)]))
    (row,) = result.security
    assert (result.status, row.secure) == ("shortfall", False)
    assert (row.shortfall_mw, row.shortfall_cause) == (pytest.approx(shortfall_mw), cause)
    assert (row.binding, result.prices[0].loss) == (binding, pytest.approx(10_000))


def test_a_time_limit_gives_a_secure_answer_with_an_honest_gap():
    document = market(*(response(f"o{n}", 300 + n, 5 + n / 10, min_mw=300 + n) for n in range(9)))
    hurried, best = cleared(document, time_limit_s=1e-6), cleared(document)
    assert (hurried.status, hurried.solver.proven, best.solver.proven) == ("cleared", False, True)
    assert best.cost == pytest.approx(300 * 5 + 301 * 5.1 + 302 * 5.2 + 303 * 5.3)
    assert hurried.cost * (1 - hurried.solver.gap) <= best.cost <= hurried.cost


def test_with_no_time_to_search_a_dive_turns_back_from_a_shortfall():
    rivals = [
        response("cheap", 600, 1, min_mw=600, exclusive_group="g"),
        response("large", 1500, 5, min_mw=1500, exclusive_group="g"),
    ]
    assert volumes(cleared(market(*rivals), time_limit_s=1e-6)) == {"cheap": 0, "large": 1500}


DEAR = [
    response("x", 1e6, 1e5, 0),
    response("x", 1e6, 1e5, 3600, delay_s=3600, min_mw=1e6),
    response("x", 1e6, 1e5, 1e-9, delay_s=1e-9, min_mw=1e-9),
    response("x", 1e-12, -1e5, 1e-300),
    response("x", 0, -1e5),
    inertia("x", 1e9, 1e5, min_mws=1e9),
    inertia("x", 5e-324, 0, min_mws=5e-324),
    reduction("x", 1e6, 1e5, loss="LOSS", min_mw=1),
]


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("extreme", DEAR, ids=range(len(DEAR)))
def test_an_extreme_offer_that_cannot_help_changes_nothing(extreme, seed):
    document = random_market(seed, offers=12, lumpy=0.5, steps=True)
    named = {"loss": min(document["periods"][0]["losses_mw"])} if "loss" in extreme else {}
    usual = cleared(document)
    document["offers"].append(extreme | named | {"provider": "extreme"})
    result = cleared(document)
    assert volumes(result) == pytest.approx(volumes(usual) | {"x": 0}, rel=1e-4, abs=1e-9)
    assert result.prices[0].loss == pytest.approx(usual.prices[0].loss, rel=1e-4)
    oracles.assert_secure(document, result)


def test_a_vast_offer_that_pays_does_not_hide_the_cheapest_of_the_rest():
    lumps = [
        response(name, mw, price, min_mw=mw)
        for name, mw, price in (("a", 900, 1), ("b", 950, 1.1), ("c", 1000, 1.2))
    ]
    won = volumes(cleared(market(*lumps, inertia("vast", 1e9, -1e5))))
    assert won == {"a": 0, "b": 0, "c": 1000, "vast": 1e9}


def test_a_vast_child_gets_nothing_without_its_parent():
    family = inertia("parent", 1, 1e5, min_mws=1), response("child", 1e6, 0, parent="parent")
    won = volumes(cleared(market(*family, response("r", 2000, 5))))
    assert won == {"parent": 0, "child": 0, "r": 1000}
