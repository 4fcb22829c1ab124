"""The operator's, the provider's and the public's journeys, in Chromium."""

import csv
import math
from datetime import UTC, datetime

import pytest
from playwright.sync_api import expect

from tests.clearing.markets import case, demands, market, period, response, storage
from tests.harness.clients import Client, ok, own

pytestmark = pytest.mark.slow

HEADER = b"id,kind,max_mw,price,delivery_time_s\n"
HOSTILE = "</script><img src=x onerror=alert(1)>\"'{{7*7}}"


def sign_in(page, key):
    page.goto("sign-in")
    page.get_by_label("Your key").fill(key)
    page.keyboard.press("Enter")
    expect(page.get_by_role("button", name="Sign out")).to_be_visible()


def click(page, name):
    named = {"name": name, "exact": True}
    page.get_by_role("link", **named).or_(page.get_by_role("button", **named)).first.click()
    page.wait_for_load_state()


def fill(page, values):
    for name, value in values.items():
        page.locator(f'[name="{name}"]').first.fill(str(value))


def shows(page, text):
    expect(page.locator("main")).to_contain_text(text)


def charts(page):
    """What Chart.js has drawn: each chart's series by name."""
    return page.evaluate("""() => Object.values(Chart.instances).map(chart =>
        Object.fromEntries(chart.data.datasets.map(each => [each.label, each.data])))""")


def test_the_operator_runs_an_auction(page, look, api, operator):
    page.goto("providers")
    look("sign-in")
    sign_in(page, operator.key)
    look("home-empty")
    click(page, "Providers")
    fill(page, {"name": "battery-co"})
    click(page, "Register")
    provider = Client(operator.url, page.locator("code.key").inner_text())
    look("providers")
    click(page, "battery-co")
    fill(page, {"max_mw": 5000, "kinds": "response, storage", "may_declare": "-"})
    click(page, "Save the limits")
    fill(page, {"max_unit_mw": 300})
    click(page, "Save the limits")
    look("provider")
    limits = ok(operator.get("/v1/providers/battery-co"))["qualification"]
    saved = [limits[name] for name in ("max_mw", "kinds", "may_declare", "max_unit_mw")]
    assert saved == [5000, ["response", "storage"], [], 300]
    assert "losses" not in limits

    click(page, "Auctions")
    click(page, "New auction")
    fill(page, {"name": "Monday", "currency": "GBP", "products": "fast=0.5+0.5, slow=0+10"})
    fill(page, {"periods.losses_mw": "unit=1000", "periods.length_minutes": 240})
    fill(page, {"periods.inertia_mws": -1})
    click(page, "Create the auction")
    expect(page.locator('[name="periods.inertia_mws"]')).to_be_focused()
    look("new-auction")
    fill(page, {"periods.inertia_mws": 200_000})
    click(page, "Create the auction")
    shows(page, "The book: 0 offers")
    auction = "/v1" + page.url.removeprefix(operator.url).partition("/run")[0]
    offers = response("quick", 400, 2, None, product="fast"), response("steady", 2000, 5)
    ok(provider.post(f"{auction}/offers", json=list(map(own, offers))))
    shows(page, "The book: 2 offers from 1 provider")
    look("run")

    fill(page, {"if-losses_mw": "unit=3000"})
    with api.holding_solvers():
        click(page, "Try it")
        look("progress")
    expect(page.get_by_role("alert")).to_contain_text("MW of the 3,000 MW loss is not secured")
    look("what-if")
    assert ok(operator.get(auction))["state"] == "open"

    click(page, "Run")
    click(page, "Clear the auction")
    shows(page, f"{24 * (400 * 2 + 600 * 5):,}.00")
    look("result")
    click(page, "p2")
    shows(page, "steady state")
    frequency, stack, by_speed = charts(page)
    assert (len(frequency), len(stack), "listed speeds" in by_speed) == (3, 3, True)
    look("period")
    click(page, "Settlement")
    shows(page, f"{24 * 1000 * 5:,}.00")
    look("settlement")


