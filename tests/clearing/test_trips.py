"""Plant that could be a larger loss than the one secured has its own trip secured."""

import pytest
from pydantic import ValidationError

from clearing import Market, verify
from tests.clearing.energy_oracle import assert_every_trip_secure
from tests.clearing.markets import (
    case,
    cleared,
    demands,
    generator,
    market,
    over_time,
    reduction,
    renewable,
    response,
    storage,
)

approx = pytest.approx
RESPONSE = response("r", 5000, 1, 1, provider="other")
SMALL = generator("small", 100, 50, units=20, provider="other")


def with_first(document, **changes):
    first, *others = document["offers"]
    return document | {"offers": [first | changes, *others]}


@pytest.mark.parametrize("formulation", ["convex", "conic", "intervals"])
@pytest.mark.parametrize("name", ["big-unit", "big-store"])
def test_1800_mw_against_a_loss_of_500_is_secured_too(name, formulation):
    document = case(f"defaults/{name}")
    result = cleared(document, formulation=formulation)
    # 1,800 MW at 0.5 Hz/s needs 90,000 MW.s, of which 40,000 are given.
    assert result.cost == approx(1800 * 10 + 200 * 50 + 1800 * 5 + 50_000 * 0.01)
    (row,) = result.security
    assert (row.secure, row.loss_mw, row.rocof_hz_per_s, result.warnings) == (True, 1800, 0.5, [])
    assert_every_trip_secure(document, result)


@pytest.mark.parametrize("name", ["big-unit", "big-store"])
def test_an_aggregate_is_not_and_verify_tells_the_two_apart(name):
    document = case(f"defaults/{name}")
    result = cleared(with_first(document, aggregate=True))
    assert result.cost == approx(1800 * 10 + 200 * 50 + 500 * 5)
    assert "it is called secure, but 1300 MW of the loss is not" in verify(document, result)[0]


@pytest.mark.parametrize("pricing", ["fixed_binary", "relaxed", "uniform"])
def test_charging_is_a_loss_of_demand(pricing):
    result = cleared(case("defaults/big-pump"), pricing=pricing)
    # 20,000 MW.s x 2 x 0.5 Hz/s / 50 Hz
    assert over_time(result, "pump") == [-400]
    assert (result.security[0].rise.loss_mw, result.security[0].rise.rocof_hz_per_s) == (400, 0.5)


def test_an_aggregates_charging_is_not_and_verify_tells_the_two_apart():
    document = case("defaults/big-pump")
    result = cleared(with_first(document, aggregate=True))
    assert over_time(result, "pump") == [-1500]
    assert any("it is called secure" in each for each in verify(document, result))


def test_a_store_gives_no_down_response_against_its_own_trip():
    document = with_first(case("defaults/big-pump"), response={"product": "dn", "max_mw": 900})
    assert over_time(cleared(document), "d", "response") == [400]


@pytest.mark.parametrize(
    ("offer", "others", "loss_mw", "secured_mw"),
    [
        (generator("x", 300, 10), [], 299, 300),
        (generator("x", 600, 10, units=2, must_run=True), [], 200, 300),
        (generator("x", 300, 10), [reduction("cut", 150, 0.1)], 400, 300),
        (generator("x", 300, 10), [], 0, 0),
        (generator("x", 300, 10), [generator("named", 50, 0, credible_loss=True)], 0, 300),
        (storage("x", 300, 300, initial_mwh=300), [], 200, 300),
        (storage("x", 300, 300, initial_mwh=300, credible_loss=True), [], 0, 300),
        (renewable("x", 300), [], 200, 200),
        (renewable("x", 300, credible_loss=True), [], 200, 300),
    ],
)
def test_the_loss_that_is_secured(offer, others, loss_mw, secured_mw):
    result = cleared(market(offer, *others, SMALL, RESPONSE, periods=demands(600, loss_mw=loss_mw)))
    assert (result.security[0].loss_mw, over_time(result, "r", "response")) == (
        secured_mw,
        [secured_mw],
    )


@pytest.mark.parametrize(("max_mw", "has_trip"), [(300, False), (301, True)])
@pytest.mark.parametrize("is_named", [True, False])
def test_a_unit_that_cannot_pass_the_loss_needs_no_limits_of_its_own(is_named, max_mw, has_trip):
    forced = generator("z", 300, 1, min_mw=300, must_run=True, credible_loss=True)
    offers = generator("x", max_mw, 10), RESPONSE, *([] if is_named else [forced])
    result = cleared(market(*offers, periods=demands(300, loss_mw=300 * is_named)))
    assert (result.commitment[0].trip_price is not None) == has_trip


def test_a_loss_counts_only_in_its_own_period():
    periods = demands(300, 300)
    periods[1]["losses_mw"] = {"unit": 100}
    result = cleared(market(generator("x", 300, 10, start_cost=1), RESPONSE, periods=periods))
    assert [row.loss_mw for row in result.security] == [0, 300]


@pytest.mark.parametrize(
    "offer",
    [storage("x", 900, 900, 10, initial_mwh=900), renewable("x", 900, 10)],
    ids=lambda o: o["kind"],
)
def test_the_price_of_a_trip_is_published_and_verified(offer):
    scarce = response("r", 300, 1, 1, provider="other")
    document = market(offer | {"credible_loss": True}, SMALL, scarce, periods=demands(600))
    result = cleared(document)
    row = next(row for row in result.awards if row.offer == "x")
    assert (row.volume, row.price, row.trip_price) == (300, 50, 50 - 10)
    row.trip_price = 30
    assert "period 'p1': the prices of the losses do not add up" in verify(document, result)


def test_equal_units_that_can_trip_still_share():
    units = [generator(id, 600, 10, provider=id) for id in "xy"]
    result = cleared(market(*units, RESPONSE, periods=demands(700, loss_mw=500)))
    assert over_time(result, "x") + over_time(result, "y") == [350, 350]


def test_they_do_not_where_a_share_would_be_a_larger_loss():
    units = generator("x", 1800, 10), generator("y", 600, 10)
    result = cleared(market(*units, RESPONSE, periods=demands(1000, loss_mw=500)))
    assert over_time(result, "x") + over_time(result, "y") == [500, 500]


@pytest.mark.parametrize(
    "offer", [generator("x", 9, 1), storage("x", 9, 9)], ids=lambda o: o["kind"]
)
def test_an_aggregate_cannot_be_a_credible_loss(offer):
    with pytest.raises(ValidationError, match="an aggregate never trips as one"):
        Market(**market(offer | {"aggregate": True, "credible_loss": True}, periods=demands(1)))


@pytest.mark.parametrize("security", ["enforce", "report"])
def test_a_surplus_is_not_secure(security):
    document = case("defaults/surplus") | {"rules": {"security": security}}
    result = cleared(document)
    (row,) = result.security
    assert (result.status, row.surplus_mw, row.secure) == ("shortfall", 20 * 90 - 500, False)
    row.secure = True
    assert "period 'p1': security.secure is not true of the awards" in verify(document, result)
