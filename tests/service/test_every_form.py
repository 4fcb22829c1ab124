"""Follows the console's links to find every form, and sends each one three times.

A new form needs no entry here, unless it must be filled in with something that `typed_in` lacks.
"""

import html
import json
import re
import secrets
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from urllib.parse import parse_qsl, urlsplit

import pytest
import sqlalchemy as sa
from fastapi import FastAPI
from fastapi.routing import iter_route_contexts

from clearing.caching import cached_property
from freqclear.console import mount_console
from freqclear.db.database import Database
from freqclear.db.schema import events, sessions
from tests.clearing.markets import market, period, response
from tests.harness.clients import Client, ok, own
from tests.harness.forms import form_at, forms_in
from tests.harness.pages import browsing, text_of
from tests.harness.processes import Api
from tests.harness.servers import new_database, slow_link
from tests.service.delivery import assessed_market, frequency, meter, site
from tests.service.timetables import days, plan, schedule

pytestmark = pytest.mark.slow

STORES_NOTHING = re.compile("Draw the product")
ASKS_FIRST = "Nothing has been changed yet"
FLOOR = {"id": "floor", "kind": "inertia", "min_mws": 1000}
# Once a day has begun, its pages have other forms.
DAY_TO_COME = {"start": "2090-01-11T00:00:00Z", "end": "2090-01-12T00:00:00Z"}
PARTS = "provider", "assessed", "open", "closed", "cleared", "clearing", "daily", "day", "paused"


@pytest.fixture(scope="module")
def api(database_kind, tmp_path_factory):
    """Its own, so that its pages lead to no other test's auctions."""
    folder = tmp_path_factory.mktemp("forms")
    with new_database(database_kind, folder) as url, Api(folder, database_url=url) as api:
        yield api.ready()


class World:
    """Things in each state that has forms, by their ids. Each is made when it is first needed."""

    def __init__(self, operator):
        self.operator, self.person = operator, operator.person("operator")

    def __getitem__(self, part):
        return getattr(self, part)

    @cached_property
    def provider(self):
        return self.operator.provider().name

    @cached_property
    def open(self):
        return self._auction(gate_closure="2090-01-10T14:00:00Z")

    @cached_property
    def closed(self):
        path = f"/v1/auctions/{(id := self._auction())}"
        ok(self.operator.patch(path, json={"gate_closure": "2020-01-10T14:00:00Z"}))
        excluded = {"provider": self.provider, "offer": "b", "reason": "A fault"}
        ok(self.operator.post(f"{path}/exclusions", json=excluded))
        return id

    @cached_property
    def cleared(self):
        self.clearing = self.operator.clear(f"/v1/auctions/{(id := self._auction())}")["id"]
        outage = {"provider": self.provider, "offer": "a", "periods": ["p1"], "available_mw": 2000}
        ok(self.operator.post(f"/v1/auctions/{id}/outages", json=outage))
        return id

    @cached_property
    def clearing(self):
        return self.cleared and self.clearing

    @cached_property
    def assessed(self):
        path = self.operator.auction(assessed_market(site("a", self.provider, 50)))
        self.operator.clear(path)
        ok(self.operator.put(f"{path}/frequency", content=frequency(50, 50)))
        return path.rpartition("/")[2]

    @cached_property
    def daily(self):
        forecasts = [{"id": "p1", "losses_mw": {"link": 500}}]
        path = schedule(self.operator, plan({"length_minutes": 720}, {"forecasts": forecasts}))
        offers = [own(response("a", 2000, 5))]
        ok(self.operator.post(f"{path}/offers?provider={self.provider}", json=offers))
        return path.rpartition("/")[2]

    @cached_property
    def day(self):
        return next(iter(days(self.operator, self.daily).values()))["id"]

    @cached_property
    def paused(self):
        return schedule(self.operator, plan({"length_minutes": 720}, paused=True)).split("/")[-1]

    def _auction(self, **fields):
        offers = [response(id, 2000, 5) | {"provider": self.provider} for id in "ab"]
        periods = [period(hours=24, losses_mw={"unit": 1000, "link": 500}) | DAY_TO_COME]
        document = market(*offers, periods=periods) | {"requirements": [FLOOR]}
        document |= {"time_zone": "UTC", "products": {"fast": {"delivery_time_s": 1}}}
        return self.operator.auction(document, **fields).rpartition("/")[2]

    def general(self, address):
        for part in PARTS:
            address = address.replace(self[part], f"{{{part}}}")
        return address


def typed_in(form, world):
    """Something valid, and new, for each input that a form needs."""
    usual = {
        "name": f"New {secrets.token_hex(4)}",
        "price": "7",
        "provider": world.provider,
        "reason": "A fault",
        "exclude-provider": world.provider,
        "exclude-offer": "a",
        "exclude-reason": "A fault",
        "gate_closure": "2090-01-10T15:00",
        "copy-date": "2091-01-11",
        "role": "trader",
        "periods.losses_mw": "unit=900",
        **dict.fromkeys(["losses_mw", "if-losses_mw", "period-losses_mw"], "unit=900"),
        "untimed": "reserve",
        "metering-provider": world.provider,
    }
    if "/offers/new" in form.action:
        usual |= dict.fromkeys(["max_mw", "max_mws", "delivery_time_s"], "9") | {"loss": "unit"}
    elif "/product" in form.action:
        usual |= {"delivery_time_s": "9"}
    elif "/requirements/edit" in form.action:
        usual |= {"id": "new", "min_mws": "2000", "products": "fast", "min_mw": "9"}
    elif re.search("/(outages|cover)$", form.action):
        usual |= {"offer": "a", "periods": "p1", "available_mw": "9"}
    elif "/provider?" in form.action:
        usual |= {"max_mw": "9000"}
    return {name: text for name, text in usual.items() if name in form.fields}


