"""Nothing that one provider does after the award stops the operator's work."""

import pytest

from tests.clearing.markets import market, offer, period
from tests.harness.clients import ok
from tests.service.delivery import Day

pytestmark = pytest.mark.slow

FUTURE = {"start": "2090-01-11T00:00Z", "end": "2090-01-11T01:00Z"}


def test_an_outage_that_leaves_next_to_nothing_does_not_stop_the_scoring(operator):
    day = Day(operator)
    ok(day.outage(day.owner, "north", 1e-300, "p1"))
    ok(day.outage(day.owner, "south", 0, "p1"))
    day.metered(day.owner, 70, 70).recorded()
    ok(day.close())
    assert day.scores(day.owner) == [("p2", ["north", "south"], 0, 1, 0)]
    assert day.statement(day.owner)["total"] == "700.00"


def test_a_winner_of_more_shapes_than_a_market_has_products_does_not_freeze_a_top_up(operator):
    shapes = [
        offer("response", f"s{n}", 0, max_mw=1, delivery_time_s=1 + n / 1000) for n in range(201)
    ]
    path = operator.auction(market(*shapes, periods=[period(1) | FUTURE]))
    operator.clear(path)
    top_up = "/v1/auctions/" + ok(operator.post(f"{path}/top-ups", json={}))["id"]
    ok(operator.patch(f"{top_up}/forecasts", json={"periods": [{"losses_mw": {"link": 900}}]}))
    changed = ok(operator.patch(top_up, json={"products": {"fast": {"delivery_time_s": 0.5}}}))
    assert len(changed["products"]) == 202
