"""From one auction to a schedule with standing offers, in Chromium."""

from datetime import UTC, datetime, timedelta

import pytest
from playwright.sync_api import expect

from tests.clearing.markets import market, response
from tests.console.test_journeys import HEADER, HOSTILE, click, fill, shows, sign_in
from tests.harness.clients import ok, own
from tests.service.timetables import days, plan, schedule

pytestmark = pytest.mark.slow


def test_an_auction_is_changed_copied_and_repeated(page, look, operator):
    today = datetime.now(UTC).date()
    day = {"date": "2026-01-12", "time_zone": "Europe/London", "losses_mw": {"unit": 1000}}
    auction = operator.auction(market(periods=day | {"length_minutes": 240}), name="Monday")
    provider = operator.provider()
    sign_in(page, operator.key)
    page.goto(f"{auction.removeprefix('/v1/')}/terms")
    fill(page, {"grid.max_deviation_hz": 0.7, "rules.price_limit": "5,000"})
    click(page, "Save")
    look("terms")
    (change,) = operator.items("/v1/history", auction=auction[-16:], action="auction_changed")
    assert change["document"].keys() == {"grid", "rules"}
    fill(page, {"copy-name": "Tuesday"})
    click(page, "Open the copy")
    shows(page, "13 Jan 2026")

    click(page, "Terms")
    click(page, "Repeat every day")
    fill(page, {"name": HOSTILE, "gate_time": "25:00", "days_ahead": 3})
    fill(page, {"first_date": today + timedelta(days=3)})
    page.get_by_label("Paused").check()
    click(page, "Create the schedule")
    shows(page, "such as 14:30")
    look("schedule-from-auction")
    fill(page, {"gate_time": "14:30"})
    click(page, "Create the schedule")
    path = f"/v1/schedules/{page.url[-27:-11]}"
    assert ok(operator.get(path))["template"]["rules"]["price_limit"] == 5000

    click(page, "Sign out")
    sign_in(page, provider.key)
    click(page, "Schedules")
    look("schedules")
    click(page, HOSTILE)
    click(page, "Standing offers")
    rows = HEADER + b"fast,response,100,9,1\nspare,response,5,9,9\n"
    file = {"name": "offers.csv", "mimeType": "text/csv", "buffer": rows}
    page.locator("input[type=file]").set_input_files(file)
    click(page, "Add these offers")
    click(page, "Response")
    fill(page, {"id": "slow", "max_mw": "1,200", "price": 3, "delivery_time_s": 9})
    fill(page, {"periods": "p2-p5"})
    click(page, "Save the offer")
    click(page, "slow")
    fill(page, {"price": 4})
    look("standing-offer")
    click(page, "Save the offer")
    click(page, "spare")
    click(page, "Withdraw")
    assert {x["id"]: x["price"] for x in provider.items(f"{path}/offers")} == {"fast": 9, "slow": 4}

    ok(
        operator.put(
            f"/v1/providers/{provider.name}/qualification", json={"min_full_delivery_s": 5}
        )
    )
    ok(operator.patch(path, json={"paused": False, "days_ahead": 4}))
    click(page, "Auctions")
    shows(page, "1 of your standing offers did not enter")
    look("home-refusal")
    page.goto(f"{path.removeprefix('/v1/')}/offers")
    page.get_by_text("The periods' times of day").click()
    look("standing-offers")

    click(page, "Sign out")
    sign_in(page, operator.key)
    page.goto(f"{path.removeprefix('/v1/')}/settings")
    before = ok(operator.get(path))
    look("schedule-settings")
    fill(page, {"gate_time": "10:00"})
    click(page, "Save")
    look("schedule")
    after = ok(operator.get(path))
    assert {x for x in after if after[x] != before[x]} == {"gate_time", "next_gate_closure"}

    first = next(iter(days(operator, path).values()))["id"]
    ok(operator.patch(f"/v1/auctions/{first}", json={"grid": {"max_deviation_hz": 0.6}}))
    page.goto(f"auctions/{first}/terms")
    click(page, "Use for later days")
    assert ok(operator.get(path))["template"]["grid"]["max_deviation_hz"] == 0.6
    for button, state in [("Pause", "paused"), ("Resume", "active"), ("End the schedule", "ended")]:
        click(page, button)
        assert ok(operator.get(path))["state"] == state

    page.goto("schedules/new")
    fill(page, {"name": "Evening", "periods.losses_mw": "unit=900", "periods.starts_at": "23:00"})
    look("schedule-new")
    click(page, "Create the schedule")
    shows(page, "23:00")
    page.goto("history")
    shows(page, "Left out standing offers")


