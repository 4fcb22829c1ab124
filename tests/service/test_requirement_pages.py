"""The console's form for a requirement, and its chart of supply."""

import html
import json
import re

import pytest

from tests.clearing.markets import demands, generator, inertia, market, offer
from tests.harness.clients import Client, filled, ok

SHARE = {
    "id": "share",
    "kind": "response",
    "products": {"fast": 2, "a, b": 0.5, "slow": -1},
    "zones": ["north"],
    "periods": ["p1", "p2"],
    "min_mw": {"p1": 10, "p2": 1200.5},
    "steps": [{"max_mw": 15, "price": 2}, {"max_mw": 1800, "price": 7.5}],
    "shortfall_price": 500,
}
FLOOR = {"id": "floor", "kind": "inertia", "min_mws": 1000, "max_mws": 3000}
TERMS = {
    "products": {"fast": {}, "a, b": {}, "slow": {}},
    "zones": ["north", "south"],
    "requirements": [SHARE, FLOOR],
}


@pytest.fixture(scope="module")
def browser(operator):
    return Client(operator.url, key=None).signed_in(operator.key)


def opened(operator, *offers):
    return operator.auction(market(*offers, periods=demands(0, 0, 0)) | TERMS).removeprefix("/v1")


def inputs(page):
    found = re.findall(r'<input[^>]* name="(\w+)"[^>]*>', page.text)
    tags = {x: re.search(rf'<input[^>]* name="{x}"[^>]*>', page.text)[0] for x in found}
    return {name: html.unescape(re.search('value="(.*?)"', tag)[1]) for name, tag in tags.items()}


def test_a_form_that_is_saved_as_it_came_changes_nothing(operator, browser):
    auction = opened(operator)
    for id in ("share", "floor"):
        page = f"{auction}/requirements/edit?id={id}"
        assert browser.post(page, data=inputs(browser.get(page))).status_code == 303
    assert filled(ok(operator.get(f"/v1{auction}"))["requirements"]) == [SHARE, FLOOR]


def test_a_form_overwrites_neither_a_colleagues_edit_nor_another_requirement(operator, browser):
    auction = opened(operator)
    page, new = (f"{auction}/requirements/edit?{query}" for query in ("id=floor", "kind=inertia"))
    stale = inputs(browser.get(page))
    assert browser.post(page, data=stale | {"min_mws": "1,500"}).status_code == 303
    assert browser.post(page, data=stale | {"action": "remove"}).status_code == 412
    again = browser.post(new, data=inputs(browser.get(new)) | {"id": "floor", "min_mws": 1})
    assert (again.status_code, "is repeated" in again.text) == (422, True)
    assert filled(ok(operator.get(f"/v1{auction}"))["requirements"]) == [
        SHARE,
        FLOOR | {"min_mws": 1500},
    ]
    browser.post(page, data=inputs(browser.get(page)) | {"action": "remove"})
    assert filled(ok(operator.get(f"/v1{auction}"))["requirements"]) == [SHARE]


def test_supply_is_weighted_and_leaves_out_what_does_not_count(operator, browser):
    def bid(id, product, zone="north", **more):
        return offer("response", id, 6, max_mw=10, product=product, zone=zone, **more)

    unit = {"response": {"product": "fast", "max_mw": 4, "price": 2}, "inertia_constant_s": 5}
    auction = opened(
        operator,
        *(bid("fast", "fast"), bid("half", "a, b"), bid("against", "slow"), bid("out", "fast")),
        *(bid("away", "fast", "south"), bid("later", "fast", periods=["p2"])),
        generator("pair", 100, 50, units=2, zone="north", **unit),
        inertia("flywheel", 9000, 0.25),
    )
    ok(operator.patch(f"/v1{auction}", json={"gate_closure": "2000-01-01T00:00:00Z"}))
    exclusion = {"provider": "co", "offer": "out", "reason": "It has tripped."}
    ok(operator.post(f"/v1{auction}/exclusions", json=exclusion))

    def drawn(id):
        page = browser.get(f"{auction}/requirement?id={id}").text
        chart = json.loads(html.unescape(re.search('data-chart="(.*?)"', page)[1]))
        return {each["label"]: each["points"] for each in chart["series"]}

    # 2 units x 4 MW x 2 at 2 / 2, then 10 MW x 2 at 6 / 2, then 10 MW x 0.5 at 6 / 0.5.
    share = drawn("share")
    assert share["offers"] == [[0, 1], [16, 1], [16, 3], [36, 3], [36, 12], [41, 12]]
    assert share["the buyer's steps"][1:-1] == [[10, 7.5], [1810, 7.5], [1810, 2], [1825, 2]]
    # 2 x 100 MW x 5 s, and then the flywheel as far as twice the maximum.
    floor = drawn("floor")
    assert floor["offers"] == [[0, 0], [1000, 0], [1000, 0.25], [6000, 0.25]]
    assert [floor[name][0][0] for name in ("minimum", "maximum")] == [1000, 3000]


def test_an_auction_for_requirements_alone_needs_no_loss(operator, browser):
    page = browser.get("/auctions/new").text
    typed = re.findall(r'value="([^"]+)"[^>]* name="(\w+\.\w+)"', page)
    fields = {name: value for value, name in typed if value != "yes"}
    fields |= {"name": "Reserve", "periods.losses_mw": "None", "periods.inertia_mws": 1}
    reply = browser.post("/auctions/new", data=browser.form("/auctions/new", **fields))
    made = ok(operator.get("/v1" + reply.headers["location"].partition("/run")[0]))
    assert made["periods"][0]["losses_mw"] == {}
