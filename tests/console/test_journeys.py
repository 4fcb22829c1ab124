"""The operator's, the provider's and the public's journeys, in Chromium."""

import csv
from datetime import UTC, datetime

from playwright.sync_api import expect

from tests.clearing.markets import case, demands, generator, market, period, response
from tests.harness.clients import Client, ok, own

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


def test_the_operator_runs_an_auction(page, look, operator):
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
    saved = [limits[name] for name in ("max_mw", "kinds", "may_declare", "max_unit_mw", "losses")]
    assert saved == [5000, ["response", "storage"], [], 300, None]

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
    assert (len(frequency), len(stack), "priced shapes" in by_speed) == (3, 3, True)
    look("period")
    click(page, "Settlement")
    shows(page, f"{24 * 1000 * 5:,}.00")
    look("settlement")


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
    shows(page, "min_mw (200) is above max_mw (100)")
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
    click(page, "Statement")
    shows(page, "1,500.00")
    look("statement")
    with page.expect_download() as download:
        click(page, "CSV")
    (line,) = csv.DictReader(download.value.path().read_text().splitlines())
    assert (line["offer"], line["amount"]) == ("north", "1500.00")


def test_the_operator_excludes_offers_and_their_provider_sees_why(page, look, operator):
    provider = operator.provider()
    plant = generator("big", 2000, 10, periods=["p1"])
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
    assert [list(chart)[-1] for chart in charts(page)] == ["nadir", "priced shapes"]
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
