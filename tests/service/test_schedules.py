"""Schedules and their standing offers, on a service whose clock the tests put forward.

The clock never goes back, so each test has a later stretch of time, and ends its schedules.
"""

import json
import re
from concurrent.futures import ThreadPoolExecutor
from datetime import date, datetime, timedelta

import pytest
import sqlalchemy as sa

from clearing.documents.terms import Terms
from freqclear.access.signing import PublicKeys
from freqclear.db.database import Database
from freqclear.db.schema import schedules
from freqclear.market.audit import Witness, audit_connection, audit_database
from freqclear.market.receipts import Receipt
from freqclear.market.schedule_documents import Template
from tests.clearing.markets import market, response
from tests.harness.clients import Client, filled, ok, own, refused
from tests.harness.forms import form_at
from tests.harness.pages import Shown, browsing
from tests.paths import ROOT
from tests.service.timetables import day, days, plan, schedule

BY_HAND = {"clear_at_gate": False}
TWO_HALVES = {"length_minutes": 720}


@pytest.fixture(scope="module")
def api(api_on_clock):
    return api_on_clock


@pytest.fixture
def operator(api):
    operator = Client(api.url)
    yield operator
    for each in operator.items("/v1/schedules"):
        ok(operator.delete(f"/v1/schedules/{each['id']}"))
    for each in operator.items("/v1/auctions"):
        if each["state"] in ("open", "closed"):
            ok(operator.post(f"/v1/auctions/{each['id']}/cancellation"))


@pytest.fixture
def database(api):
    database = Database(api.settings["database_url"])
    yield database
    database.engine.dispose()


def last_sunday(year, month):
    last = date(year, month, 31)
    return last - timedelta(days=last.isoweekday() % 7)


def open_only(operator, clock, path, wanted):
    """Resumes a paused schedule for one day, whose gate is still to come."""
    clock.set(f"{wanted - timedelta(days=2)}T20:00Z")
    ok(operator.patch(path, json={"paused": False, "last_date": str(wanted)}))
    return day(operator, path, str(wanted))


def test_a_template_has_every_term():
    assert Terms.model_fields.keys() - Template.model_fields.keys() == {"name", "time_zone"}


@pytest.mark.slow
def test_days_open_ahead_and_clear_at_the_gate_with_standing_offers(
    operator, clock, year, database
):
    path = schedule(operator, plan(TWO_HALVES, first_date=f"{year}-01-13"))
    cheap, dear = operator.provider(), operator.provider()
    ok(cheap.put(f"{path}/offers", json=[own(response("r", 600, 2, 1))]))
    ok(dear.put(f"{path}/offers", content="kind,max_mw,price,delivery_time_s\nresponse,900,5,1\n"))
    assert days(operator, path) == {}

    clock.set(f"{year}-01-12T00:00Z")
    first, second = (day(operator, path, f"{year}-01-{n}") for n in (13, 14))
    shown = ok(cheap.get(first))
    assert (shown["name"], shown["time_zone"]) == (f"Daily {year}-01-13", "Europe/London")
    assert (shown["start"], shown["gate_closure"]) == (
        f"{year}-01-12T23:00:00Z",
        f"{year}-01-12T14:00:00Z",
    )
    assert cheap.ids(first) == cheap.ids(path) == ["r"]
    ok(cheap.put(f"{first}/offers/r", json=own(response("r", 700, 2, 1))))
    told = ok(cheap.put(f"{path}/offers", json=[own(response("r", 1, 2, 1))]))
    assert told["notices"][0].endswith(f"{year}-01-13, {year}-01-14")
    assert ok(cheap.get(f"{second}/offers/r"))["max_mw"] == 600

    clock.set(f"{year}-01-12T14:00Z")
    day(operator, path, f"{year}-01-13", "cleared")
    # The dear offer sets the price. The cheap one has its 700 MW for that day, over 24 hours.
    assert ok(cheap.get(f"{first}/statement"))["total"] == f"{700 * 5 * 24}.00"
    assert [each["state"] for each in days(operator, path).values()] == ["cleared", "open"]
    assert audit_database(database).findings == []


