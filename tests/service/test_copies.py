"""Copying an auction, and changing its limits and rules while it is open."""

import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from freqclear.db.database import Database
from freqclear.market.audit import audit_database
from tests.clearing.markets import market, period, response
from tests.harness.clients import ok, own, refused
from tests.harness.pages import browsing
from tests.harness.processes import until
from tests.service.timetables import plan, schedule

# In London the clocks go forward on 29 March 2037, and back on 25 October.
DAY = {"date": "2037-03-27", "time_zone": "Europe/London", "losses_mw": {"unit": 1}}


def copy(operator, auction, **wanted):
    made = ok(operator.post(f"{auction}/copies", json=wanted))
    return made, f"/v1/auctions/{made['id']}"


def test_a_copy_has_the_terms_and_no_offers(operator):
    auction = operator.auction(market(response("r", 1, 1)), name="Monday")
    ok(operator.post(f"{auction}/cancellation"))
    old, new = ok(operator.get(auction)), ok(operator.post(f"{auction}/copies"))
    assert {name for name in old if old[name] != new[name]} == {"id", "state", "created_at"}
    assert operator.ids(f"/v1/auctions/{new['id']}") == []


def test_a_day_is_not_bought_twice_unasked(operator):
    timing = {"gate_closure": "2037-03-26T14:00:00Z", "clear_at_gate": True}
    auction = operator.auction(market(periods=DAY), **timing)

    def at_once(**wanted):
        with ThreadPoolExecutor(4) as pool:
            return list(pool.map(lambda _: operator.post(f"{auction}/copies", json=wanted), "abcd"))

    later = list(map(ok, at_once(date="2037-04-01")))
    assert sorted(each["clear_at_gate"] for each in later) == [False, False, False, True]
    beside, path = copy(operator, auction)
    assert (beside["clear_at_gate"], "only one of" in beside["notices"][0]) == (False, True)
    for each in (auction, path):
        ok(operator.post(f"{each}/cancellation"))
    assert sorted(each.status_code for each in at_once()) == [201, 409, 409, 409]


def test_only_one_of_an_auction_and_its_copies_clears_for_a_time(operator):
    auction = operator.auction(market(response("r", 2000, 3, 1)))
    paths = [auction, *(copy(operator, auction, with_offers=True)[1] for _ in range(3))]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda each: operator.post(f"{each}/clearings?wait=100"), paths))
    (winner,) = [each for each in paths if ok(operator.get(each))["state"] == "cleared"]
    operator.clear(winner)  # Asking again is harmless.

    _, late = copy(operator, winner, with_offers=True)
    refused(operator.post(f"{late}/clearings"), 409, winner[-16:], "only once")
    assert ok(operator.get(late))["state"] == "open"
    ok(operator.patch(late, json={"gate_closure": "2020-01-01T00:00Z", "clear_at_gate": True}))
    (failed,) = until(lambda: operator.items(f"{late}/clearings"), "the gate")
    assert (failed["state"], winner[-16:] in failed["error"]) == ("failed", True)
    ok(operator.post(f"{late}/cancellation"))
    operator.clear(copy(operator, winner, date="2027-01-12", with_offers=True)[1])


def test_a_copy_that_buys_another_product_clears_beside_its_original(operator):
    def needing(product):
        return [{"id": "need", "products": [product], "min_mw": 1}]

    document = market(periods=[period(losses_mw={})]) | {"products": {"A": {}, "B": {}}}
    auction = operator.auction(document, requirements=needing("A"))
    operator.clear(auction)
    _, other = copy(operator, auction)
    refused(operator.post(f"{other}/clearings"), 409, "only once")
    ok(operator.put(f"{other}/requirements", json={"requirements": needing("B")}))
    operator.clear(other)


def test_a_copy_takes_only_the_offers_that_could_be_made_now(operator):
    auction = operator.auction(market(response("by-phone", 1, 1), periods=DAY))
    revoked, slowed, barred = (operator.provider(losses=["unit"]) for _ in range(3))
    for each in (revoked, slowed):
        offers = [response("quick", 1, 1, 1), response("slow", 1, 1, 9)]
        ok(each.post(f"{auction}/offers", json=list(map(own, offers))))
    cut = {"id": "cut", "kind": "loss_reduction", "loss": "unit", "max_mw": 1, "price": 1}
    ok(barred.post(f"{auction}/offers", json=cut))
    ok(operator.post(f"{auction}/cancellation"))
    assert operator.delete(f"/v1/providers/{revoked.name}/key").is_success
    ok(operator.put(f"/v1/providers/{slowed.name}/qualification", json={"min_full_delivery_s": 5}))
    ok(operator.put(f"/v1/providers/{barred.name}/qualification", json={}))
    made, path = copy(operator, auction, with_offers=True)
    assert (sorted(operator.ids(path)), slowed.ids(path)) == (["by-phone", "slow"], ["slow"])
    for provider, cause in [(revoked, "revoked"), (slowed, "'quick'"), (barred, "'cut'")]:
        assert any(provider.name in each and cause in each for each in made["notices"])


