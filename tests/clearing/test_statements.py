"""Who is paid what, to the cent."""

from decimal import Decimal

import pytest

from clearing import settlement, statement
from tests.clearing.markets import cleared, demands, generator, market, renewable, response, storage


@pytest.fixture(scope="module")
def lumpy():
    """1,000 MW takes both lumps. The last 300 MW set a price of 2, under the cost of either."""
    return cleared(
        market(
            response("small", 300, 8, min_mw=300, provider="ash"),
            response("spare", 100, 50, provider="ash"),
            response("large", 400, 7, min_mw=400, provider="birch"),
            response("cheap", 450, 2, provider="cedar"),
        )
    )


def totals(document):
    return document.payments, document.make_whole, document.total


def test_a_statement_adds_its_own_make_whole_and_no_rivals(lumpy):
    mine = statement("ash", lumpy.awards, lumpy.make_whole)
    assert totals(mine) == (300 * 2, 300 * (8 - 2), 300 * 8)
    assert [(x.offer, x.kind, x.period, x.volume, x.price, x.amount) for x in mine.lines] == [
        ("small", "response", "p1", 300, 2, 300 * 2),
        ("small", "make_whole", None, None, None, 300 * (8 - 2)),
    ]


def test_a_provider_that_won_nothing_has_an_empty_statement(lumpy):
    empty = statement("beech", lumpy.awards, lumpy.make_whole)
    assert (totals(empty), empty.lines) == ((0, 0, 0), [])


def test_the_settlement_lists_each_provider_by_name_and_adds_them_up(lumpy):
    whole = settlement(reversed(lumpy.awards), lumpy.make_whole)
    assert [(each.provider, *totals(each)) for each in whole.providers] == [
        ("ash", 300 * 2, 300 * (8 - 2), 300 * 8),
        ("birch", 400 * 2, 400 * (7 - 2), 400 * 7),
        ("cedar", 300 * 2, 0, 300 * 2),
    ]
    assert totals(whole) == (1000 * 2, 1800 + 2000, 2400 + 2800 + 600)


@pytest.mark.parametrize(
    ("payments", "lines"),
    [
        ([0.0049], ["0.00"]),
        ([0.005], ["0.01"]),
        ([1.005], ["1.01"]),  # The nearest float is just under the half cent.
        ([-0.006], ["-0.01"]),
        ([0.002, 0.004, 0.003], ["0.00", "0.01", "0.00"]),  # 0.009 in all
        ([3.006, 1.002, 2.007], ["3.01", "1.00", "2.01"]),  # 6.015
        ([1.007, 9.006, 5.008], ["1.01", "9.00", "5.01"]),  # 15.021
        ([2.003, -1.004], ["2.00", "-1.00"]),  # 0.999
    ],
)
def test_the_total_is_rounded_once_and_odd_cents_go_to_the_largest_remainders(
    lumpy, payments, lines
):
    awards = [lumpy.awards[0].model_copy(update={"payment": each}) for each in payments]
    mine = statement("ash", awards, [])
    assert [str(line.amount) for line in mine.lines] == lines
    assert mine.total == sum(map(Decimal, lines))


def test_payments_and_make_whole_are_rounded_together(lumpy):
    award = lumpy.awards[0].model_copy(update={"payment": 1.003})
    owed = lumpy.make_whole[0].model_copy(update={"amount": 2.004})
    assert list(map(str, totals(statement("ash", [award], [owed])))) == ["1.00", "2.01", "3.01"]


def test_a_store_pays_for_what_it_charges():
    offers = (
        storage("s", 100, 100, provider="store"),
        renewable("w", {"p1": 500, "p2": 0}, 10),
        generator("peaker", 1000, 100),
    )
    result = cleared(market(*offers, periods=demands(100, 200)))
    mine = statement("store", result.awards, result.make_whole)
    assert [line.amount for line in mine.lines] == [-100 * 10, 100 * 100]
    assert mine.total == 100 * (100 - 10)