def test_whatever_names_a_period_keeps_its_time_of_day(operator, clock, year):
    # From 23:00, p5 starts at 01:00 and p48 at 22:30.
    figures = {"forecasts": [{"id": "p48", "inertia_mws": 7}, {"id": "p5", "inertia_mws": 8}]}
    path = schedule(operator, plan(template=figures, paused=True, **BY_HAND))
    provider = operator.provider()
    offers = [response("last", 1, 1, periods=["p48"]), response("night", 1, 1, periods=["p5"])]
    ok(provider.put(f"{path}/offers", json=list(map(own, offers))))
    refused(provider.post(f"{path}/offers", json=own(response("x", 1, 1, periods=["p49"]))), 422)
    for month, count, last, night in [(3, 46, "p46", []), (10, 50, "p50", ["p5", "p7"])]:
        auction = open_only(operator, clock, path, last_sunday(year, month))
        periods = ok(provider.get(auction))["periods"]
        assert len(periods) == count
        marked = {x["id"]: x["inertia_mws"] for x in periods if x["inertia_mws"] < 10}
        assert marked == dict.fromkeys(night, 8) | {last: 7}
        entered = {x["id"]: x["periods"] for x in provider.items(f"{auction}/offers")}
        assert entered == {"last": [last]} | ({"night": night} if night else {})
    assert len(days(operator, path)) == 2
    assert provider.items(f"{path}/refusals") == []


def test_requirements_follow_the_clock_and_their_steps_stay_secret(api, operator, clock, year):
    by_period = {f"p{n}": n for n in range(1, 49)}
    need = {"products": ["dc"], "zones": ["north"]}
    terms = {
        "products": {"dc": {"delivery_time_s": 1}},
        "zones": ["north"],
        "requirements": [
            need | {"id": "all", "min_mw": by_period, "steps": [{"max_mw": 5, "price": 31.337}]},
            need | {"id": "night", "periods": ["p5"], "min_mw": 1},
        ],
    }
    path = schedule(operator, plan(template=terms, paused=True, **BY_HAND))
    provider = operator.provider()
    for month, minimums, night in [
        (3, [*range(1, 5), *range(7, 49)], []),
        (10, [*range(1, 7), *range(5, 49)], [["p5", "p7"]]),
    ]:
        auction = open_only(operator, clock, path, last_sunday(year, month))
        always, *others = ok(operator.get(f"{auction}/market"))["requirements"]
        assert list(always["min_mw"].values()) == minimums
        assert filled(always["steps"]) == [{"max_mw": 5, "price": 31.337}]
        assert [each["periods"] for each in others] == night
    assert "31.337" not in provider.get(auction).text
    seen = [provider.get(x) for x in ("/v1/timetable", "/v1/history", f"{path}/offers", path)]
    browser, pages = Client(api.url, key=None).signed_in(provider.key), path.removeprefix("/v1")
    seen += [browser.get(pages + end) for end in ("", "/offers", "/offers/new", "/file")]
    assert [each.status_code for each in seen] == [200, 200, 200, 403] * 2
    assert not any("31.337" in each.text for each in seen)


@pytest.mark.parametrize("wall_clock", [True, False])
def test_blocks_and_gates_follow_the_wall_clock(operator, clock, year, wall_clock):
    blocks = {"length_minutes": 240, "wall_clock": wall_clock}
    timing = {"gate_time": "01:30", "paused": True} | BY_HAND
    path = schedule(operator, plan(blocks, **timing))
    # 01:30 is skipped in March, so the gate is at 02:30 BST. In October it is the first 01:30.
    for month, first_h, gate in [(3, 3, "01:30"), (10, 5, "00:30")]:
        sunday = last_sunday(year, month)
        clock.set(f"{sunday - timedelta(days=2)}T20:00Z")
        ok(operator.patch(path, json={"paused": False, "last_date": str(sunday + timedelta(1))}))
        periods = ok(operator.get(day(operator, path, str(sunday))))["periods"]
        assert [each["start"][11:13] for each in periods] == ["23", "03", "07", "11", "15", "19"]
        start, end = (datetime.fromisoformat(periods[0][edge]) for edge in ("start", "end"))
        assert end - start == timedelta(hours=first_h)
        clock.set(f"{sunday - timedelta(days=1)}T12:00Z")
        monday = ok(operator.get(day(operator, path, str(sunday + timedelta(1)))))
        assert monday["gate_closure"] == f"{sunday}T{gate}:00Z"


