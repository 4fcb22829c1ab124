"""From one auction to a schedule with standing offers, in Chromium."""

from datetime import UTC, datetime, timedelta

import pytest

from tests.clearing.markets import market
from tests.console.test_journeys import HEADER, HOSTILE, click, fill, shows, sign_in
from tests.harness.clients import ok
from tests.service.timetables import days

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
