"""Outages, cover and top-ups in the service. Response is a 1 s ramp, so only its MW matter."""

import re
import secrets
from contextlib import contextmanager, suppress
from types import SimpleNamespace

import pytest
import sqlalchemy as sa

import freqclear
from freqclear.access.callers import OPERATOR, Caller
from freqclear.db.database import Database
from freqclear.errors import RequestError
from freqclear.market.audit import audit_connection
from freqclear.market.before_delivery import outage_changes
from tests.clearing.markets import generator, inertia, market, offer, period, reduction
from tests.harness.clients import Client, ok, own, refused
from tests.harness.forms import form_at, form_in
from tests.harness.pages import Shown, browsing

FAST = {"fast": {"delivery_time_s": 1}}


def fast(id, max_mw, price, **more):
    return offer("response", id, price, max_mw=max_mw, product="fast", **more)


def in_year(year, *periods):
    return [x | {edge: f"{year}{x[edge][4:]}" for edge in ("start", "end")} for x in periods]


def sell(operator, year=2090, site=None, **terms):
    """Of the 1,000 MW in each of three hours, the owner wins 613 at 5, and a rival 387 at 10."""
    owner, rival = operator.provider(), operator.provider(max_mw=5000)
    offers = [
        fast("site", 613, 5, provider=owner.name, **site or {}),
        fast("other", 387, 10, provider=rival.name),
        fast("dear", 100, 50, provider=rival.name),
    ]
    document = market(*offers, periods=in_year(year, period(1), period(2), period(3)))
    name = f"Day {secrets.token_hex(4)}"
    path = operator.auction(document | {"products": FAST, "name": name} | terms)
    operator.clear(path)

    def declare(available_mw, *periods, by=owner, **more):
        outage = {"offer": "site", "periods": periods or None, "available_mw": available_mw}
        return by.post(f"{path}/outages", json=outage | {"reason": "Inverter <b>"} | more)

    def top_up(**wanted):
        return f"/v1/auctions/{ok(operator.post(f'{path}/top-ups', json=wanted))['id']}"

    def shortfalls():
        return [row["shortfall_mw"] for row in operator.items(f"{path}/cover", limit=2)]

    return SimpleNamespace(**locals())


def won(operator, path):
    awards = operator.clear(path)["result"]["awards"]
    return {each["period"]: each["volume"] for each in awards if each["volume"]}


def held(client, path):
    return {x["id"]: x.get("held_mw") for x in ok(client.get(path))["periods"]}


def uncovered_periods(client):
    return float(
        re.search(r"^freqclear_uncovered_periods (.*)", client.get("/metrics").text, re.M)[1]
    )


@contextmanager
def undone(api):
    """A transaction on the service's database that leaves no trace."""
    database = Database(api.settings["database_url"])
    with suppress(InterruptedError), database.writing() as connection:
        yield connection
        raise InterruptedError
    database.engine.dispose()


def findings(api, *paths, tampering=None):
    ids = [path.rpartition("/")[2] for path in paths]
    with undone(api) as connection:
        if tampering:
            assert connection.execute(sa.text(tampering), {"id": ids[0]}).rowcount
        found = audit_connection(connection).findings
    return [each for each in found if any(id in each for id in ids)]


