"""An edit of a schedule reaches every period, and its figures keep their time of day."""

import html
import re
from datetime import UTC, datetime, timedelta

import pytest

from clearing.documents.periods import Forecast
from clearing.documents.terms import Grid
from freqclear.client import Client as Desk
from freqclear.market.auction_documents import ForecastChange, GridChange
from tests.clearing.markets import market, response
from tests.harness.clients import ok, own, refused
from tests.harness.pages import Shown, browsing
from tests.service.timetables import days, plan, schedule

BLOCKS = {"starts_at": "00:00", "length_minutes": 240}
PRODUCTS = {"products": {"dc": {"delivery_time_s": 1}}}
EVENING = {"forecasts": [{"id": "p5", "losses_mw": {"unit": 1400}}]}  # From 16:00 to 20:00.
PEAK = {"id": "peak", "products": ["dc"], "periods": ["p4", "p5"], "min_mw": {"p4": 3, "p5": 5}}


class Daily:
    """A schedule in UTC whose days are a month away. They open only when a test asks."""

    def __init__(self, operator, document):
        first = str(datetime.now(UTC).date() + timedelta(days=30))
        timing = {"time_zone": "UTC", "first_date": first, "last_date": first, "days_ahead": 60}
        self.operator = operator
        self.path = schedule(operator, document | timing | {"paused": True})

    def edit(self, template=None, query="", **day):
        patch = {"template": (template or {}) | ({"periods": day} if day else {})}
        return self.operator.patch(self.path + query, json=patch)

    def open(self):
        """The path of one more day."""
        last = ok(self.operator.get(self.path))["last_date"]
        if days(self.operator, self.path):
            last = str(datetime.fromisoformat(last).date() + timedelta(days=1))
        ok(self.operator.patch(self.path, json={"paused": False, "last_date": last}))
        return f"/v1/auctions/{days(self.operator, self.path)[last]['id']}"

    def column(self, field, auction=None):
        periods = ok(self.operator.get(auction or self.open()))["periods"]
        found = [each.get(field, 0) for each in periods]
        return [each.get("unit") if isinstance(each, dict) else each for each in found]


def repeated(operator, *changes):
    """As "Repeat every day" makes it."""
    day = BLOCKS | {"date": "2020-01-01", "time_zone": "UTC", "losses_mw": {}}
    auction = operator.auction(market(periods=day), products={"unit": {}})
    ok(operator.patch(f"{auction}/forecasts", json={"periods": changes}))
    return Daily(operator, plan() | {"template": auction.rpartition("/")[2]})


def submit(operator, page, **typed):
    """Sends the page's first form as a browser would, with these inputs changed."""
    browser = browsing(operator)
    form = re.search(r'<form class="card".*?</form>', Shown(browser, page).markup, re.S)[0]
    fields = {}
    for tag in re.findall(r"<input.*?>", form):
        if "checkbox" not in tag or " checked" in tag:
            name, value = (re.search(rf'{x}="(.*?)"', tag)[1] for x in ("name", "value"))
            fields[name] = html.unescape(value)
    for name, options in re.findall(r'<select[^>]* name="(.*?)"(.*?)</select>', form, re.S):
        fields[name] = "".join(re.findall(r'value="(\w+)" selected', options))
    reply = browser.post(page.removeprefix("/v1"), data=fields | typed)
    assert reply.status_code == 303, reply.text


def test_a_change_can_name_every_figure_and_limit():
    assert ForecastChange.model_fields.keys() - {"id"} == Forecast.model_fields.keys()
    assert Grid.model_fields.keys() - GridChange.model_fields.keys() == {"nominal_frequency_hz"}


@pytest.mark.parametrize("field", Forecast.model_fields)
def test_a_figure_for_the_day_replaces_those_that_hid_it(operator, field):
    def figure(value):
        return {field: {"unit": value} if "losses" in field or field == "held_mw" else value}

    daily = repeated(operator, figure(1000), figure(1400) | {"id": "p5"})
    (notice,) = ok(daily.edit(**figure(1800)))["notices"]
    assert "1,800 in every period" in notice
    assert daily.column(field) == [1800] * 6


def test_a_figure_that_is_named_is_an_edit_unless_the_day_is_sent_back_whole(operator):
    daily = repeated(operator, {"id": "p5", "losses_mw": {"unit": 900}, "inertia_mws": 7})
    ok(daily.edit(**ok(operator.get(daily.path))["template"]["periods"]))
    assert daily.column("inertia_mws") == [0, 0, 0, 0, 7, 0]
    ok(daily.edit(inertia_mws=0, losses_mw={"unit": None}))
    assert (daily.column("inertia_mws"), daily.column("losses_mw")) == ([0] * 6, [None] * 6)