def test_the_operator_defines_products_and_sees_the_fall_and_the_rise(page, look, operator):
    def choose(name, value):
        page.locator(f'[name="{name}"]').select_option(value)

    sign_in(page, operator.key)
    page.goto("auctions/new")
    draw = "Draw the products, and add another"
    fill(page, {"product.name": "droop", "product.deadband_hz": 0.1, "product.lag_s": 0.5})
    fill(page, {"product.curve": "0.2=0.5, 0.5=0.4"})
    choose("product.direction", "both")
    click(page, draw)
    expect(page.locator('[id="product.curve-notes"]')).to_contain_text("must not fall")
    fill(page, {"product.curve": "0.2=0.5, 0.5=1", "product[1].name": "relay"})
    fill(page, {"product[1].trigger_deviation_hz": 0.3, "product[1].counted_share": 2})
    click(page, draw)
    expect(page.locator('[id="product[1].counted_share-notes"]')).to_contain_text("at most 1")
    fill(page, {"product[1].counted_share": 0.8})
    click(page, draw)
    by_frequency, by_time = charts(page)
    rising = [(0.1, 0), (0.2, -50), (0.5, -100), (0.6, -100)]
    assert [(x["x"], x["y"]) for x in by_frequency["droop"]][4:] == rising
    assert [x["y"] for x in by_frequency["relay"]] == [100, 100, 0, 0]
    assert by_time["droop"][-2] == pytest.approx({"x": 2, "y": 100 * (1 - math.exp(-4))})
    fill(page, {"name": "Both ways", "periods.length_minutes": 1440, "periods.demand_mw": 100})
    fill(page, {"periods.losses_mw": "unit=500", "periods.demand_losses_mw": "export=900"})
    fill(page, {"periods.inertia_mws": 200_000, "periods.damping_mw_per_hz": 100})
    fill(page, {"grid.max_rise_hz": 0.6})
    look("new-products")
    click(page, "Create the auction")
    root = page.url.partition("/run")[0]

    page.goto(f"{root}/offers/new?kind=generator")
    fill(page, {"id": "gas", "provider": "gas-co", "price": 1, "max_mw": 1000})
    choose("response.product", "droop")
    page.get_by_text("Response 3,").click()
    choose("response[2].product", "relay")
    fill(page, {"response.max_mw": 100, "response[2].max_mw": -1})
    click(page, "Save the offer")
    expect(page.locator('[name="response[1].max_mw"]')).to_be_focused()
    fill(page, {"response[1].max_mw": 900})
    click(page, "Save the offer")
    look("offers-products")
    click(page, "gas")
    look("offer-products")
    click(page, "Save the offer")
    auction = "/v1" + root.removeprefix(operator.url)
    (stored,) = operator.items(f"{auction}/offers")
    responses = [(each["product"], each["max_mw"]) for each in stored["response"]]
    assert responses == [("droop", 100), ("relay", 900)]

    operator.clear(auction)
    page.goto(root)
    # Against the rise there are 100 MW of droop, and 100 MW/Hz of damping over 0.6 Hz.
    expect(page.get_by_role("alert")).to_contain_text("MW of the 900 MW loss of demand is not")
    shows(page, "740 MW short in a rise")
    shows(page, "a local optimum")
    (prices,) = operator.items(f"{auction}/prices")
    assert {name: line[0]["y"] for name, line in charts(page)[2].items()} == prices["products"]
    look("result-rise")
    click(page, "p1")
    shows(page, "cleared, shortfall")
    fall, fall_stack, rise, rise_stack, _ = charts(page)
    assert (fall["limit"][0]["y"], rise["limit"][0]["y"]) == (49.2, 50.6)
    # The relay could trip on the swing back from a rise, so it is drawn there too.
    assert set(fall_stack) == set(rise_stack) == {"droop", "relay", "load damping", "loss"}
    look("period-rise")
    address = page.url
    page.goto(f"{root}/statement?provider=gas-co")
    expect(page.get_by_role("row", name="relay").first).to_be_visible()
    click(page, "Sign out")
    page.goto(address)
    assert [len(chart["frequency"]) for chart in charts(page)[:-1]] == [41, 41]