def test_a_bad_standing_offer_is_left_out_and_only_its_provider_is_told(operator, clock, year):
    path = schedule(operator, plan(TWO_HALVES, first_date=f"{year}-01-13", **BY_HAND))
    slowed, capped, gone, rival = (operator.provider() for _ in range(4))
    family = [
        response("quick", 10, 1, 1, min_mw=10),
        response("child", 10, 1, 9, parent="quick"),
        response("slow", 10, 1, 9),
    ]
    ok(slowed.put(f"{path}/offers", json=list(map(own, family))))
    for each in (capped, gone, rival):
        ok(each.put(f"{path}/offers", json=[own(response("r", 10, 1))]))
    ok(operator.put(f"/v1/providers/{slowed.name}/qualification", json={"min_full_delivery_s": 5}))
    ok(operator.put(f"/v1/providers/{capped.name}/qualification", json={"max_mw": 9}))
    assert operator.delete(f"/v1/providers/{gone.name}/key").is_success

    clock.set(f"{year}-01-11T00:00Z")
    auction = day(operator, path, f"{year}-01-13")
    entered = {(each["provider"], each["id"]) for each in operator.items(f"{auction}/offers")}
    assert entered == {(slowed.name, "slow"), (rival.name, "r")}
    (told,) = slowed.items(f"{path}/refusals")
    assert (told["date"], told["entered"], told["left_out"]) == (f"{year}-01-13", 1, 2)
    assert re.search("'quick'.*qualified for 5 s", told["reasons"][0])
    assert "'child'" in told["reasons"][1]
    assert slowed.items("/v1/history", action="standing_offers_refused")[0]["document"] == told
    assert "qualified for 9 MW" in capped.items(f"{path}/refusals")[0]["reasons"][0]
    assert len(operator.items(f"{path}/refusals")) == 3
    assert rival.items(f"{path}/refusals") == []
    assert {each["provider"] for each in rival.items("/v1/history")} == {rival.name}


def test_standing_offers_meet_the_checks_of_any_offer(operator, year, database):
    path = schedule(operator, plan(paused=True))
    provider, rival = operator.provider(max_mw=100), operator.provider()
    offers, parent = f"{path}/offers", own(response("parent", 60, 1, min_mw=1))
    once = {"json": parent, "headers": {"Idempotency-Key": "k"}}
    first, again = provider.post(offers, **once), provider.post(offers, **once)
    assert (again.status_code, again.headers["receipt"]) == (201, first.headers["receipt"])
    for offer, status, cause in [
        (parent, 422, "already has"),
        (own(response("more", 41, 1)), 422, "qualified for 100 MW"),
        (own(response("orphan", 1, 1, parent="none")), 422, "no offer 'none'"),
        (response("theirs", 1, 1, provider=rival.name), 403, "only itself"),
    ]:
        refused(provider.post(offers, json=offer), status, cause)
    ok(provider.post(offers, json=own(response("child", 40, 1, parent="parent", periods=["p2"]))))
    refused(provider.delete(f"{offers}/parent"), 409, "child")
    refused(rival.delete(f"{offers}/child"), 404)
    assert rival.ids(path) == []

    before, file = provider.items(offers), provider.get(f"{offers}?format=csv")
    as_read = {"If-Match": file.headers["etag"]}
    assert ok(provider.put(offers, content=file.content, headers=as_read))["items"] == before
    assert provider.delete(f"{offers}/child").status_code == 204
    refused(provider.put(offers, content=file.content, headers=as_read), 412)
    ok(operator.delete(path))
    keys = PublicKeys.model_validate_json(operator.get("/v1/public-key").text)
    receipt = Receipt.verified(first.headers["receipt"], keys)
    assert (receipt.schedule, receipt.submitted, receipt.offer) == (path[-16:], 1, "parent")
    assert audit_database(database, [Witness("the receipt", receipt.head)]).findings == []
    refused(provider.put(offers, json=[parent]), 409, "ended")
    assert ok(provider.put(offers, json=[]))["items"] == []