def test_the_settings_show_and_change_figures_by_period(page, look, operator):
    today = datetime.now(UTC).date()
    day = {"date": str(today), "time_zone": "UTC", "length_minutes": 240}
    terms = {"products": {"dc": {"delivery_time_s": 1}}, "rules": {"price_guard": None}}
    peak = {"id": "peak", "products": ["dc"], "periods": ["p4", "p5"]}
    terms["requirements"] = [peak | {"min_mw": {"p4": 300, "p5": 500}}]
    auction = operator.auction(market(periods=day | {"losses_mw": {"unit": 1000}}), **terms)
    figures = {"id": "p5", "losses_mw": {"unit": 1400, "link": 900}, "inertia_mws": 90_000}
    ok(operator.patch(f"{auction}/forecasts", json={"periods": [figures]}))
    sign_in(page, operator.key)
    page.goto(f"{auction.removeprefix('/v1/')}/terms")
    click(page, "Repeat every day")
    fill(page, {"name": "Peaks", "first_date": today + timedelta(days=3), "days_ahead": 4})
    click(page, "Create the schedule")
    path = f"/v1/schedules/{page.url[-27:-11]}"

    def losses():
        """Each open day's, by period."""
        found = (ok(operator.get(f"/v1/auctions/{x['id']}")) for x in days(operator, path).values())
        return [[each["losses_mw"] for each in terms["periods"]] for terms in found]

    click(page, "Settings")
    expect(page.get_by_role("row", name="p5 16:00")).to_contain_text("1,400")
    look("schedule-by-period")
    fill(page, {"periods.length_minutes": 480})
    click(page, "Save")
    shows(page, "Would join parts of p5, p6")
    look("schedule-recut-refused")
    fill(page, {"periods.length_minutes": 120, "periods.losses_mw": "unit=1,800", "days_ahead": 5})
    click(page, "Save")
    shows(page, "Saved")
    usual, evening = {"unit": 1800}, {"unit": 1800, "link": 900}
    assert losses() == [[usual] * 4 + [evening, usual]] * 2 + [
        [usual] * 8 + [evening] * 2 + [usual] * 2
    ]

    fill(page, {"period-id": "p1-p2", "period-losses_mw": "unit=2000"})
    page.locator("#period-open-days").uncheck()
    click(page, "Update these periods")
    expect(page.get_by_role("row", name="p2 02:00")).to_contain_text("2,000")
    look("schedule-exceptions")
    click(page, "Remove link")
    assert losses() == [[usual] * 6] * 2 + [[usual] * 12]
    assert ok(operator.get(path))["template"]["rules"]["price_guard"] is None
    page.goto(f"auctions/{next(iter(days(operator, path).values()))['id']}/terms")
    look("terms-of-a-day")


def test_a_cancelled_day_is_replaced_by_its_copy(page, look, operator):
    first = datetime.now(UTC).date() + timedelta(days=5)
    path = schedule(operator, plan({"length_minutes": 720}, first_date=str(first)))
    seller, revoked = operator.provider(), operator.provider()
    for each in (seller, revoked):
        ok(each.put(f"{path}/offers", json=[own(response("r", 2000, 3, 1))]))
    ok(operator.patch(path, json={"days_ahead": 6}))
    assert operator.delete(f"/v1/providers/{revoked.name}/key").is_success
    cancelled = f"auctions/{days(operator, path)[str(first)]['id']}"
    sign_in(page, operator.key)
    page.goto(f"{cancelled}/run")
    click(page, "Cancel the auction")
    click(page, "Terms")
    look("terms-cancelled")
    click(page, "Open the copy")
    shows(page, "keys are revoked")
    look("copied")
    click(page, "Run the copy")
    shows(page, "1 offer from 1 provider")
    page.goto(f"{cancelled}/terms")
    click(page, "Open the copy")
    shows(page, "a day is bought only once")
    click(page, "a schedule")
    look("schedule-with-a-copy")


def test_failed_and_short_days_are_handled_from_the_front_page(page, look, api, operator):
    short = operator.auction(market(response("r", 500, 3)), name="Thin")
    operator.clear(short)
    failed = operator.auction(market(response("r", 2000, 3), response("bad", 1, 1)), name=HOSTILE)
    with api.holding_solvers():
        ok(operator.post(f"{failed}/clearings"))
        excluded = {"provider": "co", "offer": "bad", "reason": "Offline."}
        ok(operator.post(f"{failed}/exclusions", json=excluded))

    sign_in(page, operator.key)
    shows(page, "500 MW of the 1,000 MW loss is not secured")
    shows(page, "closed, failed")
    look("front-page-alerts")
    click(page, "Clear again")
    shows(page, "It is published")
    click(page, "Auctions")
    expect(page.get_by_text("Its clearing failed")).to_have_count(0)
    click(page, "Correct the result")
    expect(page).to_have_url(f"{operator.url}{short.removeprefix('/v1')}/corrections")
