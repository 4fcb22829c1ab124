import os

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.harness.clients import Client
from tests.harness.processes import Api
from tests.harness.servers import program

expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def operator(tmp_path_factory):
    with Api(tmp_path_factory.mktemp("console")) as api:
        yield Client(api.ready().url)


@pytest.fixture(scope="module")
def browser():
    path = program("chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)


@pytest.fixture
def page(browser, operator):
    """A script error, or anything that the content security policy blocks, fails the test."""
    faults = []

    def hear(line):
        if line.type == "error" and "status of 4" not in line.text:
            faults.append(line.text)

    with browser.new_context(base_url=operator.url) as context:
        page = context.new_page()
        page.on("pageerror", faults.append)
        page.on("console", hear)
        page.on("dialog", lambda d: d.accept() if d.type == "confirm" else faults.append(d.message))
        yield page
    assert faults == []


@pytest.fixture
def look(page):
    """Checks that a page fits a phone. With SCREENSHOTS set to a folder, saves it there too."""

    def look_at(name):
        for label, width in (("phone", 375), ("desktop", 1280)):
            page.set_viewport_size({"width": width, "height": 800})
            page.evaluate("() => Object.values(window.Chart?.instances ?? {}).map(c => c.resize())")
            if folder := os.environ.get("SCREENSHOTS"):
                page.screenshot(path=f"{folder}/{name}-{label}.png", full_page=True)
            assert page.evaluate("() => document.documentElement.scrollWidth") <= width, name

    return look_at