def test_every_refusal_is_shown_with_the_nearest_gate_first(operator, clock, year):
    path = schedule(operator, plan(TWO_HALVES, days_ahead=7, paused=True, **BY_HAND))
    provider, rival = operator.provider(), operator.provider()
    ok(provider.put(f"{path}/offers", json=[own(response("r", 10, 1))]))
    ok(operator.put(f"/v1/providers/{provider.name}/qualification", json={"max_mw": 9}))
    ok(operator.patch(path, json={"paused": False}))
    ok(operator.post(f"{day(operator, path, f'{year}-01-15')}/cancellation"))
    clock.set(f"{year}-01-10T15:00Z")  # The gate for the 11th has closed.
    for client in map(browsing, (provider, operator)):
        for page in ("/", path, f"{path}/offers"):
            text = Shown(client, page).text
            shown = re.findall(rf"auction for {year}-01-(\d+) : its gate (\w+)", text)
            assert shown == [(n, "closes") for n in ("12", "13", "14", "16", "17")] + [
                ("11", "closed")
            ]
            assert re.search(r"Maximum \(MW\) of offer 'r': .* qualified for 9 MW", text)
    assert "did not enter" not in Shown(browsing(rival), "/").text


def test_a_change_to_standing_offers_names_the_days_that_miss_it(operator, clock, year):
    path = schedule(operator, plan(TWO_HALVES, days_ahead=4, paused=True, **BY_HAND))
    provider, offers = operator.provider(), f"{path}/offers"
    a, b, c = (own(response(id, 10, 1)) for id in "abc")
    assert "notices" not in ok(provider.put(offers, json=[a, b]))
    ok(operator.patch(path, json={"paused": False}))
    assert provider.delete(f"{day(operator, path, f'{year}-01-13')}/offers/a").is_success
    clock.set(f"{year}-01-10T15:00Z")  # The gate for the 11th has closed.

    def dates(*numbers):
        return ": " + ", ".join(f"{year}-01-{each}" for each in numbers)

    still_open, closed = ok(provider.delete(f"{offers}/a?notices=true"))["notices"]
    assert "still have 'a'; withdraw it in each day's auction" in still_open
    assert still_open.endswith(dates(12, 14))
    assert closed.endswith(f"only the operator can exclude it{dates(11)}")
    assert "notices" not in ok(provider.put(offers, json=[b]))
    edited, added, _ = ok(provider.put(offers, json=[b | {"price": 2}, c]))["notices"]
    assert re.search(f"their own version of 'b'; change it .*{dates(12, 13, 14)}$", edited)
    assert re.search(f"do not have 'c'; enter it .*{dates(12, 13, 14)}$", added)
    assert provider.delete(f"{offers}/c").status_code == 204

    # The console names them until each day is mended, and links to the offer there.
    browser = browsing(provider)
    reply = form_at(browser, f"{path}/offer?id=b&provider={provider.name}", "Withdraw").send()
    for left in (["12", "14"], ["14"]):
        page = Shown(browser, reply.headers["location"])
        notice = re.search(r"still have 'a', 'b'; withdraw them(.*?)These days", page.text)[1]
        assert re.findall(rf"for {year}-01-(\d+)", notice) == left
        ok(provider.put(f"{day(operator, path, f'{year}-01-12')}/offers", json=[]))
    form_at(browser, page.link(f"The auction for {year}-01-13"), "Withdraw").send()
    assert provider.ids(day(operator, path, f"{year}-01-13")) == []
    assert "still have" not in Shown(browsing(operator.provider()), offers).text


