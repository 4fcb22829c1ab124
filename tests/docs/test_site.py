"""The manual's site, opened from its files with no network."""

import subprocess
import sys

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.harness.servers import program
from tests.paths import ROOT


@pytest.mark.slow
def test_the_site_has_search_equations_and_a_reference_offline(tmp_path):
    chromium = program("chromium")
    build = [sys.executable, "-m", "sphinx", "--quiet", "--fail-on-warning", "--conf-dir", "docs"]
    subprocess.run([*build, ".", tmp_path], cwd=ROOT, check=True)
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium).new_page(offline=True)
        failed = []
        page.on("requestfailed", lambda request: failed.append(request.url))
        page.on("pageerror", failed.append)

        page.goto((tmp_path / "index.html").as_uri())
        page.get_by_placeholder("Search").fill("nadir cones")
        page.keyboard.press("Enter")
        found = page.locator("#search-results a", has_text="Frequency limits and requirements")
        found.first.click()
        expect(page.locator("math[display=block] mfrac").first).to_be_visible()
        assert "$" not in page.locator("article").inner_text()

        page.get_by_role("link", name="Python reference").click()
        expect(page.locator("[id='freqclear.Client.submit_offers']")).to_contain_text("time_zone")
        expect(page.locator("[id='freqclear.Grid'] + dd")).to_contain_text("max_deviation_hz")
    assert failed == []
