"""An open auction's products can be edited until there are offers for them."""

from concurrent.futures import ThreadPoolExecutor

import pytest

import freqclear
from freqclear.db.database import Database
from freqclear.market.audit import audit_database
from tests.clearing.markets import demands, generator, market, period, response
from tests.harness.clients import ok, own, refused
from tests.harness.forms import form_at, form_in
from tests.harness.pages import Shown, browsing, text_of
from tests.service.timetables import days, plan, schedule

UNTIMED = {"direction": "up", "sustain_s": None, "spinning": False}
RAMP = UNTIMED | {"delay_s": 0, "lag_s": 0, "counted_share": 1, "deadband_hz": 0}
RAMP |= {"curve": None, "trigger_deviation_hz": None}
PRODUCTS = {"fast": {"delivery_time_s": 1}, "slow": {"delivery_time_s": 10}, "reserve": {}}


def named(id, product, **more):
    return response(id, 2000, 3, None, product=product, **more)


def edit(operator, auction, **products):
    return operator.patch(auction, json={"products": products})


def test_products_are_added_changed_and_removed_on_the_record(api, operator):
    document = market(response("own-times", 10, 1, 1), periods=[period(1000)])
    auction = operator.auction(document, products=PRODUCTS)
    changes = {"fast": {"delivery_time_s": 2}, "slow": None, "FCR": {"direction": "both"}}
    client = freqclear.Client(operator.url, operator.key)
    assert client.change_auction(auction[-16:], products=changes)["products"] == {
        "fast": RAMP | {"delivery_time_s": 2},
        "reserve": UNTIMED,
        "FCR": UNTIMED | {"direction": "both"},
    }
    refused(operator.post(f"{auction}/offers", json=named("late", "slow")), 422, "no product")
    ok(operator.post(f"{auction}/offers", json=named("r", "fast")))
    awards = operator.clear(auction)["result"]["awards"]
    assert {x["offer"]: x["delivery_time_s"] for x in awards} == {"own-times": 1, "r": 2}
    refused(edit(operator, auction, reserve=None), 409, "gate")
    database = Database(api.settings["database_url"])
    assert [each for each in audit_database(database).findings if auction[-16:] in each] == []
    database.engine.dispose()


def test_a_refusal_gives_its_true_cause(operator):
    unit = generator("gas", 100, 1, response=[{"product": "slow", "max_mw": 5, "price": 1}])
    document = market(named("a", "fast"), named("b", "fast"), unit, periods=demands(50))
    need = {"id": "backup", "products": ["reserve"], "min_mw": 1}
    auction = operator.auction(document, products=PRODUCTS, requirements=[need])
    before = ok(operator.get(auction))
    for products, status, cause in [
        ({"fast": {"delivery_time_s": 2}}, 409, "offers for it: 2 from 'co'"),
        ({"slow": None}, 409, "offers for it: 1 from 'co'"),
        ({"reserve": None}, 409, "a requirement names it: 'backup'"),
        ({"fats": None}, 422, "no such product"),
        ({"relay": {"trigger_deviation_hz": 49.7}}, 422, "trigger_deviation_hz"),
        ({"bent": {"delivery_time_s": -1}}, 422, "products.bent.delivery_time_s"),
        ({f"n{n}": {} for n in range(200)}, 422, "over the limit of 200"),
    ]:
        refused(edit(operator, auction, **products, more={}), status, cause)
    assert ok(operator.get(auction)) == before

    ok(edit(operator, auction, fast=PRODUCTS["fast"], reserve={"sustain_s": 3600}, more={}))
    ok(operator.put(f"{auction}/offers?provider=co", json=[]))
    assert list(ok(edit(operator, auction, fast=None, slow=None))["products"]) == [
        "reserve",
        "more",
    ]


def test_an_offer_that_races_a_removal_never_outlives_its_product(operator):
    provider = operator.provider()
    products = {f"n{n}": {"delivery_time_s": 1} for n in range(10)}
    auction = operator.auction(products=products)
    with ThreadPoolExecutor(2) as pool:
        for name in products:
            offer = pool.submit(provider.post, f"{auction}/offers", json=own(named(name, name)))
            removal = edit(operator, auction, **{name: None})
            assert (offer.result().status_code, removal.status_code) in [(201, 409), (422, 200)]
    assert provider.ids(auction) == list(ok(operator.get(auction))["products"])


