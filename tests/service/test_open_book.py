"""With `publish_book`, anyone reads a cleared auction's offers and awards, and nothing more."""

import csv
from types import SimpleNamespace

import pytest

import freqclear
from freqclear.db.database import Database
from freqclear.market import audit
from tests.clearing.markets import market, period, response, volumes
from tests.harness.clients import ok, own, refused
from tests.harness.forms import form_in
from tests.harness.pages import Shown, browsing
from tests.service import timetables
from tests.service.test_audit import tampering

OFFER = own(response("r", 600, 3, 1))
REASON = "Your site failed its test"


@pytest.fixture(scope="module")
def day(operator, anyone):
    """1,000 MW from two offers named `r`, of 600 MW at 3 and at 5. A cheaper one is excluded."""
    auction = operator.auction(publish_book=True)
    cheap, dear = operator.provider(), operator.provider()
    ok(cheap.post(f"{auction}/offers", json=OFFER))
    ok(dear.post(f"{auction}/offers", json=[OFFER | {"price": 5}, OFFER | {"id": "x", "price": 1}]))
    operator.closed(auction)
    exclusion = {"provider": dear.name, "offer": "x", "reason": REASON}
    ok(operator.post(f"{auction}/exclusions", json=exclusion))
    what_if = ok(operator.post(f"{auction}/what-ifs?wait=100"))["id"]
    paths = "offers", "offers/r", "awards?wait=60", "market"
    before = SimpleNamespace(
        statuses=[anyone.get(f"{auction}/{path}").status_code for path in paths],
        rivals_ids=cheap.ids(auction),
    )
    operator.clear(auction)
    return SimpleNamespace(auction=auction, cheap=cheap, dear=dear, what_if=what_if, before=before)


def test_it_is_announced_and_stays_sealed_until_it_clears(day, anyone):
    assert ok(anyone.get(day.auction))["publish_book"] is True
    assert (day.before.statuses, day.before.rivals_ids) == ([401] * 4, ["r"])


def test_anyone_then_reads_every_offer_and_award(day, anyone):
    for reader in (anyone, day.cheap):
        offers = reader.items(f"{day.auction}/offers", limit=1)
        assert sorted(each["price"] for each in offers) == [1, 3, 5]
        won = {x["provider"]: x["volume"] for x in reader.items(f"{day.auction}/awards", limit=1)}
        assert won == {day.cheap.name: 600, day.dear.name: 400}
        for path, column, figures in (("offers", "price", 9), ("awards", "payment", 5000)):
            file = reader.get(f"{day.auction}/{path}?format=csv").text.splitlines()
            assert sum(float(row[column]) for row in csv.DictReader(file)) == figures
    one = f"{day.auction}/offers/r"
    assert ok(day.dear.get(one))["price"] == 5
    assert ok(day.dear.get(one, params={"provider": day.cheap.name}))["price"] == 3
    refused(anyone.get(one), 422, "several providers")


def test_a_trader_clears_the_day_again_with_another_offer(day, anyone):
    with freqclear.Client(anyone.url) as trader:
        id = day.auction.rpartition("/")[2]
        past, awards = trader.market(id), trader.awards(id)
    assert freqclear.clear(past).cost == 600 * 3 + 400 * 5
    assert sorted(each["volume"] for each in awards) == [400, 600]
    past.offers.append(freqclear.ResponseOffer(**response("mine", 500, 4, 1)))
    assert volumes(freqclear.clear(past))["mine"] == 400


def test_all_else_stays_sealed(day, anyone, operator):
    auction, rival = day.auction, day.cheap
    for path in ("exclusions", "statement", "settlement", "clearings", "corrections"):
        refused(anyone.get(f"{auction}/{path}"), 401)
    assert rival.items(f"{auction}/exclusions") == []
    assert {each["provider"] for each in rival.items("/v1/history")} == {rival.name}
    refused(rival.get(f"{auction}/statement", params={"provider": day.dear.name}), 403)
    refused(rival.delete(f"{auction}/offers/x"), 409)
    for reader in (anyone, rival):
        refused(reader.get(f"{auction}/awards", params={"clearing": day.what_if}), 404)
    for path in ("offers", "awards", "market"):
        refused(anyone.get(f"/v1/auctions/unknown/{path}"), 401)


def test_the_console_shows_the_book_but_no_reasons(day, anyone):
    for reader in (anyone, browsing(day.cheap)):
        offers, awards = (Shown(reader, f"{day.auction}/{tab}") for tab in ("offers", "awards"))
        assert len(offers.table("Offers")) == 1 + 3
        assert f"from {day.dear.name}" in awards.text
        assert "Total paid 5,000.00" in awards.text
        assert f"{day.auction}/market" in offers.markup
        assert REASON not in offers.text + awards.text


