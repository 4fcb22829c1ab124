"""The History page: who did it, and each change in the forms' words, from what to what."""

import re

from tests.clearing.markets import demands, generator, market, period, response
from tests.files.every_offer import EVERY_FIELD
from tests.harness.clients import ok, own
from tests.harness.pages import Shown, browsing, text_of
from tests.service.timetables import plan, schedule


def changes(client, path="/history", **filters):
    """Those of each event that has any, oldest first."""
    rows = re.findall(r"<tr>.*?</tr>", Shown(browsing(client), path, **filters).markup, re.S)
    lines = (re.findall(r"<li>([^<]*: from <strong>.*?)</li>", row) for row in reversed(rows))
    return [list(map(text_of, found)) for found in lines if found]


def test_changes_to_an_auction_have_their_earlier_values(operator):
    need = {"id": "dc", "products": ["dc"], "min_mw": 100}
    terms = {"products": {"dc": {"delivery_time_s": 1}}, "time_zone": "Europe/Paris"}
    book = market(periods=[period(1), period(2), period(3)])
    auction = operator.auction(book, **terms, requirements=[need], gate_closure="2999-01-01T12:00Z")
    for change in [
        {"grid": {"max_deviation_hz": 0.5}},
        {"grid": {"max_deviation_hz": 0.6, "start_deviation_hz": 0.1}},
        {"rules": {"mip_gap": 0.01, "price_guard": None}},
        {"gate_closure": "2999-01-01T14:00Z", "clear_at_gate": True},
    ]:
        ok(operator.patch(auction, json=change))
    forecasts = [{"inertia_mws": 1e5}, {"id": "p2", "losses_mw": {"link": 1400}}]
    ok(operator.patch(f"{auction}/forecasts", json={"periods": forecasts}))
    ok(operator.delete(f"{auction}/losses/link"))
    stepped = need | {"min_mw": 150, "steps": [{"max_mw": 50, "price": 31.337}]}
    ok(operator.put(f"{auction}/requirements", json={"requirements": [stepped]}))
    assert changes(operator, f"{auction}/history") == [
        ["Maximum deviation (Hz): from 0.8 to 0.5"],
        ["Maximum deviation (Hz): from 0.5 to 0.6", "Start deviation (Hz): from 0 to 0.1"],
        ["Gap: from 0.0001 to 0.01", "Price guard: from 2 to none"],
        [
            "Gate closure: from 1 Jan 2999, 13:00 UTC+01:00 to 1 Jan 2999, 15:00 UTC+01:00",
            "Clear at the gate: from no to yes",
        ],
        [
            "Inertia (MW.s), in every period: from 200,000 to 100,000",
            "Losses, link (MW), in p2: from none to 1,400",
        ],
        ["Losses, link (MW), in p2: from 1,400 to none"],
        [
            "Requirement dc, minimum (MW): from 100 to 150",
            "Requirement dc, steps: from none to 50 at 31.337",
        ],
    ]
    # A filter hides the earlier events, but not the earlier value.
    only = changes(operator, f"{auction}/history", action="loss_removed")
    assert only == [["Losses, link (MW), in p2: from 1,400 to none"]]
    page = Shown(browsing(operator), f"{auction}/history", action="auction_changed")
    assert "max_deviation_hz" not in page.text
    viewer = browsing(operator.person("viewer", operator.provider()))
    assert not any("31.337" in Shown(viewer, x).text for x in ("/history", f"{auction}/history"))


def test_offers_and_qualifications_have_their_earlier_values(operator):
    seller, rival = operator.provider(max_mw=500), operator.provider()
    auction = operator.auction(market(periods=demands(10, 20)), currency="GBP")
    unit = own(generator("g", 100, 20, response={"max_mw": 10, "delivery_time_s": 5}))
    ok(seller.post(f"{auction}/offers", json=unit))
    ok(rival.post(f"{auction}/offers", json=unit | {"price": 77.7}))
    edit = {"price": 21, "periods": ["p2"], "ladder": [{"above_mw": 60, "price": 55}]}
    edit["response"] = unit["response"] | {"max_mw": 12}
    ok(seller.put(f"{auction}/offers/g", json=unit | edit))
    assert seller.delete(f"{auction}/offers/g").is_success
    limits = {"max_unit_mw": 300, "losses": ["unit"]}
    ok(operator.put(f"/v1/providers/{seller.name}/qualification", json=limits))
    of_offer, of_qualification = map(set, changes(seller))
    assert of_offer == {
        "Price (GBP/MWh): from 20 to 21",
        "Periods: from all to p2",
        "Ladder: from none to 60 at 55",
        "Response 1, maximum (MW): from 10 to 12",
    }
    assert of_qualification == {
        "Maximum (MW): from 500 to no limit",
        "Largest unit (MW): from no limit to 300",
        "Losses: from not given to unit",
    }
    text = Shown(browsing(seller), "/history").text
    assert ("Withdrew an offer: g 100 MW of generator at 21" in text, "77.7" in text) == (
        True,
        False,
    )