def test_a_site_fails_and_a_top_up_buys_only_what_is_missing(operator, anyone):
    day, before = sell(operator), uncovered_periods(anyone)
    published = [operator.items(f"{day.path}/{part}") for part in ("awards", "prices", "security")]
    assert day.shortfalls() == [0, 0, 0]
    refused(operator.post(f"{day.path}/top-ups"), 409, "is covered")

    assert day.declare(413, "p2").status_code == 201
    ok(day.declare(600, "p2", "p3"))  # It cannot raise p2 again.
    assert day.shortfalls() == [0, 200, 13]
    assert [x["secure"] for x in operator.items(f"{day.path}/cover")] == [True, False, False]
    assert uncovered_periods(anyone) == before + 2
    assert published == [
        operator.items(f"{day.path}/{x}") for x in ("awards", "prices", "security")
    ]

    top_up = day.top_up()
    assert held(operator, top_up) == {"p2": {"fast": 800}, "p3": {"fast": 987}}
    refused(operator.post(f"{day.path}/top-ups"), 409, "open already")
    ok(day.rival.post(f"{top_up}/offers", json=own(fast("more", 900, 20))))
    ok(day.declare(513, "p3"))  # The open top-up follows a later outage.
    assert held(operator, top_up)["p3"] == {"fast": 900}
    assert won(operator, top_up) == {"p2": 200, "p3": 100}
    assert (day.shortfalls(), uncovered_periods(anyone)) == ([0, 0, 0], before)

    # The top-up's own winner fails in turn. Cover is the same, whichever auction is asked.
    ok(day.rival.post(f"{top_up}/outages", json={"offer": "more", "available_mw": 150}))
    assert day.shortfalls() == [0, 50, 0]
    second = ok(operator.post(f"{top_up}/top-ups"))
    assert [x["held_mw"] for x in second["periods"]] == [{"fast": 950}]
    assert f"/v1/auctions/{second['top_up_of']}" == day.path
    refused(operator.post(f"{top_up}/copies"), 409, "top-up")
    refused(operator.patch(f"/v1/auctions/{second['id']}", json={"publish_book": True}), 409)


def test_bad_outages_and_top_ups_are_refused_with_their_cause(operator):
    day = sell(operator)
    refused(day.declare(0, "p9"), 422, "no period 'p9'")
    refused(day.declare(-1), 422, "available_mw")
    refused(day.declare(None), 422, "available_mw is required")
    refused(day.declare(None, available_mws=5), 422, "no inertia")
    refused(day.declare(5, product="slow"), 422, "no 'slow'")
    refused(day.declare(0, by=operator), 422, "must name a provider")
    refused(day.declare(0, by=day.rival, provider=day.owner.name), 403)
    refused(day.declare(0, by=day.rival, offer="dear"), 422, "no award")
    unknown = refused(day.declare(0, by=day.rival, offer="none"), 404)["detail"]
    assert refused(day.declare(0, by=day.rival), 404)["detail"] == unknown.replace("none", "site")
    assert operator.items(f"{day.path}/outages") == []

    for wanted, cause in [
        ({"periods": ["p9"]}, "no period 'p9'"),
        ({"periods": ["p1"], "forecasts": [{"demand_mw": 5}]}, "no energy"),
        ({"periods": ["p1"], "forecasts": [{"id": "p2", "inertia_mws": 5}]}, "not in the top-up"),
        ({"periods": ["p1"], "gate_closure": "2020-01-01T00:00:00Z"}, "has passed"),
        ({"periods": ["p1"], "clear_at_gate": True}, "gate_closure"),
    ]:
        refused(operator.post(f"{day.path}/top-ups", json=wanted), 422, cause)
    still_open = operator.auction()
    refused(operator.get(f"{still_open}/cover"), 409, "open")
    refused(operator.post(f"{still_open}/top-ups"), 409, "open")
    refused(day.owner.post(f"{still_open}/outages", json={"offer": "a", "available_mw": 0}), 409)


@pytest.mark.slow
def test_only_the_operator_names_a_period_that_has_begun(api_on_clock, clock, year, monkeypatch):
    operator = Client(api_on_clock.url)
    day = sell(operator, year)
    clock.set(f"{year}-01-11T01:30Z")
    refused(day.declare(0, "p2", "p3"), 422, "has begun: p2")
    assert ok(day.declare(513))["periods"] == ["p3"]
    ok(day.declare(0, "p1", "p2", by=operator, provider=day.owner.name))
    assert (day.shortfalls(), uncovered_periods(operator)) == ([613, 613, 100], 2)
    assert list(held(operator, day.top_up())) == ["p3"]
    refused(operator.post(f"{day.path}/top-ups", json={"periods": ["p1"]}), 422, "over: p1")
    under_way = ok(operator.post(f"{day.path}/top-ups", json={"periods": ["p2"]}))
    assert "paid for all of it" in under_way["notices"][0]
    clock.set(f"{year}-01-20T00:00Z")
    assert day.name not in "".join(
        re.findall('role="(?:alert|status)".*?</p>', Shown(browsing(operator), "/").markup, re.S)
    )

    # The limit is a provider's own, and does not stop the operator.
    with undone(api_on_clock) as connection:
        monkeypatch.setattr(outage_changes, "SPARE_OUTAGES", 0)
        caller, auction = Caller("provider", day.owner.name), day.path.rpartition("/")[2]
        monkeypatch.setattr(outage_changes, "now", lambda: clock.now().replace(day=1))
        new = outage_changes.NewOutage(offer="site", available_mw=0, provider=day.owner.name)
        outage_changes.declare_outage(connection, caller, auction, new)  # Its third, of 3 awards.
        with pytest.raises(RequestError, match="limit"):
            outage_changes.declare_outage(connection, caller, auction, new)
        outage_changes.declare_outage(connection, OPERATOR, auction, new)