def test_a_day_is_whole_without_the_optional_fields_that_it_does_not_use(operator):
    daily = repeated(operator, {"id": "p5", "inertia_mws": 7})
    day = ok(operator.get(daily.path))["template"]["periods"]
    unused = "demand_losses_mw", "damping_mw_per_hz", "starts_at"
    ok(daily.edit(**{name: day[name] for name in day if name not in unused}))
    assert daily.column("inertia_mws") == [0, 0, 0, 0, 7, 0]


def test_a_patch_can_take_a_products_times_away(operator):
    daily = Daily(operator, plan(BLOCKS, PRODUCTS))
    untimed = {"products": {"dc": {"delay_s": None, "delivery_time_s": None}}}
    assert "delivery_time_s" not in ok(daily.edit(untimed))["template"]["products"]["dc"]


def test_an_exception_stays_and_is_shown(operator):
    daily = Daily(operator, plan(BLOCKS, EVENING))
    assert ok(daily.edit(losses_mw={"unit": 1200}))["notices"][0].endswith(": p5")
    assert daily.column("losses_mw") == [1200] * 4 + [1400, 1200]
    table = Shown(browsing(operator), f"{daily.path}/settings").table("Figures by period")
    assert [row[1] for row in table[1:]] == ["1,200"] * 4 + ["1,400", "1,200"]


def test_the_form_takes_a_figure_that_was_stored_but_hidden(operator):
    hiding = {"forecasts": [{"losses_mw": {"unit": 1000}}]}
    daily = Daily(operator, plan(BLOCKS | {"losses_mw": {"unit": 1800}}, hiding))
    assert "unit=1800" not in Shown(browsing(operator), f"{daily.path}/settings").markup
    submit(operator, f"{daily.path}/settings", **{"periods.losses_mw": "unit=1,800"})
    assert daily.column("losses_mw") == [1800] * 6


def test_the_forms_change_only_what_was_typed(operator):
    rules = {"rules": {"pricing": "relaxed", "named_products_only": True}}
    terms = EVENING | rules | {"requirements": [PEAK]}
    terms["products"] = {"dc": {"delivery_time_s": 1, "sustain_s": 900}}
    terms["grid"] = market()["grid"] | {"start_deviation_hz": 0.1}
    daily = Daily(operator, plan(BLOCKS | {"wall_clock": True}, terms))
    before = ok(daily.edit({"rules": {"price_guard": None}}))
    assert before["template"]["rules"]["price_guard"] is None
    submit(operator, f"{daily.path}/settings", name="New")
    assert ok(operator.get(daily.path)) == before | {"name": "New"}
    auction = daily.open()
    day = ok(operator.get(auction))
    submit(operator, f"{auction}/terms", name="New")
    assert ok(operator.get(auction)) == day | {"name": "New"}
    submit(operator, f"{auction}/terms", **{"grid.start_deviation_hz": "0.2"})
    assert ok(operator.get(auction))["grid"] == day["grid"] | {"start_deviation_hz": 0.2}

    emptied = dict.fromkeys(["rules.price_guard", "rules.pricing", "periods.losses_mw"], "")
    submit(operator, f"{daily.path}/settings", clear_at_gate="", **emptied)
    after = ok(operator.get(daily.path))
    rules = after["template"]["rules"]
    assert (rules["price_guard"], rules["pricing"]) == (2, "fixed_binary")
    assert (after["clear_at_gate"], daily.column("losses_mw")) == (False, [None] * 6)


def test_an_edit_reaches_an_open_day_or_the_reply_says_that_it_does_not(operator):
    daily = Daily(operator, plan(BLOCKS))
    date = ok(operator.get(auction := daily.open()))["date"]
    for query, clear_at_gate, in_the_day in [
        ("?open_days=true", False, False),
        ("", True, False),
    ]:
        reply = ok(operator.patch(daily.path + query, json={"clear_at_gate": clear_at_gate}))
        assert bool(reply.get("notices")) == (not query)
        assert ok(operator.get(auction))["clear_at_gate"] == in_the_day
    for query, patch, kept in [
        ("", {"name": "New", "gate_time": "15:00"}, "name, gate_time"),
        ("?open_days=true", {"template": PRODUCTS}, "products"),
    ]:
        (told,) = ok(operator.patch(daily.path + query, json=patch))["notices"]
        assert told.endswith(f"keep their {kept}: {date}")