def test_offers_fix_the_setting_either_way(operator):
    auction, seller = operator.auction(), operator.provider()
    page = auction.removeprefix("/v1")
    browser = browsing(operator)
    form_in(browser, browser.get(f"{page}/terms"), "Save").send({"publish_book": "yes"})
    assert "Publish the book: from no to yes" in Shown(browser, f"{page}/history").text
    assert "become public when it clears" in Shown(browsing(seller), f"{page}/offers/new").text
    ok(seller.post(f"{auction}/offers", json=OFFER))
    refused(operator.patch(auction, json={"publish_book": False}), 409, "would be published")
    ok(operator.patch(auction, json={"publish_book": True, "name": "Unchanged"}))

    sealed = operator.auction(market(response("r", 1, 1)))
    refused(operator.patch(sealed, json={"publish_book": True}), 409, "would stay sealed")


def test_a_copy_inherits_it_but_never_publishes_sealed_offers(day, operator):
    def copy(auction, **fields):
        return operator.post(f"{auction}/copies", json={"date": "2027-02-01", **fields})

    sealed = operator.auction(market(response("r", 1, 1)))
    assert ok(copy(day.auction, with_offers=True))["publish_book"] is True
    assert ok(copy(day.auction, publish_book=False))["publish_book"] is False
    assert ok(copy(sealed, publish_book=True))["publish_book"] is True
    refused(copy(sealed, publish_book=True, with_offers=True), 409, "stay sealed")


@pytest.mark.parametrize("publish_book", [True, False])
def test_standing_offers_fix_a_schedules_setting(operator, anyone, publish_book):
    schedule = timetables.schedule(operator, timetables.plan(publish_book=publish_book))
    first, *_ = timetables.days(operator, schedule).values()
    assert first["publish_book"] is publish_book
    (timing,) = (x for x in anyone.items("/v1/timetable") if x["id"] == first["schedule"])
    assert timing["publish_book"] is publish_book
    ok(operator.provider().post(f"{schedule}/offers", json=OFFER))
    refused(operator.patch(schedule, json={"publish_book": not publish_book}), 409, "standing")
    later = {"date": "2040-01-01", "publish_book": True}
    copied = operator.post(f"/v1/auctions/{first['id']}/copies", json=later)
    assert copied.status_code == (201 if publish_book else 409)
    ok(operator.delete(schedule))


@pytest.mark.slow
def test_the_audit_finds_a_changed_setting_or_what_if(day, operator, api):
    wanted = {"exclude": [{"provider": day.cheap.name}]}
    ok(operator.post(f"{day.auction}/what-ifs?wait=100", json=wanted))
    database = Database(api.settings["database_url"])
    for change, finding in (
        ("UPDATE auctions SET publish_book = NOT publish_book", "publish_book"),
        ("UPDATE clearings SET excluded = NULL WHERE indicative", "'excluded' has been changed"),
    ):
        with tampering(database) as connection:
            before = audit.audit_connection(connection).findings
            connection.exec_driver_sql(change)
            after = audit.audit_connection(connection).findings
        id = day.auction.rpartition("/")[2]
        assert [x for x in before if id in x] == []
        assert [x for x in after if id in x and finding in x]
    database.engine.dispose()


def test_an_outage_stays_sealed_and_so_does_its_top_up(operator, anyone):
    auction, seller, rival = (
        operator.auction(publish_book=True),
        operator.provider(),
        operator.provider(),
    )
    for each in (seller, rival):
        ok(each.post(f"{auction}/offers", json=OFFER))
    operator.clear(auction)

    def read_all(reader):
        paths = "awards", "awards?format=csv", f"awards?format=csv&provider={seller.name}", "market"
        texts = [reader.get(f"{auction}/{path}").text for path in paths]
        return [*texts, Shown(browsing(reader) if reader.key else reader, f"{auction}/awards").text]

    before = [read_all(each) for each in (anyone, rival, seller)]
    outage = {"provider": seller.name, "offer": "r", "periods": ["p1"], "available_mw": 123}
    ok(operator.post(f"{auction}/outages", json=outage | {"reason": "A fire"}))
    assert [read_all(each) for each in (anyone, rival)] == before[:2]
    assert read_all(seller) != before[2]

    top_up = ok(operator.post(f"{auction}/top-ups", json={"periods": ["p1"]}))
    assert top_up["publish_book"] is False
    opened = operator.patch(f"/v1/auctions/{top_up['id']}", json={"publish_book": True})
    refused(opened, 409, "outages")


@pytest.mark.slow
def test_a_file_too_large_for_a_visitor_needs_a_key(operator, anyone):
    offers = (response(f"r{n}", 10, 1 + n, 1) for n in range(420))
    periods = [period(n) for n in range(1, 49)]
    auction = operator.auction(market(*offers, periods=periods), publish_book=True)
    ok(operator.post(f"{auction}/clearings?wait=100&include_result=false"))
    refused(anyone.get(f"{auction}/awards?format=xlsx"), 422, "20,160", "use a key")
    assert anyone.get(f"{auction}/awards?format=xlsx&period=p1").is_success