def test_a_provider_offers_and_is_paid(page, look, operator):
    provider = operator.provider()
    auction = operator.auction(market(response("rival", 5000, 10)), name="Tuesday", currency="EUR")
    sign_in(page, provider.key)
    look("home")
    click(page, "Tuesday")
    look("overview-open")
    click(page, "Offers")
    click(page, "Response")
    fill(page, {"id": "north", "price": 4, "max_mw": 100, "min_mw": 200, "delivery_time_s": 1})
    click(page, "Save the offer")
    shows(page, '"Minimum" (200) is above "Maximum" (100)')
    look("offer")
    fill(page, {"min_mw": ""})
    page.keyboard.press("Enter")
    shows(page, "Saved.")

    def upload(rows):
        file = {"name": "offers.csv", "mimeType": "text/csv", "buffer": HEADER + rows}
        page.locator("[type=file]").set_input_files(file)
        click(page, "Add these offers")

    upload(b"south,response,50,12,1\nwest,response,lots,1,1\n")
    expect(page.get_by_role("row", name="'lots' is not a number")).to_contain_text("west")
    assert provider.ids(auction) == ["north"]
    look("offers")
    upload(b"south,response,50,12,1\nwest,response,9,1,1\n")
    click(page, "west")
    click(page, "Withdraw")
    click(page, "north")
    fill(page, {"max_mw": 150})
    click(page, "Save the offer")
    shows(page, "2 offers")
    with page.expect_download() as receipt:
        click(page, "Download the receipt for the last change")
    assert receipt.value.suggested_filename == "receipt.txt"

    operator.clear(auction)
    click(page, "north")
    shows(page, "The gate has closed, so this offer cannot change.")
    click(page, "Awards")
    expect(page.get_by_role("row", name="south")).to_contain_text("2 per MW and hour above")
    assert "rival" not in page.content()
    look("awards")
    page.set_viewport_size({"width": 375, "height": 800})
    expect(page.get_by_role("region", name="Awards").get_by_text("1,500.00")).to_be_visible()
    click(page, "Statement")
    shows(page, "1,500.00")
    look("statement")
    with page.expect_download() as download:
        click(page, "CSV")
    (line,) = csv.DictReader(download.value.path().read_text().splitlines())
    assert (line["offer"], line["amount"]) == ("north", "1500.00")


def test_the_operator_excludes_offers_and_their_provider_sees_why(page, look, operator):
    provider = operator.provider()
    plant = storage("big", 2000, 100, final_mwh=100, periods=["p1"])  # Nothing can charge it.
    book = market(plant, response("rival", 5000, 10), periods=demands(1500, loss_mw=1000))
    auction = operator.auction(book, name="Wednesday")
    offers = response("cheap", 2000, 1, min_mw=1), response("extra", 9, 1, parent="cheap")
    ok(provider.post(f"{auction}/offers", json=list(map(own, offers))))
    ok(operator.patch(auction, json={"gate_closure": datetime.now(UTC).isoformat()}))

    def exclude(whose, offer, reason):
        fill(page, {"exclude-provider": whose, "exclude-offer": offer, "exclude-reason": reason})
        click(page, "Exclude")

    sign_in(page, operator.key)
    page.goto(f"{auction.removeprefix('/v1/')}/run")
    exclude(provider.name, "none", "A slip")
    expect(page.get_by_role("alert")).to_contain_text("no offer 'none'")
    exclude("co", "", "Not for its rival to read")
    click(page, "Lift")
    exclude("co", "rival", "Not for its rival to read")
    exclude(provider.name, "cheap", reason := f"It failed its test. {HOSTILE}")
    look("exclusions")
    click(page, "Clear the auction")
    expect(page.get_by_role("status").filter(has_text="Warnings")).to_contain_text("'big'")
    look("warnings")
    assert {row["offer"] for row in operator.items(f"{auction}/awards")} == {"big"}

    click(page, "Sign out")
    sign_in(page, provider.key)
    click(page, "Wednesday")
    assert "'big'" not in page.locator("main").inner_text()
    for tab in ("Awards", "Offers"):
        click(page, tab)
        expect(page.get_by_role("row", name=reason)).to_contain_text("depend on it: extra")
        assert "rival" not in page.content()
        look(f"excluded-{tab.lower()}")


