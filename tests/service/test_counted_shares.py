"""In the service, an offer's counted share comes only from its provider's qualification."""

import pytest

from tests.clearing.markets import demands, generator, market, period, response
from tests.harness.clients import ok, own, refused
from tests.harness.pages import browsing, text_of

SITE = own(response("site", 3000, 5, 1))
UNIT = own(generator("unit", 50, 1, response=[{"max_mw": 5, "delivery_time_s": x} for x in (1, 2)]))


def set_share(operator, provider, share):
    path = f"/v1/providers/{provider.name}/qualification"
    return ok(operator.put(path, json={"counted_share": share}))["qualification"]


def shares_in(operator, auction):
    offers = ok(operator.get(f"{auction}/market"))["offers"]
    return [x.get("counted_share", 1) for each in offers for x in each.get("response") or [each]]


def test_nobody_states_another_share_and_stored_offers_can_be_sent_back(operator):
    provider = operator.provider(counted_share=0.5)
    auction = operator.auction(market(periods=demands(10)))
    book, stated = f"{auction}/offers", {"max_mw": 5, "delivery_time_s": 1, "counted_share": 0.9}
    table = "id,kind,max_mw,price,delivery_time_s,counted_share\nsite,response,9,1,1,0.9\n"
    for reply in (
        provider.post(book, json=SITE | {"counted_share": 1}),
        provider.post(book, json=SITE | {"counted_share": 0.4}),
        provider.post(book, json=UNIT | {"response": stated}),
        provider.post(book, content=table, headers={"Content-Type": "text/csv"}),
        operator.post(book, json=SITE | {"provider": provider.name, "counted_share": 0.9}),
    ):
        refused(reply, 422, "counted_share", "qualification, which has 0.5")
    refused(
        operator.post(book, json=SITE | {"provider": "new", "counted_share": 0.5}), 422, "has 1"
    )

    ok(provider.post(book, json=[SITE | {"counted_share": 0.5}, UNIT]))
    assert shares_in(operator, auction) == [0.5] * 3
    stored, file = provider.items(book), provider.get(book, params={"format": "csv"}).content
    set_share(operator, provider, 0.25)
    ok(provider.put(book, json=stored))
    ok(provider.put(book, content=file, headers={"Content-Type": "text/csv"}))
    assert shares_in(operator, auction) == [0.25] * 3
    assert ok(provider.get("/v1/me"))["qualification"]["counted_share"] == 0.25
    page = browsing(provider).get(book.removeprefix("/v1"))
    assert "Your response is counted here at 0.25" in text_of(page.text)
    assert "counted_share" not in set_share(operator, provider, None)
    assert shares_in(operator, auction) == [1] * 3


def test_a_sealed_book_keeps_its_shares(operator):
    """A loss of 1,000 MW takes 2,000 MW at half share, whose ask of 5 makes the good's price 10."""
    provider, auction = (
        operator.provider(),
        operator.auction(market(periods=[period(1, 1000, 1e6)])),
    )
    ok(provider.post(f"{auction}/offers", json=SITE))
    set_share(operator, provider, 0.5)
    operator.clear(auction)

    def award():
        (row,) = provider.items(f"{auction}/awards")
        return row["volume"], row["price"], row["counted_share"]

    assert award() == pytest.approx((2000, 5, 0.5))
    assert operator.items(f"{auction}/prices")[0]["response"][0]["price"] == pytest.approx(10)

    set_share(operator, provider, 0.8)
    wanted = {"reason": "A wrong forecast", "periods": [{"losses_mw": {"unit": 500}}]}
    ok(operator.post(f"{auction}/corrections?wait=100", json=wanted))
    assert award() == pytest.approx((1000, 5, 0.5))
    copy = ok(operator.post(f"{auction}/copies", json={"date": "2027-02-01", "with_offers": True}))
    assert shares_in(operator, f"/v1/auctions/{copy['id']}") == [0.8]
    auction_id = auction.rpartition("/")[2]
    history = browsing(operator).get("/history", params={"auction": auction_id})
    assert f"Response counted: {provider.name} at 0.5" in text_of(history.text)