def test_figures_offers_and_the_gate_keep_their_time_of_day(operator):
    offers = [
        response("peak", 1, 1, periods=["p35"]),  # From 17:00.
        response("night", 1, 1, periods=["p3"]),  # From 01:00.
    ]
    timing = {"gate_closure": "2037-03-26T14:00:00Z", "clear_at_gate": True}
    auction = operator.auction(market(*offers, periods=DAY), **timing)
    ok(operator.patch(f"{auction}/forecasts", json={"periods": [{"id": "p35", "inertia_mws": 7}]}))
    for date, count, gate, periods in [
        ("2037-03-29", 46, "2037-03-28T14:00:00Z", {"peak": ["p33"]}),
        ("2037-07-01", 48, "2037-06-30T13:00:00Z", {"peak": ["p35"], "night": ["p3"]}),
        ("2037-10-25", 50, "2037-10-24T13:00:00Z", {"peak": ["p37"], "night": ["p3", "p5"]}),
    ]:
        made, path = copy(operator, auction, date=date, with_offers=True)
        assert (len(made["periods"]), made["gate_closure"]) == (count, gate)
        assert made["clear_at_gate"]
        (peak,) = [each for each in made["periods"] if each["inertia_mws"] == 7]
        assert peak["start"].startswith(f"{date}T17:00")
        assert {x["id"]: x["periods"] for x in operator.items(f"{path}/offers")} == periods
    assert copy(operator, path)[0]["periods"] == made["periods"]
    assert len(copy(operator, path, date="2038-10-31")[0]["periods"]) == 50
    back, _ = copy(operator, path, date="2037-11-02")
    assert [each["id"] for each in back["periods"] if each["inertia_mws"] == 7] == ["p35"]


def test_blocks_keep_their_clock_times_and_a_past_gate_is_dropped(operator):
    blocks = DAY | {"length_minutes": 240, "starts_at": "23:00"}
    document = market(response("r", 1, 1), periods=blocks)
    auction = operator.auction(document, gate_closure="2020-01-01T00:00:00Z")
    made, _ = copy(operator, auction, date="2037-03-29", name="Sunday")
    starts = [each["start"][8:13] for each in made["periods"]]
    assert starts == ["28T23", "29T03", "29T07", "29T11", "29T15", "29T19"]
    assert (made["name"], made["state"], made["gate_closure"]) == ("Sunday", "open", None)
    assert "2020-01-03 00:00 GMT, which has passed" in made["notices"][0]
    refused(operator.post(f"{auction}/copies", json={"clear_at_gate": True}), 422, "gate_closure")


@pytest.mark.parametrize("closes_by", ["clearing", "moving the gate"])
def test_the_announced_gate_moves_though_it_was_closed_early(operator, closes_by):
    day = DAY | {"length_minutes": 1440}
    auction = operator.auction(market(periods=day), gate_closure="2037-03-26T09:00:00Z")
    ok(operator.patch(auction, json={"gate_closure": "2037-03-26T14:00:00Z"}))
    ok(operator.patch(auction, json={"name": "Renamed"}))
    (operator.clear if closes_by == "clearing" else operator.closed)(auction)
    assert copy(operator, auction, date="2037-07-01")[0]["gate_closure"] == "2037-06-30T13:00:00Z"


