"""Days that fail, are late, fall short or cannot open: what the pages and the metrics say."""

import re
from datetime import UTC, datetime, timedelta

import pytest

from freqclear.access.callers import OPERATOR
from freqclear.db import database as store
from freqclear.db.database import Database
from freqclear.db.maintenance import migrate
from freqclear.db.schema import clearings
from freqclear.market import alerts, schedule_changes, terms
from freqclear.market.audit import audit_database
from freqclear.market.scheduler import open_due_days
from freqclear.processes import OUT_OF_MEMORY
from freqclear.settings import Settings
from tests.clearing.markets import demands, generator, market, period, response
from tests.harness.clients import Client, ok, own, refused
from tests.harness.forms import form_at, forms_in
from tests.harness.pages import Shown, browsing
from tests.harness.processes import Api, until
from tests.harness.servers import new_database
from tests.service.timetables import day, days, plan


def counted(client):
    found = re.findall(r'freqclear_alerts\{kind="(\w+)"} (\d+)', client.get("/metrics").text)
    return {kind: int(count) for kind, count in found if count != "0"}


@pytest.mark.slow
def test_failed_and_late_clearings_are_shown(database_url, tmp_path, monkeypatch):
    database, settings, now = Database(database_url), Settings(), datetime.now(UTC)
    migrate(database)
    book = market() | {"clear_at_gate": True}
    hour_ago = {"gate_closure": now - timedelta(hours=1)}
    documents = [
        book | hour_ago | {"name": "Slow"},
        book | hour_ago | {"name": "Broken", "rules": {"time_limit_s": 0.001}},
        book | hour_ago | {"name": "By hand", "clear_at_gate": False},
        book | {"name": "To come", "gate_closure": now + timedelta(hours=1)},
    ]
    with monkeypatch.context() as patch, database.writing() as connection:
        patch.setattr(store, "clock", lambda: now - timedelta(hours=2))
        for document in documents:
            document["offers"] = [response("r", 2000, 3)]
            terms.create_auction(
                connection, OPERATOR, settings, *terms.read_new_auction(document, settings)
            )
        schedule_changes.create_schedule(connection, OPERATOR, settings, plan(clear_at_gate=False))
    with database.reading() as connection:
        before = alerts.count_alerts(connection, settings)
    database.engine.dispose()
    assert before == {
        "uncovered": 0,
        "held": 0,
        "failed": 0,
        "late": 2,
        "not_opened": 1,
        "shortfall": 0,
        "cleared_late": 0,
    }

    with Api(tmp_path, database_url=database_url, overrun_grace_s=0.001, wrapper=()) as api:
        operator = Client(api.ready().url)
        until(lambda: counted(operator) == {"failed": 1, "cleared_late": 1}, "both clearings")
        public = Client(api.url, key=None).get("/").text
        assert re.search(r"Broken</strong></a>: Its clearing failed", public)
        assert re.search(r"Slow</strong></a>: Its result was published late", public)
        assert "overran" not in public
        assert "overran" in Client(api.url, key=None).signed_in(operator.key).get("/").text

        (broken,) = [x["id"] for x in operator.items("/v1/auctions") if x["name"] == "Broken"]
        assert len(operator.items(f"/v1/auctions/{broken}/clearings")) == 1
        ok(operator.post(f"/v1/auctions/{broken}/cancellation"))
        assert counted(operator) == {"cleared_late": 1}


@pytest.fixture(scope="module")
def api(database_kind, clock):
    """It takes at most 24 periods, and kills a solver as soon as its time limit has passed."""
    folder, limits = clock.file.parent, {"max_periods": 24, "overrun_grace_s": 0.001}
    with (
        new_database(database_kind, folder) as url,
        Api(folder, database_url=url, wrapper=clock.wrapper, **limits) as api,
    ):
        yield api.ready()


@pytest.fixture(scope="module")
def operator(api):
    return Client(api.url)


@pytest.fixture
def browsers(operator, year):
    """One for each role. They sign in after the clock has moved, as a sign-in expires."""

    def signed_in():
        browsers = {role: browsing(client) for role, client in keys.items()}
        return browsers | {"anyone": Client(operator.url, key=None)}

    seller = operator.provider()
    keys = {"operator": operator, "auditor": operator.person("auditor"), "trader": seller}
    return signed_in


def hour_of(date, number=1, **figures):
    times = {"start": f"{date}T{number - 1:02}:00Z", "end": f"{date}T{number:02}:00Z"}
    return period(number, inertia_mws=9e6, **figures) | times


def buttons(browser, path):
    page = browser.get(path.removeprefix("/v1"))
    links = re.findall(r'<a class="button" [^>]*>(.*?)<', page.text)
    return {each.button for each in forms_in(browser, page)} - {"Sign out"} | set(links)