def test_a_basket_is_left_out_whole(operator, clock, year):
    path = schedule(operator, plan(TWO_HALVES, first_date=f"{year}-01-13", **BY_HAND))
    provider = operator.provider()
    basket = [response("dear", 1, 900, together="b"), response("cheap", 1, 1, together="b")]
    ok(provider.put(f"{path}/offers", json=list(map(own, [*basket, response("alone", 1, 1)]))))
    ok(operator.patch(path, json={"template": {"rules": {"price_limit": 500}}}))
    clock.set(f"{year}-01-11T00:00Z")
    assert provider.ids(day(operator, path, f"{year}-01-13")) == ["alone"]


def test_no_standing_offer_changes_while_a_day_is_due(operator, clock, year, database):
    path = schedule(operator, plan(TWO_HALVES, first_date=f"{year}-01-13", **BY_HAND))
    provider, own_row = operator.provider(), schedules.update().filter_by(id=path[-16:])
    ok(provider.put(f"{path}/offers", json=[own(response("before", 1, 1))]))
    with database.writing() as connection:  # The scheduler cannot see it, as in an outage.
        connection.execute(own_row.values(opens_at=None))
    for due_or_past_its_gate in ("01-11T00:00Z", "01-13T15:00Z"):
        clock.set(f"{year}-{due_or_past_its_gate}")
        refused(provider.put(f"{path}/offers", json=[]), 503, f"opening {year}-01-13")
    with database.writing() as connection:
        connection.execute(own_row.values(opens_at=clock.now()))
    day(operator, path, f"{year}-01-15")
    ok(provider.put(f"{path}/offers", json=[]))
    found = days(operator, path).values()
    assert [each["state"] for each in found] == ["closed", "closed", "open"]
    assert [provider.ids(f"/v1/auctions/{each['id']}") for each in found] == [["before"]] * 3


def test_a_schedule_is_changed_paused_resumed_and_ended(operator, clock, year):
    path = schedule(operator, plan(TWO_HALVES, **BY_HAND))
    assert list(days(operator, path)) == [f"{year}-01-11", f"{year}-01-12"]
    change = {"gate_time": "10:00", "template": {"grid": {"max_deviation_hz": 0.5}}}
    ok(operator.patch(path, json=change))
    for bad, status, cause in [
        ({"time_zone": "Europe/Paris"}, 409, "once a day has opened"),
        ({"gate_days_before": 3, "days_ahead": 4}, 422, "would have closed already"),
        ({"gate_tme": None}, 422, "gate_tme"),
    ]:
        refused(operator.patch(path, json=bad), status, cause)
    ok(operator.provider().put(f"{path}/offers", json=[own(response("r", 1, 1, periods=["p2"]))]))
    hours = {"template": {"periods": {"length_minutes": 60}}}
    refused(operator.patch(path, json=hours), 409, "standing offers")

    assert ok(operator.patch(path, json={"paused": True}))["state"] == "paused"
    clock.set(f"{year}-01-15T11:00Z")
    ok(operator.patch(path, json={"paused": False}))
    opened = days(operator, path)
    assert [each[-2:] for each in opened] == ["11", "12", "17"]
    terms = [ok(operator.get(f"/v1/auctions/{each['id']}")) for each in opened.values()]
    limits = [(x["gate_closure"][11:16], x["grid"]["max_deviation_hz"]) for x in terms]
    assert limits == [("14:00", 0.8), ("14:00", 0.8), ("10:00", 0.5)]

    ended = ok(operator.delete(path))
    assert (ended["state"], ended["next_date"]) == ("ended", None)
    refused(operator.patch(path, json={"paused": False}), 409, "ended")


