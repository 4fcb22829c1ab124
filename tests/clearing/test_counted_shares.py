"""An offer counts, and is paid, at its `counted_share`."""

from copy import deepcopy

import pytest
from pydantic import ValidationError

from clearing import Market, verify
from tests.clearing.advised import MARKETS, is_kept
from tests.clearing.held_markets import responses_of, shares_as_smaller_offers, with_shares
from tests.clearing.markets import (
    case,
    cleared,
    demands,
    generator,
    market,
    offer,
    over_time,
    owed,
    reasons,
    response,
    volumes,
)
from tests.clearing.requirement_markets import auction, need, paid, sell, whole

SHARES = 1, 0.9, 0.5, 0.25


def bill(result):
    return sum(row.payment for row in result.awards) + sum(owed(result).values())


@pytest.mark.parametrize("pricing", ["fixed_binary", "relaxed", "uniform"])
@pytest.mark.parametrize("formulation", ["convex", "conic", "intervals"])
def test_a_weak_offer_sells_more_mw_at_its_share_of_the_price(formulation, pricing):
    result = cleared(case("delivery/derated"), formulation=formulation, pricing=pricing)
    assert volumes(result) == pytest.approx({"sound": 600, "weak": 800})
    assert paid(result) == pytest.approx({"sound": 10, "weak": 5}, rel=1e-5)
    assert [row.counted_share for row in result.awards] == [1, 0.5]
    # The public rows are those of one good, and say nothing of who counts for how much.
    assert [each.price for each in result.prices[0].response] == [pytest.approx(10, rel=1e-5)]
    assert result.security[0].response_mw == pytest.approx(1000)


def test_it_multiplies_its_products_share_for_security_alone():
    weak = offer("response", "weak", 2, max_mw=9000, product="A", counted_share=0.5)
    document = market(weak) | {"products": {"A": {"delivery_time_s": 1, "counted_share": 0.8}}}
    assert volumes(cleared(document)) == {"weak": 1000 / 0.8 / 0.5}
    assert volumes(cleared(document | {"requirements": [need(min_mw=1500)]})) == {"weak": 3000}


def test_a_large_offer_is_not_cut_short_of_what_its_share_needs():
    result = cleared(market(response("weak", 50_000, 1, 1, min_mw=10, counted_share=0.025)))
    assert volumes(result) == {"weak": 40_000}


def test_offers_that_ask_the_same_for_a_counted_mw_share_pro_rata():
    offers = sell("full", 300, 6), sell("weak", 1000, 4.2, counted_share=0.7)
    assert volumes(cleared(auction(offers, need(min_mw=500)))) == {"full": 150, "weak": 500}
    offers = sell("full", 300, 8), sell("weak", 1000, 8, counted_share=0.7)
    assert volumes(cleared(auction(offers, need(min_mw=370)))) == {"full": 300, "weak": 100}


def test_steps_are_of_the_offered_mw_and_of_the_published_price():
    document = auction([sell("weak", 900, 1, counted_share=0.3)], need(min_mw=100))
    result = cleared(document, volume_step_mw=10, price_step=0.5)
    assert (volumes(result), result.prices[0].products["A"]) == ({"weak": 340}, 3.5)
    assert (paid(result), result.awards[0].reason) == ({"weak": 1.05}, "marginal")


def test_a_margin_of_its_share_of_a_price_step_is_in_the_money():
    offers = sell("weak", 100, 4.3, counted_share=0.5), sell("setter", 500, 10)
    result = cleared(auction(offers, need(min_mw=100)), price_step=1)
    assert reasons(result) == {"setter": "marginal", "weak": "in_the_money"}


def test_whole_steps_at_two_shares_still_add_up_to_the_need():
    offers = sell("full", 300, 8), sell("weak", 1000, 4, counted_share=0.5)
    result = cleared(auction(offers, need(min_mw=300, max_mw=300)), volume_step_mw=100)
    assert volumes(result)["full"] + 0.5 * volumes(result)["weak"] == 300


def test_a_lump_is_made_whole_on_all_its_mw():
    offers = whole("lump", 100, 6, counted_share=0.5), sell("rest", 70, 4)
    result = cleared(auction(offers, need(min_mw=100)), price_guard=None)
    assert (paid(result), owed(result)) == ({"lump": 2, "rest": 4}, {"lump": 100 * (6 - 2)})
    uniform = cleared(auction(offers, need(min_mw=100)), pricing="uniform", price_guard=None)
    assert (paid(uniform), owed(uniform)) == (pytest.approx({"lump": 6, "rest": 12}), {})


def test_a_tiny_share_cannot_get_a_sliver_past_the_price_guard():
    # The lump leaves 1 MW, which only its owner's sliver fits. That asks 5,000 for a counted MW.
    own = whole("lump", 99, 1), sell("sliver", 2000, 5, counted_share=0.001)
    rival = whole("rival", 100, 60, provider="rival")
    result = cleared(auction([*own, rival], need(min_mw=100, max_mw=100)))
    assert result.prices[0].guarded
    assert result.prices[0].products["A"] == pytest.approx(60)