def test_a_schedules_day_changes_alone_unless_standing_offers_entered_it(operator):
    path = schedule(operator, plan({"length_minutes": 720}, {"products": PRODUCTS}, paused=True))
    ok(operator.post(f"{path}/offers", json=named("r", "fast")))
    template = ok(operator.patch(path, json={"paused": False}))["template"]
    day = f"/v1/auctions/{list(days(operator, path).values())[-1]['id']}"
    refused(edit(operator, day, fast={}), 409, "offers for it")
    ok(edit(operator, day, slow={"delivery_time_s": 5}))
    assert ok(operator.get(path))["template"] == template
    ok(operator.post(f"{day}/cancellation"))
    assert "own definition of slow" in ok(operator.post(f"{day}/copies"))["notices"][0]
    ok(operator.delete(path))


def test_the_console_edits_one_product_at_a_time(operator):
    droop = {"deadband_hz": 0.015, "curve": [{"deviation_hz": 0.2, "share": 0.05}], "lag_s": 0.5}
    auction = operator.auction(market(named("r", "fast")), products=PRODUCTS | {"droop": droop})
    browser, before = browsing(operator), ok(operator.get(auction))["products"]
    rows = Shown(browser, f"{auction}/products").table("Products")[1:]
    assert [row[-1] for row in rows] == ["1 offer", "Edit", "Edit", "Edit"]

    def send(name, typed=None, button="Save the product"):
        reply = form_at(browser, f"{auction}/product{name and '?name='}{name}", button).send(typed)
        return reply.status_code if reply.is_redirect else text_of(reply.text)

    assert [send(name) for name in before] == [303] * 4
    assert "Response over time" in send("slow", {"delivery_time_s": "4"}, "Draw the product")
    assert "there are offers for it" in send("fast", {"delivery_time_s": "4"})
    assert "Another product has this name" in send("", {"name": "slow", "delivery_time_s": "4"})
    assert "Leave it empty" in send("slow", {"no_times": "yes"})
    assert ok(operator.get(auction))["products"] == before

    assert send("slow", {"name": "steady", "delay_s": "2"}) == 303
    assert send("reserve", {"no_times": None, "delivery_time_s": "30"}) == 303
    assert send("", {"name": "FCR", "no_times": "yes", "direction": "both"}) == 303
    assert send("droop", button="Remove") == 303
    assert ok(operator.get(auction))["products"] == {
        "fast": before["fast"],
        "steady": RAMP | {"delay_s": 2, "delivery_time_s": 10},
        "reserve": RAMP | {"delivery_time_s": 30},
        "FCR": UNTIMED | {"direction": "both"},
    }


def test_a_stale_page_keeps_a_colleagues_edit_even_after_a_drawing(operator):
    auction, browser = operator.auction(products=PRODUCTS), browsing(operator)
    colleague, save = operator.person("operator"), "Save the product"
    draw = form_at(browser, f"{auction}/product?name=slow", "Draw the product")
    ok(edit(colleague, auction, slow={"delivery_time_s": 8}))
    reply = form_in(browser, draw.send({"delay_s": "2"}), save).send()
    assert (reply.status_code, colleague.name in reply.text) == (412, True)
    assert (merged := form_in(browser, reply, save)).send().status_code == 303
    slow = ok(operator.get(auction))["products"]["slow"]
    assert (slow["delay_s"], slow["delivery_time_s"]) == (2, 8)
    ok(edit(colleague, auction, slow=None))
    assert "The product is gone" in merged.send({"delay_s": "3"}).text


@pytest.mark.slow
def test_a_what_if_can_be_read_after_its_product_has_gone(operator):
    droop = {"curve": [{"deviation_hz": 0.2, "share": 1}]}
    auction = operator.auction(market(named("r", "droop")), products={"droop": droop})
    trial = ok(operator.post(f"{auction}/what-ifs?wait=100", json={}))["id"]
    browser, period = browsing(operator), f"{auction}/period?id=p1&what_if={trial}"
    pages = f"/clearings/{trial}", period, f"{auction}/awards?clearing={trial}"
    before = [Shown(browser, each).text.partition("History")[2] for each in pages]
    ok(operator.put(f"{auction}/offers?provider=co", json=[]))
    ok(edit(operator, auction, droop=None))
    assert [Shown(browser, each).text.partition("History")[2] for each in pages] == before
