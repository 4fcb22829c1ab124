"""A what-if, a correction, and a month's prices and statements, in Chromium."""

import csv

import pytest
from playwright.sync_api import expect

from tests.clearing.markets import GRID
from tests.console.test_journeys import HOSTILE, charts, click, fill, shows, sign_in
from tests.harness.clients import ok

pytestmark = pytest.mark.slow

REASON = f"A site was offline {HOSTILE}."


def day(operator, date, cheap, dear):
    """Four periods of 6 h from 23:00. 700 MW is required, though the loss is 1,000 MW."""
    offer = {"id": "north", "kind": "response", "product": "fast"}
    periods = {"date": date, "time_zone": "Europe/London", "starts_at": "23:00"}
    forecast = {"losses_mw": {"unit": 1000}, "inertia_mws": 200_000, "length_minutes": 360}
    document = {
        "name": f"Reserve {date}",
        "currency": "GBP",
        "grid": GRID,
        "rules": {"security": "report"},
        "products": {"fast": {"delivery_time_s": 1}},
        "requirements": [{"id": "fixed", "products": ["fast"], "min_mw": 700}],
        "periods": periods | forecast,
        "offers": [
            offer | {"provider": cheap.name, "max_mw": 800, "price": 2},
            offer | {"provider": dear.name, "max_mw": 2000, "price": 5},
        ],
    }
    auction = operator.auction(document)
    operator.clear(auction)
    return auction


def downloaded(page):
    with page.expect_download() as download:
        click(page, "CSV")
    rows = csv.DictReader(download.value.path().read_text().splitlines())
    return download.value.suggested_filename, list(rows)


def row(page, table, name):
    return page.get_by_role("region", name=table).get_by_role("row", name=name)


def test_a_day_is_questioned_corrected_and_settled_with_its_month(page, look, operator):
    cheap, dear = operator.provider(), operator.provider()
    first, second = (day(operator, date, cheap, dear) for date in ("2027-07-01", "2027-07-02"))
    sign_in(page, operator.key)

    page.goto(f"{first.removeprefix('/v1/')}/run")
    fill(page, {"if-name": "The physics"})
    page.locator('[name="if-security"]').select_option("enforce")
    page.get_by_label("Drop requirements").check()
    click(page, "Try it")
    paid = f"{24 * 700 * 2:,}.00 {24 * 1000 * 5:,}.00 +{24 * 3600:,}.00"
    expect(row(page, "Cost and payments", f"The operator pays {paid}")).to_be_visible()
    expect(row(page, "What was changed", "Security report enforce")).to_be_visible()
    expect(row(page, "Nadir by period", "never stops not secure")).to_have_count(4)
    look("what-if-compared")
    name, awards = downloaded(page)
    assert name.endswith("_2027-07-01_what-if-The-physics.csv")
    assert {float(each["volume"]) for each in awards} == {800, 200}
    click(page, "See its awards")
    shows(page, "nobody is paid them")
    click(page, "Run")
    look("run-cleared")

    page.goto(f"{second.removeprefix('/v1/')}/run")
    click(page, "correct it")
    fill(page, {"reason": REASON, "exclude.provider": cheap.name, "periods.losses_mw": "uint=600"})
    click(page, "Correct the result")
    shows(page, "Did you mean 'unit'?")
    look("correction-questioned")
    click(page, "Go back")
    fill(page, {"periods.losses_mw": "unit=600"})
    page.get_by_label("The file holds").select_option("changes to requirements")
    file = {"name": "r.csv", "mimeType": "text/csv", "buffer": b"id,max_mw\nfixed,900\n"}
    page.get_by_label("CSV or xlsx").set_input_files(file)
    click(page, "Correct the result")
    shows(page, "It is published.")
    changed = "Requirement fixed, maximum (MW) none 900"
    expect(row(page, "What was changed", changed)).to_be_visible()
    look("correction")
    click(page, "Settlements")
    shows(page, f"{24 * 700 * (2 + 5):,}.00")
    look("month-settlement")
    fill(page, {"last": "2027-07-01"})
    click(page, "Show")
    shows(page, f"{24 * 700 * 2:,}.00")

    click(page, "Sign out")
    click(page, "Prices")
    (by_product,) = charts(page)
    assert [point["y"] for point in by_product["fast"]] == [2] * 8 + [5] * 8
    look("month-prices")
    click(page, "Show each period")
    assert {each["currency"] for each in downloaded(page)[1]} == {"GBP"}
    page.goto(second.removeprefix("/v1/"))
    shows(page, "This result was corrected on")
    assert "offline" not in page.content()

    sign_in(page, dear.key)
    click(page, "Statements")
    shows(page, f"+{24 * 700 * 5:,}.00")
    look("month-statement")
    click(page, "Reserve 2027-07-02")
    shows(page, REASON)
    look("statement-corrected")
    click(page, "See what changed")
    look("corrections")
    assert cheap.name not in page.content()
    click(page, "The awards that it replaced")
    shows(page, "have since been replaced")
    assert ok(dear.get(f"{second}/statement"))["corrections"][0]["earlier_total"] == "0.00"