def test_the_public_sees_prices_and_curves_but_no_offer(page, look, operator):
    document = case("energy/dispatch")
    auction = operator.auction(document)
    operator.clear(auction)
    page.goto(auction.removeprefix("/v1/"))
    shows(page, "Energy price")
    look("overview")
    seen = page.content()
    click(page, document["periods"][0]["id"])
    assert [list(chart)[-1] for chart in charts(page)] == ["nadir", "listed speeds"]
    fill(page, {"delivery_time_s": 2})
    click(page, "Price this speed")
    shows(page, "It earns")
    look("period-public")
    assert [x for x in document["offers"] if x["provider"] in seen + page.content()] == []

    for private in ("offers", "awards", "run", "settlement"):
        page.goto(f"{auction.removeprefix('/v1/')}/{private}")
        expect(page.get_by_label("Your key")).to_be_visible()
    page.goto("auctions/none")
    shows(page, "There is no auction 'none'")
    look("error")


def test_users_text_stays_text(page, operator):
    offer = response(HOSTILE, 2000, 1, None, provider=HOSTILE, product=HOSTILE)
    document = market(offer, periods=[period() | {"id": HOSTILE}])
    labels = {"name": HOSTILE, "currency": HOSTILE, "products": {HOSTILE: {"delivery_time_s": 1}}}
    operator.clear(auction := operator.auction(document, **labels))
    sign_in(page, operator.key)
    page.goto(auction.removeprefix("/v1/"))
    assert list(charts(page)[0]) == [HOSTILE]
    for link in (HOSTILE, "Offers", HOSTILE, "Awards", "Settlement", HOSTILE, "Run"):
        click(page, link)
        expect(page.locator("h1")).to_have_text(HOSTILE)
        assert page.locator("main img").count() == 0


def test_a_session_is_guarded(page, operator):
    provider, auction = operator.provider(), operator.auction().removeprefix("/v1/")
    sign_in(page, provider.key)
    (cookie,) = page.context.cookies()
    assert (cookie["httpOnly"], cookie["sameSite"]) == (True, "Lax")
    assert operator.url.endswith(cookie["path"])
    assert provider.key not in cookie["value"]
    assert "default-src 'none'" in page.goto(".").headers["content-security-policy"]

    fields = {"id": "x", "price": 1, "max_mw": 1, "delivery_time_s": 1, "csrf": "guess"}
    assert page.request.post(f"{auction}/offers/new", form=fields).status == 403
    assert page.request.get(f"v1/{auction}/offers").status == 401
    assert provider.ids(f"/v1/{auction}") == []
    assert page.goto(f"{auction}/run").status == 403
    operator.delete(f"/v1/providers/{provider.name}/key")
    page.goto(f"{auction}/offers")
    expect(page.get_by_label("Your key")).to_be_visible()


def test_signing_in_leads_back_and_signing_out_forgets(page, operator):
    page.goto("providers")
    page.get_by_label("Your key").fill(operator.key)
    page.keyboard.press("Enter")
    expect(page).to_have_url(f"{operator.url}/providers")
    click(page, "Sign out")
    expect(page).to_have_url(f"{operator.url}/")
    assert page.context.cookies() == []


def test_the_docs_page_calls_the_api(page, operator):
    page.goto(".")
    click(page, "API")
    page.get_by_text("/readyz").first.click()
    page.get_by_role("button", name="Try it out").click()
    with page.expect_response(f"{operator.url}/readyz") as called:
        page.get_by_role("button", name="Execute").click()
    assert called.value.json() == {"status": "ok"}
