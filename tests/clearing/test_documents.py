"""What a market document refuses, and what it works out."""

import pytest
from pydantic import ValidationError

from clearing import Market
from tests.clearing.markets import (
    case,
    cleared,
    generator,
    inertia,
    market,
    period,
    reduction,
    response,
)

PARENT = inertia("p", 1, 1, min_mws=1)


@pytest.mark.parametrize(
    ("offers", "words"),
    [
        ([response("a", float("nan"), 1)], "max_mw\n.*finite"),
        ([response("a", 1, float("inf"))], "price\n.*finite"),
        ([response("a", -1, 1)], "max_mw\n.*greater than or equal to 0"),
        ([response("a", True, 1)], "max_mw\n.*valid number"),
        ([response("a", 1, 1, min_mw=2)], r"min_mw \(2\) is above max_mw \(1\)"),
        ([response("a", 1, -1e6)], "beyond the price_limit"),
        ([response("a", 1, 1, colour="red")], "colour\n.*Extra"),
        ([response("a", 1, 1, periods=["p9"])], "offer 'a': the market has no period 'p9'"),
        ([response("a", 1, 1, product="DC")], "no product 'DC'"),
        ([response("a", 1, 1, None, delay_s=2, full_delivery_s=1)], "counts from the fault"),
        ([reduction("a", 1, 1, "link")], "no loss 'link'"),
        ([response("a", 1, 1), inertia("a", 1, 1)], "already has an offer with this id"),
        ([response("a", 1, 1, parent="p", provider="other"), PARENT], "has no offer 'p'"),
        ([response("a", 1, 1, parent="p"), PARENT | {"min_mws": 0}], "minimum volume above 0"),
        ([response("a", 1, 1, parent="p"), PARENT | {"periods": ["p1"]}], "not offered in .*p2"),
        ([PARENT | {"parent": "q"}, PARENT | {"id": "q", "parent": "p"}], "its own ancestor"),
        ([generator("a", 1, 1)], "needs a period with demand_mw"),
    ],
)
def test_a_bad_offer_is_refused_by_name(offers, words):
    with pytest.raises(ValidationError, match=words):
        Market(**market(*offers, periods=[period(1), period(2)]))


@pytest.mark.parametrize(
    ("periods", "words"),
    [
        ([period() | {"start": "2027-01-11T00:00:00"}], "start\n.*timezone"),
        ([period() | {"start": 20270111}], "time with a zone"),
        ([period(hours=0)], "end must be after start"),
        ([period(), period()], "'p1' is repeated"),
        ([period(hours=2), period(2)], "overlap"),
        (
            {"date": "2027-01-11", "time_zone": "Europe/Atlantis", "losses_mw": {}},
            "not a time zone",
        ),
    ],
)
def test_bad_periods_are_refused_by_name(periods, words):
    with pytest.raises(ValidationError, match=words):
        Market(**market(periods=periods))


@pytest.mark.parametrize(
    ("date", "count"), [("2026-10-25", 50), ("2026-03-29", 46), ("2026-07-01", 48)]
)
def test_a_day_follows_the_clock_changes(date, count):
    day = {"date": date, "time_zone": "Europe/London", "losses_mw": {}}
    assert [each.hours for each in Market(**market(periods=day)).periods] == [0.5] * count


def test_full_delivery_counts_from_the_fault():
    offer = response("a", 1, 1, None, delay_s=0.1, full_delivery_s=0.3)
    assert Market(**market(offer)).offers[0].delivery_time_s == 0.2


def test_a_market_gives_an_offers_times_whether_stated_or_named():
    named = {
        "id": "n",
        "provider": "co",
        "kind": "response",
        "price": 1,
        "max_mw": 1,
        "product": "x",
    }
    document = market(response("r", 1, 1, 7, delay_s=2), named)
    validated = Market(**document, products={"x": {"delivery_time_s": 3}})
    assert [each.good(validated.products).shape for each in validated.offers] == [(2, 7), (0, 3)]


@pytest.mark.parametrize("name", ["energy/dispatch", "requirements/zones", "small/portfolio"])
def test_awards_are_as_validation_would_make_them(name):
    for award in cleared(case(name)).awards:
        validated = type(award).model_validate(dict(award), strict=True)
        assert (award, repr(award)) == (validated, repr(validated))
        assert award.model_dump_json() == validated.model_dump_json()
        assert award == type(award).model_validate_json(award.model_dump_json())