def test_a_remainder_too_small_to_set_the_price_is_made_whole():
    offers = response("full", 999.9995, 2, 1), response("weak", 500, 1, 1, counted_share=0.001)
    result = cleared(market(*offers), price_guard=None)
    assert (volumes(result)["weak"], paid(result)["full"]) == pytest.approx((0.5, 2), rel=1e-4)
    assert owed(result) == {"weak": pytest.approx(0.5 * (1 - 0.001 * 2), rel=1e-4)}


@pytest.mark.parametrize("share", [-0.1, 1.5, 1e-9, True, "0.5"])
def test_a_share_out_of_range_is_refused(share):
    offers = response("first", 10, 1), response("second", 10, 1, counted_share=share)
    with pytest.raises(ValidationError, match=r"offers\.1\.response\.counted_share"):
        Market.model_validate(market(*offers))


def test_a_share_of_0_counts_for_nothing():
    offers = sell("free", 500, 0, counted_share=0), sell("sound", 500, 3)
    free, sound = cleared(auction(offers, need(min_mw=100))).awards
    assert (free.volume, free.price, free.advice, sound.volume) == (0, 0, None, 100)
    assert free.explanation == "It counts for nothing: its counted_share is 0."


def test_reasons_and_advice_are_in_the_offers_own_mw_and_price():
    offers = [
        whole("dear", 150, 6, counted_share=0.5),
        whole("large", 300, 1, counted_share=0.5),
        sell("setter", 500, 10),
    ]
    document = auction(offers, need(min_mw=100, max_mw=100))
    dear, large, _ = cleared(document).awards
    assert (dear.reason, dear.advice.price_under) == ("too_dear", 5)
    assert "its clearing price is 0.5 times the published one" in dear.explanation
    assert "300 MW, which counts as 150 MW, is above the 100 MW" in large.explanation
    in_steps = cleared(document, volume_step_mw=1).awards[1]
    assert in_steps.advice.min_volume == 200
    assert is_kept(Market.model_validate(document), dear, 0.99)


def test_plant_gives_up_headroom_for_all_its_mw():
    reserve = {"max_mw": 500, "delivery_time_s": 1, "counted_share": 0.5}
    offers = generator("cheap", 1000, 10, response=reserve), generator("dear", 1000, 30)
    offers = [each | {"aggregate": True} for each in offers]
    result = cleared(market(*offers, periods=demands(1000, loss_mw=100)))
    assert over_time(result, "cheap") + over_time(result, "cheap", "response") == [800, 200]
    assert over_time(result, "cheap", "response", "price") == [pytest.approx(30 - 10)]
    assert result.prices[0].response[0].price == pytest.approx((30 - 10) / 0.5)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"counted_share": 1.0}, "its counted_share is not the offer's"),
        ({"price": 10.0, "payment": 8000.0}, "its price is not the period's"),
        ({"volume": 400.0, "payment": 2000.0}, "called secure, but 200 MW of the loss is not"),
    ],
)
def test_verify_catches_an_award_that_ignores_its_share(changes, words):
    result = cleared(document := case("delivery/derated"))
    result.awards[1] = result.awards[1].model_copy(update=changes)
    assert words in " ".join(verify(document, result))


def test_a_winner_that_counts_for_nothing_cannot_explain_a_uniform_price():
    """The pair only just breaks even, but no price of frequency would change that."""

    def book(price):
        pair = (
            sell("spare", 100, 3, "reserve") | {"together": "pair"},
            response("idle", 100, 0, counted_share=0, together="pair"),
        )
        bulk = sell("bulk", 5000, 1, "reserve")
        needs = [need("reserve", ["reserve"], min_mw=5050)]
        document = market(response("r", 2000, price), bulk, *pair, pricing="uniform")
        return document | {"products": {"reserve": {}}, "requirements": needs}

    forged = cleared(book(9.5)).model_copy(update={"cost": 1000 * 9 + 5000 + 50 * 3})
    assert "are not the least" in " ".join(verify(book(9), forged))


def test_a_share_of_1_is_left_out_of_an_offers_json():
    sound, weak = sorted(Market(**case("delivery/derated")).offers, key=lambda each: each.id)
    assert "counted_share" not in sound.model_dump_json()
    assert '"counted_share":0.5' in weak.model_dump_json()


@pytest.mark.parametrize("kind", ["services", "names", "requirements"])
@pytest.mark.parametrize("seed", range(1, 4))
def test_it_clears_as_a_smaller_and_dearer_offer(kind, seed):
    document = with_shares(MARKETS[kind](seed), seed, SHARES)
    ours, theirs = (cleared(x, mip_gap=0) for x in (document, shares_as_smaller_offers(document)))
    assert (ours.cost, bill(ours)) == pytest.approx((theirs.cost, bill(theirs)), rel=1e-4, abs=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_plant_clears_as_if_the_share_were_its_products(seed):
    document = with_shares(MARKETS["energy"](seed), seed, SHARES)
    restated = deepcopy(document) | {"products": {}}
    for number, each in enumerate(responses_of(restated)):
        names = {"delay_s", "delivery_time_s", "counted_share"} & each.keys()
        restated["products"][f"k{number}"] = {name: each.pop(name) for name in names}
        each["product"] = f"k{number}"
    ours, theirs = (cleared(each, mip_gap=0) for each in (document, restated))
    assert (ours.cost, bill(ours)) == pytest.approx((theirs.cost, bill(theirs)), rel=1e-4)
