"""The shapes of order that reserve auctions take, from blocks, parents, groups and `together`."""

import pytest

from tests.clearing.markets import cleared, over_time, reasons, volumes
from tests.clearing.requirement_markets import auction, need, sell, whole


@pytest.mark.parametrize(
    ("late_price", "won", "reason"),
    [(1, [30, 10], "in_the_money"), (0, [0, 0], "held_by_link")],
)
def test_a_loop_of_windows_with_different_volumes(late_price, won, reason):
    """It gains 30 x 1.8 early. Late it loses 10 x 5, or 10 x 6."""
    offers = [
        whole("early", 30, 6, periods=["p1"], together="loop"),
        whole("late", 10, 6, periods=["p2"], together="loop"),
        sell("x", 200, 7.8, periods=["p1"]),
        sell("y", 200, late_price, periods=["p2"]),
    ]
    result = cleared(auction(offers, need(min_mw=100), periods=2, pricing="uniform"))
    assert [volumes(result, "p1")["early"], volumes(result, "p2")["late"]] == won
    assert reasons(result)["early"] == reason


def test_an_order_for_several_products_keeps_its_ratio():
    offers = [
        sell("up", 100, 1, together="pair"),
        sell("down", 50, 1, "B", together="pair"),
        sell("x", 200, 5),
    ]
    result = cleared(auction(offers, need(min_mw=100), need("b", "B", steps=[(15, 9)])))
    assert volumes(result) == {"up": 30, "down": 15, "x": 70}


def test_a_name_joins_only_one_providers_offers():
    offers = [sell("a", 50, 1, together="t"), sell("b", 50, 9, together="t", provider="rival")]
    assert volumes(cleared(auction(offers, need(min_mw=50)))) == {"a": 50, "b": 0}


@pytest.mark.parametrize(("reserve_price", "long_mw", "short_mw"), [(16, 20, 0), (18, 0, 20)])
def test_a_four_hour_basket_excludes_a_half_hour_one(reserve_price, long_mw, short_mw):
    """The long one saves 2 in each of eight half-hours. The short one saves 15 or 17 in one."""
    offers = [
        sell("long", 0, 0, block=True, exclusive_group="unit"),
        sell("response", 20, 3, block=True, parent="long"),
        sell("short", 0, 0, "B", periods=["p3"], exclusive_group="unit"),
        sell("reserve", 20, 1, "B", periods=["p3"], parent="short"),
        sell("x", 200, 5),
        sell("y", 200, reserve_price, "B"),
    ]
    needs = need(min_mw=50), need("b", "B", min_mw=50)
    result = cleared(auction(offers, *needs, periods=8, hours=0.5, pricing="uniform"))
    assert over_time(result, "response", "response") == [long_mw] * 8
    assert over_time(result, "reserve", "response") == [short_mw]
    assert reasons(result, "p3")["reserve" if long_mw else "response"] == "parent_lost"