def test_every_field_of_an_offer_or_a_product_is_in_words(operator):
    knee, full = {"deviation_hz": 0.2, "share": 0.05}, {"deviation_hz": 0.5, "share": 1}
    droop = {"curve": [knee, full], "delivery_time_s": 1}
    auction = operator.auction(EVERY_FIELD, products=EVERY_FIELD["products"] | {"dc": droop})
    edited = {"products": EVERY_FIELD["products"] | {"dc": droop | {"curve": [full]}}}
    ok(operator.patch(auction, json=edited))
    assert changes(operator, f"{auction}/history") == [
        ["Product dc, curve: from 0.2=0.05, 0.5=1 to 0.5=1"]
    ]
    values = re.findall(r"<li>(.*?)</li>", Shown(browsing(operator), f"{auction}/history").markup)
    assert len(values) > 100
    assert [each for each in values if re.search(r"_mw|_hz|_s\b|[{\[]|None|True", each)] == []


def test_a_schedules_settings_and_standing_offers_have_their_earlier_values(operator):
    desk, seller = operator.person("operator"), operator.provider()
    first, second = (schedule(desk, plan(paused=True, gate_time=x)) for x in ("14:00", "09:00"))
    figures = {
        "periods": {"losses_mw": {"unit": 900}},
        "forecasts": [{"id": "p2", "inertia_mws": 5}],
    }
    ok(desk.patch(first, json={"gate_time": "13:00", "days_ahead": 3, "template": figures}))
    assert changes(operator, person=desk.name) == [
        [
            "Gate time: from 14:00 to 13:00",
            "Opens, days before: from 2 to 3",
            "Losses, unit (MW): from 1,000 to 900",
            "Inertia (MW.s), in p2: from the whole day's to 5",
        ]
    ]
    for path, price in ((first, 1), (second, 2), (first, 3)):
        ok(seller.put(f"{path}/offers", json=[own(response("r", 10, price))]))
    assert changes(seller) == [["Price (per MW/h): from 1 to 3"]]


def test_what_a_correction_does_is_credited_to_whoever_asked_for_it(operator):
    ann, bob, seller = operator.person("operator"), operator.person("operator"), operator.provider()
    auction = operator.auction(market(response("rival", 2000, 3)))
    ok(seller.post(f"{auction}/offers", json=own(response("r", 10, 1))))
    operator.clear(auction)
    named, smaller = [{"provider": seller.name, "offer": "r"}], [{"losses_mw": {"unit": 900}}]
    for desk, change in (
        (ann, {"exclude": named, "periods": smaller}),
        (bob, {"reinstate": named}),
    ):
        ok(desk.post(f"{auction}/corrections?wait=100", json=change | {"reason": "Wrong."}))
    events = seller.items("/v1/history", auction=auction[-16:])[1:]
    assert [(each["action"], each["actor"], each["person"]) for each in events] == [
        ("result_corrected", "operator", ann.name),
        ("exclusion_added", "operator", ann.name),
        ("result_corrected", "operator", bob.name),
        ("exclusion_lifted", "operator", bob.name),
    ]
    assert "the service" not in Shown(browsing(seller), f"{auction}/history").text
    assert changes(operator, f"{auction}/history", action="correction_started") == [
        [
            "Losses, unit (MW), in p1: from 1,000 to 900",
            f"Offer r of {seller.name}: from in the clearing to excluded",
        ],
        [f"Offer r of {seller.name}: from excluded to in the clearing"],
    ]