@pytest.mark.parametrize(
    ("document", "cause"),
    [
        (plan(gate_time="23:30"), "start of delivery"),
        (plan(days_ahead=0), "days_ahead"),
        (plan(first_date="2020-01-01"), "first_date"),
        (plan(first_date="2999-12-30"), "2999"),
        (plan(last_date="2020-01-01"), "last_date"),
        (plan(time_zone="London"), "time_zone"),
        (plan({"date": "2040-01-01"}), "template.periods.date"),
        (plan(template={"forecasts": [{"id": "p49"}]}), "template.forecasts[0].id"),
        (plan({"losses_mw": {str(n): 1 for n in range(101)}}), "101 losses"),
    ],
)
def test_a_bad_schedule_is_named_and_not_stored(operator, document, cause):
    before = operator.items("/v1/timetable")
    refused(operator.post("/v1/schedules", json=document), 422, cause)
    assert operator.items("/v1/timetable") == before


def test_the_manuals_schedule_opens_its_days(operator, year):
    (text,) = re.findall(r"```json\n(.*?)```", (ROOT / "docs" / "schedules.md").read_text(), re.S)
    auction = day(operator, schedule(operator, json.loads(text)), f"{year}-01-11")
    periods = ok(operator.get(auction))["periods"]
    assert [each["inertia_mws"] for each in periods] == [130_000, 110_000] + [130_000] * 4


def test_an_auction_can_be_the_template(operator, year):
    periods = plan()["template"]["periods"] | {"date": "2030-07-01", "time_zone": "Europe/London"}
    source = operator.auction(market(periods=periods))
    change = {"periods": [{"id": "p9", "losses_mw": {"link": 1400}, "demand_inertia_mws": 5}]}
    old = ok(operator.patch(f"{source}/forecasts", json=change))
    named = {"name": "Daily", "gate_time": "14:00", "template": old["id"]} | BY_HAND
    new = ok(operator.get(day(operator, schedule(operator, named), f"{year}-01-11")))
    for before, after in zip(old["periods"], new["periods"], strict=True):
        assert {name for name in before if before[name] != after[name]} == {"start", "end"}
        assert before["start"][11:16] == after["start"][11:16]
    one_period = operator.auction().rpartition("/")[2]
    refused(operator.post("/v1/schedules", json=named | {"template": one_period}), 422, "one day")


def test_an_auction_clears_at_its_gate_and_not_before(operator, clock, year):
    book = market(response("r", 2000, 3))
    refused(operator.post("/v1/auctions", json=book | {"clear_at_gate": True}), 422, "gate_closure")
    gate = {"gate_closure": f"{year}-01-10T13:00Z", "clear_at_gate": True}
    moved, disarmed, due = (operator.auction(book, **gate) for _ in range(3))
    ok(operator.patch(moved, json={"gate_closure": f"{year}-01-10T15:00Z"}))
    ok(operator.patch(disarmed, json=BY_HAND))
    clock.set(f"{year}-01-10T13:00Z")
    assert ok(operator.get(f"{due}/awards?wait=60"))["items"]
    assert [operator.items(f"{each}/clearings") for each in (moved, disarmed)] == [[], []]
    (started,) = operator.items("/v1/history", auction=due[-16:], action="clearing_started")
    assert started["actor"] == "service"


def opened_day(operator, clock, year, *providers):
    """A schedule and its first day, in which each provider stands with 2,000 MW at 3."""
    path = schedule(operator, plan(TWO_HALVES, first_date=f"{year}-01-13"))
    for each in providers:
        ok(each.put(f"{path}/offers", json=[own(response("r", 2000, 3, 1))]))
    clock.set(f"{year}-01-11T00:00Z")
    return path, day(operator, path, f"{year}-01-13")


