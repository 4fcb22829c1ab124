"""Market power, the exposure as it is typed, and a public book, in a browser."""

import json

import pytest
from playwright.sync_api import expect

from tests.paths import ROOT

pytestmark = pytest.mark.slow


def test_the_operator_sees_who_has_power_and_anyone_reads_the_book(page, look, operator):
    document = json.loads((ROOT / "examples" / "auction.json").read_text())
    auction = operator.auction(document, publish_book=True).removeprefix("/v1/")
    page.goto("sign-in")
    page.get_by_label("Your key").fill(operator.key)
    page.get_by_role("button", name="Sign in").click()

    page.goto("auctions/new")
    exposure = page.locator(".exposure")
    page.locator("[name='periods.losses_mw']").fill("nuclear=300")
    page.keyboard.press("Tab")
    expect(exposure).to_contain_text("up to 72,000,000.00")
    look("exposure-new")
    page.goto(f"{auction}/terms")
    page.get_by_label("Shortfall price").fill("200")
    page.keyboard.press("Tab")
    expect(exposure).to_contain_text("up to 360,000.00 GBP")  # 1,800 MW for an hour

    page.goto(f"{auction}/run")
    look("exposure-run")
    page.goto(f"{auction}/terms")  # The Run page reloads itself on clearing, which undoes a click.
    operator.clear(f"/v1/{auction}")
    page.get_by_role("link", name="Market power").click()
    expect(page.get_by_role("row", name="gas-co yes every period")).to_be_visible()
    look("market-power")

    page.context.clear_cookies()
    page.goto(auction)
    for tab in ("Awards", "Offers"):
        page.get_by_role("link", name=tab, exact=True).click()
        expect(page.get_by_text("hydro-co")).to_be_visible()
        look(f"public-{tab.lower()}")
    with page.expect_download() as saved:
        page.get_by_role("link", name="Download the day as a market").click()
    assert len(json.loads(saved.value.path().read_text())["offers"]) == len(document["offers"])
