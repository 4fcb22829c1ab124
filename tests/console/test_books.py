"""Products, and replacing and searching a book of offers, in Chromium."""

import pytest
from playwright.sync_api import expect

from tests.clearing.markets import market, response
from tests.console.conftest import TIMEOUT_MS
from tests.console.test_journeys import HOSTILE, charts, click, fill, shows, sign_in
from tests.harness.clients import ok, own

pytestmark = pytest.mark.slow


@pytest.fixture
def without_scripts(browser, operator):
    with browser.new_context(base_url=f"{operator.url}/", java_script_enabled=False) as context:
        context.set_default_timeout(TIMEOUT_MS)
        yield context.new_page()


def test_enter_draws_a_product_which_can_be_mended_later(page, look, operator):
    sign_in(page, operator.key)
    page.goto("auctions/new")
    fill(page, {"name": "Slip", "periods.losses_mw": "unit=100", "untimed": "reserve"})
    fill(page, {"product.name": "fast", "product.delivery_time_s": 10})
    page.keyboard.press("Enter")
    shows(page, "Response over time")
    assert "Slip" not in [each["name"] for each in operator.items("/v1/auctions")]
    look("new-auction-drawn")
    click(page, "Create the auction")
    auction = "/v1/auctions/" + page.url.split("/")[-2]

    click(page, "Products")
    click(page, "Edit fast")
    fill(page, {"delivery_time_s": 1})
    page.keyboard.press("Enter")
    shows(page, "Response over time")
    look("product")
    assert charts(page)[0]["fast"][2] == {"x": 1, "y": 100}
    click(page, "Save the product")
    assert ok(operator.get(auction))["products"]["fast"]["delivery_time_s"] == 1
    ok(operator.post(f"{auction}/offers", json=response("r", 1, 1, None, product="fast")))
    page.reload()
    look("products")
    expect(page.get_by_role("link", name="Edit fast")).to_have_count(0)
    click(page, "1 offer")
    shows(page, "1 offer found")


@pytest.mark.parametrize("kind", ["page", "without_scripts"])
def test_an_older_download_is_shown_before_it_replaces(request, kind, look, operator):
    page, provider = request.getfixturevalue(kind), operator.provider()
    auction, colleague = operator.auction(), operator.person("trader", provider)
    book = [own(response(f"unit-{n}", 10, 4)) for n in (1, 2, 10)]
    ok(provider.post(f"{auction}/offers", json=book))
    download = provider.get(f"{auction}/offers?format=xlsx").content
    theirs = [book[1] | {"price": 5, "max_mw": 12}, book[2], own(response(HOSTILE, 9, 6))]
    ok(colleague.put(f"{auction}/offers", json=theirs))

    sign_in(page, provider.key)
    page.goto(f"{auction[4:]}/offers")
    file = {"name": "offers.xlsx", "mimeType": "application/octet-stream", "buffer": download}
    page.locator("input[type=file]").set_input_files(file)
    click(page, "Replace all with these")
    expect(page.get_by_role("region", name="To be withdrawn")).to_contain_text(colleague.name)
    shows(page, "Price from 5 to 4")
    if kind == "page":
        look("replacing")
    click(page, "Make these changes")
    expect(page.locator("tbody th")).to_have_text(["unit-1", "unit-2", "unit-10"])
    page.get_by_label("Search").fill("UNIT-1")
    page.keyboard.press("Enter")
    expect(page.locator("tbody th")).to_have_text(["unit-1", "unit-10"])
    if kind == "page":
        look("offers-found")


def test_enter_does_not_clear_an_auction_where_no_script_asks(without_scripts, operator):
    page, auction = without_scripts, operator.auction(market(response("r", 2000, 1)))
    sign_in(page, operator.key)
    page.goto(f"{auction[4:]}/run")
    sent = []
    page.on("request", lambda request: request.method == "POST" and sent.append(request.url))
    page.locator('form[action$="/clear"] input[type=text]').press("Enter")
    click(page, "Overview")
    assert (sent, ok(operator.get(auction))["state"]) == ([], "open")