def file_for(form, world):
    if "/delivery/" in form.action:
        return frequency() if form.action.endswith("frequency") else meter(50, 50)
    if "/requirements" in form.action:
        return b"id,kind,min_mws\nnew,inertia,500\n"
    if "/offers" in form.action:
        return b"id,kind,max_mw,price,delivery_time_s\nnew,response,9,7,10\n"
    if "/forecast" in form.action:
        return b"period,losses_mw.new\np1,700\n"
    if form.action.startswith("/schedules"):
        day = {"length_minutes": 720, "losses_mw": {"unit": 900}}
        return json.dumps(plan(day, name=f"New {secrets.token_hex(4)}")).encode()
    return json.dumps(market()).encode() if form.action == "/auctions/upload" else None


def find_forms(world):
    """The page of each form, by the form's address and button, with the world's ids left open."""
    browser, found = browsing(world.person), {}
    waiting, visited = (
        ["/", *(f"/auctions/{{{x}}}" for x in ("open", "closed", "assessed", "cleared"))],
        set(),
    )
    world.general("")
    while waiting:
        page = waiting.pop(0)
        path, query = urlsplit(page)[2:4]
        shape = path, *(pair if pair[0] == "kind" else pair[0] for pair in parse_qsl(query))
        if shape in visited or re.search(r"^/v1/|/history|format=|[0-9a-f]{16}", page):
            continue
        visited.add(shape)
        reply = browser.get(page.format_map(world))
        for form in forms_in(browser, reply):
            route = re.sub(r"\{\w+}|\b[0-9a-f]{20}$", "ID", world.general(form.action))
            found.setdefault((route, form.button), page)
        links = re.findall(r'<a [^>]*href="(/[^"#]*)', reply.text)
        waiting += [world.general(html.unescape(each)) for each in links]
    return found


class Sender:
    def __init__(self, api, slow_url):
        self.slow_url, self.database = slow_url, Database(api.settings["database_url"])

    def deeds(self, person):
        """What the history credits to this person, but for what a what-if is compared with."""
        with self.database.reading() as connection:
            rows = connection.execute(events.select().filter_by(person=person.name)).all()
        return Counter(
            (x.action, x.offer, x.action != "auction_created" and x.auction)
            + (x.provider,) * (x.action == "assessment_closed")  # Each provider is told of that.
            for x in rows
            if '"Baseline"' not in (x.document or "")
        )

    def sessions(self):
        with self.database.reading() as connection:
            return connection.scalar(sa.select(sa.func.count()).select_from(sessions))

    def thrice(self, form, typed=None, file=None):
        """Twice at once over a slow link, and then again. Every reply must be the same."""

        def send(url):
            with Client(url, key=None) as browser:
                browser.cookies.update(form.browser.cookies)
                return replace(form, browser=browser).send(typed, file)

        with ThreadPoolExecutor() as pool:
            replies = [*pool.map(send, [self.slow_url] * 2), send(form.browser.url)]
        assert max(x.status_code for x in replies) < 400, [text_of(x.text) for x in replies]
        if ASKS_FIRST not in replies[0].text and not STORES_NOTHING.match(form.button):
            assert len({(x.text, x.headers.get("location")) for x in replies}) == 1
        return replies[0]

    def acts_once(self, world, form):
        """Gives the addresses that it posted to."""
        typed, file, posted = typed_in(form, world), file_for(form, world), [form.action]
        while ASKS_FIRST in (reply := self.thrice(form, typed, file)).text:
            assert not self.deeds(world.person)
            form, typed, file = forms_in(form.browser, reply)[-1], None, None
            posted.append(form.action)
        expected = set() if STORES_NOTHING.match(form.button) else {1}
        assert set(self.deeds(world.person).values()) == expected
        return posted


def test_every_form_acts_once_however_often_it_is_sent(api, subtests):
    operator, posted = Client(api.url), set()
    forms = find_forms(World(operator))
    with slow_link(api.url) as slow_url:
        sender = Sender(api, slow_url)
        for (route, button), page in forms.items():
            if route == "/sign-out":
                continue
            with subtests.test(f"{button} at {route}"):
                world = World(operator)
                form = form_at(browsing(world.person), page.format_map(world), button)
                if route.startswith("/people/revocation"):
                    form.action = route.replace("ID", operator.person("auditor").key_id)
                posted.update(sender.acts_once(world, form))

        before, browser = sender.sessions(), Client(api.url, key=None)
        form = form_at(browser, "/sign-in", "Sign in")
        browser.cookies.update(sender.thrice(form, {"key": operator.key}).cookies)
        assert sender.sessions() == before + 1
        sender.thrice(form_at(browser, "/", "Sign out"))
        assert sender.sessions() == before

    mount_console(app := FastAPI(openapi_url=None))
    paths = {urlsplit(each).path for each in posted} | {"/sign-in", "/sign-out"}
    routes = [x for x in iter_route_contexts(app.routes) if "POST" in (x.methods or ())]
    assert [x.path for x in routes if not any(map(x.path_regex.match, paths))] == []
