"""What a file leaves out or hides is shown after its upload, in Chromium."""

import json

import pytest
from playwright.sync_api import expect

from tests.console.test_journeys import sign_in
from tests.files.reading import SAMPLES

pytestmark = pytest.mark.slow


def upload(page, name, **options):
    form = page.locator("form:has(#file)")
    form.locator("input[type=file]").set_input_files(SAMPLES / name)
    for option, value in options.items():
        form.locator(f'[name="{option}"]').evaluate("(input, value) => input.value = value", value)
    form.locator("button").first.click()


def test_notices_follow_an_upload(page, look, operator):
    document = json.loads((SAMPLES / "long-day.json").read_text())
    auction = operator.auction(document).removeprefix("/v1/")
    sign_in(page, operator.key)
    page.goto(f"{auction}/run")
    upload(page, "48-rows.csv", time_zone="Europe/London")
    expect(page.locator(".notice.warn li")).to_contain_text("p49, p50")
    look("forecast-notice")

    page.goto(f"{auction}/offers")
    upload(page, "czech.csv", provider=operator.provider().name)
    expect(page.locator(".notice.warn li")).to_contain_text("read as Windows-1250")
    look("offer-notice")


def test_the_form_has_the_option_that_a_refusal_names(page, look, operator):
    auction = operator.auction(json.loads((SAMPLES / "day.json").read_text()))
    sign_in(page, operator.key)
    page.goto(f"{auction.removeprefix('/v1/')}/offers")
    upload(page, "misread/titles/kilowatts.csv")
    expect(page.get_by_role("alert")).to_contain_text("EUR=RATE")
    look("title-refused")
    upload(page, "misread/titles/kilowatts.csv", exchange_rate="EUR=0.85")
    expect(page.locator(".notice.warn li")).to_contain_text("it is read in kW")
    (stored,) = operator.items(f"{auction}/offers")
    assert (stored["max_mw"], stored["price"]) == (0.5, 3.4)
