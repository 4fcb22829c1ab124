"""An operator runs an auction of fixed requirements, in Chromium."""

import pytest
from playwright.sync_api import expect

from tests.console.test_journeys import HOSTILE, charts, click, fill, shows, sign_in
from tests.harness.clients import ok

pytestmark = pytest.mark.slow

OFFERS = """kind,product,zone,periods,max_mw,price
response,FCR,south,p1,70,4
response,FCR,south,p1,100,9
"""


def corners(series):
    return [(point["x"], point["y"]) for point in series]


def upload(page, text, button):
    file = {"name": "requirements.csv", "mimeType": "text/csv", "buffer": text.encode()}
    page.locator("input[type=file]").set_input_files(file)
    click(page, button)


def test_from_requirements_to_their_outcomes(page, look, operator):
    sign_in(page, operator.key)
    page.goto("auctions/new")
    fill(page, {"name": "Reserve", "currency": "EUR", "zones": "north, south"})
    fill(page, {"untimed": "FCR=both, slow=sideways", "periods.length_minutes": 720})
    fill(page, {"periods.losses_mw": "unit=100", "periods.inertia_mws": 200_000})
    click(page, "Create the auction")
    shows(page, "Write it like slow=up, down or both.")
    fill(page, {"untimed": "FCR=both, slow", "rules.volume_step_mw": 1, "rules.price_step": 0.01})
    page.locator('[name="rules.pricing"]').select_option("uniform")
    page.locator('[name="rules.security"]').select_option("report")
    page.locator('[name="rules.named_products_only"]').check()
    look("new-auction-with-zones")
    click(page, "Create the auction")
    auction = "/v1/auctions/" + page.url.split("/")[-2]

    click(page, "Requirements")
    look("requirements-empty")
    click(page, "Add one for products")
    fill(page, {"id": "total", "products": "FCR", "min_mw": 100, "steps": "50 for 6"})
    click(page, "Save the requirement")
    shows(page, "'50 for 6' is not a step")
    fill(page, {"steps": "20 at 2; 50 at 6"})
    look("requirement-form")
    click(page, "Save the requirement")
    name = HOSTILE.replace('"', '""')
    upload(page, "id,products,zones,max_mw\ncap,FCR,east,60", "Add or update these")
    shows(page, "The market has no zone 'east'.")
    upload(page, f'id,products,zones,max_mw\n"{name}",FCR,north,60', "Add or update these")
    look("requirements-open")

    provider = operator.provider()
    ok(provider.post(f"{auction}/offers", content=OFFERS))
    sign_in(page, provider.key)
    page.goto(f"{auction[4:]}/offers/new")
    fill(page, {"max_mw": 60, "price": 1, "together": "all-day"})
    page.get_by_label("Product").select_option("FCR")
    page.get_by_label("Zone").select_option("north")
    look("offer-with-zone")
    click(page, "Save the offer")
    shows(page, "together all-day")
    look("offers-with-zones")
    click(page, "Requirements")
    look("requirements-sealed")
    click(page, "total")
    expect(page.locator("canvas")).to_have_count(0)

    sign_in(page, operator.key)
    page.goto(f"{auction[4:]}/requirement?id=total")
    (drawn,) = charts(page)
    assert corners(drawn["offers"]) == [(0, 1), (60, 1), (60, 4), (130, 4), (130, 9), (230, 9)]
    assert corners(drawn["the buyer's steps"])[1:-1] == [(100, 6), (150, 6), (150, 2), (170, 2)]
    operator.clear(auction)
    page.reload()
    # The step at 6 takes all that is cheaper, and the dearest winner asked 4.
    assert corners(charts(page)[0]["bought"]) == [(130, 4)]
    look("requirement-supply")
    click(page, "p2")
    assert corners(charts(page)[0]["offers"]) == [(0, 1), (60, 1)]
    look("requirement-supply-short")

    click(page, "Sign out")
    page.goto(f"{auction[4:]}/requirements")
    shows(page, "short in 1 of 2")
    look("requirements-cleared")
    click(page, "total")
    shows(page, "The buyer's steps")
    expect(page.locator("canvas")).to_have_count(0)
    look("requirement-public")
    click(page, "Overview")
    look("overview-with-requirements")
