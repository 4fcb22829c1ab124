"""A block shares pro rata only with a block of the same periods."""

from tests.clearing.markets import cleared, market, over_time, period, response


def won(*offers, losses_mw):
    periods = [period(number, mw) for number, mw in enumerate(losses_mw, 1)]
    result = cleared(market(*offers, periods=periods))
    return [over_time(result, offer["id"], "response") for offer in offers]


def test_a_block_does_not_tie_with_a_plain_offer():
    # p1 needs at least 1000 - 800 MW of the block, and p2 would waste any more.
    offers = response("block", 1000, 5, block=True), response("plain", 800, 5)
    assert won(*offers, losses_mw=[1000, 200]) == [[200, 200], [800, 0]]


def test_blocks_of_different_periods_do_not_tie():
    early = response("early", 1000, 5, block=True, periods=["p1", "p2"])
    late = response("late", 1000, 5, block=True, periods=["p2", "p3"])
    assert won(early, late, losses_mw=[200, 1000, 800]) == [[200, 200], [800, 800]]


def test_blocks_tie_only_at_the_same_price():
    offers = response("a", 500, 5, block=True), response("b", 1500, 5, block=True)
    dear = response("dear", 1000, 6, block=True)
    assert won(*offers, dear, losses_mw=[1000, 1000]) == [[250, 250], [750, 750], [0, 0]]