@pytest.mark.slow
def test_a_failed_day_says_why_and_is_cleared_again_in_place(api, operator, browsers, year):
    book = market(response("r", 2000, 3), periods=[hour_of(f"{year}-01-11")], time_limit_s=0.001)
    auction = operator.auction(book, name="Broken")
    with api.holding_solvers():
        assert ok(operator.post(f"{auction}/clearings?wait=100"))["state"] == "failed"
    assert counted(operator) == {"failed": 1}
    seen = browsers()
    for role, browser in seen.items():
        for path in ("/", auction, f"{auction}/requirements"):
            page = Shown(browser, path)
            assert page.red_badges[0] == "closed, failed"
            assert "Its clearing failed" in page.text
            is_told = role in ("operator", "auditor")
            assert ("overran" in page.text, "longer time limit" in page.text) == (is_told, is_told)
            steps = {"Clear again", "Exclude offers", "Cancel it"} if role == "operator" else set()
            assert buttons(browser, path) == steps

    reply = form_at(seen["operator"], "/", "Clear again").send({"time_limit_s": "100"})
    assert reply.headers["location"].startswith("/clearings/")
    assert ok(operator.get(f"{auction}/awards?wait=100"))["items"][0]["volume"] == 1000
    assert counted(operator) == {}
    assert "Its clearing failed" not in Shown(seen["operator"], "/").text


@pytest.mark.slow
def test_the_advice_fits_the_failure_whatever_an_offer_is_called(api, operator, year):
    auction = operator.auction(market(response("r", 2000, 3)))
    with api.holding_solvers():
        clearing = ok(operator.post(f"{auction}/clearings"))["id"]
        ok(operator.post(f"{auction}/exclusions", json={"provider": "co", "reason": "Offline."}))
    browser, database = browsing(operator), Database(api.settings["database_url"])
    assert buttons(browser, auction) == {"Clear again", "Cancel it"}
    sly = "'auction x buys the same, and a day is bought only once' of 'co'"
    for error, advice in [
        (OUT_OF_MEMORY, "Make room on the machine"),
        (f"no secure awards were found within the time limit of 9 s among {sly}", "longer time"),
        (f"the linear solver did not converge. These offers are out of scale: {sly}", "exclude it"),
    ]:
        with database.writing() as connection:
            connection.execute(clearings.update().filter_by(id=clearing).values(error=error))
        for path in (auction, f"/clearings/{clearing}"):
            assert advice in Shown(browser, path).text
            assert "Clear again" in buttons(browser, path)
    database.engine.dispose()
    ok(operator.post(f"{auction}/cancellation"))


def test_a_short_day_is_listed_until_it_has_been_delivered(operator, browsers, clock, year):
    date = f"{year}-01-20"
    hours = [hour_of(date, 1, loss_mw=100), hour_of(date, 2), hour_of(date, 3, loss_mw=2000)]
    offers = response("r", 543.21, 3), response("dear", 500, 20_000)
    auction = operator.auction(market(*offers, periods=hours), name="Thin")
    operator.clear(auction)  # By hand, ten days ahead.
    clock.set(f"{year}-01-19T12:00Z")
    assert counted(operator) == {"shortfall": 1}
    seen = browsers()
    for role, browser in seen.items():
        text = Shown(browser, "/").text
        assert "Thin : It cleared with a shortfall in 2 of 3 periods" in text
        # The exact figure would give the only winner's volume away.
        exact = role in ("operator", "auditor")
        assert f"{456.79 if exact else 457} MW of the 1,000 MW loss" in text
        assert re.search("In p2.*costs more than the shortfall price.*In p3.*not enough was", text)
        for path in ("/", auction):
            text = Shown(browser, path).text
            assert ("Cover the gap" in text, "raise the shortfall price" in text) == (exact, exact)
            assert buttons(browser, path) == (
                {"See the cover", "Correct the result"} if role == "operator" else set()
            )

    clock.set(f"{year}-01-23T01:59Z")
    assert "It has been delivered" in Shown(browsing(operator), "/").text
    clock.set(f"{year}-01-23T02:01Z")
    assert counted(operator) == {}
    page = Shown(seen["anyone"], "/")
    assert ("It cleared with" in page.text, page.red_badges[0]) == (False, "cleared, shortfall")


