"""A tampered result is caught, and the fault is named."""

from functools import cache

import pytest

from clearing import Market, Result, verify
from tests.clearing.markets import case, cleared, inertia, market, period, response

AUCTION = market(
    response("cheap", 300, 2),
    response("setter", 5000, 10),
    response("dear", 300, 50),
    response("block", 100, 1, block=True),
    response("chosen", 100, 1, exclusive_group="g"),
    response("rival", 100, 3, exclusive_group="g"),
    response("first", 100, 1, shared_capacity="s"),
    response("second", 100, 3, shared_capacity="s"),
    inertia("parent", 10, 900, min_mws=10),
    response("child", 100, 1, parent="parent"),
    periods=[period(1), period(2)],
)
MARKETS = {
    "auction": AUCTION,
    "lump": market(response("cheap", 700, 2), response("lump", 500, 8, min_mw=500)),
    "energy": case("energy/commitment"),
}


@cache
def honest(name):
    return cleared(MARKETS[name]).model_dump_json()


def problems(name, tamper):
    result = Result.model_validate_json(honest(name))
    tamper(result)
    return "\n".join(verify(Market(**MARKETS[name]), result))


def award(result, offer):
    return next(row for row in result.awards if row.offer == offer)


@pytest.mark.parametrize(
    ("offer", "field", "value", "words"),
    [
        ("cheap", "volume", 301, "'cheap' of 'co' in period 'p1': the volume is above"),
        ("parent", "volume", 5, "under the offer's minimum"),
        ("block", "volume", 50, "the block wins more in another period"),
        ("child", "volume", 50, "without its parent"),
        ("rival", "volume", 50, "exclusive_group wins too"),
        ("second", "volume", 50, "shared_capacity is used more than once"),
        ("setter", "volume", 399.999999, "it is called secure, but 1e-06 MW"),
        ("dear", "volume", 50, "wins more than it must"),
        ("cheap", "payment", 3000.01, "volume x price x hours is 3000"),
        ("cheap", "price", 11, "its price is not the period's"),
        ("cheap", "delivery_time_s", 1, "delivery time is not the offer's"),
    ],
)
def test_a_changed_award(offer, field, value, words):
    assert words in problems("auction", lambda result: setattr(award(result, offer), field, value))


@pytest.mark.parametrize(
    ("name", "tamper", "words"),
    [
        ("auction", lambda r: r.awards.pop(), "there is no row for 'co' / 'setter' / 'p2'"),
        ("auction", lambda r: r.awards.append(r.awards[0]), "should not be there"),
        ("auction", lambda r: setattr(r, "cost", 1), "cost is 1, but"),
        ("auction", lambda r: setattr(r, "status", "shortfall"), "status is"),
        ("auction", lambda r: setattr(r.security[0], "nadir_deviation_hz", 0.1), "nadir_dev"),
        ("auction", lambda r: setattr(r.prices[0], "inertia", 1), "not the duals of one problem"),
        ("lump", lambda r: r.make_whole.clear(), "make_whole is 0, but it is owed 3000"),
        ("energy", lambda r: setattr(r.commitment[0], "units_on", 999), "units_on is not as"),
        ("energy", lambda r: setattr(r.awards[0], "volume", 1), "does not meet the demand"),
        ("energy", lambda r: setattr(r.prices[0], "energy", 1234), "energy price is not"),
    ],
)
def test_a_changed_result(name, tamper, words):
    assert words in problems(name, tamper)


@pytest.mark.parametrize("factor", [0.9, 1.1])
def test_prices_that_agree_with_each_other_must_still_support_the_awards(factor):
    def scale_every_price(result):
        for row in result.prices:
            row.response_values[0].instant = row.loss = 10 * factor
            row.loss_reduction["unit"] = row.response[0].price = 10 * factor
        for row in result.awards:
            row.price, row.payment = row.price * factor, row.payment * factor

    assert "offer 'setter' of 'co' in period 'p1': the price is" in problems(
        "auction", scale_every_price
    )
