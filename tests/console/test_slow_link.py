"""The console in Chromium over a link with 300 ms of latency, beside a colleague."""

import pytest
from playwright.sync_api import expect

from tests.console.conftest import PREFIX
from tests.console.test_journeys import click, fill, shows, sign_in
from tests.harness.clients import Client, ok
from tests.harness.servers import nginx, slow_link

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def operator(api):
    with slow_link(api.url) as slow_url, nginx(slow_url, PREFIX) as url:
        yield Client(url)


@pytest.fixture(scope="module")
def direct(api):
    return Client(api.url)


def double_click(page, name):
    """The first click's request is on its way when the second makes the browser drop it."""
    sent = []
    page.on("request", lambda request: request.method == "POST" and sent.append(request))
    with page.expect_event("load"):
        page.get_by_role("button", name=name, exact=True).evaluate(
            "button => { button.click(); setTimeout(() => button.click(), 120); }"
        )
    assert len(sent) == 2


def test_a_double_click_acts_once(page, direct):
    sign_in(page, direct.key)
    page.goto("providers")
    fill(page, {"name": "hasty-co"})
    double_click(page, "Register")
    provider = Client(direct.url, page.locator("code.key").inner_text())
    assert ok(provider.get("/v1/providers/hasty-co"))["has_key"]
    page.reload()
    expect(page.locator("code.key")).to_have_text(provider.key)

    page.goto("auctions/new")
    fill(page, {"name": "Hasty", "periods.losses_mw": "unit=1000", "periods.inertia_mws": 1e5})
    double_click(page, "Create the auction")
    shows(page, "open for offers")
    (auction,) = (x for x in direct.items("/v1/auctions") if x["name"] == "Hasty")

    page.goto(f"auctions/{auction['id']}/offers/new")
    fill(page, {"provider": "hasty-co", "max_mw": 10, "price": 1, "delivery_time_s": 10})
    double_click(page, "Save the offer")
    shows(page, "Saved.")
    assert len(provider.ids(f"/v1/auctions/{auction['id']}")) == 1


def test_a_conflict_keeps_both_sets_of_values_in_view(page, look, direct):
    auction, colleague = direct.auction(), direct.person("operator")
    sign_in(page, direct.key)
    page.goto(f"{auction.removeprefix('/v1/')}/terms")
    theirs = {"max_deviation_hz": 0.7, "max_rocof_hz_per_s": 0.5}
    ok(colleague.patch(auction, json={"grid": theirs}))
    fill(page, {"grid.max_deviation_hz": 0.6})
    click(page, "Save")
    shows(page, colleague.name)
    expect(page.locator('[name="grid.max_deviation_hz"]')).to_be_focused()
    look("conflict")
    click(page, "Save")
    shows(page, "Saved.")
    grid = ok(direct.get(auction))["grid"]
    assert (grid["max_deviation_hz"], grid["max_rocof_hz_per_s"]) == (0.6, 0.5)


def test_a_live_page_keeps_a_form_that_has_come_back(page, look, direct):
    auction = direct.auction()
    sign_in(page, direct.key)
    page.goto(f"{auction.removeprefix('/v1/')}/run")
    fill(page, {"if-losses_mw": "unti=900"})
    table = {"name": "floor.csv", "mimeType": "text/csv", "buffer": b"id,kind,min_mws\nf,inertia,1"}
    page.locator("#if-file").set_input_files(table)
    click(page, "Try it")
    click(page, "Go back")
    shows(page, "Choose floor.csv again")
    look("gone-back")
    direct.closed(auction)
    shows(page, "The auction has moved on")
    expect(page.locator('[name="if-losses_mw"]')).to_have_value("unti=900")


def test_a_live_page_keeps_what_is_typed_when_its_sign_in_ends(page, look, direct):
    auction, person = direct.auction(), direct.person("operator")
    sign_in(page, person.key)
    page.goto(f"{auction.removeprefix('/v1/')}/run")
    fill(page, {"inertia_mws": "150,000"})
    assert direct.delete(f"/v1/keys/{person.key_id}").is_success
    shows(page, "Your sign-in has expired")
    expect(page.locator('[name="inertia_mws"]')).to_have_value("150,000")
    click(page, "Update")
    shows(page, "150,000")
    look("unsent")
    page.get_by_label("Your key").fill(direct.key)
    page.keyboard.press("Enter")
    shows(page, "Check it, then send it")
    look("unsent-signed-in")
    click(page, "Send the form")
    shows(page, "Saved.")
    assert ok(direct.get(auction))["periods"][0]["inertia_mws"] == 150_000
