"""What outages and failures take off a statement."""

import random
from decimal import Decimal

import pytest

from clearing import statement
from clearing.delivery.pay import Delivered, pay_for_delivery
from clearing.documents.market import Market
from clearing.documents.result import Award, MakeWhole
from tests.clearing.markets import market, period, response

PERIODS = [period(number) for number in (1, 2)]


def won(offer, period_id, mw, price, offered=0.0):
    named = {"provider": "co", "offer": offer, "kind": "response", "period": period_id}
    paid = {"volume": mw, "price": price, "payment": mw * price, "offered_price": offered}
    return Award(**named, **paid, reason="marginal", explanation="", product="fast", zone="north")


def paid_for(delivered, *offers, **owed):
    """Each award lasts an hour."""
    amounts = [MakeWhole(provider="co", offer=id, amount=amount) for id, amount in owed.items()]
    cleared = statement("co", [each.award for each in delivered], amounts)
    book = market(*(each | {"provider": "co"} for each in offers), periods=PERIODS)
    return pay_for_delivery(cleared, delivered, Market.model_validate(book).offers.columns)


@pytest.mark.parametrize(
    ("price", "amounts"),
    [(10, [1000, -400, -150]), (-10, [-1000, 0, -250]), (0, [0, 0, 0])],
)
def test_a_payment_falls_with_what_stands_and_a_debt_does_not(price, amounts):
    paid = paid_for([Delivered(won("a", "p1", 100, price), 60, 0.75, "provisional")])
    assert [line.amount for line in paid.lines] == amounts
    assert [(x.kind, x.adjusts, x.volume, x.factor) for x in paid.lines] == [
        ("response", None, 100, None),
        ("outage", "response", -40, None),
        ("deduction", "response", None, 0.75),
    ]
    assert {(x.offer, x.period, x.product, x.zone) for x in paid.lines} == {
        ("a", "p1", "fast", "north")
    }
    assert (paid.total, paid.outages, paid.deductions) == (sum(amounts), *amounts[1:])
    assert paid.provisional


@pytest.mark.parametrize(("block", "left"), [(False, 100), (True, 450)])
def test_make_whole_falls_in_the_periods_that_it_was_owed_for(block, left):
    """100 MW at 10 lose 800 in p1 and 100 in p2, and are out in p1. A block loses as one."""
    awards = won("a", "p1", 100, 2, offered=10), won("a", "p2", 100, 9, offered=10)
    offer = response("a", 100, 10, min_mw=100, block=block)
    paid = paid_for([Delivered(awards[0], 0), Delivered(awards[1], 100)], offer, a=900)
    assert (paid.payments, paid.make_whole) == (900, left)


def test_make_whole_at_a_price_of_nothing_falls_when_a_child_fails():
    offers = response("top", 10, 4, min_mw=10), response("child", 30, 4, parent="top")
    delivered = [
        Delivered(won("top", "p1", 10, 0, offered=4), 10),
        Delivered(won("child", "p1", 30, 0, offered=4), 20, 0.5),
        Delivered(won("apart", "p1", 99, 0), 0),
    ]
    paid = paid_for(delivered, *offers, response("apart", 99, 0), top=160)
    # Of the family's 40 MW, 30 stand, and 20 are earned.
    assert [(x.kind, x.amount) for x in paid.lines if x.paid_for == "make_whole"] == [
        *(("make_whole", 160), ("outage", -40), ("deduction", -40))
    ]


@pytest.mark.parametrize("seed", range(4))
def test_no_outage_or_failure_ever_raises_pay_by_a_cent(seed):
    draw = random.Random(seed)
    offers = response("a", 9, 5, min_mw=1, block=seed > 1), response("b", 9, 5, parent="a")
    for _ in range(20):
        scale = draw.choice([0.003, 1, 1000])
        awards = [
            won(id, when, draw.uniform(1, 9), scale * draw.uniform(-3, 9), scale * draw.random())
            for id in "ab"
            for when in ("p1", "p2")
        ]
        delivered, owed = [Delivered(x, x.volume) for x in awards], scale * draw.uniform(0, 20)
        totals = [paid_for(delivered, *offers, a=owed).total]
        for _ in range(8):
            at, share = draw.randrange(4), draw.choice([0, draw.random(), 0.999])
            field = draw.choice(["standing", "factor"])
            delivered[at] = delivered[at]._replace(**{field: getattr(delivered[at], field) * share})
            totals.append(paid_for(delivered, *offers, a=owed).total)
        assert totals == sorted(totals, reverse=True)

        gone = paid_for([Delivered(each, 0) for each in awards], *offers, a=owed)
        debts = sum(min(each.payment, 0) for each in awards)
        assert gone.make_whole == 0
        assert abs(gone.total - Decimal(debts)) <= Decimal("0.01") * sum(
            x.payment < 0 for x in awards
        )