@pytest.mark.slow
def test_top_ups_never_buy_one_gap_twice_or_on_stale_figures(api_on_clock):
    api, operator = api_on_clock, Client(api_on_clock.url)
    day = sell(operator)
    ok(day.declare(413, "p1"))
    first, second = day.top_up(), day.top_up(periods=["p1"])
    for path in (first, second):
        ok(day.rival.post(f"{path}/offers", json=own(fast("more", 900, 20))))
    # The loss grows, the rival's 100 dear MW win too, and the outage outlives the correction.
    correction = {"reason": "A larger loss", "periods": [{"losses_mw": {"unit": 1100}}]}
    ok(operator.post(f"{day.path}/corrections?wait=100", json=correction))
    assert day.shortfalls() == [200, 0, 0]
    with api.holding_solvers():
        ok(operator.post(f"{first}/clearings"))
        assert "is clearing for the same time" in ok(operator.post(f"{second}/clearings"))["error"]
    assert won(operator, first) == {"p1": 200}
    assert ok(operator.get(first))["periods"][0]["losses_mw"] == {"unit": 1100}
    assert won(operator, second) == {}
    assert day.shortfalls() == [0, 0, 0]
    assert findings(api, day.path, first, second) == []


@pytest.mark.slow
def test_providers_see_no_outage_and_nothing_that_stands(operator, anyone):
    north = {"id": "north", "products": ["fast"], "zones": ["north"], "min_mw": 600}
    cap = {"id": "cap", "products": ["fast"], "min_mw": 1, "max_mw": 1500}
    day = sell(operator, site={"zone": "north"}, zones=["north"], requirements=[north, cap])
    ok(day.declare(476.25, "p2"))
    top_up = day.top_up(forecasts=[{"losses_mw": {"link": 950}}])
    net = ok(operator.get(top_up))
    assert (net["periods"][0]["held_mw"], net["requirements"][0]["min_mw"]) == (
        {"fast": 863.25},
        123.75,
    )

    # The operator's edits of net figures move the stated ones, and outlast the next netting.
    patch = {"periods": [{"held_mw": {"fast": 873.25}, "inertia_mws": 190_000}]}
    ok(operator.patch(f"{top_up}/forecasts", json=patch))
    for figures, cause in [
        ({"held_mw": {"fast": 1}}, "declare an outage"),
        ({"demand_mw": 1}, "energy"),
    ]:
        assert cause in operator.patch(f"{top_up}/forecasts", json={"periods": [figures]}).text
    more = net["requirements"][0] | {"min_mw": 143.75}
    ok(operator.patch(f"{top_up}/requirements", json={"requirements": [more]}))
    stated = ok(anyone.get(top_up))
    assert (stated["periods"][0]["held_mw"], stated["requirements"][0]["min_mw"]) == (
        {"fast": 10},
        620,
    )

    offers = [own(fast("more", 900, 20, zone="north")), own(fast("all", 2000, 1, min_mw=2000))]
    seen = [day.rival.post(f"{top_up}/offers", json=offers).text]
    assert "above the 1,500 MW" in seen[0]  # Its notice comes from the stated terms.
    browser = browsing(day.rival)

    def look(*pages):
        seen.extend(
            Shown(browser, page).markup for page in ("/", day.path, f"{day.path}/outages", *pages)
        )
        paths = top_up, f"{top_up}/requirements", f"{day.path}/outages", "/v1/history"
        seen.extend(day.rival.get(path).text for path in paths)

    look(top_up, f"{top_up}/requirements", f"{top_up}/history", f"{top_up}/offers")
    assert won(operator, top_up) == {"p2": 143.75}
    mended = {"reason": "More is held", "periods": [{"held_mw": {"fast": 883.25}}]}
    ok(operator.post(f"{top_up}/corrections?wait=100", json=mended))
    look(
        top_up, f"{top_up}/period?id=p2", f"{top_up}/corrections", f"{top_up}/requirement?id=north"
    )
    seen.extend(day.rival.get(f"{top_up}/{part}").text for part in ("corrections", "security"))
    replaced = operator.items(f"{top_up}/corrections")[0]["replaces"]
    seen.append(Shown(browser, f"{top_up}/period", id="p2", what_if=replaced).markup)
    outcomes = anyone.items(f"{top_up}/requirement-outcomes")
    assert [each["volume"] for each in outcomes if each["id"] == "north"] == [144]
    for secret in ("476.2", "863.2", "873.2", "883.2", "Inverter", day.owner.name, "uncovered"):
        assert [text for text in seen if secret in text] == []


