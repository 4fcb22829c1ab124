"""An open auction's products can be edited until there are offers for them."""

from concurrent.futures import ThreadPoolExecutor

import freqclear
from freqclear.audit.trail import audit
from freqclear.store.database import Database
from tests.clearing.markets import demands, generator, market, response
from tests.harness.clients import ok, own, refused
from tests.service.timetables import days, plan, schedule

PRODUCTS = {"fast": {"delivery_time_s": 1}, "slow": {"delivery_time_s": 10}, "reserve": {}}


def named(id, product, **more):
    return response(id, 2000, 3, None, product=product, **more)


def edit(operator, auction, **products):
    return operator.patch(auction, json={"products": products})


def test_products_are_added_changed_and_removed_on_the_record(api, operator):
    auction = operator.auction(market(response("own-times", 10, 1, 1)), products=PRODUCTS)
    changes = {"fast": {"delivery_time_s": 2}, "slow": None, "FCR": {"direction": "both"}}
    client = freqclear.Client(operator.url, operator.key)
    assert client.change_auction(auction[-16:], products=changes)["products"] == {
        "fast": {"delay_s": 0, "delivery_time_s": 2, "sustain_s": None},
        "reserve": {"sustain_s": None},
        "FCR": {"direction": "both", "sustain_s": None},
    }
    refused(operator.post(f"{auction}/offers", json=named("late", "slow")), 422, "no product")
    ok(operator.post(f"{auction}/offers", json=named("r", "fast")))
    awards = operator.clear(auction)["result"]["awards"]
    assert {x["offer"]: x["delivery_time_s"] for x in awards} == {"own-times": 1, "r": 2}
    refused(edit(operator, auction, reserve=None), 409, "gate")
    database = Database(api.settings["database_url"])
    assert [each for each in audit(database).findings if auction[-16:] in each] == []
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
