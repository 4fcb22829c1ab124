"""People's keys, the history and the console's questions, in Chromium."""

from datetime import UTC, datetime, timedelta

import pytest
from playwright.sync_api import expect

from tests.clearing.markets import market, period, response
from tests.console.test_journeys import HOSTILE, click, fill, shows, sign_in
from tests.harness.clients import Client, ok, own

pytestmark = pytest.mark.slow


def issue(page, name, role, provider=""):
    fill(page, {"name": name})
    page.get_by_label("Role").select_option(role)
    page.get_by_label("Provider").select_option(provider)
    click(page, "Issue the key")


def has_no_form_but_sign_out(page):
    expect(page.locator("form[method=post]")).to_have_count(1)


def test_people_get_keys_and_the_history_names_them(page, look, operator):
    limits = {"max_mw": 900, "kinds": ["response", "storage"], "losses": []}
    ok(operator.post("/v1/providers", json={"name": "battery-co", "qualification": limits}))
    auction = operator.auction(market(response("rival", 50, 3)), name="Monday")
    sign_in(page, operator.key)
    click(page, "People")
    issue(page, "night-desk", "trader")
    shows(page, "A trader needs one.")
    keys = {}
    for name, role, provider in [
        ("night-desk", "trader", "battery-co"),
        (HOSTILE, "viewer", "battery-co"),
        ("regulator", "auditor", ""),
    ]:
        issue(page, name, role, provider)
        keys[role] = page.locator("code.key").inner_text()
    look("people")
    trader = Client(operator.url, keys["trader"])
    ok(trader.post(f"{auction}/offers", json=own(response("fast", 600, 14))))
    click(page, "Revoke the key of night-desk")
    assert trader.get("/v1/me").status_code == 401

    sign_in(page, keys["auditor"])
    click(page, "History")
    look("history")
    click(page, "night-desk")
    expect(page.locator("tbody summary")).to_have_text(["600 MW of response at 14"])
    page.get_by_text("600 MW of response").click()
    shows(page, '"price": 14.0')
    click(page, "Monday")
    look("history-auction")
    for name in ("Run", "Offers", "fast", "People", "Providers", "Auctions"):
        click(page, name)
        has_no_form_but_sign_out(page)
        look(f"auditor-{name.lower()}")

    sign_in(page, keys["viewer"])
    click(page, "Qualification")
    shows(page, "response, storage")
    has_no_form_but_sign_out(page)
    look("qualification")
    click(page, "History")
    expect(page.locator("tbody tr")).to_have_count(5)
    look("history-viewer")


def test_the_console_asks_before_a_new_loss_and_an_early_clearing(page, look, operator):
    document = market(periods=[period(n) | {"losses_mw": {"nuclear": 1800}} for n in (1, 2)])
    gate = datetime.now(UTC) + timedelta(hours=5)
    auction = operator.auction(document, gate_closure=gate.isoformat(), time_zone="Europe/Oslo")
    sign_in(page, operator.key)
    page.goto(f"{auction.removeprefix('/v1/')}/run")
    fill(page, {"losses_mw": "nuclaer=1900"})
    click(page, "Update")
    shows(page, "the largest in 2 periods. Did you mean 'nuclear'?")
    look("ask-loss")
    click(page, "Add the loss")
    look("run-losses")
    click(page, "Remove nuclaer")
    assert ok(operator.get(auction))["periods"][1]["losses_mw"] == {"nuclear": 1800}
    click(page, "Clear the auction")
    look("ask-early")
    click(page, "Go back")
    assert ok(operator.get(auction))["state"] == "open"
    click(page, "Clear the auction")
    click(page, "Close the gate now, and clear")
    assert ok(operator.get(auction))["state"] != "open"
