"""The operator reads who pays, in a browser."""

import pytest
from playwright.sync_api import expect

from tests.clearing.test_charges import book, hour, need, sell
from tests.console.test_journeys import click, sign_in

pytestmark = pytest.mark.slow


def test_the_operator_sees_who_pays_for_a_day_and_for_its_month(operator, page, look):
    """Each hour costs 18,000 for the fall, 300 x its number for the rise, and 2,000 of reserve."""
    periods = [hour(n, demand_losses_mw={"export": 100 * n}) for n in (1, 2, 3)]
    offers = sell("low", 3000, 10), sell("high", 3000, 3), sell("reserve", 900, 4)
    document = book(*offers, requirements=[need("reserve", min_mw=500)], periods=periods)
    operator.clear(auction := operator.auction(document, name="Monday", currency="GBP"))
    sign_in(page, operator.key)
    page.goto(auction.removeprefix("/v1/"))
    page.get_by_role("navigation", name="Auction").get_by_role("link", name="Charges").click()
    payers = page.get_by_role("region", name="Who pays")
    expect(payers.get_by_role("row", name="nuclear")).to_contain_text("30,000.00")
    look("charges")
    page.get_by_role("navigation", name="Site").get_by_role("link", name="Charges").click()
    expect(payers.get_by_role("row", name="The operator")).to_contain_text("6,000.00")
    expect(page.get_by_role("row", name="Monday")).to_contain_text("61,800.00")
    look("span-charges")
    with page.expect_download() as saved:
        click(page, "CSV")
    assert saved.value.suggested_filename == "charges_from-2027-01-01-to-2027-02-01.csv"