@pytest.mark.slow
def test_each_kind_of_shortfall_has_its_own_advice(operator, year):
    need = {"id": "dc", "products": ["dc"], "min_mw": 100}
    terms = {"products": {"dc": {"delivery_time_s": 1}}, "requirements": [need]}
    capped = terms | {"requirements": [need | {"max_mw": 400}]}
    plenty = {"id": "r", "provider": "co", "kind": "response", "product": "dc", "max_mw": 3000}
    forced = generator("g", 80, 20, min_mw=50, must_run=True)
    browser = browsing(operator)
    for book, cause, advice in [
        (market(periods=[period(loss_mw=0)]) | terms, "dc is 100 MW short", "lower its minimum"),
        (market(plenty | {"price": 5}) | capped, "requirement dc allows no more", "add a step"),
        (market(forced, periods=demands(43)), "7 MW of forced output", "which plant must run"),
        (market(forced, periods=demands(90)), "10 MW of demand", "seek more energy"),
    ]:
        operator.clear(operator.auction(book))
        newest = Shown(browser, "/").text.split("It cleared with a shortfall")[1]
        assert (cause in newest, advice in newest) == (True, True), newest


def test_a_day_that_nobody_clears_is_late_once_its_delivery_starts(operator, clock, year):
    book = market(periods=[hour_of(f"{year}-01-11")])
    auctions = [operator.auction(book, gate_closure=f"{year}-01-10T14:00Z") for _ in range(11)]
    clock.set(f"{year}-01-10T23:00Z")
    assert counted(operator) == {}
    clock.set(f"{year}-01-11T00:16Z")
    assert counted(operator) == {"late": 11}
    browser = browsing(operator)
    page = Shown(browser, "/")
    assert page.red_badges[:11] == ["closed, late"] * 11
    assert page.text.count("It does not clear by itself, and its delivery has started") == 10
    rest = Shown(browser, page.link("Show 1 more that failed, were late or fell short"))
    assert rest.text.count("Its result is late") == 11
    for each in auctions:
        form_at(browser, each, "Cancel it").send()
    assert counted(operator) == {}


@pytest.fixture
def too_fine(api, operator, clock, year, monkeypatch):
    """A schedule of half-hours from before the limit on periods was lowered, with a day due."""
    database, seller = Database(api.settings["database_url"]), operator.provider()
    monkeypatch.setattr(store, "clock", clock.now)
    with database.writing() as connection:
        document = plan(first_date=f"{year}-01-13", clear_at_gate=False)
        created = schedule_changes.create_schedule(connection, OPERATOR, Settings(), document)
        path = f"/v1/schedules/{created.id}"
    ok(seller.put(f"{path}/offers", json=[own(response("r", 2000, 3))]))
    clock.set(f"{year}-01-11T00:00Z")
    until(lambda: counted(operator) == {"not_opened": 1}, "the alert", timeout_s=60)
    yield path, seller, database
    assert audit_database(database).findings == []
    database.engine.dispose()
    ok(operator.delete(path))
    for each in days(operator, path).values():
        ok(operator.post(f"/v1/auctions/{each['id']}/cancellation"))


def test_a_day_that_cannot_open_says_why_and_is_mended(operator, browsers, year, too_fine):
    (path, seller, database), seen = too_fine, browsers()
    cause = "48 periods are over the limit of 24"
    for role, browser in seen.items():
        for page in ("/", path):
            text = Shown(browser, page).text
            assert f"Its auction for {year}-01-13 could not be opened" in text
            assert (cause in text) == (role in ("operator", "auditor"))
            steps = buttons(browser, page) & {"Change the settings", "Pause it"}
            assert len(steps) == (2 if role == "operator" else 0)
        for page in ("/schedules", path):
            assert Shown(browser, page).red_badges == ["active, a day has not opened"]
    refused(seller.put(f"{path}/offers", json=[]), 503, "could not open", "mended or paused")

    # Trying again, as every process does, adds nothing to the history.
    open_due_days(database, Settings(max_periods=24), path[-16:])
    failures = operator.items("/v1/history", action="day_not_opened")
    assert [x["document"]["date"] for x in failures if path[-16:] in str(x)] == [f"{year}-01-13"]
    assert seller.items("/v1/history", action="day_not_opened") == []

    assert form_at(seen["operator"], "/", "Pause it").send().status_code == 303
    assert counted(operator) == {}
    refused(operator.patch(path, json={"paused": False}), 422, cause)
    ok(seller.put(f"{path}/offers", json=[]))
    ok(
        operator.patch(
            path, json={"paused": False, "template": {"periods": {"length_minutes": 240}}}
        )
    )
    assert (list(days(operator, path)), counted(operator)) == ([f"{year}-01-13"], {})


def test_a_day_that_could_not_open_opens_once_the_limit_is_raised(operator, year, too_fine):
    path, seller, database = too_fine
    open_due_days(database, Settings(), path[-16:])  # As a restarted process does.
    assert seller.ids(day(operator, path, f"{year}-01-13")) == ["r"]
    assert counted(operator) == {}
    assert "could not be opened" not in Shown(browsing(operator), path).text
