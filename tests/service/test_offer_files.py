"""Offers as spreadsheets, as tables turned to JSON, and as typed in the console's form."""

import json

import pandas as pd
import pytest

from clearing import Market
from tests.clearing.markets import inertia, market, period
from tests.files.every_offer import EVERY_FIELD
from tests.harness.clients import Client, ok, own, refused

TERMS = EVERY_FIELD | {"offers": []}
OFFERS = [own(offer) for offer in EVERY_FIELD["offers"]]
DAY = market(periods=[period(number, hours=0.5) for number in range(1, 49)]) | {"currency": "GBP"}


def ladder(*prices):
    rows = (f"response,p{n},10,{price},1\n" for n in range(1, 49) for price in prices)
    return "kind,period,max_mw,price,delivery_time_s\n" + "".join(rows)


@pytest.mark.parametrize("form", ["csv", "xlsx"])
def test_a_download_holds_all_of_ones_own_offers_and_uploads_unchanged(operator, form):
    auction, trader = operator.auction(TERMS), operator.provider(losses=None, may_declare=None)
    book = f"{auction}/offers"
    ok(operator.post(book, json=inertia("sealed", 5, 1, provider="rival")))
    ok(trader.post(book, json=[*OFFERS, own(inertia("=1+1", 5, 1)), own(inertia(" 007", 5, 1))]))
    before, events = trader.items(book), trader.items("/v1/history")

    file = trader.get(book, params={"format": form, "limit": 1})
    assert file.headers["Content-Disposition"].endswith(f'_2027-01-11.{form}"')
    unchanged = {"If-Match": file.headers["ETag"]}
    assert ok(trader.put(book, content=file.content, headers=unchanged))["items"] == before
    assert trader.items("/v1/history") == events
    ok(trader.post(book, json=own(inertia("later", 5, 1))))
    refused(trader.put(book, content=file.content, headers=unchanged), 412)

    copy = operator.auction(TERMS)
    ok(operator.post(f"{copy}/offers", content=operator.get(f"{book}?format={form}").content))
    assert operator.items(f"{copy}/offers") == operator.items(book)


def test_a_ladder_with_no_ids_is_never_doubled_or_overwritten_in_silence(operator):
    auction, trader = operator.auction(DAY), operator.provider()
    book = f"{auction}/offers"
    assert "notices" not in ok(trader.post(book, content=ladder(1, 2, 3, 4, 5)))
    ids = trader.ids(auction)
    assert len(ids) == 5 * 48

    refused(trader.post(book, content=ladder(1, 2, 3, 4, 5)), 422, "row 2", "already stored")
    ok(trader.put(book, content=ladder(5, 4, 3, 2, 1)))
    assert trader.ids(auction) == ids
    (notice,) = ok(trader.post(book, content=ladder(6)))["notices"]
    assert ids[0] in notice
    assert set(ids) < set(trader.ids(auction))


def test_nulls_from_a_table_count_as_absent(operator):
    table = json.loads(pd.DataFrame(EVERY_FIELD["offers"]).to_json(orient="records"))
    assert (table[0]["max_mw"], repr(table[5]["units"])) == (None, "3.0")
    assert Market(**TERMS | {"offers": table}) == Market(**EVERY_FIELD)

    auction, trader = operator.auction(TERMS), operator.provider(losses=None, may_declare=None)
    stored = ok(trader.put(f"{auction}/offers", json=OFFERS))["items"]
    unnamed = [row | {"provider": None} for row in table]
    assert ok(trader.put(f"{auction}/offers", json=unnamed))["items"] == stored
    ok(trader.put(f"{auction}/offers/parent", json=unnamed[0] | {"id": None}))
    refused(trader.post(f"{auction}/offers", json=unnamed[0] | {"price": None}), 422, "required")


def test_a_null_forecast_keeps_the_figure(operator):
    auction = operator.auction(market(periods=[period(1, damping_mw_per_hz=None), period(2)]))
    rows = pd.DataFrame([{"id": "p1", "inertia_mws": 5}, {"id": "p2", "losses_mw": {"unit": 7}}])
    body = {"periods": json.loads(rows.to_json(orient="records"))}
    periods = ok(operator.patch(f"{auction}/forecasts", json=body))["periods"]
    assert [(x["inertia_mws"], x["losses_mw"]["unit"]) for x in periods] == [(5, 1000), (2e5, 7)]


@pytest.fixture
def at_the_form(operator):
    auction, trader = operator.auction(DAY), operator.provider()
    browser = Client(operator.url, key=None).signed_in(trader.key)
    page = f"{auction.removeprefix('/v1')}/offers"

    def enter(**typed):
        fields = {"price": "1", "max_mw": "1", "delivery_time_s": "1"} | typed
        reply = browser.post(f"{page}/new", data=browser.form(f"{page}/new", **fields))
        return reply, trader.items(f"{auction}/offers")

    return enter, browser, page


def test_the_form_takes_what_a_file_does(at_the_form):
    enter, browser, page = at_the_form
    _, (offer,) = enter(max_mw="1,800", price="£2,5", delay_s="500 ms", periods="p1-p3, p8")
    assert (offer["max_mw"], offer["price"], offer["delay_s"]) == (1800, 2.5, 0.5)
    assert offer["periods"] == ["p1", "p2", "p3", "p8"]
    assert len(enter(id="all day", periods="all")[1][0]["periods"]) == 48

    assert f'href="{page}?format=csv"' in browser.get(page).text
    assert f'{offer["id"]},{offer["provider"]},response,"p1-p3, p8",2.5,1800' in (
        browser.get(f"{page}?format=csv").text
    )


def test_the_form_names_each_thing_that_it_cannot_read(at_the_form):
    reply, stored = at_the_form[0](max_mw="5 MWh", price="€3", periods="p1-p99")
    assert (reply.status_code, stored) == (422, [])
    for words in ("is not a unit of this figure", "currency, GBP", "has no period &#39;p1-p99"):
        assert words in reply.text


def test_the_form_for_forecasts_takes_a_range_of_periods(operator):
    auction = operator.auction(DAY)
    browser = Client(operator.url, key=None).signed_in(operator.key)
    page = f"{auction.removeprefix('/v1')}/run"
    typed = browser.form(page, id="p2-p3", losses_mw="unit=1,800")
    assert browser.post(f"{page}/forecasts", data=typed).is_redirect
    losses_mw = [each["losses_mw"]["unit"] for each in ok(operator.get(auction))["periods"]]
    assert losses_mw[:4] == [1000, 1800, 1800, 1000]


def test_a_standing_ladder_is_not_doubled_in_silence_either(operator):
    plan = {"name": "Daily", "time_zone": "UTC", "gate_time": "14:00", "paused": True}
    template = {"grid": DAY["grid"], "periods": {"losses_mw": {}}}
    schedule = ok(operator.post("/v1/schedules", json=plan | {"template": template}))
    book, trader = f"/v1/schedules/{schedule['id']}/offers", operator.provider()
    assert "notices" not in ok(trader.post(book, content=ladder(1)))
    refused(trader.post(book, content=ladder(1)), 422, "already stored")
    assert "which still stand" in ok(trader.post(book, content=ladder(2)))["notices"][0]
    ok(operator.delete(f"/v1/schedules/{schedule['id']}"))
