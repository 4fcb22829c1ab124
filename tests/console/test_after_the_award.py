"""The guide to a day after its award, followed in Chromium with the guide's own terms and files."""

import pytest
from playwright.sync_api import expect

from tests.console.test_journeys import charts, click, fill, shows, sign_in
from tests.docs.test_docs import blocks
from tests.harness.processes import OPERATOR_KEY
from tests.paths import ROOT

pytestmark = pytest.mark.slow


def test_a_site_is_lost_and_made_good_and_the_month_is_settled(
    page, look, api, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    for name, value in {"URL": api.url, "OPERATOR_KEY": OPERATOR_KEY, "no_proxy": "*"}.items():
        monkeypatch.setenv(name, value)
    steps = blocks(ROOT / "docs" / "after-the-award.md", "python")
    [writes_files] = (each for each in steps if "to_csv" in each)
    exec(steps[0] + writes_files, guide := {})
    operator, day = guide["operator"], f"auctions/{guide['auction']['id']}"
    keys = {
        name: operator.issue_key("desk", "trader", name)["api_key"]
        for name in ("battery-co", "hydro-co", "flex-co")
    }

    def visit(who, path):
        page.context.clear_cookies()
        sign_in(page, keys.get(who, OPERATOR_KEY))
        page.goto(path)

    def upload(what, file):
        page.get_by_label(f"{what}, as CSV or xlsx").set_input_files(tmp_path / file)
        click(page, f"Upload the {what.lower()}")
        shows(page, "Every row of the file was stored")

    def row(table, text):
        return page.get_by_role("region", name=table).get_by_role("row").filter(has_text=text)

    visit("battery-co", day)
    click(page, "Outages")
    page.get_by_label("Offer required").select_option("north")
    fill(page, {"periods": "p3", "available_mw": 200, "reason": "Inverter fault"})
    click(page, "Declare the outage")
    expect(row("Outages", "Inverter fault")).to_contain_text("200 MW")
    look("guide-outage")

    visit("operator", f"{day}/cover")
    expect(row("Cover", "uncovered")).to_contain_text(["400"])
    look("guide-cover")
    page.goto("")
    look("guide-alert")
    click(page, "Open a top-up")
    top_up = "auctions/" + page.url.partition("auctions/")[2].partition("/")[0].partition("?")[0]
    assert top_up != day

    offer = b"id,kind,product,max_mw,price\ndepot,response,containment,500,12\n"
    file = {"name": "offers.csv", "mimeType": "text/csv", "buffer": offer}
    for who, reply in (("battery-co", "qualified for 600 MW in all"), ("flex-co", "depot")):
        visit(who, f"{top_up}/offers")
        page.locator("input[type=file]").set_input_files(file)
        page.locator("form:has(input[type=file]) button.primary").click()
        shows(page, reply)
    visit("operator", f"{top_up}/run")
    click(page, "Clear the auction")
    shows(page, "published")
    page.goto(f"{day}/cover")
    shows(page, "6 of 6")

    click(page, "Delivery")
    upload("Frequency", "frequency.csv")
    for who, auction, site in (
        ("flex-co", top_up, "depot"),
        ("battery-co", day, "north"),
        ("hydro-co", day, "dam"),
    ):
        visit(who, f"{auction}/delivery")
        upload("Readings", f"{site}.csv")
    expect(row("Scores", "p5")).to_contain_text("3,200.00")
    click(page, "p5")
    expect(page.get_by_role("region", name="Where it left the band")).to_contain_text("5%")
    delivered, least, *_ = charts(page)[0].values()
    assert [max(x["y"] for x in each) for each in (delivered, least)] == pytest.approx([380, 400])
    look("guide-band")

    for who, secrets in (
        ("hydro-co", ("battery-co", "Inverter")),
        ("battery-co", ("hydro-co", "3,200")),
    ):
        visit(who, "")
        for tab in ("", "outages", "delivery", "statement", "history"):
            assert page.goto(f"{day}/{tab}".rstrip("/")).ok
            assert [each for each in secrets if each in page.content()] == [], (who, tab)
        band = f"{day}/delivery/band?provider={secrets[0]}&period=p5&offer=north"
        assert [page.goto(x).status for x in (f"{day}/cover", band)] == [403, 403]

    visit("operator", "")
    for auction in (day, top_up):
        page.goto(f"{auction}/delivery")
        click(page, "Close the assessment")
        click(page, "Close it for good")
        shows(page, "The assessment was closed on")
    click(page, "Settlements")
    for provider, paid in (
        ("battery-co", 600 * 4 * 24 - 400 * 4 * 4),
        ("hydro-co", 400 * 4 * 24 - 400 * 4 * 4 / 2),
        ("flex-co", 400 * 12 * 4),
    ):
        expect(page.get_by_role("row").filter(has_text=provider)).to_contain_text(f"{paid:,.2f}")
    look("guide-settlement")
    click(page, "Charges")
    expect(page.get_by_role("row").filter(has_text="nuclear").first).to_contain_text("73,920.00")
    look("guide-charges")
