import os

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.harness.clients import Client
from tests.harness.processes import Api
from tests.harness.servers import nginx, program

# It only keeps a broken test from hanging, so it allows for a busy machine.
TIMEOUT_MS = 90_000
expect.set_options(timeout=TIMEOUT_MS)

PREFIX = "/markets/frequency"
_URLS = """() => ["href", "src", "action", "data-source"].flatMap(name =>
    [...document.querySelectorAll(`[${name}^="/"]`)].map(each => each.getAttribute(name)))"""
_SCROLLING = """() => [...document.querySelectorAll(".scroll")]
    .filter(table => table.scrollWidth > table.clientWidth).map(table => table.ariaLabel)"""


@pytest.fixture(scope="module")
def api(tmp_path_factory):
    with Api(tmp_path_factory.mktemp("console"), path_prefix=PREFIX) as running:
        yield running.ready()


@pytest.fixture(scope="module")
def operator(api):
    """Behind a proxy and under a prefix, where a link that forgets the prefix leads nowhere."""
    with nginx(api.url, PREFIX) as url:
        yield Client(url)


@pytest.fixture(scope="module")
def browser():
    path = program("chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)


@pytest.fixture
def page(browser, operator):
    """A script error, or a request that is blocked or leaves the prefix, fails the test."""
    faults = []

    def hear(line):
        if line.type == "error" and "status of 4" not in line.text:
            faults.append(line.text)

    def check_address(request):
        if request.url.startswith("http") and not request.url.startswith(f"{operator.url}/"):
            faults.append(request.url)

    with browser.new_context(base_url=f"{operator.url}/") as context:
        context.set_default_timeout(TIMEOUT_MS)
        page = context.new_page()
        page.on("request", check_address)
        page.on("pageerror", faults.append)
        page.on("console", hear)
        page.on("dialog", lambda d: d.accept() if d.type == "confirm" else faults.append(d.message))
        yield page
    assert faults == []


@pytest.fixture
def look(page):
    """Checks a page's links, and that nothing scrolls sideways. Saves it in $SCREENSHOTS."""

    def look_at(name):
        page.wait_for_load_state()  # Its text shows before its style sheet has come.
        assert [url for url in page.evaluate(_URLS) if not url.startswith(f"{PREFIX}/")] == []
        for label, width in (("phone", 375), ("desktop", 1280)):
            page.set_viewport_size({"width": width, "height": 800})
            page.evaluate("() => Object.values(window.Chart?.instances ?? {}).map(c => c.resize())")
            if folder := os.environ.get("SCREENSHOTS"):
                page.screenshot(path=f"{folder}/{name}-{label}.png", full_page=True)
            assert page.evaluate("() => document.documentElement.scrollWidth") <= width, name
            assert (name, page.evaluate(_SCROLLING)) == (name, [])

    return look_at