def test_open_days_get_only_what_changed(operator):
    daily = Daily(operator, plan(BLOCKS, PRODUCTS | EVENING | {"requirements": [PEAK]}))
    auction = daily.open()
    ok(operator.patch(f"{auction}/forecasts", json={"periods": [{"inertia_mws": 7}]}))
    told = ok(daily.edit({"grid": {"max_deviation_hz": 0.6}}))["notices"]
    assert told[0].endswith(ok(operator.get(auction))["date"])

    terms = {"grid": {"max_rocof_hz_per_s": 1}, "rules": {"pricing": "relaxed"}}
    terms["requirements"] = [PEAK | {"max_mw": 9}]
    terms["periods"] = {"losses_mw": {"unit": 1100}, "length_minutes": 120}
    with Desk(operator.url, operator.key) as desk:
        desk.change_schedule(daily.path[-16:], template=terms, open_days=True)
    day = ok(operator.get(auction))
    assert daily.column("losses_mw", auction) == [1100] * 4 + [1400, 1100]
    assert daily.column("inertia_mws", auction) == [7] * 6
    assert (day["grid"]["max_rocof_hz_per_s"], day["grid"]["max_deviation_hz"]) == (1, 0.8)
    assert day["rules"]["pricing"] == "relaxed"
    assert [(x["min_mw"], x["max_mw"]) for x in day["requirements"]] == [(PEAK["min_mw"], 9)]

    ok(operator.provider().post(f"{auction}/offers", json=own(response("dear", 1, 900))))
    before = ok(operator.get(daily.path))
    for change, cause in [
        ({"rules": {"price_limit": 500}}, "dear"),
        ({"forecasts": [{"id": "p1", "inertia_mws": 5}]}, "too long"),
    ]:
        refused(daily.edit(change, "?open_days=true"), 409, day["date"], cause)
    assert ok(operator.get(daily.path)) == before


@pytest.mark.parametrize(
    ("cut", "losses", "minimums"),
    [
        (
            {"length_minutes": 120},
            [1000] * 8 + [1400] * 2 + [1000] * 2,
            {"p7": 3, "p8": 3, "p9": 5, "p10": 5},
        ),
        ({"starts_at": "16:00"}, [1400] + [1000] * 5, {"p1": 5, "p6": 3}),
        (
            {"starts_at": "06:00", "length_minutes": 120},
            [1000] * 5 + [1400] * 2 + [1000] * 5,
            {"p4": 3, "p5": 3, "p6": 5, "p7": 5},
        ),
    ],
)
def test_figures_keep_their_time_of_day_when_the_day_is_cut_again(operator, cut, losses, minimums):
    daily = Daily(operator, plan(BLOCKS, PRODUCTS | EVENING | {"requirements": [PEAK]}))
    ok(daily.edit(**cut))
    ok(daily.edit(**BLOCKS))  # It can be undone.
    ok(daily.edit(**cut))
    auction = daily.open()
    assert daily.column("losses_mw", auction) == losses
    (peak,) = ok(operator.get(auction))["requirements"]
    assert (peak["periods"], peak["min_mw"]) == (list(minimums), minimums)


@pytest.mark.parametrize(
    ("terms", "change", "cut", "cause"),
    [
        (EVENING, {}, {"length_minutes": 480}, "differ in losses_mw.unit"),
        (EVENING, {}, {"starts_at": "23:00"}, "starts_at: would join parts of p4, p5"),
        ({"requirements": [PEAK]}, {}, {"length_minutes": 480}, "requirement 'peak' differs"),
        (EVENING, {"forecasts": [{"id": "p5", "demand_mw": 1}]}, {"length_minutes": 60}, "mean"),
        (
            {"requirements": [PEAK]},
            {"requirements": [PEAK | {"min_mw": {"p4": 1, "p5": 1}}]},
            {"length_minutes": 60},
            "could mean the old periods",
        ),
    ],
)
def test_a_cut_that_would_move_a_figure_is_refused(operator, terms, change, cut, cause):
    daily = Daily(operator, plan(BLOCKS, PRODUCTS | terms))
    before = ok(operator.get(daily.path))
    refused(daily.edit(change, **cut), 422, cause)
    assert ok(operator.get(daily.path)) == before


def test_forecasts_with_other_ids_mean_the_new_periods(operator):
    daily = Daily(operator, plan(BLOCKS, EVENING))
    ok(daily.edit({"forecasts": [{"id": "p2", "losses_mw": {"unit": 5}}]}, length_minutes=720))
    assert daily.column("losses_mw") == [1000, 5]
