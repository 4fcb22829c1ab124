"""One name is one thing, against all that the service has stored."""

import secrets
import sys
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module

import pytest

from clearing.documents.names import name_key
from freqclear.db.database import Database
from freqclear.market.audit import audit_database
from tests.clearing.markets import market, period, response
from tests.clearing.test_names import TWINS
from tests.harness.clients import Client, ok, own, refused
from tests.harness.pages import Shown, browsing
from tests.harness.processes import Api
from tests.service.timetables import days, plan, schedule

FIELDS = "id", "exclusive_group", "shared_capacity", "together"
# The service as it was before it compared spellings. It stores the keys, as migration 0010 does.
ANY_SPELLING = (
    "import runpy, sys, freqclear.market.order_book; "
    "sys.modules['clearing.documents.names'].name_key = str; "
    "del sys.argv[0]; runpy.run_path(sys.argv[0], run_name='__main__')"
)


def offer(id, **names):
    return own(response(id, 100, 1)) | names


@pytest.fixture(scope="module")
def daily(operator):
    path = schedule(operator, plan(first_date="2900-01-01"))
    yield path
    ok(operator.delete(path))


@pytest.mark.parametrize("field", FIELDS)
@pytest.mark.parametrize("is_standing", [False, True])
def test_a_later_offer_cannot_respell_its_providers_names(operator, daily, field, is_standing):
    offers = f"{daily if is_standing else operator.auction()}/offers"
    provider, rival = operator.provider(), operator.provider()
    first = offer("a") | {field: "North site"}
    twin = offer("b") | {field: "north\xa0site"}
    ok(provider.post(offers, json=first))
    words = "'north<no-break space>site' and 'North site'"
    refused(provider.post(offers, json=twin), 422, field, words)
    many = [offer(f"m{n}") | {field: f"g{n}"} for n in range(30)]
    refused(provider.post(offers, json=[*many, twin]), 422, f"[30].{field}", words)
    ok(rival.post(offers, json=twin))
    # Once no offer has the old spelling, the new one is free.
    ok(provider.put(offers, json=[twin]))
    refused(provider.post(offers, json=first), 422, "'North site' and")


def test_the_last_member_of_a_group_may_respell_it(operator):
    offers, provider = f"{operator.auction()}/offers", operator.provider()
    ok(provider.post(offers, json=[offer(id, shared_capacity="north") for id in "ab"]))
    refused(provider.put(f"{offers}/a", json=offer("a", shared_capacity="North")), 422, "'north'")
    provider.delete(f"{offers}/b")
    ok(provider.put(f"{offers}/a", json=offer("a", shared_capacity="North")))


@pytest.mark.parametrize("second", ["North Site", "North\xa0site"])
def test_a_file_cannot_spell_a_group_twice(operator, second):
    table = "id,kind,delivery_time_s,max_mw,price,exclusive_group\n"
    table += f"a,response,1,50,1,North site\nb,response,1,50,2,{second}\n"
    sent = operator.provider().post(f"{operator.auction()}/offers", content=table.encode())
    refused(sent, 422, "row 3", "and 'North site'")


def test_a_provider_has_one_spelling_whether_or_not_it_is_registered(operator, daily):
    registered, unregistered = operator.provider().name, f"co-{secrets.token_hex(4)}"
    ok(operator.post(f"{operator.auction()}/offers", json=offer("a", provider=unregistered)))
    for name in (registered, unregistered):
        twin = name.upper()
        words = f"'{twin}' and '{name}'"
        refused(operator.post("/v1/providers", json={"name": twin}), 409, words)
        for place in (operator.auction(), daily):
            refused(operator.post(f"{place}/offers", json=offer("a", provider=twin)), 422, words)
        refused(operator.post("/v1/auctions", json=market(offer("a", provider=twin))), 422, words)
    ok(operator.post("/v1/providers", json={"name": unregistered}))
    # A provider learns nothing by trying a rival's name.
    tried = operator.provider().post(f"{daily}/offers", json=offer("a", provider=twin))
    assert unregistered not in refused(tried, 403)["detail"]


