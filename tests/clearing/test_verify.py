"""A tampered result is caught, and the fault is named."""

from functools import cache

import pytest
from pydantic import ValidationError

from clearing import Market, Result, clear, verify
from clearing.documents.result import MakeWhole
from clearing.settlement import make_whole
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
        ("energy", lambda r: setattr(r.prices[0], "energy", 1234), "its price is not the period's"),
    ],
)
def test_a_changed_result(name, tamper, words):
    assert words in problems(name, tamper)


@pytest.mark.parametrize("field", ["inertia", "loss"])
def test_a_price_that_is_only_noise_is_no_fault(field):
    document = market(response("free", 5000, 0))
    result = cleared(document)
    setattr(result.prices[0], field, 2e-11)
    assert verify(document, result) == []


def test_make_whole_is_checked_by_other_code_than_worked_it_out(monkeypatch):
    monkeypatch.setattr(make_whole, "_PRICE_NOISE", 1e9)  # Settlement then pays nothing.
    for document in (MARKETS["lump"], case("faults/gap-free")):
        assert "make_whole is 0, but it is owed" in verify(document, clear(document))[0]


def test_make_whole_for_a_must_run_units_own_costs_is_a_fault():
    result = cleared(case("faults/must-run-paid"))
    result.make_whole.append(MakeWhole(provider="dear", offer="dear", amount=50_000))
    assert verify(case("faults/must-run-paid"), result) == [
        "offer 'dear' of 'dear': make_whole is 50000, but it is owed 0"
    ]


@pytest.mark.parametrize(
    ("name", "stricter", "words"),
    [
        ("gap-min-down", {"min_down_h": 12.01}, "starts again within its min_down_h"),
        (
            "gap-min-down",
            {"min_up_h": 99},
            None,
        ),  # It was on before, and starts in the last period.
        ("start-time", {"start_time_h": 4.01}, "starts within its start_time_h"),
        ("cluster-ramp", {"ramp_mw_per_h": 9}, "than its ramp"),
    ],
)
def test_a_result_does_not_hold_for_a_unit_with_stricter_times(name, stricter, words):
    document = case(f"faults/{name}")
    result = cleared(document)
    document["offers"][0] |= stricter
    assert [words in each for each in verify(document, result)] == ([True] if words else [])


def test_idling_through_a_gap_must_be_published_and_paid_for():
    document = case("faults/gap-free")
    document["offers"][0] |= {"min_up_h": 2, "min_down_h": 30}
    result = cleared(document)
    result.commitment[1].idling.clear()
    found = "\n".join(verify(document, result))
    assert "stops within its min_up_h" in found
    assert "starts again within its min_down_h" in found
    assert "cost is 9500, but the awards cost 12200" in found


def test_a_ramped_clusters_units_must_be_published_and_add_up():
    document = case("faults/cluster-trip")
    result = cleared(document)
    result.commitment[1].by_unit[0].energy_mw -= 1
    assert "the volume is not that of the units" in verify(document, result)[0]
    result.commitment[1].by_unit.clear()
    assert "by_unit is for each unit" in verify(document, result)[0]


def test_a_market_that_was_edited_is_checked_again():
    edited = Market(**AUCTION)
    result = clear(edited)
    edited.offers[0].delay_s = -5
    with pytest.raises(ValidationError, match=r"offers\.0\.response\.delay_s"):
        clear(edited)
    assert "invalid at offers.0.response.delay_s" in verify(edited, result)[0]


def test_documents_may_be_dicts():
    result = clear(MARKETS["lump"])
    assert result.cost == 500 * 2 + 500 * 8
    assert verify(MARKETS["lump"], result.model_dump(mode="json")) == []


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