def test_a_cancelled_day_is_replaced_once_with_its_standing_offers(operator, clock, year, database):
    seller = operator.provider()
    path, first = opened_day(operator, clock, year, seller)
    refused(operator.post(f"{first}/copies"), 409, first[-16:], "only once")
    ok(operator.post(f"{first}/cancellation"))
    with ThreadPoolExecutor(6) as pool:
        replies = list(pool.map(operator.post, [f"{first}/copies"] * 6))
    assert sorted(each.status_code for each in replies) == [201] + [409] * 5

    clock.set(f"{year}-01-12T14:00Z")
    copy = day(operator, path, f"{year}-01-13", "cleared")
    month = ok(seller.get("/v1/statement", params={"from": f"{year}-01-01"}))
    assert [(x["auction"], x["total"]) for x in month["auctions"]] == [(copy[-16:], "72000.00")]
    for source in (first, copy):
        refused(operator.post(f"{source}/copies"), 409, "correct its result")
    assert audit_database(database).findings == []


def test_a_schedule_does_not_buy_a_day_that_a_copy_of_its_template_bought(
    operator, clock, year, database
):
    periods = TWO_HALVES | {"date": f"{year}-01-12", "time_zone": "UTC", "losses_mw": {"unit": 9}}
    first = operator.auction(market(periods=periods))
    copies = [operator.post(f"{first}/copies", json={"date": f"{year}-01-{n}"}) for n in (13, 14)]
    early, late = (f"/v1/auctions/{ok(each)['id']}" for each in copies)
    operator.clear(early)
    path = schedule(operator, {"name": "Daily", "gate_time": "14:00", "template": first[-16:]})
    clock.set(f"{year}-01-13T14:00Z")
    bought = day(operator, path, f"{year}-01-14", "cleared")
    refused(operator.post(f"{late}/clearings"), 409, bought[-16:], "only once")
    doubled = day(operator, path, f"{year}-01-13", "closed")
    (failed,) = operator.items(f"{doubled}/clearings")
    assert (failed["state"], early[-16:] in failed["error"]) == ("failed", True)
    browser = browsing(operator)
    page = Shown(browser, path)
    assert "Another auction has bought this day" in page.text
    assert (page.red_badges[-1], "Clear again" in page.text) == ("closed, failed", False)
    form_at(browser, path, "Cancel it").send()
    assert ok(operator.get(doubled))["state"] == "cancelled"
    assert audit_database(database).findings == []


def test_a_replacement_keeps_what_was_changed_for_that_day(operator, clock, year):
    providers = plain, reduced, withdrawn, revoked, capped = [operator.provider() for _ in range(5)]
    path, auction = opened_day(operator, clock, year, *providers)
    once, late = operator.provider(), operator.provider()
    ok(once.post(f"{auction}/offers", json=own(response("r", 7, 3, 1))))
    ok(late.put(f"{path}/offers", json=[own(response("r", 8, 3, 1))]))
    ok(reduced.put(f"{auction}/offers/r", json=own(response("r", 100, 3, 1))))
    ok(withdrawn.put(f"{auction}/offers", json=[]))
    ok(operator.post(f"{auction}/cancellation"))
    assert operator.delete(f"/v1/providers/{revoked.name}/key").is_success
    ok(operator.put(f"/v1/providers/{capped.name}/qualification", json={"max_mw": 9}))

    standing = {plain.name: 2000, reduced.name: 100, late.name: 8}
    for with_offers, expected in [(False, standing), (True, standing | {once.name: 7})]:
        made = ok(operator.post(f"{auction}/copies", json={"with_offers": with_offers}))
        copy = f"/v1/auctions/{made['id']}"
        assert {x["provider"]: x["max_mw"] for x in operator.items(f"{copy}/offers")} == expected
        assert len(made["notices"]) == 2
        assert capped.items(f"{path}/refusals")[0]["auction"] == made["id"]
        ok(operator.post(f"{copy}/cancellation"))