def test_of_requests_that_race_only_one_spelling_is_stored(operator, daily):
    auction, provider = operator.auction(), operator.provider()

    def stored(*requests):
        with ThreadPoolExecutor(len(requests)) as pool:
            replies = pool.map(lambda each: each[0].post(each[1], json=each[2]), requests)
            return sum(each.is_success for each in replies)

    for _ in range(4):
        name = f"co-{secrets.token_hex(4)}"
        a, b, c, d = name, name.upper(), f"{name} ", f" {name}"
        by_operator = [
            (operator, "/v1/providers", {"name": a}),
            (operator, "/v1/providers", {"name": b}),
            (operator, f"{auction}/offers", offer("a", provider=c)),
            (operator, f"{daily}/offers", offer("a", provider=d)),
        ]
        assert stored(*by_operator) == 1
        groups = [offer(f"{name}-{n}", shared_capacity=x) for n, x in enumerate((a, b, c, d))]
        assert stored(*((provider, f"{auction}/offers", each) for each in groups)) == 1


def test_no_change_to_the_terms_adds_a_second_spelling(operator, daily):
    required = {"id": "floor", "kind": "inertia", "min_mws": 0}
    auction = operator.auction(market(response("r", 2000, 1), periods=[period(1), period(2)]))
    ok(operator.put(f"{auction}/requirements", json={"requirements": [required]}))
    twin, words = {"periods": [{"id": "p2", "losses_mw": {"Unit": 600}}]}, "'Unit' and 'unit'"
    refused(operator.patch(f"{auction}/forecasts", json=twin), 422, words)
    refused(operator.post(f"{auction}/what-ifs", json=twin), 422, words)
    refused(operator.patch(daily, json={"template": {"forecasts": twin["periods"]}}), 422, words)
    another = {"requirements": [required | {"id": "Floor"}]}
    refused(operator.patch(f"{auction}/requirements", json=another), 422, "'Floor' and 'floor'")
    zones = {"zones": ["north", "North"]}
    refused(operator.post("/v1/auctions", json=market() | zones), 422, "'North' and 'north'")
    refused(operator.post("/v1/schedules", json=plan(template=zones)), 422, "template.zones[1]")
    operator.clear(auction)
    refused(operator.post(f"{auction}/corrections", json=twin | {"reason": "Late"}), 422, words)


def test_a_qualification_spells_names_as_the_markets_do(operator):
    name = f"fast-{secrets.token_hex(4)}"
    provider = operator.provider(products=[name.upper()])
    auction = operator.auction(products={name: {"delivery_time_s": 1}})
    sent = provider.post(f"{auction}/offers", json=offer("a", product=name, delivery_time_s=1))
    refused(sent, 422, f"not qualified for product '{name}', only '{name.upper()}'")
    path = f"/v1/providers/{provider.name}/qualification"
    ok(operator.put(path, json={"products": [name.upper()], "max_mw": 5}))
    refused(operator.put(path, json={"products": [f"{name} "]}), 422, f"'{name} ' and '{name}'")
    refused(operator.put(path, json={"zones": ["up", "Up"]}), 422, "zones: 'Up' and 'up'")


def test_nothing_that_is_given_twice_is_passed_over(operator):
    auction = operator.auction()
    twice = '{"periods": [{"losses_mw": {"unit": 1800, "unit": 900}}]}'
    refused(operator.patch(f"{auction}/forecasts", content=twice), 422, "'unit' is given twice")
    refused(operator.get(f"{auction}/offers?provider=a&provider=b"), 422, "as 'a' and as 'b'")
    table = "id,kind,provider,max_mws,price\na,H,co,1,1"
    for option in (
        "translate=kind:H=inertia&translate=kind:h=response",
        "scale=price=2&scale=price=3",
    ):
        refused(operator.post(f"{auction}/offers?{option}", content=table), 422, "is given twice")


def test_the_migration_gives_the_keys_that_the_service_looks_for():
    key_of = import_module("migrations.versions.v0010_name_keys").key_of
    names = [name for each in TWINS for name in each[:2]]
    assert list(map(key_of, names)) == list(map(name_key, names))