def test_a_gate_that_has_passed_publishes_no_empty_result_and_is_not_called_open(operator):
    past, browser = {"gate_closure": "2020-01-01T00:00:00Z"}, browsing(operator)
    document = market(response("r", 2000, 3), periods=DAY)
    source, before = operator.auction(document), operator.items("/v1/auctions")
    at_once = past | {"clear_at_gate": True}
    refused(operator.post("/v1/auctions", json=market() | at_once), 422, "gate_closure", "passed")
    refused(operator.post(f"{source}/copies", json=at_once), 422, "gate_closure", "has passed")
    new = {"name": "Late", "gate_closure": "2020-01-01T00:00", "clear_at_gate": "yes"}
    new |= {f"grid.{name}": value for name, value in document["grid"].items()}
    new |= {f"periods.{name}": value for name, value in (DAY | {"losses_mw": "unit=1"}).items()}
    copied = {"copy-gate_closure": "2020-01-01T00:00", "copy-with_offers": "yes"}
    for path, fields in (("/auctions/new", new), (f"{source[3:]}/copy", copied)):
        page = browser.post(path, data=browser.form("/auctions/new", **fields))
        assert '"error">2020-01-01 00:00 GMT has passed' in page.text

    def upload(document):
        file = {"file": ("market.json", json.dumps(document | past))}
        form = browser.form("/auctions/new")
        return browser.post("/auctions/upload", data=form, files=file, follow_redirects=True).text

    assert "has passed, so nobody could offer" in upload(market())
    assert len(operator.items("/v1/auctions")) == len(before)
    assert "open for offers" not in (page := upload(document))
    assert "Its gate has passed, so it takes no more" in page
    made, path = copy(operator, source, date="2037-04-01", with_offers=True, **past)
    assert (made["state"], operator.ids(path)) == ("closed", ["r"])
    assert "gate has passed" in made["notices"][0]
    assert ok(operator.post("/v1/auctions", json=market() | past))["state"] == "closed"


def test_an_auction_with_no_zone_moves_by_whole_days(operator):
    made, _ = copy(operator, operator.auction(market(periods=[period()])), date="2037-07-01")
    assert made["periods"][0]["start"][:10] == "2037-07-01"
    assert made["periods"][0]["start"][10:16] == period()["start"][10:16]


def test_limits_and_rules_change_on_the_record_if_every_offer_stays_valid(api, operator):
    auction = operator.auction(market(response("dear", 2000, 900)))
    before = ok(operator.get(auction))
    for change, named in [
        ({"rules": {"price_limit": 500}}, ("dear", "price_limit")),
        ({"grid": {"max_deviation_hz": 60}}, ("max_deviation_hz",)),
        ({"grid": {"max_deviation_hz": None}}, ("grid.max_deviation_hz",)),
        ({"rules": {"prcing": "relaxed"}}, ("rules.prcing",)),
    ]:
        refused(operator.patch(auction, json=change | {"name": "New"}), 422, *named)
    assert ok(operator.get(auction)) == before

    ok(operator.patch(auction, json={"rules": {"price_limit": 900}, "grid": {"max_rise_hz": 0.4}}))
    change = {"rules": {"pricing": "relaxed"}, "grid": {"max_deviation_hz": 0.7}}
    after = ok(operator.patch(auction, json=change))
    assert after["rules"] == before["rules"] | {"price_limit": 900, "pricing": "relaxed"}
    assert after["grid"] == before["grid"] | {"max_rise_hz": 0.4, "max_deviation_hz": 0.7}
    events = operator.items("/v1/history", auction=after["id"], action="auction_changed")
    assert events[-1]["document"] == {"grid": after["grid"], "rules": after["rules"]}
    ok(operator.patch(auction, json={"grid": {"max_rise_hz": None}, "time_zone": "UTC"}))
    ok(operator.patch(auction, json={"time_zone": None, "gate_closure": "2020-01-01T00:00:00Z"}))
    refused(operator.patch(auction, json=change), 409, "gate")
    database = Database(api.settings["database_url"])
    assert [each for each in audit_database(database).findings if after["id"] in each] == []
    database.engine.dispose()


@pytest.mark.slow
def test_requirements_that_fitted_a_request_fit_a_copy_and_a_patch(operator):
    # With three values each, 55,000 steps are within the limit of 200,000. With four they are not.
    steps = [{"max_mw": 1, "price": 1000 - k} for k in range(1000)]
    terms = {
        "products": {"A": {}},
        "requirements": [{"id": f"r{k}", "products": ["A"], "steps": steps} for k in range(55)],
    }
    copied, _ = copy(operator, operator.auction(market() | terms), date="2037-04-01")
    assert len(copied["requirements"]) == 55
    daily = plan({"length_minutes": 1440}, terms, first_date="2037-04-01")
    assert ok(operator.patch(schedule(operator, daily), json={"paused": True}))["paused"]