@pytest.mark.slow
def test_the_console_from_an_outage_to_its_top_up(operator):
    day, desk = sell(operator), browsing(operator)
    site = browsing(day.owner)
    form = form_at(site, f"{day.path}/outages", "Declare the outage")
    typed = {"offer": "site", "periods": "p2", "available_mw": "413", "reason": "Inverter <b>"}
    assert "no period" in Shown.of(form.send(typed | {"periods": "p9"})).text
    assert form_at(site, f"{day.path}/outages", form.button).send(typed).status_code == 303
    assert Shown(site, f"{day.path}/outages").table("Outages")[1][:3] == [
        "site",
        "01:00\N{EN DASH}02:00",
        "413 MW",
    ]
    assert "Inverter <b> Declared on" in Shown(site, f"{day.path}/outages").text
    assert "413 MW available in p2: Inverter <b>" in Shown(site, f"{day.path}/history").text

    sentence = (
        "is uncovered in 1 of 3 periods. In p2, 01:00\N{EN DASH}02:00: 200 MW of the loss of supply"
    )
    assert f"{day.name} : It {sentence}" in Shown(desk, "/", alerts="all").text
    assert Shown(desk, day.path).red_badges[0] == "cleared, uncovered"
    assert Shown(desk, f"{day.path}/cover").table("Cover")[1][1:5] == [
        "uncovered",
        "200",
        "200",
        "0",
    ]
    opened = form_at(desk, day.path, "Open a top-up").send()
    assert held(operator, "/v1" + opened.headers["location"].split("/run")[0]) == {
        "p2": {"fast": 800}
    }
    assert "has yet to clear" in Shown(desk, day.path).text
    asked = form_at(desk, f"{day.path}/cover", "Open a top-up").send({"periods": "p1"})
    assert "Nothing is missing at present in p1" in Shown.of(asked).text
    assert form_in(desk, asked, "Open the top-up").send().status_code == 303

    assert (
        form_at(desk, f"{day.path}/outages", "Take it back").send({"reason": "A slip"}).status_code
        == 303
    )
    assert (day.shortfalls(), Shown(desk, day.path).red_badges) == ([0, 0, 0], [])
    history = Shown(desk, "/history").text
    for words in (
        "Took back an outage",
        "A slip",
        "Opened a top-up",
        "Counted again what still stands",
    ):
        assert words in history


@pytest.mark.slow
def test_a_top_up_makes_good_a_shortfall_and_ends_its_alert(operator):
    co = {"provider": operator.provider().name}
    offers = fast("site", 700, 5, **co), inertia("spin", 30_000, 0.001, **co)
    document = market(*offers, periods=in_year(2090, period(inertia_mws=0)))
    name = f"Short {secrets.token_hex(4)}"
    desk, path = browsing(operator), operator.auction(document | {"products": FAST, "name": name})
    operator.clear(path)
    assert f"{name} : It cleared with a shortfall" in Shown(desk, "/", alerts="all").text
    with freqclear.Client(operator.url, operator.key) as client:
        auction = path.rpartition("/")[2]
        slip = client.declare_outage(auction, "spin", available_mws=0, **co)
        assert client.cover(auction)[0]["shortfall_mw"] == 1000
        client.take_back_outage(auction, slip, reason="A slip")
        assert (client.outages(auction), client.cover(auction)[0]["shortfall_mw"]) == ([], 300)
        top_up = client.open_top_up(auction)
        client.submit_offers(top_up, [fast("more", 900, 20), inertia("spin", 30_000, 0.001)])
    assert operator.clear(f"/v1/auctions/{top_up['id']}")["result"]["status"] == "cleared"
    assert f"{name} : It" not in Shown(desk, "/", alerts="all").text