@pytest.mark.slow
def test_stored_twins_still_open_clear_and_can_be_changed(database_url, tmp_path):
    book = [offer("a", shared_capacity="north"), offer("A", shared_capacity="north ")]
    losses_mw = {"unit": 200, "Unit": 150}
    earlier = sys.executable, "-P", "-c", ANY_SPELLING
    with Api(tmp_path, wrapper=earlier, database_url=database_url) as api:
        operator = Client(api.ready().url)
        key = ok(operator.post("/v1/providers", json={"name": "co"}))["api_key"]
        ok(operator.post("/v1/providers", json={"name": "Co"}))
        auction = operator.auction(market(periods=[period(losses_mw=losses_mw)]))
        daily = schedule(operator, plan({"losses_mw": losses_mw}, paused=True))
        for place in (auction, daily):
            ok(Client(api.url, key).post(f"{place}/offers", json=book))

    with Api(tmp_path, database_url=database_url) as api:
        operator, provider = Client(api.ready().url), Client(api.url, key)
        for offers in (f"{auction}/offers", f"{daily}/offers"):
            ok(provider.put(offers, json=book))
            ok(provider.put(offers, content=provider.get(f"{offers}?format=csv").content))
            ok(provider.post(offers, json=offer("b", shared_capacity="north ", price=9)))
            refused(provider.post(offers, json=offer("c", shared_capacity="North")), 422, "'North'")
            assert provider.delete(f"{offers}/b").is_success
        ok(provider.put(f"{auction}/offers/A", json=book[1] | {"price": 2}))
        ok(operator.patch(f"{auction}/forecasts", json={"periods": [{"losses_mw": {"Unit": 9}}]}))
        assert operator.clear(auction)["result"]["cost"] == pytest.approx(100 * 1 + 100 * 2)
        ok(operator.patch(daily, json={"paused": False}))
        day = f"/v1/auctions/{next(iter(days(operator, daily).values()))['id']}"
        assert provider.ids(day) == ["A"]
        database = Database(database_url)
        assert audit_database(database).findings == []
        database.engine.dispose()


@pytest.mark.slow
def test_a_stored_group_with_two_spellings_enters_no_new_auction_as_two(database_url, tmp_path):
    book = [offer("twin"), offer("Twin"), offer("child", parent="shared_capacity-2")]
    for field in FIELDS[1:]:
        spellings = {f"{field}-1": "north", f"{field}-2": "north "}
        book += [offer(id, min_mw=1, **{field: name}) for id, name in spellings.items()]
    entering = ["Twin", "exclusive_group-1", "shared_capacity-1", "together-1", "twin"]
    earlier = sys.executable, "-P", "-c", ANY_SPELLING
    with Api(tmp_path, wrapper=earlier, database_url=database_url) as api:
        operator = Client(api.ready().url)
        key, auction = operator.provider().key, operator.auction()
        daily = schedule(operator, plan(paused=True))
        for place in (auction, daily):
            ok(Client(api.url, key).post(f"{place}/offers", json=book))

    with Api(tmp_path, database_url=database_url) as api:
        operator, provider = Client(api.ready().url), Client(api.url, key)
        ok(operator.patch(daily, json={"paused": False}))
        for day in days(operator, daily).values():
            assert provider.ids(f"/v1/auctions/{day['id']}") == entering
        refusal, *_ = provider.items(f"{daily}/refusals")
        assert (refusal["entered"], refusal["left_out"]) == (5, 4)
        shown = Shown(browsing(provider), f"{daily}/offers").text
        assert "Shared capacity of offer 'shared_capacity-2': it would split its group" in shown
        assert "'north ' and 'north' differ" in shown
        assert "use one spelling" in shown

        copy = ok(operator.post(f"{auction}/copies", json={"with_offers": True}))
        assert provider.ids(f"/v1/auctions/{copy['id']}") == entering
        assert "it would split its group" in " ".join(copy["notices"])
