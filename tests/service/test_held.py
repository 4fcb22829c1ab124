"""`held_mw` through forecasts, products, what-ifs, corrections, copies, schedules and pages."""

import pytest

from tests.clearing.markets import market, offer, period
from tests.clearing.requirement_markets import need
from tests.harness.clients import ok, own, refused
from tests.harness.forms import form_at
from tests.harness.pages import Shown, browsing
from tests.service.test_schedule_edits import BLOCKS, Daily
from tests.service.timetables import plan

PRODUCTS = {"fast": {"delivery_time_s": 1}, "spare": {"delivery_time_s": 2}}
MORE = offer("response", "more", 12, max_mw=1000, product="fast")


def opened(operator, *offers, **terms):
    periods = [period(1, held_mw={"fast": 400}), period(2)]
    return operator.auction(market(*offers, periods=periods), products=PRODUCTS, **terms)


def held(operator, auction):
    return [each.get("held_mw") for each in ok(operator.get(auction))["periods"]]


def bought(result):
    return [row["volume"] for row in result]


def test_it_is_forecast_tried_cleared_and_corrected(operator):
    auction = opened(operator, MORE)
    forecasts = f"{auction}/forecasts"
    ok(operator.patch(forecasts, json={"periods": [{"id": "p1", "held_mw": {"spare": 50}}]}))
    ok(operator.patch(forecasts, content="period,Held fast (GW)\np2,0.1"))
    assert held(operator, auction) == [{"fast": 400, "spare": 50}, {"fast": 100}]

    misspelt = {"periods": [{"held_mw": {"Fast": 5}}]}
    for reply in (
        operator.patch(forecasts, json=misspelt),
        operator.patch(forecasts, content="period,held_mw.Fastest\np2,5"),
        operator.post(f"{auction}/what-ifs", json=misspelt),
    ):
        assert len(refused(reply, 422, "the market has no product 'Fast")["errors"]) == 1

    none = {"periods": [{"held_mw": {"fast": 0}}]}
    tried = ok(operator.post(f"{auction}/what-ifs?wait=100", json=none))
    assert tried["result"]["cost"] == pytest.approx(12 * (950 + 1000))
    operator.clear(auction)
    assert bought(operator.items(f"{auction}/awards")) == [550, 900]
    correction = {"reason": "Less was held", "periods": [{"id": "p1", "held_mw": {"fast": 300}}]}
    ok(operator.post(f"{auction}/corrections?wait=100", json=correction))
    assert bought(operator.items(f"{auction}/awards")) == [650, 900]


def test_a_copy_for_another_day_says_that_it_relies_on_it(operator):
    copy = ok(operator.post(f"{opened(operator)}/copies", json={"date": "2031-01-13"}))
    assert held(operator, f"/v1/auctions/{copy['id']}") == [{"fast": 400}, None]
    assert "it relies on the same held_mw" in str(copy["notices"])


def test_a_held_product_stays_as_it_is_defined(operator):
    auction = opened(operator)
    for change in (None, {"delivery_time_s": 9}):
        reply = operator.patch(auction, json={"products": {"fast": change}})
        refused(reply, 409, "some of it is held in 'p1'", "set its held_mw to 0 first")
    ok(operator.patch(f"{auction}/forecasts", json={"periods": [{"held_mw": {"fast": 0}}]}))
    ok(operator.patch(auction, json={"products": {"fast": None}}))
    assert held(operator, auction) == [None, None]
    history = Shown(browsing(operator), "/history", auction=auction.rpartition("/")[2]).text
    assert "Held, fast (MW)" in history


def test_a_notice_tells_a_provider_nothing_of_it(operator):
    auction, provider = (
        opened(operator, requirements=[need(products=["fast"], max_mw=500)]),
        operator.provider(),
    )
    lump = own(MORE) | {"min_mw": 200, "periods": ["p1"]}
    assert not ok(provider.post(f"{auction}/offers", json=lump)).get("notices")


def test_a_notice_counts_a_lump_at_its_providers_share(operator):
    auction = opened(operator, requirements=[need(products=["fast"], max_mw=500)])

    def notices(share):
        provider = operator.provider(counted_share=share)
        reply = provider.post(f"{auction}/offers", json=own(MORE) | {"min_mw": 800})
        return " ".join(ok(reply).get("notices", []))

    assert "its least volume is above the 500 MW" in notices(1)
    assert notices(0.5) == ""
    assert notices(0) == "offer 'more' counts for nothing: its counted_share is 0"


def test_the_console_takes_it_and_shows_it(operator):
    auction = opened(operator, MORE, requirements=[need(products=["fast"], min_mw=1100)])
    browser = browsing(operator)
    form = form_at(browser, f"{auction}/run", "Update")
    assert form.send({"id": "p2", "held_mw": "spare=25"}).status_code == 303
    operator.clear(auction)
    rows = Shown(browser, auction).table("Forecasts")
    assert [row[-1] for row in rows] == ["Held already MW, not paid here", "fast 400", "spare 25"]
    page = Shown(browser, f"{auction}/requirement", id="need")
    assert "400 MW is held already. 700 MW was bought." in page.text


def test_a_schedule_gives_it_to_each_day_by_period(operator):
    template = {"products": PRODUCTS, "forecasts": [{"id": "p2", "held_mw": {"fast": 0}}]}
    daily = Daily(operator, plan(BLOCKS | {"held_mw": {"fast": 400}}, template))
    day = daily.open()
    assert held(operator, day) == [{"fast": mw} for mw in (400, 0, 400, 400, 400, 400)]
    refused(daily.edit({"products": {"fast": None}}), 422, "the market has no product 'fast'")
    ok(daily.edit(query="?open_days=true", held_mw={"fast": None}))
    assert held(operator, day) == [None] * 6