@pytest.mark.slow
def test_the_audit_finds_changed_outages_and_top_ups(api_on_clock):
    api, operator = api_on_clock, Client(api_on_clock.url)  # Its database is small.
    day = sell(operator)
    ok(day.declare(413, "p1"))
    top_up, slip = day.top_up(), ok(day.declare(0))["id"]
    assert operator.delete(f"{day.path}/outages/{slip}?reason=Slip").status_code == 204
    refused(operator.delete(f"{day.path}/outages/{slip}?reason=Slip"), 404)
    assert findings(api, day.path, top_up) == []
    for path, tampering, finding in [
        (day.path, "DELETE FROM outages WHERE auction = :id", "is missing"),
        (
            day.path,
            "UPDATE outages SET document = replace(document, '413.0', '613.0') WHERE auction = :id",
            "has been changed",
        ),
        (
            day.path,
            "UPDATE outages SET provider = 'new' WHERE auction = :id",
            "is not in the history",
        ),
        (top_up, "UPDATE auctions SET top_up_of = NULL WHERE id = :id", "'top_up_of'"),
        (
            top_up,
            "UPDATE auctions SET top_up_basis = replace(top_up_basis, '800', '900') WHERE id = :id",
            "'top_up_basis'",
        ),
        (
            top_up,
            "UPDATE auctions SET terms = replace(terms, '800.0', '900.0') WHERE id = :id",
            "its terms",
        ),
    ]:
        assert finding in " ".join(findings(api, path, tampering=tampering))


@pytest.mark.slow
def test_plant_says_which_award_is_lowered_and_nobody_can_reduce_its_trip(operator):
    """The unit's 500 MW trips with its own 100 MW of response, so the site must give 500."""
    owner, rival = operator.provider(), operator.provider()
    unit = generator(
        "unit", 600, 1, inertia_constant_s=5, response={"product": "fast", "max_mw": 100}
    )
    offers = [each | {"provider": owner.name} for each in (unit, fast("site", 900, 5))]
    document = market(*offers, periods=in_year(2090, period(loss_mw=550, demand_mw=500)))
    operator.clear(path := operator.auction(document | {"products": FAST}))
    for fields, cause in [({}, "both energy and response"), ({"kind": "energy"}, "available_mws")]:
        outage = {"offer": "unit", "available_mw": 50} | fields
        refused(owner.post(f"{path}/outages", json=outage), 422, cause)
    ok(owner.post(f"{path}/outages", json={"offer": "site", "available_mw": 380}))
    assert operator.items(f"{path}/cover")[0]["shortfall_mw"] == 120
    top_up = ok(operator.post(f"{path}/top-ups"))
    assert top_up["periods"][0]["losses_mw"] == {"unit": 550, "trip of a unit": 500}
    top_up = f"/v1/auctions/{top_up['id']}"
    cut = own(reduction("cut", 50, 1, loss="trip of a unit"))
    refused(rival.post(f"{top_up}/offers", json=cut), 422, "no loss")

    # What the operator buys elsewhere counts for the cover, even under a product of its own.
    ok(operator.patch(top_up, json={"products": {"link": {"delivery_time_s": 2}}}))
    ok(operator.patch(f"{top_up}/forecasts", json={"periods": [{"held_mw": {"link": 45}}]}))
    assert operator.items(f"{path}/cover")[0]["shortfall_mw"] == 75
    ok(operator.post(f"{top_up}/cancellation"))
    assert operator.items(f"{path}/cover")[0]["shortfall_mw"] == 120


@pytest.mark.slow
@pytest.mark.parametrize("gate_closure", [None, "2019-01-10T12:00Z"])
def test_a_replay_of_a_past_day_can_be_topped_up(operator, gate_closure):
    day = sell(operator, year=2019, gate_closure=gate_closure)
    ok(day.declare(413, "p2", by=operator, provider=day.owner.name))
    assert held(operator, day.top_up()) == {"p2": {"fast": 800}}
