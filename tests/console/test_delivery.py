"""The Delivery tab, from the first upload to a correction."""

import pytest
from playwright.sync_api import expect

from tests.harness.clients import ok
from tests.service.delivery import Day, frequency, meter, site

pytestmark = pytest.mark.slow


def test_a_day_is_uploaded_scored_drawn_closed_and_corrected(page, look, operator):
    day = Day(operator, site("slow", "", 10, "ramp"))
    ok(day.outage(day.owner, "north", 40, "p1"))

    def visit_as(client):
        page.context.clear_cookies()
        page.goto(f"sign-in?next=/auctions/{day.id}")
        page.get_by_label("Your key").fill(client.key)
        page.get_by_role("button", name="Sign in").click()
        page.get_by_role("link", name="Delivery", exact=True).click()

    def upload(what, data):
        file = {"name": "day.csv", "mimeType": "text/csv", "buffer": data}
        page.get_by_label(f"{what}, as CSV or xlsx").set_input_files(file)
        page.get_by_role("button", name=f"Upload the {what.lower()}").click()

    visit_as(operator)
    upload("Frequency", frequency())
    expect(page.get_by_text("Every row of the file was stored")).to_be_visible()

    # The meter is 3.5 MW short of 70 MW from 20 s to 30 s into p2.
    rows, short = meter(60, 70).splitlines(), meter(60, 66.5).splitlines()
    rows[81:92] = short[81:92]
    visit_as(day.owner)
    upload("Readings", b"\n".join(rows).replace(b",50,", b",fifty,", 1))
    expect(page.get_by_role("region", name="Problems")).to_contain_text("fifty")
    look("delivery-refused")
    page.get_by_label("Offers behind this meter").fill("north, south")
    upload("Readings", b"\n".join(rows))
    scores = page.get_by_role("region", name="Scores")
    expect(scores.get_by_role("row").filter(has_text="partly")).to_contain_text("350.00")
    assert day.rival.name not in page.content()
    look("delivery")

    scores.get_by_role("link", name="p2").click()
    left = page.get_by_role("region", name="Where it left the band")
    expect(left.get_by_role("row").last).to_contain_text("5%")
    look("delivery-band")
    left.get_by_role("link", name="00:00:20.000").click()
    expect(page.get_by_role("link", name="Show the whole period")).to_be_visible()
    page.wait_for_load_state()
    drawn = "() => Object.values(Chart.instances)[0].data.datasets.map(x => x.data)"
    delivered, least, _, marked = page.evaluate(drawn)
    assert ({x["y"] for x in delivered}, {x["y"] for x in least}) == ({70, 66.5}, {70})
    assert (delivered[0]["x"], marked[0]["x"]) == (15, 20)

    visit_as(operator)
    page.get_by_role("button", name="Close the assessment").click()
    expect(page.get_by_role("alert").last).to_contain_text(f"no delivery, for {day.rival.name}")
    page.get_by_role("button", name="Close it for good").click()
    expect(page.get_by_text("The assessment was closed on")).to_be_visible()
    page.locator("#metering-provider").fill(day.owner.name)
    page.locator("#metering-reason").fill("The meter's clock was wrong")
    upload("Readings", meter(57, 70))
    expect(page.get_by_text("Every row of the file was stored")).to_be_visible()
    look("delivery-closed")

    page.goto(f"auctions/{day.id}/statement?provider={day.owner.name}")
    lines = page.get_by_role("region", name="Statement")
    for words in ("outage, droop", "deduction, droop, at a factor of", "not assessed"):
        expect(lines).to_contain_text(words)
    expect(page.get_by_text("The meter's clock was wrong")).to_be_visible()
    look("statement-assessed")
    page.goto(f"auctions/{day.id}/history")
    expect(page.get_by_text("Corrected a closed assessment").last).to_be_visible()
    look("history-assessed")