def test_a_copy_for_a_later_day_is_that_day(operator, clock, year, database):
    seller = operator.provider()
    path, first = opened_day(operator, clock, year, seller)
    made = ok(operator.post(f"{first}/copies", json={"date": f"{year}-01-14"}))
    clock.set(f"{year}-01-13T00:00Z")
    day(operator, path, f"{year}-01-15")
    assert days(operator, path)[f"{year}-01-14"]["id"] == made["id"]
    assert seller.ids(f"/v1/auctions/{made['id']}") == ["r"]
    ok(operator.delete(path))
    beyond = ok(operator.post(f"{first}/copies", json={"date": f"{year}-01-20"}))
    assert seller.ids(f"/v1/auctions/{beyond['id']}") == []
    day(operator, path, f"{year}-01-13", "cleared")
    assert audit_database(database).findings == []


def test_standing_offers_keep_their_hours_in_a_copy_that_is_cut_differently(operator, clock, year):
    path, halves = opened_day(operator, clock, year)
    ok(
        operator.patch(
            path, json={"days_ahead": 3, "template": {"periods": {"length_minutes": 360}}}
        )
    )
    quarters = day(operator, path, f"{year}-01-14")
    seller = operator.provider()

    def copy_with_an_offer_in_p2(source, date):
        ok(seller.put(f"{path}/offers", json=[own(response("r", 1, 1, periods=["p2"]))]))
        reply = operator.post(f"{source}/copies", json={"date": f"{year}-01-{date}"})
        ok(seller.put(f"{path}/offers", json=[]))
        return reply

    refused(copy_with_an_offer_in_p2(halves, 20), 409, "other periods")
    ok(operator.patch(path, json={"template": {"periods": TWO_HALVES}}))
    made = ok(copy_with_an_offer_in_p2(quarters, 20))
    assert seller.items(f"/v1/auctions/{made['id']}/offers")[0]["periods"] == ["p3", "p4"]


def test_a_day_that_clears_short_raises_an_alert(operator, clock, year):
    path, auction = opened_day(operator, clock, year)
    clock.set(f"{year}-01-12T14:00Z")
    day(operator, path, f"{year}-01-13", "cleared")
    assert 'freqclear_alerts{kind="shortfall"} 1' in operator.get("/metrics").text
    assert "It cleared with a shortfall" in Client(operator.url, key=None).get("/").text
    nothing_to_secure = {"reason": "It was off.", "periods": [{"losses_mw": {"unit": 0}}]}
    ok(operator.post(f"{auction}/corrections?wait=100", json=nothing_to_secure))
    assert 'freqclear_alerts{kind="shortfall"} 0' in operator.get("/metrics").text


@pytest.mark.slow
def test_the_audit_finds_changes_to_schedules_and_standing_offers(operator, clock, year, database):
    path = schedule(operator, plan(TWO_HALVES, first_date=f"{year}-01-13", **BY_HAND))
    provider = operator.provider()
    ok(provider.put(f"{path}/offers", json=[own(response("r", 10, 77))]))
    ok(operator.put(f"/v1/providers/{provider.name}/qualification", json={"max_mw": 1}))
    clock.set(f"{year}-01-11T00:00Z")
    day(operator, path, f"{year}-01-13")
    for edit, finding in [
        ("UPDATE standing_offers SET document = replace(document, '77', '1')", "standing offer"),
        ("UPDATE standing_offers SET provider = 'x' WHERE document LIKE '%77.0%'", "not in the"),
        ("UPDATE schedules SET document = replace(document, '14:00', '13:00')", "been changed"),
        ("UPDATE schedules SET next_date = '2999-01-01'", "been changed"),
        ("UPDATE schedules SET opens_at = NULL", "on time"),
        ("UPDATE auctions SET clear_at_gate = NOT clear_at_gate", "clear_at_gate"),
        ("UPDATE auctions SET original = 'x'", "its field 'original'"),
        ("DELETE FROM refusals", "refusal"),
    ]:
        with database.writing() as connection, connection.begin_nested() as trial:
            assert audit_connection(connection).findings == []
            connection.execute(sa.text(edit))
            assert any(finding in each for each in audit_connection(connection).findings), edit
            trial.rollback()
