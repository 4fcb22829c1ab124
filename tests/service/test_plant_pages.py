"""The console's pages for plant with ladders, cold starts and an initial state."""

import html
import re

import pytest

from tests.clearing.markets import case, demands, generator, market
from tests.files.every_offer import EVERY_FIELD
from tests.harness.clients import ok
from tests.harness.pages import Shown, browsing

LADDER = [{"above_mw": 120, "price": 55}, {"above_mw": 1400, "price": 70.5}]


@pytest.fixture(scope="module")
def browser(operator):
    return browsing(operator)


def as_shown(markup):
    """What a browser would post."""
    tags = re.findall(r"<input[^>]*>", markup)
    sent = (tag for tag in tags if "checkbox" not in tag or " checked" in tag)
    fields = (dict(re.findall(r'(\w+)="(.*?)"', tag)) for tag in sent)
    chosen = re.findall(
        r'<select[^>]* name="(.*?)"(?:(?!</select).)*value="([^"]*)" selected', markup, re.S
    )
    return {each["name"]: html.unescape(each["value"]) for each in fields} | dict(chosen)


def test_a_form_that_is_saved_as_it_came_changes_no_offer(operator, browser):
    auction = operator.auction(EVERY_FIELD)
    before = operator.items(f"{auction}/offers")
    for id in ("coal", "pair", "gas", "dam", "wind"):
        page = f"{auction.removeprefix('/v1')}/offer?id={id}&provider=co"
        assert browser.post(page, data=as_shown(browser.get(page).text)).status_code == 303
    assert operator.items(f"{auction}/offers") == before


def test_steps_and_states_are_typed_as_lists(operator, browser):
    auction = operator.auction(market(periods=demands(100)))
    page = f"{auction.removeprefix('/v1')}/offers/new?kind=generator"
    unit = browser.form(page, id="g", provider="co", price=40, max_mw=2000, units=2)
    refused = browser.post(page, data=unit | {"ladder": "120"})
    assert (refused.status_code, "is not a step" in refused.text) == (422, True)
    lists = {
        "ladder": "120 at 55; 1,400 MW at 70.5",
        "cold_starts": "8 h at 900",
        "initial_h": "2, 4.5",
    }
    assert browser.post(page, data=unit | lists).status_code == 303
    (offer,) = operator.items(f"{auction}/offers")
    assert [offer[name] for name in lists] == [LADDER, [{"off_h": 8, "cost": 900}], [2, 4.5]]
    assert "40 to 70.5" in Shown(browser, f"{auction}/offers").text


def test_a_periods_page_shows_a_cluster_that_is_modelled_unit_by_unit(operator, browser):
    state = {"initially_on": 2, "initial_mw": [100, 300], "ramp_up_mw_per_h": 50}
    cluster = generator("g", 2000, 40, units=2, ladder=LADDER, **state)
    auction = operator.auction(market(cluster, generator("peak", 900, 99), periods=demands(600)))
    ok(operator.post(f"{auction}/clearings?wait=60"))
    rows = Shown(browser, f"{auction}/period", id="p1").table("Energy dispatch")
    assert rows[1][:3] == ["g co", "2", "500"]


@pytest.mark.parametrize(
    ("name", "words", "price"),
    [("sliver-energy", "The price guard acted", 50), ("low-bid", "may cause a shortfall", 50)],
)
def test_a_safeguarded_result_is_published_and_says_so(operator, anyone, name, words, price):
    auction = operator.auction(case(f"defaults/{name}"))
    operator.clear(auction)
    assert [row["energy"] for row in anyone.items(f"{auction}/prices")] == [price]
    assert words in Shown(anyone, f"{auction}/period", id="p1").text
