"""An offer that cannot count is told so when it is sent, and results show the real cause."""

import csv

import pytest

import freqclear
from tests.clearing.markets import (
    demands,
    generator,
    inertia,
    market,
    period,
    reduction,
    response,
)
from tests.clearing.requirement_markets import ZONES, need, sell, whole
from tests.harness.clients import ok, own
from tests.harness.forms import form_at
from tests.harness.pages import Shown, browsing
from tests.service.timetables import plan, schedule

TERMS = {
    "products": {
        "fast": {"delivery_time_s": 1},
        "high": {"delivery_time_s": 1, "direction": "down"},
    },
    "zones": ZONES,
    "requirements": [need("total", ["fast"], min_mw=50, max_mw=500, zones=["north"])],
}
GOOD = own(sell("x", 100, 5, "fast", zone="north"))
NO_ZONE = own(sell("x", 100, 5, "fast"))
TOLD = "offer 'x' counts for nothing: it names no zone, and requirement 'total' counts only 'north'"


@pytest.fixture(scope="module")
def seller(operator):
    return operator.provider(losses=None)


def opened(operator, *offers, losses_mw=None, **terms):
    return operator.auction(
        market(*offers, periods=[period(losses_mw=losses_mw or {})]) | TERMS | terms
    )


def test_every_route_that_takes_an_offer_tells_of_one_that_counts_for_nothing(operator, seller):
    offers = f"{opened(operator)}/offers"
    first = ok(seller.post(offers, json=NO_ZONE))
    table = "id,kind,product,max_mw,price\nx,response,fast,100,5\n"
    standing = f"{schedule(operator, plan({'losses_mw': {}}, TERMS))}/offers"
    for reply in (
        first,
        ok(seller.put(f"{offers}/x", json=first)),
        ok(seller.put(offers, json=[NO_ZONE])),
        ok(seller.put(offers, content=table)),
        ok(seller.post(standing, json=NO_ZONE)),
        ok(seller.put(standing, content=table)),
    ):
        assert [each.startswith(TOLD) for each in reply["notices"]].count(True) == 1
    assert "notices" not in ok(seller.put(f"{offers}/x", json=GOOD))


def test_the_client_keeps_the_notice_apart_from_the_offer(operator, seller, caplog):
    with freqclear.Client(seller.url, seller.key) as client:
        stored = client.submit_offers(opened(operator).rpartition("/")[2], NO_ZONE)
    assert stored.notices[0].startswith(TOLD)
    assert TOLD in caplog.text
    assert "notices" not in stored[0]


@pytest.mark.parametrize(
    ("offer", "words"),
    [
        (sell("x", 9, 1, "high"), "there is no loss of demand"),
        (response("x", 9, 1, 1), "counts only for the frequency limits"),
        (reduction("x", 9, 1, "link"), "unless the losses above 'link' are reduced too"),
        (whole("x", 600, 1, "fast", zone="north"), "above the 500 MW that requirement 'total'"),
        (response("x", 9, 1, 7), None),
        (reduction("x", 9, 1), None),
        (inertia("x", 9, 1), None),
        (sell("x", 0, 0, "high"), None),
    ],
)
def test_a_notice_comes_only_where_the_terms_put_an_offer_in_doubt(operator, seller, offer, words):
    auction = opened(operator, losses_mw={"unit": 900, "link": 700})
    notices = ok(seller.post(f"{auction}/offers", json=[own(offer)])).get("notices", [])
    assert [words in each for each in notices] == [True] * bool(words)


def test_a_notice_tells_nothing_of_sealed_steps_or_of_rivals(operator, seller):
    lumps = [own(whole("x", 600, 1, "fast")), own(sell("y", 9, 1, "high"))]
    told = []
    for steps, rivals in [([], []), ([(100, 9)], [sell("r", 900, 1, "fast")])]:
        requirement = need("net", {"fast": 1, "high": -1}, steps, min_mw=0)
        total = need("total", ["fast"], steps, min_mw=0)
        auction = opened(operator, *rivals, requirements=[requirement, total])
        told.append(ok(seller.post(f"{auction}/offers", json=lumps))["notices"])
    assert told[0] == told[1]


def test_the_console_tells_it_after_a_form_and_after_an_upload(operator, seller):
    browser, typed = browsing(seller), {"id": "x", "product": "fast", "max_mw": "9", "price": "5"}
    table = b"id,kind,product,max_mw,price\ny,response,fast,100,5\n"
    for book in (opened(operator), schedule(operator, plan({"losses_mw": {}}, TERMS))):
        saved = form_at(browser, f"{book}/offers/new", "Save the offer").send(typed)
        shown = Shown.of(browser.get(saved.headers["location"]))
        assert f"The offer was stored. Check that this is what you meant: {TOLD}" in shown.text
        page = f"{book}/offers".removeprefix("/v1")
        uploaded = browser.post(page, data=browser.form(page), files={"file": ("a.csv", table)})
        assert TOLD.replace("'x'", "'y'") in Shown.of(uploaded).text


def test_a_ladders_step_and_the_advice_reach_the_page_and_the_download(operator):
    ladder = generator("coal", 300, 20, ladder=[{"above_mw": 100, "price": 45}])
    offers = ladder, generator("gas", 900, 80), generator("oil", 900, 1200)
    operator.clear(auction := operator.auction(market(*offers, periods=demands(50, 150, 400))))
    rows = list(csv.DictReader(operator.get(f"{auction}/awards?format=csv").text.splitlines()))
    assert [float(row["offered_price"]) for row in rows[:3]] == [20, 45, 45]
    assert [float(row["advice.price_under"]) for row in rows[-3:]] == [20, 45, 80]
    _, *lines = Shown(browsing(operator), f"{auction}/awards").table("Awards")
    assert [line[3].removesuffix(" per MWh") for line in lines[:2]] == ["20 to 45", "45"]
    assert "At a price under 20 to 80, it would have been in the money." in lines[-1][-1]


def test_a_shortfall_names_its_requirement_on_the_page_and_in_the_download(operator):
    plenty = sell("plenty", 3300, 5, "fast", zone="north")
    operator.clear(auction := opened(operator, plenty, losses_mw={"unit": 1800}))
    assert (
        "enough was offered, but requirement total allows no more"
        in Shown(browsing(operator), auction).text
    )
    (row,) = csv.DictReader(operator.get(f"{auction}/security?format=csv").text.splitlines())
    assert (row["shortfall_cause"], row["shortfall_requirements"]) == ("requirement", "total")
